// SPDX-License-Identifier: GPL-2.0

//! Waking the engine's background work.

#![forbid(unsafe_code)]

use crate::{call, Engine, SuperBlock};
use vfs::prelude::*;

/// Starts the background work if a change has made some of it due. The caller has write access.
#[inline(always)]
pub(crate) fn wake(sb: &SuperBlock, engine: &Engine) {
    if engine.wants_maintenance() {
        sb.start_background();
    }
}

/// Starts the background work if a read has made some of it due, provided that the filesystem can
/// be written.
#[inline(always)]
fn wake_after_read(sb: &SuperBlock, engine: &Engine) {
    if engine.wants_maintenance_after_read() {
        sb.if_writable(|| sb.start_background());
    }
}

/// Like [`call`], for an `action` that reads, and so can make background work due.
#[inline(always)]
pub(crate) fn call_to_read<T>(
    sb: &SuperBlock,
    action: impl FnOnce(&Engine) -> engine::Result<T>,
) -> Result<T> {
    call(sb, |engine| {
        let outcome = action(engine);
        wake_after_read(sb, engine);
        outcome
    })
}
