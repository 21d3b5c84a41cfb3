// SPDX-License-Identifier: GPL-2.0

//! The background work of a filesystem, and how it is paused.
//!
//! The work never waits for a thaw: it would be reported as hung, and would keep the machine from
//! suspending. It ends when the filesystem is frozen, and the thaw starts it again. Its workqueue
//! is freezable, so it writes nothing during a suspend or after the snapshot of a hibernation.

use crate::library::sleep;
use crate::prelude::*;
use crate::super_block::Mounted;
use crate::{bindings, FileSystem, Registration, SuperBlock};
use core::ptr::NonNull;
use core::sync::atomic::Ordering::SeqCst;
use kernel::types::Opaque;

/// How long the work pauses while a freeze or a thaw is under way.
const PAUSE_MILLISECONDS: c_uint = 10;

/// The workqueue that all mounts of one type share.
///
/// # Invariants
///
/// The workqueue is live, and this value owns it.
pub(crate) struct Queue(NonNull<bindings::workqueue_struct>);

impl Queue {
    pub(crate) fn new(name: &CStr) -> Result<Self> {
        // SAFETY: the name is a C string, and is copied.
        let queue = unsafe { bindings::helper_alloc_freezable_workqueue(name.as_char_ptr()) };
        NonNull::new(queue).map(Self).ok_or(ENOMEM)
    }

    pub(crate) fn as_raw(&self) -> *mut bindings::workqueue_struct {
        self.0.as_ptr()
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        // SAFETY: the queue is ours, and no mount is left to use it.
        unsafe { bindings::destroy_workqueue(self.0.as_ptr()) };
    }
}

impl<T: FileSystem> SuperBlock<T> {
    /// Queues a call of [`FileSystem::background_step`] on another thread. The call is made as soon
    /// as the filesystem is writable and not frozen.
    pub fn start_background(&self) {
        // SAFETY: the superblock is live and of `T`. The work is initialized, and is disabled
        // before it is freed.
        unsafe {
            let queue = Registration::<T>::of((*self.as_raw()).s_type).queue();
            bindings::helper_queue_work(queue.as_raw(), self.mounted().work.get());
        }
    }

    /// Waits for the background work to end, and keeps it from being started again.
    pub(crate) fn end_background(&self) {
        // SAFETY: the work is initialized.
        unsafe { bindings::disable_work_sync(self.mounted().work.get()) };
    }

    /// Runs `action` while no background work can run.
    pub(crate) fn without_background<R>(&self, action: impl FnOnce() -> R) -> R {
        self.end_background();
        let result = action();
        // SAFETY: the work is initialized, and has just been disabled.
        unsafe { bindings::enable_work(self.mounted().work.get()) };
        result
    }

    /// Records that the filesystem has been frozen, or is about to be thawed.
    pub(crate) fn set_frozen(&self, frozen: bool) {
        self.mounted().frozen.store(frozen, SeqCst);
        if !frozen {
            self.start_background();
        }
    }

    /// # Safety
    ///
    /// `work` must be the `work` field of the `Mounted<T>` of a superblock.
    pub(crate) unsafe extern "C" fn run_background(work: *mut bindings::work_struct) {
        // SAFETY: the caller guarantees that `work` is part of a `Mounted<T>`, which outlives its
        // work.
        let this = unsafe {
            Self::from_raw((*kernel::container_of!(Opaque::cast_from(work), Mounted<T>, work)).sb)
        };
        match this.if_writable(|| T::background_step(this)) {
            Some(false) => {}
            Some(true) => this.start_background(),
            // A thaw or a remount starts the work again.
            None if this.mounted().frozen.load(SeqCst) || this.is_read_only() => {}
            // A freeze or a thaw is under way, so poll. The VFS admits writers only some time after
            // it has reported a thaw, and does not report a freeze that fails.
            None => {
                sleep(PAUSE_MILLISECONDS);
                this.start_background();
            }
        }
    }
}
