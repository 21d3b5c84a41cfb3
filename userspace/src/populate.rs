// SPDX-License-Identifier: GPL-2.0

//! Copying a directory tree into a filesystem, with its owners, modes, times, hard links and holes.

use crate::host::now;
use crate::text::shown;
use anyhow::{anyhow, bail, Context};
use grainfs_engine::platform::Platform;
use grainfs_engine::{
    Changes, FileKind, FileOffset, Filesystem, InodeNo, Link, Name, NewContent, NewFile, Timestamp,
};
use rustix::fd::{AsFd, OwnedFd};
use rustix::fs::{AtFlags, Dir, Mode, OFlags, SeekFrom, Stat};
use rustix::io::Errno;
use std::collections::HashMap;
use std::ffi::{CStr, CString, OsStr};
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// The largest large block, so that a piece never splits one.
const PIECE: u64 = 2 << 20;

/// A file's device and inode number on the host.
pub type Identity = (u64, u64);

/// The identity that `stat` shows.
pub fn identity(stat: &Stat) -> Identity {
    (stat.st_dev, stat.st_ino)
}

/// Opens the directory `name` in `parent`, and refuses a symlink.
pub(crate) fn open_directory(
    parent: impl AsFd,
    name: impl rustix::path::Arg,
) -> rustix::io::Result<OwnedFd> {
    rustix::fs::openat(
        parent,
        name,
        OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC,
        Mode::empty(),
    )
}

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
    filesystem: &'a Filesystem<P>,
    image: Option<Identity>,
    /// The copies of the files that have several names.
    linked: HashMap<Identity, InodeNo>,
    buffer: Vec<u8>,
    /// What is being copied.
    path: PathBuf,
}

/// Copies all that is in `source` into the root of `filesystem`, which lies in the file `image`.
pub fn populate<P: Platform>(
    filesystem: &Filesystem<P>,
    source: &Path,
    image: Option<Identity>,
) -> anyhow::Result<()> {
    let buffer = vec![0; PIECE as usize];
    let mut copier =
        Copier { filesystem, image, linked: HashMap::new(), buffer, path: source.to_owned() };
    copier.copy_tree().with_context(|| format!("cannot copy {}", shown(&copier.path)))
}

impl<P: Platform> Copier<'_, P> {
    fn copy_tree(&mut self) -> anyhow::Result<()> {
        let mut directory =
            rustix::fs::open(&self.path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        let mut levels =
            vec![Level::new(&directory, InodeNo::ROOT, rustix::fs::fstat(&directory)?)?];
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
            let stat = rustix::fs::statat(&directory, &name, AtFlags::SYMLINK_NOFOLLOW)?;
            if let Some(copy) = self.copy_entry(&directory, level.copy, &name, &stat)? {
                let below = open_directory(&directory, &name)?;
                let level = Level::new(&below, copy, stat)?;
                // An empty directory need not be searchable, and then has no way back up.
                if !level.names.is_empty() {
                    levels.push(level);
                    directory = below;
                    continue;
                }
                self.set_attributes(copy, &stat)?;
            }
            self.path.pop();
        }
        Ok(())
    }

    /// Copies one entry. If it is a directory, returns the copy, which is still empty.
    fn copy_entry(
        &mut self,
        from: &OwnedFd,
        directory: InodeNo,
        name: &CStr,
        stat: &Stat,
    ) -> anyhow::Result<Option<InodeNo>> {
        if self.image == Some(identity(stat)) {
            bail!("it is the image that is being made; put the image outside the directory");
        }
        let new_name = Name::new(name.to_bytes())?;
        if let Some(&file) = self.linked.get(&identity(stat)) {
            self.filesystem.link(Link { directory, name: new_name, file }, now())?;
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
            _ => NewContent::Special {
                kind,
                device: rustix::fs::major(stat.st_rdev) << 20 | rustix::fs::minor(stat.st_rdev),
            },
        };
        let new = NewFile {
            content,
            permissions: stat.st_mode as u16,
            uid: stat.st_uid,
            gid: stat.st_gid,
        };
        let copy = self.filesystem.create(directory, new_name, &new, now())?.file.number;
        match kind {
            FileKind::Directory => return Ok(Some(copy)),
            FileKind::Regular => {
                let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
                let file = File::from(rustix::fs::openat(from, name, flags, Mode::empty())?);
                self.copy_contents(&file, stat.st_size as u64, copy)?;
            }
            _ => {}
        }
        if stat.st_nlink > 1 {
            self.linked.insert(identity(stat), copy);
        }
        self.set_attributes(copy, stat)?;
        Ok(None)
    }

    fn copy_contents(&mut self, file: &File, size: u64, copy: InodeNo) -> anyhow::Result<()> {
        let mut position = 0;
        while position < size {
            let start = match rustix::fs::seek(file, SeekFrom::Data(position)) {
                Err(Errno::NXIO) => break,
                start => start?.min(size),
            };
            let hole = rustix::fs::seek(file, SeekFrom::Hole(start))?;
            position = hole.min(size).min((start + 1).next_multiple_of(PIECE));
            let piece = &mut self.buffer[..position.saturating_sub(start) as usize];
            file.read_exact_at(piece, start).context("it shrank meanwhile, or cannot be read")?;
            let mut done = 0;
            while done < piece.len() {
                let (offset, mut rest) = (FileOffset(start + done as u64), &piece[done..]);
                done += self.filesystem.write(copy, offset, rest.len(), &mut rest, now())?.0;
            }
        }
        self.filesystem
            .set_attributes(copy, &Changes { size: Some(size), ..Changes::default() })?;
        self.filesystem.pack_tail(copy)?;
        Ok(())
    }

    fn set_attributes(&self, copy: InodeNo, stat: &Stat) -> anyhow::Result<()> {
        let changes = Changes {
            permissions: Some(stat.st_mode as u16),
            uid: Some(stat.st_uid),
            gid: Some(stat.st_gid),
            accessed: Some(Timestamp::new(stat.st_atime, stat.st_atime_nsec as u32)),
            modified: Some(Timestamp::new(stat.st_mtime, stat.st_mtime_nsec as u32)),
            ..Changes::default()
        };
        self.filesystem.set_attributes(copy, &changes)?;
        Ok(())
    }
}
