// SPDX-License-Identifier: GPL-2.0

//! Where a write to a plain file meets the inline end of that file.
//!
//! The part of the write that becomes the new inline end is cut off. If the file grows out of its
//! old inline end, those bytes go in front of the write's own. What is left is an ordinary write to
//! the shorter file that the map describes, and one transaction commits it all.

use super::plan::Plan;
use crate::file::inline::Fit;
use crate::file::{File, Mapping};
use crate::format::{FileOffset, InlineBytes};
use crate::platform::{Medium, Platform, Source};
use crate::{Error, Result};
use core::mem::MaybeUninit;
use core::ops::Range;

/// How one step of a write is divided between the map and the inode.
#[derive(Clone, Copy)]
pub(super) struct Seam {
    /// Where the bytes for the map start. That is before the step if they take old inline bytes.
    pub(super) from: FileOffset,
    /// Where the bytes for the map end. There may be none.
    pub(super) to: FileOffset,
    /// Whether the map takes the old inline end.
    absorbs: bool,
    /// Whether the source has stopped short within the bytes that were to be inline.
    pub(super) is_short: bool,
}

impl Seam {
    /// Divides a write of `range` to `file`, and gives `plan` the new inline end if there is one.
    /// The bytes of `source` start at the offset `start`. A file that `streams` has its last block
    /// to itself, so only its first bytes start out inline. Returns `None` if the old inline end
    /// has to be spilled first.
    #[inline(always)]
    pub(super) fn new<'a, P: Platform>(
        file: &File<'a, P>,
        plan: &mut Plan<'a, P>,
        range: Range<FileOffset>,
        (source, start): (&mut impl Source<P::Medium>, FileOffset),
        streams: bool,
    ) -> Result<Option<Self>> {
        let mut seam = Self {
            from: range.start,
            to: range.end,
            absorbs: false,
            is_short: false,
        };
        if range.end > file.size() {
            let size = range.end.max(file.full_size());
            if file.has_inline_end() || Fit::grown(&file.inode, size).is_some() {
                return Ok(seam
                    .divide(file, plan, (source, start), streams)?
                    .then_some(seam));
            }
        }
        Ok(Some(seam))
    }

    #[inline(never)]
    fn divide<'a, P: Platform>(
        &mut self,
        file: &File<'a, P>,
        plan: &mut Plan<'a, P>,
        (source, start): (&mut impl Source<P::Medium>, FileOffset),
        streams: bool,
    ) -> Result<bool> {
        let size = self.to.max(file.full_size());
        let (first, stays) = (size.sub_block_start(), file.stays_inline(size));
        if file.has_inline_end() && !stays && self.from > file.full_size() {
            return Ok(false);
        }
        let fit = Fit::grown(&file.inode, size).filter(|_| first >= file.full_size());
        let is_new = fit.is_some()
            && (!streams || first.0 == 0)
            && matches!(file.map()?.at(first)?, Mapping::Hole { .. });
        if stays || is_new {
            let old = if stays { file.inode.file_end() } else { &[] };
            let bytes = plan.inline.set_file_end(size.since(first) as usize, old);
            let columns = self.from.since(first) as usize..self.to.since(first) as usize;
            let room = bytes.get_mut(columns).ok_or(Error::OutOfRange)?;
            match source.copy_into(self.from.max(first).since(start) as usize, room) {
                Err(Error::NeedsBytes) => {
                    plan.inline = InlineBytes::NONE;
                    return Ok(!file.has_inline_end());
                }
                copied => self.is_short = copied? < room.len(),
            }
            if self.is_short {
                plan.inline = InlineBytes::NONE;
            }
            self.to = first;
            plan.most_runs = fit.map_or(plan.most_runs, |fit| fit.most_runs);
        }
        self.absorbs = file.has_inline_end() && !stays;
        if self.absorbs {
            self.from = self.from.min(file.size());
        }
        Ok(true)
    }

    /// Completes `plan` once the bytes for the map have been `filled` up to some offset. Returns
    /// the offset that the step has then reached, if the whole write ends at `end`.
    #[inline(always)]
    pub(super) fn close<P: Platform>(
        self,
        file: &File<'_, P>,
        plan: &mut Plan<'_, P>,
        filled: FileOffset,
        end: FileOffset,
    ) -> FileOffset {
        if plan.has_inline() {
            if filled >= self.to {
                plan.drops_file_end = true;
                return end;
            }
            plan.inline = InlineBytes::NONE;
        }
        match self.absorbs {
            // The old bytes stay inline, and the map shows none of what has been put under them.
            true if filled <= file.full_size() => filled.min(file.size()),
            absorbs => {
                plan.drops_file_end = absorbs;
                filled
            }
        }
    }
}

/// Old inline bytes, followed by the bytes of a write from some point on.
pub(super) struct Spliced<'s, S> {
    pub(super) head: &'s [u8],
    pub(super) source: &'s mut S,
    /// The number of bytes of `source` that have been written before.
    pub(super) skip: usize,
}

impl<S> Spliced<'_, S> {
    /// The position in the source of the byte at `position`, which is not in the head.
    #[inline(always)]
    fn in_source(&self, position: usize) -> usize {
        position.saturating_sub(self.head.len()) + self.skip
    }
}

impl<M: Medium, S: Source<M>> Source<M> for Spliced<'_, S> {
    #[inline(always)]
    #[track_caller]
    fn copy_to(&mut self, range: Range<usize>, medium: &M, address: u64) -> Result<usize> {
        let head = self.head.get(range.start..range.end.min(self.head.len()));
        let mut head = head.unwrap_or_default();
        if !head.is_empty() {
            head.copy_to(0..head.len(), medium, address)?;
        }
        let rest = self.in_source(range.start)..self.in_source(range.end);
        Ok(head.len() + (self.source).copy_to(rest, medium, address + head.len() as u64)?)
    }

    #[inline(always)]
    fn bytes(&self) -> Option<&[u8]> {
        let all = self.source.bytes().filter(|_| self.head.is_empty())?;
        Some(all.get(self.skip..).unwrap_or_default())
    }

    fn copy_into(&mut self, skip: usize, buffer: &mut [u8]) -> Result<usize> {
        let head = self.head.get(skip..).unwrap_or_default();
        let (front, rest) = buffer.split_at_mut(head.len().min(buffer.len()));
        front.copy_from_slice(head.split_at(front.len()).0);
        Ok(front.len() + self.source.copy_into(self.in_source(skip), rest)?)
    }

    #[inline(always)]
    fn fetch<'r, const N: usize>(
        &mut self,
        skip: usize,
        len: usize,
        room: &'r mut MaybeUninit<[u8; N]>,
    ) -> Result<&'r [u8]> {
        if skip >= self.head.len() {
            return self.source.fetch(self.in_source(skip), len, room);
        }
        let buffer = room.write([0; N]).split_at_mut(len.min(N)).0;
        let copied = self.copy_into(skip, buffer)?;
        Ok(buffer.get(..copied).unwrap_or(buffer))
    }

    #[inline(always)]
    fn is_mapped(&self) -> Option<bool> {
        self.source.is_mapped()
    }
}
