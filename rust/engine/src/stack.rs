// SPDX-License-Identifier: GPL-2.0

//! Keeping the stack shallow.
//!
//! A kernel stack is 16 KiB. The compiler merges the frames of all that it inlines, so a function's
//! frame can stay large during a deep call that needs none of it.

/// Runs `part` in a frame of its own.
#[inline(never)]
pub(crate) fn apart<T>(part: impl FnOnce() -> T) -> T {
    part()
}
