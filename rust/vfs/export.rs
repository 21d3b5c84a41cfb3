// SPDX-License-Identifier: GPL-2.0

//! File handles, for NFS and `open_by_handle_at`. A handle is an inode's number and generation.

use crate::prelude::*;
use crate::{bindings, status, FileSystem, Inode, SuperBlock, SyncScope};
use core::marker::PhantomData;
use core::ptr;
use kernel::sync::aref::ARef;

/// The number of 32-bit words that one inode takes in a handle.
const WORDS: c_int = 3;
const ALONE: c_int = bindings::fid_type_FILEID_INO64_GEN as c_int;
const WITH_PARENT: c_int = bindings::fid_type_FILEID_INO64_GEN_PARENT as c_int;

fn dentry_of<T>(inode: Result<ARef<Inode<T>>>) -> *mut bindings::dentry {
    match inode {
        // SAFETY: the reference goes to the dentry, or is dropped.
        Ok(inode) => unsafe { bindings::d_obtain_alias(ARef::into_raw(inode).as_ptr().cast()) },
        Err(error) => error.to_ptr(),
    }
}

pub(crate) struct Export<T>(PhantomData<T>);

impl<T: FileSystem> Export<T> {
    pub(crate) const OPERATIONS: &'static bindings::export_operations =
        &bindings::export_operations {
            encode_fh: Some(Self::encode),
            fh_to_dentry: Some(Self::decode::<0>),
            fh_to_parent: Some(Self::decode::<1>),
            get_parent: Some(Self::parent),
            commit_metadata: Some(Self::commit),
            // SAFETY: all fields of `export_operations` are numbers or optional functions, for
            // which zero is valid.
            ..unsafe { core::mem::zeroed() }
        };

    /// Makes a change of `inode` durable before nfsd acknowledges it.
    ///
    /// # Safety
    ///
    /// Only nfsd may call this, through [`Self::OPERATIONS`].
    unsafe extern "C" fn commit(inode: *mut bindings::inode) -> c_int {
        // SAFETY: the inode is of `T`, and the caller holds a reference to it.
        let inode = unsafe { Inode::<T>::from_raw(inode) };
        status(inode.super_block().make_durable(SyncScope::Changes))
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::OPERATIONS`].
    unsafe extern "C" fn encode(
        inode: *mut bindings::inode,
        handle: *mut u32,
        words: *mut c_int,
        parent: *mut bindings::inode,
    ) -> c_int {
        let (needed, kind) = if parent.is_null() {
            (WORDS, ALONE)
        } else {
            (2 * WORDS, WITH_PARENT)
        };
        // SAFETY: the inodes are of `T` or null, and the handle has room for `*words` words.
        unsafe {
            if words.replace(needed) < needed {
                return bindings::fid_type_FILEID_INVALID as c_int;
            }
            for (index, raw) in [inode, parent]
                .into_iter()
                .filter(|raw| !raw.is_null())
                .enumerate()
            {
                let inode = Inode::<T>::from_raw(raw);
                let id = [
                    inode.number() as u32,
                    (inode.number() >> 32) as u32,
                    inode.generation(),
                ];
                handle
                    .cast::<[u32; WORDS as usize]>()
                    .add(index)
                    .write_unaligned(id);
            }
        }
        kind
    }

    /// Finds the inode at `INDEX` in the handle.
    ///
    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::OPERATIONS`].
    unsafe extern "C" fn decode<const INDEX: usize>(
        sb: *mut bindings::super_block,
        handle: *mut bindings::fid,
        words: c_int,
        kind: c_int,
    ) -> *mut bindings::dentry {
        if words < (INDEX as c_int + 1) * WORDS
            || !(kind == WITH_PARENT || kind == ALONE && INDEX == 0)
        {
            return ptr::null_mut();
        }
        // SAFETY: the superblock is of `T`, and the handle has `words` words.
        let (sb, [low, high, generation]) = unsafe {
            (
                SuperBlock::<T>::from_raw(sb),
                handle
                    .cast::<[u32; WORDS as usize]>()
                    .add(INDEX)
                    .read_unaligned(),
            )
        };
        dentry_of(T::by_handle(
            sb,
            u64::from(high) << 32 | u64::from(low),
            generation,
        ))
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::OPERATIONS`], for a locked directory.
    unsafe extern "C" fn parent(child: *mut bindings::dentry) -> *mut bindings::dentry {
        // SAFETY: the dentry is positive, and of `T`.
        dentry_of(T::parent(unsafe { Inode::<T>::from_raw((*child).d_inode) }))
    }
}
