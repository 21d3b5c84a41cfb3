// SPDX-License-Identifier: GPL-2.0

//! The summaries of a chip's extents and the records of its segments, under the lock of the
//! allocation table.

use super::LogStore;
use crate::format::{ChipGeometry, DataTable, InodeNo, Logged, Root, Segment, SegmentNo};
use crate::format::{DataCounters, Summaries, Summary, View};
use crate::platform::{Mutex, Platform};
use crate::store::data::NO_DATA_DEVICE;
use crate::store::tree::{self, Tree};
use crate::store::Transaction;
use crate::{Error, Result, Structure};
use core::cell::Cell;

/// The records that are read in one hold of the lock.
const RECORDS_AT_ONCE: usize = 128;

fn at_odds() -> Error {
    Structure::DataTable.invalid("it is at odds with a file map")
}

/// The last summary that starts at `address` or before.
#[inline(always)]
fn last_until(view: &impl View, geometry: ChipGeometry, address: u64) -> Result<Option<Summary>> {
    let found = Cell::new(None);
    find_last_until(view, geometry, address, &found).map(|()| found.into_inner())
}

/// Sets `found` to [`last_until`]. A summary is large, and returning it would take stack for a copy
/// in each frame of the search.
#[inline(never)]
fn find_last_until(
    view: &impl View,
    geometry: ChipGeometry,
    address: u64,
    found: &Cell<Option<Summary>>,
) -> Result {
    let root: Root = DataTable::load_root::<Summaries>(view)?;
    let tree = Tree::<Summaries>::new(&root, InodeNo::DATA_TABLE);
    let keep = |item: &[u8]| Summary::decode(item, geometry).map(|it| found.set(Some(it)));
    tree.below(view, Summary::key(address) + 1, keep).map(drop)
}

impl<P: Platform> LogStore<'_, P> {
    /// The summary in which all of `part` is live, if there is one.
    #[inline(always)]
    fn summary_with(&self, part: Logged) -> Result<Option<Summary>> {
        let _table = self.data.staged_counters.lock();
        let found = last_until(self.store.device(), self.geometry, part.address)?;
        Ok(found.filter(|summary| summary.has_live(part)))
    }

    /// The summary of `part`, which a file points to. Its absence is corruption.
    #[inline(always)]
    pub(super) fn summary_of(&self, part: Logged) -> Result<Summary> {
        self.summary_with(part)?.ok_or(at_odds())
    }

    /// Whether a file points to all of `part`.
    pub fn is_live(&self, part: Logged) -> Result<bool> {
        self.summary_with(part).map(|found| found.is_some())
    }

    /// The first summary of segment `no` that starts at `address` or later.
    #[inline(never)]
    pub(super) fn next_summary(&self, no: SegmentNo, address: u64) -> Result<Option<Summary>> {
        let (_table, device) = (self.data.staged_counters.lock(), self.store.device());
        let root = DataTable::load_root::<Summaries>(device)?;
        let tree = Tree::<Summaries>::new(&root, InodeNo::DATA_TABLE);
        let decode = |item: &[u8]| Summary::decode(item, self.geometry);
        let found = tree.ceiling(device, Summary::key(address), decode)?;
        let is_next = |start: u64| address <= start && self.geometry.segment_of(start) == no;
        Ok(found.filter(|summary| is_next(summary.extent.address)))
    }

    /// Fails if `no`, which is about to be erased, has a summary.
    pub(super) fn check_empty(&self, no: SegmentNo) -> Result {
        let is_empty = self.next_summary(no, self.geometry.address(no))?.is_none();
        Structure::Segment(no).require(is_empty, "it is counted as empty, and is not")
    }

    /// The record of `no`.
    pub fn segment(&self, no: SegmentNo) -> Result<Segment> {
        let _table = self.data.staged_counters.lock();
        Segment::load(self.store.device(), no)
    }

    /// Calls `visit` with each record.
    pub(crate) fn for_each_segment(&self, mut visit: impl FnMut(SegmentNo, Segment)) -> Result {
        for first in self.geometry.log().step_by(RECORDS_AT_ONCE) {
            let table = self.data.staged_counters.lock();
            for no in (first..self.geometry.log().end)
                .take(RECORDS_AT_ONCE)
                .map(SegmentNo)
            {
                visit(no, Segment::load(self.store.device(), no)?);
            }
            drop(table);
            P::relax();
        }
        Ok(())
    }

    /// Lets `change` alter the record of `no`, and adds what it returns to the counters, in one
    /// transaction.
    #[inline(never)]
    pub(super) fn update(
        &self,
        no: SegmentNo,
        change: &dyn Fn(&mut Segment) -> DataCounters,
    ) -> Result {
        let mut transaction = self.store.begin(self.store.journal().local_lane())?;
        transaction.staged_counters()?;
        let mut segment = Segment::load(&transaction, no)?;
        transaction.count(change(&mut segment))?;
        segment.save(&mut transaction, no)?;
        transaction.commit()
    }
}

impl<P: Platform> Transaction<'_, P> {
    fn chip_geometry(&self) -> Result<ChipGeometry> {
        self.volume().superblock.chip().ok_or(NO_DATA_DEVICE)
    }

    /// Makes `part` of the extent of `summary` live.
    #[inline(never)]
    pub(in crate::store::data) fn claim_logged(
        &mut self,
        part: Logged,
        summary: &Summary,
    ) -> Result {
        self.edit_summary(summary.extent.address, &|old| {
            let (mask, live) = (
                summary.mask_of(part),
                old.as_ref().map_or(0, |old| old.live),
            );
            let is_same = old.as_ref().is_none_or(|old| old.extent == summary.extent);
            let mask = mask
                .filter(|mask| is_same && live & mask == 0)
                .ok_or(at_odds())?;
            old.get_or_insert_with(|| summary.clone()).live = live | mask;
            Ok(())
        })?;
        self.edit_segment(part, |segment| segment.live.checked_add(part.bytes))
    }

    /// Frees `part`, which belongs to `owner`.
    #[inline(never)]
    pub(in crate::store::data) fn free_logged(&mut self, part: Logged, owner: InodeNo) -> Result {
        let start = self.start_of_summary(part)?;
        self.edit_summary(start, &|old| {
            let old = old
                .as_mut()
                .filter(|old| old.owner == owner && old.has_live(part));
            let old = old.ok_or(at_odds())?;
            old.live &= !old.mask_of(part).unwrap_or(0);
            Ok(())
        })?;
        self.edit_segment(part, |segment| segment.live.checked_sub(part.bytes))
    }

    #[inline(never)]
    fn start_of_summary(&mut self, part: Logged) -> Result<u64> {
        self.staged_counters()?;
        let found = last_until(self, self.chip_geometry()?, part.address)?;
        found.map(|summary| summary.extent.address).ok_or(at_odds())
    }

    /// Lets `change` alter or make the summary at `address`. It is removed if nothing is live.
    fn edit_summary(
        &mut self,
        address: u64,
        change: &dyn Fn(&mut Option<Summary>) -> Result,
    ) -> Result {
        let (geometry, volume, key) = (
            self.chip_geometry()?,
            self.device().volume(),
            Summary::key(address),
        );
        self.with_data_table::<Summaries, _>(|transaction, account, root| {
            tree::edit::<Summaries, P, _>(transaction, account, root, key, |leaf| {
                let at = tree::position::<Summaries>(leaf.items(), key, volume);
                let item = leaf.items().get(at.clone()).filter(|item| !item.is_empty());
                let mut summary = item
                    .map(|item| Summary::decode(item, geometry))
                    .transpose()?;
                change(&mut summary)?;
                match summary.filter(|summary| summary.live != 0) {
                    Some(summary) => summary.encode(|item| leaf.splice(at, &[item])),
                    None => leaf.splice(at, &[]),
                }
            })
        })
    }

    /// Sets the live bytes of the segment of `part`.
    fn edit_segment(&mut self, part: Logged, live: impl FnOnce(Segment) -> Option<u32>) -> Result {
        let no = self.chip_geometry()?.segment_of(part.address);
        let segment = Segment::load(self, no)?;
        let live = live(segment).ok_or(Structure::Segment(no).invalid("its count is too low"))?;
        Segment {
            live,
            stuck: false,
            ..segment
        }
        .save(self, no)
    }
}
