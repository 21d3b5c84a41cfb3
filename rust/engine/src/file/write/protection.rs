// SPDX-License-Identifier: GPL-2.0

//! The step of a change that keeps the checksums and the parity of a chunk right.
//!
//! Only the blocks that change are looked at. The parity takes the difference between their old
//! bytes and their new ones. Old bytes are verified before they enter a checksum or the parity, so
//! damage is never made to look right. An append has no old bytes to replace, and reads none.

use super::difference::{NewBytes, ParityPatch, Terms};
use super::plan::Plan;
use crate::file::block_set::BlockSet;
use crate::file::chunk_map::ChunkMap;
use crate::file::read::blocks::part_of;
use crate::file::{Reader, Workspace};
use crate::format::{BlockChecksum, FileOffset, View, BLOCK};
use crate::journal::ZEROS;
use crate::platform::Platform;
use crate::{Error, Result};
use core::ops::Range;

/// What becomes of the old bytes of a block that follow the new ones.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Rest {
    Kept,
    Dropped,
}

/// A change of some blocks of a chunk that has a checksum for each block. Each block can change
/// once, and they must do so in order.
pub(crate) struct Protection<'w, 'a, P: Platform> {
    reader: &'w Reader<'a, P>,
    /// The chunk as it is before the change.
    chunk: &'w mut ChunkMap,
    /// Room for the old bytes of the chunk.
    old: &'w mut [u8],
    spare: &'w mut [u8],
    /// What changes in the parity.
    terms: &'w mut Terms,
    /// Whether the chunk is to have parity.
    has_parity: bool,
    /// The blocks that have a checksum after the change.
    listed: BlockSet,
}

impl<'w, 'a, P: Platform> Protection<'w, 'a, P> {
    /// Begins a change of `workspace.chunk`, which has been loaded completely. It also returns
    /// `workspace.plain`, which it does not use.
    pub(crate) fn new(
        reader: &'w Reader<'a, P>,
        workspace: &'w mut Workspace<P>,
        has_parity: bool,
    ) -> (Self, &'w mut [u8]) {
        workspace.terms.clear();
        let this = Self {
            reader,
            listed: workspace.chunk.listed,
            chunk: &mut workspace.chunk,
            old: &mut workspace.stored,
            spare: &mut workspace.spare,
            terms: &mut workspace.terms,
            has_parity,
        };
        (this, &mut workspace.plain)
    }

    /// Accounts for `bytes` being written at `position`, within the chunk. The end of the change
    /// needs them again.
    pub(crate) fn write(
        &mut self,
        plan: &mut Plan<'a, P>,
        mut position: FileOffset,
        mut bytes: &[u8],
        rest: Rest,
    ) -> Result {
        while !bytes.is_empty() {
            let len = bytes.len().min((BLOCK - position.0 % BLOCK) as usize);
            let (these, others) = bytes.split_at(len);
            plan.set_checksum(self.change(position, these, rest)?)?;
            (position, bytes) = (position.plus(len as u64), others);
        }
        Ok(())
    }

    /// Accounts for the bytes from `end` on being dropped from their block.
    pub(crate) fn cut(&mut self, plan: &mut Plan<'a, P>, end: FileOffset) -> Result {
        plan.set_checksum(self.change(end, &[], Rest::Dropped)?)
    }

    /// Gives `blocks`, which are holes or preallocated, the checksums of no bytes.
    pub(crate) fn list(&mut self, plan: &mut Plan<'a, P>, blocks: BlockSet) -> Result {
        self.listed |= blocks;
        let volume = self.reader.files.volume();
        (blocks.blocks(self.chunk.start))
            .try_for_each(|block| plan.set_checksum(BlockChecksum::empty(volume, block)))
    }

    /// Makes holes of `blocks`. They need not be in order with the blocks that change otherwise.
    pub(crate) fn remove(&mut self, plan: &mut Plan<'a, P>, blocks: BlockSet) -> Result {
        for block in (blocks & self.chunk.filled).blocks(self.chunk.start) {
            self.change(block, &[], Rest::Dropped)?;
        }
        self.listed = self.listed - blocks;
        blocks.ranges(self.chunk.start).try_for_each(|range| {
            plan.clear(FileOffset::of_checksums(range.clone()))?;
            plan.clear(range)
        })
    }

    /// Accounts for `new` at `position`, within one block. Returns the block's checksum.
    #[inline(never)]
    fn change(&mut self, position: FileOffset, new: &[u8], rest: Rest) -> Result<BlockChecksum> {
        let (block, volume) = (position.block_start(), self.reader.files.volume());
        let columns = position.since(block) as usize..position.since(block) as usize + new.len();
        let (old, empty) = (
            self.chunk.checksum(block),
            BlockChecksum::empty(volume, block),
        );
        // Without a checksum, any bytes that the block has inside the file count as lost.
        let inside = self.reader.size().since(block).min(BLOCK) as usize;
        let old_len = old.map_or(inside, |it| it.len.into());
        let replaced = match rest {
            Rest::Kept => columns.start..columns.end.min(old_len),
            Rest::Dropped => columns.start..old_len,
        };
        let keeps_old = replaced != (0..old_len);
        let is_append = replaced.is_empty() && (old.is_some() || old_len == 0);
        let has_old =
            !is_append && (keeps_old || self.has_parity) && self.load_old(block, keeps_old)?;
        let leaving = if has_old { replaced.len() } else { 0 };
        self.terms.note(position, leaving, new.len());

        let old_bytes = &*part_of(self.old, block..block.plus(BLOCK))?;
        let old_part = |range: Range<usize>| old_bytes.get(range).unwrap_or_default();
        self.listed |= BlockSet::of(block);
        let (front, before) = match (is_append, old) {
            (true, Some(old)) => (old, ZEROS.get(old_len..columns.start).unwrap_or_default()),
            (true, None) => (empty, ZEROS.get(..columns.start).unwrap_or_default()),
            (false, _) => (empty, old_part(0..columns.start)),
        };
        let after = match old.filter(|_| rest == Rest::Kept && has_old) {
            Some(_) => old_part(columns.end..old_len),
            None => &[],
        };
        let pieces = [before, new, after].into_iter();
        Ok(pieces.fold(front, |checksum, bytes| checksum.extended(volume, bytes)))
    }

    /// Reads the old bytes of `block`, and returns whether they are right. If they are lost, that
    /// is an error if they are `needed`. Otherwise the parity is wrong until it has been healed.
    fn load_old(&mut self, block: FileOffset, needed: bool) -> Result<bool> {
        let (reader, start) = (self.reader, self.chunk.start);
        let loss = reader.load_blocks(self.chunk, BlockSet::of(block), self.old, self.spare)?;
        let loss = loss.among(BlockSet::of(block));
        if needed {
            reader.check_loss(start, loss)?;
        } else if !loss.blocks.is_empty() {
            reader.note_damage(start);
        }
        Ok(loss.blocks.is_empty())
    }

    /// Ends the change with a new block for the parity, which takes no room in the log.
    #[inline(never)]
    pub(crate) fn finish_anew(self, plan: &mut Plan<'a, P>, new: NewBytes<'_>) -> Result {
        let (start, is_needed) = (self.chunk.start, !self.listed.is_empty());
        if !self.has_parity || self.terms.is_empty() && self.chunk.parity.is_some() == is_needed {
            return Ok(());
        }
        plan.clear(start.of_parity()..start.of_parity().plus(BLOCK))?;
        if !is_needed {
            return Ok(());
        }
        let parity = part_of(self.spare, start..start.plus(BLOCK))?;
        let device = self.reader.files.device();
        match (self.chunk.parity).map(|it| device.read(it.block.address(), parity)) {
            Some(Ok(())) => {}
            // A parity that cannot be read is left to the healer.
            Some(Err(Error::Io)) => {
                self.reader.note_damage(start);
                parity.fill(0);
            }
            Some(Err(error)) => return Err(error),
            None => parity.fill(0),
        }
        self.terms.add_to((parity, 0), self.old, new);
        plan.fill_parity(start, parity)
    }

    /// Like [`Self::finish_anew`], but with a patch for the parity if the chunk has one. That needs
    /// no space.
    pub(crate) fn finish_in_place(
        self,
        plan: &mut Plan<'a, P>,
        new: NewBytes<'_>,
    ) -> Result<ParityPatch> {
        let stays = self.has_parity && !self.listed.is_empty();
        match self.chunk.parity.filter(|_| stays) {
            None => self.finish_anew(plan, new).map(|()| ParityPatch(None)),
            parity => Ok(ParityPatch(parity)),
        }
    }
}
