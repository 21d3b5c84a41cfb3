// SPDX-License-Identifier: GPL-2.0

//! Storing a whole chunk anew from its bytes in memory: compressed, or block by block.

use super::plan::{Ending, MapChange, Plan};
use crate::file::block_set::{in_chunk, BlockSet};
use crate::file::chunk_map::Occupancy;
use crate::file::read::parity::parity_of;
use crate::file::{Files, Reader, Workspace};
use crate::format::{
    BlockChecksum, ChunkDescriptor, Compression, FileOffset, Form, Policy, View, BLOCK, CHUNK,
    SUB_BLOCK,
};
use crate::platform::{Codec, Platform};
use crate::store::Priority;
use crate::{Error, Result};
use core::ops::Range;

/// How a chunk is to be stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Encoding {
    /// As plain blocks with no checksums, for a file whose policy no longer wants chunks.
    Bare,
    /// As plain blocks with an open descriptor, so that a mapping can store to it.
    Open,
    /// As plain blocks with the protection of the policy, so that they can be changed in place.
    Loose(Policy),
    /// In as little space as the policy allows. Compression is used only if it saves a sub-block.
    Closed(Policy),
}

impl Encoding {
    pub(crate) fn of(policy: Policy) -> Self {
        match policy.wants_chunks() {
            true => Self::Closed(policy),
            false => Self::Bare,
        }
    }

    /// Like [`Self::of`], for a chunk that is about to be changed in place.
    pub(crate) fn loose(policy: Policy) -> Self {
        match policy.wants_chunks() {
            true => Self::Loose(policy),
            false => Self::Bare,
        }
    }

    fn policy(self) -> Option<Policy> {
        match self {
            Self::Loose(policy) | Self::Closed(policy) => Some(policy),
            Self::Bare | Self::Open => None,
        }
    }
}

/// A chunk that is to be stored from the bytes in a workspace's `plain`.
pub(crate) struct Encoder {
    /// The chunk's part of the file. It is empty for a chunk past the end.
    range: Range<FileOffset>,
    encoding: Encoding,
    /// The blocks that take space even if they are all zeros.
    written: BlockSet,
    /// The blocks that are stored plainly with the right bytes already.
    kept: BlockSet,
    /// The blocks that stay preallocated.
    preallocated: BlockSet,
    /// Whether the last block of the file must not be packed.
    is_padded: bool,
    /// Whether the chunk gives up at least as much of the data device as it takes.
    is_recall: bool,
}

fn is_zero(bytes: &[u8]) -> bool {
    (bytes.chunks(256)).all(|piece| piece.iter().fold(0, |any, byte| any | byte) == 0)
}

impl Encoder {
    /// Prepares to store `range` of a file, in place of all that its chunk has.
    pub(crate) fn new(range: Range<FileOffset>, encoding: Encoding, written: BlockSet) -> Self {
        Self {
            range,
            encoding,
            written,
            kept: BlockSet::NONE,
            preallocated: BlockSet::NONE,
            is_padded: encoding == Encoding::Open,
            is_recall: false,
        }
    }

    /// Gives an empty file with `policy` its `contents`, of at most a chunk.
    #[inline(never)]
    pub(crate) fn fill_new_file<P: Platform>(
        files: &Files<P>,
        plan: &mut Plan<'_, P>,
        policy: Policy,
        contents: &[u8],
    ) -> Result {
        let all = FileOffset(0)..FileOffset(contents.len() as u64);
        if !policy.wants_chunks() {
            return plan.fill(all.start, contents, Ending::Packed).map(drop);
        }
        let workspace = &mut *files.workspaces.take_empty()?;
        let room = workspace.plain.get_mut(..contents.len());
        room.ok_or(Error::OutOfRange)?.copy_from_slice(contents);
        Self::new(all, Encoding::of(policy), BlockSet::ALL).fill(plan, workspace)
    }

    /// The part of the block at `start` that is inside the file.
    fn block(&self, start: FileOffset) -> Range<FileOffset> {
        start..self.range.end.min(start.plus(BLOCK))
    }

    fn bytes<'b>(plain: &'b [u8], range: &Range<FileOffset>) -> &'b [u8] {
        plain.get(in_chunk(range)).unwrap_or_default()
    }

    /// Lets the blocks stay that `workspace.chunk` has preallocated, or has stored plainly with the
    /// right bytes, unless they are written or `freed`. The last block of the file is stored anew
    /// so that it is packed, unless the file `was_preallocated`.
    #[inline(never)]
    pub(crate) fn keep_blocks<P: Platform>(
        &mut self,
        reader: &Reader<'_, P>,
        workspace: &mut Workspace<P>,
        freed: BlockSet,
        was_preallocated: bool,
    ) -> Result {
        let Range { start, end } = self.range;
        let found = Occupancy::of(&reader.map(), start..start.plus(CHUNK))?;
        let untouched = BlockSet::ALL - self.written - freed;
        self.preallocated = found.preallocated & untouched;
        self.is_padded |= was_preallocated;
        let form = workspace.chunk.descriptor.map(|it| it.form);
        // A chunk with a trailing parity comes back whole, so that it can go out whole again.
        if let Some(parity) = workspace.chunk.trailing_parity() {
            self.is_recall = end <= parity.start && matches!(self.encoding, Encoding::Closed(_));
            if form == Some(Form::Closed(Compression::None)) {
                self.written |= BlockSet::touching(start, start..parity.start) - freed;
            }
            return Ok(());
        }
        if matches!(form, Some(Form::Closed(method)) if method != Compression::None) {
            return Ok(());
        }
        let mut candidates = (found.written - found.packed) & BlockSet::within(start, start..end);
        if self.is_padded {
            candidates |= found.local & BlockSet::touching(start, start..end);
        }
        self.kept = (candidates & untouched).filter(start, |block| {
            let right = Self::bytes(&workspace.plain, &self.block(block));
            let room = workspace.spare.get_mut(..right.len()).unwrap_or_default();
            reader.read_stored(block, room).is_ok() && room == right
        });
        Ok(())
    }

    /// Stores the chunk in newly reserved grains, and records that in `plan`.
    #[inline(never)]
    pub(crate) fn fill<P: Platform>(
        &self,
        plan: &mut Plan<'_, P>,
        workspace: &mut Workspace<P>,
    ) -> Result {
        let Workspace {
            plain,
            stored,
            spare,
            codec,
            ..
        } = workspace;
        let (start, bytes) = (self.range.start, Self::bytes(plain, &self.range));
        if self.is_recall {
            plan.priority = Priority::Recall;
        }
        let method = match self.encoding {
            Encoding::Closed(policy) if self.preallocated.is_empty() => policy.compress,
            _ => Compression::None,
        };
        if method != Compression::None {
            if is_zero(bytes) {
                return plan.clear_chunks(start..start.plus(CHUNK));
            }
            let most = (bytes.len() - 1) / SUB_BLOCK as usize * SUB_BLOCK as usize;
            let room = stored.get_mut(..most).filter(|room| !room.is_empty());
            let len = room.map(|room| codec.compress(method, bytes, room));
            if let Some(len) = len.transpose()?.flatten() {
                let compressed = stored.get(..len).filter(|_| len > 0);
                let compressed = compressed.ok_or(Error::OutOfRange)?;
                return self.fill_compressed(plan, method, compressed, spare);
            }
        }
        self.fill_blocks(plan, plain, spare)
    }

    fn wants_parity(&self) -> bool {
        self.encoding.policy().is_some_and(Policy::wants_parity)
    }

    #[inline(never)]
    fn fill_compressed<P: Platform>(
        &self,
        plan: &mut Plan<'_, P>,
        method: Compression,
        bytes: &[u8],
        spare: &mut [u8],
    ) -> Result {
        let (start, end) = (self.range.start, self.range.start.plus(CHUNK));
        let ending = match self.wants_parity() && bytes.len() < BLOCK as usize {
            true => Ending::Mirrored,
            false => Ending::Packed,
        };
        plan.clear(start..end)?;
        let is_mirrored = plan.fill(start, bytes, ending)? && ending == Ending::Mirrored;
        plan.clear(start.of_parity()..end.of_descriptor())?;
        let descriptor = ChunkDescriptor::over(plan.device().volume(), start, method, bytes);
        plan.push(MapChange::ChunkDescriptor(descriptor))?;
        match self.wants_parity() && !is_mirrored {
            true => plan.fill_parity(start, parity_of(bytes, spare)?),
            false => Ok(()),
        }
    }

    #[inline(never)]
    fn fill_blocks<P: Platform>(
        &self,
        plan: &mut Plan<'_, P>,
        plain: &[u8],
        spare: &mut [u8],
    ) -> Result {
        let Range { start, end } = self.range;
        let staying = self.kept | self.preallocated;
        let new = (BlockSet::touching(start, start..end) - staying).filter(start, |block| {
            self.written.contains(block) || !is_zero(Self::bytes(plain, &self.block(block)))
        });
        let is_small = end.since(start) < BLOCK && staying.is_empty();
        let ending = match self.encoding {
            _ if self.is_padded => Ending::Padded,
            Encoding::Closed(policy) if policy.wants_parity() && is_small => Ending::Mirrored,
            _ => Ending::Packed,
        };
        let mut freed = (BlockSet::ALL - staying).ranges(start);
        freed.try_for_each(|range| plan.clear(range))?;
        // A mapping can store to a block without a checksum, and an append to the last block.
        let uncovered = match self.encoding.policy() {
            Some(_) => self.kept - BlockSet::within(start, start..end),
            None => self.kept,
        };
        (uncovered.ranges(start)).try_for_each(|range| plan.push(MapChange::Uncover(range)))?;
        let mut is_mirrored = false;
        for range in new.ranges(start) {
            let bytes = Self::bytes(plain, &(range.start..range.end.min(end)));
            is_mirrored = plan.fill(range.start, bytes, ending)? && ending == Ending::Mirrored;
        }

        plan.clear(start.of_descriptor()..start.plus(CHUNK).of_descriptor())?;
        if self.encoding == Encoding::Open {
            return plan.push(MapChange::ChunkDescriptor(ChunkDescriptor::open(start)));
        }
        let listed = self
            .encoding
            .policy()
            .map_or(BlockSet::NONE, |_| new | staying);
        let volume = plan.device().volume();
        for block in listed.blocks(start) {
            let bytes = match self.preallocated.contains(block) {
                true => &[],
                false => Self::bytes(plain, &self.block(block)),
            };
            plan.set_checksum(BlockChecksum::empty(volume, block).extended(volume, bytes))?;
        }
        match self.wants_parity() && !listed.is_empty() && !is_mirrored {
            true => plan.fill_parity(start, parity_of(Self::bytes(plain, &self.range), spare)?),
            false => Ok(()),
        }
    }
}
