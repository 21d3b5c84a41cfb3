// SPDX-License-Identifier: GPL-2.0

//! Work that must stay linear in the size of a file. It is counted in reads of the medium.

use crate::policies::file_with;
use grainfs_engine::format::{BLOCK, CHUNK};
use grainfs_engine::{Counter, Error, Fallocate, InodeNo};
use grainfs_tests::engine::{large_pages, Engine, MIB, REGULAR};
use grainfs_tests::model::operation::{pattern, Subject, TEXT};
use grainfs_tests::workloads::fill::fill_one;

/// How many times as many reads ten times the work may take. Its tree can have one more level.
const MOST_GROWTH: u64 = 15;

/// The reads of the medium for some calls: in all, and for the costliest of them.
#[derive(Clone, Copy, Debug, Default)]
struct Reads {
    total: u64,
    worst: u64,
}

impl Reads {
    fn count<T>(&mut self, engine: &Engine, call: impl FnOnce() -> T) -> T {
        engine.medium.take_traffic();
        let outcome = call();
        let reads = engine.medium.take_traffic().reads;
        (self.total, self.worst) = (self.total + reads, self.worst.max(reads));
        outcome
    }
}

#[track_caller]
fn assert_linear(reads: impl Fn(u64) -> Reads, base: u64) {
    let (small, large) = (reads(base), reads(10 * base));
    println!("{small:?}, {large:?}");
    assert!(large.total <= MOST_GROWTH * small.total && large.worst <= 2 * small.worst);
}

/// Appends `blocks` to `file`, each of which compaction must gain, and counts those calls.
fn append(engine: &Engine, file: InodeNo, blocks: u64) -> Reads {
    let mut reads = Reads::default();
    for block in 0..blocks {
        let write = || engine.write(file, block * BLOCK, &[1; BLOCK as usize]);
        assert_eq!(reads.count(engine, write), Ok(BLOCK as usize));
    }
    assert!(engine.fs.counter(Counter::BlocksReclaimed) >= blocks / 2);
    engine.assert_clean();
    reads
}

/// A full device, on which `count` attributes of the file `owner` lie between as many gaps.
fn with_xattrs(count: u64) -> Engine {
    let mut engine = Engine::new(32 * MIB);
    let [owner, doomed, _] =
        ["owner", "doomed", "log"].map(|it| engine.create(it, &REGULAR).unwrap());
    for index in 0..count {
        for file in [owner, doomed] {
            let name = format!("user.{index}");
            engine
                .set_xattr(file, &name, Some(&pattern(index, 400)))
                .unwrap();
        }
    }
    fill_one(&mut engine, "ballast");
    engine.remove("doomed").unwrap();
    engine
}

/// The same with `count` packed blocks, which holes follow.
fn with_packed_blocks(count: u64) -> Engine {
    let mut engine = Engine::new(32 * MIB);
    let [owner, doomed, _] =
        ["owner", "doomed", "log"].map(|it| engine.create(it, &REGULAR).unwrap());
    for index in 0..count {
        for file in [owner, doomed] {
            engine
                .write(file, 2 * index * BLOCK, &pattern(index, 500))
                .unwrap();
        }
    }
    fill_one(&mut engine, "ballast");
    engine.remove("doomed").unwrap();
    engine
}

#[test]
fn compaction_looks_up_the_attribute_or_the_extent_of_a_run() {
    for make in [with_xattrs, with_packed_blocks] {
        let reads = |count| {
            let engine = make(count);
            append(&engine, engine.resolve("log").unwrap(), count / 20)
        };
        assert_linear(reads, 1500);
    }
}

#[test]
fn after_a_mount_compaction_searches_a_file_once() {
    for make in [with_xattrs, with_packed_blocks] {
        let [small, large] = [600, 6000].map(|count| {
            let engine = Engine::mount(make(count).medium.clone());
            let before = engine.snapshot().0["owner"].0.clone();
            let reads = append(&engine, engine.resolve("log").unwrap(), count / 20);
            assert!(engine.snapshot().0["owner"].0 == before);
            reads.total
        });
        assert!(large <= MOST_GROWTH * small, "{small}, {large}");
    }
}

#[test]
fn closing_after_one_mapped_store_visits_one_chunk() {
    let reads = |chunks| {
        let (engine, mut reads) = (Engine::new(32 * MIB), Reads::default());
        let text = pattern(TEXT, (chunks * CHUNK) as usize);
        let file = file_with(&engine, "file", "protect=checksum", &text);
        engine.store(file, CHUNK, b"stored").unwrap();
        reads.count(&engine, || engine.fs.pack_tail(file)).unwrap();
        assert_eq!(engine.fs.is_policy_pending(file), Ok(false));
        reads
    };
    assert_linear(reads, 20);
}

#[test]
fn the_cleaner_finds_extents_that_a_collapse_has_shifted() {
    let [small, large] = [300, 3000].map(|extents| {
        let engine = Engine::flash(8 * MIB, large_pages(512));
        let file = engine.create("file", &REGULAR).unwrap();
        let doomed = engine.create("doomed", &REGULAR).unwrap();
        for index in 1..=extents {
            engine
                .write(file, 2 * index * BLOCK, &[7; BLOCK as usize])
                .unwrap();
            engine
                .write(doomed, 2 * index * BLOCK, &[8; 2 * BLOCK as usize])
                .unwrap();
            if index % 10 == 0 {
                engine.drain().unwrap();
            }
        }
        engine.remove("doomed").unwrap();
        engine
            .fallocate(file, Fallocate::Collapse, 0, BLOCK)
            .unwrap();
        let mut reads = Reads::default();
        while reads.count(&engine, || engine.fs.clean_step()).unwrap() {}
        let cleaned = engine.fs.counter(Counter::BytesCleaned) / BLOCK;
        assert!(cleaned > extents / 2);
        assert_eq!(engine.read(file, BLOCK, 2), Ok::<_, Error>(vec![7; 2]));
        engine.assert_clean();
        reads.total / cleaned
    });
    assert!(large <= 2 * small, "{small}, {large}");
}
