// SPDX-License-Identifier: GPL-2.0

//! The accounts and the holders in memory, with the changes of transactions that are still open.
//!
//! Both are known by their index, which stays the same while they are in use.

use super::holder::{Holder, Quota, Rules};
use crate::format::{AccountSlot, Grace, LaneNo, LimitsSlot, Owner, QuotaKind, Usage, View};
use crate::platform::{Platform, Vector};
use crate::sorted_set::SortedSet;
use crate::{Error, Result, Structure};

const THIS: Structure = Structure::QuotaTable;

/// A change of the usage of one account.
#[derive(Clone, Copy)]
pub(in crate::store) struct Posting {
    pub(super) account: usize,
    pub(super) change: Usage,
}

/// One combination of a user, a group and a project.
pub(super) struct Account {
    /// Whose it is, or `None` while it is being given to another owner.
    pub(super) owner: Option<Owner>,
    pub(super) slot: AccountSlot,
    /// The holder of each kind.
    pub(super) holders: [usize; 3],
    /// The sum of its cells.
    pub(super) usage: Usage,
    /// The number of [`super::OpenAccount`] values for it.
    pub(super) opened: u32,
    /// The number of postings to it so far, which wraps around.
    pub(super) postings: u32,
}

pub(super) struct Ledger<P: Platform> {
    lanes: usize,
    pub(super) accounts: P::Vector<Account>,
    /// The cells of the first account for each lane, then those of the second, and so on.
    cells: P::Vector<Usage>,
    accounts_by_owner: SortedSet<P, (Owner, usize)>,
    /// For each lane, the account that it has used last.
    recent: P::Vector<usize>,
    pub(super) holders: P::Vector<Holder>,
    holders_by_id: SortedSet<P, (QuotaKind, u32, usize)>,
    /// The indexes of `holders` that are free.
    spare_holders: P::Vector<usize>,
    rules: [Rules; 3],
}

impl<P: Platform> Ledger<P> {
    pub(super) fn new(lanes: u32, grace: [Grace; 3]) -> Result<Self> {
        Ok(Self {
            lanes: lanes as usize,
            accounts: Vector::with_capacity(0)?,
            cells: Vector::with_capacity(0)?,
            accounts_by_owner: SortedSet::new()?,
            recent: Vector::from_fn(lanes as usize, |_| Ok(0))?,
            holders: Vector::with_capacity(0)?,
            holders_by_id: SortedSet::new()?,
            spare_holders: Vector::with_capacity(0)?,
            rules: grace.map(|grace| Rules {
                is_enforced: false,
                grace,
            }),
        })
    }

    pub(super) fn rules(&mut self, kind: QuotaKind) -> &mut Rules {
        let [user, group, project] = &mut self.rules;
        match kind {
            QuotaKind::User => user,
            QuotaKind::Group => group,
            QuotaKind::Project => project,
        }
    }

    #[inline(always)]
    pub(super) fn account(&mut self, index: usize) -> Result<&mut Account> {
        self.accounts.get_mut(index).ok_or(Error::OutOfRange)
    }

    #[inline(always)]
    pub(super) fn holder(&mut self, index: usize) -> Result<&mut Holder> {
        self.holders.get_mut(index).ok_or(Error::OutOfRange)
    }

    #[inline(always)]
    pub(super) fn cell(&mut self, account: usize, lane: LaneNo) -> Result<&mut Usage> {
        let index = account
            .wrapping_mul(self.lanes)
            .wrapping_add(lane.0 as usize);
        self.cells.get_mut(index).ok_or(Error::OutOfRange)
    }

    /// The account of `owner`, for a caller that uses `lane`.
    #[inline(always)]
    pub(super) fn find_account(&mut self, owner: Owner, lane: LaneNo) -> Option<usize> {
        let recent = self.recent.get_mut(lane.0 as usize)?;
        if self.accounts.get(*recent)?.owner != Some(owner) {
            let first = crate::stack::apart(|| self.accounts_by_owner.first_from((owner, 0)));
            *recent = first.filter(|found| found.0 == owner)?.1;
        }
        Some(*recent)
    }

    fn find_holder(&self, kind: QuotaKind, id: u32) -> Option<usize> {
        let (its_kind, its_id, index) = self.holders_by_id.first_from((kind, id, 0))?;
        ((its_kind, its_id) == (kind, id)).then_some(index)
    }

    /// The holder `id`, which is added if it is not there. [`Self::drop_if_unused`] undoes that.
    pub(super) fn add_holder(&mut self, kind: QuotaKind, id: u32) -> Result<usize> {
        if let Some(index) = self.find_holder(kind, id) {
            return Ok(index);
        }
        let index = match self.spare_holders.pop() {
            Some(index) => index,
            None => (self.holders.push(Holder::new(kind, id))).map(|()| self.holders.len() - 1)?,
        };
        *self.holder(index)? = Holder::new(kind, id);
        self.holders_by_id.insert((kind, id, index)).map(|()| index)
    }

    /// Removes the holder at `index` if it has neither accounts nor limits.
    pub(super) fn drop_if_unused(&mut self, index: usize) {
        let is_unused = |it: &&Holder| it.accounts == 0 && it.slot.is_none();
        let Some(&Holder { kind, id, .. }) = self.holders.get(index).filter(is_unused) else {
            return;
        };
        // Without memory for the list, the holder just stays.
        if self.spare_holders.push(index).is_ok() {
            self.holders_by_id.remove((kind, id, index));
        }
    }

    /// Adds an account in `slot` that has no owner and no usage.
    pub(super) fn add_account(&mut self, slot: AccountSlot) -> Result<usize> {
        let index = self.accounts.len();
        while self.cells.len() < (index + 1) * self.lanes {
            self.cells.push(Usage::default())?;
        }
        self.accounts.push(Account {
            owner: None,
            slot,
            holders: [0; 3],
            usage: Usage::default(),
            opened: 0,
            postings: 0,
        })?;
        Ok(index)
    }

    /// Gives the account at `index`, which has no owner and no usage, to `owner`.
    pub(super) fn assign(&mut self, index: usize, owner: Owner) -> Result {
        let mut holders = [0; 3];
        for (holder, (kind, id)) in holders.iter_mut().zip(owner.ids()) {
            *holder = self.add_holder(kind, id)?;
        }
        self.accounts_by_owner.insert((owner, index))?;
        for holder in holders {
            self.holder(holder)?.accounts += 1;
        }
        let account = self.account(index)?;
        (account.owner, account.holders) = (Some(owner), holders);
        Ok(())
    }

    /// Takes the account at `index`, which has no usage, from its owner.
    pub(super) fn unassign(&mut self, index: usize) -> Result {
        let account = self.account(index)?;
        let (Some(owner), holders) = (account.owner.take(), account.holders) else {
            return Ok(());
        };
        self.accounts_by_owner.remove((owner, index));
        for holder in holders {
            self.holder(holder)?.accounts -= 1;
            self.drop_if_unused(holder);
        }
        Ok(())
    }

    /// Adds `posting` to its account, to the cell of `lane`, and to the account's holders. Returns
    /// the cell.
    #[inline(always)]
    pub(super) fn post(&mut self, posting: Posting, lane: LaneNo) -> Result<Usage> {
        let account = self.account(posting.account)?;
        account.usage = account.usage.plus(posting.change);
        account.postings = account.postings.wrapping_add(1);
        for holder in account.holders {
            let usage = &mut self.holder(holder)?.usage;
            *usage = usage.plus(posting.change);
        }
        let cell = self.cell(posting.account, lane)?;
        *cell = cell.plus(posting.change);
        Ok(*cell)
    }

    /// Starts or ends the grace times of the holders of the account at `index`, after a change of
    /// its usage. Returns whether a deadline has changed.
    #[inline(always)]
    pub(super) fn follow_usage(&mut self, index: usize) -> Result<bool> {
        let (mut has_changed, holders) = (false, self.account(index)?.holders);
        for (holder, rules) in holders.into_iter().zip(&self.rules) {
            let has_soft_limit =
                |it: &&mut Holder| it.limits.space.soft | it.limits.inodes.soft != 0;
            if let Some(holder) = self.holders.get_mut(holder).filter(has_soft_limit) {
                has_changed |= holder.follow_usage::<P>(rules.is_enforced.then_some(rules.grace));
            }
        }
        Ok(has_changed)
    }

    /// Whether an enforced limit forbids `posting`, together with a `release` from another account.
    #[inline(always)]
    pub(super) fn refuses(&self, posting: Posting, release: Option<Posting>) -> bool {
        let holders = |it: Posting| self.accounts.get(it.account).map(|it| &it.holders);
        let mut holders_and_rules = holders(posting).into_iter().flatten().zip(&self.rules);
        holders_and_rules.any(|(index, rules)| {
            let has_limits = |it: &&Holder| rules.is_enforced && it.slot.is_some();
            self.holders
                .get(*index)
                .filter(has_limits)
                .is_some_and(|holder| {
                    let shared =
                        release.filter(|&it| holders(it).is_some_and(|all| all.contains(index)));
                    holder.refuses::<P>(
                        shared.map_or(posting.change, |it| it.change.plus(posting.change)),
                    )
                })
        })
    }

    /// Ends the grace times of those who are within their soft limits. A crash can keep that from
    /// being stored.
    pub(super) fn end_needless_grace(&mut self) {
        for holder in self.holders.iter_mut() {
            holder.follow_usage::<P>(None);
        }
    }

    /// Sets all usage to zero.
    pub(super) fn clear_usage(&mut self) {
        let accounts = self.accounts.iter_mut().map(|it| &mut it.usage);
        let holders = self.holders.iter_mut().map(|it| &mut it.usage);
        (accounts.chain(holders).chain(self.cells.iter_mut()))
            .for_each(|it| *it = Usage::default());
    }

    pub(super) fn quota(&self, kind: QuotaKind, id: u32) -> Quota {
        let holder = self
            .find_holder(kind, id)
            .and_then(|it| self.holders.get(it));
        holder.map(Holder::quota).unwrap_or_default()
    }

    pub(super) fn next_quota(&self, kind: QuotaKind, mut from: u32) -> Option<(u32, Quota)> {
        loop {
            let first = self.holders_by_id.first_from((kind, from, 0));
            let (_, id, index) = first.filter(|found| found.0 == kind)?;
            let quota = self.holders.get(index)?.quota();
            if quota != Quota::default() {
                return Some((id, quota));
            }
            from = id.checked_add(1)?;
        }
    }

    /// Reads the account in `slot`. Returns false if the slot is empty.
    pub(super) fn load_account(&mut self, view: &impl View, slot: AccountSlot) -> Result<bool> {
        let Some(owner) = slot.owner(view)? else {
            return Ok(false);
        };
        let is_new = self.find_account(owner, LaneNo(0)).is_none();
        THIS.require(is_new, "an owner has two accounts")?;
        let account = self.add_account(slot)?;
        self.assign(account, owner)?;
        let mut sum = Usage::default();
        // The first lane's cell is the one that makes the sum come out as it does on the medium.
        for lane in (0..self.lanes as u32).rev().map(LaneNo) {
            let mut change = slot.cell(view, lane)?;
            if lane == LaneNo(0) {
                change = sum.plus(change).of_cells().plus(sum.negated());
            }
            sum = sum.plus(change);
            self.post(Posting { account, change }, lane)?;
        }
        Ok(true)
    }

    /// Reads the limits in `slot`. Returns false if the slot is empty.
    pub(super) fn load_limits(&mut self, view: &impl View, slot: LimitsSlot) -> Result<bool> {
        let Some((kind, id, limits)) = slot.load(view)? else {
            return Ok(false);
        };
        let index = self.add_holder(kind, id)?;
        let holder = self.holder(index)?;
        THIS.require(holder.slot.is_none(), "an id has two sets of limits")?;
        (holder.slot, holder.limits) = (Some(slot), limits);
        Ok(true)
    }
}
