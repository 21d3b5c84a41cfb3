// SPDX-License-Identifier: GPL-2.0

//! Copying between a user's buffer and a [`DaxRegion`].
//!
//! A copy never waits for a page fault, so the filesystem may hold any lock during a copy, even one
//! that the fault would need. The copy stops short instead. [`transfer`] then faults the pages in,
//! with no such lock held, and asks the filesystem for the rest.

use crate::library::fatal_signal_pending;
use crate::prelude::*;
use crate::{bindings, DaxRegion, Patience};
use core::mem::MaybeUninit;
use core::ops::Range;
use kernel::page::PAGE_SIZE;

/// The most bytes that the filesystem is asked for in one call, so that a task can be killed
/// between calls.
const MOST_AT_ONCE: u64 = 8 << 20;
/// How many times in a row a copy may stop short at its first page although that page has just been
/// faulted in. Reclaim can cause this a few times. Beyond the limit, either the user's memory or
/// the persistent memory is failing.
const MOST_STALLS: u32 = 1000;

/// A buffer of a read or a write.
///
/// # Invariants
///
/// `iter` is valid and not used elsewhere while this lives. It is a source exactly if `SOURCE`.
/// `request` is valid for as long.
pub struct UserBuffer<const SOURCE: bool> {
    iter: *mut bindings::iov_iter,
    /// The bytes that were left in `iter` when the filesystem was last called.
    base: usize,
    /// Whether a copy has stopped short.
    faulted: bool,
    /// Whether the request is without `IOCB_NOWAIT`.
    may_block: bool,
    request: *const bindings::kiocb,
}

/// The bytes of a write.
pub type UserSource = UserBuffer<true>;
/// The room for the bytes of a read.
pub type UserSink = UserBuffer<false>;

impl<const SOURCE: bool> UserBuffer<SOURCE> {
    /// # Safety
    ///
    /// `iter` and `request` must meet the type invariant.
    pub(crate) unsafe fn new(
        iter: *mut bindings::iov_iter,
        request: *const bindings::kiocb,
    ) -> Self {
        // SAFETY: the caller guarantees that `request` is valid.
        let may_block = unsafe { (*request).ki_flags } & bindings::HELPER_IOCB_NOWAIT == 0;
        Self {
            iter,
            base: 0,
            faulted: false,
            may_block,
            request,
        }
    }

    /// Whether the request may wait for a device or a lock. If not, the filesystem fails with
    /// `EBUSY` instead of waiting.
    pub fn may_block(&self) -> bool {
        self.may_block
    }

    /// Returns the error that the request gets for the filesystem's `error`. `EBUSY` becomes
    /// `EAGAIN` for a request that may not block, because only `EAGAIN` makes io_uring retry with
    /// blocking allowed.
    pub(crate) fn refusal(&self, error: Error) -> Error {
        if !self.may_block && error == EBUSY {
            EAGAIN
        } else {
            error
        }
    }

    pub(crate) fn left(&self) -> usize {
        // SAFETY: `iter` is valid, by the type invariant.
        unsafe { bindings::helper_iov_iter_count(self.iter) }
    }

    /// Positions the buffer `skip` bytes after where it was when the filesystem was last called.
    fn seek(&mut self, skip: usize) {
        let done = self.base.saturating_sub(self.left());
        // SAFETY: `iter` is valid. It has been advanced by `done`, and stops at its end.
        unsafe {
            match done.checked_sub(skip) {
                Some(0) => {}
                Some(back) => bindings::iov_iter_revert(self.iter, back),
                None => bindings::iov_iter_advance(self.iter, skip - done),
            }
        }
    }

    /// Runs `copy`, which is asked for `len` bytes, with page faults disabled.
    fn without_faults(
        &mut self,
        len: usize,
        copy: impl FnOnce(*mut bindings::iov_iter) -> usize,
    ) -> usize {
        // SAFETY: this only raises a count of the current task, which `pagefault_enable` restores.
        unsafe { bindings::helper_pagefault_disable() };
        let copied = copy(self.iter);
        // SAFETY: this task has called `pagefault_disable`.
        unsafe { bindings::helper_pagefault_enable() };
        self.faulted |= copied < len;
        copied
    }

    /// Faults in up to `len` bytes, and returns how many are there now.
    fn fault_in(&mut self, len: usize) -> usize {
        let fault_in = if SOURCE {
            bindings::fault_in_iov_iter_readable
        } else {
            bindings::fault_in_iov_iter_writeable
        };
        // SAFETY: `iter` is valid, and is a source exactly if `SOURCE`, by the type invariant.
        len.saturating_sub(unsafe { fault_in(self.iter, len) })
    }
}

impl UserSource {
    /// How long the write may wait for a pinned page. A write from a pipe waits only briefly,
    /// because the pipe itself could be what pins the page.
    pub fn patience(&self) -> Patience {
        // SAFETY: `iter` is valid, by the type invariant.
        match (self.may_block, unsafe {
            bindings::helper_user_backed_iter(self.iter)
        }) {
            (false, _) => Patience::None,
            (true, false) => Patience::Brief,
            (true, true) => Patience::Unlimited,
        }
    }

    /// Fills `buffer` with the source's bytes after the first `skip`. Returns how many were copied.
    pub fn copy_into(&mut self, skip: usize, buffer: &mut [u8]) -> usize {
        self.seek(skip);
        // SAFETY: the pointer and the length are those of a slice, and `iter` is a valid source.
        self.without_faults(buffer.len(), |iter| unsafe {
            bindings::_copy_from_iter(buffer.as_mut_ptr().cast(), buffer.len(), iter)
        })
    }

    /// Like [`Self::copy_into`], for up to `len` bytes and the uninitialized `room`. Returns the
    /// bytes that were copied.
    #[inline]
    pub fn fetch<'r, const N: usize>(
        &mut self,
        skip: usize,
        len: usize,
        room: &'r mut MaybeUninit<[u8; N]>,
    ) -> &'r [u8] {
        let (to, len) = (room.as_mut_ptr().cast::<u8>(), len.min(N));
        self.seek(skip);
        // SAFETY: the room has at least `len` bytes, and `iter` is a valid source.
        let copied = self.without_faults(len, |iter| unsafe {
            bindings::_copy_from_iter(to.cast(), len, iter)
        });
        // SAFETY: the copy has initialized so many bytes of the room.
        unsafe { core::slice::from_raw_parts(to, copied.min(len)) }
    }

    /// Calls `take` with a copy of all remaining bytes. The source is consumed only if `take`
    /// succeeds. Unlike the other copies, this one waits for page faults.
    pub(crate) fn with_all(&mut self, take: impl FnOnce(&[u8]) -> Result) -> Result {
        self.base = self.left();
        let mut bytes = KVVec::from_elem(0, self.base, GFP_KERNEL)?;
        // SAFETY: the pointer and the length are those of a slice, and `iter` is a valid source.
        let copied =
            unsafe { bindings::_copy_from_iter(bytes.as_mut_ptr().cast(), bytes.len(), self.iter) };
        let whole = (copied == bytes.len()).then_some(()).ok_or(EFAULT);
        whole
            .and_then(|()| take(&bytes))
            .inspect_err(|_| self.seek(0))
    }

    /// Stores the source's bytes in `range` at `address`, past the cache. Returns how many were
    /// stored.
    pub fn copy_to(
        &mut self,
        range: Range<usize>,
        region: &DaxRegion,
        address: u64,
    ) -> Result<usize> {
        let len = range.len();
        self.seek(range.start);
        region.with_range(address, len, |to| {
            // SAFETY: `to` is valid for `len` bytes, and `iter` is a valid source.
            self.without_faults(len, |iter| unsafe {
                bindings::helper_copy_from_iter_flushcache(to.cast(), len, iter)
            })
        })
    }
}

impl UserSink {
    /// Whether the read counts as a use of the file. One with `O_NOATIME`, as by a backup, does
    /// not, unless it comes through an overlay, which sets that flag on all files below it.
    pub fn is_use(&self) -> bool {
        // SAFETY: the request is valid, by the type invariant, and holds a reference to its file.
        // `fcntl` and `fadvise` can change the fields meanwhile, and either value will do.
        let (flags, mode) = unsafe {
            let file = (*self.request).ki_filp;
            (
                (&raw const (*file).f_flags).read_volatile(),
                (&raw const (*file).f_mode).read_volatile(),
            )
        };
        flags & bindings::O_NOATIME == 0 || mode & bindings::HELPER_FMODE_BACKING != 0
    }

    /// Copies `len` bytes from `address` of `region` to the user. Returns how many were copied.
    pub fn copy_from(&mut self, region: &DaxRegion, address: u64, len: usize) -> Result<usize> {
        let copied = region.with_range(address, len, |from| {
            // SAFETY: `from` is valid for `len` bytes, and `iter` is a valid destination.
            self.without_faults(len, |iter| unsafe {
                bindings::helper_copy_mc_to_iter(from.cast(), len, iter)
            })
        })?;
        if copied == 0 {
            // Poisoned memory stops a copy too, and no page fault would cure that.
            region.read(address, [0; 64].split_at_mut(len.min(64)).0)?;
        }
        Ok(copied)
    }

    /// Copies `bytes` to the user. Returns how many were copied.
    pub fn take(&mut self, bytes: &[u8]) -> usize {
        // SAFETY: the pointer and the length are those of a slice, and `iter` is a valid
        // destination.
        self.without_faults(bytes.len(), |iter| unsafe {
            bindings::_copy_to_iter(bytes.as_ptr().cast(), bytes.len(), iter)
        })
    }

    /// Writes `len` zeros to the user. Returns how many were written.
    pub fn zeros(&mut self, len: usize) -> usize {
        // SAFETY: `iter` is a valid destination.
        self.without_faults(len, |iter| unsafe { bindings::iov_iter_zero(len, iter) })
    }
}

/// Transfers up to `most` bytes of `buffer`, from the file offset `position` on, by calling `step`.
/// `step` receives an offset and a length, and returns how many bytes it has transferred. Returns
/// the total, or the error if nothing was transferred.
pub(crate) fn transfer<const SOURCE: bool>(
    buffer: &mut UserBuffer<SOURCE>,
    position: u64,
    most: usize,
    mut step: impl FnMut(u64, usize, &mut UserBuffer<SOURCE>) -> Result<usize>,
) -> Result<usize> {
    let (mut done, mut limit, mut stalls) = (0, usize::MAX, 0);
    let outcome = loop {
        let (offset, left) = (position + done as u64, buffer.left().min(most - done));
        let len = left
            .min(limit)
            .min((MOST_AT_ONCE - offset % MOST_AT_ONCE) as usize);
        (buffer.base, buffer.faulted) = (buffer.left(), false);
        let moved = step(offset, len, buffer);
        let kept = moved.unwrap_or(0).min(len);
        buffer.seek(kept);
        done += kept;
        // A write that has stopped short is asked for the rest, because the filesystem makes room
        // only after an error.
        let has_ended = kept < len && !buffer.faulted && !(SOURCE && kept > 0);
        if moved.is_err() || kept == left || has_ended {
            break moved.map(drop);
        }
        if fatal_signal_pending() {
            break Err(EINTR);
        }
        stalls = if kept == 0 { stalls + 1 } else { 0 };
        if stalls > MOST_STALLS {
            break Err(EIO);
        }
        // Pages that were faulted in and then gave no progress have been reclaimed: try fewer.
        let wanted = if kept == 0 && limit != usize::MAX {
            (len / 2).max(PAGE_SIZE).min(len)
        } else {
            len - kept
        };
        limit = if buffer.faulted {
            buffer.fault_in(wanted)
        } else {
            usize::MAX
        };
        if limit == 0 {
            break Err(EFAULT);
        }
    };
    if done > 0 {
        Ok(done)
    } else {
        outcome.map(|()| 0)
    }
}
