// SPDX-License-Identifier: GPL-2.0

//! Checking the summaries and the segments of a chip against the extents in use.

use super::data_claims::{Claim, LogClaims};
use super::space::Claims;
use super::Report;
use grainfs_engine::format::{ChipGeometry, DataTable, Logged, Segment, SegmentNo};
use grainfs_engine::format::{Summaries, Summary, View};
use grainfs_engine::store::tree::{Tree, Visit};
use grainfs_engine::{InodeNo, Structure};

/// Checks each segment's count of live bytes, and returns how many segments are bad or retired.
pub(super) fn check_segments(
    claims: &LogClaims,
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
        report.compare(what, segment.live, claims.live(geometry, no));
        bad += u32::from(!segment.state.is_good());
    }
    bad
}

/// Checks the summaries against the extents in use, and claims the nodes of their tree.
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
