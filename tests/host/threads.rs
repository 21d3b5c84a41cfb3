// SPDX-License-Identifier: GPL-2.0

//! The engine under several threads, with no VFS to keep them apart.

use grainfs_engine::{Error, InodeNo};
use grainfs_tests::engine::{Engine, DIRECTORY, MIB, REGULAR};
use grainfs_tests::generate::{Generator, Profile};
use grainfs_tests::model::Model;
use grainfs_tests::operation::{pattern, Operation, Subject};

#[test]
fn threads_that_share_blocks_and_a_directory_keep_their_own_bytes() {
    // Small enough that they fight over the last blocks.
    let engine = Engine::new(4 * MIB);
    let fresh = engine.free();
    let work = |thread: u64| {
        let mut rng = fastrand::Rng::with_seed(thread);
        let mut files = vec![Vec::<u8>::new(); 150];
        for _ in 0..15_000 {
            let index = rng.usize(..files.len());
            let (path, contents) = (format!("{thread}-{index}"), &mut files[index]);
            let Ok(file) = engine.resolve(&path).or_else(|_| engine.create(&path, &REGULAR)) else {
                continue;
            };
            assert!(engine.read(file, 0, contents.len() + 1).unwrap() == *contents, "{path}");
            if rng.u8(..8) == 0 {
                engine.remove(&path).unwrap();
                contents.clear();
                continue;
            }
            let bytes = pattern(rng.u64(..), rng.choice([60, 200, 900, 4000]).unwrap());
            match engine.write(file, contents.len() as u64, &bytes) {
                Ok(written) => contents.extend(&bytes[..written]),
                Err(error) => assert_eq!(error, Error::NoSpace),
            }
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|thread| _ = scope.spawn(move || work(thread))));
    engine.assert_clean();
    engine.clear(InodeNo::ROOT).unwrap();
    assert!(fresh - engine.free() <= 8192);
}

#[test]
fn threads_that_race_for_the_same_names_leave_a_sound_tree() {
    let engine = Engine::new(16 * MIB);
    engine.create("0", &DIRECTORY).unwrap();
    let work = |thread: u64| {
        // Each follows a model of its own, so its paths are those that the others use too.
        let profile = Profile { paths: 6, directory_odds: 2, ..Profile::MIXED };
        let (mut model, mut generator, mut done) =
            (Model::default(), Generator::new(thread, profile), 0);
        for count in 0..40_000 {
            if count % 40 == 0 {
                model = Model::default();
            }
            let operation = generator.next(&model);
            _ = model.apply(&operation);
            if !matches!(operation, Operation::Open(_) | Operation::Close(_)) {
                match engine.run(&operation) {
                    Err(error @ (Error::Corrupt(_) | Error::Io | Error::TransactionTooLarge)) => {
                        panic!("{operation:?}: {error}")
                    }
                    outcome => done += usize::from(outcome.is_ok()),
                }
            }
        }
        assert!(done > 1000, "only {done} operations succeeded");
    };
    std::thread::scope(|scope| (0..4).for_each(|thread| _ = scope.spawn(move || work(thread))));
    engine.assert_clean();
}
