// SPDX-License-Identifier: GPL-2.0

//! Telling users where a file's contents are: `FIEMAP` and `FIBMAP`.

use crate::prelude::*;
use crate::{bindings, FileSystem, Inode};
use kernel::error::{from_result, to_result};
use kernel::page::PAGE_SHIFT;

/// A range of a file that is in one place.
#[derive(Clone, Copy)]
pub struct Extent {
    /// The offset of the extent in the file.
    pub offset: u64,
    /// The address of the extent on the device.
    pub address: u64,
    /// The length of the extent in bytes.
    pub len: u64,
    /// How the extent is stored.
    pub kind: ExtentKind,
    /// Whether another range, of this file or of another, has the very same bytes.
    pub is_shared: bool,
}

/// The kinds of [`Extent`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ExtentKind {
    /// Whole blocks.
    Blocks,
    /// Whole blocks that read as zeros.
    Unwritten,
    /// Part of a block in which other files have parts too.
    Packed,
    /// Bytes that lie in the file's inode.
    Inline,
    /// Whole blocks of another device.
    Elsewhere,
    /// Bytes of another device, which are not in blocks there.
    Unaligned,
    /// Bytes that may be stored in another form, or in several places.
    Encoded,
    /// Whole blocks that read as zeros, and have no place yet.
    Reserved,
    /// Whole blocks that have been written, and whose place is not known.
    Unknown,
}

/// Adds `extent` to the answer. Returns whether there is room for more.
///
/// # Safety
///
/// `answer` must belong to the `FIEMAP` call that the current task is serving.
unsafe fn report(
    answer: *mut bindings::fiemap_extent_info,
    extent: Extent,
    is_last: bool,
) -> Result<bool> {
    let flags = match extent.kind {
        ExtentKind::Blocks | ExtentKind::Elsewhere => 0,
        ExtentKind::Unaligned => bindings::FIEMAP_EXTENT_NOT_ALIGNED,
        ExtentKind::Encoded => {
            bindings::FIEMAP_EXTENT_ENCODED | bindings::FIEMAP_EXTENT_NOT_ALIGNED
        }
        ExtentKind::Reserved => bindings::FIEMAP_EXTENT_UNWRITTEN | bindings::FIEMAP_EXTENT_UNKNOWN,
        ExtentKind::Unknown => bindings::FIEMAP_EXTENT_UNKNOWN,
        ExtentKind::Unwritten => bindings::FIEMAP_EXTENT_UNWRITTEN,
        ExtentKind::Inline => {
            bindings::FIEMAP_EXTENT_DATA_INLINE | bindings::FIEMAP_EXTENT_NOT_ALIGNED
        }
        ExtentKind::Packed => {
            bindings::FIEMAP_EXTENT_DATA_TAIL | bindings::FIEMAP_EXTENT_NOT_ALIGNED
        }
    } | (u32::from(extent.is_shared) * bindings::FIEMAP_EXTENT_SHARED)
        | (u32::from(is_last) * bindings::FIEMAP_EXTENT_LAST);
    // SAFETY: the caller guarantees that `answer` belongs to the current `FIEMAP` call.
    let full = unsafe {
        bindings::fiemap_fill_next_extent(answer, extent.offset, extent.address, extent.len, flags)
    };
    to_result(full).map(|()| full == 0)
}

/// # Safety
///
/// Only the VFS may call this, for an inode of `T`.
pub(crate) unsafe extern "C" fn fiemap<T: FileSystem>(
    raw: *mut bindings::inode,
    answer: *mut kernel::bindings::fiemap_extent_info,
    start: u64,
    mut len: u64,
) -> c_int {
    from_result(|| {
        let answer = answer.cast::<bindings::fiemap_extent_info>();
        // SAFETY: the arguments are those of this call.
        let (inode, of_xattrs) = unsafe {
            to_result(bindings::fiemap_prep(
                raw,
                answer,
                start,
                &mut len,
                bindings::FIEMAP_FLAG_XATTR,
            ))?;
            (
                Inode::<T>::from_raw(raw),
                (*answer).fi_flags & bindings::FIEMAP_FLAG_XATTR != 0,
            )
        };
        // An extent is held back until the next one shows whether the two can be merged, and
        // whether the first is the file's last.
        let mut pending: Option<Extent> = None;
        T::extents(inode, of_xattrs, start, &mut |next| {
            let (wanted, Some(last)) = (next.offset < start.saturating_add(len), pending) else {
                pending = Some(next).filter(|next| next.offset < start.saturating_add(len));
                return Ok(pending.is_some());
            };
            if wanted
                && last.is_shared == next.is_shared
                && (last.offset + last.len, last.address + last.len, last.kind)
                    == (next.offset, next.address, next.kind)
            {
                pending = Some(Extent {
                    len: last.len + next.len,
                    ..last
                });
                return Ok(true);
            }
            // SAFETY: `answer` belongs to this `FIEMAP` call.
            let more = unsafe { report(answer, last, false) }? && wanted;
            pending = more.then_some(next);
            Ok(more)
        })?;
        pending
            // SAFETY: `answer` belongs to this `FIEMAP` call.
            .map(|last| unsafe { report(answer, last, true) })
            .transpose()
            .map(|_| 0)
    })
}

/// # Safety
///
/// Only the VFS may call this, for the mapping of a regular file of `T`.
pub(crate) unsafe extern "C" fn block_of<T: FileSystem>(
    mapping: *mut bindings::address_space,
    block: u64,
) -> u64 {
    // SAFETY: the caller keeps the inode alive.
    let inode = unsafe { Inode::<T>::from_raw((*mapping).host) };
    let (offset, mut found) = (block.saturating_mul(1 << PAGE_SHIFT), 0);
    // `bmap` cannot return an error, so a failure gives 0, as a hole does. So does a shared block,
    // because a caller could write to it.
    _ = T::extents(inode, false, offset, &mut |extent| {
        if extent.kind == ExtentKind::Blocks && !extent.is_shared && extent.offset <= offset {
            found = (extent.address + (offset - extent.offset)) >> PAGE_SHIFT;
        }
        Ok(false)
    });
    found
}
