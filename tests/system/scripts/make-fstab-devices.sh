# shellcheck shell=bash
# Makes a device of each kind, and a root from $debian whose fstab names two of them. The superblock
# of `pmem` is wiped, so that the boot has to repair it.
# shellcheck disable=SC2154 # The test sets the variables.
# shellcheck disable=SC2164 # The runner stops the script if cd fails.

mkdir tree root; head -c 20M /dev/urandom > tree/large; (cd tree; md5sum large > sum)
mkfs.grainfs -q -L 'fast "one"' -d tree pmem 64M
dd if=/dev/zero of=pmem bs=512 count=1 conv=notrunc status=none
mkfs.grainfs -q -U 01234567-89ab-cdef-0123-456789abcdef -d tree --datadev disk --datadev-size 64M virtio 8M
truncate -s 128M virtio; truncate -s 258M nvdimm
tar -xf "$debian/root.tar" --no-same-owner --exclude='./dev/*' -C root
cat > root/etc/fstab <<'END'
/dev/vda / ext4 defaults 0 0
LABEL=fast\040"one" /srv/label grainfs defaults 0 2
UUID=01234567-89ab-cdef-0123-456789abcdef /srv/uuid grainfs defaults 0 2
END
PATH=$PATH:/usr/sbin unshare -r mke2fs -qt ext4 -d root root.ext4 5G; rm -r root
