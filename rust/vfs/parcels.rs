// SPDX-License-Identifier: GPL-2.0

//! Making and reading whole files of an open directory, with the checks that `open` would make.

use crate::prelude::*;
use crate::{bindings, File, FileSystem};
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};
use kernel::error::{from_err_ptr, to_result};
use kernel::fs::LocalFile;
use kernel::sync::aref::ARef;

/// # Safety
///
/// `raw` must be an error, or a reference that the caller gives up.
unsafe fn opened(raw: *mut bindings::file) -> Result<ARef<LocalFile>> {
    let file = NonNull::new(from_err_ptr(raw)?).ok_or(EBADF)?;
    // SAFETY: the caller promises the reference, and `LocalFile` is transparent.
    Ok(unsafe { ARef::from_raw(file.cast()) })
}

/// Fails unless `file` is a regular one.
fn require_regular(file: &LocalFile) -> Result {
    // SAFETY: an open file has an inode.
    match u32::from(unsafe { (*(*file.as_ptr()).f_inode).i_mode }) & bindings::S_IFMT {
        bindings::S_IFREG => Ok(()),
        bindings::S_IFDIR => Err(EISDIR),
        bindings::S_IFLNK => Err(ELOOP),
        _ => Err(EINVAL),
    }
}

/// A directory in which the current task may write new files, for as long as its mount stays writable.
pub struct Filler<'a, T>(&'a File<T>);

/// What the file that is being made for `dentry` starts with.
///
/// # Safety
///
/// `dentry` must be that of a `create` of a filesystem of this crate, for `'a`.
pub(crate) unsafe fn contents_for<'a>(dentry: *mut bindings::dentry) -> &'a [u8] {
    // SAFETY: only `Filler::put` sets the field, under the parent's lock, and it clears it again.
    unsafe {
        (*bindings::helper_dentry_data(dentry))
            .cast::<&[u8]>()
            .as_ref()
            .copied()
            .unwrap_or_default()
    }
}

impl<T: FileSystem> File<T> {
    /// Lets `fill` make files in this directory.
    pub fn with_filler<R>(&self, fill: impl FnOnce(&Filler<'_, T>) -> Result<R>) -> Result<R> {
        self.inode().is_directory().then_some(()).ok_or(ENOTDIR)?;
        self.with_write_access(|| {
            // A security module can allow a new file and not its opening for writing. One without a name
            // finds that out.
            // SAFETY: the directory is valid and has write access. The call gives a reference or an error.
            drop(unsafe { opened(bindings::helper_open_tmpfile(self.as_raw())) }?);
            fill(&Filler(self))
        })
    }

    /// Reads the start of the regular file `name` of this directory into the `len` bytes at `to`. Returns
    /// how many it has read, or the file's size if that is more than `len`.
    pub fn get(&self, name: &CStr, to: UserPtr, len: usize) -> Result<u64> {
        // One read moves less than 2 GiB.
        if name.to_bytes().contains(&b'/') || len > 1 << 30 {
            return Err(EINVAL);
        }
        let flags = bindings::O_NOFOLLOW
            | bindings::O_NONBLOCK
            | bindings::O_NOCTTY
            | bindings::O_LARGEFILE;
        let (mut iter, mut position) = (MaybeUninit::uninit(), 0);
        // SAFETY: the directory is valid, the name is a C string, and opening gives a reference or an error.
        // `import_ubuf` checks the user's range, and fills `iter` if it succeeds.
        unsafe {
            let root = bindings::helper_file_path(self.as_raw());
            let open = |flags: u32| {
                let raw = bindings::file_open_root(root, name.as_char_ptr(), flags as c_int, 0);
                opened(raw).and_then(|file| require_regular(&file).map(|()| file))
            };
            // Merely opening a pipe or a device has effects.
            open(bindings::O_PATH | bindings::O_NOFOLLOW)?;
            let file = open(flags)?;
            let inode = (*file.as_ptr()).f_inode;
            to_result(bindings::import_ubuf(
                bindings::READ as c_int,
                to.as_mut_ptr(),
                len,
                iter.as_mut_ptr(),
            ))?;
            // A read stops short before an error, which only the next one gives.
            loop {
                let read =
                    bindings::vfs_iter_read(file.as_ptr(), iter.as_mut_ptr(), &mut position, 0);
                to_result(read.min(0) as c_int)?;
                let size = bindings::helper_i_size_read(inode);
                if position as usize == len {
                    return Ok(position.max(size) as u64);
                } else if read == 0 || position >= size {
                    return Ok(position as u64);
                }
            }
        }
    }
}

impl<T: FileSystem> Filler<'_, T> {
    /// Makes the regular file `name`, which must not exist, with `mode` and `contents`.
    pub fn put(&self, name: &CStr, mode: u16, contents: &[u8]) -> Result {
        // A write would clear the set-id bits.
        let kept = if contents.is_empty() { 0o7777 } else { 0o1777 };
        let (directory, mode) = (self.0.as_raw(), mode & kept | bindings::S_IFREG as u16);
        // SAFETY: the directory is valid and has write access, and the name is a C string. The parent is
        // locked from the start of the creation to its end, and nothing else uses the dentry's data.
        unsafe {
            if contents.len() > bindings::helper_file_size_limit() {
                return Err(EFBIG);
            }
            let dentry =
                from_err_ptr(bindings::helper_start_creating(directory, name.as_char_ptr()))?;
            let data = bindings::helper_dentry_data(dentry);
            *data = ptr::from_ref(&contents).cast_mut().cast();
            let made = (*dentry).d_inode.is_null().then_some(()).ok_or(EEXIST).and_then(|()| {
                let (path, idmap) = (
                    bindings::helper_file_path(directory),
                    bindings::helper_file_mnt_idmap(directory),
                );
                to_result(bindings::helper_security_path_mknod(path, dentry, mode))?;
                to_result(bindings::vfs_create(idmap, dentry, mode, ptr::null_mut()))
            });
            *data = ptr::null_mut();
            if made.is_ok() {
                bindings::helper_fsnotify_written(dentry);
            }
            bindings::helper_end_creating(dentry);
            made
        }
    }
}
