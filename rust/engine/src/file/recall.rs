// SPDX-License-Identifier: GPL-2.0

//! Recall: bringing blocks back from the data device into the persistent memory.
//!
//! A recall fills new grains and swaps the pointers in one transaction. The file reads the same
//! before and after, so a change that needs a recall commits the recall first, on its own.

use super::{
    could_pack, no_pieces, one_piece, reserve_body, File, Pieces, Reader, Tail, END_OF_MAP,
};
use crate::format::{FileOffset, Grain, MapItem, Remote, Summary, BLOCK, CHUNK};
use crate::journal::NewContents;
use crate::platform::Platform;
use crate::store::{Priority, Transaction};
use crate::{Counter, Error, Result};
use core::ops::Range;

/// A file of up to this size comes back whole from a disk for a write, so that it goes out in one
/// piece again.
const WHOLE_FILE: u64 = 64 << 10;
/// The most bytes that one transaction brings back.
pub(crate) const RECALL_BYTES: u64 = 1 << 20;

/// The part of `item` from the block at `start` on, if it is on the data device and not lost.
fn moved_from(item: Option<MapItem>, start: FileOffset) -> Option<Remote> {
    match item? {
        MapItem::Remote(remote) if remote.is_moved() && !remote.is_lost() => remote.cut(start).1,
        _ => None,
    }
}

impl<'a, P: Platform> File<'a, P> {
    /// Whether `remote` is on a disk and in a read buffer, so that reading it needs no request.
    pub(crate) fn is_at_hand(&self, remote: Remote) -> bool {
        self.store()
            .extents()
            .zip(remote.blocks())
            .is_some_and(|(disk, blocks)| disk.is_at_hand(blocks))
    }

    /// Recalls the block that holds `offset`, if that block is on the data device and `offset` is
    /// not its first byte.
    #[inline(always)]
    pub(crate) fn recall_if_inside(&mut self, offset: FileOffset) -> Result {
        match self.files.tier().is_some() && offset != offset.block_start() {
            true => self.recall_block(offset),
            false => Ok(()),
        }
    }

    /// Brings back the block of `offset`, if it has been moved.
    #[inline(never)]
    pub(crate) fn recall_block(&mut self, offset: FileOffset) -> Result {
        let start = offset.block_start();
        let moved = moved_from(self.map()?.item_at(start)?, start);
        match moved.and_then(|remote| remote.part(0, 1)) {
            Some(remote) => self.recall(remote, Priority::Recall).map(drop),
            None => Ok(()),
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
            outcome => outcome,
        }
    }

    /// The part within `range`, which is whole blocks, of the first extent there that can be
    /// recalled from the data device.
    pub(crate) fn first_moved(&self, range: Range<FileOffset>) -> Result<Option<Remote>> {
        let moved = |item| moved_from(Some(item), range.start);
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
            pieces = one_piece(reserve_body(&grains, wanted, self.map()?.goal(start)?)?);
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
        position: FileOffset,
        grain: Grain,
    ) -> Result {
        let (device, mut address, len) = (self.device(), grain.address(), grain.bytes() as usize);
        let store = &mut |bytes: &[u8]| {
            self.journal().fill(contents, address, bytes)?;
            address += bytes.len() as u64;
            Ok(bytes.len())
        };
        if Reader::new(self.files, self.inode.number)?.read_moved(remote, position, len, store)?
            < len
        {
            return Err(Error::DataIo);
        }
        device
            .counters()
            .add([(Counter::BytesRecalled, grain.bytes())]);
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
        let goal = self.map()?.goal(start)?;
        let mut pieces = one_piece(self.store().grains(Priority::Recall).blocks(goal, 1)?);
        let remote = remote.cut(start).1.ok_or(Error::OutOfRange)?;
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
