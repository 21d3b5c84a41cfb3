// SPDX-License-Identifier: GPL-2.0

//! Checking the summaries and the segments of a chip against the extents in use.

use super::space::Claims;
use super::Report;
use grainfs_engine::format::{ChipGeometry, DataTable, Logged, Segment, SegmentNo};
use grainfs_engine::format::{Summaries, Summary, View};
use grainfs_engine::store::tree::{Tree, Visit};
use grainfs_engine::{FileOffset, InodeNo, Result, Structure};
use std::collections::BTreeMap;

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

    /// Checks each segment's count of live bytes, and returns how many segments are bad or retired.
    pub(super) fn check_segments(
        &self,
        view: &impl View,
        geometry: ChipGeometry,
        report: &mut Report,
    ) -> u32 {
        let mut bad = 0;
        for no in geometry.log().map(SegmentNo) {
            let Some(segment) = report.note(Segment::load(view, no)) else {
                continue;
            };
            let what = format_args!("the count of live bytes of segment {}", no.0);
            report.compare(what, segment.live, self.live(geometry, no));
            bad += u32::from(!segment.state.is_good());
        }
        bad
    }
}

pub(super) fn check_summaries(
    view: &impl View,
    geometry: ChipGeometry,
    claims: &mut Claims,
    report: &mut Report,
) {
    let (this, mut left, mut end) = (Structure::DataTable, claims.data.log.clone(), 0);
    let walked = DataTable::load_root::<Summaries>(view).and_then(|root| {
        Tree::<Summaries>::new(&root, InodeNo::DATA_TABLE).walk(view, |visit| match visit {
            Visit::Node(grain) => claims.add(grain, InodeNo::DATA_TABLE, this),
            Visit::Item(item) => {
                let summary = Summary::decode(item, geometry)?;
                let Logged { address, .. } = summary.extent;
                this.require(std::mem::replace(&mut end, summary.extent.end()) <= address, "two summaries overlap")?;
                if left.take(&summary) != Some(summary.live) {
                    report.problem(format_args!(
                        "the summary of the extent at byte {address} of the chip is at odds with the file maps"
                    ));
                }
                Ok(())
            }
        })
    });
    if report.note(walked).is_some() {
        for (address, Claim { owner, .. }) in left.0 {
            report.problem(format_args!(
                "the extent of inode {owner} at byte {address} of the chip has no summary"
            ));
        }
    }
}
