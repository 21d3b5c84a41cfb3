# shellcheck shell=bash
# Stores the archive on the first disk on a chip, and then fills the chip with large files. It
# prints the usage after each.
# shellcheck disable=SC2086 # The values that are not quoted have no spaces or wildcards.
# shellcheck disable=SC2115 # /mnt holds only the filesystem under test, in a VM.

attach() { mount -t grainfs -o datadev=/dev/mtd0 /dev/pmem0 /mnt; }
cycle() { umount /mnt; fsck.grainfs -n --datadev /dev/mtd0 /dev/pmem0 >&2; attach; }
mkfs.grainfs -q --datadev /dev/mtd0 /dev/pmem0; attach; tar='tar -C /mnt -f /dev/disk/by-id/virtio-data0'
$tar -x; cycle; $tar -d; grainfs usage --json /mnt; rm -r /mnt/*
head -c 5000000 /dev/urandom > /tmp/large; count=0
while cp /tmp/large /mnt/$count 2> /dev/null; do count=$((count + 1)); done
cycle; for index in $(seq 0 $((count - 1))); do cmp /tmp/large /mnt/$index; done; grainfs usage --json /mnt
