// SPDX-License-Identifier: GPL-2.0

//! How much of a disk is read besides the blocks that are wanted.
//!
//! Reading the neighbours of a small file is a guess, which is good while related files lie side by
//! side, and wasteful on an aged disk. So each block of a guess is paid for with credit, and each
//! block that a reader uses earns some. A guess that proves right gets its price back. The bytes
//! that are read in vain therefore stay below a fixed share of those that are used.

use crate::format::{DataBlockNo, DataBlocks};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// The blocks that are read for a group of small files.
pub const GROUP_WINDOW: u32 = 64;
/// The most blocks of one request.
pub const LARGE_WINDOW: u32 = 256;
/// How many blocks of a group come before the block that is wanted.
const GROUP_BEFORE: u64 = 16;

/// The credit that a guessed block costs.
const PRICE: u32 = 2;
/// The credit that a used block earns.
const REWARD: u32 = 1;
/// The most credit that can be saved up, which is enough for sixteen groups.
const MOST_CREDIT: u32 = 16 * GROUP_WINDOW * PRICE;

/// What else is likely to be wanted after a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ahead {
    /// The rest of the file, which goes on until this block, and the files that were written beside
    /// it.
    Group(DataBlockNo),
    /// The rest of the file, which goes on until this block.
    Until(DataBlockNo),
    /// The rest of the file up to this block, but only if the block before this read was read too.
    MaybeUntil(DataBlockNo),
    /// Nothing.
    Nothing,
}

/// The blocks of one request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Widened {
    pub(super) blocks: DataBlocks,
    /// Whether the blocks besides the wanted ones have been paid for as a guess.
    pub(super) is_guess: bool,
}

/// The credit for guesses.
pub(super) struct Readahead(AtomicU32);

impl Readahead {
    pub(super) fn new() -> Self {
        Self(AtomicU32::new(MOST_CREDIT))
    }

    fn earn(&self, credit: u32) {
        let add = |saved: u32| Some(MOST_CREDIT.min(saved + credit));
        _ = self.0.fetch_update(Relaxed, Relaxed, add);
    }

    /// Notes that a reader has used `blocks` of a guess for the first time.
    pub(super) fn note_right_guess(&self, blocks: u32) {
        self.earn(blocks * (PRICE + REWARD));
    }

    /// What to read for `wanted`, of a disk that ends at `limit`. `is_in_order` tells whether the
    /// block before `wanted` has been read too.
    pub(super) fn widen(
        &self,
        wanted: DataBlocks,
        ahead: Ahead,
        is_in_order: bool,
        limit: DataBlockNo,
    ) -> Widened {
        let span = |first: DataBlockNo, end: DataBlockNo| DataBlocks {
            first,
            count: (end.min(limit).max(wanted.end()).0 - first.0) as u32,
        };
        if let Ahead::Group(_) = ahead {
            self.earn(wanted.count * REWARD);
            // A reader that goes through a group in order has already read what lies before.
            let back = if is_in_order { 0 } else { GROUP_BEFORE };
            let back = back.min(GROUP_WINDOW.saturating_sub(wanted.count).into());
            let first = DataBlockNo(wanted.first.0.saturating_sub(back));
            let blocks = span(first, first.plus(GROUP_WINDOW));
            let pay = |saved: u32| saved.checked_sub((blocks.count - wanted.count) * PRICE);
            if blocks.count <= GROUP_WINDOW && self.0.fetch_update(Relaxed, Relaxed, pay).is_ok() {
                return Widened {
                    blocks,
                    is_guess: true,
                };
            }
        }
        let end = match ahead {
            Ahead::Group(end) | Ahead::Until(end) => end,
            Ahead::MaybeUntil(end) if is_in_order => end,
            Ahead::MaybeUntil(_) | Ahead::Nothing => wanted.end(),
        };
        Widened {
            blocks: span(wanted.first, end.min(wanted.first.plus(LARGE_WINDOW))),
            is_guess: false,
        }
    }
}
