// SPDX-License-Identifier: GPL-2.0

//! Seeded random operations against the model, with checks and remounts on the way.

use grainfs_engine::InodeNo;
use grainfs_tests::engine::{Engine, MIB};
use grainfs_tests::generate::{Generator, Profile};
use grainfs_tests::model::Model;
use grainfs_tests::operation::Subject;
use rustix::io::Errno;

/// Returns how many operations found the device full.
fn run(seed: u64, profile: Profile, device: u64, operations: usize, may_fill: bool) -> usize {
    println!("seed {seed}, {profile:?}");
    let mut engine = Engine::new(device);
    let fresh = engine.free();
    let (mut model, mut generator, mut refused) =
        (Model::default(), Generator::new(seed, profile), 0);
    for count in 1..=operations {
        let operation = generator.next(&model);
        refused += usize::from(model.check(&mut engine, &operation, may_fill) == Err(Errno::NOSPC));
        if count % (operations / 5) == 0 {
            engine = Engine::mount(engine.medium.clone());
            model.close_all();
        }
        if count % (operations / 20) == 0 {
            assert_eq!(
                engine.snapshot().difference(&model.snapshot()),
                None,
                "after {count} operations"
            );
            engine.assert_clean();
            let remounted = Engine::peek(&engine.medium);
            assert_eq!(engine.fs.space(), remounted.space(), "a reservation has leaked");
        }
    }
    engine.clear(InodeNo::ROOT).unwrap();
    engine.assert_clean();
    assert!(
        fresh.abs_diff(engine.free()) <= 8192,
        "{} bytes are free, and {fresh} were",
        engine.free()
    );
    refused
}

#[test]
fn mixed_operations_match_the_model() {
    for seed in 0..20 {
        run(seed, Profile::MIXED, 16 * MIB, 5000, false);
    }
}

#[test]
fn large_directories_match_the_model() {
    for seed in 0..2 {
        run(seed, Profile::NAMES, 16 * MIB, 20_000, false);
    }
}

#[test]
fn large_sparse_files_match_the_model() {
    for seed in 0..4 {
        run(seed, Profile::DATA, 96 * MIB, 4000, false);
    }
}

#[test]
fn a_device_that_keeps_filling_up_matches_the_model() {
    let crowded = Profile { paths: 900, max_size: 100_000, ..Profile::MIXED };
    let large = Profile { paths: 30, ..Profile::DATA };
    for (seed, profile) in [large, large, crowded, crowded].into_iter().enumerate() {
        let refused = run(seed as u64, profile, 4 * MIB, 10_000, true);
        assert!(refused > 100, "the device was full only {refused} times");
    }
}
