// SPDX-License-Identifier: GPL-2.0

//! How full a filesystem is, where its space has gone, and getting it back.

use super::Filesystem;
use crate::format::{
    DataGeometry, InodeNo, Limit, Policy, QuotaKind, BLOCK, CHUNK, PER_BLOCK, SUB_BLOCK,
};
use crate::ioctl::Compacted;
use crate::maintenance::reclaimer::{Effort, Slack};
use crate::maintenance::space_map::{file_space_map, space_map};
use crate::platform::{Mutex, Platform};
use crate::space_map::{Cursor, Piece};
use crate::store::data::{DataSpace, DataStore};
use crate::{Counter, Result};
use core::sync::atomic::Ordering::Relaxed;

/// The steps of one request for compaction.
const COMPACTION_STEPS: usize = 64;
/// A file that is written in order to scattered blocks needs one block of map for this many.
const BLOCKS_PER_MAP_BLOCK: u64 = 256;
/// The blocks that even a small map can take, as partly filled divided blocks and their tables.
const SPARE_MAP_BLOCKS: u64 = 8;

/// The most that storing one chunk takes at once: its blocks, its parity, and new nodes of its map.
const CHUNK_WRITE_BYTES: u64 = CHUNK + 4 * BLOCK;
/// The bytes of an item of a file map.
const MAP_ITEM_BYTES: u64 = 12;

/// The persistent memory that stays taken for each chunk's worth of a file with `policy` that is
/// written in order, besides its contents. The contents go to the data device, if there is one with
/// `geometry`.
fn overhead_per_chunk(policy: Policy, geometry: Option<DataGeometry>) -> u64 {
    let (extents, table_bytes) = geometry.map_or((0, 0), DataGeometry::records_per_chunk);
    // A chunk has an extent and the checksums of its blocks, and with parity one more item, in
    // mirrored nodes.
    let of_chunk = extents + 1 + CHUNK / BLOCK;
    let (items, copies, parity) = match (policy.wants_chunks(), policy.wants_parity()) {
        (false, _) => (extents, 1, 0),
        (true, false) => (of_chunk, 1, 0),
        (true, true) => (of_chunk + 1, 2, BLOCK),
    };
    // Nodes are rounded up to sub-blocks, have an index above them, and are half full after a
    // split.
    2 * (items * MAP_ITEM_BYTES * copies + table_bytes) + parity
}

/// How full the persistent memory of a filesystem is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    /// The bytes of the filesystem.
    pub total: u64,
    /// The bytes of free blocks, free sub-blocks and free inode slots.
    pub free: u64,
    /// The bytes that one file with the root's policy is sure to get, uncompressed: the free blocks
    /// and those that reclamation will give, less the reserve, what is reserved for root, the
    /// file's map, and its checksums and parity.
    pub available: u64,
    /// The number of files.
    pub inodes: u64,
    /// How many more inodes the free slots and the available blocks would hold.
    pub free_inodes: u64,
}

impl<P: Platform> Filesystem<P> {
    /// Counts the free space of the persistent memory.
    pub fn space(&self) -> Result<Space> {
        let space = self.space_for_plain_files()?;
        let policy = self.default_policy();
        if !policy.wants_chunks() {
            return Ok(space);
        }
        // A chunk is stored anew before its old blocks are freed, so the last room is out of reach.
        let room = space.available.saturating_sub(2 * CHUNK_WRITE_BYTES);
        let available = room / (CHUNK + overhead_per_chunk(policy, None)) * CHUNK;
        Ok(Space { available, ..space })
    }

    /// The policy of the root, which stands for that of new files. A damaged root must not fail
    /// `statfs`.
    fn default_policy(&self) -> Policy {
        self.attributes(InodeNo::ROOT)
            .map(|root| root.policy)
            .unwrap_or_default()
    }

    pub(super) fn space_for_plain_files(&self) -> Result<Space> {
        let (counts, superblock) = (self.store().counts()?, self.superblock());
        let free_blocks = u64::from(self.store().free_blocks().min(superblock.blocks()));
        let sub_blocks = Slack::of_sub_blocks(&counts, superblock.blocks());
        let slots = Slack::of_inodes(counts.inode_blocks, counts.inodes);
        let free = (free_blocks * BLOCK + (sub_blocks.free + slots.free) * SUB_BLOCK)
            .min(superblock.bytes());

        // Compaction leaves a block half filled, with its table block, and so does each lane.
        let for_anything = free_blocks + sub_blocks.reclaimable(2);
        let kept = u64::from(superblock.reserve_blocks() + self.store().kept_for_data())
            + u64::from(superblock.root_reserve_blocks());
        let usable = |blocks: u64| blocks.saturating_sub(kept);
        let blocks = usable(for_anything + slots.reclaimable(superblock.lanes().into()));
        // Only a used block or the end of a group can part two extents. Twice that many allow for
        // the blocks of the map itself, and for an allocator that does not take the longest first.
        let used = u64::from(superblock.blocks()) - free_blocks;
        let extents = 2 * (used + u64::from(superblock.groups()));
        let for_map =
            blocks.min(extents + SPARE_MAP_BLOCKS * BLOCKS_PER_MAP_BLOCK) / BLOCKS_PER_MAP_BLOCK;
        Ok(Space {
            total: superblock.bytes(),
            free,
            available: ((blocks - for_map) * BLOCK).min(free),
            inodes: counts.inodes,
            free_inodes: (slots.free + usable(for_anything) * u64::from(PER_BLOCK))
                .saturating_sub(1),
        })
    }

    /// What `statfs` shows for `file`: the space of both devices together. In a directory that hands
    /// on a project with enforced limits, and for its files, it shows those limits instead.
    #[inline(never)]
    pub fn statistics(&self, file: InodeNo) -> Result<Space> {
        let (space, data) = (self.space()?, self.data_space().unwrap_or_default());
        let mut space = Space {
            total: space.total + data.total,
            free: space.free + data.free,
            available: self.available_with_data().unwrap_or(space.available),
            ..space
        };
        if !self.enforces_quotas(QuotaKind::Project) {
            return Ok(space);
        }
        // A damaged inode must not fail `statfs`.
        let project = self.project(file).unwrap_or_default();
        if project.is_inherited || project.id != 0 && !self.is_directory(file) {
            let quota = self.quota(QuotaKind::Project, project.id)?;
            let lowest = |it: Limit| [it.soft, it.hard].into_iter().filter(|&it| it != 0).min();
            if let Some(limit) = lowest(quota.limits.space) {
                let left = limit.saturating_sub(quota.space);
                space.total = space.total.min(limit);
                (space.free, space.available) = (space.free.min(left), space.available.min(left));
            }
            if let Some(limit) = lowest(quota.limits.inodes) {
                space.inodes = quota.inodes.min(limit);
                space.free_inodes = space.free_inodes.min(limit - space.inodes);
            }
        }
        Ok(space)
    }

    fn is_directory(&self, file: InodeNo) -> bool {
        self.parent(file).is_ok()
    }

    /// How full the data device is, if there is one.
    pub fn data_space(&self) -> Option<DataSpace> {
        self.store().data().map(DataStore::space)
    }

    /// The bytes that one file with the root's policy can get, if there is a data device.
    ///
    /// That is the room on the data device, or less if the persistent memory runs out first: every
    /// write passes through the persistent memory, and leaves its metadata and its parity there.
    pub fn available_with_data(&self) -> Option<u64> {
        let data = self.store().data()?;
        let staging = u64::from(self.superblock().staging_blocks()) * BLOCK;
        let on_device = data.space().free.saturating_sub(staging);
        let free = self
            .space_for_plain_files()
            .map_or(0, |space| space.available);
        // A writer that is ahead of the mover leaves nothing free, and still gets what the next
        // batch frees.
        let room = free.max(
            self.mover
                .first()
                .map_or(0, |mover| u64::from(mover.last_gain.load(Relaxed)))
                * BLOCK,
        );
        let overhead = overhead_per_chunk(self.default_policy(), Some(data.geometry()));
        let chunks = room.saturating_sub(2 * CHUNK_WRITE_BYTES) / overhead.max(1);
        let unmoved = self.space().map_or(0, |space| space.available);
        // Overhead that finds nothing free sends other contents to the data device.
        let displaced = (on_device / CHUNK * overhead).saturating_sub(free);
        let on_device = on_device.saturating_sub(displaced);
        Some(on_device.min(unmoved.max(chunks.saturating_mul(CHUNK))))
    }

    /// Does a bounded amount of the reclamation that a lack of space would bring about. Damage that
    /// it has met is reported once all else is done.
    pub fn compact(&self) -> Result<Compacted> {
        let mut result = Compacted::default();
        for _ in 0..COMPACTION_STEPS {
            let mut reclaimer = self.reclaimer.lock();
            match reclaimer.step(self.files(), Effort::Full)? {
                Some(gain) => result.reclaimed_blocks += gain,
                None => {
                    reclaimer.damage.take().map_or(Ok(()), Err)?;
                    result.finished = 1;
                    break;
                }
            }
        }
        let counts = self.store().counts()?;
        let inodes = Slack::of_inodes(counts.inode_blocks, counts.inodes);
        let sub_blocks = Slack::of_sub_blocks(&counts, self.superblock().blocks());
        result.loose_blocks = sub_blocks.free_blocks() + inodes.free_blocks();
        Ok(result)
    }

    /// Reports the next few pieces of the device, under a lock. Returns whether there may be more.
    pub fn space_map(
        &self,
        cursor: &mut Cursor,
        mut report: impl FnMut(Piece) -> Result,
    ) -> Result<bool> {
        space_map(self.files(), cursor, &mut report)
    }

    /// Like [`Self::space_map`], for the grains of `file` alone.
    pub fn file_space_map(
        &self,
        file: InodeNo,
        cursor: &mut Cursor,
        mut report: impl FnMut(Piece) -> Result,
    ) -> Result<bool> {
        file_space_map(self.files(), file, cursor, &mut report)
    }

    /// The value of `counter` since the filesystem was opened.
    pub fn counter(&self, counter: Counter) -> u64 {
        self.store().device().counters().get(counter)
    }
}
