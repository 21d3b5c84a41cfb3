// SPDX-License-Identifier: GPL-2.0

//! Changing a file map in a transaction.

use super::file_map::{wrong_kind, FileMap, END_OF_MAP};
use super::{Object, Transaction};
use crate::format::{
    items, Blocks, Body, Extent, Extents, FileOffset, Grain, Root, Run, View, BLOCK,
};
use crate::format::{GROUP_BYTES, SUB_BLOCK};
use crate::platform::Platform;
use crate::store::tree;
use crate::store::{Account, Reservation};
use crate::{Result, Structure};
use core::ops::Range;

/// A file map in a transaction.
pub(super) struct MapEditor<'e, 'a, P: Platform> {
    transaction: &'e mut Transaction<'a, P>,
    account: &'e mut Account,
    root: &'e mut Root,
}

impl Object {
    pub(super) fn edit_map<'a, P: Platform, T>(
        &mut self,
        transaction: &mut Transaction<'a, P>,
        change: impl FnOnce(&mut MapEditor<'_, 'a, P>) -> Result<T>,
    ) -> Result<T> {
        self.with_account(|inode, account| match &mut inode.body {
            Body::Regular(root) => change(&mut MapEditor { transaction, account, root }),
            other => Err(wrong_kind(other)),
        })
    }
}

/// The one extent that `next` makes with the `first` before it, if it does.
fn join(first: Extent, next: Extent, is_extension: bool) -> Option<Extent> {
    let unwritten = first.unwritten;
    let grain = match (first.grain, next.grain) {
        _ if first.end() != next.offset || first.unwritten != next.unwritten => return None,
        (Grain::Run(first), Grain::Run(next)) if is_extension => {
            Grain::Run(Run { count: first.count + next.count, ..first })
        }
        (Grain::Blocks(first), Grain::Blocks(next))
            if first.end() == next.first
                && first.count + next.count <= Extent::most_blocks(first.first, unwritten) =>
        {
            Grain::Blocks(Blocks { count: first.count + next.count, ..first })
        }
        _ => return None,
    };
    Some(Extent { grain, ..first })
}

impl<'a, P: Platform> MapEditor<'_, 'a, P> {
    /// The map as it is now.
    pub(super) fn read(&self) -> FileMap<'_, Transaction<'a, P>> {
        FileMap::new(self.transaction, self.root, self.account.owner)
    }

    /// See [`Transaction::has_room`].
    pub(super) fn has_room(&mut self) -> bool {
        self.transaction.has_room()
    }

    /// Sets or removes the extent that starts at `offset`.
    fn put(&mut self, offset: FileOffset, extent: Option<Extent>) -> Result {
        let (key, volume) = (Extent::key(offset), self.transaction.device().volume());
        let this = Structure::FileMap(self.account.owner);
        tree::edit::<Extents, P, _>(self.transaction, self.account, self.root, key, |leaf| {
            let at = tree::position::<Extents>(leaf.items(), key, volume);
            match extent {
                Some(extent) => leaf.splice(at, &[&extent.encode()]),
                None if at.is_empty() => Err(this.invalid("its items are out of order")),
                None => leaf.splice(at, &[]),
            }
        })
    }

    /// Puts `extent` into a hole, as part of the extent before it if it can be.
    fn insert(&mut self, extent: Extent, is_extension: bool) -> Result {
        let (key, owner) = (Extent::key(extent.offset), self.account.owner);
        let (volume, is_only_leaf) = (self.transaction.device().volume(), self.root.level() == 0);
        let in_leaf =
            tree::edit::<Extents, P, _>(self.transaction, self.account, self.root, key, |leaf| {
                let before = tree::last_below::<Extents>(leaf.items(), key, volume);
                let joined = match leaf.items().get(before.clone()).unwrap_or_default() {
                    // The extent before it can be in another leaf.
                    [] if !is_only_leaf => return Ok(false),
                    [] => None,
                    item => join(Extent::decode(item, owner, volume)?, extent, is_extension),
                };
                match joined {
                    Some(joined) => leaf.splice(before, &[&joined.encode()]),
                    None => leaf.splice(before.end..before.end, &[&extent.encode()]),
                }
                .map(|()| true)
            })?;
        if in_leaf {
            return Ok(());
        }
        let previous = self.read().before(extent.offset)?;
        let extent =
            previous.and_then(|previous| join(previous, extent, is_extension)).unwrap_or(extent);
        self.put(extent.offset, Some(extent))
    }

    /// Fills the hole at `offset` with the reserved grain.
    pub(super) fn map(
        &mut self,
        offset: FileOffset,
        room: Reservation<'a, P>,
        unwritten: bool,
    ) -> Result {
        let is_extension = room.is_extension();
        let grain = self.transaction.claim(self.account, room)?;
        self.insert(Extent { offset, grain, unwritten }, is_extension)
    }

    /// Makes the reserved grain take the place of the block of the file at `start`.
    pub(super) fn replace_block(&mut self, start: FileOffset, room: Reservation<'a, P>) -> Result {
        self.unmap(start, start.plus(BLOCK))?;
        self.map(start, room, false)
    }

    /// Fills the hole at `offset` with `pieces`, one after the other.
    pub(super) fn map_all(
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
    pub(super) fn mark(&mut self, range: Range<FileOffset>, unwritten: bool) -> Result {
        let missing = self.read().invalid("its items are out of order");
        let extent = self.read().extent_at(range.start)?.ok_or(missing)?;
        let (before, rest) = extent.cut(range.start);
        let (middle, after) = rest.ok_or(missing)?.cut(range.end);
        // In this order the map never has more items than at the end.
        self.put(extent.offset, before)?;
        self.insert(Extent { unwritten, ..middle.ok_or(missing)? }, false)?;
        after.map_or(Ok(()), |after| self.put(after.offset, Some(after)))
    }

    /// Makes sure that no extent crosses `offset`, which is that of a block.
    pub(super) fn split(&mut self, offset: FileOffset) -> Result {
        match self.read().before(offset)?.map(|extent| extent.cut(offset)) {
            Some((Some(before), Some(after))) => {
                self.put(before.offset, Some(before))?;
                self.put(after.offset, Some(after))
            }
            _ => Ok(()),
        }
    }

    /// Moves `extent` to the hole at `offset`.
    pub(super) fn shift(&mut self, extent: Extent, offset: FileOffset) -> Result {
        self.put(extent.offset, None)?;
        self.insert(Extent { offset, ..extent }, false)
    }

    /// Frees the last extent before `end`, as far back as the grain that holds the byte before
    /// `start`, or as the start of a group. No extent may cross `end`. Returns whether there was anything to free.
    fn unmap_last(&mut self, start: FileOffset, end: FileOffset) -> Result<bool> {
        let Some(extent) = self.read().before(end)? else { return Ok(false) };
        let last_group = extent.group_around(FileOffset(extent.end().0 - 1)).start;
        let (kept, Some(freed)) = extent.cut(start.max(last_group)) else { return Ok(false) };
        self.transaction.free(self.account, freed.grain)?;
        self.put(extent.offset, kept)?;
        Ok(true)
    }

    /// Makes a hole from `start` to `end`, within one block of the file. No extent may cross `end`.
    pub(super) fn unmap(&mut self, start: FileOffset, end: FileOffset) -> Result {
        while self.unmap_last(start, end)? {}
        Ok(())
    }

    /// Frees all of a small map that has nothing but its root.
    fn unmap_root(&mut self) -> Result {
        let root = core::mem::replace(self.root, Root::EMPTY);
        for (_, item) in items::<Extents>(root.items(), 0) {
            match self.read().decode(item)?.grain {
                Grain::Blocks(blocks) => (blocks.by_group())
                    .try_for_each(|part| self.transaction.free(self.account, Grain::Blocks(part))),
                run => self.transaction.free(self.account, run),
            }?;
        }
        Ok(())
    }

    /// Like [`Self::unmap`], for any range, as far as the transaction has room. Returns whether that
    /// was all.
    pub(super) fn unmap_some(&mut self, start: FileOffset, end: FileOffset) -> Result<bool> {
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
