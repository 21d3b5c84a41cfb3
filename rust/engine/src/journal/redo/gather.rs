// SPDX-License-Identifier: GPL-2.0

//! Gathering transactions into a compound transaction, and committing that as one record.
//!
//! The record has a part in each lane whose state has changed, and if those lack room, in every
//! lane. The parts share a sequence number and name each other, and recovery replays all or none.
//! While transactions gather, only the holder of the committer's lock appends to any ring.

use super::checkpoint::{Checkpoint, Reach};
use super::{ClockSet, RedoLog};
use crate::format::{bit_range, bits, EntryKind, Head, LaneNo, LogEntry, View, LOG_BYTES};
use crate::journal::compound::{Cells, Compound, Incoming, Patches, PATCH_BOUND};
use crate::journal::contents::{NewContents, Proof};
use crate::journal::log_buffer::LogBuffer;
use crate::journal::Writer;
use crate::platform::{Mutex, Platform, Vector};
use crate::{Error, Result};
use core::ops::Range;
use core::sync::atomic::Ordering::Acquire;

/// The size of the entry that names the parts of a record.
const PARTS_BYTES: usize = 16;
/// The bytes of a lane's log that a part may be unable to fill with patches.
const PART_OVERHEAD: usize = PARTS_BYTES + 8 * LogEntry::MOST_LISTED + PATCH_BOUND;
/// Up to this many bytes, logging the patches of new grains is cheaper than one more fence.
const SMALL_LOG: usize = LOG_BYTES / 4;

/// Which of the gathered transactions a caller wants durable.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::journal) enum Gathered {
    /// The transactions that are worth a fence.
    Due,
    /// Also the transactions that only set an access time.
    All,
}

/// Why a range is about to be stored to directly.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::journal) enum Purpose {
    /// It gets new contents, which a record will list.
    Fill,
    /// Its visible contents are overwritten, and no record will say so.
    Overwrite,
}

/// How a sealed compound transaction is to be committed.
struct CommitPlan {
    /// Whether it takes one fence. If not, the patches of its fresh grains go in place before the
    /// first of two.
    is_small: bool,
    /// Whether it needs a record, and not only a fence for its overwrites in place.
    has_record: bool,
    /// The bytes of the patches in its record.
    bytes: usize,
    /// A bit for each lane whose state it changes.
    changed: u64,
    /// A bit for each lane that gets a part of its record, unless the lanes lack room.
    parts: Option<u64>,
}

impl<P: Platform> RedoLog<P> {
    /// Has transactions gather from now on. None is running.
    #[inline(never)]
    pub(in crate::journal) fn begin_gathering(&self) -> Result {
        let mut committer = self.committer.lock();
        if committer.is_none() {
            *committer = Some(LogBuffer::new()?);
        }
        self.device
            .compounds
            .begin_gathering(self.rings.len(), self.capacity())
    }

    /// The most bytes of patches that one record can have.
    fn capacity(&self) -> usize {
        self.rings.len() * (LOG_BYTES - PART_OVERHEAD)
    }

    /// Commits what has gathered, and has each transaction commit by itself from now on. None is
    /// running.
    #[inline(never)]
    pub(in crate::journal) fn end_gathering(&self) -> Result {
        self.commit_open()?;
        self.settle()?;
        self.device.compounds.end_use();
        *self.committer.lock() = None;
        Ok(())
    }

    /// Adds `incoming` to the open compound transaction, which is committed first if it is full.
    #[inline(never)]
    pub(in crate::journal) fn gather(&self, incoming: &mut Incoming<'_, P>) -> Result {
        incoming.contents.check_ownership(self.abandoned());
        if !incoming.contents.is_empty() || incoming.contents.has_overwritten {
            // Another thread may fence for this one's direct writes.
            let writer = &mut self.device.writer();
            incoming.contents.flush(writer);
            self.or_shut_down(writer.hand_over())?;
        }
        while !self.device.compounds.add(incoming)? {
            self.commit_open()?;
        }
        Ok(())
    }

    /// Makes the `wanted` transactions that have gathered so far durable. Callers that wait here
    /// together share one commit.
    #[inline(always)]
    pub(in crate::journal) fn commit_gathered(&self, wanted: Gathered) -> Result {
        match self.device.compounds.awaited(wanted == Gathered::All) {
            Some(number) => self.await_commit(number),
            None => Ok(()),
        }
    }

    /// Waits until compound transaction `number` is durable. Those who wait for the same one queue
    /// by themselves, so that none of them has to sit out the commit of the next.
    #[inline(never)]
    fn await_commit(&self, number: u64) -> Result {
        let _queue = self.queues.shard(number)?.lock();
        match self.device.compounds.is_durable(number) {
            true => Ok(()),
            false => self.commit_through(number),
        }
    }

    /// Commits the open compound transaction, and waits for the one before it.
    fn commit_open(&self) -> Result {
        self.commit_through(u64::MAX)
    }

    /// Commits what has gathered if it holds back any space, and returns whether it did.
    #[inline(never)]
    pub fn release_held_back(&self) -> Result<bool> {
        if !self.device.compounds.holds_back_any() {
            return Ok(false);
        }
        self.commit_open().map(|()| true)
    }

    #[inline(never)]
    fn commit_through(&self, number: u64) -> Result {
        let (compounds, committer) = (&self.device.compounds, self.committer.lock());
        if compounds.is_durable(number) {
            return Ok(());
        }
        self.check_running()?;
        if !compounds.is_gathering() || !compounds.seal() {
            return Ok(());
        }
        let plan = &self.or_shut_down(self.plan_commit())?;
        let (reach, writer) = (self.reach_for(plan), &mut self.device.writer());
        let checkpoint = &mut self.checkpoint_under(committer, writer, reach)?;
        self.or_shut_down(self.commit_sealed(writer, checkpoint, plan))?;
        compounds.drop_sealed();
        Ok(())
    }

    #[inline(never)]
    fn plan_commit(&self) -> Result<CommitPlan> {
        let mut plan = self.device.compounds.with_sealed(|sealed| {
            let (all_bytes, others) = (
                sealed.overlay.log_bytes(true),
                sealed.overlay.log_bytes(false),
            );
            let is_patched = |entry: LogEntry| sealed.overlay.touches(&entry.range());
            let is_small = sealed.contents.proof == Proof::Checksum
                && all_bytes - others <= SMALL_LOG
                && all_bytes <= self.capacity()
                && !sealed.contents.checked().any(is_patched);
            if !is_small {
                sealed.contents.require(Proof::Checkpoint);
            }
            let (bytes, changed) = (sealed.overlay.log_bytes(is_small), sealed.lanes);
            Ok(CommitPlan {
                is_small,
                has_record: bytes > 0 || changed != 0 || sealed.contents.entries().any(|_| true),
                bytes,
                changed,
                parts: None,
            })
        })?;
        plan.parts = self.choose_parts(plan.changed, plan.bytes)?;
        Ok(plan)
    }

    /// How far the checkpoint reaches that shares the fence of `plan`. The logged patches stay in
    /// memory for as long as commits are small, and their lanes have room.
    #[inline(never)]
    fn reach_for(&self, plan: &CommitPlan) -> Reach {
        let can_wait = |lane| {
            let ring = self.ring(LaneNo(lane));
            ring.is_ok_and(|ring| !ring.is_checkpoint_due(plan.bytes))
        };
        let have_room = plan.parts.is_some_and(|parts| bits(parts).all(can_wait));
        match plan.is_small && have_room && self.device.compounds.has_logged() {
            true => Reach::Confirmations,
            false => Reach::Patches,
        }
    }

    fn commit_sealed(
        &self,
        writer: &mut Writer<'_, P>,
        checkpoint: &mut Checkpoint<'_, P>,
        plan: &CommitPlan,
    ) -> Result {
        let compounds = &self.device.compounds;
        let (is_small, has_record, mut parts) = (plan.is_small, plan.has_record, plan.parts);
        if !is_small {
            self.write_fresh_grains(writer)?;
        }
        if has_record && parts.is_none() {
            self.retire(writer, checkpoint)?;
            parts = self.choose_parts(plan.changed, plan.bytes)?;
        } else if !is_small || !has_record {
            writer.fence()?;
            checkpoint.complete();
        }
        if !has_record {
            return Ok(());
        }
        let parts = parts.ok_or(Error::TransactionTooLarge)?;
        let buffer = checkpoint.committer.as_mut().ok_or(Error::NoMemory)?;
        let append = |sealed: &mut _| self.append_parts(writer, buffer, sealed, parts, is_small);
        let head = compounds.with_sealed(append)?;
        writer.fence()?;
        checkpoint.complete();
        compounds.with_sealed(|sealed| self.confirm_parts(writer, sealed, parts, &head))?;
        if is_small && compounds.keep_sealed() {
            return Ok(());
        }
        self.store_logged(writer)?;
        let chosen = Cells::of_record(is_small);
        compounds
            .with_sealed(|sealed| Self::store_patches(writer, sealed.overlay.patches_of(chosen)))
    }

    /// Stores the patches of the grains that the sealed compound transaction has taken. Nothing
    /// durable points to those grains, so the patches need no log.
    #[inline(never)]
    fn write_fresh_grains(&self, writer: &mut Writer<'_, P>) -> Result {
        let superblock = &self.device.volume().superblock;
        self.device.compounds.with_sealed(|sealed| {
            for patch in sealed.overlay.patches_of(Cells::Fresh) {
                let range = patch.address..patch.address + patch.bytes.len() as u64;
                self.confirm_before_write(ClockSet::of(superblock, range.clone()), &range)?;
                writer.apply_patch(patch.address, patch.bytes)?;
            }
            Ok(())
        })
    }

    /// The lanes for a record with `bytes` of patches that has `changed` the state of some lanes,
    /// or `None` if the lanes lack room.
    #[inline(never)]
    fn choose_parts(&self, changed: u64, bytes: usize) -> Result<Option<u64>> {
        let lanes = self.rings.len() as u32;
        let fewest = match changed {
            0 => 1 << (P::cpu() as u32 % lanes.max(1) % u64::BITS),
            _ => changed,
        };
        let all = bit_range(0, lanes);
        if self.has_room(fewest, bytes)? {
            return Ok(Some(fewest));
        }
        Ok(self.has_room(all, bytes)?.then_some(all))
    }

    /// Whether each lane of `parts` has room for a part, and all together for `bytes` of patches.
    #[inline(never)]
    fn has_room(&self, parts: u64, bytes: usize) -> Result<bool> {
        let (retired, mut total) = (self.retired.load(Acquire), 0);
        for lane in bits(parts).map(LaneNo) {
            let room = self.ring(lane)?.room(retired);
            match room.and_then(|room| room.checked_sub(PART_OVERHEAD)) {
                Some(room) => total += room,
                None => return Ok(false),
            }
        }
        Ok(bytes <= total)
    }

    /// Stores and flushes the record of `sealed` in the lanes of `parts`, and returns its head.
    #[inline(never)]
    fn append_parts(
        &self,
        writer: &mut Writer<'_, P>,
        buffer: &mut LogBuffer<P>,
        sealed: &mut Compound<P>,
        parts: u64,
        logs_fresh: bool,
    ) -> Result<Head> {
        let mut after = sealed.sequence.max(self.floor.load(Acquire));
        for lane in bits(parts).map(LaneNo) {
            after = after.max(self.ring(lane)?.sequence);
        }
        let head = Head {
            sequence: self.clocks.advance(ClockSet::FIRST, after),
            horizon: self.horizon.load(Acquire),
            ..Head::default()
        };
        let mut patches = sealed.overlay.patches_of(Cells::of_record(logs_fresh));
        for (index, lane) in bits(parts).map(LaneNo).enumerate() {
            let (mut ring, mut head) = (self.ring(lane)?, head);
            let room = ring.room(self.retired.load(Acquire)).unwrap_or(0);
            buffer.clear();
            if !parts.is_power_of_two() {
                let names = buffer.push(LogEntry::new(EntryKind::Parts, 0, 8), 8)?;
                names.copy_from_slice(&parts.to_le_bytes());
            }
            if index == 0 {
                head.contents_checksum = sealed.contents.checksum();
                for entry in sealed.contents.entries() {
                    buffer.push(entry, 0)?;
                }
            }
            while buffer.len() + PATCH_BOUND <= room {
                let Some(patch) = patches.next() else {
                    break;
                };
                let entry = LogEntry::new(EntryKind::Patch, patch.address, patch.bytes.len());
                let to = buffer.push(entry, patch.bytes.len())?;
                to.copy_from_slice(patch.bytes);
            }
            if let Some(state) = sealed.state_of(lane) {
                ring.state = *state;
            }
            ring.append(writer, head, buffer.words().as_flattened())?;
        }
        match patches.next() {
            Some(_) => Err(Error::TransactionTooLarge),
            None => Ok(head),
        }
    }

    /// Confirms the record of `sealed`, which has passed its fence.
    #[inline(never)]
    fn confirm_parts(
        &self,
        writer: &mut Writer<'_, P>,
        sealed: &Compound<P>,
        parts: u64,
        head: &Head,
    ) -> Result {
        let mut contents = &sealed.contents;
        for lane in bits(parts).map(LaneNo) {
            let mut ring = self.ring(lane)?;
            ring.confirm(writer)?;
            self.note_committed((lane, &mut ring), head, contents);
            contents = &NewContents::NONE;
        }
        self.clocks
            .note_contents(sealed.contents_clocks, head.sequence);
        Ok(())
    }

    /// Puts the logged patches in place. The caller holds the committer's lock.
    #[inline(never)]
    pub(super) fn store_logged(&self, writer: &mut Writer<'_, P>) -> Result {
        let compounds = &self.device.compounds;
        compounds.drain_logged(|logged| Self::store_patches(writer, logged.patches()))
    }

    /// Stores and flushes `patches`, which are committed.
    #[inline(never)]
    fn store_patches(writer: &mut Writer<'_, P>, patches: Patches<'_>) -> Result {
        for patch in patches {
            writer.apply_patch(patch.address, patch.bytes)?;
        }
        // The next checkpoint takes these flushes for its own, on whichever thread it runs.
        writer.hand_over()
    }

    /// Does what must come before a direct store to `range`, which is not empty.
    #[inline(always)]
    pub(in crate::journal) fn clear_way(&self, range: &Range<u64>, purpose: Purpose) -> Result {
        if self.device.compounds.is_gathering() {
            self.clear_way_in_compounds(range, purpose)?;
        }
        let clocks = ClockSet::of(&self.device.volume().superblock, range.clone());
        // No record will keep the replay of older contents away from an overwrite.
        if purpose == Purpose::Overwrite
            && self.clocks.latest_contents(clocks) > self.retired.load(Acquire)
        {
            self.settle()?;
        }
        self.confirm_before_write(clocks, range)
    }

    #[inline(never)]
    fn clear_way_in_compounds(&self, range: &Range<u64>, purpose: Purpose) -> Result {
        let compounds = &self.device.compounds;
        while !compounds.admit_write(&self.device, range, purpose == Purpose::Fill) {
            self.commit_open()?;
        }
        match purpose {
            Purpose::Fill => Ok(()),
            Purpose::Overwrite => self.settle_logged(range),
        }
    }

    /// Makes the medium have the bytes that readers see in `range`.
    #[inline(never)]
    pub(in crate::journal) fn put_in_place(&self, range: &Range<u64>) -> Result {
        self.commit_open()?;
        self.settle_logged(range)
    }

    /// Makes a checkpoint if `range` has a logged patch. The end of a file's last block can have
    /// one, from the time when the block held metadata.
    fn settle_logged(&self, range: &Range<u64>) -> Result {
        match self.device.compounds.is_logged(range) {
            true => self.settle(),
            false => Ok(()),
        }
    }
}
