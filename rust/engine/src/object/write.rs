// SPDX-License-Identifier: GPL-2.0

//! Writing to a file.
//!
//! Bytes that are mapped already are overwritten in place. For the others, grains are reserved or
//! preallocated, and filled, and one transaction then maps them and sets the size. A long write is several such
//! steps, so a crash leaves a prefix of it.

use super::allocate::reserve_body;
use super::file_map::{goal_after, Mapping};
use super::tail::{copy_out, no_pieces, Growth, Pieces, Tail};
use super::{Object, Objects, Transaction};
use crate::format::GROUP_BYTES;
use crate::format::{sub_blocks_for, BlockNo, Extent, Far, FileOffset, Grain, InodeNo, Timestamp};
use crate::format::{BLOCK, MAX_FILE_SIZE, PER_BLOCK};
use crate::journal::Device;
use crate::platform::{Platform, Source};
use crate::store::{Grains, Priority, Reservation};
use crate::{Counter, Error, Result, Structure};
use core::ops::Range;

/// A read or a write lets go of the inode's lock after about this much.
pub(super) const STEP_BYTES: u64 = GROUP_BYTES;
/// The extents that one step may add, besides more runs for its tail.
const STEP_EXTENTS: usize = 4;

/// A range of the file that a step has filled and must still map.
enum Fresh<'a, P: Platform> {
    Hole(FileOffset, Reservation<'a, P>),
    /// The grain replaces a packed block.
    Packed(FileOffset, Reservation<'a, P>),
    Preallocated(Range<FileOffset>),
    /// The grain replaces as many blocks of the data device.
    Far(FileOffset, Reservation<'a, P>),
}

/// All that one step must still map.
struct Filled<'a, P: Platform> {
    grains: [Option<Fresh<'a, P>>; STEP_EXTENTS],
    /// How many of those there are.
    count: usize,
    /// The runs that lengthen the packed block at the end of the write.
    runs: Pieces<'a, P>,
    /// Where those start, once they are filled.
    runs_at: Option<FileOffset>,
}

impl<P: Platform> Filled<'_, P> {
    fn is_empty(&self) -> bool {
        self.count == 0 && self.runs_at.is_none()
    }
}

/// How a file is being written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// Nothing is known of what follows.
    Single,
    /// Append follows append. Its tail gets a whole block while those are plenty, so that most appends
    /// take no space. The caller ends that with [`crate::Filesystem::pack_tail`] or
    /// [`crate::Filesystem::rest_tail`], and after a crash, recovery does.
    Streaming,
}

/// What a write has done.
#[derive(Clone, Copy, Debug)]
pub struct Written {
    /// The bytes that it wrote. If there are any, the file's modification and change times are its time.
    pub len: usize,
    /// The size of the file after it.
    pub size: u64,
    /// Whether all went into memory that any mapping of it is sure to show.
    pub in_place: bool,
    /// Whether the size or the times can differ from those before it.
    pub changed_inode: bool,
}

/// A write, between its steps.
struct Request<'s, S> {
    source: &'s mut S,
    start: FileOffset,
    /// All before this is durable.
    position: FileOffset,
    end: FileOffset,
    /// Whether the file had contents before it, once that is known.
    growing: Option<bool>,
    now: Timestamp,
    /// Whether the device is so full that preallocated extents should not be split.
    pressed: bool,
    pace: Pace,
    in_place: bool,
    /// The size of the file after the last step.
    size: u64,
}

/// One step of a write.
struct Step<'s, 'a, P: Platform, S> {
    device: &'a Device<P>,
    grains: Grains<'a, P>,
    object: &'s Object,
    source: &'s mut S,
    /// Where the whole write starts.
    start: FileOffset,
    position: FileOffset,
    /// Where the whole write ends.
    end: FileOffset,
    /// Whether the file had contents before the whole write.
    growing: bool,
    pressed: bool,
    /// Whether the last block of the file may be packed.
    packs: bool,
    /// Whether it has written to nothing but whole blocks that were written before.
    in_place: bool,
    /// The block after the last that this step reserved.
    goal: Option<BlockNo>,
    filled: &'s mut Filled<'a, P>,
}

/// Whether packing the tail of a file that ends at `end` saves a sub-block.
pub(super) fn could_pack(end: FileOffset) -> bool {
    (1..PER_BLOCK).contains(&sub_blocks_for(end.0 % BLOCK))
}

impl<P: Platform> Objects<P> {
    /// Writes up to `len` bytes of `source` at `offset`.
    #[inline(always)]
    pub(crate) fn write(
        &self,
        number: InodeNo,
        offset: FileOffset,
        len: usize,
        source: &mut impl Source<P::Medium>,
        pace: Pace,
        now: Timestamp,
    ) -> Result<Written> {
        self.store.journal().check_writable()?;
        let written = match self.write_in_place(number, offset, len, source, now)? {
            Some(written) => written,
            None => match self.write_in_steps(number, offset, len, source, pace, now) {
                Err(Error::NeedsBytes) => {
                    let bytes = source.bytes().ok_or(Error::NeedsBytes)?;
                    return self.write_chunks(
                        number,
                        offset,
                        bytes.get(..len).unwrap_or(bytes),
                        now,
                    );
                }
                written => written?,
            },
        };
        self.store.device().counters().add([(Counter::BytesRequested, written.len as u64)]);
        Ok(written)
    }

    #[inline(never)]
    fn write_in_steps(
        &self,
        number: InodeNo,
        offset: FileOffset,
        len: usize,
        source: &mut impl Source<P::Medium>,
        pace: Pace,
        now: Timestamp,
    ) -> Result<Written> {
        if offset.0 >= MAX_FILE_SIZE && len > 0 {
            return Err(Error::FileTooBig);
        }
        let end = offset.plus(len as u64).min(FileOffset(MAX_FILE_SIZE));
        let mut request = Request {
            source,
            start: offset,
            position: offset,
            end,
            growing: None,
            now,
            pressed: false,
            pace,
            in_place: true,
            size: 0,
        };
        let mut step = || {
            let blocks = end.since(request.position).div_ceil(BLOCK);
            match self.with_space(blocks, || self.write_step(number, &mut request)) {
                Err(Error::NoSpace) if !core::mem::replace(&mut request.pressed, true) => {
                    self.write_step(number, &mut request)
                }
                outcome => outcome,
            }
        };
        let mut more = step()?;
        while more {
            P::relax();
            // An error comes again when the caller writes the rest.
            more = step().unwrap_or(false);
        }
        Ok(Written {
            len: request.position.since(offset) as usize,
            size: request.size,
            in_place: request.in_place,
            changed_inode: request.position > offset,
        })
    }

    /// Writes for one transaction. Returns whether to go on.
    #[inline(never)]
    fn write_step<S: Source<P::Medium>>(
        &self,
        number: InodeNo,
        request: &mut Request<'_, S>,
    ) -> Result<bool> {
        let Request { start, ref mut position, end, now, pressed, pace, .. } = *request;
        let (_lock, mut object) = self.lock_settled(number)?;
        if object.inode.is_chunked() {
            return Err(Error::NeedsBytes);
        }
        request.size = object.inode.size;
        let size = object.end();
        if *position > size {
            self.zero_slack(&mut object, *position)?;
        }
        if self.tier().is_some() {
            self.recall_for_write(&mut object, *position..end)?;
        }
        let grains = self.store.grains(Priority::Contents);
        let streams =
            pace == Pace::Streaming && !object.inode.preallocated && grains.has_headroom();
        let mut filled = Filled {
            grains: [const { None }; STEP_EXTENTS],
            count: 0,
            runs: no_pieces(),
            runs_at: None,
        };
        let mut step = Step {
            device: self.store.device(),
            grains,
            object: &object,
            source: &mut *request.source,
            start,
            position: *position,
            end,
            growing: *request.growing.get_or_insert(object.inode.size > 0),
            pressed,
            packs: !streams,
            in_place: true,
            goal: None,
            filled: &mut filled,
        };
        let (outcome, reached) = (step.fill(), step.position);
        // A block can stop being preallocated, packed or moved without a write to it, and so unnoticed.
        request.in_place &= step.in_place && !object.inode.preallocated && self.tier().is_none();
        if reached == *position {
            return outcome.map(|_| false);
        }
        let inode = &mut object.inode;
        inode.unpacked |=
            streams && !filled.is_empty() && reached.0 > inode.size && could_pack(reached);
        (inode.size, inode.modified, inode.changed) = (inode.size.max(reached.0), now, now);
        let mut transaction = self.begin_for(&object)?;
        Self::map_filled(&mut transaction, &mut object, &mut filled, pressed)?;
        self.commit(transaction, &mut object)?;
        self.note_write(&object, *position..reached, size);
        (*position, request.size) = (reached, object.inode.size);
        Ok(outcome != Ok(false) && reached < end)
    }

    /// Maps all that is `filled`.
    #[inline(never)]
    fn map_filled<'a>(
        transaction: &mut Transaction<'a, P>,
        object: &mut Object,
        filled: &mut Filled<'a, P>,
        pressed: bool,
    ) -> Result {
        if pressed && matches!(filled.grains, [Some(Fresh::Preallocated(_)), None, ..]) {
            transaction.use_reserve();
        }
        object.edit_map(transaction, |map| {
            for fresh in filled.grains.iter_mut().filter_map(Option::take) {
                match fresh {
                    Fresh::Hole(offset, room) => map.map(offset, room, false),
                    Fresh::Packed(offset, room) => map.replace_block(offset, room),
                    Fresh::Preallocated(range) => map.mark(range, false),
                    Fresh::Far(offset, room) => map
                        .clear(offset..offset.plus(room.grain().bytes()))
                        .and_then(|()| map.map(offset, room, false)),
                }?;
            }
            filled.runs_at.map_or(Ok(()), |offset| map.map_all(offset, &mut filled.runs))
        })
    }

    /// Zeroes the mapped bytes from the end of the file to `until`, which are about to be inside it.
    pub(super) fn zero_slack(&self, object: &mut Object, until: FileOffset) -> Result {
        let (device, end) = (self.store.device(), object.end());
        if until > end {
            self.recall_if_inside(object, end)?;
        }
        let map = object.map(device)?;
        match (until > end).then(|| map.extent_at(end)).transpose()?.flatten() {
            Some(extent) if !extent.unwritten => {
                device.zero(extent.address_of(end), extent.end().min(until).since(end))
            }
            _ => Ok(()),
        }
    }
}

impl<'a, P: Platform, S: Source<P::Medium>> Step<'_, 'a, P, S> {
    /// Copies the source until the step is full. Returns false if the source stopped short.
    #[inline(never)]
    fn fill(&mut self) -> Result<bool> {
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
        // A short last block would take more than it gives up, so it too comes back first, packed.
        let whole_blocks = far.offset.plus(far.stored()).block_start();
        let end = if start < whole_blocks { end.min(whole_blocks) } else { end };
        if start >= end {
            return Ok(true);
        }
        let grains = self.grains.with(Priority::Recall);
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
