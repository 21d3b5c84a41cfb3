// SPDX-License-Identifier: GPL-2.0

//! Making an ioctl, on grainfs alone.

use crate::is_on_grainfs;
use grainfs_engine::ioctl::List;
use std::io::{Error, Result};
use std::os::fd::{AsRawFd, BorrowedFd};

/// Makes the ioctl `request` on `file`. Fails with `ENOTTY` unless the file is on grainfs, because
/// another filesystem could give the number any meaning.
///
/// # Safety
///
/// `argument` must be what the request takes, and the addresses in it valid for what it does with
/// them.
pub(crate) unsafe fn call<T>(file: BorrowedFd<'_>, request: u32, argument: &mut T) -> Result<()> {
    let stat = rustix::fs::fstat(file)?;
    let is_plain = matches!(stat.st_mode & libc::S_IFMT, libc::S_IFREG | libc::S_IFDIR);
    if !is_plain || !is_on_grainfs(file)? {
        return Err(Error::from_raw_os_error(libc::ENOTTY));
    }
    // SAFETY: the caller guarantees that `argument` is what `request` takes.
    checked(unsafe { libc::ioctl(file.as_raw_fd(), request as _, std::ptr::from_mut(argument)) })
}

pub(crate) fn checked(status: libc::c_int) -> Result<()> {
    (status >= 0).then_some(()).ok_or_else(Error::last_os_error)
}

pub(crate) fn address<T>(pointer: *const T) -> u64 {
    pointer.expose_provenance() as u64
}

pub(crate) fn list<T>(items: &mut [T]) -> List {
    List {
        items: address(items.as_mut_ptr()),
        count: items.len() as u64,
    }
}
