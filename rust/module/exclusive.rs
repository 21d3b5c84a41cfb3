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

/// After an attempt that has failed, the gate stays open this many times as long as it was closed.
const REST: u32 = 4;

/// The attempts in a row for which the calls that were running have not ended in time.
#[derive(Default)]
pub(crate) struct Attempts {
    count: AtomicU32,
    /// The milliseconds for which the gate has yet to stay open.
    rest: AtomicU32,
}

/// Runs `change` if the calls that are running end soon enough. Each attempt in a row waits twice
/// as long. If it is too soon for another attempt, this only sleeps briefly. The caller has not
/// entered the engine.
#[inline(never)]
pub(crate) fn try_exclusively<R>(
    this: &Grainfs,
    change: &mut dyn FnMut(&mut Engine) -> R,
) -> Option<R> {
    let ((first, longest), Attempts { count, rest }) = (PATIENCE, &this.attempts);
    if rest
        .fetch_update(Relaxed, Relaxed, |left| left.checked_sub(first))
        .is_ok()
    {
        vfs::library::sleep(first);
        return None;
    }
    let patience = (first << count.fetch_add(1, Relaxed).min(longest.ilog2())).min(longest);
    let result = this.engine.try_exclusive(patience, |engine| change(engine));
    match result {
        Some(_) => count.store(0, Relaxed),
        None => rest.store(REST * patience, Relaxed),
    }
    result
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
            None => {}
        }
    }
}
