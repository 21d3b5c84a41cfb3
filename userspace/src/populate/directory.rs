// SPDX-License-Identifier: GPL-2.0

//! Copying a directory tree of the host.

use super::builder::{special, Builder, Clock, Metadata, PIECE};
use super::totals::{Totals, Unread};
use crate::host_file::{identity, open_directory, HostFile, Identity};
use crate::text::shown;
use anyhow::{anyhow, bail, Context};
use grainfs_engine::format::{BLOCK, SUB_BLOCK};
use grainfs_engine::platform::Platform;
use grainfs_engine::{FileKind, Filesystem, InodeNo, Name, NewContent, Timestamp, TINY_FILE};
use rustix::fd::OwnedFd;
use rustix::fs::{Access, AtFlags, Dir, FileType, Mode, OFlags, SeekFrom, Stat};
use rustix::io::Errno;
use std::collections::HashMap;
use std::ffi::{CStr, CString, OsStr};
use std::fs::File;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// A directory that is being copied. Only the deepest is kept open, so depth costs no descriptors.
struct Level {
    copy: InodeNo,
    stat: Stat,
    /// The names that are left, the next one last.
    names: Vec<CString>,
}

impl Level {
    fn new(directory: &OwnedFd, copy: InodeNo, stat: Stat) -> anyhow::Result<Self> {
        let entries =
            Dir::read_from(directory)?.map(|entry| entry.map(|entry| entry.file_name().to_owned()));
        let mut names = entries.collect::<Result<Vec<CString>, Errno>>()?;
        names.retain(|name| !matches!(name.to_bytes(), b"." | b".."));
        names.sort_unstable_by(|a, b| b.cmp(a));
        Ok(Self { copy, stat, names })
    }
}

struct Copier<'a, P: Platform> {
    builder: Builder<'a, P>,
    images: &'a [Identity],
    /// Whether it leaves out the contents, and goes on after a file that it cannot read.
    measuring: bool,
    /// The copies of the files that have several names.
    linked: HashMap<Identity, InodeNo>,
    buffer: Vec<u8>,
    /// What is being copied.
    path: PathBuf,
    totals: Totals,
}

/// Copies all that is in `source` into the root of `filesystem`, which lies in the files `images`.
pub fn populate<P: Platform>(
    filesystem: &Filesystem<P>,
    source: &Path,
    images: &[Identity],
    clock: Clock,
) -> anyhow::Result<()> {
    let mut copier = Copier { images, ..Copier::new(filesystem, source, clock) };
    copier.copy_tree().with_context(|| format!("cannot copy {}", shown(&copier.path)))
}

/// Like [`populate`], but files that are not in chunks get their space and not their bytes.
pub fn measure<P: Platform>(filesystem: &Filesystem<P>, source: &Path) -> anyhow::Result<Totals> {
    let mut copier = Copier { measuring: true, ..Copier::new(filesystem, source, Clock::Real) };
    copier.copy_tree().with_context(|| format!("cannot read {}", shown(&copier.path)))?;
    Ok(copier.totals)
}

impl<'a, P: Platform> Copier<'a, P> {
    fn new(filesystem: &'a Filesystem<P>, source: &Path, clock: Clock) -> Self {
        Self {
            builder: Builder { filesystem, clock },
            images: &[],
            measuring: false,
            linked: HashMap::new(),
            buffer: vec![0; PIECE as usize],
            path: source.to_owned(),
            totals: Totals::default(),
        }
    }

    fn copy_tree(&mut self) -> anyhow::Result<()> {
        let mut directory =
            rustix::fs::open(&self.path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        self.copy_xattrs(&HostFile::Open(directory.try_clone()?), InodeNo::ROOT)?;
        let mut levels =
            vec![self.level(&directory, InodeNo::ROOT, rustix::fs::fstat(&directory)?)?];
        while let Some(level) = levels.last_mut() {
            let Some(name) = level.names.pop() else {
                self.set_attributes(level.copy, &level.stat)?;
                levels.pop();
                if let Some(parent) = levels.last() {
                    directory = open_directory(&directory, c"..")?;
                    if identity(&rustix::fs::fstat(&directory)?) != identity(&parent.stat) {
                        bail!("it was moved meanwhile");
                    }
                    self.path.pop();
                }
                continue;
            };
            self.path.push(OsStr::from_bytes(name.to_bytes()));
            match self.enter(&directory, level.copy, &name) {
                Ok(Some((below, level))) => {
                    levels.push(level);
                    directory = below;
                    continue;
                }
                Ok(None) => {}
                Err(error) if self.measuring && !error.is::<grainfs_engine::Error>() => {
                    self.totals.problems.push(format!("{}: {error:#}", shown(&self.path)));
                }
                Err(error) => return Err(error),
            }
            self.path.pop();
        }
        Ok(())
    }

    fn level(&mut self, directory: &OwnedFd, copy: InodeNo, stat: Stat) -> anyhow::Result<Level> {
        let level = Level::new(directory, copy, stat)?;
        // As ext4 lays entries out, after those for . and ..
        let entries =
            level.names.iter().map(|name| 8 + name.count_bytes().next_multiple_of(4) as u64);
        self.totals.block_bytes += (24 + entries.sum::<u64>()).next_multiple_of(BLOCK);
        Ok(level)
    }

    /// Copies `name`. If it is a directory with entries, returns it with those still to be copied.
    fn enter(
        &mut self,
        from: &OwnedFd,
        directory: InodeNo,
        name: &CStr,
    ) -> anyhow::Result<Option<(OwnedFd, Level)>> {
        let stat = rustix::fs::statat(from, name, AtFlags::SYMLINK_NOFOLLOW)?;
        let Some(copy) = self.copy_entry(from, directory, name, &stat)? else { return Ok(None) };
        let below = open_directory(from, name)?;
        let level = self.level(&below, copy, stat)?;
        if level.names.is_empty() {
            return self.set_attributes(copy, &stat).map(|()| None);
        }
        // A directory that cannot be searched has no way back up.
        rustix::fs::accessat(&below, c".", Access::EXEC_OK, AtFlags::EACCESS)?;
        Ok(Some((below, level)))
    }

    /// Copies one entry. If it is a directory, returns the copy, which is still empty.
    fn copy_entry(
        &mut self,
        from: &OwnedFd,
        directory: InodeNo,
        name: &CStr,
        stat: &Stat,
    ) -> anyhow::Result<Option<InodeNo>> {
        if self.images.contains(&identity(stat)) {
            bail!("it is the image that is being made; put the image outside the directory");
        }
        let new_name = Name::new(name.to_bytes())?;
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
            _ => special(kind, rustix::fs::major(stat.st_rdev), rustix::fs::minor(stat.st_rdev))?,
        };
        let copy = self.builder.create(directory, new_name, content)?;
        let original = HostFile::new(
            from,
            OsStr::from_bytes(name.to_bytes()),
            FileType::from_raw_mode(stat.st_mode),
        )?;
        self.copy_xattrs(&original, copy)?;
        self.totals.files += 1;
        self.totals.block_bytes += SUB_BLOCK;
        match (kind, original) {
            (FileKind::Directory, _) => return Ok(Some(copy)),
            // As on ext4, a shorter target is in the inode.
            (FileKind::Symlink, _) if stat.st_size >= 60 => self.totals.block_bytes += BLOCK,
            (FileKind::Regular, HostFile::Open(file)) => {
                self.copy_contents(&file.into(), stat.st_size as u64, copy)?
            }
            _ => {}
        }
        if stat.st_nlink > 1 {
            self.linked.insert(identity(stat), copy);
        }
        self.set_attributes(copy, stat)?;
        Ok(None)
    }

    fn copy_xattrs(&mut self, original: &HostFile, copy: InodeNo) -> anyhow::Result<()> {
        let xattrs =
            original.xattrs(&mut self.buffer).context("cannot read its extended attributes")?;
        xattrs.iter().try_for_each(|(name, value)| self.builder.set_xattr(copy, name, value))?;
        let bytes: usize = xattrs.iter().map(|(name, value)| name.len() + value.len()).sum();
        self.totals.block_bytes += (bytes as u64).next_multiple_of(BLOCK);
        Ok(())
    }

    fn copy_contents(&mut self, file: &File, size: u64, copy: InodeNo) -> anyhow::Result<()> {
        // What chunks take depends on their bytes.
        let reads = !self.measuring || self.builder.filesystem.attributes(copy)?.chunked;
        let mut position = 0;
        while position < size {
            let start = match rustix::fs::seek(file, SeekFrom::Data(position)) {
                Err(Errno::NXIO) => break,
                start => start?.min(size),
            };
            let hole = rustix::fs::seek(file, SeekFrom::Hole(start))?;
            position = hole.min(size).min((start + 1).next_multiple_of(PIECE));
            self.copy_piece(file, start..position, copy, reads)?;
            self.totals.block_bytes += position.next_multiple_of(BLOCK) - start / BLOCK * BLOCK;
        }
        self.totals.tiny_bytes +=
            if size <= TINY_FILE { size.next_multiple_of(SUB_BLOCK) } else { 0 };
        self.totals.file_bytes = self.totals.file_bytes.saturating_add(size);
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
        file.read_exact_at(piece, range.start).context("it shrank meanwhile, or cannot be read")?;
        Ok(self.builder.write(copy, range.start, piece)?)
    }

    fn set_attributes(&self, copy: InodeNo, stat: &Stat) -> anyhow::Result<()> {
        let metadata = Metadata {
            mode: stat.st_mode as u16,
            uid: stat.st_uid,
            gid: stat.st_gid,
            accessed: Timestamp::new(stat.st_atime, stat.st_atime_nsec as u32),
            modified: Timestamp::new(stat.st_mtime, stat.st_mtime_nsec as u32),
        };
        Ok(self.builder.set_metadata(copy, metadata)?)
    }
}
