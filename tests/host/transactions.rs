// SPDX-License-Identifier: GPL-2.0

//! The limits of a transaction, and what other threads see of one.

use crate::extents::add;
use grainfs_engine::format::{BLOCK, MAX_FILE_SIZE};
use grainfs_engine::ioctl::{MAX_EDITED_BYTES, MAX_EDITED_FILES, MAX_EDITS};
use grainfs_engine::{Change, Counter, Edit, Error, FileOffset, InodeNo, Result};
use grainfs_tests::engine::{Engine, MIB, NOW, REGULAR};
use grainfs_tests::model::operation::Subject;

fn write(file: InodeNo, offset: u64, bytes: &[u8]) -> Edit<'_> {
    Edit {
        file,
        change: Change::Write(FileOffset(offset), bytes),
    }
}

fn transact(engine: &Engine, edits: &[Edit<'_>]) -> Result {
    engine.fs.transact(edits, NOW, drop)
}

#[test]
fn one_that_is_too_large_or_finds_no_space_or_a_wrong_file_changes_nothing() {
    let mut engine = Engine::new(4 * MIB);
    let files: Vec<_> = (0..=MAX_EDITED_FILES)
        .map(|index| add(&engine, &index.to_string(), 100))
        .collect();
    grainfs_tests::workloads::fill::fill_one(&mut engine, "filler");
    let (before, large, first) = (
        engine.snapshot(),
        vec![1; MAX_EDITED_BYTES],
        write(files[0], 0, b"new"),
    );
    for (edits, error) in [
        (
            files.iter().map(|&file| write(file, 0, b"x")).collect(),
            Error::TransactionTooLarge,
        ),
        (vec![first; MAX_EDITS + 1], Error::TransactionTooLarge),
        (
            vec![first, write(files[1], 0, &large)],
            Error::TransactionTooLarge,
        ),
        (vec![first, write(files[1], 0, &large[3..])], Error::NoSpace),
        (
            vec![write(files[1], MAX_FILE_SIZE - 1, b"xx"), first],
            Error::FileTooBig,
        ),
        (
            vec![write(InodeNo::ROOT, 0, b"x"), first],
            Error::IsDirectory,
        ),
    ] {
        assert_eq!(
            (
                transact(&engine, &edits),
                engine.snapshot().difference(&before)
            ),
            (Err(error), None)
        );
    }
    engine.assert_clean();
}

#[test]
fn sixteen_writes_fit_wherever_they_fall_in_deep_maps_and_take_two_fences() {
    let (engine, mut rng) = (Engine::new(128 * MIB), fastrand::Rng::with_seed(1));
    let files: Vec<_> = (0..8)
        .map(|index| engine.create(&index.to_string(), &REGULAR).unwrap())
        .collect();
    for block in 0..2500 {
        files.iter().for_each(|&file| {
            _ = engine
                .write(file, block * BLOCK, &[1; BLOCK as usize])
                .unwrap()
        });
    }
    for _ in 0..300 {
        let edits: Vec<_> = (0..16)
            .map(|index| write(files[index % 8], rng.u64(..2499 * BLOCK), &[2; 4096]))
            .collect();
        let fences = engine.fs.counter(Counter::Fences);
        assert_eq!(
            (
                transact(&engine, &edits),
                engine.fs.counter(Counter::Fences) - fences
            ),
            (Ok(()), 2)
        );
    }
    engine.assert_clean();
}

#[test]
fn a_large_file_is_replaced_and_two_are_emptied_at_once() {
    let engine = Engine::new(64 * MIB);
    let [first, second] = ["first", "second"].map(|path| add(&engine, path, 25 * MIB));
    let empty = |file| Edit {
        file,
        change: Change::Truncate(0),
    };
    transact(
        &engine,
        &[empty(first), write(first, 0, b"new"), empty(second)],
    )
    .unwrap();
    assert_eq!(
        [first, second].map(|file| engine.fs.attributes(file).unwrap().allocated),
        [0, 0]
    );
    assert_eq!(engine.read(first, 0, 100).unwrap(), b"new");
    engine.assert_clean();
}

#[test]
fn a_reader_never_sees_the_second_file_behind_the_first() {
    let engine = Engine::new(8 * MIB);
    let files = ["a", "b"].map(|path| engine.create(path, &REGULAR).unwrap());
    let value = |file| {
        engine
            .read(file, 0, 8)
            .unwrap()
            .try_into()
            .map_or(0, u64::from_le_bytes)
    };
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for count in 1..=3000u64 {
                let bytes = count.to_le_bytes();
                transact(&engine, &files.map(|file| write(file, 0, &bytes))).unwrap();
            }
        });
        while !writer.is_finished() {
            assert!(value(files[0]) <= value(files[1]) && value(files[1]) <= value(files[0]));
        }
    });
}
