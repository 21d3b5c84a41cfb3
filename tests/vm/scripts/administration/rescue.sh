# shellcheck shell=bash
# Stores every kind of file on a pair, takes the data device away, and checks each way of reading
# what is left. It prints each data device that it has done that for.

modprobe fuse; cd /tmp || exit
seq 60000 > text; head -c 300100 /dev/urandom > random

# Makes the files in the current directory. Those whose names start with `gone` are to be moved.
make_files() {
	for name in gone kept; do
		cp /tmp/text $name-text; cp /tmp/random $name-random; seq 30 > $name-small
		fallocate -l 200K $name-preallocated
		dd if=/tmp/random of=$name-preallocated bs=8K count=1 seek=3 conv=notrunc status=none
	done
	cp /tmp/random gone-partly; ln gone-text gone-link; fallocate -l 200K unwritten
}
overwrite() { dd if=/tmp/text of="$1/gone-partly" bs=128K count=1 seek=1 conv=notrunc status=none; }

# Prints the files of the tree $1 that are not right. It fails if one of them reads without an
# error.
not_right() {
	(cd "$1" || exit; md5sum -c --quiet /tmp/sums 2> /dev/null || true) > verdicts
	fails grep -v 'FAILED open or read$' verdicts >&2
	sed 's/: FAILED.*//' verdicts | sort
}

policies=(protect=none protect=checksum compress=zstd protect=parity)
mkdir tree; (cd tree || exit; make_files); overwrite tree
for policy in "${policies[@]}"; do
	(cd tree || exit; md5sum -- *) | sed "s|  |  $policy/|"
done > sums

for data in /dev/vdb /dev/mtd0; do
	mkfs.grainfs -qf --datadev $data /dev/pmem0; mount -t grainfs /dev/pmem0 /mnt
	for policy in "${policies[@]}"; do
		mkdir "/mnt/$policy"; grainfs policy set "/mnt/$policy" "$policy" >&2
		(cd "/mnt/$policy" || exit; make_files; grainfs move --out gone-*; overwrite .)
	done
	grainfs move --in /mnt/*/kept-*
	umount /mnt; mv $data /dev/away

	grainfs affected /dev/pmem0 | cut -c2- | sort > named
	grep -o '[^ ]*/gone-.*' sums | sort | diff - named >&2

	mount -t grainfs -o ro,degraded /dev/pmem0 /mnt
	grainfs affected -0 /mnt | tr '\0' '\n' | cut -c6- | sort | diff named - >&2
	not_right /mnt > unreadable; [ -z "$(comm -13 named unreadable)" ]
	grep -v small named | diff - <(grep -v small unreadable) >&2
	says 1 'mounted without its data device' grainfs status /mnt
	umount /mnt

	says 1 'use -o ro,degraded' grainfs fuse -o degraded /dev/pmem0 /mnt
	grainfs fuse -o ro,degraded /dev/pmem0 /mnt
	not_right /mnt | diff unreadable - >&2
	says 1 'mounted without its data device' grainfs status /mnt
	grainfs fuse -u /mnt

	says 1 'could not be extracted whole' grainfs extract --degraded /dev/pmem0 out
	sed -n 's|^out/\([^:]*\):.*|\1|p' said | sort | diff unreadable - >&2
	not_right out | diff unreadable - >&2
	for policy in "${policies[@]}"; do
		cmp -i 128K -n 128K tree/gone-partly "out/$policy/gone-partly.partial"
	done

	# After a repair has recorded the loss, the same files are named.
	rm -r out; mv /dev/away $data
	if [ -c $data ]; then flash_erase -q $data 0 0; else head -c 1M /dev/zero > $data; fi
	says 1 'lost' fsck.grainfs -y --datadev $data --adopt --replacement /dev/pmem0
	grainfs affected /dev/pmem0 | cut -c2- | sort > lost
	mount -t grainfs /dev/pmem0 /mnt
	grainfs affected /mnt | cut -c6- | sort | diff lost - >&2
	not_right /mnt | diff lost - >&2; [ -s lost ]
	umount /mnt; echo $data
done
