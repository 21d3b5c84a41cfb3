// SPDX-License-Identifier: GPL-2.0

//! Running the mover, the healer, the reclaimer and a scrub to their end, on the caller's thread.

use super::Engine;
use crate::simulated::{DataDevice, Simulated};
use grainfs_engine::ioctl::Scrub;
use grainfs_engine::platform::Platform;
use grainfs_engine::{InodeNo, Result};

impl<P: Platform<Medium = Simulated, DataDevice = DataDevice>> Engine<P> {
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
