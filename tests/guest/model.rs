// SPDX-License-Identifier: GPL-2.0

//! Random system calls against the model that the engine is tested with.

use crate::machine::{json, sh, Mounted, LARGE, SMALL};
use grainfs_tests::model::generate::{Generator, Profile};
use grainfs_tests::model::operation::Subject;
use grainfs_tests::model::Model;
use grainfs_tests::vm::syscalls::Syscalls;
use rustix::io::Errno;

/// Runs four rounds of `operations`, with `remount` after each. Returns how many found no space.
fn run(
    root: &str,
    profile: Profile,
    operations: usize,
    may_fill: bool,
    remount: impl Fn(),
) -> usize {
    let (mut model, mut generator, mut refused) = (Model::default(), Generator::new(7, profile), 0);
    for _ in 0..4 {
        let mut subject = Syscalls::new(root);
        assert_eq!(subject.snapshot().difference(&model.snapshot()), None);
        for _ in 0..operations {
            let operation = generator.next(&model);
            refused +=
                usize::from(model.check(&mut subject, &operation, may_fill) == Err(Errno::NOSPC));
        }
        assert_eq!(subject.snapshot().difference(&model.snapshot()), None);
        drop(subject);
        model.close_all();
        remount();
    }
    refused
}

#[test]
fn the_model_does_what_ext4_does() {
    sh(&format!(
        "mkfs.ext4 -qF -b 4096 {LARGE}; mount -o dax {LARGE} /mnt; mkdir /mnt/root"
    ));
    // Its extended attributes must fit in one block.
    run(
        "/mnt/root",
        Profile {
            max_xattr: 800,
            ..Profile::MIXED
        },
        1000,
        false,
        || {},
    );
    sh("umount /mnt");
}

#[test]
fn calls_on_inline_bytes_and_with_dictionaries_match_the_model() {
    for profile in [Profile::TINY, Profile::TRAINED] {
        let mounted = Mounted::new(LARGE);
        run("/mnt", profile, 600, false, || mounted.cycle());
    }
}

#[test]
fn clones_deduplications_and_snapshots_match_the_model() {
    for profile in [Profile::MIXED, Profile::TRAINED] {
        let (mounted, profile) = (
            Mounted::new(LARGE),
            Profile {
                share_odds: 4,
                ..profile
            },
        );
        run("/mnt", profile, 400, false, || mounted.cycle());
    }
}

#[test]
fn mixed_calls_match_the_model() {
    let mounted = Mounted::new(LARGE);
    run("/mnt", Profile::MIXED, 3000, false, || mounted.cycle());
}

#[test]
fn large_directories_match_the_model() {
    let mounted = Mounted::new(LARGE);
    run(
        "/mnt",
        Profile {
            paths: 400,
            ..Profile::NAMES
        },
        2000,
        false,
        || mounted.cycle(),
    );
}

#[test]
fn a_device_that_keeps_filling_up_matches_the_model() {
    let mounted = Mounted::new(SMALL);
    let refused = run(
        "/mnt",
        Profile {
            paths: 80,
            data_percent: 75,
            ..Profile::DATA
        },
        1500,
        true,
        || mounted.cycle(),
    );
    assert!(refused > 20, "the device was full only {refused} times");
}

#[test]
fn calls_on_files_that_keep_moving_between_the_devices_match_the_model() {
    let mounted = Mounted::pair(",mover=eager");
    run(
        "/mnt",
        Profile {
            move_odds: 30,
            ..Profile::MIXED
        },
        800,
        false,
        || mounted.cycle(),
    );
    drop(mounted);
    let mounted = Mounted::pair("");
    run(
        "/mnt",
        Profile {
            paths: 25,
            ..Profile::DATA
        },
        400,
        false,
        || mounted.cycle(),
    );
}

#[test]
fn policies_and_transactions_match_the_model() {
    let mounted = Mounted::new(LARGE);
    run("/mnt", Profile::POLICIES, 500, false, || mounted.cycle());
    drop(mounted);
    let mounted = Mounted::pair(",mover=eager");
    run("/mnt", Profile::POLICIES, 150, false, || mounted.cycle());
}

#[test]
fn two_cpus_share_directories_on_a_small_device() {
    let _mounted = Mounted::new(SMALL);
    let result = json("grainfs-workload stress /mnt 15");
    assert!(result["succeeded"].as_u64() > Some(0));
    assert_ne!(sh("cat /sys/fs/grainfs/pmem1/inodes_moved"), "0\n");
}
