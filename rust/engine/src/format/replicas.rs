// SPDX-License-Identifier: GPL-2.0

//! The last part of an entry of the inode translation table: where the second copies of its inodes
//! are.
//!
//! An inode with parity has a *replica*, in a run of one sub-block that it owns. Only the table
//! points to the replica, so it can be found when the inode's slot is lost.

use super::grain::Pointer;
use super::inode_table::{replicas_start, CUT_SHORT, HAS_REPLICAS};
use super::packed::read_integer;
use super::{Grain, InodeNo, Node, Run, TableEntry, Volume};
use crate::{Result, Structure};
use core::ops::Range;
use zerocopy::{FromBytes, IntoBytes};

const MASK: usize = size_of::<u32>();

/// A mask of the inode numbers that have a replica, and a pointer for each. An entry without
/// replicas stores neither.
#[derive(Clone, Copy)]
pub struct Replicas<'a> {
    mask: Option<u32>,
    pointers: &'a [u8],
}

impl<'a> Replicas<'a> {
    /// The replicas of the table entry that `bytes` start with.
    pub fn of(bytes: &'a [u8]) -> Self {
        let (start, present) = replicas_start(bytes);
        let rest = bytes.get(start..).unwrap_or_default();
        let mask = present.then(|| rest.first_chunk().map_or(0, |&it| u32::from_le_bytes(it)));
        Self {
            mask,
            pointers: rest.get(MASK..).unwrap_or_default(),
        }
    }

    /// The positions of the inode numbers that have a replica.
    pub fn mask(self) -> u32 {
        self.mask.unwrap_or(0)
    }

    /// The bytes that the mask and the pointers take in the item.
    pub(super) fn len(self) -> usize {
        self.mask.map_or(0, |_| MASK + self.bytes_of(u32::MAX))
    }

    /// The bytes of the pointers at the positions of `mask`.
    fn bytes_of(self, mask: u32) -> usize {
        (self.mask() & mask).count_ones() as usize * size_of::<Pointer>()
    }

    /// The run that holds the replica of `inode`, if it has one. The entry must cover `inode`.
    pub fn get(self, inode: InodeNo, volume: &Volume) -> Result<Option<Run>> {
        let (this, bit) = (Structure::Inode(inode), TableEntry::bit(inode));
        if self.mask() & bit == 0 {
            return Ok(None);
        }
        let bytes = self
            .pointers
            .get(self.bytes_of(bit - 1)..)
            .unwrap_or_default();
        let (pointer, _) = Pointer::read_from_prefix(bytes).map_err(|_| this.invalid(CUT_SHORT))?;
        match Grain::decode(pointer, &volume.superblock) {
            Some(Grain::Run(
                run @ Run {
                    count: 1,
                    mirrored: false,
                    ..
                },
            )) => Ok(Some(run)),
            _ => Err(this.invalid("the pointer to its replica is impossible")),
        }
    }

    /// Gives `inode` a `replica`, or none, in the entry at `range` of `leaf`.
    pub fn set(
        leaf: &mut Node,
        range: Range<usize>,
        inode: InodeNo,
        replica: Option<Run>,
    ) -> Result {
        let (item, bit) = (
            leaf.items().get(range.clone()).unwrap_or_default(),
            TableEntry::bit(inode),
        );
        let (old, start) = (Replicas::of(item), range.start + replicas_start(item).0);
        let mask = if replica.is_some() {
            old.mask() | bit
        } else {
            old.mask() & !bit
        };
        let index = read_integer(item, MASK) as u32 & !HAS_REPLICAS
            | if mask == 0 { 0 } else { HAS_REPLICAS };
        let first = start + old.len().min(MASK);
        let at = first + old.bytes_of(bit - 1)..first + old.bytes_of(bit | (bit - 1));
        let pointer = replica.map(|run| Grain::Run(run).encode());
        leaf.splice(at, &[pointer.as_ref().map_or(&[], IntoBytes::as_bytes)])?;
        leaf.splice(
            start..first,
            &[mask
                .to_le_bytes()
                .split_at(if mask == 0 { 0 } else { MASK })
                .0],
        )?;
        leaf.splice(range.start..range.start + MASK, &[&index.to_le_bytes()])
    }
}
