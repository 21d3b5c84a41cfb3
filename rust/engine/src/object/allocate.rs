// SPDX-License-Identifier: GPL-2.0

//! Preallocating a range of a file, and zeroing one.
//!
//! Both go one extent to a transaction, so a crash or a full device leaves a prefix done.
//!
//! With a data device, what is preallocated is a promise of its blocks. Persistent memory that was
//! preallocated could never be moved out.

use super::file_map::Mapping;
use super::{Object, Objects};
use crate::format::GROUP_BYTES;
use crate::format::{BlockNo, Extent, Far, FileOffset, Grain, Inode, InodeNo, MapItem, Timestamp};
use crate::format::{BLOCK, GROUP_BLOCKS, MAX_FILE_SIZE};
use crate::platform::Platform;
use crate::store::{Grains, Priority, Reservation};
use crate::{Error, Result};
use core::ops::Range;

/// Reserves blocks for as much as it can of the start of `range` of a file.
///
/// Past its first 2 MiB, or if it fills them at once, a file goes to empty groups. There its large
/// blocks are aligned alike in the file and on the device, and can be mapped as huge pages.
pub(super) fn reserve_body<'a, P: Platform>(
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

impl<P: Platform> Objects<P> {
    /// Runs `step`, which returns how far it has got, until it has covered `range` of `number`.
    fn cover(
        &self,
        number: InodeNo,
        range: Range<FileOffset>,
        step: impl Fn(&mut Object, FileOffset) -> Result<FileOffset>,
    ) -> Result<Inode> {
        self.store.journal().check_writable()?;
        if range.is_empty() {
            return Err(Error::Invalid("the range is empty"));
        }
        if range.end.0 > MAX_FILE_SIZE {
            return Err(Error::FileTooBig);
        }
        let mut position = range.start;
        while position < range.end {
            position = self.with_space(range.end.since(position).div_ceil(BLOCK), || {
                let (_lock, mut object) = self.lock_settled(number)?;
                object.require_plain()?;
                step(&mut object, position)
            })?;
            if P::is_interrupted() {
                return Err(Error::Interrupted);
            }
            P::relax();
        }
        self.settle(number)
    }

    /// The blocks of the data device that a promise must leave, so that the staging blocks can be emptied.
    fn spare_data_blocks(&self) -> u64 {
        self.volume().superblock.staging_blocks().into()
    }

    /// A promise of as much of the start of `range` as there is room for.
    fn promise_for(&self, range: Range<FileOffset>) -> Result<Far> {
        let room = self.data()?.available().saturating_sub(self.spare_data_blocks());
        match (range.end.since(range.start) / BLOCK).min(room).min(Far::MOST_BLOCKS.into()) {
            0 => Err(Error::NoSpace),
            count => Ok(Far::promise(range.start, count as u32)),
        }
    }

    /// Gives each block that `range` touches a whole block, so that no write to it needs space. Unless
    /// it is to `keep_size`, the file grows to the end of the range.
    #[inline(never)]
    pub(crate) fn allocate(
        &self,
        number: InodeNo,
        range: Range<FileOffset>,
        keep_size: bool,
        now: Timestamp,
    ) -> Result<Inode> {
        let (device, end) = (self.store.device(), range.end);
        self.cover(number, range, |object, position| {
            let (start, map) = (position.block_start(), object.map(device)?);
            let mut promise = None;
            let (room, reached) = match map.at(start)? {
                Mapping::Data(extent) => (None, extent.end().round_up(BLOCK)),
                Mapping::Far(far) => (None, far.end()),
                Mapping::Hole { until } if self.tier().is_some() => {
                    let wanted = start..until.block_start().min(end.round_up(BLOCK));
                    (None, promise.insert(self.promise_for(wanted)?).end())
                }
                Mapping::Hole { until } => {
                    let wanted = start..until.block_start().min(end.round_up(BLOCK));
                    let room = reserve_body(
                        &self.store.grains(Priority::Contents),
                        wanted,
                        map.goal(start)?,
                    )?;
                    let reached = start.plus(room.grain().bytes());
                    (Some(room), reached)
                }
            };
            let size = if keep_size { object.end() } else { object.end().max(reached.min(end)) };
            // This can bring a moved block back, packed.
            self.zero_slack(object, size)?;
            let first = object.map(device)?.extent_at(start)?;
            let packed = matches!(first, Some(Extent { grain: Grain::Run(_), .. }));
            let mut transaction = if packed {
                self.unpack(object, start, Priority::Contents)?
            } else {
                self.begin(object)?
            };
            if let Some(room) = room {
                object.edit_map(&mut transaction, |map| map.map(start, room, true))?;
            }
            if let Some(far) = promise {
                let spare = self.spare_data_blocks();
                object.edit_map(&mut transaction, |map| map.replace_with_far(far, None, spare))?;
            }
            let inode = &mut object.inode;
            (inode.size, inode.preallocated, inode.modified, inode.changed) =
                (size.0, true, now, now);
            self.commit(transaction, object).map(|()| reached)
        })
    }

    /// Like [`Self::allocate`], and the range then reads as zeros. A crash leaves each byte old or zero.
    pub(crate) fn zero_range(
        &self,
        number: InodeNo,
        range: Range<FileOffset>,
        keep_size: bool,
        now: Timestamp,
    ) -> Result<Inode> {
        self.allocate(number, range.clone(), keep_size, now)?;
        let end = range.end;
        self.cover(number, range, |object, position| self.zero_step(object, position..end))
    }

    /// Zeroes the start of a range, and returns how far it has got.
    fn zero_step(
        &self,
        object: &mut Object,
        Range { start, end }: Range<FileOffset>,
    ) -> Result<FileOffset> {
        let device = self.store.device();
        let item = match object.map(device)?.at(start)? {
            Mapping::Data(extent) => MapItem::Near(extent),
            Mapping::Far(far) => MapItem::Far(far),
            Mapping::Hole { until } => return Ok(until),
        };
        if item.is_unwritten() {
            return Ok(item.end());
        }
        let whole = start..item.unit_around(start).end.min(end.block_start());
        let is_packed = matches!(item, MapItem::Near(Extent { grain: Grain::Run(_), .. }));
        if start == start.block_start() && !is_packed && !whole.is_empty() {
            match self.unwrite(object, item, whole.clone()) {
                // Storing zeros needs no room in the map.
                Err(Error::NoSpace) if item.near().is_some() => {}
                done => return done.map(|()| whole.end),
            }
        }
        self.recall_block(object, start)?;
        // A block that comes back packed can end before this.
        let block_end = start.block_start().plus(BLOCK);
        let Some(extent) = object.map(device)?.extent_at(start)? else { return Ok(block_end) };
        let until = extent.end().min(end).min(block_end);
        device.zero(extent.address_of(start), until.since(start))?;
        device.writer().fence().map(|()| until)
    }

    /// Makes the blocks of `range`, which `item` has, preallocated.
    fn unwrite(&self, object: &mut Object, item: MapItem, range: Range<FileOffset>) -> Result {
        let count = (range.end.since(range.start) / BLOCK) as u32;
        let promise = Far::promise(range.start, count);
        let spare = item.near().map_or(0, |_| self.spare_data_blocks());
        let (mut transaction, before) = (self.begin(object)?, object.inode);
        let changed = object.edit_map(&mut transaction, |map| match self.tier() {
            Some(_) => map.replace_with_far(promise, None, spare),
            // Without a data device, only lost blocks have no extent to mark.
            None if item.near().is_none() => map.clear(range),
            None => map.mark(range, true),
        });
        changed.inspect_err(|_| object.inode = before)?;
        self.commit(transaction, object)
    }
}
