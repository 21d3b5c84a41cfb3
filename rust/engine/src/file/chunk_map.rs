// SPDX-License-Identifier: GPL-2.0

//! What a file map says about one chunk: how it is stored, its checksums, and its parity.
//!
//! | A chunk with | Is stored | And is checked |
//! |---|---|---|
//! | Checksums of blocks | As in a plain file | Block by block |
//! | A closed descriptor | Compressed, or plainly as format 1 did | As a whole |
//! | An open descriptor | As in a plain file, for a mapping | Not at all |
//! | A shared descriptor | In a holder | As the holder's chunk is |
//! | Neither | Not at all, or as in a plain file while a policy is pending | Not at all |

use super::block_set::{index_of, BlockSet, CHUNK_BLOCKS};
use super::{FileMap, Mapping};
use crate::format::{
    BlockChecksum, BlockNo, Blocks, ChunkDescriptor, Extent, FileOffset, Form, Grain, MapItem,
    Parity, View, Volume, BLOCK, CHUNK,
};
use crate::Result;
use core::ops::Range;

/// The items of a file map that describe one chunk.
#[derive(Clone)]
pub(crate) struct ChunkMap {
    pub(crate) start: FileOffset,
    pub(crate) descriptor: Option<ChunkDescriptor>,
    pub(crate) parity: Option<Parity>,
    /// The blocks that have a checksum.
    pub(crate) listed: BlockSet,
    /// The blocks whose checksum covers at least one byte.
    pub(crate) filled: BlockSet,
    /// The blocks whose checksum covers all their bytes.
    full: BlockSet,
    /// Whether it has the checksums of all blocks, and not only of some.
    pub(crate) is_complete: bool,
    /// Whether the chunk is shared, and reading it has met a closed descriptor in its holder.
    has_closed_holder: bool,
    /// The blocks whose extents have been looked up.
    located: BlockSet,
    /// The blocks that are written, and lie in whole blocks of the persistent memory.
    pub(crate) local: BlockSet,
    blocks: [BlockEntry; CHUNK_BLOCKS],
}

/// What is known of one block. The sets of the [`ChunkMap`] tell which fields are valid.
#[derive(Clone, Copy)]
struct BlockEntry {
    /// The length and the value of its checksum, if it is listed.
    len: u16,
    value: u32,
    /// Where it is, if it is local.
    place: BlockNo,
}

/// What the blocks of a chunk are mapped to. A block in neither of the first two sets is a hole.
#[derive(Clone, Copy)]
pub(crate) struct Occupancy {
    pub(crate) written: BlockSet,
    pub(crate) preallocated: BlockSet,
    /// The written blocks that are whole blocks of the persistent memory.
    pub(crate) local: BlockSet,
    /// The written blocks that lie in runs of sub-blocks.
    pub(crate) packed: BlockSet,
    /// The written blocks that lie in a holder.
    pub(crate) shared: BlockSet,
}

impl ChunkMap {
    pub(crate) const EMPTY: Self = Self {
        start: FileOffset(0),
        descriptor: None,
        parity: None,
        listed: BlockSet::NONE,
        filled: BlockSet::NONE,
        full: BlockSet::NONE,
        is_complete: false,
        has_closed_holder: false,
        located: BlockSet::NONE,
        local: BlockSet::NONE,
        blocks: [BlockEntry {
            len: 0,
            value: 0,
            place: BlockNo(0),
        }; CHUNK_BLOCKS],
    };

    /// Becomes the chunk at `start`, with no items.
    #[inline(always)]
    fn reset(&mut self, start: FileOffset) {
        (self.start, self.descriptor, self.parity) = (start, None, None);
        (self.listed, self.filled, self.full) = (BlockSet::NONE, BlockSet::NONE, BlockSet::NONE);
        (self.located, self.local, self.is_complete) = (BlockSet::NONE, BlockSet::NONE, true);
    }

    /// Loads the descriptor, the parity item and the checksums of the chunk at `start`.
    #[inline(never)]
    pub(crate) fn load(&mut self, map: &FileMap<'_, impl View>, start: FileOffset) -> Result {
        self.reset(start);
        let items = start.of_descriptor()..start.plus(CHUNK).of_descriptor();
        map.for_each_raw(items, |raw| {
            match BlockChecksum::decode_in(raw, start) {
                Some(checksum) => self.add(checksum),
                None => self.add_other(map, raw)?,
            }
            Ok(())
        })
    }

    /// Adds the item in `raw`, which is not a checksum of this chunk.
    #[inline(never)]
    fn add_other(&mut self, map: &FileMap<'_, impl View>, raw: &[u8]) -> Result {
        match map.decode(raw)? {
            MapItem::ChunkDescriptor(it) if it.start == self.start => self.descriptor = Some(it),
            MapItem::Parity(it) if it.start == self.start => self.parity = Some(it),
            _ => return Err(map.invalid("its items are out of order")),
        }
        Ok(())
    }

    /// Becomes a copy of `other`, as far as it takes to read or to write the `wanted` blocks.
    #[inline(always)]
    pub(crate) fn copy_for(&mut self, other: &Self, wanted: BlockSet) {
        (self.located, self.local) = (BlockSet::NONE, BlockSet::NONE);
        self.is_complete = false;
        self.update_from(other, wanted);
    }

    /// Takes from `other` what it knows of `blocks`, and of the chunk as a whole.
    #[inline(always)]
    pub(crate) fn update_from(&mut self, other: &Self, blocks: BlockSet) {
        (self.start, self.descriptor, self.parity) = (other.start, other.descriptor, other.parity);
        (self.listed, self.filled, self.full) = (other.listed, other.filled, other.full);
        self.located = (self.located - blocks) | (other.located & blocks);
        self.local = (self.local - blocks) | (other.local & blocks);
        for index in blocks.blocks(other.start).map(index_of) {
            if let Some((to, from)) = self.blocks.get_mut(index).zip(other.blocks.get(index)) {
                *to = *from;
            }
        }
    }

    /// The last block with bytes, whose checksum [`Self::end`] needs.
    pub(crate) fn last_block(&self) -> BlockSet {
        BlockSet(self.filled.0.checked_ilog2().map_or(0, |last| 1 << last))
    }

    /// Whether [`Self::locate`] has nothing to look up for `blocks`.
    pub(crate) fn has_located(&self, blocks: BlockSet) -> bool {
        ((blocks & self.filled) - self.located).is_empty()
    }

    /// Looks up where those of `blocks` are that have bytes, unless that is known. It also learns
    /// of the other blocks in the same extents.
    #[inline(never)]
    pub(crate) fn locate(&mut self, map: &FileMap<'_, impl View>, blocks: BlockSet) -> Result {
        while let Some(block) = ((blocks & self.filled) - self.located).first(self.start) {
            self.located |= BlockSet::of(block);
            if let Mapping::Data(extent) = map.at(block)? {
                self.note_extent(extent);
            }
        }
        Ok(())
    }

    /// Learns where the blocks are that `extent` holds whole.
    pub(crate) fn note_extent(&mut self, extent: Extent) {
        let (Grain::Blocks(Blocks { first, .. }), false) = (extent.grain, extent.unwritten) else {
            return;
        };
        let covered = BlockSet::within(self.start, extent.offset..extent.end());
        for block in covered.blocks(self.start) {
            if let Some(entry) = self.blocks.get_mut(index_of(block)) {
                entry.place = BlockNo(first.0 + (block.since(extent.offset) / BLOCK) as u32);
            }
        }
        self.located |= covered;
        self.local |= covered;
    }

    /// Forgets where `blocks` are, because they are about to get other extents.
    pub(crate) fn forget_places(&mut self, blocks: BlockSet) {
        (self.located, self.local) = (self.located - blocks, self.local - blocks);
    }

    /// The extent of the block that holds `offset`, if that is one of the [`Self::local`] blocks.
    #[inline(always)]
    pub(crate) fn local_extent(&self, offset: FileOffset) -> Option<Extent> {
        let is_known = offset.chunk_start() == self.start && self.local.contains(offset);
        let entry = self.blocks.get(index_of(offset)).filter(|_| is_known)?;
        Some(Extent {
            offset: offset.block_start(),
            grain: Grain::Blocks(Blocks::one(entry.place)),
            unwritten: false,
        })
    }

    /// Sets the checksum of a block, which covers no fewer bytes than one that the block has.
    #[inline(always)]
    pub(crate) fn add(&mut self, BlockChecksum { start, len, value }: BlockChecksum) {
        let (index, block) = (index_of(start), BlockSet::of(start));
        if let Some(entry) = self.blocks.get_mut(index) {
            (entry.len, entry.value) = (len, value);
        }
        self.listed |= block;
        if len > 0 {
            self.filled |= block;
        }
        if u64::from(len) == BLOCK {
            self.full |= block;
        }
    }

    /// The descriptor, if the chunk has one checksum for all that is stored of it.
    pub(crate) fn closed(&self) -> Option<ChunkDescriptor> {
        self.descriptor.filter(|it| it.is_closed())
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.descriptor.is_some_and(|it| it.form == Form::Shared)
    }

    /// Turns the chunk of a holder, which has just been read, into the shared chunk with
    /// `descriptor` that refers to it.
    pub(crate) fn become_shared(&mut self, descriptor: ChunkDescriptor) {
        let has_closed_holder = self.closed().is_some();
        self.reset(descriptor.start);
        (self.descriptor, self.has_closed_holder) = (Some(descriptor), has_closed_holder);
    }

    /// Whether reading any block of the chunk has read all of them.
    pub(crate) fn is_read_whole(&self) -> bool {
        self.closed().is_some() || self.is_shared() && self.has_closed_holder
    }

    /// See [`ChunkDescriptor::trailing_parity`].
    pub(crate) fn trailing_parity(&self) -> Option<Range<FileOffset>> {
        self.descriptor?.trailing_parity()
    }

    pub(crate) fn is_open(&self) -> bool {
        self.descriptor.is_some_and(|it| it.form == Form::Open)
    }

    /// The checksum of the block at `start`.
    pub(crate) fn checksum(&self, start: FileOffset) -> Option<BlockChecksum> {
        let &BlockEntry { len, value, .. } = self.blocks.get(index_of(start))?;
        let checksum = BlockChecksum { start, len, value };
        self.listed.contains(start).then_some(checksum)
    }

    /// Whether the block at `start` has a checksum, and `image` has the bytes that it was made of.
    /// `image` begins with the chunk's first byte.
    pub(crate) fn admits(&self, volume: &Volume, start: FileOffset, image: &[u8]) -> bool {
        let bytes = image.get(start.since(self.start) as usize..);
        let found = self.checksum(start).zip(bytes);
        found.is_some_and(|(checksum, bytes)| checksum.admits(volume, bytes))
    }

    /// Where the bytes end that a checksum covers of the block at `block`.
    pub(crate) fn end_of(&self, block: FileOffset) -> FileOffset {
        match self.closed() {
            Some(it) => it
                .start
                .plus(it.len.into())
                .min(block.plus(BLOCK))
                .max(block),
            None => block.plus(self.checksum(block).map_or(0, |it| it.len.into())),
        }
    }

    /// Where the last byte ends that a checksum covers.
    pub(crate) fn end(&self) -> FileOffset {
        match (self.closed(), self.filled.0.checked_ilog2()) {
            (Some(descriptor), _) => self.start.plus(descriptor.len.into()),
            (None, Some(last)) => self.end_of(self.start.plus(u64::from(last) * BLOCK)),
            (None, None) => self.start,
        }
    }

    /// Whether the last block of the file may be packed, once the blocks in `replaced` have been
    /// stored anew. Two packed blocks could share a block of the device, and parity makes up for
    /// the loss of only one.
    pub(crate) fn may_pack(&self, replaced: BlockSet) -> bool {
        self.parity.is_none() || (self.filled - self.full - replaced).is_empty()
    }
}

impl Occupancy {
    /// The written ones among `blocks` of the chunk at `chunk`.
    pub(crate) fn written_among(
        map: &FileMap<'_, impl View>,
        chunk: FileOffset,
        blocks: BlockSet,
    ) -> Result<BlockSet> {
        let mut written = BlockSet::NONE;
        for range in blocks.ranges(chunk) {
            written |= Self::of(map, range)?.written;
        }
        Ok(written)
    }

    /// Looks at `range` of a file, which is whole blocks of one chunk.
    #[inline(never)]
    pub(crate) fn of(map: &FileMap<'_, impl View>, range: Range<FileOffset>) -> Result<Self> {
        let mut found = Self {
            written: BlockSet::NONE,
            preallocated: BlockSet::NONE,
            local: BlockSet::NONE,
            packed: BlockSet::NONE,
            shared: BlockSet::NONE,
        };
        let (chunk, mut from) = (range.start.chunk_start(), range.start);
        while from < range.end {
            let Some(item) = map.onward(from)? else { break };
            let blocks =
                BlockSet::touching(chunk, item.offset().max(from)..item.end().min(range.end));
            match item.local().map(|extent| extent.grain) {
                _ if item.is_unwritten() => found.preallocated |= blocks,
                Some(Grain::Blocks(_)) => found.local |= blocks,
                Some(Grain::Run(_)) => found.packed |= blocks,
                None if item.reference().is_some() => found.shared |= blocks,
                None => found.written |= blocks,
            }
            from = item.end().max(from.plus(1)).round_up(BLOCK);
        }
        found.written |= found.local | found.packed | found.shared;
        Ok(found)
    }
}
