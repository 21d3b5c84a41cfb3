# shellcheck shell=bash
# A user who is not root fills an image through FUSE, the module changes it, and the user reads that.

as_user() { setpriv --reuid 1000 --regid 1000 --clear-groups env HOME=/tmp/home bash -euo pipefail -c "$(declare -f describe); $1"; }
refused() { fails "${@:2}" 2> /tmp/said; grep -F "$1" /tmp/said; }
echo user:x:1000:1000::/tmp/home:/bin/sh >> /etc/passwd
install -do 1000 home; cd home || exit
as_user 'mkdir mnt; grainfs mkfs -q --owner 1000:1000 image 32M'

rm /dev/fuse; refused 'cannot open /dev/fuse' as_user 'grainfs fuse image mnt'
mknod -m 666 /dev/fuse c 10 229; refused 'install the package fuse3' as_user 'grainfs fuse image mnt'
mkdir /tmp/bin; mount -t tmpfs -o suid,mode=755 helper /tmp/bin; install -m 4755 /share/fusermount3 /tmp/bin; PATH=$PATH:/tmp/bin

as_user 'grainfs fuse image mnt; cd mnt
    git init -q .; seq 20000 > numbers; git add numbers; git -c user.name=user -c user.email=user@localhost commit -qm first; git gc -q
    sqlite3 db "pragma journal_mode=wal; create table t(n); insert into t select value from generate_series(1, 2000)"
    mkdir others; chown 5:6 others; echo x > others/file; test ! -x others/file
    cd ..; describe mnt > before; fusermount3 -u mnt; grainfs fsck -n image'

dd if=image of=/dev/pmem0 bs=1M conv=fsync status=none; mount -t grainfs /dev/pmem0 /mnt
describe /mnt | diff before -
refused 'in use' grainfs fuse /dev/pmem0 mnt
refused 'in use' grainfs ls /dev/pmem0
uuid=$(grainfs info image | grep UUID)
test "$(as_user 'grainfs info /mnt' | grep UUID)" = "$uuid"
as_user 'cd /mnt; git fsck; seq 30000 > numbers; git -c user.name=user -c user.email=user@localhost commit -qam second
    sqlite3 db "insert into t select n from t"; describe /mnt > ~/after'
umount /mnt; dd if=/dev/pmem0 of=image bs=1M conv=notrunc iflag=direct status=none
as_user 'grainfs fuse image mnt; describe mnt | diff after -; git -C mnt fsck
    sqlite3 mnt/db "select count(*) from t" | grep -x 4000; grainfs fuse -u mnt; grainfs fsck -n image'

# A device without DAX is for FUSE alone, and the tools say so.
disk=/dev/disk/by-id/virtio-data0
mkfs.grainfs -q $disk 2>&1 | grep 'has no DAX'
grainfs fuse $disk /mnt; echo kept > /mnt/file; umount /mnt; grainfs cat $disk file | grep -x kept
modprobe loop; loop=$(losetup -f --show image)
refused 'grainfs fuse' grainfs mount "$loop" /mnt
fails mount -i -t grainfs "$loop" /mnt; dmesg | grep 'grainfs fuse'
refused 'in use' grainfs put image before /
