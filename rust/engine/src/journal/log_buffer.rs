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
        self.used.wrapping_mul(8)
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

    /// The words of the log once it has one more entry with `len` bytes.
    #[inline(always)]
    fn end_after(&self, len: usize) -> usize {
        self.used.wrapping_add(1).wrapping_add(len.div_ceil(8))
    }

    /// Appends `entry`, and returns the room for the `len` bytes that follow it.
    #[inline(always)]
    pub(super) fn push(&mut self, entry: LogEntry, len: usize) -> Result<&mut [u8]> {
        let end = self.end_after(len);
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

    /// Appends `entry`, and as many of the first of `bytes` as it says.
    #[inline(always)]
    pub(super) fn push_prefix<const N: usize>(
        &mut self,
        entry: LogEntry,
        bytes: &[u8; N],
    ) -> Result {
        let (at, len) = (self.len(), entry.bytes());
        let all = self.pieces.as_flattened_mut().as_flattened_mut();
        // A copy of a size that is known is much quicker, and the next entry overwrites the rest.
        let Some(whole) = all.get_mut(at + 8..).and_then(<[u8]>::first_chunk_mut::<N>) else {
            let room = self.push(entry, len)?;
            room.iter_mut()
                .zip(bytes)
                .for_each(|(to, &from)| *to = from);
            return Ok(());
        };
        *whole = *bytes;
        let end = self.end_after(len);
        let Some([first, .., last]) = self.pieces.as_flattened_mut().get_mut(self.used..end) else {
            return Err(Error::TransactionTooLarge);
        };
        let padding = 8 * (len.wrapping_neg() % 8);
        *last = (u64::from_le_bytes(*last) << padding >> padding).to_le_bytes();
        (*first, self.used) = (entry.encode(), end);
        Ok(())
    }

    /// The `len` bytes of the log from byte `at` on.
    pub(super) fn bytes_mut(&mut self, at: usize, len: usize) -> Result<&mut [u8]> {
        let all = self.pieces.as_flattened_mut().as_flattened_mut();
        all.get_mut(at..at + len).ok_or(Error::TransactionTooLarge)
    }
}
