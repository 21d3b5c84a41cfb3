// SPDX-License-Identifier: GPL-2.0

//! Preallocating a range of a file, and zeroing one.
//!
//! Both handle one extent per transaction, so a crash or a full device leaves a prefix done.
//!
//! In a file in chunks, each preallocated block also gets its checksum, and each chunk its parity,
//! so that a write there needs no room for those.
//!
//! With a data device, preallocation reserves blocks of that device. Persistent memory that was
//! preallocated could never be moved out. Only the room for the metadata of those blocks is kept
//! free in the persistent memory.

use super::block_set::BlockSet;
use super::chunk_map::Occupancy;
use super::write::difference::NO_BYTES;
use super::write::protection::Protection;
use super::{Encoding, File, Layout, Mapping, Plan, Reader};
use crate::format::{
    BlockNo, Extent, FileOffset, Grain, MapItem, Remote, Timestamp, BLOCK, CHUNK, GROUP_BLOCKS,
    GROUP_BYTES,
};
use crate::journal::{NewContents, ZEROS};
use crate::platform::Platform;
use crate::store::{Grains, Priority, Reservation};
use crate::{Error, Result};
use core::ops::Range;

/// Reserves blocks for as much as it can of the start of `range` of a file.
///
/// Past its first 2 MiB, or if one write fills those, a file goes to empty groups. There its large
/// blocks are aligned alike in the file and on the device, and can be mapped as huge pages.
pub(crate) fn reserve_body<'a, P: Platform>(
    grains: &Grains<'a, P>,
    Range { start, end }: Range<FileOffset>,
    goal: Option<BlockNo>,
) -> Result<Reservation<'a, P>> {
    let count = (end.min(start.plus(1).round_up(GROUP_BYTES)).since(start) / BLOCK) as u32;
    let continues = goal.is_some() && start.0 > 0;
    if start.0 % GROUP_BYTES == 0 && (count == GROUP_BLOCKS || continues) {
        if let Some(room) = grains.aligned_blocks(goal, count)? {
            return Ok(room);
        }
    }
    grains.blocks(goal, count)
}

impl<'a, P: Platform> File<'a, P> {
    /// The blocks of the data device that preallocation must leave free, so that the staging blocks
    /// of the persistent memory can always be emptied.
    fn spare_data_blocks(&self) -> u64 {
        self.files.volume().superblock.staging_blocks().into()
    }

    /// A reserved extent of the data device, for as much of the start of `range` as fits there.
    fn reserve_remote(&self, range: Range<FileOffset>) -> Result<Remote> {
        let room = self
            .files
            .data()?
            .available()
            .saturating_sub(self.spare_data_blocks());
        let count = (range.end.since(range.start) / BLOCK).min(room);
        let count = count.min(Remote::MOST_BLOCKS.into());
        let free = self.store().grains(Priority::Contents).available();
        if count == 0 || free < self.store().cost_of_reserving(count * BLOCK) {
            return Err(Error::NoSpace);
        }
        Ok(Remote::reserved(range.start, count as u32))
    }

    /// Preallocates whole blocks for the start of the range, so that no write there needs space.
    /// Returns the offset reached. Unless `keep_size` is set, the file grows to that offset, but
    /// not past the range. Its times become `now`, if that is given.
    pub(crate) fn allocate_some(
        &mut self,
        range: Range<FileOffset>,
        keep_size: bool,
        now: Option<Timestamp>,
    ) -> Result<FileOffset> {
        // A preallocated file has no inline end, so that growing out of it cannot lack space.
        self.spill(Priority::Contents)?;
        if self.layout() == Layout::Plain {
            return self.allocate_extent(range, keep_size, now);
        }
        let range = range.start..range.end.min(range.start.chunk_start().plus(CHUNK));
        self.prepare_chunk(range.clone(), !keep_size && range.end > self.size())?;
        let reached = self.allocate_extent(range.clone(), keep_size, now)?;
        Ok(reached.min(range.end))
    }

    /// Makes the chunk of `range` one that can be written in place, with a checksum for each block
    /// of `range`. An open chunk stays open, unless it holds the end of a file that `grows`.
    #[inline(never)]
    fn prepare_chunk(&mut self, range: Range<FileOffset>, grows: bool) -> Result {
        let (start, size) = (range.start.chunk_start(), self.size());
        if grows && size < start {
            self.prepare_growth()?;
        }
        let (is_open, is_plain, has_stale_bytes) = self.examine_chunk(start, |chunk| {
            let is_plain = self.can_change_in_place(chunk)?;
            Ok((chunk.is_open(), is_plain, chunk.end() > size.max(start)))
        })?;
        if is_open && !(grows && size.chunk_start() == start) {
            return Ok(());
        }
        if !is_plain {
            self.restore_chunk(start, Encoding::loose(self.inode.policy))?;
        } else if has_stale_bytes {
            self.clip_blocks()?;
        }
        match self.inode.policy.wants_chunks() {
            true => self.list_blocks(range),
            false => Ok(()),
        }
    }

    /// Gives each block of `range` that has never been written the checksum of no bytes.
    #[inline(never)]
    fn list_blocks(&mut self, range: Range<FileOffset>) -> Result {
        let (reader, mut plan) = (Reader::of(self)?, Plan::new(self.store())?);
        let (start, mut workspace) = (range.start.chunk_start(), self.files.workspaces.take()?);
        workspace.chunk.load(&reader.map(), start)?;
        let unlisted = BlockSet::touching(start, range) - workspace.chunk.listed;
        let blocks = unlisted - Occupancy::written_among(&reader.map(), start, unlisted)?;
        if blocks.is_empty() {
            return Ok(());
        }
        let has_parity = self.inode.policy.wants_parity();
        let (mut protection, _) = Protection::new(&reader, &mut workspace, has_parity);
        protection.list(&mut plan, blocks)?;
        protection.finish_anew(&mut plan, NO_BYTES)?;
        drop(workspace);
        let mut transaction = self.begin()?;
        plan.apply(&mut transaction, self, false)?;
        self.commit(transaction)
    }

    /// Does [`Self::allocate_some`] for one extent or hole of plain blocks.
    #[inline(never)]
    fn allocate_extent(
        &mut self,
        Range {
            start: position,
            end,
        }: Range<FileOffset>,
        keep_size: bool,
        now: Option<Timestamp>,
    ) -> Result<FileOffset> {
        let (start, map) = (position.block_start(), self.map()?);
        let mut reserved = None;
        let (room, reached) = match map.at(start)? {
            Mapping::Data(extent) => (None, extent.end().round_up(BLOCK)),
            Mapping::Remote(remote) => (None, remote.end()),
            Mapping::Hole { until } if self.files.preallocates_remotely() => {
                let wanted = start..until.block_start().min(end.round_up(BLOCK));
                (None, reserved.insert(self.reserve_remote(wanted)?).end())
            }
            Mapping::Hole { until } => {
                let wanted = start..until.block_start().min(end.round_up(BLOCK));
                let room = reserve_body(
                    &self.store().grains(Priority::Contents),
                    wanted,
                    map.goal(start)?,
                )?;
                let reached = start.plus(room.grain().bytes());
                (Some(room), reached)
            }
        };
        let size = if keep_size {
            self.size()
        } else {
            self.size().max(reached.min(end))
        };
        // Zeroing past the old end can recall a remote block as a packed tail.
        let mut contents = NewContents::NONE;
        self.zero_slack(&mut contents, size, None)?;
        let first = self.map()?.extent_at(start)?;
        let packed = matches!(
            first,
            Some(Extent {
                grain: Grain::Run(_),
                ..
            })
        );
        let mut transaction = if packed {
            self.unpack(start, Priority::Contents)?
        } else {
            self.begin()?
        };
        transaction.cover(&mut contents);
        if let Some(room) = room {
            self.edit_map(&mut transaction, |map| map.map(start, room, true))?;
        }
        if let Some(remote) = reserved {
            let spare = self.spare_data_blocks();
            self.edit_map(&mut transaction, |map| {
                map.replace_with_remote(remote, None, spare)
            })?;
        }
        (self.inode.size, self.inode.preallocated) = (size.0, true);
        now.inspect(|&now| self.inode.touch(now));
        self.commit(transaction).map(|()| reached)
    }

    /// Replaces the start of `reserved`, which is reserved on the data device, with preallocated
    /// blocks of the persistent memory. Returns where those end.
    #[inline(never)]
    pub(crate) fn preallocate_instead(&mut self, reserved: Remote) -> Result<FileOffset> {
        let (start, grains) = (reserved.offset, self.store().grains(Priority::Recall));
        let room = reserve_body(&grains, start..reserved.end(), self.map()?.goal(start)?)?;
        let end = start.plus(room.grain().bytes());
        self.ignore_limits();
        let mut transaction = self.begin()?;
        self.edit_map(&mut transaction, |map| {
            map.clear(start..end)?;
            map.map(start, room, true)
        })?;
        self.commit(transaction).map(|()| end)
    }

    /// Zeroes the start of a range, and returns how far it has got.
    pub(crate) fn zero_some(
        &mut self,
        Range { start, end }: Range<FileOffset>,
    ) -> Result<FileOffset> {
        self.spill(Priority::Contents)?;
        let item = match self.map()?.at(start)? {
            Mapping::Data(extent) => MapItem::Local(extent),
            Mapping::Remote(remote) => MapItem::Remote(remote),
            Mapping::Hole { until } => return Ok(until),
        };
        if item.is_unwritten() {
            return Ok(item.end());
        }
        let whole = start..item.unit_around(start).end.min(end.block_start());
        let is_packed = matches!(
            item,
            MapItem::Local(Extent {
                grain: Grain::Run(_),
                ..
            })
        );
        if start == start.block_start() && !is_packed && !whole.is_empty() {
            match self.unwrite(item, whole.clone()) {
                // Storing zeros needs no room in the map.
                Err(Error::NoSpace | Error::QuotaExceeded) if item.local().is_some() => {}
                done => return done.map(|()| whole.end),
            }
        }
        self.recall_block(start)?;
        // A block that comes back packed can end before `start`.
        let block_end = start.block_start().plus(BLOCK);
        let Some(extent) = self.map()?.extent_at(start)? else {
            return Ok(block_end);
        };
        let until = extent.end().min(end).min(block_end);
        let (journal, mut contents) = (self.journal(), NewContents::NONE);
        let place = (extent.address_of(start), 0..until.since(start) as usize);
        // The caller has unmapped the range.
        journal.overwrite(&mut contents, place, &mut ZEROS.as_slice(), |_| false)?;
        journal.end_overwrite(&mut contents).map(|()| until)
    }

    /// Turns the blocks of `range`, all within `item`, into preallocated blocks that read as zeros.
    /// Shared blocks become a hole.
    fn unwrite(&mut self, item: MapItem, range: Range<FileOffset>) -> Result {
        let count = (range.end.since(range.start) / BLOCK) as u32;
        let reserved = Remote::reserved(range.start, count);
        let spare = item.local().map_or(0, |_| self.spare_data_blocks());
        let (mut transaction, before) = (self.begin()?, self.inode);
        let changed = self.edit_map(&mut transaction, |map| match self.files.tier() {
            _ if item.reference().is_some() => map.clear(range),
            Some(_) if item.local().is_none() || self.files.preallocates_remotely() => {
                map.replace_with_remote(reserved, None, spare)
            }
            // Without a data device, only lost blocks have no extent to mark.
            None if item.local().is_none() => map.clear(range),
            _ => map.mark(range, true),
        });
        (changed.and_then(|()| self.commit(transaction))).inspect_err(|_| self.inode = before)
    }
}
