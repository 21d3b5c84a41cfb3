// SPDX-License-Identifier: GPL-2.0

//! When the changes of a mount become durable: `commit=`, and what the log says about the journal.

#![forbid(unsafe_code)]

use crate::convert::errno;
use crate::{Engine, Grainfs};
use core::num::NonZeroU32;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use engine::platform::Medium;
use engine::Durability;
use vfs::prelude::*;
use vfs::MountContext;

/// The longest interval of `commit=`, which is ext4's at a thousand ticks a second.
pub(crate) const MOST_SECONDS: u32 = i32::MAX as u32 / 1000;

/// The durability of one mount.
#[derive(Default)]
pub(crate) struct Setting {
    /// The value of `commit=`, or 0 if every call is durable on return.
    seconds: AtomicU32,
    /// Whether an option has set it, if only to 0.
    is_chosen: AtomicBool,
    /// Whether the mount has been writable.
    was_writable: AtomicBool,
}

impl Setting {
    pub(crate) fn interval(&self) -> Option<NonZeroU32> {
        NonZeroU32::new(self.seconds.load(Relaxed))
    }

    /// Changes `commit=` to `seconds`. Whoever sees no interval can rely on durability on return.
    pub(crate) fn set(&self, engine: &Engine, seconds: u32) -> Result {
        self.is_chosen.store(true, Relaxed);
        if seconds == 0 {
            engine.set_durability(Durability::OnReturn).map_err(errno)?;
            self.seconds.store(0, Relaxed);
            return Ok(());
        }
        let before = self.seconds.swap(seconds, Relaxed);
        let outcome = engine.set_durability(Durability::Deferred);
        outcome
            .map_err(errno)
            .inspect_err(|_| self.seconds.store(before, Relaxed))
    }
}

/// Logs what the administrator should know when `this` has become writable, the first time only.
pub(crate) fn announce_writable(context: &MountContext, this: &Grainfs) {
    if this.durability.was_writable.swap(true, Relaxed) {
        return;
    }
    // The engine keeps the superblock as it was before the mount.
    if !this.engine().superblock().features.is_converted() {
        context.log_notice(format_args!(
            "converted to the present format, whose journal is a redo log; earlier releases of grainfs cannot open it any more"
        ));
    }
    let is_costly = this.engine().store().device().medium().has_costly_fences();
    if is_costly && !this.durability.is_chosen.load(Relaxed) {
        context.log_notice(format_args!(
            "every change waits for a flush by the host; -o commit=5 is much faster, and can lose the last 5 seconds in a crash"
        ));
    }
}
