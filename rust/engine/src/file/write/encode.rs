// SPDX-License-Identifier: GPL-2.0

//! Storing a whole chunk anew from its bytes in memory: compressed, or block by block.

use super::plan::{Ending, MapChange, Plan};
use crate::file::block_set::{in_chunk, BlockSet};
use crate::file::chunk_map::Occupancy;
use crate::file::inline::Fit;
use crate::file::read::parity::parity_of;
use crate::file::{Reader, Workspace};
use crate::format::{
    BlockChecksum, ChunkDescriptor, Compression, Extents, FileOffset, Form, Inline, Inode, Level,
    Policy, View, BLOCK, CHUNK, SUB_BLOCK,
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
    level: Level,
    /// The codec's slot that has the dictionary to compress with.
    dictionary: Option<u8>,
    /// If the chunk is all of the file and may end inline, the bytes that the root has without
    /// that, and the bytes that such an end takes besides its own.
    body: Option<(u8, u8)>,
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
            level: Level::DEFAULT,
            dictionary: None,
            body: None,
        }
    }

    /// Takes the level and the dictionary from the file's `inode`. If the chunk `is_whole_file`,
    /// the end of what it compresses to may be inline.
    #[inline(never)]
    pub(crate) fn tune<P: Platform>(
        &mut self,
        inode: &Inode,
        workspace: &Workspace<P>,
        is_whole_file: bool,
    ) {
        self.level = inode.level;
        if self.range.start.0 != 0 {
            return;
        }
        self.dictionary = workspace.slot_for(inode).map(|slot| slot as u8);
        if is_whole_file && !inode.preallocated && inode.users().is_none() {
            let room = inode.shared_room();
            let left = inode.root_room_beside(Inline::ONE_OF_FRAME);
            self.body = left.map(|left| (room as u8, (room - left - 1) as u8));
        }
    }

    /// Gives the empty file `inode` its `contents`, of at most a chunk. A file in chunks needs a
    /// `workspace` with its dictionary, and a plain one gets none.
    #[inline(never)]
    pub(crate) fn fill_new_file<P: Platform>(
        plan: &mut Plan<'_, P>,
        workspace: Option<&mut Workspace<P>>,
        inode: &Inode,
        contents: &[u8],
    ) -> Result {
        let contents = plan.cut_inline_end(
            Fit::anew(inode, FileOffset(contents.len() as u64)),
            FileOffset(0),
            contents,
        );
        let all = FileOffset(0)..FileOffset(contents.len() as u64);
        let Some(workspace) = workspace.filter(|_| !all.is_empty()) else {
            return plan.fill(all.start, contents, Ending::Packed).map(drop);
        };
        workspace.vacate();
        let room = workspace.plain.get_mut(..contents.len());
        room.ok_or(Error::OutOfRange)?.copy_from_slice(contents);
        let mut encoder = Self::new(all, Encoding::of(inode.policy), BlockSet::ALL);
        encoder.tune(inode, workspace, !plan.has_inline());
        encoder.fill(plan, workspace)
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
        let mut candidates =
            (found.written - found.packed - found.shared) & BlockSet::within(start, start..end);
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
        plan.drops_frame_end |= start.0 == 0;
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
            let made = room.map(|room| self.compress(codec, method, bytes, room));
            if let Some((len, uses_dictionary)) = made.transpose()?.flatten() {
                let frame = stored.get(..len).filter(|_| len > 0);
                let in_map = self.cut_frame_end(plan, frame.ok_or(Error::OutOfRange)?);
                let volume = plan.device().volume();
                let mut descriptor = ChunkDescriptor::over(volume, start, method, in_map);
                descriptor.uses_dictionary = uses_dictionary;
                return self.fill_compressed(plan, descriptor, in_map, spare);
            }
        }
        self.fill_blocks(plan, plain, spare)
    }

    /// Compresses `bytes` into `room`. If they fit, it returns their new size, and whether they
    /// need the dictionary.
    #[inline(never)]
    fn compress(
        &self,
        codec: &mut impl Codec,
        method: Compression,
        bytes: &[u8],
        room: &mut [u8],
    ) -> Result<Option<(usize, bool)>> {
        if method != Compression::Zstd {
            return Ok(codec.compress(method, bytes, room)?.map(|len| (len, false)));
        }
        if let Some(slot) = self.dictionary {
            // A dictionary that cannot be prepared must not keep the file from being written.
            if let Ok(made) = codec.compress_zstd((self.level, Some(slot.into())), bytes, room) {
                return Ok(made.map(|len| (len, true)));
            }
        }
        let made = codec.compress_zstd((self.level, None), bytes, room)?;
        Ok(made.map(|len| (len, false)))
    }

    /// Makes the end of the compressed `frame` inline if that saves a sub-block, and returns the
    /// rest. It also keeps the runs few enough for the root to stay in the inode.
    #[inline(never)]
    fn cut_frame_end<'f, P: Platform>(&self, plan: &mut Plan<'_, P>, frame: &'f [u8]) -> &'f [u8] {
        let Some((room, overhead)) = self.body else {
            return frame;
        };
        let runs_beside = |in_map: &[u8], taken: usize| {
            let has_blocks = in_map.len() >= BLOCK as usize;
            let others =
                1 + usize::from(has_blocks) + usize::from(has_blocks && self.wants_parity());
            let items = usize::from(room).checked_sub(taken)? / Extents::ITEM_BYTES;
            let least = usize::from(in_map.len() % BLOCK as usize != 0);
            items.checked_sub(others).filter(|&runs| runs >= least)
        };
        let (front, end) = frame.split_at(frame.len() - frame.len() % SUB_BLOCK as usize);
        let runs = runs_beside(front, end.len() + usize::from(overhead));
        let Some(runs) = runs.filter(|_| !front.is_empty() && !end.is_empty()) else {
            plan.most_runs = runs_beside(frame, 0).unwrap_or(plan.most_runs);
            return frame;
        };
        plan.inline.set_frame_end(end);
        plan.most_runs = runs;
        front
    }

    fn wants_parity(&self) -> bool {
        self.encoding.policy().is_some_and(Policy::wants_parity)
    }

    #[inline(never)]
    fn fill_compressed<P: Platform>(
        &self,
        plan: &mut Plan<'_, P>,
        descriptor: ChunkDescriptor,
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
