// SPDX-License-Identifier: GPL-2.0

//! The engine on a recording medium, beside its model.

use super::{Allowed, Judge, Setting};
use crate::engine::Engine;
use crate::model::operation::{File, Operation, Outcome};
use crate::model::Model;
use crate::simulated::platform::set_cpu;
use crate::simulated::{Bytes, Effort, Simulated};
use grainfs_engine::{Durability, FileOffset, InodeNo, Timestamp};
use std::ops::Range;

pub struct Rig {
    pub engine: Engine,
    pub model: Model,
    pub judge: Judge,
    /// What a cut may leave of each operation that need not be durable yet, in their order.
    undurable: Vec<Allowed>,
}

/// A filesystem that rigs start from.
#[derive(Clone)]
pub struct Saved {
    pub bytes: Bytes,
    pub model: Model,
    fresh: u64,
}

impl Saved {
    /// A new filesystem of `size`.
    pub fn new(size: u64) -> Self {
        set_cpu(0);
        Self::of(&Engine::new(size))
    }

    /// A new filesystem of `size`, with a data device of `data_size`.
    pub fn pair(size: u64, data_size: u64) -> Self {
        set_cpu(0);
        Self::of(&Engine::pair(size, data_size))
    }

    /// A new filesystem of `size`, with the chip of `medium`.
    pub fn on_chip(medium: Simulated, size: u64) -> Self {
        set_cpu(0);
        Self::of(&Engine::on_chip(medium, size))
    }

    fn of(engine: &Engine) -> Self {
        Self {
            bytes: engine.image(),
            model: Model::default(),
            fresh: engine.free(),
        }
    }

    /// Mounts a copy of the saved filesystem. The same `seed` gives the same run.
    pub fn mount(&self, seed: u64, effort: Effort) -> Rig {
        self.mount_in(Setting::default(), seed, effort)
    }

    /// Like [`Self::mount`], in `setting`.
    pub fn mount_in(&self, setting: Setting, seed: u64, effort: Effort) -> Rig {
        set_cpu(0);
        let medium = Simulated::holding(self.bytes.clone()).of_kind(setting.memory);
        let mut engine = Engine::mount(medium);
        if setting.has_quotas {
            engine.fs.enable_quotas().unwrap();
        }
        engine.fs.set_durability(setting.durability).unwrap();
        let lanes = engine.fs.superblock().lanes();
        // No snapshot shows an access time. The last one can still be waiting for a commit.
        for record in 0..setting.records * lanes {
            engine.fs.sync_all().unwrap();
            set_cpu((record % lanes) as usize);
            let time = Timestamp(engine.now.0 + i64::from(record) + 1);
            engine.fs.set_accessed(InodeNo::ROOT, time).unwrap();
        }
        let mut judge = Judge::new(seed, effort, self.fresh);
        judge.memory = setting.memory;
        Rig {
            engine,
            model: self.model.clone(),
            judge,
            undurable: Vec::new(),
        }
    }

    /// What `change` makes of it.
    pub fn changed(&self, change: impl FnOnce(&mut Rig)) -> Self {
        let mut rig = self.mount(0, Effort::Thorough);
        change(&mut rig);
        rig.model.close_all();
        Self {
            bytes: Engine::mount(rig.engine.medium).image(),
            model: rig.model,
            ..*self
        }
    }
}

impl Rig {
    /// Runs `operation` without any cut: on another CPU, and sometimes in the same tick of the
    /// clock.
    pub fn prepare(&mut self, operation: &Operation) -> Outcome {
        match self.engine.fs.durability() {
            Durability::OnReturn => self.run(operation),
            Durability::Deferred => self.run_undurable(operation),
        }
    }

    /// Runs `operation` and then a sync on another CPU, and judges a cut at each moment of the two.
    /// The medium must be recording.
    pub fn explore(&mut self, operation: &Operation) -> Outcome {
        self.engine.medium.take_moments();
        let outcome = self.run_undurable(operation);
        if self.engine.fs.durability() == Durability::Deferred {
            self.judge.change_cpu();
            self.engine.fs.sync().unwrap();
        }
        let allowed = std::mem::take(&mut self.undurable);
        self.judge
            .operation(&self.engine.medium.take_moments(), &allowed);
        outcome
    }

    /// Makes the operations so far durable, without any cut.
    pub fn sync(&mut self) {
        self.judge.change_cpu();
        self.engine.fs.sync().unwrap();
        self.undurable.clear();
    }

    fn run(&mut self, operation: &Operation) -> Outcome {
        self.judge.change_cpu();
        self.engine.now.0 += i64::from(self.judge.rng.u8(..4));
        self.model.check(&mut self.engine, operation, true)
    }

    /// Runs `operation`, and notes what a cut may leave of it.
    fn run_undurable(&mut self, operation: &Operation) -> Outcome {
        let written = match operation {
            Operation::Write { file, .. } => Some(self.written(file)),
            _ => None,
        };
        let before = self.model.clone();
        let outcome = self.run(operation);
        let allowed = Allowed::new(&before, operation, &self.model, written);
        self.undurable.push(allowed);
        outcome
    }

    /// The ranges of `file` that are overwritten in place.
    fn written(&self, file: &File) -> Vec<Range<u64>> {
        let Ok(file) = self.engine.file(file) else {
            return Vec::new();
        };
        if self.engine.fs.attributes(file).unwrap().chunked {
            return Vec::new();
        }
        let after = |offset| self.engine.fs.file_extent(file, offset).unwrap();
        let extents =
            std::iter::successors(after(FileOffset(0)), |file_extent| after(file_extent.end));
        extents
            .filter(|it| !it.kind.is_preallocated())
            .map(|it| it.start.0..it.end.0)
            .collect()
    }
}
