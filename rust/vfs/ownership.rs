// SPDX-License-Identifier: GPL-2.0

//! Checking that a page of the device is mapped at one place of one file.
//!
//! The DAX code trusts the address that a filesystem gives it: it records the file in the page's
//! folio, and joins the folios of a huge page. A wrong address, from a bug or from a damaged
//! medium, would corrupt folios that another file is using. So each address is checked against the
//! folios, and a lock keeps two faults from both finding the same folio free.
//!
//! A huge page has 512 folios. They are all looked at only if a small page has been mapped among
//! them. Otherwise they are all free or all one huge folio, and any one of them tells which.

use crate::layout::{is_dax_entry, HUGE_PAGE};
use crate::prelude::*;
use crate::{bindings, FileSystem, Inode};
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use kernel::page::{PAGE_SHIFT, PAGE_SIZE};
use kernel::types::Opaque;

const LOCKS: usize = 61;

// The layout of the value of a DAX entry. The DAX code defines it privately, in no header.
const ENTRY_IS_HUGE: usize = 1 << 1;
const ENTRY_HAS_NO_MEMORY: usize = 1 << 2 | 1 << 3;
const ENTRY_FRAME_SHIFT: u32 = 4;

/// The locks for giving folios to files. Each covers some of the huge pages of a region.
///
/// # Invariants
///
/// The mutexes are initialized.
pub(crate) struct FolioLocks {
    locks: Pin<KBox<[Opaque<bindings::mutex>; LOCKS]>>,
    /// For each huge page that the region touches, whether a file can own a small page of it. A
    /// flag is used only under the lock of its huge page.
    has_small_pages: KVVec<AtomicBool>,
}

impl FolioLocks {
    /// Makes the locks for a region of up to `size` bytes, of which no page is mapped.
    pub(crate) fn new(size: u64) -> Result<Self> {
        // The region can start and end inside a huge page.
        let huge_pages = (size / HUGE_PAGE) as usize + 2;
        let mut has_small_pages = KVVec::with_capacity(huge_pages, GFP_KERNEL)?;
        for _ in 0..huge_pages {
            has_small_pages.push(AtomicBool::new(false), GFP_KERNEL)?;
        }
        let locks = KBox::pin([const { Opaque::uninit() }; LOCKS], GFP_KERNEL)?;
        for lock in locks.iter() {
            // SAFETY: the memory is pinned, and nothing else refers to it yet.
            unsafe { bindings::helper_mutex_init(lock.get()) };
        }
        // INVARIANT: all the mutexes have just been initialized.
        Ok(Self {
            locks,
            has_small_pages,
        })
    }

    /// Locks the huge page of the number `index`, and returns its flag of small pages.
    fn lock(&self, index: usize) -> Result<(FolioLock, &AtomicBool)> {
        let has_small_pages = self.has_small_pages.get(index).ok_or(EIO)?;
        let mutex = NonNull::from(&self.locks[index % LOCKS]).cast();
        // SAFETY: the mutex is initialized, by the type invariant.
        unsafe { bindings::helper_mutex_lock(mutex.as_ptr()) };
        // INVARIANT: this task has just taken the mutex.
        Ok((FolioLock(mutex), has_small_pages))
    }
}

/// One of the [`FolioLocks`], held until the DAX code has recorded the folio's new file.
///
/// # Invariants
///
/// The current task holds the mutex, during a fault that keeps its filesystem mounted.
pub(crate) struct FolioLock(NonNull<bindings::mutex>);

impl FolioLock {
    /// Turns the held lock into a pointer that the DAX code can carry from one callback to the
    /// next.
    pub(crate) fn into_raw(self) -> *mut c_void {
        core::mem::ManuallyDrop::new(self).0.as_ptr().cast()
    }

    /// # Safety
    ///
    /// `raw` must be null, or be from [`Self::into_raw`] in the same fault, and not be used again.
    pub(crate) unsafe fn from_raw(raw: *mut c_void) -> Option<Self> {
        NonNull::new(raw.cast()).map(Self)
    }
}

impl Drop for FolioLock {
    fn drop(&mut self) {
        // SAFETY: this task holds the mutex, by the type invariant.
        unsafe { bindings::mutex_unlock(self.0.as_ptr()) };
    }
}

impl<T: FileSystem> Inode<T> {
    /// The page frame that the DAX code has on record for the page at `index`, if it has one.
    fn recorded_frame(&self, index: u64) -> Option<u64> {
        // SAFETY: the array is valid, and the lookup takes the RCU lock.
        let entry = unsafe { bindings::xa_load(self.pages(), index as c_ulong) };
        let value = entry.addr() >> 1;
        if !is_dax_entry(entry) || value & ENTRY_HAS_NO_MEMORY != 0 {
            return None;
        }
        let pages = if value & ENTRY_IS_HUGE != 0 {
            HUGE_PAGE >> PAGE_SHIFT
        } else {
            1
        };
        Some((value >> ENTRY_FRAME_SHIFT) as u64 + index % pages)
    }

    /// Fails unless the small or huge page of `len` bytes at `address` of the region may be mapped
    /// at `offset`. Returns a lock if the page is to get a new entry. The current fault has locked
    /// the entry at `offset`.
    pub(crate) fn check_ownership(
        &self,
        offset: u64,
        address: u64,
        len: u64,
    ) -> Result<Option<FolioLock>> {
        let (sb, region) = (self.super_block(), self.super_block().region());
        let frame = region
            // SAFETY: the page is in the direct map.
            .with_page(address, |page| unsafe {
                bindings::helper_virt_to_pfn(page.cast())
            })? as u64;
        if (frame << PAGE_SHIFT) % len.max(1) != 0 {
            // Only a huge page can be misaligned. The error makes the fault fall back on small
            // pages.
            return Err(EIO);
        }
        let are_free = |last: *mut u8, checked: usize| {
            (0..checked).step_by(PAGE_SIZE).all(|before| {
                // SAFETY: the page lies between two pages of the region, so it is in the direct map
                // and has a `struct page`.
                unsafe { bindings::helper_page_is_unowned(last.wrapping_sub(before).cast()) }
            })
        };
        match self.recorded_frame(offset >> PAGE_SHIFT) {
            Some(recorded) if recorded == frame => return Ok(None),
            Some(_) => {}
            None => {
                // Huge pages are aligned in physical memory, and the region need not be.
                let huge_end = address + HUGE_PAGE - (frame << PAGE_SHIFT) % HUGE_PAGE;
                let index = ((huge_end - 1) / HUGE_PAGE) as usize;
                let (lock, has_small_pages) = sb.folio_locks().lock(index)?;
                let checked = match has_small_pages.load(Relaxed) {
                    true => len as usize,
                    false => PAGE_SIZE,
                };
                let last = address + len - PAGE_SIZE as u64;
                if region.with_page(last, |last| are_free(last, checked)) == Ok(true) {
                    has_small_pages.store(len < HUGE_PAGE, Relaxed);
                    return Ok(Some(lock));
                }
            }
        }
        sb.log_error(format_args!(
            "inode {} is corrupt: byte {offset} is in a block that does not belong there",
            self.number()
        ));
        Err(EUCLEAN)
    }
}
