// SPDX-License-Identifier: GPL-2.0

//! Blocks of the reserve that mapped tails borrow on a full device.

use crate::policies::set;
use grainfs_engine::{Error, FileOffset, InodeNo, Link, Name};
use grainfs_tests::engine::{Engine, MIB, NOW, REGULAR};
use grainfs_tests::model::operation::pattern;
use grainfs_tests::workloads::fill::fill_one;

/// A device with no sub-block left, and `count` small files and one to append to.
fn full(count: usize) -> (Engine, Vec<InodeNo>, InodeNo) {
    let mut engine = Engine::new(4 * MIB);
    let make = |index: usize| {
        let file = engine.create(&index.to_string(), &REGULAR).unwrap();
        engine.write(file, 0, &pattern(index as u64, 700)).unwrap();
        file
    };
    let (files, log) = (
        (0..count).map(make).collect(),
        engine.create("log", &REGULAR).unwrap(),
    );
    fill_one(&mut engine, "ballast");
    take_the_rest(&engine, log);
    (engine, files, log)
}

/// Appends to `log` until no sub-block is left for it.
fn take_the_rest(engine: &Engine, log: InodeNo) {
    while engine
        .write(log, engine.fs.attributes(log).unwrap().size, &[1; 128])
        .is_ok()
    {}
}

#[test]
fn loans_go_round_and_leave_the_reserve_whole_whatever_others_write() {
    let (engine, files, log) = full(20);
    let reserve = engine.fs.store().free_blocks();
    for (index, &file) in files.iter().enumerate() {
        while engine.fs.lend_block(file, FileOffset(0)) == Err(Error::NoSpace) {
            engine.fs.repay(engine.fs.borrower(0).unwrap()).unwrap();
        }
        engine.store(file, 699, &[index as u8]).unwrap();
        take_the_rest(&engine, log);
        assert!(engine.fs.store().free_blocks() >= engine.fs.superblock().reserve_blocks() / 4);
    }
    while let Some(borrower) = engine.fs.borrower(0) {
        engine.fs.repay(borrower).unwrap();
    }
    take_the_rest(&engine, log);
    assert!(engine.fs.store().free_blocks() >= reserve);
    for (index, &file) in files.iter().enumerate() {
        assert_eq!(
            engine.fs.attributes(file).unwrap().allocated,
            768,
            "file {index}"
        );
        let expected = [&pattern(index as u64, 700)[..699], &[index as u8]].concat();
        assert!(
            engine.read(file, 0, 4096).unwrap() == expected,
            "file {index}"
        );
    }
    engine.assert_clean();
}

#[test]
fn a_loan_is_repaid_after_a_crash_and_by_a_deletion() {
    let (engine, files, _) = full(2);
    let reserve = engine.fs.store().free_blocks();
    files
        .iter()
        .for_each(|&file| assert_eq!(engine.fs.lend_block(file, FileOffset(0)), Ok(true)));
    engine.remove("0").unwrap();
    assert_eq!(
        [0, 1].map(|skip| engine.fs.borrower(skip)),
        [Some(files[1]), None]
    );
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
        assert_eq!(
            engine.fs.lend_block(files[0], FileOffset(offset)),
            Ok(false)
        );
    }
    assert_eq!(engine.fs.borrower(0), None);
}

#[test]
fn a_borrower_that_has_no_name_or_is_appended_to_still_repays() {
    let (engine, files, _) = full(2);
    let reserve = engine.fs.store().free_blocks();
    files
        .iter()
        .for_each(|&file| assert_eq!(engine.fs.lend_block(file, FileOffset(0)), Ok(true)));
    let link = Link {
        directory: InodeNo::ROOT,
        name: Name::new(b"0").unwrap(),
        file: files[0],
    };
    engine.fs.unlink(link, NOW).unwrap();
    assert_eq!(engine.write(files[1], 700, &[1; 3396]), Err(Error::NoSpace));
    for &file in &files {
        engine.fs.repay(file).unwrap();
        assert_eq!(engine.fs.attributes(file).unwrap().allocated, 768);
    }
    assert!(engine.fs.store().free_blocks() >= reserve);
}

#[test]
fn repaying_leaves_the_open_chunks_of_a_borrower_that_has_got_a_policy_alone() {
    let (engine, files, _) = full(1);
    assert_eq!(engine.fs.lend_block(files[0], FileOffset(0)), Ok(true));
    engine.remove("ballast").unwrap();
    set(&engine, "0", "protect=checksum");
    engine.store(files[0], 0, b"mapped").unwrap();
    let mapped = engine.fs.file_extent(files[0], FileOffset(0));
    engine.fs.repay(files[0]).unwrap();
    assert_eq!(engine.fs.file_extent(files[0], FileOffset(0)), mapped);
    assert_eq!(
        (engine.scrub(files[0]).unchecked, engine.fs.borrower(0)),
        (700, None)
    );
}
