// SPDX-License-Identifier: GPL-2.0

//! Unpacking a tar archive into a filesystem.
//!
//! The archive's names are resolved within the new filesystem, as after a chroot: `/` is that
//! filesystem's root, and `..` and symlinks cannot lead out.

use super::builder::{special, Builder, Clock, Metadata, PIECE};
use super::tar::{decompressed, Kind, Member, Members, Volume};
use crate::text::{escaped, shown};
use anyhow::{bail, ensure, Context, Result};
use grainfs_engine::format::{MAX_FILE_SIZE, MAX_TARGET};
use grainfs_engine::platform::Platform;
use grainfs_engine::{Attributes, Error, FileKind, Filesystem, InodeNo, Link, Name, NewContent};
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

/// The most symlinks in one path, which is the limit that Linux has.
const MOST_SYMLINKS: usize = 40;

/// A tar archive whose first header has been found sound.
pub struct Archive {
    first: Volume,
    /// The later volumes, if the archive was made with `tar --multi-volume`.
    later: Vec<Volume>,
}

/// Opens the file at `path`, or for `-`, the standard input, and decompresses it if need be.
fn open_volume(path: &Path) -> Result<Box<dyn Read>> {
    let file = match path == Path::new("-") {
        true => io::stdin().as_fd().try_clone_to_owned()?.into(),
        false => File::open(path)?,
    };
    ensure!(
        !file.is_terminal(),
        "it is a terminal; name an archive, or pipe one in"
    );
    decompressed(file, path)
}

impl Archive {
    /// Opens the file at `path`, or for `-`, the standard input. Either can be compressed.
    pub fn open(path: &Path) -> Result<Self> {
        Self::from_reader(shown(path), open_volume(path)?)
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

    /// Adds the file at `path` as the next volume.
    pub fn open_next_volume(&mut self, path: &Path) -> Result<()> {
        self.add_volume(shown(path), open_volume(path)?);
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
        clock: Clock,
    ) -> Result<Vec<String>> {
        const UNREADABLE: &str = "cannot read the archive";
        let mut unpacker = Unpacker {
            builder: Builder::new(filesystem, clock),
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
        Ok(warnings)
    }
}

struct Unpacker<'a, P: Platform> {
    builder: Builder<'a, P>,
    members: Members,
    /// The directories get their metadata last, because each new entry changes their times.
    directories: BTreeMap<InodeNo, (PathBuf, Metadata)>,
    buffer: Vec<u8>,
}

/// Splits `path` into its names, leaving out `.` and empty names.
fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/')
        .filter(|name| !matches!(*name, b"" | b"."))
}

impl<P: Platform> Unpacker<'_, P> {
    fn find(&self, directory: InodeNo, name: Name<'_>) -> Result<Option<Attributes>> {
        match self.builder.filesystem.lookup(directory, name) {
            Err(Error::NotFound) => Ok(None),
            found => Ok(Some(found?)),
        }
    }

    /// Returns the directory that holds `path`, and the last name of `path`. There is no last name
    /// if the path is the root or ends in `..`. Missing directories on the way are created.
    fn locate<'p>(&self, path: &'p [u8]) -> Result<(InodeNo, Option<Name<'p>>)> {
        let filesystem = self.builder.filesystem;
        let last = components(path).next_back().filter(|&name| name != b"..");
        let on_the_way = components(path).rev().skip(last.is_some().into());
        let mut left: Vec<Vec<u8>> = on_the_way.map(<[u8]>::to_vec).collect();
        let (mut directory, mut symlinks) = (InodeNo::ROOT, 0);
        while let Some(name) = left.pop() {
            if name == b".." {
                directory = filesystem.parent(directory)?;
                continue;
            }
            let name = Name::new(&name)?;
            directory = match self.find(directory, name)? {
                None => self
                    .builder
                    .create(directory, name, NewContent::Directory)?,
                Some(found) if found.kind == FileKind::Symlink => {
                    symlinks += 1;
                    ensure!(symlinks <= MOST_SYMLINKS, "its path has too many symlinks");
                    let mut room = [0; MAX_TARGET];
                    let target = filesystem.read_link(found.number, &mut room)?;
                    left.extend(components(target).rev().map(<[u8]>::to_vec));
                    if target.starts_with(b"/") {
                        InodeNo::ROOT
                    } else {
                        directory
                    }
                }
                Some(found) => found.number,
            };
        }
        Ok((directory, last.map(Name::new).transpose()?))
    }

    fn remove(&mut self, directory: InodeNo, name: Name<'_>, old: &Attributes) -> Result<()> {
        let (filesystem, now) = (self.builder.filesystem, self.builder.clock.now());
        let link = Link {
            directory,
            name,
            file: old.number,
        };
        let removed = match old.kind {
            FileKind::Directory => filesystem.remove_directory(link, now),
            _ => filesystem.unlink(link, now),
        }?;
        if removed.file.links == 0 {
            self.directories.remove(&old.number);
            filesystem.delete(old.number)?;
        }
        Ok(())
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
        let file = match self.locate(&member.path)? {
            (directory, None) if is_directory => directory,
            (_, None) => bail!("that is the name of a directory"),
            (directory, Some(name)) => match self.find(directory, name)? {
                Some(old) if is_directory && old.kind == FileKind::Directory => old.number,
                old => {
                    old.map_or(Ok(()), |old| self.remove(directory, name, &old))?;
                    self.builder.create(directory, name, content)?
                }
            },
        };
        // The policy is an extended attribute, and must be set before the contents are written.
        for (name, value) in &member.xattrs {
            self.builder.set_xattr(file, kind, name, value)?;
        }
        if is_directory {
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
        let (directory, name) = self.locate(&member.target)?;
        let file = name
            .map(|name| self.find(directory, name))
            .transpose()?
            .flatten();
        let file = file
            .filter(|file| file.kind != FileKind::Directory)
            .with_context(|| {
                format!(
                    "it is a link to {}, which is no earlier file",
                    escaped(&member.target)
                )
            })?;
        let (directory, name) = self.locate(&member.path)?;
        let name = name.context("that is the name of a directory")?;
        match self.find(directory, name)? {
            Some(old) if old.number == file.number => return Ok(()),
            old => old.map_or(Ok(()), |old| self.remove(directory, name, &old))?,
        }
        Ok(self.builder.link(directory, name, file.number)?)
    }

    fn fill(&mut self, file: InodeNo, member: &Member) -> Result<()> {
        ensure!(
            member.layout.size <= MAX_FILE_SIZE,
            "it is larger than a file can be, 64 TiB"
        );
        for range in &member.layout.stored {
            let mut start = range.start;
            while start < range.end {
                let len = (range.end - start).min(PIECE - start % PIECE);
                self.buffer.resize(len as usize, 0);
                self.members.read(&mut self.buffer)?;
                self.builder.write(file, start, &self.buffer)?;
                start += len;
            }
        }
        Ok(self.builder.close(file, member.layout.size)?)
    }
}
