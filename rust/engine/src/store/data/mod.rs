// SPDX-License-Identifier: GPL-2.0

//! The extent store: space on a block device behind the persistent memory.
//!
//! The device holds file contents and a label, and all that says where things are lies in the persistent
//! memory. Blocks are written while the allocation table has them free, and a transaction claims them
//! once they are durable. Nothing is overwritten in place, so a crash needs no recovery here.

mod disk;
mod label;
mod matball;
mod placement;
mod table;
mod windows;

pub use disk::Buffer;
pub use label::{check_pair, identify, read_labels};
pub use matball::{Matrix, Next, Segments};
pub use placement::Plan;
pub(super) use table::Ledger;
pub use windows::{Ahead, GROUP_WINDOW};

use super::tree::{Tree, Visit};
use crate::format::{
    DataBlockNo, DataBlocks, DataGeometry, DataTable, Epoch, Grain, InodeNo, Tally,
};
use crate::journal::Device;
use crate::platform::{DataDevice, LockClass, Mutex, Platform};
use crate::{Error, Result, Structure};
use core::ops::Range;
use disk::Disk;
use windows::Windows;

/// The error for asking a filesystem without a data device for one.
pub const NO_DATA_DEVICE: Error = Error::Invalid("the filesystem has no data device");

/// The space of a data device.
pub struct DataStore<P: Platform> {
    geometry: DataGeometry,
    /// A tool that needs no contents can do without it.
    disk: Option<P::DataDevice>,
    pub(super) ledger: P::Mutex<Ledger>,
    windows: Windows<P>,
}

/// Writes both labels of `disk`, and ties it to `device` at an epoch after `last`.
pub fn label_afresh<P: Platform>(device: &Device<P>, disk: &P::DataDevice, last: Epoch) -> Result {
    let disk = Disk { disk, device };
    disk.stamp(last.next()).and_then(|()| disk.stamp(last.next().next()))
}

impl<P: Platform> DataStore<P> {
    /// Opens the store of `device`, which has been recovered.
    #[inline(never)]
    pub(super) fn open(
        device: &Device<P>,
        geometry: DataGeometry,
        disk: Option<P::DataDevice>,
    ) -> Result<Self> {
        let sum = Tally::load_sum(device)?;
        Structure::DataTable
            .require(sum.available(geometry).is_some(), "more blocks are used than exist")?;
        let ledger = Mutex::new(Ledger { committed: sum, staged: sum }, LockClass::DataTable)?;
        Ok(Self { geometry, disk, ledger, windows: Windows::new()? })
    }

    /// How the device is divided.
    pub fn geometry(&self) -> DataGeometry {
        self.geometry
    }

    /// The device, if it was given.
    pub fn disk(&self) -> Option<&P::DataDevice> {
        self.disk.as_ref()
    }

    /// Whether the device is there and can be written.
    pub fn is_writable(&self) -> bool {
        self.disk.as_ref().is_some_and(DataDevice::is_writable)
    }

    /// Its counts.
    pub fn tally(&self) -> Tally {
        self.ledger.lock().committed
    }

    /// The blocks that are neither used nor promised.
    pub fn available(&self) -> u64 {
        self.tally().available(self.geometry).unwrap_or(0)
    }

    fn counted<'a>(&'a self, device: &'a Device<P>) -> Result<Disk<'a, P>> {
        Ok(Disk { disk: self.disk.as_ref().ok_or(Error::DataIo)?, device })
    }

    /// Gives `take` the `len` bytes at `address` piece by piece, until it takes less than it is given.
    /// Returns how many it took. The caller keeps the blocks from being freed.
    pub fn read(
        &self,
        device: &Device<P>,
        (address, len): (u64, usize),
        ahead: Ahead,
        mut take: impl FnMut(&[u8]) -> Result<usize>,
    ) -> Result<usize> {
        let (disk, mut done) = (self.counted(device)?, 0);
        while done < len {
            let rest = (address + done as u64, len - done);
            let outcome = self.windows.read(&disk, self.geometry, rest, ahead, |bytes| {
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

    /// Writes `bytes` to the blocks of `plan`, with one request for its part of each extent, and makes
    /// them durable.
    pub fn write(&self, device: &Device<P>, plan: &Plan<P>, mut bytes: &[u8]) -> Result {
        let disk = self.counted(device)?;
        for blocks in plan.chosen().iter().flat_map(|it| it.cut_at(self.geometry.extent_blocks())) {
            let (these, rest) =
                bytes.split_at_checked(blocks.bytes() as usize).ok_or(Error::OutOfRange)?;
            disk.write(blocks.first, these)?;
            self.windows.update(blocks.first, these);
            bytes = rest;
        }
        disk.flush()
    }

    /// Raises the epoch of both devices. One thread at a time may.
    pub fn stamp(&self, device: &Device<P>) -> Result {
        self.counted(device)?.stamp(Epoch::load(device)?.next())
    }

    /// Discards the next stretch of free blocks in `range`, if it has `least` blocks, and takes all up to
    /// its end off `range`. Returns how many it has discarded. Nothing may be written meanwhile.
    pub fn discard_next(
        &self,
        device: &Device<P>,
        range: &mut Range<DataBlockNo>,
        least: u64,
    ) -> Result<u64> {
        /// A stretch ends here at the latest, so that writers wait for one request.
        const MOST_BLOCKS: u64 = 1 << 18;
        let next = |from: DataBlockNo, used: bool| -> Result<DataBlockNo> {
            let position = self.taken(device, from.row())?.next(from.in_row(), used);
            Ok(DataBlockNo::of_row(from.row()).plus(position).min(range.end))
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
        self.counted(device)?.discard(start..end).map(|()| end.0 - start.0)
    }

    /// Calls `visit` with the nodes that lead to the leaf of the table for `key`, as far as it is their
    /// first. Returns the key of the next leaf.
    pub fn survey(
        &self,
        device: &Device<P>,
        key: u64,
        mut visit: impl FnMut(Grain) -> Result,
    ) -> Result<Option<u64>> {
        let _table = self.ledger.lock();
        let root = DataTable::load_root(device)?;
        Tree::<DataTable>::new(&root, InodeNo::DATA_TABLE).walk_leaf(device, key, |met| match met {
            Visit::Node(grain) => visit(grain),
            Visit::Item(_) => Ok(()),
        })
    }
}
