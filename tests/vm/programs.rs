// SPDX-License-Identifier: GPL-2.0

//! Real programs, which check their own work.

use grainfs_tests::vm::{on_grainfs, DESCRIBE, MAKE_TREE};

#[test]
fn git_a_compiler_and_databases_work() {
    let script = include_str!("scripts/programs.sh");
    assert_eq!(
        on_grainfs("128M", script),
        "2\ncompiled\nok\n300\nok\n300\n  Entries: 1000\npool: consistent\nsynchronous\n"
    );
}

#[test]
fn rsync_overlayfs_a_loop_device_and_the_nfs_server_work() {
    let script = format!("{DESCRIBE}\nmkdir /tmp/tree; (cd /tmp/tree; {MAKE_TREE} rm hole; setfacl -m u:1000:rw size-127; setfacl -dm g:50:r many)\n{}", include_str!("scripts/stacking.sh"));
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
