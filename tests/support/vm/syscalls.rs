// SPDX-License-Identifier: GPL-2.0

//! A directory of a mounted filesystem as a [`Subject`]. The caller is root, with a umask of 022.

use crate::model::initial;
use crate::model::operation::{
    dictionary, join, pattern, File, Kind, Operation, Outcome, Path, RenameMode, Subject,
};
use crate::model::operation::{split, Movement, Ranges};
use crate::model::snapshot::{Snapshot, State};
use crate::vm::mapping::Mapping;
use crate::workloads::ear::Aged;
use grainfs_engine::ioctl::{MOVE_ALL_OUT, MOVE_CLEAN, MOVE_IN, MOVE_OUT};
use grainfs_engine::{Fallocate, FileKind, Policy};
use grainfs_tools::host_file::HostFile;
use grainfs_tools::mount::Mount;
use rustix::fs::{
    self, AtFlags, FallocateFlags, FileType, Gid, Mode, OFlags, RenameFlags, Uid, CWD,
};
use rustix::io::Errno;
use rustix::ioctl::{ioctl, opcode, Opcode, Setter};
use std::ffi::CString;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

pub struct Syscalls {
    root: PathBuf,
    open: Vec<std::fs::File>,
}

fn state(
    metadata: &std::fs::Metadata,
    file: &HostFile,
    contents: impl FnOnce(FileKind) -> Vec<u8>,
) -> State {
    let kind = FileKind::of_mode(metadata.mode() as u16).unwrap();
    let (permissions, owner) = (
        metadata.mode() as u16 & 0o7777,
        (metadata.uid(), metadata.gid()),
    );
    let xattrs = file.xattrs(&mut vec![0; 1 << 16]).unwrap().into_iter();
    let xattrs = xattrs
        .map(|(name, value)| (String::from_utf8(name).unwrap(), value))
        .collect();
    State {
        kind,
        permissions,
        owner,
        links: metadata.nlink() as u32,
        contents: contents(kind),
        xattrs,
    }
}

fn errno(error: std::io::Error) -> Errno {
    Errno::from_io_error(&error).unwrap()
}

fn flags_of(mode: Fallocate) -> FallocateFlags {
    let keep = |keep_size| {
        if keep_size {
            FallocateFlags::KEEP_SIZE
        } else {
            FallocateFlags::empty()
        }
    };
    match mode {
        Fallocate::Allocate { keep_size } => keep(keep_size),
        Fallocate::Zero { keep_size } => FallocateFlags::ZERO_RANGE | keep(keep_size),
        Fallocate::Punch => FallocateFlags::PUNCH_HOLE | keep(true),
        Fallocate::Collapse => FallocateFlags::COLLAPSE_RANGE,
        Fallocate::Insert => FallocateFlags::INSERT_RANGE,
    }
}

/// Makes the ioctl `FICLONERANGE` between two files, each with an offset.
#[allow(unsafe_code)]
pub fn clone_range(
    (source, from): (&std::fs::File, u64),
    (target, to): (&std::fs::File, u64),
    len: u64,
) -> Result<(), Errno> {
    const CLONE_RANGE: Opcode = opcode::write::<[u64; 4]>(0x94, 13);
    let request = [source.as_raw_fd() as u64, from, len, to];
    // SAFETY: the request only reads its four words, and none of them is an address.
    unsafe { ioctl(target, Setter::<CLONE_RANGE, _>::new(request)) }
}

impl Syscalls {
    pub fn new(root: impl Into<PathBuf>) -> Self {
        Self {
            root: root.into(),
            open: Vec::new(),
        }
    }

    fn open(&self, path: &str) -> Result<std::fs::File, Errno> {
        Ok(fs::open(
            self.root.join(path),
            OFlags::RDWR | OFlags::CLOEXEC,
            Mode::empty(),
        )?
        .into())
    }

    fn with_file(&self, file: &File, action: impl FnOnce(&std::fs::File) -> Outcome) -> Outcome {
        match file {
            File::Named(path) => action(&self.open(path)?),
            File::Open(index) => action(&self.open[*index]),
        }
    }
}

impl Subject for Syscalls {
    fn apply(&mut self, operation: &Operation) -> Outcome {
        let at = |path: &Path| self.root.join(path);
        match operation {
            Operation::Create(path, kind) => {
                let mode = Mode::from_raw_mode(initial(kind).permissions.into());
                match kind {
                    Kind::Regular => drop(fs::open(
                        at(path),
                        OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC,
                        mode,
                    )?),
                    Kind::Directory => fs::mkdir(at(path), mode)?,
                    Kind::Fifo => fs::mknodat(CWD, at(path), FileType::Fifo, mode, 0)?,
                    Kind::Symlink(target) => fs::symlink(target, at(path))?,
                    Kind::Secured => panic!("no system call asks for {kind:?}"),
                }
            }
            Operation::Link { from, to } => fs::link(at(from), at(to))?,
            Operation::Unlink(path) => fs::unlink(at(path))?,
            Operation::RemoveDirectory(path) => fs::rmdir(at(path))?,
            Operation::Rename { from, to, mode } => {
                let flags = match mode {
                    RenameMode::Replace => RenameFlags::empty(),
                    RenameMode::NoReplace => RenameFlags::NOREPLACE,
                    RenameMode::Exchange => RenameFlags::EXCHANGE,
                    RenameMode::Whiteout => RenameFlags::WHITEOUT,
                };
                fs::renameat_with(CWD, at(from), CWD, at(to), flags)?;
            }
            Operation::Write {
                file,
                offset,
                len,
                seed,
            } => {
                return self.with_file(file, |file| {
                    rustix::io::pwrite(file, &pattern(*seed, *len), *offset)
                });
            }
            Operation::Truncate { file, size } => {
                return self.with_file(file, |file| fs::ftruncate(file, *size).map(|()| 0))
            }
            Operation::Store {
                file,
                offset,
                len,
                seed,
            } => {
                let range = *offset as usize..*offset as usize + len;
                return self.with_file(file, |file| {
                    let mapping = Mapping::shared(file, range.end);
                    mapping
                        .populate(range.clone(), true)
                        .map_err(|_| Errno::NOSPC)?;
                    mapping.store(range.start, &pattern(*seed, *len));
                    mapping.sync();
                    Ok(0)
                });
            }
            Operation::Fallocate {
                file,
                mode,
                offset,
                len,
            } => {
                return self.with_file(file, |file| {
                    fs::fallocate(file, flags_of(*mode), *offset, *len).map(|()| 0)
                });
            }
            Operation::Xattr {
                path,
                name,
                len: Some(len),
            } => {
                HostFile::Named(at(path)).set_xattr(name.as_bytes(), &pattern(*len as u64, *len))?
            }
            Operation::Xattr {
                path,
                name,
                len: None,
            } => fs::lremovexattr(at(path), name)?,
            Operation::Transact(edits) => {
                let open = |(file, at, bytes): (&File, _, _)| match file {
                    File::Named(path) => Ok((self.open(path)?, at, bytes)),
                    File::Open(index) => Ok((self.open[*index].try_clone().unwrap(), at, bytes)),
                };
                let edits = edits
                    .iter()
                    .map(|edit| open(edit.edited()))
                    .collect::<Result<Vec<_>, Errno>>()?;
                let mut transaction = grainfs::Transaction::new();
                for (file, at, bytes) in &edits {
                    match bytes {
                        Some(bytes) => transaction.write(file, *at, bytes),
                        None => transaction.truncate(file, *at),
                    };
                }
                transaction.commit().map_err(errno)?;
            }
            Operation::Put(path, seed, len) => {
                let (directory, name) = (
                    Mount::open(&self.root.join(split(path).0)).unwrap(),
                    split(path).1,
                );
                let (name, contents) = (&CString::new(name).unwrap(), &pattern(*seed, *len));
                let file = grainfs::NewFile {
                    name,
                    mode: 0o666,
                    contents,
                };
                grainfs::put_files(directory, &[file])
                    .remove(0)
                    .map_err(errno)?;
            }
            Operation::Policy(path, text) => {
                // The attribute keeps the settings that it does not name.
                let text = format!("protect=none,compress=none,placement=auto,{text}");
                fs::setxattr(
                    at(path),
                    Policy::XATTR,
                    text.as_bytes(),
                    fs::XattrFlags::empty(),
                )?
            }
            Operation::Train(path, seed) => {
                let file = fs::open(at(path), OFlags::RDONLY, Mode::empty())?;
                if is_zstd(&file)? {
                    grainfs::add_dictionary(file, &dictionary(*seed), true).map_err(errno)?;
                }
            }
            Operation::Share { from, to } => {
                let [from, to] =
                    [from, to].map(|it| fs::open(at(it), OFlags::RDONLY, Mode::empty()));
                let (from, to) = (from?, to?);
                let number = grainfs::settings(&from).map_err(errno)?.dictionary;
                if number.is_some() && is_zstd(&to) == Ok(true) {
                    grainfs::use_dictionary(to, from).map_err(errno)?;
                }
            }
            Operation::Reflink(ranges) | Operation::Dedupe(ranges) => {
                let Ranges { from, to, len, .. } = *ranges;
                let share = |source: &std::fs::File, target: &std::fs::File| {
                    if let Operation::Reflink(_) = operation {
                        return clone_range((source, from), (target, to), len).map(|()| 0);
                    }
                    let [source, target] = [source, target].map(|it| {
                        Mount::open(format!("/proc/self/fd/{}", it.as_raw_fd()).as_ref()).unwrap()
                    });
                    source
                        .dedupe(from, (&target, to), len)?
                        .then_some(0)
                        .ok_or(Errno::BADE)
                };
                return self.with_file(&ranges.source, |source| {
                    self.with_file(&ranges.target, |target| share(source, target))
                });
            }
            Operation::Unshare { file, offset, len } => {
                let flags = FallocateFlags::UNSHARE_RANGE | FallocateFlags::KEEP_SIZE;
                return self.with_file(file, |file| {
                    fs::fallocate(file, flags, *offset, *len).map(|()| 0)
                });
            }
            Operation::CopyTree { from, to } => {
                let [source, directory] =
                    [from, split(to).0].map(|it| Mount::open(&self.root.join(it)).unwrap());
                grainfs::snapshot(source, directory, &CString::new(split(to).1).unwrap())
                    .map_err(errno)?;
            }
            Operation::Chmod(path, permissions) => {
                fs::chmod(at(path), Mode::from_raw_mode((*permissions).into()))?
            }
            Operation::Chown(path, uid, gid) => {
                fs::chownat(
                    CWD,
                    at(path),
                    Some(Uid::from_raw(*uid)),
                    Some(Gid::from_raw(*gid)),
                    AtFlags::SYMLINK_NOFOLLOW,
                )?;
            }
            Operation::Move(movement) => {
                let (path, how) = match movement {
                    Movement::Out(File::Named(path)) => (self.root.join(path), MOVE_OUT),
                    Movement::In(File::Named(path)) => (self.root.join(path), MOVE_IN),
                    Movement::AllOut => (self.root.clone(), MOVE_ALL_OUT),
                    Movement::Clean => (self.root.clone(), MOVE_CLEAN),
                    other => panic!("{other:?} has no system call"),
                };
                Mount::open(&path).unwrap().move_contents(how)?;
            }
            Operation::Compact => {
                if let Ok(mount) = Mount::open(&self.root) {
                    mount.compact()?;
                }
            }
            Operation::Open(path) => self.open.push(self.open(path)?),
            Operation::OpenUnnamed => {
                let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
                self.open
                    .push(fs::open(&self.root, flags, Mode::from_raw_mode(0o644))?.into());
            }
            Operation::Name(index, path) => {
                fs::linkat(&self.open[*index], "", CWD, at(path), AtFlags::EMPTY_PATH)?
            }
            Operation::Map(file) => {
                return self.with_file(file, |file| {
                    if let len @ 1.. = fs::fstat(file)?.st_size as usize {
                        Mapping::read_only(file, len).populate(len - 1..len, false)?;
                    }
                    Ok(0)
                });
            }
            Operation::Label(_) => panic!("{operation:?} is for the engine"),
            Operation::Close(index) => drop(self.open.remove(*index)),
        }
        Ok(0)
    }

    fn snapshot(&self) -> Snapshot {
        let mut files = Vec::new();
        for (index, file) in self.open.iter().enumerate() {
            let metadata = file.metadata().unwrap();
            let mut contents = vec![0; metadata.len() as usize];
            file.read_exact_at(&mut contents, 0).unwrap();
            files.push((
                Snapshot::open_path(index),
                metadata.ino(),
                state(
                    &metadata,
                    &HostFile::Open(file.try_clone().unwrap().into()),
                    |_| contents,
                ),
            ));
        }
        let mut pending = vec![Path::new()];
        while let Some(path) = pending.pop() {
            let at = self.root.join(&path);
            let metadata = at.symlink_metadata().unwrap();
            let state = state(&metadata, &HostFile::Named(at.clone()), |kind| match kind {
                FileKind::Regular => std::fs::read(&at).unwrap(),
                FileKind::Symlink => at.read_link().unwrap().into_os_string().into_vec(),
                FileKind::Directory => {
                    let names = at
                        .read_dir()
                        .unwrap()
                        .map(|entry| entry.unwrap().file_name());
                    pending.extend(names.map(|name| join(&path, &name.to_string_lossy())));
                    Vec::new()
                }
                _ => Vec::new(),
            });
            files.push((path, metadata.ino(), state));
        }
        Snapshot::of(files)
    }
}

impl Aged for Syscalls {
    fn read_whole(&mut self, path: &str) -> u64 {
        std::fs::read(self.root.join(path)).unwrap().len() as u64
    }
}

fn is_zstd(file: &OwnedFd) -> Result<bool, Errno> {
    let state = grainfs::policy(file).map_err(errno)?;
    Ok(state.policy.compress == grainfs::Compression::Zstd)
}
