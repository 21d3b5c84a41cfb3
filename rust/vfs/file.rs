// SPDX-License-Identifier: GPL-2.0

//! The callbacks of a regular file.

use crate::user::transfer;
use crate::{bindings, status, FileSystem, Inode, UserSink, UserSource};
use core::marker::PhantomData;
use kernel::error::{from_result, to_result};
use kernel::prelude::*;
use kernel::uaccess::UserPtr;

/// What a filesystem does for an open regular file.
pub trait FileOperations: Sized + 'static {
    /// Gives `sink` up to `len` bytes from `offset`, and returns how many. The inode is locked, shared.
    fn read(file: &Inode<Self>, offset: u64, len: usize, sink: &mut UserSink) -> Result<usize>;

    /// Stores up to `len` bytes of `source` at `offset`, durably, and returns how many. The inode is
    /// locked, and the filesystem brings its size and times up to date.
    fn write(file: &Inode<Self>, offset: u64, len: usize, source: &mut UserSource)
        -> Result<usize>;

    /// Tells that a file which was open for writing has been closed.
    fn writer_closed(file: &Inode<Self>);

    /// Does the ioctl `command` on a regular file or a directory.
    fn ioctl(file: &File<Self>, command: u32, argument: UserPtr) -> Result;
}

/// An open file of `T`, during a call on it.
///
/// # Invariants
///
/// The file is valid, and its inode is an [`Inode<T>`].
pub struct File<T>(*mut bindings::file, PhantomData<T>);

impl<T: FileSystem> File<T> {
    /// Its inode.
    pub fn inode(&self) -> &Inode<T> {
        // SAFETY: by the type invariant.
        unsafe { Inode::from_raw((*self.0).f_inode) }
    }

    /// Runs `change` if the mount is writable, and keeps it so, and unfrozen, meanwhile.
    pub fn with_write_access<R>(&self, change: impl FnOnce() -> Result<R>) -> Result<R> {
        // SAFETY: the file is valid.
        to_result(unsafe { bindings::mnt_want_write_file(self.0) })?;
        let result = change();
        // SAFETY: it matches the call above.
        unsafe { bindings::mnt_drop_write_file(self.0) };
        result
    }
}

/// # Safety
///
/// Only the VFS may call this, for a file of `T`.
pub(crate) unsafe extern "C" fn ioctl<T: FileSystem>(
    file: *mut bindings::file,
    command: c_uint,
    argument: c_ulong,
) -> c_long {
    // INVARIANT: the caller holds the file during the call.
    status(T::ioctl(&File(file, PhantomData), command, UserPtr::from_addr(argument))) as c_long
}

pub(crate) struct Table<T>(PhantomData<T>);

impl<T: FileSystem> Table<T> {
    pub(crate) const REGULAR: &'static bindings::file_operations = &bindings::file_operations {
        llseek: Some(bindings::generic_file_llseek),
        read_iter: Some(Self::read),
        write_iter: Some(Self::write),
        open: Some(bindings::generic_file_open),
        release: Some(Self::release),
        unlocked_ioctl: Some(ioctl::<T>),
        compat_ioctl: Some(bindings::helper_compat_ptr_ioctl),
        fsync: Some(bindings::noop_fsync),
        splice_read: Some(bindings::copy_splice_read),
        splice_write: Some(bindings::iter_file_splice_write),
        ..pin_init::zeroed()
    };

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::REGULAR`].
    unsafe extern "C" fn read(iocb: *mut bindings::kiocb, iter: *mut bindings::iov_iter) -> isize {
        // SAFETY: the request is valid and this task's, its file is a regular one of `T`, and `iter`
        // is its destination.
        from_result(|| unsafe {
            let (file, position) = ((*iocb).ki_filp, (*iocb).ki_pos.try_into()?);
            if bindings::helper_iov_iter_count(iter) == 0 {
                return Ok(0);
            }
            let inode = Inode::<T>::from_raw((*file).f_inode);
            let read = {
                let _lock = inode.lock().read();
                transfer(&mut UserSink::new(iter), position, |offset, len, sink| {
                    T::read(inode, offset, len, sink)
                })
            };
            bindings::helper_file_accessed(file);
            (*iocb).ki_pos += read? as i64;
            Ok(read? as isize)
        })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::REGULAR`].
    unsafe extern "C" fn write(iocb: *mut bindings::kiocb, iter: *mut bindings::iov_iter) -> isize {
        // SAFETY: the request is valid and this task's, its file is a regular one of `T`, and `iter`
        // is its source. The inode is locked for the calls that need that.
        from_result(|| unsafe {
            let file = (*iocb).ki_filp;
            let inode = Inode::<T>::from_raw((*file).f_inode);
            let _lock = inode.lock().write(0);
            if let nothing_or_error @ ..=0 = bindings::generic_write_checks(iocb, iter) {
                return Ok(nothing_or_error);
            }
            to_result(bindings::file_remove_privs(file))?;
            let write = |offset, len, source: &mut UserSource| T::write(inode, offset, len, source);
            let written = transfer(&mut UserSource::new(iter), (*iocb).ki_pos.try_into()?, write)?;
            (*iocb).ki_pos += written as i64;
            Ok(written as isize)
        })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::REGULAR`].
    unsafe extern "C" fn release(inode: *mut bindings::inode, file: *mut bindings::file) -> c_int {
        // SAFETY: both are valid, and of `T`.
        if unsafe { bindings::helper_file_is_writable(file) } {
            // SAFETY: as above.
            T::writer_closed(unsafe { Inode::from_raw(inode) });
        }
        0
    }
}
