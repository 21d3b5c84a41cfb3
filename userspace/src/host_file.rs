// SPDX-License-Identifier: GPL-2.0

//! The host's files and their extended attributes. Files are named relative to an open directory.

use crate::libc_calls;
use grainfs_engine::format::MAX_XATTR_VALUE;
use rustix::fd::{AsFd, AsRawFd, OwnedFd};
use rustix::fs::{FileType, Mode, OFlags, Stat, XattrFlags};
use rustix::io::{Errno, Result};
use std::collections::BTreeMap;
use std::ffi::{CStr, OsStr};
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
    /// Any other kind of file, which it would be harmful or impossible to open, so it is known by
    /// its path.
    Named(PathBuf),
}

impl HostFile {
    /// The file `name`, of `kind`, in `directory`, which must stay open.
    pub fn new(directory: &OwnedFd, name: &OsStr, kind: FileType) -> Result<Self> {
        if !matches!(kind, FileType::RegularFile | FileType::Directory) {
            return Ok(Self::Named(
                Path::new("/proc/self/fd")
                    .join(directory.as_raw_fd().to_string())
                    .join(name),
            ));
        }
        let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        rustix::fs::openat(directory, name, flags, Mode::empty()).map(Self::Open)
    }

    /// Returns the file's extended attributes, sorted by name. `buffer` must have room for the
    /// longest value.
    pub fn xattrs(&self, buffer: &mut [u8]) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let buffer = &mut buffer[..MAX_XATTR_VALUE];
        let mut xattrs = BTreeMap::new();
        // fakeroot shows only the attributes that were set under it, and hides those that the file
        // really has.
        if std::env::var_os("FAKEROOTKEY").is_some() {
            self.read_xattrs(
                Self::list_real_xattrs,
                Self::get_real_xattr,
                buffer,
                &mut xattrs,
            )?;
        }
        self.read_xattrs(
            Self::list_libc_xattrs,
            Self::get_libc_xattr,
            buffer,
            &mut xattrs,
        )?;
        Ok(xattrs.into_iter().collect())
    }

    fn read_xattrs(
        &self,
        list: fn(&Self, &mut [u8]) -> Result<usize>,
        get: fn(&Self, &CStr, &mut [u8]) -> Result<usize>,
        buffer: &mut [u8],
        xattrs: &mut BTreeMap<Vec<u8>, Vec<u8>>,
    ) -> Result<()> {
        let names = match list(self, buffer) {
            Err(Errno::NOTSUP) => return Ok(()),
            len => buffer[..len?].to_vec(),
        };
        for name in names.split_inclusive(|&byte| byte == 0) {
            let name = CStr::from_bytes_with_nul(name).map_err(|_| Errno::IO)?;
            let len = get(self, name, buffer)?;
            xattrs.insert(name.to_bytes().to_vec(), buffer[..len].to_vec());
        }
        Ok(())
    }

    fn list_libc_xattrs(&self, buffer: &mut [u8]) -> Result<usize> {
        match self {
            Self::Open(file) => libc_calls::flistxattr(file.as_fd(), buffer),
            Self::Named(path) => libc_calls::llistxattr(path, buffer),
        }
    }

    fn get_libc_xattr(&self, name: &CStr, buffer: &mut [u8]) -> Result<usize> {
        match self {
            Self::Open(file) => libc_calls::fgetxattr(file.as_fd(), name, buffer),
            Self::Named(path) => libc_calls::lgetxattr(path, name, buffer),
        }
    }

    fn list_real_xattrs(&self, buffer: &mut [u8]) -> Result<usize> {
        match self {
            Self::Open(file) => rustix::fs::flistxattr(file, buffer),
            Self::Named(path) => rustix::fs::llistxattr(path, buffer),
        }
    }

    fn get_real_xattr(&self, name: &CStr, buffer: &mut [u8]) -> Result<usize> {
        match self {
            Self::Open(file) => rustix::fs::fgetxattr(file, name, buffer),
            Self::Named(path) => rustix::fs::lgetxattr(path, name, buffer),
        }
    }

    /// Sets the extended attribute `name` to `value`.
    pub fn set_xattr(&self, name: &[u8], value: &[u8]) -> Result<()> {
        match self {
            Self::Open(file) => rustix::fs::fsetxattr(file, name, value, XattrFlags::empty()),
            Self::Named(path) => rustix::fs::lsetxattr(path, name, value, XattrFlags::empty()),
        }
    }
}
