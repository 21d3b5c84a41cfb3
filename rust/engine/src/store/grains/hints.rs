// SPDX-License-Identifier: GPL-2.0

//! Which groups are worth searching.
//!
//! A set starts with every group or with none, so mounting reads none. A search that finds a group
//! useless takes it out, and a commit that makes it useful puts it back, both under the group's
//! lock. A second level of bits lets a search skip 4,096 absent groups at a time.

use crate::format::{bit_range, bits, GroupNo};
use crate::platform::{Platform, Vector};
use crate::Result;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, AtomicU8, Ordering::Relaxed, Ordering::SeqCst};

pub(super) struct GroupSet<P: Platform> {
    groups: u32,
    words: P::Vector<AtomicU64>,
    /// Set for at least each of the `words` that is not zero.
    summary: P::Vector<AtomicU64>,
}

/// The set bits of `words` within `range`.
fn set_bits(words: &[AtomicU64], range: Range<u32>) -> impl Iterator<Item = u32> + '_ {
    (range.start / 64..range.end.div_ceil(64)).flat_map(move |index| {
        let word = words
            .get(index as usize)
            .map_or(0, |word| word.load(SeqCst));
        let start = range.start.saturating_sub(index * 64);
        let end = range.end - index * 64;
        bits(word & bit_range(start, end.saturating_sub(start))).map(move |bit| index * 64 + bit)
    })
}

/// Changes one bit, and returns its word. It only reads if there is nothing to change.
fn put(words: &[AtomicU64], bit: u32, set: bool) -> u64 {
    let Some(word) = words.get(bit as usize / 64) else {
        return 0;
    };
    let (mask, now) = (1 << (bit % 64), word.load(SeqCst));
    match (now & mask != 0, set) {
        (false, true) => word.fetch_or(mask, SeqCst) | mask,
        (true, false) => word.fetch_and(!mask, SeqCst) & !mask,
        _ => now,
    }
}

impl<P: Platform> GroupSet<P> {
    pub(super) fn full(groups: u32) -> Result<Self> {
        Self::new(groups, u64::MAX)
    }

    pub(super) fn empty(groups: u32) -> Result<Self> {
        Self::new(groups, 0)
    }

    fn new(groups: u32, mask: u64) -> Result<Self> {
        let bits = |count: u32| {
            let word = |index| {
                Ok(AtomicU64::new(
                    mask & bit_range(0, count - index as u32 * 64),
                ))
            };
            P::Vector::from_fn(count.div_ceil(64) as usize, word)
        };
        Ok(Self {
            groups,
            words: bits(groups)?,
            summary: bits(groups.div_ceil(64))?,
        })
    }

    pub(super) fn insert(&self, group: GroupNo) {
        put(&self.words, group.0, true);
        put(&self.summary, group.0 / 64, true);
    }

    pub(super) fn remove(&self, group: GroupNo) {
        let index = group.0 / 64;
        if put(&self.words, group.0, false) == 0 {
            put(&self.summary, index, false);
            // Another group of the same word, under another lock, may just have been inserted.
            if set_bits(&self.words, index * 64..index * 64 + 64)
                .next()
                .is_some()
            {
                put(&self.summary, index, true);
            }
        }
    }

    pub(super) fn contains(&self, group: GroupNo) -> bool {
        let word = self.words.get(group.0 as usize / 64);
        word.is_some_and(|word| word.load(SeqCst) >> (group.0 % 64) & 1 != 0)
    }

    /// The set's first group in `range`.
    #[inline(never)]
    fn first_in(&self, range: Range<u32>) -> Option<u32> {
        set_bits(&self.summary, range.start / 64..range.end.div_ceil(64)).find_map(|index| {
            set_bits(
                &self.words,
                range.start.max(index * 64)..range.end.min(index * 64 + 64),
            )
            .next()
        })
    }

    /// The set's groups from `from` to the last, and then the groups before `from`.
    pub(super) fn cycle(&self, from: GroupNo) -> impl Iterator<Item = GroupNo> + '_ {
        let from = from.0.min(self.groups);
        let mut ranges = [from..self.groups, 0..from];
        core::iter::from_fn(move || {
            ranges.iter_mut().find_map(|range| {
                let found = match range.start {
                    start if start >= range.end => None,
                    start if self.contains(GroupNo(start)) => Some(start),
                    _ => self.first_in(range.clone()),
                };
                range.start = found.map_or(range.end, |group| group + 1);
                found.map(GroupNo)
            })
        })
    }
}

/// For each group, a size that no gap in its divided blocks exceeds. A search that has seen all
/// those blocks lowers the size, and a commit raises it, both under the group's lock.
pub(super) struct WidestGaps<P: Platform>(P::Vector<AtomicU8>);

impl<P: Platform> WidestGaps<P> {
    pub(super) fn unknown(groups: u32) -> Result<Self> {
        Ok(Self(Vector::from_fn(groups as usize, |_| {
            Ok(AtomicU8::new(u8::MAX))
        })?))
    }

    pub(super) fn get(&self, group: GroupNo) -> u32 {
        self.0
            .get(group.0 as usize)
            .map_or(0, |widest| widest.load(Relaxed).into())
    }

    /// Raises the bound of `group` to `sub_blocks`. It only reads if there is nothing to change.
    pub(super) fn raise(&self, group: GroupNo, sub_blocks: u32) {
        if sub_blocks > self.get(group) {
            self.set(group, sub_blocks);
        }
    }

    pub(super) fn set(&self, group: GroupNo, sub_blocks: u32) {
        if let Some(widest) = self.0.get(group.0 as usize) {
            widest.store(sub_blocks as u8, Relaxed);
        }
    }
}
