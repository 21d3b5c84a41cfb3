// SPDX-License-Identifier: GPL-2.0

//! Writes that must find room on a pair whose persistent memory is full of metadata.

use crate::extents::add;
use crate::policies::set;
use grainfs_engine::format::BLOCK;
use grainfs_engine::{Error, Fallocate, FileOffset, InodeNo};
use grainfs_tests::engine::{large_pages, Engine, HIDDEN, MIB, REGULAR};
use grainfs_tests::model::operation::pattern;

const BLOCKS: u64 = 4096;

fn pairs() -> [Engine; 2] {
    [
        Engine::pair(4 * MIB, 32 * MIB),
        Engine::flash(4 * MIB, large_pages(320)),
    ]
}

/// Fills the persistent memory with extended attributes, which cannot go out.
fn fill_with_metadata(engine: &Engine) {
    let file = engine.create("attributes", &REGULAR).unwrap();
    for len in [60_000, 4000, 100] {
        let add =
            |index| engine.set_xattr(file, &format!("{HIDDEN}{len}.{index}"), Some(&vec![1; len]));
        assert_eq!(
            (0..).find_map(|index| add(index).err()),
            Some(Error::NoSpace)
        );
    }
}

/// Every second block, upwards, downwards and at random.
fn orders() -> [Vec<u64>; 3] {
    let upwards: Vec<u64> = (0..BLOCKS).step_by(2).collect();
    let (downwards, mut shuffled) = (upwards.iter().rev().copied().collect(), upwards.clone());
    fastrand::Rng::with_seed(3).shuffle(&mut shuffled);
    [upwards, downwards, shuffled]
}

/// Writes the blocks of `order` to `file`, which had the bytes of `expected`, and checks it.
fn write_scattered(engine: &Engine, file: InodeNo, order: &[u64], mut expected: Vec<u8>) {
    for (done, &block) in order.iter().enumerate() {
        let bytes = pattern(block, BLOCK as usize);
        let written = engine.write(file, block * BLOCK, &bytes);
        assert_eq!(written, Ok(bytes.len()), "after {done} blocks");
        expected[(block * BLOCK) as usize..][..bytes.len()].copy_from_slice(&bytes);
    }
    let engine = Engine::mount(engine.medium.clone());
    assert!(engine.read(file, 0, expected.len()).unwrap() == expected);
    engine.assert_clean();
}

#[test]
fn scattered_writes_to_preallocated_space_find_room() {
    for (order, policy) in orders()
        .iter()
        .zip(["", "protect=parity", "protect=checksum"])
    {
        for engine in pairs() {
            let file = engine.create("file", &REGULAR).unwrap();
            set(&engine, "file", policy);
            let mode = Fallocate::Allocate { keep_size: false };
            engine.fallocate(file, mode, 0, BLOCKS * BLOCK).unwrap();
            fill_with_metadata(&engine);
            write_scattered(&engine, file, order, vec![0; (BLOCKS * BLOCK) as usize]);
        }
    }
}

#[test]
fn scattered_overwrites_of_a_moved_file_find_room() {
    for (order, policy) in orders()
        .iter()
        .zip(["protect=parity", "protect=checksum", ""])
    {
        for engine in pairs() {
            let (file, old) = (
                engine.create("file", &REGULAR).unwrap(),
                vec![9; (BLOCKS * BLOCK) as usize],
            );
            set(&engine, "file", policy);
            assert_eq!(engine.write(file, 0, &old), Ok(old.len()));
            engine.drain().unwrap();
            fill_with_metadata(&engine);
            write_scattered(&engine, file, order, old);
        }
    }
}

#[test]
fn what_is_reserved_past_the_end_stays_unwritten() {
    for engine in pairs() {
        let file = engine.create("file", &REGULAR).unwrap();
        let mode = Fallocate::Allocate { keep_size: true };
        engine.fallocate(file, mode, 0, BLOCKS * BLOCK).unwrap();
        fill_with_metadata(&engine);
        for block in (0..1001).step_by(2) {
            engine.write(file, block * BLOCK, &[1; 100]).unwrap();
        }
        engine.drain().unwrap();
        let promised = engine.fs.data_space().unwrap().promised;
        assert!((BLOCKS - 1001..BLOCKS - 900).contains(&(promised / BLOCK)));
        engine.assert_clean();
    }
}

#[test]
fn with_room_for_metadata_the_mover_writes_no_zeros() {
    let engine = Engine::pair(4 * MIB, 32 * MIB);
    let file = engine.create("file", &REGULAR).unwrap();
    let mode = Fallocate::Allocate { keep_size: false };
    engine.fallocate(file, mode, 0, BLOCKS * BLOCK).unwrap();
    write_scattered(
        &engine,
        file,
        &orders()[2],
        vec![0; (BLOCKS * BLOCK) as usize],
    );
    assert!(engine.fs.data_space().unwrap().used <= BLOCKS / 2 * BLOCK);
}

#[test]
fn a_preallocation_is_refused_if_its_metadata_has_no_room() {
    let engine = Engine::pair(4 * MIB, 256 * MIB);
    let file = engine.create("file", &REGULAR).unwrap();
    fill_with_metadata(&engine);
    let preallocate =
        || engine.fallocate(file, Fallocate::Allocate { keep_size: true }, 0, 200 * MIB);
    assert_eq!(preallocate().err(), Some(Error::NoSpace));
    engine.remove("attributes").unwrap();
    preallocate().unwrap();
}

#[test]
fn an_unreadable_page_keeps_no_other_block_from_going_out() {
    let engine = Engine::flash(4 * MIB, large_pages(320));
    let file = add(&engine, "file", BLOCKS * BLOCK);
    engine.drain().unwrap();
    fill_with_metadata(&engine);
    let lost = FileOffset(1001 * BLOCK);
    let extent = engine.fs.file_extent(file, lost).unwrap().unwrap();
    engine
        .medium
        .chip()
        .destroy(extent.address + lost.since(extent.start));
    for block in (0..BLOCKS).step_by(2) {
        let written = engine.write(file, block * BLOCK, &[1; BLOCK as usize]);
        assert_eq!(written, Ok(BLOCK as usize), "block {block}");
    }
    assert_eq!(engine.read(file, lost.0, 1), Err(Error::DataIo));
}
