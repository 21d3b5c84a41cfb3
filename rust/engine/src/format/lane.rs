// SPDX-License-Identifier: GPL-2.0

//! A journal lane: a ring of 64 heads, one cache line each, and 28 KiB for undo logs.
//!
//! Every transaction writes the next head. A head also carries the lane's counts and the root of
//! its inode translation table, so these move round the ring and wear no fixed line.

use super::checksum::{Checksum, Tag};
use super::grain::Pointer;
use super::inode_table::{decode_link, encode_link};
use super::packed::Packed;
use super::{InodeNo, InodeTable, LaneNo, Root, TableEntry, View, Volume, BLOCK};
use crate::{Result, Structure};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromZeros, IntoBytes};
use zerocopy_derive::*;

/// The room for undo logs in a lane.
pub const LOG_BYTES: usize = 7 * BLOCK as usize;

const STATUS_LIVE: [u8; 4] = *b"LIVE";
const STATUS_DONE: [u8; 4] = *b"done";
const STATUS_VOID: [u8; 4] = *b"void";

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Raw {
    /// Forms one atomic word with the status, and covers the bytes after that word.
    checksum: U32,
    status: [u8; 4],
    sequence: U64,
    log_checksum: U32,
    log_start: U16,
    log_len: U16,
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
    reserved: u8,
}
const _: () = assert!(size_of::<Raw>() == 64);

impl Raw {
    fn compute_checksum(&self, volume: &Volume, address: u64) -> u32 {
        volume
            .checksum(Tag::Head, address)
            .over(self.as_bytes().split_at(8).1)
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
}

/// The record of one transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head {
    /// Its number in its lane, which gives its place in the ring.
    pub sequence: u64,
    /// Where its undo log starts in the lane's room for logs.
    pub log_start: usize,
    /// The size of the undo log.
    pub log_len: usize,
    /// The checksum of the undo log.
    pub log_checksum: u32,
    /// The lane as the transaction leaves it.
    pub state: LaneState,
}

/// What a place in the ring holds.
#[derive(Clone, Copy, Debug)]
pub enum HeadSlot {
    /// A transaction that is complete.
    Done(Head),
    /// A transaction that may be partly applied.
    Live(Head),
    /// A head that was cut off while being written, or whose transaction was rolled back.
    Void,
    /// Something that no power cut explains.
    Damaged,
}

impl Head {
    /// The number of heads in the ring.
    pub const RING: u64 = 64;
    /// Every sequence number is below this limit.
    pub const LIMIT: u64 = 1 << 63;

    /// The address of the head with `sequence`.
    pub fn address(volume: &Volume, lane: LaneNo, sequence: u64) -> u64 {
        volume.superblock.lane_address(lane) + sequence % Self::RING * size_of::<Raw>() as u64
    }

    /// The address of its undo log.
    pub fn log_address(&self, volume: &Volume, lane: LaneNo) -> u64 {
        volume.superblock.lane_address(lane) + BLOCK + self.log_start as u64
    }

    /// The start of the checksum of its undo log.
    pub fn log_seed(&self, volume: &Volume, lane: LaneNo) -> Checksum {
        volume.checksum(Tag::Log, self.sequence << 6 | u64::from(lane.0))
    }

    /// Reads the place in the ring of `sequence`.
    ///
    /// The first word of a head is stored before the rest, so a torn head is never marked done.
    pub fn load(view: &impl View, lane: LaneNo, sequence: u64) -> Result<HeadSlot> {
        let address = Self::address(view.volume(), lane, sequence);
        let mut raw = Raw::new_zeroed();
        view.read(address, raw.as_mut_bytes())?;
        let intact = raw.checksum.get() == raw.compute_checksum(view.volume(), address);
        Ok(match (raw.status, intact) {
            (STATUS_DONE, true) => {
                HeadSlot::Done(Self::decode(&raw, view.volume(), lane, sequence)?)
            }
            (STATUS_LIVE, true) => {
                HeadSlot::Live(Self::decode(&raw, view.volume(), lane, sequence)?)
            }
            (STATUS_LIVE | STATUS_VOID, _) => HeadSlot::Void,
            _ => HeadSlot::Damaged,
        })
    }

    fn decode(raw: &Raw, volume: &Volume, lane: LaneNo, place: u64) -> Result<Self> {
        let this = Structure::Lane(lane);
        let table = Root::of_pointer::<InodeTable>(raw.table_level, raw.table_pointer);
        let head = Self {
            sequence: raw.sequence.get(),
            log_start: raw.log_start.get().into(),
            log_len: raw.log_len.get().into(),
            log_checksum: raw.log_checksum.get(),
            state: LaneState {
                used_blocks: raw.used_blocks.get(),
                free_sub_blocks: raw.free_sub_blocks.get(),
                divided_blocks: raw.divided_blocks.get(),
                inode_blocks: raw.inode_blocks.get(),
                inodes: raw.inodes.get(),
                table: table.ok_or(this.invalid("its inode translation table is too deep"))?,
                first_orphans: decode_link(raw.first_orphans),
                newest_orphan: Some(InodeNo(raw.newest_orphan.get()))
                    .filter(|orphan| orphan.0 != 0),
            },
        };
        let placed =
            head.sequence % Self::RING == place % Self::RING && head.sequence < Self::LIMIT;
        this.require(placed, "a head is out of sequence")?;
        let is_own = |orphan: InodeNo| {
            orphan.is_valid() && TableEntry::locate(orphan, &volume.superblock).0 == lane
        };
        this.require(
            head.state.newest_orphan.is_none_or(is_own),
            "its newest orphan is not its own",
        )?;
        let log_fits =
            head.log_start + head.log_len <= LOG_BYTES && (head.log_start | head.log_len) % 8 == 0;
        this.require(log_fits, "an undo log is misplaced")?;
        Ok(head)
    }

    /// Its bytes, marked live.
    pub fn encode(&self, volume: &Volume, lane: LaneNo) -> [u8; 64] {
        let mut raw = Raw {
            checksum: U32::ZERO,
            status: STATUS_LIVE,
            sequence: self.sequence.into(),
            log_checksum: self.log_checksum.into(),
            log_start: (self.log_start as u16).into(),
            log_len: (self.log_len as u16).into(),
            used_blocks: self.state.used_blocks.into(),
            inode_blocks: self.state.inode_blocks.into(),
            free_sub_blocks: Packed::new(self.state.free_sub_blocks),
            table_level: self.state.table.level,
            table_pointer: self.state.table.pointer::<InodeTable>(),
            first_orphans: encode_link(self.state.first_orphans),
            inodes: Packed::new(self.state.inodes),
            divided_blocks: self.state.divided_blocks.into(),
            newest_orphan: Packed::new(self.state.newest_orphan.map_or(0, |orphan| orphan.0)),
            reserved: 0,
        };
        raw.checksum = raw
            .compute_checksum(volume, Self::address(volume, lane, self.sequence))
            .into();
        zerocopy::transmute!(raw)
    }

    /// The first word that marks the `encoded` head done.
    pub fn done_word(encoded: &[u8; 64]) -> [u8; 8] {
        let [a, b, c, d, ..] = *encoded;
        zerocopy::transmute!([[a, b, c, d], STATUS_DONE])
    }

    /// The first word that marks any head void.
    pub fn void_word() -> [u8; 8] {
        zerocopy::transmute!([[0; 4], STATUS_VOID])
    }
}

/// The first word of a piece of an undo log. The old contents of the span follow it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UndoSpan {
    /// Where the span starts.
    pub address: u64,
    /// Its size in bytes, a multiple of 8.
    pub len: usize,
}

impl UndoSpan {
    /// Encodes the span as one word: the address in the low 48 bits, and the size above.
    pub fn encode(self) -> [u8; 8] {
        (self.address | (self.len as u64) << 48).to_le_bytes()
    }

    /// Decodes `word`, if it is a span that a transaction can have changed.
    pub fn decode(word: [u8; 8], volume: &Volume) -> Option<Self> {
        let word = u64::from_le_bytes(word);
        let (address, len) = (word & ((1 << 48) - 1), word >> 48);
        let possible =
            (address | len) % 8 == 0 && volume.superblock.is_journaled(address..address + len);
        possible.then_some(Self {
            address,
            len: len as usize,
        })
    }
}
