// SPDX-License-Identifier: GPL-2.0

//! Changing a file map in a transaction.

use super::back_references::BackReferences;
use super::{FileMap, END_OF_MAP};
use crate::format::{
    items, BlockChecksum, Blocks, ChunkDescriptor, Extent, Extents, FileOffset, Grain, InodeNo,
    MapItem, Parity, Remote, Root, Run, Schema, Summary, View, BLOCK, CHUNK, GROUP_BYTES,
    SUB_BLOCK,
};
use crate::platform::Platform;
use crate::store::{tree, Account, Reservation, Transaction};
use crate::{Error, Result, Structure};
use core::ops::Range;

/// A file map in a transaction.
pub(crate) struct MapEditor<'e, 'a, P: Platform> {
    pub(crate) transaction: &'e mut Transaction<'a, P>,
    pub(crate) account: &'e mut Account,
    pub(crate) root: &'e mut Root,
    pub(crate) back_references: &'e BackReferences<P>,
}

/// Merges the neighbouring items `first` and `next` into one, if they continue each other.
#[inline(always)]
fn join(first: MapItem, next: MapItem, is_extension: bool) -> Option<MapItem> {
    match (first, next) {
        (MapItem::Local(first), MapItem::Local(next)) => {
            join_extents(first, next, is_extension).map(MapItem::Local)
        }
        (MapItem::Remote(first), MapItem::Remote(next)) => {
            first.join(next, is_extension).map(MapItem::Remote)
        }
        _ => None,
    }
}

fn join_extents(first: Extent, next: Extent, is_extension: bool) -> Option<Extent> {
    let unwritten = first.unwritten;
    let grain = match (first.grain, next.grain) {
        _ if first.end() != next.offset || first.unwritten != next.unwritten => return None,
        (Grain::Run(first), Grain::Run(next)) if is_extension => Grain::Run(Run {
            count: first.count + next.count,
            ..first
        }),
        (Grain::Blocks(first), Grain::Blocks(next))
            if first.end() == next.first
                && first.count + next.count <= Extent::most_blocks(first.first, unwritten) =>
        {
            Grain::Blocks(Blocks {
                count: first.count + next.count,
                ..first
            })
        }
        _ => return None,
    };
    Some(Extent { grain, ..first })
}

impl<'a, P: Platform> MapEditor<'_, 'a, P> {
    /// The map as it is now.
    pub(crate) fn read(&self) -> FileMap<'_, Transaction<'a, P>> {
        FileMap::new(self.transaction, self.root, self.account.owner)
    }

    /// See [`Transaction::has_room`].
    pub(crate) fn has_room(&mut self) -> bool {
        self.transaction.has_room()
    }

    /// Sets or removes the item that starts at `offset`.
    fn put(&mut self, offset: FileOffset, item: Option<MapItem>) -> Result {
        let (key, volume) = (Extent::key(offset), self.transaction.device().volume());
        let this = Structure::FileMap(self.account.owner);
        tree::edit::<Extents, P, _>(self.transaction, self.account, self.root, key, |leaf| {
            let at = tree::position::<Extents>(leaf.items(), key, volume);
            match item {
                Some(item) => leaf.splice(at, &[&item.encode()]),
                None if at.is_empty() => Err(this.invalid("its items are out of order")),
                None => leaf.splice(at, &[]),
            }
        })
    }

    /// Puts `new` into a hole, as part of the item before it if it can be.
    fn insert(&mut self, new: MapItem, is_extension: bool) -> Result {
        let (key, owner) = (Extent::key(new.offset()), self.account.owner);
        let (volume, is_only_leaf) = (self.transaction.device().volume(), self.root.level() == 0);
        let in_leaf =
            tree::edit::<Extents, P, _>(self.transaction, self.account, self.root, key, |leaf| {
                let before = tree::last_below::<Extents>(leaf.items(), key, volume);
                let joined = match leaf.items().get(before.clone()).unwrap_or_default() {
                    // The item before it can be in another leaf.
                    [] if !is_only_leaf => return Ok(false),
                    [] => None,
                    item => join(MapItem::decode(item, owner, volume)?, new, is_extension),
                };
                match joined {
                    Some(joined) => leaf.splice(before, &[&joined.encode()]),
                    None => leaf.splice(before.end..before.end, &[&new.encode()]),
                }
                .map(|()| true)
            })?;
        if in_leaf {
            return Ok(());
        }
        let previous = self.read().before(new.offset())?;
        let item = previous
            .and_then(|previous| join(previous, new, is_extension))
            .unwrap_or(new);
        self.put(item.offset(), Some(item))
    }

    /// Sets the descriptor of a chunk, replacing any that the chunk has.
    pub(crate) fn set_descriptor(&mut self, descriptor: ChunkDescriptor) -> Result {
        if self.transaction.has_holders() {
            let old = self.read().descriptor(descriptor.start)?;
            old.map_or(Ok(()), |old| self.free(MapItem::ChunkDescriptor(old)))?;
        }
        self.put(
            descriptor.start.of_descriptor(),
            Some(MapItem::ChunkDescriptor(descriptor)),
        )
    }

    /// Makes the reserved block the parity of the chunk at `start`, which has none.
    pub(crate) fn add_parity(&mut self, start: FileOffset, room: Reservation<'a, P>) -> Result {
        let block = self.transaction.claim(self.account, room)?.blocks().first;
        self.put(
            start.of_parity(),
            Some(MapItem::Parity(Parity { start, block })),
        )
    }

    /// Sets `checksums`, which are in order, with one edit for those of a chunk in one leaf.
    #[inline(never)]
    pub(crate) fn set_checksums(&mut self, mut checksums: &[BlockChecksum]) -> Result {
        let volume = self.transaction.device().volume();
        let key_of = |checksum: &BlockChecksum| Extent::key(checksum.start.of_checksum());
        while let Some(first) = checksums.first() {
            let (key, next_chunk) = (key_of(first), first.start.chunk_start().plus(CHUNK));
            let (transaction, account) = (&mut *self.transaction, &mut *self.account);
            tree::edit_until::<Extents, P, _>(
                transaction,
                account,
                self.root,
                key,
                |leaf, end| {
                    let belongs = |it: &&BlockChecksum| it.start < next_chunk && key_of(it) < end;
                    let others = checksums.iter().skip(1).take_while(belongs).count();
                    let these;
                    (these, checksums) = checksums.split_at(1 + others);
                    these.iter().try_for_each(|checksum| {
                        let at = tree::position::<Extents>(leaf.items(), key_of(checksum), volume);
                        let item = MapItem::Checksum(*checksum).encode();
                        // An item that is there keeps its key, which then stays out of the log.
                        let kept = at.len().min(Extents::KEY_BYTES);
                        leaf.splice(at.start + kept..at.end, &[item.split_at(kept).1])
                    })
                },
            )?;
        }
        Ok(())
    }

    /// Removes the checksum `last`, and those of its chunk that precede it in its leaf from the
    /// offset `start` of the map on.
    #[inline(never)]
    fn remove_checksums(&mut self, start: FileOffset, last: BlockChecksum) -> Result {
        let first = Extent::key(start.max(last.start.chunk_start().of_checksum()));
        let key = Extent::key(last.start.of_checksum());
        let volume = self.transaction.device().volume();
        let this = Structure::FileMap(self.account.owner);
        tree::edit::<Extents, P, _>(self.transaction, self.account, self.root, key, |leaf| {
            let below = |key| tree::last_below::<Extents>(leaf.items(), key, volume).end;
            let at = below(first)..below(key + 1);
            this.require(!at.is_empty(), "its items are out of order")?;
            leaf.splice(at, &[])
        })
    }

    /// Fills the hole at `offset` with the reserved grain.
    pub(crate) fn map(
        &mut self,
        offset: FileOffset,
        room: Reservation<'a, P>,
        unwritten: bool,
    ) -> Result {
        let is_extension = room.is_extension();
        let grain = self.transaction.claim(self.account, room)?;
        let extent = Extent {
            offset,
            grain,
            unwritten,
        };
        if BackReferences::<P>::covers(self.root) && !is_extension {
            self.back_references.add_extent(extent);
        }
        self.insert(MapItem::Local(extent), is_extension)
    }

    /// Makes the reserved grain take the place of the block of the file at `start`.
    pub(crate) fn replace_block(&mut self, start: FileOffset, room: Reservation<'a, P>) -> Result {
        self.unmap(start, start.plus(BLOCK))?;
        self.map(start, room, false)
    }

    /// Makes a hole of `range`, which is whole blocks of the file, however much of the log that
    /// takes.
    pub(crate) fn clear(&mut self, range: Range<FileOffset>) -> Result {
        self.split(range.end)?;
        self.unmap(range.start, range.end)
    }

    /// Like [`Self::clear`]. If the file `is_chunked`, the range is whole chunks, which lose all
    /// their items.
    #[inline(never)]
    pub(crate) fn clear_whole(&mut self, range: Range<FileOffset>, is_chunked: bool) -> Result {
        if is_chunked {
            self.clear(range.start.of_descriptor()..range.end.of_descriptor())?;
        }
        self.clear(range)
    }

    /// Puts the reference `item` into a hole. If it `is_first`, its holder has been made in this
    /// transaction.
    #[inline(never)]
    pub(crate) fn refer(&mut self, item: MapItem, is_first: bool) -> Result {
        let reference = item.reference().ok_or(Error::Invalid("not a reference"))?;
        (self.transaction).claim_reference(self.account, reference, is_first)?;
        self.insert(item, false)
    }

    /// Takes `item` out of the map, for another file to [take over](Self::take_over).
    #[inline(never)]
    pub(crate) fn give_up(&mut self, item: MapItem) -> Result {
        if let Some(Extent { grain, .. }) = item.local() {
            // A crash can bring back a file that shared the bytes, and the taker may overwrite
            // them.
            let start = grain.address();
            self.transaction.hide(start..start + grain.bytes())?;
            if BackReferences::<P>::covers(self.root) {
                self.back_references.remove(grain);
            }
        }
        let sub_blocks = &mut self.account.sub_blocks;
        *sub_blocks = sub_blocks.saturating_sub(item.stored() / SUB_BLOCK);
        self.put(item.offset(), None)
    }

    /// Puts `item`, which `giver` has [given up](Self::give_up), into a hole.
    #[inline(never)]
    pub(crate) fn take_over(&mut self, item: MapItem, giver: InodeNo) -> Result {
        if let Some(
            extent @ Extent {
                grain: Grain::Run(run),
                ..
            },
        ) = item.local()
        {
            self.transaction.reassign(run, giver, self.account.owner)?;
            if BackReferences::<P>::covers(self.root) {
                self.back_references.add_extent(extent);
            }
        }
        self.account.sub_blocks += item.stored() / SUB_BLOCK;
        self.insert(item, false)
    }

    /// Makes `remote` take the place of what is there, as [`Self::clear`] allows. See
    /// [`Transaction::claim_remote`].
    pub(crate) fn replace_with_remote(
        &mut self,
        remote: Remote,
        summary: Option<&Summary>,
        spare: u64,
    ) -> Result {
        self.clear(remote.offset..remote.end())?;
        self.transaction
            .claim_remote(self.account, remote, summary, spare)?;
        let is_extension = summary.is_some_and(|it| Some(it.extent.address) < remote.address());
        self.insert(MapItem::Remote(remote), is_extension)?;
        match remote.blocks() {
            Some(_) => self.join_at(remote.end()),
            None => Ok(()),
        }
    }

    /// Makes one item of the two that meet at `offset`, if they continue each other.
    #[inline(never)]
    pub(crate) fn join_at(&mut self, offset: FileOffset) -> Result {
        let Some(next) = self.read().from(offset)?.filter(|it| it.offset() == offset) else {
            return Ok(());
        };
        let before = self.read().before(offset)?;
        let Some(joined) = before.and_then(|first| join(first, next, false)) else {
            return Ok(());
        };
        self.put(offset, None)?;
        self.put(joined.offset(), Some(joined))
    }

    /// Fills the hole at `offset` with `pieces`, one after the other.
    pub(crate) fn map_all(
        &mut self,
        mut offset: FileOffset,
        pieces: &mut [Option<Reservation<'a, P>>],
    ) -> Result {
        for room in pieces.iter_mut().filter_map(Option::take) {
            let next = offset.plus(room.grain().bytes());
            self.map(offset, room, false)?;
            offset = next;
        }
        Ok(())
    }

    /// Marks the blocks of `range`, which are all in one extent, as `unwritten` or as written.
    pub(crate) fn mark(&mut self, range: Range<FileOffset>, unwritten: bool) -> Result {
        let missing = self.read().invalid("its items are out of order");
        let extent = self.read().extent_at(range.start)?.ok_or(missing)?;
        let (before, rest) = extent.cut(range.start);
        let (middle, after) = rest.ok_or(missing)?.cut(range.end);
        let middle = middle.ok_or(missing)?;
        if unwritten {
            let start = middle.grain.address();
            self.transaction.hide(start..start + middle.grain.bytes())?;
        }
        // In this order the map never has more items than at the end.
        self.put(extent.offset, before.map(MapItem::Local))?;
        self.insert(
            MapItem::Local(Extent {
                unwritten,
                ..middle
            }),
            false,
        )?;
        after.map_or(Ok(()), |after| {
            self.put(after.offset, Some(MapItem::Local(after)))
        })
    }

    /// Applies [`Transaction::hide`] to what the persistent memory has of `range`, which is whole
    /// blocks.
    #[inline(never)]
    pub(crate) fn hide(&mut self, Range { mut start, end }: Range<FileOffset>) -> Result {
        while start < end && self.transaction.tracks_space() {
            let extent = self.read().extent_at(start)?;
            let until = extent.map_or(start.plus(BLOCK), |it| it.end().min(end));
            if let Some(address) = extent.map(|it| it.address_of(start)) {
                self.transaction
                    .hide(address..address + until.since(start))?;
            }
            start = until.round_up(BLOCK);
        }
        Ok(())
    }

    /// Makes sure that no item crosses `offset`, which must be aligned to a block.
    pub(crate) fn split(&mut self, offset: FileOffset) -> Result {
        match self.read().before(offset)?.map(|item| item.cut(offset)) {
            Some((Some(before), Some(after))) => {
                self.put(before.offset(), Some(before))?;
                self.put(after.offset(), Some(after))
            }
            _ => Ok(()),
        }
    }

    /// Moves `item` to the hole at `offset`.
    pub(crate) fn shift(&mut self, item: MapItem, offset: FileOffset) -> Result {
        self.put(item.offset(), None)?;
        self.insert(item.at(offset), false)
    }

    /// Frees the last item before `end`, or as much of its end as can be freed at once. The grain
    /// that holds the byte before `start` stays. No item may cross `end`. Returns whether there was
    /// anything to free.
    fn unmap_last(&mut self, start: FileOffset, end: FileOffset) -> Result<bool> {
        let Some(item) = self.read().before(end)? else {
            return Ok(false);
        };
        let last_unit = item.unit_around(FileOffset(item.end().0 - 1)).start;
        let (kept, Some(freed)) = item.cut(start.max(last_unit)) else {
            return Ok(false);
        };
        if let MapItem::Checksum(last) = freed {
            return self.remove_checksums(start, last).map(|()| true);
        }
        self.free(freed)?;
        self.put(item.offset(), kept)?;
        Ok(true)
    }

    /// Makes a hole from `start` to `end`. The range must hold few items, and none may cross `end`.
    pub(crate) fn unmap(&mut self, start: FileOffset, end: FileOffset) -> Result {
        while self.unmap_last(start, end)? {}
        Ok(())
    }

    fn free(&mut self, item: MapItem) -> Result {
        match item {
            MapItem::Local(Extent {
                grain: Grain::Blocks(blocks),
                ..
            }) => (blocks.by_group())
                .try_for_each(|part| self.transaction.free(self.account, Grain::Blocks(part))),
            MapItem::Local(extent) => {
                if BackReferences::<P>::covers(self.root) {
                    self.back_references.remove(extent.grain);
                }
                self.transaction.free(self.account, extent.grain)
            }
            MapItem::Remote(remote) if !remote.is_shared() => {
                self.transaction.free_remote(self.account, remote)
            }
            MapItem::Remote(_) | MapItem::ChunkDescriptor(_) => (item.reference())
                .map_or(Ok(()), |it| {
                    self.transaction.free_reference(self.account, it)
                }),
            MapItem::Checksum(_) => Ok(()),
            MapItem::Parity(parity) => self.transaction.free(self.account, parity.grain()),
        }
    }

    /// Frees all of a small map that has nothing but its root.
    fn unmap_root(&mut self) -> Result {
        let root = *self.root;
        self.root.replace_items(&Root::EMPTY);
        let mut all = items::<Extents>(root.items(), 0);
        all.try_for_each(|(_, item)| self.free(self.read().decode(item)?))
    }

    /// Makes a hole from `start` to `end`, working backwards while the transaction has room.
    /// Returns whether the hole is complete.
    pub(crate) fn unmap_some(&mut self, start: FileOffset, end: FileOffset) -> Result<bool> {
        let is_small = self.root.level() == 0 && self.account.sub_blocks * SUB_BLOCK < GROUP_BYTES;
        if (start, end) == (FileOffset(0), END_OF_MAP) && is_small && self.has_room() {
            return self.unmap_root().map(|()| true);
        }
        while self.has_room() {
            if !self.unmap_last(start, end)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
