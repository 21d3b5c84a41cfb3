// SPDX-License-Identifier: GPL-2.0

//! The engine as a [`Subject`]. This does for it what the kernel's VFS does: it resolves paths,
//! and deletes a file when its last name and its last opening are gone.

use crate::ear::Aged;
use crate::model::initial;
use crate::operation::SECURITY_LABEL;
use crate::operation::{
    join, pattern, split, File, Kind, Movement, Operation, Outcome, Path, RenameMode, Subject,
};
use crate::platform::Steered;
use crate::simulated::{DataDevice, Simulated};
use crate::snapshot::{Snapshot, State};
use grainfs_engine::format::{
    ChipGeometry, ChipShape, DataGeometry, DiskGeometry, Label, Superblock, MAX_TARGET,
};
use grainfs_engine::ioctl::{ChipInfo, Scrub};
use grainfs_engine::platform::{Chip, Medium, Platform};
use grainfs_engine::space_map::{Cursor, Piece};
use grainfs_engine::{
    Attributes, Changes, Destination, Error, FileKind, FileOffset, Filesystem, FormatOptions,
};
use grainfs_engine::{
    Backing, Change, Edit, Fallocate, Pace, Policy, Recovered, XattrChange, XattrName,
};
use grainfs_engine::{InodeNo, Link, Name, NewContent, NewFile, Result, Timestamp};
use parking_lot::Mutex;
use rustix::io::Errno;
use std::collections::BTreeMap;

pub const MIB: u64 = 1 << 20;
/// The time of every operation, unless a test sets another.
pub const NOW: Timestamp = Timestamp(1_700_000_000_000_000_000);
/// The start of the names of extended attributes that only take space, and are in no snapshot.
pub const HIDDEN: &str = "trusted.hidden-";
/// What a snapshot shows for a byte that is lost.
pub const LOST: u8 = b'?';
pub const REGULAR: NewFile<'static> = NewFile {
    content: NewContent::Regular,
    permissions: 0o644,
    uid: 0,
    gid: 0,
    xattrs: &[],
};
pub const DIRECTORY: NewFile<'static> = NewFile {
    content: NewContent::Directory,
    permissions: 0o755,
    ..REGULAR
};

/// A chip like the VM's, with pages of 2 KiB and so many erase blocks of 128 KiB.
pub const fn large_pages(segments: u32) -> ChipShape {
    ChipShape {
        page: 2048,
        segment: 128 << 10,
        segments,
    }
}

/// One with pages of 512 bytes, and erase blocks of 16 KiB.
pub const fn small_pages(segments: u32) -> ChipShape {
    ChipShape {
        page: 512,
        segment: 16 << 10,
        segments,
    }
}

pub fn name(text: &str) -> Name<'_> {
    Name::new(text.as_bytes()).unwrap()
}

/// A new filesystem, which is the same each time.
pub fn format<P: Platform>(medium: P::Medium, bytes: u64) -> Filesystem<P> {
    format_pair(medium, bytes, None)
}

fn format_pair<P: Platform>(
    medium: P::Medium,
    bytes: u64,
    data: Option<(P::DataDevice, DataGeometry)>,
) -> Filesystem<P> {
    let label = Label::new(b"").unwrap();
    let options = FormatOptions {
        bytes,
        uuid: [7; 16],
        name_seed: [1, 2],
        label,
        now: NOW,
    };
    let fs = Filesystem::format_pair(medium, data, &options).unwrap();
    fs.publish().unwrap();
    fs
}

/// Opens `medium`, with the rest of it as its data device if it has one.
pub fn open<P: Platform<Medium = Simulated, DataDevice = DataDevice>>(
    medium: Simulated,
    writable: bool,
) -> Result<Filesystem<P>> {
    let superblock = Superblock::load(&medium, Superblock::PRIMARY, P::crc32c)?;
    let disk = superblock
        .data()
        .map(|_| medium.data_device(superblock.bytes()));
    Filesystem::open_with(medium, disk, superblock, writable)
}

/// The engine on a simulated medium.
pub struct Engine<P: Platform = Steered> {
    pub fs: Filesystem<P>,
    pub medium: Simulated,
    pub now: Timestamp,
    open: Mutex<Vec<InodeNo>>,
}

impl Engine {
    pub fn new(bytes: u64) -> Self {
        Self::format(Simulated::new(bytes), bytes)
    }

    /// A filesystem of `bytes` with a data device of `data_bytes`.
    pub fn pair(bytes: u64, data_bytes: u64) -> Self {
        let (extent, threshold) = (DiskGeometry::EXTENT_BLOCKS, DiskGeometry::THRESHOLD);
        Self::with_geometry(
            bytes,
            DiskGeometry::new(data_bytes, extent, threshold).unwrap(),
        )
    }

    pub fn with_geometry(bytes: u64, geometry: DiskGeometry) -> Self {
        Self::with_data(
            Simulated::new(bytes + geometry.bytes()),
            bytes,
            DataGeometry::Disk(geometry),
        )
    }

    /// A filesystem of `bytes` with a chip of `shape` that has no fault.
    pub fn flash(bytes: u64, shape: ChipShape) -> Self {
        Self::on_chip(Simulated::with_chip(bytes, shape), bytes)
    }

    /// A filesystem of `bytes` with the chip of `medium`.
    pub fn on_chip(medium: Simulated, bytes: u64) -> Self {
        let geometry = ChipGeometry::new(medium.chip().shape()).unwrap();
        Self::with_data(medium, bytes, DataGeometry::Chip(geometry))
    }

    fn with_data(medium: Simulated, bytes: u64, geometry: DataGeometry) -> Self {
        Self::on(format_pair(
            medium.clone(),
            bytes,
            Some((medium.data_device(bytes), geometry)),
        ))
    }

    /// Opens a copy of `medium`, and leaves its orphans.
    pub fn peek(medium: &Simulated) -> Filesystem<Steered> {
        open(Simulated::holding(medium.bytes()), false).unwrap()
    }

    /// Like [`Self::peek`], as a subject.
    pub fn read_only(medium: &Simulated) -> Self {
        Self::on(Self::peek(medium))
    }

    /// Grows the filesystem on `medium`, which nothing may have mounted, to `bytes`.
    pub fn grow(medium: &Simulated, bytes: u64) {
        let filesystem = Self::peek(medium);
        let grown = filesystem.superblock().grown(bytes, None).unwrap();
        grainfs_tools::grow::grow(filesystem, medium.clone(), grown).unwrap();
    }

    /// Mounts `medium`, and finishes its orphans.
    pub fn mount(medium: Simulated) -> Self {
        Self::try_mount(medium).unwrap()
    }
}

impl<P: Platform<Medium = Simulated, DataDevice = DataDevice>> Engine<P> {
    pub fn format(medium: Simulated, bytes: u64) -> Self {
        Self::on(format(medium, bytes))
    }

    pub fn on(fs: Filesystem<P>) -> Self {
        Self {
            medium: fs.store().device().medium().clone(),
            fs,
            now: NOW,
            open: Mutex::default(),
        }
    }

    pub fn try_mount(medium: Simulated) -> Result<Self> {
        let engine = Self::on(open(medium, true)?);
        engine.finish_orphans().map(|()| engine)
    }

    pub fn finish_orphans(&self) -> Result {
        loop {
            match self.fs.recover_orphan()? {
                Recovered::Nothing => return Ok(()),
                Recovered::Orphan => {}
                Recovered::Unpacked { file, .. } => _ = self.fs.pack_tail(file)?,
            }
        }
    }

    /// Fails unless fsck finds nothing, and a survey accounts for every byte.
    #[track_caller]
    pub fn assert_clean(&self) {
        assert_eq!(grainfs_tools::check::check(&self.fs).problems, [""; 0]);
        let bytes: u64 = self
            .pieces(None)
            .iter()
            .map(|piece| u64::from(piece.bytes))
            .sum();
        let remote = self
            .fs
            .data_space()
            .map_or(0, |space| space.used + space.promised);
        assert_eq!(
            bytes,
            self.fs.superblock().bytes() + remote,
            "the survey does not add up"
        );
    }

    /// Sends all contents to the data device, and ends the burst.
    pub fn drain(&self) -> Result {
        while self.fs.drain_step()? {}
        self.fs.rest_mover()
    }

    /// A whole scrub of `file`.
    pub fn scrub(&self, file: InodeNo) -> Scrub {
        let mut scrub = Scrub::default();
        while scrub.finished == 0 {
            self.fs.scrub(file, &mut scrub, true).unwrap();
        }
        scrub
    }

    /// Fails unless each file with parity in `snapshot` has all of that, undamaged.
    #[track_caller]
    pub fn assert_protected(&self, snapshot: &Snapshot) {
        let has_parity = |state: &State| {
            state
                .xattrs
                .values()
                .any(|it| it.starts_with(b"protect=parity"))
        };
        for (path, _) in snapshot
            .0
            .iter()
            .filter(|(_, (state, _))| has_parity(state))
        {
            let Ok(file) = self.resolve(path) else {
                continue;
            };
            let Scrub {
                damaged,
                healed,
                weak,
                ..
            } = self.scrub(file);
            // On a full device, it can still be waiting for its new policy.
            let is_waiting = weak > 0 && self.fs.orphans().unwrap().contains(&file);
            assert!(
                damaged == 0 && (healed + weak == 0 || is_waiting),
                "{path}: {healed}, {weak}"
            );
        }
    }

    /// Does what the kernel's thread does after a read has met damage.
    pub fn heal(&self) {
        while self.fs.wants_healing() {
            self.fs.heal_next().unwrap();
        }
    }

    /// The state of its chip.
    pub fn wear(&self) -> ChipInfo {
        self.fs.chip_info().unwrap().unwrap()
    }

    /// Does what the kernel's thread for the mover would do now.
    pub fn run_mover(&self) {
        while self.fs.wants_moving() && self.fs.move_step().unwrap() {}
    }

    /// All that a survey reports of `file`, or of the device.
    pub fn pieces(&self, file: Option<InodeNo>) -> Vec<Piece> {
        let (mut cursor, mut pieces) = (Cursor::default(), Vec::new());
        let mut add = |piece| {
            pieces.push(piece);
            Ok(())
        };
        let mut step = || match file {
            Some(file) => self.fs.file_space_map(file, &mut cursor, &mut add),
            None => self.fs.space_map(&mut cursor, &mut add),
        };
        while step().unwrap() {}
        pieces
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
        let directory = self.resolve(directory)?;
        // As in the kernel. Any error of it comes again.
        _ = self.fs.lookup_for_creation(directory, name(last));
        Ok(self
            .fs
            .create(directory, name(last), new, self.now)?
            .file
            .number)
    }

    pub fn write(&self, file: InodeNo, offset: u64, mut bytes: &[u8]) -> Result<usize> {
        Ok(self
            .fs
            .write(file, FileOffset(offset), bytes.len(), &mut bytes, self.now)?
            .len)
    }

    /// Writes as the kernel does in a row of appends.
    pub fn stream(&self, file: InodeNo, offset: u64, mut bytes: &[u8]) -> Result<usize> {
        let (offset, len) = (FileOffset(offset), bytes.len());
        Ok(self
            .fs
            .write_paced(file, offset, len, &mut bytes, Pace::Streaming, self.now)?
            .len)
    }

    pub fn read(&self, file: InodeNo, offset: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0xee; len];
        let read = self
            .fs
            .read(file, FileOffset(offset), len, &mut &mut bytes[..])?;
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
        self.fs.fallocate(
            file,
            mode,
            FileOffset(offset)..FileOffset(offset + len),
            self.now,
        )
    }

    pub fn set_xattr(&self, file: InodeNo, name: &str, value: Option<&[u8]>) -> Result {
        let change = XattrChange {
            name: XattrName::new(name.as_bytes())?,
            value,
            exists: value.is_none().then_some(true),
        };
        self.fs
            .set_xattr(file, change, &Changes::default())
            .map(drop)
    }

    pub fn xattrs(&self, file: InodeNo) -> Result<BTreeMap<String, Vec<u8>>> {
        let mut names = Vec::new();
        self.fs.list_xattrs(file, |name| {
            names.push(name.as_bytes().to_vec());
            Ok(())
        })?;
        names.retain(|name| !name.starts_with(HIDDEN.as_bytes()));
        let with_value = |name: Vec<u8>| {
            let mut value = vec![0; self.fs.xattr(file, XattrName::new(&name)?, None)?];
            self.fs
                .xattr(file, XattrName::new(&name)?, Some(&mut value))?;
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
        let pages = (offset / 4096 * 4096..end)
            .step_by(4096)
            .map(back)
            .collect::<Result<Vec<_>>>();
        for (page, address) in pages.inspect_err(|_| self.fs.note_unmapped(file))? {
            let (from, to) = (page.max(offset), end.min(page + 4096));
            self.medium.write(
                address + from - page,
                &bytes[(from - offset) as usize..(to - offset) as usize],
            )?;
        }
        self.medium.fence().map(|()| self.fs.note_unmapped(file))
    }

    /// What a mapping shows of the page at `offset`.
    pub fn mapped_page(&self, file: InodeNo, offset: u64) -> Result<Vec<u8>> {
        let mut page = vec![0; 4096];
        match self.fs.backing(file, FileOffset(offset), 4096, false)? {
            Backing::Hole { .. } => {}
            Backing::Blocks { address, .. } => self.medium.read(address, &mut page)?,
            Backing::Shared => {
                _ = self
                    .fs
                    .read(file, FileOffset(offset), 4096, &mut &mut page[..])?
            }
        }
        self.fs.note_unmapped(file);
        Ok(page)
    }

    pub fn truncate(&self, file: InodeNo, size: u64) -> Result<Attributes> {
        self.fs.set_attributes(
            file,
            &Changes {
                size: Some(size),
                ..Changes::default()
            },
        )
    }

    /// The names in `directory`, with their files.
    pub fn list(&self, directory: InodeNo) -> Result<Vec<(String, InodeNo)>> {
        let mut entries = Vec::new();
        self.fs.read_directory(directory, 0, |entry| {
            entries.push((
                String::from_utf8_lossy(entry.name.as_bytes()).into_owned(),
                entry.file,
            ));
            true
        })?;
        Ok(entries)
    }

    /// Removes the file or the empty directory at `path`.
    pub fn remove(&self, path: &str) -> Result {
        let link = self.link(path)?;
        self.remove_link(
            link,
            self.fs.attributes(link.file)?.kind == FileKind::Directory,
        )
    }

    /// Removes all that is in `directory`.
    pub fn clear(&self, directory: InodeNo) -> Result {
        for (text, file) in self.list(directory)? {
            let is_directory = self.fs.attributes(file)?.kind == FileKind::Directory;
            if is_directory {
                self.clear(file)?;
            }
            self.remove_link(
                Link {
                    directory,
                    name: name(&text),
                    file,
                },
                is_directory,
            )?;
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
        if as_directory {
            self.fs.remove_directory(link, self.now)
        } else {
            self.fs.unlink(link, self.now)
        }?;
        self.release(link.file)
    }

    /// Keeps `file` from being deleted, as the VFS does during a call on it.
    pub fn hold(&self, file: InodeNo) {
        self.open.lock().push(file);
    }

    /// Ends one hold on `file`.
    pub fn let_go(&self, file: InodeNo) -> Result {
        let mut open = self.open.lock();
        let index = open
            .iter()
            .position(|&other| other == file)
            .ok_or(Error::NotFound)?;
        open.remove(index);
        let is_last = !open.contains(&file);
        drop(open);
        if is_last {
            self.delete(file)
        } else {
            Ok(())
        }
    }

    fn release(&self, file: InodeNo) -> Result {
        if self.open.lock().contains(&file) {
            Ok(())
        } else {
            self.delete(file)
        }
    }

    /// One thread can take the last name while another ends the last hold, and then both get here.
    fn delete(&self, file: InodeNo) -> Result {
        match self.fs.delete(file) {
            Err(Error::NotFound) => Ok(()),
            outcome => outcome,
        }
    }

    pub fn file(&self, file: &File) -> Result<InodeNo> {
        match file {
            File::Named(path) => self.resolve(path),
            File::Open(index) => self.open.lock().get(*index).copied().ok_or(Error::NotFound),
        }
    }

    fn rename(&self, from: &str, to: &str, mode: RenameMode) -> Result {
        let source = self.link(from)?;
        let destination = match (self.link(to), mode) {
            // Another thread has moved it there since it was looked up. The VFS's locks rule that
            // out.
            (Ok(link), _) if link.file == source.file && self.resolve(from) != Ok(link.file) => {
                return Err(Error::NotFound)
            }
            (Ok(_), RenameMode::Replace) if from.starts_with(&format!("{to}/")) => {
                return Err(Error::NotEmpty)
            }
            (Ok(link), RenameMode::Replace | RenameMode::Whiteout) => Destination::Replace(link),
            (Ok(link), RenameMode::Exchange) => Destination::Exchange(link),
            (Ok(_), RenameMode::NoReplace) => return Err(Error::Exists),
            (Err(error), RenameMode::Exchange) => return Err(error),
            (Err(_), _) => Destination::Vacant(self.resolve(split(to).0)?, name(split(to).1)),
        };
        let content = NewContent::Special {
            kind: FileKind::CharDevice,
            device: 0,
        };
        let whiteout = (mode == RenameMode::Whiteout).then_some(NewFile {
            content,
            permissions: 0,
            ..REGULAR
        });
        let other = self
            .fs
            .rename_leaving(source, destination, whiteout.as_ref(), self.now)?
            .other;
        other.map_or(Ok(()), |other| self.release(other.number))
    }

    /// Like [`Subject::apply`], with the engine's own error.
    pub fn run(&self, operation: &Operation) -> Result<usize> {
        let change = |path: &Path, changes: Changes| {
            self.fs
                .set_attributes(self.resolve(path)?, &changes)
                .map(drop)
        };
        match operation {
            Operation::Create(path, kind) => {
                let content = match kind {
                    Kind::Regular | Kind::Secured => NewContent::Regular,
                    Kind::Directory => NewContent::Directory,
                    Kind::Fifo => NewContent::Special {
                        kind: FileKind::Fifo,
                        device: 0,
                    },
                    Kind::Symlink(target) => NewContent::Symlink(target.as_bytes()),
                };
                let label = [(
                    XattrName::new(SECURITY_LABEL.0.as_bytes())?,
                    SECURITY_LABEL.1,
                )];
                let xattrs = if matches!(kind, Kind::Secured) {
                    &label[..]
                } else {
                    &[]
                };
                self.create(
                    path,
                    &NewFile {
                        content,
                        permissions: initial(kind).permissions,
                        xattrs,
                        ..REGULAR
                    },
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
                    self.now,
                )?;
            }
            Operation::Unlink(path) => self.remove_link(self.link(path)?, false)?,
            Operation::RemoveDirectory(path) => self.remove_link(self.link(path)?, true)?,
            Operation::Rename { from, to, mode } => self.rename(from, to, *mode)?,
            Operation::Write {
                file: file @ File::Open(_),
                offset,
                len,
                seed,
            } => return self.stream(self.file(file)?, *offset, &pattern(*seed, *len)),
            Operation::Write {
                file,
                offset,
                len,
                seed,
            } => return self.write(self.file(file)?, *offset, &pattern(*seed, *len)),
            Operation::Truncate { file, size } => _ = self.truncate(self.file(file)?, *size)?,
            Operation::Store {
                file,
                offset,
                len,
                seed,
            } => {
                let file = self.file(file)?;
                let stored = self.store(file, *offset, &pattern(*seed, *len));
                if !self.open.lock().contains(&file) {
                    self.fs.pack_tail(file)?;
                }
                stored?;
            }
            Operation::Fallocate {
                file,
                mode,
                offset,
                len,
            } => _ = self.fallocate(self.file(file)?, *mode, *offset, *len)?,
            Operation::Xattr { path, name, len } => self.set_xattr(
                self.resolve(path)?,
                name,
                len.map(|len| pattern(len as u64, len)).as_deref(),
            )?,
            Operation::Transact(edits) => {
                let edits: Vec<_> = edits.iter().map(Operation::edited).collect();
                let all = edits.iter().map(|(file, at, bytes)| {
                    let write = bytes
                        .as_ref()
                        .map(|bytes| Change::Write(FileOffset(*at), bytes));
                    Ok(Edit {
                        file: self.file(file)?,
                        change: write.unwrap_or(Change::Truncate(*at)),
                    })
                });
                self.fs
                    .transact(&all.collect::<Result<Vec<_>>>()?, self.now, drop)?;
            }
            Operation::Put(path, seed, len) => {
                let (directory, last) = split(path);
                self.fs.create_filled(
                    self.resolve(directory)?,
                    name(last),
                    &REGULAR,
                    &pattern(*seed, *len),
                    self.now,
                )?;
            }
            Operation::Policy(path, text) => {
                let policy = Policy::default().with(text.as_bytes())?;
                self.fs
                    .set_policy(self.resolve(path)?, policy, Some(self.now))?;
            }
            Operation::Chmod(path, permissions) => change(
                path,
                Changes {
                    permissions: Some(*permissions),
                    ..Changes::default()
                },
            )?,
            Operation::Chown(path, uid, gid) => change(
                path,
                Changes {
                    uid: Some(*uid),
                    gid: Some(*gid),
                    ..Changes::default()
                },
            )?,
            Operation::Compact => _ = self.fs.compact()?,
            Operation::Move(Movement::Out(file)) => self.fs.move_out(self.file(file)?)?,
            Operation::Move(Movement::In(file)) => self.fs.move_in(self.file(file)?)?,
            Operation::Move(Movement::AllOut) => self.drain()?,
            Operation::Move(Movement::Trim(range)) => _ = self.fs.trim(range.clone(), 0)?,
            Operation::Move(Movement::Clean) => while self.fs.clean_step()? {},
            Operation::Open(path) => self.hold(self.resolve(path)?),
            Operation::OpenUnnamed => self.hold(
                self.fs
                    .create_unnamed(InodeNo::ROOT, &REGULAR, self.now)?
                    .number,
            ),
            Operation::Name(index, path) => {
                let (file, (directory, last)) = (self.file(&File::Open(*index))?, split(path));
                self.fs.link_unnamed(
                    Link {
                        directory: self.resolve(directory)?,
                        name: name(last),
                        file,
                    },
                    self.now,
                )?;
            }
            Operation::Map(file) => {
                let file = self.file(file)?;
                self.mapped_page(
                    file,
                    self.fs.attributes(file)?.size.saturating_sub(1) / 4096 * 4096,
                )?;
            }
            Operation::Label(text) => self.fs.set_label(&Label::new(text.as_bytes())?)?,
            Operation::Close(index) => {
                let file = self.file(&File::Open(*index))?;
                self.open.lock().remove(*index);
                // The kernel does either, by how the file was written.
                match self.fs.attributes(file)?.size % 3 {
                    0 => self.fs.pack_tail(file),
                    _ => self.fs.rest_tail(file),
                }?;
                self.release(file)?;
            }
        }
        Ok(0)
    }

    /// All of a regular `file` of `size`, with [`LOST`] for each byte that a repair has found lost.
    fn contents(&self, file: InodeNo, size: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        loop {
            let rest = (size as usize).saturating_sub(bytes.len());
            match self.read(file, bytes.len() as u64, rest + 1) {
                Ok(read) if read.is_empty() || read.len() >= rest => {
                    return Ok([bytes, read].concat())
                }
                Ok(read) => bytes.extend(read),
                Err(Error::ContentsLost) => bytes.extend(vec![LOST; rest.min(4096)]),
                Err(error) => return Err(error),
            }
        }
    }

    pub fn state(&self, file: InodeNo) -> Result<State> {
        let Attributes {
            kind,
            permissions,
            uid,
            gid,
            links,
            size,
            ..
        } = self.fs.attributes(file)?;
        let contents = match kind {
            FileKind::Regular => self.contents(file, size)?,
            FileKind::Symlink => self.fs.read_link(file, &mut [0; MAX_TARGET])?.to_vec(),
            _ if file == InodeNo::ROOT => self.fs.label()?.as_bytes().to_vec(),
            _ => Vec::new(),
        };
        let is_readable = |last: &&[u8]| self.read(file, size - last.len() as u64, 1).is_ok();
        let last = contents
            .chunks(4096)
            .last()
            .filter(|_| kind == FileKind::Regular);
        if let Some(last) = last.filter(is_readable) {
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

impl<P: Platform<Medium = Simulated, DataDevice = DataDevice>> Subject for Engine<P> {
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
            Error::Unsupported => Errno::OPNOTSUPP,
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

impl<P: Platform<Medium = Simulated, DataDevice = DataDevice>> Aged for Engine<P> {
    fn read_whole(&mut self, path: &str) -> u64 {
        let file = self.attributes(path);
        self.read(file.number, 0, file.size as usize + 1)
            .unwrap()
            .len() as u64
    }

    fn pause(&mut self) {
        self.run_mover();
    }
}
