// SPDX-License-Identifier: GPL-2.0

//! What the engine does for page faults.

use grainfs_engine::{Backing, Error, Fallocate, FileOffset};
use grainfs_tests::engine::{Engine, MIB, REGULAR};
use grainfs_tests::workloads::fill::fill_one;

#[test]
fn a_packed_tail_is_never_mapped_and_is_packed_again_after_a_crash() {
    let engine = Engine::new(4 * MIB);
    let file = engine.create("file", &REGULAR).unwrap();
    engine.write(file, 0, &b"old".repeat(20)).unwrap();
    engine.medium.take_traffic();
    assert_eq!(
        engine.fs.backing(file, FileOffset(0), 4096, false),
        Ok(Backing::Shared)
    );
    assert_eq!(engine.medium.take_traffic().bytes_stored, 0);
    engine.store(file, 0, b"n").unwrap();
    assert_eq!(engine.attributes("file").allocated, 4096);
    let engine = Engine::mount(engine.medium);
    assert_eq!(
        (
            engine.attributes("file").allocated,
            engine.read(file, 0, 3).unwrap()
        ),
        (128, b"nld".to_vec())
    );
    assert!(engine.fs.orphans().unwrap().is_empty());
}

#[test]
fn a_last_block_with_stale_bytes_is_copied_or_cleaned() {
    let engine = Engine::new(4 * MIB);
    let file = engine.create("file", &REGULAR).unwrap();
    engine.write(file, 0, &[1; 4050]).unwrap();
    assert_eq!(
        Engine::peek(&engine.medium).backing(file, FileOffset(0), 4096, false),
        Ok(Backing::Shared)
    );
    assert_eq!(
        engine.mapped_page(file, 0).unwrap()[4049..],
        [&[1][..], &[0; 46]].concat()
    );
    assert!(matches!(
        Engine::peek(&engine.medium).backing(file, FileOffset(0), 4096, false),
        Ok(Backing::Blocks { .. })
    ));
}

#[test]
fn holes_and_preallocated_space_get_aligned_large_blocks() {
    let engine = Engine::new(32 * MIB);
    let file = engine.create("file", &REGULAR).unwrap();
    engine
        .fallocate(file, Fallocate::Allocate { keep_size: false }, 0, 4 * MIB)
        .unwrap();
    engine.truncate(file, 8 * MIB).unwrap();
    for offset in [0, 6, 2, 4].map(|mib| mib * MIB) {
        let backing = engine
            .fs
            .backing(file, FileOffset(offset), 2 * MIB, true)
            .unwrap();
        assert!(
            matches!(backing, Backing::Blocks { address, len } if address % (2 * MIB) == 0 && len == 2 * MIB),
            "{backing:?}"
        );
    }
    assert!(engine
        .read(file, 0, 8 << 20)
        .unwrap()
        .iter()
        .all(|&byte| byte == 0));
}

#[test]
fn a_store_on_a_full_device_fails_and_harms_nothing() {
    let mut engine = Engine::new(4 * MIB);
    let file = engine.create("file", &REGULAR).unwrap();
    engine.write(file, 0, b"old").unwrap();
    fill_one(&mut engine, "ballast");
    assert_eq!(engine.store(file, 0, b"new"), Err(Error::NoSpace));
    assert_eq!(engine.mapped_page(file, 0).unwrap()[..4], *b"old\0");
    engine.assert_clean();
}
