// SPDX-License-Identifier: GPL-2.0

//! Lending blocks of the reserve to mapped tails.
//!
//! A store through a mapping needs a whole block, even where it only overwrites bytes of a packed tail. So
//! that it works on a full device, the tail borrows a block of the reserve, and packing the tail again repays
//! that. Until the reserve is whole again, new contents may not take free sub-blocks, so the room that the tail
//! has left is not lost.
//!
//! Loans are known only in memory. After a crash, a borrower is packed like any tail that was mapped.

use super::write::could_pack;
use super::Objects;
use crate::format::{FileOffset, Grain, InodeNo};
use crate::platform::{LockClass, Mutex, Platform, Vector};
use crate::store::Priority;
use crate::Result;

/// The files whose tails have a block of the reserve, with the oldest loan first.
pub(super) struct Borrowers<P: Platform>(P::Mutex<P::Vector<InodeNo>>);

impl<P: Platform> Borrowers<P> {
    pub(super) fn new() -> Result<Self> {
        Mutex::new(Vector::with_capacity(0)?, LockClass::Residents).map(Self)
    }
}

impl<P: Platform> Objects<P> {
    /// Gives the packed tail of `number` a block of the reserve. It returns false, and does nothing, unless
    /// the block at `start` is such a tail.
    #[inline(never)]
    pub(crate) fn lend_block(&self, number: InodeNo, start: FileOffset) -> Result<bool> {
        self.store.journal().check_writable()?;
        let (_lock, mut object) = self.lock_settled(number)?;
        let is_tail = start == object.end().block_start() && could_pack(object.end());
        if !is_tail || object.inode.is_chunked() {
            return Ok(false);
        }
        match object.map(self.store.device())?.extent_at(start)? {
            Some(extent) if matches!(extent.grain, Grain::Run(_)) => {}
            // Another fault on the same page has been served first.
            Some(extent) => return Ok(!extent.unwritten),
            None => return Ok(false),
        }
        self.begin_loan(number)?;
        let outcome = self.unpack(&mut object, start, Priority::Loan).and_then(|transaction| {
            object.inode.unpacked = true;
            self.commit(transaction, &mut object)
        });
        outcome.inspect_err(|_| self.end_loan(number)).map(|()| true)
    }

    /// The borrower that comes after the `skip` oldest ones.
    pub(crate) fn borrower(&self, skip: usize) -> Option<InodeNo> {
        self.borrowers.0.lock().get(skip).copied()
    }

    fn begin_loan(&self, number: InodeNo) -> Result {
        let mut borrowers = self.borrowers.0.lock();
        if !borrowers.contains(&number) {
            borrowers.push(number)?;
        }
        self.store.set_lending(true);
        Ok(())
    }

    /// Whether `number`, whose lock the caller holds, has a loan.
    #[inline(always)]
    pub(super) fn is_borrower(&self, number: InodeNo) -> bool {
        self.store.is_lending() && self.borrowers.0.lock().contains(&number)
    }

    /// Whether a write may not make `number` longer, because it would then keep a block that the reserve lacks.
    #[inline(always)]
    pub(super) fn must_repay_to_grow(&self, number: InodeNo) -> bool {
        self.is_borrower(number) && self.store.is_owed_blocks()
    }

    /// Packs the tail of the borrower `number`. If that has been stored in chunks since, it only ends the loan.
    pub(crate) fn repay(&self, number: InodeNo) -> Result {
        self.pack_plain(number, false).map(drop)
    }

    /// Forgets the loan of `number`, whose lock the caller holds, if it has one.
    #[inline(always)]
    pub(super) fn end_loan(&self, number: InodeNo) {
        if self.store.is_lending() {
            self.remove_borrower(number);
        }
    }

    #[inline(never)]
    fn remove_borrower(&self, number: InodeNo) {
        let mut borrowers = self.borrowers.0.lock();
        if let Some(at) = borrowers.iter().position(|&borrower| borrower == number) {
            borrowers.copy_within(at + 1.., at);
            borrowers.pop();
        }
        self.store.set_lending(!borrowers.is_empty());
    }
}
