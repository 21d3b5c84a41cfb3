// SPDX-License-Identifier: GPL-2.0

//! Mapping a file, and its page faults.
//!
//! The DAX code maps whole blocks and holes. Any other page is served from a copy, until a store to it
//! makes the filesystem give it a block. A fault holds the inode's invalidate lock, so whoever holds
//! that exclusively sees no page being mapped.

use crate::prelude::*;
use crate::{bindings, status, FileSystem, Inode, SuperBlock};
use bindings::{
    vm_fault_reason_VM_FAULT_FALLBACK as FALLBACK, vm_fault_reason_VM_FAULT_NOPAGE as NOPAGE,
};
use bindings::{vm_fault_reason_VM_FAULT_OOM as OOM, vm_fault_reason_VM_FAULT_SIGBUS as SIGBUS};
use core::marker::PhantomData;
use core::ptr;
use core::sync::atomic::Ordering::SeqCst;
use kernel::error::from_result;
use kernel::page::{PAGE_SHIFT, PAGE_SIZE};

/// What stands behind a page of a file.
pub enum Backing {
    /// Zeros, for this many bytes.
    Hole(u64),
    /// Whole pages of the filesystem's [`crate::DaxRegion`], which are this file's alone.
    Memory {
        /// Where they start in the region.
        address: u64,
        /// Their size in bytes.
        len: u64,
    },
    /// Something that must be copied to be mapped.
    Elsewhere,
}

/// What a filesystem does for a mapped file. The first two are called with the inode's invalidate lock held.
pub trait MappingOperations: Sized + 'static {
    /// What backs up to `len` bytes at `offset`. A page that is to be `writable` must be memory, and so
    /// must a huge one, or it is mapped in small pages.
    ///
    /// Memory must stay the file's until it is given up in [`crate::InodeOperations::change`] of the
    /// size, in [`crate::FileOperations::fallocate`] but for allocation, under
    /// [`Inode::with_range_unmapped`], [`crate::Permit::use_all`],
    /// [`Inode::with_tail_unmapped`] or [`Inode::with_all_unmapped`], or by
    /// [`Self::unmapped_for_good`].
    fn backing(file: &Inode<Self>, offset: u64, len: u64, writable: bool) -> Result<Backing>;

    /// Reads the file from `offset` into `page`, which is zeroed.
    fn read_page(file: &Inode<Self>, offset: u64, page: &mut [u8]) -> Result;

    /// Tells that `file`, which has been mapped, is being evicted, and has no page mapped or pinned.
    fn unmapped_for_good(file: &Inode<Self>);

    /// Is called, with no invalidate lock held, after [`Self::backing`] has found no space. Returns whether
    /// the fault is worth another try, which must not be so for ever.
    fn make_room(sb: &SuperBlock<Self>) -> bool;
}

/// What [`Faults::begin`] tells its caller, through the DAX code, about a page that needs a copy.
const NEEDS_COPY: Error = EAGAIN;

pub(crate) struct Faults<T>(PhantomData<T>);

impl<T: FileSystem> Faults<T> {
    const VM: &'static bindings::vm_operations_struct = &bindings::vm_operations_struct {
        fault: Some(Self::small),
        huge_fault: Some(Self::any),
        map_pages: Some(Self::around),
        page_mkwrite: Some(Self::small),
        pfn_mkwrite: Some(Self::small),
        ..pin_init::zeroed()
    };

    const IOMAP: &'static bindings::iomap_ops =
        &bindings::iomap_ops { iomap_begin: Some(Self::begin), iomap_end: None, iomap_next: None };

    /// # Safety
    ///
    /// Only `mmap` may call this, for a regular file of `T`.
    pub(crate) unsafe extern "C" fn prepare(area: *mut bindings::vm_area_desc) -> c_int {
        // SAFETY: the description is valid and this task's, and so is its file.
        from_result(|| unsafe {
            let inode = Inode::<T>::from_raw((*(*area).file).f_inode);
            T::check(inode.super_block())?;
            if !bindings::helper_daxdev_mapping_supported(area, inode.super_block().region().dax())
            {
                return Err(EOPNOTSUPP);
            }
            inode.shared().mapped.store(true, SeqCst);
            inode.set_holds_pages(true);
            bindings::helper_file_accessed((*area).file);
            (*area).vm_ops = Self::VM;
            bindings::helper_vma_desc_allow_huge(area);
            Ok(0)
        })
    }

    /// There is no cache of pages to map around a fault. Having this tells the kernel that a fault
    /// needs only the lock of its own area, and not that of all the task's mappings.
    extern "C" fn around(
        _: *mut bindings::vm_fault,
        _: c_ulong,
        _: c_ulong,
    ) -> bindings::vm_fault_t {
        0
    }

    /// # Safety
    ///
    /// Only a page fault may call this, through [`Self::VM`].
    unsafe extern "C" fn small(fault: *mut bindings::vm_fault) -> bindings::vm_fault_t {
        // SAFETY: the contract is the same.
        unsafe { Self::any(fault, 0) }
    }

    /// # Safety
    ///
    /// Only a page fault may call this, through [`Self::VM`].
    unsafe extern "C" fn any(
        fault: *mut bindings::vm_fault,
        order: c_uint,
    ) -> bindings::vm_fault_t {
        // SAFETY: the fault is current, and its area keeps its file, which is of `T`, alive.
        unsafe {
            let area = (*fault).__bindgen_anon_1.vma;
            let inode = Inode::<T>::from_raw((*(*area).vm_file).f_inode);
            // A store to a private mapping only reads the file.
            if (*fault).flags & bindings::fault_flag_FAULT_FLAG_WRITE == 0
                || !bindings::helper_vma_is_shared(area)
            {
                return Self::serve(inode, fault, order, false);
            }
            bindings::helper_sb_start_pagefault(inode.super_block().as_raw());
            // As on ext4, a time that cannot be stored does not stop the store.
            bindings::file_update_time((*area).vm_file);
            let result = Self::serve(inode, fault, order, true);
            bindings::helper_sb_end_pagefault(inode.super_block().as_raw());
            result
        }
    }

    /// # Safety
    ///
    /// `fault` must be the current fault, on a mapping of `inode`.
    unsafe fn serve(
        inode: &Inode<T>,
        fault: *mut bindings::vm_fault,
        order: c_uint,
        writes: bool,
    ) -> bindings::vm_fault_t {
        // SAFETY: the fault is current.
        let index = unsafe { (*fault).__bindgen_anon_1.pgoff } as u64;
        let (copies, owner) = (inode.super_block().copies(), inode.owner());
        let lock = inode.invalidate_lock().read();
        let first = index >> order << order;
        if copies.any(owner, first..first + (1 << order)) {
            if order > 0 {
                return FALLBACK;
            }
            if writes {
                copies.forget(owner, index..index + 1);
            }
            // SAFETY: the fault is on that page.
            if let Some(result) = unsafe { copies.map(owner, index, fault) } {
                return result;
            }
        }
        let mut error = 0;
        // SAFETY: the fault is current, and the invalidate lock is held. No extent is ever marked as
        // dirty, so no page frame is handed back.
        let result = unsafe {
            bindings::dax_iomap_fault(fault, order, ptr::null_mut(), &mut error, Self::IOMAP)
        };
        drop(lock);
        if error == ENOSPC.to_errno() && T::make_room(inode.super_block()) {
            return NOPAGE;
        }
        if error != NEEDS_COPY.to_errno() {
            return result;
        }

        let _lock = inode.invalidate_lock().write(0);
        match Self::copy(inode, index) {
            // SAFETY: the fault is on that page. If there is no copy after all, it comes again.
            Ok(()) => unsafe { copies.map(owner, index, fault) }.unwrap_or(NOPAGE),
            Err(error) if error == ENOMEM => OOM,
            Err(_) => SIGBUS,
        }
    }

    /// Makes a copy of the page at `index`, if it still needs one.
    fn copy(inode: &Inode<T>, index: u64) -> Result {
        let offset = index << PAGE_SHIFT;
        if offset >= inode.size()
            || !matches!(T::backing(inode, offset, PAGE_SIZE as u64, false)?, Backing::Elsewhere)
        {
            return Ok(());
        }
        inode
            .super_block()
            .copies()
            .add(inode.owner(), index, |page| T::read_page(inode, offset, page))
    }

    /// # Safety
    ///
    /// Only the DAX code may call this, for a fault, through [`Self::IOMAP`].
    unsafe extern "C" fn begin(
        raw: *mut bindings::inode,
        offset: i64,
        len: i64,
        flags: c_uint,
        map: *mut bindings::iomap,
        _source: *mut bindings::iomap,
    ) -> c_int {
        // SAFETY: the inode is that of the fault, and `map` is zeroed and ours to fill.
        let (inode, map) = unsafe { (Inode::<T>::from_raw(raw), &mut *map) };
        let (region, writes) = (inode.super_block().region(), flags & bindings::IOMAP_WRITE != 0);
        let mut describe = || {
            T::check(inode.super_block())?;
            (map.type_, map.addr, map.length) =
                match T::backing(inode, offset as u64, len as u64, writes)? {
                    Backing::Memory { address, len } => {
                        (bindings::IOMAP_MAPPED as u16, region.device_offset(address, len)?, len)
                    }
                    Backing::Hole(len) if !writes => (bindings::IOMAP_HOLE as u16, u64::MAX, len),
                    Backing::Elsewhere if !writes => return Err(NEEDS_COPY),
                    Backing::Hole(_) | Backing::Elsewhere => return Err(ENOSPC),
                };
            (map.offset, map.bdev, map.dax_dev) = (offset, region.bdev(), region.dax());
            // A huge fault falls back on small ones.
            (map.length >= len as u64).then_some(()).ok_or(EIO)
        };
        status(describe())
    }
}
