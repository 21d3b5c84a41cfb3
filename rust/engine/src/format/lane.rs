// SPDX-License-Identifier: GPL-2.0

//! A journal lane: a ring of 64 heads, one cache line each, and 28 KiB for redo logs.
//!
//! A head and its log are one record, and every commit writes the next. A head also carries the
//! lane's counts and the root of its inode translation table, so these move round the ring and wear
//! no fixed line.
//!
//! A ring can still hold heads of the undo journal that version 1 was released with. They are read,
//! and never written.

use super::checksum::{Checksum, Tag};
use super::grain::Pointer;
use super::inode_table::{decode_link, encode_link};
use super::packed::Packed;
use super::{InodeNo, InodeTable, LaneNo, Root, TableEntry, View, Volume, BLOCK};
use crate::{Result, Structure};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromZeros, IntoBytes};
use zerocopy_derive::*;

/// The room for logs in a lane.
pub const LOG_BYTES: usize = 7 * BLOCK as usize;
/// A redo log starts at a multiple of this many bytes.
pub const LOG_ALIGNMENT: usize = 128;

/// The status of a head whose fence may not have been passed.
const PENDING: u8 = b'P';
/// The status of a head whose fence has been passed.
const CONFIRMED: u8 = b'C';

const UNDO_LIVE: [u8; 4] = *b"LIVE";
const UNDO_DONE: [u8; 4] = *b"done";
const VOID: [u8; 4] = *b"void";

/// The bits of a head's second word that hold its sequence number.
const SEQUENCE_BITS: u32 = 52;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawState {
    used_blocks: U32,
    inode_blocks: U32,
    free_sub_blocks: Packed<5>,
    table_level: u8,
    table_pointer: Pointer,
    first_orphans: U32,
    inodes: Packed<5>,
    divided_blocks: U32,
    /// The inode number of an orphan that the table does not mark, or 0 for none.
    newest_orphan: Packed<5>,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Raw {
    /// Covers the bytes after the status, and is stored in one atomic word with the status.
    checksum: U32,
    status: u8,
    /// The sequence number less the horizon.
    lag: Packed<3>,
    /// The sequence number, and above it the words of the log.
    sequence: U64,
    log_checksum: U32,
    contents_checksum: U32,
    state: RawState,
    /// Where the log starts, in units of [`LOG_ALIGNMENT`].
    log_start: u8,
}
const _: () = assert!(size_of::<Raw>() == Head::BYTES);

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawUndo {
    /// Covers the bytes after the status.
    checksum: U32,
    status: [u8; 4],
    sequence: U64,
    log_checksum: U32,
    log_start: U16,
    log_len: U16,
    state: RawState,
    reserved: u8,
}
const _: () = assert!(size_of::<RawUndo>() == Head::BYTES);

impl Raw {
    fn compute_checksum(&self, volume: &Volume, address: u64) -> u32 {
        let covered = self.as_bytes().split_at(core::mem::offset_of!(Self, lag)).1;
        volume.checksum(Tag::Head, address).over(covered).value()
    }
}

impl RawUndo {
    fn is_intact(&self, volume: &Volume, address: u64) -> bool {
        let covered = self.as_bytes().split_at(8).1;
        self.checksum.get()
            == volume
                .checksum(Tag::UndoHead, address)
                .over(covered)
                .value()
    }
}

/// What a lane knows of the filesystem.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LaneState {
    /// Blocks taken less blocks freed through this lane. Only the wrapping sum over the lanes
    /// means anything.
    pub used_blocks: u32,
    /// This lane's share of the wrapping sum of free sub-blocks in divided blocks, in 40 bits.
    pub free_sub_blocks: u64,
    /// This lane's share of the wrapping sum of divided blocks.
    pub divided_blocks: u32,
    /// The inode blocks in its table.
    pub inode_blocks: u32,
    /// The inodes in its table.
    pub inodes: u64,
    /// The root of its inode translation table.
    pub table: Root,
    /// The first entry with orphans in the lane's inode translation table.
    pub first_orphans: Option<u32>,
    /// An orphan that the table does not mark.
    pub newest_orphan: Option<InodeNo>,
}

impl LaneState {
    /// A lane that has done nothing.
    pub const EMPTY: Self = Self {
        used_blocks: 0,
        free_sub_blocks: 0,
        divided_blocks: 0,
        inode_blocks: 0,
        inodes: 0,
        table: Root::EMPTY,
        first_orphans: None,
        newest_orphan: None,
    };

    fn decode(raw: &RawState, volume: &Volume, lane: LaneNo) -> Result<Self> {
        let this = Structure::Lane(lane);
        let table = Root::of_pointer::<InodeTable>(raw.table_level, raw.table_pointer);
        let newest_orphan = Some(InodeNo(raw.newest_orphan.get())).filter(|orphan| orphan.0 != 0);
        let is_own = |orphan: InodeNo| {
            orphan.is_valid() && TableEntry::locate(orphan, &volume.superblock).0 == lane
        };
        this.require(
            newest_orphan.is_none_or(is_own),
            "its newest orphan is not its own",
        )?;
        Ok(Self {
            used_blocks: raw.used_blocks.get(),
            free_sub_blocks: raw.free_sub_blocks.get(),
            divided_blocks: raw.divided_blocks.get(),
            inode_blocks: raw.inode_blocks.get(),
            inodes: raw.inodes.get(),
            table: table.ok_or(this.invalid("its inode translation table is too deep"))?,
            first_orphans: decode_link(raw.first_orphans),
            newest_orphan,
        })
    }

    #[inline(always)]
    fn encode(&self) -> RawState {
        RawState {
            used_blocks: self.used_blocks.into(),
            inode_blocks: self.inode_blocks.into(),
            free_sub_blocks: Packed::new(self.free_sub_blocks),
            table_level: self.table.level,
            table_pointer: self.table.pointer::<InodeTable>(),
            first_orphans: encode_link(self.first_orphans),
            inodes: Packed::new(self.inodes),
            divided_blocks: self.divided_blocks.into(),
            newest_orphan: Packed::new(self.newest_orphan.map_or(0, |orphan| orphan.0)),
        }
    }
}

/// The head of a record, apart from the [`LaneState`] that it carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Head {
    /// The record's place in the order of replay. It is above that of every earlier record of the
    /// lane, and of every earlier record that touches the same bytes.
    pub sequence: u64,
    /// Every record of any lane with a sequence number up to this one is durable in place, and must
    /// not be replayed.
    pub horizon: u64,
    /// Where the log starts in the lane's room for logs.
    pub log_start: usize,
    /// The size of the log.
    pub log_len: usize,
    /// The checksum of the log.
    pub log_checksum: u32,
    /// The checksum of the new contents that the log lists as [`super::EntryKind::Checked`].
    pub contents_checksum: u32,
}

/// What a place in the ring holds.
#[derive(Clone, Copy, Debug)]
pub enum HeadSlot {
    /// The head of a record that has been committed.
    Confirmed(Head, LaneState),
    /// The head of a record that a crash may have left without its log or its contents.
    Pending(Head, LaneState),
    /// The head of a transaction of the undo journal that may be partly applied.
    Undo(Head),
    /// A head that was cut off while being written, or whose record recovery has dropped.
    Void,
    /// Something that no power cut explains.
    Damaged,
}

impl Head {
    /// The size of a head.
    pub const BYTES: usize = 64;
    /// The number of heads in the ring.
    pub const RING: usize = 64;
    /// Every sequence number is below this limit.
    pub const LIMIT: u64 = 1 << SEQUENCE_BITS;
    /// The most by which a sequence number can be above its horizon.
    pub const MOST_LAG: u64 = (1 << 24) - 1;
    /// The offset of the status in a head, and the byte there that confirms it.
    pub const CONFIRMATION: (u64, [u8; 1]) =
        (core::mem::offset_of!(Raw, status) as u64, [CONFIRMED]);

    /// The address of the head at `place`, modulo the size of the ring.
    pub fn address(volume: &Volume, lane: LaneNo, place: usize) -> u64 {
        volume.superblock.lane_address(lane) + (place % Self::RING * Self::BYTES) as u64
    }

    /// The address of its log.
    pub fn log_address(&self, volume: &Volume, lane: LaneNo) -> u64 {
        volume.superblock.lane_address(lane) + BLOCK + self.log_start as u64
    }

    /// The start of the checksum of its redo log.
    pub fn log_seed(&self, volume: &Volume, lane: LaneNo) -> Checksum {
        volume.checksum(Tag::Log, self.sequence << 6 | u64::from(lane.0))
    }

    /// The start of the checksum of its undo log.
    pub fn undo_seed(&self, volume: &Volume, lane: LaneNo) -> Checksum {
        volume.checksum(Tag::UndoLog, self.sequence << 6 | u64::from(lane.0))
    }

    /// Reads the head at `place`.
    ///
    /// The first word of a head is stored before the rest, and its confirmation after the rest, so
    /// a torn head is never confirmed.
    pub fn load(view: &impl View, lane: LaneNo, place: usize) -> Result<HeadSlot> {
        let (volume, mut raw) = (view.volume(), Raw::new_zeroed());
        let address = Self::address(volume, lane, place);
        view.read(address, raw.as_mut_bytes())?;
        if !matches!(raw.status, PENDING | CONFIRMED) {
            return Self::load_undo(&zerocopy::transmute!(raw), volume, lane, place);
        }
        match (raw.status, raw.compute_checksum(volume, address)) {
            (_, checksum) if checksum == raw.checksum.get() => {}
            (PENDING, _) => return Ok(HeadSlot::Void),
            _ => return Ok(HeadSlot::Damaged),
        }
        let sequence = raw.sequence.get() % Self::LIMIT;
        let horizon = sequence.checked_sub(raw.lag.get());
        let head = Self {
            sequence,
            horizon: horizon.ok_or(Structure::Lane(lane).invalid("a head is out of sequence"))?,
            log_start: usize::from(raw.log_start) * LOG_ALIGNMENT,
            log_len: (raw.sequence.get() >> SEQUENCE_BITS) as usize * 8,
            log_checksum: raw.log_checksum.get(),
            contents_checksum: raw.contents_checksum.get(),
        };
        head.check_log(lane)?;
        let state = LaneState::decode(&raw.state, volume, lane)?;
        Ok(match raw.status {
            PENDING => HeadSlot::Pending(head, state),
            _ => HeadSlot::Confirmed(head, state),
        })
    }

    /// Decodes a head of the undo journal. One that is done stands for a record with no log.
    #[inline(never)]
    fn load_undo(raw: &RawUndo, volume: &Volume, lane: LaneNo, place: usize) -> Result<HeadSlot> {
        let is_intact = raw.is_intact(volume, Self::address(volume, lane, place));
        match (raw.status, is_intact) {
            (UNDO_DONE | UNDO_LIVE, true) => {}
            (UNDO_LIVE | VOID, _) => return Ok(HeadSlot::Void),
            _ => return Ok(HeadSlot::Damaged),
        }
        let sequence = raw.sequence.get();
        Structure::Lane(lane).require(
            sequence < Self::LIMIT && sequence as usize % Self::RING == place % Self::RING,
            "a head is out of sequence",
        )?;
        let head = Self {
            sequence,
            horizon: sequence,
            ..Self::default()
        };
        if raw.status == UNDO_DONE {
            let state = LaneState::decode(&raw.state, volume, lane)?;
            return Ok(HeadSlot::Confirmed(head, state));
        }
        let head = Self {
            log_start: raw.log_start.get().into(),
            log_len: raw.log_len.get().into(),
            log_checksum: raw.log_checksum.get(),
            ..head
        };
        head.check_log(lane).map(|()| HeadSlot::Undo(head))
    }

    fn check_log(&self, lane: LaneNo) -> Result {
        let fits =
            self.log_start + self.log_len <= LOG_BYTES && (self.log_start | self.log_len) % 8 == 0;
        Structure::Lane(lane).require(fits, "a log is misplaced")
    }

    /// The bytes of this head at `address`, with `state`, and pending. A horizon that lags too far
    /// cannot be stored, so the caller keeps it within [`Self::MOST_LAG`].
    #[inline(always)]
    pub fn encode(&self, state: &LaneState, volume: &Volume, address: u64) -> [u8; Self::BYTES] {
        let mut raw = Raw {
            checksum: U32::ZERO,
            status: PENDING,
            lag: Packed::new(self.sequence.wrapping_sub(self.horizon)),
            sequence: (self.sequence | (self.log_len as u64 / 8) << SEQUENCE_BITS).into(),
            log_checksum: self.log_checksum.into(),
            contents_checksum: self.contents_checksum.into(),
            state: state.encode(),
            log_start: (self.log_start / LOG_ALIGNMENT) as u8,
        };
        raw.checksum = raw.compute_checksum(volume, address).into();
        zerocopy::transmute!(raw)
    }

    /// The first word that marks any head void.
    pub fn void_word() -> [u8; 8] {
        zerocopy::transmute!([[0; 4], VOID])
    }
}
