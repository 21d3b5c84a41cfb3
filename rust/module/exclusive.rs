// SPDX-License-Identifier: GPL-2.0

//! Having the engine to oneself, for the moment in which its superblock changes.
//!
//! Calls wait at the engine's gate meanwhile, and none fails. Mappings stay as they are.

#![forbid(unsafe_code)]

use crate::{Engine, Grainfs};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use vfs::library::fatal_signal_pending;
use vfs::prelude::*;

/// For how many milliseconds the first attempt and the longest hold new calls up, while they wait
/// for those that are running.
const PATIENCE: (u32, u32) = (50, 3200);

/// How often in a row the calls that were running have not ended in time.
#[derive(Default)]
pub(crate) struct Attempts(AtomicU32);

/// Runs `change` if the calls that are running end soon enough. Each attempt in a row waits twice
/// as long. The caller has not entered the engine.
#[inline(never)]
pub(crate) fn try_exclusively<R>(
    this: &Grainfs,
    change: &mut dyn FnMut(&mut Engine) -> R,
) -> Option<R> {
    let (first, longest) = PATIENCE;
    let doublings = this.attempts.0.fetch_add(1, Relaxed).min(longest.ilog2());
    let patience = (first << doublings).min(longest);
    let result = this
        .engine
        .try_exclusive(patience, |engine| change(engine))?;
    this.attempts.0.store(0, Relaxed);
    Some(result)
}

/// Runs `change` as soon as no call is running, unless the task is killed first.
pub(crate) fn exclusively<R>(
    this: &Grainfs,
    change: &mut dyn FnMut(&mut Engine) -> R,
) -> Result<R> {
    loop {
        match try_exclusively(this, change) {
            Some(result) => return Ok(result),
            None if fatal_signal_pending() => return Err(EINTR),
            // The calls that have been held up must get through before the gate closes again.
            None => vfs::library::sleep(PATIENCE.0),
        }
    }
}
