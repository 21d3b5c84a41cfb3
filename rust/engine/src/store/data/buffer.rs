// SPDX-License-Identifier: GPL-2.0

//! Memory for transfers to and from a data device.

use crate::format::BLOCK;
use crate::platform::{Platform, Vector};
use crate::{Error, Result};
use core::ops::{Deref, DerefMut};

const SECTOR: usize = 512;

/// Memory for whole blocks. It has none until it is first needed.
pub struct Buffer<P: Platform>(P::Vector<[u8; SECTOR]>);

impl<P: Platform> Buffer<P> {
    /// A buffer of `blocks`. For a disk that is 0 or a power of two, so that the kernel aligns it.
    pub fn new(blocks: u32) -> Result<Self> {
        Self::of_len(blocks as usize * BLOCK as usize)
    }

    /// A buffer of at least `len` bytes, which is not for a device.
    pub fn of_len(len: usize) -> Result<Self> {
        Vector::from_fn(len.div_ceil(SECTOR), |_| Ok([0; SECTOR])).map(Self)
    }

    /// The bytes of `count` of its blocks, from `first` on.
    pub fn blocks(&mut self, first: u32, count: u32) -> Result<&mut [u8]> {
        let bytes = |blocks: u32| blocks as usize * BLOCK as usize;
        self.get_mut(bytes(first)..bytes(first + count))
            .ok_or(Error::OutOfRange)
    }
}

impl<P: Platform> Deref for Buffer<P> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.0.as_flattened()
    }
}

impl<P: Platform> DerefMut for Buffer<P> {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.0.as_flattened_mut()
    }
}
