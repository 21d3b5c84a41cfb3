// SPDX-License-Identifier: GPL-2.0

//! Putting and getting many small files in one call.

#![forbid(unsafe_code)]

use crate::user::{copy_list, copy_out, user_pointer};
use crate::File;
use engine::format::MAX_NAME;
use engine::ioctl::{BatchEntry, List, MAX_BATCH_ENTRIES, MAX_BATCH_ENTRY_BYTES};
use kernel::uaccess::UserSlice;
use vfs::library::{cond_resched, fatal_signal_pending};
use vfs::prelude::*;

/// The size of the buffer for a name and its NUL. A name that is cut off to fit is still too long.
const NAME_BUFFER_BYTES: usize = MAX_NAME + 2;

/// Calls `action` with each of `entries` and its name, and stores the outcome in the entry.
fn for_each_entry(
    entries: &mut [BatchEntry],
    mut action: impl FnMut(&BatchEntry, &CStr) -> Result<u64>,
) -> Result {
    // The buffer is on the heap, because a write needs most of the stack that a call may use.
    let mut buffer = KVec::from_elem(0, NAME_BUFFER_BYTES, GFP_KERNEL)?;
    for entry in entries {
        let outcome = if fatal_signal_pending() {
            Err(EINTR)
        } else {
            copy_name(entry, &mut buffer).and_then(|name| action(entry, name))
        };
        entry.result = outcome.map_or_else(|error| error.to_errno().into(), |len| len as i64);
        cond_resched();
    }
    Ok(())
}

fn copy_name<'b>(entry: &BatchEntry, buffer: &'b mut [u8]) -> Result<&'b CStr> {
    UserSlice::new(user_pointer(entry.name)?, buffer.len())
        .reader()
        .strcpy_into_buf(buffer)
}

/// Makes the files of `list` in `directory`. The result of each entry is its length, or an error.
#[inline(never)]
pub(crate) fn put(directory: &File, list: List) -> Result {
    let mut entries = copy_list::<BatchEntry>(list, MAX_BATCH_ENTRIES)?;
    // The results go back into the user's list. If that cannot be written, no file is to be made.
    copy_out(user_pointer(list.items)?, &entries[..])?;
    directory.require_writable_directory()?;
    let longest = entries.iter().map(|entry| entry.len as usize).max();
    let longest = longest.unwrap_or(0).min(MAX_BATCH_ENTRY_BYTES);
    let mut buffer = KVVec::from_elem(0, longest, GFP_KERNEL)?;
    for_each_entry(&mut entries, |entry, name| {
        let contents = buffer.get_mut(..entry.len as usize).ok_or(EFBIG)?;
        UserSlice::new(user_pointer(entry.bytes)?, contents.len())
            .reader()
            .read_slice(contents)?;
        directory.put(name, entry.mode.try_into()?, contents)?;
        Ok(entry.len.into())
    })?;
    copy_out(user_pointer(list.items)?, &entries[..])
}

/// Reads the files of `list` from `directory`. The result of each entry is the size of its file, or
/// an error.
#[inline(never)]
pub(crate) fn get(directory: &File, list: List) -> Result {
    if !directory.inode().is_directory() {
        return Err(ENOTDIR);
    }
    let mut entries = copy_list::<BatchEntry>(list, MAX_BATCH_ENTRIES)?;
    for_each_entry(&mut entries, |entry, name| {
        directory.get(name, user_pointer(entry.bytes)?, entry.len as usize)
    })?;
    copy_out(user_pointer(list.items)?, &entries[..])
}
