// SPDX-License-Identifier: GPL-2.0

//! What a file map says about one chunk: how it is stored, its checksums, and its parity.
//!
//! | A chunk with | Is stored | And is checked |
//! |---|---|---|
//! | Checksums of blocks | As in a plain file | Block by block |
//! | A closed descriptor | Compressed, or plainly as format 1 did | As a whole |
//! | An open descriptor | As in a plain file, for a mapping | Not at all |
//! | Neither | Not at all, or as in a plain file while a policy is pending | Not at all |

use super::block_set::{index_of, BlockSet, CHUNK_BLOCKS};
use super::FileMap;
use crate::format::{
    BlockChecksum, ChunkDescriptor, FileOffset, Form, Grain, MapItem, Parity, View, Volume, BLOCK,
    CHUNK,
};
use crate::Result;
use core::ops::Range;

/// The items of a file map that describe one chunk.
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
    /// Whether all items have been loaded, and not only the checksums of some blocks.
    pub(crate) is_complete: bool,
    lens: [u16; CHUNK_BLOCKS],
    values: [u32; CHUNK_BLOCKS],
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
        lens: [0; CHUNK_BLOCKS],
        values: [0; CHUNK_BLOCKS],
    };

    /// Loads all items of the chunk at `start`.
    pub(crate) fn load(&mut self, map: &FileMap<'_, impl View>, start: FileOffset) -> Result {
        let items = start.of_descriptor()..start.plus(CHUNK).of_descriptor();
        self.load_items(map, start, items)?;
        self.is_complete = true;
        Ok(())
    }

    /// Loads what it takes to read the `wanted` blocks of the chunk at `start`. That is only their
    /// checksums, if each has one.
    pub(crate) fn load_for(
        &mut self,
        map: &FileMap<'_, impl View>,
        start: FileOffset,
        wanted: BlockSet,
    ) -> Result {
        if let Some(blocks) = wanted.ranges(start).next() {
            self.load_items(map, start, FileOffset::of_checksums(blocks))?;
            if self.listed == wanted {
                return Ok(());
            }
        }
        self.load(map, start)
    }

    #[inline(never)]
    fn load_items(
        &mut self,
        map: &FileMap<'_, impl View>,
        start: FileOffset,
        items: Range<FileOffset>,
    ) -> Result {
        (self.start, self.descriptor, self.parity) = (start, None, None);
        (self.listed, self.filled, self.full) = (BlockSet::NONE, BlockSet::NONE, BlockSet::NONE);
        self.is_complete = false;
        map.for_each(items, |item| {
            match item {
                MapItem::Checksum(it) if it.start.chunk_start() == start => self.add(it),
                _ if item.chunk() != Some(start) => {
                    return Err(map.invalid("its items are out of order"))
                }
                MapItem::ChunkDescriptor(descriptor) => self.descriptor = Some(descriptor),
                MapItem::Parity(parity) => self.parity = Some(parity),
                MapItem::Checksum(_) | MapItem::Local(_) | MapItem::Remote(_) => {}
            }
            Ok(())
        })
    }

    #[inline(always)]
    fn add(&mut self, BlockChecksum { start, len, value }: BlockChecksum) {
        let (index, block) = (index_of(start), BlockSet::of(start));
        if let Some(place) = self.lens.get_mut(index).zip(self.values.get_mut(index)) {
            (*place.0, *place.1) = (len, value);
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
        self.descriptor.filter(|it| it.form != Form::Open)
    }

    pub(crate) fn is_open(&self) -> bool {
        self.descriptor.is_some_and(|it| it.form == Form::Open)
    }

    /// The checksum of the block at `start`.
    pub(crate) fn checksum(&self, start: FileOffset) -> Option<BlockChecksum> {
        let index = index_of(start);
        let (&len, &value) = self.lens.get(index).zip(self.values.get(index))?;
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
                None => found.written |= blocks,
            }
            from = item.end().max(from.plus(1)).round_up(BLOCK);
        }
        found.written |= found.local | found.packed;
        Ok(found)
    }
}
