// SPDX-License-Identifier: GPL-2.0

//! Giving a page of a file blocks of its own, for stores through a mapping.

use super::{could_pack, File, Layout, MapChange, Mapping, Plan};
use crate::format::{Extent, FileOffset, Grain, BLOCK};
use crate::platform::Platform;
use crate::store::Priority;
use crate::{Error, Result};

impl<'a, P: Platform> File<'a, P> {
    /// Gives the `len` bytes at `start`, a block or an aligned 2 MiB, written blocks of their own.
    /// A 2 MiB range gets them only if it lies in one preallocated extent, or in one hole while an
    /// empty group is at hand.
    ///
    /// When `low_on_space`, it zeroes all of a preallocated extent that is inside the file, so that
    /// the map need not grow.
    #[inline(never)]
    pub(crate) fn back(&mut self, start: FileOffset, len: u64, low_on_space: bool) -> Result {
        let (journal, grains) = (self.journal(), self.store().grains(Priority::Contents));
        let (end, last) = (start.plus(len), FileOffset(self.inode.size).round_up(BLOCK));
        if start != start.block_start() || end > last {
            return Err(Error::Invalid("the page is past the end of the file"));
        }
        let has_end = self.has_inline_end() && end == last;
        match self.layout() {
            _ if len > BLOCK && has_end => return Ok(()),
            Layout::Chunked if len > BLOCK => return Ok(()),
            Layout::Chunked => self.open_chunk(start)?,
            Layout::Plain if has_end && !self.is_packed_or_hole(start)? => {
                self.spill(Priority::Contents)?
            }
            Layout::Plain => {}
        }
        let map = self.map()?;
        self.files
            .tier()
            .map_or(Ok(()), |tier| tier.mapped.add(self.inode.number))?;
        self.note_arrival(start..end);
        let mut plan = Plan::new(self.store())?;
        plan.contents.expose();
        let mut transaction = match map.at(start)? {
            _ if has_end && self.has_inline_end() => self.unpack(start, Priority::Contents)?,
            Mapping::Remote(remote) if len == BLOCK => self.back_remote(remote, start)?,
            // A huge page would take much of a small persistent memory for one store.
            _ if len > BLOCK && self.store().is_short_of_blocks() => return Ok(()),
            Mapping::Data(Extent {
                grain: Grain::Run(_),
                ..
            }) if len == BLOCK => self.unpack(start, Priority::Contents)?,
            Mapping::Data(extent) if extent.unwritten && end <= extent.end() => {
                let range = if low_on_space {
                    extent.offset..extent.end().min(last)
                } else {
                    start..end
                };
                let (address, len) = (extent.address_of(range.start), range.end.since(range.start));
                journal.zero(&mut plan.contents, address, len)?;
                plan.push(MapChange::MarkWritten(range))?;
                self.ignore_limits();
                self.begin()?
            }
            Mapping::Hole { until } if end <= until => {
                let room = match len {
                    BLOCK => Some(grains.blocks(map.goal(start)?, 1)?),
                    _ => grains.aligned_blocks(map.goal(start)?, (len / BLOCK) as u32)?,
                };
                let Some(room) = room.filter(|room| room.grain().bytes() == len) else {
                    return Ok(());
                };
                journal.zero(&mut plan.contents, room.grain().address(), len)?;
                plan.push(MapChange::Map(start, room))?;
                self.begin()?
            }
            _ => return Ok(()),
        };
        plan.apply(&mut transaction, self, low_on_space)?;
        let is_tail = end == last && (has_end || could_pack(self.end()));
        self.inode.unpacked |= is_tail && !self.inode.preallocated;
        self.commit(transaction)
    }

    /// Whether the block at `start` has no other grains than runs.
    pub(super) fn is_packed_or_hole(&self, start: FileOffset) -> Result<bool> {
        Ok(match self.map()?.at(start)? {
            Mapping::Data(extent) => matches!(extent.grain, Grain::Run(_)),
            Mapping::Hole { .. } => true,
            Mapping::Remote(_) => false,
        })
    }
}
