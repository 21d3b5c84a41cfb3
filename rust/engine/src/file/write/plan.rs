// SPDX-License-Identifier: GPL-2.0

//! New contents for ranges of a file: stored in reserved grains, and waiting for one transaction.

use super::could_pack;
use crate::file::read::parity::parity_of;
use crate::file::{no_pieces, reserve_body, File, Files, Pieces, Tail, Workspace};
use crate::format::{
    BlockNo, ChunkDescriptor, Compression, FileOffset, Policy, View, BLOCK, CHUNK, SUB_BLOCK,
};
use crate::journal::NewContents;
use crate::platform::{Codec, Platform, Vector};
use crate::store::{Priority, Reservation, Store, Transaction};
use crate::{Error, Result};
use core::ops::Range;

/// How a chunk is to be stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Encoding {
    /// As plain blocks with no chunk descriptor, for a file whose policy no longer wants chunks.
    Bare,
    /// Uncompressed, in whole blocks and with no checksum, so that a mapping can store to it.
    Open,
    /// With a checksum, as the policy asks. Compression is used only if it saves a sub-block.
    Closed(Policy),
}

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

impl Encoding {
    pub(crate) fn of(policy: Policy) -> Self {
        match policy.wants_chunks() {
            true => Self::Closed(policy),
            false => Self::Bare,
        }
    }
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
    /// The block that would continue the file.
    pub(crate) goal: Option<BlockNo>,
    /// What has been written to the grains, for the transaction that applies the plan.
    pub(crate) contents: NewContents,
}

impl<'a, P: Platform> Plan<'a, P> {
    pub(crate) fn new(store: &'a Store<P>) -> Result<Self> {
        Ok(Self {
            store,
            first: [const { None }; INLINE_CHANGES],
            others: Vector::with_capacity(0)?,
            goal: None,
            contents: NewContents::NONE,
        })
    }

    /// Gives an empty file with `policy` its `contents`, of at most a chunk.
    #[inline(never)]
    pub(crate) fn fill_contents(
        &mut self,
        files: &Files<P>,
        policy: Policy,
        contents: &[u8],
    ) -> Result {
        let all = FileOffset(0)..FileOffset(contents.len() as u64);
        if !policy.wants_chunks() {
            return self.fill(all.start, contents, Ending::Packed).map(drop);
        }
        let workspace = &mut *files.workspaces.take_empty()?;
        workspace
            .plain
            .get_mut(..contents.len())
            .ok_or(Error::OutOfRange)?
            .copy_from_slice(contents);
        self.fill_chunk(workspace, all.clone(), all, Encoding::of(policy))
    }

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

    /// Makes a hole of `range`, which is whole chunks, and drops their descriptors.
    pub(crate) fn clear_chunks(&mut self, range: Range<FileOffset>) -> Result {
        self.clear(range.start.of_descriptor()..range.end.of_descriptor())?;
        self.clear(range)
    }

    /// Reserves grains for `bytes`, copies them to the medium, and plans to map them into the hole
    /// at `start`. Returns whether the last block is packed into runs.
    #[inline(never)]
    pub(crate) fn fill(&mut self, start: FileOffset, bytes: &[u8], ending: Ending) -> Result<bool> {
        let grains = self
            .store
            .grains(Priority::Contents)
            .mirrored(ending == Ending::Mirrored);
        let end = start.plus(bytes.len() as u64);
        let (mut position, mut tail) = (start, no_pieces());
        let packed = match (ending != Ending::Padded && could_pack(end))
            .then(|| Tail::in_whole_block(end).pack(&grains, &mut tail))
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

    /// Stores the parity of `bytes`, which are what is stored of the chunk at `start`.
    #[inline(never)]
    fn fill_parity(&mut self, start: FileOffset, bytes: &[u8], spare: &mut [u8]) -> Result {
        let room = self.store.grains(Priority::Contents).small_block()?;
        let (journal, parity) = (self.store.journal(), parity_of(bytes, spare)?);
        journal.fill_grain(&mut self.contents, room.grain(), parity)?;
        self.push(MapChange::Parity(start, room))
    }

    /// Compresses and checksums `chunk` from the workspace's `plain` as `encoding` asks, and stores
    /// it in new grains. `chunk` ends with the file or where the next chunk starts. `changed` is
    /// whole blocks or ends with `chunk`; outside it, the file has the right bytes already.
    #[inline(never)]
    pub(crate) fn fill_chunk(
        &mut self,
        Workspace {
            plain,
            stored,
            spare,
            codec,
            ..
        }: &mut Workspace<P>,
        chunk: Range<FileOffset>,
        mut changed: Range<FileOffset>,
        encoding: Encoding,
    ) -> Result {
        let (start, whole) = (chunk.start, chunk.start..chunk.start.plus(CHUNK));
        let mut bytes = plain
            .get(..chunk.end.since(start) as usize)
            .ok_or(Error::OutOfRange)?;
        if bytes
            .chunks(256)
            .all(|piece| piece.iter().fold(0, |any, byte| any | byte) == 0)
        {
            self.clear_chunks(whole)?;
            let open = (encoding == Encoding::Open)
                .then(|| MapChange::ChunkDescriptor(ChunkDescriptor::open(start)));
            return open.map_or(Ok(()), |open| self.push(open));
        }
        let descriptor = match encoding {
            Encoding::Bare => None,
            Encoding::Open => Some(ChunkDescriptor::open(start)),
            Encoding::Closed(Policy {
                compress: mut method,
                ..
            }) => {
                let most = (bytes.len() - 1) / SUB_BLOCK as usize * SUB_BLOCK as usize;
                let room = stored
                    .get_mut(..most)
                    .filter(|_| most > 0 && method != Compression::None);
                match room
                    .map(|room| codec.compress(method, bytes, room))
                    .transpose()?
                    .flatten()
                {
                    Some(len) => {
                        bytes = stored
                            .get(..len)
                            .filter(|_| len > 0)
                            .ok_or(Error::OutOfRange)?;
                        changed = start..chunk.end;
                    }
                    None => method = Compression::None,
                }
                Some(ChunkDescriptor::over(
                    self.store.device().volume(),
                    start,
                    method,
                    bytes,
                ))
            }
        };
        self.clear(
            changed.start..if changed.end < chunk.end {
                changed.end
            } else {
                whole.end
            },
        )?;
        let within =
            changed.start.since(start) as usize..bytes.len().min(changed.end.since(start) as usize);
        let wants_parity = matches!(encoding, Encoding::Closed(policy) if policy.wants_parity());
        let ending = match encoding {
            Encoding::Open => Ending::Padded,
            _ if wants_parity && within == (0..bytes.len()) && bytes.len() < BLOCK as usize => {
                Ending::Mirrored
            }
            _ => Ending::Packed,
        };
        let packed = self.fill(changed.start, bytes.get(within).unwrap_or_default(), ending)?;
        self.clear(
            if descriptor.is_some() {
                start.of_parity()
            } else {
                start.of_descriptor()
            }..whole.end.of_descriptor(),
        )?;
        descriptor.map_or(Ok(()), |descriptor| {
            self.push(MapChange::ChunkDescriptor(descriptor))
        })?;
        match wants_parity && !(packed && ending == Ending::Mirrored) {
            true => self.fill_parity(start, bytes, spare),
            false => Ok(()),
        }
    }

    /// Stages the planned changes of the map of `file`. When `low_on_space`, marking preallocated
    /// blocks as written may use the reserve, because a write to them must not lack space.
    #[inline(never)]
    pub(crate) fn apply(
        &mut self,
        transaction: &mut Transaction<'a, P>,
        file: &mut File<'a, P>,
        low_on_space: bool,
    ) -> Result {
        if low_on_space && matches!(self.first, [Some(MapChange::MarkWritten(_)), None, ..]) {
            transaction.use_reserve();
        }
        transaction.cover(&mut self.contents);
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
                MapChange::ChunkDescriptor(descriptor) => map.set_descriptor(descriptor),
                MapChange::Parity(start, room) => map.add_parity(start, room),
            })
        })
    }
}
