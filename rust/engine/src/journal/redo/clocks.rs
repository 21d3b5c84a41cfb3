// SPDX-License-Identifier: GPL-2.0

//! The order of replay, without a counter that all commits share.
//!
//! Each part of the medium has a logical clock, after Lamport. A record takes a sequence number
//! above the clocks of all that it touches, and then sets those clocks to its number. So records
//! that touch the same byte are replayed in the order of their commits. CPUs allocate in different
//! groups, and a clock stands for a group, so they seldom share one.

use crate::format::{bits, LaneNo, Superblock, GROUP_BYTES, SUB_BLOCK};
use crate::platform::{Platform, Vector};
use crate::Result;
use core::ops::{BitOrAssign, Range};
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

const CLOCKS: usize = u64::BITS as usize;

/// Some of the clocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::journal) struct ClockSet(u64);

impl ClockSet {
    pub(in crate::journal) const EMPTY: Self = Self(0);
    /// Stands in for the clocks of a record that needs none, so that a checkpoint hears of it.
    pub(super) const FIRST: Self = Self(1);

    /// The clocks of `range`, which is not empty.
    #[inline(always)]
    pub(in crate::journal) fn of(superblock: &Superblock, range: Range<u64>) -> Self {
        let bit = |index: u64| 1 << (index % CLOCKS as u64);
        match superblock.offset_in_descriptors(range.start) {
            // The descriptors lie side by side, and each takes the clock of its own group.
            Some(offset) => Self(bit(offset / SUB_BLOCK)),
            None if range.end - range.start > GROUP_BYTES => Self(u64::MAX),
            None => Self(bit(range.start / GROUP_BYTES) | bit((range.end - 1) / GROUP_BYTES)),
        }
    }

    pub(super) fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl BitOrAssign for ClockSet {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

#[derive(Default)]
#[repr(align(64))]
struct Clock {
    /// The highest sequence number of a record that has touched this part of the medium.
    sequence: AtomicU64,
    /// The highest sequence number of a record that has patched contents of a file here.
    contents: AtomicU64,
    /// A bit for at least each lane whose newest record has a checksum of contents here.
    checking_lanes: AtomicU64,
}

pub(super) struct Clocks<P: Platform>(P::Vector<Clock>);

impl<P: Platform> Clocks<P> {
    pub(super) fn new() -> Result<Self> {
        Vector::from_fn(CLOCKS, |_| Ok(Clock::default())).map(Self)
    }

    #[inline(always)]
    fn each(&self, set: ClockSet) -> impl Iterator<Item = &Clock> {
        bits(set.0).filter_map(|index| self.0.get(index as usize))
    }

    /// Returns a sequence number above `after` and above the clocks of `set`, and sets those to it.
    /// The caller's locks keep out every other record that touches the same bytes.
    #[inline(always)]
    pub(super) fn advance(&self, set: ClockSet, after: u64) -> u64 {
        let latest = |latest: u64, clock: &Clock| latest.max(clock.sequence.load(Relaxed));
        let sequence = self.each(set).fold(after, latest) + 1;
        for clock in self.each(set) {
            clock.sequence.fetch_max(sequence, Relaxed);
        }
        sequence
    }

    /// The highest sequence number of any record so far.
    pub(super) fn latest(&self) -> u64 {
        let all = self.0.iter().map(|clock| clock.sequence.load(Relaxed));
        all.max().unwrap_or(0)
    }

    /// Notes that the record with `sequence` has patched contents of files within `set`.
    #[inline(always)]
    pub(super) fn note_contents(&self, set: ClockSet, sequence: u64) {
        for clock in self.each(set) {
            clock.contents.fetch_max(sequence, Relaxed);
        }
    }

    /// The highest sequence number of a record that has patched contents within `set`.
    #[inline(always)]
    pub(super) fn latest_contents(&self, set: ClockSet) -> u64 {
        let latest = |latest: u64, clock: &Clock| latest.max(clock.contents.load(Relaxed));
        self.each(set).fold(0, latest)
    }

    /// A bit for each lane whose newest record may have a checksum of contents within `set`.
    #[inline(always)]
    pub(super) fn checking_lanes(&self, set: ClockSet) -> u64 {
        let union = |lanes: u64, clock: &Clock| lanes | clock.checking_lanes.load(Acquire);
        self.each(set).fold(0, union)
    }

    /// Sets or clears the bit of `lane`, whose ring the caller has locked, in the clocks of `set`.
    pub(super) fn set_checking(&self, set: ClockSet, lane: LaneNo, is_checking: bool) {
        let bit = 1 << (lane.0 % u64::BITS);
        for Clock { checking_lanes, .. } in self.each(set) {
            match is_checking {
                true => checking_lanes.fetch_or(bit, Release),
                false => checking_lanes.fetch_and(!bit, Release),
            };
        }
    }
}
