# shellcheck shell=bash
# What the tests of the administrator's commands share.

ln -s "$(command -v grainfs)" /sbin/mount.grainfs
# Three chips, of which the second is the largest and the third the smallest.
modprobe nandsim first_id_byte=0x20 second_id_byte=0xa1 third_id_byte=0x00 fourth_id_byte=0x15 \
	parts=64,96,32

# `says STATUS PATTERN COMMAND...` runs a command that must end with STATUS, and print a line that
# matches PATTERN. All that it has printed is then in /tmp/said.
says() {
	local status=0
	"${@:3}" > /tmp/said 2>&1 || status=$?
	if [ "$status" != "$1" ] || ! grep -qe "$2" /tmp/said; then
		echo "${*:3}: expected $1 and '$2', and got $status and: $(< /tmp/said)" >&2
		return 1
	fi
}

# `await PATTERN` waits until the status of /mnt has a line that matches PATTERN.
await() {
	for _ in {1..200}; do
		grainfs status /mnt > /tmp/said || true
		if grep -qe "$1" /tmp/said; then return; fi
		sleep 0.1
	done
	echo "the status never had '$1': $(< /tmp/said)" >&2
	return 1
}

as_user() { setpriv --reuid 1000 --regid 1000 --clear-groups "$@"; }

# `map NAME TARGET...` makes /dev/mapper/NAME of 24 MiB, or gives it another target.
map() {
	if [ -e "/dev/mapper/$1" ]; then
		dmsetup reload "$1" --table "0 49152 ${*:2}"; dmsetup resume --noudevsync "$1"
	else
		dmsetup create --noudevsync "$1" --table "0 49152 ${*:2}"; dmsetup mknodes
	fi
}
