// SPDX-License-Identifier: GPL-2.0

//! Writing a batch, and swapping the pointers of the blocks that have not changed meanwhile.

use super::batch::{Batch, Part};
use super::Tier;
use crate::format::{Far, FileOffset, InodeNo, BLOCK};
use crate::object::{Object, Objects};
use crate::platform::{Medium, Platform, Sink};
use crate::{Counter, Error, Result};
use core::mem::MaybeUninit;

/// A sink that takes only what equals the start of its bytes.
struct Same<'a>(&'a [u8]);

impl Same<'_> {
    fn take_if(&mut self, len: usize, is_same: impl FnOnce(&[u8]) -> bool) -> usize {
        match self.0.split_at_checked(len) {
            Some((front, rest)) if is_same(front) => {
                self.0 = rest;
                len
            }
            _ => 0,
        }
    }
}

impl<M: Medium> Sink<M> for Same<'_> {
    fn copy_from(&mut self, medium: &M, address: u64, len: usize) -> Result<usize> {
        let (mut room, mut done) = (MaybeUninit::<[u8; 1024]>::uninit(), 0);
        while done < len {
            let stored = medium.fetch(address + done as u64, len - done, &mut room)?;
            match self.take_if(stored.len(), |front| front == stored) {
                0 => break,
                taken => done += taken,
            }
        }
        Ok(done)
    }

    fn take(&mut self, bytes: &[u8]) -> usize {
        self.take_if(bytes.len(), |front| front == bytes)
    }

    fn zeros(&mut self, len: usize) -> usize {
        self.take_if(len, is_zero)
    }
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}

impl<P: Platform> Objects<P> {
    /// Writes `batch`, and points its files to the data device. Returns the blocks that have left the
    /// persistent memory.
    #[inline(never)]
    pub(super) fn send(&self, tier: &Tier<P>, batch: &mut Batch<P>) -> Result<u64> {
        let mut bytes = &*batch.buffer.blocks(0, batch.filled)?;
        self.data()?.write(self.store.device(), &batch.plan, bytes)?;
        let (mut moved, mut failure) = (0, None);
        for part in batch.parts.iter_mut() {
            let (these, rest) =
                bytes.split_at_checked(part.blocks.bytes() as usize).ok_or(Error::OutOfRange)?;
            let file = batch.files.get(part.file).ok_or(Error::OutOfRange)?.file;
            match self.swap_part(tier, file, *part, these, &mut moved) {
                Ok(true) => part.blocks.count = 0,
                Ok(false) | Err(Error::NotFound | Error::NoSpace) => {}
                Err(error) => failure = failure.or(Some(error)),
            }
            bytes = rest;
            P::relax();
        }
        failure.map_or(Ok(moved), Err)
    }

    /// Swaps the pointers of the blocks of `part` that still hold `bytes`, and counts those that were near
    /// as `moved`. Returns whether that was all.
    fn swap_part(
        &self,
        tier: &Tier<P>,
        file: InodeNo,
        part: Part,
        bytes: &[u8],
        moved: &mut u64,
    ) -> Result<bool> {
        let (_lock, mut object) = self.lock_settled(file)?;
        if tier.mapped.contains(file) || object.map(self.store.device()).is_err() {
            return Ok(false);
        }
        let mut rest = Some(Far {
            offset: part.offset,
            count: part.blocks.count,
            first: Some(part.blocks.first),
        });
        let mut is_whole = true;
        while let Some(far) = rest {
            let expected = bytes.get(far.offset.since(part.offset) as usize..).unwrap_or_default();
            let end = self.unchanged_until(&object, far, expected)?;
            if let Some(same) = far.cut(end).0 {
                self.swap(&mut object, same, moved)?;
            }
            is_whole &= end == far.end();
            rest = far.cut(end.plus(BLOCK)).1;
        }
        Ok(is_whole)
    }

    /// The end of the blocks at the start of the range of `far` that are written, and read as `expected`.
    #[inline(never)]
    fn unchanged_until(&self, object: &Object, far: Far, expected: &[u8]) -> Result<FileOffset> {
        let (map, layout) = (object.map(self.store.device())?, self.layout(object.inode.number)?);
        let end =
            map.written_until(far.offset, far.end().min(layout.end.round_up(BLOCK)), |_| true)?;
        let mut position = far.offset;
        // What lies past the end of the file is never read.
        let all =
            self.read_locked(&layout, &mut position, end.min(layout.end), &mut Same(expected))?;
        Ok(if all { end } else { position.block_start() })
    }

    /// Makes `far` take the place of its range of `object`, a few items to a transaction.
    #[inline(never)]
    fn swap(&self, object: &mut Object, far: Far, moved: &mut u64) -> Result {
        let mut rest = Some(far);
        while rest.is_some() {
            let (mut transaction, mut near) = (self.begin_for(object)?.for_freeing(), 0);
            object.edit_map(&mut transaction, |map| {
                while let Some(far) = rest.filter(|_| map.has_room()) {
                    let missing = map.read().invalid("its items are out of order");
                    let item = map.read().item_at(far.offset)?.ok_or(missing)?;
                    let (first, others) = far.cut(item.unit_around(far.offset).end);
                    let first = first.ok_or(missing)?;
                    map.replace_with_far(first, 0)?;
                    near += item.near().map_or(0, |_| u64::from(first.count));
                    rest = others;
                }
                Ok(())
            })?;
            self.commit(transaction, object)?;
            self.store.device().counters().add([(Counter::BytesMoved, near * BLOCK)]);
            *moved += near;
        }
        Ok(())
    }
}
