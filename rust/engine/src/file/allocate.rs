// SPDX-License-Identifier: GPL-2.0

//! Preallocating a range of a file, and zeroing one.
//!
//! Both handle one extent per transaction, so a crash or a full device leaves a prefix done.
//!
//! With a data device, preallocation reserves blocks of that device. Persistent memory that was
//! preallocated could never be moved out.

use super::{File, Mapping};
use crate::format::{
    BlockNo, Extent, FileOffset, Grain, MapItem, Remote, Timestamp, BLOCK, GROUP_BLOCKS,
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
        match (range.end.since(range.start) / BLOCK)
            .min(room)
            .min(Remote::MOST_BLOCKS.into())
        {
            0 => Err(Error::NoSpace),
            count => Ok(Remote::reserved(range.start, count as u32)),
        }
    }

    /// Preallocates whole blocks for the start of the range, so that no write there needs space.
    /// Returns the offset reached. Unless `keep_size` is set, the file grows to that offset, but
    /// not past the range.
    #[inline(never)]
    pub(crate) fn allocate_some(
        &mut self,
        Range {
            start: position,
            end,
        }: Range<FileOffset>,
        keep_size: bool,
        now: Timestamp,
    ) -> Result<FileOffset> {
        let (start, map) = (position.block_start(), self.map()?);
        let mut reserved = None;
        let (room, reached) = match map.at(start)? {
            Mapping::Data(extent) => (None, extent.end().round_up(BLOCK)),
            Mapping::Remote(remote) => (None, remote.end()),
            Mapping::Hole { until } if self.files.tier().is_some() => {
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
            self.end()
        } else {
            self.end().max(reached.min(end))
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
        let inode = &mut self.inode;
        (
            inode.size,
            inode.preallocated,
            inode.modified,
            inode.changed,
        ) = (size.0, true, now, now);
        self.commit(transaction).map(|()| reached)
    }

    /// Zeroes the start of a range, and returns how far it has got.
    pub(crate) fn zero_some(
        &mut self,
        Range { start, end }: Range<FileOffset>,
    ) -> Result<FileOffset> {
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
                Err(Error::NoSpace) if item.local().is_some() => {}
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
    fn unwrite(&mut self, item: MapItem, range: Range<FileOffset>) -> Result {
        let count = (range.end.since(range.start) / BLOCK) as u32;
        let reserved = Remote::reserved(range.start, count);
        let spare = item.local().map_or(0, |_| self.spare_data_blocks());
        let (mut transaction, before) = (self.begin()?, self.inode);
        let changed = self.edit_map(&mut transaction, |map| match self.files.tier() {
            Some(_) => map.replace_with_remote(reserved, None, spare),
            // Without a data device, only lost blocks have no extent to mark.
            None if item.local().is_none() => map.clear(range),
            None => map.mark(range, true),
        });
        changed.inspect_err(|_| self.inode = before)?;
        self.commit(transaction)
    }
}
