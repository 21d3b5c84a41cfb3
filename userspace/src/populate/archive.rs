// SPDX-License-Identifier: GPL-2.0

//! Unpacking a tar archive into a filesystem.
//!
//! The archive's names are resolved within the new filesystem, as after a chroot: `/` is that
//! filesystem's root, and `..` and symlinks cannot lead out.

use super::builder::{special, Builder, Metadata, Stamps, PIECE};
use super::tar::{decompressed, Kind, Member, Members, Volume};
use super::totals::Totals;
use crate::edit;
use crate::paths::{self, LastLink, Place};
use crate::text::{escaped, shown};
use anyhow::{bail, ensure, Context, Result};
use grainfs_engine::format::{BLOCK, MAX_FILE_SIZE};
use grainfs_engine::platform::Platform;
use grainfs_engine::{FileKind, Filesystem, InodeNo, Name, NewContent};
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

/// A tar archive whose first header has been found sound.
pub struct Archive {
    first: Volume,
    /// The later volumes, if the archive was made with `tar --multi-volume`.
    later: Vec<Volume>,
}

/// Opens the file at `path`, or for `-`, the standard input.
pub(super) fn open_file(path: &Path) -> Result<File> {
    let file = match path == Path::new("-") {
        true => io::stdin().as_fd().try_clone_to_owned()?.into(),
        false => File::open(path)?,
    };
    ensure!(
        !file.is_terminal(),
        "it is a terminal; name an archive, or pipe one in"
    );
    Ok(file)
}

impl Archive {
    /// Takes the archive from `file`, which can be compressed, and was opened as `path`.
    pub fn from_file(path: &Path, file: File) -> Result<Self> {
        Self::from_reader(shown(path), decompressed(file, path)?)
    }

    /// Takes the archive from `input`, which is not compressed. Messages call it `name`.
    pub fn from_reader(name: String, input: impl Read + 'static) -> Result<Self> {
        let mut first = Volume::new(name, input);
        ensure!(
            first.starts_an_archive()?,
            "it is neither a directory nor a tar archive"
        );
        Ok(Self {
            first,
            later: Vec::new(),
        })
    }

    /// Adds `file`, which can be compressed, and was opened as `path`, as the next volume.
    pub fn add_file(&mut self, path: &Path, file: File) -> Result<()> {
        self.add_volume(shown(path), decompressed(file, path)?);
        Ok(())
    }

    /// Adds `input`, which is not compressed, as the next volume. Messages call it `name`.
    pub fn add_volume(&mut self, name: String, input: impl Read + 'static) {
        self.later.push(Volume::new(name, input));
    }

    /// Creates the archive's members in the root of `filesystem`. A later member replaces an
    /// earlier one of the same name. Returns a line for each kind of thing that was left out.
    pub fn unpack<P: Platform>(
        self,
        filesystem: &Filesystem<P>,
        stamps: impl Into<Stamps>,
    ) -> Result<Vec<String>> {
        let unpacked = self.unpack_with(Builder::new(filesystem, stamps.into()));
        unpacked.map(|(warnings, _)| warnings)
    }

    /// Stores the archive's members in `filesystem` to measure them, and returns their totals.
    pub(super) fn measure<P: Platform>(self, builder: Builder<'_, P>) -> Result<Totals> {
        self.unpack_with(builder).map(|(_, totals)| totals)
    }

    fn unpack_with<P: Platform>(self, builder: Builder<'_, P>) -> Result<(Vec<String>, Totals)> {
        const UNREADABLE: &str = "cannot read the archive";
        let mut unpacker = Unpacker {
            builder,
            members: Members::new(self.first, self.later),
            directories: BTreeMap::new(),
            buffer: Vec::new(),
        };
        while let Some(member) = unpacker
            .members
            .next(&mut unpacker.builder.warnings)
            .context(UNREADABLE)?
        {
            unpacker
                .add(&member)
                .with_context(|| format!("cannot copy {}", escaped(&member.path)))?;
        }
        let Unpacker {
            mut builder,
            members,
            directories,
            ..
        } = unpacker;
        let about_the_end = members.finish().context(UNREADABLE)?;
        for (directory, (path, metadata)) in directories {
            builder.warnings.path = path;
            builder.set_metadata(directory, FileKind::Directory, metadata)?;
        }
        let mut warnings = builder.warnings.into_lines();
        warnings.extend(about_the_end.map(str::to_owned));
        Ok((warnings, builder.totals))
    }
}

struct Unpacker<'a, P: Platform> {
    builder: Builder<'a, P>,
    members: Members,
    /// The directories get their metadata last, because each new entry changes their times.
    directories: BTreeMap<InodeNo, (PathBuf, Metadata)>,
    buffer: Vec<u8>,
}

impl<P: Platform> Unpacker<'_, P> {
    /// Follows `path`, and creates the directories that are missing on the way.
    fn locate(&self, path: &[u8]) -> Result<Place> {
        let make =
            |directory, name: Name<'_>| self.builder.create(directory, name, NewContent::Directory);
        paths::locate(self.builder.filesystem, path, LastLink::Keep, Some(&make))
    }

    /// Removes the file at `place`, if there is one, and returns the name that is then free.
    fn vacate<'p>(&mut self, place: &'p Place) -> Result<Name<'p>> {
        let name = place.name.as_deref();
        let name = Name::new(name.context("that is the name of a directory")?)?;
        if let Some(old) = &place.file {
            let (filesystem, now) = (self.builder.filesystem, self.builder.clock.now());
            edit::remove_link(filesystem, place.directory(), name, old, now)?;
            self.directories.remove(&old.number);
        }
        Ok(name)
    }

    fn add(&mut self, member: &Member) -> Result<()> {
        let Kind::File(kind) = member.kind else {
            return self.add_link(member);
        };
        let content = match kind {
            FileKind::Directory => NewContent::Directory,
            FileKind::Regular => NewContent::Regular,
            FileKind::Symlink => NewContent::Symlink(&member.target),
            _ => special(kind, member.device[0], member.device[1])?,
        };
        let is_directory = kind == FileKind::Directory;
        let place = self.locate(&member.path)?;
        let file = match place.file {
            Some(old) if is_directory && old.kind == FileKind::Directory => old.number,
            _ if member.path.rsplit(|&byte| byte == b'/').next() == Some(b"..") => {
                bail!("that is the name of a directory")
            }
            _ => {
                let name = self.vacate(&place)?;
                self.builder.create(place.directory(), name, content)?
            }
        };
        // The policy is an extended attribute, and must be set before the contents are written.
        for (name, value) in &member.xattrs {
            self.builder.set_xattr(file, kind, name, value)?;
        }
        if file != InodeNo::ROOT {
            self.builder
                .totals
                .add_file(kind, member.target.len() as u64);
        }
        if is_directory {
            self.builder.totals.block_bytes += BLOCK;
            self.directories
                .insert(file, (self.builder.warnings.path.clone(), member.metadata));
            return Ok(());
        }
        if kind == FileKind::Regular {
            self.fill(file, member)?;
        }
        Ok(self.builder.set_metadata(file, kind, member.metadata)?)
    }

    fn add_link(&mut self, member: &Member) -> Result<()> {
        let file = self
            .locate(&member.target)?
            .file
            .filter(|file| file.kind != FileKind::Directory)
            .with_context(|| {
                format!(
                    "it is a link to {}, which is no earlier file",
                    escaped(&member.target)
                )
            })?;
        let place = self.locate(&member.path)?;
        if place.file.is_some_and(|old| old.number == file.number) {
            return Ok(());
        }
        let name = self.vacate(&place)?;
        Ok(self.builder.link(place.directory(), name, file.number)?)
    }

    fn fill(&mut self, file: InodeNo, member: &Member) -> Result<()> {
        ensure!(
            member.layout.size <= MAX_FILE_SIZE,
            "it is larger than a file can be, 64 TiB"
        );
        for range in &member.layout.stored {
            self.builder.totals.add_range(range.clone());
            let mut start = range.start;
            while start < range.end {
                let len = (range.end - start).min(PIECE - start % PIECE);
                self.buffer.resize(len as usize, 0);
                self.members.read(&mut self.buffer)?;
                self.builder.write(file, start, &self.buffer)?;
                start += len;
            }
        }
        self.builder.totals.add_size(member.layout.size);
        Ok(self.builder.close(file, member.layout.size)?)
    }
}
