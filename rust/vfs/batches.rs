// SPDX-License-Identifier: GPL-2.0

//! Making and reading whole files of an open directory, with the checks that `open` would make.

use crate::creation::Draft;
use crate::prelude::*;
use crate::{bindings, File, FileSystem, NewInode};
use core::cell::Cell;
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

/// A directory in which the current task may write new files, for as long as its mount stays
/// writable.
pub struct Filler<'a, T>(&'a File<T>);

/// A file for [`Filler::put`].
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub struct BatchEntry<'a> {
    pub name: &'a CStr,
    pub mode: u16,
    pub contents: &'a [u8],
}

/// What a [`Filler`] wants of the `create` callback.
pub(crate) enum Order<'a> {
    /// Make the file with these contents.
    Make(&'a [u8]),
    /// Only note the mode that has passed the checks, and fail, so that the VFS tells nobody of a
    /// new file.
    Check(&'a Cell<Option<u16>>),
}

/// The order for `dentry`, if a [`Filler`] has given one.
///
/// # Safety
///
/// `dentry` must be that of a `create` of a filesystem of this crate, for `'a`.
pub(crate) unsafe fn order_for<'a>(dentry: *mut bindings::dentry) -> Option<&'a Order<'a>> {
    // SAFETY: only `Filler::create` sets the field, under the parent's lock, and it clears it
    // again.
    unsafe {
        (*bindings::helper_dentry_data(dentry))
            .cast::<Order<'_>>()
            .as_ref()
    }
}

impl<T: FileSystem> File<T> {
    /// Lets `fill` make files in this directory.
    pub fn with_filler<R>(&self, fill: impl FnOnce(&Filler<'_, T>) -> Result<R>) -> Result<R> {
        self.inode().is_directory().then_some(()).ok_or(ENOTDIR)?;
        self.with_write_access(|| {
            // A security module can allow a new file and not its opening for writing. One without a
            // name finds that out.
            // SAFETY: the directory is valid and has write access. The call gives a reference or an
            // error.
            drop(unsafe { opened(bindings::helper_open_tmpfile(self.as_raw())) }?);
            fill(&Filler(self))
        })
    }

    /// Reads the start of the regular file `name` of this directory into the `len` bytes at `to`.
    /// Returns how many it has read, or the file's size if that is more than `len`.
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
        // SAFETY: the directory is valid, the name is a C string, and opening gives a reference or
        // an error. `import_ubuf` checks the user's range, and fills `iter` if it succeeds.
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
    /// Has the VFS check the making of `entry` as `dentry`, and pass `order` on.
    ///
    /// # Safety
    ///
    /// `dentry` must be a child of the directory, and the caller must have locked that for a
    /// creation.
    unsafe fn create(
        &self,
        dentry: *mut bindings::dentry,
        entry: BatchEntry<'_>,
        order: Order<'_>,
    ) -> Result {
        // A write would clear the set-id bits.
        let kept = if entry.contents.is_empty() {
            0o7777
        } else {
            0o1777
        };
        let (directory, mode) = (
            self.0.as_raw(),
            entry.mode & kept | bindings::S_IFREG as u16,
        );
        // SAFETY: the directory is valid and has write access. Under its lock, nothing else uses
        // the data of a negative dentry.
        unsafe {
            (*dentry).d_inode.is_null().then_some(()).ok_or(EEXIST)?;
            (entry.contents.len() <= bindings::helper_file_size_limit())
                .then_some(())
                .ok_or(EFBIG)?;
            let path = bindings::helper_file_path(directory);
            to_result(bindings::helper_security_path_mknod(path, dentry, mode))?;
            let data = bindings::helper_dentry_data(dentry);
            *data = ptr::from_ref(&order).cast_mut().cast();
            let idmap = bindings::helper_file_mnt_idmap(directory);
            let status = bindings::vfs_create(idmap, dentry, mode, ptr::null_mut());
            *data = ptr::null_mut();
            to_result(status)
        }
    }

    /// Makes `entry` as a regular file. Its name must not exist.
    pub fn put(&self, entry: BatchEntry<'_>) -> Result {
        // SAFETY: the directory is valid, and the name is a C string. The directory is locked from
        // the start of the creation to its end.
        unsafe {
            let dentry = bindings::helper_start_creating(self.0.as_raw(), entry.name.as_char_ptr());
            let dentry = from_err_ptr(dentry)?;
            let made = self.create(dentry, entry, Order::Make(entry.contents));
            if made.is_ok() {
                // With the path, these also reach those who watch a mount, or want an open file.
                for event in [
                    bindings::HELPER_FS_OPEN,
                    bindings::HELPER_FS_MODIFY,
                    bindings::HELPER_FS_CLOSE_WRITE,
                ] {
                    bindings::helper_fsnotify_path(self.0.as_raw(), dentry, event);
                }
            }
            bindings::helper_end_creating(dentry);
            made
        }
    }

    /// Checks each of `entries` likewise, and lets `make` make them all, with the directory locked.
    /// None gets an inode or a dentry in memory.
    ///
    /// An error says only that they must be put one by one. So must those that anyone may be
    /// watching for or auditing, those that are due extended attributes, and names that are cached.
    #[inline(never)]
    pub fn put_together<'p>(
        &self,
        entries: &[BatchEntry<'p>],
        make: impl FnOnce(&[NewInode<'p>]) -> Result,
    ) -> Result {
        let directory = self.0.inode();
        let check_unobserved = || {
            // SAFETY: the superblock is valid.
            let is_observed =
                unsafe { bindings::helper_is_observed(directory.super_block().as_raw()) };
            (!is_observed).then_some(()).ok_or(EBUSY)
        };
        let _lock = directory
            .lock()
            .write(bindings::inode_i_mutex_lock_class_I_MUTEX_PARENT as usize);
        check_unobserved()?;
        T::check(directory.super_block())?;
        let mut draft = Draft::blank(directory)?;
        let mut files = KVec::with_capacity(entries.len(), GFP_KERNEL)?;
        for &entry in entries {
            // SAFETY: the directory is locked for a creation.
            unsafe { self.check(entry, &mut draft) }?;
            let NewInode {
                mode,
                uid,
                gid,
                xattrs,
                ..
            } = draft.describe(0, b"");
            xattrs.is_empty().then_some(()).ok_or(EOPNOTSUPP)?;
            let contents = entry.contents;
            files.push(
                NewInode {
                    mode,
                    uid,
                    gid,
                    device: 0,
                    contents,
                    xattrs: &[],
                },
                GFP_KERNEL,
            )?;
        }
        check_unobserved().and_then(|()| make(&files))
    }

    /// Makes the checks for `entry`, but for whether its name exists, and prepares `draft` for it.
    ///
    /// # Safety
    ///
    /// The directory must be locked for a creation, which also keeps lookups from adding dentries.
    unsafe fn check(&self, entry: BatchEntry<'_>, draft: &mut Draft<T>) -> Result {
        let (directory, name, mode) = (self.0.as_raw(), entry.name.as_char_ptr(), Cell::new(None));
        // SAFETY: the directory is valid, and the name is a C string, which the first call checks.
        // Each dentry is a reference for us, and the second is a child that nothing else can find.
        unsafe {
            let cached = from_err_ptr(bindings::helper_cached_dentry(directory, name))?;
            if !cached.is_null() {
                bindings::dput(cached);
                return Err(EEXIST);
            }
            let dentry = NonNull::new(bindings::helper_unhashed_dentry(directory, name));
            let dentry = dentry.ok_or(ENOMEM)?.as_ptr();
            _ = self.create(dentry, entry, Order::Check(&mode));
            let outcome = mode.get().ok_or(EPERM).and_then(|mode| {
                let name = &raw const (*dentry).__bindgen_anon_1.d_name;
                let idmap = bindings::helper_file_mnt_idmap(directory);
                draft.prepare(idmap, self.0.inode(), name, mode)
            });
            bindings::dput(dentry);
            outcome
        }
    }
}
