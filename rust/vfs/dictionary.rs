// SPDX-License-Identifier: GPL-2.0

//! A dictionary of Zstandard, with the tables that the kernel's library makes of it.

use crate::bindings;
use crate::library::without_fs_reclaim;
use crate::prelude::*;
use core::ptr::NonNull;

/// The logarithm of the most entries in each of the two tables for compressing. It holds them to
/// 4 MiB at any level, and is no less than that of the largest input.
const MOST_TABLE_LOG: c_uint = 19;

/// A dictionary, ready for decompressing, and for compressing at one level at a time.
///
/// # Invariants
///
/// `expanding` is a `zstd_ddict`, and the pointer in `compressing` a `zstd_cdict` for that level.
/// This value owns both. They refer to the heap memory of `bytes`, which never changes or moves.
pub struct Dictionary {
    bytes: KVVec<u8>,
    expanding: NonNull<c_void>,
    compressing: Option<(c_int, NonNull<c_void>)>,
}

// SAFETY: the tables are plain memory that this value owns, and no thread is special to them.
unsafe impl Send for Dictionary {}

/// Runs `create`, which gets a flag to set if it lacks memory. Returns `None` if it has refused the
/// dictionary.
fn prepared(create: impl FnOnce(&mut bool) -> *mut c_void) -> Result<Option<NonNull<c_void>>> {
    let mut lacks_memory = false;
    match NonNull::new(without_fs_reclaim(|| create(&mut lacks_memory))) {
        None if lacks_memory => Err(ENOMEM),
        tables => Ok(tables),
    }
}

impl Dictionary {
    /// Copies `source`. Returns `None` if Zstandard refuses it.
    pub fn new(source: &[u8]) -> Result<Option<Self>> {
        let mut bytes = KVVec::new();
        without_fs_reclaim(|| bytes.extend_from_slice(source, GFP_KERNEL))?;
        // SAFETY: the pointer and the length are those of a slice, and the library checks all that
        // it reads there. It uses the flag only to allocate, which it does only during this call.
        let expanding = prepared(|flag| unsafe {
            bindings::helper_zstd_create_ddict(bytes.as_ptr().cast(), bytes.len(), flag)
        })?;
        // INVARIANT: the table has been made from `bytes`.
        Ok(expanding.map(|expanding| Self {
            bytes,
            expanding,
            compressing: None,
        }))
    }

    /// The `zstd_ddict`, which is valid for as long as `self`.
    pub(crate) fn for_expanding(&self) -> *const c_void {
        self.expanding.as_ptr()
    }

    /// The `zstd_cdict` for `level`, which is valid until `self` is next changed, and the bytes of
    /// a context that can compress with it.
    pub(crate) fn for_compressing(&mut self, level: c_int) -> Result<(*const c_void, usize)> {
        let (bytes, len) = (self.bytes.as_ptr().cast(), self.bytes.len());
        let tables = match self.compressing {
            Some((its, tables)) if its == level => tables,
            _ => {
                self.stop_compressing();
                // SAFETY: the pointer and the length are those of a slice, and the library checks
                // all that it reads there. It uses the flag only to allocate, which it does only
                // during this call.
                let tables = prepared(|flag| unsafe {
                    bindings::helper_zstd_create_cdict(bytes, len, level, MOST_TABLE_LOG, flag)
                })?;
                // INVARIANT: the tables have been made from `self.bytes`.
                self.compressing.insert((level, tables.ok_or(EINVAL)?)).1
            }
        };
        // SAFETY: the function only computes a size.
        let context = unsafe { bindings::helper_zstd_cdict_cctx_bytes(level, len, MOST_TABLE_LOG) };
        Ok((tables.as_ptr(), context))
    }

    /// Frees the tables for compressing, which are far larger than the rest.
    pub fn stop_compressing(&mut self) {
        if let Some((_, tables)) = self.compressing.take() {
            // SAFETY: by the invariant this value has owned the tables, and nothing names them now.
            unsafe { bindings::helper_zstd_free_cdict(tables.as_ptr()) };
        }
    }
}

impl Drop for Dictionary {
    fn drop(&mut self) {
        self.stop_compressing();
        // SAFETY: by the invariant this value owns the table, and it is not used again.
        unsafe { bindings::helper_zstd_free_ddict(self.expanding.as_ptr()) };
    }
}
