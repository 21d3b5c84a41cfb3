// SPDX-License-Identifier: GPL-2.0

//! Moving a name, in one transaction.

use super::create::NewFile;
use super::entries::{directory_mut, replace};
use super::link::drop_link;
use super::{Directories, Link};
use crate::file::File;
use crate::format::{FileKind, InodeNo, Name, Timestamp};
use crate::inode::{Attributes, LoadedInode};
use crate::platform::{Mutex, Platform};
use crate::store::Transaction;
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

/// The attributes of the inodes that a rename involves, after the rename.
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

/// The inodes that a rename changes.
struct Parties<'a, P: Platform> {
    from: File<'a, P>,
    file: File<'a, P>,
    /// The directory of the new name, or `None` if the rename stays within one directory.
    to: Option<File<'a, P>>,
    /// The file that has the new name.
    other: Option<File<'a, P>>,
}

impl<P: Platform> Parties<'_, P> {
    #[inline(never)]
    fn outcome(&self) -> Renamed {
        Renamed {
            from: (&self.from.inode).into(),
            to: (&self.to.as_ref().unwrap_or(&self.from).inode).into(),
            file: (&self.file.inode).into(),
            other: self.other.as_ref().map(|other| (&other.inode).into()),
        }
    }
}

fn move_to(file: &mut LoadedInode, parent: InodeNo, now: Timestamp) {
    if let Ok(directory) = directory_mut(&mut file.inode) {
        directory.parent = parent;
    }
    file.inode.changed = now;
}

impl<P: Platform> Directories<P> {
    /// Moves `source` to `destination`, and makes `whiteout` under the old name if that is given.
    pub(crate) fn rename(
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
            let Some(file) = file.filter(|_| source.directory != target) else {
                continue;
            };
            if self.files.attributes(file)?.kind == FileKind::Directory {
                moves_lock.get_or_insert_with(|| self.directory_moves.lock());
                self.check_not_inside(parent, file)?;
            }
        }
        let all = [
            source.directory,
            source.file,
            target,
            other.unwrap_or(target),
        ];
        let _locks = self.files.inodes.locks.exclusive(all)?;
        self.rename_locked(source, destination, whiteout, now)
    }

    /// Makes `new`, and gives it the `name` that `file` has in `parent`.
    #[inline(never)]
    fn leave_whiteout<'a>(
        &'a self,
        transaction: &mut Transaction<'a, P>,
        parent: &mut File<'_, P>,
        name: Name<'_>,
        file: &File<'_, P>,
        new: &NewFile<'_>,
        now: Timestamp,
    ) -> Result {
        let make = |number, generation| new.inode(number, generation, parent.inode.number, now);
        let mut whiteout = self
            .files
            .file(self.files.inodes.create_in(transaction, make)?);
        new.complete(
            transaction,
            &mut whiteout,
            parent,
            self.policy_in(parent, new.content),
        )?;
        replace(transaction, parent, name, Some(file), Some(&whiteout), now)?;
        whiteout.save(transaction)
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
        // It is borrowed where it is, because a move would double the frame.
        let mut loaded = self.load_parties(source, destination);
        let parties = loaded.as_mut().map_err(|error| *error)?;
        match destination.parts() {
            (target, _, Some(other)) if other == source.directory || other == target => {
                return Err(Error::NotEmpty)
            }
            (_, _, Some(other)) if other == source.file => {}
            _ => self.move_name(parties, source, destination, whiteout, now)?,
        }
        Ok(parties.outcome())
    }

    #[inline(never)]
    fn load_parties(
        &self,
        source: Link<'_>,
        destination: Destination<'_>,
    ) -> Result<Parties<'_, P>> {
        let (target, _, other) = destination.parts();
        let (from, file) = self.load_link(source)?;
        let to = (target != source.directory)
            .then(|| self.files.load(target))
            .transpose()?;
        let other = other.map(|other| self.files.load(other)).transpose()?;
        Ok(Parties {
            from,
            file,
            to,
            other,
        })
    }

    fn move_name<'a>(
        &'a self,
        Parties {
            from,
            file,
            to,
            other,
        }: &mut Parties<'a, P>,
        source: Link<'_>,
        destination: Destination<'_>,
        whiteout: Option<&NewFile<'_>>,
        now: Timestamp,
    ) -> Result {
        let (target, name, _) = destination.parts();
        let is_exchange = matches!(destination, Destination::Exchange(_));
        // Only a replaced file can become an orphan.
        let mut transaction = match other {
            Some(other) if !is_exchange => other.begin(),
            _ => file.begin_on_any_lane(),
        }?;
        let (staged, exchanged) = (&mut transaction, other.as_ref().filter(|_| is_exchange));
        match whiteout {
            Some(new) => self.leave_whiteout(staged, from, source.name, file, new, now),
            None => replace(staged, from, source.name, Some(file), exchanged, now),
        }?;
        let parent = to.as_mut().unwrap_or(from);
        replace(staged, parent, name, other.as_ref(), Some(file), now)?;
        move_to(file, target, now);
        match other {
            Some(other) if is_exchange => move_to(other, source.directory, now),
            Some(other) => drop_link(other, file.inode.kind() == FileKind::Directory, now)?,
            None => {}
        }
        for file in [Some(from), Some(file), to.as_mut(), other.as_mut()]
            .into_iter()
            .flatten()
        {
            file.save(staged)?;
        }
        transaction.commit()
    }
}
