// SPDX-License-Identifier: GPL-2.0

//! The engine as a [`Subject`]. This does for it what the kernel's VFS does: it resolves paths,
//! and deletes a file when its last name and its last opening are gone.

use crate::model::initial;
use crate::operation::{
    join, pattern, split, File, Kind, Operation, Outcome, Path, RenameMode, Subject,
};
use crate::simulated::Simulated;
use crate::snapshot::{Snapshot, State};
use grainfs_engine::format::{Label, MAX_TARGET};
use grainfs_engine::platform::{Medium, Platform};
use grainfs_engine::survey::{Cursor, Piece};
use grainfs_engine::{
    Attributes, Changes, Destination, Error, FileKind, FileOffset, Filesystem, FormatOptions,
};
use grainfs_engine::{Backing, Fallocate, Recovered, XattrChange, XattrName};
use grainfs_engine::{InodeNo, Link, Name, NewContent, NewFile, Result, Timestamp};
use grainfs_tools::host::Host;
use parking_lot::Mutex;
use rustix::io::Errno;
use std::collections::BTreeMap;

pub const MIB: u64 = 1 << 20;
/// The time of every operation.
pub const NOW: Timestamp = Timestamp(1_700_000_000_000_000_000);
pub const REGULAR: NewFile<'static> =
    NewFile { content: NewContent::Regular, permissions: 0o644, uid: 0, gid: 0, xattrs: &[] };
pub const DIRECTORY: NewFile<'static> =
    NewFile { content: NewContent::Directory, permissions: 0o755, ..REGULAR };

pub fn name(text: &str) -> Name<'_> {
    Name::new(text.as_bytes()).unwrap()
}

/// The engine on a simulated medium.
pub struct Engine<P: Platform = Host<Simulated>> {
    pub fs: Filesystem<P>,
    pub medium: Simulated,
    open: Mutex<Vec<InodeNo>>,
}

impl Engine {
    pub fn new(bytes: u64) -> Self {
        Self::format(Simulated::new(bytes), bytes)
    }

    /// Opens a copy of `medium`, and leaves its orphans.
    pub fn peek(medium: &Simulated) -> Filesystem<Host<Simulated>> {
        Filesystem::open(Simulated::holding(medium.bytes()), false).unwrap()
    }

    /// Like [`Self::peek`], as a subject.
    pub fn read_only(medium: &Simulated) -> Self {
        let fs = Self::peek(medium);
        Self { medium: fs.store().device().medium().clone(), fs, open: Mutex::default() }
    }

    /// Mounts `medium`, and finishes its orphans.
    pub fn mount(medium: Simulated) -> Self {
        Self::try_mount(medium).unwrap()
    }
}

impl<P: Platform<Medium = Simulated>> Engine<P> {
    pub fn format(medium: Simulated, bytes: u64) -> Self {
        let options = FormatOptions {
            bytes,
            uuid: [7; 16],
            name_seed: [1, 2],
            label: Label::new(b"").unwrap(),
            now: NOW,
        };
        let fs = Filesystem::format(medium.clone(), &options).unwrap();
        fs.publish().unwrap();
        Self { fs, medium, open: Mutex::default() }
    }

    pub fn try_mount(medium: Simulated) -> Result<Self> {
        let fs = Filesystem::<P>::open(medium.clone(), true)?;
        loop {
            match fs.recover_orphan()? {
                Recovered::Nothing => break,
                Recovered::Orphan => {}
                Recovered::Unpacked { file, .. } => _ = fs.pack_tail(file)?,
            }
        }
        Ok(Self { fs, medium, open: Mutex::default() })
    }

    /// Fails unless fsck finds nothing, and a survey accounts for every byte.
    #[track_caller]
    pub fn assert_clean(&self) {
        assert_eq!(grainfs_tools::check::check(&self.fs).problems, [""; 0]);
        let (mut cursor, mut bytes) = (Cursor::default(), 0);
        let mut add = |piece: Piece| {
            bytes += u64::from(piece.bytes);
            Ok(())
        };
        while self.fs.survey(&mut cursor, &mut add).unwrap() {}
        assert_eq!(bytes, self.fs.superblock().bytes(), "the survey does not add up");
    }

    /// Reclaims all that can be, and returns the blocks gained.
    pub fn compact_fully(&self) -> u64 {
        let mut gained = 0;
        loop {
            let step = self.fs.compact().unwrap();
            gained += step.reclaimed_blocks;
            if step.finished != 0 {
                return gained;
            }
        }
    }

    pub fn free(&self) -> u64 {
        self.fs.space().unwrap().free
    }

    pub fn resolve(&self, path: &str) -> Result<InodeNo> {
        let mut names = path.split('/').filter(|text| !text.is_empty());
        names.try_fold(InodeNo::ROOT, |directory, text| {
            Ok(self.fs.lookup(directory, name(text))?.number)
        })
    }

    pub fn attributes(&self, path: &str) -> Attributes {
        self.fs.attributes(self.resolve(path).unwrap()).unwrap()
    }

    pub fn create(&self, path: &str, new: &NewFile<'_>) -> Result<InodeNo> {
        let (directory, last) = split(path);
        Ok(self.fs.create(self.resolve(directory)?, name(last), new, NOW)?.file.number)
    }

    pub fn write(&self, file: InodeNo, offset: u64, mut bytes: &[u8]) -> Result<usize> {
        Ok(self.fs.write(file, FileOffset(offset), bytes.len(), &mut bytes, NOW)?.len)
    }

    pub fn read(&self, file: InodeNo, offset: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0xee; len];
        let read = self.fs.read(file, FileOffset(offset), len, &mut &mut bytes[..])?;
        bytes.truncate(read);
        Ok(bytes)
    }

    pub fn fallocate(
        &self,
        file: InodeNo,
        mode: Fallocate,
        offset: u64,
        len: u64,
    ) -> Result<Attributes> {
        self.fs.fallocate(file, mode, FileOffset(offset)..FileOffset(offset + len), NOW)
    }

    pub fn set_xattr(&self, file: InodeNo, name: &str, value: Option<&[u8]>) -> Result {
        let change = XattrChange {
            name: XattrName::new(name.as_bytes())?,
            value,
            exists: value.is_none().then_some(true),
        };
        self.fs.set_xattr(file, change, &Changes::default()).map(drop)
    }

    pub fn xattrs(&self, file: InodeNo) -> Result<BTreeMap<String, Vec<u8>>> {
        let mut names = Vec::new();
        self.fs.list_xattrs(file, |name| {
            names.push(name.as_bytes().to_vec());
            Ok(())
        })?;
        let with_value = |name: Vec<u8>| {
            let mut value = vec![0; self.fs.xattr(file, XattrName::new(&name)?, None)?];
            self.fs.xattr(file, XattrName::new(&name)?, Some(&mut value))?;
            Ok((String::from_utf8_lossy(&name).into_owned(), value))
        };
        names.into_iter().map(with_value).collect()
    }

    /// Does what stores through a mapping and `msync` do. Nothing is stored unless all can be.
    pub fn store(&self, file: InodeNo, offset: u64, bytes: &[u8]) -> Result {
        let end = offset + bytes.len() as u64;
        let back = |page| match self.fs.backing(file, FileOffset(page), 4096, true)? {
            Backing::Blocks { address, .. } => Ok((page, address)),
            // Only a truncation by another thread explains this.
            _ => Err(Error::NotFound),
        };
        for (page, address) in
            (offset / 4096 * 4096..end).step_by(4096).map(back).collect::<Result<Vec<_>>>()?
        {
            let (from, to) = (page.max(offset), end.min(page + 4096));
            self.medium.write(
                address + from - page,
                &bytes[(from - offset) as usize..(to - offset) as usize],
            )?;
        }
        self.medium.fence()
    }

    /// What a mapping shows of the page at `offset`.
    pub fn mapped_page(&self, file: InodeNo, offset: u64) -> Result<Vec<u8>> {
        let mut page = vec![0; 4096];
        match self.fs.backing(file, FileOffset(offset), 4096, false)? {
            Backing::Hole { .. } => {}
            Backing::Blocks { address, .. } => self.medium.read(address, &mut page)?,
            Backing::Shared => {
                _ = self.fs.read(file, FileOffset(offset), 4096, &mut &mut page[..])?
            }
        }
        Ok(page)
    }

    pub fn truncate(&self, file: InodeNo, size: u64) -> Result<Attributes> {
        self.fs.set_attributes(file, &Changes { size: Some(size), ..Changes::default() })
    }

    /// The names in `directory`, with their files.
    pub fn list(&self, directory: InodeNo) -> Result<Vec<(String, InodeNo)>> {
        let mut entries = Vec::new();
        self.fs.read_directory(directory, 0, |entry| {
            entries.push((String::from_utf8_lossy(entry.name.as_bytes()).into_owned(), entry.file));
            true
        })?;
        Ok(entries)
    }

    /// Removes the file or the empty directory at `path`.
    pub fn remove(&self, path: &str) -> Result {
        let link = self.link(path)?;
        self.remove_link(link, self.fs.attributes(link.file)?.kind == FileKind::Directory)
    }

    /// Removes all that is in `directory`.
    pub fn clear(&self, directory: InodeNo) -> Result {
        for (text, file) in self.list(directory)? {
            let is_directory = self.fs.attributes(file)?.kind == FileKind::Directory;
            if is_directory {
                self.clear(file)?;
            }
            self.remove_link(Link { directory, name: name(&text), file }, is_directory)?;
        }
        Ok(())
    }

    pub fn link<'a>(&self, path: &'a str) -> Result<Link<'a>> {
        let (directory, last) = split(path);
        let directory = self.resolve(directory)?;
        Ok(Link {
            directory,
            name: name(last),
            file: self.fs.lookup(directory, name(last))?.number,
        })
    }

    fn remove_link(&self, link: Link<'_>, as_directory: bool) -> Result {
        if as_directory { self.fs.remove_directory(link, NOW) } else { self.fs.unlink(link, NOW) }?;
        self.release(link.file)
    }

    fn release(&self, file: InodeNo) -> Result {
        if self.open.lock().contains(&file) {
            Ok(())
        } else {
            self.fs.delete(file)
        }
    }

    fn file(&self, file: &File) -> Result<InodeNo> {
        match file {
            File::Named(path) => self.resolve(path),
            File::Open(index) => self.open.lock().get(*index).copied().ok_or(Error::NotFound),
        }
    }

    fn rename(&self, from: &str, to: &str, mode: RenameMode) -> Result {
        let source = self.link(from)?;
        let destination = match (self.link(to), mode) {
            (Ok(_), RenameMode::Replace) if from.starts_with(&format!("{to}/")) => {
                return Err(Error::NotEmpty)
            }
            (Ok(link), RenameMode::Replace) => Destination::Replace(link),
            (Ok(link), RenameMode::Exchange) => Destination::Exchange(link),
            (Ok(_), RenameMode::NoReplace) => return Err(Error::Exists),
            (Err(error), RenameMode::Exchange) => return Err(error),
            (Err(_), _) => Destination::Vacant(self.resolve(split(to).0)?, name(split(to).1)),
        };
        let other = self.fs.rename(source, destination, NOW)?.other;
        other.map_or(Ok(()), |other| self.release(other.number))
    }

    /// Like [`Subject::apply`], with the engine's own error.
    pub fn run(&self, operation: &Operation) -> Result<usize> {
        let change = |path: &Path, changes: Changes| {
            self.fs.set_attributes(self.resolve(path)?, &changes).map(drop)
        };
        match operation {
            Operation::Create(path, kind) => {
                let content = match kind {
                    Kind::Regular => NewContent::Regular,
                    Kind::Directory => NewContent::Directory,
                    Kind::Fifo => NewContent::Special { kind: FileKind::Fifo, device: 0 },
                    Kind::Symlink(target) => NewContent::Symlink(target.as_bytes()),
                };
                self.create(
                    path,
                    &NewFile { content, permissions: initial(kind).permissions, ..REGULAR },
                )?;
            }
            Operation::Link { to, .. } if self.resolve(to).is_ok() => return Err(Error::Exists),
            Operation::Link { from, to } => {
                let (directory, last) = split(to);
                self.fs.link(
                    Link {
                        directory: self.resolve(directory)?,
                        name: name(last),
                        file: self.resolve(from)?,
                    },
                    NOW,
                )?;
            }
            Operation::Unlink(path) => self.remove_link(self.link(path)?, false)?,
            Operation::RemoveDirectory(path) => self.remove_link(self.link(path)?, true)?,
            Operation::Rename { from, to, mode } => self.rename(from, to, *mode)?,
            Operation::Write { file, offset, len, seed } => {
                return self.write(self.file(file)?, *offset, &pattern(*seed, *len))
            }
            Operation::Truncate { file, size } => _ = self.truncate(self.file(file)?, *size)?,
            Operation::Store { file, offset, len, seed } => {
                let file = self.file(file)?;
                let stored = self.store(file, *offset, &pattern(*seed, *len));
                if !self.open.lock().contains(&file) {
                    self.fs.pack_tail(file)?;
                }
                stored?;
            }
            Operation::Fallocate { file, mode, offset, len } => {
                _ = self.fallocate(self.file(file)?, *mode, *offset, *len)?
            }
            Operation::Xattr { path, name, len } => self.set_xattr(
                self.resolve(path)?,
                name,
                len.map(|len| pattern(len as u64, len)).as_deref(),
            )?,
            Operation::Chmod(path, permissions) => {
                change(path, Changes { permissions: Some(*permissions), ..Changes::default() })?
            }
            Operation::Chown(path, uid, gid) => {
                change(path, Changes { uid: Some(*uid), gid: Some(*gid), ..Changes::default() })?
            }
            Operation::Compact => _ = self.fs.compact()?,
            Operation::Open(path) => self.open.lock().push(self.resolve(path)?),
            Operation::Close(index) => {
                let file = self.file(&File::Open(*index))?;
                self.open.lock().remove(*index);
                self.fs.pack_tail(file)?;
                self.release(file)?;
            }
        }
        Ok(0)
    }

    fn state(&self, file: InodeNo) -> Result<State> {
        let Attributes { kind, permissions, uid, gid, links, size, .. } =
            self.fs.attributes(file)?;
        let contents = match kind {
            FileKind::Regular => self.read(file, 0, size as usize + 1)?,
            FileKind::Symlink => self.fs.read_link(file, &mut [0; MAX_TARGET])?.to_vec(),
            _ => Vec::new(),
        };
        if let Some(last) = contents.chunks(4096).last().filter(|_| kind == FileKind::Regular) {
            let page = self.mapped_page(file, size - last.len() as u64)?;
            assert!(
                page == [last, &vec![0; 4096 - last.len()]].concat(),
                "a mapping of inode {file} shows other bytes"
            );
        }
        Ok(State {
            kind,
            permissions,
            owner: (uid, gid),
            links,
            contents,
            xattrs: self.xattrs(file)?,
        })
    }
}

impl<P: Platform<Medium = Simulated>> Subject for Engine<P> {
    fn apply(&mut self, operation: &Operation) -> Outcome {
        self.run(operation).map_err(|error| match error {
            Error::NotFound => Errno::NOENT,
            Error::Exists => Errno::EXIST,
            Error::NotDirectory => Errno::NOTDIR,
            Error::IsDirectory if matches!(operation, Operation::Link { .. }) => Errno::PERM,
            Error::IsDirectory => Errno::ISDIR,
            Error::NotEmpty => Errno::NOTEMPTY,
            Error::Invalid("a directory cannot move into itself") => Errno::INVAL,
            Error::Invalid(_) if matches!(operation, Operation::Fallocate { .. }) => Errno::INVAL,
            Error::NoAttribute => Errno::NODATA,
            Error::NoSpace => Errno::NOSPC,
            other => panic!("{operation:?}: {other}"),
        })
    }

    fn snapshot(&self) -> Snapshot {
        let open = self
            .open
            .lock()
            .clone()
            .into_iter()
            .enumerate()
            .map(|(index, file)| (Snapshot::open_path(index), file));
        let mut pending: Vec<(Path, InodeNo)> =
            open.chain([(Path::new(), InodeNo::ROOT)]).collect();
        Snapshot::of(std::iter::from_fn(|| {
            let (path, file) = pending.pop()?;
            let state = self.state(file).unwrap();
            if state.kind == FileKind::Directory {
                pending.extend(
                    self.list(file)
                        .unwrap()
                        .into_iter()
                        .map(|(text, file)| (join(&path, &text), file)),
                );
            }
            Some((path, file.0, state))
        }))
    }
}
