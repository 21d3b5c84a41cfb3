// SPDX-License-Identifier: GPL-2.0

//! The bytes that a commit will make visible, and that go straight to the medium before it: file
//! contents and new nodes.
//!
//! The record lists their ranges, for two reasons. Replay must keep the patches of earlier records
//! out of them. And if they are few, a checksum in the head tells whether they have arrived, so
//! they need no fence of their own.

use super::Writer;
use crate::format::{EntryKind, LogEntry, Volume, BLOCK};
use crate::platform::Platform;
use core::ops::Range;

/// The most bytes that a head's checksum covers: a block of contents, and the nodes that map it.
pub(super) const MOST_CHECKED: u32 = (BLOCK + BLOCK / 2) as u32;
/// The most where fences are costly. A checksum of these is still far cheaper than a host flush.
pub(super) const MOST_CHECKED_FOR_A_HOST: u32 = LogEntry::MOST_BYTES as u32;

/// How a commit makes sure that its record is not replayed without the new contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Proof {
    /// The record lists the ranges, and has their checksum.
    Checksum,
    /// The record lists the ranges, and a fence comes before it.
    Fence,
    /// The ranges cannot be listed. A checkpoint shares the fence before the record, so that no
    /// earlier record is replayed with it.
    Checkpoint,
}

/// The direct writes that one commit depends on. [`super::Journal::fill`] and its relatives add to
/// it, and [`super::Transaction::cover`] takes it.
#[must_use]
pub struct NewContents {
    /// The ranges, each [`EntryKind::Checked`] or [`EntryKind::Zeros`].
    listed: [LogEntry; LogEntry::MOST_LISTED],
    count: u8,
    pub(super) proof: Proof,
    /// Whether visible bytes have been overwritten in place too. Those are not listed.
    pub(super) has_overwritten: bool,
    /// The size of the ranges that `checksum` covers.
    checked: u32,
    /// The most that `checked` may become.
    most_checked: u32,
    /// The exclusive or of the [`LogEntry::share_of`] each range.
    checksum: u32,
    /// The checksum of the last range, which a write that follows it directly continues.
    last_checksum: u32,
    /// The journal's count of abandoned reservations before the first write.
    abandoned: u32,
    /// The last range, if it was stored through the cache and has yet to be flushed.
    pub(super) unflushed: LogEntry,
}

impl NewContents {
    /// No write yet.
    pub const NONE: Self = Self {
        listed: [LogEntry::EMPTY; LogEntry::MOST_LISTED],
        count: 0,
        proof: Proof::Checksum,
        has_overwritten: false,
        checked: 0,
        most_checked: 0,
        checksum: 0,
        last_checksum: 0,
        abandoned: 0,
        unflushed: LogEntry::EMPTY,
    };

    #[inline(always)]
    pub(super) fn clear(&mut self) {
        (self.count, self.proof, self.has_overwritten) = (0, Proof::Checksum, false);
        (self.checked, self.checksum, self.unflushed) = (0, 0, LogEntry::EMPTY);
    }

    /// Whether there are no new contents.
    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.count == 0 && self.proof == Proof::Checksum
    }

    /// Gives the contents a fence of their own, because a mapping may change them at any time.
    #[inline(always)]
    pub fn expose(&mut self) {
        self.require(Proof::Fence);
    }

    #[inline(always)]
    pub(super) fn require(&mut self, proof: Proof) {
        self.proof = self.proof.max(proof);
    }

    #[inline(always)]
    fn ranges(&self) -> &[LogEntry] {
        self.listed.get(..self.count.into()).unwrap_or_default()
    }

    /// The entries that a record has for the contents.
    #[inline(always)]
    pub(super) fn entries(&self) -> impl Iterator<Item = LogEntry> + '_ {
        let listed = match self.proof {
            Proof::Checkpoint => &[],
            _ => self.ranges(),
        };
        listed.iter().map(|&entry| match self.proof {
            Proof::Fence if entry.is(EntryKind::Checked) => {
                LogEntry::new(EntryKind::Written, entry.address(), entry.bytes())
            }
            _ => entry,
        })
    }

    /// The ranges that the head's checksum covers.
    #[inline(always)]
    pub(super) fn checked(&self) -> impl Iterator<Item = LogEntry> + '_ {
        self.entries().filter(|entry| entry.is(EntryKind::Checked))
    }

    /// The checksum for the head.
    #[inline(always)]
    pub(super) fn checksum(&self) -> u32 {
        match self.proof {
            Proof::Checksum => self.checksum,
            _ => 0,
        }
    }

    /// Whether a listed range has a byte of `range`.
    #[inline(always)]
    pub(super) fn overlaps(&self, range: &Range<u64>) -> bool {
        self.ranges().iter().any(|entry| entry.overlaps(range))
    }

    /// Whether the checksum can cover `len` more bytes.
    #[inline(always)]
    pub(super) fn can_check(&self, len: usize) -> bool {
        self.proof == Proof::Checksum
            && len <= self.most_checked.saturating_sub(self.checked) as usize
    }

    /// Prepares for a write to `range`. `abandoned` is the journal's count of that name, and the
    /// checksum is to cover at most `most_checked` bytes in all.
    #[inline(always)]
    pub(super) fn begin_write(&mut self, range: &Range<u64>, abandoned: u32, most_checked: u32) {
        self.most_checked = most_checked;
        if self.count == 0 {
            self.abandoned = abandoned;
        } else if self.overlaps(range) {
            self.require(Proof::Checkpoint);
        }
    }

    /// Gives up the list if a reservation has been `abandoned` since the first write. That can
    /// have been one of the listed ranges, which is then somebody else's.
    #[inline(always)]
    pub(super) fn check_ownership(&mut self, abandoned: u32) {
        if self.count > 0 && self.abandoned != abandoned {
            self.require(Proof::Checkpoint);
        }
    }

    /// Adds `bytes`, which have been written at `address`.
    #[inline(always)]
    pub(super) fn add(&mut self, volume: &Volume, address: u64, bytes: &[u8]) {
        if bytes.is_empty() {
            return;
        }
        if !self.can_check(bytes.len()) {
            return self.add_unchecked(address, bytes.len());
        }
        let mut checksum = LogEntry::contents_seed(volume, address);
        if self.list(address, bytes.len()) {
            checksum = checksum.resumed(self.last_checksum);
            self.checksum ^= LogEntry::share_of(self.last_checksum);
        }
        self.last_checksum = checksum.over(bytes).value();
        self.checksum ^= LogEntry::share_of(self.last_checksum);
        self.checked += bytes.len() as u32;
    }

    /// Adds `len` bytes that have been written at `address`, and that the checksum will not cover.
    pub(super) fn add_unchecked(&mut self, address: u64, len: usize) {
        self.require(Proof::Fence);
        match len {
            0 => {}
            1..=LogEntry::MOST_BYTES => _ = self.list(address, len),
            _ => self.require(Proof::Checkpoint),
        }
    }

    /// Adds a block of metadata that has been zeroed. Replay zeroes it again, so it needs no proof.
    pub(super) fn add_zeroed_block(&mut self, address: u64) {
        self.push(LogEntry::new(EntryKind::Zeros, address, BLOCK as usize));
    }

    /// Lists `len` bytes at `address`. Returns whether they have lengthened the last range.
    #[inline(always)]
    fn list(&mut self, address: u64, len: usize) -> bool {
        let last = self.listed.get_mut(usize::from(self.count).wrapping_sub(1));
        match last.filter(|last| last.is(EntryKind::Checked) && last.range().end == address) {
            Some(last) if last.bytes() + len <= LogEntry::MOST_BYTES => {
                *last = LogEntry::new(EntryKind::Checked, last.address(), last.bytes() + len);
                true
            }
            _ => {
                self.push(LogEntry::new(EntryKind::Checked, address, len));
                false
            }
        }
    }

    #[inline(always)]
    fn push(&mut self, entry: LogEntry) {
        match self.listed.get_mut(usize::from(self.count)) {
            Some(place) => {
                *place = entry;
                self.count += 1;
            }
            None => self.require(Proof::Checkpoint),
        }
    }

    /// Flushes the range that has been left unflushed, if there is one.
    #[inline(always)]
    #[track_caller]
    pub(super) fn flush<P: Platform>(&mut self, writer: &mut Writer<'_, P>) {
        let range = core::mem::replace(&mut self.unflushed, LogEntry::EMPTY);
        if range != LogEntry::EMPTY {
            // A sector that has gone bad since the store has lost its bytes in any case.
            _ = writer.flush(range.address(), range.bytes());
        }
    }

    /// Moves the writes of `other`, which came after these, to this list. At most one of the two
    /// has an unflushed range.
    #[inline(always)]
    pub(super) fn take_from(&mut self, other: &mut Self) {
        self.has_overwritten |= other.has_overwritten;
        self.require(other.proof);
        if other.unflushed != LogEntry::EMPTY {
            self.unflushed = other.unflushed;
        }
        if other.count > 0 {
            match self.count {
                0 => self.abandoned = other.abandoned,
                _ => self.check_beside(other),
            }
            other.ranges().iter().for_each(|&entry| self.push(entry));
            self.most_checked = other.most_checked;
            match self.can_check(other.checked as usize) {
                true => self.checked += other.checked,
                false => self.require(Proof::Fence),
            }
            self.checksum ^= other.checksum;
            self.last_checksum = other.last_checksum;
        }
        other.clear();
    }

    /// Gives up the list if `other` has overwritten a part of it, or if a reservation was
    /// abandoned between the first writes of the two.
    #[inline(never)]
    fn check_beside(&mut self, other: &Self) {
        self.check_ownership(other.abandoned);
        if other.ranges().iter().any(|it| self.overlaps(&it.range())) {
            self.require(Proof::Checkpoint);
        }
    }
}
