// SPDX-License-Identifier: GPL-2.0

//! Checking the allocation table and the labels of the data device against the blocks in use.

use super::log::LogClaims;
use super::space::Claims;
use super::Report;
use grainfs_engine::format::{
    BlockBitmap, DataBlockNo, DataGeometry, DataTable, DiskGeometry, Epoch, Remote, Row,
};
use grainfs_engine::format::{DataCounters, Schema, Superblock, View};
use grainfs_engine::platform::Platform;
use grainfs_engine::store::data::identify;
use grainfs_engine::store::tree::{Tree, Visit};
use grainfs_engine::store::Store;
use grainfs_engine::{InodeNo, Result, Structure};
use std::collections::BTreeMap;

/// The blocks of the data device that files point to.
pub(crate) struct DataClaims {
    geometry: Option<DataGeometry>,
    /// The most rows that the persistent memory could hold. The limit keeps a crafted image from
    /// making the check use memory out of proportion to the image's size.
    most_rows: usize,
    pub(crate) rows: BTreeMap<u32, Row>,
    pub(crate) log: LogClaims,
    pub(crate) sum: DataCounters,
}

impl DataClaims {
    pub(crate) fn new(superblock: &Superblock) -> Self {
        let most_rows = superblock.bytes() as usize / DataTable::item_len(&[]);
        Self {
            geometry: superblock.data(),
            most_rows,
            rows: BTreeMap::new(),
            log: LogClaims::default(),
            sum: DataCounters::default(),
        }
    }

    /// Records that `owner` points to `remote`. Fails if that conflicts with an earlier claim.
    pub(crate) fn add(&mut self, remote: Remote, owner: InodeNo) -> Result {
        if remote.is_lost() {
            return Ok(());
        }
        let (structure, sum) = (
            Structure::Inode(owner),
            self.sum.plus(DataCounters::of(remote, true)),
        );
        let fits = self
            .geometry
            .is_some_and(|geometry| sum.is_possible(geometry));
        structure.require(
            fits && self.rows.len() <= self.most_rows,
            "the data device is overdrawn",
        )?;
        remote
            .logged()
            .map_or(Ok(()), |extent| self.log.add(extent, owner, remote.offset))?;
        let mut rows = Vec::new();
        for part in remote
            .blocks()
            .into_iter()
            .flat_map(|blocks| blocks.by_row())
        {
            let index = part.first.row();
            let mut row = self.rows.get(&index).copied().unwrap_or(Row::empty(index));
            structure.require(
                row.mark(part, true).is_ok(),
                "it shares a block of the data device with something else",
            )?;
            rows.push((index, row));
        }
        self.rows.extend(rows);
        self.sum = sum;
        Ok(())
    }
}

fn compare_row(index: u32, marked: BlockBitmap, claimed: BlockBitmap, report: &mut Report) {
    for (problem, first, count) in super::space::differences(&marked, &claimed) {
        let first = DataBlockNo::of_row(index).plus(first).0;
        report.problem(format_args!(
            "{count} blocks of the data device from block {first} on are {problem}"
        ));
    }
}

fn check_rows(view: &impl View, geometry: DiskGeometry, claims: &mut Claims, report: &mut Report) {
    let (this, mut last) = (Structure::DataTable, None);
    let walked = DataTable::load_root::<DataTable>(view).and_then(|root| {
        Tree::<DataTable>::new(&root, InodeNo::DATA_TABLE).walk(view, |visit| match visit {
            Visit::Node(grain) => claims.add(grain, InodeNo::DATA_TABLE, this),
            Visit::Item(item) => {
                let Row { index, bitmap } = Row::decode(item, geometry)?;
                this.require(last.replace(index) != Some(index), "a row is there twice")?;
                let claimed = claims.data.rows.remove(&index).unwrap_or(Row::empty(index));
                compare_row(index, bitmap, claimed.bitmap, report);
                Ok(())
            }
        })
    });
    if report.note(walked).is_some() {
        for row in claims.data.rows.values() {
            compare_row(row.index, BlockBitmap::default(), row.bitmap, report);
        }
    }
}

/// Checks the data device's allocation table, labels and counters in `store`, and claims the nodes
/// of the table.
pub(super) fn check<P: Platform>(store: &Store<P>, claims: &mut Claims, report: &mut Report) {
    let (Some(data), view) = (store.data(), store.device()) else {
        return;
    };
    let label = data
        .device()
        .and_then(|data| report.note(identify(view, data)));
    match data.geometry() {
        DataGeometry::Disk(geometry) => {
            check_rows(view, geometry, claims, report);
            let epoch = report.note(Epoch::load(view));
            // A power cut can tear the copy of the label that is written next, and the next write
            // of the label repairs that copy. So only damage to the newer copy is a problem.
            if label
                .zip(epoch)
                .is_some_and(|((newest, _), epoch)| newest.since(epoch) < 0)
            {
                report.problem("the newer label of the data device is damaged");
            }
        }
        DataGeometry::Chip(geometry) => {
            super::log::check_summaries(view, geometry, claims, report);
            claims.data.sum.bad = claims.data.log.check_segments(view, geometry, report);
            if label.is_some_and(|(_, has_both)| !has_both) {
                report.problem("a label of the data device is damaged");
            }
        }
    }
    if let Some(sum) = report.note(DataCounters::load_sum(view)) {
        let found = claims.data.sum;
        report.compare(
            "the count of used bytes of the data device",
            sum.used,
            found.used,
        );
        report.compare("the count of promised bytes", sum.promised, found.promised);
        report.compare("the count of bad blocks", sum.bad, found.bad);
    }
}
