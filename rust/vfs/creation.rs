// SPDX-License-Identifier: GPL-2.0

//! Making an inode, with the owner, ACLs and security labels that it is due.

use crate::prelude::*;
use crate::xattr::Acl;
use crate::{bindings, status, FileSystem, Inode};
use core::ptr::{self, NonNull};
use kernel::error::to_result;
use kernel::sync::aref::ARef;

/// An extended attribute: its name, with the prefix, and its value.
pub type Xattr = (KVec<u8>, KVec<u8>);

/// A file to be made.
pub struct NewInode<'a> {
    /// The file's type and permissions.
    pub mode: u16,
    /// The file's owner.
    pub uid: u32,
    /// The file's group.
    pub gid: u32,
    /// For a device node, a `dev_t` of the kernel.
    pub device: u32,
    /// For a symlink, its target.
    pub target: &'a [u8],
    /// The file's extended attributes.
    pub xattrs: &'a [Xattr],
}

fn joined(parts: &[&[u8]]) -> Result<KVec<u8>> {
    let mut bytes = KVec::new();
    parts
        .iter()
        .try_for_each(|part| bytes.extend_from_slice(part, GFP_KERNEL))?;
    Ok(bytes)
}

/// # Safety
///
/// Only `security_inode_init_security` may call this, with a `KVec<Xattr>` as its data.
unsafe extern "C" fn add_labels(
    _: *mut bindings::inode,
    mut label: *const bindings::xattr,
    all: *mut c_void,
) -> c_int {
    // SAFETY: the labels end with one that has no name, and each of the others has a value.
    let mut add = || unsafe {
        while !(*label).name.is_null() {
            let name = joined(&[b"security.", CStr::from_char_ptr((*label).name).to_bytes()])?;
            let value = NonNull::new((*label).value.cast::<u8>()).unwrap_or(NonNull::dangling());
            let value = joined(&[core::slice::from_raw_parts(
                value.as_ptr(),
                (*label).value_len,
            )])?;
            (*all.cast::<KVec<Xattr>>()).push((name, value), GFP_KERNEL)?;
            label = label.add(1);
        }
        Ok(())
    };
    status(add())
}

/// A new inode in memory that is not in the inode cache yet, and not on the medium.
pub(crate) struct Draft<T> {
    inode: ARef<Inode<T>>,
    xattrs: KVec<Xattr>,
}

impl<T: FileSystem> Draft<T> {
    /// Works out what a new file of `mode` in `directory` gets. `name` is for security modules.
    ///
    /// # Safety
    ///
    /// `idmap` must be valid, and `name` valid or null.
    pub(crate) unsafe fn new(
        idmap: *mut bindings::mnt_idmap,
        directory: &Inode<T>,
        name: *const bindings::qstr,
        mode: u16,
    ) -> Result<Self> {
        // SAFETY: the superblock is valid, and the new inode is ours. It has one link and no
        // number, so dropping it deletes nothing.
        let inode: ARef<Inode<T>> = unsafe {
            let raw = NonNull::new(bindings::new_inode(directory.super_block().as_raw()));
            ARef::from_raw(raw.ok_or(ENOMEM)?.cast())
        };
        let (raw, mut xattrs) = (inode.as_raw(), KVec::new());
        let (mut default, mut access) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: the inode is ours, and the caller promises `idmap` and `name`. The ACLs are
        // references for us, or null.
        unsafe {
            bindings::inode_init_owner(idmap, raw, directory.as_raw(), mode);
            if directory.super_block().data().inherits_groups() {
                (*raw).i_gid = (*directory.as_raw()).i_gid;
                // A program may not run with a group that its maker lacks. The VFS sees to that
                // only if the directory has the set-gid bit.
                let is_program = !inode.is_directory() && mode & bindings::S_IXGRP as u16 != 0;
                if is_program && !bindings::helper_in_group_or_capable(idmap, raw) {
                    (*raw).i_mode &= !(bindings::S_ISGID as u16);
                }
            }
            to_result(bindings::posix_acl_create(
                directory.as_raw(),
                &raw mut (*raw).i_mode,
                &mut default,
                &mut access,
            ))?;
            for (name, acl) in [
                (Acl::DEFAULT, Acl::from_raw(default)),
                (Acl::ACCESS, Acl::from_raw(access)),
            ] {
                if let Some(acl) = acl {
                    xattrs.push((joined(&[name])?, acl.encode()?), GFP_KERNEL)?;
                }
            }
            let all = ptr::from_mut::<KVec<Xattr>>(&mut xattrs).cast();
            to_result(bindings::helper_security_inode_init_security(
                raw,
                directory.as_raw(),
                name,
                Some(add_labels),
                all,
            ))?;
        }
        Ok(Self { inode, xattrs })
    }

    /// Describes the file that the filesystem is to make.
    pub(crate) fn describe<'a>(&'a self, device: u32, target: &'a [u8]) -> NewInode<'a> {
        // SAFETY: the inode is ours.
        let (uid, gid) = unsafe {
            (
                bindings::helper_i_uid_read(self.inode.as_raw()),
                bindings::helper_i_gid_read(self.inode.as_raw()),
            )
        };
        NewInode {
            mode: self.inode.mode(),
            uid,
            gid,
            device,
            target,
            xattrs: &self.xattrs,
        }
    }

    /// Has the filesystem make the file. Returns a reference to its inode, which is still locked as
    /// new, and has at least one link.
    pub(crate) fn make(
        self,
        directory: &Inode<T>,
        name: Option<&[u8]>,
        device: u32,
        target: &[u8],
    ) -> Result<*mut bindings::inode> {
        let (number, mut state) = T::create(directory, name, &self.describe(device, target))?;
        state.links = state.links.max(1);
        // SAFETY: the inode is ours until it is in the inode cache, and new until the caller
        // unlocks it.
        unsafe {
            (*self.inode.as_raw()).i_ino = number;
            self.inode.initialize(&state);
            if bindings::insert_inode_locked(self.inode.as_raw()) != 0 {
                directory.super_block().log_error(format_args!(
                    "inode {number} is corrupt: its number is used twice"
                ));
                return Err(EUCLEAN);
            }
        }
        Ok(ARef::into_raw(self.inode).as_ptr().cast())
    }
}
