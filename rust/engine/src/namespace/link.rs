// SPDX-License-Identifier: GPL-2.0

//! Adding a name to a file, and removing one.

use super::{directory, Changed, Filesystem, Link};
use crate::format::{FileKind, Timestamp, MAX_LINKS};
use crate::object::{Object, Transaction};
use crate::platform::Platform;
use crate::{Error, Result, Structure};

/// Takes a link from `file`, which must be a directory exactly if `as_directory`, and then empty.
pub(super) fn drop_link(file: &mut Object, as_directory: bool, now: Timestamp) -> Result {
    match (file.directory(), as_directory) {
        (Ok(directory), true) if !directory.entries.is_empty() => return Err(Error::NotEmpty),
        (Ok(_), false) => return Err(Error::IsDirectory),
        (Err(error), true) => return Err(error),
        _ => {}
    }
    let unnamed = Structure::Inode(file.inode.number).invalid("it has a name but no link");
    file.inode.links = file.inode.links.checked_sub(1).ok_or(unnamed)?;
    file.inode.changed = now;
    Ok(())
}

impl<P: Platform> Filesystem<P> {
    /// Adds `link`, to a file that is not a directory and has a name already.
    pub fn link(&self, link: Link<'_>, now: Timestamp) -> Result<Changed> {
        self.objects.with_space(1, || self.try_link(link, false, now))
    }

    /// Adds `link`, to a file that may have no name yet, and that the caller keeps from being deleted.
    pub fn link_unnamed(&self, link: Link<'_>, now: Timestamp) -> Result<Changed> {
        self.objects.with_space(1, || self.try_link(link, true, now))
    }

    #[inline(never)]
    fn try_link(&self, link: Link<'_>, unnamed: bool, now: Timestamp) -> Result<Changed> {
        let _locks = self.objects.locks().exclusive([link.directory, link.file])?;
        let (mut parent, mut file) = self.load_link(link)?;
        match file.inode.links {
            _ if file.inode.kind() == FileKind::Directory => return Err(Error::IsDirectory),
            0 if !unnamed => return Err(Error::NotFound),
            MAX_LINKS.. => return Err(Error::TooManyLinks),
            _ => file.inode.links += 1,
        }
        file.inode.changed = now;
        let mut transaction = self.objects.begin_for(&file)?;
        directory::replace(&mut transaction, &mut parent, link.name, None, Some(&file), now)?;
        self.commit_link(transaction, &mut parent, &mut file)
    }

    /// Removes `link`, to a file that is not a directory. If that was its last, the file is an
    /// orphan until [`Self::delete`].
    pub fn unlink(&self, link: Link<'_>, now: Timestamp) -> Result<Changed> {
        self.remove(link, false, now)
    }

    /// Removes `link`, to an empty directory, which is an orphan until [`Self::delete`].
    pub fn remove_directory(&self, link: Link<'_>, now: Timestamp) -> Result<Changed> {
        self.remove(link, true, now)
    }

    fn remove(&self, link: Link<'_>, as_directory: bool, now: Timestamp) -> Result<Changed> {
        self.list_inherited_orphans()?;
        let _locks = self.objects.locks().exclusive([link.directory, link.file])?;
        let (mut parent, mut file) = self.load_link(link)?;
        let mut transaction = self.objects.begin(&file)?;
        directory::replace(&mut transaction, &mut parent, link.name, Some(&file), None, now)?;
        drop_link(&mut file, as_directory, now)?;
        self.commit_link(transaction, &mut parent, &mut file)
    }

    fn commit_link(
        &self,
        mut transaction: Transaction<'_, P>,
        parent: &mut Object,
        file: &mut Object,
    ) -> Result<Changed> {
        self.objects.save(&mut transaction, parent)?;
        self.objects.commit(transaction, file)?;
        Ok(Changed::of(parent, file))
    }
}
