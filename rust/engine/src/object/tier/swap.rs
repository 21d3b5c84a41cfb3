// SPDX-License-Identifier: GPL-2.0

//! Writing a batch to a disk, and swapping the pointers of the blocks that have not changed meanwhile.

use super::batch::Batch;
use super::Tier;
use crate::format::{Far, FileOffset, InodeNo, MapItem, Summary, BLOCK};
use crate::object::{Object, Objects};
use crate::platform::{Medium, Platform, Sink};
use crate::store::data::extents::ExtentStore;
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
        // What a short last block lacks reads as zeros.
        let kept = len.min(self.0.len());
        if self.take_if(kept, is_zero) == kept {
            len
        } else {
            0
        }
    }
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}

/// What has come of the swaps of a batch.
#[derive(Default)]
pub(super) struct Swapped {
    /// The blocks that have left the persistent memory.
    pub(super) moved: u64,
    /// The first error. It does not keep the other files from being swapped.
    pub(super) failure: Option<Error>,
}

impl Swapped {
    /// Notes the `outcome` of swapping `part`. Returns how many blocks are done with: all or none.
    pub(super) fn note(&mut self, outcome: Result<bool>, part: Far) -> u32 {
        match outcome {
            Ok(true) => return part.count,
            Ok(false) | Err(Error::NotFound | Error::NoSpace) => {}
            Err(error) => self.failure = self.failure.or(Some(error)),
        }
        0
    }
}

impl<P: Platform> Objects<P> {
    /// Writes `batch` to a disk, and points its files there. Returns the blocks that have left the
    /// persistent memory.
    #[inline(never)]
    pub(super) fn send_to_disk(
        &self,
        tier: &Tier<P>,
        extents: &ExtentStore<'_, P>,
        batch: &mut Batch<P>,
    ) -> Result<u64> {
        let bytes = &*batch.buffer.blocks(0, batch.filled)?;
        extents.write(&batch.plan, bytes)?;
        let mut swapped = Swapped::default();
        for part in batch.parts.iter_mut() {
            let these = bytes.get(part.start..part.start + part.far.bytes() as usize);
            let (file, these) = batch.files.get(part.file).zip(these).ok_or(Error::OutOfRange)?;
            let outcome =
                self.swap_part(tier, file.file, (part.far, None), these, &mut swapped.moved);
            part.left -= swapped.note(outcome, part.far);
            P::relax();
        }
        swapped.failure.map_or(Ok(swapped.moved), Err)
    }

    /// Swaps the pointers of the blocks of `part` that still hold `bytes`, and counts those that were near
    /// as `moved`. On a chip, `part` has a summary. Returns whether that was all.
    #[inline(never)]
    pub(super) fn swap_part(
        &self,
        tier: &Tier<P>,
        file: InodeNo,
        (part, summary): (Far, Option<&Summary>),
        bytes: &[u8],
        moved: &mut u64,
    ) -> Result<bool> {
        let _lock = self.lock_when_settled(file)?;
        Ok(!tier.mapped.contains(file)
            && self.swap_unchanged(file, (part, summary), bytes, moved)?)
    }

    #[inline(never)]
    fn swap_unchanged(
        &self,
        file: InodeNo,
        (part, summary): (Far, Option<&Summary>),
        bytes: &[u8],
        moved: &mut u64,
    ) -> Result<bool> {
        let object = &mut self.load(file)?;
        if object.map(self.store.device()).is_err() {
            return Ok(false);
        }
        let (mut rest, mut is_whole) = (Some(part), true);
        while let Some(far) = rest {
            let expected = bytes.get(far.offset.since(part.offset) as usize..).unwrap_or_default();
            let end = self.unchanged_until(object, far, expected)?;
            if let Some(same) = far.cut(end).0 {
                self.swap(object, same, summary, moved)?;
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
        // A new policy can have put the same bytes in mirrored runs, which have no other redundancy.
        let can_go = |item: MapItem| match item {
            MapItem::Far(far) => !far.is_lost(),
            _ => item.near().is_none_or(|extent| !extent.grain.is_mirrored()),
        };
        let end =
            map.written_until(far.offset, far.end().min(layout.end.round_up(BLOCK)), can_go)?;
        let mut position = far.offset;
        // What lies past the end of the file is never read.
        let all =
            self.read_locked(&layout, &mut position, end.min(layout.end), &mut Same(expected))?;
        Ok(if all { end } else { position.block_start() })
    }

    /// Makes `far` take the place of its range of `object`, a few items to a transaction.
    #[inline(never)]
    pub(super) fn swap(
        &self,
        object: &mut Object,
        far: Far,
        summary: Option<&Summary>,
        moved: &mut u64,
    ) -> Result {
        let mut rest = Some(far);
        while rest.is_some() {
            let (mut transaction, mut near) = (self.begin_for(object)?.for_freeing(), 0);
            object.edit_map(&mut transaction, |map| {
                while let Some(far) = rest.filter(|_| map.has_room()) {
                    let missing = map.read().invalid("its items are out of order");
                    let item = map.read().item_at(far.offset)?.ok_or(missing)?;
                    let (first, others) = far.cut(item.unit_around(far.offset).end);
                    let first = first.ok_or(missing)?;
                    map.replace_with_far(first, summary, 0)?;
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
