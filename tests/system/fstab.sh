#!/bin/bash
# The guest's part of the test with /etc/fstab.
set -euxo pipefail
systemctl --failed --no-legend | diff /dev/null -
journalctl -b -t systemd-fsck | grep 'repaired; checking again'
journalctl -b -t systemd-fsck | grep "$(findmnt -no SOURCE /srv/uuid): clean"
for place in /srv/label /srv/uuid; do
	env -C $place md5sum -c sum
	cp $place/large $place/copy
	findmnt -t grainfs $place
done
findmnt -no OPTIONS /srv/uuid | grep datadev=/dev/vdb
findmnt -no SOURCE /srv/uuid | xargs basename | xargs -I{} readlink /sys/block/{} | grep virtio

region=$(ndctl list -R -b ACPI.NFIT | sed -n 's/.*"dev":"\(.*\)".*/\1/p')
ndctl disable-region "$region"
ndctl init-labels -b ACPI.NFIT all
ndctl enable-region "$region"
device=/dev/$(ndctl create-namespace --mode fsdax | sed -n 's/.*"blockdev":"\(.*\)".*/\1/p')
label=$'two\nlines; $(reboot)'
mkfs -t grainfs -L "$label" "$device"
udevadm trigger --settle "$device"
fsck -t grainfs -n "$device"
mount -t grainfs "LABEL=$label" /mnt
cp /usr/bin/ls /mnt
/mnt/ls /mnt
umount /mnt /srv/label /srv/uuid

modprobe -r grainfs
DEBIAN_FRONTEND=noninteractive apt-get -qq purge grainfs-tools grainfs-dkms libgrainfs0 libgrainfs-dev
find / -xdev -iname '*grainfs*' ! -path '/root/*' | diff /dev/null -
lsinitramfs /boot/initrd.img-* | sed -n /grainfs/p | diff /dev/null -
echo 'fstab:' passed
