// SPDX-License-Identifier: GPL-2.0

//! What goes to the data device and when, and what happens if that is full, fails or is the wrong
//! one.

use crate::extents::{add, first_block, rise};
use grainfs_engine::format::{DataLabel, BLOCK};
use grainfs_engine::platform::Medium;
use grainfs_engine::space_map::Purpose;
use grainfs_engine::{
    Backing, Counter, Error, Fallocate, FileOffset, Filesystem, InodeNo, Mismatch, Refusal,
};
use grainfs_tests::engine::{Engine, DIRECTORY, MIB, REGULAR};
use grainfs_tests::model::operation::{pattern, Operation, RenameMode};
use grainfs_tests::simulated::platform::Steered;
use grainfs_tests::simulated::{Bytes, Simulated};

const MEMORY: u64 = 4 * MIB;

pub fn local_bytes(engine: &Engine, file: InodeNo) -> u64 {
    let pieces = engine.pieces(Some(file)).into_iter();
    pieces
        .filter(|it| it.purpose() == Some(Purpose::Data))
        .map(|it| u64::from(it.used))
        .sum()
}

#[track_caller]
pub fn assert_intact(engine: &Engine, file: InodeNo, len: u64) {
    assert!(engine.read(file, 0, len as usize + 1).unwrap() == pattern(file.0, len as usize));
}

/// Appends to a new file until there is no room, and returns it.
fn fill(engine: &Engine) -> InodeNo {
    let (file, mut size) = (engine.create("filler", &REGULAR).unwrap(), 0);
    loop {
        match engine.write(file, size, &[1; 1 << 16]) {
            Ok(written) => size += written as u64,
            Err(error) => break assert_eq!(error, Error::NoSpace),
        }
    }
    file
}

#[test]
fn calls_on_names_and_attributes_never_touch_the_data_device() {
    let engine = Engine::pair(MEMORY, 16 * MIB);
    engine.create("d", &DIRECTORY).unwrap();
    (0..50).for_each(|index| _ = add(&engine, &format!("d/{index}"), 1 + index * 5000));
    engine.drain().unwrap();
    // Mounting reads the label, and nothing else.
    engine.medium.poison(MEMORY + MIB..MEMORY + 16 * MIB);
    let engine = Engine::mount(engine.medium);
    engine.medium.poison(MEMORY..MEMORY + 16 * MIB);
    for (name, file) in engine.list(engine.resolve("d").unwrap()).unwrap() {
        let rename = Operation::Rename {
            from: format!("d/{name}"),
            to: name.clone(),
            mode: RenameMode::Replace,
        };
        engine.run(&rename).unwrap();
        engine
            .truncate(file, engine.attributes(&name).size / 2)
            .unwrap();
        engine.remove(&name).unwrap();
    }
    assert_eq!(
        (
            engine.fs.counter(Counter::DataErrors),
            engine.fs.data_space().unwrap().used
        ),
        (0, 0)
    );
}

#[test]
fn cold_files_go_out_in_bursts_and_hot_and_tiny_ones_stay() {
    let engine = Engine::pair(16 * MIB, 128 * MIB);
    let [cold, hot, tiny] = [("cold", 50_000), ("hot", 50_000), ("tiny", 1000)]
        .map(|(name, len)| add(&engine, name, len));
    let (stream, mut busy) = (engine.create("stream", &REGULAR).unwrap(), 0);
    for step in 0..1024 {
        if step % 16 == 0 {
            assert_intact(&engine, hot, 50_000);
        }
        engine.write(stream, step << 16, &[2; 1 << 16]).unwrap();
        busy += u64::from(rise(&engine, Counter::DataWrites, || engine.run_mover()) > 0);
    }
    assert_eq!(
        [cold, hot, tiny].map(|file| local_bytes(&engine, file)),
        [0, 50_000, 1000]
    );
    let [writes, bytes, reads] = [
        Counter::DataWrites,
        Counter::DataBytesWritten,
        Counter::DataReads,
    ]
    .map(|it| engine.fs.counter(it));
    assert!(
        busy <= 16 && bytes / writes > MIB / 2 && reads == 0,
        "{busy} bursts, {writes} writes, {reads} reads"
    );
}

#[test]
fn files_from_before_the_mount_and_beyond_the_movers_memory_go_out_too() {
    let engine = Engine::pair(MEMORY, 64 * MIB);
    // Ten times as many as it has entries, and tiny, so that they leave last.
    let files: Vec<_> = (0..10_000)
        .map(|index| add(&engine, &index.to_string(), 200))
        .collect();
    let engine = Engine::mount(engine.medium);
    let files = files
        .into_iter()
        .chain((10_000..15_000).map(|index| add(&engine, &index.to_string(), 200)));
    files
        .collect::<Vec<_>>()
        .into_iter()
        .for_each(|file| assert_intact(&engine, file, 200));
    engine.drain().unwrap();
    assert_eq!(engine.fs.data_space().unwrap().used, 15_000 * BLOCK);
    engine.assert_clean();
}

#[test]
fn readahead_is_bounded_and_only_for_a_reader_that_goes_in_order() {
    let engine = Engine::pair(MEMORY, 64 * MIB);
    let file = add(&engine, "file", 32 * MIB);
    engine.drain().unwrap();
    let read = |offset| _ = engine.read(file, offset, BLOCK as usize).unwrap();
    let at_random = || (1..100).for_each(|index| read(index * 61 * BLOCK));
    assert_eq!(rise(&engine, Counter::DataBytesRead, at_random), 99 * BLOCK);
    assert_eq!(rise(&engine, Counter::DataBytesRead, || read(0)), MIB);
    let in_order = || (0..32 * MIB).step_by(BLOCK as usize).for_each(read);
    assert!(rise(&engine, Counter::DataReads, in_order) <= 33);
}

#[test]
fn a_mapped_file_stays_until_it_is_unmapped() {
    let engine = Engine::pair(MEMORY, 16 * MIB);
    let file = add(&engine, "file", 2 * BLOCK);
    let backing = || {
        engine
            .fs
            .backing(file, FileOffset(0), BLOCK, false)
            .unwrap()
    };
    let mapped = backing();
    engine.drain().unwrap();
    assert!(matches!(mapped, Backing::Blocks { .. }) && backing() == mapped);
    assert_eq!(
        (
            engine.fs.move_out(file),
            engine.fs.next_mapped(InodeNo::ROOT)
        ),
        (Err(Error::Busy), Some(file))
    );
    engine.fs.note_unmapped(file);
    engine.drain().unwrap();
    assert_eq!(backing(), Backing::Shared);
}

#[test]
fn a_file_comes_back_only_if_it_fits() {
    let engine = Engine::pair(MEMORY, 32 * MIB);
    let [small, large] =
        [("small", MIB + 300), ("large", 8 * MIB)].map(|(name, len)| add(&engine, name, len));
    engine.drain().unwrap();
    assert_eq!(engine.fs.move_in(large), Err(Error::NoSpace));
    assert_eq!(
        (engine.fs.move_in(small), local_bytes(&engine, small)),
        (Ok(()), MIB + 300)
    );
    assert_intact(&engine, large, 8 * MIB);
    assert_intact(&engine, small, MIB + 300);
}

#[test]
fn when_both_devices_are_full_overwriting_preallocated_space_and_deleting_work() {
    let engine = Engine::pair(MEMORY, 32 * MIB);
    let (old, reserved) = (
        add(&engine, "old", 8 * MIB),
        engine.create("reserved", &REGULAR).unwrap(),
    );
    engine
        .fallocate(
            reserved,
            Fallocate::Allocate { keep_size: false },
            0,
            12 * MIB,
        )
        .unwrap();
    let filler = fill(&engine);
    let name = |index: u32| engine.set_xattr(filler, &format!("user.{index:_>200}"), Some(b""));
    assert_eq!((0..).map(name).find_map(Result::err), Some(Error::NoSpace));
    assert_eq!(engine.fs.data_space().unwrap().free, 0);
    assert_eq!(
        engine
            .fallocate(old, Fallocate::Allocate { keep_size: true }, 0, 9 * MIB)
            .err(),
        Some(Error::NoSpace)
    );
    for (file, len) in [(reserved, 12 * MIB), (old, 8 * MIB)] {
        for (piece, offset) in pattern(file.0, len as usize)
            .chunks(10_000)
            .zip((0..).step_by(10_000))
        {
            assert_eq!(
                engine.write(file, offset, piece),
                Ok(piece.len()),
                "at {offset}"
            );
        }
        assert_intact(&engine, file, len);
    }
    engine.truncate(filler, 1).unwrap();
    engine.clear(InodeNo::ROOT).unwrap();
    engine.assert_clean();
    add(&engine, "new", 30 * MIB);
}

#[test]
fn a_packed_block_that_must_stay_does_not_hold_back_the_rest_of_its_file() {
    let engine = Engine::pair(MEMORY, 16 * MIB);
    let file = add(&engine, "file", 100);
    assert_eq!(
        engine
            .fallocate(
                file,
                Fallocate::Allocate { keep_size: false },
                BLOCK,
                16 * MIB
            )
            .err(),
        Some(Error::NoSpace)
    );
    fill(&engine);
    for offset in (BLOCK..8 * MIB).step_by(1 << 16) {
        assert_eq!(
            engine.write(file, offset, &[1; 1 << 16]),
            Ok(1 << 16),
            "at {offset}"
        );
    }
}

#[test]
fn preallocating_the_rest_of_a_moved_tail_gives_it_a_whole_block() {
    let engine = Engine::pair(MEMORY, 16 * MIB);
    let file = add(&engine, "file", 100);
    engine.fs.move_out(file).unwrap();
    let file = engine
        .fallocate(file, Fallocate::Allocate { keep_size: false }, 0, BLOCK)
        .unwrap();
    assert_eq!((file.size, file.allocated), (BLOCK, BLOCK));
}

#[test]
fn persistent_memory_that_is_full_of_metadata_refuses_writers_and_lets_them_delete() {
    let engine = Engine::pair(MEMORY, 256 * MIB);
    let make = |index: u32| {
        engine.write(
            engine.create(&format!("{index:_>200}"), &REGULAR)?,
            0,
            &[1; 5000],
        )
    };
    assert_eq!((0..).map(make).find_map(Result::err), Some(Error::NoSpace));
    assert!(
        engine.fs.space().unwrap().inodes > 8000
            && engine.fs.data_space().unwrap().free > 100 * MIB
    );
    engine.clear(InodeNo::ROOT).unwrap();
    engine.assert_clean();
}

#[test]
fn a_failed_write_leaves_the_contents_in_the_persistent_memory() {
    let engine = Engine::pair(MEMORY, 16 * MIB);
    let file = add(&engine, "file", MIB);
    engine
        .medium
        .fail_disk_writes(MEMORY + MIB..MEMORY + 16 * MIB);
    assert_eq!(
        (engine.fs.move_out(file), engine.drain()),
        (Err(Error::DataIo), Err(Error::DataIo))
    );
    fill(&engine);
    assert_eq!(
        (
            local_bytes(&engine, file),
            engine.fs.data_space().unwrap().used
        ),
        (MIB, 0)
    );
    assert_eq!(
        engine.fs.move_step(),
        Err(Error::DataIo),
        "the writer's failure is reported later"
    );

    // The mover passes over a bad spot.
    engine
        .medium
        .fail_disk_writes(MEMORY + 5 * MIB..MEMORY + 5 * MIB + 1);
    add(&engine, "more", 8 * MIB);
    assert_intact(&engine, file, MIB);
    engine.assert_clean();
}

#[test]
fn a_failed_read_is_an_error_for_its_file_alone() {
    let engine = Engine::pair(MEMORY, 16 * MIB);
    let files = ["a", "b", "c"].map(|name| add(&engine, name, 3 * BLOCK));
    engine.drain().unwrap();
    let bad = MEMORY + (first_block(&engine, files[1]) + 1) * BLOCK;
    engine.medium.poison(bad..bad + 512);
    assert_eq!(engine.read(files[1], BLOCK, 10), Err(Error::DataIo));
    assert_eq!(
        engine.read(files[1], 0, 20_000).map(|bytes| bytes.len()),
        Ok(BLOCK as usize)
    );
    assert_eq!(engine.write(files[1], BLOCK + 1, b"x"), Err(Error::DataIo));
    [files[0], files[2]]
        .into_iter()
        .for_each(|file| assert_intact(&engine, file, 3 * BLOCK));
    // Replacing the whole block needs no read.
    engine
        .write(
            files[1],
            BLOCK,
            &pattern(files[1].0, 2 * BLOCK as usize)[BLOCK as usize..],
        )
        .unwrap();
    assert_intact(&engine, files[1], 3 * BLOCK);
    engine.assert_clean();
}

#[test]
fn a_trim_discards_all_the_free_blocks_and_no_other() {
    let engine = Engine::pair(MEMORY, 16 * MIB);
    let files =
        [3 * MIB, 5000, 2 * MIB, 70_000].map(|len| (add(&engine, &len.to_string(), len), len));
    engine.drain().unwrap();
    engine.remove("5000").unwrap();
    let free = engine.fs.data_space().unwrap().free;
    assert_eq!(engine.fs.trim(0..u64::MAX, 0), Ok(free));
    assert!((8 * MIB..free).contains(&engine.fs.trim(0..u64::MAX, MIB).unwrap()));
    assert_eq!(engine.fs.trim(15 * MIB..16 * MIB, 0), Ok(MIB));
    let engine = Engine::mount(engine.medium);
    [0, 2, 3]
        .into_iter()
        .for_each(|at| assert_intact(&engine, files[at].0, files[at].1));
}

/// Why the persistent memory of `memory` is refused with the data device of `disk`. Nothing is
/// written.
fn refusal(memory: &Bytes, disk: &Bytes) -> Option<Error> {
    let [memory, disk] = [memory, disk].map(|bytes| Simulated::holding(bytes.clone()));
    let before = [memory.bytes(), disk.bytes()];
    let error =
        Filesystem::<Steered>::open_pair(memory.clone(), Some(disk.data_device(MEMORY)), true)
            .err();
    assert!(error.is_none() || before == [memory.bytes(), disk.bytes()]);
    error
}

#[test]
fn a_missing_wrong_smaller_or_stale_data_device_is_refused() {
    let engine = Engine::pair(MEMORY, 8 * MIB);
    let old = engine.medium.bytes();
    add(&engine, "file", 5000);
    engine.drain().unwrap();
    // A crash has left a record to replay.
    let new = grainfs_tests::images::specimen::cut(
        engine.medium.bytes(),
        &[Operation::Unlink("file".to_owned())],
        1,
    );
    let changed = |address, bytes: &[u8]| {
        let medium = Simulated::holding(new.clone());
        medium
            .store(address, bytes)
            .map(|()| medium.bytes())
            .unwrap()
    };
    let other = DataLabel {
        uuid: [1; 16],
        ..DataLabel::new(engine.fs.superblock(), grainfs_engine::format::Epoch(4))
    };
    let other = other.encode(grainfs_tools::host::crc32c);
    let (filesystem, device) = (8 * MIB, 7 * MIB);
    for (memory, disk, mismatch) in [
        (&new, &old, Mismatch::Stale),
        (&old, &new, Mismatch::Ahead),
        (&new, &changed(MEMORY, &other), Mismatch::Foreign),
        (
            &new,
            &changed(MEMORY, &[0; MIB as usize]),
            Mismatch::Unlabelled,
        ),
        (
            &new,
            &Bytes::of(&new.get(0, (MEMORY + device) as usize)),
            Mismatch::Truncated { filesystem, device },
        ),
        (
            &Engine::new(MEMORY).medium.bytes(),
            &new,
            Mismatch::Unwanted,
        ),
    ] {
        assert_eq!(
            refusal(memory, disk),
            Some(Error::Refused(Refusal::DataDevice(mismatch)))
        );
    }
    let alone = Filesystem::<Steered>::open(Simulated::holding(new.clone()), false);
    assert_eq!(
        alone.err(),
        Some(Error::Refused(Refusal::DataDeviceMissing))
    );
    for place in DataLabel::PLACES {
        assert_eq!(
            refusal(&new, &changed(MEMORY + place.address() + 20, b"torn")),
            None
        );
    }
}
