// SPDX-License-Identifier: GPL-2.0

//! Filling a batch: which blocks of a file go out, and where to.

use super::batch::{Batch, Part};
use super::choice::first_near;
use crate::file::map::END_OF_MAP;
use crate::file::read::Reader;
use crate::file::tier::residents::Resident;
use crate::file::tier::SMALL_FILE;
use crate::file::{File, Files};
use crate::format::{DataBlocks, Extent, Far, FarPlace, FileOffset, Grain, MapItem, BLOCK};
use crate::platform::{Platform, Vector};
use crate::stack::apart;
use crate::{Error, Result};
use core::ops::Range;

/// The most blocks of a file that are gathered in one hold of its lock.
const PART_BLOCKS: u32 = 256;

/// How one file is being gathered.
#[derive(Clone, Copy)]
struct Pass {
    /// Whether to leave its end, which would soon be brought back.
    growing: bool,
    /// Whether the batch has nothing of it yet.
    is_first: bool,
    /// Whether its moved fragments may go out again, beside the rest.
    regroups: bool,
    /// The first block that it has passed over.
    left_behind: FileOffset,
}

impl<P: Platform> Batch<P> {
    /// Adds the contents of `resident` to the batch, as far as that has room.
    #[inline(never)]
    pub(crate) fn gather(
        &mut self,
        files: &Files<P>,
        mut resident: Resident,
        growing: bool,
    ) -> Result {
        let tier = files.required_tier()?;
        let (filled, mut outcome) = (self.filled, Ok(true));
        let regroups = tier.groups_writes();
        let mut pass = Pass { growing, is_first: true, regroups, left_behind: END_OF_MAP };
        while outcome == Ok(true) && !self.is_full() {
            pass.is_first = self.filled == filled;
            outcome = files.lock_when_settled(resident.file).and_then(|_lock| {
                apart(|| {
                    let file = files.load(resident.file)?;
                    resident.prefer(file.inode.policy.placement);
                    self.gather_part(files, &file, &mut resident, &mut pass)
                })
            });
            P::relax();
        }
        resident.from = resident.from.min(pass.left_behind);
        // A damaged file would fail again and again.
        if matches!(outcome, Err(Error::NotFound | Error::Corrupt(_) | Error::Io)) {
            resident.from = END_OF_MAP;
        }
        if self.filled == filled {
            tier.put_back(resident);
        } else {
            self.files.push(resident)?;
        }
        outcome
            .map(drop)
            .or_else(|error| if error == Error::NotFound { Ok(()) } else { Err(error) })
    }

    /// Gathers for one hold of the lock, and advances `resident`. Returns whether to go on.
    fn gather_part(
        &mut self,
        files: &Files<P>,
        file: &File<'_, P>,
        resident: &mut Resident,
        pass: &mut Pass,
    ) -> Result<bool> {
        let Some(Range { start, end }) = next_part(files, file, resident, *pass)? else {
            return Ok(false);
        };
        if start >= end {
            (pass.left_behind, resident.from) = (pass.left_behind.min(start), start.plus(BLOCK));
            return Ok(true);
        }
        let room = self.capacity - self.filled;
        let count = (end.since(start) / BLOCK) as u32;
        if count > room && file.inode.size <= SMALL_FILE && pass.is_first && !self.is_empty() {
            // It goes out whole in the next batch.
            self.closed = true;
            return Ok(false);
        }
        let far = self.find_room(files, file, Far::promise(start, count.min(room)), *pass)?;
        if start < resident.from && far.count < count {
            // There is no hole for all of the file, so its moved fragments stay where they are.
            pass.regroups = false;
            return Ok(true);
        }
        let mut sink = self.buffer.blocks(self.filled, far.count)?;
        let (mut position, reader) = (start, Reader::new(files, resident.file)?);
        if !reader.read_locked(&mut position, far.end().min(reader.end), &mut sink)? {
            return Err(Error::DataIo);
        }
        sink.fill(0);
        if let Some(log) = files.store().log().filter(|_| file.inode.is_chunked()) {
            // What is stored of a chunk ends packed, like a file.
            let last = file.map()?.before(far.end())?;
            let mut end = last.map_or(position, MapItem::end);
            // One page must not hold the same part of two blocks that share their parity.
            if file.inode.policy.wants_parity() && end != end.block_start() {
                end = end.max(end.block_start().plus(log.geometry().page()));
            }
            position = position.min(end);
        }
        far.blocks().map_or(Ok(()), |blocks| self.plan.add(blocks))?;
        self.parts.push(Part {
            file: self.files.len(),
            far,
            start: self.filled as usize * BLOCK as usize,
            len: position.since(start) as usize,
            left: far.count,
        })?;
        (self.filled, resident.from) = (self.filled + far.count, far.end());
        Ok(true)
    }

    /// As much of the start of `wanted` as the data device takes in one piece, and at least a block.
    #[inline(never)]
    fn find_room(
        &mut self,
        files: &Files<P>,
        file: &File<'_, P>,
        wanted: Far,
        pass: Pass,
    ) -> Result<Far> {
        let tier = files.required_tier()?;
        let Some(extents) = files.store().extents() else {
            let room = files.data()?.available().saturating_sub(self.filled.into());
            return wanted.part(0, room.min(wanted.count.into()) as u32).ok_or(Error::NoSpace);
        };
        let after = |far: Far| far.blocks().map(DataBlocks::end);
        let after_last = self.parts.last().and_then(|part| after(part.far));
        let after_own = match file.map()?.before(wanted.offset)? {
            _ if !pass.is_first => after_last,
            Some(MapItem::Far(far)) if far.end() == wanted.offset => after(far),
            _ => None,
        };
        let goals = [after_own, after_last.filter(|_| tier.groups_writes())];
        let DataBlocks { first, count } =
            extents.find_place(&mut self.plan, goals, wanted.count)?;
        Ok(Far { count, place: FarPlace::Disk(first), ..wanted })
    }
}

/// The blocks of `file` that go out next. It moves `resident` up to them, or past all. The range is
/// empty at a block that must stay.
fn next_part<P: Platform>(
    files: &Files<P>,
    file: &File<'_, P>,
    resident: &mut Resident,
    Pass { growing, is_first, regroups, .. }: Pass,
) -> Result<Option<Range<FileOffset>>> {
    let tier = files.required_tier()?;
    let (Ok(map), data) = (file.map(), files.data()?) else {
        return Err(Error::NotFound);
    };
    let near = first_near(file, resident.from)?;
    resident.from = near.unwrap_or(END_OF_MAP);
    let Some(near) = near.filter(|_| !tier.mapped.contains(resident.file)) else {
        return Ok(None);
    };

    let size = file.inode.size;
    let last =
        if growing { FileOffset(size - size % SMALL_FILE) } else { file.end().round_up(BLOCK) };
    // A packed block takes more than it gives, and the last blocks must empty the staging blocks.
    // On a chip, the last of a file stays packed.
    let is_chip = files.store().log().is_some();
    let packed_too = data.available() > files.volume().superblock.staging_blocks().into();
    let regroups = regroups && is_first && size <= SMALL_FILE;
    let goes = |item: MapItem| match item {
        MapItem::Near(Extent { grain: Grain::Blocks(_), .. }) => true,
        MapItem::Near(run) if run.grain.is_mirrored() => false,
        MapItem::Near(run) => {
            packed_too
                || is_chip && (file.inode.is_chunked() || run.offset >= file.end().block_start())
        }
        // EAR's rule: a fragment is laid beside the rest only if that needs no read.
        MapItem::Far(far) => regroups && file.is_at_hand(far),
        MapItem::Seal(_) | MapItem::Parity(_) => false,
    };
    let start = match regroups && map.written_until(FileOffset(0), near, goes)? == near {
        true => FileOffset(0),
        false => near,
    };
    let end =
        map.written_until(start, last.min(start.plus(u64::from(PART_BLOCKS) * BLOCK)), goes)?;
    Ok((near < last).then_some(if end > near { start..end } else { near..near }))
}
