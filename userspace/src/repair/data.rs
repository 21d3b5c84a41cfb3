// SPDX-License-Identifier: GPL-2.0

//! The data device: its allocation table, which follows from the file maps that are kept, and its label.

use super::tree::{Damage, Tree};
use super::Site;
use grainfs_engine::format::{DataGeometry, DataTable, Epoch, Far, Root, Row, Schema, Tally, View};
use grainfs_engine::journal::Device;
use grainfs_engine::platform::{DataDevice, Platform};
use grainfs_engine::store::data::{check_pair, identify, label_afresh};
use grainfs_engine::{Error, InodeNo, Mismatch, Refusal, Result};
use std::collections::BTreeMap;

/// The rows of the old table, if all could be read. They are only a hint.
#[derive(Default)]
pub(super) struct OldRows(Option<BTreeMap<u32, Row>>);

impl OldRows {
    /// Whether none of the blocks of `far` is known to have been free.
    pub(super) fn may_be_used(&self, far: Far) -> bool {
        let Some((rows, blocks)) = self.0.as_ref().zip(far.blocks()) else { return true };
        blocks.by_row().all(|part| {
            let positions = part.first.in_row()..part.first.in_row() + part.count;
            rows.get(&part.first.row()).is_some_and(|row| row.bitmap.all(positions, true))
        })
    }
}

/// Claims and reads what there is of the table, if the filesystem has one.
pub(super) fn salvage(site: &mut Site<'_>) -> Option<Tree<DataTable>> {
    let geometry = site.view.volume().superblock.data()?;
    let table = Tree::salvage(site, InodeNo::DATA_TABLE, DataTable::load_root(site.view).ok());
    let rows = table.items().map(|item| Row::decode(item, geometry).map(|row| (row.index, row)));
    site.old_rows =
        OldRows(rows.collect::<Result<_>>().ok().filter(|_| table.damage == Damage::None));
    Some(table)
}

/// Makes `table` mark the blocks that have been claimed. Returns its root and its counts.
pub(super) fn rebuild(site: &mut Site<'_>, mut table: Tree<DataTable>) -> Result<(Root, Tally)> {
    let mut missing = std::mem::take(&mut site.data.rows);
    table.retain(site, |site, old| {
        let row = missing.remove(&(DataTable::key(old, site.view.volume()) as u32));
        row.map(|row| old.copy_from_slice(&row.encode())).is_some()
    });
    table.insert(site, missing.values().map(|row| row.encode().to_vec()).collect());
    Ok((table.save(site)?.0, site.data.sum))
}

/// Writes the labels of `disk` and the epoch anew, if it is the data device of `device`. To `adopt` it is
/// to take it for that though its label is lost or out of date.
pub fn relabel<P: Platform>(device: &Device<P>, disk: &P::DataDevice, adopt: bool) -> Result {
    let refusal = |mismatch| Error::Refused(Refusal::DataDevice(mismatch));
    let filesystem = device.volume().superblock.data().map_or(0, DataGeometry::bytes);
    let labelled = match check_pair(device, disk) {
        Ok(()) | Err(Error::Corrupt(_)) => Some(identify(device, disk)?.0),
        Err(error) if adopt && [Mismatch::Stale, Mismatch::Ahead].map(refusal).contains(&error) => {
            None
        }
        Err(error) if adopt && error == refusal(Mismatch::Unlabelled) => None,
        Err(error) => return Err(error),
    };
    if disk.size() < filesystem {
        return Err(refusal(Mismatch::Truncated { filesystem, device: disk.size() }));
    }
    // From the recorded epoch, each step leaves a pair that fits, if this is interrupted.
    label_afresh(device, disk, Epoch::load(device).ok().or(labelled).unwrap_or(Epoch(0)))
}
