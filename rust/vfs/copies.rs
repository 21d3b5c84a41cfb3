// SPDX-License-Identifier: GPL-2.0

//! Copies in DRAM of the pages that cannot be mapped directly.
//!
//! A copy is only ever mapped read-only, and is thrown away when its page changes or memory is short.
//! The copies are kept apart from `i_pages`, where the DAX code would take a page for an error.
//!
//! A copy is made only under its inode's exclusive invalidate lock. It is mapped and removed under
//! the lock of [`Copies`], which is never held across an allocation that can evict an inode.

use crate::bindings;
use crate::library::without_fs_reclaim;
use crate::prelude::*;
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use kernel::page::{Page, PAGE_SHIFT, PAGE_SIZE};
use kernel::rbtree::{RBTree, RBTreeNode};
use kernel::sync::{new_mutex, Mutex};

/// What an inode in memory keeps about its copies.
#[derive(Default)]
pub(crate) struct Count(AtomicUsize);

/// The inode that a copy belongs to.
///
/// # Invariants
///
/// Both pointers are valid for as long as it has a copy in [`Copies`], or its maker is using it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Owner {
    mapping: *mut bindings::address_space,
    count: *const Count,
}

// SAFETY: a mapping and an atomic count may be used from any thread.
unsafe impl Send for Owner {}

impl Owner {
    /// # Safety
    ///
    /// Both must be of one inode, which stays alive while the result is used, and whose eviction calls
    /// [`Copies::forget`] for all its pages.
    pub(crate) unsafe fn new(mapping: *mut bindings::address_space, count: &Count) -> Self {
        Self { mapping, count }
    }

    fn count(&self) -> &AtomicUsize {
        // SAFETY: by the type invariant.
        unsafe { &(*self.count).0 }
    }

    pub(crate) fn has_copies(&self) -> bool {
        self.count().load(Relaxed) > 0
    }
}

type Key = (Owner, u64);

struct Pages {
    tree: RBTree<Key, Page>,
    /// Where the shrinker goes on. It is only compared.
    next: Option<Key>,
}

/// The copies of one filesystem.
#[pin_data]
pub(crate) struct Copies {
    #[pin]
    pages: Mutex<Pages>,
    total: AtomicUsize,
}

impl Copies {
    pub(crate) fn new() -> Result<Pin<KBox<Self>>> {
        let pages = Pages { tree: RBTree::new(), next: None };
        KBox::pin_init(
            pin_init!(Self { pages <- new_mutex!(pages), total: AtomicUsize::new(0) }),
            GFP_KERNEL,
        )
    }

    fn first(pages: &Pages, owner: Owner, indexes: &Range<u64>) -> Option<Key> {
        let key = *pages.tree.cursor_lower_bound(&(owner, indexes.start))?.current().0;
        (key.0 == owner && indexes.contains(&key.1)).then_some(key)
    }

    /// Unmaps and frees the copy at `key`, which must be there.
    fn remove(&self, pages: &mut Pages, key @ (owner, index): Key) {
        // SAFETY: the mapping is valid, because the owner has this copy.
        unsafe {
            bindings::unmap_mapping_range(
                owner.mapping,
                (index << PAGE_SHIFT) as i64,
                PAGE_SIZE as i64,
                0,
            )
        };
        pages.tree.remove(&key);
        self.total.fetch_sub(1, Relaxed);
        owner.count().fetch_sub(1, Relaxed);
    }

    /// Whether `owner` has a copy of one of the pages at `indexes`.
    pub(crate) fn any(&self, owner: Owner, indexes: Range<u64>) -> bool {
        owner.has_copies() && Self::first(&self.pages.lock(), owner, &indexes).is_some()
    }

    /// Throws away the copies that `owner` has of the pages at `indexes`.
    pub(crate) fn forget(&self, owner: Owner, indexes: Range<u64>) {
        let mut pages = self.pages.lock();
        while let Some(key) = Self::first(&pages, owner, &indexes) {
            self.remove(&mut pages, key);
        }
    }

    /// Makes a copy of the page at `index`, which `fill` gets as zeros, unless there is one.
    pub(crate) fn add(
        &self,
        owner: Owner,
        index: u64,
        fill: impl FnOnce(&mut [u8]) -> Result,
    ) -> Result {
        let page = Page::alloc_page(GFP_KERNEL | __GFP_ZERO)?;
        // SAFETY: the page is zeroed, is in the direct map, and is ours alone.
        fill(unsafe {
            core::slice::from_raw_parts_mut(
                bindings::helper_page_address(page.as_ptr()).cast(),
                PAGE_SIZE,
            )
        })?;
        let node = RBTreeNode::new((owner, index), page, GFP_KERNEL)?;
        let mut pages = self.pages.lock();
        if pages.tree.get(&(owner, index)).is_none() {
            pages.tree.insert(node);
            self.total.fetch_add(1, Relaxed);
            owner.count().fetch_add(1, Relaxed);
        }
        Ok(())
    }

    /// Serves `fault` from the copy at `index`, if there is one. A store then faults again.
    ///
    /// # Safety
    ///
    /// `fault` must be the current fault, on that page of `owner`.
    pub(crate) unsafe fn map(
        &self,
        owner: Owner,
        index: u64,
        fault: *mut bindings::vm_fault,
    ) -> Option<bindings::vm_fault_t> {
        let pages = owner.has_copies().then(|| self.pages.lock())?;
        let page = pages.tree.get(&(owner, index))?;
        // SAFETY: the fault is current, and the mapping takes its own reference to the page. No huge
        // page is mapped over a copy, but one can have come before it.
        Some(without_fs_reclaim(|| unsafe {
            match bindings::helper_vmf_pmd_is_huge(fault) {
                true => bindings::vm_fault_reason_VM_FAULT_NOPAGE,
                false => bindings::vmf_insert_page_mkwrite(fault, page.as_ptr(), false),
            }
        }))
    }

    /// Throws away up to `count` copies, in turn. Returns how many, unless the lock is taken.
    fn shrink(&self, count: usize) -> Option<usize> {
        let mut pages = self.pages.try_lock()?;
        for freed in 0..count {
            let ahead = pages.next.and_then(|next| pages.tree.cursor_lower_bound(&next));
            let Some(key) = ahead.or_else(|| pages.tree.cursor_front()).map(|at| *at.current().0)
            else {
                return Some(freed);
            };
            pages.next = Some(key);
            self.remove(&mut pages, key);
        }
        Some(count)
    }
}

/// The registration of [`Copies`] with memory reclaim.
///
/// # Invariants
///
/// The shrinker is registered, and its private data is a `Copies` that outlives this.
pub(crate) struct Shrinker(NonNull<bindings::shrinker>);

impl Shrinker {
    /// # Safety
    ///
    /// `copies` must outlive the result, and `name` must be a C string.
    pub(crate) unsafe fn new(copies: &Copies, name: *const c_char) -> Result<Self> {
        // SAFETY: the format fits its argument, and a new shrinker is ours until it is registered.
        unsafe {
            let raw =
                NonNull::new(bindings::shrinker_alloc(0, c"page-copies:%s".as_char_ptr(), name))
                    .ok_or(ENOMEM)?;
            (*raw.as_ptr()).count_objects = Some(Self::count);
            (*raw.as_ptr()).scan_objects = Some(Self::scan);
            (*raw.as_ptr()).private_data = ptr::from_ref(copies).cast_mut().cast();
            bindings::shrinker_register(raw.as_ptr());
            Ok(Self(raw))
        }
    }

    /// # Safety
    ///
    /// Only memory reclaim may call this, for a shrinker that [`Self::new`] has made.
    unsafe extern "C" fn count(
        raw: *mut bindings::shrinker,
        _: *mut bindings::shrink_control,
    ) -> c_ulong {
        // SAFETY: by the type invariant.
        unsafe { &*(*raw).private_data.cast::<Copies>() }.total.load(Relaxed)
    }

    /// # Safety
    ///
    /// As for [`Self::count`].
    unsafe extern "C" fn scan(
        raw: *mut bindings::shrinker,
        control: *mut bindings::shrink_control,
    ) -> c_ulong {
        const STOP: c_ulong = c_ulong::MAX;
        // SAFETY: by the type invariant, and `control` is that of this call.
        let (copies, control) = unsafe { (&*(*raw).private_data.cast::<Copies>(), &*control) };
        let allowed = control.gfp_mask & bindings::HELPER_GFP_FS != 0;
        allowed.then(|| copies.shrink(control.nr_to_scan)).flatten().unwrap_or(STOP)
    }
}

impl Drop for Shrinker {
    fn drop(&mut self) {
        // SAFETY: it is registered. This waits for the calls that have begun.
        unsafe { bindings::shrinker_free(self.0.as_ptr()) };
    }
}
