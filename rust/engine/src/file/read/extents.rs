// SPDX-License-Identifier: GPL-2.0

//! Where the contents of a file lie, for `FIEMAP` and `SEEK_DATA`.

use super::Reader;
use crate::file::map::{Mapping, END_OF_MAP};
use crate::format::{Extent, FarPlace, FileOffset, Form, Grain, MapItem, BLOCK, CHUNK};
use crate::platform::Platform;
use crate::Result;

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

impl<P: Platform> Reader<'_, P> {
    /// The first stretch of the file that ends after `offset`.
    pub(crate) fn stretch(&self, mut offset: FileOffset) -> Result<Option<Stretch>> {
        // What a truncation has yet to free is not the file's any more.
        let limit = if self.trimming { self.end } else { END_OF_MAP };
        let mut stop = limit.round_up(BLOCK);
        while offset < limit {
            let mut sealed = None;
            if self.chunks.is_some() {
                let seal = self.map().seal(offset.chunk_start())?;
                sealed = seal.filter(|seal| seal.form != Form::Open).map(|seal| seal.start);
                stop = offset.chunk_start().plus(CHUNK).min(self.size().round_up(BLOCK));
                if offset >= stop {
                    break;
                }
            }
            if let Some(start) = sealed {
                let first = self.map().onward(start)?;
                let (kind, address) =
                    (StretchKind::Sealed, first.map_or(0, |item| describe(item).1));
                return Ok(Some(Stretch { start, end: stop, address, kind }));
            }
            let item = match self.at(offset)? {
                Mapping::Data(extent) => MapItem::Near(extent),
                Mapping::Far(far) => MapItem::Far(far),
                Mapping::Hole { until } => {
                    offset = until;
                    continue;
                }
            };
            let ((kind, address), end) = (describe(item), item.end().min(stop));
            let start =
                self.chunks.map_or(item.offset(), |_| item.offset().max(offset.chunk_start()));
            let address = address + start.since(item.offset());
            return Ok(Some(Stretch { start, end, address, kind }));
        }
        Ok(None)
    }
}
