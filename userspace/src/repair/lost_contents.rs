// SPDX-License-Identifier: GPL-2.0

//! Working out which blocks of a file must give an error because items of its map are gone.
//!
//! A range that no item covers reads as zeros. Where an item has been dropped, or a node could not
//! be read, nothing tells a hole from contents that have gone, so all that is uncovered there is
//! recorded as lost.

use grainfs_engine::format::{ChunkDescriptor, Form, MapItem, Remote, BLOCK, CHUNK, MAX_FILE_SIZE};
use grainfs_engine::FileOffset;
use std::collections::BTreeSet;
use std::ops::Range;

type Span = Range<FileOffset>;

/// What is known of the items that a file map has lost.
#[derive(Default)]
pub(super) struct MissingItems {
    /// The ranges of the items that were read, and could not be kept.
    pub(super) dropped: Vec<Span>,
    /// The ranges in which items that could not be read have started. The last such item of a range
    /// can have reached past the range's end.
    pub(super) unread: Vec<Span>,
}

impl MissingItems {
    pub(super) fn is_empty(&self) -> bool {
        self.dropped.is_empty() && self.unread.is_empty()
    }

    /// Returns, in order, the ranges of whole blocks that a file with the `kept` items has lost.
    /// Only the `visible` ranges of the file map count. A block of which only some runs are kept is
    /// lost as a whole.
    pub(super) fn lost_ranges(&self, kept: &[MapItem], visible: &[Span]) -> Vec<Span> {
        let holes = uncovered(kept);
        let mut suspect = Vec::new();
        for range in &self.dropped {
            suspect.extend(overlapping(&holes, range).map(|hole| intersection(hole, range)));
        }
        for range in &self.unread {
            let onward = |hole: &Span| hole.start.max(range.start)..hole.end;
            suspect.extend(overlapping(&holes, range).map(onward));
        }
        let suspect = merged(suspect);
        let within = |part: &Span| {
            let in_blocks = |range: &Span| {
                let Range { start, end } = intersection(range, part);
                start.block_start()..end.round_up(BLOCK)
            };
            merged(overlapping(&suspect, part).map(in_blocks).collect())
        };
        visible.iter().flat_map(within).collect()
    }

    /// Returns a descriptor that marks the chunk as broken, for each chunk that has `kept` contents
    /// and may have lost its descriptor. Without a descriptor, compressed bytes would be taken for
    /// plain ones during a change of policy.
    pub(super) fn descriptors_for(&self, kept: &[MapItem]) -> Vec<ChunkDescriptor> {
        let suspect = merged([&self.dropped[..], &self.unread].concat());
        let written = kept.iter().filter(|item| match item {
            MapItem::Local(_) => !item.is_unwritten(),
            MapItem::Remote(remote) => remote.address().is_some(),
            MapItem::ChunkDescriptor(_) | MapItem::Parity(_) | MapItem::Checksum(_) => false,
        });
        let chunks = |item: &MapItem| {
            (item.offset().chunk_start().0..item.end().0)
                .step_by(CHUNK as usize)
                .map(FileOffset)
        };
        let mut starts: BTreeSet<_> = written.flat_map(chunks).collect();
        starts.retain(|start| contains(&suspect, start.of_descriptor()));
        // A chunk with a checksum of a block is plain, and has had no descriptor.
        let proofs = kept.iter().filter(|item| item.parity().is_none());
        for start in proofs.filter_map(|item| item.chunk()) {
            starts.remove(&start);
        }
        starts.into_iter().map(ChunkDescriptor::broken).collect()
    }
}

/// The items that record the loss of `range`, which is whole blocks.
pub(super) fn items_for(range: &Span) -> impl Iterator<Item = Remote> + '_ {
    let most = u64::from(Remote::MOST_LOST_BLOCKS) * BLOCK;
    (range.start.0..range.end.0)
        .step_by(most as usize)
        .map(move |start| {
            Remote::lost(
                FileOffset(start),
                ((range.end.0 - start).min(most) / BLOCK) as u32,
            )
        })
}

/// Whether one of the sorted `ranges` holds `offset`.
pub(super) fn contains(ranges: &[Span], offset: FileOffset) -> bool {
    overlapping(ranges, &(offset..offset.plus(1)))
        .next()
        .is_some()
}

/// The ranges in which `items` have no contents and could have had some, in order.
fn uncovered(items: &[MapItem]) -> Vec<Span> {
    let covered = items.iter().filter_map(|&item| match item {
        MapItem::Local(_) | MapItem::Remote(_) => Some(item.offset()..item.end()),
        MapItem::ChunkDescriptor(_) if item.reference().is_some() => Some(item.range_in_file()),
        // A chunk descriptor or a checksum says where the stored bytes end, so nothing can be
        // missing after that.
        MapItem::ChunkDescriptor(descriptor) if descriptor.form != Form::Open => {
            Some(descriptor.start.plus(descriptor.len.into())..descriptor.start.plus(CHUNK))
        }
        MapItem::Checksum(checksum) => {
            Some(checksum.start.plus(checksum.len.into())..checksum.start.plus(BLOCK))
        }
        MapItem::ChunkDescriptor(_) | MapItem::Parity(_) => None,
    });
    let (mut holes, mut position) = (Vec::new(), FileOffset(0));
    for range in merged(covered.collect()) {
        holes.push(position..range.start);
        position = range.end;
    }
    holes.push(position..FileOffset(MAX_FILE_SIZE));
    holes.retain(|hole| !hole.is_empty());
    holes
}

/// Sorts `ranges`, drops the empty ones, and joins those that touch.
fn merged(mut ranges: Vec<Span>) -> Vec<Span> {
    ranges.retain(|range| !range.is_empty());
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, last| {
        let touches = next.start <= last.end;
        if touches {
            last.end = last.end.max(next.end);
        }
        touches
    });
    ranges
}

/// Returns each of the sorted, disjoint `ranges` that shares a byte with `other`.
fn overlapping<'a>(ranges: &'a [Span], other: &'a Span) -> impl Iterator<Item = &'a Span> {
    let first = ranges.partition_point(|range| range.end <= other.start);
    ranges[first..]
        .iter()
        .take_while(|range| !other.is_empty() && range.start < other.end)
}

fn intersection(one: &Span, other: &Span) -> Span {
    one.start.max(other.start)..one.end.min(other.end)
}
