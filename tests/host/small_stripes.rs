// SPDX-License-Identifier: GPL-2.0

//! Small files that take their parity along to the data device.

use crate::extents::add;
use crate::mover::assert_intact;
use crate::policies::{file_with, set};
use grainfs_engine::format::BLOCK;
use grainfs_engine::platform::Medium;
use grainfs_engine::space_map::Purpose;
use grainfs_engine::{Error, Fallocate, FileOffset, InodeNo};
use grainfs_tests::engine::{large_pages, small_pages, Engine, MIB, REGULAR};
use grainfs_tests::images::golden;
use grainfs_tests::model::operation::{pattern, Subject, TEXT};
use grainfs_tests::simulated::Simulated;

const MEMORY: u64 = 4 * MIB;
const SIZES: [u64; 7] = [50, 750, 4000, 4096, 5000, 30_000, 65_536];

fn pairs() -> [Engine; 3] {
    let engines = [
        Engine::pair(MEMORY, 64 * MIB),
        Engine::flash(MEMORY, large_pages(512)),
        Engine::flash(MEMORY, small_pages(4096)),
    ];
    engines.iter().for_each(|it| set(it, "", "protect=parity"));
    engines
}

/// Whether the persistent memory has contents or parity of `file`.
fn has_local_bytes(engine: &Engine, file: InodeNo) -> bool {
    // The inode's replica and the second copies of nodes count as parity too, and are smaller.
    engine
        .pieces(Some(file))
        .iter()
        .any(|it| match it.purpose() {
            Some(Purpose::Parity) => u64::from(it.bytes) >= BLOCK,
            purpose => purpose == Some(Purpose::Data),
        })
}

fn address(engine: &Engine, file: InodeNo) -> u64 {
    let extent = engine.fs.file_extent(file, FileOffset(0));
    extent.unwrap().unwrap().address
}

#[test]
fn the_number_of_small_files_is_bounded_only_by_their_metadata() {
    for (engine, len) in pairs().into_iter().zip([5000, 1500, 750]) {
        let files: Vec<_> = (0..5000)
            .map(|it| add(&engine, &it.to_string(), len))
            .collect();
        files.iter().for_each(|&it| assert_intact(&engine, it, len));
        engine.assert_clean();
    }
}

#[test]
fn a_small_file_goes_out_whole_and_comes_back_in_its_usual_form() {
    for engine in pairs() {
        for size in SIZES {
            let file = add(&engine, &size.to_string(), size);
            let allocated = || engine.fs.attributes(file).unwrap().allocated;
            let before = allocated();
            engine.fs.move_out(file).unwrap();
            assert!(!has_local_bytes(&engine, file), "{size}");
            assert_intact(&engine, file, size);
            engine.assert_protected(&engine.snapshot());
            engine.fs.move_in(file).unwrap();
            assert_eq!(
                (allocated(), engine.fs.data_space().unwrap().used),
                (before, 0)
            );
            assert_intact(&engine, file, size);
        }
        engine.assert_clean();
    }
}

#[test]
fn each_kind_of_change_keeps_a_moved_small_file_protected() {
    type Change = fn(&Engine, InodeNo, &mut Vec<u8>);
    let changes: [Change; 6] = [
        |engine, file, bytes| {
            engine.write(file, 10, b"x").unwrap();
            bytes[10] = b'x';
        },
        |engine, file, bytes| {
            engine.stream(file, bytes.len() as u64, &[1; 5000]).unwrap();
            bytes.extend([1; 5000]);
        },
        |engine, file, bytes| {
            engine.truncate(file, 300).unwrap();
            bytes.truncate(300);
        },
        |engine, file, bytes| {
            engine.truncate(file, 200_000).unwrap();
            bytes.resize(200_000, 0);
        },
        |engine, file, bytes| {
            let mode = Fallocate::Allocate { keep_size: false };
            engine.fallocate(file, mode, 0, 20_000).unwrap();
            bytes.resize(20_000, 0);
        },
        |engine, file, bytes| {
            engine.store(file, 20, b"y").unwrap();
            engine.fs.pack_tail(file).unwrap();
            bytes[20] = b'y';
        },
    ];
    for engine in pairs() {
        for (index, change) in changes.iter().enumerate() {
            for (size, policy) in [(750, ""), (9000, ""), (9000, "compress=zstd")] {
                let (name, mut bytes) = (format!("{index}-{size}-{policy}"), pattern(TEXT, size));
                let file = file_with(&engine, &name, policy, &bytes);
                set(&engine, &name, "protect=parity");
                engine.fs.move_out(file).unwrap();
                assert!(!has_local_bytes(&engine, file), "{name}");
                change(&engine, file, &mut bytes);
                assert!(engine.read(file, 0, 300_000).unwrap() == bytes, "{name}");
            }
        }
        engine.assert_protected(&engine.snapshot());
        engine.assert_clean();
    }
}

#[test]
fn damage_to_any_block_on_a_disk_is_healed_and_to_two_is_an_error() {
    for size in SIZES {
        for blocks in (0..=size.div_ceil(BLOCK))
            .map(|it| it..it + 1)
            .chain(std::iter::once(0..2))
        {
            let engine = Engine::pair(MEMORY, 4 * MIB);
            let file = file_with(
                &engine,
                "file",
                "protect=parity",
                &pattern(5, size as usize),
            );
            engine.drain().unwrap();
            for block in blocks.clone() {
                let place = MEMORY + address(&engine, file) + block * BLOCK;
                engine
                    .medium
                    .store(place, &[0xa0 + block as u8; 64])
                    .unwrap();
            }
            let engine = Engine::mount(engine.medium.clone());
            let read = engine.read(file, 0, size as usize);
            if blocks == (0..2) {
                assert!(matches!(read, Err(Error::BadChunk(..))), "{size}");
                continue;
            }
            assert!(read.unwrap() == pattern(5, size as usize));
            assert_eq!(engine.scrub(file).healed, 1, "{size}, {blocks:?}");
            engine.assert_protected(&engine.snapshot());
            engine.assert_clean();
        }
    }
}

#[test]
fn the_loss_of_any_page_of_a_chip_is_made_up_for() {
    for size in [750, 4000, 4096, 8000] {
        for page in 0..7 {
            let engine = Engine::flash(MEMORY, large_pages(80));
            set(&engine, "", "protect=parity");
            // This one shifts the next file against the pages.
            let files = [
                (add(&engine, "a", 1000), 1000),
                (add(&engine, "b", size), size),
            ];
            engine.drain().unwrap();
            let first = files.iter().map(|it| address(&engine, it.0)).min().unwrap();
            engine.medium.chip().destroy(first + (page + 1) * 2048);
            let engine = Engine::mount(engine.medium.clone());
            for (file, size) in files {
                assert_intact(&engine, file, size);
            }
        }
    }
}

#[test]
fn a_moved_small_file_can_be_overwritten_when_both_devices_are_full() {
    let engine = Engine::pair(MEMORY, 4 * MIB);
    let files = SIZES.map(|size| {
        file_with(
            &engine,
            &size.to_string(),
            "protect=parity",
            &pattern(1, size as usize),
        )
    });
    engine.drain().unwrap();
    let ballast = engine.create("ballast", &REGULAR).unwrap();
    let append = |block| engine.write(ballast, block * BLOCK, &[1; BLOCK as usize]);
    assert_eq!(
        (0..).find_map(|block| append(block).err()),
        Some(Error::NoSpace)
    );
    for round in 0..5 {
        for file in files {
            assert_eq!(engine.write(file, 0, &[round]), Ok(1));
        }
    }
    engine.assert_protected(&engine.snapshot());
    engine.assert_clean();
}

#[test]
fn written_zeros_come_back_as_blocks() {
    let engine = Engine::pair(MEMORY, 4 * MIB);
    let file = file_with(&engine, "file", "protect=parity", &[0; 8 * BLOCK as usize]);
    engine.fs.move_out(file).unwrap();
    engine.write(file, 8 * BLOCK - 1, b"x").unwrap();
    assert_eq!(
        engine.fs.next_hole(file, FileOffset(0)),
        Ok(FileOffset(8 * BLOCK))
    );
}

#[test]
fn the_mount_that_converts_a_filesystem_can_read_what_it_sends_out() {
    let engine = Engine::mount(Simulated::holding(golden::load("v1-policies-pair")));
    let file = file_with(&engine, "new", "protect=parity", b"bytes");
    engine.fs.move_out(file).unwrap();
    assert!(!has_local_bytes(&engine, file));
    assert_eq!(engine.read(file, 0, 9).unwrap(), b"bytes");
    engine.assert_clean();
}
