// SPDX-License-Identifier: GPL-2.0

//! Real programs, which check their own work.

use grainfs_tests::vm::{on_grainfs, DESCRIBE, MAKE_TREE};

#[test]
fn git_a_compiler_and_databases_work() {
    let script = r#"
git init -q repository; cd repository; git config user.name test; git config user.email test@example.org
for round in 1 2; do cp -r /usr/include/netinet $round; git add .; git commit -qm $round; done
git gc -q --aggressive; git fsck --strict; git status --short; git rev-list --count HEAD; cd ..

echo 'int puts(const char *); int main(void) { return puts("compiled") < 0; }' > main.c; gcc main.c -o main; ./main

for mode in wal delete; do
    insert="begin; insert into t select randomblob(300) from generate_series(1, 200); commit;"
    sqlite3 $mode.db "pragma journal_mode=$mode; pragma mmap_size=9999999; create table t(x); create index i on t(x);
        $insert $insert begin; delete from t; rollback; delete from t where rowid % 4 = 0; vacuum;" > /dev/null
    sqlite3 $mode.db 'pragma integrity_check; select count(*) from t'
done

mkdir lmdb copy; seq 2000 | mdb_load -T lmdb; mdb_copy -c lmdb copy; cmp <(mdb_dump lmdb) <(mdb_dump copy); mdb_stat copy | grep Entries

strace -o /tmp/calls -e mmap pmempool create --size 16M obj pool; pmempool check -v pool | tail -n 1
grep -c 'MAP_SYNC.* = 0x' /tmp/calls | sed 's/^[1-9].*/synchronous/'"#;
    assert_eq!(
        on_grainfs("128M", script),
        "2\ncompiled\nok\n300\nok\n300\n  Entries: 1000\npool: consistent\nsynchronous\n"
    );
}

#[test]
fn rsync_overlayfs_a_loop_device_and_the_nfs_server_work() {
    let script = format!(
        r#"{DESCRIBE}
mkdir /tmp/tree; (cd /tmp/tree; {MAKE_TREE} rm hole; setfacl -m u:1000:rw size-127; setfacl -dm g:50:r many)
all() {{ describe "$1"; (cd "$1"; getfacl size-127 many); }}
rsync -aHAXS /tmp/tree/ there/; rsync -aHAXS there/ /tmp/back/
cmp <(all /tmp/tree) <(all there); cmp <(all /tmp/tree) <(all /tmp/back); echo rsync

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
cd /; timeout 60 sh -c 'until umount /mnt; do sleep 0.2; done'; mount -t grainfs /dev/pmem0 /mnt"#
    );
    assert_eq!(
        on_grainfs("128M", &script),
        "rsync\noverlay\ncharacter special file\ncharacter special file\nloop\nnfs\n"
    );
}

#[test]
fn the_examples_of_the_client_library_run_from_rust_and_from_c() {
    let bench = grainfs_tests::vm::Bench::default();
    let top = grainfs_tests::vm::top().display();
    bench.host(&format!(
        "make -sC '{top}' install-client DESTDIR=\"$PWD\" PREFIX=/client
        flags=$(PKG_CONFIG_PATH=client/lib/pkgconfig pkg-config --define-prefix --cflags --libs grainfs)
        cc -Wall -Wextra -Werror -o from-c '{top}/userspace/client/examples/transfer.c' $flags
        cp '{top}/target/release/examples/transfer' from-rust"
    ));
    let script = "mkfs.grainfs -q /dev/pmem0; mount -t grainfs /dev/pmem0 /mnt
        for program in from-c from-rust; do mkdir /mnt/$program; LD_LIBRARY_PATH=/share/client/lib /share/$program /mnt/$program; done";
    assert_eq!(
        bench.guest("--pmem 8M", script),
        "savings: 70\ncurrent: 130\n".repeat(2)
    );
}
