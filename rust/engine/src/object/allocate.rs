// SPDX-License-Identifier: GPL-2.0

//! Preallocating a range of a file, and zeroing one.
//!
//! Both go one extent to a transaction, so a crash or a full device leaves a prefix done.

use super::file_map::Mapping;
use super::{Object, Objects};
use crate::format::GROUP_BYTES;
use crate::format::{BlockNo, Extent, FileOffset, Grain, Inode, InodeNo, Timestamp};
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
                step(&mut object, position)
            })?;
            if P::is_interrupted() {
                return Err(Error::Interrupted);
            }
            P::relax();
        }
        self.settle(number)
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
            let (room, reached) = match map.at(start)? {
                Mapping::Data(extent) => (None, extent.end().round_up(BLOCK)),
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
            let packed = matches!(map.extent_at(start)?, Some(Extent { grain: Grain::Run(_), .. }));
            self.zero_slack(object, size)?;
            let mut transaction =
                if packed { self.unpack(object, start)? } else { self.begin(object)? };
            if let Some(room) = room {
                object.edit_map(&mut transaction, |map| map.map(start, room, true))?;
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
        let (device, end) = (self.store.device(), range.end);
        self.cover(number, range, |object, position| {
            let extent = match object.map(device)?.at(position)? {
                Mapping::Data(extent) if !extent.unwritten => extent,
                Mapping::Data(extent) => return Ok(extent.end()),
                Mapping::Hole { until } => return Ok(until),
            };
            let whole = position..extent.group_around(position).end.min(end.block_start());
            if position == position.block_start()
                && matches!(extent.grain, Grain::Blocks(_))
                && !whole.is_empty()
            {
                let mut transaction = self.begin(object)?;
                match object.edit_map(&mut transaction, |map| map.mark(whole.clone(), true)) {
                    // Storing zeros needs no room in the map.
                    Err(Error::NoSpace) => {}
                    marked => {
                        return marked
                            .and_then(|()| self.commit(transaction, object))
                            .map(|()| whole.end)
                    }
                }
            }
            let until = extent.end().min(end).min(position.block_start().plus(BLOCK));
            device.zero(extent.address_of(position), until.since(position))?;
            device.writer().fence().map(|()| until)
        })
    }
}
