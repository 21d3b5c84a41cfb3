// SPDX-License-Identifier: GPL-2.0

//! Copying a directory tree of the host.
//!
//! Owners, modes, devices and extended attributes are read through the C library, so that fakeroot
//! can supply them.

use super::builder::{special, Builder, Clock, Metadata, Stamps, Time, PIECE};
use super::flags;
use super::totals::{Totals, Unread};
use crate::host_file::{open_directory, HostFile, Identity};
use crate::libc_calls::{self, Stat};
use crate::text::shown;
use anyhow::{anyhow, bail, Context};
use grainfs_engine::format::{Compression, Flags, BLOCK};
use grainfs_engine::platform::Platform;
use grainfs_engine::{FileKind, Filesystem, InodeNo, Name, NewContent};
use rustix::fd::{AsFd, OwnedFd};
use rustix::fs::{Access, AtFlags, Dir, FileType, Mode, OFlags, SeekFrom};
use rustix::io::Errno;
use std::collections::HashMap;
use std::ffi::{CStr, CString, OsStr};
use std::fs::File;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;

fn identity(stat: &Stat) -> Identity {
    (stat.st_dev, stat.st_ino)
}

/// The copy of a file, with the metadata that is set last, once the contents or the entries are
/// there.
#[derive(Clone, Copy)]
struct Unfinished {
    copy: InodeNo,
    kind: FileKind,
    stat: Stat,
    flags: Flags,
}

/// A directory that is being copied. Only the deepest is kept open, so depth costs no descriptors.
struct Level {
    directory: Unfinished,
    /// The names that are left, the next one last.
    names: Vec<CString>,
}

impl Level {
    fn new(original: &OwnedFd, directory: Unfinished) -> anyhow::Result<Self> {
        let entries =
            Dir::read_from(original)?.map(|entry| entry.map(|entry| entry.file_name().to_owned()));
        let mut names = entries.collect::<Result<Vec<CString>, Errno>>()?;
        names.retain(|name| !matches!(name.to_bytes(), b"." | b".."));
        names.sort_unstable_by(|a, b| b.cmp(a));
        Ok(Self { directory, names })
    }
}

struct Copier<'a, P: Platform> {
    builder: Builder<'a, P>,
    images: &'a [Identity],
    /// The copies of the files that have several names.
    linked: HashMap<Identity, InodeNo>,
    buffer: Vec<u8>,
    /// Whether `/proc` is mounted, through which a file can be named relative to an open directory.
    has_proc: bool,
}

/// Copies everything in `source` into the root of `filesystem`. `images` identifies the files that
/// hold the filesystem, which must not be inside `source`. Returns a line for each kind of thing
/// that was left out.
pub fn populate<P: Platform>(
    filesystem: &Filesystem<P>,
    source: &Path,
    images: &[Identity],
    stamps: impl Into<Stamps>,
) -> anyhow::Result<Vec<String>> {
    let mut copier = Copier::new(Builder::new(filesystem, stamps.into()), source, images);
    copier
        .copy_tree()
        .with_context(|| format!("cannot copy {}", shown(copier.path())))?;
    Ok(copier.builder.warnings.into_lines())
}

/// Copies `source`, a file of any kind or a tree, to the new `name` in `directory`. If `source` is
/// a symlink, it is copied as one, unless it ends in a slash. The rest is as for [`populate`].
pub fn copy_as<P: Platform>(
    filesystem: &Filesystem<P>,
    source: &Path,
    (directory, name): (InodeNo, Name<'_>),
    images: &[Identity],
    stamps: Stamps,
) -> anyhow::Result<Vec<String>> {
    let mut copier = Copier::new(Builder::new(filesystem, stamps), source, images);
    copier
        .copy_one(directory, name)
        .with_context(|| format!("cannot copy {}", shown(copier.path())))?;
    Ok(copier.builder.warnings.into_lines())
}

/// Stores the tree at `source` with a `builder` that measures, and returns the tree's totals. A
/// file that cannot be read does not stop that. Only the files whose space depends on their bytes
/// are read, and those that are sampled.
pub(super) fn measure<P: Platform>(
    builder: Builder<'_, P>,
    source: &Path,
) -> anyhow::Result<Totals> {
    let mut copier = Copier::new(builder, source, &[]);
    copier
        .copy_tree()
        .with_context(|| format!("cannot read {}", shown(copier.path())))?;
    Ok(copier.builder.totals)
}

impl<'a, P: Platform> Copier<'a, P> {
    fn new(mut builder: Builder<'a, P>, source: &Path, images: &'a [Identity]) -> Self {
        builder.warnings.path = source.to_owned();
        Self {
            builder,
            images,
            linked: HashMap::new(),
            buffer: vec![0; PIECE as usize],
            has_proc: Path::new("/proc/self/fd").is_dir(),
        }
    }

    /// The path of the file that is being copied.
    fn path(&self) -> &Path {
        &self.builder.warnings.path
    }

    fn copy_tree(&mut self) -> anyhow::Result<()> {
        let directory = rustix::fs::open(
            self.path(),
            OFlags::DIRECTORY | OFlags::CLOEXEC,
            Mode::empty(),
        )?;
        let (original, stat) = (
            HostFile::Open(directory.try_clone()?),
            libc_calls::stat(directory.as_fd())?,
        );
        let root = self.begin(&original, stat, InodeNo::ROOT, FileKind::Directory)?;
        let top = self.level(&directory, root)?;
        self.copy_below(directory, top)
    }

    fn copy_one(&mut self, directory: InodeNo, new_name: Name<'_>) -> anyhow::Result<()> {
        let source = match self.path().is_symlink() {
            true => std::path::absolute(self.path())?,
            false => self.path().canonicalize()?,
        };
        let parent = rustix::fs::open(
            source.parent().unwrap_or(&source),
            OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC,
            Mode::empty(),
        )?;
        let name = CString::new(source.file_name().unwrap_or(".".as_ref()).as_bytes())?;
        match self.enter((&parent, &name), directory, new_name)? {
            Some((below, top)) => self.copy_below(below, top),
            None => Ok(()),
        }
    }

    /// Copies the entries of the open `directory`, which `top` lists, and all that is below them.
    fn copy_below(&mut self, mut directory: OwnedFd, top: Level) -> anyhow::Result<()> {
        let mut levels = vec![top];
        while let Some(level) = levels.last_mut() {
            let Some(name) = level.names.pop() else {
                self.finish(&level.directory)?;
                levels.pop();
                if let Some(parent) = levels.last() {
                    directory = open_directory(&directory, c"..")?;
                    let found = libc_calls::stat(directory.as_fd())?;
                    if identity(&found) != identity(&parent.directory.stat) {
                        bail!("it was moved meanwhile");
                    }
                    self.builder.warnings.path.pop();
                }
                continue;
            };
            self.builder
                .warnings
                .path
                .push(OsStr::from_bytes(name.to_bytes()));
            let new_name = Name::new(name.to_bytes())?;
            match self.enter((&directory, &name), level.directory.copy, new_name) {
                Ok(Some((below, level))) => {
                    levels.push(level);
                    directory = below;
                    continue;
                }
                Ok(None) => {}
                Err(error) if self.builder.is_measuring && !error.is::<grainfs_engine::Error>() => {
                    let problem = format!("{}: {error:#}", shown(self.path()));
                    self.builder.totals.problems.push(problem);
                }
                Err(error) => return Err(error),
            }
            self.builder.warnings.path.pop();
        }
        Ok(())
    }

    fn level(&mut self, original: &OwnedFd, directory: Unfinished) -> anyhow::Result<Level> {
        let level = Level::new(original, directory)?;
        // Count the directory's size as ext4 would lay its entries out, after those for `.` and
        // `..`.
        let entries = level
            .names
            .iter()
            .map(|name| 8 + name.count_bytes().next_multiple_of(4) as u64);
        self.builder.totals.block_bytes += (24 + entries.sum::<u64>()).next_multiple_of(BLOCK);
        Ok(level)
    }

    /// Copies the entry `name` to `new_name`. If it is a directory with entries, returns the open
    /// directory and the entries that are still to be copied.
    fn enter(
        &mut self,
        (from, name): (&OwnedFd, &CStr),
        directory: InodeNo,
        new_name: Name<'_>,
    ) -> anyhow::Result<Option<(OwnedFd, Level)>> {
        let stat = libc_calls::stat_at(from.as_fd(), name)?;
        let Some(copy) = self.copy_entry((from, name), directory, new_name, &stat)? else {
            return Ok(None);
        };
        let below = open_directory(from, name)?;
        let level = self.level(&below, copy)?;
        if level.names.is_empty() {
            return self.finish(&copy).map(|()| None);
        }
        // Check that the directory can be searched, because the way back up opens its `..`.
        rustix::fs::accessat(&below, c".", Access::EXEC_OK, AtFlags::EACCESS)?;
        Ok(Some((below, level)))
    }

    /// Copies one entry. If it is a directory, returns the copy, which is still empty.
    fn copy_entry(
        &mut self,
        (from, name): (&OwnedFd, &CStr),
        directory: InodeNo,
        new_name: Name<'_>,
        stat: &Stat,
    ) -> anyhow::Result<Option<Unfinished>> {
        if self.images.contains(&identity(stat)) {
            bail!("it is the image that is being made; put the image outside the directory");
        }
        if let Some(&file) = self.linked.get(&identity(stat)) {
            self.builder.link(directory, new_name, file)?;
            return Ok(None);
        }
        let kind = FileKind::of_mode(stat.st_mode as u16)
            .ok_or_else(|| anyhow!("unknown type of file"))?;
        let target = (kind == FileKind::Symlink)
            .then(|| rustix::fs::readlinkat(from, name, []))
            .transpose()?;
        let content = match (kind, &target) {
            (_, Some(target)) => NewContent::Symlink(target.to_bytes()),
            (FileKind::Regular, _) => NewContent::Regular,
            (FileKind::Directory, _) => NewContent::Directory,
            _ => special(
                kind,
                rustix::fs::major(stat.st_rdev),
                rustix::fs::minor(stat.st_rdev),
            )?,
        };
        let copy = self.builder.create(directory, new_name, content)?;
        let original = match HostFile::new(
            from,
            OsStr::from_bytes(name.to_bytes()),
            FileType::from_raw_mode(stat.st_mode),
        )? {
            HostFile::Named(_) if !self.has_proc => HostFile::Named(self.path().to_owned()),
            original => original,
        };
        let unfinished = self.begin(&original, *stat, copy, kind)?;
        self.builder.totals.add_file(kind, stat.st_size as u64);
        match (kind, original) {
            (FileKind::Directory, _) => return Ok(Some(unfinished)),
            (FileKind::Regular, HostFile::Open(file)) => {
                self.copy_contents(&file.into(), stat, copy)?
            }
            _ => {}
        }
        if stat.st_nlink > 1 {
            self.linked.insert(identity(stat), copy);
        }
        self.finish(&unfinished)?;
        Ok(None)
    }

    /// Copies the extended attributes of `original`, and reads its flags. The policy is one of
    /// those attributes, and must be known before any contents or entries are made.
    fn begin(
        &mut self,
        original: &HostFile,
        stat: Stat,
        copy: InodeNo,
        kind: FileKind,
    ) -> anyhow::Result<Unfinished> {
        let xattrs = original
            .xattrs(&mut self.buffer)
            .context("cannot read its extended attributes")?;
        for (name, value) in &xattrs {
            self.builder.set_xattr(copy, kind, name, value)?;
        }
        let bytes: usize = xattrs
            .iter()
            .map(|(name, value)| name.len() + value.len())
            .sum();
        self.builder.totals.block_bytes += (bytes as u64).next_multiple_of(BLOCK);
        let flags = match original {
            HostFile::Open(file) => {
                let compression = self.builder.filesystem.attributes(copy)?.policy.compress;
                let is_compressed = compression != Compression::None;
                flags::read(file.as_fd(), is_compressed, &mut self.builder.warnings)
                    .context("cannot read its flags")?
            }
            HostFile::Named(_) => Flags::default(),
        };
        Ok(Unfinished {
            copy,
            kind,
            stat,
            flags,
        })
    }

    fn copy_contents(&mut self, file: &File, stat: &Stat, copy: InodeNo) -> anyhow::Result<()> {
        let size = stat.st_size as u64;
        // The space that chunks take depends on their bytes, and so do the holes of a reproducible
        // image.
        let reads = !self.builder.leaves_out_bytes(copy)? || self.builder.clock != Clock::Real;
        let mut position = 0;
        while position < size {
            let Some(Range { start, end: hole }) = next_data(file, position..size)? else {
                break;
            };
            position = hole.min((start + 1).next_multiple_of(PIECE));
            let is_sample = start == 0 && self.builder.samples.is_some();
            self.copy_piece(file, start..position, copy, reads || is_sample)?;
            self.builder.totals.add_range(start..position);
        }
        if reads && has_changed(file, stat)? {
            self.builder
                .warnings
                .add("it changed while it was read, so the copy may be incomplete");
        }
        self.builder.totals.add_size(size);
        Ok(self.builder.close(copy, size)?)
    }

    fn copy_piece(
        &mut self,
        file: &File,
        range: Range<u64>,
        copy: InodeNo,
        reads: bool,
    ) -> anyhow::Result<()> {
        if !reads {
            return Ok(Unread::fill(self.builder.filesystem, copy, range)?);
        }
        let piece = &mut self.buffer[..(range.end - range.start) as usize];
        file.read_exact_at(piece, range.start)
            .context("it shrank meanwhile, or cannot be read")?;
        Ok(self.builder.write(copy, range.start, piece)?)
    }

    fn finish(&mut self, file: &Unfinished) -> anyhow::Result<()> {
        let Unfinished {
            copy,
            kind,
            stat,
            flags,
        } = *file;
        let metadata = Metadata {
            mode: stat.st_mode as u16,
            uid: stat.st_uid,
            gid: stat.st_gid,
            accessed: Time {
                seconds: stat.st_atime,
                nanoseconds: stat.st_atime_nsec as u32,
            },
            modified: Time {
                seconds: stat.st_mtime,
                nanoseconds: stat.st_mtime_nsec as u32,
            },
            flags,
        };
        Ok(self.builder.set_metadata(copy, kind, metadata)?)
    }
}

/// Returns the first range of `file` that is not a hole, within `range`.
fn next_data(file: &File, range: Range<u64>) -> Result<Option<Range<u64>>, Errno> {
    let start = match rustix::fs::seek(file, SeekFrom::Data(range.start)) {
        Err(Errno::NXIO) => return Ok(None),
        // The source's filesystem cannot tell where the holes are.
        Err(Errno::INVAL) => return Ok(Some(range)),
        start => start?,
    };
    if start >= range.end {
        return Ok(None);
    }
    let hole = rustix::fs::seek(file, SeekFrom::Hole(start))?;
    Ok(Some(start..hole.clamp(start + 1, range.end)))
}

/// Whether `file` is no longer as `before` describes it, or has bytes beyond its size, as files in
/// `/proc` do.
fn has_changed(file: &File, before: &Stat) -> anyhow::Result<bool> {
    let version = |stat: &Stat| {
        (
            identity(stat),
            stat.st_size,
            stat.st_mtime,
            stat.st_mtime_nsec,
        )
    };
    Ok(version(&libc_calls::stat(file.as_fd())?) != version(before)
        || file.read_at(&mut [0], before.st_size as u64)? > 0)
}
