// SPDX-License-Identifier: GPL-2.0

//! The engine's compressors, from the kernel's libraries.

#![forbid(unsafe_code)]

use engine::platform::{self, DICTIONARY_SLOTS};
use engine::{Compression, Error, Level, Result};
use vfs::{Compressors, Dictionary};

#[derive(Default)]
pub(crate) struct Codec {
    compressors: Compressors,
    dictionaries: [Option<Dictionary>; DICTIONARY_SLOTS],
}

/// The libraries fail only for lack of memory, or because they cannot compress with a dictionary.
/// The engine does without the dictionary after any error.
fn no_memory<T>(_: T) -> Error {
    Error::NoMemory
}

impl platform::Codec for Codec {
    fn compress(
        &mut self,
        method: Compression,
        input: &[u8],
        output: &mut [u8],
    ) -> Result<Option<usize>> {
        match method {
            Compression::None => Ok(None),
            Compression::Lz4 => self.compressors.lz4(input, output).map_err(no_memory),
            Compression::Zstd => self.compress_zstd((Level::DEFAULT, None), input, output),
        }
    }

    fn expand(
        &mut self,
        method: Compression,
        input: &[u8],
        output: &mut [u8],
    ) -> Result<Option<usize>> {
        match method {
            Compression::None => Ok(None),
            Compression::Lz4 => Compressors::unlz4(input, output),
            Compression::Zstd => self.compressors.unzstd(None, input, output),
        }
        .map_err(no_memory)
    }

    fn compress_zstd(
        &mut self,
        (level, slot): (Level, Option<usize>),
        input: &[u8],
        output: &mut [u8],
    ) -> Result<Option<usize>> {
        let level = level.get().into();
        let Some(slot) = slot else {
            return (self.compressors.zstd(level, input, output)).map_err(no_memory);
        };
        // Only one dictionary keeps its large tables for compressing.
        let others = self
            .dictionaries
            .iter_mut()
            .enumerate()
            .filter(|(index, _)| *index != slot);
        others
            .flat_map(|(_, other)| other)
            .for_each(Dictionary::stop_compressing);
        let wanted = self.dictionaries.get_mut(slot).and_then(Option::as_mut);
        let wanted = wanted.ok_or(Error::NotFound)?;
        (self.compressors.zstd_with((level, wanted), input, output)).map_err(no_memory)
    }

    fn expand_with_dictionary(
        &mut self,
        slot: usize,
        input: &[u8],
        output: &mut [u8],
    ) -> Result<Option<usize>> {
        let dictionary = self.dictionaries.get(slot).and_then(Option::as_ref);
        let dictionary = dictionary.ok_or(Error::NotFound)?;
        (self.compressors.unzstd(Some(dictionary), input, output)).map_err(no_memory)
    }

    fn load_dictionary(&mut self, slot: usize, dictionary: &[u8]) -> Result<bool> {
        let place = self.dictionaries.get_mut(slot).ok_or(Error::OutOfRange)?;
        *place = None;
        *place = Dictionary::new(dictionary).map_err(no_memory)?;
        Ok(place.is_some())
    }
}
