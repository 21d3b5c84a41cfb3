// SPDX-License-Identifier: GPL-2.0

//! The extent store: space on a block device behind the persistent memory.
//!
//! Blocks are written while the allocation table has them free, and a transaction claims them once
//! they are durable. Nothing is overwritten in place, so a crash needs no recovery here.

mod copy;
mod disk;
mod matball;
mod placement;
mod readahead;
mod stamp;
mod table;
mod window_pool;
mod windows;

pub(super) use disk::{read_labels, write_labels, Counted};
pub use matball::{Matrix, Next, Segments};
pub use placement::DiskLayout;
pub use readahead::{Ahead, GROUP_WINDOW, LARGE_WINDOW};
pub(super) use windows::Windows;

use super::DataStore;
use crate::format::{DataBlockNo, DataBlocks, DiskGeometry, Epoch};
use crate::journal::Device;
use crate::platform::{Access, DataDevice, Platform};
use crate::store::Store;
use crate::{Error, Result};
use core::ops::Range;

/// A [`DataStore`] on a disk.
pub struct ExtentStore<'a, P: Platform> {
    pub(super) geometry: DiskGeometry,
    pub(super) data: &'a DataStore<P>,
    pub(super) device: &'a Device<P>,
    pub(super) store: &'a Store<P>,
    pub(super) windows: &'a Windows<P>,
}

impl<'a, P: Platform> ExtentStore<'a, P> {
    /// How the disk is divided.
    pub fn geometry(&self) -> DiskGeometry {
        self.geometry
    }

    fn disk(&self) -> Result<Counted<'a, P>> {
        match self.data.device().map(DataDevice::access) {
            Some(Access::Disk(disk)) => Ok(Counted {
                disk,
                device: self.device,
            }),
            _ => Err(Error::DataIo),
        }
    }

    /// Raises the epoch of both devices. Only one thread at a time may call this.
    pub fn stamp(&self) -> Result {
        self.disk()?.stamp(Epoch::load(self.device)?.next())
    }

    /// Gives `take` the `len` bytes at `address` piece by piece, until it takes less than it is
    /// given. Returns how many it took. Blocks that are freed meanwhile give arbitrary bytes.
    pub fn read(
        &self,
        (address, len): (u64, usize),
        ahead: Ahead,
        mut take: impl FnMut(&[u8]) -> Result<usize>,
    ) -> Result<usize> {
        let (disk, mut done) = (self.disk()?, 0);
        while done < len {
            let rest = (address + done as u64, len - done);
            let outcome = self
                .windows
                .read(&disk, self.geometry, rest, ahead, |bytes| {
                    take(bytes).map(|taken| (taken, bytes.len()))
                });
            match outcome {
                Ok((taken, given)) if taken == given => done += taken,
                Ok((taken, _)) => return Ok(done + taken),
                Err(_) if done > 0 => break,
                Err(error) => return Err(error),
            }
        }
        Ok(done)
    }

    /// Whether `blocks` can be read without a request just now.
    pub fn is_at_hand(&self, blocks: DataBlocks) -> bool {
        self.windows.show(blocks)
    }

    /// Whether a read buffer has any of `blocks` just now.
    pub fn is_partly_at_hand(&self, blocks: DataBlocks) -> bool {
        self.windows.show_any(blocks)
    }

    /// Reads `blocks` from the disk itself into the start of `room`. Read buffers that have some of
    /// them then agree with the disk, or if it has failed, are dropped. The caller keeps the blocks
    /// from being freed.
    pub fn read_afresh(&self, blocks: DataBlocks, room: &mut [u8]) -> Result {
        let bytes = room
            .get_mut(..blocks.bytes() as usize)
            .ok_or(Error::OutOfRange)?;
        self.disk()?
            .read(blocks.first, bytes)
            .inspect_err(|_| self.windows.forget(blocks))?;
        if self.is_partly_at_hand(blocks) {
            self.windows.update(blocks.first, bytes);
        }
        Ok(())
    }

    /// Writes `bytes` to the blocks of `layout`, with one request for its part of each extent, and
    /// makes them durable.
    pub fn write(&self, layout: &DiskLayout<P>, mut bytes: &[u8]) -> Result {
        let disk = self.disk()?;
        // The blocks can have been freed by a change that is not durable yet.
        self.store.journal().sync()?;
        for blocks in layout
            .chosen()
            .iter()
            .flat_map(|it| it.cut_at(self.geometry.extent_blocks()))
        {
            let (these, rest) = bytes
                .split_at_checked(blocks.bytes() as usize)
                .ok_or(Error::OutOfRange)?;
            // An extent never crosses a row.
            self.data.note_write(self.device, blocks.first.row())?;
            disk.write(blocks.first, these)?;
            self.windows.update(blocks.first, these);
            bytes = rest;
        }
        disk.flush()
    }

    /// Discards the next free range within `range`, if it has at least `least` blocks, and moves
    /// the start of `range` past it. Returns how many blocks were discarded. Nothing may be written
    /// meanwhile.
    pub fn discard_next(&self, range: &mut Range<DataBlockNo>, least: u64) -> Result<u64> {
        /// The most blocks of one discard, so that writers wait for only one bounded request.
        const MOST_BLOCKS: u64 = 1 << 18;
        let next = |from: DataBlockNo, used: bool| -> Result<DataBlockNo> {
            let position = self.taken(from.row())?.next(from.in_row(), used);
            Ok(DataBlockNo::of_row(from.row())
                .plus(position)
                .min(range.end))
        };
        let start = next(range.start, false)?;
        let mut end = start;
        while end < range.end && end.0 - start.0 < MOST_BLOCKS.max(least) {
            match next(end, true)? {
                further if further > end => end = further,
                _ => break,
            }
            P::relax();
        }
        range.start = end;
        if end.0 - start.0 < least.max(1) {
            return Ok(0);
        }
        self.store.journal().sync()?;
        self.disk()?.discard(start..end).map(|()| end.0 - start.0)
    }
}
