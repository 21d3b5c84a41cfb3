// SPDX-License-Identifier: GPL-2.0

//! What must hold for each image that a power cut leaves.

use super::starts::BALLAST;
use super::Allowed;
use crate::engine::{open, Engine, REGULAR};
use crate::model::operation::{join, Operation, Subject};
use crate::model::snapshot::Snapshot;
use crate::simulated::platform::{cpu, set_cpu};
use crate::simulated::{Bytes, Effort, Memory, Moment, Simulated};
use fastrand::Rng;
use grainfs_engine::{FileKind, InodeNo};
use grainfs_tools::check::check;
use std::collections::{HashMap, HashSet};
use std::fmt::Arguments;

/// The root's inode block, and the table that finds it, may end up in more blocks than mkfs gave
/// them.
const LEEWAY: u64 = 8192;

/// A restart is tried at a fence this many times as often as a second cut is for an image.
const RESTARTS_PER_SECOND_CUT: u32 = 4;

pub struct Judge {
    pub rng: Rng,
    effort: Effort,
    /// The kind of memory that an image is recovered on.
    pub memory: Memory,
    /// The free bytes of a new filesystem.
    fresh: u64,
    /// The power fails again in one recovery out of this many.
    pub second_cut_odds: u32,
    /// The images that were judged. No image of one operation is counted twice.
    pub states: u64,
}

impl Judge {
    pub fn new(seed: u64, effort: Effort, fresh: u64) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            effort,
            memory: Memory::default(),
            fresh,
            second_cut_odds: 64,
            states: 0,
        }
    }

    /// Goes to a CPU that has flushed nothing, in either journal lane.
    pub fn change_cpu(&mut self) {
        set_cpu((cpu() | 1) + self.rng.usize(1..3));
    }

    /// Judges the cuts at the `fences` of one operation, and the one after it has `returned`. That
    /// operation is the last of `undurable`, and a cut may have come in any of those.
    pub fn operation(&mut self, (fences, returned): &(Vec<Moment>, Moment), undurable: &[Allowed]) {
        // Whether each image that was met is the finished operation.
        let (mut finished, mut rng) = (HashMap::new(), self.rng.fork());
        let base = fences.first().unwrap_or(returned).durable();
        let after = &undurable.last().expect("there is an operation").after;
        for (fence, moment) in fences.iter().chain([returned]).enumerate() {
            moment.for_each_image(self.effort, &mut rng, |image| {
                let is_finished = *finished.entry(image.fingerprint(base)).or_insert_with(|| {
                    let found = self.image(image.clone());
                    assert_allowed(&found, undurable, format_args!("cut at fence {fence}"));
                    found == *after
                });
                if fence == fences.len() && !is_finished {
                    let difference = self.image(image).difference(after).unwrap_or_default();
                    panic!("it has returned, but {difference}");
                }
            });
            if self.rng.u32(..self.second_cut_odds) < RESTARTS_PER_SECOND_CUT {
                self.restart(moment, undurable);
            }
        }
    }

    /// Lets only the kernel crash at `moment`, and cuts the power during the next mount and after
    /// it. What that mount has shown must then stay.
    fn restart(&mut self, moment: &Moment, undurable: &[Allowed]) {
        self.change_cpu();
        let engine: Engine = Engine::on(open(Simulated::restarted(moment), true).unwrap());
        let ((fences, mounted), shown) = (engine.medium.take_moments(), engine.snapshot());
        // Nothing keeps track of the bytes of an overwrite that was cut short.
        let must_stay = undurable.iter().all(Allowed::is_atomic);
        let (mut rng, mut seen) = (self.rng.fork(), HashSet::new());
        for (fence, cut) in fences.iter().chain([&mounted]).enumerate() {
            let is_last = fence == fences.len();
            cut.for_each_image(Effort::Sampled(2), &mut rng, |image| {
                let is_new = seen.insert(image.fingerprint(moment.durable()));
                if !is_new && !is_last {
                    return;
                }
                let found = self.recover(image, false);
                self.states -= u64::from(!is_new);
                assert_allowed(&found, undurable, format_args!("cut after a restart"));
                if is_last && must_stay {
                    assert_eq!(found.difference(&shown), None, "after a restart and a cut");
                }
            });
        }
    }

    /// Returns what `image` holds, once it has recovered, passed fsck, taken a new file in each
    /// directory, and given all its space back.
    pub fn image(&mut self, image: Bytes) -> Snapshot {
        let cut_again = self.rng.u32(..self.second_cut_odds) == 0;
        self.recover(image, cut_again)
    }

    fn recover(&mut self, image: Bytes, cut_again: bool) -> Snapshot {
        self.states += 1;
        let medium = Simulated::holding(image).of_kind(self.memory);
        if cut_again {
            medium.record();
        }
        self.change_cpu();
        let mut engine: Engine = Engine::on(open(medium, false).unwrap());
        let has_table = engine.fs.superblock().features.has_quotas();
        assert_eq!(engine.fs.has_quotas(), has_table, "usage needs a recount");
        let (report, found) = (check(&engine.fs), engine.snapshot());
        assert_eq!(report.problems, [""; 0]);
        engine.fs.set_writable(true).unwrap();
        // A holder that is due is no orphan, but recovery sees to it too.
        if report.orphans > 0 || engine.fs.wants_maintenance() {
            self.change_cpu();
            engine.finish_orphans().unwrap();
            assert_eq!(
                engine.snapshot().difference(&found),
                None,
                "after the orphans were finished"
            );
        }
        if cut_again {
            self.cut_recovery(&engine.medium, &found);
        }

        self.change_cpu();
        engine.assert_protected(&found);
        add_files(&engine, &found, &format!("after-{}", self.states));
        if engine.fs.data_space().is_some() && self.rng.u8(..4) == 0 {
            // A block that is wrongly free would be written over.
            let before = engine.snapshot();
            engine.drain().unwrap();
            assert_eq!(
                engine.snapshot().difference(&before),
                None,
                "after all has gone out"
            );
        }
        if cut_again {
            // A recovery that is not durable itself would be done again, over the new files.
            let again = self.recover(engine.medium.take_moments().1.durable().clone(), false);
            assert_eq!(
                again.difference(&engine.snapshot()),
                None,
                "after new files and a second cut"
            );
        }
        engine.clear(InodeNo::ROOT).unwrap();
        if engine.fs.dictionary_of(InodeNo::ROOT).unwrap().is_some() {
            let no_compression = Operation::Policy(String::new(), "compress=none");
            engine.run(&no_compression).unwrap();
        }
        let report = check(&engine.fs);
        assert_eq!((report.problems, report.inodes), (Vec::new(), 1));
        engine.fs.disable_quotas().unwrap();
        assert!(engine.free() + LEEWAY >= self.fresh, "space is missing");
        assert!(engine
            .fs
            .data_space()
            .is_none_or(|space| space.free == space.total));
        found
    }

    fn cut_recovery(&mut self, medium: &Simulated, found: &Snapshot) {
        let ((fences, _), mut rng, mut images) =
            (medium.take_moments(), self.rng.fork(), HashMap::new());
        for moment in &fences {
            moment.for_each_image(Effort::Sampled(2), &mut rng, |image| {
                images
                    .entry(image.fingerprint(fences[0].durable()))
                    .or_insert_with(|| {
                        assert_eq!(
                            self.recover(image, false).difference(found),
                            None,
                            "after a cut in recovery"
                        );
                    });
            });
        }
    }
}

fn assert_allowed(found: &Snapshot, undurable: &[Allowed], when: Arguments<'_>) {
    if !undurable.iter().any(|allowed| allowed.admits(found)) {
        let difference = undurable
            .last()
            .and_then(|last| found.difference(&last.after));
        panic!("{when}: {}", difference.unwrap_or_default());
    }
}

/// Makes a file of `name` in each directory of `found`.
fn add_files(engine: &Engine, found: &Snapshot, name: &str) {
    if found.0.contains_key(BALLAST) {
        engine.remove(BALLAST).unwrap();
    }
    let directories = found
        .0
        .iter()
        .filter(|(_, (state, _))| state.kind == FileKind::Directory);
    for (path, _) in directories {
        let (file, bytes) = (
            engine.create(&join(path, name), &REGULAR).unwrap(),
            [1; 4300],
        );
        let bytes = if path.is_empty() {
            &bytes[..]
        } else {
            &bytes[..200]
        };
        assert_eq!(engine.write(file, 0, bytes), Ok(bytes.len()));
        assert!(engine.read(file, 0, 5000).unwrap() == bytes);
    }
}
