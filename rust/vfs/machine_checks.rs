// SPDX-License-Identifier: GPL-2.0

//! Recording a machine check before the kernel unmaps the poisoned page.
//!
//! The kernel removes a poisoned page from its own mapping, and any access to the page then oopses.
//! The firmware lists the bad sector only later, and on some machines never. So the page is put on
//! the driver's list at once, where [`crate::DaxRegion`] finds it, also in later mounts.

use crate::dax::SECTOR;
use crate::prelude::*;
use crate::writeback::wait_for_writebacks;
use crate::{bindings, DaxRegion};
use core::ptr::NonNull;

/// The subscription to the machine checks of a device.
///
/// # Invariants
///
/// `dax` is a counted reference, whose holder is `bad_sectors`, the list of its disk.
pub(crate) struct Subscription {
    dax: NonNull<bindings::dax_device>,
    bad_sectors: *mut c_void,
}

impl Subscription {
    const OPERATIONS: &'static bindings::dax_holder_operations = &bindings::dax_holder_operations {
        notify_failure: Some(Self::notify),
    };

    /// Subscribes to the machine checks of `region`, unless the region is a partition. A disk has
    /// only one DAX holder, and a filesystem on another partition that asked to be the holder would
    /// lose DAX.
    pub(crate) fn new(region: &DaxRegion) -> Option<Self> {
        // SAFETY: the block device is open.
        unsafe {
            let (bdev, mut start) = (region.bdev(), 0);
            let bad_sectors = (*(*bdev).bd_disk).bb.cast::<c_void>();
            if bad_sectors.is_null() || bindings::helper_bdev_is_partition(bdev) {
                return None;
            }
            let dax = bindings::fs_dax_get_by_bdev(bdev, &mut start, bad_sectors, Self::OPERATIONS);
            // INVARIANT: a call that succeeds has taken the reference, and set the holder.
            NonNull::new(dax).map(|dax| Self { dax, bad_sectors })
        }
    }

    /// Lists `len` bytes at `offset` as bad. It then returns `EOPNOTSUPP`, which leaves it to the
    /// kernel to signal the tasks that have the bytes mapped. Any other error keeps the kernel from
    /// removing the page.
    ///
    /// # Safety
    ///
    /// Only the DAX core may call this, through [`Self::OPERATIONS`].
    unsafe extern "C" fn notify(
        dax: *mut bindings::dax_device,
        offset: u64,
        len: u64,
        flags: c_int,
    ) -> c_int {
        // SAFETY: the core keeps the device alive during this call, and with it the list, which is
        // the holder unless the subscription has just ended. The caller may sleep.
        unsafe {
            let list = bindings::dax_holder(dax).cast::<bindings::badblocks>();
            if !list.is_null() && flags & bindings::HELPER_MF_MEM_PRE_REMOVE == 0 {
                if !bindings::badblocks_set(list, offset / SECTOR, len.div_ceil(SECTOR), 1) {
                    return EIO.to_errno();
                }
                // Wait for the accesses and the writebacks that have not seen the new entry.
                bindings::synchronize_rcu();
                wait_for_writebacks();
            }
        }
        EOPNOTSUPP.to_errno()
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        // SAFETY: this gives up the reference and the holder of the type invariant.
        unsafe { bindings::fs_put_dax(self.dax.as_ptr(), self.bad_sectors) };
    }
}
