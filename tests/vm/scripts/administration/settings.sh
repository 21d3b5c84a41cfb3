# shellcheck shell=bash
# Tunes and grows a mounted pair, and leaves it on /mnt with /dev/vdb and a file that has moved.

mkfs.grainfs -q -L old --datadev /dev/vdb --datadev-size 8M /dev/pmem0 8M
uuid=01234567-89ab-cdef-0123-456789abcdef
says 0 $uuid grainfs tune --uuid $uuid /dev/pmem0
says 0 "Data device of: $uuid" grainfs info /dev/vdb
mount -t grainfs /dev/pmem0 /mnt; mkdir /mnt/below
head -c 1M /dev/urandom > /tmp/file; cp /tmp/file /mnt; grainfs move --out /mnt/file

says 1 'unmount it, and name /dev/pmem0' grainfs tune --label new --quotas on /mnt
says 1 'at most half' grainfs tune --label new --reserve 51% /mnt
says 1 'in use' grainfs tune --label new /dev/pmem0
says 0 'Label: *old' as_user grainfs tune /mnt
says 0 'Label: *new' grainfs tune --label new --reserve 1M /mnt
says 0 'Root reserve: *1 MiB' grainfs info /mnt

says 1 'nothing is mounted there' grainfs grow /mnt/below
says 1 'CAP_SYS_ADMIN' as_user grainfs grow /mnt
says 1 'data device: it has 8 MiB, and a filesystem cannot shrink' \
	grainfs grow --datadev-size 4M /mnt 10M
says 1 'too small' grainfs grow --datadev-size 1G /mnt 10M
says 0 'pmem0: grown from 8 MiB to 12 MiB' grainfs grow /mnt +4M
says 0 'vdb: grown from 8 MiB to 12 MiB' grainfs grow --datadev-size 12M /mnt
says 0 'pmem0: grown from 12 MiB to 16 MiB' grainfs grow /mnt
grep -q 'vdb: grown from 12 MiB to 16 MiB' /tmp/said
