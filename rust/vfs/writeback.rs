// SPDX-License-Identifier: GPL-2.0

//! Making the stores through a file's mappings durable.
//!
//! The DAX code flushes each dirty page through the kernel's own mapping, and would oops on a page
//! that a machine check has removed from that mapping. So the DAX code is never asked to flush the
//! entry of a bad page. Such an entry stays dirty, and each `fsync` gives `EIO` until the page is
//! punched or truncated away.
//!
//! Writeback holds no lock of the file, and can sleep between looking at a page and flushing it.
//! Each pass is therefore an SRCU read section, and whoever removes a page waits for those sections
//! to end.

use crate::layout::HUGE_PAGE;
use crate::prelude::*;
use crate::{bindings, status, FileSystem, Inode};
use core::marker::PhantomData;
use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;
use kernel::error::to_result;
use kernel::page::{PAGE_SHIFT, PAGE_SIZE};

/// Waits for the writebacks of all files that are under way.
pub(crate) fn wait_for_writebacks() {
    // SAFETY: waiting for SRCU readers only requires that the caller may sleep.
    unsafe { bindings::helper_writeback_synchronize() }
}

/// A small or a huge page of a file that is mapped, and has a bad sector.
struct BadEntry {
    /// The range of the file that the page covers.
    range: Range<u64>,
    /// The address of the page in the region.
    address: u64,
}

impl<T: FileSystem> Inode<T> {
    /// The entry that the page at `address` of the region has in this file, if it has one.
    fn entry_of(&self, address: u64) -> Option<BadEntry> {
        let region = self.super_block().region();
        // SAFETY: the page is in the direct map, and has a `struct page`. If its folio is changing
        // owners, the answer can be wrong, but only for an entry that is being removed, and such an
        // entry has been written back.
        let found = region.with_page(address, |page| unsafe {
            let folio = bindings::helper_virt_to_folio(page.cast());
            let len = if bindings::helper_folio_is_large(folio) {
                HUGE_PAGE
            } else {
                PAGE_SIZE as u64
            };
            let start = (bindings::helper_folio_index(folio) as u64) << PAGE_SHIFT;
            let address = address.saturating_sub(page.addr() as u64 % len);
            (bindings::helper_folio_owner(folio) == self.mapping()).then(|| BadEntry {
                range: start..start.saturating_add(len),
                address,
            })
        });
        found.ok()?
    }

    /// The first entry with a bad sector that `range` of the file touches.
    fn first_bad_entry(&self, range: &Range<u64>) -> Option<BadEntry> {
        let entries = self
            .super_block()
            .region()
            .bad_pages()
            .filter_map(|page| self.entry_of(page));
        entries
            .filter(|entry| entry.range.start < range.end && range.start < entry.range.end)
            .min_by_key(|entry| entry.range.start)
    }

    /// If `entry` is dirty, flushes its sound pages, and records an error for the next `fsync`.
    fn flush_bad_entry(&self, entry: &BadEntry) {
        if !self.is_dirty(entry.range.start >> PAGE_SHIFT) {
            return;
        }
        for skip in (0..entry.range.end - entry.range.start).step_by(PAGE_SIZE) {
            // This fails for the bad pages, without touching them.
            _ = self
                .super_block()
                .region()
                .flush(entry.address + skip, PAGE_SIZE);
        }
        self.keep_error(EIO);
    }

    /// Makes the next `fsync` of each open file of this inode fail with `error`.
    fn keep_error(&self, error: Error) {
        // SAFETY: the mapping is valid.
        unsafe { bindings::helper_mapping_set_error(self.mapping(), error.to_errno()) }
    }

    /// Whether a writeback of this file is under way.
    pub(crate) fn is_under_writeback(&self) -> bool {
        self.shared().writebacks.load(SeqCst) > 0
    }

    /// Waits for the writebacks of this file that are under way, if there are any.
    pub(crate) fn wait_for_writeback(&self) {
        if self.is_under_writeback() {
            wait_for_writebacks();
        }
    }

    /// Runs `flush` as a writeback of this file, which others can wait for.
    fn as_writeback(&self, flush: impl FnOnce() -> Result) -> Result {
        // SAFETY: entering a read section has no precondition.
        let section = unsafe { bindings::helper_writeback_read_lock() };
        self.shared().writebacks.fetch_add(1, SeqCst);
        let outcome = flush();
        self.shared().writebacks.fetch_sub(1, SeqCst);
        // SAFETY: this task has entered the read section that `section` names.
        unsafe { bindings::helper_writeback_read_unlock(section) };
        outcome
    }

    /// Flushes the dirty pages of the range that `control` names. The caller is inside
    /// [`Self::as_writeback`].
    fn flush_pages(&self, control: &mut bindings::writeback_control) -> Result {
        let asked = (control.range_start, control.range_end);
        let mut rest = asked.0 as u64..(asked.1 as u64).saturating_add(1);
        let mut outcome = Ok(());
        while !rest.is_empty() && outcome.is_ok() {
            let bad = self.first_bad_entry(&rest);
            let sound_end = bad.as_ref().map_or(rest.end, |entry| entry.range.start);
            if rest.start < sound_end {
                (control.range_start, control.range_end) =
                    (rest.start as i64, (sound_end - 1) as i64);
                let dax = self.super_block().region().dax();
                // SAFETY: the mapping, the DAX device and `control` are valid. The DAX code flushes
                // only dirty entries, and no copy is ever dirty. Until this writeback ends, no copy
                // takes the place of such an entry, and no sound page is removed.
                outcome = to_result(unsafe {
                    bindings::dax_writeback_mapping_range(self.mapping(), dax, control)
                });
            }
            let Some(entry) = bad else { break };
            self.flush_bad_entry(&entry);
            rest.start = entry.range.end;
        }
        (control.range_start, control.range_end) = asked;
        outcome
    }
}

/// The operations on the address space of a regular file of `T`.
pub(crate) struct AddressSpace<T>(PhantomData<T>);

impl<T: FileSystem> AddressSpace<T> {
    pub(crate) const OPERATIONS: &'static bindings::address_space_operations =
        &bindings::address_space_operations {
            writepages: Some(Self::write_back),
            dirty_folio: Some(bindings::noop_dirty_folio),
            bmap: Some(crate::extents::block_of::<T>),
            #[cfg(CONFIG_MIGRATION)]
            migrate_folio: Some(bindings::filemap_migrate_folio),
            error_remove_folio: Some(bindings::generic_error_remove_folio),
            ..pin_init::zeroed()
        };

    /// # Safety
    ///
    /// Only writeback may call this, through [`Self::OPERATIONS`].
    unsafe extern "C" fn write_back(
        mapping: *mut bindings::address_space,
        control: *mut bindings::writeback_control,
    ) -> c_int {
        // SAFETY: the mapping is that of a regular file of `T`, which writeback keeps alive, and
        // `control` is this task's.
        let (inode, control) = unsafe { (Inode::<T>::from_raw((*mapping).host), &mut *control) };
        // As in the DAX code, only a caller that waits has anything flushed.
        if control.sync_mode != bindings::writeback_sync_modes_WB_SYNC_ALL {
            return 0;
        }
        // SAFETY: the mapping is valid.
        let is_dirty = unsafe { bindings::helper_mapping_is_dirty(mapping) };
        // Another writeback can have cleaned the pages, and still be waiting for its fence.
        if !is_dirty && !inode.is_under_writeback() {
            return 0;
        }
        status(inode.as_writeback(|| {
            let flushed = inode.flush_pages(control);
            let fenced = inode.super_block().region().fence();
            flushed.and(fenced.inspect_err(|&error| inode.keep_error(error)))
        }))
    }
}
