// SPDX-License-Identifier: GPL-2.0

//! Reading a file.

use super::file_map::{Mapping, END_OF_MAP};
use super::write::STEP_BYTES;
use super::Objects;
use crate::format::{FileOffset, Grain, InodeNo, BLOCK};
use crate::platform::{Platform, Sink};
use crate::Result;

/// A range of a file that one grain holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stretch {
    /// Where it starts in the file.
    pub start: FileOffset,
    /// Where it ends, which can be past the end of the file.
    pub end: FileOffset,
    /// Where it starts on the medium.
    pub address: u64,
    /// What the grain is.
    pub kind: StretchKind,
}

/// The kinds of [`Stretch`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StretchKind {
    /// A run of sub-blocks.
    Packed,
    /// Whole blocks.
    Blocks,
    /// Whole blocks that are only preallocated.
    Unwritten,
}

impl<P: Platform> Objects<P> {
    /// Gives `sink` up to `len` bytes from `offset`. Returns how many it took.
    pub(crate) fn read(
        &self,
        number: InodeNo,
        offset: FileOffset,
        len: usize,
        sink: &mut impl Sink<P::Medium>,
    ) -> Result<usize> {
        let end = offset.plus(len as u64);
        let mut position = offset;
        loop {
            match self.read_step(number, &mut position, end, sink) {
                Ok(true) => P::relax(),
                Err(error) if position == offset => return Err(error),
                // An error comes again when the caller asks for the rest.
                Ok(false) | Err(_) => return Ok(position.since(offset) as usize),
            }
        }
    }

    /// The first stretch of the file that ends after `offset`, and the file's size.
    pub(crate) fn stretch(
        &self,
        number: InodeNo,
        mut offset: FileOffset,
    ) -> Result<(Option<Stretch>, FileOffset)> {
        let _lock = self.locks.shared(number)?;
        let layout = self.layout(number)?;
        // What a truncation has yet to free is not the file's any more.
        let limit = if layout.trimming { layout.end } else { END_OF_MAP };
        while offset < limit {
            let extent = match layout.at(self.store.device(), offset)? {
                Mapping::Data(extent) => extent,
                Mapping::Hole { until } => {
                    offset = until;
                    continue;
                }
            };
            let kind = match extent.grain {
                Grain::Run(_) => StretchKind::Packed,
                Grain::Blocks(_) if extent.unwritten => StretchKind::Unwritten,
                Grain::Blocks(_) => StretchKind::Blocks,
            };
            let (start, end) = (extent.offset, extent.end().min(limit.round_up(BLOCK)));
            let address = extent.grain.address();
            return Ok((Some(Stretch { start, end, address, kind }), layout.end));
        }
        Ok((None, layout.end))
    }

    /// Reads for one hold of the lock. Returns whether there is more to do.
    fn read_step(
        &self,
        number: InodeNo,
        position: &mut FileOffset,
        end: FileOffset,
        sink: &mut impl Sink<P::Medium>,
    ) -> Result<bool> {
        let _lock = self.locks.shared(number)?;
        let (device, layout) = (self.store.device(), self.layout(number)?);
        let end = end.min(layout.end);
        let pause = end.min(position.plus(STEP_BYTES));
        while *position < pause {
            let len_until = |until: FileOffset| until.min(pause).since(*position) as usize;
            let (len, taken) = match layout.at(device, *position)? {
                Mapping::Data(extent) if extent.unwritten => {
                    (len_until(extent.end()), sink.zeros(len_until(extent.end())))
                }
                Mapping::Data(extent) => {
                    let len = len_until(extent.end());
                    (len, sink.copy_from(device.medium(), extent.address_of(*position), len)?)
                }
                Mapping::Hole { until } => (len_until(until), sink.zeros(len_until(until))),
            };
            *position = position.plus(taken as u64);
            if taken < len {
                return Ok(false);
            }
        }
        Ok(*position < end)
    }
}
