// SPDX-License-Identifier: GPL-2.0

//! Changing several open files at once, with the checks and the locks that single calls would have.

use crate::layout::END;
use crate::prelude::*;
use crate::{bindings, File, FileSystem, Inode, Patience};
use core::marker::PhantomData;
use core::ptr;
use kernel::error::to_result;
use kernel::fs::LocalFile;
use kernel::sync::aref::ARef;

/// A change that the current task may make to a file.
///
/// # Invariants
///
/// The file is a regular one of `T`, and is open for writing.
pub struct Permit<T> {
    file: ARef<LocalFile>,
    /// Where the change starts.
    start: u64,
    truncates: bool,
    _filesystem: PhantomData<T>,
}

impl<T: FileSystem> File<T> {
    /// The open file `descriptor`, which must be of the same filesystem.
    fn open_beside(&self, descriptor: i32) -> Result<ARef<LocalFile>> {
        let file = LocalFile::fget(descriptor as u32)?;
        // SAFETY: the file is valid, and so is the inode that it holds.
        let its = unsafe { (*(*file.as_ptr()).f_inode).i_sb };
        if its != self.inode().super_block().as_raw() {
            return Err(EXDEV);
        }
        Ok(file)
    }

    /// The inode of the open file `descriptor`, which must be of the same filesystem.
    pub fn neighbour(&self, descriptor: i32) -> Result<ARef<Inode<T>>> {
        let file = self.open_beside(descriptor)?;
        // SAFETY: the file holds its inode, which is an `Inode<T>` because it has our superblock.
        Ok(unsafe { Inode::from_raw((*file.as_ptr()).f_inode) }.into())
    }

    fn permit(&self, descriptor: i32, start: u64, truncates: bool) -> Result<Permit<T>> {
        let file = self.open_beside(descriptor)?;
        // SAFETY: the file is valid.
        unsafe {
            let (raw, inode) = (file.as_ptr(), (*file.as_ptr()).f_inode);
            match u32::from((*inode).i_mode) & bindings::S_IFMT {
                _ if !bindings::helper_file_is_writable(raw) => Err(EBADF),
                // INVARIANT: the file is on the same filesystem, is open for writing, and is
                // regular.
                bindings::S_IFREG => Ok(Permit {
                    file,
                    start,
                    truncates,
                    _filesystem: PhantomData,
                }),
                _ => Err(EINVAL),
            }
        }
    }

    /// Checks a write of `len` bytes at `offset` of `descriptor`, which must be of the same
    /// filesystem.
    pub fn permit_write(&self, descriptor: i32, offset: u64, len: usize) -> Result<Permit<T>> {
        let (permit, position) = (
            self.permit(descriptor, offset, false)?,
            i64::try_from(offset)?,
        );
        let (raw, mut allowed) = (permit.file.as_ptr(), i64::try_from(len)?);
        if permit.file.flags() & bindings::O_APPEND != 0 {
            return Err(EINVAL);
        }
        // SAFETY: the file is valid.
        unsafe {
            to_result(bindings::rw_verify_area(
                bindings::WRITE as c_int,
                raw,
                &position,
                len,
            ))?;
            to_result(bindings::generic_write_check_limits(
                raw,
                position,
                &mut allowed,
            ))?;
        }
        (allowed as usize == len).then_some(permit).ok_or(EFBIG)
    }

    /// Checks a truncation of `descriptor` to `size`. The file must be on the same filesystem.
    pub fn permit_truncation(&self, descriptor: i32, size: u64) -> Result<Permit<T>> {
        let (permit, size) = (self.permit(descriptor, size, true)?, i64::try_from(size)?);
        // SAFETY: the file and its inode are valid.
        unsafe {
            // Only `vfs_truncate` asks the security modules about the path. It refuses the negative
            // length just before it would lock the inode, so it changes nothing. `check_resize`
            // makes the checks that would follow under that lock.
            match to_result(bindings::vfs_truncate(
                bindings::helper_file_path(permit.file.as_ptr()),
                -1,
            )) {
                Err(error) if error != EINVAL => return Err(error),
                _ => to_result(bindings::inode_newsize_ok(permit.inode().as_raw(), size))?,
            }
        }
        Ok(permit)
    }
}

impl<T: FileSystem> Permit<T> {
    /// The inode of the file that may be changed.
    pub fn inode(&self) -> &Inode<T> {
        // SAFETY: by the type invariant.
        unsafe { Inode::from_raw((*self.file.as_ptr()).f_inode) }
    }

    /// Runs `work` while the filesystem cannot be frozen.
    pub fn with_write_access<R>(&self, work: impl FnOnce() -> R) -> R {
        // SAFETY: the file is valid.
        unsafe { bindings::helper_file_start_write(self.file.as_ptr()) };
        let result = work();
        // SAFETY: the file is valid, and this task has called `file_start_write` on it.
        unsafe { bindings::helper_file_end_write(self.file.as_ptr()) };
        result
    }

    /// Makes the change durable if the file, its inode or the mount asks for that.
    pub fn end_change(&self) -> Result {
        // SAFETY: the file is valid, and is one of that inode.
        unsafe { self.inode().end_change_through(self.file.as_ptr()) }
    }

    /// Makes the checks of a truncation that need the inode's lock, for a file that has `old_size`
    /// by then.
    fn check_resize(&self, old_size: u64) -> Result {
        let (file, size) = (self.file.as_ptr(), i64::try_from(self.start)?);
        let mut change = bindings::iattr {
            ia_valid: bindings::ATTR_SIZE,
            ia_size: size,
            ..Default::default()
        };
        // SAFETY: the file is valid.
        unsafe {
            if self.start > old_size {
                to_result(bindings::generic_write_check_limits(file, size - 1, &mut 1))?;
            }
            to_result(bindings::helper_security_setattr(file, &mut change))
        }
    }

    /// Runs `change` with the files of `permits` locked, and with every range that the permits
    /// touch unmapped. Fails with `EBUSY` if a page stays pinned, because whoever has pinned it
    /// could be waiting for another of the files. The caller has write access.
    pub fn use_all(permits: &[Self], change: impl FnOnce() -> Result) -> Result {
        let of = |inode| permits.iter().filter(move |it| ptr::eq(it.inode(), inode));
        // As in the VFS, files are locked in the order of their addresses.
        let after = |last: *const Inode<T>| {
            let later = permits
                .iter()
                .map(Self::inode)
                .filter(|&it| ptr::from_ref(it) > last);
            later.min_by_key(|&it| ptr::from_ref(it))
        };
        let inodes = || core::iter::successors(after(ptr::null()), |&last| after(last));
        let mut locks = KVec::with_capacity(2 * inodes().count(), GFP_KERNEL)?;
        for (nesting, inode) in inodes().enumerate() {
            locks.push(inode.lock().write(nesting), GFP_KERNEL)?;
            inode.require_changeable()?;
            let mut truncations = of(inode).filter(|it| it.truncates);
            truncations.try_fold(inode.size(), |size, it| {
                it.check_resize(size).map(|()| it.start)
            })?;
        }
        for (nesting, inode) in inodes().enumerate() {
            locks.push(inode.invalidate_lock().write(nesting), GFP_KERNEL)?;
            let start = of(inode).fold(inode.size(), |start, it| start.min(it.start));
            inode.break_layout(&(start..END), Patience::Brief)?;
        }
        // Privileges are removed last, so that a transaction which is refused leaves the set-id
        // bits alone.
        for permit in permits {
            // SAFETY: the file is valid, and its inode is locked.
            to_result(unsafe { bindings::file_remove_privs(permit.file.as_ptr()) })?;
        }
        change()?;
        permits
            .iter()
            .filter(|it| it.truncates)
            .for_each(|it| it.inode().discard_pages(it.start));
        drop(locks);
        for permit in inodes().filter_map(|inode| of(inode).next()) {
            // SAFETY: the file is valid.
            unsafe { bindings::helper_fsnotify_modify(permit.file.as_ptr()) };
        }
        Ok(())
    }
}
