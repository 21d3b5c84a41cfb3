// SPDX-License-Identifier: GPL-2.0

//! The host's files and their extended attributes. They are named relative to an open directory.

use grainfs_engine::format::MAX_XATTR_VALUE;
use rustix::fd::{AsFd, AsRawFd, OwnedFd};
use rustix::fs::{FileType, Mode, OFlags, Stat, XattrFlags};
use rustix::io::{Errno, Result};
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

/// A file's device and inode number on the host.
pub type Identity = (u64, u64);

/// The identity that `stat` shows.
pub fn identity(stat: &Stat) -> Identity {
    (stat.st_dev, stat.st_ino)
}

/// Opens the directory `name` in `parent`, and refuses a symlink.
pub(crate) fn open_directory(parent: impl AsFd, name: impl rustix::path::Arg) -> Result<OwnedFd> {
    rustix::fs::openat(
        parent,
        name,
        OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC,
        Mode::empty(),
    )
}

/// A file of the host, which is not followed if it is a symlink.
pub enum HostFile {
    /// A regular file or a directory.
    Open(OwnedFd),
    /// Any other, which it would be harmful or impossible to open.
    Named(PathBuf),
}

impl HostFile {
    /// The file `name`, of `kind`, in `directory`, which must stay open.
    pub fn new(directory: &OwnedFd, name: &OsStr, kind: FileType) -> Result<Self> {
        if !matches!(kind, FileType::RegularFile | FileType::Directory) {
            return Ok(Self::Named(
                Path::new("/proc/self/fd").join(directory.as_raw_fd().to_string()).join(name),
            ));
        }
        let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        rustix::fs::openat(directory, name, flags, Mode::empty()).map(Self::Open)
    }

    /// Each name with its value, in order. `buffer` has room for the longest value.
    pub fn xattrs(&self, buffer: &mut [u8]) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let buffer = &mut buffer[..MAX_XATTR_VALUE];
        let listed = match self {
            Self::Open(file) => rustix::fs::flistxattr(file, &mut *buffer),
            Self::Named(path) => rustix::fs::llistxattr(path, &mut *buffer),
        };
        let len = match listed {
            // Its filesystem has none, or /proc is not mounted.
            Err(Errno::NOTSUP | Errno::NOENT) => 0,
            len => len?,
        };
        let names = buffer[..len].split(|&byte| byte == 0).filter(|name| !name.is_empty());
        let mut names: Vec<Vec<u8>> = names.map(<[u8]>::to_vec).collect();
        names.sort_unstable();
        let with_value = |name: Vec<u8>| {
            let len = match self {
                Self::Open(file) => rustix::fs::fgetxattr(file, &name[..], &mut *buffer),
                Self::Named(path) => rustix::fs::lgetxattr(path, &name[..], &mut *buffer),
            }?;
            Ok((name, buffer[..len].to_vec()))
        };
        names.into_iter().map(with_value).collect()
    }

    /// Gives `name` a `value`.
    pub fn set_xattr(&self, name: &[u8], value: &[u8]) -> Result<()> {
        match self {
            Self::Open(file) => rustix::fs::fsetxattr(file, name, value, XattrFlags::empty()),
            Self::Named(path) => rustix::fs::lsetxattr(path, name, value, XattrFlags::empty()),
        }
    }
}
