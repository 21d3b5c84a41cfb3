// SPDX-License-Identifier: GPL-2.0

//! The file map: which grain holds which range of a file.
//!
//! Each 4 KiB of a file is a hole, part of an extent of whole blocks, or packed: its start lies in
//! a few runs of sub-blocks, and the rest is a hole. Nothing is mapped past the grain that holds the
//! end of the file. The bytes of that grain past the end are arbitrary, and whatever makes the file
//! longer zeroes them first.

use super::{Object, Transaction};
use crate::format::{
    Blocks, Body, Extent, Extents, FileOffset, Grain, InodeNo, Root, Run, View, MAX_FILE_SIZE,
};
use crate::platform::Platform;
use crate::store::tree::{self, Tree};
use crate::store::{Account, Reservation};
use crate::{Error, Result, Structure};

pub(super) const END_OF_MAP: FileOffset = FileOffset(MAX_FILE_SIZE);

/// What lies at an offset.
pub(super) enum Mapping {
    Data(Extent),
    Hole { until: FileOffset },
}

/// A file map, to be read.
pub(super) struct FileMap<'a, V> {
    view: &'a V,
    root: &'a Root,
    owner: InodeNo,
}

fn wrong_kind(body: &Body) -> Error {
    match body {
        Body::Directory(_) => Error::IsDirectory,
        _ => Error::Invalid("not a regular file"),
    }
}

impl Object {
    pub(super) fn map<'a, V: View>(&'a self, view: &'a V) -> Result<FileMap<'a, V>> {
        match &self.inode.body {
            Body::Regular(root) => Ok(FileMap { view, root, owner: self.inode.number }),
            other => Err(wrong_kind(other)),
        }
    }

    pub(super) fn edit_map<'a, P: Platform, T>(
        &mut self,
        transaction: &mut Transaction<'a, P>,
        change: impl FnOnce(&mut MapEditor<'_, 'a, P>) -> Result<T>,
    ) -> Result<T> {
        self.with_account(|body, account| match body {
            Body::Regular(root) => change(&mut MapEditor { transaction, account, root }),
            other => Err(wrong_kind(other)),
        })
    }

    pub(super) fn end(&self) -> FileOffset {
        FileOffset(self.inode.size)
    }
}

impl<V: View> FileMap<'_, V> {
    pub(super) fn tree(&self) -> Tree<'_, Extents> {
        Tree::new(self.root, self.owner)
    }

    pub(super) fn decode(&self, item: &[u8]) -> Result<Extent> {
        Extent::decode(item, self.owner, self.view.volume())
    }

    /// The last extent that starts before `offset`.
    pub(super) fn before(&self, offset: FileOffset) -> Result<Option<Extent>> {
        match offset.0.checked_sub(1) {
            Some(last) => self
                .tree()
                .floor(self.view, Extent::key(FileOffset(last)), |item| self.decode(item)),
            None => Ok(None),
        }
    }

    /// The extent that holds `offset`.
    pub(super) fn extent_at(&self, offset: FileOffset) -> Result<Option<Extent>> {
        Ok(self.before(offset.plus(1))?.filter(|extent| offset < extent.end()))
    }

    pub(super) fn at(&self, offset: FileOffset) -> Result<Mapping> {
        if let Some(extent) = self.extent_at(offset)? {
            return Ok(Mapping::Data(extent));
        }
        let next =
            self.tree().ceiling(self.view, Extent::key(offset) + 1, |item| self.decode(item))?;
        Ok(Mapping::Hole { until: next.map_or(END_OF_MAP, |extent| extent.offset) })
    }

    pub(super) fn invalid(&self, flaw: &'static str) -> Error {
        Structure::FileMap(self.owner).invalid(flaw)
    }
}

/// A file map in a transaction.
pub(super) struct MapEditor<'e, 'a, P: Platform> {
    transaction: &'e mut Transaction<'a, P>,
    account: &'e mut Account,
    root: &'e mut Root,
}

/// The one grain that `next` makes with the `first` before it, if it does.
fn join(first: Grain, next: Grain, is_extension: bool) -> Option<Grain> {
    match (first, next) {
        (Grain::Run(first), Grain::Run(next)) if is_extension => {
            Some(Grain::Run(Run { count: first.count + next.count, ..first }))
        }
        (Grain::Blocks(first), Grain::Blocks(next))
            if first.end() == next.first && next.first.in_group() != 0 =>
        {
            Some(Grain::Blocks(Blocks { count: first.count + next.count, ..first }))
        }
        _ => None,
    }
}

impl<'a, P: Platform> MapEditor<'_, 'a, P> {
    fn before(&self, offset: FileOffset) -> Result<Option<Extent>> {
        FileMap { view: &*self.transaction, root: self.root, owner: self.account.owner }
            .before(offset)
    }

    /// Sets or removes the extent that starts at `offset`.
    fn put(&mut self, offset: FileOffset, grain: Option<Grain>) -> Result {
        let (key, volume) = (Extent::key(offset), self.transaction.device().volume());
        let this = Structure::FileMap(self.account.owner);
        tree::edit::<Extents, P, _>(self.transaction, self.account, self.root, key, |leaf| {
            let at = tree::position::<Extents>(leaf.items(), key, volume);
            match grain {
                Some(grain) => leaf.splice(at, &[&Extent { offset, grain }.encode()]),
                None if at.is_empty() => Err(this.invalid("its items are out of order")),
                None => leaf.splice(at, &[]),
            }
        })
    }

    /// Fills the hole at `offset` with the reserved grain.
    pub(super) fn map(&mut self, offset: FileOffset, room: Reservation<'a, P>) -> Result {
        let is_extension = room.is_extension();
        let grain = self.transaction.claim(self.account, room)?;
        let previous = self.before(offset)?.filter(|previous| previous.end() == offset);
        match previous.and_then(|previous| {
            Some((previous.offset, join(previous.grain, grain, is_extension)?))
        }) {
            Some((start, joined)) => self.put(start, Some(joined)),
            None => self.put(offset, Some(grain)),
        }
    }

    /// Fills the hole at `offset` with `pieces`, one after the other.
    pub(super) fn map_all(
        &mut self,
        mut offset: FileOffset,
        pieces: impl IntoIterator<Item = Option<Reservation<'a, P>>>,
    ) -> Result {
        for room in pieces.into_iter().flatten() {
            let next = offset.plus(room.grain().bytes());
            self.map(offset, room)?;
            offset = next;
        }
        Ok(())
    }

    /// Frees the last extent before `end`, as far back as the grain that holds the byte before
    /// `start`. No extent may reach past `end`. Returns whether there was anything to free.
    fn unmap_last(&mut self, start: FileOffset, end: FileOffset) -> Result<bool> {
        let Some(extent) = self.before(end)? else { return Ok(false) };
        let (kept, freed) = match start.since(extent.offset) {
            0 => (None, extent.grain),
            keep => match extent.grain.split(keep) {
                Some((kept, freed)) => (Some(kept), freed),
                None => return Ok(false),
            },
        };
        self.transaction.free(self.account, freed)?;
        self.put(extent.offset, kept)?;
        Ok(true)
    }

    /// Makes a hole from `start` to `end`, within one block of the file. No extent may reach past `end`.
    pub(super) fn unmap(&mut self, start: FileOffset, end: FileOffset) -> Result {
        while self.unmap_last(start, end)? {}
        Ok(())
    }

    /// Frees what lies past `size`, as far as the transaction has room. Returns whether that was all.
    pub(super) fn trim(&mut self, size: FileOffset) -> Result<bool> {
        while self.transaction.has_room() {
            if !self.unmap_last(size, END_OF_MAP)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
