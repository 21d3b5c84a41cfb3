// SPDX-License-Identifier: GPL-2.0

//! The changes of the quota table that are transactions of their own.
//!
//! An account is opened before the transaction that first uses it. It is never closed, but one
//! without files is given to the next owner who needs one. So the table grows only with the number
//! of owners who have files at one time.

use super::holder::Holder;
use super::{Posting, QuotaTable, Quotas, Report};
use crate::format::{
    AccountSlot, BlockNo, Blocks, Grace, Grain, InodeNo, LaneNo, Limits, LimitsSlot, Owner,
    QuotaBlock, QuotaContents, QuotaKind, QuotaRoot, Usage, View,
};
use crate::platform::{Mutex, Platform, Vector};
use crate::store::{Account, Priority, Store, Transaction};
use crate::{Error, Result};
use core::sync::atomic::Ordering::Relaxed;

/// The layout of the table. Its lock is held for each of the transactions here.
pub(super) struct Editor<P: Platform> {
    root: QuotaRoot,
    empty_accounts: P::Vector<u64>,
    empty_limits: P::Vector<u64>,
}

impl<P: Platform> Editor<P> {
    pub(super) fn new(root: QuotaRoot) -> Result<Self> {
        Ok(Self {
            root,
            empty_accounts: Vector::with_capacity(0)?,
            empty_limits: Vector::with_capacity(0)?,
        })
    }

    /// The addresses of the empty slots for `contents`.
    pub(super) fn empty_slots(&mut self, contents: QuotaContents) -> &mut P::Vector<u64> {
        match contents {
            QuotaContents::Accounts => &mut self.empty_accounts,
            QuotaContents::Limits => &mut self.empty_limits,
        }
    }
}

/// An account that stays its owner's, even without files, until this is dropped.
pub struct OpenAccount<'a, P: Platform> {
    table: &'a QuotaTable<P>,
    index: usize,
}

impl<P: Platform> Drop for OpenAccount<'_, P> {
    #[inline(never)]
    fn drop(&mut self) {
        if let Ok(account) = self.table.ledger.lock().account(self.index) {
            account.opened = account.opened.saturating_sub(1);
        }
    }
}

/// The account of the table's own blocks, whose sum is not kept. Only runs record their owner.
fn own_account() -> Account {
    Account::of_table(InodeNo::DATA_TABLE)
}

impl<'a, P: Platform> Quotas<'a, P> {
    fn begin(&self) -> Result<Transaction<'a, P>> {
        self.store.begin(self.store.journal().local_lane())
    }

    /// Makes sure that `owner` has an account. The caller holds no lane.
    #[inline(never)]
    pub fn open_account(&self, owner: Owner) -> Result<OpenAccount<'a, P>> {
        match self.open_existing(owner) {
            Some(account) => Ok(account),
            None => self.open_new(owner),
        }
    }

    #[inline(always)]
    fn open_existing(&self, owner: Owner) -> Option<OpenAccount<'a, P>> {
        let (table, mut ledger) = (self.table, self.table.ledger.lock());
        let index = ledger.find_account(owner, self.store.journal().local_lane())?;
        ledger.account(index).ok()?.opened += 1;
        Some(OpenAccount { table, index })
    }

    #[cold]
    #[inline(never)]
    fn open_new(&self, owner: Owner) -> Result<OpenAccount<'a, P>> {
        let editor = &mut *self.table.editor.lock();
        if let Some(account) = self.open_existing(owner) {
            return Ok(account);
        }
        self.store.journal().check_writable()?;
        let index = self.vacant_account(editor)?;
        // Nobody else may use the account before it is the owner's on the medium, and nothing may
        // fail for lack of memory after that. So the ledger stays locked during the commit.
        let mut transaction = self.begin()?;
        let mut ledger = self.table.ledger.lock();
        ledger
            .account(index)?
            .slot
            .set_owner(&mut transaction, owner)?;
        ledger.assign(index, owner)?;
        if let Err(error) = transaction.commit() {
            return ledger.unassign(index).and(Err(error));
        }
        ledger.account(index)?.opened += 1;
        let table = self.table;
        Ok(OpenAccount { table, index })
    }

    /// An account without an owner: in an empty slot, or else one that has no files, or else in a
    /// new block.
    fn vacant_account(&self, editor: &mut Editor<P>) -> Result<usize> {
        if editor.empty_accounts.is_empty() {
            if let Some(index) = self.take_idle_account()? {
                return Ok(index);
            }
            self.add_block(editor, QuotaContents::Accounts)?;
        }
        let slot = AccountSlot(*editor.empty_accounts.last().ok_or(Error::NoSpace)?);
        let index = self.table.ledger.lock().add_account(slot)?;
        editor.empty_accounts.pop();
        Ok(index)
    }

    /// Takes an account that has no files from its owner, if there is one.
    fn take_idle_account(&self) -> Result<Option<usize>> {
        let is_idle = |it: &super::ledger::Account| it.usage == Usage::default() && it.opened == 0;
        let ledger = self.table.ledger.lock();
        let idle = ledger
            .accounts
            .iter()
            .enumerate()
            .find(|(_, it)| is_idle(it));
        let Some((index, postings)) = idle.map(|(index, it)| (index, it.postings)) else {
            return Ok(None);
        };
        drop(ledger);
        // The transactions that have removed its last files may yet be abandoned.
        self.store.journal().await_transactions();
        let mut ledger = self.table.ledger.lock();
        let account = ledger.account(index)?;
        if account.postings != postings || !is_idle(account) {
            return Ok(None);
        }
        ledger.unassign(index).map(|()| Some(index))
    }

    /// Puts a block of empty slots for `contents` at the start of the list.
    #[inline(never)]
    fn add_block(&self, editor: &mut Editor<P>, contents: QuotaContents) -> Result {
        // An administrator must be able to turn quotas on and set a limit once users have filled
        // the device.
        let priority = match contents {
            QuotaContents::Accounts if editor.root.is_counted => Priority::Contents,
            _ => Priority::Index,
        };
        let room = self.store.grains(priority).small_block()?;
        let (no, next) = (room.grain().blocks().first, editor.root.first);
        let block = QuotaBlock { no, next, contents };
        let root = QuotaRoot {
            first: Some(no),
            ..editor.root
        };
        let mut transaction = self.begin()?;
        transaction.zero_for_metadata(no)?;
        transaction.claim(&mut own_account(), room)?;
        block.save(&mut transaction)?;
        root.save(&mut transaction)?;
        transaction.commit()?;
        editor.root = root;
        let lanes = self.store.device().volume().superblock.lanes();
        (block.slots(lanes)).try_for_each(|slot| editor.empty_slots(contents).push(slot.start))
    }

    /// Lets `change` alter the limits of `id`, and stores them. If usage is then above a soft limit
    /// whose deadline is 0, its grace time starts.
    #[inline(never)]
    pub fn set_limits(&self, kind: QuotaKind, id: u32, change: &dyn Fn(&mut Limits)) -> Result {
        let editor = &mut *self.table.editor.lock();
        self.store.journal().check_writable()?;
        let mut limits = self.get(kind, id).limits;
        let had_limits = limits != Limits::default();
        change(&mut limits);
        if !had_limits && limits != Limits::default() && editor.empty_limits.is_empty() {
            self.add_block(editor, QuotaContents::Limits)?;
        }
        let index = self.table.ledger.lock().add_holder(kind, id)?;
        let outcome = self.store_holder(editor, index, &|holder, grace| {
            change(&mut holder.limits);
            holder.follow_usage::<P>(Some(grace));
        });
        self.table.ledger.lock().drop_if_unused(index);
        outcome
    }

    /// Lets `change` alter the holder at `index`, and stores its limits. The ledger stays locked
    /// during the commit, so that no deadline changes in between.
    fn store_holder(
        &self,
        editor: &mut Editor<P>,
        index: usize,
        change: &dyn Fn(&mut Holder, Grace),
    ) -> Result {
        let mut transaction = self.begin()?;
        let mut ledger = self.table.ledger.lock();
        let mut holder = *ledger.holder(index)?;
        let grace = ledger.rules(holder.kind).grace;
        change(&mut holder, grace);
        let (old_slot, has_limits) = (holder.slot, holder.limits != Limits::default());
        let slot = match old_slot {
            None if !has_limits => return Ok(()),
            None => LimitsSlot(*editor.empty_limits.last().ok_or(Error::NoSpace)?),
            Some(slot) => slot,
        };
        slot.save(&mut transaction, holder.kind, holder.id, holder.limits)?;
        transaction.commit()?;
        (holder.slot, holder.has_new_deadline) = (has_limits.then_some(slot), false);
        *ledger.holder(index)? = holder;
        match (old_slot, has_limits) {
            (None, _) => _ = editor.empty_limits.pop(),
            // Without memory, the slot is not used again until the next mount.
            (Some(_), false) => _ = editor.empty_limits.push(slot.0),
            (Some(_), true) => {}
        }
        Ok(())
    }

    /// Stores the deadlines that changes of usage have set or cleared. If a crash comes first, such
    /// a grace time starts with the next change instead.
    #[inline(never)]
    pub fn save_deadlines(&self) -> Result {
        let (editor, mut from) = (&mut *self.table.editor.lock(), 0);
        self.table.has_new_deadlines.store(false, Relaxed);
        loop {
            let ledger = self.table.ledger.lock();
            let rest = ledger.holders.get(from..).unwrap_or_default();
            let Some(skipped) = rest.iter().position(|it| it.has_new_deadline) else {
                return Ok(());
            };
            drop(ledger);
            self.store_holder(editor, from + skipped, &|_, _| ())?;
            from += skipped + 1;
            P::relax();
        }
    }

    /// Lets `change` alter the grace times of `kind`. Those that are running keep their deadlines.
    pub fn set_grace(&self, kind: QuotaKind, change: &dyn Fn(&mut Grace)) -> Result {
        let editor = &mut *self.table.editor.lock();
        let mut root = editor.root;
        let grace = root.grace.get_mut(kind as usize).ok_or(Error::OutOfRange)?;
        change(grace);
        let grace = *grace;
        self.store_root(editor, root)?;
        self.table.ledger.lock().rules(kind).grace = grace;
        Ok(())
    }

    fn store_root(&self, editor: &mut Editor<P>, root: QuotaRoot) -> Result {
        let mut transaction = self.begin()?;
        root.save(&mut transaction)?;
        transaction.commit().map(|()| editor.root = root)
    }

    fn set_counted(&self, is_counted: bool) -> Result {
        let editor = &mut *self.table.editor.lock();
        let root = QuotaRoot {
            is_counted,
            ..editor.root
        };
        self.store_root(editor, root)
    }

    /// Replaces all usage with what `count` reports, file by file. No file may change meanwhile.
    pub(in crate::store) fn recount(&self, count: &dyn Fn(Report<'_>) -> Result) -> Result {
        self.set_counted(false)?;
        self.table.ledger.lock().clear_usage();
        count(&mut |owner, change| {
            let open = self.open_account(owner)?;
            let account = open.index;
            let posted = (self.table.ledger.lock()).post(Posting { account, change }, LaneNo(0));
            posted.map(drop)
        })?;
        let accounts = self.table.ledger.lock().accounts.len();
        for index in 0..accounts {
            let mut transaction = self.begin()?;
            let mut ledger = self.table.ledger.lock();
            let slot = ledger.account(index)?.slot;
            for lane in self.store.journal().lanes() {
                slot.set_cell(&mut transaction, lane, *ledger.cell(index, lane)?)?;
            }
            drop(ledger);
            transaction.commit()?;
            P::relax();
        }
        self.table.ledger.lock().end_needless_grace();
        self.set_counted(true)
    }
}

impl<P: Platform> Store<P> {
    /// Does [`Quotas::open_account`], if usage is being counted.
    #[inline(always)]
    pub fn open_account(&self, owner: Owner) -> Result<Option<OpenAccount<'_, P>>> {
        self.quotas().map(|it| it.open_account(owner)).transpose()
    }

    /// The first block of the quota table, which the filesystem must have.
    pub(crate) fn first_quota_block(&self) -> Result<Option<BlockNo>> {
        match self.quotas.first() {
            Some(table) => Ok(table.editor.lock().root.first),
            None => QuotaRoot::load(self.device()).map(|root| root.first),
        }
    }

    /// Frees all blocks of the quota table, which is not in use.
    pub(in crate::store) fn free_quota_table(&self) -> Result {
        let mut root = QuotaRoot::load(self.device())?;
        root.is_counted = false;
        while let Some(no) = root.first {
            root.first = QuotaBlock::load(self.device(), no)?.next;
            let mut transaction = self.begin(LaneNo(0))?;
            transaction.free(&mut own_account(), Grain::Blocks(Blocks::one(no)))?;
            root.save(&mut transaction)?;
            transaction.commit()?;
            P::relax();
        }
        Ok(())
    }
}
