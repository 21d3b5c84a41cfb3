// SPDX-License-Identifier: GPL-2.0

//! The kernel's LZ4 and Zstandard, on buffers.

use crate::bindings;
use crate::library::without_fs_reclaim;
use crate::prelude::*;
use crate::Dictionary;
use core::mem::MaybeUninit;

/// The workspace of the compression algorithms. It grows to the size that the largest call has
/// needed.
///
/// Each method returns the size of its result, or `None` if the result does not fit in `output` or
/// `input` is damaged.
#[derive(Default)]
pub struct Compressors(KVVec<u64>);

impl Compressors {
    /// Returns at least `len` bytes of workspace, whose contents are not kept from one call to the
    /// next.
    fn memory(&mut self, len: usize) -> Result<&mut [MaybeUninit<u64>]> {
        let words = len.div_ceil(size_of::<u64>());
        if self.0.capacity() < words {
            self.0 = without_fs_reclaim(|| KVVec::with_capacity(words, GFP_KERNEL))?;
        }
        Ok(self.0.spare_capacity_mut())
    }

    /// Compresses `input` into an LZ4 block.
    pub fn lz4(&mut self, input: &[u8], output: &mut [u8]) -> Result<Option<usize>> {
        let memory = self
            .memory(bindings::HELPER_LZ4_MEM_COMPRESS)?
            .as_mut_ptr()
            .cast();
        let (len, room) = (input.len().try_into()?, output.len().try_into()?);
        // SAFETY: the pointers and the lengths are those of slices, and `memory` has the
        // `LZ4_MEM_COMPRESS` bytes that the compressor requires.
        let made = unsafe {
            bindings::LZ4_compress_default(input.as_ptr(), output.as_mut_ptr(), len, room, memory)
        };
        Ok(usize::try_from(made).ok().filter(|&made| made > 0))
    }

    /// Decompresses an LZ4 block.
    pub fn unlz4(input: &[u8], output: &mut [u8]) -> Result<Option<usize>> {
        let (len, room) = (input.len().try_into()?, output.len().try_into()?);
        // SAFETY: the pointers and the lengths are those of slices, and the decompressor stays
        // within them for any input.
        let made = unsafe {
            bindings::LZ4_decompress_safe(input.as_ptr(), output.as_mut_ptr(), len, room)
        };
        Ok(made.try_into().ok())
    }

    /// A context for compressing, of at least `len` bytes. It is valid until the next use of
    /// `self`.
    fn compressing(&mut self, len: usize) -> Result<*mut c_void> {
        let memory = self.memory(len)?;
        // SAFETY: the pointer and the length are those of a slice, which is aligned to a word.
        let context = unsafe {
            bindings::helper_zstd_init_cctx(memory.as_mut_ptr().cast(), size_of_val(memory))
        };
        (!context.is_null()).then_some(context).ok_or(ENOMEM)
    }

    /// Compresses `input` into a Zstandard frame, at `level`.
    pub fn zstd(&mut self, level: c_int, input: &[u8], output: &mut [u8]) -> Result<Option<usize>> {
        let (to, from) = (output.as_mut_ptr().cast(), input.as_ptr().cast());
        // SAFETY: the pointers and the lengths are those of slices. The context lives in the memory
        // of `self`, and has the size that the library asks for.
        unsafe {
            let context = self.compressing(bindings::helper_zstd_cctx_bytes(level, input.len()))?;
            let (room, len) = (output.len(), input.len());
            Ok(size(bindings::helper_zstd_compress(
                context, to, room, from, len, level,
            )))
        }
    }

    /// Like [`Self::zstd`], with a `dictionary`.
    pub fn zstd_with(
        &mut self,
        (level, dictionary): (c_int, &mut Dictionary),
        input: &[u8],
        output: &mut [u8],
    ) -> Result<Option<usize>> {
        let (tables, context_bytes) = dictionary.for_compressing(level)?;
        let (context, room) = (self.compressing(context_bytes)?, output.len());
        let (to, from) = (output.as_mut_ptr().cast(), input.as_ptr().cast());
        // SAFETY: the pointers and the lengths are those of slices. The context lives in the memory
        // of `self`, and the tables in `dictionary`, and both stay borrowed.
        Ok(size(unsafe {
            bindings::helper_zstd_compress_with(context, to, room, from, input.len(), tables)
        }))
    }

    /// Decompresses a Zstandard frame, which can need a `dictionary`.
    pub fn unzstd(
        &mut self,
        dictionary: Option<&Dictionary>,
        input: &[u8],
        output: &mut [u8],
    ) -> Result<Option<usize>> {
        let (to, from) = (output.as_mut_ptr().cast(), input.as_ptr().cast());
        let tables = dictionary.map_or(core::ptr::null(), Dictionary::for_expanding);
        // SAFETY: the pointers and the lengths are those of slices, and the decompressor stays
        // within them and within the dictionary for any input. The context lives in `memory`, which
        // has the size that the library asks for. The table is null, or stays borrowed.
        unsafe {
            let memory = self.memory(bindings::zstd_dctx_workspace_bound())?;
            let context =
                bindings::helper_zstd_init_dctx(memory.as_mut_ptr().cast(), size_of_val(memory));
            (!context.is_null()).then_some(()).ok_or(ENOMEM)?;
            let (room, len) = (output.len(), input.len());
            Ok(size(bindings::helper_zstd_decompress_with(
                context, to, room, from, len, tables,
            )))
        }
    }
}

fn size(result: usize) -> Option<usize> {
    // SAFETY: `zstd_is_error` only compares a number.
    (unsafe { bindings::zstd_is_error(result) } == 0).then_some(result)
}
