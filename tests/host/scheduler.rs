// SPDX-License-Identifier: GPL-2.0

//! The background work: it runs ahead of need, stops when it has enough, and never spins.

use crate::extents::{add, rise};
use grainfs_engine::format::BLOCK;
use grainfs_engine::store::Priority;
use grainfs_engine::{Counter, Error};
use grainfs_tests::engine::{Engine, MIB, REGULAR};
use grainfs_tests::model::operation::Subject;
use grainfs_tests::workloads::ageing::Ageing;
use grainfs_tests::workloads::fill::{fill, fill_one, normal_sizes, path};

/// The blocks that contents may take.
fn spare_blocks(engine: &Engine) -> u32 {
    engine.fs.store().grains(Priority::Contents).available()
}

/// A device of 32 MiB that is 95% full, and whose free space is all loose sub-blocks. Its
/// watermarks are 32 and 128 blocks.
fn aged() -> Engine {
    let mut engine = Engine::new(32 * MIB);
    Ageing::new(10_000).run_at(&mut engine, 32 * MIB, 95, 5, Engine::free);
    let file = engine.create("whole blocks", &REGULAR).unwrap();
    let rest = vec![1; spare_blocks(&engine) as usize * BLOCK as usize];
    engine.write(file, 0, &rest).unwrap();
    engine
}

#[test]
fn an_aged_device_gets_whole_blocks_up_to_the_high_watermark_and_is_then_left_alone() {
    let engine = aged();
    let before = engine.snapshot();
    assert!(spare_blocks(&engine) < 32 && engine.fs.wants_maintenance());
    assert_eq!(engine.maintain(), []);
    assert!((128..132).contains(&spare_blocks(&engine)));
    assert_eq!(engine.snapshot().difference(&before), None);

    engine.medium.take_traffic();
    assert_eq!(engine.maintain(), []);
    assert_eq!(engine.medium.take_traffic().bytes_stored, 0);
    let append = || _ = add(&engine, "new", 90 * BLOCK);
    assert_eq!(rise(&engine, Counter::BytesCopiedByCompaction, append), 0);
    assert!(!engine.fs.wants_maintenance());
    add(&engine, "more", 10 * BLOCK);
    assert!(engine.fs.wants_maintenance());
    engine.assert_clean();
}

#[test]
fn a_log_on_an_aged_device_is_written_as_cheaply_as_on_a_fresh_one() {
    let [fresh, aged] = [Engine::new(32 * MIB), aged()].map(|engine| {
        let log = engine.create("log", &REGULAR).unwrap();
        engine.maintain();
        rise(&engine, Counter::BytesWritten, || {
            (0..1000).for_each(|line| _ = engine.stream(log, line * 100, &[1; 100]).unwrap());
        })
    });
    assert!(aged <= fresh + fresh / 10, "{aged} and {fresh}");
}

#[test]
fn a_device_with_enough_whole_blocks_is_not_compacted() {
    let mut engine = Engine::new(8 * MIB);
    fill(&mut engine, normal_sizes(750).take(4000));
    for index in (0..4000).step_by(2) {
        engine.remove(&path(index)).unwrap();
    }
    assert!(!engine.fs.wants_maintenance());
    engine.medium.take_traffic();
    assert_eq!(engine.maintain(), []);
    assert_eq!(engine.medium.take_traffic().bytes_stored, 0);
}

#[test]
fn a_full_device_is_searched_once_and_again_only_when_more_is_free() {
    let mut engine = Engine::new(8 * MIB);
    let count = fill(&mut engine, normal_sizes(750)).len();
    assert_eq!(engine.maintain(), []);
    let wakes = (0..650).filter(|_| engine.fs.wants_maintenance() && engine.maintain().is_empty());
    engine.medium.take_traffic();
    assert_eq!(wakes.count(), 10);
    let traffic = engine.medium.take_traffic();
    assert!(
        traffic.bytes_stored == 0 && traffic.reads < 100,
        "{traffic:?}"
    );

    for index in (0..count).step_by(3) {
        engine.remove(&path(index)).unwrap();
        engine.maintain_if_wanted();
    }
    assert!(spare_blocks(&engine) >= 8);
    engine.assert_clean();
}

#[test]
fn what_the_background_has_given_up_on_still_goes_to_a_caller_without_space() {
    let [alone, after_background] = [false, true].map(|is_maintained| {
        let mut engine = Engine::new(8 * MIB);
        let count = fill(&mut engine, normal_sizes(100)).len();
        for index in (0..count).step_by(12) {
            engine.remove(&path(index)).unwrap();
        }
        if is_maintained {
            engine.maintain();
        }
        fill_one(&mut engine, "large")
    });
    assert!(alone > 50 * BLOCK && after_background + 2 * BLOCK >= alone);
}

#[test]
fn a_filesystem_that_cannot_be_written_has_no_background_work() {
    let engine = aged();
    engine.fs.set_writable(false).unwrap();
    engine.medium.take_traffic();
    assert_eq!(engine.maintain(), []);
    assert_eq!(engine.medium.take_traffic().bytes_stored, 0);
    engine.fs.set_writable(true).unwrap();
    assert!(rise(&engine, Counter::BlocksReclaimed, || _ = engine.maintain()) > 0);
}

#[test]
fn a_disk_that_fails_every_write_is_reported_and_does_not_keep_the_scheduler_running() {
    let engine = Engine::pair(4 * MIB, 16 * MIB);
    add(&engine, "file", 3 * MIB);
    engine.medium.fail_disk_writes(4 * MIB..20 * MIB);
    assert_eq!(engine.maintain(), [Error::DataIo]);
    assert!(!engine.fs.wants_maintenance());
}
