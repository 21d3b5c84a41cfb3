# shellcheck shell=bash
# Shell functions for the golden image $image. `bare`, `disk` or `chip` sets up its data device,
# which follows the 4 MiB of persistent memory. `compare` checks the mounted image against what
# `extract` has given.
# shellcheck disable=SC2154 # The test sets the variables.
# shellcheck disable=SC2086 # The values that are not quoted have no spaces or wildcards.

bare() { data=; }
disk() { data=datadev=/dev/disk/by-id/virtio-data0; tail -c +4194305 $image > ${data#*=}; }
chip() { data=datadev=/dev/mtd0; modprobe -r nandsim; modprobe nandsim id_bytes=0x20,0x73
    dd if=$image of=/tmp/chip bs=4M skip=1 count=1 status=none; nandwrite -q --noskipbad --skip-all-ffs /dev/mtd0 /tmp/chip; }
extract() { dd if=$image of=/dev/pmem0 bs=4M count=2 status=none; rm -rf /tmp/out; grainfs extract ${data:+--$data} /dev/pmem0 /tmp/out; }
repair() { fsck.grainfs -y /dev/pmem0 >&2 || [ $? = 1 ]; }
compare() { mount -t grainfs -o rw,$data /dev/pmem0 /mnt
    diff <(describe /mnt) <(describe /tmp/out) >&2; umount /mnt; fsck.grainfs -n /dev/pmem0; }
