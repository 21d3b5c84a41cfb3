// SPDX-License-Identifier: GPL-2.0

//! Gathering the places on the data device that files point to, for the check and for the repair.

use grainfs_engine::format::{ChipGeometry, DataCounters, DataGeometry, DataTable, Logged, Remote};
use grainfs_engine::format::{Row, Schema, SegmentNo, Summary, Superblock};
use grainfs_engine::{FileOffset, InodeNo, Result, Structure};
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
        if remote.is_lost() || remote.is_shared() {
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

/// An extent of the chip that a file map points to, with the file and the offset.
#[derive(Clone, Copy)]
pub(crate) struct Claim {
    pub(crate) extent: Logged,
    pub(crate) owner: InodeNo,
    pub(crate) offset: FileOffset,
}

/// The extents of a chip that files point to, by their addresses. No two overlap.
#[derive(Clone, Default)]
pub(crate) struct LogClaims(pub(crate) BTreeMap<u64, Claim>);

impl LogClaims {
    pub(crate) fn add(&mut self, extent: Logged, owner: InodeNo, offset: FileOffset) -> Result {
        Structure::Inode(owner).require(
            self.within(extent).next().is_none(),
            "it shares a page of the data device with something else",
        )?;
        self.0.insert(
            extent.address,
            Claim {
                extent,
                owner,
                offset,
            },
        );
        Ok(())
    }

    fn within(&self, extent: Logged) -> impl Iterator<Item = &Claim> {
        let before = self.0.range(..extent.end()).rev().map(|(_, claim)| claim);
        before.take_while(move |claim| claim.extent.end() > extent.address)
    }

    /// Removes the claims that lie in the extent of `summary`, if all of them agree with the
    /// summary. Returns the mask of the blocks that those claims keep live.
    pub(crate) fn take(&mut self, summary: &Summary) -> Option<u32> {
        let claims: Vec<Claim> = self.within(summary.extent).copied().collect();
        let mask = |it: &Claim| {
            summary
                .mask_of(it.extent)
                .filter(|_| it.owner == summary.owner)
        };
        let live = claims
            .iter()
            .try_fold(0, |live, claim| Some(live | mask(claim)?))?;
        claims
            .iter()
            .for_each(|claim| _ = self.0.remove(&claim.extent.address));
        Some(live)
    }

    /// Returns the claimed bytes in segment `no`.
    pub(crate) fn live(&self, geometry: ChipGeometry, no: SegmentNo) -> u32 {
        let start = geometry.address(no);
        self.0
            .range(start..start + geometry.segment())
            .map(|(_, claim)| claim.extent.bytes)
            .sum()
    }
}
