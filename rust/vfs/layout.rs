// SPDX-License-Identifier: GPL-2.0

//! Keeping a file's mappings true while its contents and its blocks change.

use crate::prelude::*;
use crate::sync::RwSemaphore;
use crate::{bindings, copies, status, FileSystem, Inode};
use core::marker::PhantomData;
use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;
use kernel::error::to_result;
use kernel::page::{PAGE_SHIFT, PAGE_SIZE};

/// The DAX code forgets a huge page as a whole, so all of it must be written back and unmapped.
const HUGE_PAGE: u64 = (PAGE_SIZE as u64) << (PAGE_SHIFT - 3);
/// The end of a range that has none.
pub(crate) const END: u64 = i64::MAX as u64;

fn indexes(range: &Range<u64>) -> Range<u64> {
    range.start >> PAGE_SHIFT..range.end.div_ceil(PAGE_SIZE as u64)
}

/// Waits for a pinned page, with the invalidate lock dropped.
///
/// # Safety
///
/// Only `dax_break_layout` may call this, for a caller that holds that lock exclusively.
unsafe extern "C" fn wait_unlocked(inode: *mut bindings::inode) {
    // SAFETY: the inode is valid, and the lock is held again on return.
    unsafe {
        let mapping = (*inode).i_mapping;
        bindings::up_write(&raw mut (*mapping).invalidate_lock);
        bindings::schedule();
        bindings::down_write(&raw mut (*mapping).invalidate_lock);
        // Pages can have been stored to meanwhile. An error is kept for the next `fsync`.
        bindings::filemap_write_and_wait_range(mapping, 0, i64::MAX);
    }
}

impl<T: FileSystem> Inode<T> {
    pub(crate) fn mapping(&self) -> *mut bindings::address_space {
        // SAFETY: the inode is valid.
        unsafe { &raw mut (*self.as_raw()).i_data }
    }

    pub(crate) fn invalidate_lock(&self) -> &RwSemaphore {
        // SAFETY: the semaphore is initialized with the inode, and lives as long.
        unsafe { RwSemaphore::from_raw(&raw mut (*self.mapping()).invalidate_lock) }
    }

    pub(crate) fn owner(&self) -> copies::Owner {
        // SAFETY: both are of this inode, and `release_mappings` forgets its copies.
        unsafe { copies::Owner::new(self.mapping(), &self.shared().copies) }
    }

    pub(crate) fn was_mapped(&self) -> bool {
        self.shared().mapped.load(SeqCst)
    }

    /// Brings the mappings up to date after a write to `range`, which was `in_place` if it went only
    /// into memory that can be mapped, and was there before.
    pub fn written(&self, range: Range<u64>, in_place: bool) {
        if !self.was_mapped() || range.is_empty() || (in_place && !self.owner().has_copies()) {
            return;
        }
        // This waits for the faults that may have seen the file before the write.
        let _lock = self.invalidate_lock().write(0);
        let pages = indexes(&range);
        let (start, len) = (pages.start << PAGE_SHIFT, (pages.end - pages.start) << PAGE_SHIFT);
        self.super_block().copies().forget(self.owner(), pages);
        // The next fault replaces a page of zeros, and maps a block again.
        // SAFETY: the mapping is valid.
        unsafe { bindings::unmap_mapping_range(self.mapping(), start as i64, len as i64, 0) };
    }

    /// Writes back and unmaps `range`. A pinned page gives `EBUSY`, unless it `may_wait` for that.
    pub(crate) fn break_layout(&self, range: &Range<u64>, may_wait: bool) -> Result {
        if !self.was_mapped() {
            return Ok(());
        }
        let first = (range.start - range.start % HUGE_PAGE) as i64;
        let last = (range.end.next_multiple_of(HUGE_PAGE).max(HUGE_PAGE) - 1).min(END) as i64;
        let wait = may_wait.then_some(wait_unlocked as unsafe extern "C" fn(_));
        // SAFETY: the inode is valid, and its callers hold its invalidate lock exclusively.
        unsafe {
            to_result(bindings::filemap_write_and_wait_range(self.mapping(), first, last))?;
            to_result(bindings::dax_break_layout(self.as_raw(), first, last, wait))
                .map_err(|error| if may_wait { error } else { EBUSY })?;
        }
        self.super_block().copies().forget(self.owner(), indexes(range));
        Ok(())
    }

    /// Runs `change`, which may free or move the blocks of `range`, while none is mapped or pinned.
    /// Private pages from `discard_from` on are lost.
    pub fn with_range_unmapped<R>(
        &self,
        range: Range<u64>,
        discard_from: Option<u64>,
        change: impl FnOnce() -> Result<R>,
    ) -> Result<R> {
        self.with_range_free(range, true, || {
            let result = change()?;
            discard_from.inspect(|&start| self.discard_pages(start));
            Ok(result)
        })
    }

    /// Likewise, but it keeps private pages. A pinned page gives `EBUSY`, unless it `may_wait` for that.
    pub fn with_range_free<R>(
        &self,
        range: Range<u64>,
        may_wait: bool,
        change: impl FnOnce() -> Result<R>,
    ) -> Result<R> {
        let _lock = self.invalidate_lock().write(0);
        self.break_layout(&(range.start.min(END)..range.end.min(END)), may_wait)?;
        change()
    }

    /// Unmaps the pages that are wholly from `start` on, private ones too.
    pub(crate) fn discard_pages(&self, start: u64) {
        if self.was_mapped() {
            let start = start.next_multiple_of(PAGE_SIZE as u64) as i64;
            // SAFETY: the mapping is valid. No length means to the end.
            unsafe { bindings::unmap_mapping_range(self.mapping(), start, 0, 1) };
        }
    }

    /// Runs `change`, which may move the blocks from the offset that `start` gives on, unless the file has a
    /// shared writable mapping or one of those is pinned.
    pub fn with_tail_unmapped<R>(
        &self,
        start: impl FnOnce() -> u64,
        change: impl FnOnce() -> R,
    ) -> Option<R> {
        let _lock = self.invalidate_lock().write(0);
        // SAFETY: the mapping is valid.
        let writable = unsafe { bindings::helper_mapping_writably_mapped(self.mapping()) };
        let is_free = || !self.was_mapped() || self.break_layout(&(start()..END), false).is_ok();
        (!writable && is_free()).then(change)
    }

    /// Runs `change`, which may move any block, unless one is pinned. A file that is in some task's address
    /// space is unmapped for that if it is `forced`, and is otherwise left alone.
    pub fn with_all_unmapped<R>(&self, forced: bool, change: impl FnOnce() -> R) -> Option<R> {
        // SAFETY: the mapping is valid. Without its lock the answer is a hint, which is all it is used as.
        if !forced && unsafe { bindings::helper_mapping_mapped(self.mapping()) } {
            return None;
        }
        let _lock = self.invalidate_lock().write(0);
        self.break_layout(&(0..END), false).is_ok().then(change)
    }

    /// Makes the stores through mappings durable, if they are `wanted`, unmaps every page, and waits
    /// for those that are pinned. No fault may map one meanwhile.
    pub(crate) fn drop_pages(&self, wanted: bool) {
        // SAFETY: the inode is valid.
        unsafe {
            if wanted {
                bindings::filemap_write_and_wait_range(self.mapping(), 0, i64::MAX);
            }
            self.super_block().copies().forget(self.owner(), 0..u64::MAX);
            bindings::dax_break_layout_final(self.as_raw());
        }
        self.set_holds_pages(false);
    }

    /// Does that for eviction, and drops all that is left of the mappings.
    pub(crate) fn release_mappings(&self, wanted: bool) {
        if self.was_mapped() {
            self.drop_pages(wanted);
        }
        // SAFETY: the inode is valid, and has no user left.
        unsafe { bindings::truncate_inode_pages_final(self.mapping()) };
    }
}

pub(crate) struct Space<T>(PhantomData<T>);

impl<T: FileSystem> Space<T> {
    pub(crate) const OPERATIONS: &'static bindings::address_space_operations =
        &bindings::address_space_operations {
            writepages: Some(Self::write_back),
            dirty_folio: Some(bindings::noop_dirty_folio),
            bmap: Some(crate::extents::block_of::<T>),
            ..pin_init::zeroed()
        };

    /// # Safety
    ///
    /// Only writeback may call this, through [`Self::OPERATIONS`].
    unsafe extern "C" fn write_back(
        mapping: *mut bindings::address_space,
        control: *mut bindings::writeback_control,
    ) -> c_int {
        // SAFETY: the mapping is that of a regular file of `T`, which writeback keeps alive.
        let (region, flushed) = unsafe {
            let region = Inode::<T>::from_raw((*mapping).host).super_block().region();
            (region, bindings::dax_writeback_mapping_range(mapping, region.dax(), control))
        };
        let fenced = region.fence().inspect_err(|error| {
            // SAFETY: the mapping is valid.
            unsafe { bindings::helper_mapping_set_error(mapping, error.to_errno()) }
        });
        status(to_result(flushed).and(fenced))
    }
}
