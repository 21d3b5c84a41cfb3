// SPDX-License-Identifier: GPL-2.0

//! What calls cost the medium and the allocator, in counts and never in time.

use grainfs_engine::format::{BLOCK, GROUP_BYTES};
use grainfs_engine::{Counter, FileOffset, InodeNo};
use grainfs_tests::engine::{Engine, MIB, REGULAR};
use grainfs_tests::model::operation::pattern;
use grainfs_tests::simulated::platform::{failing_allocation, Steered};
use grainfs_tests::simulated::Simulated;
use grainfs_tests::workloads::ageing::Ageing;
use grainfs_tests::workloads::calls::Caller;
use grainfs_tests::workloads::wear;
use std::collections::BTreeSet;

const CALLS: usize = 2000;

/// The most fences of each of [`Caller::CALLS`], and the most bytes that it stores on average. A
/// creation is followed by its write, and an unlink by the deletion.
const LIMITS: [(u64, u64); 9] = [
    (2, 1947),
    (0, 0),
    (1, 531),
    (2, 711),
    (1, 1102),
    (1, 234),
    (1, 4501),
    (1, 4096),
    (0, 0),
];

#[test]
fn a_common_call_takes_one_fence_for_each_transaction_and_allocates_no_memory() {
    let engine = Engine::new(64 * MIB);
    let mut caller = Caller::new(&engine.fs, "d", CALLS).unwrap();
    engine.finish_orphans().unwrap();
    for ((name, call), (most_fences, most_bytes)) in
        Caller::<Steered>::CALLS.into_iter().zip(LIMITS)
    {
        let (mut fences, mut bytes) = (0, 0);
        for index in 0..CALLS {
            engine.medium.take_traffic();
            assert_eq!(
                failing_allocation(0, || call(&mut caller, index)),
                (Ok(()), false),
                "{name}"
            );
            let traffic = engine.medium.take_traffic();
            (fences, bytes) = (fences + traffic.fences, bytes + traffic.bytes_stored);
        }
        println!("{name}: {fences} fences and {bytes} bytes");
        assert!(fences <= most_fences * CALLS as u64, "{name}");
        assert!(bytes / CALLS as u64 <= most_bytes, "{name}");
    }
    engine.assert_clean();
}

#[test]
fn an_overwrite_in_the_same_tick_of_the_clock_is_one_fence() {
    let engine = Engine::new(4 * MIB);
    let file = engine.create("file", &REGULAR).unwrap();
    engine.write(file, 0, &[1; 9000]).unwrap();
    engine.medium.take_traffic();
    engine.write(file, 100, &[2; 5000]).unwrap();
    let traffic = engine.medium.take_traffic();
    assert_eq!((traffic.fences, traffic.bytes_stored), (1, 5000));
}

/// Appends 100 bytes `count` times.
fn append(engine: &Engine, file: InodeNo, contents: &mut Vec<u8>, count: usize) {
    for _ in 0..count {
        let (size, piece) = (contents.len() as u64, pattern(contents.len() as u64, 100));
        assert_eq!(engine.stream(file, size, &piece), Ok(100));
        contents.extend(piece);
    }
}

#[test]
fn a_log_that_is_streamed_in_bursts_is_never_copied_and_rests_packed() {
    let (engine, mut contents) = (Engine::new(4 * MIB), Vec::new());
    let file = engine.create("log", &REGULAR).unwrap();
    for _ in 0..100 {
        append(&engine, file, &mut contents, 13);
        let rested = engine.fs.rest_tail(file).unwrap();
        assert!(
            !rested.unpacked && rested.allocated < rested.size + 3 * 128,
            "{rested:?}"
        );
    }
    let copied = [Counter::BytesCopiedByGrowth, Counter::BytesCopiedByPacking];
    assert_eq!(copied.map(|counter| engine.fs.counter(counter)), [0, 0]);
    assert_eq!(engine.read(file, 0, 200_000).unwrap(), contents);
    engine.assert_clean();
}

#[test]
fn a_streamed_tail_is_packed_after_a_crash() {
    let (engine, mut contents) = (Engine::new(4 * MIB), Vec::new());
    let file = engine.create("log", &REGULAR).unwrap();
    append(&engine, file, &mut contents, 42);
    assert_eq!(engine.attributes("log").allocated, 2 * BLOCK);
    let engine = Engine::mount(Simulated::holding(engine.medium.bytes()));
    assert_eq!(engine.attributes("log").allocated, BLOCK + 128);
    assert_eq!(engine.read(file, 0, 5000).unwrap(), contents);
    engine.assert_clean();
}

#[test]
fn a_large_file_has_few_extents_and_gives_them_back_piece_by_piece() {
    let engine = Engine::new(64 * MIB);
    let (file, contents) = (
        engine.create("large", &REGULAR).unwrap(),
        pattern(1, 50 << 20),
    );
    let free = engine.free();
    for (piece, offset) in contents.chunks(1 << 20).zip((0..).step_by(1 << 20)) {
        assert_eq!(engine.write(file, offset, piece), Ok(piece.len()));
    }
    assert!(engine.pieces(Some(file)).len() <= 3);
    engine.assert_clean();
    engine
        .fallocate(
            file,
            grainfs_engine::Fallocate::Zero { keep_size: true },
            5 * MIB,
            9 * MIB,
        )
        .unwrap();
    engine
        .fallocate(
            file,
            grainfs_engine::Fallocate::Punch,
            21 * MIB + 5,
            7 * MIB,
        )
        .unwrap();
    engine.truncate(file, 41 * MIB + 9).unwrap();
    let mut expected = contents[..(41 << 20) + 9].to_vec();
    expected[5 << 20..14 << 20].fill(0);
    expected[(21 << 20) + 5..(28 << 20) + 5].fill(0);
    assert!(engine.read(file, 0, 50 << 20).unwrap() == expected);
    engine.assert_clean();
    engine.truncate(file, 0).unwrap();
    assert_eq!(engine.free(), free);
}

#[test]
fn most_free_space_of_an_aged_device_still_makes_huge_pages() {
    let (device, mut engine) = (128 * MIB, Engine::new(128 * MIB));
    Ageing::new(20_000).run_at(&mut engine, device, 70, 6, Engine::free);
    let (file, groups) = (
        engine.create("large", &REGULAR).unwrap(),
        engine.free() / GROUP_BYTES,
    );
    let is_huge = |&group: &u64| {
        let offset = group * GROUP_BYTES;
        engine
            .write(file, offset, &vec![1; GROUP_BYTES as usize])
            .is_ok()
            && engine
                .fs
                .file_extent(file, FileOffset(offset))
                .unwrap()
                .is_some_and(|it| {
                    it.end.0 >= offset + GROUP_BYTES
                        && it.address.abs_diff(it.start.0) % GROUP_BYTES == 0
                })
    };
    let huge = (0..groups).take_while(is_huge).count() as u64;
    println!("{huge} of {groups}");
    assert!(2 * huge >= groups, "{huge} of {groups}");
}

/// Whether the first 2 MiB of `file` can be mapped as one huge page.
fn starts_with_a_huge_page(engine: &Engine, file: InodeNo) -> bool {
    let first = engine.fs.file_extent(file, FileOffset(0)).unwrap().unwrap();
    first.end.0 >= GROUP_BYTES && first.address % GROUP_BYTES == 0
}

#[test]
fn a_file_that_is_sized_first_or_written_in_large_pieces_starts_with_a_huge_page() {
    let engine = Engine::new(128 * MIB);
    for round in 0..3 {
        for (size, piece) in [(0, 64 << 10), (0, 128 << 10), (0, MIB), (3 * MIB, BLOCK)] {
            let create = |kind| engine.create(&format!("{kind} {round} {piece}"), &REGULAR);
            let (small, large) = (create("small").unwrap(), create("large").unwrap());
            engine.write(small, 0, &[1; 20_000]).unwrap();
            engine.truncate(large, size).unwrap();
            let bytes = vec![1; piece as usize];
            for offset in (0..3 * MIB).step_by(bytes.len()) {
                engine.write(large, offset, &bytes).unwrap();
            }
            assert!(starts_with_a_huge_page(&engine, large), "{round}: {piece}");
        }
    }
    engine.assert_clean();
}

#[test]
fn files_that_only_look_large_take_few_empty_groups() {
    let engine = Engine::new(128 * MIB);
    let group_of_new_file = |index| {
        let file = engine.create(&format!("{index}"), &REGULAR).unwrap();
        engine.write(file, 0, &vec![1; 64 << 10]).unwrap();
        let first = engine.fs.file_extent(file, FileOffset(0)).unwrap().unwrap();
        first.address / GROUP_BYTES
    };
    let groups: BTreeSet<u64> = (0..60).map(group_of_new_file).collect();
    assert!(groups.len() <= 6, "{groups:?}");
}

#[test]
fn no_line_takes_a_write_for_every_hundred_operations() {
    for (device, files, operations) in [(384, 20_000, 300_000), (1024, 10_000, 1_000_000)] {
        let counts = wear::measure(device * MIB, files, operations)
            .unwrap()
            .counts;
        let most = *counts.last().unwrap() as usize;
        assert!(most <= operations / 100, "{files}: {most}");
    }
}
