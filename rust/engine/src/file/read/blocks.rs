// SPDX-License-Identifier: GPL-2.0

//! Reading blocks that each have a checksum, and rebuilding a damaged one from the parity.

use super::parity::Stripe;
use super::Reader;
use crate::file::block_set::{in_chunk, BlockSet};
use crate::file::chunk_map::{ChunkMap, Occupancy};
use crate::format::{FileOffset, MapItem, View, BLOCK};
use crate::journal::DamageRecord;
use crate::platform::Platform;
use crate::{Counter, Error, Result};
use core::ops::Range;

/// The blocks of a chunk whose right bytes a read has not found.
#[derive(Clone, Copy)]
#[must_use]
pub(crate) struct Loss {
    pub(crate) blocks: BlockSet,
    /// The error of a device, if the bytes have not merely failed their checksum.
    pub(crate) cause: Option<Error>,
}

impl Loss {
    pub(crate) const NONE: Self = Self {
        blocks: BlockSet::NONE,
        cause: None,
    };

    /// The part of the loss that concerns `blocks`.
    pub(crate) fn among(self, blocks: BlockSet) -> Self {
        let blocks = self.blocks & blocks;
        Self { blocks, ..self }
    }
}

/// Whether `error` says that contents cannot be read, and not that the reader itself has failed.
pub(crate) fn is_damage(error: Error) -> bool {
    matches!(
        error,
        Error::BadChunk(..) | Error::Io | Error::DataIo | Error::ContentsLost
    )
}

/// The part of `image`, a buffer for a whole chunk, that holds `range` of the file.
pub(crate) fn part_of(image: &mut [u8], range: Range<FileOffset>) -> Result<&mut [u8]> {
    image.get_mut(in_chunk(&range)).ok_or(Error::OutOfRange)
}

/// Zeroes what the checksums do not cover of `blocks` in `image`.
fn zero_uncovered(chunk: &ChunkMap, blocks: BlockSet, image: &mut [u8]) -> Result {
    blocks.blocks(chunk.start).try_for_each(|block| {
        part_of(image, chunk.end_of(block)..block.plus(BLOCK)).map(|rest| rest.fill(0))
    })
}

impl<P: Platform> Reader<'_, P> {
    /// Fails if `loss` has a block of the chunk at `start`.
    pub(crate) fn check_loss(&self, start: FileOffset, loss: Loss) -> Result {
        let Some(first) = loss.blocks.first(start) else {
            return Ok(());
        };
        Err(loss.cause.unwrap_or_else(|| {
            let counters = self.files.device().counters();
            counters.add([(Counter::ChunkErrors, 1)]);
            Error::BadChunk(self.owner, first)
        }))
    }

    /// Asks for the healing of the chunk at `start`.
    pub(crate) fn note_damage(&self, start: FileOffset) {
        self.files.device().damage().note(DamageRecord {
            file: self.owner,
            chunk: Some(start),
        });
    }

    /// Whether `chunk` is stored as in a plain file, and rightly has no checksums.
    pub(crate) fn is_unchecked(&self, chunk: &ChunkMap) -> bool {
        let is_bare = chunk.descriptor.is_none() && chunk.listed.is_empty();
        chunk.is_open() || is_bare && self.chunks.is_none_or(|it| it.recoding)
    }

    /// Fills the `wanted` blocks of `image` with those of `chunk`, which has no closed descriptor.
    /// Rebuilding a block overwrites all other blocks of `image` too, so the loss can name those.
    #[inline(never)]
    pub(crate) fn load_blocks(
        &self,
        chunk: &mut ChunkMap,
        wanted: BlockSet,
        image: &mut [u8],
        spare: &mut [u8],
    ) -> Result<Loss> {
        if self.is_unchecked(chunk) {
            return self.read_blocks(chunk, wanted, image, &|it| it.plus(BLOCK));
        }
        let mut loss = self.read_verified(chunk, wanted, image)?;
        if !loss.blocks.is_empty() {
            loss = self.rebuild_blocks(chunk, loss, image, spare)?;
            if loss.blocks.is_empty() {
                self.note_damage(chunk.start);
            }
        }
        // A written block without a checksum means that the map is damaged.
        loss.blocks |= Occupancy::written_among(&self.map(), chunk.start, wanted - chunk.listed)?;
        Ok(loss)
    }

    /// Reads the `wanted` blocks of `chunk` into `image`, and compares them with their checksums.
    pub(crate) fn read_verified(
        &self,
        chunk: &ChunkMap,
        wanted: BlockSet,
        image: &mut [u8],
    ) -> Result<Loss> {
        let (filled, volume) = (wanted & chunk.filled, self.files.volume());
        let read = self.read_blocks(chunk, filled, image, &|it| chunk.end_of(it))?;
        zero_uncovered(chunk, wanted, image)?;
        let blocks = filled.filter(chunk.start, |block| !chunk.admits(volume, block, image));
        Ok(Loss { blocks, ..read })
    }

    /// Reads `blocks` of `chunk` into `image`, each at least up to its `end_of`. A block that a
    /// device fails to give is filled with what can be salvaged of it.
    pub(crate) fn read_blocks(
        &self,
        chunk: &ChunkMap,
        blocks: BlockSet,
        image: &mut [u8],
        end_of: &dyn Fn(FileOffset) -> FileOffset,
    ) -> Result<Loss> {
        let (start, mut loss) = (chunk.start, Loss::NONE);
        for range in blocks.ranges(start) {
            let end = end_of(FileOffset(range.end.0 - BLOCK));
            match self.read_rows(chunk, range.start, part_of(image, range.start..end)?) {
                Err(error) if is_damage(error) => {}
                outcome => {
                    outcome?;
                    continue;
                }
            }
            for block in BlockSet::within(start, range).blocks(start) {
                if let Some(error) = self.salvage(block, part_of(image, block..end_of(block))?)? {
                    loss.blocks |= BlockSet::of(block);
                    loss.cause.get_or_insert(error);
                }
            }
        }
        Ok(loss)
    }

    /// Fills `rows` with what is stored of `chunk` from the block at `start` on. It searches the
    /// map only from the first block whose place is not known.
    #[inline(always)]
    fn read_rows(&self, chunk: &ChunkMap, mut start: FileOffset, mut rows: &mut [u8]) -> Result {
        while !rows.is_empty() {
            let Some(extent) = chunk.local_extent(start) else {
                return self.read_stored(start, rows);
            };
            let (row, rest) = rows.split_at_mut(rows.len().min(BLOCK as usize));
            self.files.device().read(extent.grain.address(), row)?;
            (start, rows) = (start.plus(BLOCK), rest);
        }
        Ok(())
    }

    /// Fills `row` with what the devices still give of the block at `start`. Returns their error if
    /// that is not all.
    #[cold]
    #[inline(never)]
    pub(super) fn salvage(&self, start: FileOffset, row: &mut [u8]) -> Result<Option<Error>> {
        let error = match self.read_stored(start, row) {
            Err(error) if is_damage(error) => error,
            outcome => return outcome.map(|()| None),
        };
        self.salvage_from_chip(start, row).map(|()| Some(error))
    }

    /// Fills `row` with what a chip still gives of the block at `start`, or else with zeros.
    #[inline(never)]
    fn salvage_from_chip(&self, start: FileOffset, row: &mut [u8]) -> Result {
        row.fill(0);
        if let Some(MapItem::Remote(remote)) = self.map().item_at(start)? {
            let rest = remote.cut(start).1;
            let part = rest.and_then(|rest| rest.part(0, 1)?.logged());
            if let Some((log, part)) = self.files.store().log().zip(part) {
                log.salvage(part, row)?;
            }
        }
        Ok(())
    }

    /// Makes up for `loss` with the parity of `chunk`, and returns the loss that is left.
    #[cold]
    #[inline(never)]
    pub(crate) fn rebuild_blocks(
        &self,
        chunk: &mut ChunkMap,
        loss: Loss,
        image: &mut [u8],
        spare: &mut [u8],
    ) -> Result<Loss> {
        if !chunk.is_complete {
            chunk.load(&self.map(), chunk.start)?;
        }
        if !self.read_parity(chunk, spare)? {
            return Ok(loss);
        }
        let (chunk, volume) = (&*chunk, self.files.volume());
        let loss = self.read_verified(chunk, BlockSet::ALL, image)?;
        let is_right = |rows: &[u8]| {
            P::relax();
            let mut suspects = loss.blocks.blocks(chunk.start);
            suspects.all(|block| chunk.admits(volume, block, rows))
        };
        let rows = part_of(image, chunk.start..chunk.end())?;
        if !is_right(rows) && !Stripe::new(rows, spare, &is_right)?.solve(loss.blocks, true) {
            return Ok(loss);
        }
        zero_uncovered(chunk, loss.blocks, image).map(|()| Loss::NONE)
    }
}
