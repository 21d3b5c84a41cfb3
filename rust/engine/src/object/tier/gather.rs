// SPDX-License-Identifier: GPL-2.0

//! Filling a batch: which blocks of a file go out, and where to.

use super::batch::{Batch, Part, SMALL_FILE};
use super::residents::Resident;
use super::Tier;
use crate::format::{DataBlocks, Extent, Far, FarPlace, FileOffset, Grain, MapItem, BLOCK};
use crate::object::file_map::END_OF_MAP;
use crate::object::{Object, Objects};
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

impl<P: Platform> Objects<P> {
    /// Adds the contents of `resident` to `batch`, as far as that has room.
    #[inline(never)]
    pub(super) fn gather(
        &self,
        tier: &Tier<P>,
        batch: &mut Batch<P>,
        mut resident: Resident,
        growing: bool,
    ) -> Result {
        let (filled, mut outcome) = (batch.filled, Ok(true));
        let regroups = tier.options().group_writes;
        let mut pass = Pass { growing, is_first: true, regroups, left_behind: END_OF_MAP };
        while outcome == Ok(true) && !batch.is_full() {
            pass.is_first = batch.filled == filled;
            outcome = self.lock_when_settled(resident.file).and_then(|_lock| {
                apart(|| {
                    let object = self.load(resident.file)?;
                    resident.prefer(object.inode.policy.placement);
                    self.gather_part(tier, batch, &object, &mut resident, &mut pass)
                })
            });
            P::relax();
        }
        resident.from = resident.from.min(pass.left_behind);
        // A damaged file would fail again and again.
        if matches!(outcome, Err(Error::NotFound | Error::Corrupt(_) | Error::Io)) {
            resident.from = END_OF_MAP;
        }
        if batch.filled == filled {
            tier.put_back(resident);
        } else {
            batch.files.push(resident)?;
        }
        outcome
            .map(drop)
            .or_else(|error| if error == Error::NotFound { Ok(()) } else { Err(error) })
    }

    /// Gathers for one hold of the lock, and advances `resident`. Returns whether to go on.
    fn gather_part(
        &self,
        tier: &Tier<P>,
        batch: &mut Batch<P>,
        object: &Object,
        resident: &mut Resident,
        pass: &mut Pass,
    ) -> Result<bool> {
        let Some(Range { start, end }) = self.next_part(tier, object, resident, *pass)? else {
            return Ok(false);
        };
        if start >= end {
            (pass.left_behind, resident.from) = (pass.left_behind.min(start), start.plus(BLOCK));
            return Ok(true);
        }
        let room = batch.capacity - batch.filled;
        let count = (end.since(start) / BLOCK) as u32;
        if count > room && object.inode.size <= SMALL_FILE && pass.is_first && !batch.is_empty() {
            // It goes out whole in the next batch.
            batch.closed = true;
            return Ok(false);
        }
        let far =
            self.find_room(tier, batch, object, Far::promise(start, count.min(room)), *pass)?;
        if start < resident.from && far.count < count {
            // There is no hole for all of the file, so its moved fragments stay where they are.
            pass.regroups = false;
            return Ok(true);
        }
        let mut sink = batch.buffer.blocks(batch.filled, far.count)?;
        let (mut position, layout) = (start, self.layout(resident.file)?);
        if !self.read_locked(&layout, &mut position, far.end().min(layout.end), &mut sink)? {
            return Err(Error::DataIo);
        }
        sink.fill(0);
        if let Some(log) = self.store.log().filter(|_| object.inode.is_chunked()) {
            // What is stored of a chunk ends packed, like a file.
            let last = object.map(self.store.device())?.before(far.end())?;
            let mut end = last.map_or(position, MapItem::end);
            // One page must not hold the same part of two blocks that share their parity.
            if object.inode.policy.wants_parity() && end != end.block_start() {
                end = end.max(end.block_start().plus(log.geometry().page()));
            }
            position = position.min(end);
        }
        far.blocks().map_or(Ok(()), |blocks| batch.plan.add(blocks))?;
        batch.parts.push(Part {
            file: batch.files.len(),
            far,
            start: batch.filled as usize * BLOCK as usize,
            len: position.since(start) as usize,
            left: far.count,
        })?;
        (batch.filled, resident.from) = (batch.filled + far.count, far.end());
        Ok(true)
    }

    /// As much of the start of `wanted` as the data device takes in one piece, and at least a block.
    #[inline(never)]
    fn find_room(
        &self,
        tier: &Tier<P>,
        batch: &mut Batch<P>,
        object: &Object,
        wanted: Far,
        pass: Pass,
    ) -> Result<Far> {
        let Some(extents) = self.store.extents() else {
            let room = self.data()?.available().saturating_sub(batch.filled.into());
            return wanted.part(0, room.min(wanted.count.into()) as u32).ok_or(Error::NoSpace);
        };
        let after = |far: Far| far.blocks().map(DataBlocks::end);
        let after_last = batch.parts.last().and_then(|part| after(part.far));
        let after_own = match object.map(self.store.device())?.before(wanted.offset)? {
            _ if !pass.is_first => after_last,
            Some(MapItem::Far(far)) if far.end() == wanted.offset => after(far),
            _ => None,
        };
        let goals = [after_own, after_last.filter(|_| tier.options().group_writes)];
        let DataBlocks { first, count } =
            extents.find_place(&mut batch.plan, goals, wanted.count)?;
        Ok(Far { count, place: FarPlace::Disk(first), ..wanted })
    }

    /// The blocks of `object` that go out next. It moves `resident` up to them, or past all. The range is
    /// empty at a block that must stay.
    fn next_part(
        &self,
        tier: &Tier<P>,
        object: &Object,
        resident: &mut Resident,
        Pass { growing, is_first, regroups, .. }: Pass,
    ) -> Result<Option<Range<FileOffset>>> {
        let (Ok(map), data) = (object.map(self.store.device()), self.data()?) else {
            return Err(Error::NotFound);
        };
        let near = self.first_near(object, resident.from)?;
        resident.from = near.unwrap_or(END_OF_MAP);
        let Some(near) = near.filter(|_| !tier.mapped.contains(resident.file)) else {
            return Ok(None);
        };

        let size = object.inode.size;
        let last = if growing {
            FileOffset(size - size % SMALL_FILE)
        } else {
            object.end().round_up(BLOCK)
        };
        // A packed block takes more than it gives, and the last blocks must empty the staging blocks.
        // On a chip, the last of a file stays packed.
        let is_chip = self.store.log().is_some();
        let packed_too = data.available() > self.volume().superblock.staging_blocks().into();
        let regroups = regroups && is_first && size <= SMALL_FILE;
        let goes = |item: MapItem| match item {
            MapItem::Near(Extent { grain: Grain::Blocks(_), .. }) => true,
            MapItem::Near(run) if run.grain.is_mirrored() => false,
            MapItem::Near(run) => {
                packed_too
                    || is_chip
                        && (object.inode.is_chunked() || run.offset >= object.end().block_start())
            }
            // EAR's rule: a fragment is laid beside the rest only if that needs no read.
            MapItem::Far(far) => regroups && self.is_at_hand(far),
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
}
