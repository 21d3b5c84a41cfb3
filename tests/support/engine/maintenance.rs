// SPDX-License-Identifier: GPL-2.0

//! Running the scheduler, single tasks of it, and a scrub to their end, on the caller's thread.

use super::Engine;
use crate::simulated::{DataDevice, Simulated};
use grainfs_engine::ioctl::Scrub;
use grainfs_engine::platform::Platform;
use grainfs_engine::{Error, Filesystem, InodeNo, Maintainer, Mappings, Result, Unmap};
use std::cell::RefCell;

/// Stands in for the kernel in the background work. It never unmaps a file.
struct Background<'a, P: Platform> {
    fs: &'a Filesystem<P>,
    failures: RefCell<Vec<Error>>,
}

impl<P: Platform> Mappings for Background<'_, P> {
    fn with_unmapped(&self, _: InodeNo, _: Unmap, _: &dyn Fn() -> Result) -> Result {
        Err(Error::Busy)
    }
}

impl<P: Platform> Maintainer for Background<'_, P> {
    fn note_healed(&self, _: InodeNo) {}

    fn note_failure(&self, error: Error) {
        self.failures.borrow_mut().push(error);
    }

    fn pack(&self, file: InodeNo, _: u32) {
        if let Err(error) = self.fs.pack_tail(file) {
            self.note_failure(error);
        }
    }
}

impl<P: Platform<Medium = Simulated, DataDevice = DataDevice>> Engine<P> {
    /// Runs the scheduler until it has no work left, and returns the failures that it has reported.
    pub fn maintain(&self) -> Vec<Error> {
        let background = Background {
            fs: &self.fs,
            failures: RefCell::default(),
        };
        let has_ended = (0..1_000_000).any(|_| !self.fs.maintain(&background));
        assert!(has_ended, "the scheduler spins");
        background.failures.take()
    }

    /// Does what the kernel's background thread would do after a call. Nothing may fail.
    pub fn maintain_if_wanted(&self) {
        if self.fs.wants_maintenance() || self.fs.wants_maintenance_after_read() {
            assert_eq!(self.maintain(), []);
        }
    }

    /// Sends all contents to the data device, and ends the burst.
    pub fn drain(&self) -> Result {
        while self.fs.drain_step()? {}
        self.fs.rest_mover()
    }

    /// A whole scrub of `file`.
    pub fn scrub(&self, file: InodeNo) -> Scrub {
        let mut scrub = Scrub::default();
        while scrub.finished == 0 {
            self.fs.scrub(file, &mut scrub, true).unwrap();
        }
        scrub
    }

    /// Does what the kernel's thread does after a read has met damage.
    pub fn heal(&self) {
        while self.fs.wants_healing() {
            self.fs.heal_next().unwrap();
        }
    }

    /// Does what the kernel's thread for the mover would do now.
    pub fn run_mover(&self) {
        while self.fs.wants_moving() && self.fs.move_step().unwrap() {}
    }

    /// Reclaims all that can be, and returns the blocks gained.
    pub fn compact_fully(&self) -> u64 {
        let mut gained = 0;
        loop {
            let step = self.fs.compact().unwrap();
            gained += step.reclaimed_blocks;
            if step.finished != 0 {
                return gained;
            }
        }
    }
}
