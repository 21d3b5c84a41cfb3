// SPDX-License-Identifier: GPL-2.0

//! The file map: which grain holds which range of a file.
//!
//! Each 4 KiB of a file is a hole, part of an item of whole blocks, or packed: its start lies in a
//! few runs of sub-blocks, and the rest is a hole. Past the grain that holds the end of the file,
//! only unwritten blocks are mapped. The bytes of that grain past the end are arbitrary, and
//! whatever makes the file longer or maps that grain zeroes them first. A block on the data device
//! can also have arbitrary bytes past the end.

use crate::format::{
    BlockNo, Body, ChunkDescriptor, Extent, Extents, FileOffset, Grain, InodeNo, MapItem, NodeRoom,
    Parity, Remote, Root, Schema, View, BLOCK, MAX_FILE_SIZE, SUB_BLOCK,
};
use crate::platform::Platform;
use crate::store::tree::{last_below, Tree, Visit};
use crate::{Error, Result, Structure};
use core::ops::Range;

pub(crate) const END_OF_MAP: FileOffset = FileOffset(MAX_FILE_SIZE);

/// What lies at an offset.
pub(crate) enum Mapping {
    Data(Extent),
    Remote(Remote),
    Hole { until: FileOffset },
}

impl Mapping {
    /// Where the extent or the hole ends.
    pub(crate) fn end(&self) -> FileOffset {
        match *self {
            Self::Data(extent) => extent.end(),
            Self::Remote(remote) => remote.end(),
            Self::Hole { until } => until,
        }
    }
}

impl From<MapItem> for Mapping {
    fn from(item: MapItem) -> Self {
        match item {
            MapItem::Local(extent) => Self::Data(extent),
            MapItem::Remote(remote) => Self::Remote(remote),
            MapItem::ChunkDescriptor(_) | MapItem::Parity(_) | MapItem::Checksum(_) => {
                Self::Hole { until: item.end() }
            }
        }
    }
}

/// A file map, to be read.
pub(crate) struct FileMap<'a, V> {
    view: &'a V,
    root: &'a Root,
    owner: InodeNo,
}

pub(crate) fn wrong_kind(body: &Body) -> Error {
    match body {
        Body::Directory(_) => Error::IsDirectory,
        _ => Error::Invalid("not a regular file"),
    }
}

/// The block that would continue `extent`.
pub(crate) fn goal_after(extent: Option<Extent>) -> Option<BlockNo> {
    match extent?.grain {
        Grain::Blocks(blocks) => Some(blocks.end()),
        Grain::Run(_) => None,
    }
}

impl<'a, V: View> FileMap<'a, V> {
    pub(crate) fn new(view: &'a V, root: &'a Root, owner: InodeNo) -> Self {
        Self { view, root, owner }
    }

    pub(crate) fn tree(&self) -> Tree<'a, Extents> {
        Tree::new(self.root, self.owner)
    }

    pub(crate) fn decode(&self, item: &[u8]) -> Result<MapItem> {
        MapItem::decode(item, self.owner, self.view.volume())
    }

    /// The last item that starts before `offset`.
    #[inline(never)]
    pub(crate) fn before(&self, offset: FileOffset) -> Result<Option<MapItem>> {
        let key = offset.0.div_ceil(SUB_BLOCK);
        self.tree().below(self.view, key, |item| self.decode(item))
    }

    /// The item that holds `offset`.
    pub(crate) fn item_at(&self, offset: FileOffset) -> Result<Option<MapItem>> {
        Ok(self
            .before(offset.plus(1))?
            .filter(|item| offset < item.end()))
    }

    /// The extent of the persistent memory that holds `offset`.
    pub(crate) fn extent_at(&self, offset: FileOffset) -> Result<Option<Extent>> {
        Ok(self.item_at(offset)?.and_then(MapItem::local))
    }

    /// The first item that ends after `offset`, which must be aligned to a sub-block.
    pub(crate) fn onward(&self, offset: FileOffset) -> Result<Option<MapItem>> {
        match self.item_at(offset)? {
            None => self.from(offset),
            found => Ok(found),
        }
    }

    /// What lies at `offset`.
    #[inline(always)]
    pub(crate) fn at(&self, offset: FileOffset) -> Result<Mapping> {
        self.around(offset, &mut None)
    }

    /// What lies at `offset`. For a hole, it also sets `before` to the local extent before it.
    #[inline(never)]
    pub(crate) fn around(
        &self,
        offset: FileOffset,
        before: &mut Option<Extent>,
    ) -> Result<Mapping> {
        let (key, volume, mut room) = (Extent::key(offset), self.view.volume(), NodeRoom::uninit());
        let leaf = self.tree().leaf(self.view, key, &mut room)?;
        let at = last_below::<Extents>(leaf.items, key + 1, volume);
        let last = match leaf.items.get(at.clone()).unwrap_or_default() {
            [] if leaf.keys.start == 0 => None,
            [] => self.before(offset.plus(1))?,
            item => {
                let item = MapItem::decode(item, self.owner, volume)?;
                if Extent::key(item.offset()) < leaf.keys.start {
                    return Err(self.invalid("an item is in the wrong node"));
                }
                Some(item)
            }
        };
        if let Some(item) = last.filter(|item| offset < item.end()) {
            return Ok(item.into());
        }
        *before = last.and_then(MapItem::local);
        let next = match leaf.items.get(at.end..).unwrap_or_default() {
            [] if leaf.keys.end >= Extent::key(END_OF_MAP) => None,
            [] => self
                .from(FileOffset(offset.0 | (SUB_BLOCK - 1)).plus(1))?
                .map(MapItem::offset),
            rest => Some(FileOffset(Extents::key(rest, volume) * SUB_BLOCK)),
        };
        match next.map_or(END_OF_MAP, |next| next.min(END_OF_MAP)) {
            until if until > offset || offset >= END_OF_MAP => Ok(Mapping::Hole { until }),
            _ => Err(self.invalid("its items are out of order")),
        }
    }

    /// The first extent that starts at or after `offset`, which must be aligned to a sub-block.
    pub(crate) fn from(&self, offset: FileOffset) -> Result<Option<MapItem>> {
        Ok(self.any_from(offset)?.filter(|item| item.chunk().is_none()))
    }

    #[inline(never)]
    fn any_from(&self, offset: FileOffset) -> Result<Option<MapItem>> {
        self.tree()
            .ceiling(self.view, Extent::key(offset), |item| self.decode(item))
    }

    /// Calls `visit` with the bytes of each item that starts in `range`, which is whole sub-blocks.
    #[inline(always)]
    pub(crate) fn for_each_raw(
        &self,
        range: Range<FileOffset>,
        mut visit: impl FnMut(&[u8]) -> Result,
    ) -> Result {
        let (mut key, end) = (Extent::key(range.start), Extent::key(range.end));
        let volume = self.view.volume();
        while key < end {
            key = self.tree().with_leaf(self.view, key, |leaf| {
                let below = |key| last_below::<Extents>(leaf.items, key, volume).end;
                let within = leaf.items.get(below(key)..below(end)).unwrap_or_default();
                (within.chunks_exact(Extents::item_len(within))).try_for_each(&mut visit)?;
                Ok(leaf.keys.end)
            })?;
        }
        Ok(())
    }

    /// The first descriptor, parity item or checksum of a chunk at or after `start`.
    pub(crate) fn chunk_item_from(&self, start: FileOffset) -> Result<Option<MapItem>> {
        self.any_from(start.of_descriptor())
    }

    /// The descriptor of the chunk at `start`.
    pub(crate) fn descriptor(&self, start: FileOffset) -> Result<Option<ChunkDescriptor>> {
        let descriptor = self.chunk_item_from(start)?.and_then(MapItem::descriptor);
        Ok(descriptor.filter(|descriptor| descriptor.start == start))
    }

    /// The parity of the chunk at `start`.
    pub(crate) fn parity(&self, start: FileOffset) -> Result<Option<Parity>> {
        Ok(self.item_at(start.of_parity())?.and_then(MapItem::parity))
    }

    /// Whether the chunk at `start` has parity, or is mirrored.
    pub(crate) fn is_redundant(&self, start: FileOffset) -> Result<bool> {
        let is_mirrored = self
            .extent_at(start)?
            .is_some_and(|first| first.grain.is_mirrored());
        Ok(is_mirrored || self.parity(start)?.is_some())
    }

    /// The start of the first chunk from `start` on that has any item.
    pub(crate) fn chunk_from(&self, start: FileOffset) -> Result<Option<FileOffset>> {
        let stored = self
            .onward(start)?
            .map(|item| item.offset().max(start).chunk_start());
        let described = self.chunk_item_from(start)?.and_then(MapItem::chunk);
        Ok(stored.into_iter().chain(described).min())
    }

    /// Whether any block that `range` touches lies on the data device.
    #[inline(never)]
    pub(crate) fn has_moved(&self, range: Range<FileOffset>) -> Result<bool> {
        let mut from = range.start.block_start();
        while let Some(item) = self
            .onward(from)?
            .filter(|item| item.offset().max(from) < range.end)
        {
            if matches!(item, MapItem::Remote(remote) if remote.is_moved()) {
                return Ok(true);
            }
            from = item.end().max(from.plus(1)).round_up(BLOCK);
        }
        Ok(false)
    }

    /// The end of the blocks from `start` on, up to `limit`, whose items are all written and
    /// `wanted`.
    pub(crate) fn written_until(
        &self,
        start: FileOffset,
        limit: FileOffset,
        wanted: impl Fn(MapItem) -> bool,
    ) -> Result<FileOffset> {
        let mut end = start;
        while end < limit {
            match self
                .item_at(end)?
                .filter(|&item| !item.is_unwritten() && wanted(item))
            {
                Some(item) => end = item.end().round_up(BLOCK),
                None => break,
            }
        }
        Ok(end.min(limit).max(start))
    }

    /// The first value that `pick` returns for an item. It reads every leaf in order until then,
    /// beginning with the leaf of `start`.
    #[inline(never)]
    pub(crate) fn search<P: Platform, T>(
        &self,
        start: FileOffset,
        pick: impl Fn(MapItem) -> Option<T>,
    ) -> Result<Option<T>> {
        let (mut found, mut next) = (None, Some(Extent::key(start)));
        while let Some(key) = next.filter(|_| found.is_none()) {
            next = self.tree().walk_leaf(self.view, key, |visit| {
                if let (Visit::Item(item), None) = (visit, &found) {
                    found = pick(self.decode(item)?);
                }
                Ok(())
            })?;
            P::relax();
        }
        Ok(found)
    }

    /// The block that would continue the extent before `start`.
    pub(crate) fn goal(&self, start: FileOffset) -> Result<Option<BlockNo>> {
        Ok(goal_after(self.before(start)?.and_then(MapItem::local)))
    }

    pub(crate) fn invalid(&self, flaw: &'static str) -> Error {
        Structure::FileMap(self.owner).invalid(flaw)
    }
}
