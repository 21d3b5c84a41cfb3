// SPDX-License-Identifier: GPL-2.0

//! A mounted filesystem, and the operations on it as a whole.

use crate::dax::Connection;
use crate::devices::Devices;
use crate::machine_checks::Subscription;
use crate::ownership::FolioLocks;
use crate::prelude::*;
use crate::sysfs::Counters;
use crate::{bindings, inode, status, DaxRegion, Description, FileOperations, InodeOperations};
use crate::{
    MappingOperations, MountContext, NewSuperBlock, QuotaOperations, SnapshotOperations, SyncScope,
    XattrOperations,
};
use core::fmt::Arguments;
use core::marker::PhantomData;
use core::num::NonZeroU32;
use core::ptr;
use core::sync::atomic::{AtomicBool, AtomicUsize};
use kernel::error::{from_result, to_result};
use kernel::page::PAGE_SIZE;
use kernel::sync::aref::ARef;
use kernel::sync::Mutex;
use kernel::types::Opaque;

/// A type of filesystem. A value of it is one mount.
pub trait FileSystem:
    InodeOperations
    + FileOperations
    + MappingOperations
    + XattrOperations
    + QuotaOperations
    + SnapshotOperations
    + Send
    + Sync
{
    /// The name that `mount -t` takes.
    const NAME: &'static CStr;
    /// The name of the slab cache of the filesystem's inodes.
    const INODE_CACHE: &'static CStr;

    /// The mount options. The default value is their state before any option is parsed.
    type Options: Default + Send;

    /// Parses one mount option into `options`.
    fn parse_option(
        context: &MountContext,
        options: &mut Self::Options,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> Result;

    /// Opens the filesystem.
    fn mount(new: &NewSuperBlock<'_>, options: &Self::Options) -> Result<(Self, Description)>;

    /// Returns the root directory.
    fn root(sb: &SuperBlock<Self>) -> Result<ARef<crate::Inode<Self>>>;

    /// Changes the options. If the filesystem becomes read-only, no writer and no background work
    /// is running.
    fn remount(
        sb: &SuperBlock<Self>,
        context: &MountContext,
        options: &Self::Options,
        read_only: bool,
    ) -> Result;

    /// Gives `show` the name and the value of each option for `/proc/mounts`.
    fn show_options(sb: &SuperBlock<Self>, show: impl FnMut(&CStr, Option<&CStr>));

    /// Fails if the filesystem has been shut down.
    fn check(sb: &SuperBlock<Self>) -> Result;

    /// Makes `scope` durable. Fails if the filesystem has been shut down.
    fn sync(sb: &SuperBlock<Self>, scope: SyncScope) -> Result;

    /// The seconds between calls of [`Self::sync`], or `None` if every change is durable when its
    /// call returns. It changes only in [`Self::remount`].
    fn commit_interval(&self) -> Option<NonZeroU32>;

    /// Makes every later operation fail, because the filesystem's device is going away.
    fn shut_down(sb: &SuperBlock<Self>);

    /// Whether every new file gets the group of its directory, as on BSD.
    fn inherits_groups(&self) -> bool;

    /// Runs `attempt`, and repeats it for as long as it fails with `ENOSPC` and room can be made.
    /// The caller holds no invalidate lock, though `attempt` may take one.
    fn with_room(sb: &SuperBlock<Self>, attempt: impl FnMut() -> Result) -> Result;

    /// Returns the space and the inodes that are used and free, for `statfs` of `inode`.
    fn statistics(inode: &crate::Inode<Self>) -> Result<Statistics>;

    /// The names of the counters that the filesystem shows in sysfs.
    fn counter_names() -> impl Iterator<Item = &'static CStr>;

    /// Returns the counter whose name is at `index` in [`Self::counter_names`].
    fn counter(&self, index: usize) -> u64;

    /// Ends a mount that has succeeded. This is the last call, and no inode and no background work
    /// is left.
    fn unmount(sb: &SuperBlock<Self>);

    /// Does one step of the work that follows a writable mount or [`SuperBlock::start_background`].
    /// Returns whether there is more. The filesystem stays writable, and is not frozen, meanwhile.
    fn background_step(sb: &SuperBlock<Self>) -> bool;
}

/// What `statfs` reports.
#[allow(missing_docs)]
pub struct Statistics {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub available_bytes: u64,
    pub inodes: u64,
    pub free_inodes: u64,
    pub longest_name: usize,
}

/// What a superblock's `s_fs_info` points to.
pub(crate) struct Mounted<T> {
    /// The sysfs files point to `data`, so this field is dropped first.
    pub(crate) counters: Option<Counters<T>>,
    pub(crate) data: T,
    pub(crate) region: Connection,
    pub(crate) _machine_checks: Option<Subscription>,
    pub(crate) devices: Devices,
    pub(crate) folio_locks: FolioLocks,
    /// The number of inodes that may refer to pages of the region.
    pub(crate) page_holders: AtomicUsize,
    /// The number of inodes that are being evicted, and may be waiting for pinned pages.
    pub(crate) mapped_evictions: AtomicUsize,
    pub(crate) sb: *mut bindings::super_block,
    pub(crate) work: Opaque<bindings::work_struct>,
    /// The timer for [`FileSystem::commit_interval`].
    pub(crate) timer: Opaque<bindings::delayed_work>,
    /// Whether a freeze is complete, and no thaw has begun.
    pub(crate) frozen: AtomicBool,
    /// Held while a freeze begins, and throughout that of a snapshot. It is taken before the locks
    /// of the superblock.
    pub(crate) freezer: Pin<KBox<Mutex<()>>>,
    pub(crate) log_limit: Opaque<bindings::ratelimit_state>,
}

/// A `struct super_block` of the filesystem `T`.
///
/// # Invariants
///
/// The superblock's `s_fs_info` points to an initialized `Mounted<T>`, which lives until the last
/// inode is evicted and the background work has stopped.
#[repr(transparent)]
pub struct SuperBlock<T>(Opaque<bindings::super_block>, PhantomData<T>);

/// The level of a line in the kernel's log.
#[derive(Clone, Copy)]
pub(crate) enum Level {
    Error,
    Notice,
}

/// Writes `message` to the kernel's log, as from the filesystem `name` on `device`.
pub(crate) fn log(
    level: Level,
    name: *const c_char,
    device: *const c_char,
    message: Arguments<'_>,
) {
    let format = match level {
        Level::Error => c"\x013%s (%s): %pA\n",
        Level::Notice => c"\x015%s (%s): %pA\n",
    };
    // SAFETY: printk checks the pointers for `%s`, and `%pA` takes a pointer to `Arguments`.
    unsafe { bindings::_printk(format.as_char_ptr(), name, device, ptr::from_ref(&message)) };
}

impl<T: FileSystem> SuperBlock<T> {
    /// # Safety
    ///
    /// `raw` must meet the type invariant for `'a`.
    pub(crate) unsafe fn from_raw<'a>(raw: *mut bindings::super_block) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller guarantees the type invariant for `'a`.
        unsafe { &*raw.cast() }
    }

    pub(crate) fn as_raw(&self) -> *mut bindings::super_block {
        self.0.get()
    }

    pub(crate) fn mounted(&self) -> &Mounted<T> {
        // SAFETY: by the type invariant.
        unsafe { &*(*self.as_raw()).s_fs_info.cast() }
    }

    /// The filesystem's own value.
    pub fn data(&self) -> &T {
        &self.mounted().data
    }

    pub(crate) fn region(&self) -> &DaxRegion {
        &self.mounted().region.0
    }

    pub(crate) fn folio_locks(&self) -> &FolioLocks {
        &self.mounted().folio_locks
    }

    pub(crate) fn page_holders(&self) -> &AtomicUsize {
        &self.mounted().page_holders
    }

    /// Waits for a thaw if need be, and keeps a freeze from completing until the result is dropped.
    /// The caller may already have write access.
    pub(crate) fn hold_off_freeze(&self) -> impl Sized + '_ {
        // SAFETY: the superblock is valid.
        unsafe { bindings::helper_sb_start_intwrite(self.as_raw()) };
        // SAFETY: the superblock outlives the guard, and this ends the protection that began above.
        kernel::types::ScopeGuard::new(|| unsafe {
            bindings::helper_sb_end_intwrite(self.as_raw())
        })
    }

    /// Whether the filesystem is mounted read-only.
    pub fn is_read_only(&self) -> bool {
        // SAFETY: the superblock is valid. A remount may change the flags, hence the volatile read.
        let flags = unsafe { (&raw const (*self.as_raw()).s_flags).read_volatile() };
        flags & bindings::HELPER_SB_RDONLY as c_ulong != 0
    }

    /// Writes one line to the kernel's log, unless there have been many lately.
    pub fn log_error(&self, message: Arguments<'_>) {
        // SAFETY: the state is initialized, by the type invariant, and the name is a C string.
        if unsafe { bindings::___ratelimit(self.mounted().log_limit.get(), T::NAME.as_char_ptr()) }
            != 0
        {
            self.log_always(message);
        }
    }

    /// Writes one line to the kernel's log.
    pub fn log_always(&self, message: Arguments<'_>) {
        log(
            Level::Error,
            T::NAME.as_char_ptr(),
            self.device_name(),
            message,
        );
    }

    /// Writes one line, which is no problem, to the kernel's log.
    pub fn log_notice(&self, message: Arguments<'_>) {
        log(
            Level::Notice,
            T::NAME.as_char_ptr(),
            self.device_name(),
            message,
        );
    }

    /// Panics the kernel with `message`. This is for errors on which the administrator has asked
    /// for a panic.
    pub fn panic(&self, message: Arguments<'_>) {
        let (format, name) = (c"%s (%s): %pA".as_char_ptr(), T::NAME.as_char_ptr());
        // SAFETY: both names are C strings, and `%pA` takes a pointer to `Arguments`.
        unsafe { bindings::panic(format, name, self.device_name(), ptr::from_ref(&message)) };
    }

    fn device_name(&self) -> *const c_char {
        // SAFETY: the superblock is valid.
        unsafe { &raw const (*self.as_raw()).s_id }.cast()
    }

    /// Runs `change` unless the filesystem is frozen or read-only. This is for changes that no
    /// system call has taken write access for.
    pub fn if_writable<R>(&self, change: impl FnOnce() -> R) -> Option<R> {
        // SAFETY: the superblock is valid.
        if !unsafe { bindings::helper_sb_start_intwrite_trylock(self.as_raw()) } {
            return None;
        }
        let result = (!self.is_read_only()).then(change);
        // SAFETY: the superblock is valid, and `sb_start_intwrite_trylock` has succeeded for it.
        unsafe { bindings::helper_sb_end_intwrite(self.as_raw()) };
        result
    }

    /// Runs `action` with the filesystem frozen: no writer is left, and all stores are durable.
    pub fn while_frozen(&self, action: impl FnOnce()) -> Result {
        // SAFETY: the device is open.
        to_result(unsafe { bindings::bdev_freeze(self.region().bdev()) })?;
        action();
        // SAFETY: the device is open, and `bdev_freeze` has succeeded for it.
        to_result(unsafe { bindings::bdev_thaw(self.region().bdev()) })
    }

    /// Writes out and drops the page caches of the filesystem's devices, so that other readers of
    /// the devices see what the filesystem has written.
    pub(crate) fn drop_device_caches(&self) -> Result {
        self.mounted().devices.drop_caches();
        // SAFETY: the device is open.
        unsafe { crate::block::drop_cache(self.region().bdev()) }
    }

    pub(crate) const OPERATIONS: &'static bindings::super_operations =
        &bindings::super_operations {
            alloc_inode: Some(inode::allocate::<T>),
            destroy_inode: Some(inode::destroy::<T>),
            free_inode: Some(inode::free),
            evict_inode: Some(inode::evict::<T>),
            statfs: Some(Self::statfs),
            sync_fs: Some(Self::sync),
            freeze_super: Some(Self::begin_freeze),
            freeze_fs: Some(Self::freeze),
            unfreeze_fs: Some(Self::thaw),
            put_super: Some(Self::unmount),
            remove_bdev: Some(Self::lose_any_device),
            shutdown: Some(Self::lose_device),
            show_options: Some(Self::show_options),
            ..pin_init::zeroed()
        };

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::OPERATIONS`].
    unsafe extern "C" fn sync(sb: *mut bindings::super_block, wait: c_int) -> c_int {
        // SAFETY: the superblock is of a mounted `T`.
        let this = unsafe { Self::from_raw(sb) };
        status(match wait {
            0 => T::check(this),
            _ => this.make_durable(SyncScope::Everything),
        })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::OPERATIONS`].
    unsafe extern "C" fn unmount(sb: *mut bindings::super_block) {
        // SAFETY: the superblock is of a mounted `T`.
        T::unmount(unsafe { Self::from_raw(sb) });
    }

    /// Handles the removal of any device. If a further device has gone, requests to its
    /// [`crate::BlockDevice`] fail and the filesystem goes on. If the main device has gone, this returns
    /// an error, which makes the VFS shut the filesystem down.
    ///
    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::OPERATIONS`].
    unsafe extern "C" fn lose_any_device(
        sb: *mut bindings::super_block,
        device: *mut bindings::block_device,
    ) -> c_int {
        // SAFETY: the superblock is of a mounted `T`.
        let this = unsafe { Self::from_raw(sb) };
        if device == this.region().bdev() {
            return ENODEV.to_errno();
        }
        this.mounted()
            .devices
            .find(device)
            .inspect(|device| device.disconnect());
        this.log_always(format_args!("its second device has been removed"));
        0
    }

    /// The VFS has stopped the writers and written back the mappings, so the device stays as this
    /// leaves it.
    ///
    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::OPERATIONS`].
    unsafe extern "C" fn freeze(sb: *mut bindings::super_block) -> c_int {
        // SAFETY: the superblock is of a mounted `T`.
        let this = unsafe { Self::from_raw(sb) };
        from_result(|| {
            this.make_durable(SyncScope::Quiescence)?;
            this.drop_device_caches()?;
            this.set_frozen(true);
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::OPERATIONS`].
    unsafe extern "C" fn thaw(sb: *mut bindings::super_block) -> c_int {
        // SAFETY: the superblock is of a mounted `T`.
        unsafe { Self::from_raw(sb) }.set_frozen(false);
        0
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::OPERATIONS`].
    unsafe extern "C" fn lose_device(sb: *mut bindings::super_block) {
        // SAFETY: the superblock is of a mounted `T`.
        let this = unsafe { Self::from_raw(sb) };
        T::shut_down(this);
        this.revoke_mappings();
        this.region().disconnect();
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::OPERATIONS`].
    unsafe extern "C" fn statfs(
        dentry: *mut bindings::dentry,
        out: *mut kernel::bindings::kstatfs,
    ) -> c_int {
        from_result(|| {
            // SAFETY: the dentry is positive and of a mounted `T`, and `out` is ours to fill.
            let (inode, out) = unsafe {
                (
                    crate::Inode::<T>::from_raw((*dentry).d_inode),
                    &mut *out.cast::<bindings::kstatfs>(),
                )
            };
            let (this, statistics) = (inode.super_block(), T::statistics(inode)?);
            // SAFETY: the superblock is valid, and its magic number and id do not change after the
            // mount.
            let (magic, fsid) = unsafe {
                (
                    (*this.as_raw()).s_magic,
                    bindings::helper_sb_fsid(this.as_raw()),
                )
            };
            (out.f_type, out.f_bsize, out.f_fsid) = (magic as c_long, PAGE_SIZE as c_long, fsid);
            out.f_blocks = statistics.total_bytes / PAGE_SIZE as u64;
            out.f_bfree = statistics.free_bytes / PAGE_SIZE as u64;
            out.f_bavail = statistics.available_bytes / PAGE_SIZE as u64;
            out.f_files = statistics.inodes.saturating_add(statistics.free_inodes);
            out.f_ffree = statistics.free_inodes;
            out.f_namelen = statistics.longest_name as c_long;
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::OPERATIONS`].
    unsafe extern "C" fn show_options(
        file: *mut bindings::seq_file,
        root: *mut bindings::dentry,
    ) -> c_int {
        // SAFETY: the dentry is of a mounted `T`.
        T::show_options(unsafe { Self::from_raw((*root).d_sb) }, |name, value| {
            let value = value.map_or(core::ptr::null(), |value| value.as_char_ptr());
            // SAFETY: `file` is being shown by this task, and the rest are strings. The value may
            // be null.
            unsafe { bindings::helper_seq_show_option(file, name.as_char_ptr(), value) };
        });
        0
    }
}
