// SPDX-License-Identifier: GPL-2.0

//! Making a type of filesystem known to the kernel.

use crate::prelude::*;
use crate::sysfs::Folder;
use crate::{bindings, inode, mount, FileSystem};
use core::marker::PhantomData;
use core::ptr::NonNull;
use kernel::error::to_result;
use kernel::types::Opaque;

/// It is frozen for a hibernation, because its background work would otherwise write after the snapshot.
const FLAGS: u32 = bindings::FS_REQUIRES_DEV | bindings::FS_ALLOW_IDMAP | bindings::FS_POWER_FREEZE;

/// The slab cache of a filesystem's inodes.
///
/// # Invariants
///
/// The cache is live, and owned by this.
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
/// `kind` is registered. Each mount holds a reference to the module, so this outlives them all.
#[pin_data(PinnedDrop)]
pub struct Registration<T: FileSystem> {
    cache: InodeCache,
    folder: Folder,
    #[pin]
    kind: Opaque<bindings::file_system_type>,
    filesystem: PhantomData<T>,
}

// SAFETY: it has no methods, and may be dropped on any thread.
unsafe impl<T: FileSystem> Send for Registration<T> {}
// SAFETY: as above.
unsafe impl<T: FileSystem> Sync for Registration<T> {}

impl<T: FileSystem> Registration<T> {
    /// Registers `T`, which belongs to `module`.
    ///
    /// The result must be a part of the module's own value, so that it lives until `rmmod`.
    pub fn new(module: &'static ThisModule) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            cache: InodeCache(inode::create_cache::<T>()?),
            folder: Folder::of_filesystem(T::NAME)?,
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

    /// The inode cache of the filesystem of `kind`.
    ///
    /// # Safety
    ///
    /// `kind` must be the type of a live superblock of `T`.
    pub(crate) unsafe fn cache_of(
        kind: *mut bindings::file_system_type,
    ) -> *mut bindings::kmem_cache {
        // SAFETY: such a type is the field of a live `Self`, whose cache was made before it.
        unsafe { (*kernel::container_of!(Opaque::cast_from(kind), Self, kind)).cache.0.as_ptr() }
    }

    /// The directory in sysfs of the filesystem of `kind`.
    ///
    /// # Safety
    ///
    /// `kind` must be the type of a superblock of `T` that is live for `'a`.
    pub(crate) unsafe fn folder_of<'a>(kind: *mut bindings::file_system_type) -> &'a Folder {
        // SAFETY: such a type is the field of a live `Self`, whose folder was made before it.
        unsafe { &(*kernel::container_of!(Opaque::cast_from(kind), Self, kind)).folder }
    }
}

#[pinned_drop]
impl<T: FileSystem> PinnedDrop for Registration<T> {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: it is registered, by the type invariant.
        unsafe { bindings::unregister_filesystem(self.kind.get()) };
    }
}
