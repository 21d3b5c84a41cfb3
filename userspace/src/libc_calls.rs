// SPDX-License-Identifier: GPL-2.0

//! The calls that must go through the C library.
//!
//! rustix makes system calls directly. fakeroot and similar tools replace functions of the C
//! library, so only callers of those functions see the owners, modes, devices and extended
//! attributes that the tools fake.

#![allow(unsafe_code)]

use rustix::fd::{AsRawFd, BorrowedFd};
use rustix::io::{Errno, Result};
use rustix::path::Arg;
use std::ffi::{c_char, c_int, CStr, CString};
use std::mem::MaybeUninit;
use std::path::Path;

pub use libc::stat as Stat;

/// Turns the result of a call that has just returned into a length, or into its error.
fn checked(result: impl TryInto<usize>) -> Result<usize> {
    let last_error = || Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO);
    result.try_into().map_err(|_| last_error())
}

/// Returns the status of `name` in `directory`, without following a symlink.
pub fn stat_at(directory: BorrowedFd<'_>, name: &CStr) -> Result<Stat> {
    let (mut stat, flags) = (MaybeUninit::uninit(), libc::AT_SYMLINK_NOFOLLOW);
    // SAFETY: the name is a C string, and there is room for the result.
    checked(unsafe {
        libc::fstatat(
            directory.as_raw_fd(),
            name.as_ptr(),
            stat.as_mut_ptr(),
            flags,
        )
    })?;
    // SAFETY: the call succeeded, so it filled the structure.
    Ok(unsafe { stat.assume_init() })
}

/// Returns the status of an open file.
pub fn stat(file: BorrowedFd<'_>) -> Result<Stat> {
    let mut stat = MaybeUninit::uninit();
    // SAFETY: there is room for the result.
    checked(unsafe { libc::fstat(file.as_raw_fd(), stat.as_mut_ptr()) })?;
    // SAFETY: the call succeeded, so it filled the structure.
    Ok(unsafe { stat.assume_init() })
}

/// Writes the names of the extended attributes of `file` to `buffer`, and returns their length.
pub fn flistxattr(file: BorrowedFd<'_>, buffer: &mut [u8]) -> Result<usize> {
    let (start, len) = (buffer.as_mut_ptr().cast(), buffer.len());
    // SAFETY: the call writes at most `len` bytes at `start`.
    checked(unsafe { libc::flistxattr(file.as_raw_fd(), start, len) })
}

/// Writes the names of the extended attributes of `path` to `buffer`, and returns their length. A
/// symlink is not followed.
pub fn llistxattr(path: &Path, buffer: &mut [u8]) -> Result<usize> {
    let (start, len) = (buffer.as_mut_ptr().cast(), buffer.len());
    path.into_with_c_str(|path| {
        // SAFETY: the path is a C string, and the call writes at most `len` bytes at `start`.
        checked(unsafe { libc::llistxattr(path.as_ptr(), start, len) })
    })
}

/// Writes the value of the extended attribute `name` of `file` to `buffer`, and returns its length.
pub fn fgetxattr(file: BorrowedFd<'_>, name: &CStr, buffer: &mut [u8]) -> Result<usize> {
    let (name, start, len) = (name.as_ptr(), buffer.as_mut_ptr().cast(), buffer.len());
    // SAFETY: the name is a C string, and the call writes at most `len` bytes at `start`.
    checked(unsafe { libc::fgetxattr(file.as_raw_fd(), name, start, len) })
}

/// Writes the value of the extended attribute `name` of `path` to `buffer`, and returns its length.
/// A symlink is not followed.
pub fn lgetxattr(path: &Path, name: &CStr, buffer: &mut [u8]) -> Result<usize> {
    let (name, start, len) = (name.as_ptr(), buffer.as_mut_ptr().cast(), buffer.len());
    path.into_with_c_str(|path| {
        // SAFETY: the path and the name are C strings, and the call writes at most `len` bytes at
        // `start`.
        checked(unsafe { libc::lgetxattr(path.as_ptr(), name, start, len) })
    })
}

/// Returns the number of the user `name` on this machine.
pub fn user_id(name: &[u8]) -> Option<u32> {
    // SAFETY: `look_up` requires a function that uses its arguments as `getpwnam_r` does.
    unsafe { look_up(libc::getpwnam_r, name, |user| user.pw_uid) }
}

/// Returns the number of the group `name` on this machine.
pub fn group_id(name: &[u8]) -> Option<u32> {
    // SAFETY: `getgrnam_r` uses its arguments as `getpwnam_r` does, which `look_up` requires.
    unsafe { look_up(libc::getgrnam_r, name, |group| group.gr_gid) }
}

type LookUp<T> =
    unsafe extern "C" fn(*const c_char, *mut T, *mut c_char, usize, *mut *mut T) -> c_int;

/// Finds the entry of `name` with `function`, and returns its `id`.
///
/// # Safety
///
/// `function` must use its arguments as `getpwnam_r` does.
unsafe fn look_up<T>(function: LookUp<T>, name: &[u8], id: fn(&T) -> u32) -> Option<u32> {
    let name = CString::new(name).ok()?;
    // The entry of a group includes the names of all its members.
    for len in [1 << 12, 1 << 18, 1 << 24] {
        let (mut entry, mut strings) = (MaybeUninit::uninit(), vec![0; len]);
        let mut found = std::ptr::null_mut();
        // SAFETY: the name is a C string, and the other pointers are valid for writing.
        let error = unsafe {
            function(
                name.as_ptr(),
                entry.as_mut_ptr(),
                strings.as_mut_ptr(),
                len,
                &mut found,
            )
        };
        if error != libc::ERANGE {
            // SAFETY: `found` is null, or points to `entry`, which is then filled.
            return unsafe { found.as_ref() }.map(id);
        }
    }
    None
}
