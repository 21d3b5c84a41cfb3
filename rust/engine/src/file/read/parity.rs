// SPDX-License-Identifier: GPL-2.0

//! Parity: the exclusive or of the *rows* of a chunk, which are the blocks of what is stored of it.
//!
//! The rows and their parity add up to a *syndrome* of zeros. If one row is damaged, the syndrome
//! is what it is wrong by. The checksums of blocks name that row. A compressed chunk has only one
//! checksum, so each explanation is tried until that fits: at most some thousand, which a wrong one
//! passes with odds of one in four million.

use crate::file::block_set::BlockSet;
use crate::format::{BLOCK, SUB_BLOCK};
use crate::{Error, Result};
use core::ops::Range;

const ROW: usize = BLOCK as usize;

/// XORs `from` into `to`, over the length of the shorter one.
#[inline(never)]
pub(crate) fn add(to: &mut [u8], from: &[u8]) {
    let len = to.len().min(from.len());
    let (to, from) = (to.split_at_mut(len).0, from.split_at(len).0);
    let (to, from) = add_pieces::<128>(to, from);
    let (to, from) = add_pieces::<8>(to, from);
    to.iter_mut().zip(from).for_each(|(to, from)| *to ^= from);
}

/// XORs the whole pieces of `N` bytes, a multiple of eight, and returns the rest of both slices.
/// The kernel has no vector registers here, so the loop is unrolled by hand.
#[inline(always)]
fn add_pieces<'t, 'f, const N: usize>(
    to: &'t mut [u8],
    from: &'f [u8],
) -> (&'t mut [u8], &'f [u8]) {
    let (mut pieces, mut others) = (to.chunks_exact_mut(N), from.chunks_exact(N));
    for (piece, other) in (&mut pieces).zip(&mut others) {
        for (word, other) in piece.chunks_exact_mut(8).zip(other.chunks_exact(8)) {
            if let (Some(word), Some(other)) = (word.first_chunk_mut(), other.first_chunk()) {
                *word = (u64::from_ne_bytes(*word) ^ u64::from_ne_bytes(*other)).to_ne_bytes();
            }
        }
    }
    (pieces.into_remainder(), others.remainder())
}

/// The parity of `stored`, in the first block of `room`.
#[inline(never)]
pub(crate) fn parity_of<'r>(stored: &[u8], room: &'r mut [u8]) -> Result<&'r mut [u8]> {
    let parity = room.get_mut(..ROW).ok_or(Error::OutOfRange)?;
    parity.fill(0);
    stored.chunks(ROW).for_each(|row| add(parity, row));
    Ok(parity)
}

/// A chunk that fails its checksum.
pub(crate) struct Stripe<'a> {
    stored: &'a mut [u8],
    parity: &'a mut [u8],
    syndrome: &'a [u8],
    is_right: &'a dyn Fn(&[u8]) -> bool,
}

impl<'a> Stripe<'a> {
    /// Computes the syndrome of `stored`. The second block of `spare` holds the parity as read.
    pub(crate) fn new(
        stored: &'a mut [u8],
        spare: &'a mut [u8],
        is_right: &'a dyn Fn(&[u8]) -> bool,
    ) -> Result<Self> {
        let (room, parity) = spare.split_at_mut_checked(ROW).ok_or(Error::OutOfRange)?;
        let syndrome = parity_of(stored, room)?;
        add(syndrome, parity);
        Ok(Self {
            stored,
            parity,
            syndrome,
            is_right,
        })
    }

    /// Makes the rows right, if it can. Only the `suspects` can be wrong. If `tries_exchanges` is
    /// set, it also considers that a row has been written to the place of another.
    pub(crate) fn solve(&mut self, suspects: BlockSet, tries_exchanges: bool) -> bool {
        let is_suspect = |row: &usize| suspects.0 >> (row % u32::BITS as usize) & 1 != 0;
        let mut rows = (0..self.stored.len().div_ceil(ROW)).filter(is_suspect);
        if rows.clone().any(|row| self.try_burst([row, row], 0)) {
            return true;
        }
        let seams = (SUB_BLOCK as usize..ROW).step_by(SUB_BLOCK as usize);
        // The damage can run from the last row into a parity that follows it.
        let last = self.stored.len().saturating_sub(1) / ROW;
        let ends_last = |seam| self.attempt(|this| this.correct(last, seam..ROW));
        if is_suspect(&last) && seams.clone().any(ends_last) {
            return true;
        }
        if let [Some(one), Some(other), None] = [rows.next(), rows.next(), rows.next()] {
            let mut seams = seams;
            if seams.any(|it| self.try_burst([one, other], it) || self.try_burst([other, one], it))
            {
                return true;
            }
        }
        tries_exchanges && self.try_misdirected_writes(&is_suspect)
    }

    /// Adds the `columns` of the syndrome to `row`.
    fn correct(&mut self, row: usize, columns: Range<usize>) {
        let to = self
            .stored
            .get_mut(row * ROW + columns.start..)
            .unwrap_or_default();
        add(to, self.syndrome.get(columns).unwrap_or_default());
    }

    /// Keeps a `change` that makes the rows right. Doing it twice must undo it.
    fn attempt(&mut self, change: impl Fn(&mut Self)) -> bool {
        change(self);
        let is_right = (self.is_right)(self.stored);
        if !is_right {
            change(self);
        }
        is_right
    }

    /// Tries to correct damage that runs from column `seam` of row `first` to that column of row
    /// `next`, its neighbour on the device. A lost page of a chip leaves such damage.
    fn try_burst(&mut self, [first, next]: [usize; 2], seam: usize) -> bool {
        self.attempt(|this| {
            this.correct(first, seam..ROW);
            this.correct(next, 0..seam);
        })
    }

    /// Exchanges `one` whole row with a later one. The parity counts as the row after the last.
    fn exchange(&mut self, one: usize, other: usize) {
        let mut rows = self.stored.chunks_exact_mut(ROW).chain([&mut *self.parity]);
        if let Some((one, other)) = rows.nth(one).zip(rows.nth(other - one - 1)) {
            one.swap_with_slice(other);
        }
    }

    /// Tries to correct a row, or the parity, that was written to the place of another. Two places
    /// are then wrong, but the bytes of only one are lost.
    fn try_misdirected_writes(&mut self, is_suspect: &dyn Fn(&usize) -> bool) -> bool {
        let whole = self.stored.len() / ROW;
        let later = |one: usize| (one + 1..whole).filter(is_suspect).chain([whole]);
        let rows = (0..whole).filter(is_suspect);
        let mut pairs = rows.flat_map(|one| later(one).map(move |other| (one, other)));
        pairs.any(|(one, other)| {
            self.exchange(one, other);
            let is_solved = self.try_burst([one, one], 0)
                || if other == whole {
                    self.attempt(|_| {})
                } else {
                    self.try_burst([other, other], 0)
                };
            if !is_solved {
                self.exchange(one, other);
            }
            is_solved
        })
    }
}
