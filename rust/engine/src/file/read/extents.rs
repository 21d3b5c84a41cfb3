// SPDX-License-Identifier: GPL-2.0

//! Where the contents of a file lie, for `FIEMAP` and `SEEK_DATA`.

use super::Reader;
use crate::file::{Mapping, END_OF_MAP};
use crate::format::{Extent, FileOffset, Form, Grain, MapItem, RemotePlace, BLOCK, CHUNK};
use crate::platform::Platform;
use crate::Result;

/// A range of a file that one grain holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileExtent {
    /// Where the extent starts in the file.
    pub start: FileOffset,
    /// Where the extent ends, which can be past the end of the file.
    pub end: FileOffset,
    /// Where the extent starts on the medium, or on the data device if it has been moved.
    pub address: u64,
    /// What the grain is.
    pub kind: FileExtentKind,
}

/// The kinds of [`FileExtent`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileExtentKind {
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
    Reserved,
    /// A chunk with a checksum, which may be compressed. Its address is that of its first stored
    /// byte.
    Checksummed,
    /// Blocks whose contents a repair has found lost. They are data, not a hole, and have no
    /// address.
    Lost,
}

impl FileExtentKind {
    /// Whether it reads as zeros because nothing has been written to it.
    pub fn is_preallocated(self) -> bool {
        matches!(self, Self::Unwritten | Self::Reserved)
    }
}

/// The kind of `item`, and its address on its device.
fn describe(item: MapItem) -> (FileExtentKind, u64) {
    match item {
        MapItem::Local(Extent {
            grain, unwritten, ..
        }) => match grain {
            Grain::Run(_) => (FileExtentKind::Packed, grain.address()),
            Grain::Blocks(_) if unwritten => (FileExtentKind::Unwritten, grain.address()),
            Grain::Blocks(_) => (FileExtentKind::Blocks, grain.address()),
        },
        MapItem::Remote(remote) => match remote.place {
            RemotePlace::Reserved => (FileExtentKind::Reserved, 0),
            RemotePlace::Lost => (FileExtentKind::Lost, 0),
            RemotePlace::Disk(first) => (FileExtentKind::Moved, first.address()),
            RemotePlace::Log { address, .. } => (FileExtentKind::Logged, address),
        },
        MapItem::ChunkDescriptor(_) | MapItem::Parity(_) => (FileExtentKind::Checksummed, 0),
    }
}

impl<P: Platform> Reader<'_, P> {
    /// The first extent of the file that ends after `offset`.
    pub(crate) fn file_extent(&self, mut offset: FileOffset) -> Result<Option<FileExtent>> {
        // What a truncation has yet to free is not the file's any more.
        let limit = if self.trimming { self.end } else { END_OF_MAP };
        let mut stop = limit.round_up(BLOCK);
        while offset < limit {
            let mut checksummed = None;
            if self.chunks.is_some() {
                let descriptor = self.map().descriptor(offset.chunk_start())?;
                checksummed = descriptor
                    .filter(|descriptor| descriptor.form != Form::Open)
                    .map(|descriptor| descriptor.start);
                stop = offset
                    .chunk_start()
                    .plus(CHUNK)
                    .min(self.size().round_up(BLOCK));
                if offset >= stop {
                    break;
                }
            }
            if let Some(start) = checksummed {
                let first = self.map().onward(start)?;
                let (kind, address) = (
                    FileExtentKind::Checksummed,
                    first.map_or(0, |item| describe(item).1),
                );
                return Ok(Some(FileExtent {
                    start,
                    end: stop,
                    address,
                    kind,
                }));
            }
            let item = match self.at(offset)? {
                Mapping::Data(extent) => MapItem::Local(extent),
                Mapping::Remote(remote) => MapItem::Remote(remote),
                Mapping::Hole { until } => {
                    offset = until;
                    continue;
                }
            };
            let ((kind, address), end) = (describe(item), item.end().min(stop));
            let start = self
                .chunks
                .map_or(item.offset(), |_| item.offset().max(offset.chunk_start()));
            let address = address + start.since(item.offset());
            return Ok(Some(FileExtent {
                start,
                end,
                address,
                kind,
            }));
        }
        Ok(None)
    }
}
