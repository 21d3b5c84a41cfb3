// SPDX-License-Identifier: GPL-2.0

//! The items of a file map: extents of the persistent memory, ranges that are on the data device,
//! that are shared or that a repair has found lost, the checksums of blocks, and the descriptors
//! and the parity of chunks.

use super::extent::Raw;
use super::grain::{
    Pointer, KIND_DESCRIPTOR, KIND_EXTENDED, KIND_LOGGED, KIND_MOVED, KIND_RESERVED,
};
use super::packed::Packed;
use super::reference::{self, TYPE_BLOCKS, TYPE_CHUNK};
use super::{
    BlockChecksum, ChunkDescriptor, DataBlockNo, DataBlocks, Extent, FileOffset, InodeNo, Logged,
    Parity, Volume,
};
use super::{Features, HolderNo, Reference, BLOCK, CHUNK, GROUP_BYTES, HOLDER_BLOCKS};
use super::{MAX_FILE_SIZE, SECTOR, SUB_BLOCK};
use crate::{Result, Structure};
use zerocopy::FromBytes;

/// Set in a pointer of the reserved kind, this bit makes it a pointer to lost blocks.
const LOST_BIT: u64 = 1 << 55;

/// Whole blocks of a file for which it has no grain of the persistent memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Remote {
    /// Where they start in the file.
    pub offset: FileOffset,
    /// The number of blocks, at least one.
    pub count: u32,
    /// Where they are.
    pub place: RemotePlace,
}

/// Where the blocks of a [`Remote`] are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RemotePlace {
    /// Nowhere yet. They are only preallocated, and read as zeros.
    Reserved,
    /// Nowhere any more: a repair has found that their contents are gone. Reading them fails until
    /// they are overwritten. They take no space on either device, and can occur without a data
    /// device.
    Lost,
    /// On a disk, from this block on.
    Disk(DataBlockNo),
    /// On a chip, as a part of one summary. What a short last block lacks reads as zeros.
    Log {
        /// The [`Logged::address`]. A whole [`Logged`] here would make every item larger.
        address: u64,
        /// The [`Logged::bytes`].
        bytes: u32,
    },
    /// In a holder, which other files can refer to as well.
    Shared {
        /// The holder.
        holder: HolderNo,
        /// The block of the holder at which they start.
        first: u32,
        /// The [`Reference::bytes`]. Only the last block can count for less than its size.
        bytes: u32,
    },
}

impl Remote {
    /// The most blocks of an item for moved or reserved contents: 512 MiB.
    pub const MOST_BLOCKS: u32 = 1 << 17;

    /// The most blocks of an item for lost contents: 4 TiB, so that a few items cover any file.
    pub const MOST_LOST_BLOCKS: u32 = 1 << 30;

    /// An item that records the loss of `count` blocks at `offset`.
    pub fn lost(offset: FileOffset, count: u32) -> Self {
        Self {
            offset,
            count,
            place: RemotePlace::Lost,
        }
    }

    /// An item that reserves `count` blocks of the data device for the file at `offset`.
    pub fn reserved(offset: FileOffset, count: u32) -> Self {
        Self {
            offset,
            count,
            place: RemotePlace::Reserved,
        }
    }

    /// The blocks of `extent` of a chip, at `offset`.
    pub fn in_log(offset: FileOffset, extent: Logged) -> Self {
        let Logged { address, bytes } = extent;
        Self {
            offset,
            count: extent.count(),
            place: RemotePlace::Log { address, bytes },
        }
    }

    /// The blocks at `offset` that `holder` has from its block `first` on, in so many `bytes`.
    pub fn shared(offset: FileOffset, holder: HolderNo, first: u32, bytes: u64) -> Self {
        let bytes = bytes.clamp(1, CHUNK).next_multiple_of(SECTOR) as u32;
        Self {
            offset,
            count: bytes.div_ceil(BLOCK as u32),
            place: RemotePlace::Shared {
                holder,
                first,
                bytes,
            },
        }
    }

    /// Its reference, if it is shared.
    pub fn reference(self) -> Option<Reference> {
        match self.place {
            RemotePlace::Shared {
                holder,
                first,
                bytes,
            } => Some(Reference {
                holder,
                first,
                count: self.count,
                bytes,
            }),
            _ => None,
        }
    }

    /// Whether a holder has its contents.
    #[inline(always)]
    pub fn is_shared(self) -> bool {
        matches!(self.place, RemotePlace::Shared { .. })
    }

    /// The bytes that it covers of the file.
    pub fn bytes(self) -> u64 {
        u64::from(self.count) * BLOCK
    }

    /// The bytes that it takes of the data device, or of a holder. Lost blocks count for their file
    /// as if they were still stored, because programs such as `tar --sparse` take a file without
    /// blocks for zeros, unread.
    pub fn stored(self) -> u64 {
        match self.place {
            RemotePlace::Log { bytes, .. } | RemotePlace::Shared { bytes, .. } => bytes.into(),
            _ => self.bytes(),
        }
    }

    /// Where it ends in the file.
    pub fn end(self) -> FileOffset {
        self.offset.plus(self.bytes())
    }

    /// Whether its contents are known to be gone.
    pub fn is_lost(self) -> bool {
        self.place == RemotePlace::Lost
    }

    /// Whether it has been written, so that it does not simply read as zeros.
    pub fn is_moved(self) -> bool {
        self.place != RemotePlace::Reserved
    }

    /// The address of the first block on the data device, unless the blocks have no place there.
    pub fn address(self) -> Option<u64> {
        match self.place {
            RemotePlace::Reserved | RemotePlace::Lost | RemotePlace::Shared { .. } => None,
            RemotePlace::Disk(first) => Some(first.address()),
            RemotePlace::Log { address, .. } => Some(address),
        }
    }

    /// Its blocks, if it is on a disk.
    pub fn blocks(self) -> Option<DataBlocks> {
        let RemotePlace::Disk(first) = self.place else {
            return None;
        };
        Some(DataBlocks {
            first,
            count: self.count,
        })
    }

    /// Its extent, if it is on a chip.
    pub fn logged(self) -> Option<Logged> {
        let RemotePlace::Log { address, bytes } = self.place else {
            return None;
        };
        Some(Logged { address, bytes })
    }

    /// Up to `count` of its blocks, after the first `skip`, if there are any.
    pub fn part(self, skip: u32, count: u32) -> Option<Self> {
        let count = Some(self.count.saturating_sub(skip).min(count)).filter(|&count| count > 0)?;
        let offset = self.offset.plus(u64::from(skip) * BLOCK);
        Some(match self.place {
            RemotePlace::Reserved | RemotePlace::Lost => Self {
                offset,
                count,
                ..self
            },
            RemotePlace::Disk(first) => Self {
                offset,
                count,
                place: RemotePlace::Disk(first.plus(skip)),
            },
            RemotePlace::Log { address, bytes } => {
                Self::in_log(offset, Logged { address, bytes }.part(skip, count))
            }
            RemotePlace::Shared { holder, first, .. } => {
                let rest = self.stored().saturating_sub(u64::from(skip) * BLOCK);
                Self::shared(
                    offset,
                    holder,
                    first + skip,
                    rest.min(u64::from(count) * BLOCK),
                )
            }
        })
    }

    /// The parts before `offset` and from there on, cut at the first block boundary not before it.
    #[inline(never)]
    pub fn cut(self, offset: FileOffset) -> (Option<Self>, Option<Self>) {
        let kept = offset
            .since(self.offset)
            .div_ceil(BLOCK)
            .min(self.count.into()) as u32;
        (self.part(0, kept), self.part(kept, u32::MAX))
    }

    /// Joins this item and `next` into one, if possible. On a chip, `next` must be an extension: a
    /// part of a summary that does not start the summary.
    #[inline(never)]
    pub fn join(self, next: Self, is_extension: bool) -> Option<Self> {
        let count = self.count + next.count;
        let joined = match (self.logged(), next.logged()) {
            (Some(first), Some(next)) => {
                let extent = Logged {
                    bytes: first.bytes + next.bytes,
                    ..first
                };
                is_extension.then_some(Self::in_log(self.offset, extent))?
            }
            _ => match self.reference() {
                Some(it) => Self::shared(
                    self.offset,
                    it.holder,
                    it.first,
                    self.stored() + next.stored(),
                ),
                None => Self { count, ..self },
            },
        };
        let is_both = joined.cut(next.offset) == (Some(self), Some(next));
        (is_both && count <= Self::MOST_BLOCKS).then_some(joined)
    }

    #[inline(never)]
    fn decode(raw: &Raw, owner: InodeNo, volume: &Volume) -> Result<Self> {
        let (this, pointer) = (Structure::FileMap(owner), raw.pointer.get());
        let (offset, superblock) = (FileOffset(raw.offset.get() * SUB_BLOCK), &volume.superblock);
        let count = (pointer >> 3) as u32 % Self::MOST_BLOCKS + 1;
        let remote = match pointer & 7 {
            KIND_MOVED => {
                let first = DataBlockNo(pointer >> 20);
                let disk = superblock
                    .disk()
                    .filter(|it| it.contains(DataBlocks { first, count }));
                disk.map(|_| Self {
                    offset,
                    count,
                    place: RemotePlace::Disk(first),
                })
            }
            KIND_RESERVED if pointer >> 20 == 0 => {
                superblock.data().map(|_| Self::reserved(offset, count))
            }
            KIND_RESERVED if pointer >> 33 == LOST_BIT >> 33 => {
                let count = (pointer >> 3) as u32 % Self::MOST_LOST_BLOCKS + 1;
                let is_allowed = superblock.features.incompat & Features::LOST_CONTENTS != 0;
                is_allowed.then_some(Self::lost(offset, count))
            }
            KIND_LOGGED => {
                let extent = Logged::decode(pointer >> 13, pointer >> 3);
                let chip = superblock.chip().filter(|chip| chip.contains(extent));
                chip.map(|_| Self::in_log(offset, extent))
            }
            _ => None,
        };
        let remote = remote.ok_or(this.invalid("a pointer is impossible"))?;
        let placed =
            remote.offset == remote.offset.block_start() && remote.end().0 <= MAX_FILE_SIZE;
        this.require(placed, "an extent is misplaced")
            .map(|()| remote)
    }

    /// Decodes the reference to blocks that lies at `offset` of a map, if it is valid.
    fn decode_shared(offset: FileOffset, detail: u32, holder: HolderNo) -> Option<Self> {
        let (first, sectors) = (detail % HOLDER_BLOCKS, detail / HOLDER_BLOCKS + 1);
        let this = Self::shared(offset, holder, first, u64::from(sectors) * SECTOR);
        let is_placed = offset == offset.block_start() && this.end().0 <= MAX_FILE_SIZE;
        (is_placed && first + this.count <= HOLDER_BLOCKS).then_some(this)
    }

    #[inline(never)]
    fn encode(self) -> [u8; 12] {
        let count = u64::from(self.count - 1) << 3;
        let pointer = match self.place {
            RemotePlace::Reserved => KIND_RESERVED | count,
            RemotePlace::Lost => KIND_RESERVED | count | LOST_BIT,
            RemotePlace::Disk(first) => KIND_MOVED | count | first.0 << 20,
            RemotePlace::Log { address, bytes } => {
                let (first, size) = Logged { address, bytes }.encode();
                KIND_LOGGED | size << 3 | first << 13
            }
            RemotePlace::Shared { holder, first, .. } => {
                let sectors = (self.stored() / SECTOR) as u32;
                let detail = first + sectors.saturating_sub(1) * HOLDER_BLOCKS;
                return reference::encode(self.offset, TYPE_BLOCKS, detail, holder);
            }
        };
        zerocopy::transmute!(Raw {
            offset: Packed::new(Extent::key(self.offset)),
            pointer: Pointer::new(pointer),
        })
    }
}

/// An item of a file map.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MapItem {
    /// In the persistent memory.
    Local(Extent),
    /// On the data device, shared, or lost.
    Remote(Remote),
    /// The descriptor of a chunk. It takes no space, and is in no range of the file.
    ChunkDescriptor(ChunkDescriptor),
    /// The parity block of a chunk. It is in no range of the file.
    Parity(Parity),
    /// The checksum of a block. It takes no space, and is in no range of the file.
    Checksum(BlockChecksum),
}

impl MapItem {
    /// Decodes an item of the map of `owner`.
    #[inline(always)]
    pub fn decode(item: &[u8], owner: InodeNo, volume: &Volume) -> Result<Self> {
        match Raw::read_from_bytes(item) {
            Ok(raw) if raw.pointer.get() & 7 >= KIND_MOVED => match raw.pointer.get() & 7 {
                KIND_DESCRIPTOR => ChunkDescriptor::decode(&raw, owner, volume),
                _ => Remote::decode(&raw, owner, volume).map(Self::Remote),
            },
            Ok(raw) if raw.pointer.get() & 7 == KIND_EXTENDED => Self::decode_extended(&raw, owner),
            _ => Extent::decode(item, owner, volume).map(Self::Local),
        }
    }

    /// Decodes an item whose pointer names its own type.
    #[inline(never)]
    fn decode_extended(raw: &Raw, owner: InodeNo) -> Result<Self> {
        let (kind, detail, holder) = reference::decode(raw.pointer);
        let offset = FileOffset(raw.offset.get() * SUB_BLOCK);
        let item = match kind {
            TYPE_BLOCKS => Remote::decode_shared(offset, detail, holder).map(Self::Remote),
            TYPE_CHUNK => {
                ChunkDescriptor::decode_shared(offset, detail, holder).map(Self::ChunkDescriptor)
            }
            _ => return BlockChecksum::decode(raw, owner).map(Self::Checksum),
        };
        item.filter(|_| holder.inode().is_valid() && holder.inode() != owner)
            .ok_or(Structure::FileMap(owner).invalid("a reference is impossible or misplaced"))
    }

    /// Encodes the item as the file map stores it.
    #[inline(always)]
    pub fn encode(self) -> [u8; 12] {
        match self {
            Self::Local(extent) => extent.encode(),
            Self::Remote(remote) => remote.encode(),
            Self::ChunkDescriptor(descriptor) => descriptor.encode(),
            Self::Parity(parity) => parity.encode(),
            Self::Checksum(checksum) => checksum.encode(),
        }
    }

    /// The extent in the persistent memory, if this item is one.
    pub fn local(self) -> Option<Extent> {
        match self {
            Self::Local(extent) => Some(extent),
            _ => None,
        }
    }

    /// The chunk descriptor, if this item is one.
    pub fn descriptor(self) -> Option<ChunkDescriptor> {
        match self {
            Self::ChunkDescriptor(descriptor) => Some(descriptor),
            _ => None,
        }
    }

    /// The parity of a chunk, if this item names one.
    pub fn parity(self) -> Option<Parity> {
        match self {
            Self::Parity(parity) => Some(parity),
            _ => None,
        }
    }

    /// Its reference, if it stands for shared contents.
    pub fn reference(self) -> Option<Reference> {
        match self {
            Self::Remote(remote) => remote.reference(),
            Self::ChunkDescriptor(descriptor) => descriptor.reference(),
            _ => None,
        }
    }

    /// This reference, for contents that start at `offset` of a file.
    pub fn reference_at(mut self, offset: FileOffset) -> Self {
        if let Self::ChunkDescriptor(descriptor) = &mut self {
            descriptor.start = offset;
        }
        self.at(offset)
    }

    /// The bytes that it adds to the space of its file.
    pub fn stored(self) -> u64 {
        match self {
            Self::Local(extent) => u64::from(extent.grain.space()) * SUB_BLOCK,
            Self::Remote(remote) => remote.stored(),
            Self::ChunkDescriptor(it) => it.reference().map_or(0, |it| it.bytes.into()),
            Self::Parity(_) => BLOCK,
            Self::Checksum(_) => 0,
        }
    }

    /// The range of the file that it holds, or the chunk that it describes.
    pub fn range_in_file(self) -> core::ops::Range<FileOffset> {
        (self.chunk()).map_or(self.offset()..self.end(), |start| start..start.plus(CHUNK))
    }

    /// For a chunk descriptor, a parity item or a checksum, the start of its chunk.
    pub fn chunk(self) -> Option<FileOffset> {
        match self {
            Self::ChunkDescriptor(ChunkDescriptor { start, .. })
            | Self::Parity(Parity { start, .. }) => Some(start),
            Self::Checksum(checksum) => Some(checksum.start.chunk_start()),
            Self::Local(_) | Self::Remote(_) => None,
        }
    }

    /// Where it starts in the file.
    pub fn offset(self) -> FileOffset {
        match self {
            Self::Local(Extent { offset, .. }) | Self::Remote(Remote { offset, .. }) => offset,
            Self::ChunkDescriptor(descriptor) => descriptor.start.of_descriptor(),
            Self::Parity(parity) => parity.start.of_parity(),
            Self::Checksum(checksum) => checksum.start.of_checksum(),
        }
    }

    /// Where it ends in the file.
    pub fn end(self) -> FileOffset {
        match self {
            Self::Local(extent) => extent.end(),
            Self::Remote(remote) => remote.end(),
            Self::ChunkDescriptor(_) | Self::Parity(_) => self.offset().plus(BLOCK),
            Self::Checksum(_) => self.offset().plus(SUB_BLOCK),
        }
    }

    /// Whether it is only preallocated.
    pub fn is_unwritten(self) -> bool {
        match self {
            Self::Local(extent) => extent.unwritten,
            Self::Remote(remote) => !remote.is_moved(),
            Self::ChunkDescriptor(_) | Self::Parity(_) | Self::Checksum(_) => false,
        }
    }

    /// This item with its space unchanged, moved to `offset` of the file.
    pub fn at(self, offset: FileOffset) -> Self {
        match self {
            Self::Local(extent) => Self::Local(Extent { offset, ..extent }),
            Self::Remote(remote) => Self::Remote(Remote { offset, ..remote }),
            Self::ChunkDescriptor(_) | Self::Parity(_) | Self::Checksum(_) => self,
        }
    }

    /// See [`Extent::cut`].
    pub fn cut(self, offset: FileOffset) -> (Option<Self>, Option<Self>) {
        match self {
            Self::Local(extent) => {
                let (before, after) = extent.cut(offset);
                (before.map(Self::Local), after.map(Self::Local))
            }
            Self::Remote(remote) => {
                let (before, after) = remote.cut(offset);
                (before.map(Self::Remote), after.map(Self::Remote))
            }
            Self::ChunkDescriptor(_) | Self::Parity(_) | Self::Checksum(_)
                if offset <= self.offset() =>
            {
                (None, Some(self))
            }
            Self::ChunkDescriptor(_) | Self::Parity(_) | Self::Checksum(_) => (Some(self), None),
        }
    }

    /// The range of the file around `offset`, which it must cover, that can be freed at once: what
    /// it has in one group, or in one item of the allocation table.
    pub fn unit_around(self, offset: FileOffset) -> core::ops::Range<FileOffset> {
        let address = match self {
            Self::Local(extent) => extent.grain.address(),
            Self::Remote(Remote {
                place: RemotePlace::Disk(first),
                ..
            }) => first.address(),
            _ => return self.offset()..self.end(),
        };
        let inside = (address + offset.since(self.offset())) % GROUP_BYTES;
        let start = FileOffset(offset.0.saturating_sub(inside));
        start.max(self.offset())..offset.plus(GROUP_BYTES - inside).min(self.end())
    }
}
