// SPDX-License-Identifier: GPL-2.0

//! The rows of the allocation table of a disk.

use crate::format::{DataBlocks, DataTable, DiskGeometry, InodeNo, Root, Row, View};
use crate::platform::Platform;
use crate::store::data::NO_DATA_DEVICE;
use crate::store::tree::{self, Tree};
use crate::store::Transaction;
use crate::Result;

/// The row at `index` of the table at `root`.
pub(super) fn row(
    view: &impl View,
    geometry: DiskGeometry,
    root: &Root,
    index: u32,
) -> Result<Row> {
    Tree::<DataTable>::new(root, InodeNo::DATA_TABLE).with_leaf(view, index.into(), |leaf| {
        let at = tree::position::<DataTable>(leaf.items, index.into(), view.volume());
        decode_or_empty(leaf.items.get(at), index, geometry)
    })
}

fn decode_or_empty(item: Option<&[u8]>, index: u32, geometry: DiskGeometry) -> Result<Row> {
    match item.unwrap_or_default() {
        [] => Ok(Row::empty(index)),
        item => Row::decode(item, geometry),
    }
}

impl<P: Platform> Transaction<'_, P> {
    /// Marks `blocks`, which lie in one row, as `used` or as free.
    pub(in crate::store::data) fn mark_blocks(&mut self, blocks: DataBlocks, used: bool) -> Result {
        let volume = self.device().volume();
        let geometry = volume.superblock.disk().ok_or(NO_DATA_DEVICE)?;
        let index = blocks.first.row();
        self.with_data_table::<DataTable, _>(|transaction, account, root| {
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
