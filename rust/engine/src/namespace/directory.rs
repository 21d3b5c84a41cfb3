// SPDX-License-Identifier: GPL-2.0

//! Finding, listing and changing the entries of one directory.
//!
//! Entries are ordered by the hash of their name, and that hash is their `readdir` position. So a
//! position means the same whatever is added or removed, and whatever form the directory takes.

use super::{Attributes, Filesystem, Link};
use crate::format::{items, DirEntry, Entries, FileKind, InodeNo, Name, NodeRoom, Timestamp, View};
use crate::object::{last_below, Object, Transaction};
use crate::platform::Platform;
use crate::{Error, Result, Structure};
use core::ops::Range;

/// An entry that [`Filesystem::read_directory`] found.
#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    /// Where a listing that starts with it starts. One more is where the rest starts.
    pub position: u64,
    /// Its name.
    pub name: Name<'a>,
    /// The file.
    pub file: InodeNo,
    /// The file's kind.
    pub kind: FileKind,
}

/// The entry of `name` in a `leaf` of `directory`, and where it is.
fn find<'l>(
    leaf: &'l [u8],
    name: Name<'_>,
    directory: InodeNo,
) -> Result<Option<(Range<usize>, DirEntry<'l>)>> {
    let Some(at) = name.find_in(leaf) else { return Ok(None) };
    let entry = DirEntry::decode(leaf.get(at.clone()).unwrap_or_default(), directory)?;
    Ok(Some((at, entry)))
}

/// Makes `name` in `directory` stand for `new`, where it must stand for `old` now. `None` is for
/// no entry. The directory's size, count of subdirectories and times follow.
pub(super) fn replace<P: Platform>(
    transaction: &mut Transaction<'_, P>,
    directory: &mut Object,
    name: Name<'_>,
    old: Option<&Object>,
    new: Option<&Object>,
    now: Timestamp,
) -> Result {
    let (number, volume) = (directory.inode.number, transaction.device().volume());
    directory.directory()?;
    if directory.inode.links == 0 {
        return Err(Error::NotFound);
    }
    let entry_of =
        |object: &Object| DirEntry { name, inode: object.inode.number, kind: object.inode.kind() };
    let (old, new, key) = (old.map(entry_of), new.map(entry_of), name.position(volume));
    directory.edit_leaf(transaction, key, |leaf| {
        let at = match (find(leaf.items(), name, number)?, old) {
            (Some((at, found)), Some(old)) if found.inode == old.inode => at,
            (Some(_), None) => return Err(Error::Exists),
            (_, Some(_)) => return Err(Error::NotFound),
            (None, None) => {
                let end = last_below::<Entries>(leaf.items(), key + 1, volume).end;
                end..end
            }
        };
        match new {
            Some(entry) => entry.splice_into(leaf, at),
            None => leaf.splice(at, &[]),
        }
    })?;

    let adjusted = |count: u64, weigh: fn(DirEntry<'_>) -> u64| {
        (count + new.map_or(0, weigh)).saturating_sub(old.map_or(0, weigh))
    };
    directory.inode.size = adjusted(directory.inode.size, |entry| entry.size() as u64);
    let subdirectories = &mut directory.directory_mut()?.subdirectories;
    *subdirectories = adjusted(*subdirectories, |entry| (entry.kind == FileKind::Directory).into());
    (directory.inode.modified, directory.inode.changed) = (now, now);
    Ok(())
}

impl<P: Platform> Filesystem<P> {
    /// The file that `name` stands for in `directory`.
    pub fn lookup(&self, directory: InodeNo, name: Name<'_>) -> Result<Attributes> {
        loop {
            let (file, kind) =
                self.objects.with_shared(directory, |object| self.entry(object, name))?;
            if let Some(found) = named(self.attributes(file), kind)? {
                self.objects.relate(file, directory);
                return Ok(found);
            }
            // The file may have gone between the two locks. Holding both tells that from corruption.
            let _locks = self.objects.locks().exclusive([directory, file])?;
            if self.entry(&self.objects.load(directory)?, name)? == (file, kind) {
                let found =
                    named(self.objects.load(file).map(|object| (&object.inode).into()), kind)?;
                return found.ok_or(
                    Structure::Directory(directory)
                        .invalid("an entry names a file that is not there"),
                );
            }
        }
    }

    /// Like [`Self::lookup`], for a name that is about to be made. If this CPU's next change is
    /// [`Self::create`] of it, that does not read the directory's nodes again.
    pub fn lookup_for_creation(&self, directory: InodeNo, name: Name<'_>) -> Result<Attributes> {
        let key = name.position(self.objects.volume());
        match self.objects.prepare_leaf(directory, key, |leaf| name.find_in(leaf))? {
            Some(_) => self.lookup(directory, name),
            None => Err(Error::NotFound),
        }
    }

    #[inline(never)]
    fn entry(&self, directory: &Object, name: Name<'_>) -> Result<(InodeNo, FileKind)> {
        let (number, key) = (directory.inode.number, name.position(self.objects.volume()));
        let mut room = NodeRoom::uninit();
        let leaf = self.objects.leaf(number, directory.directory()?, key, &mut room)?;
        let (_, entry) = find(leaf.items, name, number)?.ok_or(Error::NotFound)?;
        Ok((entry.inode, entry.kind))
    }

    /// The directory that names `directory`.
    pub fn parent(&self, directory: InodeNo) -> Result<InodeNo> {
        self.objects.with_shared(directory, |object| Ok(object.directory()?.parent))
    }

    /// Calls `emit` with each entry from position `from` on, until it returns false. Returns whether
    /// the end was reached. No lock is held during `emit`.
    pub fn read_directory(
        &self,
        directory: InodeNo,
        from: u64,
        mut emit: impl FnMut(Entry<'_>) -> bool,
    ) -> Result<bool> {
        let (this, volume) = (Structure::Directory(directory), self.objects.volume());
        let mut room = NodeRoom::uninit();
        let mut next = Some(from.min(u64::MAX - 1));
        while let Some(from) = next {
            let lock = self.objects.locks().shared(directory)?;
            let body = *self.objects.load(directory)?.directory()?;
            let leaf = self.objects.leaf(directory, &body, from, &mut room)?;
            drop(lock);
            let mut least = leaf.keys.start;
            for (_, item) in items::<Entries>(leaf.items, 0) {
                let DirEntry { name, inode: file, kind } = DirEntry::decode(item, directory)?;
                let position = name.position(volume);
                this.require(
                    (least..leaf.keys.end).contains(&position),
                    "its entries are out of order",
                )?;
                least = position;
                if position >= from && !emit(Entry { position, name, file, kind }) {
                    return Ok(false);
                }
            }
            next = leaf.next();
            P::relax();
        }
        Ok(true)
    }

    /// Loads the directory and the file of `link`, whose locks the caller holds.
    #[inline(always)]
    pub(super) fn load_link(&self, link: Link<'_>) -> Result<(Object, Object)> {
        Ok((self.objects.load(link.directory)?, self.objects.load(link.file)?))
    }
}

/// The `found` file, if an entry of `kind` can name it.
fn named(found: Result<Attributes>, kind: FileKind) -> Result<Option<Attributes>> {
    match found {
        Err(Error::NotFound) => Ok(None),
        found => Ok(Some(found?).filter(|file| file.kind == kind && file.links > 0)),
    }
}
