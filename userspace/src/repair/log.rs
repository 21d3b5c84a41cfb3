// SPDX-License-Identifier: GPL-2.0

//! The summaries and the segments of a chip.
//!
//! Only the checksums and the erase counts cannot be worked out again. An extent that has lost its
//! summary gets one without checksums, and gets new ones when it is next moved.

use super::files::Files;
use super::losses::Lost;
use super::tree::Tree;
use super::Site;
use grainfs_engine::format::{Segment, SegmentNo, SegmentState, Stream, Summaries, Summary, View};

/// Makes `table` describe the extents that have been claimed.
pub(super) fn reconcile(site: &mut Site<'_>, table: &mut Tree<Summaries>, files: &mut Files) {
    let Some(geometry) = site.view.volume().superblock.chip() else {
        return;
    };
    let (mut missing, mut end) = (site.data.log.clone(), 0);
    table.retain(site, |_, item| {
        let found = Summary::decode(item, geometry)
            .ok()
            .filter(|it| end <= it.extent.address);
        let Some(mut summary) = found else {
            return false;
        };
        summary.live = missing.take(&summary).unwrap_or(0);
        if summary.live != 0 {
            summary.encode(|new| item.copy_from_slice(new));
            end = summary.extent.end();
        }
        summary.live != 0
    });
    let mut new = Vec::new();
    for claim in missing.0.into_values() {
        let has_name = files.inodes.get(claim.owner).is_some_and(|it| it.links > 0);
        files
            .losses
            .extend(has_name.then_some((claim.owner, Lost::Checksums)));
        new.push(
            Summary::unchecked(claim.extent, claim.owner, claim.offset).encode(<[u8]>::to_vec),
        );
    }
    table.insert(site, new);
}

/// Returns the new segment records, if the data device is a chip. A segment whose record is lost is
/// taken to be in use, with average wear. If that segment is bad, the chip's own mark shows so when
/// the segment is next opened.
pub(super) fn segments(site: &Site<'_>) -> Vec<(SegmentNo, Segment)> {
    let Some(geometry) = site.view.volume().superblock.chip() else {
        return Vec::new();
    };
    let old: Vec<_> = geometry
        .log()
        .map(SegmentNo)
        .map(|no| (no, Segment::load(site.view, no).ok()))
        .collect();
    let known = || old.iter().filter_map(|(_, segment)| *segment);
    let sum: u64 = known().map(|segment| u64::from(segment.erases)).sum();
    let used = SegmentState::Written(Stream::Cold);
    let average = Segment {
        erases: (sum / known().count().max(1) as u64) as u32,
        ..Segment::new(used)
    };
    let repair = |&(no, segment): &(SegmentNo, Option<Segment>)| {
        let (segment, live) = (segment.unwrap_or(average), site.data.log.live(geometry, no));
        let state = match segment.state {
            SegmentState::Fresh if live > 0 => used,
            SegmentState::Bad if live > 0 => SegmentState::Retired,
            state => state,
        };
        (
            no,
            Segment {
                live,
                state,
                stuck: false,
                ..segment
            },
        )
    };
    old.iter().map(repair).collect()
}
