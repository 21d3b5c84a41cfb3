// SPDX-License-Identifier: GPL-2.0

//! Recall: giving a file blocks of its own in the persistent memory, in place of those that are on
//! the data device or that it shares.
//!
//! A recall fills new grains and swaps the pointers in one transaction. The file reads the same
//! before and after, so a change that needs a recall commits the recall first, on its own.

use super::block_set::CHUNK_BLOCKS;
use super::chunk_map::ChunkMap;
use super::{
    could_pack, no_pieces, one_piece, reserve_body, Encoding, File, Files, Pieces, Reader, Tail,
    END_OF_MAP,
};
use crate::format::{BlockNo, FileOffset, Grain, MapItem, Remote, Summary, BLOCK, CHUNK};
use crate::journal::NewContents;
use crate::platform::{Platform, Sink};
use crate::store::{Priority, Transaction};
use crate::{Counter, Error, Result};
use core::ops::Range;

/// A file of up to this size comes back whole from a disk for a write, so that it goes out in one
/// piece again.
const WHOLE_FILE: u64 = 64 << 10;
/// The most bytes that one transaction brings back.
pub(crate) const RECALL_BYTES: u64 = 1 << 20;
/// The separate copies in a shared chunk from which on its writes count as scattered.
const SCATTERED_COPIES: u32 = 3;

/// The part of `item` from the block at `start` on, if it is on the data device or in a holder.
fn moved_from(item: Option<MapItem>, start: FileOffset) -> Option<Remote> {
    match item? {
        MapItem::Remote(remote) if remote.is_moved() && !remote.is_lost() => remote.cut(start).1,
        _ => None,
    }
}

/// A sink that fills a reserved grain, as a part of `contents`.
struct GrainSink<'s, P: Platform> {
    files: &'s Files<P>,
    contents: &'s mut NewContents,
    /// Where the next byte goes.
    address: u64,
    /// The error that has made it stop short.
    failure: Option<Error>,
}

impl<P: Platform> GrainSink<'_, P> {
    /// Goes past `len` bytes if their `outcome` is good, and returns how many it has taken.
    fn advance(&mut self, outcome: Result, len: usize) -> usize {
        self.failure = outcome.err();
        let taken = outcome.map_or(0, |()| len);
        self.address += taken as u64;
        taken
    }
}

impl<P: Platform> Sink<P::Medium> for GrainSink<'_, P> {
    fn copy_from(&mut self, _: &P::Medium, address: u64, len: usize) -> Result<usize> {
        let outcome = (self.files.journal()).copy(self.contents, address, self.address, len as u64);
        Ok(self.advance(outcome, len))
    }

    fn take(&mut self, bytes: &[u8]) -> usize {
        let outcome = self
            .files
            .journal()
            .fill(self.contents, self.address, bytes);
        self.advance(outcome, bytes.len())
    }

    fn zeros(&mut self, len: usize) -> usize {
        let outcome = (self.files.journal()).zero(self.contents, self.address, len as u64);
        self.advance(outcome, len)
    }
}

impl<'a, P: Platform> File<'a, P> {
    /// What the blocks that replace `remote` may take of the kept blocks.
    pub(crate) fn priority_of_replacing(&self, remote: Remote) -> Result<Priority> {
        Ok(match remote.reference() {
            // The collector frees as much right afterwards, in one of the two stores.
            Some(reference) if remote.stored() >= BLOCK && self.is_only_user(reference)? => {
                match self.files.tier() {
                    None => Priority::Index,
                    Some(_) => Priority::Recall,
                }
            }
            // Only blocks that give up room on the data device have a claim to the staging blocks.
            _ if remote.is_shared() || remote.is_lost() => Priority::Contents,
            _ => Priority::Recall,
        })
    }

    /// Where the block that replaces the one at `start` of `remote` should go.
    ///
    /// Scattered writes to a shared chunk would scatter its blocks over the device. So after the
    /// first few, its copies go to their places in an aligned room of a chunk's size. The room is
    /// not reserved, and is known only by that alignment.
    #[inline(never)]
    pub(crate) fn goal_of_replacing(
        &self,
        remote: Remote,
        start: FileOffset,
    ) -> Result<Option<BlockNo>> {
        let (map, chunk, mut copies) = (self.map()?, start.chunk_start(), 0);
        if !remote.is_shared() {
            return map.goal(start);
        }
        let index = |offset: FileOffset| (offset.since(chunk) / BLOCK) as u32;
        let mut room = map.find(chunk..chunk.plus(CHUNK), P::relax, |item| {
            let Grain::Blocks(blocks) = item.local()?.grain else {
                return None;
            };
            copies += 1;
            let first = blocks.first.0.checked_sub(index(item.offset()))?;
            (first % CHUNK_BLOCKS as u32 == 0).then_some(BlockNo(first))
        })?;
        if room.is_none() && copies >= SCATTERED_COPIES {
            let grains = self.store().grains(Priority::Contents);
            room = grains.find_aligned_room(CHUNK_BLOCKS as u32)?;
        }
        match room {
            Some(first) => Ok(Some(BlockNo(first.0.saturating_add(index(start))))),
            None => map.goal(start),
        }
    }

    /// Whether `remote` is on a disk and in a read buffer, so that reading it needs no request.
    pub(crate) fn is_at_hand(&self, remote: Remote) -> bool {
        self.store()
            .extents()
            .zip(remote.blocks())
            .is_some_and(|(disk, blocks)| disk.is_at_hand(blocks))
    }

    /// Recalls the block that holds `offset`, unless `offset` is its first byte.
    #[inline(always)]
    pub(crate) fn recall_if_inside(&mut self, offset: FileOffset) -> Result {
        match offset != offset.block_start() && (self.files.tier().is_some() || self.may_share()) {
            true => self.recall_block(offset).map(drop),
            false => Ok(()),
        }
    }

    /// Recalls the block of `offset` if it has been moved or is shared, and returns whether it has.
    #[inline(never)]
    pub(crate) fn recall_block(&mut self, offset: FileOffset) -> Result<bool> {
        let start = offset.block_start();
        let moved = moved_from(self.map()?.item_at(start)?, start);
        match moved.and_then(|remote| remote.part(0, 1)) {
            Some(remote) => {
                (self.recall(remote, self.priority_of_replacing(remote)?)).map(|_| true)
            }
            None => Ok(false),
        }
    }

    /// The range of a plain file that a write of `range` would have to read from the data device.
    #[inline(never)]
    pub(crate) fn recalled_for_write(
        &self,
        range: Range<FileOffset>,
    ) -> Result<Option<Range<FileOffset>>> {
        let first = range.start.min(self.end());
        let block = first.block_start()..first.block_start().plus(BLOCK);
        let is_kept = first > block.start || range.end < block.end.min(self.end());
        if !is_kept || !self.map()?.has_moved(block.clone())? {
            return Ok(None);
        }
        let is_small = self.inode.size <= WHOLE_FILE && self.files.required_tier()?.groups_writes();
        Ok(Some(if is_small {
            FileOffset(0)..self.end()
        } else {
            block
        }))
    }

    /// Prepares for a write of `range`. Recalls its first block if the write keeps some of that
    /// block's bytes or the block is short, and may recall all of a small file.
    #[inline(never)]
    pub(crate) fn recall_for_write(&mut self, range: Range<FileOffset>) -> Result {
        let start = range.start.block_start();
        let is_replaced = range.start == start && range.end >= start.plus(BLOCK).min(self.end());
        let Some(remote) = moved_from(self.map()?.item_at(start)?, start) else {
            return Ok(());
        };
        let is_small = self.inode.size <= WHOLE_FILE
            && remote.blocks().is_some()
            && self.files.required_tier()?.groups_writes();
        let is_at_hand = self.is_at_hand(remote);
        let replaces_all = range.start.0 == 0 && range.end >= self.end();
        if is_small && !replaces_all && (!is_replaced || is_at_hand) {
            let mut from = Some(FileOffset(0));
            while let Some(start) = from {
                // The write does not depend on the other blocks.
                from = self.recall_next(start..END_OF_MAP).unwrap_or(None);
            }
        }
        if is_replaced && remote.stored() >= BLOCK {
            return Ok(());
        }
        match self.recall_block(start) {
            Err(Error::DataIo) if is_replaced => Ok(()),
            outcome => outcome.map(drop),
        }
    }

    /// The part within `range`, which is whole blocks, of the first extent there that can be
    /// recalled from the data device.
    pub(crate) fn first_moved(&self, range: Range<FileOffset>) -> Result<Option<Remote>> {
        let moved = |item| moved_from(Some(item), range.start).filter(|it| !it.is_shared());
        let first = self.map()?.find(range.clone(), P::relax, moved)?;
        Ok(first.and_then(|remote| remote.cut(range.end).0))
    }

    /// Recalls the start of [`Self::first_moved`]. Returns where the recalled blocks end, or `None`
    /// if there is no such extent.
    fn recall_next(&mut self, range: Range<FileOffset>) -> Result<Option<FileOffset>> {
        let first = self.first_moved(range)?;
        first
            .map(|remote| self.recall(remote, Priority::Contents))
            .transpose()
    }

    /// Like [`Self::recall_next`], for contents that are to stay. A small file with parity comes
    /// back whole.
    pub(crate) fn bring_back(&mut self, range: Range<FileOffset>) -> Result<Option<FileOffset>> {
        let Some(remote) = self.first_moved(range)? else {
            return Ok(None);
        };
        let chunk = remote.offset.chunk_start();
        self.ignore_limits();
        match self.inode.is_chunked() && self.recall_stripe(chunk)? {
            true => Ok(Some(chunk.plus(CHUNK))),
            false => self.recall(remote, Priority::Contents).map(Some),
        }
    }

    /// Gives the file its own copy of the first contents that it shares in `range`, which is whole
    /// blocks. Returns the offset up to which it shares nothing now.
    #[inline(never)]
    pub(crate) fn unshare_some(&mut self, range: Range<FileOffset>) -> Result<FileOffset> {
        let shared = |item| moved_from(Some(item), range.start).filter(|it| it.is_shared());
        let first = self.map()?.find(range.clone(), P::relax, shared)?;
        if let Some(remote) = first.and_then(|remote| remote.cut(range.end).0) {
            return self.recall(remote, Priority::Contents);
        }
        let descriptors = range.start.chunk_start().of_descriptor();
        let first = self.map()?.next_reference::<P>(descriptors)?;
        let Some(start) = first.and_then(MapItem::chunk).filter(|&it| it < range.end) else {
            return Ok(range.end);
        };
        self.restore_chunk(start, Encoding::loose(self.inode.policy))?;
        Ok(start.plus(CHUNK))
    }

    /// Counts the copy of `chunk` that the file is getting, if that chunk is shared.
    pub(crate) fn count_if_shared(&self, chunk: &ChunkMap) {
        if let Some(reference) = chunk.descriptor.and_then(|it| it.reference()) {
            (self.device().counters()).add([(Counter::BytesUnshared, reference.bytes.into())]);
        }
    }

    /// Recalls the start of `remote`, and returns where the recalled blocks end. An error leaves
    /// the file as it was.
    #[inline(never)]
    fn recall(&mut self, remote: Remote, priority: Priority) -> Result<FileOffset> {
        self.store().journal().check_writable()?;
        let (grains, start, end) = (self.store().grains(priority), remote.offset, self.end());
        let packs = could_pack(end) && !self.inode.preallocated;
        let body_end = if packs && start < end.block_start() {
            end.block_start()
        } else {
            remote.end()
        };
        let mut pieces = no_pieces();
        if !(packs
            && start == end.block_start()
            && Tail::in_whole_block(end).pack(&grains, &mut pieces).is_ok())
        {
            let wanted = start..remote.end().min(body_end).min(start.plus(RECALL_BYTES));
            let goal = self.goal_of_replacing(remote, start)?;
            pieces = one_piece(reserve_body(&grains, wanted, goal)?);
        }
        let before = self.inode;
        let outcome = self
            .bring(remote, &mut pieces)
            .and_then(|(transaction, reached)| self.commit(transaction).map(|()| reached));
        outcome.inspect_err(|_| self.inode = before)
    }

    /// Fills `pieces` from the start of `remote`. Returns a transaction in which they replace it,
    /// and where in the file they end.
    fn bring(
        &mut self,
        remote: Remote,
        pieces: &mut Pieces<'a, P>,
    ) -> Result<(Transaction<'a, P>, FileOffset)> {
        let (mut contents, mut position) = (NewContents::NONE, remote.offset);
        for grain in pieces.iter().flatten().map(|room| room.grain()) {
            match remote.is_moved() {
                true => self.copy_moved(&mut contents, remote, position, grain)?,
                false => self
                    .journal()
                    .zero(&mut contents, grain.address(), grain.bytes())?,
            }
            position = position.plus(grain.bytes());
        }
        let range = remote.offset..position.round_up(BLOCK);
        self.note_arrival(range.clone());
        let mut transaction = self.begin()?;
        transaction.cover(&mut contents);
        self.edit_map(&mut transaction, |map| {
            map.clear(range.clone())?;
            map.map_all(range.start, pieces)
        })?;
        Ok((transaction, range.end))
    }

    /// Fills `grain` from `position` of `remote`, as a part of `contents`.
    fn copy_moved(
        &self,
        contents: &mut NewContents,
        remote: Remote,
        mut position: FileOffset,
        grain: Grain,
    ) -> Result {
        let sink = &mut GrainSink {
            files: self.files,
            contents,
            address: grain.address(),
            failure: None,
        };
        let (reader, end) = (Reader::of(self)?, position.plus(grain.bytes()));
        if !reader.read_locked(&mut position, end, sink)? {
            return Err(sink.failure.unwrap_or(Error::DataIo));
        }
        let counter = match remote.is_shared() {
            true => Counter::BytesUnshared,
            false => Counter::BytesRecalled,
        };
        self.device().counters().add([(counter, grain.bytes())]);
        Ok(())
    }

    /// Returns a transaction that gives the block at `start` of `remote` a whole block, for a
    /// mapping.
    #[inline(never)]
    pub(crate) fn back_remote(
        &mut self,
        remote: Remote,
        start: FileOffset,
    ) -> Result<Transaction<'a, P>> {
        let goal = self.goal_of_replacing(remote, start)?;
        let block = remote.cut(start).1.and_then(|rest| rest.part(0, 1));
        let remote = block.ok_or(Error::OutOfRange)?;
        let grains = self.store().grains(self.priority_of_replacing(remote)?);
        let mut pieces = one_piece(grains.blocks(goal, 1)?);
        self.bring(remote, &mut pieces)
            .map(|(transaction, _)| transaction)
    }

    /// Points the file's range of `remote` to the data device, a few map items per transaction, and
    /// adds the blocks that leave the persistent memory to `moved`.
    #[inline(never)]
    pub(crate) fn send_out(
        &mut self,
        remote: Remote,
        summary: Option<&Summary>,
        moved: &mut u64,
    ) -> Result {
        let mut rest = Some(remote);
        while rest.is_some() {
            let (mut transaction, mut local) = (self.begin_on_any_lane()?.for_freeing(), 0);
            self.edit_map(&mut transaction, |map| {
                while let Some(remote) = rest.filter(|_| map.has_room()) {
                    let missing = map.read().invalid("its items are out of order");
                    let item = map.read().item_at(remote.offset)?.ok_or(missing)?;
                    let (first, others) = remote.cut(item.unit_around(remote.offset).end);
                    let first = first.ok_or(missing)?;
                    map.replace_with_remote(first, summary, 0)?;
                    local += item.local().map_or(0, |_| u64::from(first.count));
                    rest = others;
                }
                Ok(())
            })?;
            self.commit(transaction)?;
            self.device()
                .counters()
                .add([(Counter::BytesMoved, local * BLOCK)]);
            *moved += local;
        }
        Ok(())
    }
}
