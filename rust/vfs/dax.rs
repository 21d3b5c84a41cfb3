// SPDX-License-Identifier: GPL-2.0

//! A block device's persistent memory, mapped whole.
//!
//! No Rust reference ever points into the region: other tasks and users' mappings change it at any
//! time. Bytes are only copied in and out, so a race gives wrong bytes and nothing worse.

use crate::bindings;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use kernel::error::to_result;
use kernel::page::PAGE_SHIFT;
use kernel::prelude::*;
use kernel::sync::rcu;

/// What the DAX driver's notifications reach. It has a fixed address.
struct Holder {
    /// The driver is being unbound, and the mapping goes with it.
    gone: AtomicBool,
}

/// The memory of a DAX device.
///
/// # Invariants
///
/// - `dax` is a counted reference to the device, with `holder` as its holder.
/// - `disk` is a counted reference to the open block device.
/// - `base` is valid for `size` bytes in any RCU read section that finds `holder.gone` false.
pub struct DaxRegion {
    dax: NonNull<bindings::dax_device>,
    disk: kernel::sync::aref::ARef<kernel::fs::File>,
    holder: KBox<Holder>,
    base: *mut u8,
    size: u64,
    synchronous: bool,
}

// SAFETY: the device and its mapping belong to no thread, and all access to them is by copying.
unsafe impl Send for DaxRegion {}
// SAFETY: as above.
unsafe impl Sync for DaxRegion {}

static HOLDER_OPERATIONS: bindings::dax_holder_operations =
    bindings::dax_holder_operations { notify_failure: Some(notify_failure) };

/// # Safety
///
/// Only the DAX core may call this, for a device that a [`DaxRegion`] took.
unsafe extern "C" fn notify_failure(
    dax: *mut bindings::dax_device,
    _offset: u64,
    _len: u64,
    flags: c_int,
) -> c_int {
    if flags as u32 & bindings::mf_flags_MF_MEM_PRE_REMOVE == 0 {
        // The memory failure code then deals with the page itself, and reads of it fail.
        return EOPNOTSUPP.to_errno();
    }
    let section = rcu::read_lock();
    // SAFETY: the caller keeps `dax` alive. Its holder is null or a `Holder`, which is freed only
    // after it was taken out of the device and an RCU grace period has passed.
    if let Some(holder) = unsafe { bindings::dax_holder(dax).cast::<Holder>().as_ref() } {
        holder.gone.store(true, Relaxed);
    }
    drop(section);
    // SAFETY: the caller may sleep. This waits for the accesses that found the region alive.
    unsafe { bindings::synchronize_rcu() };
    0
}

impl DaxRegion {
    /// Maps all of the block device that `disk` has open. Gives `EOPNOTSUPP` if it has no DAX.
    ///
    /// # Safety
    ///
    /// `disk` must be a block device, open for the caller's exclusive use.
    pub(crate) unsafe fn map(disk: &kernel::fs::File) -> Result<Self> {
        let holder = KBox::new(Holder { gone: AtomicBool::new(false) }, GFP_KERNEL)?;
        // SAFETY: the caller promises a block device.
        let bdev = unsafe { bindings::file_bdev(disk.as_ptr()) };
        let (mut start, holder_address) = (0, ptr::from_ref::<Holder>(&holder).cast_mut().cast());
        // SAFETY: `bdev` is open, the operations are static, and `Drop` withdraws the holder.
        let dax = unsafe {
            bindings::fs_dax_get_by_bdev(bdev, &mut start, holder_address, &HOLDER_OPERATIONS)
        };
        let dax = NonNull::new(dax).ok_or(EOPNOTSUPP)?;
        // SAFETY: the reference was just taken.
        let synchronous = unsafe { bindings::dax_synchronous(dax.as_ptr()) };
        // INVARIANT: any pointer is valid for no bytes.
        let mut region =
            Self { dax, disk: disk.into(), holder, base: ptr::null_mut(), size: 0, synchronous };

        // SAFETY: `bdev` is open.
        let pages = unsafe { bindings::helper_bdev_nr_bytes(bdev) } >> PAGE_SHIFT;
        let (mut base, first_page) = (ptr::null_mut(), (start >> PAGE_SHIFT) as c_ulong);
        // SAFETY: `dax` is referenced and read-locked, and the pages are those of the partition.
        let mapped = unsafe {
            let lock = bindings::dax_read_lock();
            let mode = bindings::dax_access_mode_DAX_ACCESS;
            let mapped = bindings::dax_direct_access(
                dax.as_ptr(),
                first_page,
                pages as c_long,
                mode,
                &mut base,
                ptr::null_mut(),
            );
            bindings::dax_read_unlock(lock);
            mapped
        };
        to_result(mapped.min(0) as c_int)?;
        if mapped as u64 != pages || base.is_null() {
            return Err(EOPNOTSUPP);
        }
        // INVARIANT: the driver keeps that mapping until it has told the holder, which it had by now.
        (region.base, region.size) = (base.cast(), pages << PAGE_SHIFT);
        Ok(region)
    }

    fn bdev(&self) -> *mut bindings::block_device {
        // SAFETY: `disk` is an open block device, by the type invariant.
        unsafe { bindings::file_bdev(self.disk.as_ptr()) }
    }

    /// The size in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Whether the device is write-protected.
    pub fn is_read_only(&self) -> bool {
        // SAFETY: the device is open.
        unsafe { bindings::helper_bdev_read_only(self.bdev()) }
    }

    /// Calls `access`, which must not sleep, with a pointer that is valid for `len` bytes.
    #[inline]
    pub(crate) fn with_range<T>(
        &self,
        address: u64,
        len: usize,
        access: impl FnOnce(*mut u8) -> T,
    ) -> Result<T> {
        let _rcu = rcu::read_lock();
        if address.checked_add(len as u64).is_none_or(|end| end > self.size)
            || self.holder.gone.load(Relaxed)
        {
            return Err(EIO);
        }
        Ok(access(self.base.wrapping_add(address as usize)))
    }

    /// Fills `buffer` from `address`. Poisoned memory gives `EIO`.
    #[inline]
    pub fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        let missed = self.with_range(address, buffer.len(), |from| {
            // SAFETY: both pointers are valid for the length, and a slice is never in the region.
            unsafe {
                bindings::helper_copy_mc_to_kernel(
                    buffer.as_mut_ptr().cast(),
                    from.cast(),
                    buffer.len(),
                )
            }
        })?;
        (missed == 0).then_some(()).ok_or(EIO)
    }

    /// Stores `bytes` through the cache. Eight aligned bytes are one atomic store.
    #[inline]
    pub fn store(&self, address: u64, bytes: &[u8]) -> Result {
        self.with_range(address, bytes.len(), |to| match <[u8; 8]>::try_from(bytes) {
            // SAFETY: `to` is valid for eight bytes, and aligned because the region starts on a page.
            Ok(word) if address % 8 == 0 => unsafe {
                to.cast::<u64>().write_volatile(u64::from_ne_bytes(word))
            },
            // SAFETY: both pointers are valid for the length, and a slice is never in the region.
            _ => _ = unsafe { bindings::memcpy(to.cast(), bytes.as_ptr().cast(), bytes.len()) },
        })
    }

    /// Stores `bytes` past the cache, so they need no [`Self::flush`].
    #[inline]
    pub fn store_uncached(&self, address: u64, bytes: &[u8]) -> Result {
        self.with_range(address, bytes.len(), |to| {
            // SAFETY: both pointers are valid for the length, and a slice is never in the region.
            unsafe {
                bindings::helper_memcpy_flushcache(to.cast(), bytes.as_ptr().cast(), bytes.len())
            }
        })
    }

    /// Starts writing back the cache lines of a range.
    #[inline]
    pub fn flush(&self, address: u64, len: usize) -> Result {
        self.with_range(address, len, |start| {
            // SAFETY: `dax` is referenced, and the range is mapped.
            unsafe { bindings::dax_flush(self.dax.as_ptr(), start.cast(), len) }
        })
    }

    /// Waits until all that this task flushed is durable.
    #[inline]
    pub fn fence(&self) -> Result {
        // SAFETY: a barrier has no precondition.
        unsafe { bindings::helper_pmem_wmb() };
        if self.synchronous {
            return Ok(());
        }
        // Memory such as virtio-pmem's is a file of the host, which must be told to write it out.
        // SAFETY: the device is open.
        to_result(unsafe { bindings::blkdev_issue_flush(self.bdev()) })
    }
}

impl Drop for DaxRegion {
    fn drop(&mut self) {
        // SAFETY: this gives up the reference and the holder of the type invariant. The grace period
        // lets a notification that has found the holder finish with it.
        unsafe {
            bindings::fs_put_dax(
                self.dax.as_ptr(),
                ptr::from_ref::<Holder>(&self.holder).cast_mut().cast(),
            );
            bindings::synchronize_rcu_expedited();
        }
    }
}
