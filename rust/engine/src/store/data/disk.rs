// SPDX-License-Identifier: GPL-2.0

//! Requests to the data device, and the memory for them.

use crate::format::{DataBlockNo, BLOCK};
use crate::journal::Device;
use crate::platform::{DataDevice, Platform, Vector};
use crate::{Counter, Error, Result};
use core::ops::{Deref, DerefMut, Range};

const SECTOR: usize = 512;

/// Memory for whole blocks. It has none until it is first needed.
pub struct Buffer<P: Platform>(P::Vector<[u8; SECTOR]>);

impl<P: Platform> Buffer<P> {
    /// One of `blocks`, which is 0 or a power of two: the kernel then aligns it for a device.
    pub fn new(blocks: u32) -> Result<Self> {
        Vector::from_fn(blocks as usize * (BLOCK as usize / SECTOR), |_| Ok([0; SECTOR])).map(Self)
    }

    /// The bytes of `count` of its blocks, from `first` on.
    pub fn blocks(&mut self, first: u32, count: u32) -> Result<&mut [u8]> {
        let bytes = |blocks: u32| blocks as usize * BLOCK as usize;
        self.get_mut(bytes(first)..bytes(first + count)).ok_or(Error::OutOfRange)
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

/// The data device, whose requests are counted with the work of `device`.
pub(super) struct Disk<'a, P: Platform> {
    pub(super) disk: &'a P::DataDevice,
    pub(super) device: &'a Device<P>,
}

impl<P: Platform> Disk<'_, P> {
    pub(super) fn read(&self, first: DataBlockNo, buffer: &mut [u8]) -> Result {
        let bytes = buffer.len() as u64;
        self.device.counters().add([(Counter::DataReads, 1), (Counter::DataBytesRead, bytes)]);
        self.checked(self.disk.read(first.address(), buffer))
    }

    pub(super) fn write(&self, first: DataBlockNo, bytes: &[u8]) -> Result {
        let len = bytes.len() as u64;
        self.device.counters().add([(Counter::DataWrites, 1), (Counter::DataBytesWritten, len)]);
        self.checked(self.disk.write(first.address(), bytes))
    }

    #[track_caller]
    pub(super) fn flush(&self) -> Result {
        self.device.counters().add([(Counter::DataFlushes, 1)]);
        self.checked(self.disk.flush())
    }

    pub(super) fn discard(&self, blocks: Range<DataBlockNo>) -> Result {
        self.checked(self.disk.discard(blocks.start.address()..blocks.end.address()))
    }

    fn checked(&self, outcome: Result) -> Result {
        match outcome {
            Ok(()) | Err(Error::NoMemory | Error::Interrupted) => outcome,
            Err(_) => {
                self.device.counters().add([(Counter::DataErrors, 1)]);
                Err(Error::DataIo)
            }
        }
    }
}
