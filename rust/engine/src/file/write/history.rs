// SPDX-License-Identifier: GPL-2.0

//! When the tail of a file is packed.
//!
//! A file that is written in several pieces gets room to grow at its end, and so does a log that is
//! reopened for each append. When the writer closes the file, a newly written file has its tail
//! packed among others, while a log's tail stays in place.

use super::Pace;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU8};

/// After this many appends without a close, more appends are expected.
const STREAMING_APPENDS: u8 = 4;

/// What is due for the tail of a file that a writer has closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TailChange {
    /// Copy the tail in among other tails: see [`crate::Filesystem::pack_tail`].
    Pack,
    /// Free the rest of the tail's block: see [`crate::Filesystem::rest_tail`].
    Rest,
}

/// How a file has been written since it was last closed. The caller keeps one with each file that
/// is in use.
#[derive(Default)]
pub struct WriteHistory {
    /// A write has found the file empty.
    from_empty: AtomicBool,
    /// A file that was empty has had a second write, or a mapping may have given the tail a block.
    loose: AtomicBool,
    /// The number of appends, up to [`STREAMING_APPENDS`].
    appends: AtomicU8,
}

impl WriteHistory {
    /// Notes a write of `range` to a file of `size`, and returns its pace. Writes must not overlap
    /// in time.
    #[inline]
    pub fn pace(&self, range: Range<u64>, size: u64) -> Pace {
        if size == 0 {
            self.from_empty.store(true, Relaxed);
        } else if self.from_empty.load(Relaxed) {
            self.set_loose(true);
        }
        match self.appends.load(Relaxed) {
            _ if range.end <= size || range.start > size => {}
            STREAMING_APPENDS.. => return Pace::Streaming,
            appends => self.appends.store(appends + 1, Relaxed),
        }
        Pace::Single
    }

    /// Notes that a write with `pace` has ended. Another writer can have closed the file since it
    /// began.
    #[inline]
    pub fn finish(&self, pace: Pace) {
        if pace == Pace::Streaming {
            self.appends.store(STREAMING_APPENDS, Relaxed);
        }
    }

    /// Records whether the tail waits to be packed, or the chunks to be stored as the policy asks.
    pub fn set_loose(&self, loose: bool) {
        self.loose.store(loose, Relaxed);
    }

    /// Whether the next closing is to pack the tail.
    pub fn is_loose(&self) -> bool {
        self.loose.load(Relaxed)
    }

    /// Notes that a writer has closed the file, and returns what is due.
    pub fn close(&self) -> Option<TailChange> {
        self.from_empty.store(false, Relaxed);
        let streamed = self.appends.swap(0, Relaxed) >= STREAMING_APPENDS;
        match self.is_loose() {
            true => Some(TailChange::Pack),
            false => streamed.then_some(TailChange::Rest),
        }
    }
}
