// SPDX-License-Identifier: GPL-2.0

//! Copying the arguments of ioctls.

#![forbid(unsafe_code)]

use engine::ioctl::List;
use kernel::str::CString;
use kernel::uaccess::UserSlice;
use vfs::prelude::*;
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub(crate) fn copy_in<T: FromBytes + IntoBytes>(from: UserPtr) -> Result<T> {
    let mut value = T::new_zeroed();
    UserSlice::new(from, size_of::<T>())
        .reader()
        .read_slice(value.as_mut_bytes())?;
    Ok(value)
}

pub(crate) fn user_pointer(address: u64) -> Result<UserPtr> {
    Ok(UserPtr::from_addr(address.try_into()?))
}

/// Copies the items of `list` from the user. Fails with `E2BIG` if there are more than `most`.
pub(crate) fn copy_list<T: FromBytes + IntoBytes + Clone>(
    list: List,
    most: usize,
) -> Result<KVVec<T>> {
    let count = usize::try_from(list.count)
        .ok()
        .filter(|&count| count <= most)
        .ok_or(E2BIG)?;
    let mut items = KVVec::from_elem(T::new_zeroed(), count, GFP_KERNEL)?;
    let bytes = items.as_mut_bytes();
    UserSlice::new(user_pointer(list.items)?, bytes.len())
        .reader()
        .read_slice(bytes)?;
    Ok(items)
}

pub(crate) fn copy_out<T: IntoBytes + Immutable + ?Sized>(to: UserPtr, value: &T) -> Result {
    UserSlice::new(to, size_of_val(value))
        .writer()
        .write_slice(value.as_bytes())
}

/// Copies the path at `address`, which ends with NUL, from the user.
pub(crate) fn copy_path(address: u64) -> Result<CString> {
    const PATH_MAX: usize = 4096;
    let mut buffer = KVec::from_elem(0, PATH_MAX + 1, GFP_KERNEL)?;
    let reader = UserSlice::new(user_pointer(address)?, buffer.len()).reader();
    match reader.strcpy_into_buf(&mut buffer)? {
        path if path.count_bytes() < PATH_MAX => Ok(path.try_into()?),
        _ => Err(ENAMETOOLONG),
    }
}
