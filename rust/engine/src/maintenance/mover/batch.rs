// SPDX-License-Identifier: GPL-2.0

//! One batch of contents on its way to the data device.
//!
//! The contents are gathered in a buffer, written and flushed, with no inode locked during the
//! requests. Then each file is locked again, and the blocks that still read the same as the buffer
//! change their pointers. A crash or a failure at any point leaves every block where it was, or
//! durable where it goes.

use crate::file::tier::Tier;
use crate::file::HeatEntry;
use crate::format::{Remote, Superblock};
use crate::platform::{Platform, Vector};
use crate::store::data::{extents, Buffer};
use crate::Result;

/// The blocks of a batch, unless the persistent memory is small.
const BATCH_BLOCKS: u32 = 1024;

/// Consecutive blocks of a file.
#[derive(Clone, Copy)]
pub(crate) struct Part {
    /// The index of the part's file in [`Batch::files`].
    pub(crate) file: usize,
    /// The part's place on the data device. On a chip, it is known only once the part is written.
    pub(crate) remote: Remote,
    /// Where the part starts in the buffer.
    pub(crate) start: usize,
    /// The part's bytes that must be stored.
    pub(crate) len: usize,
    /// If the part is a whole small file and its parity, the number of bytes before the padding and
    /// the parity.
    pub(crate) stripe: Option<usize>,
    /// How many of the part's blocks do not point to the data device yet.
    pub(crate) left: u32,
}

impl Part {
    /// The stored bytes of the small file that takes its parity along in this part of `buffer`.
    pub(crate) fn rows<'b>(&self, buffer: &'b [u8]) -> Option<&'b [u8]> {
        buffer.get(self.start..self.start + self.stripe?)
    }
}

/// The contents that go to the data device together.
pub(crate) struct Batch<P: Platform> {
    pub(crate) buffer: Buffer<P>,
    pub(crate) capacity: u32,
    /// The blocks of the buffer that are filled.
    pub(crate) filled: u32,
    /// How many of those take the place of reserved blocks, and so need no more room.
    pub(crate) exchanged: u32,
    /// Whether the next file does not fit.
    pub(crate) closed: bool,
    pub(crate) layout: extents::DiskLayout<P>,
    /// The parts of files that the buffer holds, in its order.
    pub(crate) parts: P::Vector<Part>,
    /// The heat table's entries for the batch's files, each with the range that is left to move.
    pub(crate) files: P::Vector<HeatEntry>,
}

impl<P: Platform> Batch<P> {
    pub(crate) fn new(superblock: &Superblock) -> Result<Self> {
        Ok(Self {
            buffer: Buffer::new(0)?,
            capacity: BATCH_BLOCKS.min(1 << (superblock.blocks() / 4).checked_ilog2().unwrap_or(0)),
            filled: 0,
            exchanged: 0,
            closed: false,
            layout: extents::DiskLayout::new()?,
            parts: Vector::with_capacity(0)?,
            files: Vector::with_capacity(0)?,
        })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.filled == 0
    }

    pub(crate) fn is_full(&self) -> bool {
        self.closed || self.filled == self.capacity
    }

    /// Takes the memory for a whole batch, so that nothing fails halfway for lack of it.
    pub(crate) fn prepare(&mut self) -> Result {
        if self.buffer.is_empty() {
            self.parts = Vector::with_capacity(self.capacity as usize)?;
            self.files = Vector::with_capacity(self.capacity as usize + 1)?;
            self.buffer = Buffer::new(self.capacity)?;
        }
        Ok(())
    }

    /// Empties the batch, and puts back the entries of the files that still have something to move.
    pub(crate) fn finish(&mut self, tier: &Tier<P>) {
        for part in self.parts.iter().filter(|part| part.left > 0) {
            if let Some(file) = self.files.get_mut(part.file) {
                file.cover(part.remote.offset..part.remote.end());
            }
        }
        while let Some(candidate) = self.files.pop() {
            tier.heat_table.put_back(candidate);
        }
        self.parts.truncate(0);
        self.layout.clear();
        (self.filled, self.exchanged, self.closed) = (0, 0, false);
    }
}
