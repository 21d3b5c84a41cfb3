// SPDX-License-Identifier: GPL-2.0

//! Putting and getting many small files in one call.

#![forbid(unsafe_code)]

use crate::user::{copy_list, copy_out, user_pointer};
use crate::File;
use engine::format::MAX_NAME;
use engine::ioctl::{List, Parcel, MAX_PARCELS, MAX_PARCEL_BYTES};
use kernel::uaccess::UserSlice;
use vfs::library::{cond_resched, fatal_signal_pending};
use vfs::prelude::*;

/// Gives each of `parcels`, which are those of `list`, the result of `action` for it and its name.
fn for_each(
    list: List,
    parcels: &mut [Parcel],
    action: &mut dyn FnMut(&CStr, &Parcel) -> Result<u64>,
) -> Result {
    // A name that is cut off is still too long.
    let mut buffer = [0; MAX_NAME + 2];
    for parcel in parcels.iter_mut() {
        let outcome = user_pointer(parcel.name).and_then(|name| match fatal_signal_pending() {
            true => Err(EINTR),
            false => action(
                UserSlice::new(name, buffer.len()).reader().strcpy_into_buf(&mut buffer)?,
                parcel,
            ),
        });
        parcel.result = outcome.map_or_else(|error| error.to_errno().into(), |len| len as i64);
        cond_resched();
    }
    copy_out(user_pointer(list.items)?, parcels)
}

#[inline(never)]
pub(crate) fn put(directory: &File, list: List) -> Result {
    let mut parcels = copy_list::<Parcel>(list, MAX_PARCELS)?;
    let longest = parcels.iter().map(|parcel| parcel.len as usize).max().unwrap_or(0);
    let mut buffer = KVVec::from_elem(0, longest.min(MAX_PARCEL_BYTES), GFP_KERNEL)?;
    directory.with_filler(|filler| {
        for_each(list, &mut parcels, &mut |name, parcel| {
            let contents = buffer.get_mut(..parcel.len as usize).ok_or(EFBIG)?;
            UserSlice::new(user_pointer(parcel.bytes)?, contents.len())
                .reader()
                .read_slice(contents)?;
            filler.put(name, parcel.mode.try_into()?, contents).map(|()| parcel.len.into())
        })
    })
}

#[inline(never)]
pub(crate) fn get(directory: &File, list: List) -> Result {
    directory.inode().is_directory().then_some(()).ok_or(ENOTDIR)?;
    for_each(list, &mut copy_list(list, MAX_PARCELS)?, &mut |name, parcel| {
        directory.get(name, user_pointer(parcel.bytes)?, parcel.len as usize)
    })
}
