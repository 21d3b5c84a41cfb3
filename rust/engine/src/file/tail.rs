// SPDX-License-Identifier: GPL-2.0

//! Where the packed end of a file goes: the large-space extension.
//!
//! A tail grows in place if it can, and otherwise gains a run. A file that keeps growing gets its
//! tail at the start of an empty block, so that filling the block only changes a pointer. In every
//! other case a full tail is merged into a block by copying, and that is the only copy of growth.

use super::{File, FileMap};
use crate::format::{sub_blocks_for, BlockNo, FileOffset, Grain, Run, View, BLOCK, PER_BLOCK};
use crate::journal::NewContents;
use crate::platform::Platform;
use crate::store::{Grains, Priority, Reservation, Transaction};
use crate::{Counter, Error, Result};
use core::ops::Range;

/// The runs that a tail should have at most, so that a small file's map stays in its inode.
pub(crate) const USUAL_RUNS: usize = 3;
/// The runs that a tail may have when free sub-blocks are scattered and no block is left.
pub(crate) const MAX_RUNS: usize = 8;

/// Grains that follow one another in a file.
pub(crate) type Pieces<'a, P> = [Option<Reservation<'a, P>>; MAX_RUNS];

pub(crate) fn no_pieces<'a, P: Platform>() -> Pieces<'a, P> {
    [const { None }; MAX_RUNS]
}

pub(crate) fn one_piece<P: Platform>(room: Reservation<'_, P>) -> Pieces<'_, P> {
    let mut room = Some(room);
    core::array::from_fn(|_| room.take())
}

/// The runs at the start of one block of a file. There may be none.
#[derive(Clone, Copy)]
pub(crate) struct Tail {
    pub(crate) start: FileOffset,
    /// Where the runs end.
    pub(crate) end: FileOffset,
    pub(crate) runs: usize,
    last: Option<Run>,
    /// The most runs that it should gain, so that the root leaves room for inline bytes.
    most_new_runs: usize,
}

/// How a tail gets longer.
pub(crate) enum Growth<'a, P: Platform> {
    /// New runs are added after the tail's runs.
    Append,
    /// The tail's only run is already at the start of this block.
    Promote(Reservation<'a, P>),
    /// This grain replaces the tail's runs, whose bytes must be copied.
    Move(Reservation<'a, P>),
}

impl Tail {
    /// The tail of a block that is a hole, and so has no runs.
    pub(crate) fn empty(start: FileOffset) -> Self {
        Self {
            start,
            end: start,
            runs: 0,
            last: None,
            most_new_runs: USUAL_RUNS,
        }
    }

    /// The tail of a file that ends at `end`, and whose last block is not packed.
    pub(crate) fn in_whole_block(end: FileOffset) -> Self {
        Self {
            end,
            ..Self::empty(end.block_start())
        }
    }

    /// Finds the runs of the block that starts at `start`, which must not be in an extent of whole
    /// blocks.
    pub(crate) fn of<V: View>(map: &FileMap<'_, V>, start: FileOffset) -> Result<Self> {
        let mut tail = Self::empty(start);
        let mut before = start.plus(BLOCK);
        while let Some(item) = map.before(before)?.filter(|item| start < item.end()) {
            match (item.local().map(|extent| extent.grain), tail.last) {
                (Some(Grain::Run(run)), None) => (tail.last, tail.end) = (Some(run), item.end()),
                (Some(Grain::Run(_)), Some(_)) if item.end() == before => {}
                _ => {
                    return Err(map.invalid("its extents overlap or leave a gap in a packed block"))
                }
            }
            (tail.runs, before) = (tail.runs + 1, item.offset());
            if before == start {
                return Ok(tail);
            }
        }
        tail.last.map_or(Ok(tail), |_| {
            Err(map.invalid("a packed block starts with a hole"))
        })
    }

    /// This tail, which is to gain at most so many `runs` unless space is short.
    pub(crate) fn gaining_at_most(self, runs: usize) -> Self {
        Self {
            most_new_runs: runs,
            ..self
        }
    }

    pub(crate) fn sub_blocks(&self) -> u32 {
        sub_blocks_for(self.end.since(self.start))
    }

    /// The most runs that the tail should have. A file's whole blocks use one pointer of the inode.
    pub(crate) fn usual_runs(&self) -> usize {
        USUAL_RUNS - usize::from(self.start.0 > 0)
    }

    /// Reserves the room that makes the tail `count` sub-blocks long, or a whole block.
    ///
    /// `goal` is the block that would continue the file's body, and `growing` says that the file
    /// has had an earlier write. What is to be appended goes into `runs`.
    pub(crate) fn grow<'a, P: Platform>(
        &self,
        grains: &Grains<'a, P>,
        count: u32,
        goal: Option<BlockNo>,
        growing: bool,
        runs: &mut Pieces<'a, P>,
    ) -> Result<Growth<'a, P>> {
        if count < PER_BLOCK {
            match self.grow_packed(grains, count, goal, growing, runs) {
                // A block can be free where there is no room for its entry in the sub-block table.
                Err(Error::NoSpace) => {}
                other => return other,
            }
        }
        let (block, in_place) = self.whole_block(grains, goal)?;
        Ok(if in_place {
            Growth::Promote(block)
        } else {
            Growth::Move(block)
        })
    }

    /// Reserves a whole block for the tail, and tells whether its bytes are there already.
    fn whole_block<'a, P: Platform>(
        &self,
        grains: &Grains<'a, P>,
        goal: Option<BlockNo>,
    ) -> Result<(Reservation<'a, P>, bool)> {
        if let Some(run) = self
            .last
            .filter(|run| self.runs == 1 && run.first.in_block() == 0)
        {
            if let Some(block) = grains.whole_block_of(run)? {
                return Ok((block, true));
            }
        }
        Ok((grains.blocks(goal, 1)?, false))
    }

    /// Reserves runs among those of other files for the whole tail, as if it had no runs yet.
    pub(crate) fn pack<'a, P: Platform>(
        &self,
        grains: &Grains<'a, P>,
        pieces: &mut Pieces<'a, P>,
    ) -> Result {
        scatter(
            grains,
            self.sub_blocks(),
            self.usual_runs().min(self.most_new_runs),
            USUAL_RUNS,
            pieces,
        )
    }

    fn grow_packed<'a, P: Platform>(
        &self,
        grains: &Grains<'a, P>,
        count: u32,
        goal: Option<BlockNo>,
        growing: bool,
        runs: &mut Pieces<'a, P>,
    ) -> Result<Growth<'a, P>> {
        let more = count.saturating_sub(self.sub_blocks());
        if let Some(room) = self
            .last
            .map(|run| grains.extension(run, more))
            .transpose()?
            .flatten()
        {
            let [first, ..] = runs;
            *first = Some(room);
            return Ok(Growth::Append);
        }
        let crowded = self.runs >= self.usual_runs();
        if crowded || (growing && self.runs == 0 && self.start.0 > 0) {
            if let Some(room) = grains.growing_run(goal, count)? {
                return Ok(Growth::Move(room));
            }
        }
        if self.runs >= MAX_RUNS {
            return Ok(Growth::Move(grains.run(count, count)?));
        }
        let usual = (self.usual_runs().saturating_sub(self.runs)).min(self.most_new_runs);
        scatter(grains, more, usual, MAX_RUNS - self.runs, runs).map(|()| Growth::Append)
    }
}

/// Reserves `count` sub-blocks among those of other files, in the `usual` number of runs at most,
/// or on a full device in up to `most`.
pub(super) fn scatter<'a, P: Platform>(
    grains: &Grains<'a, P>,
    count: u32,
    usual: usize,
    most: usize,
    pieces: &mut Pieces<'a, P>,
) -> Result {
    gather(count, most, pieces, |number, count| {
        let least = |last: usize| if number < last { 1 } else { count };
        match grains.ready_run(least(usual), count)? {
            Some(room) => Ok(room),
            None => grains.last_run(least(most), count)?.ok_or(Error::NoSpace),
        }
    })
}

/// Reserves `count` sub-blocks in up to `most` of `pieces`. `reserve` gets the number of a run,
/// from 1, and how much is still missing.
pub(crate) fn gather<'a, P: Platform>(
    mut count: u32,
    most: usize,
    pieces: &mut Pieces<'a, P>,
    mut reserve: impl FnMut(usize, u32) -> Result<Reservation<'a, P>>,
) -> Result {
    let mut fill = || {
        for (piece, number) in pieces.iter_mut().zip(1..most + 1) {
            count -= piece.insert(reserve(number, count)?).grain().sub_blocks();
            if count == 0 {
                return Ok(());
            }
        }
        Err(Error::NoSpace)
    };
    fill().inspect_err(|_| *pieces = no_pieces())
}

/// Copies a range of the file, which is all mapped, to the start of `grain`, as a part of
/// `contents`, and adds the bytes to the counter `purpose`. The two copies of a mirrored run are
/// copied separately, so damage does not spread.
pub(crate) fn copy_out<P: Platform>(
    file: &File<'_, P>,
    contents: &mut NewContents,
    Range { start, end }: Range<FileOffset>,
    grain: Grain,
    purpose: Counter,
) -> Result {
    file.device().counters().add([(purpose, end.since(start))]);
    let (journal, map) = (file.journal(), file.map()?);
    let mut position = start;
    while position < end {
        let extent = map
            .extent_at(position)?
            .ok_or(map.invalid("a packed block has a gap"))?;
        let until = extent.end().min(end);
        let (from, to) = (position.since(extent.offset), position.since(start));
        let source = extent.grain.address();
        journal.copy(
            contents,
            source + from,
            grain.address() + to,
            until.since(position),
        )?;
        if let Some(mirror) = grain.mirror() {
            let source = extent.grain.mirror().map_or(source, |old| old.second);
            journal.copy(
                contents,
                source + from,
                mirror.second + to,
                until.since(position),
            )?;
        }
        position = until;
    }
    Ok(())
}

impl<'a, P: Platform> File<'a, P> {
    /// Gives the packed block at `start` a whole block, padded with zeros, which also takes an
    /// inline end that lies in it. Returns the transaction.
    pub(crate) fn unpack(
        &mut self,
        start: FileOffset,
        priority: Priority,
    ) -> Result<Transaction<'a, P>> {
        let (mut contents, grains) = (NewContents::NONE, self.store().grains(priority));
        let map = self.map()?;
        let tail = Tail::of(&map, start)?;
        let kept = start..tail.end.min(self.size()).max(start);
        let (room, in_place) = tail.whole_block(&grains, map.goal(start)?)?;
        let (address, len) = (room.grain().address(), kept.end.since(start));
        if !in_place {
            copy_out(
                self,
                &mut contents,
                kept,
                room.grain(),
                Counter::BytesCopiedByGrowth,
            )?;
        }
        let (journal, mut filled) = (self.journal(), len);
        let takes_end = self.has_inline_end() && start == self.size().block_start();
        if takes_end {
            let (column, bytes) = (self.size().since(start), self.inode.file_end());
            journal.zero(&mut contents, address + len, column.saturating_sub(len))?;
            journal.fill(&mut contents, address + column, bytes)?;
            filled = column + bytes.len() as u64;
        }
        journal.zero(
            &mut contents,
            address + filled,
            BLOCK.saturating_sub(filled),
        )?;
        if takes_end {
            self.inode.drop_inline();
        }
        let mut transaction = self.begin()?;
        transaction.cover(&mut contents);
        self.edit_map(&mut transaction, |map| map.replace_block(start, room))?;
        Ok(transaction)
    }

    /// Copies the start of `range`, which is within one block of the file, into `pieces`. Returns a
    /// transaction in which they replace the extents of `range`.
    pub(crate) fn repack(
        &mut self,
        range: Range<FileOffset>,
        pieces: &mut Pieces<'a, P>,
        purpose: Counter,
    ) -> Result<Transaction<'a, P>> {
        let (mut contents, mut position) = (NewContents::NONE, range.start);
        for grain in pieces.iter().flatten().map(Reservation::grain) {
            let until = position.plus(grain.bytes());
            let copied = position..until.min(self.end());
            copy_out(self, &mut contents, copied, grain, purpose)?;
            position = until;
        }
        let mut transaction = self.begin()?;
        transaction.cover(&mut contents);
        if purpose == Counter::BytesCopiedByCompaction {
            transaction = transaction.for_freeing();
        }
        self.edit_map(&mut transaction, |map| {
            map.unmap(range.start, range.end)?;
            map.map_all(range.start, pieces)
        })?;
        Ok(transaction)
    }
}
