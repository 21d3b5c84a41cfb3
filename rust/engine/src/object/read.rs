// SPDX-License-Identifier: GPL-2.0

//! Reading a file.

use super::file_map::{Mapping, END_OF_MAP};
use super::layout::{Chunks, Layout};
use super::write::STEP_BYTES;
use super::Objects;
use crate::format::{Extent, FarPlace, FileOffset, Form, Grain, InodeNo, MapItem, BLOCK, CHUNK};
use crate::platform::{Platform, Sink};
use crate::{Error, Result};

/// A range of a file that one grain holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stretch {
    /// Where it starts in the file.
    pub start: FileOffset,
    /// Where it ends, which can be past the end of the file.
    pub end: FileOffset,
    /// Where it starts on the medium, or on the data device if it has been moved.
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
    /// Blocks of the data device.
    Moved,
    /// Sub-blocks of a chip. The last block of the file can take fewer than it has.
    Logged,
    /// Blocks of the data device that are only preallocated, and have no address yet.
    Promised,
    /// A chunk with a checksum, which may be compressed. Its address is that of its first stored byte.
    Sealed,
    /// Blocks whose contents a repair has found lost. They are data, not a hole, and have no address.
    Lost,
}

impl StretchKind {
    /// Whether it reads as zeros because nothing has been written to it.
    pub fn is_preallocated(self) -> bool {
        matches!(self, Self::Unwritten | Self::Promised)
    }
}

/// What `item` is, and where.
fn describe(item: MapItem) -> (StretchKind, u64) {
    match item {
        MapItem::Near(Extent { grain, unwritten, .. }) => match grain {
            Grain::Run(_) => (StretchKind::Packed, grain.address()),
            Grain::Blocks(_) if unwritten => (StretchKind::Unwritten, grain.address()),
            Grain::Blocks(_) => (StretchKind::Blocks, grain.address()),
        },
        MapItem::Far(far) => match far.place {
            FarPlace::Promised => (StretchKind::Promised, 0),
            FarPlace::Lost => (StretchKind::Lost, 0),
            FarPlace::Disk(first) => (StretchKind::Moved, first.address()),
            FarPlace::Log { address, .. } => (StretchKind::Logged, address),
        },
        MapItem::Seal(_) | MapItem::Parity(_) => (StretchKind::Sealed, 0),
    }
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
        if let Some(tier) = self.tier() {
            tier.residents.note_read(number, offset..end);
        }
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
        let mut stop = limit.round_up(BLOCK);
        while offset < limit {
            let mut sealed = None;
            if layout.chunks.is_some() {
                let seal = layout.map(self.store.device()).seal(offset.chunk_start())?;
                sealed = seal.filter(|seal| seal.form != Form::Open).map(|seal| seal.start);
                stop = offset.chunk_start().plus(CHUNK).min(layout.size().round_up(BLOCK));
                if offset >= stop {
                    break;
                }
            }
            if let Some(start) = sealed {
                let first = layout.map(self.store.device()).onward(start)?;
                let (kind, address) =
                    (StretchKind::Sealed, first.map_or(0, |item| describe(item).1));
                return Ok((Some(Stretch { start, end: stop, address, kind }), layout.size()));
            }
            let item = match layout.at(self.store.device(), offset)? {
                Mapping::Data(extent) => MapItem::Near(extent),
                Mapping::Far(far) => MapItem::Far(far),
                Mapping::Hole { until } => {
                    offset = until;
                    continue;
                }
            };
            let ((kind, address), end) = (describe(item), item.end().min(stop));
            let start =
                layout.chunks.map_or(item.offset(), |_| item.offset().max(offset.chunk_start()));
            let address = address + start.since(item.offset());
            return Ok((Some(Stretch { start, end, address, kind }), layout.size()));
        }
        Ok((None, layout.size()))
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
        let layout = self.layout(number)?;
        if let Some(Chunks { size, .. }) = layout.chunks {
            return self.read_chunk(&layout, position, end.min(size), sink);
        }
        let end = end.min(layout.end);
        let pause = end.min(position.plus(STEP_BYTES));
        Ok(self.read_locked(&layout, position, pause, sink)? && *position < end)
    }

    /// Gives `sink` what is stored from `position` until `pause`. Returns whether it took all.
    #[inline(always)]
    pub(super) fn read_locked(
        &self,
        layout: &Layout,
        position: &mut FileOffset,
        pause: FileOffset,
        sink: &mut impl Sink<P::Medium>,
    ) -> Result<bool> {
        let device = self.store.device();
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
                Mapping::Far(far) if far.is_moved() && !sink.may_block() => {
                    return Err(Error::Busy)
                }
                Mapping::Far(far) if far.is_moved() => {
                    let (len, take) = (len_until(far.end()), &mut |bytes: &_| Ok(sink.take(bytes)));
                    (len, self.read_moved(far, layout.end, *position, len, take)?)
                }
                Mapping::Far(promise) => {
                    (len_until(promise.end()), sink.zeros(len_until(promise.end())))
                }
                Mapping::Hole { until } => (len_until(until), sink.zeros(len_until(until))),
            };
            *position = position.plus(taken as u64);
            if taken < len {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
