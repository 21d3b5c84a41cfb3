// SPDX-License-Identifier: GPL-2.0

//! One step of a write to plain blocks: finding room for its bytes, and copying them there.

use super::in_place::write_to_extent;
use super::overwrites::Overwrites;
use super::plan::{MapChange, Plan};
use super::{could_pack, STEP_BYTES};
use crate::file::chunk_map::ChunkMap;
use crate::file::map::goal_after;
use crate::file::tail::{copy_out, Growth};
use crate::file::{no_pieces, reserve_body, File, Mapping, Tail};
use crate::format::{sub_blocks_for, BlockNo, Extent, FileOffset, Grain, Remote, BLOCK, PER_BLOCK};
use crate::platform::{Platform, Source};
use crate::store::{Grains, Reservation};
use crate::{Counter, Error, Result, Structure};
use core::ops::Range;

/// The extents that one step may add, besides more runs for its tail.
const STEP_EXTENTS: usize = 4;

/// Reserves and fills the grains for one step of a write.
pub(crate) struct Fill<'s, 'a, P: Platform, S> {
    pub(crate) grains: Grains<'a, P>,
    pub(crate) file: &'s File<'a, P>,
    pub(crate) source: &'s mut S,
    /// Where the whole write starts.
    pub(crate) start: FileOffset,
    pub(crate) position: FileOffset,
    /// Where the whole write ends.
    pub(crate) end: FileOffset,
    /// Whether the file had contents before the whole write.
    pub(crate) growing: bool,
    pub(crate) low_on_space: bool,
    /// Whether the last block of the file may be packed.
    pub(crate) packs: bool,
    /// Whether the step has only overwritten whole blocks that were written before.
    pub(crate) in_place: bool,
    /// How many extents the step has planned, not counting the runs that lengthen a tail.
    pub(crate) extents: usize,
    pub(crate) plan: &'s mut Plan<'a, P>,
    /// Takes the overwrites if the blocks have checksums. Otherwise they happen at once.
    pub(crate) logged: Option<&'s mut Overwrites<P>>,
    /// The chunk that is written, which can save searches of the map.
    pub(crate) chunk: Option<&'s ChunkMap>,
}

impl<'a, P: Platform, S: Source<P::Medium>> Fill<'_, 'a, P, S> {
    /// Copies the source until the step is full. Returns false if the source stopped short.
    #[inline(never)]
    pub(crate) fn run(&mut self) -> Result<bool> {
        let pause = self.end.min(self.position.plus(STEP_BYTES));
        let most = if self.low_on_space { 1 } else { STEP_EXTENTS };
        while self.position < pause && self.extents < most {
            let mut before = None;
            let mapping = match self.chunk.and_then(|it| it.local_extent(self.position)) {
                Some(extent) => Mapping::Data(extent),
                None => self.file.map()?.around(self.position, &mut before)?,
            };
            self.in_place &= matches!(
                mapping,
                Mapping::Data(Extent {
                    grain: Grain::Blocks(_),
                    unwritten: false,
                    ..
                })
            );
            let whole = match mapping {
                Mapping::Data(extent) if extent.unwritten => self.fill_preallocated(extent)?,
                Mapping::Data(Extent {
                    grain: Grain::Run(_),
                    ..
                }) => self.fill_packed()?,
                Mapping::Data(extent) => self.overwrite(extent)?,
                Mapping::Hole { until } => self.fill_hole(before, until)?,
                // Replacing a remote extent takes several edits, so it has a step to itself.
                Mapping::Remote(_) if !self.plan.is_empty() => break,
                Mapping::Remote(remote) => return self.fill_remote(remote),
            };
            if !whole {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The range of the source that has the `len` bytes at offset `from` of the file.
    fn in_source(&self, from: FileOffset, len: u64) -> Range<usize> {
        let skip = from.since(self.start) as usize;
        skip..skip + len as usize
    }

    fn overwrite(&mut self, extent: Extent) -> Result<bool> {
        let len = extent
            .end()
            .min(self.end)
            .since(self.position)
            .min(STEP_BYTES);
        if self.logged.is_some() {
            return self.overwrite_through_log(extent, len);
        }
        let visible = self.file.size().since(self.position) as usize;
        let (files, bytes) = (
            self.file.files,
            (self.in_source(self.position, len), visible),
        );
        let (contents, place) = (&mut self.plan.contents, (extent, self.position));
        let stored = write_to_extent(files, contents, place, bytes, self.source)? as u64;
        self.position = self.position.plus(stored);
        Ok(stored == len)
    }

    /// Writes `len` bytes to `extent`, and leaves those that are visible or have a second copy to
    /// the transaction. Returns false if that takes no more.
    #[inline(never)]
    fn overwrite_through_log(&mut self, extent: Extent, len: u64) -> Result<bool> {
        let visible = match extent.grain.is_mirrored() {
            true => len,
            false => self.file.size().since(self.position).min(len),
        };
        let logged = visible.min(self.logged.as_ref().map_or(0, |it| it.budget));
        let range = self.in_source(self.position, logged);
        if let Some(overwrites) = self.logged.as_mut().filter(|_| logged > 0) {
            overwrites.add(extent, self.position, range)?;
        }
        self.position = self.position.plus(logged);
        if logged < visible {
            return Ok(false);
        }
        let rest = self.in_source(self.position, len - visible);
        let (journal, address) = (self.file.journal(), extent.address_of(self.position));
        let filled = journal.fill_from(&mut self.plan.contents, address, rest, self.source)? as u64;
        self.position = self.position.plus(filled);
        Ok(visible + filled == len)
    }

    /// Overwrites the runs of `tail`, as far as the write goes.
    fn overwrite_runs(&mut self, tail: &Tail) -> Result<bool> {
        while self.position < tail.end.min(self.end) {
            let map = self.file.map()?;
            let extent = map
                .extent_at(self.position)?
                .ok_or(map.invalid("a packed block has a gap"))?;
            if !self.overwrite(extent)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Fills the blocks of the preallocated `extent` that the write touches. When low on space, it
    /// fills all of the extent that is inside the file, so that the map need not grow.
    #[inline(never)]
    fn fill_preallocated(&mut self, extent: Extent) -> Result<bool> {
        let (start, end) = match self.low_on_space {
            true => (extent.offset, self.file.size().max(self.end)),
            false => (self.position.block_start(), self.end),
        };
        let Some(part) = extent.cut(start).1.and_then(|rest| rest.cut(end).0) else {
            return Ok(false);
        };
        let whole = self.copy_into(start, start, [part.grain])?;
        if whole {
            self.note(MapChange::MarkWritten(start..part.end()))?;
        }
        Ok(whole)
    }

    /// Fills blocks that replace those of `remote`. A moved or shared block must be replaced
    /// whole, so one that the write ends in is left to the next step, which recalls it first.
    #[inline(never)]
    fn fill_remote(&mut self, remote: Remote) -> Result<bool> {
        let start = self.position.block_start();
        let end = match remote.is_moved() {
            true if self.position > start => start,
            true if self.end < self.file.size() => self.end.block_start(),
            _ => self.end.round_up(BLOCK),
        };
        // The rest of a lost block cannot be brought back, and must not turn into zeros.
        if remote.is_lost() && start >= end {
            return Err(Error::ContentsLost);
        }
        // A short last block would take more than it gives up, so it is recalled first, packed.
        let whole_blocks = remote.offset.plus(remote.stored()).block_start();
        let end = if start < whole_blocks || remote.is_shared() {
            end.min(whole_blocks)
        } else {
            end
        };
        if start >= end {
            return Ok(true);
        }
        let replaced = remote.cut(start).1.and_then(|rest| rest.cut(end).0);
        let priority = (self.file).priority_of_replacing(replaced.unwrap_or(remote))?;
        let grains = self.grains.with(priority);
        let goal = match self.plan.goal {
            None => self.file.goal_of_replacing(remote, start)?,
            goal => goal,
        };
        let room = reserve_body(&grains, start..end.min(remote.end()), goal)?;
        let whole = self.copy_into(start, start, [room.grain()])?;
        if whole {
            self.plan.clear(start..start.plus(room.grain().bytes()))?;
            self.note(MapChange::Map(start, room))?;
        }
        Ok(whole)
    }

    fn note(&mut self, change: MapChange<'a, P>) -> Result {
        self.extents += 1;
        self.plan.push(change)
    }

    /// Writes to a packed block, from within its runs.
    #[inline(never)]
    fn fill_packed(&mut self) -> Result<bool> {
        let tail = Tail::of(&self.file.map()?, self.position.block_start())?;
        Structure::FileMap(self.file.inode.number)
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
        if self.packs && self.file.size() < last.plus(BLOCK) && could_pack(self.end) {
            last
        } else {
            self.end.round_up(BLOCK)
        }
    }

    /// The block that would continue the extent that ends at `start`.
    fn goal(&self, start: FileOffset) -> Result<Option<BlockNo>> {
        match self.plan.goal {
            Some(goal) => Ok(Some(goal)),
            None => self.file.map()?.goal(start),
        }
    }

    /// Writes into the hole that follows the extent `before`.
    #[inline(never)]
    fn fill_hole(&mut self, before: Option<Extent>, until: FileOffset) -> Result<bool> {
        let start = self.position.block_start();
        let tail = match before {
            Some(extent) if extent.end() > start => Tail::of(&self.file.map()?, start)?,
            _ => Tail::empty(start),
        };
        let goal = (tail.runs == 0).then(|| self.plan.goal.or(goal_after(before)));
        let in_order = tail.end <= self.position && start.plus(BLOCK) <= until;
        Structure::FileMap(self.file.inode.number)
            .require(in_order, "its items are out of order")?;
        let body_end = self.body_end();
        match goal {
            Some(goal) if start < body_end => {
                let wanted = start..body_end.min(until.block_start());
                let room = self.file.reserve_for_write(&self.grains, wanted, goal)?;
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
        let mut runs = no_pieces();
        let limited = tail.gaining_at_most(self.plan.most_runs);
        match limited.grow(&self.grains, count, goal, self.growing, &mut runs)? {
            // The block is the tail's own, so its first bytes are visible, and must not be filled.
            Growth::Promote(block) => {
                Ok(self.overwrite_runs(tail)? && self.add_grain(tail, tail.end, block)?)
            }
            Growth::Move(room) => {
                let kept = start..tail.end.min(self.position);
                copy_out(
                    self.file,
                    &mut self.plan.contents,
                    kept.clone(),
                    room.grain(),
                    Counter::BytesCopiedByGrowth,
                )?;
                self.add_grain(tail, kept.end, room)
            }
            Growth::Append => {
                let grains = runs
                    .iter()
                    .map_while(|run| run.as_ref().map(Reservation::grain));
                let whole =
                    self.overwrite_runs(tail)? && self.copy_into(tail.end, tail.end, grains)?;
                if whole {
                    self.plan.map_all(tail.end, &mut runs)?;
                }
                Ok(whole)
            }
        }
    }

    /// Fills `room`, which replaces `tail` and has its bytes up to `ready`, and adds it to the
    /// plan.
    fn add_grain(
        &mut self,
        tail: &Tail,
        ready: FileOffset,
        room: Reservation<'a, P>,
    ) -> Result<bool> {
        if !self.copy_into(tail.start, ready, [room.grain()])? {
            return Ok(false);
        }
        self.plan.goal = Some(room.grain().blocks().end());
        let change = if tail.runs > 0 {
            MapChange::ReplaceBlock
        } else {
            MapChange::Map
        };
        self.note(change(tail.start, room))?;
        Ok(true)
    }

    /// Fills `pieces`, which hold the file from `start` and are ready up to `ready`: with the
    /// source where the write falls, and with zeros wherever else they are inside the file. If the
    /// source stops short, nothing counts as written.
    fn copy_into(
        &mut self,
        mut start: FileOffset,
        ready: FileOffset,
        pieces: impl IntoIterator<Item = Grain>,
    ) -> Result<bool> {
        let (size, journal) = (self.file.size().max(self.end), self.file.journal());
        for grain in pieces {
            let end = start.plus(grain.bytes());
            let clip = |from: FileOffset, to: FileOffset| {
                let from = from.max(start).min(end);
                (grain.address() + from.since(start), to.min(end).since(from))
            };
            for (address, len) in [clip(ready, self.position), clip(self.end, size)] {
                journal.zero(&mut self.plan.contents, address, len)?;
            }
            let (address, len) = clip(self.position, self.end);
            let range = self.in_source(self.position.max(start), len);
            let contents = &mut self.plan.contents;
            if journal.fill_from(contents, address, range, self.source)? < len as usize {
                return Ok(false);
            }
            start = end;
        }
        self.position = start.min(self.end);
        Ok(true)
    }
}
