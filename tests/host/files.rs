// SPDX-License-Identifier: GPL-2.0

//! The grains of one file, and the limits of files.

use grainfs_engine::format::{MAX_FILE_SIZE, MAX_LINKS};
use grainfs_engine::platform::{Medium, Source};
use grainfs_engine::{
    Changes, Counter, Error, FileOffset, Flags, InodeNo, Link, NewContent, NewFile, Timestamp,
};
use grainfs_tests::engine::{name, Engine, MIB, NOW, REGULAR};
use grainfs_tests::model::operation::pattern;
use grainfs_tests::model::paper;
use grainfs_tests::simulated::Simulated;
use std::ops::Range;

fn with_file() -> (Engine, InodeNo) {
    let engine = Engine::new(32 * MIB);
    let file = engine.create("file", &REGULAR).unwrap();
    (engine, file)
}

#[test]
fn a_file_with_an_end_too_long_for_its_inode_takes_its_size_in_whole_sub_blocks() {
    for size in [
        49, 128, 177, 750, 3968, 4017, 4096, 4145, 100_050, 5_000_001,
    ] {
        let (engine, file) = with_file();
        engine.write(file, 0, &pattern(1, size)).unwrap();
        assert_eq!(
            engine.attributes("file").allocated,
            size.next_multiple_of(128) as u64,
            "{size} bytes"
        );
    }
}

#[test]
fn truncation_packs_the_new_tail() {
    let (engine, file) = with_file();
    engine.write(file, 0, &pattern(1, 40_960)).unwrap();
    assert_eq!(engine.truncate(file, 4200).unwrap().allocated, 4096 + 128);
    assert_eq!(
        engine.read(file, 0, 9999).unwrap(),
        pattern(1, 40_960)[..4200]
    );
}

#[test]
fn append_across_a_block_boundary_copies_only_the_tail() {
    let (engine, file) = with_file();
    engine.write(file, 0, &pattern(1, 400_000)).unwrap();
    engine.medium.take_traffic();
    engine.write(file, 400_000, &pattern(2, 3000)).unwrap();
    assert!(engine.medium.take_traffic().bytes_stored < 3000 + 4096);
}

fn copied(engine: &Engine) -> u64 {
    engine.fs.counter(Counter::BytesCopiedByGrowth)
        + engine.fs.counter(Counter::BytesCopiedByPacking)
}

#[test]
fn logs_that_grow_in_turn_copy_a_small_part_of_what_whole_form_conversion_does() {
    for longest in [100, 1000, 6000] {
        let (engine, mut rng) = (Engine::new(32 * MIB), fastrand::Rng::with_seed(1));
        let mut logs: Vec<(InodeNo, u64)> = (0..100)
            .map(|log| (engine.create(&log.to_string(), &REGULAR).unwrap(), 0))
            .collect();
        while logs.iter().any(|&(_, size)| size < 256 << 10) {
            for (log, size) in &mut logs {
                let len = rng.u64(1..=longest).min((256 << 10) - *size);
                *size += engine.write(*log, *size, &vec![7; len as usize]).unwrap() as u64;
            }
        }
        let saved = 100.0 - copied(&engine) as f64 / paper::converted(256 << 10) as f64;
        assert!(
            saved >= 91.6,
            "appends of up to {longest} bytes save {saved}%"
        );
        engine.assert_clean();
    }
}

#[test]
fn a_log_of_100_byte_appends_copies_at_most_a_tenth_of_its_size() {
    // Its neighbours leave it no room to grow in place.
    let (engine, log) = with_file();
    for size in (0..300_000).step_by(100) {
        engine.write(log, size, &[7; 100]).unwrap();
        engine
            .write(
                engine.create(&size.to_string(), &REGULAR).unwrap(),
                0,
                &[1; 100],
            )
            .unwrap();
        assert!(
            size < 4096 || copied(&engine) <= size / 10,
            "{} of {size}",
            copied(&engine)
        );
    }
}

#[test]
fn a_write_over_many_packed_blocks_copies_only_what_comes_before_it() {
    let (engine, file) = with_file();
    for block in 0..20 {
        engine.write(file, block * 4096, &[1; 3000]).unwrap();
        engine
            .write(
                engine.create(&block.to_string(), &REGULAR).unwrap(),
                0,
                b"x",
            )
            .unwrap();
    }
    let before = copied(&engine);
    assert_eq!(engine.write(file, 2000, &[2; 80_000]), Ok(80_000));
    assert!(copied(&engine) - before <= 2000);
    assert!(engine.read(file, 0, 90_000).unwrap() == [vec![1; 2000], vec![2; 80_000]].concat());
}

#[test]
fn the_counters_agree_with_the_medium() {
    let (engine, file) = with_file();
    let counts = || {
        [
            Counter::BytesRequested,
            Counter::BytesWritten,
            Counter::Fences,
        ]
        .map(|counter| engine.fs.counter(counter))
    };
    let before = counts();
    engine.medium.take_traffic();
    for (offset, len) in [(0, 750), (9000, 100), (850, 40_000)] {
        engine.write(file, offset, &pattern(1, len)).unwrap();
    }
    engine.truncate(file, 5000).unwrap();
    engine
        .create(
            "link",
            &NewFile {
                content: NewContent::Symlink(&[b't'; 99]),
                ..REGULAR
            },
        )
        .unwrap();
    let traffic = engine.medium.take_traffic();
    assert_eq!(
        counts(),
        [
            before[0] + 40_850,
            before[1] + traffic.bytes_stored,
            before[2] + traffic.fences
        ]
    );
}

#[test]
fn a_file_that_stops_growing_gives_up_its_room() {
    let (engine, file) = with_file();
    engine
        .write(engine.create("neighbour", &REGULAR).unwrap(), 0, &[1; 100])
        .unwrap();
    engine.write(file, 0, &pattern(1, 4096)).unwrap();
    engine.write(file, 4096, &[2; 100]).unwrap();
    let available = engine.fs.space().unwrap().available;
    engine.fs.pack_tail(file).unwrap();
    assert!(engine.fs.space().unwrap().available > available);
    assert_eq!(engine.read(file, 4096, 200).unwrap(), [2; 100]);
}

#[test]
fn an_ordinary_call_is_one_transaction_with_a_second_fence_only_for_large_contents() {
    let (engine, file) = with_file();
    engine.medium.take_traffic();
    for (offset, len, fences) in [
        (0, 750, 1),
        (750, 100, 1),
        (850, 4096, 1),
        (4946, 4096, 1),
        (9042, 100_000, 2),
    ] {
        engine.write(file, offset, &pattern(1, len)).unwrap();
        let traffic = engine.medium.take_traffic();
        assert_eq!(traffic.fences, fences, "{len} bytes at {offset}");
    }
    engine.create("other", &REGULAR).unwrap();
    assert_eq!(engine.medium.take_traffic().fences, 1);
}

#[test]
fn a_hole_costs_nothing_up_to_the_largest_size() {
    let (engine, file) = with_file();
    assert_eq!(engine.write(file, MAX_FILE_SIZE - 2, b"end"), Ok(2));
    assert_eq!(
        engine.write(file, MAX_FILE_SIZE, b"d"),
        Err(Error::FileTooBig)
    );
    assert_eq!(engine.write(file, u64::MAX, b"d"), Err(Error::FileTooBig));
    assert_eq!(
        engine.truncate(file, MAX_FILE_SIZE + 1),
        Err(Error::FileTooBig)
    );
    assert_eq!(
        engine.read(file, MAX_FILE_SIZE - 4, 100).unwrap(),
        b"\0\0en"
    );
    assert_eq!(engine.read(file, u64::MAX, 100).unwrap(), b"");
    assert_eq!(engine.attributes("file").allocated, 4096);
    let data = engine.fs.next_data(file, FileOffset(0)).unwrap();
    assert_eq!(
        data,
        Some(FileOffset(MAX_FILE_SIZE - 4096)..FileOffset(MAX_FILE_SIZE))
    );
    engine.assert_clean();
}

#[test]
fn a_map_of_many_extents_deepens_and_shrinks_again() {
    let (engine, file) = with_file();
    let free = engine.free();
    let mut blocks: Vec<u64> = (0..6000).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut blocks);
    engine.truncate(file, 1 << 40).unwrap();
    for &block in &blocks {
        engine
            .write(file, block << 24, &block.to_le_bytes())
            .unwrap();
    }
    engine.assert_clean();
    assert!(blocks
        .iter()
        .all(|block| engine.read(file, block << 24, 8).unwrap() == block.to_le_bytes()));
    assert_eq!(engine.truncate(file, 100).unwrap().allocated, 128);
    assert_eq!(engine.truncate(file, 0).unwrap().allocated, 0);
    assert!(free - engine.free() <= 4096);
}

/// Fails after some bytes, like a user's buffer that ends in a page which is not mapped.
struct Faulting(usize);

impl Source<Simulated> for Faulting {
    fn copy_to(
        &mut self,
        range: Range<usize>,
        medium: &Simulated,
        address: u64,
    ) -> grainfs_engine::Result<usize> {
        let len = range.end.min(self.0).saturating_sub(range.start);
        medium.write(address, &vec![9; len]).map(|()| len)
    }
}

#[test]
fn a_source_that_stops_short_exposes_nothing() {
    for (size, offset, good) in [
        (0, 0, 0),
        (0, 5000, 10),
        (100, 100, 10),
        (100, 120, 500),
        (5000, 4000, 9000),
        (4096, 4096, 4096),
    ] {
        let (engine, file) = with_file();
        let mut expected = pattern(1, size);
        engine.write(file, 0, &expected).unwrap();
        let written = engine
            .fs
            .write(
                file,
                FileOffset(offset as u64),
                20_000,
                &mut Faulting(good),
                NOW,
            )
            .unwrap()
            .len;
        assert!(written <= good);
        expected.resize(30_000, 0);
        expected[offset..offset + written].fill(9);
        engine.assert_clean();
        engine.truncate(file, 30_000).unwrap();
        assert!(
            engine.read(file, 0, 30_000).unwrap() == expected,
            "{good} good bytes at {offset} of {size}"
        );
    }
}

#[test]
fn a_file_has_65000_names_and_no_more() {
    let (engine, file) = with_file();
    let link = |index: u16| {
        engine.fs.link(
            Link {
                directory: InodeNo::ROOT,
                name: name(&index.to_string()),
                file,
            },
            NOW,
        )
    };
    (1..MAX_LINKS).for_each(|index| _ = link(index).unwrap());
    assert_eq!(link(0).err(), Some(Error::TooManyLinks));
    assert_eq!(engine.attributes("file").links, 65_000);
}

#[test]
fn a_symlink_target_has_1_to_4095_bytes() {
    let (engine, _) = with_file();
    let symlink = |len| {
        engine
            .create(
                "link",
                &NewFile {
                    content: NewContent::Symlink(&vec![b't'; len]),
                    ..REGULAR
                },
            )
            .err()
    };
    assert_eq!(
        [symlink(0), symlink(4096), symlink(4095)],
        [Some(Error::NotFound), Some(Error::NameTooLong), None]
    );
}

#[test]
fn every_attribute_survives_a_remount() {
    let (engine, file) = with_file();
    let changes = Changes {
        permissions: Some(0o6711),
        uid: Some(u32::MAX - 1),
        gid: Some(70_000),
        size: Some(12_345),
        accessed: Some(Timestamp::new(-5_000_000_000, 1)),
        modified: Some(Timestamp::new(8_000_000_000, 999_999_999)),
        changed: Some(Timestamp::new(-1, 5)),
        flags: Some(Flags(Flags::APPEND | Flags::DAX)),
    };
    let set = engine.fs.set_attributes(file, &changes).unwrap();
    assert_eq!(
        (set.permissions, Some(set.accessed), Some(set.modified)),
        (0o6711, changes.accessed, changes.modified)
    );
    assert_eq!(Engine::mount(engine.medium.clone()).attributes("file"), set);
}

#[test]
fn a_number_that_is_used_again_has_a_new_generation() {
    let (engine, file) = with_file();
    let old = engine.attributes("file").generation;
    engine.remove("file").unwrap();
    assert_eq!(engine.fs.attributes(file), Err(Error::NotFound));
    assert_eq!(engine.create("file", &REGULAR), Ok(file));
    assert_ne!(engine.attributes("file").generation, old);
}
