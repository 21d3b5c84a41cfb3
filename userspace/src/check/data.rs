// SPDX-License-Identifier: GPL-2.0

//! Checking the allocation table and the labels of the data device against the blocks in use.

use super::space::Claims;
use super::Report;
use grainfs_engine::format::{
    BlockBitmap, DataBlockNo, DataGeometry, DataTable, DiskGeometry, Epoch, Row,
};
use grainfs_engine::format::{DataCounters, View};
use grainfs_engine::platform::Platform;
use grainfs_engine::store::data::identify;
use grainfs_engine::store::tree::{Tree, Visit};
use grainfs_engine::store::Store;
use grainfs_engine::{InodeNo, Structure};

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
            claims.data.sum.bad =
                super::log::check_segments(&claims.data.log, view, geometry, report);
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
