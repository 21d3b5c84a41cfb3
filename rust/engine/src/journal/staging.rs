// SPDX-License-Identifier: GPL-2.0

//! The changes that a transaction has gathered, as patches over the medium. Where two overlap, the
//! later one counts. They are kept as a redo log, so a commit writes them out as they are.

use super::contents::NewContents;
use super::log_buffer::LogBuffer;
use super::redo::clocks::ClockSet;
use super::writer::LINE;
use crate::format::{EntryKind, LogEntries, LogEntry, Superblock, BLOCK, LOG_BYTES};
use crate::platform::{Medium, Platform};
use crate::{Error, Result};
use core::ops::Range;
use zerocopy::little_endian::U64;
use zerocopy::FromBytes;

/// The most patches of a transaction.
pub(super) const MAX_PATCHES: usize = 384;
/// The most bytes of patches, which leaves room for the list of new contents.
const MAX_BYTES: usize = LOG_BYTES - 8 * LogEntry::MOST_LISTED;

pub(super) struct Staging<P: Platform> {
    log: LogBuffer<P>,
    /// How many patches the log has.
    count: usize,
    /// The filter of all patches.
    filter: Filter,
    /// The clocks of all that the log touches.
    pub(super) clocks: ClockSet,
    /// The clocks of the patches that change contents of files, and not metadata.
    pub(super) contents_clocks: ClockSet,
}

/// A summary of some ranges of the medium, which tells of most other ranges that they overlap none.
#[derive(Clone, Copy, Default)]
struct Filter {
    /// A bit for the block of each range, by its number.
    blocks: u64,
    /// A bit for each cache line of each range, by its place in its block and by that block.
    lines: u64,
}

impl Filter {
    /// The filter of the `len` bytes at `address`.
    #[inline(always)]
    fn of(address: u64, len: usize) -> Self {
        let (block, offset) = (address / BLOCK, address % BLOCK);
        let last = offset.wrapping_add(len as u64).wrapping_sub(1);
        if last >= BLOCK {
            return Self {
                blocks: u64::MAX,
                lines: u64::MAX,
            };
        }
        let lines = (u64::MAX << (offset / LINE)) & (u64::MAX >> (63 - last / LINE));
        Self {
            blocks: 1 << (block % 64),
            lines: lines.rotate_left((block as u32).wrapping_mul(23)),
        }
    }

    #[inline(always)]
    fn may_overlap(self, other: Self) -> bool {
        self.blocks & other.blocks != 0 && self.lines & other.lines != 0
    }

    #[inline(always)]
    fn add(&mut self, other: Self) {
        self.blocks |= other.blocks;
        self.lines |= other.lines;
    }
}

/// The first part of a structure that changes, which has its checksum and its counts. Of the rest,
/// most stays the same.
pub(super) const FRONT: usize = 56;

/// The bits that differ in each word of `old` and `new`.
#[inline(always)]
fn differences<'a>(
    old: &'a [u8],
    new: &'a [u8],
) -> impl DoubleEndedIterator<Item = u64> + ExactSizeIterator + 'a {
    let words = |bytes| <[U64]>::ref_from_bytes(bytes).unwrap_or_default();
    let pairs = words(old).iter().zip(words(new));
    pairs.map(|(old, new)| old.get() ^ new.get())
}

/// The length of `new` without the bytes at its end that equal those of `old`. Both have the same
/// number of whole words.
#[inline(always)]
pub(super) fn changed_len(old: &[u8], new: &[u8]) -> usize {
    let mut words = differences(old, new);
    let last = words.rfind(|&difference| difference != 0);
    last.map_or(0, |last| {
        8 * words.len() + 8 - last.leading_zeros() as usize / 8
    })
}

/// The size of the words at the start of `new` that equal those of `old`.
#[inline(always)]
pub(super) fn unchanged_len(old: &[u8], new: &[u8]) -> usize {
    8 * differences(old, new)
        .take_while(|&difference| difference == 0)
        .count()
}

impl<P: Platform> Staging<P> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            log: LogBuffer::new()?,
            count: 0,
            filter: Filter::default(),
            clocks: ClockSet::EMPTY,
            contents_clocks: ClockSet::EMPTY,
        })
    }

    pub(super) fn clear(&mut self) {
        self.log.clear();
        (self.count, self.filter) = (0, Filter::default());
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
        self.filter.may_overlap(Filter::of(address, len))
            && self.last_over(address..address + len as u64).is_some()
    }

    /// Lays the patches over `buffer`, which was read from `address`.
    #[inline(always)]
    pub(super) fn overlay(&self, address: u64, buffer: &mut [u8]) {
        if self.filter.may_overlap(Filter::of(address, buffer.len())) {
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
        let (filter, end) = (Filter::of(address, len), address.wrapping_add(len as u64));
        if self.filter.may_overlap(filter) {
            match self.last_over(address..end) {
                Some((last, at)) if last.address() <= address && end <= last.range().end => {
                    let skip = (address - last.address()) as usize;
                    return self.log.bytes_mut(at + skip, len);
                }
                _ => {}
            }
        }
        let patch = self.admit(superblock, address, len, filter)?;
        self.log.push(patch, len)
    }

    /// Adds a patch of the first `len` of `bytes` at `address`, where no other patch has a byte.
    #[inline(always)]
    pub(super) fn add_prefix<const N: usize>(
        &mut self,
        superblock: &Superblock,
        address: u64,
        bytes: &[u8; N],
        len: usize,
    ) -> Result {
        if len == 0 {
            return Ok(());
        }
        let patch = self.admit(superblock, address, len, Filter::of(address, len))?;
        self.log.push_prefix(patch, bytes)
    }

    /// Counts a new patch of `len` bytes at `address`, with its `filter`, and returns its entry.
    #[inline(always)]
    fn admit(
        &mut self,
        superblock: &Superblock,
        address: u64,
        len: usize,
        filter: Filter,
    ) -> Result<LogEntry> {
        if self.count == MAX_PATCHES || len > MAX_BYTES.saturating_sub(self.log.len() + 8) {
            return Err(Error::TransactionTooLarge);
        }
        self.count += 1;
        self.filter.add(filter);
        self.clocks |= ClockSet::of(superblock, address..address.wrapping_add(len as u64));
        Ok(LogEntry::new(EntryKind::Patch, address, len))
    }

    /// Fails if a patch is for a bad sector of `medium`.
    #[cold]
    #[inline(never)]
    pub(super) fn check_sound(&self, medium: &P::Medium) -> Result {
        let mut patches = self.patches();
        match patches.all(|(patch, bytes)| medium.is_sound(patch.address(), bytes.len())) {
            true => Ok(()),
            false => Err(Error::Io),
        }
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
