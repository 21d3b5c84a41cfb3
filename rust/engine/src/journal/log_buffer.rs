// SPDX-License-Identifier: GPL-2.0

//! A redo log that is being put together in memory, in the form that it will have on the medium.

use crate::format::{LogEntries, LogEntry, LOG_BYTES};
use crate::platform::{Platform, Vector};
use crate::{Error, Result};

/// The words that the buffer is allocated in, since it is filled one element at a time.
const PIECE_WORDS: usize = 64;

pub(super) struct LogBuffer<P: Platform> {
    pieces: P::Vector<[[u8; 8]; PIECE_WORDS]>,
    /// How many words are in use.
    used: usize,
}

impl<P: Platform> LogBuffer<P> {
    /// A buffer for the largest log.
    #[inline(never)]
    pub(super) fn new() -> Result<Self> {
        let count = LOG_BYTES / 8 / PIECE_WORDS;
        Ok(Self {
            pieces: Vector::from_fn(count, |_| Ok([[0; 8]; PIECE_WORDS]))?,
            used: 0,
        })
    }

    pub(super) fn clear(&mut self) {
        self.used = 0;
    }

    /// The size of the log in bytes.
    pub(super) fn len(&self) -> usize {
        self.used * 8
    }

    /// The words of the log.
    #[inline(always)]
    pub(super) fn words(&self) -> &[[u8; 8]] {
        let all = self.pieces.as_flattened();
        all.get(..self.used).unwrap_or(all)
    }

    #[inline(always)]
    pub(super) fn entries(&self) -> LogEntries<'_> {
        LogEntry::all(self.words())
    }

    /// Appends `entry`, and returns the room for the `len` bytes that follow it.
    #[inline(always)]
    pub(super) fn push(&mut self, entry: LogEntry, len: usize) -> Result<&mut [u8]> {
        let end = self.used + 1 + len.div_ceil(8);
        let words = self.pieces.as_flattened_mut().get_mut(self.used..end);
        let Some([first, rest @ ..]) = words else {
            return Err(Error::TransactionTooLarge);
        };
        self.used = end;
        *first = entry.encode();
        if let Some(padded) = rest.last_mut() {
            *padded = [0; 8];
        }
        let room = rest.as_flattened_mut().get_mut(..len);
        room.ok_or(Error::TransactionTooLarge)
    }

    /// The `len` bytes of the log from byte `at` on.
    pub(super) fn bytes_mut(&mut self, at: usize, len: usize) -> Result<&mut [u8]> {
        let all = self.pieces.as_flattened_mut().as_flattened_mut();
        all.get_mut(at..at + len).ok_or(Error::TransactionTooLarge)
    }
}
