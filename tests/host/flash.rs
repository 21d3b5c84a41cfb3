// SPDX-License-Identifier: GPL-2.0

//! What the log store writes, where to, and how it cleans.

use crate::extents::{add, rise};
use fastrand::Rng;
use grainfs_engine::format::{ChipGeometry, ChipShape, SegmentNo, SegmentState, Stream, BLOCK};
use grainfs_engine::{Counter, Error, Fallocate, FileExtentKind, FileOffset, InodeNo};
use grainfs_tests::engine::{large_pages, small_pages, Engine, MIB, REGULAR};
use grainfs_tests::model::operation::{pattern, Operation, RenameMode};
use grainfs_tests::workloads::flash::wear_out;

pub const MEMORY: u64 = 4 * MIB;

/// Where the byte at `offset` of `file` is on the chip.
pub fn address(engine: &Engine, file: InodeNo, offset: u64) -> u64 {
    let file_extent = engine
        .fs
        .file_extent(file, FileOffset(offset))
        .unwrap()
        .unwrap();
    assert_eq!(file_extent.kind, FileExtentKind::Logged);
    file_extent.address + offset - file_extent.start.0
}

#[track_caller]
pub fn assert_intact(engine: &Engine, file: InodeNo) {
    let len = engine.fs.attributes(file).unwrap().size as usize;
    assert!(engine.read(file, 0, len + 1).unwrap() == pattern(file.0, len));
}

/// Adds files of `sizes` until there is no room. Returns them, with the bytes that they have.
pub fn fill(engine: &Engine, mut size: impl FnMut() -> usize) -> (Vec<InodeNo>, u64) {
    let (mut files, mut bytes) = (Vec::new(), 0);
    while let Ok(file) = engine.create(&format!("filler-{}", files.len()), &REGULAR) {
        let contents = pattern(file.0, size());
        let written = engine.write(file, 0, &contents);
        files.push(file);
        bytes += written.unwrap_or(0) as u64;
        if written != Ok(contents.len()) {
            assert!(
                matches!(written, Ok(_) | Err(Error::NoSpace)),
                "{written:?}"
            );
            break;
        }
    }
    (files, bytes)
}

#[test]
fn large_files_fill_nine_tenths_of_the_chip_with_next_to_no_amplification() {
    let engine = Engine::flash(8 * MIB, large_pages(1024));
    let (files, _) = fill(&engine, || 3_000_001);
    let (used, wear) = (engine.fs.data_space().unwrap().used, engine.wear());
    println!("{used} bytes: {wear:?}");
    assert!(used >= 128 * MIB * 9 / 10 && wear.programmed <= wear.sent * 105 / 100);
    assert_eq!(
        (wear.programmed, wear.erases),
        (engine.fs.counter(Counter::DataBytesWritten), 0)
    );
    files
        .into_iter()
        .for_each(|file| assert_intact(&engine, file));
    engine.assert_clean();
}

#[test]
fn small_files_share_pages() {
    let engine = Engine::flash(MEMORY, large_pages(32));
    let files: Vec<_> = (0..160)
        .map(|index| add(&engine, &index.to_string(), 250))
        .collect();
    assert_eq!(
        rise(&engine, Counter::DataWrites, || engine.drain().unwrap()),
        160 * 256 / 2048
    );
    let in_order = || files.iter().for_each(|&file| assert_intact(&engine, file));
    assert_eq!(
        rise(&engine, Counter::DataReads, in_order),
        160 * 256 / 2048
    );
    assert_eq!(engine.fs.attributes(files[0]).unwrap().allocated, 256);
}

#[test]
fn reading_programs_nothing_and_calls_on_metadata_do_not_touch_the_chip() {
    let engine = Engine::flash(MEMORY, large_pages(128));
    let files: Vec<_> = (0..50)
        .map(|index| add(&engine, &index.to_string(), 1 + index * 5000))
        .collect();
    engine.drain().unwrap();
    let engine = Engine::mount(engine.medium);
    files.iter().for_each(|&file| assert_intact(&engine, file));
    engine.medium.poison(MEMORY..MEMORY + 16 * MIB);
    for (name, file) in engine.list(InodeNo::ROOT).unwrap() {
        engine.run(&Operation::Chmod(name.clone(), 0o600)).unwrap();
        engine
            .truncate(file, engine.attributes(&name).size / 2)
            .unwrap();
        engine
            .run(&Operation::Rename {
                from: name,
                to: "last".to_owned(),
                mode: RenameMode::Replace,
            })
            .unwrap();
        engine.run_mover();
    }
    engine.remove("last").unwrap();
    let work = [
        Counter::DataWrites,
        Counter::DataErases,
        Counter::DataErrors,
    ];
    assert_eq!(work.map(|it| engine.fs.counter(it)), [0; 3]);
    assert_eq!(engine.wear().free, 126);
}

#[test]
fn a_mount_reads_only_the_labels_and_as_much_when_the_chip_is_full() {
    let engine = Engine::flash(MEMORY, large_pages(128));
    let reads = || {
        engine.fs.checkpoint().unwrap();
        engine
            .medium
            .poison(MEMORY + (256 << 10)..MEMORY + 16 * MIB);
        let reads = engine
            .medium
            .reads_of(|| _ = Engine::mount(engine.medium.clone()))
            .len();
        engine.medium.poison(0..0);
        reads
    };
    let empty = reads();
    fill(&engine, || 30_000);
    assert!(reads() <= empty * 12 / 10);
}

#[test]
fn overwritten_new_and_cleaned_contents_go_to_segments_of_their_own() {
    let engine = Engine::flash(MEMORY, large_pages(64));
    let [survivor, _] =
        [("survivor", BLOCK), ("dead", 200_000)].map(|(name, len)| add(&engine, name, len));
    engine.drain().unwrap();
    engine.remove("dead").unwrap();
    let [hot, cold] = ["hot", "cold"].map(|name| add(&engine, name, 9000));
    let engine = Engine::mount(engine.medium);
    engine.write(hot, 0, &pattern(hot.0, 9000)).unwrap();
    engine.drain().unwrap();
    while engine.fs.clean_step().unwrap() {}
    let log = engine.fs.store().log().unwrap();
    let state = |file| {
        log.segment(log.geometry().segment_of(address(&engine, file, 0)))
            .unwrap()
            .state
    };
    assert_eq!(
        [hot, cold, survivor].map(state),
        [Stream::Hot, Stream::Cold, Stream::Cleaner].map(SegmentState::Written)
    );
}

#[test]
fn a_segment_is_cleaned_before_there_is_need_only_below_the_threshold_of_its_stream() {
    for (is_hot, live, expected) in [
        (false, 25, true),
        (false, 26, false),
        (true, 19, true),
        (true, 20, false),
    ] {
        let engine = Engine::flash(MEMORY, large_pages(64));
        let file = add(&engine, "file", 32 * BLOCK);
        if is_hot {
            engine.write(file, 0, &[1]).unwrap();
        }
        engine.drain().unwrap();
        engine.truncate(file, live * BLOCK).unwrap();
        assert_eq!(
            Engine::mount(engine.medium).fs.clean_step(),
            Ok(expected),
            "{is_hot} {live}"
        );
    }
}

#[test]
fn a_burst_ends_with_cleaning_for_the_next() {
    let engine = Engine::flash(MEMORY, large_pages(128));
    let (files, _) = fill(&engine, || 40_000);
    (0..files.len())
        .step_by(2)
        .for_each(|index| engine.remove(&format!("filler-{index}")).unwrap());
    add(&engine, "more", 3 * MIB);
    engine.run_mover();
    assert!(engine.wear().free >= engine.fs.superblock().chip().unwrap().floor(0) + 3);
}

#[test]
fn a_full_chip_of_mixed_sizes_takes_overwrites_for_ever() {
    for shape in [
        large_pages(64),
        small_pages(512),
        ChipShape {
            page: 8192,
            segment: 768 << 10,
            segments: 32,
        },
    ] {
        let (engine, mut rng) = (Engine::flash(MEMORY, shape), Rng::with_seed(1));
        let (files, _) = fill(&engine, || rng.usize(1..60_000));
        assert!(engine.fs.data_space().unwrap().free <= 33 * BLOCK);
        let cleaned = || engine.fs.counter(Counter::BytesCleaned);
        for _ in (0..20_000).take_while(|_| cleaned() < 4 * u64::from(shape.segment)) {
            let file = *rng.choice(&files).unwrap();
            let contents = pattern(file.0, engine.fs.attributes(file).unwrap().size as usize);
            let start = rng.usize(..=contents.len());
            assert_eq!(
                engine.write(file, start as u64, &contents[start..]),
                Ok(contents.len() - start)
            );
        }
        assert!(cleaned() >= 4 * u64::from(shape.segment), "{shape:?}");
        files
            .into_iter()
            .for_each(|file| assert_intact(&engine, file));
        engine.assert_clean();
        engine.clear(InodeNo::ROOT).unwrap();
        assert_eq!(engine.wear().free, shape.segments - 2);
    }
}

#[test]
fn the_cleaner_finds_blocks_that_a_collapse_has_shifted() {
    let engine = Engine::flash(MEMORY, large_pages(64));
    let file = add(&engine, "file", 64 * BLOCK + 300);
    engine.drain().unwrap();
    let mut expected = pattern(file.0, 64 * BLOCK as usize + 300);
    for start in [40, 3].map(|block| block * BLOCK as usize) {
        engine
            .fallocate(file, Fallocate::Collapse, start as u64, 20 * BLOCK)
            .unwrap();
        expected.drain(start..start + 20 * BLOCK as usize);
    }
    let engine = Engine::mount(engine.medium);
    while engine.fs.clean_step().unwrap() {}
    assert_eq!(engine.wear().free, 61);
    assert!(engine.read(file, 0, MIB as usize).unwrap() == expected);
    engine.assert_clean();
}

#[test]
fn after_two_hundred_passes_with_half_the_data_static_no_block_is_worn_half_as_much_again() {
    let wear = wear_out(small_pages(128), 200);
    println!("{wear:?}");
    assert!(
        u64::from(wear.most_erases * wear.good()) * 2 <= wear.erases * 3 && wear.least_erases > 100
    );
}

#[test]
fn an_impossible_chip_is_refused() {
    let shape = large_pages(1024);
    for shape in [
        ChipShape { page: 1, ..shape },
        ChipShape {
            page: 2112,
            ..shape
        },
        ChipShape {
            segment: 0,
            ..shape
        },
        ChipShape {
            segment: 8 << 20,
            ..shape
        },
        ChipShape {
            segments: 31,
            ..shape
        },
        ChipShape {
            segments: u32::MAX,
            ..shape
        },
    ] {
        assert!(
            matches!(ChipGeometry::new(shape), Err(Error::Invalid(_))),
            "{shape:?}"
        );
    }
    assert_eq!(ChipGeometry::new(shape).unwrap().address(SegmentNo(8)), MIB);
}
