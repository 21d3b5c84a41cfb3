// SPDX-License-Identifier: GPL-2.0

//! The contents of a simulated medium, which are cheap to copy.

use grainfs_tools::host::crc32c;
use std::ops::Range;
use std::sync::Arc;

const PAGE: usize = 4096;
const SLAB_PAGES: usize = 32;
const SLAB: usize = PAGE * SLAB_PAGES;

type Chunk = [Arc<[u8; PAGE]>; SLAB_PAGES];

/// A clone shares the pages that neither changes.
#[derive(Clone, PartialEq, Eq)]
pub struct Bytes {
    chunks: Vec<Arc<Chunk>>,
    size: u64,
}

/// Cuts the range of `len` bytes at `address` at each multiple of `unit`.
pub(super) fn pieces(
    address: u64,
    len: usize,
    unit: u64,
) -> impl Iterator<Item = (u64, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let (at, start) = (address + done as u64, done);
        done = len.min(done + (unit - at % unit) as usize);
        (start < len).then_some((at, start..done))
    })
}

impl Bytes {
    pub fn filled(size: u64, byte: u8) -> Self {
        let page = Arc::new([byte; PAGE]);
        let chunk = Arc::new(std::array::from_fn(|_| page.clone()));
        Self {
            chunks: vec![chunk; (size as usize).div_ceil(SLAB)],
            size,
        }
    }

    pub fn of(bytes: &[u8]) -> Self {
        let mut all = Self::filled(bytes.len() as u64, 0);
        all.write(0, bytes);
        all
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn read(&self, address: u64, buffer: &mut [u8]) {
        for (at, range) in pieces(address, buffer.len(), PAGE as u64) {
            let (at, len) = (at as usize, range.len());
            buffer[range]
                .copy_from_slice(&self.chunks[at / SLAB][at % SLAB / PAGE][at % PAGE..][..len]);
        }
    }

    pub fn write(&mut self, address: u64, bytes: &[u8]) {
        for (at, range) in pieces(address, bytes.len(), PAGE as u64) {
            let at = at as usize;
            let page = &mut Arc::make_mut(&mut self.chunks[at / SLAB])[at % SLAB / PAGE];
            Arc::make_mut(page)[at % PAGE..][..range.len()].copy_from_slice(&bytes[range]);
        }
    }

    pub fn get(&self, address: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.read(address, &mut bytes);
        bytes
    }

    pub fn to_vec(&self) -> Vec<u8> {
        self.get(0, self.size as usize)
    }

    /// A hash of the pages in which it differs from `base`.
    pub fn fingerprint(&self, base: &Self) -> u32 {
        let chunks = self.chunks.iter().zip(&base.chunks).enumerate();
        let changed = chunks.filter(|(_, (ours, theirs))| !Arc::ptr_eq(ours, theirs));
        let pages = changed.flat_map(|(index, (ours, theirs))| {
            (index * SLAB_PAGES..).zip(ours.iter().zip(theirs.iter()))
        });
        // Multiplying keeps a structure's own CRC from cancelling its change out.
        let mix = |hash: u32, word: &[u8]| crc32c(hash, word).wrapping_mul(0x9e37_79b1);
        pages.filter(|(_, (ours, theirs))| ours != theirs).fold(
            0,
            |hash, (index, (ours, theirs))| {
                let halves = ours
                    .chunks(32)
                    .zip(theirs.chunks(32))
                    .enumerate()
                    .filter(|(_, (ours, theirs))| ours != theirs);
                halves.fold(hash, |hash, (at, (ours, _))| {
                    mix(mix(hash, &(index * PAGE + at).to_le_bytes()), ours)
                })
            },
        )
    }
}
