# shellcheck shell=bash
# Uses /mnt under rsync, overlayfs, a loop device and the NFS server. It starts in /mnt, and copies
# /tmp/tree.
# shellcheck disable=SC2164 # The runner stops the script if cd fails.

all() { describe "$1"; (cd "$1"; getfacl size-127 many); }
# By default, rsync leaves a time alone that is right to the second.
rsync -aHAXS --modify-window=-1 /tmp/tree/ there/; rsync -aHAXS --modify-window=-1 there/ /tmp/back/
diff <(all /tmp/tree) <(all there) >&2; diff <(all /tmp/tree) <(all /tmp/back) >&2; echo rsync

mkdir upper work /tmp/merged; mount -t overlay -o lowerdir=/tmp/tree,upperdir=upper,workdir=work,index=on,redirect_dir=on overlay /tmp/merged
(cd /tmp/merged; echo more >> size-750; rm size-1; mv many moved; rm -r deep; mkdir deep; cp /usr/bin/echo .; ./echo overlay; ls deep; cmp size-750 third-name)
umount /tmp/merged; stat -c %F upper/size-1 upper/many; dmesg | fails grep 'overlayfs.*upper fs'

modprobe loop; truncate -s 32M disk; mkfs.ext4 -q disk; mkdir /tmp/inner; mount -o loop,discard disk /tmp/inner
cp there/size-3000000 /tmp/inner; umount /tmp/inner; e2fsck -fn disk >&2; debugfs -R 'cat size-3000000' disk | cmp - there/size-3000000; echo loop

modprobe -a nfsd nfsv4; mount -t nfsd nfsd /proc/fs/nfsd; rpc.mountd -N 3; exportfs -o rw,no_root_squash,fsid=0 127.0.0.1:/mnt
rpc.nfsd -N 3 -G 10 -L 10 -H 127.0.0.1 2; mkdir /tmp/client; mount -t nfs4 127.0.0.1:/ /tmp/client
diff -r --no-dereference -x pipe there /tmp/client/there; cp there/size-70000 /tmp/client/copy; exec 3< /tmp/client/copy
mv copy there/moved; echo 3 > /proc/sys/vm/drop_caches; cmp - there/size-70000 <&3; exec 3<&-; echo nfs
umount /tmp/client; exportfs -ua; rpc.nfsd 0; pkill rpc.mountd; umount /proc/fs/nfsd
# The server lets go of its export a little later.
cd /; timeout 60 sh -c 'until umount /mnt; do sleep 0.2; done'; mount -t grainfs /dev/pmem0 /mnt
