// SPDX-License-Identifier: GPL-2.0

//! Reading moved blocks, and bringing them back into the persistent memory.
//!
//! A recall fills new grains and swaps the pointers in one transaction, as a tail gets its own block. The
//! file reads the same before and after, so a change that needs one does it first, on its own.

use super::batch::SMALL_FILE;
use crate::format::{Far, FileOffset, Grain, InodeNo, MapItem, BLOCK};
use crate::object::allocate::reserve_body;
use crate::object::tail::{no_pieces, one_piece, Pieces, Tail};
use crate::object::write::could_pack;
use crate::object::{Object, Objects, Transaction};
use crate::platform::Platform;
use crate::store::data::extents::Ahead;
use crate::store::Priority;
use crate::{Counter, Error, Result};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// A file of up to this size comes back whole from a disk for a write, so that it goes out in one piece again.
const WHOLE_FILE: u64 = 64 << 10;
/// The most bytes that one transaction brings back.
const STEP_BYTES: u64 = 1 << 20;

/// `far` from the block at `start` on, if it has been moved and can be brought back.
fn moved_from(item: Option<MapItem>, start: FileOffset) -> Option<Far> {
    match item? {
        MapItem::Far(far) if far.is_moved() && !far.is_lost() => far.cut(start).1,
        _ => None,
    }
}

impl<P: Platform> Objects<P> {
    /// Gives `take` the `len` bytes from `position` of `far`, in a file that ends at `end`.
    #[inline(never)]
    pub(in crate::object) fn read_moved(
        &self,
        far: Far,
        end: FileOffset,
        position: FileOffset,
        len: usize,
        take: &mut dyn FnMut(&[u8]) -> Result<usize>,
    ) -> Result<usize> {
        if far.is_lost() {
            return Err(Error::ContentsLost);
        }
        if let Some((log, part)) = self.store.log().zip(far.logged()) {
            return log.read(part, (position.since(far.offset), len), take);
        }
        let (extents, blocks) = self.store.extents().zip(far.blocks()).ok_or(Error::OutOfRange)?;
        let ahead = match end.0 <= SMALL_FILE {
            true if self.required_tier()?.options().group_writes => Ahead::Group,
            _ if position == far.offset => Ahead::Until(blocks.end()),
            _ => Ahead::MaybeUntil(blocks.end()),
        };
        let address = blocks.first.address() + position.since(far.offset);
        extents.read((address, len), ahead, take)
    }

    /// Whether `far` is on a disk, and can be read without a request just now.
    pub(super) fn is_at_hand(&self, far: Far) -> bool {
        self.store.extents().zip(far.blocks()).is_some_and(|(disk, blocks)| disk.is_at_hand(blocks))
    }

    /// Brings back the block that `offset` is inside, and not at the start of, if it has been moved.
    #[inline(always)]
    pub(in crate::object) fn recall_if_inside(
        &self,
        object: &mut Object,
        offset: FileOffset,
    ) -> Result {
        match self.tier().is_some() && offset != offset.block_start() {
            true => self.recall_block(object, offset),
            false => Ok(()),
        }
    }

    /// Brings back the block of `offset`, if it has been moved.
    #[inline(never)]
    pub(in crate::object) fn recall_block(
        &self,
        object: &mut Object,
        offset: FileOffset,
    ) -> Result {
        let start = offset.block_start();
        let moved = moved_from(object.map(self.store.device())?.item_at(start)?, start);
        match moved.and_then(|far| far.part(0, 1)) {
            Some(far) => self.recall(object, far, Priority::Recall).map(drop),
            None => Ok(()),
        }
    }

    /// Brings back the first block of `range` if a write of that leaves some of it as it is, or it is short.
    #[inline(never)]
    pub(in crate::object) fn recall_for_write(
        &self,
        object: &mut Object,
        range: Range<FileOffset>,
    ) -> Result {
        let start = range.start.block_start();
        let is_replaced = range.start == start && range.end >= start.plus(BLOCK).min(object.end());
        let Some(far) = moved_from(object.map(self.store.device())?.item_at(start)?, start) else {
            return Ok(());
        };
        let is_small = object.inode.size <= WHOLE_FILE
            && far.blocks().is_some()
            && self.required_tier()?.options().group_writes;
        let is_at_hand = self.is_at_hand(far);
        let replaces_all = range.start.0 == 0 && range.end >= object.end();
        if is_small && !replaces_all && (!is_replaced || is_at_hand) {
            let mut from = Some(FileOffset(0));
            while let Some(start) = from {
                // The write does not depend on the other blocks.
                from = self.recall_next(object, start).unwrap_or(None);
            }
        }
        if is_replaced && far.stored() >= BLOCK {
            return Ok(());
        }
        match self.recall_block(object, start) {
            Err(Error::DataIo) if is_replaced => Ok(()),
            outcome => outcome,
        }
    }

    /// The first moved blocks of `object` from `from` on.
    fn first_moved(&self, object: &Object, mut from: FileOffset) -> Result<Option<Far>> {
        while let Some(item) = object.map(self.store.device())?.onward(from)? {
            if let Some(far) = moved_from(Some(item), from) {
                return Ok(Some(far));
            }
            from = item.end().round_up(BLOCK);
            P::relax();
        }
        Ok(None)
    }

    /// Brings back some of those. Returns where they end, if there are any.
    fn recall_next(&self, object: &mut Object, from: FileOffset) -> Result<Option<FileOffset>> {
        let first = self.first_moved(object, from)?;
        first.map(|far| self.recall(object, far, Priority::Contents)).transpose()
    }

    /// Brings back the start of `far`, and returns where that ends. If it fails, `object` is as it was.
    #[inline(never)]
    fn recall(&self, object: &mut Object, far: Far, priority: Priority) -> Result<FileOffset> {
        self.store.journal().check_writable()?;
        let (grains, start, end) = (self.store.grains(priority), far.offset, object.end());
        let packs = could_pack(end) && !object.inode.preallocated;
        let body_end =
            if packs && start < end.block_start() { end.block_start() } else { far.end() };
        let mut pieces = no_pieces();
        if !(packs
            && start == end.block_start()
            && Tail::unpacked(end).pack(&grains, &mut pieces).is_ok())
        {
            let wanted = start..far.end().min(body_end).min(start.plus(STEP_BYTES));
            pieces = one_piece(reserve_body(
                &grains,
                wanted,
                object.map(self.store.device())?.goal(start)?,
            )?);
        }
        let before = object.inode;
        let outcome = self
            .bring(object, far, &mut pieces)
            .and_then(|(transaction, reached)| self.commit(transaction, object).map(|()| reached));
        outcome.inspect_err(|_| object.inode = before)
    }

    /// Fills `pieces` from the start of `far`. Returns a transaction in which they replace it, and where
    /// in the file they end.
    fn bring<'a>(
        &'a self,
        object: &mut Object,
        far: Far,
        pieces: &mut Pieces<'a, P>,
    ) -> Result<(Transaction<'a, P>, FileOffset)> {
        let (device, mut position) = (self.store.device(), far.offset);
        for grain in pieces.iter().flatten().map(|room| room.grain()) {
            match far.is_moved() {
                true => self.copy_moved(far, object.end(), position, grain)?,
                false => device.zero(grain.address(), grain.bytes())?,
            }
            position = position.plus(grain.bytes());
        }
        let range = far.offset..position.round_up(BLOCK);
        self.note_arrival(object, range.start);
        let mut transaction = self.begin(object)?;
        object.edit_map(&mut transaction, |map| {
            map.clear(range.clone())?;
            map.map_all(range.start, pieces)
        })?;
        Ok((transaction, range.end))
    }

    /// Fills `grain` from `position` of `far`, in a file that ends at `end`.
    fn copy_moved(&self, far: Far, end: FileOffset, position: FileOffset, grain: Grain) -> Result {
        let (device, mut address, len) =
            (self.store.device(), grain.address(), grain.bytes() as usize);
        let store = &mut |bytes: &[u8]| {
            device.writer().write(address, bytes)?;
            address += bytes.len() as u64;
            Ok(bytes.len())
        };
        if self.read_moved(far, end, position, len, store)? < len {
            return Err(Error::DataIo);
        }
        device.counters().add([(Counter::BytesRecalled, grain.bytes())]);
        Ok(())
    }

    /// Returns a transaction that gives the block at `start` of `far` a whole block, for a mapping.
    #[inline(never)]
    pub(in crate::object) fn back_far(
        &self,
        object: &mut Object,
        far: Far,
        start: FileOffset,
    ) -> Result<Transaction<'_, P>> {
        let goal = object.map(self.store.device())?.goal(start)?;
        let mut pieces = one_piece(self.store.grains(Priority::Recall).blocks(goal, 1)?);
        let far = far.cut(start).1.ok_or(Error::OutOfRange)?;
        self.bring(object, far, &mut pieces).map(|(transaction, _)| transaction)
    }

    /// Brings all of `file` into the persistent memory. It fails as soon as the mover has had to send
    /// some of it out again.
    pub(crate) fn move_in(&self, file: InodeNo) -> Result {
        self.required_tier()?;
        let (mut done, mut gains) = (FileOffset(0), self.gains.load(Relaxed));
        loop {
            let next = self.with_space(STEP_BYTES / BLOCK, || {
                let (_lock, mut object) = self.lock_settled(file)?;
                let gained = core::mem::replace(&mut gains, self.gains.load(Relaxed)) != gains;
                let first = gained.then(|| self.first_moved(&object, FileOffset(0))).transpose()?;
                match first.flatten() {
                    Some(far) if far.offset < done => Ok(Err(Error::NoSpace)),
                    _ => self.recall_next(&mut object, done).map(Ok),
                }
            })??;
            match next {
                Some(_) if P::is_interrupted() => return Err(Error::Interrupted),
                Some(reached) => done = reached,
                None => return Ok(()),
            }
        }
    }
}
