// SPDX-License-Identifier: GPL-2.0

//! Checking the allocation table and the labels of the data device against the blocks in use.

use super::space::Claims;
use super::Report;
use grainfs_engine::format::{BlockBitmap, DataBlockNo, DataGeometry, DataTable, Epoch, Far, Row};
use grainfs_engine::format::{Schema, Superblock, Tally};
use grainfs_engine::platform::Platform;
use grainfs_engine::store::data::identify;
use grainfs_engine::store::tree::{Tree, Visit};
use grainfs_engine::store::Store;
use grainfs_engine::{InodeNo, Result, Structure};
use std::collections::BTreeMap;

/// The blocks of the data device that files have.
pub(crate) struct DataClaims {
    geometry: Option<DataGeometry>,
    /// As many as the persistent memory could hold, so that no image takes memory out of proportion.
    most_rows: usize,
    pub(crate) rows: BTreeMap<u32, Row>,
    pub(crate) sum: Tally,
}

impl DataClaims {
    pub(crate) fn new(superblock: &Superblock) -> Self {
        let most_rows = superblock.bytes() as usize / DataTable::item_len(&[]);
        Self {
            geometry: superblock.data(),
            most_rows,
            rows: BTreeMap::new(),
            sum: Tally::default(),
        }
    }

    /// Notes that `structure` has `far`, unless that is at odds with the earlier claims.
    pub(crate) fn add(&mut self, far: Far, structure: Structure) -> Result {
        let count = far.count.into();
        let sum = self.sum.plus(match far.first {
            Some(_) => Tally { used: count, promised: 0 },
            None => Tally { used: 0, promised: count },
        });
        let fits = self.geometry.and_then(|geometry| sum.available(geometry)).is_some();
        structure
            .require(fits && self.rows.len() <= self.most_rows, "the data device is overdrawn")?;
        let mut rows = Vec::new();
        for part in far.blocks().into_iter().flat_map(|blocks| blocks.by_row()) {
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

/// Checks all that `store` has for a data device, and claims the nodes of its table.
pub(super) fn check<P: Platform>(store: &Store<P>, claims: &mut Claims, report: &mut Report) {
    let Some(data) = store.data() else { return };
    let (view, this, mut last) = (store.device(), Structure::DataTable, None);
    let walked = DataTable::load_root(view).and_then(|root| {
        Tree::<DataTable>::new(&root, InodeNo::DATA_TABLE).walk(view, |visit| match visit {
            Visit::Node(grain) => claims.add(grain, InodeNo::DATA_TABLE, this),
            Visit::Item(item) => {
                let Row { index, bitmap } = Row::decode(item, data.geometry())?;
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
    if let Some(sum) = report.note(Tally::load_sum(view)) {
        let found = claims.data.sum;
        report.compare("the count of used blocks of the data device", sum.used, found.used);
        report.compare("the count of promised blocks", sum.promised, found.promised);
    }
    let epoch = report.note(Epoch::load(view));
    let label = data.disk().and_then(|disk| report.note(identify(view, disk)));
    // A power cut can tear the copy that is written next, and the next stamp mends that.
    if label.zip(epoch).is_some_and(|((newest, _), epoch)| newest.since(epoch) < 0) {
        report.problem("the newer label of the data device is damaged");
    }
}
