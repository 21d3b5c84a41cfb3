// SPDX-License-Identifier: GPL-2.0

//! A mapping of a file, which is only ever copied to and from.

#![allow(unsafe_code)]

use rustix::fd::AsFd;
use rustix::io::Result;
use rustix::mm::{Advice, MapFlags, MsyncFlags, ProtFlags};
use std::ops::Range;

/// # Invariants
///
/// `len` bytes at `start` are a mapping that this owns.
pub struct Mapping {
    start: *mut u8,
    len: usize,
}

// SAFETY: the memory is only accessed by copying, as other processes access it too.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub fn new(
        file: impl AsFd,
        len: usize,
        protection: ProtFlags,
        flags: MapFlags,
    ) -> Result<Self> {
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        let start =
            unsafe { rustix::mm::mmap(std::ptr::null_mut(), len, protection, flags, file, 0) }?;
        Ok(Self {
            start: start.cast(),
            len,
        })
    }

    pub fn shared(file: impl AsFd, len: usize) -> Self {
        Self::new(
            file,
            len,
            ProtFlags::READ | ProtFlags::WRITE,
            MapFlags::SHARED,
        )
        .unwrap()
    }

    pub fn read_only(file: impl AsFd, len: usize) -> Self {
        Self::new(file, len, ProtFlags::READ, MapFlags::SHARED).unwrap()
    }

    pub fn address(&self) -> usize {
        self.start.addr()
    }

    fn at(&self, range: &Range<usize>) -> *mut u8 {
        assert!(range.start <= range.end && range.end <= self.len.next_multiple_of(4096));
        self.start.wrapping_add(range.start)
    }

    /// Takes the faults of an access to `range`. Gives `EFAULT` where that would get `SIGBUS`.
    pub fn populate(&self, range: Range<usize>, for_writing: bool) -> Result<()> {
        let pages = range.start / 4096 * 4096..range.end;
        let advice = if for_writing {
            Advice::LinuxPopulateWrite
        } else {
            Advice::LinuxPopulateRead
        };
        // SAFETY: the pages are in the mapping, and the advice changes no byte.
        unsafe { rustix::mm::madvise(self.at(&pages).cast(), pages.len(), advice) }
    }

    pub fn forbid_huge_pages(&self) {
        // SAFETY: it is the whole mapping, and the advice changes no byte.
        unsafe { rustix::mm::madvise(self.start.cast(), self.len, Advice::LinuxNoHugepage) }
            .unwrap();
    }

    /// Has the kernel reclaim the pages, as it would if memory were short.
    pub fn page_out(&self) {
        // SAFETY: it is the whole mapping, and the advice changes no byte.
        unsafe { rustix::mm::madvise(self.start.cast(), self.len, Advice::LinuxPageOut) }.unwrap();
    }

    pub fn load(&self, range: Range<usize>) -> Vec<u8> {
        let mut bytes = vec![0; range.len()];
        // SAFETY: the range is in the mapping, and the vector is not.
        unsafe {
            self.at(&range)
                .copy_to_nonoverlapping(bytes.as_mut_ptr(), bytes.len())
        };
        bytes
    }

    pub fn byte(&self, offset: usize) -> u8 {
        // SAFETY: it is in the mapping.
        unsafe { self.at(&(offset..offset + 1)).read_volatile() }
    }

    pub fn store(&self, offset: usize, bytes: &[u8]) {
        // SAFETY: the range is in the mapping, and no slice is.
        unsafe {
            self.at(&(offset..offset + bytes.len()))
                .copy_from_nonoverlapping(bytes.as_ptr(), bytes.len())
        };
    }

    pub fn sync(&self) {
        // SAFETY: it is the whole mapping.
        unsafe { rustix::mm::msync(self.start.cast(), self.len, MsyncFlags::SYNC) }.unwrap();
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: it is the whole mapping, and nothing refers into it.
        unsafe { rustix::mm::munmap(self.start.cast(), self.len) }.unwrap();
    }
}
