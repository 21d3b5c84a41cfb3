// SPDX-License-Identifier: GPL-2.0

//! Changing usage in a transaction.
//!
//! The ledger changes at once, so that two transactions cannot both take the last of a quota. The
//! transaction remembers its postings, and takes them back if it is abandoned.

use super::{Ledger, Posting, QuotaTable};
use crate::format::{AccountSlot, LaneNo, Owner, Usage};
use crate::platform::{Mutex, Platform, Vector};
use crate::store::Transaction;
use crate::{Error, Result, Structure};
use core::sync::atomic::Ordering::Relaxed;

/// Whether a change fails where it would pass an enforced limit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Enforcement {
    /// It never does.
    None,
    /// It does, unless [`Platform::may_exceed_quotas`].
    UnlessPrivileged,
    /// It does for any caller.
    Always,
}

/// The posting of `change` to the account of `owner`.
#[inline(always)]
fn posting_for<P: Platform>(
    ledger: &mut Ledger<P>,
    (owner, change): (Owner, Usage),
    lane: LaneNo,
) -> Result<Posting> {
    match ledger.find_account(owner, lane) {
        Some(account) => Ok(Posting { account, change }),
        None => Err(Structure::QuotaTable.invalid("the owner of a file has no account")),
    }
}

impl<P: Platform> QuotaTable<P> {
    #[inline(always)]
    fn follow_usage(&self, ledger: &mut Ledger<P>, account: usize) -> Result {
        if ledger.follow_usage(account)? {
            self.has_new_deadlines.store(true, Relaxed);
        }
        Ok(())
    }

    /// Takes back the `postings` of an abandoned transaction of `lane`, which is still locked.
    #[inline(never)]
    pub(in crate::store) fn take_back(&self, postings: &[Posting], lane: LaneNo) {
        let ledger = &mut *self.ledger.lock();
        // Neither call can fail for an account that has been posted to.
        for &Posting { account, change } in postings {
            let change = change.negated();
            _ = ledger.post(Posting { account, change }, lane);
        }
        for posting in postings {
            _ = self.follow_usage(ledger, posting.account);
        }
    }
}

impl<P: Platform> Transaction<'_, P> {
    /// Adds `change` to the usage of `owner`, who must have an account.
    #[inline(never)]
    pub fn charge(&mut self, owner: Owner, change: Usage, enforcement: Enforcement) -> Result {
        let (Some(table), lane) = (self.quota_table(), self.lane()) else {
            return Ok(());
        };
        let mut ledger = table.ledger.lock();
        let posting = posting_for(&mut ledger, (owner, change), lane)?;
        if enforcement != Enforcement::None
            && ledger.refuses(posting, None)
            && (enforcement == Enforcement::Always || !P::may_exceed_quotas())
        {
            return Err(Error::QuotaExceeded);
        }
        let (slot, cell) = self.post(&mut ledger, posting)?;
        table.follow_usage(&mut ledger, posting.account)?;
        drop(ledger);
        slot.set_cell(self, lane, cell)
    }

    /// Moves a file from one owner to another, each with the usage that the file has with them.
    /// It fails where that would pass an enforced limit.
    #[inline(never)]
    pub fn transfer(&mut self, from: (Owner, Usage), to: (Owner, Usage)) -> Result {
        let (Some(table), lane) = (self.quota_table(), self.lane()) else {
            return Ok(());
        };
        let mut ledger = table.ledger.lock();
        let release = posting_for(&mut ledger, (from.0, from.1.negated()), lane)?;
        let charge = posting_for(&mut ledger, to, lane)?;
        if ledger.refuses(charge, Some(release)) && !P::may_exceed_quotas() {
            return Err(Error::QuotaExceeded);
        }
        let cells = [
            self.post(&mut ledger, release)?,
            self.post(&mut ledger, charge)?,
        ];
        // A holder of both accounts must not have its grace time ended in between.
        table.follow_usage(&mut ledger, release.account)?;
        table.follow_usage(&mut ledger, charge.account)?;
        drop(ledger);
        cells
            .into_iter()
            .try_for_each(|(slot, cell)| slot.set_cell(self, lane, cell))
    }

    /// Enters `posting` in the `ledger`. Returns the cell that is to be staged, and its account.
    #[inline(always)]
    fn post(&mut self, ledger: &mut Ledger<P>, posting: Posting) -> Result<(AccountSlot, Usage)> {
        self.postings().push(posting)?;
        let cell = ledger.post(posting, self.lane())?;
        Ok((ledger.account(posting.account)?.slot, cell))
    }
}
