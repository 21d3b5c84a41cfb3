// SPDX-License-Identifier: GPL-2.0

//! Reclaiming ahead of need, so that a write on an aged device finds whole blocks.
//!
//! A run starts when the blocks that contents may take fall below the low watermark, and ends at
//! the high one. Nobody has asked for this wear, so it empties only blocks that are cheap to empty.
//! The others are left to a caller that has no space. A run that finds too few of them gives up,
//! and the next does not search again until more has been freed.

use super::{Effort, Reclaimer};
use crate::file::Files;
use crate::platform::Platform;
use crate::store::{Priority, Store};
use crate::Result;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// The high watermark is this many times the low one.
const HIGH_OVER_LOW: u32 = 4;
/// After a run has given up, this many changes pass before one of them asks for the next.
const RESTING_CHANGES: u32 = 64;

/// When the reclaimer runs in the background.
#[derive(Default)]
pub(crate) struct Trigger {
    /// The changes that are still to pass before the next run.
    resting: AtomicU32,
}

impl Trigger {
    /// Whether a run should start now. Each call counts as a change of the filesystem.
    #[inline(always)]
    pub(crate) fn is_due<P: Platform>(&self, store: &Store<P>) -> bool {
        let count_down = |left: u32| left.checked_sub(1);
        store.is_low_on_blocks()
            && (self.resting)
                .fetch_update(Relaxed, Relaxed, count_down)
                .is_err()
    }

    /// Does the next step of a run, or ends the run. Returns whether there may be more.
    pub(crate) fn step<P: Platform>(
        &self,
        reclaimer: &mut Reclaimer,
        files: &Files<P>,
    ) -> Result<bool> {
        let store = files.store();
        let has_spare = |times: u32| {
            store.grains(Priority::Contents).available() >= times * store.low_watermark()
        };
        if has_spare(HIGH_OVER_LOW) {
            store.clear_low_on_blocks();
            return Ok(false);
        }
        if reclaimer.step(files, Effort::Cheap)?.is_some() {
            return Ok(true);
        }
        match has_spare(1) {
            true => store.clear_low_on_blocks(),
            false => self.resting.store(RESTING_CHANGES, Relaxed),
        }
        Ok(false)
    }
}
