// SPDX-License-Identifier: GPL-2.0

//! `stat` serves the block count and the flags from memory, and must still see every change.

use crate::machine::{at, sh, Mounted, LARGE, SMALL};
use grainfs_tests::vm::mapping::Mapping;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

/// More files than the engine has inode locks, so that changes of different files meet.
const FILES: usize = 1100;

fn blocks(name: &str) -> u64 {
    at(name).metadata().unwrap().blocks()
}

/// Asserts that `stat` shows of every file what it shows after a remount.
#[track_caller]
fn assert_current(mounted: &Mounted, after: &str) {
    let stat = || sh("find /mnt -printf '%p %b\\n'; stat -c %.9W /mnt/f; lsattr /mnt/f");
    let cached = stat();
    mounted.cycle();
    assert_eq!(cached, stat(), "after {after}");
}

#[test]
fn the_block_count_and_the_flags_follow_each_call() {
    let mounted = Mounted::new(LARGE);
    for script in [
        "echo x > f",
        "head -c 5000 /dev/zero >> f",
        "for _ in $(seq 9); do head -c 700 /dev/zero; done >> f",
        "setfattr -n user.a -v $(printf %0900d 0) f",
        "fallocate -l 5M f",
        "fallocate -p -o 0 -l 1M f",
        "truncate -s 2000000 f",
        "chattr +d f",
        "head -c 300K /dev/zero > f",
        "chattr +c f",
        "rm f; touch f",
        "touch $(seq 40)",
    ] {
        sh(&format!("cd /mnt; {script}"));
        assert_current(&mounted, script);
    }
}

#[test]
fn the_block_count_follows_faults_and_the_packing_of_tails() {
    let mounted = Mounted::new(LARGE);
    let names: Vec<String> = (0..FILES).map(|index| index.to_string()).collect();
    let assert_all = |count| names.iter().for_each(|it| assert_eq!(blocks(it), count));
    sh("touch /mnt/f");
    for name in &names {
        fs::write(at(name), [1; 1024]).unwrap();
    }
    assert_all(2);
    let store = |name: &String| {
        let file = File::options().read(true).write(true).open(at(name));
        let mapping = Mapping::shared(file.unwrap(), 1024);
        mapping.store(0, &[2]);
        mapping
    };
    let mappings: Vec<Mapping> = names.iter().map(store).collect();
    assert_all(8);
    drop(mappings);
    assert_all(2);
    assert_current(&mounted, "packing");
}

#[test]
fn the_block_count_follows_the_mover() {
    let mounted = Mounted::pair("");
    sh("cd /mnt; for name in f $(seq 20); do head -c 9000 /dev/urandom > $name; done");
    sh("cd /mnt; for block in $(seq 0 2 40); do
        dd if=/dev/urandom of=f bs=4k count=1 seek=$block status=none; done");
    let before = sh("stat -c %b /mnt/*");
    sh("mount -o remount,mover=eager /mnt
        for file in /mnt/*; do until grainfs map $file | grep moved; do sleep 0.1; done; done
        mount -o remount,ro /mnt");
    assert_ne!(sh("stat -c %b /mnt/*"), before);
    assert_current(&mounted, "moving");
}

#[test]
fn the_block_count_follows_the_reclaimer() {
    let mounted = Mounted::new(SMALL);
    sh("touch /mnt/f");
    for directory in 0..30 {
        fs::create_dir(at(&format!("{directory}"))).unwrap();
        for file in 0..40 {
            fs::write(at(&format!("{directory}/{file}")), [1; 700]).unwrap();
        }
    }
    sh("rm /mnt/*/*[1-9]; du /mnt; grainfs compact /mnt");
    assert_current(&mounted, "compaction");
}
