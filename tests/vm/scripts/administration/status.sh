# shellcheck shell=bash
# Brings a filesystem into states that need care, and back.

says 3 'nothing is mounted there' grainfs status /mnt
says 3 'not on a grainfs' grainfs status /tmp

map disk linear /dev/vdc 0
mkfs.grainfs -qf -L $'a"} 1\n\\' --datadev /dev/mapper/disk /dev/pmem0
mount -t grainfs /dev/pmem0 /mnt; mkdir /mnt/below
head -c 8K /dev/urandom > /mnt/file; grainfs move --out /mnt/file
says 0 'Status: *well' as_user grainfs status /mnt
says 0 'label="a\\"} 1\\n\\\\",device="/dev/pmem0"' grainfs status --prometheus /mnt
says 0 '"label": "a\\"} 1\\n\\\\"' grainfs status --json /mnt
says 1 '"kind": "full"' grainfs status --json --full 0 /mnt

# Only root's scrub of all files is recorded.
says 0 '"recorded": false' grainfs scrub --json /mnt/below
says 0 '"recorded": false' as_user grainfs scrub --json /mnt
says 1 'no scrub in the last 9 days' grainfs status --scrub-days 9 /mnt

# Errors and the damage that a scrub has found outlive the mount.
map disk error; says 1 'damaged files: 1' grainfs scrub /mnt; map disk linear /dev/vdc 0
umount /mnt; mount -t grainfs /dev/pmem0 /mnt
says 1 'counted errors (data device [1-9]' grainfs status /mnt
says 3 'CAP_SYS_ADMIN' as_user grainfs status --reset-errors /mnt
says 1 'Errors: *none' grainfs status --reset-errors /mnt; grep -q 'last scrub has left' /tmp/said
says 0 '"recorded": true' grainfs scrub --json /mnt
says 0 'left no damage' grainfs status --scrub-days 9 /mnt

# A change that the kernel goes on with needs no care. Slow writes keep it from ending at once.
map slow delay /dev/vde 0 0 /dev/vde 0 400
says 0 'the kernel goes on' grainfs device replace --background /mnt /dev/mapper/slow
says 0 'Status: *well' grainfs status /mnt; await 'Pending: *nothing'

# A degraded mount uses a data device that is there.
umount /mnt; mount -t grainfs -o ro,degraded /dev/pmem0 /mnt
says 0 'Status: *well' grainfs status /mnt; cat /mnt/file > /dev/null
umount /mnt; mount -t grainfs /dev/pmem0 /mnt
python3 -ISc 'import fcntl, os; fcntl.ioctl(os.open("/mnt", 0), 0x8004587d, bytes(4))'
says 1 'has been shut down' grainfs status /mnt; umount /mnt
