// SPDX-License-Identifier: GPL-2.0

//! The engine under several threads, with no VFS to keep them apart.

use grainfs_engine::{Counter, Error, InodeNo};
use grainfs_tests::engine::{Engine, DIRECTORY, MIB, REGULAR};
use grainfs_tests::model::generate::{Generator, Profile};
use grainfs_tests::model::operation::{pattern, Operation, Subject};
use grainfs_tests::model::Model;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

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
            let Ok(file) = engine
                .resolve(&path)
                .or_else(|_| engine.create(&path, &REGULAR))
            else {
                continue;
            };
            assert!(
                engine.read(file, 0, contents.len() + 1).unwrap() == *contents,
                "{path}"
            );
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
        let profile = Profile {
            paths: 6,
            directory_odds: 2,
            ..Profile::MIXED
        };
        let (mut model, mut generator, mut done) =
            (Model::default(), Generator::new(thread, profile), 0);
        for count in 0..40_000 {
            if count % 40 == 0 {
                model = Model::default();
            }
            let operation = generator.next(&model);
            _ = model.apply(&operation);
            // Only the VFS keeps a mapped block from being freed.
            if !matches!(
                operation,
                Operation::Open(_) | Operation::Close(_) | Operation::Store { .. }
            ) {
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

#[test]
fn files_are_used_while_another_thread_moves_them() {
    let (engine, done) = (Engine::new(8 * MIB), AtomicBool::new(false));
    let work = |thread: u64| {
        let mut rng = fastrand::Rng::with_seed(thread);
        let mut files: Vec<(String, InodeNo, Vec<u8>)> = Vec::new();
        for round in 0..60 {
            for index in 0..300 {
                let (path, bytes) = (
                    format!("{thread}-{round}-{index}"),
                    pattern(rng.u64(..), rng.usize(1..2000)),
                );
                let file = engine.create(&path, &REGULAR).unwrap();
                assert_eq!(engine.write(file, 0, &bytes), Ok(bytes.len()));
                files.push((path, file, bytes));
            }
            rng.shuffle(&mut files);
            files
                .drain(60..)
                .for_each(|(path, ..)| engine.remove(&path).unwrap());
            for (path, file, bytes) in &mut files {
                assert_eq!(engine.write(*file, bytes.len() as u64, b"more"), Ok(4));
                bytes.extend(b"more");
                assert!(
                    engine.resolve(path) == Ok(*file)
                        && engine.read(*file, 0, 9999).unwrap() == *bytes
                );
            }
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                engine.fs.compact().unwrap();
            }
        });
        let outcomes = [0, 1, 2]
            .map(|thread| scope.spawn(move || work(thread)))
            .map(|thread| thread.join());
        done.store(true, Relaxed);
        assert!(outcomes.iter().all(Result::is_ok));
    });
    assert!(engine.fs.counter(Counter::InodesMoved) > 100);
    engine.assert_clean();
}
