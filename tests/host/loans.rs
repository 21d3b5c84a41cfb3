// SPDX-License-Identifier: GPL-2.0

//! Blocks of the reserve that mapped tails borrow on a full device.

use grainfs_engine::{Error, FileOffset, InodeNo};
use grainfs_tests::engine::{Engine, MIB, REGULAR};
use grainfs_tests::fill::fill_one;
use grainfs_tests::operation::pattern;

/// A device with no sub-block left, and `count` small files and one to append to.
fn full(count: usize) -> (Engine, Vec<InodeNo>, InodeNo) {
    let mut engine = Engine::new(4 * MIB);
    let make = |index: usize| {
        let file = engine.create(&index.to_string(), &REGULAR).unwrap();
        engine.write(file, 0, &pattern(index as u64, 700)).unwrap();
        file
    };
    let (files, log) = ((0..count).map(make).collect(), engine.create("log", &REGULAR).unwrap());
    fill_one(&mut engine, "ballast");
    take_the_rest(&engine, log);
    (engine, files, log)
}

/// Appends to `log` until no sub-block is left for it.
fn take_the_rest(engine: &Engine, log: InodeNo) {
    while engine.write(log, engine.fs.attributes(log).unwrap().size, &[1; 128]).is_ok() {}
}

#[test]
fn loans_go_round_and_leave_the_reserve_whole_whatever_others_write() {
    let (engine, files, log) = full(20);
    let reserve = engine.fs.store().free_blocks();
    for (index, &file) in files.iter().enumerate() {
        while engine.fs.lend_block(file, FileOffset(0)) == Err(Error::NoSpace) {
            engine.fs.pack_tail(engine.fs.borrower(0).unwrap()).unwrap();
        }
        engine.store(file, 699, &[index as u8]).unwrap();
        take_the_rest(&engine, log);
        assert!(engine.fs.store().free_blocks() >= engine.fs.superblock().reserve_blocks() / 4);
    }
    while let Some(borrower) = engine.fs.borrower(0) {
        engine.fs.pack_tail(borrower).unwrap();
    }
    assert!(engine.fs.store().free_blocks() >= reserve);
    for (index, &file) in files.iter().enumerate() {
        let expected = [&pattern(index as u64, 700)[..699], &[index as u8]].concat();
        assert!(engine.read(file, 0, 4096).unwrap() == expected, "file {index}");
    }
    engine.assert_clean();
}

#[test]
fn a_loan_is_repaid_after_a_crash_and_by_a_deletion() {
    let (engine, files, _) = full(2);
    let reserve = engine.fs.store().free_blocks();
    files.iter().for_each(|&file| assert_eq!(engine.fs.lend_block(file, FileOffset(0)), Ok(true)));
    engine.remove("0").unwrap();
    assert_eq!([0, 1].map(|skip| engine.fs.borrower(skip)), [Some(files[1]), None]);
    let engine = Engine::mount(engine.medium);
    assert_eq!(engine.attributes("1").allocated, 768);
    assert!(engine.fs.store().free_blocks() >= reserve);
    engine.assert_clean();
}

#[test]
fn only_a_packed_tail_can_borrow() {
    let (engine, files, _) = full(1);
    engine.truncate(files[0], 5000).unwrap();
    // Neither the packed block inside the file nor the hole at its end could be packed again.
    for offset in [0, 4096, 8192] {
        assert_eq!(engine.fs.lend_block(files[0], FileOffset(offset)), Ok(false));
    }
    assert_eq!(engine.fs.borrower(0), None);
}
