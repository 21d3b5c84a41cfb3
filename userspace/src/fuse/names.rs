// SPDX-License-Identifier: GPL-2.0

//! Looking up, listing, creating, linking, removing and renaming.

use super::served::{forbid, Result, Served, PROTECTING};
use crate::acl::{self, Acl};
use crate::host::now;
use crate::paths::find;
use fuser::{Errno, Mode, Owner, RenameFlags};
use grainfs_engine::format::{Flags, FIRST_POSITION};
use grainfs_engine::{Attributes, Destination, Entry, Error, FileKind, InodeNo, Link, Name};
use grainfs_engine::{NewContent, NewFile, Structure, XattrName};

const SET_GROUP_ID: u16 = 0o2000;

/// What a request says about a file that is to be made.
pub struct Creation<'a> {
    content: NewContent<'a>,
    mode: Mode,
    umask: Mode,
    owner: Owner,
}

impl<'a> Creation<'a> {
    pub fn new(content: NewContent<'a>, mode: Mode, umask: Mode, owner: Owner) -> Self {
        Self {
            content,
            mode,
            umask,
            owner,
        }
    }
}

/// One line of a directory's listing.
pub struct Listed<'a> {
    /// The position at which the listing goes on after this line.
    pub next: u64,
    pub name: &'a [u8],
    pub file: InodeNo,
    pub kind: FileKind,
}

impl Served {
    pub fn lookup(&mut self, directory: InodeNo, name: Name<'_>) -> Result<Option<Attributes>> {
        let found = find(&self.filesystem, directory, name)?;
        found.map(|file| self.hand_out_entry(file)).transpose()
    }

    /// Notes that the kernel is being given `file`, which an entry names.
    fn hand_out_entry(&mut self, file: Attributes) -> Result<Attributes> {
        if file.links == 0 || file.number == InodeNo::ROOT {
            return Err(Structure::Inode(file.number)
                .invalid("it cannot have a name")
                .into());
        }
        Ok(self.hand_out(file))
    }

    /// Calls `emit` with each line of `directory` from position `from` on, until it returns false.
    pub fn list(
        &self,
        directory: InodeNo,
        from: u64,
        mut emit: impl FnMut(Listed<'_>) -> bool,
    ) -> Result {
        for position in from..FIRST_POSITION {
            let (name, file): (&[u8], _) = match position {
                0 => (b".", directory),
                _ => (b"..", self.filesystem.parent(directory)?),
            };
            let (next, kind) = (position + 1, FileKind::Directory);
            if !emit(Listed {
                next,
                name,
                file,
                kind,
            }) {
                return Ok(());
            }
        }
        let emit_entry = |entry: Entry<'_>| {
            emit(Listed {
                next: entry.position + 1,
                name: entry.name.as_bytes(),
                file: entry.file,
                kind: entry.kind,
            })
        };
        self.filesystem
            .read_directory(directory, from.max(FIRST_POSITION), emit_entry)?;
        self.note_access(directory);
        Ok(())
    }

    /// Makes a file in `directory`, which has no name if none is given.
    pub fn create(
        &mut self,
        directory: InodeNo,
        name: Option<Name<'_>>,
        new: Creation<'_>,
    ) -> Result<Attributes> {
        let parent = self.filesystem.attributes(directory)?;
        forbid(&parent, Flags::IMMUTABLE)?;
        let is_directory = matches!(new.content, NewContent::Directory);
        let hands_on_group = parent.permissions & SET_GROUP_ID != 0;
        let mut permissions = new.mode.bits();
        if hands_on_group && is_directory {
            permissions |= SET_GROUP_ID;
        }
        let default = match parent.has_xattrs && !matches!(new.content, NewContent::Symlink(_)) {
            true => Acl::of(&self.filesystem, directory, acl::DEFAULT)?,
            false => None,
        };
        let mut acls = Vec::new();
        match default {
            // A default ACL takes the place of the umask.
            Some(mut acl) => {
                acls.extend(is_directory.then(|| (acl::DEFAULT, acl.encode())));
                permissions &= acl.mode() | !0o777;
                acl.set_mode(permissions);
                acls.extend(acl.is_extended().then(|| (acl::ACCESS, acl.encode())));
            }
            None => permissions &= !new.umask.bits(),
        }
        let xattrs = acls
            .iter()
            .map(|(name, value)| Ok((XattrName::new(name)?, &value[..])));
        let new = NewFile {
            content: new.content,
            permissions,
            uid: new.owner.uid,
            gid: match hands_on_group || self.options.inherits_groups {
                true => parent.gid,
                false => new.owner.gid,
            },
            xattrs: &xattrs.collect::<Result<Vec<_>>>()?,
        };
        let file = match name {
            Some(name) => self.filesystem.create(directory, name, &new, now())?.file,
            None => self.filesystem.create_unnamed(directory, &new, now())?,
        };
        Ok(self.hand_out(file))
    }

    pub fn link(
        &mut self,
        file: InodeNo,
        directory: InodeNo,
        name: Name<'_>,
    ) -> Result<Attributes> {
        forbid(&self.filesystem.attributes(directory)?, Flags::IMMUTABLE)?;
        forbid(&self.filesystem.attributes(file)?, PROTECTING)?;
        let linked = self.filesystem.link_unnamed(
            Link {
                directory,
                name,
                file,
            },
            now(),
        )?;
        Ok(self.hand_out(linked.file))
    }

    /// Returns the link `name` of `directory` if there is one, and fails if it may not be removed.
    fn removable<'n>(&self, directory: InodeNo, name: Name<'n>) -> Result<Option<Link<'n>>> {
        let parent = self.filesystem.attributes(directory)?;
        let Some(file) = find(&self.filesystem, directory, name)? else {
            return forbid(&parent, Flags::IMMUTABLE).map(|()| None);
        };
        forbid(&parent, PROTECTING)?;
        forbid(&file, PROTECTING)?;
        Ok(Some(Link {
            directory,
            name,
            file: file.number,
        }))
    }

    pub fn remove(&mut self, directory: InodeNo, name: Name<'_>, is_directory: bool) -> Result {
        let link = self.removable(directory, name)?.ok_or(Error::NotFound)?;
        let removed = match is_directory {
            true => self.filesystem.remove_directory(link, now()),
            false => self.filesystem.unlink(link, now()),
        }?;
        self.note_unlinked(&removed.file)
    }

    pub fn rename(
        &mut self,
        from: (InodeNo, Name<'_>),
        to: (InodeNo, Name<'_>),
        flags: RenameFlags,
    ) -> Result {
        if flags.intersects(!(RenameFlags::RENAME_NOREPLACE | RenameFlags::RENAME_EXCHANGE)) {
            return Err(Errno::EINVAL.into());
        }
        let source = self.removable(from.0, from.1)?.ok_or(Error::NotFound)?;
        let exchanges = flags.contains(RenameFlags::RENAME_EXCHANGE);
        let destination = match self.removable(to.0, to.1)? {
            Some(_) if flags.contains(RenameFlags::RENAME_NOREPLACE) => {
                return Err(Error::Exists.into())
            }
            Some(other) if exchanges => Destination::Exchange(other),
            Some(other) => Destination::Replace(other),
            None if exchanges => return Err(Error::NotFound.into()),
            None => Destination::Vacant(to.0, to.1),
        };
        let renamed = self.filesystem.rename(source, destination, now())?;
        renamed
            .other
            .map_or(Ok(()), |other| self.note_unlinked(&other))
    }
}
