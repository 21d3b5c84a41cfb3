// SPDX-License-Identifier: GPL-2.0

//! A protected file is changed block by block, and behaves as a plain one does.

use crate::policies::{file_with, local_bytes, set};
use fastrand::Rng;
use grainfs_engine::format::{BLOCK, CHUNK};
use grainfs_engine::platform::Medium;
use grainfs_engine::{
    Counter, Durability, Error, Fallocate, FileExtentKind, FileOffset, InodeNo, Timestamp,
};
use grainfs_tests::engine::{Engine, MIB};
use grainfs_tests::images::golden;
use grainfs_tests::model::operation::{pattern, Subject, TEXT};
use grainfs_tests::simulated::Simulated;
use grainfs_tests::workloads::fill::{fill, normal_sizes};

const PROTECTING: [&str; 2] = ["protect=checksum", "protect=parity"];
const POLICIES: [&str; 5] = [
    "protect=checksum",
    "protect=parity",
    "compress=lz4",
    "compress=zstd",
    "protect=parity,compress=zstd",
];
const GROW: Fallocate = Fallocate::Allocate { keep_size: false };
const KEEP: Fallocate = Fallocate::Allocate { keep_size: true };

fn address_of(engine: &Engine, file: InodeNo, offset: u64) -> u64 {
    let extent = engine.fs.file_extent(file, FileOffset(offset));
    let extent = extent.unwrap().unwrap();
    extent.address + offset - extent.start.0
}

fn is_compressed(engine: &Engine, file: InodeNo, chunk: u64) -> bool {
    let extent = engine.fs.file_extent(file, FileOffset(chunk * CHUNK));
    extent.unwrap().unwrap().kind == FileExtentKind::Checksummed
}

fn assert_sound(engine: &Engine, file: InodeNo, expected: &[u8]) {
    assert!(engine.read(file, 0, expected.len() + 1).unwrap() == expected);
    let scrub = engine.scrub(file);
    assert_eq!(
        [scrub.damaged, scrub.unchecked, scrub.weak, scrub.healed],
        [0; 4]
    );
    engine.assert_clean();
}

#[test]
fn a_read_or_a_write_of_one_block_touches_only_that_block_and_its_parity() {
    for (policy, blocks) in PROTECTING.into_iter().zip([1, 2]) {
        let (engine, mut bytes) = (Engine::new(8 * MIB), pattern(1, 2 * MIB as usize));
        let file = file_with(&engine, "file", policy, &bytes);
        engine.medium.take_traffic();
        engine.read(file, 77 * BLOCK, BLOCK as usize).unwrap();
        let read = engine.medium.take_traffic().bytes_read;
        assert!(read < 2 * BLOCK, "{policy}: {read}");

        let new = pattern(2, BLOCK as usize);
        engine.write(file, 99 * BLOCK, &new).unwrap();
        bytes[99 * BLOCK as usize..][..new.len()].copy_from_slice(&new);
        let traffic = engine.medium.take_traffic();
        // Each block goes to the log, and then to its place.
        assert!(
            traffic.bytes_stored < 2 * blocks * BLOCK + 1024,
            "{traffic:?}"
        );
        assert!(traffic.bytes_read < (2 + 2 * blocks) * BLOCK, "{traffic:?}");
        assert_sound(&engine, file, &bytes);
    }
}

#[test]
fn a_log_writes_at_most_eight_times_its_size_under_any_one_setting() {
    let text = pattern(TEXT, 5 * 118_000);
    for policy in ["protect=none"].into_iter().chain(POLICIES) {
        for log in [&text[..118_000], &text] {
            let mut engine = Engine::new(64 * MIB);
            let file = file_with(&engine, "log", policy, b"");
            engine.medium.take_traffic();
            for (index, line) in log.chunks(59).enumerate() {
                // The kernel's clock ticks about once in ten such lines.
                engine.now = Timestamp(1_800_000_000_000_000_000 + index as i64 / 10 * 4_000_000);
                engine.stream(file, index as u64 * 59, line).unwrap();
            }
            engine.fs.pack_tail(file).unwrap();
            let times = engine.medium.take_traffic().bytes_stored as f64 / log.len() as f64;
            println!("{policy}: {times:.1} times {} bytes", log.len());
            // Parity and compression together also store the compressed chunk and its parity.
            let most = if policy.contains(',') { 8.5 } else { 8.0 };
            assert!(times <= most, "{policy}: {times}");
            assert!(engine.read(file, 0, MIB as usize).unwrap() == log);
        }
    }
}

#[test]
fn damage_costs_one_block_which_a_write_of_all_of_it_makes_good() {
    let (engine, mut bytes) = (Engine::new(4 * MIB), pattern(1, CHUNK as usize));
    let file = file_with(&engine, "file", "protect=checksum", &bytes);
    let damaged = address_of(&engine, file, 5 * BLOCK + 9);
    engine.medium.store(damaged, b"wrong").unwrap();
    let error = Error::BadChunk(file, FileOffset(5 * BLOCK));
    assert!(engine.read(file, 0, bytes.len()).unwrap() == bytes[..5 * 4096]);
    assert_eq!(engine.read(file, 5 * BLOCK + 100, 1), Err(error));
    assert!(engine.read(file, 6 * BLOCK, bytes.len()).unwrap() == bytes[6 * 4096..]);
    assert_eq!(engine.scrub(file).damaged, BLOCK);
    assert_eq!(engine.write(file, 5 * BLOCK + 200, b"part"), Err(error));

    assert_eq!(engine.write(file, 7 * BLOCK, b"beside"), Ok(6));
    assert_eq!(engine.write(file, 5 * BLOCK, &[7; 4096]), Ok(4096));
    bytes[7 * 4096..][..6].copy_from_slice(b"beside");
    bytes[5 * 4096..][..4096].fill(7);
    assert_sound(&engine, file, &bytes);
}

#[test]
fn a_rebuilding_that_fails_leaves_no_damaged_bytes_in_the_cache() {
    let (engine, bytes) = (Engine::new(4 * MIB), pattern(1, CHUNK as usize));
    let file = file_with(&engine, "file", "protect=parity", &bytes);
    engine.read(file, 0, 4096).unwrap();
    for offset in [0, BLOCK] {
        let address = address_of(&engine, file, offset);
        engine.medium.store(address, b"wrong").unwrap();
    }
    let error = Error::BadChunk(file, FileOffset(0));
    assert_eq!(engine.read(file, 0, 8192), Err(error));
}

#[test]
fn no_byte_changes_under_a_checksum_whose_removal_is_not_durable() {
    type Change = fn(&Engine, InodeNo);
    let changes: [Change; 3] = [
        |engine, file| engine.store(file, 5, b"stored").unwrap(),
        |engine, file| {
            set(engine, "file", "");
            engine.store(file, 5, b"stored").unwrap();
        },
        |engine, file| {
            engine.truncate(file, 2 * BLOCK + 200).unwrap();
            engine.write(file, 2 * BLOCK + 200, b"appended").unwrap();
        },
    ];
    for change in changes {
        let engine = Engine::new(4 * MIB);
        let file = file_with(&engine, "file", "protect=checksum", &pattern(1, 8292));
        engine.fallocate(file, GROW, 0, 3 * BLOCK - 10).unwrap();
        engine.fs.set_durability(Durability::Deferred).unwrap();
        change(&engine, file);
        let crashed = Engine::mount(Simulated::holding(engine.medium.bytes()));
        crashed.write(file, 2 * BLOCK + 1000, b"later").unwrap();
        assert_eq!(crashed.scrub(file).damaged, 0);
    }
}

#[test]
fn a_write_to_a_damaged_block_takes_the_rebuilt_bytes_into_the_parity() {
    for (offset, len) in [(100, 50), (0, 4096), (4000, 200), (0, 20_000)] {
        let (engine, mut bytes) = (Engine::new(4 * MIB), pattern(1, CHUNK as usize));
        let file = file_with(&engine, "file", "protect=parity", &bytes);
        let damaged = address_of(&engine, file, 5 * BLOCK);
        engine.medium.store(damaged, &[0; 2000]).unwrap();
        let new = pattern(2, len);
        assert_eq!(engine.write(file, 5 * BLOCK + offset, &new), Ok(len));
        bytes[5 * 4096 + offset as usize..][..len].copy_from_slice(&new);
        assert!(engine.read(file, 0, bytes.len()).unwrap() == bytes);
        engine.heal();
        engine.scrub(file);
        // The parity must now make up for any other block.
        let other = address_of(&engine, file, 20 * BLOCK);
        engine.medium.store(other, &[0; 4096]).unwrap();
        let engine = Engine::mount(engine.medium);
        assert!(engine.read(file, 0, bytes.len()).unwrap() == bytes);
    }
}

#[test]
fn no_write_to_preallocated_space_fails_on_a_full_device_under_any_policy() {
    for (policy, is_set_later) in POLICIES
        .into_iter()
        .flat_map(|it| [(it, false), (it, true)])
    {
        let mut engine = Engine::new(8 * MIB);
        let file = file_with(
            &engine,
            "file",
            if is_set_later { "" } else { policy },
            b"first",
        );
        engine.fallocate(file, GROW, 0, MIB - 100).unwrap();
        engine.fallocate(file, KEEP, 0, 2 * MIB).unwrap();
        set(&engine, "file", policy);
        assert!(engine.fs.attributes(file).unwrap().allocated >= 2 * MIB);
        fill(&mut engine, normal_sizes(500));

        let mut expected = [&b"first"[..], &vec![0; MIB as usize - 105]].concat();
        let mut rng = Rng::with_seed(1);
        for seed in 0..300 {
            let bytes = pattern(seed, [9, 4096, 5000, 40_000][rng.usize(..4)]);
            let offset = rng.usize(..(expected.len() + 9000).min(2 * MIB as usize - bytes.len()));
            let written = engine.write(file, offset as u64, &bytes);
            assert_eq!(written, Ok(bytes.len()), "{policy}, at {offset}");
            expected.resize(expected.len().max(offset + bytes.len()), 0);
            expected[offset..][..bytes.len()].copy_from_slice(&bytes);
        }
        assert_sound(&engine, file, &expected);
    }
}

#[test]
fn fallocate_promises_no_more_than_the_device_has() {
    for policy in POLICIES {
        let engine = Engine::new(4 * MIB);
        let file = file_with(&engine, "file", policy, b"");
        let outcome = engine.fallocate(file, GROW, 0, 10 << 30);
        assert_eq!(outcome.err(), Some(Error::NoSpace), "{policy}");
        assert!(engine.truncate(file, 0).unwrap().allocated <= 128);
        engine.assert_clean();
    }
}

#[test]
fn holes_and_preallocated_blocks_are_sought_as_in_a_plain_file() {
    let data_of = |policy| {
        let engine = Engine::new(8 * MIB);
        let file = file_with(&engine, "file", policy, &pattern(1, 40_000));
        engine.write(file, 70_000, &[0; 5000]).unwrap();
        engine.write(file, 400_000, b"end").unwrap();
        engine.fallocate(file, GROW, 90_000, 60_000).unwrap();
        engine.write(file, 120_000, b"inside").unwrap();
        engine
            .fallocate(file, Fallocate::Punch, 5000, 20_000)
            .unwrap();
        let is_data = |&block: &u64| {
            let offset = FileOffset(block * BLOCK);
            engine.fs.next_hole(file, offset).unwrap() > offset
        };
        (0..100).filter(is_data).collect::<Vec<_>>()
    };
    assert_eq!(data_of(""), [0, 1, 6, 7, 8, 9, 17, 18, 29, 97]);
    assert_eq!(PROTECTING.map(data_of), [data_of(""), data_of("")]);
}

#[test]
fn new_bytes_of_a_compressed_file_are_protected_at_once_and_compressed_at_its_close() {
    let (engine, mut bytes) = (Engine::new(16 * MIB), pattern(TEXT, 4 * CHUNK as usize));
    let file = file_with(&engine, "file", "protect=parity,compress=zstd", &bytes);
    let compressed = local_bytes(&engine, file);
    engine.write(file, CHUNK + 9, b"changed").unwrap();
    bytes[CHUNK as usize + 9..][..7].copy_from_slice(b"changed");
    let forms = |engine: &Engine| [0, 1, 2, 3].map(|chunk| is_compressed(engine, file, chunk));
    assert_eq!(forms(&engine), [true, false, true, true]);
    assert!(engine.fs.has_loose_chunks(file));
    assert_eq!(engine.fs.is_policy_pending(file), Ok(false));
    assert_sound(&engine, file, &bytes);

    let crashed = Engine::mount(Simulated::holding(engine.medium.bytes()));
    engine.fs.rest_tail(file).unwrap();
    for engine in [engine, crashed] {
        assert_eq!(forms(&engine), [true; 4]);
        assert!(!engine.fs.has_loose_chunks(file) && engine.fs.orphans().unwrap().is_empty());
        assert!(local_bytes(&engine, file) <= compressed + 256);
        assert_sound(&engine, file, &bytes);
    }
}

#[test]
fn a_file_that_stays_open_has_its_cold_chunks_compressed() {
    for has_scheduler in [false, true] {
        let (engine, bytes) = (Engine::new(8 * MIB), pattern(TEXT, 12 * MIB as usize));
        let file = file_with(&engine, "file", "compress=lz4", b"");
        for (piece, offset) in bytes.chunks(10_240).zip((0..).step_by(10_240)) {
            assert_eq!(engine.stream(file, offset, piece), Ok(piece.len()));
            if has_scheduler {
                engine.maintain_if_wanted();
            }
        }
        let loose = (0..96).filter(|&it| !is_compressed(&engine, file, it));
        assert!(loose.count() <= if has_scheduler { 8 } else { 16 });
        assert_sound(&engine, file, &bytes);
    }
}

#[test]
fn compressed_files_that_are_read_in_turn_are_each_expanded_once() {
    let (engine, bytes) = (Engine::new(8 * MIB), pattern(TEXT, CHUNK as usize));
    let files = ["a", "b", "c"].map(|path| file_with(&engine, path, "compress=zstd", &bytes));
    let stored = local_bytes(&engine, files[0]);
    engine.medium.take_traffic();
    for offset in (0..CHUNK).step_by(BLOCK as usize) {
        for file in files {
            assert!(engine.read(file, offset, 100).unwrap() == bytes[offset as usize..][..100]);
        }
    }
    let read = engine.medium.take_traffic().bytes_read;
    assert!(read < 3 * stored + 96 * 512, "{read} bytes for {stored}");
}

#[test]
fn closing_after_one_mapped_store_costs_the_same_in_a_larger_file() {
    let reads_for = |chunks: u64| {
        let engine = Engine::new(64 * MIB);
        let bytes = pattern(1, (chunks * CHUNK) as usize);
        let file = file_with(&engine, "file", "protect=checksum", &bytes);
        engine.store(file, 5 * CHUNK, b"stored").unwrap();
        assert_eq!(engine.fs.is_policy_pending(file), Ok(true));
        engine.medium.take_traffic();
        engine.fs.pack_tail(file).unwrap();
        let reads = engine.medium.take_traffic().reads;
        assert_eq!(engine.scrub(file).unchecked, 0);
        reads
    };
    let [small, large] = [30, 300].map(reads_for);
    assert!(large <= 2 * small, "{small} and {large}");
}

#[test]
fn a_chunk_of_format_1_gets_checksums_of_its_blocks_when_it_is_written() {
    let engine = Engine::mount(Simulated::holding(golden::load("v1-parity")));
    let file = engine.resolve("size-100000").unwrap();
    let mut bytes = engine.read(file, 0, MIB as usize).unwrap();
    let kind = || {
        engine
            .fs
            .file_extent(file, FileOffset(0))
            .unwrap()
            .unwrap()
            .kind
    };
    assert_eq!(kind(), FileExtentKind::Checksummed);
    engine.write(file, 50_000, b"changed").unwrap();
    bytes[50_000..][..7].copy_from_slice(b"changed");
    assert_eq!(kind(), FileExtentKind::Blocks);
    assert_sound(&engine, file, &bytes);
    assert_eq!(engine.fs.counter(Counter::ChunkErrors), 0);
    engine.assert_protected(&engine.snapshot());
}

#[test]
fn a_read_of_a_block_in_a_known_chunk_searches_no_map_even_after_writes() {
    for policy in ["protect=checksum", "protect=parity"] {
        let engine = Engine::new(16 * MIB);
        let file = file_with(&engine, "file", policy, &pattern(1, 4 << 20));
        engine.read(file, 0, 4 << 20).unwrap();
        for block in [5, 700, 6] {
            let new = pattern(block, BLOCK as usize);
            engine.write(file, block * BLOCK, &new).unwrap();
            let read = || assert!(engine.read(file, block * BLOCK, new.len()).unwrap() == new);
            // One is of the inode, and one of the block.
            assert_eq!(engine.medium.reads_of(read).len(), 2);
        }
        engine
            .fallocate(file, Fallocate::Punch, 5 * BLOCK, BLOCK)
            .unwrap();
        assert_eq!(engine.read(file, 5 * BLOCK, 8), Ok(vec![0; 8]));
    }
}
