// SPDX-License-Identifier: GPL-2.0

//! The callbacks of a directory.

use crate::creation::Draft;
use crate::prelude::*;
use crate::{bindings, file, inode_operations, status, FileSystem, Inode, NewInode};
use core::marker::PhantomData;
use core::ptr;
use kernel::error::from_result;
use kernel::sync::aref::ARef;

/// What a rename does to the file that has the new name.
#[derive(Clone, Copy)]
pub enum RenameMode<'a> {
    /// The file that has the new name loses it. The old name goes to a new file, if one is given.
    Replace(Option<&'a NewInode<'a>>),
    /// The file that has the new name gets the old name.
    Exchange,
}

/// A `readdir` in progress. Positions are below `i64::MAX`, and `.` and `..` have 0 and 1.
///
/// A 32-bit program gets only the high half of each position, so it may see an entry again, and
/// never misses one.
pub struct Listing<'a> {
    context: *mut bindings::dir_context,
    shift: u32,
    _call: PhantomData<&'a mut ()>,
}

/// The first position after the dots.
const FIRST: u64 = 2;

impl Listing<'_> {
    /// The position of the first entry that is wanted.
    pub fn position(&self) -> u64 {
        // SAFETY: the context is valid, and this task's.
        match unsafe { (*self.context).pos as u64 } {
            FIRST => FIRST,
            shown if shown >= i64::MAX as u64 >> self.shift => i64::MAX as u64,
            shown => shown << self.shift,
        }
    }

    /// The form of `position` that the program gets, which is clamped and can be shortened.
    #[cold]
    #[inline(never)]
    fn shown(&self, position: u64) -> u64 {
        let end = i64::MAX as u64 >> self.shift;
        if position >= i64::MAX as u64 {
            end
        } else {
            (position >> self.shift).clamp(FIRST, end - 1)
        }
    }

    #[inline(always)]
    fn set_position(&mut self, position: u64) {
        let shown = match self.shift == 0 && (FIRST..=i64::MAX as u64).contains(&position) {
            true => position,
            false => self.shown(position),
        };
        // SAFETY: the context is valid, and this task's.
        unsafe { (*self.context).pos = shown as i64 };
    }

    /// Adds an entry, whose file has the type of `mode`. Returns false if there was no room.
    pub fn emit(&mut self, position: u64, name: &[u8], number: u64, mode: u16) -> bool {
        self.set_position(position);
        let (len, kind) = (
            name.len().min(bindings::NAME_MAX as usize) as c_int,
            u32::from(mode >> 12),
        );
        // SAFETY: the context is valid, and `name` has at least `len` bytes.
        let taken =
            unsafe { bindings::helper_dir_emit(self.context, name.as_ptr(), len, number, kind) };
        self.set_position(position.saturating_add(taken.into()));
        taken
    }

    /// Tells that there are no more entries.
    pub fn finish(&mut self) {
        self.set_position(u64::MAX);
    }
}

/// # Safety
///
/// `dentry` must be valid, and its parent locked, for `'a`.
unsafe fn name_of<'a>(dentry: *mut bindings::dentry) -> &'a [u8] {
    // SAFETY: the parent's lock keeps the name from changing.
    unsafe {
        let name = &(*dentry).__bindgen_anon_1.d_name;
        core::slice::from_raw_parts(
            name.name,
            name.__bindgen_anon_1.__bindgen_anon_1.len as usize,
        )
    }
}

/// The callbacks. The VFS calls each with valid arguments of `T`, with the parent of each dentry
/// locked, and with a dentry that is positive or negative as the operation needs.
pub(crate) struct Tables<T>(PhantomData<T>);

impl<T: FileSystem> Tables<T> {
    pub(crate) const INODE: &'static bindings::inode_operations = &bindings::inode_operations {
        lookup: Some(Self::lookup),
        create: Some(Self::create),
        mkdir: Some(Self::mkdir),
        mknod: Some(Self::mknod),
        symlink: Some(Self::symlink),
        link: Some(Self::link),
        unlink: Some(Self::unlink),
        rmdir: Some(Self::unlink),
        rename: Some(Self::rename),
        tmpfile: Some(Self::tmpfile),
        ..*inode_operations::Tables::<T>::REGULAR
    };

    pub(crate) const FILE: &'static bindings::file_operations = &bindings::file_operations {
        llseek: Some(Self::seek),
        read: Some(bindings::generic_read_dir),
        iterate_shared: Some(Self::iterate),
        unlocked_ioctl: Some(file::ioctl::<T>),
        compat_ioctl: Some(bindings::helper_compat_ptr_ioctl),
        fsync: Some(file::sync::<T>),
        setlease: Some(bindings::generic_setlease),
        ..pin_init::zeroed()
    };

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::INODE`].
    unsafe extern "C" fn lookup(
        directory: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        flags: c_uint,
    ) -> *mut bindings::dentry {
        let creating = flags & bindings::HELPER_LOOKUP_CREATE != 0;
        // SAFETY: by the contract of the callbacks, which `Tables` states. `d_splice_alias` takes
        // the reference, or null.
        unsafe {
            match T::lookup(Inode::from_raw(directory), name_of(dentry), creating) {
                Ok(found) => bindings::d_splice_alias(
                    found.map_or(ptr::null_mut(), |inode| {
                        ARef::into_raw(inode).as_ptr().cast()
                    }),
                    dentry,
                ),
                Err(error) => error.to_ptr(),
            }
        }
    }

    /// Makes a file for `dentry`. Only a symlink has a `target`.
    ///
    /// # Safety
    ///
    /// The pointers must be the arguments of a callback that makes a file.
    unsafe fn make(
        idmap: *mut bindings::mnt_idmap,
        directory: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        mode: u32,
        device: u32,
        target: &[u8],
    ) -> Result {
        // SAFETY: by the contract of the callbacks, which `Tables` states. `d_instantiate_new`
        // takes the reference.
        unsafe {
            let (parent, name) = (
                Inode::<T>::from_raw(directory),
                &raw const (*dentry).__bindgen_anon_1.d_name,
            );
            let draft = Draft::new(idmap, parent, name, mode as u16)?;
            // After an error the name may exist all the same, so the dentry must not say it does
            // not.
            let inode = draft
                .make(parent, Some(name_of(dentry)), device, target)
                .inspect_err(|_| bindings::d_drop(dentry))?;
            bindings::d_instantiate_new(dentry, inode);
        }
        Ok(())
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::INODE`]. The directory is not locked.
    unsafe extern "C" fn tmpfile(
        idmap: *mut bindings::mnt_idmap,
        directory: *mut bindings::inode,
        file: *mut bindings::file,
        mode: u16,
    ) -> c_int {
        // SAFETY: the arguments are valid. `d_tmpfile` takes the reference, and the one link.
        from_result(|| unsafe {
            let parent = Inode::<T>::from_raw(directory);
            let inode = Draft::new(idmap, parent, ptr::null(), mode)?.make(parent, None, 0, b"")?;
            bindings::d_tmpfile(file, inode);
            bindings::unlock_new_inode(inode);
            Ok(bindings::helper_finish_open_simple(file))
        })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::INODE`].
    unsafe extern "C" fn create(
        idmap: *mut bindings::mnt_idmap,
        directory: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        mode: u16,
        #[cfg(linux_7_2)] _exclusive: bool,
    ) -> c_int {
        let mode = u32::from(mode) | bindings::S_IFREG;
        // SAFETY: the pointers are the arguments of a callback that makes a file.
        status(unsafe { Self::make(idmap, directory, dentry, mode, 0, b"") })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::INODE`].
    unsafe extern "C" fn mknod(
        idmap: *mut bindings::mnt_idmap,
        directory: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        mode: u16,
        device: bindings::dev_t,
    ) -> c_int {
        // SAFETY: the pointers are the arguments of a callback that makes a file.
        status(unsafe { Self::make(idmap, directory, dentry, mode.into(), device, b"") })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::INODE`].
    unsafe extern "C" fn mkdir(
        idmap: *mut bindings::mnt_idmap,
        directory: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        mode: u16,
    ) -> *mut bindings::dentry {
        // SAFETY: the pointers are the arguments of a callback that makes a file.
        let made = unsafe {
            Self::make(
                idmap,
                directory,
                dentry,
                u32::from(mode) | bindings::S_IFDIR,
                0,
                b"",
            )
        };
        made.map_or_else(Error::to_ptr, |()| ptr::null_mut())
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::INODE`].
    unsafe extern "C" fn symlink(
        idmap: *mut bindings::mnt_idmap,
        directory: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        target: *const c_char,
    ) -> c_int {
        let mode = bindings::S_IFLNK | 0o777;
        // SAFETY: `target` is a C string.
        let target = unsafe { CStr::from_char_ptr(target) }.to_bytes();
        // SAFETY: the pointers are the arguments of a callback that makes a file.
        status(unsafe { Self::make(idmap, directory, dentry, mode, 0, target) })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::INODE`].
    unsafe extern "C" fn link(
        old: *mut bindings::dentry,
        directory: *mut bindings::inode,
        dentry: *mut bindings::dentry,
    ) -> c_int {
        // SAFETY: by the contract of the callbacks, which `Tables` states. The new dentry gets a
        // reference of its own.
        from_result(|| unsafe {
            let file = (*old).d_inode;
            T::link(
                Inode::from_raw(directory),
                name_of(dentry),
                Inode::from_raw(file),
            )?;
            bindings::ihold(file);
            bindings::d_instantiate(dentry, file);
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::INODE`].
    unsafe extern "C" fn unlink(
        directory: *mut bindings::inode,
        dentry: *mut bindings::dentry,
    ) -> c_int {
        // SAFETY: by the contract of the callbacks, which `Tables` states.
        let (directory, name, file) = unsafe {
            (
                Inode::from_raw(directory),
                name_of(dentry),
                Inode::from_raw((*dentry).d_inode),
            )
        };
        status(T::unlink(directory, name, file))
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::INODE`].
    unsafe extern "C" fn rename(
        idmap: *mut bindings::mnt_idmap,
        from: *mut bindings::inode,
        old: *mut bindings::dentry,
        to: *mut bindings::inode,
        new: *mut bindings::dentry,
        flags: c_uint,
    ) -> c_int {
        if flags
            & !(bindings::RENAME_NOREPLACE | bindings::RENAME_EXCHANGE | bindings::RENAME_WHITEOUT)
            != 0
        {
            return EINVAL.to_errno();
        }
        // SAFETY: by the contract of the callbacks, which `Tables` states. The new dentry may be
        // negative.
        from_result(|| unsafe {
            let draft = |()| {
                Draft::new(
                    idmap,
                    Inode::<T>::from_raw(from),
                    &raw const (*old).__bindgen_anon_1.d_name,
                    bindings::S_IFCHR as u16,
                )
            };
            let draft = (flags & bindings::RENAME_WHITEOUT != 0)
                .then_some(())
                .map(draft)
                .transpose()?;
            let whiteout = draft.as_ref().map(|draft| draft.describe(0, b""));
            // The VFS has refused to replace, if it was asked not to.
            let mode = match flags & bindings::RENAME_EXCHANGE {
                0 => RenameMode::Replace(whiteout.as_ref()),
                _ => RenameMode::Exchange,
            };
            let other = (!(*new).d_inode.is_null()).then(|| Inode::from_raw((*new).d_inode));
            let (from, to) = (
                (Inode::from_raw(from), name_of(old)),
                (Inode::from_raw(to), name_of(new)),
            );
            T::rename(from, to, Inode::from_raw((*old).d_inode), other, mode).map(|()| 0)
        })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::FILE`].
    unsafe extern "C" fn seek(file: *mut bindings::file, offset: i64, whence: c_int) -> i64 {
        // SAFETY: the file is valid.
        unsafe {
            let end = i64::MAX >> Self::shift(file);
            bindings::generic_file_llseek_size(file, offset, whence, end, end)
        }
    }

    /// The low bits of a position that the user of `file` does not get.
    ///
    /// # Safety
    ///
    /// `file` must be valid.
    unsafe fn shift(file: *mut bindings::file) -> u32 {
        // SAFETY: the caller promises a valid file.
        32 * u32::from(unsafe { bindings::helper_file_wants_short_hash(file) })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::FILE`].
    unsafe extern "C" fn iterate(
        file: *mut bindings::file,
        context: *mut bindings::dir_context,
    ) -> c_int {
        // SAFETY: the file is an open directory of `T`, and the context is valid and this task's.
        from_result(|| unsafe {
            if bindings::helper_dir_emit_dots(file, context) {
                let mut listing = Listing {
                    context,
                    shift: Self::shift(file),
                    _call: PhantomData,
                };
                T::list(Inode::from_raw((*file).f_inode), &mut listing)?;
            }
            Ok(0)
        })
    }
}
