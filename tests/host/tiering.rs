// SPDX-License-Identifier: GPL-2.0

//! What comes back from the data device, what reading it costs, and whom a slow reader delays.

use crate::extents::{add, rise};
use crate::mover::{assert_intact, local_bytes};
use crate::policies::{file_with, set};
use grainfs_engine::format::BLOCK;
use grainfs_engine::{Counter, Fallocate, FileOffset, InodeNo, MoverOptions};
use grainfs_tests::engine::{large_pages, Engine, MIB, REGULAR};
use grainfs_tests::model::operation::{pattern, TEXT};
use std::sync::mpsc;
use std::time::Duration;

/// A request to the disk that has got its bytes, and does not return until the test lets it.
struct Stall {
    has_begun: mpsc::Receiver<()>,
    end: mpsc::Sender<()>,
}

impl Stall {
    fn next_read(engine: &Engine) -> Self {
        let ((began, has_begun), (end, may_end)) = (mpsc::channel(), mpsc::channel());
        engine.medium.after_next_disk_read(move || {
            began.send(()).unwrap();
            let waited = may_end.recv_timeout(Duration::from_secs(120));
            waited.expect("other calls wait for this request");
        });
        Self { has_begun, end }
    }
}

/// Reads all of `file` in calls of `piece` bytes, with the background work in between.
fn read_through(engine: &Engine, file: InodeNo, piece: usize) -> Vec<u8> {
    let mut all = Vec::new();
    loop {
        let bytes = engine.read(file, all.len() as u64, piece).unwrap();
        engine.maintain_if_wanted();
        if bytes.is_empty() {
            return all;
        }
        all.extend(bytes);
    }
}

#[test]
fn the_third_pass_over_a_moved_tree_reads_nothing_from_the_data_device() {
    for policy in ["", "protect=parity", "compress=lz4"] {
        let engines = [
            Engine::pair(16 * MIB, 32 * MIB),
            Engine::flash(16 * MIB, large_pages(256)),
        ];
        for engine in engines {
            set(&engine, "", policy);
            let sizes = (0..200).map(|index| 1 + index * 997 % 40_000);
            let make = |size: u64| (add(&engine, &size.to_string(), size), size);
            let tree: Vec<_> = sizes.chain([2 * MIB + 5]).map(make).collect();
            engine.drain().unwrap();
            let pass = |piece| {
                for &(file, size) in &tree {
                    assert!(read_through(&engine, file, piece) == pattern(file.0, size as usize));
                }
            };
            assert_eq!(rise(&engine, Counter::BytesRecalled, || pass(1000)), 0);
            pass(1 << 17);
            let engine = Engine::mount(engine.medium.clone());
            let third =
                || (tree.iter()).for_each(|&(file, size)| assert_intact(&engine, file, size));
            assert_eq!(rise(&engine, Counter::DataReads, third), 0, "{policy}");
            engine.assert_clean();
        }
    }
}

#[test]
fn only_the_blocks_of_a_large_file_that_are_read_again_come_back() {
    let engine = Engine::pair(4 * MIB, 32 * MIB);
    let file = add(&engine, "file", 16 * MIB);
    engine.drain().unwrap();
    for block in (1..50).chain([7, 30]).map(|index| index * 5) {
        engine.read(file, block * BLOCK, BLOCK as usize).unwrap();
        engine.maintain_if_wanted();
    }
    assert_eq!(local_bytes(&engine, file), 2 * BLOCK);
    assert_intact(&engine, file, 16 * MIB);
}

#[test]
fn a_file_that_is_sent_out_on_request_stays_until_it_is_read_twice_again() {
    let engine = Engine::pair(8 * MIB, 8 * MIB);
    let file = add(&engine, "file", MIB);
    for round in 0..4 {
        match round % 2 {
            0 => engine.fs.move_out(file).unwrap(),
            _ => engine.drain().unwrap(),
        }
        for expected in [0, MIB] {
            read_through(&engine, file, 1 << 16);
            assert_eq!(local_bytes(&engine, file), expected, "round {round}");
        }
    }
}

#[test]
fn one_pass_brings_no_chunk_back_though_the_access_time_changes_in_between() {
    let engine = Engine::pair(8 * MIB, 8 * MIB);
    let file = file_with(&engine, "file", "protect=checksum", &pattern(1, 500_000));
    engine.drain().unwrap();
    for offset in (0..500_000).step_by(10_000) {
        engine.read(file, offset, 10_000).unwrap();
        engine.fs.set_accessed(file, engine.now).unwrap();
        engine.maintain_if_wanted();
    }
    assert_eq!(engine.fs.counter(Counter::BytesRecalled), 0);
}

#[test]
fn nothing_comes_back_while_the_disk_fails_writes_and_failed_reads_leave_the_buffers_working() {
    let engine = Engine::pair(8 * MIB, 8 * MIB);
    let moved = add(&engine, "moved", 100_000);
    engine.drain().unwrap();
    engine.medium.poison(9 * MIB..16 * MIB);
    (0..1000).for_each(|_| assert!(engine.read(moved, 0, 100_000).is_err()));
    engine.medium.poison(0..0);
    engine.medium.fail_disk_writes(9 * MIB..16 * MIB);
    assert!(engine.fs.move_out(add(&engine, "stuck", BLOCK)).is_err());
    let passes = || (0..3).for_each(|_| _ = read_through(&engine, moved, 1 << 17));
    assert_eq!(rise(&engine, Counter::DataReads, passes), 1);
    assert_eq!(local_bytes(&engine, moved), 0);
}

#[test]
fn many_slow_streams_each_read_their_blocks_once() {
    const STREAMS: u64 = 10;
    let engine = Engine::pair(8 * MIB, 32 * MIB);
    let files: Vec<_> = (0..STREAMS)
        .map(|it| add(&engine, &it.to_string(), MIB))
        .collect();
    engine.drain().unwrap();
    let before = engine.fs.counter(Counter::DataBytesRead);
    std::thread::scope(|scope| {
        let (engine, mut waiting) = (&engine, Vec::new());
        for &file in &files {
            let stall = Stall::next_read(engine);
            let reader = scope.spawn(move || assert_intact(engine, file, MIB));
            stall.has_begun.recv().unwrap();
            waiting.push((stall, reader));
        }
        for (stall, reader) in waiting.into_iter().rev() {
            stall.end.send(()).unwrap();
            reader.join().unwrap();
        }
    });
    let read = engine.fs.counter(Counter::DataBytesRead) - before;
    assert_eq!(read, STREAMS * MIB);
}

#[test]
fn reading_more_than_fits_fills_only_free_memory_and_sends_nothing_out() {
    let engine = Engine::pair(8 * MIB, 32 * MIB);
    let file = add(&engine, "file", 16 * MIB);
    engine.drain().unwrap();
    let passes = || (0..4).for_each(|_| _ = read_through(&engine, file, 1 << 16));
    assert_eq!(rise(&engine, Counter::DataWrites, passes), 0);
    assert!((4 * MIB..5 * MIB).contains(&local_bytes(&engine, file)));
    assert_intact(&engine, file, 16 * MIB);
}

#[test]
fn nothing_comes_back_to_a_cold_file_or_under_an_eager_mover() {
    for (policy, eager) in [("placement=cold", false), ("", true)] {
        let engine = Engine::pair(8 * MIB, 8 * MIB);
        let file = file_with(&engine, "file", policy, &pattern(1, 100_000));
        let options = MoverOptions {
            eager,
            ..MoverOptions::default()
        };
        engine.fs.set_mover_options(options).unwrap();
        engine.drain().unwrap();
        (0..3).for_each(|_| _ = read_through(&engine, file, 1 << 16));
        engine.maintain();
        assert_eq!(engine.fs.counter(Counter::BytesRecalled), 0);
    }
}

#[test]
fn the_hot_placement_brings_a_file_back_unless_it_is_too_large() {
    let engine = Engine::pair(8 * MIB, 32 * MIB);
    let [small, large] =
        [("small", MIB + 300), ("large", 5 * MIB)].map(|(name, len)| add(&engine, name, len));
    engine.drain().unwrap();
    for path in ["", "small", "large"] {
        set(&engine, path, "placement=hot");
    }
    let local = [small, large].map(|file| local_bytes(&engine, file));
    assert_eq!(local, [MIB + 300, 0]);
    assert_intact(&engine, small, MIB + 300);
}

#[test]
fn a_moved_compressed_file_is_read_ahead() {
    let engine = Engine::pair(8 * MIB, 32 * MIB);
    let text = pattern(TEXT, 16 * MIB as usize);
    let file = file_with(&engine, "file", "compress=lz4", &text);
    engine.drain().unwrap();
    let stored = engine.fs.data_space().unwrap().used;
    let read = || assert!(engine.read(file, 0, text.len()).unwrap() == text);
    let requests = rise(&engine, Counter::DataReads, read);
    assert!(
        stored < 15 * MIB && requests <= stored / MIB + 3,
        "{requests}"
    );
}

#[test]
fn a_slow_reader_holds_up_no_other_call_and_leaves_no_stale_buffer() {
    let engine = Engine::pair(4 * MIB, 16 * MIB);
    let slow = add(&engine, "slow", 3 * BLOCK);
    engine.drain().unwrap();
    let Stall { has_begun, end } = Stall::next_read(&engine);
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| engine.read(slow, 0, 3 * BLOCK as usize).unwrap());
        has_begun.recv().unwrap();
        // These go to blocks that the request has already read ahead.
        let behind = add(&engine, "behind", 5 * BLOCK);
        engine.write(slow, 0, &[9; BLOCK as usize]).unwrap();
        add(&engine, "stream", 8 * MIB);
        engine.drain().unwrap();
        end.send(()).unwrap();
        let mut expected = pattern(slow.0, 3 * BLOCK as usize);
        expected[..BLOCK as usize].fill(9);
        assert!(reader.join().unwrap() == expected);
        assert_intact(&engine, behind, 5 * BLOCK);
    });
}

#[test]
fn a_writer_that_waits_for_old_bytes_holds_no_lock() {
    for policy in ["", "protect=parity", "compress=lz4"] {
        let (engine, text) = (Engine::pair(4 * MIB, 16 * MIB), pattern(TEXT, 300_000));
        let slow = file_with(&engine, "slow", policy, &text);
        engine.drain().unwrap();
        let Stall { has_begun, end } = Stall::next_read(&engine);
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| engine.write(slow, 5000, b"new"));
            has_begun.recv().unwrap();
            // These need the inode's lock, and the workspace.
            engine.set_xattr(slow, "user.a", Some(b"1")).unwrap();
            file_with(&engine, "other", "compress=lz4", &text);
            end.send(()).unwrap();
            assert_eq!(writer.join().unwrap(), Ok(3));
        });
        assert_eq!(
            engine.read(slow, 4999, 4).unwrap(),
            [text[4999], b'n', b'e', b'w']
        );
    }
}

/// The reads of the medium for each of 4,000 random writes to a moved file of `blocks`, each of
/// which is an extent of its own.
fn reads_for_a_random_write(blocks: u64) -> u64 {
    let engine = Engine::pair(4 * MIB, 256 * MIB);
    let (file, mut rng) = (
        engine.create("file", &REGULAR).unwrap(),
        fastrand::Rng::with_seed(1),
    );
    let write = |block: u64| {
        let bytes = [block as u8; BLOCK as usize];
        engine.write(file, 2 * block * BLOCK, &bytes).unwrap();
        engine.maintain_if_wanted();
    };
    (0..blocks).for_each(write);
    engine.drain().unwrap();
    engine.medium.take_traffic();
    (0..4000).for_each(|_| write(rng.u64(..blocks)));
    let reads = engine.medium.take_traffic().reads / 4000;
    engine.drain().unwrap();
    assert_eq!(local_bytes(&engine, file), 0);
    engine.assert_clean();
    reads
}

#[test]
fn the_mover_finds_random_writes_without_walking_the_map() {
    let [few, many] = [4000, 40_000].map(reads_for_a_random_write);
    println!("{few} and {many} reads for each write");
    // The larger map is deeper. A walk in each burst would take over ten times as many.
    assert!(many <= 2 * few, "{few} and {many}");
}

#[test]
fn the_mover_finds_scattered_contents_wherever_a_call_has_put_them() {
    for policy in ["", "protect=checksum", "compress=lz4"] {
        let engine = Engine::pair(16 * MIB, 64 * MIB);
        let file = file_with(&engine, "file", policy, &pattern(TEXT, 12 * MIB as usize));
        let scatter = || {
            for at in [9, 1, 5, 3, 11, 5].map(|mib| mib * MIB + 5000) {
                engine.write(file, at, &pattern(at, 70_000)).unwrap();
            }
        };
        let assert_all_goes = |what: &str| {
            engine.drain().unwrap();
            assert_eq!(local_bytes(&engine, file), 0, "{policy}: {what}");
        };
        assert_all_goes("one write");
        scatter();
        assert_all_goes("scattered writes");

        scatter();
        engine.medium.fail_disk_writes(17 * MIB..80 * MIB);
        assert!(engine.drain().is_err());
        engine.medium.fail_disk_writes(0..0);
        assert_all_goes("a failed batch");

        for block in [2000, 10, 1000] {
            let offset = FileOffset(block * BLOCK);
            engine.fs.backing(file, offset, BLOCK, true).unwrap();
        }
        engine.fs.note_unmapped(file);
        engine.fs.pack_tail(file).unwrap();
        assert_all_goes("stores");

        for mode in [Fallocate::Insert, Fallocate::Collapse] {
            scatter();
            let outcome = engine.fallocate(file, mode, 2 * MIB, MIB / 2);
            assert_eq!(outcome.is_ok(), policy.is_empty());
            assert_all_goes("a shift");
        }
        engine.assert_clean();
    }
}
