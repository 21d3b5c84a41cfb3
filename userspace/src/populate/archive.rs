// SPDX-License-Identifier: GPL-2.0

//! Unpacking a tar archive into a filesystem.
//!
//! Its names are resolved in that filesystem alone, as after a chroot: `/` is its root, and `..` and symlinks
//! cannot lead out.

use super::builder::{special, Builder, Clock, Metadata, PIECE};
use super::members::{is_header, Member, Members, RECORD};
use crate::text::escaped;
use anyhow::{bail, ensure, Context, Result};
use grainfs_engine::format::MAX_TARGET;
use grainfs_engine::platform::Platform;
use grainfs_engine::{Attributes, Error, FileKind, Filesystem, InodeNo, Link, Name, NewContent};
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufReader, Cursor, Read, Seek};
use std::os::fd::AsFd;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use tar::EntryType;

/// As many as Linux follows in one path.
const MOST_SYMLINKS: usize = 40;

const MOST_PADDING: u64 = 64 << 20;

const COMPRESSORS: [(&[u8], &str); 4] = [
    (b"\x1f\x8b", "gzip"),
    (b"\xfd7zXZ\0", "xz"),
    (b"\x28\xb5\x2f\xfd", "zstd"),
    (b"BZh", "bzip2"),
];

/// A tar archive whose first header has been found sound.
pub struct Archive {
    input: Box<dyn Read>,
    decompressor: Option<Child>,
}

fn first_record(input: &mut dyn Read) -> io::Result<Vec<u8>> {
    let mut record = Vec::new();
    input.take(RECORD).read_to_end(&mut record).map(|_| record)
}

fn starts_an_archive(record: &[u8]) -> bool {
    record.try_into().is_ok_and(|record| is_header(record) || *record == [0; RECORD as usize])
}

impl Archive {
    /// Opens the file at `path`, or for `-`, the standard input. A file can be compressed.
    pub fn open(path: &Path) -> Result<Self> {
        let mut file = match path == Path::new("-") {
            true => io::stdin().as_fd().try_clone_to_owned()?.into(),
            false => File::open(path)?,
        };
        let mut first = first_record(&mut file)?;
        let compressor = COMPRESSORS.iter().find(|(magic, _)| first.starts_with(magic));
        let (mut input, mut decompressor): (Box<dyn Read>, _) = (Box::new(file.try_clone()?), None);
        if let Some((_, program)) = compressor.filter(|_| !starts_an_archive(&first)) {
            file.rewind()
                .with_context(|| format!("it is compressed; pipe it through {program} -d"))?;
            let child = Command::new(program).arg("-dc").stdin(file).stdout(Stdio::piped()).spawn();
            let mut child = child.with_context(|| format!("cannot run {program}; install it"))?;
            input = Box::new(child.stdout.take().context("no pipe")?);
            (first, decompressor) = (first_record(&mut input)?, Some(child));
        }
        ensure!(starts_an_archive(&first), "it is neither a directory nor a tar archive");
        Ok(Self { input: Box::new(Cursor::new(first).chain(input)), decompressor })
    }

    /// Makes its members in the root of `filesystem`. A later one replaces an earlier one of the same name.
    pub fn unpack<P: Platform>(mut self, filesystem: &Filesystem<P>, clock: Clock) -> Result<()> {
        let mut input = BufReader::with_capacity(1 << 16, &mut self.input);
        let mut unpacker = Unpacker {
            builder: Builder { filesystem, clock },
            members: Members::new(&mut input),
            directories: BTreeMap::new(),
            buffer: vec![0; PIECE as usize],
        };
        while let Some(member) = unpacker.members.next().context("cannot read the archive")? {
            unpacker
                .add(&member)
                .with_context(|| format!("cannot copy {}", escaped(&member.path)))?;
        }
        for (&directory, &metadata) in &unpacker.directories {
            unpacker.builder.set_metadata(directory, metadata)?;
        }
        // Whatever writes it must get rid of its padding, and a decompressor checks its sum at the end.
        let mut rest = Vec::new();
        input.take(MOST_PADDING).read_to_end(&mut rest)?;
        let is_padding = (rest.len() as u64) < MOST_PADDING && rest.iter().all(|&byte| byte == 0);
        ensure!(is_padding, "there is more after the end of the archive");
        let status = self.decompressor.as_mut().map(Child::wait).transpose()?;
        ensure!(status.is_none_or(|status| status.success()), "the archive is damaged");
        Ok(())
    }
}

struct Unpacker<'a, P: Platform, R> {
    builder: Builder<'a, P>,
    members: Members<R>,
    /// They get their times last, because each new entry changes those.
    directories: BTreeMap<InodeNo, Metadata>,
    buffer: Vec<u8>,
}

/// The names in `path` that lead anywhere.
fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."))
}

impl<P: Platform, R: io::BufRead> Unpacker<'_, P, R> {
    fn find(&self, directory: InodeNo, name: Name<'_>) -> Result<Option<Attributes>> {
        match self.builder.filesystem.lookup(directory, name) {
            Err(Error::NotFound) => Ok(None),
            found => Ok(Some(found?)),
        }
    }

    /// The directory that holds `path`, with the last name unless `path` is that directory. Those that are
    /// missing on the way are made.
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
                None => self.builder.create(directory, name, NewContent::Directory)?,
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
        let link = Link { directory, name, file: old.number };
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
        let [major, minor] = member.device;
        let content = match member.kind {
            EntryType::Link => return self.add_link(member),
            EntryType::Directory => NewContent::Directory,
            EntryType::Regular if member.path.ends_with(b"/") => NewContent::Directory,
            EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => {
                NewContent::Regular
            }
            EntryType::Symlink => NewContent::Symlink(&member.target),
            EntryType::Char => special(FileKind::CharDevice, major, minor)?,
            EntryType::Block => special(FileKind::BlockDevice, major, minor)?,
            EntryType::Fifo => special(FileKind::Fifo, 0, 0)?,
            other => bail!("it is of the unknown type '{}'", other.as_byte().escape_ascii()),
        };
        let is_directory = matches!(content, NewContent::Directory);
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
        member
            .xattrs
            .iter()
            .try_for_each(|(name, value)| self.builder.set_xattr(file, name, value))?;
        if is_directory {
            self.directories.insert(file, member.metadata);
            return Ok(());
        }
        if matches!(content, NewContent::Regular) {
            self.fill(file, member)?;
        }
        Ok(self.builder.set_metadata(file, member.metadata)?)
    }

    fn add_link(&mut self, member: &Member) -> Result<()> {
        let (directory, name) = self.locate(&member.target)?;
        let file = name.map(|name| self.find(directory, name)).transpose()?.flatten();
        let file = file.filter(|file| file.kind != FileKind::Directory).with_context(|| {
            format!("it is a link to {}, which is no earlier file", escaped(&member.target))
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
        for range in &member.stored {
            let mut start = range.start;
            while start < range.end {
                let len = (range.end - start).min(PIECE - start % PIECE);
                let piece = &mut self.buffer[..len as usize];
                self.members.read(piece)?;
                self.builder.write(file, start, piece)?;
                start += len;
            }
        }
        Ok(self.builder.close(file, member.size)?)
    }
}
