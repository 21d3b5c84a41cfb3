// SPDX-License-Identifier: GPL-2.0

//! A small cache of the blocks of an image, so that reading the inodes of one block, one after
//! another, takes one system call.

use grainfs_engine::format::BLOCK;
use std::fs::File;
use std::os::unix::fs::FileExt;

/// The number of cached blocks. Each block has one place among them.
const PLACES: u64 = 64;

struct Cached {
    number: Option<u64>,
    bytes: [u8; BLOCK as usize],
}

pub(crate) struct BlockCache(Vec<Cached>);

impl BlockCache {
    pub(crate) fn new() -> Self {
        let empty = |_| Cached {
            number: None,
            bytes: [0; BLOCK as usize],
        };
        Self((0..PLACES).map(empty).collect())
    }

    /// Fills `buffer` from `address` of `file`, and returns whether it has. It does not if the bytes
    /// are not a small part of one block, or if any sector of that block cannot be read.
    pub(crate) fn read(&mut self, file: &File, address: u64, buffer: &mut [u8]) -> bool {
        let (number, start) = (address / BLOCK, (address % BLOCK) as usize);
        if start + buffer.len() > BLOCK as usize || buffer.len() > BLOCK as usize / 2 {
            return false;
        }
        let cached = &mut self.0[(number % PLACES) as usize];
        if cached.number != Some(number) {
            let outcome = file.read_exact_at(&mut cached.bytes, number * BLOCK);
            cached.number = outcome.is_ok().then_some(number);
        }
        if cached.number.is_some() {
            buffer.copy_from_slice(&cached.bytes[start..][..buffer.len()]);
        }
        cached.number.is_some()
    }

    /// Forgets all blocks, because the file is being written.
    pub(crate) fn clear(&mut self) {
        self.0.iter_mut().for_each(|cached| cached.number = None);
    }
}
