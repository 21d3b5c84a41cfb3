// SPDX-License-Identifier: GPL-2.0

//! What the space map of a filesystem reports: each extent of the device, and what it is for.
//!
//! The structures have fixed layouts, because [`crate::ioctl`] hands them to programs.

use crate::format::{FileOffset, Grain, Inode, Reference, Remote, BLOCK, SUB_BLOCK};
use crate::Result;
use zerocopy_derive::*;

/// The most pieces that one step of a space map gives.
pub const MAX_STEP_PIECES: usize = 1280;

/// What a [`Piece`] is for. The numbers never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Free space.
    Free = 0,
    /// The contents of a file or a symlink.
    Data = 1,
    /// Inodes.
    Inodes = 2,
    /// A node of a file map.
    FileMap = 3,
    /// A node of a directory.
    Directory = 4,
    /// The block bitmap, the sub-block table, the quota table, or the inode translation table with
    /// its map.
    Tables = 5,
    /// The superblocks and the journal.
    Journal = 6,
    /// Extended attributes.
    Xattrs = 7,
    /// Blocks of a file that are only preallocated.
    Preallocated = 8,
    /// Contents that are on the data device. The address is on that device too.
    Moved = 9,
    /// Blocks of the data device that a file has preallocated. They have no address.
    Reserved = 10,
    /// A marker that takes no space: the pieces of a regular file follow, and the offset is the
    /// file's size. Only a filesystem with a data device reports it.
    File = 11,
    /// The parity of a chunk, the replica of an inode, or the second copy of a mirrored run.
    Parity = 12,
    /// A marker that takes no space: an inode holds contents, and the offset is how many bytes.
    Inline = 13,
    /// Any grain of a compression dictionary.
    Dictionary = 14,
    /// A marker that takes no space: a file refers to shared contents at the offset, and counts the
    /// used bytes for them. The address is the inode number of their holder.
    Shared = 15,
    /// A marker that takes no space: the pieces of a holder of shared contents follow. The address
    /// is its inode number, and the used bytes are all that it takes besides its inode.
    Holder = 16,
    /// Like [`Self::Shared`], for contents of which some are on the data device.
    SharedMoved = 17,
}

impl Purpose {
    const ALL: [Self; 18] = [
        Self::Free,
        Self::Data,
        Self::Inodes,
        Self::FileMap,
        Self::Directory,
        Self::Tables,
        Self::Journal,
        Self::Xattrs,
        Self::Preallocated,
        Self::Moved,
        Self::Reserved,
        Self::File,
        Self::Parity,
        Self::Inline,
        Self::Dictionary,
        Self::Shared,
        Self::Holder,
        Self::SharedMoved,
    ];

    /// Whether such a piece is a part of the persistent memory.
    pub fn is_local(self) -> bool {
        !matches!(
            self,
            Self::Moved
                | Self::Reserved
                | Self::File
                | Self::Inline
                | Self::Shared
                | Self::Holder
                | Self::SharedMoved
        )
    }
}

/// The size class of a grain. The numbers never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GrainSize {
    /// A run of sub-blocks.
    SubBlock = 0,
    /// One block.
    Block = 1,
    /// Several blocks.
    LargeBlock = 2,
}

impl GrainSize {
    /// Every size class, from small to large.
    pub const ALL: [Self; 3] = [Self::SubBlock, Self::Block, Self::LargeBlock];
}

/// A grain. All the free sub-blocks of a block count as one, at the address of that block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Piece {
    /// Where it is on the device.
    pub address: u64,
    /// For data and preallocated blocks, where it is in its file.
    pub offset: u64,
    /// Its size.
    pub bytes: u32,
    /// How many of the piece's bytes are in use. Only data and inodes can use fewer than all.
    pub used: u32,
    purpose: u32,
    size: u32,
}

impl Piece {
    pub(crate) fn new(grain: Grain, purpose: Purpose) -> Self {
        let size = match grain {
            Grain::Run(_) => GrainSize::SubBlock,
            Grain::Blocks(blocks) if blocks.count == 1 => GrainSize::Block,
            Grain::Blocks(_) => GrainSize::LargeBlock,
        };
        let (address, bytes) = (grain.address(), grain.bytes() as u32);
        Self {
            address,
            offset: 0,
            bytes,
            used: bytes,
            purpose: purpose as u32,
            size: size as u32,
        }
    }

    /// Reports `grain`, with its second copy if it has one.
    pub(crate) fn report(
        grain: Grain,
        purpose: Purpose,
        report: &mut impl FnMut(Self) -> Result,
    ) -> Result {
        report(Self::new(grain, purpose))?;
        let purpose = if purpose == Purpose::Free {
            purpose
        } else {
            Purpose::Parity
        };
        Self::second_copy(grain, purpose).map_or(Ok(()), report)
    }

    /// The piece for the second copy of `grain`, if it is mirrored.
    pub(crate) fn second_copy(grain: Grain, purpose: Purpose) -> Option<Self> {
        grain.mirror().map(|mirror| Self {
            address: mirror.second,
            ..Self::new(grain, purpose)
        })
    }

    /// The `grain` at `offset` of a file that ends at `end`.
    pub(crate) fn data(grain: Grain, offset: FileOffset, end: FileOffset) -> Self {
        let used = end.since(offset).min(grain.bytes()) as u32;
        Self {
            offset: offset.0,
            used,
            ..Self::new(grain, Purpose::Data)
        }
    }

    /// The preallocated `grain` at `offset` of a file.
    pub(crate) fn preallocated(grain: Grain, offset: FileOffset) -> Self {
        Self {
            offset: offset.0,
            ..Self::new(grain, Purpose::Preallocated)
        }
    }

    /// The blocks of `remote`, of a file that ends at `end`.
    pub(crate) fn remote(remote: Remote, end: FileOffset) -> Self {
        let (purpose, used) = match remote.is_moved() {
            true => (
                Purpose::Moved,
                end.since(remote.offset).min(remote.stored()),
            ),
            false => (Purpose::Reserved, remote.stored()),
        };
        let size = match remote.stored() {
            ..BLOCK => GrainSize::SubBlock,
            BLOCK => GrainSize::Block,
            _ => GrainSize::LargeBlock,
        };
        Self {
            address: remote.address().unwrap_or(0),
            offset: remote.offset.0,
            bytes: remote.stored() as u32,
            used: used as u32,
            purpose: purpose as u32,
            size: size as u32,
        }
    }

    /// The marker that comes before the pieces of a file that ends at `end`.
    pub(crate) fn file(end: FileOffset) -> Self {
        Self {
            address: 0,
            offset: end.0,
            bytes: 0,
            used: 0,
            purpose: Purpose::File as u32,
            size: 0,
        }
    }

    /// The marker for an inode that holds so many `bytes` of contents.
    pub(crate) fn inline(bytes: u64) -> Self {
        Self {
            purpose: Purpose::Inline as u32,
            ..Self::file(FileOffset(bytes))
        }
    }

    /// The marker for `reference`, which a file has at `offset`. It says whether the holder
    /// `has_moved` any of the contents to the data device.
    pub(crate) fn shared(reference: Reference, offset: FileOffset, has_moved: bool) -> Self {
        let purpose = if has_moved {
            Purpose::SharedMoved
        } else {
            Purpose::Shared
        };
        Self {
            address: reference.holder.inode().0,
            used: reference.bytes,
            purpose: purpose as u32,
            ..Self::file(offset)
        }
    }

    /// The marker that comes before the pieces of `holder`.
    pub(crate) fn holder(holder: &Inode) -> Self {
        Self {
            address: holder.number.0,
            used: (holder.sub_blocks * SUB_BLOCK) as u32,
            purpose: Purpose::Holder as u32,
            ..Self::file(FileOffset(0))
        }
    }

    /// This piece, as a part of a dictionary.
    pub(crate) fn of_dictionary(self) -> Self {
        Self {
            offset: 0,
            used: self.bytes,
            purpose: Purpose::Dictionary as u32,
            ..self
        }
    }

    pub(crate) fn with_used(self, used: u32) -> Self {
        Self { used, ..self }
    }

    /// What the piece is for, or `None` for a purpose that only a newer grainfs knows.
    pub fn purpose(&self) -> Option<Purpose> {
        Purpose::ALL.get(self.purpose as usize).copied()
    }

    /// The piece's size class, or `None` for a class that only a newer grainfs knows.
    pub fn size(&self) -> Option<GrainSize> {
        GrainSize::ALL.get(self.size as usize).copied()
    }
}

/// How far a listing of the space map has got. It starts as all zeros, and any value is safe.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Cursor {
    pub(crate) stage: u32,
    pub(crate) lane: u32,
    /// A group, or the rank of an inode number in its lane.
    pub(crate) item: u64,
    /// The key of the next leaf.
    pub(crate) key: u64,
    /// Which of an inode's trees holds the next leaf.
    pub(crate) part: u64,
}
