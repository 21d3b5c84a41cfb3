// SPDX-License-Identifier: GPL-2.0

//! Changing several files at once.

use crate::call::{address, call, list};
use grainfs_engine::ioctl::{EditRequest, TRANSACT};
use std::io::{Error, Result};
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

/// A set of writes and truncations to files of one filesystem, which happen completely or not at
/// all.
///
/// A transaction only collects the changes. The kernel sees none of them before [`Self::commit`].
#[derive(Default)]
pub struct Transaction<'a> {
    edits: Vec<EditRequest>,
    borrowed: PhantomData<(BorrowedFd<'a>, &'a [u8])>,
}

impl<'a> Transaction<'a> {
    /// Creates an empty transaction.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a write of `bytes` at `offset` of `file`.
    pub fn write(&mut self, file: &'a impl AsFd, offset: u64, bytes: &'a [u8]) -> &mut Self {
        let (file, len) = (file.as_fd().as_raw_fd(), bytes.len() as u64);
        self.edits.push(EditRequest {
            file,
            kind: EditRequest::WRITE,
            offset,
            bytes: address(bytes.as_ptr()),
            len,
        });
        self
    }

    /// Adds a change of the size of `file`.
    pub fn truncate(&mut self, file: &'a impl AsFd, size: u64) -> &mut Self {
        let file = file.as_fd().as_raw_fd();
        self.edits.push(EditRequest {
            file,
            kind: EditRequest::TRUNCATE,
            offset: size,
            ..EditRequest::default()
        });
        self
    }

    /// Makes the changes in order, durably. After an error, no change has been made. `E2BIG` means
    /// that the transaction is too large.
    pub fn commit(&mut self) -> Result<()> {
        // SAFETY: the transaction borrows the descriptors and the bytes of its edits, so they are
        // valid.
        unsafe { commit(&self.edits) }
    }
}

/// # Safety
///
/// The descriptors of `edits` must be open or negative, and their bytes valid.
pub(crate) unsafe fn commit(edits: &[EditRequest]) -> Result<()> {
    let Some(first) = edits.first() else {
        return Ok(());
    };
    if first.file < 0 {
        return Err(Error::from_raw_os_error(libc::EBADF));
    }
    // SAFETY: the caller guarantees that the descriptors are open and the bytes valid, and the
    // request only reads them.
    unsafe {
        call(
            BorrowedFd::borrow_raw(first.file),
            TRANSACT,
            &mut list(&mut edits.to_vec()),
        )
    }
}
