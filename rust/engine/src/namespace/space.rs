// SPDX-License-Identifier: GPL-2.0

//! How full a filesystem is, where its space has gone, and getting it back.

use super::Filesystem;
use crate::format::{InodeNo, BLOCK, PER_BLOCK, SUB_BLOCK};
use crate::ioctl::Compacted;
use crate::object::Slack;
use crate::platform::Platform;
use crate::store::data::{DataSpace, DataStore};
use crate::survey::{Cursor, Piece};
use crate::{Counter, Result};

/// A file that is written in order to scattered blocks needs one block of map for this many.
const BLOCKS_PER_MAP_BLOCK: u64 = 256;

/// How full the persistent memory of a filesystem is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    /// The bytes of the filesystem.
    pub total: u64,
    /// The bytes of free blocks, free sub-blocks and free inode slots.
    pub free: u64,
    /// The bytes that one file is sure to get: the free blocks and those that reclamation will give,
    /// less the reserve and the file's map.
    pub available: u64,
    /// The number of files.
    pub inodes: u64,
    /// How many more inodes the free slots and the available blocks would hold.
    pub free_inodes: u64,
}

impl<P: Platform> Filesystem<P> {
    /// How full it is.
    pub fn space(&self) -> Result<Space> {
        let (counts, superblock) = (self.store().counts()?, self.superblock());
        let free_blocks = u64::from(self.store().free_blocks().min(superblock.blocks()));
        let sub_blocks = Slack::of_sub_blocks(&counts, superblock.blocks());
        let slots = Slack::of_inodes(counts.inode_blocks, counts.inodes);
        let free = (free_blocks * BLOCK + (sub_blocks.free + slots.free) * SUB_BLOCK)
            .min(superblock.bytes());

        // Compaction leaves a block half filled, with its table block, and so does each lane.
        let for_anything = free_blocks + sub_blocks.reclaimable(2);
        let kept = superblock.reserve_blocks() + superblock.staging_blocks();
        let usable = |blocks: u64| blocks.saturating_sub(kept.into());
        let blocks = usable(for_anything + slots.reclaimable(superblock.lanes().into()));
        Ok(Space {
            total: superblock.bytes(),
            free,
            available: ((blocks - blocks / BLOCKS_PER_MAP_BLOCK) * BLOCK).min(free),
            inodes: counts.inodes,
            free_inodes: (slots.free + usable(for_anything) * u64::from(PER_BLOCK))
                .saturating_sub(1),
        })
    }

    /// How full its data device is, if it has one.
    pub fn data_space(&self) -> Option<DataSpace> {
        self.store().data().map(DataStore::space)
    }

    /// The bytes that one file is sure to get, by writing or by preallocation, if there is a data device. It
    /// can only preallocate there.
    pub fn available_with_data(&self) -> Option<u64> {
        let staging = u64::from(self.superblock().staging_blocks()) * BLOCK;
        self.data_space().map(|space| space.free.saturating_sub(staging))
    }

    /// Does a bounded amount of the reclamation that a lack of space would bring about.
    pub fn compact(&self) -> Result<Compacted> {
        self.objects.compact()
    }

    /// Reports the next few pieces of the device, under a lock. Returns whether there may be more.
    pub fn survey(
        &self,
        cursor: &mut Cursor,
        mut report: impl FnMut(Piece) -> Result,
    ) -> Result<bool> {
        self.objects.survey(cursor, &mut report)
    }

    /// Like [`Self::survey`], for the grains of `file` alone.
    pub fn survey_file(
        &self,
        file: InodeNo,
        cursor: &mut Cursor,
        mut report: impl FnMut(Piece) -> Result,
    ) -> Result<bool> {
        self.objects.survey_file(file, cursor, &mut report)
    }

    /// The value of `counter` since it was opened.
    pub fn counter(&self, counter: Counter) -> u64 {
        self.store().device().counters().get(counter)
    }
}
