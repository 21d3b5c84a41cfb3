// SPDX-License-Identifier: GPL-2.0

//! The mover, which decides when contents go from the persistent memory to the data device.
//!
//! The mover works in bursts, so that a disk can sleep between them. A burst starts when only a
//! quarter of the persistent memory is free, and goes on until half is. A caller that finds no
//! space does the same work itself, or waits for whoever is doing it. That is what holds writers to
//! the speed of the data device.
//!
//! On a chip, a burst ends with cleaning for the next one.

mod batch;
mod choice;
mod flash;
mod gather;
mod selection;
mod swap;

use crate::file::{Files, Urgency, END_OF_MAP};
use crate::format::{DataBlockNo, FileOffset, InodeNo, Superblock, BLOCK};
use crate::platform::{LockClass, Mutex, Platform};
use crate::store::data::log::LogOptions;
use crate::store::data::{Copying, NO_DATA_DEVICE};
use crate::store::{Priority, Store};
use crate::{Error, Result};
use batch::Batch;
use choice::{first_local, Queue};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32};
use flash::Flash;
use selection::Manner;

/// A file is taken to be still growing until there have been this many uses of others.
const GROWING_AGE: u32 = 8;
/// A batch that moves no more blocks than this can be just what its caller has brought back.
const FEW_BLOCKS: u64 = 32;
/// After this many batches of at most [`FEW_BLOCKS`], a caller without space is refused.
const MOST_STRIKES: u32 = 8;

/// The free blocks below which a burst starts.
fn start_below(superblock: &Superblock) -> u32 {
    superblock.blocks() / 4
}

/// The manner for contents that a caller has asked to have sent out.
const ON_REQUEST: Manner = Manner {
    growing: false,
    consolidates: false,
};

/// What the last batches have left of the room for contents and metadata.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Room {
    Enough,
    /// There was hardly any, although all ordinary files had gone out. So hot and tiny files go
    /// too.
    Scarce,
    /// There was hardly any even then. So the mover [consolidates](selection).
    Exhausted,
}

/// What the mover keeps between its batches.
struct Work<P: Platform> {
    batch: Batch<P>,
    queue: Queue<P>,
    flash: Flash<P>,
    /// The urgency of the current burst.
    urgency: Urgency,
    room: Room,
    /// The blocks that have moved since heat last faded.
    since_cooling: u64,
    /// A failure that nobody has been told of.
    failure: Option<Error>,
}

impl<P: Platform> Work<P> {
    fn new(superblock: &Superblock) -> Result<Self> {
        Ok(Self {
            batch: Batch::new(superblock)?,
            queue: Queue::new()?,
            flash: Flash::new()?,
            urgency: Urgency::Ordinary,
            room: Room::Enough,
            since_cooling: 0,
            failure: None,
        })
    }

    /// Notes a failure of the data device or of another file, which is not the caller's to bear.
    fn tolerate<T>(&mut self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(error @ (Error::Corrupt(_) | Error::Io | Error::DataIo)) => {
                self.failure = Some(error);
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// Returns `more`, or a failure that it has passed over.
    fn report(&mut self, more: bool) -> Result<bool> {
        self.failure
            .take()
            .or_else(|| self.flash.cleaner.damage.take())
            .map_or(Ok(more), Err)
    }
}

/// How the mover works.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MoverOptions {
    /// Whether the mover sends out all contents as soon as it can, and not only when space runs
    /// short.
    pub eager: bool,
    /// Whether the mover lays the fragments of a file, and the files of a directory, side by side.
    pub group_writes: bool,
}

impl Default for MoverOptions {
    fn default() -> Self {
        Self {
            eager: false,
            group_writes: true,
        }
    }
}

/// Raises the epoch, if the data device has one.
fn stamp<P: Platform>(store: &Store<P>) -> Result {
    store.extents().map_or(Ok(()), |extents| extents.stamp())
}

/// Sends contents to the data device.
pub(crate) struct Mover<P: Platform> {
    work: P::Mutex<Work<P>>,
    /// See [`MoverOptions::eager`].
    pub(crate) eager: AtomicBool,
    /// Whether nothing may go out yet, because the mapped files are not all known.
    pub(crate) is_held: AtomicBool,
    /// Whether the data device has been written since its last stamp.
    bursting: AtomicBool,
    /// Whether the last batch has met a failure of the data device.
    is_failing: AtomicBool,
    /// With fewer free blocks than this, a burst is due.
    wake_below: AtomicU32,
    /// The blocks that the last batch has freed, or 0 if the mover has since found nothing that can
    /// go. Nothing counts the contents that could still be moved, so this stands in for them.
    pub(crate) last_gain: AtomicU32,
    /// How many calls may still try again because another has sent out mapped files.
    pub(crate) credits: AtomicU32,
}

impl<P: Platform> Mover<P> {
    #[inline(never)]
    pub(crate) fn new(superblock: &Superblock) -> Result<Self> {
        Ok(Self {
            work: Mutex::new(Work::new(superblock)?, LockClass::Mover)?,
            eager: false.into(),
            is_held: false.into(),
            bursting: false.into(),
            is_failing: false.into(),
            wake_below: start_below(superblock).into(),
            last_gain: 0.into(),
            credits: 0.into(),
        })
    }

    /// Notes that the filesystem has grown to `superblock`.
    pub(crate) fn follow_size(&self, superblock: &Superblock) {
        self.wake_below.store(start_below(superblock), Relaxed);
    }

    /// Whether a burst is due, or under way. A device that is being removed gets only what a call
    /// that has found no space sends there.
    #[inline(always)]
    pub(crate) fn is_due(&self, files: &Files<P>) -> bool {
        self.has_reason(files)
            && !self.is_held.load(Relaxed)
            && files.data().is_ok_and(|data| !data.is_leaving())
    }

    #[inline(always)]
    fn has_reason(&self, files: &Files<P>) -> bool {
        files.store().free_blocks() < self.wake_below.load(Relaxed)
            || self.bursting.load(Relaxed)
            || self.eager.load(Relaxed)
                && files
                    .tier()
                    .is_some_and(|tier| tier.heat_table.arrivals.load(Relaxed))
    }

    /// Whether contents that come back would stay for a while, and could go out again after that.
    pub(crate) fn allows_promotion(&self, files: &Files<P>) -> bool {
        !self.eager.load(Relaxed)
            && !self.is_failing.load(Relaxed)
            && files.data().is_ok_and(|data| data.is_writable())
    }

    /// Does the next batch of a burst, or ends the burst. Returns whether there may be more.
    pub(crate) fn step(&self, files: &Files<P>) -> Result<bool> {
        let tier = files.required_tier()?;
        let (work, blocks) = (&mut *self.work.lock(), files.volume().superblock.blocks());
        let (free, eager) = (files.store().free_blocks(), self.eager.load(Relaxed));
        if work.urgency == Urgency::Ordinary && free < blocks / 2 && !eager {
            match self.move_batch(files, work, Urgency::Ordinary)? {
                Some(1..) => return Ok(true),
                _ if free < blocks / 8 => work.urgency = Urgency::LowOnSpace,
                _ => {}
            }
        }
        let is_low_on_space = work.urgency == Urgency::LowOnSpace && free < blocks / 4;
        tier.heat_table.arrivals.store(false, Relaxed);
        if (is_low_on_space || eager)
            && self.move_batch(files, work, Urgency::LowOnSpace)? > Some(0)
        {
            return Ok(true);
        }
        // Room for a burst, unless that is much of the chip.
        let wanted = files.volume().superblock.chip().map_or(0, |chip| {
            (u64::from(blocks / 4) * BLOCK / chip.segment()).min(chip.log().len() as u64 / 32)
                as u32
        });
        if self.clean_ahead(files, work, wanted)? {
            return Ok(true);
        }
        self.end_burst(files, work)?;
        work.report(false)
    }

    /// Cleans a segment that no write is waiting for, if there is a chip. Returns whether it has.
    #[inline(never)]
    fn clean_ahead(&self, files: &Files<P>, work: &mut Work<P>, wanted: u32) -> Result<bool> {
        let Some(log) = files
            .store()
            .log()
            .filter(|_| files.data().is_ok_and(|it| it.is_writable()))
        else {
            return Ok(false);
        };
        files.store().journal().check_writable()?;
        match work
            .flash
            .cleaner
            .clean_segment(files, &log, &mut work.flash.writer, wanted)
        {
            // The persistent memory has no room for the summaries.
            Err(Error::NoSpace) => Ok(false),
            outcome => Ok(work.tolerate(outcome)? == Some(true)),
        }
    }

    /// Cleans one segment of a chip that is below its threshold. Returns whether there may be more.
    pub(crate) fn clean_step(&self, files: &Files<P>) -> Result<bool> {
        files.store().log().ok_or(NO_DATA_DEVICE)?;
        let work = &mut *self.work.lock();
        Ok(self.clean_ahead(files, work, u32::MAX)? || work.report(false)?)
    }

    /// Runs `action` while nothing is written to the data device.
    pub(crate) fn while_idle<T>(&self, action: impl FnOnce() -> T) -> T {
        let _work = self.work.lock();
        action()
    }

    /// Copies some contents to the device that is to replace the data device. Returns whether that
    /// is up to date.
    #[inline(never)]
    pub(crate) fn replacement_step(&self, files: &Files<P>) -> Result<bool> {
        /// Enough free segments for the cleaner to take up a retired one.
        const WANTED_SEGMENTS: u32 = 8;
        let work = &mut *self.work.lock();
        match files.store().copy_to_replacement(&mut work.flash.writer)? {
            Copying::Blocked if self.clean_ahead(files, work, WANTED_SEGMENTS)? => {
                work.report(false)
            }
            Copying::Blocked => work.report(false).and(Err(Error::DataIo)),
            copying => Ok(copying == Copying::Complete),
        }
    }

    /// Has each stream of a chip open another segment for its next write.
    pub(crate) fn close_segments(&self) {
        self.work.lock().flash.writer.close_all();
    }

    pub(crate) fn set_log_options(&self, options: LogOptions) {
        self.work.lock().flash.writer.options = options;
    }

    /// Ends any burst, so that an older copy of the data device can be told from it.
    pub(crate) fn rest(&self, files: &Files<P>) -> Result {
        self.end_burst(files, &mut self.work.lock())
    }

    fn end_burst(&self, files: &Files<P>, work: &mut Work<P>) -> Result {
        work.queue.clear();
        work.urgency = Urgency::Ordinary;
        // If little could go out, every write would otherwise start a burst.
        let (usual, free) = (
            start_below(&files.volume().superblock),
            files.store().free_blocks(),
        );
        self.wake_below.store(usual.min(free / 2), Relaxed);
        if self.bursting.swap(false, Relaxed) {
            files.store().journal().check_writable()?;
            stamp(files.store())?;
        }
        Ok(())
    }

    /// Moves a batch for a caller that has found no space, unless there has been a gain since
    /// `gains`. Returns whether the caller should try again.
    pub(crate) fn move_for_room(
        &self,
        files: &Files<P>,
        gains: u32,
        urgency: Urgency,
        strikes: &mut u32,
    ) -> Result<bool> {
        if *strikes >= MOST_STRIKES {
            return Ok(false);
        }
        let work = &mut *self.work.lock();
        if files.store().gains() != gains {
            return Ok(true);
        }
        // What is lacking can be room on the data device.
        let is_short = files.store().is_short_of_blocks();
        let moved = if is_short {
            self.move_batch(files, work, urgency)?
        } else {
            None
        };
        *strikes += u32::from(moved.is_some_and(|moved| moved <= FEW_BLOCKS));
        Ok(moved.is_some())
    }

    /// Sends out one batch of what goes at `urgency`. Returns the blocks that have moved, unless
    /// there was nothing to send.
    #[inline(never)]
    fn move_batch(
        &self,
        files: &Files<P>,
        work: &mut Work<P>,
        urgency: Urgency,
    ) -> Result<Option<u64>> {
        let data = files.data()?;
        files.store().journal().check_writable()?;
        let store = files.store();
        let has_room = || store.grains(Priority::Contents).available() >= store.low_watermark();
        if has_room() {
            work.room = Room::Enough;
        }
        let urgency = match work.room {
            Room::Enough => urgency,
            Room::Scarce | Room::Exhausted => Urgency::LowOnSpace,
        };
        let (mut moved, mut has_left_some) = (None, true);
        if data.is_writable() && data.available() > 0 {
            let outcome = self.with_batch(files, work, |work| {
                let outcome = self.gather_queued(files, work, urgency);
                has_left_some = work.batch.is_full();
                outcome
            });
            moved = work.tolerate(outcome)?.unwrap_or(Some(0));
        }
        if moved > Some(0) && !has_left_some && !has_room() {
            work.room = match urgency {
                Urgency::Ordinary => Room::Scarce,
                Urgency::LowOnSpace => Room::Exhausted,
            };
        }
        // Hot and tiny files can still go when no ordinary ones are left.
        if moved.is_some() || urgency == Urgency::LowOnSpace {
            self.last_gain.store(moved.unwrap_or(0) as u32, Relaxed);
        }
        Ok(moved)
    }

    fn gather_queued(&self, files: &Files<P>, work: &mut Work<P>, urgency: Urgency) -> Result {
        let tier = files.required_tier()?;
        let mut is_fresh = false;
        while !work.batch.is_full() {
            let Some(file) = work.queue.first(urgency) else {
                if !work.batch.is_empty() || is_fresh && !work.queue.is_searching(urgency) {
                    break;
                }
                work.queue.fill(files, urgency, !is_fresh)?;
                is_fresh = true;
                continue;
            };
            match tier.heat_table.take(file) {
                Some(candidate) if tier.mapped.hold_back(file, candidate.range()) => {}
                Some(candidate) if candidate.urgency() <= urgency => {
                    let growing = urgency == Urgency::Ordinary
                        && tier.heat_table.age(&candidate) < GROWING_AGE;
                    let consolidates = work.room == Room::Exhausted;
                    let manner = Manner {
                        growing,
                        consolidates,
                    };
                    let outcome = work.batch.gather(files, candidate, manner);
                    work.tolerate(outcome)?;
                }
                Some(candidate) => tier.heat_table.merge(candidate, |_| ()),
                None => {}
            }
            if !work.batch.is_full() {
                work.queue.advance();
            }
        }
        Ok(())
    }

    /// Lets `gather` fill the batch, and sends it. Returns the blocks that have moved, unless it
    /// was empty.
    fn with_batch(
        &self,
        files: &Files<P>,
        work: &mut Work<P>,
        gather: impl FnOnce(&mut Work<P>) -> Result,
    ) -> Result<Option<u64>> {
        if P::is_interrupted() {
            return Err(Error::Interrupted);
        }
        if self.is_held.load(Relaxed) {
            return Ok(None);
        }
        work.batch.prepare()?;
        let outcome = match gather(work) {
            // The data device has room for no more.
            Ok(()) | Err(Error::NoSpace) if work.batch.is_empty() => Ok(None),
            Ok(()) | Err(Error::NoSpace) => match self.send_in_burst(files, work) {
                Err(Error::NoSpace) => Ok(None),
                sent => sent.map(Some),
            },
            Err(error) => Err(error),
        };
        if outcome != Ok(None) {
            self.is_failing
                .store(outcome == Err(Error::DataIo), Relaxed);
        }
        work.batch.finish(files.required_tier()?);
        outcome
    }

    fn send_in_burst(&self, files: &Files<P>, work: &mut Work<P>) -> Result<u64> {
        let tier = files.required_tier()?;
        if !self.bursting.load(Relaxed) {
            stamp(files.store())?;
            self.bursting.store(true, Relaxed);
        }
        let moved = match (files.store().extents(), files.store().log()) {
            (Some(extents), _) => work.batch.send_to_disk(files, &extents),
            (_, Some(log)) => work.flash.send(files, &log, &mut work.batch),
            (None, None) => Err(NO_DATA_DEVICE),
        }?;
        if moved > FEW_BLOCKS {
            files.store().note_gain();
        }
        work.since_cooling += moved;
        if work.since_cooling >= files.volume().superblock.blocks().into() {
            work.since_cooling = 0;
            tier.heat_table.cool()?;
        }
        Ok(moved)
    }

    /// Sends out all contents of `file` that are not written again meanwhile.
    pub(crate) fn move_out(&self, files: &Files<P>, file: InodeNo) -> Result {
        let tier = files.required_tier()?;
        let (mut from, mut strikes) = (FileOffset(0), 0);
        let end = files.with_shared(file, |it| it.map().map(|_| it.end()))?;
        tier.read_history.forget(file, end);
        while let Some(local) = files.with_shared(file, |it| first_local(it, from..end))? {
            files.store().journal().check_writable()?;
            if tier.mapped.contains(file) {
                return Err(Error::Busy);
            }
            let candidate = tier.heat_table.unknown(file, local..end, end);
            let moved = self.with_batch(files, &mut self.work.lock(), |work| {
                work.batch.gather(files, candidate, ON_REQUEST)
            })?;
            strikes = if local > from { 0 } else { strikes + 1 };
            match moved {
                _ if strikes < MOST_STRIKES => from = local,
                None => return Err(Error::NoSpace),
                Some(_) => return Err(Error::Busy),
            }
        }
        Ok(())
    }

    /// Sends out contents of the files in `list`, in batches that they share. Where a batch ends
    /// inside a file, the rest of that file stays.
    pub(crate) fn move_out_together(&self, files: &Files<P>, list: &[InodeNo]) -> Result {
        let heat_table = &files.required_tier()?.heat_table;
        let mut left = list.iter();
        while left.len() > 0 {
            files.store().journal().check_writable()?;
            self.with_batch(files, &mut self.work.lock(), |work| {
                for &file in left.by_ref() {
                    let candidate = heat_table.unknown(file, FileOffset(0)..END_OF_MAP, END_OF_MAP);
                    let outcome = work.batch.gather(files, candidate, ON_REQUEST);
                    work.tolerate(outcome)?;
                    if work.batch.is_full() {
                        break;
                    }
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Sends out one batch of any contents. Returns whether there may be more.
    pub(crate) fn drain_step(&self, files: &Files<P>) -> Result<bool> {
        files.required_tier()?.read_history.clear();
        let work = &mut *self.work.lock();
        let moved = self.move_batch(files, work, Urgency::LowOnSpace)?;
        work.report(moved > Some(0))
    }

    /// Discards the free extents of at least `least` bytes that lie in `range` of the data device.
    /// Returns the number of bytes discarded.
    pub(crate) fn trim(&self, files: &Files<P>, range: Range<u64>, least: u64) -> Result<u64> {
        let data = files.store().extents().ok_or(NO_DATA_DEVICE)?;
        let end = DataBlockNo(range.end / BLOCK).min(data.geometry().end());
        let (mut rest, mut discarded) = (DataBlockNo(range.start.div_ceil(BLOCK))..end, 0);
        // An older copy of the persistent memory can point to what is discarded.
        for _ in 0..2 {
            let _work = self.work.lock();
            files.store().journal().check_writable()?;
            data.stamp()?;
        }
        while !rest.is_empty() && !P::is_interrupted() {
            let _work = self.work.lock();
            files.store().journal().check_writable()?;
            discarded += data.discard_next(&mut rest, least.div_ceil(BLOCK))?;
            P::relax();
        }
        Ok(discarded * BLOCK)
    }
}
