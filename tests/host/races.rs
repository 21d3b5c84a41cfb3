// SPDX-License-Identifier: GPL-2.0

//! The interleavings of a few calls, with a switch of threads at any lock and any access to the
//! medium.

use fastrand::Rng;
use grainfs_engine::platform::{self, LockClass, Platform};
use grainfs_engine::{Error, InodeNo, Result};
use grainfs_tests::crash::chips::CHIPS;
use grainfs_tests::crash::pairs::PAIRS;
use grainfs_tests::crash::starts::start;
use grainfs_tests::crash::steps::{MOVES, STEPS};
use grainfs_tests::crash::{Judge, Saved};
use grainfs_tests::engine::{open, Engine};
use grainfs_tests::model::operation::{
    split, File, Kind, Movement, Operation, RenameMode, Subject,
};
use grainfs_tests::model::snapshot::Snapshot;
use grainfs_tests::model::Model;
use grainfs_tests::simulated::platform::set_cpu;
use grainfs_tests::simulated::{DataDevice, Effort, Simulated};
use grainfs_tools::host;
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{sync, Config, Runner};
use std::sync::Arc;

struct Shuttle;

impl Platform for Shuttle {
    type Medium = Simulated;
    type DataDevice = DataDevice;
    type Vector<T: Send + Sync> = host::Vector<T>;
    type Mutex<T: Send> = Mutex<T>;
    type RwLock = RwLock;
    type Codec = grainfs_tools::codec::Codec;

    fn crc32c(state: u32, bytes: &[u8]) -> u32 {
        host::crc32c(state, bytes)
    }

    fn cpu() -> usize {
        shuttle::current::me().into()
    }

    fn relax() {}
}

struct Mutex<T>(sync::Mutex<T>);

impl<T> platform::Mutex<T> for Mutex<T> {
    type Guard<'a>
        = sync::MutexGuard<'a, T>
    where
        T: 'a;

    fn new(value: T, _: LockClass) -> Result<Self> {
        Ok(Self(sync::Mutex::new(value)))
    }

    fn lock(&self) -> Self::Guard<'_> {
        self.0.lock().unwrap()
    }
}

struct RwLock(sync::RwLock<()>);

impl platform::RwLock for RwLock {
    type Shared<'a> = sync::RwLockReadGuard<'a, ()>;
    type Exclusive<'a> = sync::RwLockWriteGuard<'a, ()>;

    fn new() -> Result<Self> {
        Ok(Self(sync::RwLock::new(())))
    }

    fn shared(&self) -> Self::Shared<'_> {
        self.0.read().unwrap()
    }

    fn exclusive(&self, _: usize) -> Self::Exclusive<'_> {
        self.0.write().unwrap()
    }
}

fn switch() {
    shuttle::thread::sleep(std::time::Duration::ZERO);
    set_cpu(Shuttle::cpu());
}

/// The paths that `operation` names, unless it needs an open file or a mapping, and so the VFS.
fn paths(operation: &Operation) -> Option<Vec<&str>> {
    use Operation::*;
    Some(match operation {
        Create(path, _)
        | Unlink(path)
        | RemoveDirectory(path)
        | Xattr { path, .. }
        | Chmod(path, _)
        | Chown(path, ..) => vec![path],
        Write {
            file: File::Named(path),
            ..
        }
        | Truncate {
            file: File::Named(path),
            ..
        }
        | Fallocate {
            file: File::Named(path),
            ..
        }
        | Move(Movement::Out(File::Named(path)) | Movement::In(File::Named(path))) => vec![path],
        Link { from, to } | Rename { from, to, .. } => vec![from, to],
        Label(_) | Compact | Move(_) => Vec::new(),
        _ => return None,
    })
}

/// Whether the VFS would let `operations` overlap: it gives a file one writer at a time.
fn may_overlap(operations: &[Operation]) -> bool {
    let is_writer = |it: &&Operation| {
        matches!(
            it,
            Operation::Write { .. } | Operation::Truncate { .. } | Operation::Fallocate { .. }
        )
    };
    let written: Vec<_> = operations.iter().filter(is_writer).map(paths).collect();
    let renames = operations
        .iter()
        .any(|it| matches!(it, Operation::Rename { .. }));
    let apart = |(at, path)| !written[..at].contains(path) && (at == 0 || !renames);
    operations.iter().all(|it| paths(it).is_some()) && written.iter().enumerate().all(apart)
}

/// Whether `operations`, in some order, all succeed and take `model` to `found`.
fn is_linearizable(model: &Model, operations: &[&Operation], found: &Snapshot) -> bool {
    if operations.is_empty() {
        return model.snapshot() == *found;
    }
    (0..operations.len()).any(|first| {
        let (mut model, mut rest) = (model.clone(), operations.to_vec());
        model.apply(rest.remove(first)).is_ok() && is_linearizable(&model, &rest, found)
    })
}

/// Runs each of `operations` in a thread of its own, once.
fn race(saved: &Saved, operations: &[Operation]) {
    let medium = Simulated::holding(saved.bytes.clone());
    let engine = Arc::new(Engine::<Shuttle>::on(
        open(medium.clone().with_hook(switch), true).unwrap(),
    ));
    medium.record();
    let hold = |operation: &Operation| -> Vec<InodeNo> {
        let named = paths(operation)
            .unwrap()
            .into_iter()
            .flat_map(|path| [path, split(path).0]);
        named
            .flat_map(|path| engine.resolve(path))
            .inspect(|&file| engine.hold(file))
            .collect()
    };
    let held: Vec<_> = operations.iter().map(hold).collect();
    let spawn = |(operation, held): (Operation, Vec<InodeNo>)| {
        let engine = engine.clone();
        shuttle::thread::spawn(move || {
            let outcome = engine.run(&operation);
            held.into_iter()
                .for_each(|file| engine.let_go(file).unwrap());
            outcome
        })
    };
    let threads: Vec<_> = operations.iter().cloned().zip(held).map(spawn).collect();
    let (mut done, mut is_partial) = (Vec::new(), false);
    for (operation, thread) in operations.iter().zip(threads) {
        match (thread.join().unwrap(), operation) {
            (
                Err(
                    error @ (Error::Corrupt(_)
                    | Error::Io
                    | Error::DataIo
                    | Error::TransactionTooLarge),
                ),
                _,
            ) => {
                panic!("{operation:?}: {error}")
            }
            (Err(Error::NoSpace), Operation::Fallocate { .. }) => is_partial = true,
            (Ok(written), Operation::Write { len, .. }) if written < *len => is_partial = true,
            (outcome, _) => done.extend(outcome.ok().map(|_| operation)),
        }
    }

    // A fence covers only its own thread's flushes, and several transactions can be live at a cut.
    let ((fences, returned), seed) = (
        medium.take_moments(),
        u64::from(medium.bytes().fingerprint(&saved.bytes)),
    );
    let (mut judge, mut rng) = (
        Judge::new(seed, Effort::Sampled(1), 0),
        Rng::with_seed(seed),
    );
    let found = judge.image(returned.durable().clone());
    assert!(
        is_partial || is_linearizable(&saved.model, &done, &found),
        "no order of {done:?} explains it"
    );
    if let Some(moment) = rng.choice(&fences) {
        moment.for_each_image(Effort::Sampled(1), &mut rng, |image| _ = judge.image(image));
    }
}

fn explore(saved: Saved, operations: Vec<Operation>, seed: u64, schedules: usize) {
    println!("{operations:?}");
    let mut config = Config::new();
    config.stack_size = 1 << 20;
    let scenario = Arc::new((saved, operations));
    let run = move || race(&scenario.0, &scenario.1);
    Runner::new(
        PctScheduler::new_from_seed(seed, 3, schedules),
        config.clone(),
    )
    .run(run.clone());
    Runner::new(RandomScheduler::new_from_seed(seed, schedules), config).run(run);
}

/// How many times the usual effort to make: `make test-races` sets more.
fn scale() -> u64 {
    std::env::var("RACE_SCALE").map_or(1, |text| text.parse().unwrap())
}

#[test]
fn any_three_steps_at_once_act_as_if_one_after_the_other() {
    let mut rng = Rng::with_seed(1);
    let mut scenarios = 0;
    while scenarios < 150 * scale() {
        let (name, mut operations) = (
            rng.choice(["small", "runs", "roots", "full", "thinned"])
                .unwrap(),
            Vec::new(),
        );
        let saved = start(name).unwrap().saved.changed(|rig| {
            operations.extend((0..3).map(|_| rng.choice(STEPS).unwrap().1(rig)));
            if scenarios % 2 == 0 {
                rig.engine.fs.enable_quotas().unwrap();
            }
        });
        if may_overlap(&operations) {
            operations.extend((name == "thinned").then_some(Operation::Compact));
            print!("{name}: ");
            explore(saved, operations, scenarios, 6);
            scenarios += 1;
        }
    }
}

#[test]
fn a_move_beside_any_two_steps_changes_nothing_that_they_do() {
    let (mut rng, mut scenarios) = (Rng::with_seed(2), 0);
    while scenarios < 100 * scale() {
        let starts = if scenarios % 3 == 0 { &CHIPS } else { &PAIRS };
        let (start, mut operations) = (rng.choice(starts.iter()).unwrap(), Vec::new());
        let saved = start.saved.changed(|rig| {
            // The later steps are those on contents.
            let steps = [&STEPS[STEPS.len() / 2..], STEPS, &MOVES[..5]];
            operations.extend(steps.map(|steps| rng.choice(steps).unwrap().1(rig)));
        });
        if may_overlap(&operations) {
            print!("{}: ", start.name);
            explore(saved, operations, scenarios, 6);
            scenarios += 1;
        }
    }
}

#[test]
fn directories_that_move_into_each_other_make_no_loop() {
    let rename = |from: &str, to: &str| Operation::Rename {
        from: from.to_owned(),
        to: to.to_owned(),
        mode: RenameMode::Replace,
    };
    let operations = vec![rename("d", "e/d"), rename("e", "d/e")];
    explore(
        start("small").unwrap().saved.clone(),
        operations,
        0,
        100 * scale() as usize,
    );
}

#[test]
fn a_directory_is_not_removed_while_it_gets_an_entry() {
    let operations = vec![
        Operation::RemoveDirectory("e".to_owned()),
        Operation::Create("e/new".to_owned(), Kind::Regular),
    ];
    explore(
        start("small").unwrap().saved.clone(),
        operations,
        0,
        100 * scale() as usize,
    );
}
