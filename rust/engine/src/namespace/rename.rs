// SPDX-License-Identifier: GPL-2.0

//! Moving a name, in one transaction.

use super::create::new_inode;
use super::link::drop_link;
use super::{directory, Attributes, Filesystem, Link, NewContent, NewFile};
use crate::format::{FileKind, InodeNo, Name, Timestamp};
use crate::object::{Object, Transaction};
use crate::platform::{Mutex, Platform};
use crate::{Error, Result, Structure};

/// Where a rename goes.
#[derive(Clone, Copy, Debug)]
pub enum Destination<'a> {
    /// To a name that is not in the directory.
    Vacant(InodeNo, Name<'a>),
    /// Over this link, whose file loses it.
    Replace(Link<'a>),
    /// To this link, whose file takes the old name.
    Exchange(Link<'a>),
}

/// The inodes of a rename, after it.
#[derive(Clone, Copy, Debug)]
pub struct Renamed {
    /// The directory of the old name.
    pub from: Attributes,
    /// The directory of the new name, which may be the same.
    pub to: Attributes,
    /// The file that moved.
    pub file: Attributes,
    /// The file that had the new name.
    pub other: Option<Attributes>,
}

impl<'a> Destination<'a> {
    fn parts(self) -> (InodeNo, Name<'a>, Option<InodeNo>) {
        match self {
            Self::Vacant(directory, name) => (directory, name, None),
            Self::Replace(link) | Self::Exchange(link) => {
                (link.directory, link.name, Some(link.file))
            }
        }
    }
}

fn move_to(file: &mut Object, parent: InodeNo, now: Timestamp) {
    if let Ok(directory) = file.directory_mut() {
        directory.parent = parent;
    }
    file.inode.changed = now;
}

impl<P: Platform> Filesystem<P> {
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
            matches!(new.content, NewContent::Special { kind: FileKind::CharDevice, .. })
        };
        if whiteout
            .is_some_and(|new| !is_special(new) || matches!(destination, Destination::Exchange(_)))
        {
            return Err(Error::Invalid("not a possible whiteout"));
        }
        self.list_inherited_orphans()?;
        self.objects.with_space(1, || self.try_rename(source, destination, whiteout, now))
    }

    fn try_rename(
        &self,
        source: Link<'_>,
        destination: Destination<'_>,
        whiteout: Option<&NewFile<'_>>,
        now: Timestamp,
    ) -> Result<Renamed> {
        let (target, _, other) = destination.parts();
        let exchanged = other.filter(|_| matches!(destination, Destination::Exchange(_)));
        let mut moves_lock = None;
        for (file, parent) in [(Some(source.file), target), (exchanged, source.directory)] {
            let Some(file) = file.filter(|_| source.directory != target) else { continue };
            if self.attributes(file)?.kind == FileKind::Directory {
                moves_lock.get_or_insert_with(|| self.directory_moves.lock());
                self.check_not_inside(parent, file)?;
            }
        }
        let all = [source.directory, source.file, target, other.unwrap_or(target)];
        let _locks = self.objects.locks().exclusive(all)?;
        self.rename_locked(source, destination, whiteout, now)
    }

    /// Makes `new`, and gives it the `name` that `file` has in `parent`.
    #[inline(never)]
    fn leave_whiteout(
        &self,
        transaction: &mut Transaction<'_, P>,
        parent: &mut Object,
        name: Name<'_>,
        file: &Object,
        new: &NewFile<'_>,
        now: Timestamp,
    ) -> Result {
        let make =
            |number, generation| new_inode(number, generation, new, parent.inode.number, now);
        let mut whiteout = self.objects.create_in(transaction, make)?;
        new.complete(transaction, &mut whiteout, parent)?;
        directory::replace(transaction, parent, name, Some(file), Some(&whiteout), now)?;
        self.objects.save(transaction, &mut whiteout)
    }

    /// Fails if `directory` is `moving`, or lies below it.
    fn check_not_inside(&self, mut directory: InodeNo, moving: InodeNo) -> Result {
        // Brent's method finds a loop of parents, which only corruption makes.
        let (mut mark, mut steps) = (directory, 0u64);
        while directory != InodeNo::ROOT {
            if directory == moving {
                return Err(Error::Invalid("a directory cannot move into itself"));
            }
            directory = self.parent(directory)?;
            Structure::Directory(directory).require(directory != mark, "it is its own ancestor")?;
            steps += 1;
            if steps.is_power_of_two() {
                mark = directory;
            }
            P::relax();
        }
        Ok(())
    }

    #[inline(never)]
    fn rename_locked(
        &self,
        source: Link<'_>,
        destination: Destination<'_>,
        whiteout: Option<&NewFile<'_>>,
        now: Timestamp,
    ) -> Result<Renamed> {
        let (target, name, other) = destination.parts();
        let (mut from, mut file) = self.load_link(source)?;
        let mut to = (target != source.directory).then(|| self.objects.load(target)).transpose()?;
        let mut other = other.map(|other| self.objects.load(other)).transpose()?;
        match other.as_ref().map(|other| other.inode.number) {
            Some(other) if other == source.directory || other == target => {
                return Err(Error::NotEmpty)
            }
            Some(other) if other == source.file => {}
            _ => {
                // Only a replaced file can become an orphan.
                let mut transaction = self.objects.begin(other.as_ref().unwrap_or(&file))?;
                let exchanged =
                    other.as_ref().filter(|_| matches!(destination, Destination::Exchange(_)));
                match whiteout {
                    Some(new) => self.leave_whiteout(
                        &mut transaction,
                        &mut from,
                        source.name,
                        &file,
                        new,
                        now,
                    ),
                    None => directory::replace(
                        &mut transaction,
                        &mut from,
                        source.name,
                        Some(&file),
                        exchanged,
                        now,
                    ),
                }?;
                directory::replace(
                    &mut transaction,
                    to.as_mut().unwrap_or(&mut from),
                    name,
                    other.as_ref(),
                    Some(&file),
                    now,
                )?;
                move_to(&mut file, target, now);
                match (&mut other, destination) {
                    (Some(other), Destination::Exchange(_)) => {
                        move_to(other, source.directory, now)
                    }
                    (Some(other), _) => {
                        drop_link(other, file.inode.kind() == FileKind::Directory, now)?
                    }
                    (None, _) => {}
                }
                for object in [Some(&mut from), Some(&mut file), to.as_mut(), other.as_mut()]
                    .into_iter()
                    .flatten()
                {
                    self.objects.save(&mut transaction, object)?;
                }
                transaction.commit()?;
            }
        }
        Ok(Renamed {
            from: (&from.inode).into(),
            to: (&to.as_ref().unwrap_or(&from).inode).into(),
            file: (&file.inode).into(),
            other: other.map(|other| (&other.inode).into()),
        })
    }
}
