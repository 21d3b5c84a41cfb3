// SPDX-License-Identifier: GPL-2.0

//! Taking back the mappings of a device that is being removed.
//!
//! The device's memory and its `struct page`s disappear with it, so no page table and no inode may
//! refer to them afterwards. The filesystem is shut down first, so no fault maps a page again.

use crate::library::{cond_resched, sleep};
use crate::{bindings, FileSystem, Inode, SuperBlock};
use core::ptr::NonNull;
use core::sync::atomic::Ordering::SeqCst;
use kernel::error::Result;
use kernel::sync::aref::ARef;

impl<T: FileSystem> Inode<T> {
    /// Records whether the inode may refer to pages of the device.
    pub(crate) fn set_holds_pages(&self, holds: bool) {
        let holders = self.super_block().page_holders();
        match (self.shared().holds_pages.swap(holds, SeqCst), holds) {
            (false, true) => _ = holders.fetch_add(1, SeqCst),
            (true, false) => _ = holders.fetch_sub(1, SeqCst),
            _ => {}
        }
    }
}

impl<T: FileSystem> SuperBlock<T> {
    pub(crate) fn revoke_mappings(&self) {
        // An inode that is being evicted is on no list, and drops its pages by itself.
        while self.page_holders().load(SeqCst) > 0 {
            let mut current = None;
            while let Some(inode) = self.inode_after(current.as_deref()) {
                if inode.shared().holds_pages.load(SeqCst) {
                    // Taking the lock waits for the faults that are running. The lock is not kept,
                    // because a task that has pinned a page may have to fail in another fault
                    // before it releases the page.
                    drop(inode.invalidate_lock().write(0));
                    inode.drop_pages(true);
                }
                current = Some(inode);
                cond_resched();
            }
            sleep(1);
        }
    }

    /// Calls `visit` with each inode that has been mapped since it was loaded.
    pub fn for_each_mapped_inode(&self, mut visit: impl FnMut(&Inode<T>) -> Result) -> Result {
        let mut current = None;
        while let Some(inode) = self.inode_after(current.as_deref()) {
            if inode.was_mapped() {
                visit(&inode)?;
            }
            current = Some(inode);
            cond_resched();
        }
        Ok(())
    }

    /// Whether an inode that [`Self::for_each_mapped_inode`] passes over, because it is being
    /// evicted, may still have pinned pages.
    pub fn is_evicting_mapped_inodes(&self) -> bool {
        self.mounted().mapped_evictions.load(SeqCst) > 0
    }

    /// Returns the inode after `previous` in the superblock's list, skipping those that are being
    /// evicted.
    fn inode_after(&self, previous: Option<&Inode<T>>) -> Option<ARef<Inode<T>>> {
        // SAFETY: the superblock is valid. The list is read under its lock, which keeps its members
        // from being freed, and the reference to `previous` keeps that a member.
        unsafe {
            let (lock, head) = (
                &raw mut (*self.as_raw()).s_inode_list_lock,
                &raw mut (*self.as_raw()).s_inodes,
            );
            bindings::spin_lock(lock);
            let mut link = previous.map_or(head, |inode| &raw mut (*inode.as_raw()).i_sb_list);
            let mut found = None;
            while found.is_none() && (*link).next != head {
                link = (*link).next;
                found = NonNull::new(bindings::igrab(kernel::container_of!(
                    link,
                    bindings::inode,
                    i_sb_list
                )));
            }
            bindings::spin_unlock(lock);
            found.map(|grabbed| ARef::from_raw(grabbed.cast()))
        }
    }
}
