// SPDX-License-Identifier: GPL-2.0

//! The counts of errors that outlive a mount, and opening without the data device.

use grainfs_engine::format::{StatusWord, Superblock};
use grainfs_engine::ioctl::Status;
use grainfs_engine::space_map::Purpose;
use grainfs_engine::{Error, FileKind, Filesystem, Structure};
use grainfs_tests::engine::{Engine, MIB, REGULAR};
use grainfs_tests::images::specimen;
use grainfs_tests::model::operation::Subject;
use grainfs_tests::simulated::platform::let_seconds_pass;
use grainfs_tests::simulated::Simulated;
use grainfs_tools::host::crc32c;

fn status_after_a_crash(engine: &Engine) -> Status {
    Engine::peek(&engine.medium).status().unwrap()
}

#[test]
fn errors_are_counted_across_mounts_until_they_are_reset() {
    let mut medium = Engine::pair(4 * MIB, 4 * MIB).medium;
    for mount in 1..=2 {
        let engine = Engine::mount(medium);
        let file = engine.create(&format!("{mount}"), &REGULAR).unwrap();
        engine.write(file, 0, &[1; 9000]).unwrap();
        engine.drain().unwrap();
        engine.medium.poison(4 * MIB..8 * MIB);
        assert_eq!(engine.read(file, 0, 10), Err(Error::DataIo));
        engine.medium.poison(0..0);
        let now = let_seconds_pass(10);
        assert_eq!(engine.maintain(), []);
        let status = status_after_a_crash(&engine);
        assert!(status.data_errors >= mount);
        assert_eq!(
            (status.corruption_errors, status.last_error),
            (0, now as u64)
        );
        assert_eq!(engine.fs.status().unwrap().data_errors, status.data_errors);
        medium = engine.medium;
    }
    let engine = Engine::mount(medium);
    engine.fs.reset_errors().unwrap();
    let status = status_after_a_crash(&engine);
    assert_eq!((status.data_errors, status.last_error), (0, 0));
}

#[test]
fn damage_that_stops_all_transactions_is_still_recorded() {
    let engine = Engine::new(4 * MIB);
    assert!(!engine.fs.note_error(Error::NoSpace));
    assert!(engine
        .fs
        .note_error(Structure::Superblock.invalid("a test")));
    engine.fs.halt();
    engine.fs.save_health().unwrap();
    assert_ne!(engine.fs.status().unwrap().flags & Status::HALTED, 0);
    assert_eq!(status_after_a_crash(&engine).corruption_errors, 1);
}

#[test]
fn a_read_only_mount_stores_no_count_and_a_damaged_word_counts_as_zero() {
    let engine = Engine::new(4 * MIB);
    engine.fs.record_scrub(3).unwrap();
    let mut image = engine.image();
    image.write(StatusWord::LastScrub.address(), b"damage");
    let engine = Engine::read_only(&Simulated::holding(image.clone()));
    engine.fs.note_error(Error::Io);
    engine.fs.save_health().unwrap();
    let status = engine.fs.status().unwrap();
    assert_eq!(
        (status.media_errors, status.scrub_damage, status.last_scrub),
        (1, 3, 0)
    );
    assert!(engine.medium.bytes() == image);
}

#[test]
fn without_the_data_device_each_file_is_right_or_gives_an_error() {
    for image in [
        specimen::pair(),
        specimen::chip(),
        specimen::policies_on_disk(),
        specimen::trailing_parity(),
    ] {
        let medium = Simulated::holding(image);
        let whole = Engine::read_only(&medium);
        let superblock = Superblock::load(&medium, Superblock::PRIMARY, crc32c).unwrap();
        let degraded: Engine =
            Engine::on(Filesystem::open_with(medium, None, superblock, false).unwrap());
        assert_ne!(degraded.fs.status().unwrap().flags & Status::DEGRADED, 0);
        let mut affected = 0;
        for (path, (state, _)) in whole.snapshot().0 {
            let file = degraded.resolve(&path).unwrap();
            if state.kind != FileKind::Regular {
                continue;
            }
            let mut has_failed = false;
            for (index, block) in state.contents.chunks(4096).enumerate() {
                match degraded.read(file, index as u64 * 4096, 4096) {
                    Ok(bytes) => assert!(bytes == block, "{path}"),
                    Err(_) => has_failed = true,
                }
            }
            let pieces = degraded.pieces(Some(file));
            let is_moved = pieces.iter().any(|it| it.purpose() == Some(Purpose::Moved));
            assert!(is_moved || !has_failed, "{path}");
            affected += u32::from(has_failed);
        }
        assert!(affected > 0);
    }
}
