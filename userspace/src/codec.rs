// SPDX-License-Identifier: GPL-2.0

//! The compressors, for ordinary programs.

use grainfs_engine::{platform, Compression, Error, Result};
use lz4_flex::block as lz4;
use zstd::zstd_safe::{CCtx, DCtx};

/// The compression level, which is the one that the kernel module uses.
const ZSTD_LEVEL: i32 = 3;

/// The Zstandard contexts, which are kept between calls.
#[derive(Default)]
pub struct Codec {
    compressing: Option<CCtx<'static>>,
    expanding: Option<DCtx<'static>>,
}

fn or_create<T>(context: &mut Option<T>, create: fn() -> Option<T>) -> Result<&mut T> {
    *context = context.take().or_else(create);
    context.as_mut().ok_or(Error::NoMemory)
}

impl platform::Codec for Codec {
    fn compress(
        &mut self,
        method: Compression,
        input: &[u8],
        output: &mut [u8],
    ) -> Result<Option<usize>> {
        Ok(match method {
            Compression::None => None,
            Compression::Lz4 => {
                // The LZ4 library needs room for the worst case, so it compresses into a buffer of
                // its own.
                let block = lz4::compress(input);
                output
                    .get_mut(..block.len())
                    .map(|room| room.copy_from_slice(&block))
                    .map(|()| block.len())
            }
            Compression::Zstd => or_create(&mut self.compressing, CCtx::try_create)?
                .compress(output, input, ZSTD_LEVEL)
                .ok(),
        })
    }

    fn expand(
        &mut self,
        method: Compression,
        input: &[u8],
        output: &mut [u8],
    ) -> Result<Option<usize>> {
        Ok(match method {
            Compression::None => None,
            Compression::Lz4 => lz4::decompress_into(input, output).ok(),
            Compression::Zstd => or_create(&mut self.expanding, DCtx::try_create)?
                .decompress(output, input)
                .ok(),
        })
    }
}
