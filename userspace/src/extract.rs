// SPDX-License-Identifier: GPL-2.0

//! Copying a filesystem out into a directory.
//!
//! The image is not trusted. Every file is made by one validated name, in a directory that this run
//! made and holds open, by a call that fails if the name exists. So no symlink from the image is
//! ever followed, and nothing lands outside the target.

use crate::host_file::{open_directory, HostFile};
use crate::paths::{self, Component, LastLink};
use crate::size::human;
use crate::text::{escaped, shown};
use anyhow::{bail, Context};
use grainfs_engine::format::{Extents, BLOCK, CHUNK, MAX_NAME, MAX_TARGET};
use grainfs_engine::platform::Platform;
use grainfs_engine::{
    Attributes, Error, FileExtentKind, FileKind, FileOffset, Filesystem, InodeNo, Name, Policy,
    Timestamp,
};
use rustix::fd::OwnedFd;
use rustix::fs::{AtFlags, FileType, Gid, Mode, OFlags, RenameFlags, Timespec, Timestamps, Uid};
use rustix::io::Errno;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// A directory that is being filled. Only its owner has access until it is complete.
struct Level {
    attributes: Attributes,
    entries: Vec<(OsString, InodeNo)>,
}

/// A temporary directory with an extra hard link to each file that has more names to come. Later
/// names are linked from there, and need no path to the file's first name.
struct Spares {
    name: String,
    directory: OwnedFd,
    /// How many names each file still lacks.
    missing: HashMap<InodeNo, u32>,
}

struct Extractor<'a, P: Platform> {
    filesystem: &'a Filesystem<P>,
    /// The files that have been created, so that a crafted image cannot have one file extracted
    /// without end.
    seen: HashSet<InodeNo>,
    /// The bytes of contents that have been copied. They may not exceed `limit`.
    copied: u64,
    limit: u64,
    spares: Spares,
    /// For each directory of which only some entries are wanted, those entries.
    chosen: HashMap<InodeNo, BTreeSet<Component>>,
    buffer: Vec<u8>,
    /// The path of the file that is being extracted.
    path: PathBuf,
    problems: Vec<String>,
}

/// How many bytes of contents a valid filesystem can give for each byte that it stores: one item
/// of a file map can refer to a whole chunk.
pub const MOST_EXPANSION: u64 = CHUNK.div_ceil(Extents::ITEM_BYTES as u64);

/// The limit that [`extract`] sets on the bytes of contents. Holes do not count, and a file counts
/// once however many names it has, so only a damaged or crafted image, whose files overlap, can
/// pass it.
pub fn default_limit<P: Platform>(filesystem: &Filesystem<P>) -> u64 {
    let moved = filesystem.data_space().map_or(0, |space| space.used);
    filesystem
        .superblock()
        .bytes()
        .saturating_add(moved)
        .saturating_mul(MOST_EXPANSION)
}

/// Copies all of `filesystem` into `target`, which must be empty or absent. Owners are kept if the
/// caller is root. Returns one line for each file that could not be copied whole.
pub fn extract<P: Platform>(
    filesystem: &Filesystem<P>,
    target: &Path,
) -> anyhow::Result<Vec<String>> {
    extract_paths(default_limit(filesystem), filesystem, &[], target)
}

/// Returns the entries on the way to each of `wanted`, by their directory. A directory that is
/// wanted as a whole is left out.
fn choose<P: Platform>(
    filesystem: &Filesystem<P>,
    wanted: &[PathBuf],
) -> anyhow::Result<HashMap<InodeNo, BTreeSet<Component>>> {
    let mut ways = Vec::new();
    for path in wanted {
        let (place, file) =
            paths::resolve(filesystem, path.as_os_str().as_bytes(), LastLink::Keep)?;
        let mut way = place.ancestors;
        way.extend(place.name.map(|name| (name, file.number)));
        ways.push(way);
    }
    // In this order, a path follows any other that includes it.
    ways.sort();
    ways.dedup_by(|later, earlier| later.starts_with(earlier));
    let mut chosen: HashMap<_, BTreeSet<_>> = HashMap::new();
    for way in ways {
        way.into_iter()
            .fold(InodeNo::ROOT, |directory, (name, file)| {
                chosen.entry(directory).or_default().insert((name, file));
                file
            });
    }
    Ok(chosen)
}

/// Copies as [`extract`] does, with another `limit` on the bytes of contents. If any paths are
/// `wanted`, it copies only those, with all that is below them. Each keeps its path from the root.
pub fn extract_paths<P: Platform>(
    limit: u64,
    filesystem: &Filesystem<P>,
    wanted: &[PathBuf],
    target: &Path,
) -> anyhow::Result<Vec<String>> {
    let chosen = choose(filesystem, wanted)?;
    let root =
        open_target(target).with_context(|| format!("cannot extract into {}", shown(target)))?;
    let name = format!(".grainfs-{}", uuid::Uuid::new_v4());
    rustix::fs::mkdirat(&root, &name, Mode::RWXU)
        .with_context(|| format!("cannot write in {}", shown(target)))?;
    let spares = Spares {
        directory: open_directory(&root, &name)?,
        name,
        missing: HashMap::new(),
    };
    let mut extractor = Extractor {
        filesystem,
        seen: HashSet::from([InodeNo::ROOT]),
        copied: 0,
        limit,
        spares,
        chosen,
        buffer: vec![0; 1 << 20],
        path: target.to_owned(),
        problems: Vec::new(),
    };
    extractor.extract_tree(root)?;
    Ok(extractor.problems)
}

fn open_target(target: &Path) -> anyhow::Result<OwnedFd> {
    std::fs::create_dir_all(target)?;
    if std::fs::read_dir(target)?.next().is_some() {
        bail!("it is not empty; name a new or an empty directory");
    }
    Ok(File::open(target)?.into())
}

/// The name for an incomplete copy of `name`, after `number` others have been found to be taken.
fn partial_name(name: &[u8], number: u64) -> Vec<u8> {
    let ending = match number {
        0 => ".partial".to_owned(),
        _ => format!(".{number}.partial"),
    };
    let kept = name.len().min(MAX_NAME - ending.len());
    [&name[..kept], ending.as_bytes()].concat()
}

fn timespec(time: Timestamp) -> Timespec {
    Timespec {
        tv_sec: time.seconds(),
        tv_nsec: time.nanoseconds().into(),
    }
}

/// Copies the extended attributes that the caller is entitled to set.
fn copy_xattrs<P: Platform>(
    filesystem: &Filesystem<P>,
    file: InodeNo,
    copy: &HostFile,
) -> anyhow::Result<()> {
    let mut xattrs = paths::xattrs(filesystem, file)?;
    let is_root = rustix::process::geteuid().is_root();
    xattrs
        .retain(|(name, _)| is_root || name.starts_with(b"user.") || name.starts_with(b"system."));
    // ACLs are set last, because an ACL can take away the permission to set the other attributes.
    xattrs.sort_by_key(|(name, _)| name.starts_with(b"system."));
    for (name, value) in xattrs {
        copy.set_xattr(&name, &value)
            .with_context(|| format!("cannot set {}", escaped(&name)))?;
    }
    Ok(())
}

/// Gives `name`, which this run made in `directory`, its owner, extended attributes, mode and
/// times.
fn set_attributes<P: Platform>(
    filesystem: &Filesystem<P>,
    directory: &OwnedFd,
    name: &OsStr,
    attributes: &Attributes,
) -> anyhow::Result<()> {
    if rustix::process::geteuid().is_root() {
        // To chown, the highest number means "no change".
        let uid = (attributes.uid != u32::MAX).then(|| Uid::from_raw(attributes.uid));
        let gid = (attributes.gid != u32::MAX).then(|| Gid::from_raw(attributes.gid));
        rustix::fs::chownat(directory, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW)
            .context("cannot set its owner")?;
    }
    // The attributes are set after the owner, because a change of owner drops file capabilities. An
    // error is held back, so that the times and the mode are still set.
    let xattrs = (attributes.has_xattrs || attributes.policy != Policy::default()).then(|| {
        let copy = HostFile::new(
            directory,
            name,
            FileType::from_raw_mode(attributes.kind.mode(0).into()),
        )?;
        copy_xattrs(filesystem, attributes.number, &copy)
    });
    let times = Timestamps {
        last_access: timespec(attributes.accessed),
        last_modification: timespec(attributes.modified),
    };
    rustix::fs::utimensat(directory, name, &times, AtFlags::SYMLINK_NOFOLLOW)
        .context("cannot set its times")?;
    if attributes.kind != FileKind::Symlink {
        let mode = Mode::from_raw_mode(attributes.permissions.into());
        rustix::fs::chmodat(directory, name, mode, AtFlags::empty())
            .context("cannot set its mode")?;
    }
    xattrs.unwrap_or(Ok(()))
}

impl<P: Platform> Extractor<'_, P> {
    fn extract_tree(&mut self, mut directory: OwnedFd) -> anyhow::Result<()> {
        let mut levels = vec![self.level(self.filesystem.attributes(InodeNo::ROOT)?)];
        while let Some(level) = levels.last_mut() {
            let Some((name, file)) = level.entries.pop() else {
                let attributes = level.attributes;
                levels.pop();
                // Open the parent first, because the directory's final mode may forbid searching
                // it.
                let parent = (!levels.is_empty())
                    .then(|| open_directory(&directory, c".."))
                    .transpose()?;
                if parent.is_none() {
                    self.spares.remove(&directory)?;
                }
                let outcome =
                    set_attributes(self.filesystem, &directory, OsStr::new("."), &attributes);
                self.note(outcome);
                self.path.pop();
                directory = parent.unwrap_or(directory);
                continue;
            };
            self.path.push(&name);
            let outcome = self.extract_entry(&directory, level.attributes.number, &name, file);
            match self.note(outcome).flatten() {
                Some(attributes) => {
                    directory = open_directory(&directory, &name)?;
                    levels.push(self.level(attributes));
                }
                None => _ = self.path.pop(),
            }
        }
        Ok(())
    }

    fn note<T>(&mut self, outcome: anyhow::Result<T>) -> Option<T> {
        outcome
            .map_err(|error| {
                self.problems
                    .push(format!("{}: {error:#}", shown(&self.path)))
            })
            .ok()
    }

    /// Lists the wanted entries of a directory, as far as it can be read.
    fn level(&mut self, attributes: Attributes) -> Level {
        if let Some(chosen) = self.chosen.remove(&attributes.number) {
            let named = |(name, file)| (OsString::from_vec(name), file);
            return Level {
                attributes,
                entries: chosen.into_iter().map(named).collect(),
            };
        }
        let mut entries = Vec::new();
        let outcome = self
            .filesystem
            .read_directory(attributes.number, 0, |entry| {
                entries.push((
                    OsStr::from_bytes(entry.name.as_bytes()).to_owned(),
                    entry.file,
                ));
                true
            });
        self.note(outcome.map_err(Into::into));
        Level {
            attributes,
            entries,
        }
    }

    /// Makes one entry in `directory`, which is the copy of `parent`. If the entry is a directory,
    /// returns its attributes, which are not yet set.
    fn extract_entry(
        &mut self,
        directory: &OwnedFd,
        parent: InodeNo,
        name: &OsStr,
        file: InodeNo,
    ) -> anyhow::Result<Option<Attributes>> {
        if !self.seen.insert(file) {
            return self.spares.link(file, directory, name).map(|()| None);
        }
        let attributes = self.filesystem.attributes(file)?;
        let private = Mode::RUSR | Mode::WUSR;
        match attributes.kind {
            FileKind::Directory => {
                rustix::fs::mkdirat(directory, name, Mode::RWXU)?;
                return Ok(Some(attributes));
            }
            FileKind::Regular => {
                let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
                let copy = rustix::fs::openat(directory, name, flags, private)?.into();
                match self.copy_contents(&attributes, &copy) {
                    Err(error) if self.filesystem.is_degraded() => {
                        let fate = self.set_aside(directory, parent, name, &copy);
                        bail!("{error:#}; {}", fate.context(format!("{error:#}"))?);
                    }
                    outcome => outcome?,
                }
            }
            FileKind::Symlink => {
                let target = self
                    .filesystem
                    .read_link(file, &mut self.buffer[..MAX_TARGET])?;
                rustix::fs::symlinkat(target, directory, name)?;
            }
            kind => {
                let device =
                    rustix::fs::makedev(attributes.device >> 20, attributes.device & 0xf_ffff);
                rustix::fs::mknodat(
                    directory,
                    name,
                    FileType::from_raw_mode(kind.mode(0).into()),
                    private,
                    device,
                )?;
            }
        }
        if attributes.links > 1 {
            self.spares
                .keep(file, attributes.links - 1, directory, name)?;
        }
        set_attributes(self.filesystem, directory, name, &attributes).map(|()| None)
    }

    /// Takes `name` away from an incomplete `copy`, and returns what has become of that. Without
    /// the data device there are too many such files for a user to sort them out by hand.
    fn set_aside(
        &self,
        directory: &OwnedFd,
        parent: InodeNo,
        name: &OsStr,
        copy: &File,
    ) -> anyhow::Result<String> {
        if copy.metadata()?.len() == 0 {
            rustix::fs::unlinkat(directory, name, AtFlags::empty())?;
            return Ok("it is left out".to_owned());
        }
        let mut number = 0;
        loop {
            let other = partial_name(name.as_bytes(), number);
            number += 1;
            // A name that the image has is kept free for its own file.
            if paths::find(self.filesystem, parent, Name::new(&other)?)?.is_some() {
                continue;
            }
            let flags = RenameFlags::NOREPLACE;
            match rustix::fs::renameat_with(directory, name, directory, &*other, flags) {
                Err(Errno::EXIST) => {}
                outcome => {
                    outcome.context("cannot rename the incomplete copy")?;
                    return Ok(format!("the rest is in {}", escaped(&other)));
                }
            }
        }
    }

    /// Copies all that can be read of a regular file. If a part cannot be read, the error says how
    /// much is missing.
    fn copy_contents(&mut self, file: &Attributes, copy: &File) -> anyhow::Result<()> {
        let (mut position, mut unreadable, mut first_failure) = (FileOffset(0), 0, None);
        let cut_short =
            |at: FileOffset| format!("it is cut short at byte {} of {}", at.0, file.size);
        loop {
            let next = self.filesystem.next_data(file.number, position);
            let Some(data) = next.with_context(|| cut_short(position))? else {
                break;
            };
            position = match self.copy_start(file, data.clone(), copy) {
                Ok(reached) => reached,
                Err(error) => {
                    let resume = match error.downcast_ref() {
                        Some(Error::BadChunk(..) | Error::ContentsLost)
                            if self.is_lost_whole(file, data.start) =>
                        {
                            data.end
                        }
                        Some(Error::DataIo) if self.is_out_of_reach(file, data.start) => data.end,
                        Some(
                            Error::BadChunk(..) | Error::ContentsLost | Error::Io | Error::DataIo,
                        ) => data.end.min(data.start.block_start().plus(BLOCK)),
                        _ => return Err(error.context(cut_short(data.start))),
                    };
                    unreadable += resume.since(data.start);
                    first_failure.get_or_insert((data.start, error));
                    // A failure costs time too, so it counts against the limit.
                    self.spend(BLOCK.min(resume.since(data.start)))
                        .with_context(|| cut_short(resume))?;
                    resume
                }
            };
        }
        if let Some((FileOffset(start), error)) = first_failure {
            let missing = human(unreadable);
            return Err(error.context(format!(
                "{missing} cannot be read, the first at byte {start}"
            )));
        }
        copy.set_len(file.size).with_context(|| cut_short(position))
    }

    /// Whether damage at `offset` of `file` costs its whole extent, and not only one block.
    fn is_lost_whole(&self, file: &Attributes, offset: FileOffset) -> bool {
        let extent = self.filesystem.file_extent(file.number, offset);
        match extent.ok().flatten().map(|extent| extent.kind) {
            Some(FileExtentKind::Checksummed) => true,
            // Parity can make up for a lost block.
            Some(FileExtentKind::Lost) => !file.policy.wants_parity(),
            _ => false,
        }
    }

    /// Whether the extent at `offset` of `file` is on a data device that is missing, so that none
    /// of its blocks is worth trying. Parity can make up for a single block.
    fn is_out_of_reach(&self, file: &Attributes, offset: FileOffset) -> bool {
        use FileExtentKind::{Checksummed, Logged, Moved};
        let extent = self.filesystem.file_extent(file.number, offset);
        let kind = extent.ok().flatten().map(|extent| extent.kind);
        self.filesystem.is_degraded()
            && !file.policy.wants_parity()
            && matches!(kind, Some(Moved | Logged | Checksummed))
    }

    /// Copies the start of the range `data` of `file`, and returns the offset that the copy has
    /// reached.
    fn copy_start(
        &mut self,
        file: &Attributes,
        data: Range<FileOffset>,
        copy: &File,
    ) -> anyhow::Result<FileOffset> {
        let len = data.end.since(data.start).min(self.buffer.len() as u64) as usize;
        let read = self
            .filesystem
            .read(file.number, data.start, len, &mut &mut self.buffer[..])?;
        if read == 0 {
            return Err(Error::Io.into());
        }
        self.spend(read as u64)?;
        // A compressed chunk does not record the holes inside it, so blocks of zeros are left as
        // holes.
        let piece = if file.chunked { BLOCK as usize } else { read };
        for (index, bytes) in self.buffer[..read].chunks(piece).enumerate() {
            if !file.chunked || bytes.iter().any(|&byte| byte != 0) {
                copy.write_all_at(bytes, data.start.0 + (index * piece) as u64)?;
            }
        }
        Ok(data.start.plus(read as u64))
    }

    /// Counts `bytes` of contents against the limit.
    fn spend(&mut self, bytes: u64) -> anyhow::Result<()> {
        self.copied = self.copied.saturating_add(bytes);
        if self.copied > self.limit {
            bail!(
                "the files pass the limit of {}; --limit raises that",
                human(self.limit)
            );
        }
        Ok(())
    }
}

impl Spares {
    fn keep(
        &mut self,
        file: InodeNo,
        missing: u32,
        directory: &OwnedFd,
        name: &OsStr,
    ) -> anyhow::Result<()> {
        rustix::fs::linkat(
            directory,
            name,
            &self.directory,
            file.to_string(),
            AtFlags::empty(),
        )?;
        self.missing.insert(file, missing);
        Ok(())
    }

    fn link(&mut self, file: InodeNo, directory: &OwnedFd, name: &OsStr) -> anyhow::Result<()> {
        let spare = file.to_string();
        match self.missing.get_mut(&file) {
            None => bail!("it is another name of inode {file}, whose first name could not be copied whole, or which has too few links"),
            // The extra link is renamed to the last name, so a file never has more links than in
            // the image.
            Some(1) => {
                rustix::fs::renameat_with(
                    &self.directory,
                    spare,
                    directory,
                    name,
                    RenameFlags::NOREPLACE,
                )?;
                self.missing.remove(&file);
            }
            Some(missing) => {
                rustix::fs::linkat(&self.directory, spare, directory, name, AtFlags::empty())?;
                *missing -= 1;
            }
        }
        Ok(())
    }

    fn remove(&mut self, root: &OwnedFd) -> anyhow::Result<()> {
        for (file, _) in self.missing.drain() {
            rustix::fs::unlinkat(&self.directory, file.to_string(), AtFlags::empty())?;
        }
        Ok(rustix::fs::unlinkat(root, &self.name, AtFlags::REMOVEDIR)?)
    }
}
