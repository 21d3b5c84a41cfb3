// SPDX-License-Identifier: GPL-2.0

//! Each allocation of the engine fails in turn.

use grainfs_engine::{Error, Result};
use grainfs_tests::crash::starts::start;
use grainfs_tests::crash::steps::{MOVES, STEPS};
use grainfs_tests::crash::{Allowed, EDITS};
use grainfs_tests::engine::Engine;
use grainfs_tests::images::damage::VICTIMS;
use grainfs_tests::model::operation::{Operation, Subject};
use grainfs_tests::simulated::platform::failing_allocation;
use grainfs_tests::simulated::{Effort, Simulated};

#[test]
fn a_mount_without_memory_fails_and_the_next_one_recovers() {
    let image = &VICTIMS[1].bytes;
    let expected = Engine::mount(Simulated::holding(image.clone())).snapshot();
    for index in 0.. {
        let medium = Simulated::holding(image.clone());
        let (outcome, failed): (Result<Engine>, _) =
            failing_allocation(index, || Engine::try_mount(medium.clone()));
        if !failed {
            assert!(outcome.is_ok() && index > 500);
            break;
        }
        assert_eq!(outcome.err(), Some(Error::NoMemory), "allocation {index}");
        if medium.bytes() != *image {
            let engine = Engine::mount(medium);
            engine.assert_clean();
            assert_eq!(
                engine.snapshot().difference(&expected),
                None,
                "allocation {index}"
            );
        }
    }
}

#[test]
fn a_call_without_memory_fails_whole_and_can_be_made_again() {
    let largest = |_: &mut _| Operation::Xattr {
        path: "a".to_owned(),
        name: "user.x".to_owned(),
        len: Some(65_536),
    };
    let mut failures = 0;
    for name in [
        "small",
        "deep",
        "thinned",
        "pair-mixed",
        "pair-short",
        "chip-dirty",
        "policy-parity-lz4",
    ] {
        let moves = match name.split_once('-') {
            Some(("policy", _)) => EDITS,
            Some(_) => MOVES,
            None => &[],
        };
        for (step, plan) in STEPS
            .iter()
            .chain(moves)
            .copied()
            .chain([("xattr-largest", largest as fn(&mut _) -> _)])
        {
            let mount = || start(name).unwrap().saved.mount(0, Effort::Thorough);
            let with_memory = {
                let mut rig = mount();
                let operation = plan(&mut rig);
                rig.engine.run(&operation)
            };
            for index in 0.. {
                let mut rig = mount();
                let (operation, before) = (plan(&mut rig), rig.model.clone());
                let (outcome, failed) = failing_allocation(index, || rig.engine.run(&operation));
                if !failed {
                    break;
                }
                // A write can end after its first step, and a read of the data device can do with
                // less. Any call can do without an entry in a cache.
                if outcome.is_ok() {
                    let (mut after, found) = (before.clone(), rig.engine.snapshot());
                    after.apply(&operation).unwrap();
                    let allowed = Allowed::new(&before, &operation, &after, None);
                    assert!(
                        found == after.snapshot() || !moves.is_empty() && allowed.admits(&found),
                        "{name},{step}"
                    );
                    continue;
                }
                assert!(
                    outcome == Err(Error::NoMemory) || outcome == with_memory,
                    "{name},{step}: allocation {index}: {outcome:?}"
                );
                rig.engine.assert_clean();
                let found = Engine::mount(Simulated::holding(rig.engine.medium.bytes())).snapshot();
                // A policy stands, whatever becomes of the contents.
                let mut after = before.clone();
                if let Operation::Policy(..) = operation {
                    after.apply(&operation).unwrap();
                }
                assert!(
                    Allowed::new(&before, &operation, &after, None).admits(&found),
                    "{name},{step}"
                );
                _ = rig.prepare(&operation);
                rig.engine.assert_clean();
                failures += 1;
            }
        }
    }
    assert!(failures > 0);
}
