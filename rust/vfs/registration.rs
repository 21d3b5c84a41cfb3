// SPDX-License-Identifier: GPL-2.0

//! Making a type of filesystem known to the kernel.

use crate::background::Queue;
use crate::prelude::*;
use crate::sysfs::Folder;
use crate::{bindings, inode, mount, FileSystem};
use core::marker::PhantomData;
use core::ptr::NonNull;
use kernel::error::to_result;
use kernel::types::Opaque;

const FLAGS: u32 = bindings::FS_REQUIRES_DEV | bindings::FS_ALLOW_IDMAP | bindings::FS_MGTIME;

/// The slab cache of a filesystem's inodes.
///
/// # Invariants
///
/// The cache is live, and this value owns it.
struct InodeCache(NonNull<bindings::kmem_cache>);

impl Drop for InodeCache {
    fn drop(&mut self) {
        // SAFETY: the cache is ours. Inodes are freed after a grace period, which this waits for.
        unsafe {
            bindings::rcu_barrier();
            bindings::kmem_cache_destroy(self.0.as_ptr());
        }
    }
}

/// The registration of the filesystem `T`, until it is dropped.
///
/// # Invariants
///
/// `kind` is registered. Each mount holds a reference to the module, so the registration outlives
/// every mount.
#[pin_data(PinnedDrop)]
pub struct Registration<T: FileSystem> {
    cache: InodeCache,
    folder: Folder,
    queue: Queue,
    #[pin]
    kind: Opaque<bindings::file_system_type>,
    filesystem: PhantomData<T>,
}

// SAFETY: a registration never changes, and what it owns may be used and dropped on any thread.
unsafe impl<T: FileSystem> Send for Registration<T> {}
// SAFETY: a registration never changes, and what it owns may be used by several threads at once.
unsafe impl<T: FileSystem> Sync for Registration<T> {}

impl<T: FileSystem> Registration<T> {
    /// Registers `T`, which belongs to `module`.
    ///
    /// The result must be a part of the module's own value, so that it lives until `rmmod`.
    pub fn new(module: &'static ThisModule) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            cache: InodeCache(inode::create_cache::<T>()?),
            folder: Folder::of_filesystem(T::NAME)?,
            queue: Queue::new(T::NAME)?,
            kind <- Opaque::try_ffi_init(|kind: *mut bindings::file_system_type| {
                // SAFETY: `kind` is valid for writing, and pinned until it is unregistered.
                to_result(unsafe {
                    kind.write(bindings::file_system_type {
                        name: T::NAME.as_char_ptr(),
                        fs_flags: FLAGS as c_int,
                        init_fs_context: Some(mount::init_context::<T>),
                        kill_sb: Some(mount::kill::<T>),
                        owner: module.as_ptr(),
                        ..pin_init::zeroed()
                    });
                    bindings::register_filesystem(kind)
                })
            }),
            filesystem: PhantomData,
        })
    }

    /// The registration that `kind` is a part of.
    ///
    /// # Safety
    ///
    /// `kind` must be the type of a superblock of `T` that is live for `'a`.
    pub(crate) unsafe fn of<'a>(kind: *mut bindings::file_system_type) -> &'a Self {
        // SAFETY: the type of a superblock of `T` is the `kind` field of a live `Self`, whose other
        // fields were initialized before `kind`.
        unsafe { &*kernel::container_of!(Opaque::cast_from(kind), Self, kind) }
    }

    /// The slab cache of the inodes.
    pub(crate) fn cache(&self) -> *mut bindings::kmem_cache {
        self.cache.0.as_ptr()
    }

    /// The filesystem's directory in sysfs.
    pub(crate) fn folder(&self) -> &Folder {
        &self.folder
    }

    /// The queue of the background work.
    pub(crate) fn queue(&self) -> &Queue {
        &self.queue
    }
}

#[pinned_drop]
impl<T: FileSystem> PinnedDrop for Registration<T> {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: `kind` is registered, by the type invariant.
        unsafe { bindings::unregister_filesystem(self.kind.get()) };
    }
}
