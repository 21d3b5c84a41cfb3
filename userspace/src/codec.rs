// SPDX-License-Identifier: GPL-2.0

//! The compressors, for ordinary programs.

use grainfs_engine::platform::{self, DICTIONARY_SLOTS};
use grainfs_engine::{Compression, Error, Level, Result};
use lz4_flex::block as lz4;
use zstd::zstd_safe::{CCtx, CDict, DCtx, DDict};

/// A dictionary, ready for decompressing, and for compressing at the level last asked for.
struct Dictionary {
    bytes: Vec<u8>,
    expanding: DDict<'static>,
    compressing: Option<(Level, CDict<'static>)>,
}

/// The Zstandard contexts and dictionaries, which are kept between calls.
#[derive(Default)]
pub struct Codec {
    compressing: Option<CCtx<'static>>,
    expanding: Option<DCtx<'static>>,
    dictionaries: [Option<Dictionary>; DICTIONARY_SLOTS],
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
            Compression::Zstd => self.compress_zstd((Level::DEFAULT, None), input, output)?,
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

    fn compress_zstd(
        &mut self,
        (level, slot): (Level, Option<usize>),
        input: &[u8],
        output: &mut [u8],
    ) -> Result<Option<usize>> {
        let context = or_create(&mut self.compressing, CCtx::try_create)?;
        let Some(slot) = slot else {
            return Ok(context.compress(output, input, level.get().into()).ok());
        };
        let dictionary = self.dictionaries[slot].as_mut().ok_or(Error::NotFound)?;
        let kept = dictionary.compressing.take().filter(|it| it.0 == level);
        let create = || {
            Some((
                level,
                CDict::try_create(&dictionary.bytes, level.get().into())?,
            ))
        };
        let tables = kept.or_else(create).ok_or(Error::NoMemory)?;
        let (_, tables) = dictionary.compressing.insert(tables);
        Ok(context.compress_using_cdict(output, input, tables).ok())
    }

    fn expand_with_dictionary(
        &mut self,
        slot: usize,
        input: &[u8],
        output: &mut [u8],
    ) -> Result<Option<usize>> {
        let context = or_create(&mut self.expanding, DCtx::try_create)?;
        let dictionary = self.dictionaries[slot].as_ref().ok_or(Error::NotFound)?;
        Ok((context.decompress_using_ddict(output, input, &dictionary.expanding)).ok())
    }

    fn load_dictionary(&mut self, slot: usize, bytes: &[u8]) -> Result<bool> {
        self.dictionaries[slot] = DDict::try_create(bytes).map(|expanding| Dictionary {
            bytes: bytes.to_owned(),
            expanding,
            compressing: None,
        });
        Ok(self.dictionaries[slot].is_some())
    }
}
