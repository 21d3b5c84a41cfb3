// SPDX-License-Identifier: GPL-2.0

//! One batch of contents on its way to the data device.
//!
//! The contents are gathered in a buffer, written and flushed, with no inode locked during the requests.
//! Then each file is locked again, and the blocks that still read the same as the buffer change their
//! pointers. A crash or a failure at any point leaves every block where it was, or durable where it goes.

use super::residents::Resident;
use super::Tier;
use crate::format::{Far, Superblock, BLOCK};
use crate::object::file_map::END_OF_MAP;
use crate::platform::{Platform, Vector};
use crate::store::data::extents::{Plan, GROUP_WINDOW};
use crate::store::data::Buffer;
use crate::Result;

/// The blocks of a batch, unless the persistent memory is small.
const BATCH_BLOCKS: u32 = 1024;
/// A file of up to this size is small: it goes out whole, and is read with its neighbours.
pub(super) const SMALL_FILE: u64 = GROUP_WINDOW as u64 * BLOCK;

/// Consecutive blocks of a file.
#[derive(Clone, Copy)]
pub(super) struct Part {
    /// Which of the batch's files.
    pub(super) file: usize,
    /// They have their place on a disk. On a chip, they get it when they are written.
    pub(super) far: Far,
    /// Where they start in the buffer.
    pub(super) start: usize,
    /// Their bytes that are inside the file.
    pub(super) len: usize,
    /// How many of them have not changed their pointers.
    pub(super) left: u32,
}

/// What is on its way out.
pub(super) struct Batch<P: Platform> {
    pub(super) buffer: Buffer<P>,
    pub(super) capacity: u32,
    /// The blocks of the buffer that are filled.
    pub(super) filled: u32,
    /// Whether the next file does not fit.
    pub(super) closed: bool,
    pub(super) plan: Plan<P>,
    /// In the order of the buffer.
    pub(super) parts: P::Vector<Part>,
    /// Their entries, each with `from` at what is left of the file.
    pub(super) files: P::Vector<Resident>,
}

impl<P: Platform> Batch<P> {
    pub(super) fn new(superblock: &Superblock) -> Result<Self> {
        Ok(Self {
            buffer: Buffer::new(0)?,
            capacity: BATCH_BLOCKS.min(1 << (superblock.blocks() / 4).checked_ilog2().unwrap_or(0)),
            filled: 0,
            closed: false,
            plan: Plan::new()?,
            parts: Vector::with_capacity(0)?,
            files: Vector::with_capacity(0)?,
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.filled == 0
    }

    pub(super) fn is_full(&self) -> bool {
        self.closed || self.filled == self.capacity
    }

    /// Takes the memory for a whole batch, so that nothing fails halfway for lack of it.
    pub(super) fn prepare(&mut self) -> Result {
        if self.buffer.is_empty() {
            self.parts = Vector::with_capacity(self.capacity as usize)?;
            self.files = Vector::with_capacity(self.capacity as usize + 1)?;
            self.buffer = Buffer::new(self.capacity)?;
        }
        Ok(())
    }

    /// Empties it, and puts back the entries of the files that still have something to move.
    pub(super) fn finish(&mut self, tier: &Tier<P>) {
        for part in self.parts.iter().filter(|part| part.left > 0) {
            if let Some(file) = self.files.get_mut(part.file) {
                file.from = file.from.min(part.far.offset);
            }
        }
        while let Some(resident) = self.files.pop() {
            tier.put_back(resident);
        }
        self.parts.truncate(0);
        self.plan.clear();
        (self.filled, self.closed) = (0, false);
    }
}

impl<P: Platform> Tier<P> {
    pub(super) fn put_back(&self, resident: Resident) {
        if resident.from < END_OF_MAP {
            self.residents.merge(resident, |_| ());
        }
    }
}
