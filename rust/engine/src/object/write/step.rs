// SPDX-License-Identifier: GPL-2.0

//! One step of a write: finding room for its bytes, and copying them there.

use super::{could_pack, STEP_BYTES};
use crate::format::{sub_blocks_for, BlockNo, Extent, Far, FileOffset, Grain};
use crate::format::{BLOCK, PER_BLOCK};
use crate::journal::Device;
use crate::object::allocate::reserve_body;
use crate::object::file_map::{goal_after, Mapping};
use crate::object::tail::{copy_out, Growth, Pieces, Tail};
use crate::object::Object;
use crate::platform::{Platform, Source};
use crate::store::{Grains, Priority, Reservation};
use crate::{Counter, Error, Result, Structure};
use core::ops::Range;

/// The extents that one step may add, besides more runs for its tail.
pub(super) const STEP_EXTENTS: usize = 4;

/// A range of the file that a step has filled and must still map.
pub(super) enum Fresh<'a, P: Platform> {
    Hole(FileOffset, Reservation<'a, P>),
    /// The grain replaces a packed block.
    Packed(FileOffset, Reservation<'a, P>),
    Preallocated(Range<FileOffset>),
    /// The grain replaces as many blocks of the data device.
    Far(FileOffset, Reservation<'a, P>),
}

/// All that one step must still map.
pub(super) struct Filled<'a, P: Platform> {
    pub(super) grains: [Option<Fresh<'a, P>>; STEP_EXTENTS],
    /// How many of those there are.
    pub(super) count: usize,
    /// The runs that lengthen the packed block at the end of the write.
    pub(super) runs: Pieces<'a, P>,
    /// Where those start, once they are filled.
    pub(super) runs_at: Option<FileOffset>,
}

impl<P: Platform> Filled<'_, P> {
    pub(super) fn is_empty(&self) -> bool {
        self.count == 0 && self.runs_at.is_none()
    }
}

/// One step of a write.
pub(super) struct Step<'s, 'a, P: Platform, S> {
    pub(super) device: &'a Device<P>,
    pub(super) grains: Grains<'a, P>,
    pub(super) object: &'s Object,
    pub(super) source: &'s mut S,
    /// Where the whole write starts.
    pub(super) start: FileOffset,
    pub(super) position: FileOffset,
    /// Where the whole write ends.
    pub(super) end: FileOffset,
    /// Whether the file had contents before the whole write.
    pub(super) growing: bool,
    pub(super) pressed: bool,
    /// Whether the last block of the file may be packed.
    pub(super) packs: bool,
    /// Whether it has written to nothing but whole blocks that were written before.
    pub(super) in_place: bool,
    /// The block after the last that this step reserved.
    pub(super) goal: Option<BlockNo>,
    pub(super) filled: &'s mut Filled<'a, P>,
}

impl<'a, P: Platform, S: Source<P::Medium>> Step<'_, 'a, P, S> {
    /// Copies the source until the step is full. Returns false if the source stopped short.
    #[inline(never)]
    pub(super) fn fill(&mut self) -> Result<bool> {
        let pause = self.end.min(self.position.plus(STEP_BYTES));
        let most = if self.pressed { 1 } else { STEP_EXTENTS };
        while self.position < pause && self.filled.count < most {
            let mut before = None;
            let mapping = self.object.map(self.device)?.around(self.position, &mut before)?;
            self.in_place &= matches!(
                mapping,
                Mapping::Data(Extent { grain: Grain::Blocks(_), unwritten: false, .. })
            );
            let whole = match mapping {
                Mapping::Data(extent) if extent.unwritten => self.fill_preallocated(extent)?,
                Mapping::Data(Extent { grain: Grain::Run(_), .. }) => self.fill_packed()?,
                Mapping::Data(extent) => self.overwrite(extent)?,
                Mapping::Hole { until } => self.fill_hole(before, until)?,
                // Replacing it takes several edits, so it has a step to itself.
                Mapping::Far(_) if !self.filled.is_empty() => break,
                Mapping::Far(far) => return self.fill_far(far),
            };
            if !whole {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Stores `len` bytes of the source, from file offset `from`, at `address`. Returns how many it could.
    fn store(&mut self, from: FileOffset, address: u64, len: u64) -> Result<u64> {
        let skip = from.since(self.start) as usize;
        let stored =
            self.device.writer().write_from(address, skip..skip + len as usize, self.source)?;
        Ok(stored as u64)
    }

    fn overwrite(&mut self, extent: Extent) -> Result<bool> {
        let len = extent.end().min(self.end).since(self.position).min(STEP_BYTES);
        let stored = self.store(self.position, extent.address_of(self.position), len)?;
        self.position = self.position.plus(stored);
        Ok(stored == len)
    }

    /// Overwrites the runs of `tail`, as far as the write goes.
    fn overwrite_runs(&mut self, tail: &Tail) -> Result<bool> {
        while self.position < tail.end.min(self.end) {
            let map = self.object.map(self.device)?;
            let extent =
                map.extent_at(self.position)?.ok_or(map.invalid("a packed block has a gap"))?;
            if !self.overwrite(extent)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Fills the blocks of `extent` that the write touches. If it is pressed, it fills all that are
    /// inside the file, so that the map need not grow.
    #[inline(never)]
    fn fill_preallocated(&mut self, extent: Extent) -> Result<bool> {
        let (start, end) = match self.pressed {
            true => (extent.offset, self.object.end().max(self.end)),
            false => (self.position.block_start(), self.end),
        };
        let Some(part) = extent.cut(start).1.and_then(|rest| rest.cut(end).0) else {
            return Ok(false);
        };
        let whole = self.copy_into(start, start, [part.grain])?;
        if whole {
            self.note(Fresh::Preallocated(start..part.end()));
        }
        Ok(whole)
    }

    /// Fills blocks that replace those of `far`. A moved block must be replaced whole, so one that the
    /// write ends in is left to the next step, which brings it back first.
    #[inline(never)]
    fn fill_far(&mut self, far: Far) -> Result<bool> {
        let start = self.position.block_start();
        let end = match far.is_moved() {
            true if self.position > start => start,
            true if self.end < self.object.end() => self.end.block_start(),
            _ => self.end.round_up(BLOCK),
        };
        // The rest of a lost block cannot be brought back, and must not turn into zeros.
        if far.is_lost() && start >= end {
            return Err(Error::ContentsLost);
        }
        // A short last block would take more than it gives up, so it too comes back first, packed.
        let whole_blocks = far.offset.plus(far.stored()).block_start();
        let end = if start < whole_blocks { end.min(whole_blocks) } else { end };
        if start >= end {
            return Ok(true);
        }
        // Lost blocks give up no room on the data device, so they have no claim to the staging blocks.
        let grains =
            self.grains.with(if far.is_lost() { Priority::Contents } else { Priority::Recall });
        let room = reserve_body(&grains, start..end.min(far.end()), self.goal(start)?)?;
        let whole = self.copy_into(start, start, [room.grain()])?;
        if whole {
            self.note(Fresh::Far(start, room));
        }
        Ok(whole)
    }

    fn note(&mut self, fresh: Fresh<'a, P>) {
        if let Some(place) = self.filled.grains.get_mut(self.filled.count) {
            *place = Some(fresh);
            self.filled.count += 1;
        }
    }

    /// Writes to a packed block, from within its runs.
    #[inline(never)]
    fn fill_packed(&mut self) -> Result<bool> {
        let tail = Tail::of(&self.object.map(self.device)?, self.position.block_start())?;
        Structure::FileMap(self.object.inode.number)
            .require(self.position < tail.end, "its items are out of order")?;
        if self.end <= tail.end {
            return self.overwrite_runs(&tail);
        }
        match self.grow(&tail, self.goal(tail.start)?) {
            Err(Error::NoSpace) => self.overwrite_runs(&tail),
            other => other,
        }
    }

    /// Where the part of the write that goes into whole blocks ends. Only the last block of the
    /// file is packed, and only if that saves a sub-block.
    fn body_end(&self) -> FileOffset {
        let last = self.end.block_start();
        if self.packs && self.object.end() < last.plus(BLOCK) && could_pack(self.end) {
            last
        } else {
            self.end.round_up(BLOCK)
        }
    }

    /// The block that would continue the extent that ends at `start`.
    fn goal(&self, start: FileOffset) -> Result<Option<BlockNo>> {
        match self.goal {
            Some(goal) => Ok(Some(goal)),
            None => self.object.map(self.device)?.goal(start),
        }
    }

    /// Writes into the hole that follows the extent `before`.
    #[inline(never)]
    fn fill_hole(&mut self, before: Option<Extent>, until: FileOffset) -> Result<bool> {
        let start = self.position.block_start();
        let tail = match before {
            Some(extent) if extent.end() > start => {
                Tail::of(&self.object.map(self.device)?, start)?
            }
            _ => Tail::empty(start),
        };
        let goal = (tail.runs == 0).then(|| self.goal.or(goal_after(before)));
        let in_order = tail.end <= self.position && start.plus(BLOCK) <= until;
        Structure::FileMap(self.object.inode.number)
            .require(in_order, "its items are out of order")?;
        let body_end = self.body_end();
        match goal {
            Some(goal) if start < body_end => {
                let room =
                    reserve_body(&self.grains, start..body_end.min(until.block_start()), goal)?;
                self.add_grain(&tail, start, room)
            }
            Some(goal) => self.grow(&tail, goal),
            None => self.grow(&tail, self.goal(start)?),
        }
    }

    /// Makes `tail` as long as the write needs, and writes to all of it. Of a tail that must move,
    /// only what comes before the write is copied, so a write copies at most in its first block.
    #[inline(never)]
    fn grow(&mut self, tail: &Tail, goal: Option<BlockNo>) -> Result<bool> {
        let start = tail.start;
        let count = match start < self.body_end() {
            true => PER_BLOCK,
            false => sub_blocks_for(self.end.since(start)),
        };
        match tail.grow(&self.grains, count, goal, self.growing, &mut self.filled.runs)? {
            Growth::Promote(block) => self.add_grain(tail, tail.end, block),
            Growth::Move(room) => {
                let kept = start..tail.end.min(self.position);
                copy_out(
                    self.device,
                    self.object,
                    kept.clone(),
                    room.grain(),
                    Counter::BytesCopiedByGrowth,
                )?;
                self.add_grain(tail, kept.end, room)
            }
            Growth::Append => {
                let grains =
                    self.filled.runs.each_ref().map(|it| it.as_ref().map(Reservation::grain));
                let whole = self.overwrite_runs(tail)?
                    && self.copy_into(
                        tail.end,
                        tail.end,
                        grains.iter().map_while(|grain| *grain),
                    )?;
                self.filled.runs_at = whole.then_some(tail.end);
                Ok(whole)
            }
        }
    }

    /// Fills `room`, which takes the place of `tail` and is ready up to `ready`, and notes it.
    fn add_grain(
        &mut self,
        tail: &Tail,
        ready: FileOffset,
        room: Reservation<'a, P>,
    ) -> Result<bool> {
        if !self.copy_into(tail.start, ready, [room.grain()])? {
            return Ok(false);
        }
        self.goal = Some(room.grain().blocks().end());
        self.note(if tail.runs > 0 {
            Fresh::Packed(tail.start, room)
        } else {
            Fresh::Hole(tail.start, room)
        });
        Ok(true)
    }

    /// Fills `pieces`, which hold the file from `start` and are ready up to `ready`: with the source
    /// where the write falls, and with zeros wherever else they are inside the file. If the source
    /// stops short, nothing counts as written.
    fn copy_into(
        &mut self,
        mut start: FileOffset,
        ready: FileOffset,
        pieces: impl IntoIterator<Item = Grain>,
    ) -> Result<bool> {
        let size = self.object.end().max(self.end);
        for grain in pieces {
            let end = start.plus(grain.bytes());
            let clip = |from: FileOffset, to: FileOffset| {
                let from = from.max(start).min(end);
                (grain.address() + from.since(start), to.min(end).since(from))
            };
            for (address, len) in [clip(ready, self.position), clip(self.end, size)] {
                self.device.zero(address, len)?;
            }
            let (address, len) = clip(self.position, self.end);
            if len > 0 && self.store(self.position.max(start), address, len)? < len {
                return Ok(false);
            }
            start = end;
        }
        self.position = start.min(self.end);
        Ok(true)
    }
}
