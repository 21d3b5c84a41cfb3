// SPDX-License-Identifier: GPL-2.0

//! Making a copy of a tree while the filesystem is frozen, and then giving it a name.
//!
//! The filesystem writes during this freeze, which nobody else who asks for one expects. So every
//! freeze begins under one lock, which a snapshot keeps until it has thawed the filesystem.

use crate::prelude::*;
use crate::{bindings, File, FileSystem, Inode, SuperBlock};
use core::ptr;
use core::sync::atomic::Ordering::SeqCst;
use kernel::error::to_result;

const KERNEL: bindings::freeze_holder = bindings::freeze_holder_FREEZE_HOLDER_KERNEL;
/// How often a copy is begun again after it has met a pinned page. The freeze itself can keep a
/// page pinned, for a task whose next store waits for the thaw.
const MOST_RETRIES: u32 = 2;

/// What a filesystem does for a snapshot.
pub trait SnapshotOperations: Sized + 'static {
    /// Fails if `directory` would refuse a copy of the directory `source`.
    fn check_place(source: &Inode<Self>, directory: &Inode<Self>) -> Result;

    /// Copies the tree of the directory `source`. Returns the number of the copy's top, which has
    /// no name, and whether the copy is whole. The filesystem is frozen, and only this call changes
    /// it.
    fn copy_tree(source: &Inode<Self>) -> Result<(u64, Result)>;

    /// Adds the copy with the number `top` to the locked `directory` as `name`.
    fn name_copy(directory: &Inode<Self>, name: &[u8], top: u64) -> Result;
}

impl<T: FileSystem> SuperBlock<T> {
    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::OPERATIONS`].
    pub(crate) unsafe extern "C" fn begin_freeze(
        sb: *mut bindings::super_block,
        holder: bindings::freeze_holder,
        owner: *const c_void,
    ) -> c_int {
        // SAFETY: the superblock is of a mounted `T`.
        let _freezer = unsafe { Self::from_raw(sb) }.mounted().freezer.lock();
        // SAFETY: the arguments are those with which the VFS would have made this call itself.
        unsafe { bindings::freeze_super(sb, holder, owner) }
    }

    /// Runs `change` while the filesystem is frozen for it alone. Returns `None` if it is frozen
    /// already. The caller has no write access, and keeps the filesystem mounted.
    fn change_while_frozen<R>(&self, change: impl FnOnce() -> Result<R>) -> Result<Option<R>> {
        let _freezer = self.mounted().freezer.lock();
        if self.mounted().frozen.load(SeqCst) {
            return Ok(None);
        }
        // SAFETY: the superblock is active, and this task holds none of its locks.
        to_result(unsafe { bindings::freeze_super(self.as_raw(), KERNEL, ptr::null()) })?;
        let outcome = match self.is_read_only() {
            true => Err(EROFS),
            false => change().map(Some),
        };
        // Nobody else can have ended this freeze, so the thaw cannot be refused.
        // SAFETY: the superblock is active, and this task holds none of its locks.
        unsafe { bindings::thaw_super(self.as_raw(), KERNEL, ptr::null()) };
        outcome
    }
}

impl<T: FileSystem> File<T> {
    /// Makes `name` in this directory a copy of the tree of the directory `source`, which is of the
    /// same filesystem. The caller has checked that the current task may read every file.
    pub fn snapshot(&self, source: &Inode<T>, name: &CStr) -> Result {
        if !self.inode().is_directory() || !source.is_directory() {
            return Err(ENOTDIR);
        }
        let (sb, directory) = (source.super_block(), self.inode());
        let mut retries = 0..MOST_RETRIES;
        let top = loop {
            // This spares the writers a copy that could get no name, and waits for any thaw.
            self.with_name_for_copy(source, name, |_| T::check_place(source, directory))?;
            match sb.change_while_frozen(|| T::copy_tree(source))? {
                None => {}
                Some((top, Ok(()))) => break top,
                Some((top, Err(error))) => {
                    T::delete(sb, top);
                    if error != EBUSY || retries.next().is_none() {
                        return Err(error);
                    }
                }
            }
        };
        // SAFETY: the directory is valid and locked, and `vacant` is a negative child of it.
        let outcome = self.with_name_for_copy(source, name, |vacant| unsafe {
            to_result(bindings::helper_try_break_deleg_for_create(
                directory.as_raw(),
            ))?;
            // The next lookup finds the name, and loads the inode.
            bindings::d_drop(vacant);
            T::name_copy(directory, name.to_bytes(), top)?;
            bindings::helper_fsnotify_mkdir(directory.as_raw(), vacant);
            Ok(())
        });
        outcome.inspect_err(|_| T::delete(sb, top))?;
        directory.end_change()
    }

    /// Like [`Self::with_vacant_name`], if the security modules also allow a directory like
    /// `source` to be made there.
    fn with_name_for_copy(
        &self,
        source: &Inode<T>,
        name: &CStr,
        action: impl FnOnce(*mut bindings::dentry) -> Result,
    ) -> Result {
        self.with_vacant_name(name, |vacant| {
            // SAFETY: this directory is open and locked, `vacant` is a negative child of it, and
            // `source` is valid.
            to_result(unsafe {
                bindings::helper_security_mkdir(self.path(), vacant, source.as_raw())
            })?;
            action(vacant)
        })
    }
}
