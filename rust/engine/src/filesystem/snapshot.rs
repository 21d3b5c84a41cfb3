// SPDX-License-Identifier: GPL-2.0

//! Making a copy of a tree whose files share their contents with the originals, and removing one
//! that has not been finished.

use super::sharing::Aim;
use super::Filesystem;
use crate::dir::entries::Entry;
use crate::dir::{Changed, Link};
use crate::file::share::RangePair;
use crate::file::File;
use crate::format::{
    Body, FileKind, FileOffset, Inode, InodeNo, Name, Timestamp, XattrName, BLOCK, MAX_TARGET,
    MAX_XATTR_VALUE,
};
use crate::platform::{Platform, Vector};
use crate::sorted_set::SortedSet;
use crate::stack::apart;
use crate::store::data::Buffer;
use crate::{Error, Result, Structure};

/// The entries of a directory that are read at once.
const BATCH_ENTRIES: usize = 64;

/// Runs a change, which is its second argument, while the regular file that its first argument
/// names is not mapped.
pub type WithoutMappings<'a> = &'a dyn Fn(InodeNo, &dyn Fn() -> Result) -> Result;

/// What [`Filesystem::snapshot`] has made.
#[must_use]
pub struct UnnamedSnapshot {
    /// The top of the copy. It is an orphan until [`Filesystem::name_snapshot`] or
    /// [`Filesystem::delete`].
    pub top: InodeNo,
    /// What has kept the copy from becoming whole, if anything. The caller then deletes `top`, for
    /// which it need not hold up any writer.
    pub outcome: Result,
}

/// Names, each with a `T`, that outlive the lock under which they were read.
struct Names<P: Platform, T: Send + Sync> {
    bytes: P::Vector<u8>,
    /// Where each name ends in `bytes`.
    ends: P::Vector<(usize, T)>,
}

impl<P: Platform, T: Copy + Send + Sync> Names<P, T> {
    fn new() -> Result<Self> {
        Ok(Self {
            bytes: Vector::with_capacity(0)?,
            ends: Vector::with_capacity(0)?,
        })
    }

    fn push(&mut self, name: &[u8], tag: T) -> Result {
        name.iter().try_for_each(|&byte| self.bytes.push(byte))?;
        self.ends.push((self.bytes.len(), tag))
    }

    fn iter(&self) -> impl Iterator<Item = (&[u8], T)> {
        self.ends.iter().scan(0, |start, &(end, tag)| {
            Some((self.bytes.get(core::mem::replace(start, end)..end)?, tag))
        })
    }
}

/// A snapshot that is being made.
struct Copier<'a, P: Platform> {
    filesystem: &'a Filesystem<P>,
    without_mappings: WithoutMappings<'a>,
    now: Timestamp,
    /// The directory that is being copied as a whole.
    source: InodeNo,
    /// The directories whose entries have yet to be copied, each with its copy.
    pending: P::Vector<(InodeNo, InodeNo)>,
    /// The files with several links that have been copied, each with its copy.
    linked: SortedSet<P, (InodeNo, InodeNo)>,
    /// Room for a symlink's target, or for the value of an extended attribute.
    buffer: Buffer<P>,
}

impl<P: Platform> Filesystem<P> {
    /// Copies the tree of the directory `source`, with its hard links, owners, times, policies and
    /// extended attributes. Regular files share their contents with the originals. The caller keeps
    /// the tree from changing meanwhile. If this fails, nothing of the copy has been made.
    pub fn snapshot(
        &self,
        source: InodeNo,
        without_mappings: WithoutMappings<'_>,
        now: Timestamp,
    ) -> Result<UnnamedSnapshot> {
        self.files().check_writable()?;
        self.parent(source)?;
        self.list_inherited_orphans()?;
        let copier = &mut Copier {
            filesystem: self,
            without_mappings,
            now,
            source,
            pending: Vector::with_capacity(1)?,
            linked: SortedSet::new()?,
            buffer: Buffer::of_len(MAX_XATTR_VALUE.max(MAX_TARGET))?,
        };
        let top = copier.create(source, None)?;
        let outcome = copier
            .complete(source, top)
            .and_then(|()| copier.copy_pending());
        Ok(UnnamedSnapshot {
            top: top.number,
            outcome,
        })
    }

    /// Fails if `directory` would refuse a snapshot of `source`, because of its project.
    pub fn check_snapshot_place(&self, source: InodeNo, directory: InodeNo) -> Result {
        let _locks = self.files().inodes.locks.exclusive([source, directory])?;
        (self.files().load(directory)?).check_same_project(&self.files().load(source)?)
    }

    /// Makes `link` the name of the top that [`Self::snapshot`] has returned.
    pub fn name_snapshot(&self, link: Link<'_>, now: Timestamp) -> Result<Changed> {
        self.retry_with_space(1, || self.directories.name_snapshot(link, now))
    }

    /// Up to [`BATCH_ENTRIES`] entries of `directory` from the position `from` on, and the position
    /// of the others if there are any.
    #[inline(never)]
    fn read_batch(&self, directory: InodeNo, from: u64) -> Result<(Batch<P>, Option<u64>)> {
        let (mut batch, mut outcome) = (Batch::<P>::new()?, Ok(()));
        let (mut last, mut next) = (None, None);
        self.read_directory(directory, from, |entry: Entry<'_>| {
            // Entries with one position can only be read together.
            let is_new = last.replace(entry.position) != Some(entry.position);
            next = (is_new && batch.ends.len() >= BATCH_ENTRIES).then_some(entry.position);
            if next.is_none() {
                outcome = batch.push(entry.name.as_bytes(), (entry.file, entry.kind));
            }
            next.is_none() && outcome.is_ok()
        })?;
        outcome.map(|()| (batch, next))
    }

    /// Fails unless `directory` records `parent`, and is not `top`. A walk that checks this for
    /// each directory that it enters cannot loop.
    fn check_descent(&self, top: InodeNo, parent: InodeNo, directory: InodeNo) -> Result {
        let is_below = directory != top && apart(|| self.parent(directory))? == parent;
        Structure::Directory(parent).require(is_below, "it names a directory of another parent")
    }

    /// Removes all that is below `top`, which is the top of an unfinished snapshot, and takes its
    /// link.
    #[inline(never)]
    pub(super) fn dismantle_snapshot(&self, top: InodeNo) -> Result {
        let mut directory = top;
        loop {
            let (batch, _) = self.read_batch(directory, 0)?;
            directory = match self.remove_batch(directory, &batch)? {
                Some(full) => self.check_descent(top, directory, full).map(|()| full)?,
                None if !batch.ends.is_empty() => directory,
                None if directory == top => break,
                None => apart(|| self.parent(directory))?,
            };
        }
        apart(|| {
            self.files().change(top, |file| {
                file.inode.links = 0;
                file.commit(file.begin()?)
            })
        })
    }

    /// Removes and deletes the files of `batch` from `directory`. It stops at a directory that has
    /// entries, and returns that.
    #[inline(never)]
    fn remove_batch(&self, directory: InodeNo, batch: &Batch<P>) -> Result<Option<InodeNo>> {
        for (name, (file, kind)) in batch.iter() {
            let link = Link {
                directory,
                name: Name::new(name)?,
                file,
            };
            let unlink =
                || (self.directories).unlink(link, kind == FileKind::Directory, Timestamp(0));
            match apart(|| unlink().map(drop)) {
                Err(Error::NotEmpty) => return Ok(Some(file)),
                outcome => outcome?,
            }
            self.then_collect(|| self.delete_file(file))?;
            P::relax();
        }
        Ok(None)
    }
}

/// Entries of a directory: their names, files and kinds.
type Batch<P> = Names<P, (InodeNo, FileKind)>;

/// A file that has been made like another, and what it has yet to get of that.
#[derive(Clone, Copy)]
struct Likeness {
    number: InodeNo,
    kind: FileKind,
    /// The size of the original.
    size: u64,
    has_xattrs: bool,
    has_other_links: bool,
}

impl<P: Platform> Copier<'_, P> {
    #[inline(never)]
    fn copy_pending(&mut self) -> Result {
        while let Some((original, copy)) = self.pending.pop() {
            let mut position = Some(0);
            while let Some(from) = position {
                let batch;
                (batch, position) = self.filesystem.read_batch(original, from)?;
                for (name, (file, _)) in batch.iter() {
                    self.copy_entry((original, file), copy, Name::new(name)?)?;
                    if P::is_interrupted() {
                        return Err(Error::Interrupted);
                    }
                    P::relax();
                }
            }
        }
        Ok(())
    }

    /// Copies `original`, which is in `parent`, to `name` in `directory`.
    #[inline(never)]
    fn copy_entry(
        &mut self,
        (parent, original): (InodeNo, InodeNo),
        directory: InodeNo,
        name: Name<'_>,
    ) -> Result {
        let filesystem = self.filesystem;
        let known = self.linked.first_from((original, InodeNo(0)));
        if let Some((_, file)) = known.filter(|it| it.0 == original) {
            let link = Link {
                directory,
                name,
                file,
            };
            return filesystem.retry_with_space(1, || filesystem.directories.link_quietly(link));
        }
        let copy = self.create(original, Some((directory, name)))?;
        if copy.kind == FileKind::Directory {
            filesystem.check_descent(self.source, parent, original)?;
        }
        self.complete(original, copy)
    }

    /// Makes a file like `original` at `place`, or as the top.
    #[inline(never)]
    fn create(
        &mut self,
        original: InodeNo,
        place: Option<(InodeNo, Name<'_>)>,
    ) -> Result<Likeness> {
        let (filesystem, buffer) = (self.filesystem, &mut *self.buffer);
        let read = |file: &File<'_, P>| match file.inode.body {
            _ if file.inode.is_nameless || file.inode.links == 0 => Err(Error::NotFound),
            Body::Symlink(_) => Ok((file.inode, file.read_target(buffer)?.len())),
            _ => Ok((file.inode, 0)),
        };
        let (inode, len): (Inode, _) = apart(|| filesystem.files().with_shared(original, read))?;
        let model = (&inode, self.buffer.get(..len).unwrap_or_default());
        let create = || filesystem.directories.create_like(model, place, self.now);
        Ok(Likeness {
            number: filesystem.retry_with_space(1, create)?,
            kind: inode.kind(),
            size: inode.size,
            has_xattrs: !inode.xattrs.is_empty(),
            has_other_links: inode.links > 1,
        })
    }

    /// Gives `copy` the extended attributes and the contents of `original`.
    #[inline(always)]
    fn complete(&mut self, original: InodeNo, copy: Likeness) -> Result {
        if copy.has_xattrs {
            self.copy_xattrs(original, copy.number)?;
        }
        if copy.has_other_links {
            self.linked.insert((original, copy.number))?;
        }
        let pair = RangePair {
            source: original,
            from: FileOffset(0),
            target: copy.number,
            to: FileOffset(0),
            len: copy.size,
        };
        match copy.kind {
            FileKind::Directory => self.pending.push((original, copy.number)),
            FileKind::Regular if copy.size > 0 => {
                (self.without_mappings)(original, &|| self.filesystem.share(pair, Aim::Snapshot))
            }
            _ => Ok(()),
        }
    }

    #[inline(never)]
    fn copy_xattrs(&mut self, original: InodeNo, copy: InodeNo) -> Result {
        let (filesystem, mut names) = (self.filesystem, Names::<P, ()>::new()?);
        let list = |file: &File<'_, P>| file.list_xattrs(|name| names.push(name.as_bytes(), ()));
        apart(|| filesystem.files().with_shared(original, list))?;
        for (name, ()) in names.iter() {
            let name = XattrName::new(name)?;
            let read = |file: &File<'_, P>| file.read_xattr(name, Some(&mut self.buffer));
            let len = apart(|| filesystem.files().with_shared(original, read))?;
            let value = self.buffer.get(..len).ok_or(Error::OutOfRange)?;
            filesystem.change(copy, len as u64 / BLOCK + 1, |file| {
                let mut transaction = file.begin()?;
                file.put_xattr(&mut transaction, name, Some(value))?;
                file.commit(transaction)
            })?;
        }
        Ok(())
    }
}
