// SPDX-License-Identifier: GPL-2.0

//! The functions of the C library. `include/grainfs.h` says what each requires of its caller.

use crate::files::send;
use crate::{transaction, Policy};
use grainfs_engine::ioctl::{BatchEntry, EditRequest, PolicyInfo, GET_FILES, PUT_FILES};
use std::ffi::{c_char, c_int, CStr};
use std::io::{Error, Result};
use std::os::fd::BorrowedFd;
use std::slice;

fn invalid() -> Error {
    Error::from_raw_os_error(libc::EINVAL)
}

fn status(outcome: Result<()>) -> c_int {
    outcome.map_or_else(|error| -error.raw_os_error().unwrap_or(libc::EIO), |()| 0)
}

/// # Safety
///
/// `pointer` must be null, or be a C string for `'a`.
unsafe fn text<'a>(pointer: *const c_char) -> Result<&'a CStr> {
    // SAFETY: the caller guarantees that a pointer which is not null is a C string.
    let text = (!pointer.is_null()).then(|| unsafe { CStr::from_ptr(pointer) });
    text.ok_or_else(invalid)
}

/// Runs `action` on the descriptor `file`, which the caller keeps open meanwhile.
fn on(file: c_int, action: impl FnOnce(BorrowedFd<'_>) -> Result<()>) -> c_int {
    match file {
        ..0 => -libc::EBADF,
        // SAFETY: `file` is not -1, and the kernel refuses a descriptor that is not open.
        _ => status(action(unsafe { BorrowedFd::borrow_raw(file) })),
    }
}

#[no_mangle]
extern "C" fn grainfs_get_policy(file: c_int, out: Option<&mut PolicyInfo>) -> c_int {
    on(file, |file| {
        let state = crate::policy(file)?;
        *out.ok_or_else(invalid)? = PolicyInfo {
            numbers: state.policy.numbers(),
            pending: state.pending.into(),
        };
        Ok(())
    })
}

#[no_mangle]
unsafe extern "C" fn grainfs_set_policy(file: c_int, settings: *const c_char) -> c_int {
    // SAFETY: the header requires `settings` to be a C string.
    on(file, |file| {
        crate::change_policy(file, unsafe { text(settings) }?.to_bytes())
    })
}

#[no_mangle]
unsafe extern "C" fn grainfs_snapshot(
    source: c_int,
    directory: c_int,
    name: *const c_char,
) -> c_int {
    if source < 0 {
        return -libc::EBADF;
    }
    // SAFETY: `source` is not -1, and the kernel refuses a descriptor that is not open. The header
    // requires `name` to be a C string.
    on(directory, |directory| unsafe {
        crate::snapshot(BorrowedFd::borrow_raw(source), directory, text(name)?)
    })
}

#[no_mangle]
extern "C" fn grainfs_hint(file: c_int, placement: c_int) -> c_int {
    let policy = placement
        .try_into()
        .ok()
        .and_then(|it| Policy::from_numbers([0, 0, it]));
    on(file, |file| {
        crate::hint(file, policy.ok_or_else(invalid)?.placement)
    })
}

#[no_mangle]
unsafe extern "C" fn grainfs_transact(edits: *const EditRequest, count: usize) -> c_int {
    match count {
        0 => 0,
        _ if edits.is_null() => -libc::EINVAL,
        // SAFETY: the header requires `edits` to point to `count` edits, whose bytes are valid.
        _ => status(unsafe { transaction::commit(slice::from_raw_parts(edits, count)) }),
    }
}

/// # Safety
///
/// `files` must point to `count` entries, whose addresses are valid for what `request` does with
/// them.
unsafe fn batch(directory: c_int, request: u32, files: *mut BatchEntry, count: usize) -> c_int {
    on(directory, |directory| {
        if count == 0 || files.is_null() {
            return (count == 0).then_some(()).ok_or_else(invalid);
        }
        // SAFETY: the caller guarantees that `files` points to `count` entries.
        let entries = unsafe { slice::from_raw_parts_mut(files, count) };
        // SAFETY: the caller guarantees that the addresses in the entries are valid for `request`.
        unsafe { send(directory, request, entries) };
        let failed = entries.iter().find(|entry| entry.result < 0);
        failed.map_or(Ok(()), |entry| {
            Err(Error::from_raw_os_error(-entry.result as c_int))
        })
    })
}

#[no_mangle]
unsafe extern "C" fn grainfs_put_files(
    directory: c_int,
    files: *mut BatchEntry,
    count: usize,
) -> c_int {
    // SAFETY: the header requires `count` entries, whose names and contents can be read.
    unsafe { batch(directory, PUT_FILES, files, count) }
}

#[no_mangle]
unsafe extern "C" fn grainfs_get_files(
    directory: c_int,
    files: *mut BatchEntry,
    count: usize,
) -> c_int {
    // SAFETY: the header requires `count` entries, whose names can be read and whose buffers can be
    // written.
    unsafe { batch(directory, GET_FILES, files, count) }
}
