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

    /// The first extent that ends after `offset`, which must be aligned to a sub-block.
    pub(crate) fn onward(&self, offset: FileOffset) -> Result<Option<MapItem>> {
        match self.item_at(offset)? {
            None => self.from(offset),
            // The descriptor of the first chunk lies right after the last possible one.
            found => Ok(found.filter(|_| offset < END_OF_MAP)),
        }
    }

    /// What lies at `offset`.
    #[inline(always)]
    pub(crate) fn at(&self, offset: FileOffset) -> Result<Mapping> {
        self.around(offset, &mut None)
    }

    /// What lies at `offset`. For a hole, it also sets `before` to the local extent before it.
    #[inline(always)]
    pub(crate) fn around(
        &self,
        offset: FileOffset,
        before: &mut Option<Extent>,
    ) -> Result<Mapping> {
        match self.around_in_leaf(offset, before)? {
            Some(mapping) => Ok(mapping),
            None => self.around_in_tree(offset, before),
        }
    }

    /// Does [`Self::around`] if the leaf for `offset` is enough for that.
    #[inline(never)]
    fn around_in_leaf(
        &self,
        offset: FileOffset,
        before: &mut Option<Extent>,
    ) -> Result<Option<Mapping>> {
        let (key, volume, mut room) = (Extent::key(offset), self.view.volume(), NodeRoom::uninit());
        let leaf = self.tree().leaf(self.view, key, &mut room)?;
        let at = last_below::<Extents>(leaf.items, key + 1, volume);
        let last = match leaf.items.get(at.clone()).unwrap_or_default() {
            [] if leaf.keys.start == 0 => None,
            [] => return Ok(None),
            item => {
                let item = MapItem::decode(item, self.owner, volume)?;
                if Extent::key(item.offset()) < leaf.keys.start {
                    return Err(self.invalid("an item is in the wrong node"));
                }
                Some(item)
            }
        };
        if let Some(item) = last.filter(|item| offset < item.end()) {
            return Ok(Some(item.into()));
        }
        *before = last.and_then(MapItem::local);
        let next = match leaf.items.get(at.end..).unwrap_or_default() {
            [] if leaf.keys.end >= Extent::key(END_OF_MAP) => None,
            [] => return Ok(None),
            rest => Some(FileOffset(Extents::key(rest, volume) * SUB_BLOCK)),
        };
        self.hole_at(offset, next).map(Some)
    }

    /// Does [`Self::around`] with the neighbouring leaves, of which it has one at a time.
    #[inline(never)]
    fn around_in_tree(&self, offset: FileOffset, before: &mut Option<Extent>) -> Result<Mapping> {
        let last = self.before(offset.plus(1))?;
        if let Some(item) = last.filter(|item| offset < item.end()) {
            return Ok(item.into());
        }
        *before = last.and_then(MapItem::local);
        let next = self.from(FileOffset(offset.0 | (SUB_BLOCK - 1)).plus(1))?;
        self.hole_at(offset, next.map(MapItem::offset))
    }

    /// The hole at `offset`, which reaches to the `next` item if there is one.
    #[inline(always)]
    fn hole_at(&self, offset: FileOffset, next: Option<FileOffset>) -> Result<Mapping> {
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
        while key < end {
            key = self.with_items(key..end, &mut visit)?;
        }
        Ok(())
    }

    /// Calls `visit` with the bytes of each item among `keys` in the leaf of the first of those.
    /// Returns the key at which the next leaf starts.
    #[inline(always)]
    fn with_items(&self, keys: Range<u64>, visit: &mut impl FnMut(&[u8]) -> Result) -> Result<u64> {
        self.tree().with_leaf(self.view, keys.start, |leaf| {
            let below = |key| last_below::<Extents>(leaf.items, key, self.view.volume()).end;
            let within = leaf.items.get(below(keys.start)..below(keys.end));
            let within = within.unwrap_or_default();
            (within.chunks_exact(Extents::item_len(within))).try_for_each(visit)?;
            Ok(leaf.keys.end)
        })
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
        let trails = |it: ChunkDescriptor| it.has_trailing_parity;
        Ok(is_mirrored
            || self.parity(start)?.is_some()
            || self.descriptor(start)?.is_some_and(trails))
    }

    /// The start of the first chunk from `start` on that has any item.
    pub(crate) fn chunk_from(&self, start: FileOffset) -> Result<Option<FileOffset>> {
        let stored = self
            .onward(start)?
            .map(|item| item.offset().max(start).chunk_start());
        let described = self.chunk_item_from(start)?.and_then(MapItem::chunk);
        Ok(stored.into_iter().chain(described).min())
    }

    /// The first value that `pick` returns for an item that has a part of `range`, which starts
    /// with a block. It reads each leaf once, and calls `relax` between them.
    #[inline(always)]
    pub(crate) fn find<T>(
        &self,
        range: Range<FileOffset>,
        relax: fn(),
        mut pick: impl FnMut(MapItem) -> Option<T>,
    ) -> Result<Option<T>> {
        if range.is_empty() {
            return Ok(None);
        }
        let first = self.item_at(range.start)?;
        let mut found = first.and_then(&mut pick);
        let mut key = Extent::key(first.map_or(range.start, MapItem::end));
        let end = range.end.min(END_OF_MAP).0.div_ceil(SUB_BLOCK);
        while key < end && found.is_none() {
            key = self.with_items(key..end, &mut |raw| {
                if found.is_none() {
                    found = pick(self.decode(raw)?);
                }
                Ok(())
            })?;
            relax();
        }
        Ok(found)
    }

    /// The first reference that starts at or after `offset` of the map.
    #[inline(never)]
    pub(crate) fn next_reference<P: Platform>(
        &self,
        offset: FileOffset,
    ) -> Result<Option<MapItem>> {
        let (mut key, mut found) = (Extent::key(offset), None);
        while key < u64::MAX && found.is_none() {
            key = self.with_items(key..u64::MAX, &mut |raw| {
                if found.is_none() {
                    found = Some(self.decode(raw)?).filter(|it| it.reference().is_some());
                }
                Ok(())
            })?;
            P::relax();
        }
        Ok(found)
    }

    /// Whether any block that `range` touches lies on the data device or in a holder. The range
    /// must be short.
    #[inline(never)]
    pub(crate) fn has_moved(&self, range: Range<FileOffset>) -> Result<bool> {
        let is_moved = |item| matches!(item, MapItem::Remote(it) if it.is_moved()).then_some(());
        let found = self.find(range.start.block_start()..range.end, || (), is_moved)?;
        Ok(found.is_some())
    }

    /// The start of the blocks before `end`, down to `limit`, whose items are all `wanted`.
    pub(crate) fn wanted_since(
        &self,
        end: FileOffset,
        limit: FileOffset,
        wanted: impl Fn(MapItem) -> bool,
    ) -> Result<FileOffset> {
        let mut start = end;
        while start > limit {
            let reaches = |item: &MapItem| item.end().round_up(BLOCK) >= start;
            match self.before(start)?.filter(reaches).filter(|&it| wanted(it)) {
                Some(item) => start = item.offset().block_start(),
                None => break,
            }
        }
        Ok(start.max(limit).min(end))
    }

    /// How many blocks of `range`, which is whole blocks, are reserved on the data device.
    pub(crate) fn reserved_within(&self, range: Range<FileOffset>) -> Result<u32> {
        let mut bytes = 0;
        self.find::<()>(
            range.clone(),
            || (),
            |item| {
                if matches!(item, MapItem::Remote(remote) if !remote.is_moved()) {
                    bytes += item
                        .end()
                        .min(range.end)
                        .since(item.offset().max(range.start));
                }
                None
            },
        )?;
        Ok((bytes / BLOCK) as u32)
    }

    /// The end of the blocks from `start` on, up to `limit`, whose items are all `wanted`.
    pub(crate) fn wanted_until(
        &self,
        start: FileOffset,
        limit: FileOffset,
        wanted: impl Fn(MapItem) -> bool,
    ) -> Result<FileOffset> {
        let mut end = start;
        while end < limit {
            match self.item_at(end)?.filter(|&item| wanted(item)) {
                Some(item) => end = item.end().round_up(BLOCK),
                None => break,
            }
        }
        Ok(end.min(limit).max(start))
    }

    /// The first value that `pick` returns for an item. It reads the leaves in order until then,
    /// and at most so many `leaves`.
    #[inline(never)]
    pub(crate) fn search<P: Platform, T>(
        &self,
        leaves: usize,
        mut pick: impl FnMut(MapItem) -> Option<T>,
    ) -> Result<Option<T>> {
        let (mut found, mut next, mut left) = (None, Some(0), 0..leaves);
        while let Some(key) = next.filter(|_| found.is_none() && left.next().is_some()) {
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
