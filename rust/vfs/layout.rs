// SPDX-License-Identifier: GPL-2.0

//! Keeping a file's mappings true while its contents and its blocks change.

use crate::library::fatal_signal_pending;
use crate::prelude::*;
use crate::sync::RwSemaphore;
use crate::{bindings, FileSystem, Inode};
use core::ops::Range;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use kernel::error::to_result;
use kernel::page::{PAGE_SHIFT, PAGE_SIZE};
use kernel::time::{Instant, Monotonic};

/// The size of a huge page. The DAX code removes a huge page's entry as a whole, so the whole page
/// must be written back and unmapped.
pub(crate) const HUGE_PAGE: u64 = (PAGE_SIZE as u64) << (PAGE_SHIFT - 3);
/// The end of a range that runs to the end of any file.
pub(crate) const END: u64 = i64::MAX as u64;
/// How long [`Patience::Brief`] lasts.
const BRIEF_MILLISECONDS: i64 = 1000;

/// How long a change waits for a page that is unmapped and still in use, before it gives `EBUSY`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    /// The change does not wait.
    None,
    /// Long enough for an `munmap` that is under way, which holds its pages for a moment and cannot
    /// be told from a pin. This is for a caller that the page's user could be waiting for.
    Brief,
    /// Until the page is free or a signal comes, with the invalidate lock dropped.
    Unlimited,
}

/// Whether `entry` of a file's `i_pages` is one of the DAX code, which are values, and not a folio
/// or null.
pub(crate) fn is_dax_entry(entry: *mut c_void) -> bool {
    entry.addr() & 1 != 0
}

fn indexes(range: &Range<u64>) -> Range<u64> {
    range.start >> PAGE_SHIFT..range.end.div_ceil(PAGE_SIZE as u64)
}

/// Waits for a pinned page, with the invalidate lock dropped.
///
/// # Safety
///
/// Only `dax_break_layout` may call this, for a caller that holds the inode's invalidate lock
/// exclusively.
unsafe extern "C" fn wait_unlocked<T: FileSystem>(raw: *mut bindings::inode) {
    // SAFETY: the inode is valid and of `T`, and the lock is held again on return.
    let inode = unsafe {
        let lock = &raw mut (*(*raw).i_mapping).invalidate_lock;
        bindings::up_write(lock);
        bindings::schedule();
        bindings::down_write(lock);
        Inode::<T>::from_raw(raw)
    };
    // Pages can have been copied and stored to meanwhile. An error is kept for the next `fsync`.
    inode.drop_copies(0..u64::MAX);
    _ = inode.write_back(&(0..END));
}

impl<T: FileSystem> Inode<T> {
    pub(crate) fn mapping(&self) -> *mut bindings::address_space {
        // SAFETY: the inode is valid.
        unsafe { &raw mut (*self.as_raw()).i_data }
    }

    /// The array that holds the inode's DAX entries and its copies of pages.
    pub(crate) fn pages(&self) -> *mut bindings::xarray {
        // SAFETY: the mapping is valid.
        unsafe { &raw mut (*self.mapping()).i_pages }
    }

    pub(crate) fn invalidate_lock(&self) -> &RwSemaphore {
        // SAFETY: the semaphore is initialized with the inode, and lives as long.
        unsafe { RwSemaphore::from_raw(&raw mut (*self.mapping()).invalidate_lock) }
    }

    /// Whether the file has been mapped since its inode was loaded.
    pub fn was_mapped(&self) -> bool {
        self.shared().mapped.load(SeqCst)
    }

    /// Brings the mappings up to date after a write to `range`. `in_place` means that the write
    /// went only into memory that can be mapped and that the file already had.
    pub fn written(&self, range: Range<u64>, in_place: bool) {
        let pages = indexes(&range);
        if !self.was_mapped()
            || range.is_empty()
            || (in_place && !self.may_have_stale_copy(pages.clone()))
        {
            return;
        }
        // This waits for the faults that may have seen the file before the write.
        let _lock = self.invalidate_lock().write(0);
        let (start, len) = (
            pages.start << PAGE_SHIFT,
            (pages.end - pages.start) << PAGE_SHIFT,
        );
        // The next fault replaces a page of zeros, and maps a block again.
        // SAFETY: the mapping is valid.
        unsafe { bindings::unmap_mapping_range(self.mapping(), start as i64, len as i64, 0) };
        self.drop_copies(pages);
    }

    /// Whether the page at `index` has been stored to through a mapping since it was written back.
    pub(crate) fn is_dirty(&self, index: u64) -> bool {
        // SAFETY: the mapping is valid.
        unsafe { bindings::helper_mapping_entry_is_dirty(self.mapping(), index as c_ulong) }
    }

    /// Makes the stores to `range`, which is not empty, durable. A store to a bad page does not
    /// make this function fail.
    fn write_back(&self, range: &Range<u64>) -> Result {
        let (first, last) = (range.start as i64, (range.end - 1) as i64);
        // SAFETY: the mapping is valid. Its writeback is synchronous, so there is nothing to wait
        // for.
        to_result(unsafe { bindings::filemap_fdatawrite_range(self.mapping(), first, last) })
    }

    /// Unmaps `range`, and removes its DAX entries. The range is not empty, has no copy, and takes
    /// in all of each huge page that it touches. The caller holds the invalidate lock exclusively.
    fn remove_dax_entries(&self, range: &Range<u64>, patience: Patience) -> Result {
        let (first, last) = (range.start as i64, (range.end - 1).min(END) as i64);
        let attempt = |wait| {
            // SAFETY: the inode is valid, and locked as the DAX code and the callback need.
            to_result(unsafe { bindings::dax_break_layout(self.as_raw(), first, last, wait) })
        };
        if patience == Patience::Unlimited {
            return attempt(Some(wait_unlocked::<T>));
        }
        let mut since = None;
        while attempt(None).is_err() {
            let waited = since
                .get_or_insert_with(Instant::<Monotonic>::now)
                .elapsed()
                .as_millis();
            if patience == Patience::None || waited >= BRIEF_MILLISECONDS || fatal_signal_pending()
            {
                return Err(EBUSY);
            }
            // SAFETY: `msleep` only requires that the caller may sleep.
            unsafe { bindings::msleep(1) };
        }
        Ok(())
    }

    /// Removes the DAX entry that covers the page at `index`, if there is one. The caller holds the
    /// invalidate lock exclusively.
    pub(crate) fn remove_dax_entry(&self, index: u64) -> Result {
        // SAFETY: the mapping is valid, and the lock keeps DAX entries from being added or removed.
        let (entry, order) = unsafe {
            let index = index as c_ulong;
            (
                bindings::xa_load(self.pages(), index),
                bindings::helper_mapping_entry_order(self.mapping(), index),
            )
        };
        if !is_dax_entry(entry) {
            return Ok(());
        }
        let start = index >> order << order << PAGE_SHIFT;
        let range = start..start + ((PAGE_SIZE as u64) << order);
        if self.is_dirty(index) {
            self.write_back(&range)?;
        }
        self.remove_dax_entries(&range, Patience::Brief)
    }

    /// Writes back and unmaps `range`. The caller holds the invalidate lock exclusively.
    pub(crate) fn break_layout(&self, range: &Range<u64>, patience: Patience) -> Result {
        if !self.shared().had_dax_pages.load(Relaxed) {
            self.drop_copies(indexes(range));
            return Ok(());
        }
        let start = range.start - range.start % HUGE_PAGE;
        let whole = start..range.end.next_multiple_of(HUGE_PAGE).max(start + HUGE_PAGE);
        self.write_back(&whole)?;
        self.drop_copies(indexes(&whole));
        self.remove_dax_entries(&whole, patience)
    }

    /// Runs `change` while no page of the file is being faulted in. Pages that are mapped stay
    /// mapped.
    pub fn without_faults<R>(&self, change: impl FnOnce() -> R) -> R {
        let _lock = self.invalidate_lock().write(0);
        change()
    }

    /// Runs `change`, which may free or move the blocks of `range`, while none is mapped or pinned.
    /// Private pages from `discard_from` on are lost.
    pub fn with_range_unmapped<R>(
        &self,
        range: Range<u64>,
        discard_from: Option<u64>,
        change: impl FnOnce() -> Result<R>,
    ) -> Result<R> {
        self.with_range_free(range, Patience::Unlimited, || {
            let result = change()?;
            discard_from.inspect(|&start| self.discard_pages(start));
            Ok(result)
        })
    }

    /// Runs `change` while no block of `range` is mapped or pinned. Unlike
    /// [`Self::with_range_unmapped`], this keeps private pages, and waits for a pinned page only as
    /// long as `patience` allows.
    pub fn with_range_free<R>(
        &self,
        range: Range<u64>,
        patience: Patience,
        change: impl FnOnce() -> Result<R>,
    ) -> Result<R> {
        let _lock = self.invalidate_lock().write(0);
        self.break_layout(&(range.start.min(END)..range.end.min(END)), patience)?;
        change()
    }

    /// Unmaps the pages that are wholly from `start` on, private ones too.
    pub(crate) fn discard_pages(&self, start: u64) {
        if self.was_mapped() {
            let start = start.next_multiple_of(PAGE_SIZE as u64) as i64;
            // SAFETY: the mapping is valid. A length of 0 means up to the end of the file.
            unsafe { bindings::unmap_mapping_range(self.mapping(), start, 0, 1) };
        }
    }

    /// Whether a task could store to the file through a mapping. Without the invalidate lock this
    /// is only a hint.
    pub fn is_mapped_for_writing(&self) -> bool {
        // SAFETY: the mapping is valid.
        unsafe { bindings::helper_mapping_writably_mapped(self.mapping()) }
    }

    /// Whether the file is mapped in some task's address space. This is only a hint.
    pub fn is_mapped(&self) -> bool {
        // SAFETY: the mapping is valid.
        unsafe { bindings::helper_mapping_mapped(self.mapping()) }
    }

    /// Unmaps the file from the offset that `start` returns, and runs `change`, which may move the
    /// blocks from there on. Returns `None`, without running `change`, if `start` returns `None` or
    /// one of the blocks stays pinned. Both closures are called with faults locked out.
    pub fn with_end_unmapped<R>(
        &self,
        patience: Patience,
        start: impl FnOnce() -> Option<u64>,
        change: impl FnOnce() -> R,
    ) -> Option<R> {
        let _lock = self.invalidate_lock().write(0);
        self.break_layout(&(start()?.min(END)..END), patience)
            .is_ok()
            .then(change)
    }

    /// Unmaps every page, and waits for the pages that are pinned. If `wanted` is set, stores
    /// through mappings are first made durable. No fault may map a page meanwhile.
    pub(crate) fn drop_pages(&self, wanted: bool) {
        if wanted {
            _ = self.write_back(&(0..END));
        }
        self.drop_copies(0..u64::MAX);
        // SAFETY: the inode is valid, and has no copy left.
        unsafe { bindings::dax_break_layout_final(self.as_raw()) };
        self.set_holds_pages(false);
    }

    /// Calls [`Self::drop_pages`] for an eviction, and drops all that is left of the mappings.
    pub(crate) fn release_mappings(&self, wanted: bool) {
        if self.was_mapped() {
            self.drop_pages(wanted);
        }
        // SAFETY: the inode is valid, and has no user left.
        unsafe { bindings::truncate_inode_pages_final(self.mapping()) };
    }
}
