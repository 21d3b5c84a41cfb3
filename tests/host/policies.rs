// SPDX-License-Identifier: GPL-2.0

//! Checksums, compression and placement.

use crate::extents::add;
use crate::flash::address;
use fastrand::Rng;
use grainfs_engine::format::{Compression, BLOCK, CHUNK};
use grainfs_engine::platform::{Codec as _, Medium};
use grainfs_engine::space_map::Purpose;
use grainfs_engine::{Counter, Error, Fallocate, FileOffset, InodeNo, Placement, Policy};
use grainfs_tests::engine::{large_pages, Engine, MIB, REGULAR};
use grainfs_tests::images::damage::repair;
use grainfs_tests::model::operation::{pattern, Operation, TEXT};
use grainfs_tests::simulated::Simulated;
use grainfs_tools::codec::Codec;
use std::collections::HashSet;

pub fn set(engine: &Engine, path: &str, policy: &'static str) {
    engine
        .run(&Operation::Policy(path.to_owned(), policy))
        .unwrap();
}

pub fn file_with(engine: &Engine, path: &str, policy: &'static str, bytes: &[u8]) -> InodeNo {
    let file = engine.create(path, &REGULAR).unwrap();
    set(engine, path, policy);
    assert_eq!(engine.write(file, 0, bytes), Ok(bytes.len()));
    file
}

fn scrub(engine: &Engine, file: InodeNo) -> [u64; 3] {
    let scrub = engine.scrub(file);
    [scrub.sound, scrub.damaged, scrub.unchecked]
}

pub fn local_bytes(engine: &Engine, file: InodeNo) -> u64 {
    let pieces = engine.pieces(Some(file));
    pieces
        .iter()
        .filter(|it| it.purpose() == Some(Purpose::Data))
        .map(|it| u64::from(it.bytes))
        .sum()
}

#[test]
fn a_policy_is_its_text_and_an_unknown_setting_is_refused_with_the_valid_ones() {
    let parse = |text: &str| Policy::default().with(text.as_bytes());
    assert_eq!(
        parse("placement=cold compress=lz4,\n").unwrap().to_string(),
        "compress=lz4,placement=cold"
    );
    assert_eq!(
        parse("compress=zstd").unwrap().with(b"compress=none"),
        Ok(Policy::default())
    );
    assert_eq!(parse("Compress=ZSTD").unwrap().to_string(), "compress=zstd");
    assert_eq!(
        parse("compress=gzip"),
        Err(Error::Invalid("compress is none, lz4 or zstd"))
    );
    assert_eq!(
        parse("protect"),
        Err(Error::Invalid("protect is none, checksum or parity"))
    );
    assert_eq!(
        parse("speed=high"),
        Err(Error::Invalid(
            "the keys are protect, compress and placement"
        ))
    );
}

#[test]
fn only_an_attribute_that_names_the_protection_lowers_it() {
    let engine = Engine::new(4 * MIB);
    let file = file_with(
        &engine,
        "file",
        "protect=parity,placement=cold",
        &pattern(1, 9000),
    );
    let after = |value: Option<&str>| {
        let name = grainfs_engine::XattrName::new(Policy::XATTR).unwrap();
        let change = grainfs_engine::XattrChange {
            name,
            value: value.map(str::as_bytes),
            exists: None,
        };
        engine
            .fs
            .set_xattr(file, change, &Default::default())
            .unwrap()
            .policy
            .to_string()
    };
    assert_eq!(
        after(Some("compress=lz4")),
        "protect=parity,compress=lz4,placement=cold"
    );
    assert_eq!(after(None), "protect=parity,compress=lz4,placement=cold");
    assert_eq!(
        after(Some("")),
        "protect=parity,compress=lz4,placement=cold"
    );
    assert_eq!(after(Some("protect=none")), "compress=lz4,placement=cold");
}

#[test]
fn a_thousand_faults_in_protected_contents_are_all_detected() {
    let (engine, mut rng) = (Engine::new(8 * MIB), Rng::with_seed(1));
    let cases = [
        (1, 100),
        (2, 5000),
        (3, 200_000),
        (TEXT, 3000),
        (TEXT + 1, 200_000),
    ];
    let files = cases.map(|(seed, len)| {
        let policy = if seed < TEXT {
            "protect=checksum"
        } else {
            "compress=zstd"
        };
        (
            file_with(&engine, &seed.to_string(), policy, &pattern(seed, len)),
            pattern(seed, len),
        )
    });
    for fault in 0..1000 {
        let (file, bytes) = rng.choice(&files).unwrap();
        let data = engine
            .pieces(Some(*file))
            .into_iter()
            .filter(|it| it.purpose() == Some(Purpose::Data));
        let piece = rng.choice(data.collect::<Vec<_>>()).unwrap();
        // The first byte of each sub-block is in use.
        let at = piece.address + rng.u64(..u64::from(piece.bytes) / 128) * 128;
        let mut image = engine.image();
        match fault % 4 {
            0 => image.write(at, &[image.get(at, 1)[0] ^ 1 << rng.u8(..8)]),
            1 => image.write(at, &[0xff; 128]),
            2 => image.write(
                at,
                &vec![
                    0xff;
                    (BLOCK - at % BLOCK).min(piece.address + u64::from(piece.bytes) - at) as usize
                ],
            ),
            _ => image.write(at, &pattern(fault, 128)),
        }
        let damaged = Engine::read_only(&Simulated::holding(image));
        let read = damaged.read(*file, 0, bytes.len()).unwrap_or_default();
        assert!(
            read.len() < bytes.len() && bytes.starts_with(&read),
            "fault {fault}"
        );
        let start = FileOffset(read.len() as u64);
        assert_eq!(
            damaged.read(*file, start.0, 1),
            Err(Error::BadChunk(*file, start))
        );
        let is_compressed = local_bytes(&engine, *file) < bytes.len() as u64;
        assert_eq!(
            scrub(&damaged, *file)[1],
            if is_compressed { CHUNK } else { BLOCK }.min(bytes.len() as u64 - start.0)
        );
    }
}

#[test]
fn a_lost_write_is_detected_though_the_old_bytes_were_once_right() {
    let engine = Engine::new(4 * MIB);
    let file = file_with(&engine, "file", "protect=checksum", &[1; 4096]);
    engine.write(file, 0, &[2; 4096]).unwrap();
    let place = engine
        .fs
        .file_extent(file, FileOffset(0))
        .unwrap()
        .unwrap()
        .address;
    engine.medium.store(place, &[1; 4096]).unwrap();
    assert_eq!(
        engine.read(file, 0, 1),
        Err(Error::BadChunk(file, FileOffset(0)))
    );
    assert_eq!(
        engine.write(file, 5, &[3]),
        Err(Error::BadChunk(file, FileOffset(0)))
    );
    // It stays an error under any policy, until it is written whole.
    assert!(
        engine.fs.set_policy(file, Policy::default(), None).is_err()
            && engine.read(file, 0, 1).is_err()
    );
    engine.write(file, 0, &[4; 4096]).unwrap();
    assert!(
        !engine.fs.pack_tail(file).unwrap().chunked
            && engine.read(file, 0, 5000) == Ok(vec![4; 4096])
    );
    engine.assert_clean();
}

#[test]
fn a_chunk_whose_descriptor_is_lost_in_a_repair_gives_an_error_and_not_its_stored_bytes() {
    let (engine, bytes) = (Engine::new(8 * MIB), pattern(TEXT, 60 * CHUNK as usize));
    let file = file_with(&engine, "file", "compress=lz4", &bytes);
    let mut nodes = engine
        .pieces(Some(file))
        .into_iter()
        .filter(|it| it.purpose() == Some(Purpose::FileMap));
    engine.fs.checkpoint().unwrap();
    engine
        .medium
        .store(nodes.next_back().unwrap().address, &[0; 16])
        .unwrap();
    assert_eq!(repair(&engine.medium).unwrap().len(), 1);
    let (engine, last) = (Engine::mount(engine.medium), FileOffset(59 * CHUNK));
    assert_eq!(
        engine.read(file, last.0, 10),
        Err(Error::BadChunk(file, last))
    );
    assert!(engine.read(file, 0, 1000).unwrap() == bytes[..1000]);
}

#[test]
fn what_shrinks_is_stored_in_sub_blocks_and_the_rest_plainly() {
    for policy in ["compress=lz4", "compress=zstd"] {
        let engine = Engine::new(8 * MIB);
        let text = file_with(&engine, "text", policy, &pattern(TEXT, 3000));
        let noise = file_with(&engine, "noise", policy, &pattern(1, 3000));
        assert!(local_bytes(&engine, text) <= 640 && local_bytes(&engine, noise) == 3072);
        let large = file_with(&engine, "large", policy, &pattern(TEXT, 2 * MIB as usize));
        let engine = Engine::mount(engine.medium);
        let reads = engine
            .medium
            .reads_of(|| _ = engine.read(large, 500_000, 10).unwrap());
        let bytes: usize = reads.iter().map(|(_, len)| len).sum();
        assert!(
            (bytes as u64) < local_bytes(&engine, large) / 8,
            "{bytes} bytes were read"
        );
    }
}

#[test]
fn no_input_makes_a_decompressor_give_more_than_a_chunk() {
    let (mut codec, mut rng, mut output) =
        (Codec::default(), Rng::with_seed(1), vec![0; CHUNK as usize]);
    for method in [Compression::Lz4, Compression::Zstd] {
        let len = codec
            .compress(method, &vec![7; MIB as usize], &mut output)
            .unwrap()
            .unwrap();
        let mut bomb = output[..len].to_vec();
        assert_eq!(codec.expand(method, &bomb, &mut output), Ok(None));
        for _ in 0..200 {
            bomb[rng.usize(..len)] = rng.u8(..);
            assert!(codec.expand(method, &bomb, &mut output).unwrap() <= Some(output.len()));
        }
    }
}

#[test]
fn a_store_through_a_mapping_opens_one_chunk_until_the_mapping_or_the_power_is_gone() {
    let engine = Engine::new(8 * MIB);
    let file = file_with(
        &engine,
        "file",
        "compress=zstd",
        &pattern(TEXT, 3 * CHUNK as usize),
    );
    let before = local_bytes(&engine, file);
    engine.store(file, CHUNK + 5, b"stored").unwrap();
    assert_eq!(
        (
            scrub(&engine, file),
            engine.fs.counter(Counter::ChunksOpened)
        ),
        ([2 * CHUNK, 0, CHUNK], 1)
    );
    let engine = Engine::mount(engine.medium);
    assert_eq!(
        (
            scrub(&engine, file),
            engine.read(file, CHUNK + 5, 6).unwrap()
        ),
        ([3 * CHUNK, 0, 0], b"stored".into())
    );
    assert!(local_bytes(&engine, file) <= before + 256);
}

#[test]
fn a_protected_file_is_overwritten_shrinks_and_is_deleted_on_a_full_device() {
    let engine = Engine::new(4 * MIB);
    let file = file_with(
        &engine,
        "file",
        "protect=checksum",
        &pattern(1, 2 * CHUNK as usize),
    );
    let mut engine = engine;
    grainfs_tests::workloads::fill::fill_one(&mut engine, "filler");
    assert_eq!(
        engine.write(file, 0, &pattern(2, 2 * CHUNK as usize)),
        Ok(2 * CHUNK as usize)
    );
    assert_eq!(
        engine.truncate(file, 2 * CHUNK - 9000).unwrap().size,
        2 * CHUNK - 9000
    );
    assert!(
        engine.read(file, 0, MIB as usize).unwrap()
            == pattern(2, 2 * CHUNK as usize)[..2 * CHUNK as usize - 9000]
    );
    engine.remove("file").unwrap();
    engine.assert_clean();
}

#[test]
fn what_is_hot_leaves_the_persistent_memory_last_and_what_is_cold_first() {
    let (engine, bytes) = (Engine::pair(4 * MIB, 32 * MIB), pattern(1, 100_000));
    let hot = file_with(&engine, "hot", "placement=hot", &bytes);
    let hinted = file_with(&engine, "hinted", "", &bytes);
    engine.fs.hint(hinted, Placement::Hot).unwrap();
    let (usual, tiny) = (
        file_with(&engine, "usual", "", &bytes),
        file_with(&engine, "tiny", "", &[1; 100]),
    );
    let cold = file_with(&engine, "cold", "placement=cold", &[1; 100]);
    engine.fs.hint(cold, Placement::Hot).unwrap();
    let press = |engine: &Engine, name| {
        (0..80).for_each(|it| _ = add(engine, &format!("{name}{it}"), 100_000))
    };
    press(&engine, "pressure");
    let is_local = |engine: &Engine, file| local_bytes(engine, file) > 0;
    assert_eq!(
        [hot, hinted, usual, tiny, cold].map(|it| is_local(&engine, it)),
        [true, true, false, true, false]
    );
    // A policy outlasts a mount, and a hint does not.
    let engine = Engine::mount(engine.medium);
    press(&engine, "more");
    assert_eq!([hot, hinted].map(|it| is_local(&engine, it)), [true, false]);
}

#[test]
fn a_placement_chooses_the_stream_of_a_chip() {
    let engine = Engine::flash(4 * MIB, large_pages(64));
    let policies = [
        ("usual", ""),
        ("hot", "placement=hot"),
        ("cold", "placement=cold"),
    ];
    let files = policies.map(|(path, policy)| file_with(&engine, path, policy, &[1; 5000]));
    engine.write(files[2], 0, &[2; 100]).unwrap();
    engine.drain().unwrap();
    let [usual, hot, cold] = files.map(|file| address(&engine, file, 0) >> 17);
    assert!(usual == cold && hot != cold);
}

#[test]
fn compressed_chunks_stay_packed_on_a_chip() {
    let engine = Engine::flash(4 * MIB, large_pages(64));
    let file = file_with(
        &engine,
        "file",
        "compress=zstd",
        &pattern(TEXT, 5 * CHUNK as usize + 700),
    );
    let stored = local_bytes(&engine, file);
    engine.drain().unwrap();
    assert_eq!(
        (
            local_bytes(&engine, file),
            engine.fs.data_space().unwrap().used
        ),
        (0, stored)
    );
    assert_eq!(scrub(&engine, file), [5 * CHUNK + 700, 0, 0]);
}

#[test]
fn a_punch_frees_chunks_whose_blocks_lie_in_hundreds_of_groups() {
    let (engine, bytes) = (Engine::new(440 * MIB), pattern(1, BLOCK as usize));
    let (file, spacer) = (
        file_with(&engine, "file", "protect=checksum", b""),
        add(&engine, "spacer", 1),
    );
    // All that is then free is one block in each of many groups.
    engine
        .fallocate(
            spacer,
            Fallocate::Allocate { keep_size: false },
            0,
            440 * MIB,
        )
        .unwrap_err();
    for index in 1..210 {
        engine
            .fallocate(spacer, Fallocate::Punch, index * 2 * MIB, BLOCK)
            .unwrap();
    }
    for block in 0..190 {
        engine.write(file, block * BLOCK, &bytes).unwrap();
    }
    let groups: HashSet<u64> = engine
        .pieces(Some(file))
        .iter()
        .map(|it| it.address / (2 * MIB))
        .collect();
    assert!(groups.len() > 130, "{}", groups.len());
    assert_eq!(
        engine
            .fallocate(file, Fallocate::Punch, 0, MIB)
            .unwrap()
            .allocated,
        0
    );
}

#[test]
fn an_open_chunk_with_no_block_loses_its_descriptor_with_the_policy() {
    let mut engine = Engine::new(4 * MIB);
    let file = file_with(&engine, "file", "protect=checksum", b"");
    engine.truncate(file, 5000).unwrap();
    grainfs_tests::workloads::fill::fill_one(&mut engine, "filler");
    assert_eq!(
        (
            engine.store(file, 0, b"x"),
            engine.fs.counter(Counter::ChunksOpened)
        ),
        (Err(Error::NoSpace), 1)
    );
    set(&engine, "file", "");
    engine.assert_clean();
}

#[test]
fn a_new_policy_for_the_last_possible_chunk_leaves_the_first_one_alone() {
    let engine = Engine::new(4 * MIB);
    let file = engine.create("file", &REGULAR).unwrap();
    let offsets = [0, grainfs_engine::format::MAX_FILE_SIZE - 5000];
    for offset in offsets {
        engine.write(file, offset, &[7; 5000]).unwrap();
    }
    for policy in ["protect=parity,compress=zstd", "protect=checksum", ""] {
        (engine.run(&Operation::Policy("file".to_owned(), policy))).unwrap();
        for offset in offsets {
            assert!(engine.read(file, offset, 5000).unwrap() == [7; 5000]);
        }
        engine.assert_clean();
    }
}
