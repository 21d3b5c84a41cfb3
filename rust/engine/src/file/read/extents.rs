// SPDX-License-Identifier: GPL-2.0

//! Where the contents of a file lie, for `FIEMAP` and `SEEK_DATA`.

use super::shared::SharedPart;
use super::Reader;
use crate::file::{Mapping, END_OF_MAP};
use crate::format::{Extent, FileOffset, Form, Grain, MapItem, RemotePlace, BLOCK, CHUNK};
use crate::platform::Platform;
use crate::Result;
use core::ops::Range;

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
    /// A chunk with one checksum, which may be compressed. Its address is that of its first stored
    /// byte.
    Checksummed,
    /// Blocks whose contents a repair has found lost. They are data, not a hole, and have no
    /// address.
    Lost,
    /// The end of the file, which lies in its inode. Its address is that of the inode.
    Inline,
}

impl FileExtentKind {
    /// Whether it reads as zeros because nothing has been written to it.
    pub fn is_preallocated(self) -> bool {
        matches!(self, Self::Unwritten | Self::Reserved)
    }
}

/// What a file map has next.
enum Next {
    Own(Option<FileExtent>),
    Shared(SharedPart),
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
            // Only a damaged holder has a reference that is not followed.
            RemotePlace::Lost | RemotePlace::Shared { .. } => (FileExtentKind::Lost, 0),
            RemotePlace::Disk(first) => (FileExtentKind::Moved, first.address()),
            RemotePlace::Log { address, .. } => (FileExtentKind::Logged, address),
        },
        MapItem::ChunkDescriptor(_) | MapItem::Parity(_) | MapItem::Checksum(_) => {
            (FileExtentKind::Checksummed, 0)
        }
    }
}

impl<P: Platform> Reader<'_, P> {
    /// The first extent of the file that ends after `offset`.
    pub(crate) fn file_extent(&self, offset: FileOffset) -> Result<Option<FileExtent>> {
        let Some(Range { start, end }) = self.inline_end() else {
            return self.extent_in_map(offset);
        };
        let in_map = (offset < start).then(|| self.extent_in_map(offset));
        Ok(
            match in_map.transpose()?.flatten().filter(|it| it.start < start) {
                Some(extent) => Some(FileExtent {
                    end: extent.end.min(start),
                    ..extent
                }),
                None if offset < end => Some(FileExtent {
                    start,
                    end,
                    address: self.files.inodes.slot_of(self.owner)?.0.address(),
                    kind: FileExtentKind::Inline,
                }),
                None => None,
            },
        )
    }

    fn extent_in_map(&self, mut offset: FileOffset) -> Result<Option<FileExtent>> {
        loop {
            let part = match self.next_extent(offset)? {
                Next::Own(extent) => return Ok(extent),
                Next::Shared(part) => part,
            };
            if let Some(extent) = self.shared_extent(part, offset.max(part.start))? {
                return Ok(Some(extent));
            }
            offset = part.end;
        }
    }

    /// The first extent of the holder that ends after `offset` within `part`, as one of this file.
    #[inline(never)]
    fn shared_extent(&self, part: SharedPart, offset: FileOffset) -> Result<Option<FileExtent>> {
        let next = |holder: &Self| holder.next_extent(part.in_holder(offset));
        let Next::Own(Some(it)) = self.with_holder(part.reference.holder, next)? else {
            return Ok(None);
        };
        let end = part.in_file(it.end).min(self.size().round_up(BLOCK));
        let extent = FileExtent {
            start: part.in_file(it.start),
            end,
            address: it.address + part.reference.start().since(it.start),
            kind: it.kind,
        };
        Ok((end > extent.start.max(offset)).then_some(extent))
    }

    /// The first extent or reference of the map that ends after `offset`.
    fn next_extent(&self, mut offset: FileOffset) -> Result<Next> {
        // What a truncation has yet to free is not the file's any more.
        let limit = if self.trimming { self.end } else { END_OF_MAP };
        let last = self.size().round_up(BLOCK);
        while offset < limit {
            let chunk = offset.chunk_start()..offset.chunk_start().plus(CHUNK);
            if let Some(part) = self.shared_part(offset)? {
                return Ok(Next::Shared(part));
            }
            if self.chunks.is_some() && offset < last {
                let descriptor = self.map().descriptor(chunk.start)?;
                if descriptor.is_some_and(|it| it.form != Form::Open) {
                    let first = self.map().onward(chunk.start)?;
                    return Ok(Next::Own(Some(FileExtent {
                        start: chunk.start,
                        end: chunk.end.min(last),
                        address: first.map_or(0, |item| describe(item).1),
                        kind: FileExtentKind::Checksummed,
                    })));
                }
            }
            let item = match self.at(offset)? {
                Mapping::Data(extent) => MapItem::Local(extent),
                Mapping::Remote(remote) => MapItem::Remote(remote),
                Mapping::Hole { until } => {
                    // A shared chunk has no item in its own range.
                    let next = self.chunks.map(|_| self.map().chunk_item_from(chunk.end));
                    let next = next.transpose()?.flatten().and_then(MapItem::chunk);
                    offset = next.map_or(until, |next| next.max(chunk.end).min(until));
                    continue;
                }
            };
            let (mut start, mut end) = (item.offset(), item.end().min(limit.round_up(BLOCK)));
            if self.chunks.is_some() && !item.is_unwritten() {
                // What the last chunk still stores past the end is not the file's either.
                if offset >= last {
                    offset = item.end();
                    continue;
                }
                // The extent can go on into a compressed chunk.
                (start, end) = (start.max(chunk.start), end.min(chunk.end).min(last));
            }
            let (kind, address) = describe(item);
            return Ok(Next::Own(Some(FileExtent {
                start,
                end,
                address: address + start.since(item.offset()),
                kind,
            })));
        }
        Ok(Next::Own(None))
    }
}
