// SPDX-License-Identifier: GPL-2.0

//! Waking the engine's background work.

#![forbid(unsafe_code)]

use crate::SuperBlock;

/// Starts the background work if a change has made some of it due. The caller has write access.
#[inline(always)]
pub(crate) fn wake(sb: &SuperBlock) {
    if sb.data().engine.wants_maintenance() {
        sb.start_background();
    }
}

/// Starts the background work if a read has made some of it due, provided that the filesystem can
/// be written.
#[inline(always)]
pub(crate) fn wake_after_read(sb: &SuperBlock) {
    if sb.data().engine.wants_maintenance_after_read() {
        sb.if_writable(|| sb.start_background());
    }
}
