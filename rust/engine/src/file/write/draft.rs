// SPDX-License-Identifier: GPL-2.0

//! Working out what the edits of a transaction leave of one file.

use super::change::{Change, Edit};
use super::plan::{Encoding, Ending, Plan};
use crate::file::{File, Reader, Workspace};
use crate::format::{Compression, FileOffset, Form, BLOCK, CHUNK, MAX_FILE_SIZE};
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
        let reader = Reader::new(file.files, file.inode.number)?;
        let (size, unit) = (reader.size(), reader.chunks.map_or(BLOCK, |_| CHUNK));
        let mut outline = Outline {
            old_size: size,
            size,
            kept: size,
            shrinks: false,
            touched: size..size,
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
        self.edits
            .iter()
            .filter(|edit| edit.file == self.reader.owner)
            .map(|edit| edit.change)
    }

    /// Splits a punch into its whole blocks or chunks, the part before those, and the part after.
    fn punched(&self, start: FileOffset, end: FileOffset) -> [Range<FileOffset>; 3] {
        let last = self.outline.size.round_up(self.unit);
        let end = if end < self.outline.size { end } else { last };
        let first = start.min(end).round_up(self.unit).min(end);
        let whole = first..round_down(end, self.unit).max(first);
        [whole.clone(), start.min(end)..whole.start, whole.end..end]
    }

    /// The ranges of the file whose bytes must be stored anew. They can overlap.
    fn spans(&self) -> impl Iterator<Item = Range<FileOffset>> + '_ {
        let Outline { kept, size, .. } = self.outline;
        let spans = self.changes().flat_map(move |change| match change {
            Change::Write(offset, bytes) => [offset..offset.plus(bytes.len() as u64), size..size],
            Change::Punch(start, end) => {
                let [_, before, after] = self.punched(start, end);
                [before, after]
            }
            _ => [size..size, size..size],
        });
        // What is stored after the last old byte is arbitrary.
        let all = spans.chain([kept..kept.round_up(self.unit)]);
        all.map(move |span| span.start..span.end.min(size))
            .filter(|span| !span.is_empty())
    }

    /// The first blocks at or after `from` that must be rewritten, within one chunk. For a file in
    /// chunks, the range reaches to the last changed block of that chunk.
    #[inline(never)]
    fn next_blocks(&self, from: FileOffset) -> Option<Range<FileOffset>> {
        let ahead = self.spans().filter(|span| span.end > from);
        let start = ahead.map(|span| span.start.max(from)).min()?.block_start();
        let (limit, mut end) = (start.chunk_start().plus(CHUNK), start.plus(BLOCK));
        while end < limit {
            let reach = self.reader.chunks.map_or(end.plus(BLOCK), |_| limit);
            let next = self
                .spans()
                .filter(|span| span.start < reach)
                .map(|span| span.end)
                .max();
            let Some(next) = next.filter(|&next| next > end) else {
                break;
            };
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
            let workspace = &mut *self.file.files.workspaces.take_empty()?;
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
                Some(_) => self.plan_chunk(plan, workspace, blocks),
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
        let ending = if self.file.inode.preallocated {
            Ending::Padded
        } else {
            Ending::Packed
        };
        plan.fill(range.start, bytes, ending).map(drop)
    }

    #[inline(never)]
    fn plan_chunk(
        &self,
        plan: &mut Plan<'a, P>,
        workspace: &mut Workspace<P>,
        mut changed: Range<FileOffset>,
    ) -> Result {
        let start = changed.start.chunk_start();
        let chunk = start..start.plus(CHUNK).min(self.outline.size);
        let old = match self.needs_old(&chunk) {
            true => self.reader.load_chunk(start, workspace)?,
            false => self.reader.map().descriptor(start)?,
        };
        // Unchanged blocks can stay in place if they are uncompressed and hold no stale bytes.
        let is_plain = old.is_none_or(|descriptor| match descriptor.form {
            Form::Closed(Compression::None) => {
                start.plus(descriptor.len.into()) >= chunk.end.min(self.outline.kept)
            }
            Form::Closed(_) => false,
            Form::Open => true,
        });
        if !is_plain {
            changed = chunk.clone();
        }
        self.replay(&chunk, &mut workspace.plain);
        plan.fill_chunk(
            workspace,
            chunk,
            changed,
            Encoding::of(self.file.inode.policy),
        )
    }
}
