// SPDX-License-Identifier: GPL-2.0

//! Mounting, remounting and unmounting.

use crate::dax::Connection;
use crate::devices::Devices;
use crate::export::Export;
use crate::machine_checks::Subscription;
use crate::ownership::FolioLocks;
use crate::prelude::*;
use crate::quota::Quotas;
use crate::super_block::{log, Level, Mounted};
use crate::sysfs::Counters;
use crate::xattr::Xattrs;
use crate::{bindings, block, BlockDevice, DaxRegion, FileSystem, Registration, SuperBlock};
use core::cell::OnceCell;
use core::fmt::Arguments;
use core::marker::PhantomData;
use core::ops::RangeInclusive;
use core::ptr;
use kernel::error::{from_result, to_result};
use kernel::page::PAGE_SIZE;
use kernel::sync::aref::ARef;
use kernel::sync::Arc;
use kernel::types::Opaque;

/// A `struct fs_context`, which the current task has to itself.
#[repr(transparent)]
pub struct MountContext(Opaque<bindings::fs_context>);

/// A superblock whose block device is open, and which has no filesystem yet.
pub struct NewSuperBlock<'a> {
    raw: *mut bindings::super_block,
    /// The context of the mount that is creating the superblock.
    pub context: &'a MountContext,
    /// The superblock keeps the region, so that it is released with the superblock, whatever the
    /// filesystem does with its own handle.
    region: OnceCell<Connection>,
    devices: Devices,
}

/// What the VFS must know about a filesystem. Its block size is the page size.
pub struct Description {
    /// The magic number that `statfs` reports for the filesystem's type.
    pub magic: u32,
    /// The UUID of the filesystem.
    pub uuid: [u8; 16],
    /// The largest size of a file.
    pub max_file_size: u64,
    /// The range of times that the filesystem can store, in seconds. Each second can have any
    /// number of nanoseconds.
    pub seconds: RangeInclusive<i64>,
}

impl MountContext {
    /// # Safety
    ///
    /// `raw` must be the argument of an operation on a context, for `'a`.
    unsafe fn from_raw<'a>(raw: *mut bindings::fs_context) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller guarantees that `raw` is valid for `'a`.
        unsafe { &*raw.cast() }
    }

    /// Whether the kernel is trying one filesystem type after another, in which case a type that
    /// does not match should log nothing.
    pub fn is_probing(&self) -> bool {
        // SAFETY: the context is valid, and ours.
        unsafe { (*self.0.get()).sb_flags & bindings::HELPER_SB_SILENT != 0 }
    }

    /// Tells the kernel's log, and `mount` if it listens, why the mount fails.
    pub fn log_error(&self, message: Arguments<'_>) {
        self.log_to_kernel(Level::Error, message);
        // SAFETY: the context is valid, and ours, and so is its type.
        let (name, log) = unsafe { ((*(*self.0.get()).fs_type).name, (*self.0.get()).log.log) };
        if !log.is_null() {
            // SAFETY: the log is the context's, the strings are C strings, and `%pA` takes
            // `Arguments`.
            unsafe {
                bindings::logfc(
                    log,
                    name,
                    b'e',
                    c"%pA".as_char_ptr(),
                    ptr::from_ref(&message),
                )
            };
        }
    }

    /// Writes `message`, which is no problem, to the kernel's log alone.
    pub fn log_notice(&self, message: Arguments<'_>) {
        self.log_to_kernel(Level::Notice, message);
    }

    fn log_to_kernel(&self, level: Level, message: Arguments<'_>) {
        // SAFETY: the context is valid, and ours, and so is its type.
        let (name, source, root) = unsafe {
            let context = self.0.get();
            (
                (*(*context).fs_type).name,
                (*context).source,
                (*context).root,
            )
        };
        let device = if !source.is_null() {
            source
        } else if !root.is_null() {
            // SAFETY: the context of a remount holds a reference to the root and its superblock,
            // whose name is a C string.
            unsafe { (&raw const (*(*root).d_sb).s_id).cast() }
        } else {
            c"mount".as_char_ptr()
        };
        log(level, name, device, message);
    }

    /// Reports a problem that does not stop the mount: to `mount` if it listens, and otherwise to
    /// the kernel's log.
    pub fn log_warning(&self, message: Arguments<'_>) {
        // SAFETY: the context is valid and ours, and so is its log, unless that is null. The
        // strings are C strings, and `%pA` takes `Arguments`.
        unsafe {
            let (name, log) = ((*(*self.0.get()).fs_type).name, (*self.0.get()).log.log);
            bindings::logfc(
                log,
                name,
                b'w',
                c"%pA".as_char_ptr(),
                ptr::from_ref(&message),
            );
        }
    }
}

impl NewSuperBlock<'_> {
    /// Whether the mount is read-only.
    pub fn is_read_only(&self) -> bool {
        // SAFETY: the superblock is valid, and locked by this task.
        unsafe { (*self.raw).s_flags & bindings::HELPER_SB_RDONLY as c_ulong != 0 }
    }

    /// Opens another block device for this filesystem alone.
    pub fn open_device(&self, path: &CStr) -> Result<Arc<BlockDevice>> {
        // SAFETY: the superblock's device is open. The devices are dropped with `self`, before the
        // filling ends, or else by `kill`.
        unsafe { self.devices.open(self.raw, path) }
    }

    /// Maps the device, which a mount must do once. Gives `EOPNOTSUPP` if it has no DAX.
    pub fn map_device(&self) -> Result<Arc<DaxRegion>> {
        // SAFETY: `get_tree_bdev` has opened the device exclusively, as a file that is in no table
        // of descriptors. Removing the device waits for the mount. By then the connection has been
        // dropped, or is the superblock's, which disconnects it.
        let region = unsafe {
            let device = kernel::fs::File::from_raw_file((*self.raw).s_bdev_file);
            DaxRegion::map(device)
        };
        let region = Arc::new(region?, GFP_KERNEL)?;
        self.region
            .set(Connection(region.clone()))
            .map(|()| region)
            .map_err(|_| EEXIST)
    }
}

/// See [`block::drop_cache`].
///
/// # Safety
///
/// `sb` must be valid, with its block device open.
unsafe fn drop_device_cache(sb: *mut bindings::super_block) -> Result {
    // SAFETY: the caller guarantees that the superblock's device is open.
    unsafe { block::drop_cache((*sb).s_bdev) }
}

/// The operations of a context, whose `fs_private` is a boxed `T::Options`.
struct Operations<T>(PhantomData<T>);

/// # Safety
///
/// Only the VFS may call this, for a new context of `T`.
pub(crate) unsafe extern "C" fn init_context<T: FileSystem>(
    raw: *mut kernel::bindings::fs_context,
) -> c_int {
    from_result(|| {
        let options = KBox::new(T::Options::default(), GFP_KERNEL)?;
        let raw = raw.cast::<bindings::fs_context>();
        // SAFETY: the context is valid, and ours.
        unsafe {
            ((*raw).fs_private, (*raw).ops) =
                (KBox::into_raw(options).cast(), Operations::<T>::TABLE)
        };
        Ok(0)
    })
}

impl<T: FileSystem> Operations<T> {
    const TABLE: &'static bindings::fs_context_operations = &bindings::fs_context_operations {
        free: Some(Self::free),
        dup: None,
        parse_param: Some(Self::parse),
        parse_monolithic: None,
        get_tree: Some(Self::get_tree),
        reconfigure: Some(Self::reconfigure),
    };

    /// # Safety
    ///
    /// `raw` must be the argument of a running operation of [`Self::TABLE`], and that operation
    /// must not have called this function before.
    unsafe fn parts<'a>(raw: *mut bindings::fs_context) -> (&'a MountContext, &'a mut T::Options) {
        // SAFETY: `init_context` has set the options, and operations on one context do not overlap.
        unsafe { (MountContext::from_raw(raw), &mut *(*raw).fs_private.cast()) }
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::TABLE`].
    unsafe extern "C" fn free(raw: *mut bindings::fs_context) {
        // SAFETY: `init_context` has boxed the options, and this is the context's last operation.
        drop(unsafe { KBox::<T::Options>::from_raw((*raw).fs_private.cast()) });
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::TABLE`].
    unsafe extern "C" fn parse(
        raw: *mut bindings::fs_context,
        parameter: *mut bindings::fs_parameter,
    ) -> c_int {
        from_result(|| {
            // SAFETY: this is an operation on the context, and the parameter is valid during it.
            let ((context, options), parameter) = unsafe { (Self::parts(raw), &*parameter) };
            // SAFETY: the VFS has checked that there is a key, which is a C string.
            let key = unsafe { CStr::from_char_ptr(parameter.key) }.to_bytes();
            let value = match parameter.type_() {
                _ if key == b"source" => return Err(ENOPARAM),
                bindings::fs_value_type_fs_value_is_flag => None,
                bindings::fs_value_type_fs_value_is_string => {
                    // SAFETY: a parameter of this type holds a C string.
                    let value = unsafe { CStr::from_char_ptr(parameter.__bindgen_anon_1.string) };
                    Some(value.to_bytes())
                }
                _ => return Err(EINVAL),
            };
            T::parse_option(context, options, key, value).map(|()| 0)
        })
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::TABLE`].
    unsafe extern "C" fn get_tree(raw: *mut bindings::fs_context) -> c_int {
        // SAFETY: the context is valid, and `fill` fits it.
        unsafe { bindings::get_tree_bdev(raw, Some(Self::fill)) }
    }

    /// # Safety
    ///
    /// Only `get_tree_bdev` may call this. If this function fails, [`kill`] undoes what it did.
    unsafe extern "C" fn fill(
        sb: *mut bindings::super_block,
        raw: *mut bindings::fs_context,
    ) -> c_int {
        from_result(|| {
            // SAFETY: this is within an operation on the context.
            let (context, options) = unsafe { Self::parts(raw) };
            // SAFETY: the superblock is ours, and its device is open.
            unsafe { drop_device_cache(sb) }?;
            let new = NewSuperBlock {
                raw: sb,
                context,
                region: OnceCell::new(),
                devices: Devices::new()?,
            };
            let (data, description) = T::mount(&new, options)?;
            // SAFETY: the superblock is ours.
            let this = unsafe { Self::attach(new, data, &description) }?;

            this.release_unused_devices();
            this.announce_quotas();
            let root = ARef::into_raw(T::root(this)?);
            // SAFETY: the reference to the inode goes to the dentry, or is dropped if there is
            // none.
            let root = unsafe { bindings::d_make_root(root.as_ptr().cast()) };
            if root.is_null() {
                return Err(ENOMEM);
            }
            // SAFETY: the superblock is still ours.
            unsafe { (*sb).s_root = root };
            if !this.is_read_only() {
                this.start_background();
            }
            this.start_timer();
            Ok(0)
        })
    }

    /// Turns `new` into a superblock of the filesystem `data`.
    ///
    /// # Safety
    ///
    /// The superblock must be the caller's for `'a`.
    unsafe fn attach<'a>(
        new: NewSuperBlock<'_>,
        data: T,
        description: &Description,
    ) -> Result<&'a SuperBlock<T>> {
        let (sb, region) = (new.raw, new.region.into_inner().ok_or(EINVAL)?);
        let folio_locks = FolioLocks::new(region.0.limit())?;
        let freezer = KBox::pin_init(kernel::sync::new_mutex!(()), GFP_KERNEL)?;
        let mounted = Mounted {
            counters: None,
            data,
            _machine_checks: Subscription::new(&region.0),
            region,
            devices: new.devices,
            folio_locks,
            page_holders: 0.into(),
            mapped_evictions: 0.into(),
            sb,
            work: Opaque::zeroed(),
            timer: Opaque::zeroed(),
            frozen: false.into(),
            freezer,
            log_limit: Opaque::zeroed(),
        };
        let mounted = KBox::into_raw(KBox::new(mounted, GFP_KERNEL)?);
        // SAFETY: `sb` and `mounted` are valid and ours, and `mounted` stays where it is until
        // `kill` frees it.
        // INVARIANT: this initializes the rest of `mounted`, and sets `s_fs_info`.
        unsafe {
            bindings::helper_init_work(
                (*mounted).work.get(),
                Some(SuperBlock::<T>::run_background),
            );
            bindings::helper_init_delayed_work(
                (*mounted).timer.get(),
                Some(SuperBlock::<T>::run_timer),
            );
            bindings::helper_ratelimit_default_init((*mounted).log_limit.get());
            (*sb).s_fs_info = mounted.cast();
            (*sb).s_op = SuperBlock::<T>::OPERATIONS;
            (*sb).s_xattr = Xattrs::<T>::HANDLERS.as_ptr();
            (*sb).s_export_op = ptr::from_ref(Export::<T>::OPERATIONS).cast();
            (*sb).s_qcop = Quotas::<T>::OPERATIONS;
            (*sb).s_quota_types =
                bindings::QTYPE_MASK_USR | bindings::QTYPE_MASK_GRP | bindings::QTYPE_MASK_PRJ;
            (*sb).s_flags |= bindings::HELPER_SB_POSIXACL as c_ulong;
            (*sb).s_magic = description.magic as c_ulong;
            (*sb).s_maxbytes = description.max_file_size.try_into()?;
            (*sb).s_time_gran = 1;
            ((*sb).s_time_min, (*sb).s_time_max) =
                (*description.seconds.start(), *description.seconds.end());
            bindings::helper_super_set_uuid(sb, description.uuid.as_ptr());
            if bindings::sb_set_blocksize(sb, PAGE_SIZE as c_int) == 0 {
                return Err(EINVAL);
            }
            let (folder, name) = (
                Registration::<T>::of((*sb).s_type).folder(),
                (*sb).s_id.as_ptr(),
            );
            (*mounted).counters = Some(Counters::new(folder, name, &raw const (*mounted).data)?);
            Ok(SuperBlock::from_raw(sb))
        }
    }

    /// # Safety
    ///
    /// Only the VFS may call this, through [`Self::TABLE`].
    unsafe extern "C" fn reconfigure(raw: *mut bindings::fs_context) -> c_int {
        from_result(|| {
            // SAFETY: this is an operation on the context, whose root is of a mounted `T`.
            let ((context, options), this) = unsafe {
                (
                    Self::parts(raw),
                    SuperBlock::<T>::from_raw((*(*raw).root).d_sb),
                )
            };
            // SAFETY: the context is valid, and ours.
            let (flags, mask) = unsafe { ((*raw).sb_flags, (*raw).sb_flags_mask) };
            let read_only = match mask & bindings::HELPER_SB_RDONLY {
                0 => this.is_read_only(),
                _ => flags & bindings::HELPER_SB_RDONLY != 0,
            };
            if read_only {
                // Nothing writes back the mappings of a read-only filesystem.
                // SAFETY: a remount holds `s_umount`.
                to_result(unsafe { bindings::sync_filesystem(this.as_raw()) })?;
            }
            let outcome = this.without_background(|| {
                T::remount(this, context, options, read_only)?;
                // The VFS changes the read-only flag only after this callback, but the background
                // work goes by that flag, and starts again before then.
                // SAFETY: a remount holds `s_umount`.
                unsafe { bindings::helper_sb_set_read_only(this.as_raw(), read_only) };
                _ = this.drop_device_caches();
                Ok(())
            });
            this.announce_quotas();
            if !this.is_read_only() {
                this.start_background();
            }
            this.start_timer();
            outcome.map(|()| 0)
        })
    }
}

/// # Safety
///
/// Only the VFS may call this, when it is done with a superblock of `T`, mounted or not.
pub(crate) unsafe extern "C" fn kill<T: FileSystem>(sb: *mut bindings::super_block) {
    // SAFETY: the superblock is ours. If `s_fs_info` is not null, `attach` has set it, and the
    // superblock meets the invariant of `SuperBlock` until its inodes are gone. The device's file
    // is released last, so that no other mount can have the device before `T` has let go of it.
    unsafe {
        let mounted = (*sb).s_fs_info.cast::<Mounted<T>>();
        if !mounted.is_null() {
            SuperBlock::<T>::from_raw(sb).end_background();
            SuperBlock::<T>::from_raw(sb).end_timer();
        }
        bindings::generic_shutdown_super(sb);
        if !mounted.is_null() {
            (*sb).s_fs_info = ptr::null_mut();
            drop(KBox::from_raw(mounted));
        }
        if !(*sb).s_bdev.is_null() {
            _ = drop_device_cache(sb);
            crate::series::release_device((*sb).s_bdev_file, sb);
        }
    }
}
