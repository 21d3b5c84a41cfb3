// SPDX-License-Identifier: GPL-2.0

//! Making changes durable, for a filesystem that can defer that: on request, and by a timer.

use crate::prelude::*;
use crate::super_block::Mounted;
use crate::{bindings, FileSystem, Inode, Registration, SuperBlock};
use kernel::types::Opaque;

/// How much [`FileSystem::sync`] makes durable.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SyncScope {
    /// The changes of every call that has returned, but for access times.
    Changes,
    /// Access times too.
    Everything,
    /// Everything, and so that a copy of the device needs no recovery.
    Quiescence,
}

impl<T: FileSystem> SuperBlock<T> {
    /// Makes `scope` durable, down to the NVDIMMs' flush hints.
    #[inline]
    pub(crate) fn make_durable(&self, scope: SyncScope) -> Result {
        T::sync(self, scope)?;
        self.region().drain()
    }

    /// Restarts the timer that calls [`FileSystem::sync`], if there is an interval for it.
    pub(crate) fn start_timer(&self) {
        let Some(seconds) = self.data().commit_interval() else {
            return;
        };
        // SAFETY: the superblock is live and of `T`. The timer is initialized, and is disabled
        // before it is freed.
        unsafe {
            let queue = Registration::<T>::of((*self.as_raw()).s_type).queue();
            bindings::helper_queue_in(queue.as_raw(), self.mounted().timer.get(), seconds.get());
        }
    }

    /// Waits for the timer's work to end, and keeps the timer from being started again.
    pub(crate) fn end_timer(&self) {
        // SAFETY: the timer is initialized.
        unsafe { bindings::disable_delayed_work_sync(self.mounted().timer.get()) };
    }

    /// # Safety
    ///
    /// `work` must be the work of the `timer` field of the `Mounted<T>` of a superblock.
    pub(crate) unsafe extern "C" fn run_timer(work: *mut bindings::work_struct) {
        // SAFETY: the caller guarantees that `work` is part of a `Mounted<T>`, which outlives its
        // timer.
        let this = unsafe {
            let timer = kernel::container_of!(work, bindings::delayed_work, work);
            let mounted = kernel::container_of!(Opaque::cast_from(timer), Mounted<T>, timer);
            Self::from_raw((*mounted).sb)
        };
        this.start_timer();
        // After a failure the filesystem is shut down, and the next `fsync` says so.
        _ = T::sync(this, SyncScope::Changes);
    }
}

impl<T: FileSystem> Inode<T> {
    /// Ends a change of this inode, or of the entries of this directory. If the mount or the inode
    /// has `sync`, or for a directory `dirsync`, that makes the change durable.
    #[inline]
    pub fn end_change(&self) -> Result {
        let sb = self.super_block();
        // SAFETY: the inode is valid.
        let is_synchronous = || unsafe { bindings::helper_inode_needs_sync(self.as_raw()) };
        if sb.data().commit_interval().is_some() && is_synchronous() {
            return T::sync(sb, SyncScope::Changes);
        }
        Ok(())
    }

    /// Like [`Self::end_change`], for a change through `file`, which can have `O_DSYNC`.
    ///
    /// # Safety
    ///
    /// `file` must be a valid file of this inode.
    pub(crate) unsafe fn end_change_through(&self, file: *const bindings::file) -> Result {
        // SAFETY: the caller guarantees that the file is valid.
        match unsafe { (*file).f_flags } & bindings::O_DSYNC {
            0 => self.end_change(),
            _ => self.super_block().make_durable(SyncScope::Changes),
        }
    }
}
