// SPDX-License-Identifier: GPL-2.0

//! Mapping a file, and its page faults.
//!
//! The DAX code maps whole blocks and holes. Any other page is served from a copy, until a store to
//! it makes the filesystem give it a block. A fault holds the inode's invalidate lock, so whoever
//! holds that exclusively sees no page being mapped.

use crate::copies::LockedCopy;
use crate::ownership::FolioLock;
use crate::prelude::*;
use crate::{bindings, status, FileSystem, Inode, SuperBlock, SyncScope};
use bindings::{
    vm_fault_reason_VM_FAULT_FALLBACK as FALLBACK, vm_fault_reason_VM_FAULT_NOPAGE as NOPAGE,
};
use bindings::{vm_fault_reason_VM_FAULT_OOM as OOM, vm_fault_reason_VM_FAULT_SIGBUS as SIGBUS};
use core::marker::PhantomData;
use core::ptr;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use kernel::error::from_result;
use kernel::page::{PAGE_SHIFT, PAGE_SIZE};

/// What stands behind a page of a file.
pub enum Backing {
    /// Zeros, for this many bytes.
    Hole(u64),
    /// Whole pages of the filesystem's [`crate::DaxRegion`], which are this file's alone. A fault
    /// gets `SIGBUS` if they are already mapped anywhere else.
    Memory {
        /// The address of the first page in the region.
        address: u64,
        /// The length of the pages in bytes.
        len: u64,
    },
    /// Contents that must be copied into DRAM to be mapped.
    Elsewhere,
}

/// What a filesystem does for a mapped file. The first two functions are called with the inode's
/// invalidate lock held.
pub trait MappingOperations: Sized + 'static {
    /// What the filesystem keeps with each inode in memory.
    type InodeData: Default + Send + Sync;

    /// Returns what backs up to `len` bytes at `offset`. A page that is to be `writable` must be
    /// [`Backing::Memory`]. A huge page that is not is mapped in small pages.
    ///
    /// Memory must stay the file's until it is given up in [`crate::InodeOperations::change`] of
    /// the size, in [`crate::FileOperations::fallocate`] but for allocation, under
    /// [`Inode::with_range_unmapped`], [`Inode::with_range_free`], [`Inode::with_end_unmapped`] or
    /// [`crate::Permit::use_all`], or by [`Self::unmapped_for_good`].
    fn backing(file: &Inode<Self>, offset: u64, len: u64, writable: bool) -> Result<Backing>;

    /// Reads the file from `offset` into `page`, which is zeroed.
    fn read_page(file: &Inode<Self>, offset: u64, page: &mut [u8]) -> Result;

    /// Tells the filesystem that the file `number`, which has been mapped, is being evicted with
    /// its `data`, and has no page mapped or pinned.
    fn unmapped_for_good(sb: &SuperBlock<Self>, number: u64, data: &Self::InodeData);

    /// Tries to free space after [`Self::backing`] has found none for the page at `offset`. No
    /// invalidate lock is held. Returns whether the fault should be retried, and must eventually
    /// return false.
    fn make_room(file: &Inode<Self>, offset: u64) -> bool;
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

    const IOMAP: &'static bindings::iomap_ops = &bindings::iomap_ops {
        iomap_begin: Some(Self::begin),
        iomap_end: Some(Self::end),
        iomap_next: None,
    };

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

    /// The `map_pages` callback, which does nothing, because there is no cache of pages to map
    /// around a fault. Having the callback tells the kernel that a fault needs only the lock of its
    /// own area, and not the lock of all the task's mappings.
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
        // SAFETY: this function is called only by a page fault, which is what `any` requires.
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
            if bindings::helper_vma_is_synchronous(area) {
                inode.shared().has_synchronous_mapping.store(true, Relaxed);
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
        let lock = inode.invalidate_lock().read();
        let first = index >> order << order;
        if order > 0 {
            if inode.has_copy(first..first + (1 << order)) {
                return FALLBACK;
            }
        } else if writes {
            inode.drop_copies(index..index + 1);
        } else if let Some(copy) = inode.find_copy(index) {
            // SAFETY: the fault is current, and `copy` is a copy of the page that it is on.
            return unsafe { copy.map(fault) };
        }
        let mut error = 0;
        // SAFETY: the fault is current, the invalidate lock is held, and the page has no copy. No
        // extent is ever marked as dirty, so no page frame is handed back.
        let result = unsafe {
            bindings::dax_iomap_fault(fault, order, ptr::null_mut(), &mut error, Self::IOMAP)
        };
        drop(lock);
        if error == ENOSPC.to_errno() && T::make_room(inode, index << PAGE_SHIFT) {
            return NOPAGE;
        }
        if error != NEEDS_COPY.to_errno() {
            return result;
        }

        let _lock = inode.invalidate_lock().write(0);
        match inode.while_copying(|| Self::copy(inode, index)) {
            // SAFETY: the fault is current, and `copy` is a copy of the page that it is on.
            Ok(Some(copy)) => unsafe { copy.map(fault) },
            // The page has changed and needs no copy any more, so the access is left to fault
            // again.
            Ok(None) => NOPAGE,
            Err(error) if error == ENOMEM => OOM,
            Err(_) => SIGBUS,
        }
    }

    /// Finds or makes the copy of the page at `index`, if the page still needs one. The caller
    /// holds the invalidate lock exclusively.
    fn copy(inode: &Inode<T>, index: u64) -> Result<Option<LockedCopy>> {
        T::check(inode.super_block())?;
        if let Some(copy) = inode.find_copy(index) {
            return Ok(Some(copy));
        }
        let offset = index << PAGE_SHIFT;
        if offset >= inode.size()
            || !matches!(
                T::backing(inode, offset, PAGE_SIZE as u64, false)?,
                Backing::Elsewhere
            )
        {
            return Ok(None);
        }
        inode
            .add_copy(index, |page| T::read_page(inode, offset, page))
            .map(Some)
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
        let (region, writes) = (
            inode.super_block().region(),
            flags & bindings::IOMAP_WRITE != 0,
        );
        let (offset, len) = (offset as u64, len as u64);
        let mut describe = || {
            T::check(inode.super_block())?;
            match T::backing(inode, offset, len, writes)? {
                Backing::Hole(_) | Backing::Elsewhere if writes => return Err(ENOSPC),
                Backing::Elsewhere => return Err(NEEDS_COPY),
                // The extent is too short for a huge page. The error makes the fault fall back on
                // small pages.
                Backing::Hole(found) | Backing::Memory { len: found, .. } if found < len => {
                    return Err(EIO)
                }
                Backing::Hole(_) => (map.type_, map.addr) = (bindings::IOMAP_HOLE as u16, u64::MAX),
                Backing::Memory { address, .. } => {
                    // With `MAP_SYNC`, a program's own flushes make its stores durable.
                    if writes && inode.shared().has_synchronous_mapping.load(Relaxed) {
                        T::sync(inode.super_block(), SyncScope::Changes)?;
                    }
                    (map.type_, map.addr) = (
                        bindings::IOMAP_MAPPED as u16,
                        region.device_offset(address, len)?,
                    );
                    let lock = inode.check_ownership(offset, address, len)?;
                    map.private = lock.map_or(ptr::null_mut(), FolioLock::into_raw);
                }
            }
            (map.offset, map.length) = (offset as i64, len);
            (map.bdev, map.dax_dev) = (region.bdev(), region.dax());
            inode.shared().had_dax_pages.store(true, Relaxed);
            Ok(())
        };
        status(describe())
    }

    /// # Safety
    ///
    /// Only the DAX code may call this, once for each [`Self::begin`] that has succeeded.
    unsafe extern "C" fn end(
        _: *mut bindings::inode,
        _offset: i64,
        _len: i64,
        _done: isize,
        _flags: c_uint,
        map: *mut bindings::iomap,
    ) -> c_int {
        // SAFETY: `map` is as `begin` has left it.
        drop(unsafe {
            FolioLock::from_raw(ptr::replace(&raw mut (*map).private, ptr::null_mut()))
        });
        0
    }
}
