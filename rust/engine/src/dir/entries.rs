// SPDX-License-Identifier: GPL-2.0

//! Finding and changing the entries of one directory.
//!
//! Entries are ordered by the hash of their name, and that hash is their `readdir` position. So a
//! position means the same whatever is added or removed, and whatever form the directory takes.

use super::{Directories, Link};
use crate::file::File;
use crate::format::{
    Body, DirEntry, Directory, Entries, FileKind, Inode, InodeNo, Name, Node, NodeRoom, Timestamp,
    View,
};
use crate::inode::{Attributes, LoadedInode};
use crate::platform::Platform;
use crate::store::tree::{last_below, LockVersion, Tree};
use crate::store::{tree, Transaction};
use crate::{Error, Result, Structure};
use core::ops::Range;

pub(crate) fn directory_of(inode: &Inode) -> Result<&Directory> {
    match &inode.body {
        Body::Directory(directory) => Ok(directory),
        _ => Err(Error::NotDirectory),
    }
}

pub(crate) fn directory_mut(inode: &mut Inode) -> Result<&mut Directory> {
    match &mut inode.body {
        Body::Directory(directory) => Ok(directory),
        _ => Err(Error::NotDirectory),
    }
}

/// Lets `change` alter the leaf of `directory` for `key`.
fn edit_leaf<P: Platform, T>(
    directory: &mut LoadedInode,
    transaction: &mut Transaction<'_, P>,
    key: u64,
    change: impl FnOnce(&mut Node) -> Result<T>,
) -> Result<T> {
    let first = directory.version.take().map(|count| LockVersion {
        owner: directory.inode.number,
        count: count.get(),
    });
    directory.with_account(|inode, account| {
        tree::edit_prepared::<Entries, P, T>(
            transaction,
            account,
            &mut directory_mut(inode)?.entries,
            key,
            first,
            change,
        )
    })
}

/// An entry that [`crate::Filesystem::read_directory`] found.
#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    /// The entry's `readdir` position. A listing resumes after the entry at `position + 1`.
    pub position: u64,
    /// The entry's name.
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
    let Some(at) = name.find_in(leaf) else {
        return Ok(None);
    };
    let entry = DirEntry::decode(leaf.get(at.clone()).unwrap_or_default(), directory)?;
    Ok(Some((at, entry)))
}

/// Makes `name` in `directory` stand for `new`, where it must stand for `old` now. `None` is for
/// no entry. The directory's size, count of subdirectories and times follow.
pub(crate) fn replace<P: Platform>(
    transaction: &mut Transaction<'_, P>,
    directory: &mut File<'_, P>,
    name: Name<'_>,
    old: Option<&File<'_, P>>,
    new: Option<&File<'_, P>>,
    now: Timestamp,
) -> Result {
    let (number, volume) = (directory.inode.number, transaction.device().volume());
    directory_of(&directory.inode)?;
    if directory.inode.links == 0 {
        return Err(Error::NotFound);
    }
    let entry_of = |file: &File<'_, P>| DirEntry {
        name,
        inode: file.inode.number,
        kind: file.inode.kind(),
    };
    let (old, new, key) = (old.map(entry_of), new.map(entry_of), name.position(volume));
    edit_leaf(directory, transaction, key, |leaf| {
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
    let subdirectories = &mut directory_mut(&mut directory.inode)?.subdirectories;
    *subdirectories = adjusted(*subdirectories, |entry| {
        (entry.kind == FileKind::Directory).into()
    });
    (directory.inode.modified, directory.inode.changed) = (now, now);
    Ok(())
}

impl<P: Platform> Directories<P> {
    pub(crate) fn lookup(&self, directory: InodeNo, name: Name<'_>) -> Result<Attributes> {
        loop {
            let (file, kind) = self
                .files
                .with_shared(directory, |file| self.entry(file, name))?;
            if let Some(found) = named(self.files.attributes(file), kind)? {
                self.relate(file, directory);
                return Ok(found);
            }
            // The file may have gone between the two locks. Holding both at once tells a deletion
            // from corruption.
            let _locks = self.files.inodes.locks.exclusive([directory, file])?;
            if self.entry(&self.files.load(directory)?, name)? == (file, kind) {
                let found = named(self.files.load(file).map(|file| (&file.inode).into()), kind)?;
                return found.ok_or(
                    Structure::Directory(directory)
                        .invalid("an entry names a file that is not there"),
                );
            }
        }
    }

    pub(crate) fn lookup_for_creation(
        &self,
        directory: InodeNo,
        name: Name<'_>,
    ) -> Result<Attributes> {
        let key = name.position(self.files.volume());
        let found = self.files.with_shared(directory, |file| {
            let tree = Tree::<Entries>::new(&directory_of(&file.inode)?.entries, directory);
            let version = self.files.inodes.locks.version(directory)?;
            self.files
                .store()
                .prepare_edit(&tree, key, version, |leaf| name.find_in(leaf))
        });
        match found? {
            Some(_) => self.lookup(directory, name),
            None => Err(Error::NotFound),
        }
    }

    #[inline(never)]
    fn entry(&self, directory: &File<'_, P>, name: Name<'_>) -> Result<(InodeNo, FileKind)> {
        let (number, key) = (directory.inode.number, name.position(self.files.volume()));
        let mut room = NodeRoom::uninit();
        let tree = Tree::<Entries>::new(&directory_of(&directory.inode)?.entries, number);
        let leaf = tree.leaf(self.files.device(), key, &mut room)?;
        let (_, entry) = find(leaf.items, name, number)?.ok_or(Error::NotFound)?;
        Ok((entry.inode, entry.kind))
    }

    pub(crate) fn parent(&self, directory: InodeNo) -> Result<InodeNo> {
        self.files
            .with_shared(directory, |file| Ok(directory_of(&file.inode)?.parent))
    }

    /// Loads the directory and the file of `link`, whose locks the caller holds.
    #[inline(always)]
    pub(crate) fn load_link(&self, link: Link<'_>) -> Result<(File<'_, P>, File<'_, P>)> {
        Ok((
            self.files.load(link.directory)?,
            self.files.load(link.file)?,
        ))
    }
}

/// The `found` file, if an entry of `kind` can name it.
fn named(found: Result<Attributes>, kind: FileKind) -> Result<Option<Attributes>> {
    match found {
        Err(Error::NotFound) => Ok(None),
        found => Ok(Some(found?).filter(|file| file.kind == kind && file.links > 0)),
    }
}
