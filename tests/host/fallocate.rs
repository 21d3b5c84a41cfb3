// SPDX-License-Identifier: GPL-2.0

//! Preallocation, and holes.

use grainfs_engine::format::MAX_FILE_SIZE;
use grainfs_engine::{Error, Fallocate, FileExtentKind, FileOffset, InodeNo};
use grainfs_tests::engine::{Engine, MIB, REGULAR};
use grainfs_tests::model::operation::pattern;
use grainfs_tests::workloads::fill::{fill, fill_one, normal_sizes};

const GROW: Fallocate = Fallocate::Allocate { keep_size: false };
const KEEP: Fallocate = Fallocate::Allocate { keep_size: true };

fn with_file() -> (Engine, InodeNo) {
    let engine = Engine::new(16 * MIB);
    let file = engine.create("file", &REGULAR).unwrap();
    (engine, file)
}

#[test]
fn preallocating_stores_no_zeros_and_shows_no_old_bytes() {
    let (engine, file) = with_file();
    engine.medium.take_traffic();
    assert_eq!(
        engine.fallocate(file, GROW, 0, 8 * MIB).unwrap().allocated,
        8 * MIB
    );
    assert!(engine.medium.take_traffic().bytes_stored < 4096);
    engine.write(file, 5000, b"x").unwrap();
    assert!(engine.read(file, 0, 20_000).unwrap() == [&[0; 5000][..], b"x", &[0; 14_999]].concat());
    assert_eq!(
        engine.fs.next_data(file, FileOffset(0)),
        Ok(Some(FileOffset(4096)..FileOffset(8192)))
    );
    assert_eq!(
        engine.fs.next_hole(file, FileOffset(5000)),
        Ok(FileOffset(8192))
    );
}

#[test]
fn no_write_or_store_to_preallocated_space_fails_on_a_full_device() {
    let (mut engine, file) = with_file();
    engine.write(file, 0, b"packed").unwrap();
    engine.fallocate(file, GROW, 0, 12 * MIB - 100).unwrap();
    fill(&mut engine, normal_sizes(500));
    let mut blocks: Vec<u64> = (0..3072).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut blocks);
    for &block in &blocks {
        match block % 2 {
            0 => assert_eq!(
                engine.write(file, block * 4096 + 3000, &block.to_le_bytes()),
                Ok(8)
            ),
            _ => engine
                .store(file, block * 4096 + 3000, &block.to_le_bytes())
                .unwrap(),
        }
        assert!(engine.fs.pack_tail(file).unwrap().allocated >= 12 * MIB);
    }
    for (block, bytes) in (0u64..)
        .zip(engine.read(file, 0, 12 << 20).unwrap().chunks(4096))
        .skip(1)
    {
        assert!(
            bytes[3000..3008] == block.to_le_bytes()
                && bytes[..3000]
                    .iter()
                    .chain(&bytes[3008..])
                    .all(|&byte| byte == 0)
        );
    }
    engine.assert_clean();
}

#[test]
fn space_past_the_end_lasts_until_a_truncation_that_does_not_grow_the_file() {
    let (engine, file) = with_file();
    assert_eq!(
        engine
            .fallocate(file, KEEP, 0, MIB)
            .map(|file| (file.size, file.allocated)),
        Ok((0, MIB))
    );
    engine.write(file, 0, &pattern(1, 5000)).unwrap();
    assert_eq!(engine.truncate(file, 9000).unwrap().allocated, MIB);
    engine.assert_clean();
    assert_eq!(engine.truncate(file, 9000).unwrap().allocated, 12_288);
    assert_eq!(
        engine
            .fs
            .file_extent(file, FileOffset(8192))
            .unwrap()
            .map(|it| it.kind),
        Some(FileExtentKind::Unwritten)
    );
}

#[test]
fn punching_works_on_a_full_device() {
    let mut engine = Engine::new(8 * MIB);
    let size = fill_one(&mut engine, "file");
    let file = engine.resolve("file").unwrap();
    for offset in (0..size).step_by(8192) {
        engine
            .fallocate(file, Fallocate::Punch, offset, 4096)
            .unwrap();
    }
    assert!(engine.fs.space().unwrap().available > size * 48 / 100);
    engine.assert_clean();
}

#[test]
fn nothing_is_moved_past_the_largest_size() {
    let (engine, file) = with_file();
    engine.write(file, 0, b"x").unwrap();
    assert_eq!(
        engine.fallocate(file, KEEP, MAX_FILE_SIZE - 1, 2),
        Err(Error::FileTooBig)
    );
    engine.fallocate(file, KEEP, MAX_FILE_SIZE - 1, 1).unwrap();
    assert_eq!(
        engine.fallocate(file, Fallocate::Insert, 0, 4096),
        Err(Error::FileTooBig)
    );
    assert_eq!(engine.read(file, 0, 10).unwrap(), b"x");
}
