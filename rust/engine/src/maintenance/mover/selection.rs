// SPDX-License-Identifier: GPL-2.0

//! Which blocks of a file go out together.
//!
//! Usually those are the blocks in the persistent memory that follow each other, and scattered
//! writes leave a file with an extent each. Once the persistent memory has no room for more
//! metadata, the mover *consolidates* instead. A block then takes along the reserved blocks of its
//! window, as zeros, and on a chip the moved ones too. On a disk it goes back between its
//! neighbours. So a write to a range that the data device holds or has reserved adds no extent.

use super::choice::first_local;
use crate::file::tier::SMALL_FILE;
use crate::file::{File, HeatEntry, END_OF_MAP};
use crate::format::{Extent, FileOffset, Grain, MapItem, BLOCK, CHUNK};
use crate::platform::Platform;
use crate::{Error, Result};
use core::ops::Range;

/// The most blocks of a file that are gathered in one hold of its lock.
const PART_BLOCKS: u64 = 256;
/// The bytes of a window on a disk. On a chip it is a chunk, like the largest summary.
const DISK_WINDOW: u64 = 4 * CHUNK;

/// How the blocks of one file are being selected.
#[derive(Clone, Copy)]
pub(crate) struct Manner {
    /// Whether to leave the file's end, which would soon be brought back.
    pub(crate) growing: bool,
    /// Whether a block goes with its window, or back between its neighbours.
    pub(crate) consolidates: bool,
}

/// How one file is being gathered.
#[derive(Clone, Copy)]
pub(super) struct Pass {
    pub(super) manner: Manner,
    /// Whether the batch has nothing of the file yet.
    pub(super) is_first: bool,
    /// Whether more may go out than the blocks in the persistent memory: the file's remote
    /// fragments, its reserved blocks, or its parity. That takes one hole for all of them.
    pub(super) takes_more: bool,
    /// The end of the last blocks that the pass has gathered.
    pub(super) reached: FileOffset,
    /// The first block that the pass has skipped, and the end of the last.
    pub(super) left_behind: (FileOffset, FileOffset),
}

/// Blocks of a file that go out together.
pub(super) struct Selection {
    /// The range is empty at a block that must stay.
    pub(super) range: Range<FileOffset>,
    /// If the range is a whole small file that takes its parity along, its stored bytes.
    pub(super) stripe: Option<usize>,
    /// Whether it is of no use to send only the start of the range.
    pub(super) is_indivisible: bool,
}

/// Which items of one file can go out.
#[derive(Clone, Copy)]
struct Rules<'f, 'a, P: Platform> {
    file: &'f File<'a, P>,
    is_chip: bool,
    /// A packed block takes more than it gives, and the last blocks of the data device must empty
    /// the staging blocks.
    packed_too: bool,
    mirrored_too: bool,
    regroups: bool,
    consolidates: bool,
}

impl<P: Platform> Rules<'_, '_, P> {
    fn admit(&self, item: MapItem) -> bool {
        match item {
            MapItem::Local(extent) if extent.unwritten => false,
            MapItem::Local(Extent {
                grain: Grain::Blocks(_),
                ..
            }) => true,
            MapItem::Local(run) if run.grain.is_mirrored() => self.mirrored_too && self.packed_too,
            // On a chip, the last block of a file stays packed.
            MapItem::Local(run) => {
                let file = self.file;
                let is_last = file.inode.is_chunked() || run.offset >= file.end().block_start();
                self.packed_too || self.is_chip && is_last
            }
            MapItem::Remote(remote) if remote.is_lost() || remote.is_shared() => false,
            MapItem::Remote(remote) if !remote.is_moved() || self.is_chip => self.consolidates,
            // EAR's rule: a fragment is laid beside the rest only if that needs no read.
            MapItem::Remote(remote) => self.regroups && self.file.is_at_hand(remote),
            MapItem::ChunkDescriptor(_) | MapItem::Parity(_) | MapItem::Checksum(_) => false,
        }
    }
}

/// The blocks of `file` that go out next. It moves `candidate` up to the first of them that is in
/// the persistent memory, or past all.
#[inline(never)]
pub(super) fn select<P: Platform>(
    file: &File<'_, P>,
    candidate: &mut HeatEntry,
    pass: &Pass,
) -> Result<Option<Selection>> {
    let (files, size) = (file.files, file.inode.size);
    let (tier, data) = (files.required_tier()?, files.data()?);
    let map = file.map().map_err(|_| Error::NotFound)?;
    let local = first_local(file, candidate.range())?;
    candidate.from = local.unwrap_or(END_OF_MAP);
    let last = match pass.manner.growing {
        true => FileOffset(size - size % SMALL_FILE),
        false => file.end().round_up(BLOCK),
    };
    let Some(local) = local.filter(|&it| it < last && !tier.mapped.contains(candidate.file)) else {
        return Ok(None);
    };

    let packed_too = data.available() > files.volume().superblock.staging_blocks().into();
    let may_take_parity = pass.takes_more && pass.is_first && packed_too;
    let stripe = may_take_parity
        .then(|| file.small_stripe())
        .transpose()?
        .flatten();
    let rules = Rules {
        file,
        is_chip: files.store().log().is_some(),
        packed_too,
        mirrored_too: stripe.is_some(),
        regroups: pass.takes_more && pass.is_first && size <= SMALL_FILE && tier.groups_writes(),
        consolidates: pass.takes_more && pass.manner.consolidates,
    };
    let goes = |item| rules.admit(item);
    let (start, limit) = if rules.consolidates {
        let window = if rules.is_chip { CHUNK } else { DISK_WINDOW };
        let first = FileOffset(local.0 - local.0 % window);
        // What is reserved past the end of the file must stay unwritten.
        let end = first.plus(window).min(file.size().round_up(BLOCK));
        let start = map.wanted_since(local, first.max(pass.reached), goes)?;
        (start, end.max(local.plus(BLOCK)))
    } else {
        let is_whole = rules.regroups && map.wanted_until(FileOffset(0), local, goes)? == local;
        let start = if is_whole { FileOffset(0) } else { local };
        (start, start.plus(PART_BLOCKS * BLOCK))
    };
    let end = map.wanted_until(start, limit.min(last), goes)?;
    let range = if end > local {
        start..end
    } else {
        local..local
    };
    let stripe =
        stripe.filter(|&len| range == (FileOffset(0)..FileOffset(len as u64).round_up(BLOCK)));
    Ok(Some(Selection {
        is_indivisible: range.start < local || stripe.is_some() || rules.consolidates,
        range,
        stripe,
    }))
}
