// SPDX-License-Identifier: GPL-2.0

//! When contents go out.
//!
//! The mover works in bursts, so that a disk can sleep between them. One starts when a quarter of the
//! persistent memory is free, and goes on until half is. A caller that finds no space does the same work
//! itself, or waits for whoever is doing it. That is what holds writers to the speed of the data device.
//!
//! On a chip, a burst ends with cleaning for the next one.

use super::batch::Batch;
use super::choice::{Queue, Urgency};
use super::flash::Flash;
use super::Tier;
use crate::format::{DataBlockNo, FileOffset, InodeNo, Superblock, BLOCK};
use crate::object::Objects;
use crate::platform::{Mutex, Platform};
use crate::store::data::log::LogOptions;
use crate::store::data::NO_DATA_DEVICE;
use crate::{Error, Result};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// A file is taken to be still growing until there have been this many uses of others.
const GROWING_AGE: u32 = 8;
/// A batch that moves no more blocks than this can be just what its caller has brought back.
const FEW_BLOCKS: u64 = 32;
/// After so many such batches, a caller is refused.
const MOST_STRIKES: u32 = 8;

/// The free blocks below which a burst starts.
pub(super) fn start_below(superblock: &Superblock) -> u32 {
    superblock.blocks() / 4
}

/// What the mover keeps between its batches.
pub(super) struct Mover<P: Platform> {
    batch: Batch<P>,
    queue: Queue<P>,
    flash: Flash<P>,
    /// That of the current burst.
    urgency: Urgency,
    /// The blocks that have moved since heat last faded.
    since_cooling: u64,
    /// A failure that nobody has been told of.
    failure: Option<Error>,
}

impl<P: Platform> Mover<P> {
    pub(super) fn new(superblock: &Superblock) -> Result<Self> {
        Ok(Self {
            batch: Batch::new(superblock)?,
            queue: Queue::new()?,
            flash: Flash::new()?,
            urgency: Urgency::Ordinary,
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
        self.failure.take().or_else(|| self.flash.damage.take()).map_or(Ok(more), Err)
    }
}

impl<P: Platform> Objects<P> {
    /// Whether there is a data device, and so few free blocks that a burst is near.
    pub(in crate::object) fn is_short_of_blocks(&self) -> bool {
        self.tier().is_some() && self.store.free_blocks() < self.volume().superblock.blocks() / 2
    }

    /// Whether [`Self::move_step`] has something to do.
    #[inline(always)]
    pub(crate) fn wants_moving(&self) -> bool {
        self.tier().is_some_and(|tier| {
            self.store.free_blocks() < tier.wake_below.load(Relaxed)
                || tier.bursting.load(Relaxed)
                || tier.eager.load(Relaxed) && tier.residents.arrivals.load(Relaxed)
                || self.wants_rescue()
        })
    }

    /// Whether that is because a read has found contents in danger.
    #[inline(always)]
    pub(crate) fn wants_rescue(&self) -> bool {
        self.store.log().is_some_and(|log| log.is_alarmed())
    }

    /// Does the next batch of a burst, or ends the burst. Returns whether there may be more.
    pub(crate) fn move_step(&self) -> Result<bool> {
        let tier = self.required_tier()?;
        let (mover, blocks) = (&mut *tier.mover.lock(), self.volume().superblock.blocks());
        let (free, eager) = (self.store.free_blocks(), tier.eager.load(Relaxed));
        if mover.urgency == Urgency::Ordinary && free < blocks / 2 && !eager {
            match self.move_batch(tier, mover, Urgency::Ordinary)? {
                Some(1..) => return Ok(true),
                _ if free < blocks / 8 => mover.urgency = Urgency::Pressed,
                _ => {}
            }
        }
        let is_pressed = mover.urgency == Urgency::Pressed && free < blocks / 4;
        tier.residents.arrivals.store(false, Relaxed);
        if (is_pressed || eager) && self.move_batch(tier, mover, Urgency::Pressed)? > Some(0) {
            return Ok(true);
        }
        // Room for a burst, unless that is much of the chip.
        let wanted = self.volume().superblock.chip().map_or(0, |chip| {
            (u64::from(blocks / 4) * BLOCK / chip.segment()).min(chip.log().len() as u64 / 32)
                as u32
        });
        if self.clean_ahead(mover, wanted)? {
            return Ok(true);
        }
        self.end_burst(tier, mover)?;
        mover.report(false)
    }

    /// Cleans a segment that no write is waiting for, if there is a chip. Returns whether it has.
    #[inline(never)]
    fn clean_ahead(&self, mover: &mut Mover<P>, wanted: u32) -> Result<bool> {
        let Some(log) = self.store.log().filter(|_| self.data().is_ok_and(|it| it.is_writable()))
        else {
            return Ok(false);
        };
        self.store.journal().check_writable()?;
        match self.clean_segment(&log, &mut mover.flash, wanted) {
            // The persistent memory has no room for the summaries.
            Err(Error::NoSpace) => Ok(false),
            outcome => Ok(mover.tolerate(outcome)? == Some(true)),
        }
    }

    /// Cleans one segment of a chip that is below its threshold. Returns whether there may be more.
    pub(crate) fn clean_step(&self) -> Result<bool> {
        self.store.log().ok_or(NO_DATA_DEVICE)?;
        let mover = &mut *self.required_tier()?.mover.lock();
        Ok(self.clean_ahead(mover, u32::MAX)? || mover.report(false)?)
    }

    pub(crate) fn set_log_options(&self, options: LogOptions) -> Result {
        self.required_tier().map(|tier| tier.mover.lock().flash.writer.options = options)
    }

    /// Raises the epoch, if the data device has one.
    fn stamp(&self) -> Result {
        self.store.extents().map_or(Ok(()), |extents| extents.stamp())
    }

    /// Ends any burst, so that an older copy of the data device can be told from it.
    pub(crate) fn rest_mover(&self) -> Result {
        self.tier().map_or(Ok(()), |tier| self.end_burst(tier, &mut tier.mover.lock()))
    }

    fn end_burst(&self, tier: &Tier<P>, mover: &mut Mover<P>) -> Result {
        mover.queue.clear();
        mover.urgency = Urgency::Ordinary;
        // If little could go out, every write would otherwise start a burst.
        let (usual, free) = (start_below(&self.volume().superblock), self.store.free_blocks());
        tier.wake_below.store(usual.min(free / 2), Relaxed);
        if tier.bursting.swap(false, Relaxed) {
            self.store.journal().check_writable()?;
            self.stamp()?;
        }
        Ok(())
    }

    /// Moves a batch for a caller that has found no space, unless there has been a gain since `gains`.
    /// Returns whether it should try again.
    pub(in crate::object) fn move_for_room(
        &self,
        gains: u32,
        urgency: Urgency,
        strikes: &mut u32,
    ) -> Result<bool> {
        let Some(tier) = self.tier().filter(|_| *strikes < MOST_STRIKES) else { return Ok(false) };
        let mover = &mut *tier.mover.lock();
        if self.gains.load(Relaxed) != gains {
            return Ok(true);
        }
        // What is lacking can be room on the data device.
        let is_short = self.store.free_blocks() < self.volume().superblock.blocks() / 2;
        let moved = if is_short { self.move_batch(tier, mover, urgency)? } else { None };
        *strikes += u32::from(moved.is_some_and(|moved| moved <= FEW_BLOCKS));
        Ok(moved.is_some())
    }

    /// Sends out one batch of what goes at `urgency`. Returns the blocks that have moved, unless there
    /// was nothing to send.
    #[inline(never)]
    fn move_batch(
        &self,
        tier: &Tier<P>,
        mover: &mut Mover<P>,
        urgency: Urgency,
    ) -> Result<Option<u64>> {
        let data = self.data()?;
        self.store.journal().check_writable()?;
        let mut moved = None;
        if data.is_writable() && data.available() > 0 {
            let outcome =
                self.with_batch(tier, mover, |mover| self.gather_queued(tier, mover, urgency));
            moved = mover.tolerate(outcome)?.unwrap_or(Some(0));
        }
        // Hot and tiny files can still go when no ordinary ones are left.
        if moved.is_some() || urgency == Urgency::Pressed {
            tier.last_gain.store(moved.unwrap_or(0) as u32, Relaxed);
        }
        Ok(moved)
    }

    fn gather_queued(&self, tier: &Tier<P>, mover: &mut Mover<P>, urgency: Urgency) -> Result {
        let mut is_fresh = false;
        while !mover.batch.is_full() {
            let Some(file) = mover.queue.first(urgency) else {
                if !mover.batch.is_empty() || is_fresh && !mover.queue.is_searching(urgency) {
                    break;
                }
                self.fill_queue(tier, &mut mover.queue, urgency, !is_fresh)?;
                is_fresh = true;
                continue;
            };
            match tier.residents.take(file) {
                Some(resident) if resident.urgency() <= urgency => {
                    let growing =
                        urgency == Urgency::Ordinary && tier.residents.age(&resident) < GROWING_AGE;
                    let outcome = self.gather(tier, &mut mover.batch, resident, growing);
                    mover.tolerate(outcome)?;
                }
                Some(resident) => tier.residents.merge(resident, |_| ()),
                None => {}
            }
            if !mover.batch.is_full() {
                mover.queue.advance();
            }
        }
        Ok(())
    }

    /// Lets `gather` fill the batch, and sends it. Returns the blocks that have moved, unless it was empty.
    fn with_batch(
        &self,
        tier: &Tier<P>,
        mover: &mut Mover<P>,
        gather: impl FnOnce(&mut Mover<P>) -> Result,
    ) -> Result<Option<u64>> {
        if P::is_interrupted() {
            return Err(Error::Interrupted);
        }
        mover.batch.prepare()?;
        let outcome = match gather(mover) {
            // The data device has room for no more.
            Ok(()) | Err(Error::NoSpace) if mover.batch.is_empty() => Ok(None),
            Ok(()) | Err(Error::NoSpace) => match self.send_in_burst(tier, mover) {
                Err(Error::NoSpace) => Ok(None),
                sent => sent.map(Some),
            },
            Err(error) => Err(error),
        };
        mover.batch.finish(tier);
        outcome
    }

    fn send_in_burst(&self, tier: &Tier<P>, mover: &mut Mover<P>) -> Result<u64> {
        if !tier.bursting.load(Relaxed) {
            self.stamp()?;
            tier.bursting.store(true, Relaxed);
        }
        let moved = match (self.store.extents(), self.store.log()) {
            (Some(extents), _) => self.send_to_disk(tier, &extents, &mut mover.batch),
            (_, Some(log)) => self.send_to_chip(tier, &log, &mut mover.flash, &mut mover.batch),
            (None, None) => Err(NO_DATA_DEVICE),
        }?;
        if moved > FEW_BLOCKS {
            self.gains.fetch_add(1, Relaxed);
        }
        mover.since_cooling += moved;
        if mover.since_cooling >= self.volume().superblock.blocks().into() {
            mover.since_cooling = 0;
            tier.residents.cool()?;
        }
        Ok(moved)
    }

    /// Sends out all contents of `file` that are not written again meanwhile.
    pub(crate) fn move_out(&self, file: InodeNo) -> Result {
        let tier = self.required_tier()?;
        let (mut from, mut strikes) = (FileOffset(0), 0);
        let end = self.with_shared(file, |it| it.map(self.store.device()).map(|_| it.end()))?;
        while let Some(near) =
            self.with_shared(file, |it| self.first_near(it, from))?.filter(|&at| at < end)
        {
            self.store.journal().check_writable()?;
            if tier.mapped.contains(file) {
                return Err(Error::Busy);
            }
            let resident = tier.residents.unknown(file, near, end);
            let moved = self.with_batch(tier, &mut tier.mover.lock(), |mover| {
                self.gather(tier, &mut mover.batch, resident, false)
            })?;
            strikes = if near > from { 0 } else { strikes + 1 };
            match moved {
                _ if strikes < MOST_STRIKES => from = near,
                None => return Err(Error::NoSpace),
                Some(_) => return Err(Error::Busy),
            }
        }
        Ok(())
    }

    /// Sends out one batch of any contents. Returns whether there may be more.
    pub(crate) fn drain_step(&self) -> Result<bool> {
        let tier = self.required_tier()?;
        let mover = &mut *tier.mover.lock();
        let moved = self.move_batch(tier, mover, Urgency::Pressed)?;
        mover.report(moved > Some(0))
    }

    /// Discards the free stretches of at least `least` bytes that lie in `range` of the data device.
    /// Returns their bytes.
    pub(crate) fn trim(&self, range: Range<u64>, least: u64) -> Result<u64> {
        let (tier, data) = (self.required_tier()?, self.store.extents().ok_or(NO_DATA_DEVICE)?);
        let end = DataBlockNo(range.end / BLOCK).min(data.geometry().end());
        let (mut rest, mut discarded) = (DataBlockNo(range.start.div_ceil(BLOCK))..end, 0);
        // An older copy of the persistent memory can point to what is discarded.
        for _ in 0..2 {
            let _mover = tier.mover.lock();
            self.store.journal().check_writable()?;
            data.stamp()?;
        }
        while !rest.is_empty() && !P::is_interrupted() {
            let _mover = tier.mover.lock();
            self.store.journal().check_writable()?;
            discarded += data.discard_next(&mut rest, least.div_ceil(BLOCK))?;
            P::relax();
        }
        Ok(discarded * BLOCK)
    }
}
