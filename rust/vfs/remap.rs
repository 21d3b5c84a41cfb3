// SPDX-License-Identifier: GPL-2.0

//! Cloning and deduplicating ranges: `FICLONE`, `FICLONERANGE`, `FIDEDUPERANGE`, and the first
//! attempt of `copy_file_range`.
//!
//! The kernel's own preparation for these calls compares DAX files through their whole blocks,
//! which packed and compressed files do not have. So the ranges are checked here, by the same
//! rules, and the filesystem compares the bytes.

use crate::layout::END;
use crate::prelude::*;
use crate::{bindings, FileSystem, Inode, Patience};
use core::cmp::Ordering;
use core::ops::Range;
use core::ptr;
use kernel::error::to_result;
use kernel::page::PAGE_SIZE;

const BLOCK: u64 = PAGE_SIZE as u64;

/// Two ranges of the same length, of which the second is to share the contents of the first.
///
/// Both start at a block. They are whole blocks, unless they reach the ends of both files.
pub struct Remap<'a, T> {
    /// The file that has the contents.
    pub source: &'a Inode<T>,
    /// Where the range starts in `source`.
    pub from: u64,
    /// The file that is to share them, which can be `source`.
    pub target: &'a Inode<T>,
    /// Where the range starts in `target`.
    pub to: u64,
    /// The number of bytes.
    pub len: u64,
    /// Whether the ranges are only to be shared if they are equal, with no change to the target's
    /// size and times.
    pub is_deduplication: bool,
}

impl<'a, T: FileSystem> Remap<'a, T> {
    /// Cuts the ranges down to what can be shared, or fails unless the caller `may_shorten` them.
    /// `limit` cuts a length to what the current task may write. The inodes are locked.
    fn fit(&mut self, may_shorten: bool, limit: impl FnOnce(u64) -> Result<u64>) -> Result {
        let (source_size, target_size) = (self.source.size(), self.target.size());
        let rest = source_size.checked_sub(self.from).ok_or(EINVAL)?;
        let wanted = if self.len == 0 { rest } else { self.len };
        if wanted == 0 {
            return Ok(());
        }
        let is_outside = wanted > rest || self.to.saturating_add(wanted) > target_size;
        if (self.from | self.to) % BLOCK != 0 || rest == 0 || self.is_deduplication && is_outside {
            return Err(EINVAL);
        }
        let len = limit(wanted.min(rest))?;
        // A part of a block can be shared only if nothing follows it in either file.
        self.len = match len == rest && self.to + len >= target_size {
            true => len,
            false => len - len % BLOCK,
        };
        let overlaps = ptr::eq(self.source, self.target) && self.from.abs_diff(self.to) < self.len;
        if overlaps || self.len != wanted && !may_shorten {
            return Err(EINVAL);
        }
        Ok(())
    }

    /// What must not be mapped of `file`, whose own range begins at `start`.
    fn range_to_unmap(&self, file: &Inode<T>, start: u64) -> Range<u64> {
        match start + self.len {
            _ if T::is_remapped_whole(file) => 0..END,
            end if end < file.size() => start..end,
            _ => start.min(file.size())..END,
        }
    }

    /// The two files in the order of their locks, which is that of their addresses, as in the VFS.
    fn in_order(&self) -> (&'a Inode<T>, Option<&'a Inode<T>>) {
        match ptr::from_ref(self.source).cmp(&ptr::from_ref(self.target)) {
            Ordering::Less => (self.source, Some(self.target)),
            Ordering::Equal => (self.source, None),
            Ordering::Greater => (self.target, Some(self.source)),
        }
    }

    /// Has the filesystem share the ranges while neither is mapped. The inodes are locked. Fails
    /// with `EBUSY` if a page stays pinned, because its user could be waiting for the other file.
    fn share(&self) -> Result {
        let (first, second) = self.in_order();
        let _first = first.invalidate_lock().write(0);
        let _second = second.map(|it| it.invalidate_lock().write(1));
        for (file, start) in [(self.source, self.from), (self.target, self.to)] {
            if file.was_mapped() {
                file.break_layout(&self.range_to_unmap(file, start), Patience::Brief)?;
            }
        }
        T::remap(self)
    }
}

/// Checks and shares the ranges of `request`, whose target is open as `file`. Returns how many
/// bytes they have had.
///
/// # Safety
///
/// `file` must be valid, and be a file of the target.
unsafe fn remap<T: FileSystem>(
    mut request: Remap<'_, T>,
    file: *mut bindings::file,
    may_shorten: bool,
) -> Result<u64> {
    let (target, to) = (request.target, i64::try_from(request.to)?);
    let (first, second) = request.in_order();
    let (first_lock, second_lock) = (first.lock().write(0), second.map(|it| it.lock().write(1)));
    // The source only has to stay as it is, so its readers can go on.
    let locks = match second_lock {
        None => (first_lock, None),
        Some(lock) if ptr::eq(first, target) => (first_lock, Some(lock.downgrade())),
        Some(lock) => (lock, Some(first_lock.downgrade())),
    };
    T::check(target.super_block())?;
    target.require_mutable()?;
    request.fit(may_shorten, |len| {
        let mut len = i64::try_from(len)?;
        // SAFETY: the caller guarantees that the file is valid.
        to_result(unsafe { bindings::generic_write_check_limits(file, to, &mut len) })?;
        Ok(len as u64)
    })?;
    if request.len == 0 {
        return Ok(0);
    }
    if !request.is_deduplication {
        // SAFETY: the file is valid, and its inode is locked.
        to_result(unsafe { bindings::file_remove_privs(file) })?;
    }
    T::with_room(target.super_block(), || request.share())?;
    drop(locks);
    // SAFETY: the file is valid, and is one of the target.
    unsafe { target.end_change_through(file) }.map(|()| request.len)
}

/// # Safety
///
/// Only the VFS may call this, for two regular files of one filesystem of `T`. It has write access,
/// and has checked that neither range overflows.
pub(crate) unsafe extern "C" fn remap_file_range<T: FileSystem>(
    source: *mut bindings::file,
    from: i64,
    target: *mut bindings::file,
    to: i64,
    len: i64,
    flags: c_uint,
) -> i64 {
    let is_deduplication = flags & bindings::REMAP_FILE_DEDUP != 0;
    let may_shorten = flags & bindings::REMAP_FILE_CAN_SHORTEN != 0;
    // SAFETY: both files are valid, and of `T`.
    let run = || unsafe {
        if flags & !(bindings::REMAP_FILE_DEDUP | bindings::REMAP_FILE_CAN_SHORTEN) != 0 {
            return Err(EINVAL);
        }
        // The VFS admits a target that may only be written, but the answer tells what it holds.
        if is_deduplication && !bindings::helper_file_may_be_read(target) {
            return Err(EPERM);
        }
        let request = Remap::<T> {
            source: Inode::from_raw((*source).f_inode),
            from: from.try_into()?,
            target: Inode::from_raw((*target).f_inode),
            to: to.try_into()?,
            len: len.try_into()?,
            is_deduplication,
        };
        remap(request, target, may_shorten)
    };
    run().map_or_else(|error| error.to_errno().into(), |len| len as i64)
}
