// SPDX-License-Identifier: GPL-2.0

//! Lending blocks of the reserve to mapped tails.
//!
//! A store through a mapping needs a whole block, even where it only overwrites bytes of a packed
//! tail. So that it works on a full device, the tail borrows a block of the reserve, and packing
//! the tail again repays that. Until the reserve is whole again, new contents may not take free
//! sub-blocks, so the room that the tail has left is not lost.
//!
//! Loans are known only in memory. After a crash, a borrower is packed like any tail that was
//! mapped.

use super::{could_pack, File};
use crate::format::{FileOffset, Grain, InodeNo};
use crate::platform::{LockClass, Mutex, Platform, Vector};
use crate::store::{Priority, Store};
use crate::Result;

/// The files whose tails have a block of the reserve, with the oldest loan first.
pub(crate) struct Borrowers<P: Platform>(P::Mutex<P::Vector<InodeNo>>);

impl<P: Platform> Borrowers<P> {
    pub(crate) fn new() -> Result<Self> {
        Mutex::new(Vector::with_capacity(0)?, LockClass::HeatTable).map(Self)
    }
    /// The file with the oldest loan, after passing over `skip` loans.
    pub(crate) fn borrower(&self, skip: usize) -> Option<InodeNo> {
        self.0.lock().get(skip).copied()
    }

    fn begin_loan(&self, store: &Store<P>, number: InodeNo) -> Result {
        let mut borrowers = self.0.lock();
        if !borrowers.contains(&number) {
            borrowers.push(number)?;
        }
        store.set_lending(true);
        Ok(())
    }

    /// Whether `number`, whose lock the caller holds, has a loan.
    #[inline(always)]
    pub(crate) fn is_borrower(&self, store: &Store<P>, number: InodeNo) -> bool {
        store.is_lending() && self.0.lock().contains(&number)
    }

    /// Whether a write may not make `number` longer, because it would then keep a block that the
    /// reserve lacks.
    #[inline(always)]
    pub(crate) fn must_repay_to_grow(&self, store: &Store<P>, number: InodeNo) -> bool {
        self.is_borrower(store, number) && store.is_owed_blocks()
    }

    /// Forgets the loan of `number`, whose lock the caller holds, if it has one.
    #[inline(always)]
    pub(crate) fn end_loan(&self, store: &Store<P>, number: InodeNo) {
        if store.is_lending() {
            self.remove_borrower(store, number);
        }
    }

    #[inline(never)]
    fn remove_borrower(&self, store: &Store<P>, number: InodeNo) {
        let mut borrowers = self.0.lock();
        if let Some(at) = borrowers.iter().position(|&borrower| borrower == number) {
            borrowers.copy_within(at + 1.., at);
            borrowers.pop();
        }
        store.set_lending(!borrowers.is_empty());
    }
}

impl<P: Platform> File<'_, P> {
    /// Lends the packed tail of the file a block of the reserve. Returns whether the block at
    /// `start` can now be mapped for stores. Any other block is left as it is.
    #[inline(never)]
    pub(crate) fn lend_block(&mut self, start: FileOffset) -> Result<bool> {
        let (borrowers, number) = (&self.files.borrowers, self.inode.number);
        let is_tail =
            start == self.end().block_start() && (self.has_inline_end() || could_pack(self.end()));
        if !is_tail || self.inode.is_chunked() {
            return Ok(false);
        }
        match self.map()?.extent_at(start)? {
            _ if self.has_inline_end() && !self.is_packed_or_hole(start)? => return Ok(false),
            _ if self.has_inline_end() => {}
            Some(extent) if matches!(extent.grain, Grain::Run(_)) => {}
            // Another fault on the same page has been served first.
            Some(extent) => return Ok(!extent.unwritten),
            None => return Ok(false),
        }
        borrowers.begin_loan(self.store(), number)?;
        let outcome = self.unpack(start, Priority::Loan).and_then(|transaction| {
            self.inode.unpacked = true;
            self.commit(transaction)
        });
        outcome
            .inspect_err(|_| borrowers.end_loan(self.store(), number))
            .map(|()| true)
    }
}
