// SPDX-License-Identifier: GPL-2.0

//! The inodes and the names of a snapshot.
//!
//! A snapshot is built below a directory that has no name. That directory is an orphan until it
//! gets one, so after a crash, recovery removes all that is below it.

use super::entries::{directory_mut, replace};
use super::{Changed, Directories, Link};
use crate::file::dictionary::Held;
use crate::file::File;
use crate::format::{
    Body, DictionaryRole, Directory, Inode, InodeNo, Name, Root, Timestamp, MAX_LINKS,
};
use crate::platform::Platform;
use crate::store::Transaction;
use crate::{Error, Result};

/// An inode with the kind and the attributes of `original`, and without contents. A symlink is an
/// empty file until it gets its target.
fn likeness(
    original: &Inode,
    (number, generation): (InodeNo, u32),
    parent: InodeNo,
    now: Timestamp,
) -> Inode {
    let body = match original.body {
        Body::Regular(_) | Body::Symlink(_) => Body::Regular(Root::EMPTY),
        Body::Directory(_) => Body::Directory(Directory::empty(parent)),
        special @ Body::Special { .. } => special,
    };
    Inode {
        permissions: original.permissions,
        uid: original.uid,
        gid: original.gid,
        project: original.project,
        hands_on_project: original.hands_on_project,
        accessed: original.accessed,
        modified: original.modified,
        policy: original.policy,
        level: original.level,
        role: (original.dictionary()).map_or(DictionaryRole::None, DictionaryRole::User),
        flags: original.flags,
        ..Inode::new(number, generation, body, now)
    }
}

/// Adds `file` to `directory` as `name`, and saves the directory with the times that it had.
fn add_quietly<P: Platform>(
    transaction: &mut Transaction<'_, P>,
    directory: &mut File<'_, P>,
    name: Name<'_>,
    file: &File<'_, P>,
) -> Result {
    let Inode {
        modified, changed, ..
    } = directory.inode;
    replace(transaction, directory, name, None, Some(file), changed)?;
    directory.inode.modified = modified;
    directory.save(transaction)
}

impl<P: Platform> Directories<P> {
    /// Makes a file like `original`, with the symlink `target`, and with no contents and no
    /// extended attributes. Its `place` is a name in a directory of the snapshot. Without one, it
    /// is the snapshot's top.
    #[inline(never)]
    pub(crate) fn create_like(
        &self,
        (original, target): (&Inode, &[u8]),
        place: Option<(InodeNo, Name<'_>)>,
        now: Timestamp,
    ) -> Result<InodeNo> {
        let (files, inodes, dictionary) = (&self.files, &self.files.inodes, original.dictionary());
        let directory = place.map_or(InodeNo::ROOT, |(directory, _)| directory);
        let _locks = (inodes.locks).exclusive([directory, dictionary.unwrap_or(directory)])?;
        let (mut parent, mut held) = (files.load(directory)?, Held::new(files, dictionary)?);
        let _account = files.store().open_account(original.owner())?;
        let _exclusion = held.exclude_readers();
        let make = |number, generation| Inode {
            is_nameless: place.is_none(),
            ..likeness(original, (number, generation), directory, now)
        };
        let (mut transaction, loaded) = inodes.create(inodes.local_lane(), make)?;
        let mut file = files.file(loaded);
        if let Body::Symlink(_) = original.body {
            file.set_target(&mut transaction, target)?;
        }
        held.count(&mut transaction, dictionary, 1)?;
        if let Some((_, name)) = place {
            add_quietly(&mut transaction, &mut parent, name, &file)?;
        }
        inodes.commit_new(transaction, &mut file)?;
        Ok(file.inode.number)
    }

    /// Adds `link` within a snapshot, to a file that has a name there already.
    #[inline(never)]
    pub(crate) fn link_quietly(&self, link: Link<'_>) -> Result {
        let _locks = (self.files.inodes.locks).exclusive([link.directory, link.file])?;
        let (mut parent, mut file) = self.load_link(link)?;
        if file.inode.links >= MAX_LINKS {
            return Err(Error::TooManyLinks);
        }
        file.inode.links += 1;
        let mut transaction = file.begin()?;
        add_quietly(&mut transaction, &mut parent, link.name, &file)?;
        file.commit(transaction)
    }

    /// Makes `link` the name of the top of a snapshot.
    #[inline(never)]
    pub(crate) fn name_snapshot(&self, link: Link<'_>, now: Timestamp) -> Result<Changed> {
        let _locks = (self.files.inodes.locks).exclusive([link.directory, link.file])?;
        let (mut parent, mut top) = self.load_link(link)?;
        if !top.inode.is_unfinished_snapshot() || link.directory == link.file {
            return Err(Error::Invalid("not a snapshot without a name"));
        }
        parent.check_same_project(&top)?;
        (top.inode.is_nameless, top.inode.changed) = (false, now);
        directory_mut(&mut top.inode)?.parent = link.directory;
        let mut transaction = top.begin()?;
        replace(
            &mut transaction,
            &mut parent,
            link.name,
            None,
            Some(&top),
            now,
        )?;
        parent.save(&mut transaction)?;
        top.commit(transaction)?;
        Ok(Changed::of(&parent, &top))
    }
}
