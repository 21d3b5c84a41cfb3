// SPDX-License-Identifier: GPL-2.0

//! Getting space back, and the tools that show where it went.

use crate::machine::{at, failure, json, sh, unmount, Mounted, AS_USER, SMALL};
use grainfs_tests::model::operation::pattern;
use grainfs_tests::vm::syscalls::Syscalls;
use grainfs_tests::workloads::fill::{decimate, fill, fill_one, normal_sizes, path};
use std::fs;
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};

fn counter(name: &str) -> u64 {
    fs::read_to_string(format!("/sys/fs/grainfs/pmem1/{name}"))
        .unwrap()
        .trim()
        .parse()
        .unwrap()
}

/// Mounts a filesystem that was full and has lost nine tenths of its files. Returns a check that
/// the rest have their bytes and numbers.
fn decimated() -> (Mounted, impl Fn()) {
    let (mounted, mut subject) = (Mounted::new(SMALL), Syscalls::new("/mnt"));
    let sizes = fill(&mut subject, normal_sizes(750));
    let number = |index| at(&path(index)).metadata().unwrap().ino();
    let left: Vec<(usize, u64)> = decimate(&mut subject, sizes.len())
        .into_iter()
        .map(|index| (index, number(index)))
        .collect();
    (mounted, move || {
        for &(index, before) in &left {
            assert!(fs::read(at(&path(index))).unwrap() == pattern(index as u64, sizes[index]));
            assert_eq!(number(index), before);
        }
    })
}

#[test]
fn a_write_gets_all_that_df_promises_while_a_survivor_is_open() {
    let (mounted, assert_survivors) = decimated();
    let first = sh("find /mnt -type f -print -quit");
    let (open, before) = (
        fs::File::open(first.trim()).unwrap(),
        fs::read(first.trim()).unwrap(),
    );
    let promised = rustix::fs::statvfs("/mnt").unwrap().f_bavail * 4096;
    assert!(
        promised > (8 << 20) * 8 / 10 && fill_one(&mut Syscalls::new("/mnt"), "large") >= promised
    );
    assert!(
        counter("inodes_moved") > 0
            && counter("blocks_reclaimed") > 0
            && counter("bytes_copied_by_compaction") > 0
    );
    let mut after = vec![0; before.len()];
    open.read_exact_at(&mut after, 0).unwrap();
    assert!(after == before);
    drop(open);
    mounted.cycle();
    assert_survivors();
}

#[test]
fn whole_blocks_come_back_in_the_background_and_then_nothing_is_written() {
    let (_mounted, assert_survivors) = decimated();
    let settled = || {
        let written = "$(</sys/fs/grainfs/pmem1/bytes_written)";
        sh(&format!(
            "last=; until [ \"$last\" = {written} ]; do last={written}; sleep 1; done"
        ));
        counter("blocks_reclaimed")
    };
    let (before, mut large) = (settled(), fs::File::create(at("large")).unwrap());
    while counter("blocks_reclaimed") == before {
        large.write_all(&[1; 4096]).unwrap();
    }
    // The watermarks are 8 and 32 blocks.
    let after = settled();
    assert!((16..64).contains(&(after - before)), "{before}, {after}");
    fs::write(at("small"), [1; 8 * 4096]).unwrap();
    assert_eq!(settled(), after);
    assert_survivors();
}

#[test]
fn compact_needs_privilege_and_a_writable_mount_and_survives_signals_and_unmounts() {
    let (mounted, assert_survivors) = decimated();
    assert!(failure(&format!("{AS_USER} grainfs compact /mnt")).contains("CAP_SYS_ADMIN"));
    assert!(failure("mount -o remount,ro /mnt; grainfs compact /mnt").contains("read-only"));
    sh("mount -o remount,rw /mnt");
    let before = counter("blocks_reclaimed");
    let started = format!("grainfs compact /mnt & until [ $(</sys/fs/grainfs/pmem1/blocks_reclaimed) != {before} ]; do :; done");
    sh(&format!("{started}; kill -9 $! || true; wait"));
    mounted.cycle();
    let lazy = "grainfs compact /mnt & sleep 0.05; umount -l /mnt; wait";
    sh(&format!(
        "{lazy}; fsck.grainfs -n {SMALL}; mount -t grainfs {SMALL} /mnt; grainfs compact /mnt"
    ));
    let usage = json("grainfs usage --json /mnt");
    assert!(
        usage["uses"]["free"]["sub_block"].as_u64() < Some(32 << 10),
        "{usage}"
    );
    assert_survivors();
}

#[test]
fn usage_and_map_show_the_same_mounted_and_not() {
    let (_mounted, _) = decimated();
    sh("grainfs compact /mnt; head -c 70000 /dev/zero > /mnt/large");
    let show = |target: &str| {
        sh(&format!("grainfs usage --json {target}; grainfs map {target}; grainfs map {target} --file large"))
    };
    let shown = show("/mnt");
    assert_eq!(json("grainfs usage --json /mnt")["unaccounted_bytes"], 0);
    assert!(shown.ends_with(&sh(&format!("{AS_USER} grainfs map /mnt/large"))));
    assert!(failure(&format!("{AS_USER} grainfs usage /mnt")).contains("CAP_SYS_ADMIN"));
    unmount();
    assert_eq!(show(SMALL), shown);
    sh(&format!("mount -t grainfs {SMALL} /mnt"));
}

#[test]
fn the_counters_follow_a_write_and_stand_still_when_idle() {
    let mounted = Mounted::new(SMALL);
    fs::write(at("file"), [1; 750]).unwrap();
    assert_eq!((counter("bytes_requested"), counter("fences")), (750, 2));
    // The patches in place are flushed by a checkpoint, which a freeze makes.
    sh("fsfreeze -f /mnt; fsfreeze -u /mnt");
    assert!(counter("bytes_written") > 750 && counter("flushes") >= counter("bytes_written") / 64);
    let all = || sh("grep -r . /sys/fs/grainfs/pmem1");
    let before = all();
    sh("sync; df /mnt; sleep 1");
    assert_eq!(all(), before);
    drop(mounted);
    assert_eq!(sh("ls /sys/fs/grainfs"), "");
}
