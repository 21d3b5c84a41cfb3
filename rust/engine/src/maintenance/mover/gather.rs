// SPDX-License-Identifier: GPL-2.0

//! Filling a batch: copying the [selected](super::selection) blocks of a file, and finding a place
//! for them.

use super::batch::{Batch, Part};
use super::selection::{select, Manner, Pass, Selection};
use crate::file::read::parity::parity_of;
use crate::file::tier::SMALL_FILE;
use crate::file::{File, Files, HeatEntry, Reader, END_OF_MAP};
use crate::format::{DataBlockNo, DataBlocks, FileOffset, MapItem, Remote, RemotePlace, BLOCK};
use crate::platform::{Platform, Vector};
use crate::stack::apart;
use crate::{Error, Result};
use core::ops::Range;

impl<P: Platform> Batch<P> {
    /// Adds the contents of `candidate` to the batch, as far as that has room.
    #[inline(never)]
    pub(crate) fn gather(
        &mut self,
        files: &Files<P>,
        mut candidate: HeatEntry,
        manner: Manner,
    ) -> Result {
        let tier = files.required_tier()?;
        let (filled, mut outcome) = (self.filled, Ok(true));
        let mut pass = Pass {
            manner,
            is_first: true,
            takes_more: true,
            reached: FileOffset(0),
            left_behind: (END_OF_MAP, FileOffset(0)),
        };
        while outcome == Ok(true) && !self.is_full() {
            pass.is_first = self.filled == filled;
            outcome = files.lock_when_settled(candidate.file).and_then(|_lock| {
                apart(|| {
                    let file = files.load(candidate.file)?;
                    candidate.prefer(file.inode.policy.placement);
                    self.gather_part(files, &file, &mut candidate, &mut pass)
                })
            });
            P::relax();
        }
        candidate.cover(pass.left_behind.0..pass.left_behind.1);
        // A damaged file would fail again and again.
        if matches!(
            outcome,
            Err(Error::NotFound | Error::Corrupt(_) | Error::Io)
        ) {
            candidate.from = END_OF_MAP;
            tier.heat_table.backlog.forget(candidate.file);
        }
        if self.filled == filled {
            tier.heat_table.put_back(candidate);
        } else {
            self.files.push(candidate)?;
        }
        outcome.map(drop).or_else(|error| {
            if error == Error::NotFound {
                Ok(())
            } else {
                Err(error)
            }
        })
    }

    /// Gathers for one hold of the lock, and advances `candidate`. Returns whether to go on.
    fn gather_part(
        &mut self,
        files: &Files<P>,
        file: &File<'_, P>,
        candidate: &mut HeatEntry,
        pass: &mut Pass,
    ) -> Result<bool> {
        let heat_table = &files.required_tier()?.heat_table;
        heat_table.advance(candidate, pass.reached);
        let Some(selection) = select(file, candidate, pass)? else {
            let is_searched = candidate.range().is_empty();
            return Ok(is_searched && heat_table.backlog.has(candidate.file, pass.reached));
        };
        let Range { start, end } = selection.range;
        if start >= end {
            let (first, last_end) = pass.left_behind;
            candidate.from = start.plus(BLOCK);
            pass.left_behind = (first.min(start), last_end.max(candidate.from));
            return Ok(true);
        }
        let room = self.capacity - self.filled;
        let count = (end.since(start) / BLOCK) as u32 + u32::from(selection.stripe.is_some());
        let is_small = file.inode.size <= SMALL_FILE && pass.is_first;
        if count > room && (is_small || selection.is_indivisible) && !self.is_empty() {
            // The blocks go out together in the next batch.
            self.closed = true;
            return Ok(false);
        }
        let reserved = match pass.manner.consolidates {
            true => file.map()?.reserved_within(start..end)?,
            false => 0,
        };
        let wanted = Remote::reserved(start, count.min(room));
        let remote = self.find_room(file, (wanted, reserved), pass)?;
        if selection.is_indivisible && remote.count < count {
            // There is no hole for all of it, so only the blocks in the persistent memory go.
            pass.takes_more = false;
            return Ok(true);
        }
        let part = match self.copy_part(file, remote, &selection) {
            // What cannot be read of the data device stays there.
            Err(Error::DataIo) if pass.takes_more => None,
            outcome => outcome?,
        };
        let Some(part) = part else {
            pass.takes_more = false;
            return Ok(true);
        };
        remote
            .blocks()
            .map_or(Ok(()), |blocks| self.layout.add(blocks))?;
        self.parts.push(part)?;
        (self.filled, self.exchanged) = (self.filled + remote.count, self.exchanged + reserved);
        (candidate.from, pass.reached) = (remote.end(), remote.end());
        Ok(true)
    }

    /// Copies the start of `selection` to the buffer, as much as `remote` takes. Returns `None` if
    /// a file that is to take its parity along is damaged, and must be healed first.
    #[inline(never)]
    fn copy_part(
        &mut self,
        file: &File<'_, P>,
        remote: Remote,
        selection: &Selection,
    ) -> Result<Option<Part>> {
        let (files, start) = (file.files, remote.offset);
        let (mut position, reader) = (start, Reader::new(files, file.inode.number)?);
        let end = remote.end().min(selection.range.end);
        let mut sink = self.buffer.blocks(self.filled, remote.count)?;
        if !reader.read_locked(&mut position, end.min(reader.end), &mut sink)? {
            return Err(Error::DataIo);
        }
        sink.fill(0);
        if let Some(len) = selection.stripe {
            let all = self.buffer.blocks(self.filled, remote.count)?;
            let (rows, parity) = all.split_at_mut(end.since(start) as usize);
            let rows = rows.get(..len).ok_or(Error::OutOfRange)?;
            if file.describe_stripe(rows)?.is_none() {
                reader.note_damage(start);
                return Ok(None);
            }
            parity_of(rows, parity)?;
            position = end.plus(BLOCK.min(len as u64));
        } else if let Some(log) = files.store().log().filter(|_| file.inode.is_chunked()) {
            // What is stored of a chunk ends packed, like a file.
            let last = file.map()?.before(remote.end())?;
            let mut end = last.map_or(position, MapItem::end);
            // One page must not hold the same part of two blocks that share their parity.
            if file.inode.policy.wants_parity() && end != end.block_start() {
                end = end.max(end.block_start().plus(log.geometry().page()));
            }
            position = position.min(end);
        }
        Ok(Some(Part {
            file: self.files.len(),
            remote,
            start: self.filled as usize * BLOCK as usize,
            len: position.since(start) as usize,
            stripe: selection.stripe,
            left: remote.count,
        }))
    }

    /// As much of the start of `wanted` as the data device takes in one piece, and at least a
    /// block. So many of its blocks are `reserved` there already.
    #[inline(never)]
    fn find_room(
        &mut self,
        file: &File<'_, P>,
        (wanted, reserved): (Remote, u32),
        pass: &Pass,
    ) -> Result<Remote> {
        let files = file.files;
        let room = files.data()?.available() + u64::from(self.exchanged + reserved);
        let count = room
            .saturating_sub(self.filled.into())
            .min(wanted.count.into());
        let wanted = wanted.part(0, count as u32).ok_or(Error::NoSpace)?;
        let Some(extents) = files.store().extents() else {
            return Ok(wanted);
        };
        let goals = self.goals(file, wanted, pass)?;
        let DataBlocks { first, count } =
            extents.find_place(&mut self.layout, goals, wanted.count)?;
        Ok(Remote {
            count,
            place: RemotePlace::Disk(first),
            ..wanted
        })
    }

    /// The best and the second best place on a disk for the blocks of `wanted`.
    #[inline(never)]
    fn goals(
        &self,
        file: &File<'_, P>,
        wanted: Remote,
        pass: &Pass,
    ) -> Result<[Option<DataBlockNo>; 2]> {
        let (map, after) = (file.map()?, |it: Remote| it.blocks().map(DataBlocks::end));
        let after_last = self.parts.last().and_then(|part| after(part.remote));
        let after_own = match map.before(wanted.offset)? {
            _ if !pass.is_first && !pass.manner.consolidates => after_last,
            Some(MapItem::Remote(remote)) if remote.end() == wanted.offset => after(remote),
            _ => None,
        };
        if !pass.manner.consolidates {
            let groups = file.files.required_tier()?.groups_writes();
            return Ok([after_own, after_last.filter(|_| groups)]);
        }
        let before_own = match map.from(wanted.end())? {
            Some(MapItem::Remote(next)) if next.offset == wanted.end() => next.blocks(),
            _ => None,
        };
        let before_own = before_own.and_then(|it| it.first.0.checked_sub(wanted.count.into()));
        Ok([after_own, before_own.map(DataBlockNo)])
    }
}
