// SPDX-License-Identifier: GPL-2.0

//! Filling a batch: which blocks of a file go out, and where to.

use super::batch::{Batch, Part};
use super::choice::first_local;
use crate::file::tier::SMALL_FILE;
use crate::file::{File, Files, HeatEntry, Reader, END_OF_MAP};
use crate::format::{DataBlocks, Extent, FileOffset, Grain, MapItem, Remote, RemotePlace, BLOCK};
use crate::platform::{Platform, Vector};
use crate::stack::apart;
use crate::{Error, Result};
use core::ops::Range;

/// The most blocks of a file that are gathered in one hold of its lock.
const PART_BLOCKS: u32 = 256;

/// How one file is being gathered.
#[derive(Clone, Copy)]
struct Pass {
    /// Whether to leave the file's end, which would soon be brought back.
    growing: bool,
    /// Whether the batch has nothing of the file yet.
    is_first: bool,
    /// Whether the file's remote fragments may go out again, beside the rest.
    regroups: bool,
    /// The end of the last blocks that the pass has gathered.
    reached: FileOffset,
    /// The first block that the pass has skipped, and the end of the last.
    left_behind: (FileOffset, FileOffset),
}

impl<P: Platform> Batch<P> {
    /// Adds the contents of `candidate` to the batch, as far as that has room.
    #[inline(never)]
    pub(crate) fn gather(
        &mut self,
        files: &Files<P>,
        mut candidate: HeatEntry,
        growing: bool,
    ) -> Result {
        let tier = files.required_tier()?;
        let (filled, mut outcome) = (self.filled, Ok(true));
        let regroups = tier.groups_writes();
        let mut pass = Pass {
            growing,
            is_first: true,
            regroups,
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
        let Some(Range { start, end }) = next_part(files, file, candidate, *pass)? else {
            let is_searched = candidate.range().is_empty();
            return Ok(is_searched && heat_table.backlog.has(candidate.file, pass.reached));
        };
        if start >= end {
            let (first, last_end) = pass.left_behind;
            candidate.from = start.plus(BLOCK);
            pass.left_behind = (first.min(start), last_end.max(candidate.from));
            return Ok(true);
        }
        let room = self.capacity - self.filled;
        let count = (end.since(start) / BLOCK) as u32;
        if count > room && file.inode.size <= SMALL_FILE && pass.is_first && !self.is_empty() {
            // The file goes out whole in the next batch.
            self.closed = true;
            return Ok(false);
        }
        let remote =
            self.find_room(files, file, Remote::reserved(start, count.min(room)), *pass)?;
        if start < candidate.from && remote.count < count {
            // There is no hole for all of the file, so its moved fragments stay where they are.
            pass.regroups = false;
            return Ok(true);
        }
        let mut sink = self.buffer.blocks(self.filled, remote.count)?;
        let (mut position, reader) = (start, Reader::new(files, candidate.file)?);
        if !reader.read_locked(&mut position, remote.end().min(reader.end), &mut sink)? {
            return Err(Error::DataIo);
        }
        sink.fill(0);
        if let Some(log) = files.store().log().filter(|_| file.inode.is_chunked()) {
            // What is stored of a chunk ends packed, like a file.
            let last = file.map()?.before(remote.end())?;
            let mut end = last.map_or(position, MapItem::end);
            // One page must not hold the same part of two blocks that share their parity.
            if file.inode.policy.wants_parity() && end != end.block_start() {
                end = end.max(end.block_start().plus(log.geometry().page()));
            }
            position = position.min(end);
        }
        remote
            .blocks()
            .map_or(Ok(()), |blocks| self.layout.add(blocks))?;
        self.parts.push(Part {
            file: self.files.len(),
            remote,
            start: self.filled as usize * BLOCK as usize,
            len: position.since(start) as usize,
            left: remote.count,
        })?;
        (self.filled, candidate.from) = (self.filled + remote.count, remote.end());
        pass.reached = remote.end();
        Ok(true)
    }

    /// As much of the start of `wanted` as the data device takes in one piece, and at least a
    /// block.
    #[inline(never)]
    fn find_room(
        &mut self,
        files: &Files<P>,
        file: &File<'_, P>,
        wanted: Remote,
        pass: Pass,
    ) -> Result<Remote> {
        let tier = files.required_tier()?;
        let Some(extents) = files.store().extents() else {
            let room = files.data()?.available().saturating_sub(self.filled.into());
            return wanted
                .part(0, room.min(wanted.count.into()) as u32)
                .ok_or(Error::NoSpace);
        };
        let after = |remote: Remote| remote.blocks().map(DataBlocks::end);
        let after_last = self.parts.last().and_then(|part| after(part.remote));
        let after_own = match file.map()?.before(wanted.offset)? {
            _ if !pass.is_first => after_last,
            Some(MapItem::Remote(remote)) if remote.end() == wanted.offset => after(remote),
            _ => None,
        };
        let goals = [after_own, after_last.filter(|_| tier.groups_writes())];
        let DataBlocks { first, count } =
            extents.find_place(&mut self.layout, goals, wanted.count)?;
        Ok(Remote {
            count,
            place: RemotePlace::Disk(first),
            ..wanted
        })
    }
}

/// The blocks of `file` that go out next. It moves `candidate` up to them, or past all. The range
/// is empty at a block that must stay.
fn next_part<P: Platform>(
    files: &Files<P>,
    file: &File<'_, P>,
    candidate: &mut HeatEntry,
    Pass {
        growing,
        is_first,
        regroups,
        ..
    }: Pass,
) -> Result<Option<Range<FileOffset>>> {
    let tier = files.required_tier()?;
    let (Ok(map), data) = (file.map(), files.data()?) else {
        return Err(Error::NotFound);
    };
    let local = first_local(file, candidate.range())?;
    candidate.from = local.unwrap_or(END_OF_MAP);
    let Some(local) = local.filter(|_| !tier.mapped.contains(candidate.file)) else {
        return Ok(None);
    };

    let size = file.inode.size;
    let last = if growing {
        FileOffset(size - size % SMALL_FILE)
    } else {
        file.end().round_up(BLOCK)
    };
    // A packed block takes more than it gives, and the last blocks must empty the staging blocks.
    // On a chip, the last block of a file stays packed.
    let is_chip = files.store().log().is_some();
    let packed_too = data.available() > files.volume().superblock.staging_blocks().into();
    let regroups = regroups && is_first && size <= SMALL_FILE;
    let goes = |item: MapItem| match item {
        MapItem::Local(Extent {
            grain: Grain::Blocks(_),
            ..
        }) => true,
        MapItem::Local(run) if run.grain.is_mirrored() => false,
        MapItem::Local(run) => {
            packed_too
                || is_chip && (file.inode.is_chunked() || run.offset >= file.end().block_start())
        }
        // EAR's rule: a fragment is laid beside the rest only if that needs no read.
        MapItem::Remote(remote) => regroups && file.is_at_hand(remote),
        MapItem::ChunkDescriptor(_) | MapItem::Parity(_) | MapItem::Checksum(_) => false,
    };
    let start = match regroups && map.written_until(FileOffset(0), local, goes)? == local {
        true => FileOffset(0),
        false => local,
    };
    let end = map.written_until(
        start,
        last.min(start.plus(u64::from(PART_BLOCKS) * BLOCK)),
        goes,
    )?;
    Ok((local < last).then_some(if end > local {
        start..end
    } else {
        local..local
    }))
}
