# shellcheck shell=bash
# Changes the data device of /mnt, which starts with /dev/vdb and a copy of /tmp/file.

# `hold ARGUMENT...` starts `grainfs device`, and holds it before its first step: its first line of
# progress goes to a pipe that is full. Its process is $held, and the pipe is descriptor 3.
hold() {
	rm -f /tmp/pipe; mkfifo /tmp/pipe; exec 3<> /tmp/pipe; head -c 64K /dev/zero >&3
	grainfs device "$@" 2>&3 &
	held=$!
	await 'Pending:.*running'
}
pause() { hold "$@"; kill $held; fails wait $held; }
remount() { umount /mnt; mount -t grainfs /dev/pmem0 /mnt; }

# A device that is refused stays as it was.
mkfs.ext4 -q /dev/vdc; before=$(head -c 2M /dev/vdc | cksum)
says 1 'vdc: it already holds .*ext4.*--force' grainfs device replace /mnt /dev/vdc
says 1 'it has a data device' grainfs device add --force /mnt /dev/vdc
says 1 'CAP_SYS_ADMIN' as_user grainfs device replace --force /mnt /dev/vdc
mount -o remount,ro /mnt; says 1 'read-only' grainfs device replace --force /mnt /dev/vdc
mount -o remount,rw /mnt; mkdir /tmp/ext4; mount -o ro /dev/vdc /tmp/ext4
says 1 'vdc: .*in use' grainfs device replace --force /mnt /dev/vdc; umount /tmp/ext4
[ "$(head -c 2M /dev/vdc | cksum)" = "$before" ]
says 1 'vdd: it is too small' grainfs device replace --force /mnt /dev/vdd
says 1 'mtd0: it is of another kind' grainfs device replace --force /mnt /dev/mtd0
says 1 'pmem0: .*in use' grainfs device replace --force /mnt /dev/pmem0
modprobe loop; truncate -s 32M /mnt/inside; loop=$(losetup -f --show /mnt/inside)
says 1 'is on the filesystem itself' grainfs device replace /mnt "$loop"; losetup -d "$loop"; rm /mnt/inside
says 1 'not a block device or a chip' grainfs device replace /mnt /tmp/file

# If the new disk fails, the old one serves.
map new linear /dev/vdc 0; hold replace --force /mnt /dev/mapper/new; map new error
head -c 64K <&3 > /dev/null; fails wait $held; timeout 9 grep -qm1 'has failed' <&3
dmsetup remove --noudevsync --retry new; rm /dev/mapper/new; cmp /{tmp,mnt}/file

# That disk keeps the label of a change that was not completed, and so needs no --force.
says 0 'change to it was not completed' grainfs info /dev/vdc
pause replace /mnt /dev/vdc
says 1 'replacement of its data device is paused' grainfs status /mnt
says 1 'device cancel /mnt' grainfs device remove /mnt
says 1 'device cancel /mnt' grainfs device replace /mnt /dev/vdd
says 0 'is cancelled' grainfs device cancel /mnt
says 0 'nothing to cancel' grainfs device cancel /mnt

# The mount helper goes on with a replacement, or says how to.
pause replace /mnt /dev/vdc; umount /mnt
says 0 'unfinished replacement' grainfs info /dev/vdc
mv /dev/vdc /dev/away
says 0 'go on with "grainfs device replace /mnt DEV"' mount -t grainfs /dev/pmem0 /mnt
mv /dev/away /dev/vdc; remount; await 'Data device:.*of 23 MiB, on /dev/vdc'
says 0 '"outcome": "already_done"' grainfs device replace --json /mnt /dev/vdc
says 1 'not a grainfs' grainfs info /dev/vdb; remount; cmp /{tmp,mnt}/file

# A removal checks that all fits, and goes on after a pause.
fallocate -l 18M /mnt/large; says 1 'do not fit' grainfs device remove /mnt; rm /mnt/large
pause remove /mnt; says 0 'has been removed' grainfs device remove /mnt
grep -q 'datadev= for it, take it out' /tmp/said
says 0 'nothing to remove' grainfs device remove /mnt
says 1 'vdd: it has 2 MiB, and' grainfs device add /mnt /dev/vdd

# The same with chips.
says 0 'needs datadev=/dev/mtd0' grainfs device add /mnt /dev/mtd0; grainfs move --out /mnt/file
says 0 'already its data device' grainfs device add /mnt /dev/mtd0
says 1 'mtd2: it is too small' grainfs device replace /mnt /dev/mtd2
pause replace /mnt /dev/mtd1; says 0 'mtd1 is now' grainfs device replace /mnt /dev/mtd1
remount; cmp /{tmp,mnt}/file
says 1 'its chip has a block that has been erased' grainfs status --erases 0 /mnt
says 0 '^grainfs_chip_erase_blocks{mountpoint="/mnt"} 96$' grainfs status --prometheus /mnt
says 0 'the kernel goes on' grainfs device remove --background /mnt; await 'Pending: *nothing'
says 0 'mtd1 is now' grainfs device add --force /mnt /dev/mtd1; grainfs move --out /mnt/file
pause remove /mnt; remount; await 'Pending: *nothing'; fails grep -q datadev /proc/mounts
says 1 'mtd0: .*not erased.*--force' grainfs device add /mnt /dev/mtd0
cmp /{tmp,mnt}/file; umount /mnt; fsck.grainfs -n /dev/pmem0 >&2
mkfs.grainfs -qf --datadev /dev/mtd0 --datadev-size 4M /dev/pmem0; mount -t grainfs /dev/pmem0 /mnt
says 0 'mtd0: grown from 4 MiB to 8 MiB' grainfs grow /mnt; umount /mnt
