// SPDX-License-Identifier: GPL-2.0

//! How much fits, and what comes back.

use crate::policies::set;
use grainfs_engine::{Error, InodeNo};
use grainfs_tests::engine::{large_pages, small_pages, Engine, DIRECTORY, MIB, REGULAR};
use grainfs_tests::model::operation::pattern;
use grainfs_tests::workloads::fill::{fill, normal_sizes, utilization};

#[test]
fn small_files_fill_most_of_the_device_and_give_it_back() {
    let targets = [(750, 74.0), (1250, 82.0), (1750, 86.0)];
    for (size, (mean, least)) in [64, 320]
        .into_iter()
        .flat_map(|size| targets.map(|target| (size, target)))
    {
        let mut engine = Engine::new(size * MIB);
        let fresh = engine.free();
        let percent = utilization(&fill(&mut engine, normal_sizes(mean)), size * MIB);
        println!("{size} MiB, mean {mean}: {percent:.2}%");
        assert!(percent >= least, "files of {mean} bytes fill {percent:.2}%");
        engine.assert_clean();
        engine.clear(InodeNo::ROOT).unwrap();
        assert!(fresh - engine.free() <= 64 << 10);
    }
}

#[test]
fn tails_that_must_stay_in_one_run_share_their_blocks() {
    let mut engine = Engine::new(64 * MIB);
    // Each file has two blocks, a run of 14 sub-blocks, and inline bytes that leave no room for more.
    fill(&mut engine, std::iter::repeat_n(10_000, 500));
    let divided = engine.fs.store().counts().unwrap().divided_blocks;
    assert!(divided <= 260, "500 tails lie in {divided} blocks");
}

#[test]
fn one_file_takes_all_that_is_available() {
    let engine = Engine::new(64 * MIB);
    let file = engine.create("large", &REGULAR).unwrap();
    let (available, piece) = (engine.fs.space().unwrap().available, pattern(0, 100_000));
    let mut size = 0;
    while let Ok(written) = engine.write(file, size, &piece) {
        size += written as u64;
    }
    assert_eq!(engine.write(file, size, &piece), Err(Error::NoSpace));
    assert!(
        size >= available - 16384 && size > 64 * MIB * 99 / 100,
        "{size} of {available} bytes"
    );
    engine.assert_clean();
}

/// What `df` shows as available.
fn available(engine: &Engine) -> u64 {
    engine
        .fs
        .available_with_data()
        .unwrap_or(engine.fs.space().unwrap().available)
}

/// Runs `check` on a new filesystem with each policy on its root, for each kind of data device.
fn for_each_policy_and_store(check: impl Fn(&Engine, &str)) {
    type Store = (&'static str, fn() -> Engine);
    let stores: [Store; 4] = [
        ("no data device", || Engine::new(4 * MIB)),
        ("a disk", || Engine::pair(4 * MIB, 128 * MIB)),
        ("a chip", || Engine::flash(4 * MIB, large_pages(1024))),
        ("a chip with small pages", || {
            Engine::flash(4 * MIB, small_pages(2048))
        }),
    ];
    for (store, new) in stores {
        for policy in ["", "protect=checksum", "compress=lz4", "protect=parity"] {
            let engine = new();
            set(&engine, "", policy);
            check(&engine, &format!("{store}, {policy:?}"));
        }
    }
}

#[test]
fn one_file_gets_what_is_available_with_each_policy_and_store_and_then_nothing_is() {
    for_each_policy_and_store(|engine, case| {
        let (file, piece) = (
            engine.create("large", &REGULAR).unwrap(),
            pattern(1, 1 << 17),
        );
        let (mut size, offered, mut promised_end) = (0, available(engine), 0);
        while let Ok(written) = engine.write(file, size, &piece) {
            size += written as u64;
            promised_end = promised_end.max(size + available(engine));
        }
        println!("{case}: {offered} offered, {size} written");
        assert!(
            offered <= size && offered > size * 3 / 4,
            "{case}: {size} of {offered} bytes"
        );
        assert!(
            promised_end <= size,
            "{case}: {size} of {promised_end} bytes"
        );
        assert_eq!(available(engine), 0, "{case}");
    });
}

#[test]
fn nothing_is_available_once_small_files_have_filled_the_persistent_memory() {
    for size in [100, 3000] {
        for_each_policy_and_store(|engine, case| {
            let bytes = pattern(1, size);
            let add = |index: &u32| {
                let file = engine.create(&index.to_string(), &REGULAR);
                file.and_then(|file| engine.write(file, 0, &bytes)) == Ok(size)
            };
            let (files, left) = ((0..).take_while(add).count(), available(engine));
            assert!(
                left <= 64 << 10,
                "{case}: {left} bytes after {files} files of {size}"
            );
        });
    }
}

#[test]
fn a_full_device_refuses_more_and_still_deletes_and_truncates() {
    let mut engine = Engine::new(4 * MIB);
    let files = fill(&mut engine, normal_sizes(3000)).len();
    let extra = (0..)
        .take_while(|index| engine.create(&format!("e{index}"), &DIRECTORY).is_ok())
        .count();
    assert_eq!(engine.create("one-more", &REGULAR), Err(Error::NoSpace));
    assert_eq!(engine.fs.space().unwrap().available, 0);
    for index in 0..files {
        let path = grainfs_tests::workloads::fill::path(index);
        engine
            .truncate(engine.resolve(&path).unwrap(), 129)
            .unwrap();
        engine.remove(&path).unwrap();
    }
    (0..extra).for_each(|index| engine.remove(&format!("e{index}")).unwrap());
    engine.assert_clean();
    assert!(engine.fs.space().unwrap().available > 3 * MIB);
}

#[test]
fn inode_blocks_come_and_go_with_their_inodes() {
    let engine = Engine::new(4 * MIB);
    let inode_blocks = || engine.fs.store().counts().unwrap().inode_blocks;
    assert_eq!(inode_blocks(), 1);
    (0..3200).for_each(|index| _ = engine.create(&index.to_string(), &REGULAR).unwrap());
    assert!((101..=102).contains(&inode_blocks()));
    engine.clear(InodeNo::ROOT).unwrap();
    assert_eq!(inode_blocks(), 1);
}

#[test]
fn freed_inode_slots_are_used_again() {
    let engine = Engine::new(4 * MIB);
    for index in 0..20_000 {
        let number = engine.create(&index.to_string(), &REGULAR).unwrap();
        assert!(number.0 < 2000, "file {index} has the number {number}");
        if index >= 300 {
            engine.remove(&(index - 300).to_string()).unwrap();
        }
    }
    assert!(engine.fs.store().counts().unwrap().inode_blocks <= 13);
}
