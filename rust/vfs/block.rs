// SPDX-License-Identifier: GPL-2.0

//! A second block device of a filesystem, read and written past its page cache.

use crate::prelude::*;
use crate::DeviceId;
use crate::{bindings, series};
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use kernel::error::{from_err_ptr, to_result};
use kernel::fs::File;
use kernel::page::PAGE_SIZE;
use kernel::sync::{aref::ARef, Arc, UniqueArc};

const SECTOR_SHIFT: u32 = 9;
/// The most bytes that a `bio` takes in separate pages.
const MOST_BYTES: usize = 256 * PAGE_SIZE;

/// A block device that one superblock has to itself. Every request is in whole pages, and is waited
/// for. Requests fail once the superblock has gone.
///
/// # Invariants
///
/// `file` is an open block device.
pub struct BlockDevice {
    file: ARef<File>,
    /// Whether the device has been removed or released, or its medium has been changed.
    gone: AtomicBool,
    /// Whether the filesystem has no more use for the device.
    is_given_up: AtomicBool,
}

/// A superblock's exclusive use of a [`BlockDevice`].
///
/// # Invariants
///
/// `file` is what [`series::open_device`] has returned for `sb`, and `sb` outlives the claim.
pub(crate) struct Claim {
    file: NonNull<bindings::file>,
    sb: *mut bindings::super_block,
    pub(crate) device: Arc<BlockDevice>,
}

impl Claim {
    /// Opens the block device at `path` for `sb` alone. Fails with `EOPNOTSUPP` if the device is
    /// zoned, or if its logical blocks are larger than a page.
    ///
    /// # Safety
    ///
    /// `sb` must be a superblock that is being filled or is mounted, and must outlive the result.
    pub(crate) unsafe fn open(sb: *mut bindings::super_block, path: &CStr) -> Result<Self> {
        let room = UniqueArc::new_uninit(GFP_KERNEL)?;
        // SAFETY: the caller guarantees that `sb` is valid, and outlives the claim.
        let file = from_err_ptr(unsafe { series::open_device(path, sb) })?;
        let file = NonNull::new(file).ok_or(EINVAL)?;
        // SAFETY: the file has just been opened, and is in no table of descriptors.
        let opened = unsafe { File::from_raw_file(file.as_ptr()) };
        // INVARIANT: `file` is the open block device that `open_device` has returned for `sb`, and
        // the `BlockDevice` takes a reference of its own.
        let device = room
            .write(BlockDevice {
                file: opened.into(),
                gone: false.into(),
                is_given_up: false.into(),
            })
            .into();
        let this = Self { file, sb, device };
        // SAFETY: the device is open.
        let suits = unsafe {
            bindings::helper_bdev_logical_block_size(this.device.bdev()) as usize <= PAGE_SIZE
                && !bindings::helper_bdev_is_zoned(this.device.bdev())
        };
        if !suits {
            return Err(EOPNOTSUPP);
        }
        this.device.drop_cache().map(|()| this)
    }
}

// SAFETY: a block device may be released by another task than the one that has opened it.
unsafe impl Send for Claim {}

impl Drop for Claim {
    fn drop(&mut self) {
        self.device.disconnect();
        _ = self.device.drop_cache();
        // SAFETY: by the type invariant. This reference to the file is not used again.
        unsafe { series::release_device(self.file.as_ptr(), self.sb) };
    }
}

impl BlockDevice {
    pub(crate) fn bdev(&self) -> *mut bindings::block_device {
        // SAFETY: the file is that of a block device, by the type invariant.
        unsafe { bindings::file_bdev(self.file.as_ptr()) }
    }

    /// Which device this is.
    pub fn id(&self) -> DeviceId {
        // SAFETY: the device is open.
        DeviceId::Block(unsafe { (*self.bdev()).bd_dev })
    }

    /// Makes every later request fail.
    pub(crate) fn disconnect(&self) {
        self.gone.store(true, Relaxed);
    }

    /// Marks the device for [`crate::SuperBlock::release_unused_devices`].
    pub fn give_up(&self) {
        self.is_given_up.store(true, Relaxed);
    }

    pub(crate) fn is_given_up(&self) -> bool {
        self.is_given_up.load(Relaxed)
    }

    fn check(&self) -> Result {
        (!self.gone.load(Relaxed)).then_some(()).ok_or(EIO)
    }

    pub(crate) fn drop_cache(&self) -> Result {
        // SAFETY: the device is open.
        unsafe { drop_cache(self.bdev()) }
    }

    /// The size of the device in bytes.
    pub fn size(&self) -> u64 {
        // SAFETY: the device is open.
        unsafe { bindings::helper_bdev_nr_bytes(self.bdev()) }
    }

    /// Whether the device is write-protected.
    pub fn is_read_only(&self) -> bool {
        // SAFETY: the device is open.
        unsafe { bindings::helper_bdev_read_only(self.bdev()) }
    }

    /// Whether the device supports discards.
    pub fn can_discard(&self) -> bool {
        // SAFETY: the device is open.
        unsafe { bindings::helper_bdev_max_discard_sectors(self.bdev()) > 0 }
    }

    /// Reads from `address` into `buffer`, which must come from `kvmalloc` and be aligned to a
    /// page.
    pub fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        // SAFETY: the buffer may be written to until this returns.
        unsafe {
            self.transfer(
                bindings::req_op_REQ_OP_READ,
                address,
                buffer.as_mut_ptr(),
                buffer.len(),
            )
        }
    }

    /// Writes `bytes` at `address`. The bytes must come from `kvmalloc` and be aligned to a page.
    pub fn write(&self, address: u64, bytes: &[u8]) -> Result {
        let start = bytes.as_ptr().cast_mut();
        // SAFETY: a write only reads the bytes.
        unsafe { self.transfer(bindings::req_op_REQ_OP_WRITE, address, start, bytes.len()) }
    }

    /// # Safety
    ///
    /// `start` must be valid for `operation` on `len` bytes.
    unsafe fn transfer(
        &self,
        operation: bindings::req_op,
        address: u64,
        start: *mut u8,
        len: usize,
    ) -> Result {
        self.check()?;
        let is_whole = (address as usize | start.addr() | len) % PAGE_SIZE == 0;
        // SAFETY: both functions only examine the address, and do not dereference it.
        let (is_virtual, is_direct) = unsafe {
            (
                bindings::is_vmalloc_addr(start.cast()),
                bindings::helper_virt_addr_valid(start.cast()),
            )
        };
        if !is_whole || !(is_virtual || is_direct) || !(1..=MOST_BYTES).contains(&len) {
            return Err(EINVAL);
        }
        if address.saturating_add(len as u64) > self.size() {
            return Err(EIO);
        }
        // SAFETY: the device is open, and an allocation of a `bio` that may wait cannot fail. The
        // `bio` has a vector for each page, the memory is of the kind that each function requires,
        // and the caller keeps the memory valid until the request has ended.
        unsafe {
            let bio = bindings::helper_bio_alloc(self.bdev(), (len / PAGE_SIZE) as u16, operation);
            (*bio).bi_iter.bi_sector = address >> SECTOR_SHIFT;
            let is_added = match is_virtual {
                true => bindings::bio_add_vmalloc(bio, start.cast(), len as c_uint),
                false => {
                    bindings::bio_add_virt_nofail(bio, start.cast(), len as c_uint);
                    true
                }
            };
            let outcome = if is_added {
                to_result(bindings::submit_bio_wait(bio))
            } else {
                Err(EINVAL)
            };
            bindings::bio_put(bio);
            if is_virtual && operation == bindings::req_op_REQ_OP_READ {
                bindings::helper_invalidate_kernel_vmap_range(start.cast(), len as c_int);
            }
            outcome
        }
    }

    /// Waits until all that was written is durable.
    pub fn flush(&self) -> Result {
        self.check()?;
        // SAFETY: the device is open.
        to_result(unsafe { bindings::blkdev_issue_flush(self.bdev()) })
    }

    /// Discards the pages of `range`.
    pub fn discard(&self, range: Range<u64>) -> Result {
        self.check()?;
        if range.is_empty()
            || range.end > self.size()
            || (range.start | range.end) % PAGE_SIZE as u64 != 0
        {
            return Err(EINVAL);
        }
        let (first, count) = (
            range.start >> SECTOR_SHIFT,
            (range.end - range.start) >> SECTOR_SHIFT,
        );
        // SAFETY: the device is open, and the range has been checked against its size.
        to_result(unsafe {
            bindings::blkdev_issue_discard(self.bdev(), first, count, bindings::HELPER_GFP_NOFS)
        })
    }
}

/// Writes out and drops a device's own page cache, which tools use and a filesystem bypasses.
///
/// # Safety
///
/// `bdev` must be open.
pub(crate) unsafe fn drop_cache(bdev: *mut bindings::block_device) -> Result {
    // SAFETY: the caller guarantees that `bdev` is open.
    unsafe {
        let synced = to_result(bindings::sync_blockdev(bdev));
        bindings::invalidate_bdev(bdev);
        synced
    }
}
