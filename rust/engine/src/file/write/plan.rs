// SPDX-License-Identifier: GPL-2.0

//! New contents for ranges of a file: stored in reserved grains, and waiting for one transaction.

use super::could_pack;
use crate::file::inline::Fit;
use crate::file::tail::USUAL_RUNS;
use crate::file::{no_pieces, reserve_body, File, Pieces, Tail};
use crate::format::{
    BlockChecksum, BlockNo, ChunkDescriptor, Extent, FileOffset, Inline, InlineBytes, BLOCK,
};
use crate::journal::{Device, NewContents};
use crate::platform::{Platform, Vector};
use crate::store::{Priority, Reservation, Store, Transaction};
use crate::{Error, Result};
use core::ops::Range;

/// What becomes of a last block that the bytes do not fill.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    /// The block is padded with zeros.
    Padded,
    /// The bytes go into runs of sub-blocks if any are free, and into a padded block otherwise.
    Packed,
    /// The bytes go into mirrored runs if any are free, and into a padded block otherwise.
    Mirrored,
}

/// One change of a file map.
pub(crate) enum MapChange<'a, P: Platform> {
    /// These whole blocks become a hole.
    Clear(Range<FileOffset>),
    /// The grain fills the hole at this offset.
    Map(FileOffset, Reservation<'a, P>),
    /// The grain takes the place of the packed block at this offset.
    ReplaceBlock(FileOffset, Reservation<'a, P>),
    /// These preallocated blocks have been written.
    MarkWritten(Range<FileOffset>),
    /// These blocks stay, and bytes of them lose their checksum. Nothing may be written over those
    /// bytes until that is durable.
    Uncover(Range<FileOffset>),
    ChunkDescriptor(ChunkDescriptor),
    Parity(FileOffset, Reservation<'a, P>),
}

/// The changes that a plan holds without allocating memory, which are enough for most writes.
const INLINE_CHANGES: usize = 3;

/// The changes of one file map, in order.
pub(crate) struct Plan<'a, P: Platform> {
    store: &'a Store<P>,
    first: [Option<MapChange<'a, P>>; INLINE_CHANGES],
    others: P::Vector<Option<MapChange<'a, P>>>,
    /// The checksums of blocks, which are set after all other changes.
    checksums: P::Vector<BlockChecksum>,
    /// What [`Self::fill`] and [`Self::fill_parity`] may take of the kept blocks.
    pub(crate) priority: Priority,
    /// The block that would continue the file.
    pub(crate) goal: Option<BlockNo>,
    /// What has been written to the grains, for the transaction that applies the plan.
    pub(crate) contents: NewContents,
    /// The most runs that a tail should gain, so that the root leaves room for inline bytes.
    pub(crate) most_runs: usize,
    /// Whether the inline end of the file is replaced, in the map or by `inline`.
    pub(crate) drops_file_end: bool,
    /// Whether the first chunk is replaced, and with it any part of it that is inline.
    pub(crate) drops_frame_end: bool,
    /// The new inline bytes. The file must have its final size when the plan is applied.
    pub(crate) inline: InlineBytes,
}

impl<'a, P: Platform> Plan<'a, P> {
    pub(crate) fn new(store: &'a Store<P>) -> Result<Self> {
        Ok(Self {
            store,
            first: [const { None }; INLINE_CHANGES],
            others: Vector::with_capacity(0)?,
            checksums: Vector::with_capacity(0)?,
            priority: Priority::Contents,
            goal: None,
            contents: NewContents::NONE,
            most_runs: USUAL_RUNS,
            drops_file_end: false,
            drops_frame_end: false,
            inline: InlineBytes::NONE,
        })
    }

    pub(crate) fn device(&self) -> &'a Device<P> {
        self.store.device()
    }

    /// Whether the file is to get inline bytes.
    #[inline(always)]
    pub(crate) fn has_inline(&self) -> bool {
        self.inline.inline() != Inline::NONE
    }

    /// Makes the end of `bytes` inline if there is a `fit`, and returns the rest. They are the file
    /// from `start` to its end.
    pub(crate) fn cut_inline_end<'b>(
        &mut self,
        fit: Option<Fit>,
        start: FileOffset,
        bytes: &'b [u8],
    ) -> &'b [u8] {
        let parts = fit.and_then(|fit| bytes.split_at_checked(fit.start.since(start) as usize));
        let Some((fit, (in_map, end))) = fit.zip(parts) else {
            return bytes;
        };
        self.inline.set_file_end(end.len(), end);
        self.most_runs = fit.most_runs;
        in_map
    }

    /// Whether no grain is to be mapped, freed or marked.
    pub(crate) fn is_empty(&self) -> bool {
        matches!(self.first, [None, ..])
    }

    /// Adds `change` to the end of the plan.
    #[inline(always)]
    pub(crate) fn push(&mut self, change: MapChange<'a, P>) -> Result {
        match self.first.iter_mut().find(|place| place.is_none()) {
            Some(place) => *place = Some(change),
            None => self.others.push(Some(change))?,
        }
        Ok(())
    }

    /// Fills the hole at `offset` with `pieces`, one after the other.
    pub(crate) fn map_all(&mut self, mut offset: FileOffset, pieces: &mut Pieces<'a, P>) -> Result {
        for room in pieces.iter_mut().map_while(Option::take) {
            let next = offset.plus(room.grain().bytes());
            self.push(MapChange::Map(core::mem::replace(&mut offset, next), room))?;
        }
        Ok(())
    }

    /// Makes a hole of `range`, which is whole blocks.
    pub(crate) fn clear(&mut self, range: Range<FileOffset>) -> Result {
        match range.is_empty() {
            true => Ok(()),
            false => self.push(MapChange::Clear(range)),
        }
    }

    /// Makes a hole of `range`, which is whole chunks, and drops all their items.
    pub(crate) fn clear_chunks(&mut self, range: Range<FileOffset>) -> Result {
        self.drops_frame_end |= range.contains(&FileOffset(0));
        self.clear(range.start.of_descriptor()..range.end.of_descriptor())?;
        self.clear(range)
    }

    /// Reserves grains for `bytes`, copies them to the medium, and plans to map them into the hole
    /// at `start`. Returns whether the last block is packed into runs.
    #[inline(never)]
    pub(crate) fn fill(&mut self, start: FileOffset, bytes: &[u8], ending: Ending) -> Result<bool> {
        let grains = self
            .store
            .grains(self.priority)
            .mirrored(ending == Ending::Mirrored);
        let end = start.plus(bytes.len() as u64);
        let (mut position, mut tail) = (start, no_pieces());
        let runs = Tail::in_whole_block(end).gaining_at_most(self.most_runs);
        let packed = match (ending != Ending::Padded && could_pack(end))
            .then(|| runs.pack(&grains, &mut tail))
        {
            None | Some(Err(Error::NoSpace)) => false,
            Some(outcome) => outcome.map(|()| true)?,
        };
        let body_end = if packed {
            end.block_start()
        } else {
            end.round_up(BLOCK)
        };
        let mut runs = tail.iter_mut().filter_map(Option::take);
        while position < end {
            let room = match position < body_end {
                true => reserve_body(&grains, position..body_end, self.goal)?,
                false => runs.next().ok_or(Error::NoSpace)?,
            };
            let (grain, journal) = (room.grain(), self.store.journal());
            let rest = bytes
                .get(position.since(start) as usize..)
                .unwrap_or_default();
            let these = rest.get(..grain.bytes() as usize).unwrap_or(rest);
            journal.fill_grain(&mut self.contents, grain, these)?;
            if position < body_end {
                journal.zero(
                    &mut self.contents,
                    grain.address() + these.len() as u64,
                    grain.bytes() - these.len() as u64,
                )?;
                self.goal = Some(grain.blocks().end());
            }
            self.push(MapChange::Map(position, room))?;
            position = position.plus(grain.bytes());
        }
        Ok(packed)
    }

    /// Stores `parity` in a new block, for the chunk at `start`, which has none.
    #[inline(never)]
    pub(crate) fn fill_parity(&mut self, start: FileOffset, parity: &[u8]) -> Result {
        let room = self.store.grains(self.priority).small_block()?;
        let journal = self.store.journal();
        journal.fill_grain(&mut self.contents, room.grain(), parity)?;
        self.push(MapChange::Parity(start, room))
    }

    /// Sets the checksum of a block that comes after those that have got one so far.
    pub(crate) fn set_checksum(&mut self, checksum: BlockChecksum) -> Result {
        self.checksums.push(checksum)
    }

    /// Exchanges the list of the checksums that the plan sets with `other`.
    pub(crate) fn exchange_checksums(&mut self, other: &mut P::Vector<BlockChecksum>) {
        core::mem::swap(&mut self.checksums, other);
    }

    /// Each extent that the plan puts into a hole.
    pub(crate) fn new_extents(&self) -> impl Iterator<Item = Extent> + use<'_, 'a, P> {
        let changes = self.first.iter().chain(self.others.iter()).flatten();
        changes.filter_map(|change| match change {
            MapChange::Map(offset, room) => Some(Extent {
                offset: *offset,
                grain: room.grain(),
                unwritten: false,
            }),
            _ => None,
        })
    }

    /// Stages the planned changes of the map of `file`. When `low_on_space`, marking preallocated
    /// blocks as written may use the reserve and pass a quota, because a write to them must not
    /// lack space.
    #[inline(never)]
    pub(crate) fn apply(
        &mut self,
        transaction: &mut Transaction<'a, P>,
        file: &mut File<'a, P>,
        low_on_space: bool,
    ) -> Result {
        let marks = |change: &Option<_>| matches!(change, Some(MapChange::MarkWritten(_)));
        if low_on_space && self.first.first().is_some_and(marks) {
            transaction.use_reserve();
            if self.new_extents().next().is_none() {
                file.ignore_limits();
            }
        }
        transaction.cover(&mut self.contents);
        if self.drops_file_end {
            file.drop_inline_end();
        }
        if self.drops_frame_end {
            file.drop_frame_end();
        }
        file.edit_map(transaction, |map| {
            let mut changes = self
                .first
                .iter_mut()
                .chain(self.others.iter_mut())
                .map_while(Option::take);
            changes.try_for_each(|change| match change {
                MapChange::Clear(range) => map.clear(range),
                MapChange::Map(offset, room) => map.map(offset, room, false),
                MapChange::ReplaceBlock(offset, room) => map.replace_block(offset, room),
                MapChange::MarkWritten(range) => map.mark(range, false),
                MapChange::Uncover(range) => map.hide(range),
                MapChange::ChunkDescriptor(descriptor) => map.set_descriptor(descriptor),
                MapChange::Parity(start, room) => map.add_parity(start, room),
            })?;
            match self.checksums.is_empty() {
                true => Ok(()),
                false => map.set_checksums(&self.checksums),
            }
        })?;
        match self.has_inline() {
            true => file.put_inline(transaction, &self.inline),
            false => Ok(()),
        }
    }
}
