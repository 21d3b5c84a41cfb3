// SPDX-License-Identifier: GPL-2.0

//! Where contents go on the data device: MatBall's segments, EAR's groups, and what they cost.

use grainfs_engine::format::{DiskGeometry, BLOCK};
use grainfs_engine::store::data::extents::{Next, Segments};
use grainfs_engine::{Counter, Error, FileExtentKind, FileOffset, InodeNo, MoverOptions};
use grainfs_tests::engine::{Engine, DIRECTORY, MIB, REGULAR};
use grainfs_tests::model::operation::pattern;
use grainfs_tests::workloads::ear::{directory, Aged, Ear, DIRECTORIES};
use grainfs_tools::estimate::{disk_of, for_capacity};
use grainfs_tools::layout::Layout;
use grainfs_tools::usage::Usage;

fn segments(extent: u32, threshold: u32) -> Segments {
    Segments::of(DiskGeometry::new(4 * MIB, extent, threshold).unwrap())
}

pub fn add(engine: &Engine, path: &str, len: u64) -> InodeNo {
    let file = engine.create(path, &REGULAR).unwrap();
    assert_eq!(
        engine.write(file, 0, &pattern(file.0, len as usize)),
        Ok(len as usize)
    );
    file
}

/// The block of the data device that `file` starts at.
pub fn first_block(engine: &Engine, file: InodeNo) -> u64 {
    let file_extent = engine.fs.file_extent(file, FileOffset(0)).unwrap().unwrap();
    assert_eq!(file_extent.kind, FileExtentKind::Moved);
    file_extent.address / BLOCK
}

/// How far `counter` rises during `action`.
pub fn rise(engine: &Engine, counter: Counter, action: impl FnOnce()) -> u64 {
    let before = engine.fs.counter(counter);
    action();
    engine.fs.counter(counter) - before
}

fn score(engine: &Engine) -> f64 {
    let mut layout = Layout::default();
    engine
        .pieces(None)
        .iter()
        .for_each(|piece| layout.add(piece));
    layout.score().unwrap()
}

#[test]
fn a_file_that_ends_at_block_165_is_followed_at_168() {
    assert_eq!(
        segments(256, 32).after(165),
        Next {
            level: 2,
            index: 3,
            position: 168
        }
    );
    let engine = Engine::pair(8 * MIB, 8 * MIB);
    let files =
        [("first", 166), ("second", 2)].map(|(name, blocks)| add(&engine, name, blocks * BLOCK));
    files
        .iter()
        .for_each(|&file| engine.fs.move_out(file).unwrap());
    assert_eq!(
        files.map(|file| first_block(&engine, file) - DiskGeometry::FIRST.0),
        [0, 168]
    );
}

#[test]
fn level_one_has_21_segments_and_the_matrices_are_the_papers() {
    let matrices: Vec<_> = segments(256, 32).matrices().collect();
    assert_eq!(matrices[0].segments(), 21);
    // On level two, the segments of index 5 have two parents, and those of index 6 have one.
    assert_eq!(matrices[1].0[6], [2, 2, 2, 2, 2, 2, 0, 0]);
    assert_eq!(matrices[1].0[7], [1, 1, 1, 1, 1, 1, 1, 0]);
    let levels = [(64, 16), (64, 32), (256, 16), (256, 32)];
    assert_eq!(
        levels.map(|(extent, threshold)| segments(extent, threshold).matrices().count()),
        [2, 1, 4, 3]
    );
}

#[test]
fn a_lower_threshold_never_leaves_a_larger_hole() {
    for last in 0..256 {
        let next = [2, 4, 8, 16, 32].map(|threshold| segments(256, threshold).after(last).position);
        assert!(
            next.is_sorted() && last < next[0] && next[4] <= 256 && next[4] - last <= 16,
            "{last}"
        );
    }
}

#[test]
fn a_mix_of_small_and_large_files_fills_nine_tenths_of_the_data_device() {
    for (extent, threshold) in [(64, 16), (64, 32), (256, 16), (256, 32)] {
        let geometry = DiskGeometry::new(128 * MIB, extent, threshold).unwrap();
        let (engine, mut rng) = (
            Engine::with_geometry(8 * MIB, geometry),
            fastrand::Rng::with_seed(1),
        );
        for index in 0.. {
            let len = if index % 50 == 0 {
                rng.usize(500_000..3_000_000)
            } else {
                rng.usize(1..40_000)
            };
            let file = engine.create(&index.to_string(), &REGULAR);
            match file.and_then(|file| engine.write(file, 0, &vec![1; len])) {
                Err(Error::NoSpace) => break,
                Err(error) => panic!("{error}"),
                // Every small write of its own leaves a gap before the next segment.
                Ok(_) if index % 3 == 0 => _ = engine.fs.move_out(file.unwrap()),
                Ok(_) => engine.run_mover(),
            }
        }
        let mut layout = Layout::default();
        engine
            .pieces(None)
            .iter()
            .for_each(|piece| layout.add(piece));
        let share = layout.data as f64 / geometry.bytes() as f64;
        println!("{extent} blocks, threshold {threshold}: file bytes are {share:.4} of the device");
        assert!(share >= 0.9 && engine.fs.data_space().unwrap().free == 0);
        engine.assert_clean();
    }
}

#[test]
fn the_files_of_a_directory_share_one_write_and_one_read() {
    let engine = Engine::pair(8 * MIB, 8 * MIB);
    ["a", "b"]
        .into_iter()
        .for_each(|path| _ = engine.create(path, &DIRECTORY).unwrap());
    let files: Vec<_> = (0..16)
        .map(|index| add(&engine, &format!("{}/{index}", ["a", "b"][index % 2]), 7000))
        .collect();
    // The other two write the label.
    assert_eq!(
        rise(&engine, Counter::DataWrites, || engine.drain().unwrap()),
        3
    );
    let of_a: Vec<u64> = files
        .iter()
        .step_by(2)
        .map(|&file| first_block(&engine, file))
        .collect();
    assert!(
        of_a.windows(2).all(|pair| pair[0] + 2 == pair[1]),
        "{of_a:?}"
    );

    let engine = Engine::mount(engine.medium);
    let read_all = || {
        for (_, file) in engine.list(engine.resolve("a").unwrap()).unwrap() {
            assert!(engine.read(file, 0, 8000).unwrap() == pattern(file.0, 7000));
        }
    };
    assert_eq!(rise(&engine, Counter::DataReads, read_all), 1);
}

#[test]
fn a_fragment_is_laid_beside_the_rest_of_its_file_only_if_that_needs_no_read() {
    for is_at_hand in [false, true] {
        let engine = Engine::pair(8 * MIB, 8 * MIB);
        let file = add(&engine, "file", 40 * BLOCK);
        add(&engine, "in the way", BLOCK);
        engine.drain().unwrap();
        if is_at_hand {
            engine.read(file, 0, 1).unwrap();
        }
        let change = || {
            engine
                .write(file, 40 * BLOCK, &[7; BLOCK as usize])
                .unwrap();
            engine.drain().unwrap();
        };
        assert_eq!(rise(&engine, Counter::DataReads, change), 0);
        assert_eq!(
            score(&engine),
            if is_at_hand { 1.0 } else { 1.0 - 1.0 / 40.0 }
        );
    }
}

/// What EAR's ageing has come to.
#[derive(Debug)]
struct AgeingCosts {
    score: f64,
    /// The bytes that the ageing has read from the disk, and has written to it.
    traffic: [u64; 2],
    /// The requests for each file when all directories are read afterwards.
    requests_per_file: f64,
    /// The bytes that those requests read, as a multiple of the files' blocks.
    read_over_stored: f64,
}

#[test]
fn ageing_keeps_a_layout_score_of_95_percent_and_groups_save_requests_for_little_traffic() {
    let [with, without] = [true, false].map(|group_writes| {
        let mut engine = Engine::pair(8 * MIB, 96 * MIB);
        engine
            .fs
            .set_mover_options(MoverOptions {
                group_writes,
                eager: false,
            })
            .unwrap();
        let ear = Ear::run(&mut engine, 96 * MIB);
        engine.drain().unwrap();
        engine.assert_clean();
        let traffic = [Counter::DataBytesRead, Counter::DataBytesWritten];
        let traffic = traffic.map(|counter| engine.fs.counter(counter));
        let mut engine = Engine::mount(engine.medium);
        engine
            .fs
            .set_mover_options(MoverOptions {
                group_writes,
                eager: false,
            })
            .unwrap();
        for path in (0..DIRECTORIES).map(directory) {
            for (name, _) in engine.list(engine.resolve(&path).unwrap()).unwrap() {
                engine.read_whole(&format!("{path}/{name}"));
            }
        }
        let files = || (0..DIRECTORIES).flat_map(|index| ear.files(index));
        let stored: u64 = files().map(|(_, size)| size.next_multiple_of(BLOCK)).sum();
        AgeingCosts {
            score: score(&engine),
            traffic,
            requests_per_file: engine.fs.counter(Counter::DataReads) as f64
                / files().count() as f64,
            read_over_stored: engine.fs.counter(Counter::DataBytesRead) as f64 / stored as f64,
        }
    });
    println!("{with:?}, and without group writes {without:?}");
    assert!(with.score >= 0.95 && with.score > without.score);
    assert!(with.requests_per_file < without.requests_per_file && with.read_over_stored <= 2.0);
    assert!(with.traffic.iter().sum::<u64>() <= 1_200_000_000);
}

#[test]
fn files_of_4_mb_need_under_a_five_hundredth_of_their_size_as_the_estimate_says() {
    const FILE: u64 = 4_000_000;
    let (engine, bytes) = (Engine::pair(16 * MIB, 800 * MIB), vec![0xa5; FILE as usize]);
    let (estimate, empty) = (
        for_capacity(disk_of(800 * MIB).unwrap(), FILE, Default::default()).unwrap(),
        engine.free(),
    );
    engine.create("0000000000000000", &DIRECTORY).unwrap();
    for index in 0..estimate.totals.files {
        let file = engine
            .create(&format!("0000000000000000/{index:016}"), &REGULAR)
            .unwrap();
        for (piece, offset) in bytes.chunks(128 << 10).zip((0..).step_by(128 << 10)) {
            assert_eq!(engine.stream(file, offset, piece), Ok(piece.len()));
            engine.run_mover();
        }
        engine.fs.pack_tail(file).unwrap();
    }
    engine.drain().unwrap();
    let mut usage = Usage::default();
    engine
        .pieces(None)
        .iter()
        .for_each(|piece| usage.add(piece));
    let (taken, error) = (
        empty - engine.free(),
        estimate.metadata_bytes as f64 / usage.metadata() as f64 - 1.0,
    );
    println!(
        "{taken} bytes for {} of files; the estimate is off by {error:.4}",
        estimate.totals.file_bytes
    );
    assert!(taken * 500 <= estimate.totals.file_bytes && error.abs() <= 0.02);
}
