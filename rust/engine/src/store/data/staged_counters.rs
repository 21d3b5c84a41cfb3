// SPDX-License-Identifier: GPL-2.0

//! Taking and freeing space of the data device in a transaction.
//!
//! The first such change locks the allocation table until the transaction ends. Freeing never makes
//! the table larger, so it needs no space.

use crate::format::{
    DataCounters, DataGeometry, DataTable, InodeNo, Remote, Root, Schema, Summary, View,
};
use crate::format::{BLOCK, SUB_BLOCK};
use crate::platform::Platform;
use crate::store::{Account, Transaction};
use crate::{Error, Result, Structure};

/// The sums of the data device's counters. Their lock is also the lock of the allocation table.
#[derive(Clone, Copy)]
pub(in crate::store) struct StagedCounters {
    pub(in crate::store) committed: DataCounters,
    /// The sums as the transaction that holds the lock will leave them.
    pub(in crate::store) staged: DataCounters,
}

impl<P: Platform> Transaction<'_, P> {
    /// Gives the blocks of `remote` to `account`. On a chip they are a part of `summary`. Fails
    /// unless `spare` other blocks stay available, or `spare` is 0 and the transaction has freed as
    /// much as it takes.
    #[inline(never)]
    pub fn claim_remote(
        &mut self,
        account: &mut Account,
        remote: Remote,
        summary: Option<&Summary>,
        spare: u64,
    ) -> Result {
        let (geometry, StagedCounters { committed, staged }) =
            (self.data_geometry()?, *self.staged_counters()?);
        let is_exchange = spare == 0 && staged.taken() + remote.stored() <= committed.taken();
        if !is_exchange && staged.available(geometry) < remote.stored() + spare * BLOCK {
            return Err(Error::NoSpace);
        }
        account.sub_blocks += remote.stored() / SUB_BLOCK;
        if let Some(part) = remote.logged() {
            self.claim_logged(
                part,
                summary.ok_or(Error::Invalid("an extent has no summary"))?,
            )?;
        }
        self.record(remote, true)
    }

    /// Frees the blocks of `remote`, which belong to `account`.
    #[inline(never)]
    pub fn free_remote(&mut self, account: &mut Account, remote: Remote) -> Result {
        account.sub_blocks = account
            .sub_blocks
            .saturating_sub(remote.stored() / SUB_BLOCK);
        if remote.is_lost() {
            return Ok(());
        }
        remote
            .logged()
            .map_or(Ok(()), |part| self.free_logged(part, account.owner))?;
        self.record(remote, false)
    }

    /// Locks the allocation table, and lets `change` alter its tree.
    pub fn with_data_table<S: Schema, T>(
        &mut self,
        change: impl FnOnce(&mut Self, &mut Account, &mut Root) -> Result<T>,
    ) -> Result<T> {
        self.staged_counters()?;
        let before = DataTable::load_root::<S>(self)?;
        let (mut account, mut root) = (Account::of_table(InodeNo::DATA_TABLE), before);
        let result = change(self, &mut account, &mut root)?;
        if root != before {
            DataTable::save_root::<S>(self, &root)?;
        }
        Ok(result)
    }

    fn data_geometry(&self) -> Result<DataGeometry> {
        self.volume().superblock.data().ok_or(super::NO_DATA_DEVICE)
    }

    fn record(&mut self, remote: Remote, taken: bool) -> Result {
        if let Some(blocks) = remote.blocks() {
            blocks
                .by_row()
                .try_for_each(|part| self.mark_blocks(part, taken))?;
        }
        self.count(DataCounters::of(remote, taken))
    }

    /// Adds `change` to the counters.
    #[inline(never)]
    pub(super) fn count(&mut self, change: DataCounters) -> Result {
        let (geometry, line) = (self.data_geometry()?, self.sequence());
        let sum = &mut self.staged_counters()?.staged;
        *sum = sum.plus(change);
        Structure::DataTable.require(sum.is_possible(geometry), "its counts are too low")?;
        DataCounters::load(self, line)?
            .plus(change)
            .save(self, line)
    }
}
