// SPDX-License-Identifier: GPL-2.0

//! Seeded random operations against the model, with checks and remounts on the way.

use grainfs_engine::{Counter, InodeNo, Policy};
use grainfs_tests::engine::{large_pages, small_pages, Engine, MIB};
use grainfs_tests::model::generate::{Generator, Profile};
use grainfs_tests::model::operation::{File, Subject};
use grainfs_tests::model::Model;
use grainfs_tests::simulated::{Simulated, Weakness};
use rustix::io::Errno;
use std::collections::HashMap;

/// Returns how many operations found the device full.
fn run(seed: u64, profile: Profile, device: u64, operations: usize, may_fill: bool) -> usize {
    run_on(Engine::new(device), seed, profile, operations, may_fill)
}

fn run_on(
    mut engine: Engine,
    seed: u64,
    profile: Profile,
    operations: usize,
    may_fill: bool,
) -> usize {
    println!("seed {seed}, {profile:?}");
    let fresh = engine.free();
    // Each check then compares the usage with a recount.
    if seed % 4 == 1 || seed % 4 == 2 {
        engine.fs.enable_quotas().unwrap();
    }
    let (mut model, mut generator, mut refused) =
        (Model::default(), Generator::new(seed, profile), 0);
    for count in 1..=operations {
        let operation = generator.next(&model);
        refused += usize::from(model.check(&mut engine, &operation, may_fill) == Err(Errno::NOSPC));
        if seed % 2 == 0 {
            engine.maintain_if_wanted();
        }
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
            // A change of policy that has found no room is finished by a scrub.
            if !may_fill {
                engine.assert_protected(&model.snapshot());
            }
            let remounted = Engine::peek(&engine.medium);
            assert_eq!(
                engine.fs.space(),
                remounted.space(),
                "a reservation has leaked"
            );
        }
    }
    engine.clear(InodeNo::ROOT).unwrap();
    (engine.fs.set_policy(InodeNo::ROOT, Policy::default(), None)).unwrap();
    assert_eq!(engine.fs.dictionaries().unwrap().len(), 0);
    engine.assert_clean();
    engine.fs.disable_quotas().unwrap();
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
fn files_whose_ends_are_inline_match_the_model_under_every_policy_and_on_every_store() {
    for (seed, policy_odds) in [0, 5, 5, 0].into_iter().enumerate() {
        let (seed, tiny) = (
            seed as u64,
            Profile {
                policy_odds,
                ..Profile::TINY
            },
        );
        run(seed, tiny, 4 * MIB, 8000, false);
        // The inline end then follows a block, or a tail that is on the data device.
        let moving = Profile {
            max_size: 4500,
            move_odds: 12,
            ..tiny
        };
        run_on(Engine::pair(4 * MIB, 16 * MIB), seed, moving, 3000, false);
        run_on(
            Engine::flash(4 * MIB, small_pages(400)),
            seed,
            moving,
            2000,
            false,
        );
    }
}

#[test]
fn files_with_dictionaries_match_the_model() {
    let moving = Profile {
        move_odds: 12,
        ..Profile::TRAINED
    };
    let small = Profile {
        max_size: 1200,
        ..Profile::TRAINED
    };
    for seed in 0..2 {
        run(seed, Profile::TRAINED, 32 * MIB, 3000, false);
        run(seed + 2, small, 8 * MIB, 5000, false);
        run_on(Engine::pair(4 * MIB, 32 * MIB), seed, moving, 2000, false);
    }
    let refused = run(
        1,
        Profile {
            paths: 300,
            ..Profile::TRAINED
        },
        4 * MIB,
        8000,
        true,
    );
    assert!(refused > 50, "the device was full only {refused} times");
}

/// `profile` with clones, deduplications and snapshots.
fn sharing(profile: Profile) -> Profile {
    Profile {
        share_odds: 4,
        ..profile
    }
}

/// The seeds of the runs with sharing. `SHARING_SEEDS` asks for a number of further ones.
fn sharing_seeds() -> std::ops::Range<u64> {
    std::env::var("SHARING_SEEDS").map_or(0..2, |count| 2..2 + count.parse::<u64>().unwrap())
}

#[test]
fn shared_contents_match_the_model_under_every_policy() {
    let large = Profile {
        max_size: 600_000,
        ..Profile::DATA
    };
    for seed in sharing_seeds() {
        for profile in [
            Profile::MIXED,
            Profile::TINY,
            Profile::POLICIES,
            Profile::TRAINED,
            large,
        ] {
            run(seed, sharing(profile), 48 * MIB, 2000, false);
        }
    }
}

#[test]
fn shared_contents_match_the_model_on_every_store() {
    for seed in sharing_seeds() {
        for profile in [Profile::MIXED, Profile::TRAINED] {
            let moving = Profile {
                move_odds: 12,
                ..sharing(profile)
            };
            run_on(Engine::pair(4 * MIB, 32 * MIB), seed, moving, 1500, false);
            run_on(
                Engine::flash(4 * MIB, large_pages(200)),
                seed,
                moving,
                1500,
                false,
            );
        }
    }
}

#[test]
fn shared_contents_on_a_device_that_keeps_filling_up_match_the_model() {
    for seed in sharing_seeds() {
        let profile = match seed % 2 {
            0 => Profile {
                paths: 30,
                ..Profile::DATA
            },
            _ => Profile {
                paths: 200,
                ..Profile::POLICIES
            },
        };
        let refused = run(
            seed,
            Profile {
                share_odds: 8,
                ..profile
            },
            4 * MIB,
            8000,
            true,
        );
        assert!(refused > 20, "the device was full only {refused} times");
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
    let crowded = Profile {
        paths: 900,
        max_size: 100_000,
        ..Profile::MIXED
    };
    let large = Profile {
        paths: 30,
        ..Profile::DATA
    };
    for (seed, profile) in [large, large, crowded, crowded].into_iter().enumerate() {
        let refused = run(seed as u64, profile, 4 * MIB, 10_000, true);
        assert!(refused > 100, "the device was full only {refused} times");
    }
}

#[test]
fn files_that_move_between_the_devices_match_the_model() {
    for seed in 0..6 {
        let profile = Profile {
            move_odds: 12,
            ..Profile::MIXED
        };
        run_on(Engine::pair(16 * MIB, 16 * MIB), seed, profile, 5000, false);
    }
}

#[test]
fn files_far_larger_than_the_persistent_memory_match_the_model() {
    for seed in 0..4 {
        let profile = Profile {
            paths: 20,
            max_xattr: 2000,
            ..Profile::DATA
        };
        run_on(Engine::pair(4 * MIB, 128 * MIB), seed, profile, 4000, false);
    }
}

/// Workloads that keep filling a data device: two with a few large files, and two with many files.
fn filling_profiles() -> [Profile; 4] {
    let crowded = Profile {
        paths: 2000,
        max_size: 200_000,
        move_odds: 200,
        ..Profile::MIXED
    };
    let large = Profile {
        paths: 30,
        move_odds: 50,
        ..Profile::DATA
    };
    [large, large, crowded, crowded]
}

#[test]
fn a_pair_that_keeps_filling_up_matches_the_model() {
    for (seed, profile) in filling_profiles().into_iter().enumerate() {
        let refused = run_on(
            Engine::pair(4 * MIB, 4 * MIB),
            seed as u64,
            profile,
            10_000,
            true,
        );
        assert!(refused > 100, "the devices were full only {refused} times");
    }
}

#[test]
fn files_that_move_to_a_chip_with_weak_blocks_match_the_model() {
    for seed in 0..4 {
        let shape = [large_pages(128), small_pages(1024)][seed as usize / 2];
        let medium = Simulated::with_chip(16 * MIB, shape);
        let engine = Engine::on_chip(medium.clone(), 16 * MIB);
        for block in (5..shape.segments).step_by(23) {
            medium.chip().weaken(
                block,
                [Weakness::Erase, Weakness::Program(block as u8 % 32)][block as usize % 2],
            );
        }
        run_on(
            engine,
            seed,
            Profile {
                move_odds: 12,
                ..Profile::MIXED
            },
            5000,
            false,
        );
        assert!(Engine::mount(medium).wear().bad > 0);
    }
}

#[test]
fn a_chip_that_keeps_filling_up_and_being_cleaned_matches_the_model() {
    for (seed, profile) in filling_profiles().into_iter().enumerate() {
        let engine = Engine::flash(4 * MIB, [large_pages(40), small_pages(300)][seed % 3 % 2]);
        let medium = engine.medium.clone();
        let refused = run_on(engine, seed as u64, profile, 10_000, true);
        let wear = Engine::mount(medium).wear();
        assert!(
            refused > 100 && wear.erases > wear.segments.into(),
            "full {refused} times: {wear:?}"
        );
    }
}

#[test]
fn policies_and_transactions_match_the_model_on_every_store() {
    let moving = Profile {
        move_odds: 15,
        ..Profile::POLICIES
    };
    for seed in 0..2 {
        run(seed, Profile::POLICIES, 32 * MIB, 4000, false);
        run_on(Engine::pair(4 * MIB, 32 * MIB), seed, moving, 2500, false);
        run_on(
            Engine::flash(4 * MIB, large_pages(200)),
            seed,
            moving,
            2500,
            false,
        );
    }
}

#[test]
fn policies_and_transactions_on_a_device_that_keeps_filling_up_match_the_model() {
    let refused = run(
        0,
        Profile {
            paths: 200,
            ..Profile::POLICIES
        },
        4 * MIB,
        8000,
        true,
    );
    assert!(refused > 100, "the device was full only {refused} times");
}

#[test]
fn files_keep_their_numbers_while_their_count_swings_and_reclamation_is_forced() {
    for seed in 0..4 {
        let profile = Profile {
            max_size: 6000,
            data_percent: 25,
            compact_odds: 15,
            ..Profile::MIXED
        };
        let (mut engine, mut model) = (Engine::new(8 * MIB), Model::default());
        let (mut generator, mut numbers) = (Generator::new(seed, profile), HashMap::new());
        for round in 0..40 {
            generator.aim_at(if round % 8 < 5 { 600 } else { 10 });
            for _ in 0..1000 {
                let operation = generator.next(&model);
                _ = model.check(&mut engine, &operation, false);
            }
            assert_eq!(engine.snapshot().difference(&model.snapshot()), None);
            engine.assert_clean();
            for (path, _) in model.paths() {
                let (id, number) = (model.id(&File::Named(path.clone())), engine.resolve(path));
                assert_eq!(
                    *numbers.entry(id.unwrap()).or_insert(number),
                    number,
                    "{path}"
                );
            }
        }
        let work = [Counter::InodesMoved, Counter::BytesCopiedByCompaction]
            .map(|counter| engine.fs.counter(counter));
        assert!(work[0] > 100 && work[1] > 100_000, "{work:?}");
    }
}
