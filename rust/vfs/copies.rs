// SPDX-License-Identifier: GPL-2.0

//! Copies in DRAM of the pages that cannot be mapped directly.
//!
//! A copy is a clean folio of the page cache. So it is charged to the cgroup of the task that
//! faults on it, counts as available memory, and is aged and reclaimed like the page of any other
//! file. It is only ever mapped read-only, and is thrown away when its page changes.
//!
//! Copies share `i_pages` with the entries of the DAX code, and each side would take the other's
//! entries for its own. These rules keep them apart:
//!
//! - A copy is added only under the exclusive invalidate lock, after the DAX entry at its index is
//!   removed and any writeback that has seen that entry has ended.
//! - A fault or a change of the layout calls the DAX code for a range only under the invalidate
//!   lock, in either mode, and once the range has no copy.
//! - An eviction or the removal of the device drops all copies first, and no fault adds one
//!   afterwards.

use crate::layout::is_dax_entry;
use crate::library::cond_resched;
use crate::prelude::*;
use crate::{bindings, FileSystem, Inode};
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::{fence, Ordering::Relaxed, Ordering::SeqCst};
use kernel::error::{from_err_ptr, to_result};
use kernel::page::PAGE_SIZE;

/// A locked copy of a page, which can be neither reclaimed nor dropped while this value lives.
///
/// # Invariants
///
/// This value has a reference to the folio, and holds the folio's lock. The folio is up to date,
/// and in a page cache.
pub(crate) struct LockedCopy(NonNull<bindings::folio>);

impl LockedCopy {
    /// Serves `fault` with the copy, read-only, so that a store faults again.
    ///
    /// # Safety
    ///
    /// `fault` must be the current fault, and on the page that this is a copy of.
    pub(crate) unsafe fn map(self, fault: *mut bindings::vm_fault) -> bindings::vm_fault_t {
        // SAFETY: the fault is current, and the page table takes its own reference to the page. No
        // huge page is mapped over a copy, but a huge page can have been mapped before the copy was
        // made.
        unsafe {
            if bindings::helper_vmf_pmd_is_huge(fault) {
                return bindings::vm_fault_reason_VM_FAULT_NOPAGE;
            }
            let page = bindings::helper_folio_page(self.0.as_ptr());
            bindings::vmf_insert_page_mkwrite(fault, page, false)
        }
    }
}

impl Drop for LockedCopy {
    fn drop(&mut self) {
        // SAFETY: this gives up the lock and the reference of the type invariant.
        unsafe {
            bindings::folio_unlock(self.0.as_ptr());
            bindings::helper_folio_put(self.0.as_ptr());
        }
    }
}

impl<T: FileSystem> Inode<T> {
    /// The index of the first copy among the pages at `indexes`.
    fn first_copy(&self, indexes: &Range<u64>) -> Option<u64> {
        if indexes.is_empty() || !self.shared().had_copies.load(Relaxed) {
            return None;
        }
        let (mut index, last) = (indexes.start as c_ulong, (indexes.end - 1) as c_ulong);
        let present = bindings::HELPER_XA_PRESENT;
        // SAFETY: the array is valid, and the searches take the RCU lock. No entry is dereferenced.
        unsafe {
            let mut entry = bindings::xa_find(self.pages(), &mut index, last, present);
            while is_dax_entry(entry) {
                entry = bindings::xa_find_after(self.pages(), &mut index, last, present);
            }
            (!entry.is_null()).then_some(index as u64)
        }
    }

    /// Whether one of the pages at `indexes` has a copy.
    pub(crate) fn has_copy(&self, indexes: Range<u64>) -> bool {
        self.first_copy(&indexes).is_some()
    }

    /// Whether a copy of one of the pages at `indexes` could lack what this task has just written
    /// to the file.
    pub(crate) fn may_have_stale_copy(&self, indexes: Range<u64>) -> bool {
        // This fence pairs with the one in `while_copying`: either this task sees the flag, or the
        // copy has the new bytes.
        fence(SeqCst);
        self.shared().copying.load(SeqCst) || self.has_copy(indexes)
    }

    /// Runs `copy`, which reads the file to make a copy. The caller holds the invalidate lock
    /// exclusively.
    pub(crate) fn while_copying<R>(&self, copy: impl FnOnce() -> R) -> R {
        self.shared().copying.store(true, SeqCst);
        fence(SeqCst);
        let result = copy();
        self.shared().copying.store(false, SeqCst);
        result
    }

    /// The copy of the page at `index`, if there is one.
    pub(crate) fn find_copy(&self, index: u64) -> Option<LockedCopy> {
        if !self.shared().had_copies.load(Relaxed) {
            return None;
        }
        // SAFETY: the mapping is valid.
        let folio =
            unsafe { bindings::helper_filemap_lock_folio(self.mapping(), index as c_ulong) };
        // INVARIANT: the lookup gives a folio of the mapping, referenced and locked, and only
        // `add_copy` adds any.
        NonNull::new(from_err_ptr(folio).ok()?).map(LockedCopy)
    }

    /// Unmaps and frees the copies of the pages at `indexes`.
    pub(crate) fn drop_copies(&self, mut indexes: Range<u64>) {
        while let Some(index) = self.first_copy(&indexes) {
            if let Some(copy) = self.find_copy(index) {
                // SAFETY: the folio is locked, and in this mapping, which is that of a regular
                // file. Of the exported functions, this one alone removes a single folio and leaves
                // DAX entries alone.
                unsafe { bindings::generic_error_remove_folio(self.mapping(), copy.0.as_ptr()) };
            }
            indexes.start = index + 1;
            cond_resched();
        }
    }

    /// Makes a copy of the page at `index`. `fill` receives a zeroed page to read the contents
    /// into. The caller holds the invalidate lock exclusively.
    pub(crate) fn add_copy(
        &self,
        index: u64,
        fill: impl FnOnce(&mut [u8]) -> Result,
    ) -> Result<LockedCopy> {
        self.remove_dax_entry(index)?;
        self.wait_for_writeback();
        let flags = bindings::GFP_KERNEL | bindings::HELPER_GFP_MOVABLE;
        // SAFETY: an allocation has no precondition.
        let folio = unsafe { bindings::helper_folio_alloc(flags | bindings::__GFP_ZERO) };
        let folio = NonNull::new(folio).ok_or(ENOMEM)?;
        self.shared().had_copies.store(true, Relaxed);
        // SAFETY: the folio is one zeroed page of the direct map, and is ours alone until it is
        // added. The lock keeps the DAX code from putting an entry at the index again.
        unsafe {
            let bytes = bindings::helper_folio_address(folio.as_ptr()).cast();
            let added = fill(core::slice::from_raw_parts_mut(bytes, PAGE_SIZE)).and_then(|()| {
                bindings::helper_folio_mark_uptodate(folio.as_ptr());
                let index = index as c_ulong;
                to_result(bindings::filemap_add_folio(
                    self.mapping(),
                    folio.as_ptr(),
                    index,
                    flags,
                ))
            });
            added.inspect_err(|_| bindings::helper_folio_put(folio.as_ptr()))?;
        }
        // INVARIANT: adding a folio leaves it locked.
        Ok(LockedCopy(folio))
    }
}
