// SPDX-License-Identifier: GPL-2.0

//! The data device: its allocation table, which follows from the file maps that are kept, and its
//! label.

use super::files::Files;
use super::tree::{Damage, Tree};
use super::{log, Doubt, Site};
use grainfs_engine::format::{
    DataCounters, SegmentNo, Stage, StatusWord, Summaries, Summary, View,
};
use grainfs_engine::format::{DataGeometry, DataTable, Epoch, Remote, Root, Row, Schema, Segment};
use grainfs_engine::journal::Device;
use grainfs_engine::platform::Platform;
use grainfs_engine::store::data::{check_fit, check_pair, copied_rows, identify, label_afresh};
use grainfs_engine::{Error, InodeNo, Mismatch, Refusal, Result};
use std::collections::BTreeMap;

/// The items of the old table, if all could be read. They are only a hint.
#[derive(Default)]
pub(super) enum OldTable {
    #[default]
    Unknown,
    Rows(BTreeMap<u32, Row>),
    Summaries(BTreeMap<u64, Summary>),
}

impl OldTable {
    /// Whether `remote` may belong to `owner`: the old table shows none of its blocks as free, or
    /// as another file's.
    pub(super) fn may_be_used(&self, remote: Remote, owner: InodeNo) -> bool {
        match (self, remote.blocks(), remote.logged()) {
            (Self::Rows(rows), Some(blocks), _) => blocks.by_row().all(|part| {
                let positions = part.first.in_row()..part.first.in_row() + part.count;
                rows.get(&part.first.row())
                    .is_some_and(|row| row.bitmap.all(positions, true))
            }),
            (Self::Summaries(all), _, Some(part)) => (all.range(..=part.address).next_back())
                .is_some_and(|(_, summary)| summary.owner == owner && summary.has_live(part)),
            _ => true,
        }
    }
}

/// What could be salvaged of the data device's allocation table.
pub(super) enum Table {
    Disk(Tree<DataTable>),
    Chip(Tree<Summaries>),
}

/// The root of the allocation table, the counters and the segment records that the repair will
/// write.
pub(super) struct NewTable {
    root: Root,
    sum: DataCounters,
    segments: Vec<(SegmentNo, Segment)>,
}

/// Claims and reads the tree of the allocation table. If the tree has no damage, also returns its
/// items, decoded by `decode`.
fn salvage_tree<S: Schema, K: Ord, T>(
    site: &mut Site<'_>,
    decode: impl Fn(&[u8]) -> Result<(K, T)>,
) -> (Tree<S>, Option<BTreeMap<K, T>>) {
    let tree = Tree::salvage(
        site,
        InodeNo::DATA_TABLE,
        DataTable::load_root::<S>(site.view).ok(),
    );
    let items = tree.items().map(decode).collect::<Result<_>>().ok();
    let is_whole = tree.damage == Damage::None;
    (tree, items.filter(|_| is_whole))
}

impl Table {
    /// Claims and reads the allocation table, if the filesystem has a data device.
    pub(super) fn salvage(site: &mut Site<'_>) -> Option<Self> {
        let (table, old) = match site.view.volume().superblock.data()? {
            DataGeometry::Disk(disk) => {
                let decode = |item: &[u8]| Row::decode(item, disk).map(|row| (row.index, row));
                let (tree, rows) = salvage_tree(site, decode);
                (Self::Disk(tree), rows.map(OldTable::Rows))
            }
            DataGeometry::Chip(chip) => {
                let decode =
                    |item: &[u8]| Summary::decode(item, chip).map(|it| (it.extent.address, it));
                let (tree, summaries) = salvage_tree(site, decode);
                (Self::Chip(tree), summaries.map(OldTable::Summaries))
            }
        };
        site.old_table = old.unwrap_or_default();
        Some(table)
    }

    /// Makes the table mark exactly the blocks that have been claimed, and records in `files` any
    /// checksums that are lost.
    pub(super) fn reconcile(&mut self, site: &mut Site<'_>, files: &mut Files) {
        match self {
            Self::Disk(table) => {
                let mut missing = std::mem::take(&mut site.data.rows);
                table.retain(site, |site, old| {
                    let row = missing.remove(&(DataTable::key(old, site.view.volume()) as u32));
                    row.map(|row| old.copy_from_slice(&row.encode())).is_some()
                });
                table.insert(
                    site,
                    missing.values().map(|row| row.encode().to_vec()).collect(),
                );
            }
            Self::Chip(table) => log::reconcile(site, table, files),
        }
    }

    /// Plans the writes of the table's nodes, and works out the new counters and segment records.
    pub(super) fn save(self, site: &mut Site<'_>) -> Result<NewTable> {
        let (root, _) = match self {
            Self::Disk(table) => table.save(site),
            Self::Chip(table) => table.save(site),
        }?;
        let segments = log::segments(site);
        let bad = segments
            .iter()
            .filter(|(_, segment)| !segment.state.is_good())
            .count() as u32;
        let lines =
            (0..DataCounters::LINES).filter_map(|line| DataCounters::load(site.view, line).ok());
        let DataCounters {
            sent, programmed, ..
        } = lines.fold(DataCounters::default(), DataCounters::plus);
        Ok(NewTable {
            root,
            sum: DataCounters {
                bad,
                sent,
                programmed,
                ..site.data.sum
            },
            segments,
        })
    }
}

impl NewTable {
    pub(super) fn save(&self, stage: &mut impl Stage) -> Result {
        DataTable::format(stage, &self.root, self.sum)?;
        self.segments
            .iter()
            .try_for_each(|&(no, segment)| segment.save(stage, no))
    }
}

/// Fails unless `disk` can be the data device of `device`. If there is a reason to doubt the disk's
/// contents, returns that reason if `adopt` is set, and fails otherwise.
pub fn examine<P: Platform>(
    device: &Device<P>,
    disk: &P::DataDevice,
    adopt: bool,
) -> Result<Option<Doubt>> {
    let doubt = match check_pair(device, disk) {
        Ok(()) | Err(Error::Corrupt(_)) => None,
        Err(error @ Error::Refused(Refusal::DataDevice(mismatch))) if adopt => match mismatch {
            Mismatch::Stale | Mismatch::Ahead => Some(Doubt::OutOfStep),
            Mismatch::Unlabelled => Some(Doubt::Unlabelled),
            Mismatch::Unfinished => Some(Doubt::PartlyCopied {
                rows: copied_rows(device, disk),
            }),
            _ => return Err(error),
        },
        Err(error) => return Err(error),
    };
    device
        .volume()
        .superblock
        .data()
        .map_or(Ok(()), |geometry| check_fit(disk, geometry))?;
    Ok(doubt)
}

/// Rewrites the labels of `disk` and the epoch, if `disk` is the data device of `device`. With
/// `adopt`, the disk is accepted even if its label is lost or out of date.
///
/// The contents that an adopted device lacks must have been recorded as lost first, because the new
/// labels remove every sign of doubt.
pub fn relabel<P: Platform>(device: &Device<P>, disk: &P::DataDevice, adopt: bool) -> Result {
    let labelled = match examine(device, disk, adopt)? {
        None => Some(identify(device, disk)?.0),
        Some(_) => None,
    };
    // Start from the recorded epoch, so that the two devices still match after each step if the
    // relabelling is interrupted.
    label_afresh(
        device,
        disk,
        Epoch::load(device).ok().or(labelled).unwrap_or(Epoch(0)),
    )?;
    // What was copied from the device that has been given up says nothing about this one.
    match labelled {
        None => device.set_word(StatusWord::DeviceChange, 0),
        Some(_) => Ok(()),
    }
}
