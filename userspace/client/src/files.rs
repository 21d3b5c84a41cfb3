// SPDX-License-Identifier: GPL-2.0

//! Putting and getting many small files in one call.

use crate::call::{address, call, list};
use grainfs_engine::ioctl::{BatchEntry, GET_FILES, MAX_BATCH_ENTRIES, PUT_FILES};
use std::ffi::CStr;
use std::io::{Error, Result};
use std::os::fd::{AsFd, BorrowedFd};

/// A file to be made.
#[derive(Clone, Copy, Debug)]
pub struct NewFile<'a> {
    /// The name of the file, with no slash.
    pub name: &'a CStr,
    /// The mode of the file, as for `open`.
    pub mode: u32,
    /// The contents, at most [`crate::MAX_BATCH_ENTRY_BYTES`] long.
    pub contents: &'a [u8],
}

fn entry(name: &CStr, bytes: *const u8, len: usize, mode: u32) -> BatchEntry {
    let len = len.min(1 << 30) as u32;
    BatchEntry {
        name: address(name.as_ptr()),
        bytes: address(bytes),
        len,
        mode,
        result: 0,
    }
}

fn outcome(entry: BatchEntry) -> Result<u64> {
    entry
        .result
        .try_into()
        .map_err(|_| Error::from_raw_os_error(-entry.result as i32))
}

/// Makes the ioctl `request` for any number of `entries`, in as many calls as that takes. If a call
/// fails, each of its entries gets the call's error.
///
/// # Safety
///
/// The addresses in `entries` must be valid for what the request does with them.
pub(crate) unsafe fn send(directory: BorrowedFd<'_>, request: u32, entries: &mut [BatchEntry]) {
    for some in entries.chunks_mut(MAX_BATCH_ENTRIES) {
        // SAFETY: the caller guarantees that the addresses in the entries are valid for `request`.
        if let Err(error) = unsafe { call(directory, request, &mut list(some)) } {
            let code = error.raw_os_error().unwrap_or(libc::EIO);
            some.iter_mut()
                .for_each(|entry| entry.result = (-code).into());
        }
    }
}

/// Creates `files` in `directory`, and returns the outcome for each. Each file is created
/// completely and durably, or not at all. An existing file is never replaced.
#[must_use]
pub fn put_files(directory: impl AsFd, files: &[NewFile<'_>]) -> Vec<Result<()>> {
    let pack = |it: &NewFile<'_>| entry(it.name, it.contents.as_ptr(), it.contents.len(), it.mode);
    let mut entries: Vec<BatchEntry> = files.iter().map(pack).collect();
    // SAFETY: the request only reads the names and the contents, which are borrowed.
    unsafe { send(directory.as_fd(), PUT_FILES, &mut entries) };
    entries
        .into_iter()
        .map(|entry| outcome(entry).map(drop))
        .collect()
}

/// Reads each named file of `directory` into its buffer, and returns the files' sizes. If a file is
/// larger than its buffer, only its start is read. No symlink is followed.
#[must_use]
pub fn get_files(directory: impl AsFd, files: &mut [(&CStr, &mut [u8])]) -> Vec<Result<u64>> {
    let pack =
        |(name, room): &mut (&CStr, &mut [u8])| entry(name, room.as_mut_ptr(), room.len(), 0);
    let mut entries: Vec<BatchEntry> = files.iter_mut().map(pack).collect();
    // SAFETY: the request reads the names and writes within the buffers, which are borrowed.
    unsafe { send(directory.as_fd(), GET_FILES, &mut entries) };
    entries.into_iter().map(outcome).collect()
}
