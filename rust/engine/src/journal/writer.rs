// SPDX-License-Identifier: GPL-2.0

//! Changing the medium, and counting what that costs.

use super::Device;
use crate::platform::{Medium, Platform, Source};
use crate::{Counter, Result};
use core::ops::Range;

/// The size of a cache line.
pub(super) const LINE: u64 = 64;

/// Wraps the calls that change a [`Medium`]. The counts are added on drop, because an atomic
/// addition between two flushes would make the second wait for the first.
///
/// A simulated medium tells flushes and fences apart by their callers, to leave out each in turn.
pub struct Writer<'a, P: Platform> {
    device: &'a Device<P>,
    bytes: u64,
    lines: u64,
    fences: u64,
}

impl<'a, P: Platform> Writer<'a, P> {
    pub(super) fn new(device: &'a Device<P>) -> Self {
        Self {
            device,
            bytes: 0,
            lines: 0,
            fences: 0,
        }
    }

    /// The device that it changes.
    #[inline(always)]
    pub(super) fn device(&self) -> &'a Device<P> {
        self.device
    }

    /// Whether it has flushed anything.
    pub(super) fn has_flushed(&self) -> bool {
        self.lines > 0
    }

    /// Counts a flush of the lines of `len` bytes at `address`.
    #[inline(always)]
    fn count_lines(&mut self, address: u64, len: usize) {
        if len > 0 {
            let end = (address % LINE).wrapping_add(len as u64);
            self.lines = self.lines.wrapping_add(end.wrapping_add(LINE - 1) / LINE);
        }
    }

    /// Counts a store and a flush of `len` bytes at `address`.
    #[inline(always)]
    fn count(&mut self, address: u64, len: usize) {
        self.bytes = self.bytes.wrapping_add(len as u64);
        self.count_lines(address, len);
    }

    /// See [`Medium::store`].
    #[inline(always)]
    pub fn store(&mut self, address: u64, bytes: &[u8]) -> Result {
        self.bytes = self.bytes.wrapping_add(bytes.len() as u64);
        self.device.medium().store(address, bytes)
    }

    /// See [`Medium::store_each`].
    #[inline(always)]
    pub fn store_each<'b>(&mut self, mut next: impl FnMut() -> Option<(u64, &'b [u8])>) -> Result {
        self.device.medium().store_each(
            #[inline(always)]
            || {
                let (address, bytes) = next()?;
                self.bytes = self.bytes.wrapping_add(bytes.len() as u64);
                Some((address, bytes))
            },
        )
    }

    /// See [`Medium::store_and_flush`].
    #[inline(always)]
    #[track_caller]
    pub fn store_and_flush(&mut self, address: u64, bytes: &[u8]) -> Result {
        self.count(address, bytes.len());
        self.device.medium().store_and_flush(address, bytes)
    }

    /// Stores and flushes a patch that has waited in memory. If its sector has gone bad meanwhile,
    /// the patch is lost with the rest of that sector, and only their owner is affected.
    #[track_caller]
    pub(super) fn apply_patch(&mut self, address: u64, bytes: &[u8]) -> Result {
        match self.device.medium().is_sound(address, bytes.len()) {
            true => self.store_and_flush(address, bytes),
            false => Ok(()),
        }
    }

    /// See [`Medium::flush`].
    #[inline(always)]
    #[track_caller]
    pub fn flush(&mut self, address: u64, len: usize) -> Result {
        self.count_lines(address, len);
        self.device.medium().flush(address, len)
    }

    /// See [`Medium::hand_over`].
    #[track_caller]
    pub fn hand_over(&mut self) -> Result {
        self.device.medium().hand_over()
    }

    /// See [`Medium::fence`].
    #[track_caller]
    pub fn fence(&mut self) -> Result {
        self.fences += 1;
        self.device.medium().fence()
    }

    /// See [`Medium::write`].
    #[inline(always)]
    #[track_caller]
    pub fn write(&mut self, address: u64, bytes: &[u8]) -> Result {
        self.count(address, bytes.len());
        self.device.medium().write(address, bytes)
    }

    /// See [`Source::copy_to`].
    #[inline(always)]
    #[track_caller]
    pub fn write_from(
        &mut self,
        address: u64,
        range: Range<usize>,
        source: &mut impl Source<P::Medium>,
    ) -> Result<usize> {
        let len = source.copy_to(range, self.device.medium(), address)?;
        self.count(address, len);
        Ok(len)
    }
}

impl<P: Platform> Drop for Writer<'_, P> {
    fn drop(&mut self) {
        if self.bytes | self.lines | self.fences != 0 {
            self.device.counters().add([
                (Counter::BytesWritten, self.bytes),
                (Counter::Flushes, self.lines),
                (Counter::Fences, self.fences),
            ]);
        }
    }
}
