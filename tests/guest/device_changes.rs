// SPDX-License-Identifier: GPL-2.0

//! The devices of a filesystem change while programs use it.

use crate::machine::{json, load_chip, sh, take_log, Mounted, DATA, DISK, LARGE};
use grainfs_tests::model::generate::{Generator, Profile};
use grainfs_tests::model::operation::Subject;
use grainfs_tests::model::Model;
use grainfs_tests::vm::mapping::Mapping;
use grainfs_tests::vm::syscalls::Syscalls;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// Makes random calls in `root` until `is_done`. Each must end as the model says.
fn load(root: &str, profile: Profile, calls: &AtomicU64, is_done: &AtomicBool) {
    std::fs::create_dir(root).unwrap();
    let (mut subject, mut model) = (Syscalls::new(root), Model::default());
    let profile = Profile {
        paths: 30,
        max_size: 60_000,
        max_xattr: 800,
        ..profile
    };
    let mut generator = Generator::new(root.len() as u64, profile);
    while !is_done.load(Relaxed) {
        for _ in 0..50 {
            _ = model.check(&mut subject, &generator.next(&model), false);
            calls.fetch_add(1, Relaxed);
        }
        assert_eq!(subject.snapshot().difference(&model.snapshot()), None);
    }
}

/// Grows a filesystem that two threads use, gives it the `first` device, replaces that by the
/// `second`, and removes that.
fn change_under_load(first: &str, second: &str) {
    sh(&format!("mkfs.grainfs -qf {LARGE} 16M"));
    let mounted = Mounted::with_options(LARGE, "usrquota".into());
    sh("head -c 3M /dev/urandom | tee /tmp/still > /mnt/still");
    let (calls, is_done) = (AtomicU64::new(0), AtomicBool::new(false));
    let send_out = "grainfs move --out /mnt";
    let changes = [
        "grainfs grow /mnt 32M".to_owned(),
        format!("grainfs device add --force /mnt {first}; {send_out}"),
        format!("grainfs device replace --force /mnt {second}; {send_out}"),
        "grainfs grow /mnt".to_owned(),
        "grainfs device remove /mnt".to_owned(),
    ];
    // A mapping from before the first change stays in use.
    sh("head -c 8K /dev/zero > /mnt/mapped");
    let file = std::fs::File::options()
        .read(true)
        .write(true)
        .open("/mnt/mapped")
        .unwrap();
    let mapping = Mapping::shared(&file, 8192);
    std::thread::scope(|scope| {
        let loads =
            [("/mnt/a", Profile::MIXED), ("/mnt/bb", Profile::POLICIES)].map(|(root, profile)| {
                let (calls, is_done) = (&calls, &is_done);
                scope.spawn(move || load(root, profile, calls, is_done))
            });
        let administrator = scope.spawn(|| {
            for (index, change) in changes.iter().enumerate() {
                mapping.store(index, &[1]);
                sh(&format!("{change}; cmp /tmp/still /mnt/still"));
                let enough = calls.load(Relaxed) + 100;
                while calls.load(Relaxed) < enough && !is_done.load(Relaxed) {
                    std::thread::sleep(Duration::from_millis(20));
                }
            }
        });
        while !administrator.is_finished() && !loads.iter().any(|it| it.is_finished()) {
            std::thread::sleep(Duration::from_millis(100));
        }
        is_done.store(true, Relaxed);
    });
    println!("{} calls", calls.into_inner());
    drop((mapping, file));
    assert_eq!(
        std::fs::read("/mnt/mapped").unwrap()[..6],
        [1, 1, 1, 1, 1, 0]
    );
    assert_eq!(
        json("grainfs info --json /mnt")["data_device"],
        serde_json::Value::Null
    );
    sh("grainfs status /mnt; rm /tmp/still");
    take_log();
    drop(mounted);
}

#[test]
fn no_call_fails_while_a_filesystem_grows_and_gains_changes_and_loses_a_disk() {
    change_under_load(DISK, DATA);
}

#[test]
fn no_call_fails_while_it_does_the_same_with_chips() {
    load_chip("parts=56,72");
    change_under_load("/dev/mtd0", "/dev/mtd1");
}
