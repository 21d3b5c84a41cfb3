# shellcheck shell=bash
# Grows both devices of a pair, and then prints the errors for sizes and devices that cannot be
# used.
# shellcheck disable=SC2086 # The arguments in $wrong are meant to be split into words.

mkdir tree; head -c 6000000 /dev/urandom > tree/file
mkfs.grainfs -qd tree --datadev disk --datadev-size 8M image 4M
truncate -s 20M image; truncate -s 1G disk; grainfs grow --datadev disk image; grainfs grow image
fsck.grainfs -n --datadev disk image >&2; grainfs extract --datadev disk image out; cmp {tree,out}/file
grainfs info image | grep 'Data device'; mkfs.grainfs -q large 1G
for wrong in 'image 8M' 'image 17T' 'large 1048580K' tree; do fails grainfs grow $wrong 2>&1; done
