// SPDX-License-Identifier: GPL-2.0

//! Working out what the edits of a transaction leave of one file.
//!
//! An inline end counts as a write that comes before the edits. The new one is cut off after them,
//! so the sizes here are those that the file map knows.

use super::change::{Change, Edit};
use super::encode::{Encoder, Encoding};
use super::plan::{Ending, Plan};
use super::protection::{Protection, Rest};
use crate::file::block_set::BlockSet;
use crate::file::chunk_map::Occupancy;
use crate::file::inline::Fit;
use crate::file::read::blocks::part_of;
use crate::file::{File, Reader, Workspace};
use crate::format::{
    Body, Compression, FileOffset, Inline, InlineBytes, BLOCK, CHUNK, MAX_FILE_SIZE, SUB_BLOCK,
};
use crate::platform::Platform;
use crate::{Error, Result};
use core::ops::Range;

/// The combined effect of the edits on one file.
pub(crate) struct Outline {
    pub(crate) old_size: FileOffset,
    pub(crate) size: FileOffset,
    /// No old byte from here on is left.
    pub(crate) kept: FileOffset,
    /// Whether a truncation frees the grains past the end. One to the same size does so too.
    pub(crate) shrinks: bool,
    /// A range that covers all bytes that are rewritten.
    pub(crate) touched: Range<FileOffset>,
    /// The bytes that follow `size`, and are to be inline.
    pub(crate) inline: InlineBytes,
}

/// What the edits do to the blocks of one chunk.
#[derive(Clone, Copy)]
struct Effect {
    /// They are written to.
    written: BlockSet,
    /// They lose their space, unless they are written to.
    freed: BlockSet,
    /// Some or all of their old bytes turn into zeros.
    zeroed: BlockSet,
}

pub(crate) struct Draft<'a, 'e, P: Platform> {
    file: &'e File<'a, P>,
    reader: Reader<'a, P>,
    edits: &'e [Edit<'e>],
    outline: Outline,
    /// What is replaced or freed whole: a block, or a chunk.
    unit: u64,
}

fn round_down(offset: FileOffset, unit: u64) -> FileOffset {
    FileOffset(offset.0 - offset.0.checked_rem(unit).unwrap_or(0))
}

impl<'a, 'e, P: Platform> Draft<'a, 'e, P> {
    #[inline(always)]
    pub(crate) fn new(file: &'e File<'a, P>, edits: &'e [Edit<'e>]) -> Result<Self> {
        let reader = Reader::of(file)?;
        let (size, unit) = (reader.size(), reader.chunks.map_or(BLOCK, |_| CHUNK));
        let mut outline = Outline {
            old_size: size,
            size: file.full_size(),
            kept: size,
            shrinks: false,
            touched: size..size,
            inline: InlineBytes::NONE,
        };
        for edit in edits.iter().filter(|edit| edit.file == file.inode.number) {
            outline.size = match edit.change {
                Change::Write(_, []) | Change::Punch(..) => outline.size,
                Change::Write(offset, bytes) => outline.size.max(offset.plus(bytes.len() as u64)),
                Change::Extend(size) => outline.size.max(FileOffset(size)),
                Change::Truncate(size) => {
                    outline.shrinks |= size <= outline.size.0;
                    outline.kept = outline.kept.min(FileOffset(size));
                    FileOffset(size)
                }
            };
            if outline.size.0 > MAX_FILE_SIZE {
                return Err(Error::FileTooBig);
            }
        }
        Ok(Self {
            file,
            reader,
            edits,
            outline,
            unit,
        })
    }

    fn changes(&self) -> impl Iterator<Item = Change<'e>> + '_ {
        let own = self.edits.iter().filter(|it| it.file == self.reader.owner);
        let inline = Change::Write(self.file.size(), self.file.inode.file_end());
        let inline = self.file.has_inline_end().then_some(inline);
        inline.into_iter().chain(own.map(|edit| edit.change))
    }

    /// Cuts off the end of the file if it is to be inline, which it is only if no old byte has to
    /// be read for it, and its chunk is not open.
    #[inline(never)]
    fn cut_inline_end(&mut self, plan: &mut Plan<'a, P>) -> Result {
        let (Outline { kept, size, .. }, inode) = (&self.outline, &self.file.inode);
        let end = size.sub_block_start()..*size;
        let is_written = self.changes().any(|change| match change {
            Change::Write(at, bytes) => {
                at.max(end.start) < at.plus(bytes.len() as u64).min(end.end)
            }
            _ => false,
        });
        // A larger map may be freed only after the commit, and until then needs its root.
        let is_small = matches!(inode.body, Body::Regular(root) if root.level() == 0)
            && inode.sub_blocks * SUB_BLOCK <= CHUNK;
        let fit = match kept.0 {
            _ if !is_written || *kept > end.start => None,
            0 if is_small => Fit::anew(inode, *size),
            _ => Fit::grown(inode, *size),
        };
        let fits = fit.is_some() || *kept == end.start && self.file.stays_inline(*size);
        if !fits || *kept > end.start.chunk_start() && self.file.is_chunk_open(end.start)? {
            return Ok(());
        }
        let mut inline = InlineBytes::NONE;
        self.replay(
            &end,
            inline.set_file_end(end.end.since(end.start) as usize, &[]),
        );
        (self.outline.size, self.outline.inline) = (end.start, inline);
        plan.most_runs = fit.map_or(plan.most_runs, |fit| fit.most_runs);
        Ok(())
    }

    /// Splits a punch into its whole blocks or chunks, the part before those, and the part after.
    fn punched(&self, start: FileOffset, end: FileOffset) -> [Range<FileOffset>; 3] {
        let last = self.outline.size.round_up(self.unit);
        let end = match end < self.outline.size {
            true => end,
            false if self.file.inode.preallocated => end.round_up(BLOCK).min(last),
            false => last,
        };
        let first = start.min(end).round_up(self.unit).min(end);
        let whole = first..round_down(end, self.unit).max(first);
        [whole.clone(), start.min(end)..whole.start, whole.end..end]
    }

    /// Calls `visit` with each range of the file whose bytes must be stored anew. They can overlap.
    fn for_each_span(&self, mut visit: impl FnMut(Range<FileOffset>)) {
        let Outline { kept, size, .. } = self.outline;
        let mut visit = |span: Range<FileOffset>| {
            if span.start < span.end.min(size) {
                visit(span.start..span.end.min(size));
            }
        };
        for change in self.changes() {
            match change {
                Change::Write(offset, bytes) => visit(offset..offset.plus(bytes.len() as u64)),
                Change::Punch(start, end) => {
                    let [_, before, after] = self.punched(start, end);
                    visit(before);
                    visit(after);
                }
                _ => {}
            }
        }
        // What is stored after the last old byte is arbitrary.
        visit(kept..kept.round_up(self.unit));
    }

    /// The first blocks at or after `from` that must be rewritten, within one chunk. For a file in
    /// chunks, the range reaches to the last changed block of that chunk.
    #[inline(never)]
    fn next_blocks(&self, from: FileOffset) -> Option<Range<FileOffset>> {
        let mut first: Option<FileOffset> = None;
        self.for_each_span(|span| {
            if span.end > from && first.is_none_or(|first| span.start < first) {
                first = Some(span.start);
            }
        });
        let start = first?.max(from).block_start();
        let (limit, mut end) = (start.chunk_start().plus(CHUNK), start.plus(BLOCK));
        while end < limit {
            let reach = self.reader.chunks.map_or(end.plus(BLOCK), |_| limit);
            let mut next = end;
            self.for_each_span(|span| {
                if span.start < reach {
                    next = next.max(span.end);
                }
            });
            if next == end {
                break;
            }
            end = next.round_up(BLOCK);
        }
        Some(start..end.min(limit).min(self.outline.size))
    }

    /// Whether any old byte of `range` can survive the edits, and must therefore be read.
    fn needs_old(&self, range: &Range<FileOffset>) -> bool {
        let end = range.end.min(self.outline.kept);
        let covers = |change| match change {
            Change::Write(at, bytes) => at <= range.start && end <= at.plus(bytes.len() as u64),
            _ => false,
        };
        range.start < end && !self.changes().any(covers)
    }

    /// Applies the edits to `bytes`, which hold the old contents of `range` where those survive.
    #[inline(never)]
    fn replay(&self, range: &Range<FileOffset>, bytes: &mut [u8]) {
        let within = |start: FileOffset, end: FileOffset| {
            let place = |at: FileOffset| at.min(range.end).since(range.start) as usize;
            place(start)..place(end)
        };
        let zero =
            |bytes: &mut [u8], start, end| bytes.get_mut(within(start, end)).map(|it| it.fill(0));
        zero(bytes, self.outline.kept, range.end);
        for change in self.changes() {
            match change {
                Change::Write(offset, new) => {
                    let to = bytes
                        .get_mut(within(offset, offset.plus(new.len() as u64)))
                        .unwrap_or_default();
                    let skip = range.start.since(offset) as usize;
                    new.get(skip..skip.saturating_add(to.len()))
                        .map(|from| to.copy_from_slice(from))
                }
                Change::Truncate(size) => zero(bytes, FileOffset(size), range.end),
                Change::Punch(start, end) => zero(bytes, start, end),
                Change::Extend(_) => None,
            };
        }
    }

    /// Stores each changed block or chunk in newly reserved grains, and records them in `plan`.
    #[inline(never)]
    pub(crate) fn plan(mut self, plan: &mut Plan<'a, P>) -> Result<Outline> {
        self.cut_inline_end(plan)?;
        plan.drops_file_end = true;
        let Outline {
            kept,
            size,
            shrinks,
            ..
        } = self.outline;
        let punches = self.changes().filter_map(|change| match change {
            Change::Punch(start, end) => self.punched(start, end).into_iter().next(),
            _ => None,
        });
        let dead = shrinks.then(|| kept.round_up(self.unit)..size.round_up(self.unit));
        for range in punches.chain(dead) {
            match self.reader.chunks {
                Some(_) => plan.clear_chunks(range),
                None => plan.clear(range),
            }?;
        }
        let mut from = FileOffset(0);
        while let Some(blocks) = self.next_blocks(from) {
            let workspace = &mut *self.reader.workspace_for(blocks.start)?;
            workspace.vacate();
            if from != blocks.start || from.0 == 0 {
                plan.goal = self.reader.map().goal(blocks.start)?;
            }
            from = blocks.end.round_up(self.unit);
            let first = self
                .outline
                .touched
                .start
                .min(round_down(blocks.start, self.unit));
            self.outline.touched = first..from.min(size);
            match self.reader.chunks {
                Some(_) => self.plan_chunk(plan, workspace, blocks.start.chunk_start()),
                None => self.plan_blocks(plan, workspace, blocks),
            }?;
        }
        Ok(self.outline)
    }

    #[inline(never)]
    fn plan_blocks(
        &self,
        plan: &mut Plan<'a, P>,
        workspace: &mut Workspace<P>,
        range: Range<FileOffset>,
    ) -> Result {
        let bytes = workspace
            .plain
            .get_mut(..range.end.since(range.start) as usize)
            .ok_or(Error::OutOfRange)?;
        if self.needs_old(&range) {
            self.reader.read_stored(range.start, bytes)?;
        }
        self.replay(&range, bytes);
        plan.clear(range.start..range.end.round_up(BLOCK))?;
        plan.fill(range.start, bytes, self.ending(true)).map(drop)
    }

    /// How the last block of the file is stored, if its neighbours allow that it `may_pack`.
    fn ending(&self, may_pack: bool) -> Ending {
        match may_pack && !self.file.inode.preallocated {
            true => Ending::Packed,
            false => Ending::Padded,
        }
    }

    #[inline(never)]
    fn effect_on(&self, chunk: FileOffset) -> Effect {
        let Outline {
            kept,
            size,
            shrinks,
            ..
        } = self.outline;
        let dead = kept..chunk.plus(CHUNK);
        let mut effect = Effect {
            written: BlockSet::NONE,
            freed: BlockSet::within(chunk, if shrinks { dead.clone() } else { size..size }),
            zeroed: BlockSet::touching(chunk, if kept < size { dead } else { size..size }),
        };
        for change in self.changes() {
            match change {
                Change::Write(at, bytes) => {
                    let end = at.plus(bytes.len() as u64).min(size);
                    effect.written |= BlockSet::touching(chunk, at..end);
                }
                Change::Punch(start, end) => {
                    let [_, before, after] = self.punched(start, end);
                    effect.freed |= BlockSet::within(chunk, before.start..after.end);
                    effect.zeroed |= BlockSet::touching(chunk, before.start..after.end);
                }
                Change::Truncate(_) | Change::Extend(_) => {}
            }
        }
        effect
    }

    /// Reads those of `blocks` of `workspace.chunk` of which old bytes survive the edits.
    fn load_old(&self, workspace: &mut Workspace<P>, blocks: BlockSet) -> Result {
        let start = workspace.chunk.start;
        let wanted = blocks.filter(start, |block| self.needs_old(&(block..block.plus(BLOCK))));
        if wanted.is_empty() {
            return Ok(());
        }
        let loss = self.reader.load(wanted, workspace)?;
        self.file.count_if_shared(&workspace.chunk);
        self.reader.check_loss(start, loss.among(wanted))
    }

    #[inline(never)]
    fn plan_chunk(
        &self,
        plan: &mut Plan<'a, P>,
        workspace: &mut Workspace<P>,
        start: FileOffset,
    ) -> Result {
        let range = start..start.plus(CHUNK).min(self.outline.size);
        let (effect, inode) = (self.effect_on(start), &self.file.inode);
        workspace.chunk.load(&self.reader.map(), start)?;
        let has_survivors = self.needs_old(&range) && effect.freed != BlockSet::ALL;
        let chunk = &workspace.chunk;
        if has_survivors && !chunk.listed.is_empty() && self.file.can_change_in_place(chunk)? {
            return self.plan_protected_blocks(plan, workspace, effect);
        }
        self.load_old(
            workspace,
            BlockSet::touching(start, range.clone()) - effect.freed,
        )?;
        self.replay(&range, &mut workspace.plain);
        let mut encoder = Encoder::new(range, Encoding::of(inode.policy), effect.written);
        let is_whole_file =
            self.outline.size.0 <= CHUNK && self.outline.inline.inline() == Inline::NONE;
        encoder.tune(inode, workspace, is_whole_file);
        encoder.keep_blocks(&self.reader, workspace, effect.freed, inode.preallocated)?;
        encoder.fill(plan, workspace)
    }

    /// Stores only the changed blocks of `workspace.chunk` anew, and its parity.
    #[inline(never)]
    fn plan_protected_blocks(
        &self,
        plan: &mut Plan<'a, P>,
        workspace: &mut Workspace<P>,
        effect: Effect,
    ) -> Result {
        let (start, Outline { kept, size, .. }) = (workspace.chunk.start, &self.outline);
        let zeroed = effect.zeroed - effect.written - effect.freed;
        let zeroed = Occupancy::written_among(&self.reader.map(), start, zeroed)?;
        let dead = zeroed & BlockSet::within(start, *kept..start.plus(CHUNK));
        let stored = effect.written | (zeroed - dead);
        let removed = (effect.freed - effect.written) | dead;
        self.load_old(workspace, stored - effect.freed)?;

        let ending = self.ending(workspace.chunk.may_pack(stored | removed));
        let policy = self.file.inode.policy;
        let (mut protection, plain) =
            Protection::new(&self.reader, workspace, policy.wants_parity());
        protection.remove(plan, removed)?;
        for blocks in stored.ranges(start) {
            let range = blocks.start..blocks.end.min(*size);
            let bytes = part_of(plain, range.clone())?;
            self.replay(&range, bytes);
            plan.clear(blocks)?;
            plan.fill(range.start, bytes, ending)?;
            protection.write(plan, range.start, bytes, Rest::Dropped)?;
        }
        if policy.compress != Compression::None {
            self.file.files.loose.note_written(self.reader.owner, start);
        }
        protection.finish_anew(plan, (start, plain))
    }
}
