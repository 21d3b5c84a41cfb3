// SPDX-License-Identifier: GPL-2.0

//! Taking and freeing blocks of the data device in a transaction.
//!
//! The first such change locks the allocation table until the transaction ends. Freeing only makes the
//! table smaller, so it needs no space.

use crate::format::PER_BLOCK;
use crate::format::{DataBlocks, DataGeometry, DataTable, Far, InodeNo, Root, Row, Tally, View};
use crate::platform::Platform;
use crate::store::tree::{self, Tree};
use crate::store::{Account, Transaction};
use crate::{Error, Result, Structure};

/// The sums of the tallies. Their lock is that of the table.
pub(in crate::store) struct Ledger {
    pub(in crate::store) committed: Tally,
    /// As the transaction that holds the lock will leave them.
    pub(in crate::store) staged: Tally,
}

/// The row at `index` of the table at `root`.
pub(super) fn row(
    view: &impl View,
    geometry: DataGeometry,
    root: &Root,
    index: u32,
) -> Result<Row> {
    Tree::<DataTable>::new(root, InodeNo::DATA_TABLE).with_leaf(view, index.into(), |leaf| {
        let at = tree::position::<DataTable>(leaf.items, index.into(), view.volume());
        decode_or_empty(leaf.items.get(at), index, geometry)
    })
}

fn decode_or_empty(item: Option<&[u8]>, index: u32, geometry: DataGeometry) -> Result<Row> {
    match item.unwrap_or_default() {
        [] => Ok(Row::empty(index)),
        item => Row::decode(item, geometry),
    }
}

impl<P: Platform> Transaction<'_, P> {
    /// Gives the blocks of `far` to `account`. It fails unless `spare` others stay available.
    #[inline(never)]
    pub fn claim_far(&mut self, account: &mut Account, far: Far, spare: u64) -> Result {
        let geometry = self.data_geometry()?;
        let available = self.ledger()?.staged.available(geometry).unwrap_or(0);
        if available < u64::from(far.count) + spare {
            return Err(Error::NoSpace);
        }
        account.sub_blocks += u64::from(far.count) * u64::from(PER_BLOCK);
        self.record(far, true)
    }

    /// Frees the blocks of `far`, which are of `account`.
    #[inline(never)]
    pub fn free_far(&mut self, account: &mut Account, far: Far) -> Result {
        let sub_blocks = u64::from(far.count) * u64::from(PER_BLOCK);
        account.sub_blocks = account.sub_blocks.saturating_sub(sub_blocks);
        self.record(far, false)
    }

    /// Locks the allocation table, and lets `change` alter its tree.
    pub fn with_data_table<T>(
        &mut self,
        change: impl FnOnce(&mut Self, &mut Account, &mut Root) -> Result<T>,
    ) -> Result<T> {
        self.ledger()?;
        let before = DataTable::load_root(self)?;
        let (mut account, mut root) =
            (Account { owner: InodeNo::DATA_TABLE, sub_blocks: 0 }, before);
        let result = change(self, &mut account, &mut root)?;
        if root != before {
            DataTable::save_root(self, &root)?;
        }
        Ok(result)
    }

    fn data_geometry(&self) -> Result<DataGeometry> {
        self.volume().superblock.data().ok_or(super::NO_DATA_DEVICE)
    }

    fn record(&mut self, far: Far, taken: bool) -> Result {
        let count = if taken { far.count.into() } else { u64::from(far.count).wrapping_neg() };
        let change = match far.blocks() {
            Some(blocks) => {
                blocks.by_row().try_for_each(|part| self.mark(part, taken))?;
                Tally { used: count, promised: 0 }
            }
            None => Tally { used: 0, promised: count },
        };
        let (geometry, line) = (self.data_geometry()?, self.sequence());
        let sum = &mut self.ledger()?.staged;
        *sum = sum.plus(change);
        Structure::DataTable
            .require(sum.available(geometry).is_some(), "its counts are too low")?;
        Tally::load(self, line)?.plus(change).save(self, line)
    }

    fn mark(&mut self, blocks: DataBlocks, used: bool) -> Result {
        let (geometry, volume) = (self.data_geometry()?, self.device().volume());
        let index = blocks.first.row();
        self.with_data_table(|transaction, account, root| {
            tree::edit::<DataTable, P, _>(transaction, account, root, index.into(), |leaf| {
                let at = tree::position::<DataTable>(leaf.items(), index.into(), volume);
                let mut row = decode_or_empty(leaf.items().get(at.clone()), index, geometry)?;
                row.mark(blocks, used)?;
                match row.bitmap.is_empty() {
                    true => leaf.splice(at, &[]),
                    false => leaf.splice(at, &[&row.encode()]),
                }
            })
        })
    }
}
