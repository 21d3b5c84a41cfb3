// SPDX-License-Identifier: GPL-2.0

//! Extended attributes, and the POSIX ACLs that are stored as two of them.

use crate::library::require_admin;
use crate::prelude::*;
use crate::{bindings, status, FileSystem, Inode};
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ptr::{self, NonNull};
use kernel::error::{from_err_ptr, from_result, to_result};

/// A change of one extended attribute. It also sets the change time.
pub struct XattrChange<'a> {
    /// The name, with its prefix.
    pub name: &'a [u8],
    /// The new value, or `None` to remove the attribute.
    pub value: Option<&'a [u8]>,
    /// Whether the attribute must already exist, or must not. `None` accepts either.
    pub exists: Option<bool>,
    /// The mode that the file gets at the same time.
    pub mode: Option<u16>,
    /// Whether the current task owns the file, or may act as if it did.
    pub is_by_owner: &'a dyn Fn() -> bool,
}

/// What a filesystem does for extended attributes. The VFS has checked the permissions.
pub trait XattrOperations: Sized + 'static {
    /// Returns the size of the value of `name`, and reads the value into `buffer` if one is given.
    fn xattr(inode: &Inode<Self>, name: &[u8], buffer: Option<&mut [u8]>) -> Result<usize>;

    /// Calls `emit` with each name.
    fn list_xattrs(inode: &Inode<Self>, emit: &mut dyn FnMut(&[u8])) -> Result;

    /// Makes `change`. The inode is locked.
    fn set_xattr(inode: &Inode<Self>, change: &XattrChange<'_>) -> Result;
}

/// A reference to an ACL.
pub(crate) struct Acl(NonNull<bindings::posix_acl>);

impl Acl {
    pub(crate) const ACCESS: &'static [u8] = b"system.posix_acl_access";
    pub(crate) const DEFAULT: &'static [u8] = b"system.posix_acl_default";

    const TYPE_ACCESS: c_int = 0x8000;

    fn name(kind: c_int) -> &'static [u8] {
        if kind == Self::TYPE_ACCESS {
            Self::ACCESS
        } else {
            Self::DEFAULT
        }
    }

    /// # Safety
    ///
    /// `raw` must be null, or a reference that the caller gives up.
    pub(crate) unsafe fn from_raw(raw: *mut bindings::posix_acl) -> Option<Self> {
        NonNull::new(raw).map(Self)
    }

    /// Returns the access ACL that `inode` must have with a new `mode`, and its encoded value.
    /// Returns `None` if the inode has no ACL, or if the ACL stays the same.
    pub(crate) fn after_chmod<T: FileSystem>(
        inode: &Inode<T>,
        mode: u16,
    ) -> Result<Option<(Self, KVec<u8>)>> {
        // SAFETY: the inode is valid. The result is an error, null, or a reference for us.
        let old = unsafe {
            Self::from_raw(from_err_ptr(bindings::get_inode_acl(
                inode.as_raw(),
                Self::TYPE_ACCESS,
            ))?)
        };
        let Some(old) = old else { return Ok(None) };
        let old_value = old.encode()?;
        let mut raw = ManuallyDrop::new(old).0.as_ptr();
        // SAFETY: the call takes our reference, and leaves one to a changed clone, or null if it
        // fails.
        let new = unsafe {
            to_result(bindings::__posix_acl_chmod(
                &mut raw,
                bindings::GFP_KERNEL,
                mode,
            ))?;
            Self::from_raw(raw).ok_or(ENOMEM)?
        };
        let value = new.encode()?;
        Ok((value != old_value).then_some((new, value)))
    }

    /// Has the VFS check access to `inode` against this ACL from now on.
    pub(crate) fn cache_for_access<T: FileSystem>(&self, inode: &Inode<T>) {
        // SAFETY: the inode and the ACL are valid, and the cache takes a reference of its own.
        unsafe { bindings::set_cached_acl(inode.as_raw(), Self::TYPE_ACCESS, self.0.as_ptr()) };
    }

    /// Encodes the ACL as the value of an extended attribute.
    pub(crate) fn encode(&self) -> Result<KVec<u8>> {
        // SAFETY: the reference is ours.
        unsafe { Self::encode_raw(self.0.as_ptr()) }
    }

    /// # Safety
    ///
    /// `raw` must be a valid ACL.
    unsafe fn encode_raw(raw: *mut bindings::posix_acl) -> Result<KVec<u8>> {
        let mut len = 0;
        // SAFETY: the ACL is valid. The result is null, or `len` bytes from `kmalloc` that are
        // ours.
        unsafe {
            let bytes = bindings::posix_acl_to_xattr(
                &raw mut bindings::init_user_ns,
                raw,
                &mut len,
                bindings::GFP_KERNEL,
            );
            Ok(KVec::from_raw_parts(
                NonNull::new(bytes).ok_or(ENOMEM)?.as_ptr().cast(),
                len,
                len,
            ))
        }
    }
}

impl Drop for Acl {
    fn drop(&mut self) {
        // SAFETY: the reference is ours.
        unsafe { bindings::helper_posix_acl_release(self.0.as_ptr()) };
    }
}

/// Returns the caller's buffer, zeroed, or `None` if the caller only asks for a size.
///
/// # Safety
///
/// `start` must be valid for writing `len` bytes, and ours, for `'a`.
unsafe fn buffer<'a>(start: *mut c_void, len: usize) -> Option<&'a mut [u8]> {
    // SAFETY: the caller guarantees that the `len` bytes at `start` are ours to write for `'a`, and
    // zeroing initializes them.
    (len > 0 && !start.is_null()).then(|| unsafe {
        start.write_bytes(0, len);
        core::slice::from_raw_parts_mut(start.cast(), len)
    })
}

pub(crate) struct Xattrs<T>(PhantomData<T>);

impl<T: FileSystem> Xattrs<T> {
    const fn handler(prefix: &'static CStr) -> bindings::xattr_handler {
        bindings::xattr_handler {
            prefix: kernel::str::as_char_ptr_in_const_context(prefix),
            get: Some(Self::get),
            set: Some(Self::set),
            ..pin_init::zeroed()
        }
    }

    pub(crate) const HANDLERS: &'static [*const bindings::xattr_handler; 4] = &[
        &Self::handler(c"user."),
        &Self::handler(c"trusted."),
        &Self::handler(c"security."),
        ptr::null(),
    ];

    /// # Safety
    ///
    /// The arguments must be those of a call of a handler, for `'a`.
    unsafe fn full_name<'a>(
        handler: *const bindings::xattr_handler,
        suffix: *const c_char,
    ) -> &'a [u8] {
        // SAFETY: the VFS has cut the suffix from a whole name, which is a C string.
        unsafe { CStr::from_char_ptr(bindings::xattr_full_name(handler, suffix)) }.to_bytes()
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::HANDLERS`].
    unsafe extern "C" fn get(
        handler: *const bindings::xattr_handler,
        _: *mut bindings::dentry,
        inode: *mut bindings::inode,
        suffix: *const c_char,
        value: *mut c_void,
        len: usize,
    ) -> c_int {
        // SAFETY: the inode is of `T`, and the other arguments are those of this call.
        let (inode, name, value) = unsafe {
            (
                Inode::from_raw(inode),
                Self::full_name(handler, suffix),
                buffer(value, len),
            )
        };
        from_result(|| Ok(T::xattr(inode, name, value)?.try_into()?))
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::HANDLERS`].
    unsafe extern "C" fn set(
        handler: *const bindings::xattr_handler,
        idmap: *mut bindings::mnt_idmap,
        _: *mut bindings::dentry,
        inode: *mut bindings::inode,
        suffix: *const c_char,
        value: *const c_void,
        len: usize,
        flags: c_int,
    ) -> c_int {
        // SAFETY: the inode is of `T`, and `value` is null or has `len` bytes.
        let (inode, name, value) = unsafe {
            let value = (!value.is_null()).then(|| core::slice::from_raw_parts(value.cast(), len));
            (
                Inode::from_raw(inode),
                Self::full_name(handler, suffix),
                value,
            )
        };
        let exists = match flags as u32 & (bindings::XATTR_CREATE | bindings::XATTR_REPLACE) {
            0 => None,
            bindings::XATTR_CREATE => Some(false),
            bindings::XATTR_REPLACE => Some(true),
            _ => return status(T::xattr(inode, name, None).and(Err(EEXIST))),
        };
        // SAFETY: `idmap` and the inode are valid during this call.
        let is_by_owner = &|| unsafe { bindings::inode_owner_or_capable(idmap, inode.as_raw()) };
        // IMA stores its hash when a file is closed, and does not hold off a freeze for that.
        let _unfrozen = value.map(|_| inode.super_block().hold_off_freeze());
        status(T::set_xattr(
            inode,
            &XattrChange {
                name,
                value,
                exists,
                mode: None,
                is_by_owner,
            },
        ))
    }

    /// # Safety
    ///
    /// Only the VFS may call this, for an inode of `T`.
    pub(crate) unsafe extern "C" fn list(
        dentry: *mut bindings::dentry,
        names: *mut c_char,
        len: usize,
    ) -> isize {
        // SAFETY: the dentry is positive, and the buffer is that of this call.
        let (inode, mut names) = unsafe {
            (
                Inode::from_raw((*dentry).d_inode),
                buffer(names.cast(), len),
            )
        };
        let mut used = 0;
        from_result(|| {
            T::list_xattrs(inode, &mut |name| {
                if name.starts_with(b"trusted.") && require_admin().is_err() {
                    return;
                }
                if let Some(room) = names
                    .as_mut()
                    .and_then(|names| names.get_mut(used..used + name.len()))
                {
                    room.copy_from_slice(name);
                }
                used += name.len() + 1;
            })?;
            if names.is_some() && used > len {
                Err(ERANGE)
            } else {
                Ok(used.try_into()?)
            }
        })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, for an inode of `T`.
    pub(crate) unsafe extern "C" fn get_acl(
        raw: *mut bindings::inode,
        kind: c_int,
        in_rcu: bool,
    ) -> *mut bindings::posix_acl {
        if in_rcu {
            return ECHILD.to_ptr();
        }
        // SAFETY: outside an RCU walk the caller holds a reference.
        let (inode, name) = (unsafe { Inode::from_raw(raw) }, Acl::name(kind));
        let read = || loop {
            let mut value = KVVec::from_elem(0u8, T::xattr(inode, name, None)?, GFP_KERNEL)?;
            let len = match T::xattr(inode, name, Some(&mut value)) {
                // The value has grown since its size was read.
                Err(error) if error == ERANGE => continue,
                len => len?.min(value.len()),
            };
            // SAFETY: `value` has at least `len` bytes.
            break from_err_ptr(unsafe {
                bindings::posix_acl_from_xattr(
                    &raw mut bindings::init_user_ns,
                    value.as_ptr().cast(),
                    len,
                )
            });
        };
        read().unwrap_or_else(|error| {
            if error == ENODATA {
                ptr::null_mut()
            } else {
                error.to_ptr()
            }
        })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, for a locked inode of `T`.
    pub(crate) unsafe extern "C" fn set_acl(
        idmap: *mut bindings::mnt_idmap,
        dentry: *mut bindings::dentry,
        mut acl: *mut bindings::posix_acl,
        kind: c_int,
    ) -> c_int {
        // SAFETY: the arguments are valid, except that `acl` may be null, and the inode is locked.
        from_result(|| unsafe {
            let (raw, name) = ((*dentry).d_inode, Acl::name(kind));
            let mut mode = (*raw).i_mode;
            if name == Acl::ACCESS && !acl.is_null() {
                to_result(bindings::posix_acl_update_mode(
                    idmap, raw, &mut mode, &mut acl,
                ))?;
            }
            Self::store_acl(Inode::from_raw(raw), kind, acl, mode).map(|()| 0)
        })
    }

    /// Stores `acl`, which may be null, and `mode`, at once.
    ///
    /// # Safety
    ///
    /// `acl` must be null or valid, and the inode locked.
    unsafe fn store_acl(
        inode: &Inode<T>,
        kind: c_int,
        acl: *mut bindings::posix_acl,
        mode: u16,
    ) -> Result {
        // SAFETY: the caller guarantees that `acl` is null or valid, and that the inode is locked.
        unsafe {
            let value = (!acl.is_null()).then(|| Acl::encode_raw(acl)).transpose()?;
            T::set_xattr(
                inode,
                &XattrChange {
                    name: Acl::name(kind),
                    value: value.as_deref(),
                    exists: None,
                    mode: Some(mode),
                    // The VFS lets only the file's owner set an ACL.
                    is_by_owner: &|| true,
                },
            )?;
            (*inode.as_raw()).i_mode = mode;
            bindings::set_cached_acl(inode.as_raw(), kind, acl);
        }
        Ok(())
    }
}
