// SPDX-License-Identifier: GPL-2.0

//! Adding up the pieces of a space map: by what they are for, and by where they are.

use grainfs_engine::format::{BLOCK, SUB_BLOCK};
use grainfs_engine::space_map::{GrainSize, Piece, Purpose};

/// What a byte of the device is used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Use {
    Data,
    /// The unused part of a file's grain, past the end of the file.
    Slack,
    Preallocated,
    Inodes,
    FileMaps,
    Directories,
    Xattrs,
    Parity,
    Dictionaries,
    Tables,
    Journal,
    FreeInodeSlots,
    Free,
    /// Something that only a newer grainfs knows.
    Other,
}

impl Use {
    /// Every use, with its key in JSON.
    pub const ALL: [(Self, &'static str); 14] = [
        (Self::Data, "data"),
        (Self::Slack, "slack"),
        (Self::Preallocated, "preallocated"),
        (Self::Inodes, "inodes"),
        (Self::FileMaps, "file_maps"),
        (Self::Directories, "directories"),
        (Self::Xattrs, "xattrs"),
        (Self::Parity, "parity"),
        (Self::Dictionaries, "dictionaries"),
        (Self::Tables, "tables"),
        (Self::Journal, "journal"),
        (Self::FreeInodeSlots, "free_inode_slots"),
        (Self::Free, "free"),
        (Self::Other, "other"),
    ];

    /// The JSON key of this use.
    pub fn key(self) -> &'static str {
        Self::ALL[self as usize].1
    }

    /// Returns the use and the size of the used part of `piece`, and of the rest of the piece. Both
    /// sizes are 0 if the piece is not in the persistent memory.
    pub fn of(piece: &Piece) -> [(Self, u64); 2] {
        let (used, rest) = match piece.purpose() {
            Some(Purpose::Data) => (Self::Data, Self::Slack),
            Some(Purpose::Inodes) => (Self::Inodes, Self::FreeInodeSlots),
            Some(Purpose::FileMap) => (Self::FileMaps, Self::Slack),
            Some(Purpose::Directory) => (Self::Directories, Self::Slack),
            Some(Purpose::Tables) => (Self::Tables, Self::Slack),
            Some(Purpose::Journal) => (Self::Journal, Self::Slack),
            Some(Purpose::Xattrs) => (Self::Xattrs, Self::Slack),
            Some(Purpose::Parity) => (Self::Parity, Self::Slack),
            Some(Purpose::Dictionary) => (Self::Dictionaries, Self::Slack),
            Some(Purpose::Preallocated) => (Self::Preallocated, Self::Slack),
            Some(Purpose::Free) => (Self::Free, Self::Free),
            Some(
                Purpose::Moved
                | Purpose::Reserved
                | Purpose::File
                | Purpose::Inline
                | Purpose::Shared
                | Purpose::SharedMoved
                | Purpose::Holder,
            ) => return [(Self::Other, 0); 2],
            None => (Self::Other, Self::Other),
        };
        Self::split(piece, used, rest)
    }

    fn split(piece: &Piece, used: Self, rest: Self) -> [(Self, u64); 2] {
        [
            (used, piece.used.into()),
            (rest, piece.bytes.saturating_sub(piece.used).into()),
        ]
    }
}

/// Whether `piece` is a part of the persistent memory.
pub fn is_local(piece: &Piece) -> bool {
    piece.purpose().is_none_or(Purpose::is_local)
}

/// The key in JSON of a size of grain.
pub fn grain_key(size: GrainSize) -> &'static str {
    ["sub_block", "block", "large_block"][size as usize]
}

/// Bytes by use and by size of grain.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage([[u64; GrainSize::ALL.len()]; Use::ALL.len()]);

impl Usage {
    /// Counts `piece`.
    pub fn add(&mut self, piece: &Piece) {
        self.count(piece, Use::of(piece));
    }

    fn count(&mut self, piece: &Piece, uses: [(Use, u64); 2]) {
        for (purpose, bytes) in uses {
            self.0[purpose as usize][piece.size().unwrap_or(GrainSize::Block) as usize] += bytes;
        }
    }

    /// The bytes of `purpose` in grains of `size`.
    pub fn get(&self, purpose: Use, size: GrainSize) -> u64 {
        self.0[purpose as usize][size as usize]
    }

    /// The bytes of `purpose`.
    pub fn of(&self, purpose: Use) -> u64 {
        self.0[purpose as usize].iter().sum()
    }

    /// The bytes that describe files: inodes, the nodes of every tree, parity and dictionaries. The
    /// block bitmap, the sub-block table and the journal depend on the size of the device, and are
    /// not among them.
    pub fn metadata(&self) -> u64 {
        let trees = [
            Use::Inodes,
            Use::FileMaps,
            Use::Directories,
            Use::Xattrs,
            Use::Parity,
            Use::Dictionaries,
        ];
        trees.map(|it| self.of(it)).iter().sum::<u64>() + self.get(Use::Tables, GrainSize::SubBlock)
    }

    /// The sum of the bytes of every use.
    pub fn total(&self) -> u64 {
        self.0.as_flattened().iter().sum()
    }
}

/// The totals of a space map for shared contents, on both devices.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sharing {
    /// The ranges of files whose contents are in a holder.
    pub references: u64,
    /// The bytes that those ranges count for their files.
    pub referenced_bytes: u64,
    /// The holders.
    pub holders: u64,
    /// The bytes that the holders take, with their inodes.
    pub stored_bytes: u64,
}

impl Sharing {
    /// Counts `piece`.
    pub fn add(&mut self, piece: &Piece) {
        if is_reference(piece) {
            self.references += 1;
            self.referenced_bytes += u64::from(piece.used);
        } else if piece.purpose() == Some(Purpose::Holder) {
            self.holders += 1;
            self.stored_bytes += u64::from(piece.used) + SUB_BLOCK;
        }
    }

    /// The bytes that the files count, and that are not stored.
    pub fn saved_bytes(&self) -> u64 {
        self.referenced_bytes.saturating_sub(self.stored_bytes)
    }
}

/// Whether `piece` marks a range of a file whose contents are in a holder.
pub fn is_reference(piece: &Piece) -> bool {
    matches!(
        piece.purpose(),
        Some(Purpose::Shared | Purpose::SharedMoved)
    )
}

/// The device as a row of equal cells.
pub struct Cells {
    /// The bytes of a cell: a power of two, and at least a block.
    pub cell_bytes: u64,
    /// The usage of each cell.
    pub cells: Vec<Usage>,
}

impl Cells {
    /// Up to `most` empty cells for a device of `bytes`.
    pub fn new(bytes: u64, most: u64) -> Self {
        let cell_bytes = bytes.div_ceil(most).next_power_of_two().max(BLOCK);
        Self {
            cell_bytes,
            cells: vec![Usage::default(); bytes.div_ceil(cell_bytes) as usize],
        }
    }

    /// Counts `piece`, in each cell that it reaches into, if it is a part of the persistent memory.
    pub fn add(&mut self, piece: Piece) {
        self.spread(piece, Use::of);
    }

    /// Counts `piece`, in each cell that it reaches into, if it is on the data device.
    pub fn add_moved(&mut self, piece: Piece) {
        if piece.purpose() == Some(Purpose::Moved) {
            self.spread(piece, |part| Use::split(part, Use::Data, Use::Slack));
        }
    }

    fn spread(&mut self, mut piece: Piece, uses: fn(&Piece) -> [(Use, u64); 2]) {
        while let Some(cell) = self
            .cells
            .get_mut((piece.address / self.cell_bytes) as usize)
            .filter(|_| piece.bytes > 0)
        {
            let room = self.cell_bytes - piece.address % self.cell_bytes;
            let mut part = piece;
            part.bytes = u64::from(piece.bytes).min(room) as u32;
            part.used = piece.used.min(part.bytes);
            cell.count(&part, uses(&part));
            piece.address += room;
            (piece.bytes, piece.used) = (piece.bytes - part.bytes, piece.used - part.used);
        }
    }
}
