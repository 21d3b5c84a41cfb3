# shellcheck shell=bash
# Runs the examples of the administrator's guides, which are files in /share. Before each it makes
# the situation that the guide starts from, and after it checks what the guide promises.
# shellcheck disable=SC1090 # The examples come from the manual.

# `example NAME` runs an example, keeps its output in /tmp/said, and prints its name.
example() { (source "/share/$1") | tee /tmp/said >&2; echo "$1"; }
has_all_files() { describe /mnt | diff /tmp/expected - >&2; }
has_data_device() { grep -q " /mnt grainfs .*datadev=$1[ ,]" /proc/mounts; }
blank() { for device; do dd if=/dev/zero of="$device" bs=1M count=2 status=none; done; }

ln -s "$(command -v grainfs)" /sbin/mount.grainfs
mkdir -p /old /backup; mount -t tmpfs tmpfs /backup

mkfs.ext4 -q /dev/vdb; mount /dev/vdb /old; mkdir /old/etc
head -c 1000100 /dev/urandom > /old/large; ln /old/large /old/link; ln -s large /old/symlink
echo name > /old/etc/hostname; chown 5:6 /old/etc/hostname; setfattr -n user.a -v b /old/large
# tar keeps only whole seconds.
find /old -exec touch -hd 2020-01-01 {} +
example from-ext4-1
example from-ext4-2; [ ! -s /tmp/said ]
describe /old | grep -v lost+found > /tmp/expected; has_all_files
example from-ext4-3; grep -q 'Root reserve: *408 KiB' /tmp/said
example from-ext4-4; has_data_device /dev/vdb; fails blkid -p /dev/vdb
grainfs move --out /mnt/large

mkdir -p /var/lib/prometheus/node-exporter
for unit in /share/grainfs-scrub@.*; do
	sed 's|@PREFIX@|/usr/local|' "$unit" > "/etc/systemd/system/${unit##*/}"
done
example monitoring-1; grep -q 'Status: *well' /tmp/said
example monitoring-2
# No systemd runs here, so systemctl makes the link and passes over the start.
SYSTEMD_OFFLINE=1 example monitoring-3; grep -q 'left no damage' /tmp/said
[ -L /etc/systemd/system/timers.target.wants/grainfs-scrub@mnt.timer ]
systemd-analyze verify --man=no --recursive-errors=no grainfs-scrub@mnt.{timer,service} >&2
example monitoring-4
grep -qx 'grainfs_needs_care{mountpoint="/mnt"} 0' /var/lib/prometheus/node-exporter/mnt.prom

example backup-1
example backup-2
example backup-3; grep -q 'Label: *data' /backup/settings.txt
umount /mnt; blank /dev/pmem0
example backup-4; has_all_files
umount /mnt; blank /dev/pmem0
example backup-5; has_all_files
grainfs move --out /mnt/large
example backup-6; cmp /backup/restored/etc/hostname /mnt/etc/hostname

grainfs device remove /mnt >&2
example replacing-devices-1; grainfs move --out /mnt/large
example replacing-devices-2; has_data_device /dev/vdc; has_all_files
example replacing-devices-3; fails grep -q datadev /proc/mounts; has_all_files
grainfs device add /mnt /dev/vdb >&2; grainfs move --out /mnt/large; umount /mnt; blank /dev/vdb
example replacing-devices-4; [ "$(xargs < /tmp/said)" = '/mnt/large /mnt/link' ]
example replacing-devices-5
[ "$(echo /backup/rescued/*)" = "$(echo /backup/rescued/{etc,symlink})" ]
example replacing-devices-6; has_data_device /dev/vdc; has_all_files
grainfs move --out /mnt/large
example replacing-devices-7; grep -q 'pmem1: grown from 8 MiB to 12 MiB' /tmp/said; has_all_files
umount /mnt; fsck.grainfs -n --datadev /dev/vdc /dev/pmem1 >&2

mkfs.grainfs -q /dev/pmem0 4M; mount -t grainfs /dev/pmem0 /mnt; mkdir /mnt/log
seq 150000 > /mnt/log/old.log; fails seq 1000000 > /mnt/log/new.log; cp /mnt/log/new.log /tmp
example full-device-1
example full-device-2; cmp /mnt/log/new.log /tmp/new.log; [ "$(du -k /mnt/log | cut -f1)" -lt 1500 ]
example full-device-3; head -c 4M /dev/zero > /mnt/more
example full-device-4; head -c 6M /dev/zero >> /mnt/more
example full-device-5
umount /mnt; fsck.grainfs -n --datadev /dev/vdb /dev/pmem0 >&2
