// SPDX-License-Identifier: GPL-2.0

//! A scrub reads every stored byte from its device, whatever the file's policy.

use crate::policies::file_with;
use grainfs_engine::format::BLOCK;
use grainfs_engine::{Fallocate, FileOffset, InodeNo};
use grainfs_tests::engine::{large_pages, Engine, MIB};
use grainfs_tests::model::generate::POLICIES;
use grainfs_tests::model::operation::pattern;

const SIZE: u64 = 300_000;

/// The bytes that a scrub of `file` finds sound, damaged and without a checksum.
fn scrub(engine: &Engine, file: InodeNo) -> [u64; 3] {
    let scrub = engine.scrub(file);
    [scrub.sound, scrub.damaged, scrub.unchecked]
}

#[test]
fn a_file_with_no_policy_is_read_but_for_its_holes_and_a_bad_sector_is_found() {
    let engine = Engine::new(4 * MIB);
    let file = file_with(&engine, "file", "", &pattern(1, 50 * BLOCK as usize));
    engine
        .fallocate(file, Fallocate::Allocate { keep_size: false }, MIB, MIB)
        .unwrap();
    engine.write(file, 1 << 40, &[1; 100]).unwrap();
    assert_eq!(scrub(&engine, file), [0, 0, 50 * BLOCK + 100]);
    let address = engine
        .fs
        .file_extent(file, FileOffset(0))
        .unwrap()
        .unwrap()
        .address
        + BLOCK;
    engine.medium.poison(address..address + 1);
    assert_eq!(scrub(&engine, file), [0, BLOCK, 49 * BLOCK + 100]);
}

#[test]
fn a_dead_disk_is_found_though_the_read_buffers_still_have_the_file() {
    for policy in POLICIES {
        let engine = Engine::pair(4 * MIB, 8 * MIB);
        let file = file_with(&engine, "file", policy, &pattern(1, SIZE as usize));
        engine.drain().unwrap();
        let [sound, damaged, unchecked] = scrub(&engine, file);
        assert_eq!(
            [
                sound + unchecked,
                damaged,
                engine.scrub(InodeNo::ROOT).damaged
            ],
            [SIZE, 0, 0]
        );
        engine.read(file, 0, SIZE as usize).unwrap();
        engine.medium.poison(4 * MIB..12 * MIB);
        assert_eq!(scrub(&engine, file), [0, SIZE, 0], "{policy}");
        assert_ne!(engine.scrub(InodeNo::ROOT).damaged, 0);
    }
}

#[test]
fn a_chip_checks_a_file_with_no_policy_against_its_own_checksums() {
    let engine = Engine::flash(4 * MIB, large_pages(64));
    let file = file_with(&engine, "file", "", &pattern(1, 2 * BLOCK as usize));
    engine.drain().unwrap();
    assert_eq!(scrub(&engine, file), [2 * BLOCK, 0, 0]);
    engine.medium.chip().destroy(
        engine
            .fs
            .file_extent(file, FileOffset(0))
            .unwrap()
            .unwrap()
            .address,
    );
    assert_eq!(scrub(&engine, file), [BLOCK, BLOCK, 0]);
}
