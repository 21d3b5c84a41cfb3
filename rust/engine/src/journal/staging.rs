// SPDX-License-Identifier: GPL-2.0

//! The changes that a transaction has gathered, as patches over the medium. Where two overlap, the
//! later one counts. They are kept as a redo log, so a commit writes them out as they are.

use super::contents::NewContents;
use super::log_buffer::LogBuffer;
use super::redo::ClockSet;
use crate::format::{EntryKind, LogEntries, LogEntry, Superblock, BLOCK, LOG_BYTES};
use crate::platform::Platform;
use crate::{Error, Result};
use core::ops::Range;

/// The most patches of a transaction.
pub(super) const MAX_PATCHES: usize = 384;
/// The most bytes of patches, which leaves room for the list of new contents.
const MAX_BYTES: usize = LOG_BYTES - 8 * LogEntry::MOST_LISTED;

pub(super) struct Staging<P: Platform> {
    log: LogBuffer<P>,
    /// How many patches the log has.
    count: usize,
    /// The union of the [`filter`] of every patch.
    filters: u64,
    /// The clocks of all that the log touches.
    pub(super) clocks: ClockSet,
    /// The clocks of the patches that change contents of files, and not metadata.
    pub(super) contents_clocks: ClockSet,
}

/// Bits that two ranges of the medium share if they overlap.
#[inline(always)]
fn filter(address: u64, len: usize) -> u64 {
    match address % BLOCK + len as u64 {
        ..=BLOCK => 1 << (address / BLOCK % 64),
        _ => u64::MAX,
    }
}

/// The length of `new` without the bytes at its end that equal those of `old`. The start is seldom
/// unchanged, because a structure begins with its checksum.
#[inline(always)]
pub(super) fn changed_len<const N: usize>(old: &[u8], new: &[u8; N]) -> usize {
    let (mut old, mut new) = (old, new.as_slice());
    while let (Some((before, was)), Some((rest, is))) =
        (old.split_last_chunk::<8>(), new.split_last_chunk::<8>())
    {
        let difference = u64::from_le_bytes(*was) ^ u64::from_le_bytes(*is);
        if difference != 0 {
            return new.len() - difference.leading_zeros() as usize / 8;
        }
        (old, new) = (before, rest);
    }
    new.len()
}

impl<P: Platform> Staging<P> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            log: LogBuffer::new()?,
            count: 0,
            filters: 0,
            clocks: ClockSet::EMPTY,
            contents_clocks: ClockSet::EMPTY,
        })
    }

    pub(super) fn clear(&mut self) {
        self.log.clear();
        (self.count, self.filters) = (0, 0);
        (self.clocks, self.contents_clocks) = (ClockSet::EMPTY, ClockSet::EMPTY);
    }

    /// The number of patches.
    pub(super) fn count(&self) -> usize {
        self.count
    }

    /// The log.
    pub(super) fn log(&self) -> &LogBuffer<P> {
        &self.log
    }

    /// Each patch with its bytes.
    #[inline(always)]
    pub(super) fn patches(&self) -> core::iter::Take<LogEntries<'_>> {
        self.log.entries().take(self.count)
    }

    /// Whether a patch has a byte of the `len` at `address`.
    #[inline(always)]
    pub(super) fn touches(&self, address: u64, len: usize) -> bool {
        self.filters & filter(address, len) != 0
            && self.last_over(address..address + len as u64).is_some()
    }

    /// Lays the patches over `buffer`, which was read from `address`.
    #[inline(always)]
    pub(super) fn overlay(&self, address: u64, buffer: &mut [u8]) {
        if self.filters & filter(address, buffer.len()) != 0 {
            self.overlay_each(address, buffer);
        }
    }

    #[inline(never)]
    fn overlay_each(&self, address: u64, buffer: &mut [u8]) {
        let range = address..address + buffer.len() as u64;
        for (patch, bytes) in self.patches().filter(|(patch, _)| patch.overlaps(&range)) {
            let first = patch.address().max(address);
            let end = patch.range().end.min(range.end);
            let within = |start: u64| (first - start) as usize..(end - start) as usize;
            let from = bytes.get(within(patch.address()));
            if let Some((to, from)) = buffer.get_mut(within(address)).zip(from) {
                to.copy_from_slice(from);
            }
        }
    }

    /// The part of the log that takes the new version of `len` bytes at `address`.
    #[inline(always)]
    pub(super) fn room(
        &mut self,
        superblock: &Superblock,
        address: u64,
        len: usize,
    ) -> Result<&mut [u8]> {
        let (filter, end) = (filter(address, len), address + len as u64);
        if self.filters & filter != 0 {
            match self.last_over(address..end) {
                Some((last, at)) if last.address() <= address && end <= last.range().end => {
                    let skip = (address - last.address()) as usize;
                    return self.log.bytes_mut(at + skip, len);
                }
                _ => {}
            }
        }
        if self.count == MAX_PATCHES || self.log.len() + 8 + len > MAX_BYTES {
            return Err(Error::TransactionTooLarge);
        }
        self.count += 1;
        self.filters |= filter;
        self.clocks |= ClockSet::of(superblock, address..end);
        let patch = LogEntry::new(EntryKind::Patch, address, len);
        self.log.push(patch, len)
    }

    /// The last patch with a byte of `range`, and where its bytes are in the log.
    #[inline(never)]
    fn last_over(&self, range: Range<u64>) -> Option<(LogEntry, usize)> {
        let (mut found, mut at) = (None, 0);
        for (patch, bytes) in self.patches() {
            if patch.overlaps(&range) {
                found = Some((patch, at + 8));
            }
            at += 8 + bytes.len().next_multiple_of(8);
        }
        found
    }

    /// Ends the log with the list of the new `contents`. No patch may follow.
    #[inline(always)]
    pub(super) fn list(&mut self, superblock: &Superblock, contents: &NewContents) -> Result {
        for entry in contents.entries() {
            self.clocks |= ClockSet::of(superblock, entry.range());
            self.log.push(entry, 0)?;
        }
        Ok(())
    }
}
