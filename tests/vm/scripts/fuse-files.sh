# shellcheck shell=bash
# Uses the features of grainfs through FUSE, as root. The directory "tree" has every kind of file.

refused() { fails "${@:2}" 2> said; grep -F "$1" said; }
umask 022; mkdir mnt; grainfs mkfs -q image 16M; grainfs fuse -o dev image mnt
cp -a tree mnt/; grainfs fuse -u mnt; grainfs fuse -o dev,commit=1 image mnt
diff <(describe tree) <(describe mnt/tree)
for command in 'fuse image tree' 'fsck -y image'; do
    # shellcheck disable=SC2086
    refused 'in use' grainfs $command
done
refused 'unknown' grainfs fuse -o nonsense image mnt

# A default ACL takes the place of the umask, and chmod changes the mask.
for top in . mnt; do
    mkdir -m 2755 $top/shared; chgrp 7 $top/shared; setfacl -dm u:5:rwx $top/shared
    (cd $top/shared || exit; umask 077; mkdir below; touch file other; chmod 640 other; getfacl -n below file other) > "acls-$top"
done
diff acls-. acls-mnt

mknod mnt/node c 300 70000; stat -c %t:%T mnt/node | grep -x 12c:11170
head -c 1M /dev/urandom > random; cp random mnt/holes; fallocate -p -o 64K -l 64K mnt/holes
python3 - << END
import os
file = os.open("mnt/holes", os.O_RDONLY)
assert (os.lseek(file, 0, os.SEEK_HOLE), os.lseek(file, 65536, os.SEEK_DATA)) == (65536, 131072)
os.unlink("mnt/holes")
assert os.pread(file, 9, 0) == open("random", "rb").read(9)
nameless = os.open("mnt", os.O_TMPFILE | os.O_WRONLY)
os.write(nameless, b"named")
os.link(f"/proc/self/fd/{nameless}", "named", dst_dir_fd=os.open("mnt", os.O_RDONLY))
END
grep -x named mnt/named
chattr +i mnt/named; refused 'not permitted' rm mnt/named; refused 'not permitted' truncate -s 0 mnt/named; chattr -i mnt/named
chattr +a mnt/named; echo more >> mnt/named; refused 'not permitted' dd if=random of=mnt/named conv=notrunc; chattr -a mnt/named

seq 100000 > mnt/text; grainfs policy set mnt/text compress=zstd protect=parity
grainfs policy get mnt/text | grep 'protect=parity compress=zstd'; grainfs scrub mnt; grainfs info mnt | grep redo_log
refused 'No space' dd if=/dev/zero of=mnt/full bs=1M; rm mnt/full; cp random mnt/
grainfs fuse -u mnt; grainfs fsck -n image; grainfs cat image text | cmp - <(seq 100000)

# A server that is killed leaves what was synced, and one that is asked to stop leaves everything.
for case in KILL: KILL:commit=60 TERM:commit=60; do
    server=$(grainfs fuse --json -o "${case#*:}" image mnt | grep -Po '"pid": \K[0-9]+')
    echo "$case" > mnt/last; exec 3< mnt/random; rm mnt/random
    if [ "${case%:*}" = KILL ]; then sync mnt/last; fi
    kill -"${case%:*}" "$server"; while [ -e "/proc/$server/fd/0" ]; do sleep 0.05; done; exec 3<&-
    if [ "${case%:*}" = KILL ]; then grainfs fuse -u mnt; fi
    grainfs fsck -n image; grainfs cat image last | grep -x "$case"; grainfs put image random /
done
grainfs info image | grep 'Orphans: *0'

# A server that has lost its mount point leaves alone what is there now.
server=$(grainfs fuse --json image mnt | grep -Po '"pid": \K[0-9]+')
exec 3< mnt/last; umount -l mnt; mount -t tmpfs other mnt
kill "$server"; while [ -e "/proc/$server/fd/0" ]; do sleep 0.05; done; exec 3<&-; umount mnt

sha256sum image > sum; grainfs fuse -o ro image mnt; cmp random mnt/random; refused 'Read-only' touch mnt/new; grainfs fuse -u mnt; sha256sum -c sum

for kind in '' '--page-size 2K --erase-block-size 128K'; do
    # shellcheck disable=SC2086
    grainfs mkfs -qf --datadev data --datadev-size 16M $kind small 2M
    refused 'has a data device' grainfs fuse small mnt
    grainfs fuse -o datadev=data small mnt; for copy in 1 2 3 4 5; do cp random mnt/$copy; done; grainfs move --all mnt; umount mnt
    grainfs fsck -n --datadev data small; grainfs cat --datadev data small 1 5 | cmp - <(cat random random)
done
