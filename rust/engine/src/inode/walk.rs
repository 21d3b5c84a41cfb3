// SPDX-License-Identifier: GPL-2.0

//! Going through all inodes, beside other work.

use super::table::{Scan, LEAF_TRIES};
use super::Inodes;
use crate::format::{InodeNo, LaneNo, TableEntry};
use crate::platform::Platform;
use crate::Result;

/// How far a walk through the inodes has got. It meets every file that exists from its start to its
/// end, and perhaps others.
#[derive(Clone, Copy, Default)]
pub(crate) struct Walk {
    lane: u32,
    /// The index in the lane's table from which to look for the next entry.
    index: u32,
    /// The entry that was found last, of whose numbers only those that are left count as taken.
    entry: Option<TableEntry>,
}

impl Walk {
    /// Passes over the rest of the lane that it is in.
    pub(crate) fn skip_lane(&mut self) {
        (self.lane, self.index, self.entry) = (self.lane + 1, 0, None);
    }
}

impl<P: Platform> Inodes<P> {
    /// The next number of `walk`, whose file may have been deleted since.
    pub(crate) fn next_number(&self, walk: &mut Walk) -> Result<Option<InodeNo>> {
        let superblock = &self.volume().superblock;
        while walk.lane < superblock.lanes() {
            if let Some(entry) = &mut walk.entry {
                let first = entry.numbers(entry.taken, superblock).next();
                if let Some(number) = first {
                    entry.taken &= !TableEntry::bit(number);
                    match number.is_valid() {
                        true => return Ok(Some(number)),
                        false => continue,
                    }
                }
            }
            let scan = self.with_table(LaneNo(walk.lane), |table| {
                table.scan::<P>(walk.index, LEAF_TRIES, |entry| entry.taken != 0)
            })?;
            match scan {
                Scan::Found(entry) if entry.index < u32::MAX => {
                    (walk.index, walk.entry) = (entry.index + 1, Some(entry));
                }
                Scan::Paused(index) => walk.index = index,
                Scan::Found(_) | Scan::End => walk.skip_lane(),
            }
            P::relax();
        }
        Ok(None)
    }
}
