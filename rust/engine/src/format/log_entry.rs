// SPDX-License-Identifier: GPL-2.0

//! The entries of a redo log, and those of the undo log that version 1 was released with.

use super::checksum::{Checksum, Tag};
use super::{Volume, BLOCK};
use core::ops::Range;

const ADDRESS_BITS: u32 = 44;
const LEN_BITS: u32 = 17;

/// What an entry of a redo log says about its range of the medium.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EntryKind {
    /// The range gets the bytes that follow the entry.
    Patch = 0,
    /// The range has new contents, which the checksum in the head covers.
    Checked = 1,
    /// The range has new contents, which were durable before the head was stored.
    Written = 2,
    /// The range gets zeros, before any patch of the same record.
    Zeros = 3,
    /// The record is one part of a larger one. The word that follows has a bit for each lane with
    /// a part.
    Parts = 4,
}

/// The first word of an entry of a redo log: a range of the medium, and its [`EntryKind`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogEntry(u64);

impl LogEntry {
    /// An entry with no range, which no log has.
    pub const EMPTY: Self = Self(0);
    /// The most bytes in the range of an entry.
    pub const MOST_BYTES: usize = (1 << LEN_BITS) - 1;
    /// The most entries in one log that list new contents or zeros.
    pub const MOST_LISTED: usize = 8;

    /// An entry for `len` bytes at `address` of the medium. `len` is at most [`Self::MOST_BYTES`].
    #[inline(always)]
    pub fn new(kind: EntryKind, address: u64, len: usize) -> Self {
        Self(address | (len as u64) << ADDRESS_BITS | (kind as u64) << (ADDRESS_BITS + LEN_BITS))
    }

    /// The entry whose stored form is `word`. It may be invalid: see [`Self::is_possible`].
    #[inline(always)]
    pub fn of(word: [u8; 8]) -> Self {
        Self(u64::from_le_bytes(word))
    }

    /// Its stored form.
    #[inline(always)]
    pub fn encode(self) -> [u8; 8] {
        self.0.to_le_bytes()
    }

    /// Whether it is of `kind`.
    #[inline(always)]
    pub fn is(self, kind: EntryKind) -> bool {
        self.0 >> (ADDRESS_BITS + LEN_BITS) == kind as u64
    }

    /// Where its range starts.
    #[inline(always)]
    pub fn address(self) -> u64 {
        self.0 & ((1 << ADDRESS_BITS) - 1)
    }

    /// The size of its range.
    #[inline(always)]
    pub fn bytes(self) -> usize {
        (self.0 >> ADDRESS_BITS) as usize & Self::MOST_BYTES
    }

    /// Its range.
    #[inline(always)]
    pub fn range(self) -> Range<u64> {
        self.address()..self.address().wrapping_add(self.bytes() as u64)
    }

    /// Whether its range has a byte of `other`.
    #[inline(always)]
    pub fn overlaps(self, other: &Range<u64>) -> bool {
        self.address() < other.end && other.start < self.range().end
    }

    /// The start of the checksum of new contents at `address`.
    pub fn contents_seed(volume: &Volume, address: u64) -> Checksum {
        volume.checksum(Tag::NewContents, address)
    }

    /// What a range of new contents with `checksum` adds to the checksum in a head, which is the
    /// exclusive or of these shares.
    ///
    /// A CRC is linear, so the same damage to two equal ranges, such as the two copies of a node,
    /// would cancel out in an exclusive or of CRCs. This permutation is not linear.
    #[inline(always)]
    pub fn share_of(checksum: u32) -> u32 {
        (0..3).fold(checksum, |value, _| {
            let product = value.wrapping_mul(0x9e37_79b9);
            product ^ product >> 16
        })
    }

    /// Whether a commit can have written this entry.
    pub fn is_possible(self, volume: &Volume) -> bool {
        if self.is(EntryKind::Parts) {
            return self == Self::new(EntryKind::Parts, 0, 8);
        }
        let is_known = match self.is(EntryKind::Zeros) {
            true => self.bytes() <= BLOCK as usize,
            false => [EntryKind::Patch, EntryKind::Checked, EntryKind::Written]
                .into_iter()
                .any(|kind| self.is(kind)),
        };
        is_known && volume.superblock.is_journaled(self.range())
    }

    /// The entries of the redo log in `words`, each with the bytes that follow it.
    #[inline(always)]
    pub fn all(words: &[[u8; 8]]) -> LogEntries<'_> {
        LogEntries(words)
    }
}

/// The entries of a redo log. They end early at one whose bytes are cut short.
pub struct LogEntries<'a>(&'a [[u8; 8]]);

impl LogEntries<'_> {
    /// Whether every word of the log has been read.
    pub fn is_finished(&self) -> bool {
        self.0.is_empty()
    }
}

impl<'a> Iterator for LogEntries<'a> {
    type Item = (LogEntry, &'a [u8]);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let (&word, rest) = self.0.split_first()?;
        let entry = LogEntry::of(word);
        let has_bytes = entry.is(EntryKind::Patch) || entry.is(EntryKind::Parts);
        let len = if has_bytes { entry.bytes() } else { 0 };
        let (words, rest) = rest.split_at_checked(len.div_ceil(8))?;
        self.0 = rest;
        Some((entry, words.as_flattened().get(..len)?))
    }
}

/// The first word of a piece of an undo log. The old contents of the span follow it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UndoSpan {
    /// Where the span starts.
    pub address: u64,
    /// Its size in bytes, a multiple of 8.
    pub len: usize,
}

impl UndoSpan {
    /// Decodes `word`, which has the address in its low 48 bits and the size above, if it is a span
    /// that a transaction can have changed.
    pub fn decode(word: [u8; 8], volume: &Volume) -> Option<Self> {
        let word = u64::from_le_bytes(word);
        let (address, len) = (word & ((1 << 48) - 1), word >> 48);
        let possible =
            (address | len) % 8 == 0 && volume.superblock.is_journaled(address..address + len);
        possible.then_some(Self {
            address,
            len: len as usize,
        })
    }
}
