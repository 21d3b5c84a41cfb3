// SPDX-License-Identifier: GPL-2.0

//! Clones, deduplication and snapshots, through system calls and the tools.

use crate::machine::{at, failure, free, json, python, sh, Mounted, AS_USER, LARGE, SMALL};
use grainfs_tests::model::operation::{pattern, Subject};
use grainfs_tests::vm::mapping::Mapping;
use grainfs_tests::vm::syscalls::{clone_range, Syscalls};
use grainfs_tests::vm::{DESCRIBE, MAKE_TREE};
use grainfs_tests::workloads::bank;
use rustix::io::Errno;
use std::fs::{self, File};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

fn open(path: &str) -> File {
    let mut options = File::options();
    options
        .read(true)
        .write(true)
        .create(true)
        .open(at(path))
        .unwrap()
}

fn saved() -> u64 {
    json("grainfs usage --json /mnt")["sharing"]["saved_bytes"]
        .as_u64()
        .unwrap()
}

/// The flags of the extents of `path` that `FIEMAP` gives.
fn extent_flags(path: &str) -> String {
    sh(&format!(
        "xfs_io -rc 'fiemap -v' /mnt/{path} | awk 'NR > 2 {{ printf \"%s \", $NF }}'"
    ))
}

#[test]
fn cp_and_copy_file_range_and_overlayfs_share_and_du_counts_each_file() {
    let _mounted = Mounted::new(LARGE);
    sh("cd /mnt; mkdir lower upper work both; head -c 1000000 /dev/urandom > lower/file");
    let before = free();
    python(
        "print(os.copy_file_range(os.open('lower/file', 0), os.open('ranged', 0o101), 2000000))",
    );
    sh("cd /mnt; cp --reflink=always lower/file cloned
        mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work overlay both
        chmod 600 both/file; umount both
        for file in ranged cloned upper/file; do cmp lower/file $file; done
        test \"$(du -k cloned | cut -f 1)\" -ge 977");
    assert!(before - free() <= 8192);
    assert!((2_990_000..3_010_000).contains(&saved()));
    assert!(sh("grainfs usage /mnt").contains("Sharing saves 2.9 MiB"));
    assert!(sh("grainfs map /mnt/cloned").contains("shared, in inode"));
}

#[test]
fn fiemap_flags_what_is_shared_until_it_is_written_or_unshared() {
    let _mounted = Mounted::new(SMALL);
    sh("cd /mnt; head -c 13288 /dev/urandom > a; cp --reflink=always a b");
    assert_eq!(extent_flags("a"), "0x2000 0x2501 ");
    sh("xfs_io -c 'pwrite -q 4096 1' /mnt/b");
    assert_eq!(extent_flags("a"), "0x2000 0x0 0x2000 0x2501 ");
    sh("xfs_io -c 'funshare 0 13288' /mnt/b");
    assert_eq!(extent_flags("a"), "0x0 0x501 ");
    assert!(!extent_flags("b").contains("0x2") && saved() == 0);
}

#[test]
fn a_store_through_a_mapping_that_is_older_than_a_clone_shows_in_no_other_file() {
    let _mounted = Mounted::new(LARGE);
    for (policy, len) in [
        ("protect=none", 2000),
        ("protect=none", 5 << 20),
        ("protect=parity", 200_000),
    ] {
        sh(&format!(
            "rm -f /mnt/a /mnt/b; grainfs policy set /mnt {policy}"
        ));
        let bytes = pattern(1, len);
        fs::write(at("a"), &bytes).unwrap();
        fs::write(at("b"), pattern(2, len)).unwrap();
        let (source, target) = (open("a"), open("b"));
        let mappings = [&source, &target].map(|file| Mapping::shared(file, len));
        mappings.iter().for_each(|it| it.store(0, &bytes[..100]));
        clone_range((&source, 0), (&target, 0), 0).unwrap();
        assert!(mappings[1].load(0..len) == bytes);
        mappings[0].store(0, b"source");
        mappings[1].store(len - 6, b"target");
        let expected = [
            [b"source", &bytes[6..]].concat(),
            [&bytes[..len - 6], b"target"].concat(),
        ];
        assert!(
            mappings.each_ref().map(|it| it.load(0..len)) == expected,
            "{policy}"
        );
        assert!(
            ["a", "b"].map(|it| fs::read(at(it)).unwrap()) == expected,
            "{policy}"
        );
    }
}

#[test]
fn ranges_that_cannot_be_shared_are_refused() {
    let _mounted = Mounted::new(SMALL);
    sh("cd /mnt; head -c 10000 /dev/urandom | tee a b > c; grainfs policy set c compress=lz4");
    let (a, b, c) = (&open("a"), &open("b"), &open("c"));
    for (source, target, len) in [
        ((a, 1), (b, 0), 4096),
        ((a, 0), (b, 1), 4096),
        ((a, 0), (b, 0), 100),
        ((a, 8192), (b, 0), 0),
        ((a, 8192), (b, 0), 4096),
        ((a, 12_288), (b, 0), 0),
        ((a, 0), (a, 4096), 8192),
        ((a, 0), (c, 0), 0),
    ] {
        assert_eq!(
            clone_range(source, target, len),
            Err(Errno::INVAL),
            "{source:?} {target:?}"
        );
    }
    assert_eq!(clone_range((a, 0), (b, 1 << 62), 0), Err(Errno::FBIG));
    sh("cd /mnt; cmp a b; cmp a c");
    assert_eq!(saved(), 0);
}

#[test]
fn nobody_learns_by_deduplication_what_a_file_holds_that_they_may_only_write() {
    let _mounted = Mounted::new(SMALL);
    sh("cd /mnt; head -c 4096 /dev/urandom | tee secret > guess; chmod 622 secret");
    let dedupe = "os.setuid(1000)
request = struct.pack('QQH6xqQQi4x', 0, 4096, 1, os.open('secret', os.O_WRONLY), 0, 0, 0)
print(struct.unpack('48xi4x', fcntl.ioctl(os.open('guess', 0), 0xc0189436, request))[0])";
    assert_eq!(python(dedupe), "-1\n");
    sh("chmod 666 /mnt/secret");
    assert_eq!(python(dedupe), "0\n");
}

#[test]
fn the_tool_and_duperemove_share_equal_files_and_blocks_and_change_no_time() {
    let _mounted = Mounted::new(LARGE);
    let make = "cd /mnt; rm -rf a b; mkdir a
        python3 -c \"import os
for index in range(300): open(f'a/{index}', 'wb').write(os.urandom(300 + 97 * index))\"
        ln a/7 a/link; truncate -s 1T a/sparse; cp -a --reflink=never a b; echo more >> b/299";
    let describe = "cd /mnt; find . -type f -printf '%p %s %A@ %T@ %C@\\n' | sort";
    for (options, is_one_pass) in [("", true), ("--memory 64K", false)] {
        sh(make);
        let before = sh(describe);
        let outcome = json(&format!("grainfs dedupe --json -q {options} /mnt/a /mnt/b"));
        assert_eq!(
            (outcome["files"].as_u64(), outcome["passes"] == 1),
            (Some(604), is_one_pass)
        );
        assert!(
            saved() > 4_300_000,
            "{options}: {} bytes are saved",
            saved()
        );
        assert_eq!(sh(describe), before);
        sh("cd /mnt; diff -r -x sparse -x 299 a b");
    }
    // In its other modes, duperemove accepts only Btrfs and XFS.
    sh(&format!(
        "{make}; for index in $(seq 40 298); do printf 'a/%s\\nb/%s\\n\\n' $index $index; done |
         duperemove -b 4096 --fdupes"
    ));
    assert!(saved() > 4_000_000, "duperemove saves {} bytes", saved());
    assert!(failure(&format!("{AS_USER} grainfs dedupe -q /mnt")).contains("may not write"));
    assert!(failure("grainfs dedupe /mnt /tmp").contains("/tmp: not on a grainfs"));
}

#[test]
fn a_snapshot_keeps_all_that_a_copy_must_and_only_root_can_make_one() {
    let mounted = Mounted::new(LARGE);
    sh(&format!(
        "mkdir -m 777 /mnt/tree /mnt/other; cd /mnt/tree; {MAKE_TREE}"
    ));
    sh("cd /mnt; test ! -e other/copy; grainfs snapshot tree other/copy");
    let compare = format!("{DESCRIBE}\ndiff <(describe /mnt/tree) <(describe /mnt/other/copy); test /mnt/other/copy/.. -ef /mnt/other");
    sh(&compare);
    mounted.cycle();
    sh(&compare);
    for (command, cause) in [
        (
            &*format!("{AS_USER} grainfs snapshot tree other/new"),
            "run it as root",
        ),
        ("grainfs snapshot tree other/copy", "it exists"),
        ("grainfs snapshot tree /tmp/new", "not on a grainfs"),
        ("touch file; grainfs snapshot file new", "not a directory"),
    ] {
        let message = failure(&format!("cd /mnt; {command}"));
        assert!(message.contains(cause), "{command}: {message}");
    }
}

#[test]
fn snapshots_beside_a_bank_always_have_its_sum() {
    let _mounted = Mounted::new(LARGE);
    let (transfers, is_done) = (AtomicU32::new(0), AtomicBool::new(false));
    let go_on = || transfers.fetch_add(1, Relaxed) == 0 || !is_done.load(Relaxed);
    let take_snapshots = || {
        let directory = File::open("/mnt").unwrap();
        for _ in 0..100 {
            let seen = transfers.load(Relaxed);
            while transfers.load(Relaxed) == seen {
                std::thread::yield_now();
            }
            grainfs::snapshot(File::open(at("bank")).unwrap(), &directory, c"copy").unwrap();
            bank::audit(&Syscalls::new(at("copy")).snapshot());
            fs::remove_dir_all(at("copy")).unwrap();
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| bank::run(&at("bank"), 1, go_on).unwrap());
        let outcome = scope.spawn(take_snapshots).join();
        is_done.store(true, Relaxed);
        outcome.unwrap();
    });
}

#[test]
fn a_snapshot_has_a_prefix_of_the_stores_through_mappings() {
    let _mounted = Mounted::new(SMALL);
    sh("cd /mnt; mkdir tree; truncate -s 4096 tree/first tree/second");
    let (files, is_done) = (
        ["tree/first", "tree/second"].map(open),
        AtomicBool::new(false),
    );
    let count =
        |path: &str| u64::from_le_bytes(fs::read(at(path)).unwrap()[..8].try_into().unwrap());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mappings = files.each_ref().map(|file| Mapping::shared(file, 4096));
            for count in (1u8..=255).cycle().take_while(|_| !is_done.load(Relaxed)) {
                mappings.iter().for_each(|it| it.store(0, &[count]));
            }
        });
        let counts = Vec::from_iter((0..20).map(|index| {
            sh(&format!("grainfs snapshot /mnt/tree /mnt/{index}"));
            ["first", "second"].map(|name| count(&format!("{index}/{name}")))
        }));
        is_done.store(true, Relaxed);
        assert!(
            counts
                .iter()
                .all(|&[first, second]| first == second || first == second % 255 + 1),
            "{counts:?}"
        );
    });
}

#[test]
fn a_snapshot_waits_for_a_thaw_and_one_without_space_leaves_nothing() {
    let _mounted = Mounted::new(SMALL);
    sh("cd /mnt; mkdir tree; for index in $(seq 1000); do printf '%500s' $index > tree/$index; done
        fsfreeze -f /mnt; grainfs snapshot -q tree copy & sleep 1; ls > /tmp/frozen; fsfreeze -u /mnt; wait $!
        test \"$(cat /tmp/frozen)\" = tree; diff -r tree copy; rm -r copy
        fallocate -l $(( $(stat -f -c '%a * %S' .) - 100000 )) ballast");
    let before = free();
    assert!(failure("grainfs snapshot /mnt/tree /mnt/copy").contains("no space"));
    assert_eq!(sh("ls /mnt"), "ballast\ntree\n");
    assert!(free() + 4096 >= before);
}
