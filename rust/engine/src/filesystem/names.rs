// SPDX-License-Identifier: GPL-2.0

//! Finding, making, linking and renaming files.

use super::Filesystem;
use crate::dir::create::{Member, NewContent, NewFile, MAX_GROUP};
use crate::dir::entries::Entry;
use crate::dir::rename::{Destination, Renamed};
use crate::dir::{Changed, Link};
use crate::format::{FileKind, InodeNo, Name, Timestamp, BLOCK};
use crate::inode::Attributes;
use crate::platform::Platform;
use crate::{Error, Result};

impl<P: Platform> Filesystem<P> {
    /// The file that `name` stands for in `directory`.
    pub fn lookup(&self, directory: InodeNo, name: Name<'_>) -> Result<Attributes> {
        self.directories.lookup(directory, name)
    }

    /// Like [`Self::lookup`], for a name that is about to be made. If this CPU's next change is
    /// [`Self::create`] of that name, the creation does not read the directory's nodes again.
    pub fn lookup_for_creation(&self, directory: InodeNo, name: Name<'_>) -> Result<Attributes> {
        self.directories.lookup_for_creation(directory, name)
    }

    /// The directory that names `directory`.
    pub fn parent(&self, directory: InodeNo) -> Result<InodeNo> {
        self.directories.parent(directory)
    }

    /// Calls `emit` with each entry from position `from` on, until it returns false. Returns
    /// whether the end was reached. No lock is held during `emit`.
    pub fn read_directory(
        &self,
        directory: InodeNo,
        from: u64,
        emit: impl FnMut(Entry<'_>) -> bool,
    ) -> Result<bool> {
        self.directories.read_directory(directory, from, emit)
    }

    /// Makes `new`, as `name` in `directory`.
    pub fn create(
        &self,
        directory: InodeNo,
        name: Name<'_>,
        new: &NewFile<'_>,
        now: Timestamp,
    ) -> Result<Changed> {
        new.check()?;
        self.retry_with_space(1, || {
            self.directories.create(directory, name, new, &[], now)
        })
    }

    /// Makes the regular file `new` with its `contents`, of at most a chunk, as `name` in
    /// `directory`.
    pub fn create_filled(
        &self,
        directory: InodeNo,
        name: Name<'_>,
        new: &NewFile<'_>,
        contents: &[u8],
        now: Timestamp,
    ) -> Result<Changed> {
        new.check_regular(contents)?;
        let blocks = contents.len() as u64 / BLOCK + 1;
        self.retry_with_space(blocks, || {
            self.directories.create(directory, name, new, contents, now)
        })
    }

    /// Makes the regular file `new` for `directory`, as an orphan until [`Self::link_unnamed`].
    pub fn create_unnamed(
        &self,
        directory: InodeNo,
        new: &NewFile<'_>,
        now: Timestamp,
    ) -> Result<Attributes> {
        new.check_regular(&[])?;
        self.list_inherited_orphans()?;
        self.retry_with_space(1, || self.directories.create_unnamed(directory, new, now))
    }

    /// Makes all `members` in `directory`, or none, and returns the directory's attributes. It
    /// reclaims no space, so after an error [`Self::create_filled`] can still make some.
    pub fn create_group(
        &self,
        directory: InodeNo,
        members: &[Member<'_>],
        now: Timestamp,
    ) -> Result<Attributes> {
        if members.len() > MAX_GROUP {
            return Err(Error::Invalid("too many files for a group"));
        }
        members
            .iter()
            .try_for_each(|it| it.new.check_regular(it.contents))?;
        self.files().check_writable()?;
        self.directories.create_group(directory, members, now)
    }

    /// Adds `link`, to a file that is not a directory and has a name already.
    pub fn link(&self, link: Link<'_>, now: Timestamp) -> Result<Changed> {
        self.retry_with_space(1, || self.directories.link(link, false, now))
    }

    /// Adds `link`, to a file that may have no name yet, and that the caller keeps from being
    /// deleted.
    pub fn link_unnamed(&self, link: Link<'_>, now: Timestamp) -> Result<Changed> {
        self.retry_with_space(1, || self.directories.link(link, true, now))
    }

    /// Removes `link`, to a file that is not a directory. If that was its last, the file is an
    /// orphan until [`Self::delete`].
    pub fn unlink(&self, link: Link<'_>, now: Timestamp) -> Result<Changed> {
        self.list_inherited_orphans()?;
        self.directories.unlink(link, false, now)
    }

    /// Removes `link`, to an empty directory, which is an orphan until [`Self::delete`].
    pub fn remove_directory(&self, link: Link<'_>, now: Timestamp) -> Result<Changed> {
        self.list_inherited_orphans()?;
        self.directories.unlink(link, true, now)
    }

    /// Moves `source` to `destination`. Nothing happens if both are links to one file.
    pub fn rename(
        &self,
        source: Link<'_>,
        destination: Destination<'_>,
        now: Timestamp,
    ) -> Result<Renamed> {
        self.rename_leaving(source, destination, None, now)
    }

    /// Like [`Self::rename`], and at once makes `whiteout`, if that is given, under the old name.
    pub fn rename_leaving(
        &self,
        source: Link<'_>,
        destination: Destination<'_>,
        whiteout: Option<&NewFile<'_>>,
        now: Timestamp,
    ) -> Result<Renamed> {
        let is_special = |new: &NewFile<'_>| {
            matches!(
                new.content,
                NewContent::Special {
                    kind: FileKind::CharDevice,
                    ..
                }
            )
        };
        if whiteout
            .is_some_and(|new| !is_special(new) || matches!(destination, Destination::Exchange(_)))
        {
            return Err(Error::Invalid("not a possible whiteout"));
        }
        self.list_inherited_orphans()?;
        self.retry_with_space(1, || {
            self.directories.rename(source, destination, whiteout, now)
        })
    }
}
