// SPDX-License-Identifier: GPL-2.0

//! The devices that can stand behind the persistent memory.

use crate::units::ChipShape;
use crate::Result;
use core::ops::Range;

/// A device behind the persistent memory.
pub trait DataDevice: Send + Sync {
    /// The size in bytes.
    fn size(&self) -> u64;

    /// Whether writes are allowed.
    fn is_writable(&self) -> bool;

    /// The kind of the device, with the interface for using it.
    fn access(&self) -> Access<'_>;
}

/// The kinds of [`DataDevice`].
#[derive(Clone, Copy)]
pub enum Access<'a> {
    /// A block device.
    Disk(&'a dyn Disk),
    /// Raw NAND flash.
    Chip(&'a dyn Chip),
}

/// A block device. Addresses and lengths are whole blocks of 4 KiB.
///
/// The engine assumes only this: after a power cut, whatever was written before the last flush is
/// there, and nothing has changed outside the blocks that were written after it.
pub trait Disk {
    /// Fills `buffer` from `address`.
    fn read(&self, address: u64, buffer: &mut [u8]) -> Result;

    /// Writes `bytes` at `address`.
    fn write(&self, address: u64, bytes: &[u8]) -> Result;

    /// Waits until all that was written is durable.
    #[track_caller]
    fn flush(&self) -> Result;

    /// Tells the device that the bytes of `range` are of no more use.
    fn discard(&self, range: Range<u64>) -> Result;
}

/// Raw NAND flash. An address is that of a page, or of an erase block, and a transfer is one page.
///
/// The engine assumes only this: a program is durable when it returns, and a power cut or a failure
/// harms no more than the page that is being programmed, or the block that is being erased. It
/// programs the pages of a block in order, and each once for an erase.
pub trait Chip {
    /// Its sizes.
    fn shape(&self) -> ChipShape;

    /// Fills `page` from `address`. Gives [`Health::Failing`] if many bits had to be corrected, and
    /// an error if too many were wrong. Even then, `page` may hold what was read.
    fn read(&self, address: u64, page: &mut [u8]) -> Result<Health>;

    /// Programs `page` at `address`. Gives [`Health::Failing`] if the chip could not. An error is
    /// not the block's fault.
    fn program(&self, address: u64, page: &[u8]) -> Result<Health>;

    /// Erases the block at `address`. Gives [`Health::Failing`] if the chip could not. An error is
    /// not the block's fault.
    fn erase(&self, address: u64) -> Result<Health>;

    /// Whether the block at `address` is marked as bad.
    fn is_bad(&self, address: u64) -> Result<bool>;

    /// Marks the block at `address` as bad, which can erase it.
    fn mark_bad(&self, address: u64) -> Result;
}

/// What an operation of a [`Chip`] has shown of its page or its block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Health {
    /// Nothing is wrong.
    Sound,
    /// A read needed much correction, or the chip could not program or erase the block.
    Failing,
}
