// SPDX-License-Identifier: GPL-2.0

//! Emptying a thinly used inode block, by moving its inodes into free slots of the same lane.
//!
//! An inode keeps its number, and the indirection map finds it, so no directory is touched.

use super::{Reclaimer, Slack};
use crate::file::Files;
use crate::format::{Inode, InodeNo, LaneNo, Place, TableEntry, PER_BLOCK};
use crate::inode::table::{staged, update, Scan, LEAF_TRIES};
use crate::platform::{Platform, Vector};
use crate::{Counter, Error, Result};
use core::sync::atomic::Ordering::Relaxed;

impl Reclaimer {
    /// Looks for a block of `lane` that is no fuller than the average, and empties it. Returns
    /// whether it is worth going on with this lane.
    #[inline(never)]
    pub(crate) fn reclaim_inode_block<P: Platform>(
        &mut self,
        files: &Files<P>,
        lane: LaneNo,
        slack: Slack,
    ) -> Result<bool> {
        let cursor = &files.inodes.cursors.shard(lane.0.into())?.victim;
        let thin = |entry: &TableEntry| entry.free_slots().count_ones() >= slack.average().max(1);
        let from = cursor.load(Relaxed);
        let (victim, next) = match files
            .inodes
            .with_table(lane, |table| table.scan::<P>(from, LEAF_TRIES, thin))?
        {
            Scan::Found(entry) => (Some(entry.index), entry.index + 1),
            Scan::Paused(next) => (None, next),
            Scan::End => (None, 0),
        };
        cursor.store(next, Relaxed);
        let Some(victim) = victim else {
            // A whole round without a thin block means that the counts are wrong.
            self.barren_ends += u32::from(next == 0);
            return Ok(next != 0 || self.barren_ends <= 2 * files.volume().superblock.lanes());
        };
        self.barren_ends = 0;
        for _ in 0..=PER_BLOCK {
            let Some(number) = first_inode_in(files, lane, victim)? else {
                return Ok(true);
            };
            match self.move_inode(files, lane, number, victim) {
                // `NotFound` means that the inode was deleted meanwhile.
                Ok(()) | Err(Error::NotFound) => {}
                Err(Error::NoSpace) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(false)
    }

    /// Moves `number` out of the block of the entry at `victim`, if it is still there.
    fn move_inode<P: Platform>(
        &mut self,
        files: &Files<P>,
        lane: LaneNo,
        number: InodeNo,
        victim: u32,
    ) -> Result {
        let _lock = files.inodes.locks.exclusive([number])?;
        let mut file = files.load(number)?;
        let _exclusion = files.dictionaries.exclude_readers_of(&file.inode);
        let mut transaction = file.begin()?.for_freeing();
        if transaction.lane() != lane || staged(&mut transaction).find(number)?.1.index != victim {
            return Ok(());
        }
        let cursor = &files.inodes.cursors.shard(lane.0.into())?.host;
        let has_room = |entry: &TableEntry| entry.index != victim && entry.free_slots() != 0;
        let host = staged(&mut transaction).next_fit::<P>(cursor, usize::MAX, has_room)?;
        let place = host.map(|host| Place {
            index: host.index,
            position: host.free_slots().trailing_zeros(),
        });
        let place = place.ok_or(Error::NoSpace)?;
        cursor.store(place.index, Relaxed);

        let host = update(&mut transaction, place.index, &mut |host| {
            host.filled |= 1 << place.position
        })?;
        file.slot = host.slot(place.position).ok_or(Error::NoSpace)?;
        files
            .inodes
            .reassign(&mut transaction, number, Some(place))?;
        file.save(&mut transaction)?;
        self.commit(transaction)?;
        files.device().counters().add([(Counter::InodesMoved, 1)]);
        Ok(())
    }
}

fn first_inode_in<P: Platform>(
    files: &Files<P>,
    lane: LaneNo,
    index: u32,
) -> Result<Option<InodeNo>> {
    files.inodes.with_table(lane, |table| {
        let slot = table
            .get(index)?
            .and_then(|entry| entry.slot(entry.filled.trailing_zeros()));
        slot.map(|slot| Inode::number_in(files.device(), slot))
            .transpose()
    })
}
