// SPDX-License-Identifier: GPL-2.0

//! Memory of this machine as a medium, with the processor's real flushes and fences.

#![allow(unsafe_code)]

use grainfs_engine::platform::Medium;
use grainfs_engine::{Error, Result};
use rustix::mm::{Advice, MapFlags, ProtFlags};
use std::arch::asm;
use std::arch::x86_64::{__cpuid_count, _mm_sfence, _mm_stream_si64};
use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

const LINE: usize = 64;

/// # Invariants
///
/// `len` bytes at `start` are a mapping that this owns.
pub struct Native {
    start: *mut u8,
    len: usize,
    has_clwb: bool,
    /// How often each cache line has been written back, if that is being counted.
    wear: Vec<AtomicU32>,
}

// SAFETY: the memory is only copied to and from, and the engine's locks keep those copies apart.
unsafe impl Send for Native {}
// SAFETY: threads that share the memory only copy to and from it, under the engine's locks.
unsafe impl Sync for Native {}

impl Native {
    /// Its pages are all there, so that no call waits for one.
    pub fn new(bytes: u64, counts_wear: bool) -> anyhow::Result<Self> {
        let (len, access) = (bytes as usize, ProtFlags::READ | ProtFlags::WRITE);
        // SAFETY: the kernel chooses the address, so nothing is replaced, and the rest is inside
        // it.
        let start = unsafe {
            let start =
                rustix::mm::mmap_anonymous(std::ptr::null_mut(), len, access, MapFlags::PRIVATE)?;
            // The kernel maps persistent memory with huge pages. Not every host has them.
            _ = rustix::mm::madvise(start, len, Advice::LinuxHugepage);
            start.cast::<u8>().write_bytes(0, len);
            start.cast()
        };
        let lines = if counts_wear { len / LINE } else { 0 };
        let wear = std::iter::repeat_with(AtomicU32::default)
            .take(lines)
            .collect();
        Ok(Self {
            start,
            len,
            has_clwb: Self::flush_instruction() == "clwb",
            wear,
        })
    }

    /// What it flushes with.
    #[allow(unused_unsafe, reason = "later compilers take the call for safe")]
    pub fn flush_instruction() -> &'static str {
        // SAFETY: every x86-64 processor has the instruction.
        let features = unsafe { __cpuid_count(7, 0) }.ebx;
        if features >> 24 & 1 != 0 {
            "clwb"
        } else {
            "clflush"
        }
    }

    /// The write-backs of each cache line since the last call.
    pub fn take_wear(&self) -> Vec<u32> {
        self.wear
            .iter()
            .map(|count| count.swap(0, Relaxed))
            .collect()
    }

    fn at(&self, address: u64, len: usize) -> Result<*mut u8> {
        let inside = (address as usize)
            .checked_add(len)
            .is_some_and(|end| end <= self.len);
        inside
            .then(|| self.start.wrapping_add(address as usize))
            .ok_or(Error::Io)
    }

    fn lines(address: u64, len: usize) -> std::ops::Range<usize> {
        if len == 0 {
            0..0
        } else {
            address as usize / LINE..(address as usize + len).div_ceil(LINE)
        }
    }

    fn write_back(&self, address: u64, len: usize) {
        for line in Self::lines(address, len).map(|line| self.start.wrapping_add(line * LINE)) {
            // SAFETY: the callers have checked that the line is mapped, and no byte of it changes.
            unsafe {
                match self.has_clwb {
                    true => asm!("clwb [{}]", in(reg) line, options(nostack, preserves_flags)),
                    false => asm!("clflush [{}]", in(reg) line, options(nostack, preserves_flags)),
                }
            }
        }
    }

    fn count(&self, address: u64, len: usize) {
        for count in self.wear.get(Self::lines(address, len)).unwrap_or_default() {
            count.fetch_add(1, Relaxed);
        }
    }
}

impl Medium for Native {
    fn size(&self) -> u64 {
        self.len as u64
    }

    fn is_writable(&self) -> bool {
        true
    }

    fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        // SAFETY: both are valid for the length, and a slice is never in the mapping.
        unsafe {
            buffer
                .as_mut_ptr()
                .copy_from_nonoverlapping(self.at(address, buffer.len())?, buffer.len())
        };
        Ok(())
    }

    fn fetch<'r, const N: usize>(
        &self,
        address: u64,
        len: usize,
        room: &'r mut MaybeUninit<[u8; N]>,
    ) -> Result<&'r mut [u8]> {
        let (to, len) = (room.as_mut_ptr().cast::<u8>(), len.min(N));
        // SAFETY: `at` checks the source, `room` has `len` bytes outside the mapping, and the copy
        // initializes the slice.
        unsafe {
            to.copy_from_nonoverlapping(self.at(address, len)?, len);
            Ok(std::slice::from_raw_parts_mut(to, len))
        }
    }

    fn store(&self, address: u64, bytes: &[u8]) -> Result {
        // SAFETY: `at` checks the destination, and a slice is never in the mapping.
        unsafe {
            self.at(address, bytes.len())?
                .copy_from_nonoverlapping(bytes.as_ptr(), bytes.len())
        };
        Ok(())
    }

    fn flush(&self, address: u64, len: usize) -> Result {
        self.at(address, len)?;
        self.count(address, len);
        self.write_back(address, len);
        Ok(())
    }

    fn fence(&self) -> Result {
        // SAFETY: every x86-64 processor has the instruction.
        unsafe { _mm_sfence() };
        Ok(())
    }

    /// As in the kernel, whole words go past the cache, and the bytes around them are flushed.
    fn write(&self, address: u64, bytes: &[u8]) -> Result {
        let to = self.at(address, bytes.len())?;
        let (front, rest) = bytes.split_at(to.align_offset(8).min(bytes.len()));
        let (words, back) = rest.split_at(rest.len() - rest.len() % 8);
        for (index, word) in words
            .chunks_exact(8)
            .flat_map(<[u8; 8]>::try_from)
            .enumerate()
        {
            // SAFETY: the word is in the mapping, and aligned. The engine's fence orders the store.
            unsafe {
                _mm_stream_si64(
                    to.add(front.len() + 8 * index).cast(),
                    i64::from_ne_bytes(word),
                )
            };
        }
        for (at, part) in [
            (address, front),
            (address + (bytes.len() - back.len()) as u64, back),
        ] {
            self.store(at, part)?;
            self.write_back(at, part.len());
        }
        self.count(address, bytes.len());
        Ok(())
    }
}

impl Drop for Native {
    fn drop(&mut self) {
        // SAFETY: by the type invariant.
        _ = unsafe { rustix::mm::munmap(self.start.cast(), self.len) };
    }
}
