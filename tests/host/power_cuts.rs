// SPDX-License-Identifier: GPL-2.0

//! A power cut at every fence of every operation, and after each has returned.

use grainfs_engine::format::Label;
use grainfs_engine::{Counter, Durability, Error, Fallocate, Filesystem, FormatOptions, Structure};
use grainfs_tests::crash::starts::{start, STARTS};
use grainfs_tests::crash::steps::{fallocate, named, write, STEPS};
use grainfs_tests::crash::{Allowed, Case, CrashCounters, Judge, Rig, Saved, Setting};
use grainfs_tests::engine::{Engine, MIB, NOW};
use grainfs_tests::model::generate::{Generator, Profile};
use grainfs_tests::model::operation::{Kind, Operation, Subject};
use grainfs_tests::model::Model;
use grainfs_tests::simulated::platform::Steered;
use grainfs_tests::simulated::{Effort, Simulated};

fn rig(setting: Setting, seed: u64, device: u64) -> Rig {
    let mut rig = Saved::new(device).mount_in(setting, seed, Effort::Sampled(2));
    rig.judge.second_cut_odds = 40;
    rig
}

/// Runs `cases`, which take the settings in turns.
fn run_in_turns(cases: impl Iterator<Item = Case>) -> CrashCounters {
    let settings = Setting::ALL.into_iter().cycle();
    let run = |(number, (case, setting)): (usize, (Case, _))| case.under(setting, number).run();
    cases
        .zip(settings)
        .enumerate()
        .map(|it| run(it).unwrap())
        .sum()
}

#[test]
fn every_workload_of_one_step_passes_from_every_start() {
    let counters: CrashCounters = Case::all()
        .take_while(|case| case.steps() == 1)
        .map(|case| case.run().unwrap())
        .sum();
    assert_eq!(counters.workloads[0] as usize, STARTS.len() * STEPS.len());
    assert!(
        counters.refused < counters.workloads[0] / 10
            && counters.states > 30 * counters.workloads[0],
        "{counters:?}"
    );
}

#[test]
fn a_slice_of_the_longer_workloads_passes() {
    let counters = run_in_turns(Case::all().filter(|case| case.steps() > 1).step_by(251));
    assert!(
        counters.workloads[1] > 50 && counters.workloads[2] > 150 && counters.states > 10_000,
        "{counters:?}"
    );
}

#[test]
fn each_step_and_a_slice_of_the_longer_workloads_pass_with_a_disk() {
    let cases = Case::with_disk().enumerate();
    let slice = cases.filter(|(index, case)| case.steps() == 1 || index % 211 == 0);
    let counters = run_in_turns(slice.map(|(_, case)| case));
    assert!(
        counters.workloads[2] > 50 && counters.states_of_moves > 5000,
        "{counters:?}"
    );
}

#[test]
fn a_slice_of_the_workloads_passes_with_a_faulty_chip() {
    let slice = Case::with_chip()
        .enumerate()
        .filter(|(index, case)| index % [7, 97, 1009][case.steps() - 1] == 0);
    let counters = run_in_turns(slice.map(|(_, case)| case));
    assert!(
        counters.workloads[2] > 20 && counters.states_of_flash > 5000,
        "{counters:?}"
    );
}

#[test]
fn a_slice_of_the_workloads_passes_with_policies_and_transactions() {
    let slice = Case::with_policies()
        .enumerate()
        .filter(|(index, case)| index % [7, 397][case.steps() - 1] == 0);
    let counters = run_in_turns(slice.map(|(_, case)| case));
    assert!(
        counters.workloads[1] > 50 && counters.states > 10_000,
        "{counters:?}"
    );
}

#[test]
fn a_slice_of_the_workloads_passes_with_inline_bytes_and_dictionaries() {
    let slice = Case::dense()
        .enumerate()
        .filter(|(index, case)| index % [5, 601][case.steps() - 1] == 0);
    let counters = run_in_turns(slice.map(|(_, case)| case));
    assert!(
        counters.workloads[1] > 20 && counters.states > 10_000,
        "{counters:?}"
    );
}

#[test]
fn a_slice_of_the_workloads_passes_with_shared_contents() {
    let slice = Case::sharing()
        .enumerate()
        .filter(|(index, case)| index % [7, 701][case.steps() - 1] == 0);
    let counters = run_in_turns(slice.map(|(_, case)| case));
    assert!(
        counters.workloads[1] > 20 && counters.states > 10_000,
        "{counters:?}"
    );
}

#[test]
fn the_workloads_all_differ_and_each_is_named_by_its_text() {
    let mut names: Vec<String> = Case::all()
        .chain(Case::with_disk())
        .chain(Case::with_chip())
        .chain(Case::with_policies())
        .chain(Case::dense())
        .chain(Case::sharing())
        .map(|case| case.to_string())
        .collect();
    assert!(names
        .iter()
        .all(|name| name.parse::<Case>().unwrap().to_string() == *name));
    let count = names.len();
    names.sort_unstable();
    names.dedup();
    assert_eq!(names.len(), count);
}

/// Formats a medium that holds another filesystem.
pub fn cut_mkfs() {
    let saved = &start("small").unwrap().saved;
    let (medium, old) = (
        Simulated::holding(saved.bytes.clone()),
        saved.model.snapshot(),
    );
    medium.record();
    let options = FormatOptions {
        bytes: 4 * MIB,
        uuid: [9; 16],
        name_seed: [3, 4],
        label: Label::new(b"").unwrap(),
        now: NOW,
    };
    Filesystem::<Steered>::format(medium.clone(), &options)
        .unwrap()
        .publish()
        .unwrap();
    let ((fences, returned), new) = (medium.take_moments(), Model::default().snapshot());
    let (mut judge, mut rng) = (
        Judge::new(0, Effort::Thorough, 0),
        fastrand::Rng::with_seed(0),
    );
    let examine = |image| match Engine::<Steered>::try_mount(Simulated::holding(image)) {
        Err(Error::Refused(_)) => {}
        Err(Error::Corrupt(damage)) if damage.structure == Structure::Superblock => {}
        // With a superblock, it is whole. Only what mkfs erases beside that may be gone.
        mounted => {
            let engine = mounted.unwrap();
            let mut problems = grainfs_tools::check::check(&engine.fs).problems;
            problems.retain(|problem| !problem.contains("spare") && !problem.contains("label"));
            assert_eq!(problems, [""; 0]);
            assert!(engine.fs.label().is_err() || [&old, &new].contains(&&engine.snapshot()));
        }
    };
    for effort in [Effort::Thorough, Effort::Sampled(50)] {
        fences
            .iter()
            .for_each(|moment| moment.for_each_image(effort, &mut rng, examine));
    }
    assert_eq!(
        judge.image(returned.durable().clone()).difference(&new),
        None
    );
}

#[test]
fn a_cut_in_mkfs_leaves_the_old_filesystem_the_new_one_or_none() {
    cut_mkfs();
}

/// Cuts the power while the records of a new inode block and of a small file are retired: by the
/// checkpoints of later commits, and at once.
pub fn cut_checkpoints() {
    for setting in [Setting::ALL[0], Setting::ALL[2]] {
        let mut rig = rig(setting, 1, 4 * MIB);
        rig.engine.medium.record();
        rig.file("a", 300);
        for round in 0..110 {
            rig.explore(&Operation::Chmod(String::new(), 0o700 + round % 2))
                .unwrap();
        }
        rig.file("b", 300);
        rig.engine.fs.sync().unwrap();
        // A recovery retires the records for good, and leaves the next only their marks to store.
        let crashed = Simulated::holding(rig.engine.medium.take_moments().1.durable().clone());
        crashed.record();
        let recovered = Engine::mount(crashed).medium.take_moments().1;
        let again = Engine::mount(Simulated::holding(recovered.durable().clone()));
        assert!(again.medium.take_traffic().bytes_stored <= 2);

        rig.engine.fs.checkpoint().unwrap();
        let (fences, end) = rig.engine.medium.take_moments();
        let allowed = Allowed::new(&rig.model, &Operation::Compact, &rig.model, None);
        // After an unmount, nothing is left to replay.
        let mounted = Engine::mount(Simulated::holding(end.durable().clone()));
        let traffic = mounted.medium.take_traffic();
        assert_eq!((traffic.bytes_stored, traffic.fences), (0, 0));
        rig.judge.operation(&(fences, end), &[allowed]);
    }
}

#[test]
fn a_cut_in_a_checkpoint_loses_nothing() {
    cut_checkpoints();
}

/// Cuts the power in a commit that patches contents which another lane's newest record has a
/// checksum of, and again in each recovery.
pub fn cut_replay_over_checked_contents() {
    for seed in 0..4 {
        let mut rig = Saved::new(4 * MIB).mount(seed, Effort::Thorough);
        rig.judge.second_cut_odds = 1;
        rig.engine.medium.record();
        let file = rig.file("a", 400);
        rig.explore(&fallocate(file, Fallocate::Punch, 61, 300))
            .unwrap();
    }
}

#[test]
fn a_cut_in_a_replay_lets_no_record_look_torn() {
    cut_replay_over_checked_contents();
}

#[test]
fn no_deferred_call_outlives_an_overwrite_in_place_before_it() {
    for setting in ["+commit", "+pages+commit"] {
        for last in ["chmod", "overwrite-large"] {
            let case = format!("small{setting},overwrite-large,{last}");
            case.parse::<Case>().unwrap().run().unwrap();
        }
    }
}

/// Runs `aged` operations, and then explores `explored` more.
fn random(setting: Setting, seed: u64, profile: Profile, aged: usize, explored: u64) {
    println!("seed {seed}{setting}, {profile:?}");
    let (mut rig, mut generator) = (rig(setting, seed, 4 * MIB), Generator::new(seed, profile));
    (0..aged).for_each(|_| _ = rig.prepare(&generator.next(&rig.model)));
    rig.engine.fs.checkpoint().unwrap();
    rig.engine.medium.record();
    for round in 0..explored {
        // Several calls gather before a sync.
        if setting.durability == Durability::Deferred {
            (0..round % 4).for_each(|_| _ = rig.prepare(&generator.next(&rig.model)));
        }
        _ = rig.explore(&generator.next(&rig.model));
    }
    assert!(
        rig.judge.states > 3 * explored,
        "only {} images were tried",
        rig.judge.states
    );
}

#[test]
fn cuts_on_a_new_filesystem_leave_an_allowed_state() {
    for (setting, seed) in Setting::ALL.into_iter().zip(0..) {
        random(setting, seed, Profile::SMALL, 0, 250);
    }
}

#[test]
fn cuts_in_large_directories_leave_an_allowed_state() {
    random(
        Setting::default(),
        1,
        Profile {
            paths: 300,
            ..Profile::NAMES
        },
        1500,
        150,
    );
}

#[test]
fn cuts_among_large_files_leave_an_allowed_state() {
    random(
        Setting::default(),
        2,
        Profile {
            paths: 60,
            max_size: 60_000,
            data_percent: 70,
            ..Profile::MIXED
        },
        3000,
        80,
    );
}

#[test]
fn a_change_of_many_transactions_is_all_or_nothing() {
    let (path, file) = (|| "sparse".to_owned(), || named("sparse"));
    let saved = Saved::new(4 * MIB).changed(|rig| {
        rig.file("sparse", 0);
        for block in 0..90 {
            rig.prepare(&write(
                file(),
                block * 8192,
                [4096, 1000, 8000][block as usize % 3],
            ))
            .unwrap();
            let name = format!("user.{}", block % 30);
            rig.prepare(&Operation::Xattr {
                path: path(),
                name,
                len: Some(block as usize * 20),
            })
            .unwrap();
        }
    });
    for last in [
        Operation::Truncate {
            file: file(),
            size: 4200,
        },
        Operation::Unlink(path()),
        fallocate(file(), Fallocate::Punch, 100, 655_500),
        fallocate(file(), Fallocate::Collapse, 8192, 200 << 10),
        fallocate(file(), Fallocate::Insert, 12_288, 8192),
    ] {
        let mut rig = saved.mount(0, Effort::Sampled(2));
        rig.engine.medium.record();
        rig.explore(&last).unwrap();
        assert!(
            rig.engine.fs.counter(Counter::Fences) > 1,
            "{last:?} took only one transaction"
        );
    }
}

#[test]
fn a_long_append_leaves_a_prefix() {
    let mut rig = rig(Setting::default(), 0, 8 * MIB);
    let file = rig.file("log", 0);
    rig.engine.medium.record();
    for (offset, len) in [(0, 100), (100, 5_000_000)] {
        assert_eq!(rig.explore(&write(file.clone(), offset, len)), Ok(len));
    }
}

#[test]
fn cuts_in_reclamation_lose_nothing() {
    // A full device of which two thirds of the small files were deleted.
    let name = |index: usize| format!("{index:_>30}");
    let thinned = Saved::new(4 * MIB).changed(|rig| {
        for index in 0..240 {
            match index % 7 {
                0 => {
                    _ = rig.prepare(&Operation::Create(
                        name(index),
                        Kind::Symlink("t".repeat(300)),
                    ))
                }
                _ => _ = rig.file(&name(index), 100 + index as u64 * 9),
            }
        }
        rig.file("ballast", 4 * MIB);
        (0..240)
            .filter(|index| index % 3 != 0)
            .for_each(|index| _ = rig.prepare(&Operation::Unlink(name(index))));
    });
    for compacts in [true, false] {
        let mut rig = thinned.mount(0, Effort::Sampled(1));
        let operation = if compacts {
            Operation::Compact
        } else {
            rig.append(named("ballast"), 200_000)
        };
        rig.engine.medium.record();
        rig.explore(&operation).unwrap();
        assert!(
            rig.engine.fs.counter(Counter::InodesMoved) > 10,
            "{operation:?}"
        );
        assert!(
            rig.engine.fs.counter(Counter::BytesCopiedByCompaction) > 10_000,
            "{operation:?}"
        );
    }
}
