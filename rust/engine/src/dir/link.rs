// SPDX-License-Identifier: GPL-2.0

//! Adding a name to a file, and removing one.

use super::entries::{directory_of, replace};
use super::{Changed, Directories, Link};
use crate::file::File;
use crate::format::{FileKind, Timestamp, MAX_LINKS};
use crate::inode::LoadedInode;
use crate::platform::Platform;
use crate::store::Transaction;
use crate::{Error, Result, Structure};

/// Takes a link from `file`. With `as_directory` it must be an empty directory, else no directory.
pub(crate) fn drop_link(file: &mut LoadedInode, as_directory: bool, now: Timestamp) -> Result {
    match (directory_of(&file.inode), as_directory) {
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

impl<P: Platform> Directories<P> {
    /// Adds `link`, to a file that must have a name already, unless `unnamed` is set.
    #[inline(never)]
    pub(crate) fn link(&self, link: Link<'_>, unnamed: bool, now: Timestamp) -> Result<Changed> {
        let _locks = self
            .files
            .inodes
            .locks
            .exclusive([link.directory, link.file])?;
        let (mut parent, mut file) = self.load_link(link)?;
        match file.inode.links {
            _ if file.inode.kind() == FileKind::Directory => return Err(Error::IsDirectory),
            _ if file.inode.is_nameless => return Err(Error::NotFound),
            0 if !unnamed => return Err(Error::NotFound),
            MAX_LINKS.. => return Err(Error::TooManyLinks),
            _ => file.inode.links += 1,
        }
        parent.check_same_project(&file)?;
        file.inode.changed = now;
        let mut transaction = file.begin_on_any_lane()?;
        replace(
            &mut transaction,
            &mut parent,
            link.name,
            None,
            Some(&file),
            now,
        )?;
        commit_link(transaction, &mut parent, &mut file)
    }

    /// Removes `link`, which must be to a directory exactly if `as_directory`.
    pub(crate) fn unlink(
        &self,
        link: Link<'_>,
        as_directory: bool,
        now: Timestamp,
    ) -> Result<Changed> {
        let _locks = self
            .files
            .inodes
            .locks
            .exclusive([link.directory, link.file])?;
        let (mut parent, mut file) = self.load_link(link)?;
        parent.ignore_limits();
        let mut transaction = file.begin()?;
        replace(
            &mut transaction,
            &mut parent,
            link.name,
            Some(&file),
            None,
            now,
        )?;
        drop_link(&mut file, as_directory, now)?;
        commit_link(transaction, &mut parent, &mut file)
    }
}

fn commit_link<P: Platform>(
    mut transaction: Transaction<'_, P>,
    parent: &mut File<'_, P>,
    file: &mut File<'_, P>,
) -> Result<Changed> {
    parent.save(&mut transaction)?;
    file.commit(transaction)?;
    Ok(Changed::of(parent, file))
}
