// SPDX-License-Identifier: GPL-2.0

//! Moving a name, in one transaction.

use super::create::NewFile;
use super::entries::{directory_mut, directory_of, replace};
use super::link::drop_link;
use super::{Directories, Link};
use crate::file::dictionary::Held;
use crate::file::File;
use crate::format::{FileKind, InodeNo, Name, Timestamp};
use crate::inode::{Attributes, LoadedInode};
use crate::platform::{Mutex, Platform};
use crate::store::Transaction;
use crate::{Error, Result, Structure};
use core::num::NonZeroU64;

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
struct Parties<'p, 'a, P: Platform> {
    from: &'p mut File<'a, P>,
    file: &'p mut File<'a, P>,
    /// The directory of the new name, or `None` if the rename stays within one directory.
    to: Option<&'p mut File<'a, P>>,
    /// The file that has the new name.
    other: Option<&'p mut File<'a, P>>,
}

impl<P: Platform> Parties<'_, '_, P> {
    /// Fails unless each directory that changes its parent has been `checked` against that very
    /// parent. A caller that holds no reference to a file can have it deleted, and its number given
    /// to another, between that check and the locks.
    #[inline(never)]
    fn check_identities(&self, checked: [Option<u32>; 2], is_exchange: bool) -> Result {
        let Some(to) = self.to.as_deref() else {
            return Ok(());
        };
        let exchanged = self.other.as_deref().filter(|_| is_exchange);
        let moves = [(Some(&*self.file), to), (exchanged, &*self.from)];
        for ((file, parent), checked) in moves.into_iter().zip(checked) {
            let is_directory = file.is_some_and(|it| it.inode.kind() == FileKind::Directory);
            if is_directory && checked != Some(parent.inode.generation) {
                return Err(Error::NotFound);
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn outcome(&self) -> Renamed {
        let from = (&self.from.inode).into();
        Renamed {
            from,
            to: self.to.as_ref().map_or(from, |to| (&to.inode).into()),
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
        let (mut moves_lock, mut checked) = (None, [None; 2]);
        let moves = [(Some(source.file), target), (exchanged, source.directory)];
        for ((file, parent), checked) in moves.into_iter().zip(&mut checked) {
            let Some(file) = file.filter(|_| source.directory != target) else {
                continue;
            };
            if self.files.attributes(file)?.kind == FileKind::Directory {
                moves_lock.get_or_insert_with(|| self.directory_moves.lock());
                *checked = Some(self.files.attributes(parent)?.generation);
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
        self.rename_locked(source, destination, checked, whiteout, now)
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
        self.heritage(&parent.inode, &Held::NONE, new)
            .apply(&mut whiteout.inode);
        new.complete(transaction, &mut whiteout)?;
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

    /// For the file that moves, and for the one that it is exchanged with, `checked` has the
    /// generation of the new parent if [`Self::check_not_inside`] has passed for it.
    #[inline(never)]
    fn rename_locked(
        &self,
        source: Link<'_>,
        destination: Destination<'_>,
        checked: [Option<u32>; 2],
        whiteout: Option<&NewFile<'_>>,
        now: Timestamp,
    ) -> Result<Renamed> {
        let (target, _, other) = destination.parts();
        let (mut from, mut file) = (
            self.files.load(source.directory)?,
            self.files.load(source.file)?,
        );
        let (mut to, mut replaced) = (None, None);
        if target != source.directory {
            self.load_into(&mut to, target)?;
        }
        if let Some(other) = other {
            self.load_into(&mut replaced, other)?;
        }
        let mut parties = Parties {
            from: &mut from,
            file: &mut file,
            to: to.as_mut(),
            other: replaced.as_mut(),
        };
        parties.check_identities(checked, matches!(destination, Destination::Exchange(_)))?;
        match other {
            Some(other) if other == source.directory || other == target => {
                return Err(Error::NotEmpty)
            }
            Some(other) if other == source.file => {}
            _ => self.move_name(&mut parties, source, destination, whiteout, now)?,
        }
        Ok(parties.outcome())
    }

    /// Loads `number` into `place`, in a frame of its own.
    #[inline(never)]
    fn load_into<'a>(&'a self, place: &mut Option<File<'a, P>>, number: InodeNo) -> Result {
        *place = Some(self.files.load(number)?);
        Ok(())
    }

    #[inline(never)]
    fn move_name<'a>(
        &'a self,
        Parties {
            from,
            file,
            to,
            other,
        }: &mut Parties<'_, 'a, P>,
        source: Link<'_>,
        destination: Destination<'_>,
        whiteout: Option<&NewFile<'_>>,
        now: Timestamp,
    ) -> Result {
        let (target, name, _) = destination.parts();
        let is_exchange = matches!(destination, Destination::Exchange(_));
        if let Some(to) = to {
            to.check_same_project(file)?;
            (other.as_deref().filter(|_| is_exchange))
                .map_or(Ok(()), |it| from.check_same_project(it))?;
        }
        let _account = whiteout.map(|new| new.open_account(from)).transpose()?;
        // Only a replaced file can become an orphan.
        let mut transaction = match other {
            Some(other) if !is_exchange => other.begin(),
            _ => file.begin_on_any_lane(),
        }?;
        let (staged, exchanged) = (&mut transaction, other.as_deref().filter(|_| is_exchange));
        // The lookup of the new name can have left its leaf at hand, for the first edit. But within
        // a small directory the old name goes first, so that a full device needs no room for both.
        let version = NonZeroU64::new(self.files.inodes.locks.version(target)?.count);
        to.as_mut().unwrap_or(from).version = version;
        // It also does if both names are the same, or the new entry would pass for the old one.
        let adds_first = to.is_some()
            || directory_of(&from.inode)?.entries.level() > 1
                && name.as_bytes() != source.name.as_bytes();
        for is_addition in [adds_first, !adds_first] {
            match (is_addition, whiteout) {
                (true, _) => {
                    let parent = to.as_mut().unwrap_or(from);
                    replace(staged, parent, name, other.as_deref(), Some(file), now)
                }
                (false, Some(new)) => {
                    self.leave_whiteout(staged, from, source.name, file, new, now)
                }
                (false, None) => replace(staged, from, source.name, Some(file), exchanged, now),
            }?;
        }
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
