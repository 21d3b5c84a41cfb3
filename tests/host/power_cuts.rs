// SPDX-License-Identifier: GPL-2.0

//! A power cut at every fence of every operation, and after each has returned.

use grainfs_engine::{Counter, Fallocate, InodeNo};
use grainfs_tests::engine::{Engine, MIB, REGULAR};
use grainfs_tests::generate::{Generator, Profile};
use grainfs_tests::model::Model;
use grainfs_tests::operation::{File, Kind, Operation, Subject};
use grainfs_tests::simulated::{Bytes, Simulated};
use grainfs_tests::snapshot::Snapshot;

struct Run {
    engine: Engine,
    model: Model,
    rng: fastrand::Rng,
    images: usize,
}

/// What is left of `model` after a crash.
fn named(model: &Model) -> Snapshot {
    let mut model = model.clone();
    model.close_all();
    model.snapshot()
}

/// Whether `found` is what a write from `before` to `after` may leave: each old byte old or new, and
/// a prefix of the appended ones.
fn is_partial_write(found: &Snapshot, before: &Snapshot, after: &Snapshot) -> bool {
    let mut completed = found.clone();
    for (path, (state, _)) in &mut completed.0 {
        let Some(((old, _), (new, _))) = before.0.get(path).zip(after.0.get(path)) else {
            return false;
        };
        let (old, new) = (&old.contents, &new.contents);
        let mut bytes = state.contents.iter().enumerate();
        if !(old.len()..=new.len()).contains(&state.contents.len())
            || !bytes.all(|(at, byte)| *byte == new[at] || old.get(at) == Some(byte))
        {
            return false;
        }
        state.contents.clone_from(new);
    }
    completed == *after
}

impl Run {
    fn new(seed: u64, device: u64) -> Self {
        Self {
            engine: Engine::new(device),
            model: Model::default(),
            rng: fastrand::Rng::with_seed(seed),
            images: 0,
        }
    }

    /// Runs `operation` without any cut.
    fn prepare(&mut self, operation: &Operation) {
        _ = self.model.check(&mut self.engine, operation, true);
    }

    /// Runs `operation`, and recovers from a cut at each moment of it.
    fn explore(&mut self, operation: &Operation) {
        let before = named(&self.model);
        self.prepare(operation);
        let after = named(&self.model);
        let (fences, returned) = self.engine.medium.take_moments();
        for (fence, moment) in fences.iter().enumerate() {
            for image in moment.images(&mut self.rng, 2) {
                let found = self.recover(image);
                let torn = matches!(
                    operation,
                    Operation::Write { .. }
                        | Operation::Store { .. }
                        | Operation::Fallocate {
                            mode: Fallocate::Allocate { .. } | Fallocate::Zero { .. },
                            ..
                        }
                ) && is_partial_write(&found, &before, &after);
                let allowed = found == before || found == after || torn;
                assert!(
                    allowed,
                    "{operation:?}, cut at fence {fence}: {:?}",
                    found.difference(&after)
                );
            }
        }
        for image in returned.images(&mut self.rng, 1) {
            assert_eq!(self.recover(image).difference(&after), None, "{operation:?} has returned");
        }
    }

    /// Mounts `image`, and checks that it is clean, takes new files and gives all its space back.
    /// Now and then the power fails during that recovery too.
    fn recover(&mut self, image: Bytes) -> Snapshot {
        self.images += 1;
        let medium = Simulated::holding(image);
        let unrecovered = Engine::read_only(&medium);
        let report = grainfs_tools::check::check(&unrecovered.fs);
        assert_eq!(report.problems, [""; 0]);
        medium.record();
        let engine = Engine::mount(medium);
        let found = engine.snapshot();
        if report.orphans > 0 {
            assert_eq!(unrecovered.snapshot().difference(&found), None, "on a read-only mount");
        }
        if self.rng.u8(..16) > 0 {
            return found;
        }
        for image in
            engine.medium.take_moments().0.iter().flat_map(|moment| moment.images(&mut self.rng, 1))
        {
            let again = Engine::mount(Simulated::holding(image));
            again.assert_clean();
            assert_eq!(again.snapshot().difference(&found), None, "after a cut during recovery");
        }
        engine.clear(InodeNo::ROOT).unwrap();
        assert_eq!(engine.write(engine.create("new", &REGULAR).unwrap(), 0, &[1; 5000]), Ok(5000));
        engine.assert_clean();
        assert_eq!(engine.fs.space().unwrap().inodes, 2);
        found
    }
}

/// Runs `aged` operations, and then explores `explored` more.
fn random(seed: u64, profile: Profile, aged: usize, explored: usize) {
    println!("seed {seed}, {profile:?}");
    let (mut run, mut generator) = (Run::new(seed, 4 * MIB), Generator::new(seed, profile));
    for _ in 0..aged {
        run.prepare(&generator.next(&run.model));
    }
    run.engine.medium.record();
    for _ in 0..explored {
        run.explore(&generator.next(&run.model));
    }
    assert!(run.images > 4 * explored, "only {} images were tried", run.images);
}

#[test]
fn cuts_on_a_new_filesystem_leave_an_allowed_state() {
    for seed in 0..6 {
        random(seed, Profile { paths: 20, max_size: 14_000, ..Profile::MIXED }, 0, 250);
    }
}

#[test]
fn cuts_in_large_directories_leave_an_allowed_state() {
    random(1, Profile { paths: 300, ..Profile::NAMES }, 1500, 300);
}

#[test]
fn cuts_on_a_full_device_leave_an_allowed_state() {
    random(
        2,
        Profile { paths: 150, max_size: 60_000, data_percent: 70, ..Profile::MIXED },
        6000,
        80,
    );
}

#[test]
fn a_change_of_many_transactions_is_all_or_nothing() {
    let file = || File::Named("sparse".to_owned());
    let fallocate = |mode, offset, len| Operation::Fallocate { file: file(), mode, offset, len };
    for last in [
        Operation::Truncate { file: file(), size: 4200 },
        Operation::Unlink("sparse".to_owned()),
        fallocate(Fallocate::Punch, 100, 655_500),
        fallocate(Fallocate::Collapse, 8192, 200 << 10),
        fallocate(Fallocate::Insert, 12_288, 8192),
    ] {
        let mut run = Run::new(0, 4 * MIB);
        run.prepare(&Operation::Create("sparse".to_owned(), Kind::Regular));
        for block in 0..90 {
            run.prepare(&Operation::Write {
                file: file(),
                offset: block * 8192,
                len: [4096, 1000, 8000][block as usize % 3],
                seed: block,
            });
            run.prepare(&Operation::Xattr {
                path: "sparse".to_owned(),
                name: format!("user.{}", block % 30),
                len: Some(block as usize * 20),
            });
        }
        run.engine.medium.record();
        run.explore(&last);
        assert!(run.images > 40, "{last:?} took only one transaction");
    }
}

#[test]
fn a_long_append_leaves_a_prefix() {
    let mut run = Run::new(0, 8 * MIB);
    run.prepare(&Operation::Create("log".to_owned(), Kind::Regular));
    run.engine.medium.record();
    for (offset, len) in [(0, 100), (100, 5_000_000)] {
        run.explore(&Operation::Write {
            file: File::Named("log".to_owned()),
            offset,
            len,
            seed: 1,
        });
    }
    assert_eq!(run.engine.attributes("log").size, 5_000_100);
}

/// A full device of which two thirds of the small files were deleted.
fn thinned() -> Run {
    let mut run = Run::new(0, 4 * MIB);
    let write = |name: &str, len| Operation::Write {
        file: File::Named(name.to_owned()),
        offset: 0,
        len,
        seed: 1,
    };
    for index in 0..240 {
        let name = format!("{index:_>30}");
        let kind = if index % 7 == 0 { Kind::Symlink("t".repeat(300)) } else { Kind::Regular };
        run.prepare(&Operation::Create(name.clone(), kind));
        if index % 7 != 0 {
            run.prepare(&write(&name, 100 + index * 9));
        }
    }
    run.prepare(&Operation::Open(format!("{:_>30}", 239)));
    run.prepare(&Operation::Create("ballast".to_owned(), Kind::Regular));
    run.prepare(&write("ballast", 4 << 20));
    (0..240)
        .filter(|index| index % 3 != 0)
        .for_each(|index| run.prepare(&Operation::Unlink(format!("{index:_>30}"))));
    run.engine.medium.record();
    run
}

#[test]
fn cuts_in_reclamation_lose_nothing() {
    let end = thinned().engine.attributes("ballast").size;
    let append = Operation::Write {
        file: File::Named("ballast".to_owned()),
        offset: end,
        len: 200_000,
        seed: 2,
    };
    for operation in [Operation::Compact, append] {
        let mut run = thinned();
        let before = run.engine.fs.counter(Counter::BytesCopiedByCompaction);
        run.explore(&operation);
        assert!(run.engine.fs.counter(Counter::InodesMoved) > 10, "{operation:?}");
        assert!(
            run.engine.fs.counter(Counter::BytesCopiedByCompaction) > before + 10_000,
            "{operation:?}"
        );
    }
}
