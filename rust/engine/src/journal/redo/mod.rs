// SPDX-License-Identifier: GPL-2.0

//! The redo log: committing a record with one fence.
//!
//! A commit stores its log and its head, flushes them and fences. From then on recovery would
//! replay it. It then applies the patches in place, and does not flush them.
//!
//! | Part | Job |
//! |---|---|
//! | [`ring`] | The records of one lane, and the room for the next |
//! | [`clocks`] | One order of replay for the records of all lanes |
//! | [`checkpoint`] | Flushing the patches, so that their records can be retired |
//! | [`checked`] | Letting contents change while a record has their checksum |
//! | [`gather`] | Committing a compound transaction as one record |

mod checked;
mod checkpoint;
pub(super) mod clocks;
mod gather;
mod ring;

pub(super) use gather::{Gathered, Purpose};
pub(super) use ring::Ring;

use super::contents::{NewContents, Proof};
use super::log_buffer::LogBuffer;
use super::staging::Staging;
use super::{Device, Writer};
use crate::format::{Head, LaneNo, LaneState, LogEntry, View};
use crate::platform::{Guard, LockClass, Mutex, Platform, Vector};
use crate::{Error, Result};
use checked::Checked;
use checkpoint::Checkpoint;
use clocks::{ClockSet, Clocks};
use core::sync::atomic::Ordering::{Acquire, Relaxed};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

/// The redo log of one device.
pub struct RedoLog<P: Platform> {
    device: Device<P>,
    rings: P::Vector<P::Mutex<Ring<P>>>,
    clocks: Clocks<P>,
    /// What the newest record of each lane has a checksum of.
    checked: P::Vector<Checked>,
    /// Held for a checkpoint, and for the commit of a compound transaction, whose logs are put
    /// together in this buffer.
    committer: P::Mutex<Option<LogBuffer<P>>>,
    /// Held by those who wait for a compound transaction, each by its number.
    queues: P::Vector<P::Mutex<()>>,
    /// Whether a checkpoint is under way.
    is_checkpointing: AtomicBool,
    /// Every new record has a sequence number above this.
    floor: AtomicU64,
    /// The confirmations of the records up to this one are durable.
    confirmed: AtomicU64,
    /// The horizon for new heads: the records up to this one are durable in place.
    horizon: AtomicU64,
    /// The records up to this one will never be replayed. It is 0 until recovery is complete.
    retired: AtomicU64,
    /// How many reservations have been dropped unused, modulo 2^32.
    abandoned: AtomicU32,
    /// Set by a shutdown, or when the medium cuts a commit short and only recovery can finish it.
    failed: AtomicBool,
}

impl<P: Platform> RedoLog<P> {
    /// The log of `device` with `rings`, whose records up to `horizon` the caller retires before
    /// the first commit.
    #[inline(always)]
    pub(super) fn new(
        device: Device<P>,
        rings: P::Vector<P::Mutex<Ring<P>>>,
        horizon: u64,
    ) -> Result<Self> {
        Ok(Self {
            clocks: Clocks::new()?,
            checked: Vector::from_fn(rings.len(), |_| Ok(Checked::default()))?,
            rings,
            committer: Mutex::new(None, LockClass::Committer)?,
            queues: Vector::from_fn(2, |_| Mutex::new((), LockClass::CommitQueue))?,
            is_checkpointing: false.into(),
            floor: horizon.into(),
            confirmed: horizon.into(),
            horizon: horizon.into(),
            retired: 0.into(),
            abandoned: 0.into(),
            failed: false.into(),
            device,
        })
    }

    pub(super) fn device_mut(&mut self) -> &mut Device<P> {
        &mut self.device
    }

    /// The device.
    pub fn device(&self) -> &Device<P> {
        &self.device
    }

    /// Notes that a grain which may have been filled is free again, without a commit.
    pub fn note_abandoned(&self) {
        self.abandoned.fetch_add(1, Relaxed);
    }

    pub(super) fn abandoned(&self) -> u32 {
        self.abandoned.load(Relaxed)
    }

    /// Whether the records from before the mount have been retired.
    pub(super) fn is_recovered(&self) -> bool {
        self.retired.load(Acquire) != 0
    }

    pub(super) fn shut_down(&self) {
        self.failed.store(true, Relaxed);
    }

    #[inline(always)]
    pub(super) fn check_running(&self) -> Result {
        if self.failed.load(Relaxed) {
            return Err(Error::ShutDown);
        }
        Ok(())
    }

    /// Passes on `outcome`, and shuts down if it is an error. The caller still holds its locks, so
    /// no other commit builds on the one that has failed.
    #[inline(always)]
    pub(super) fn or_shut_down<T>(&self, outcome: Result<T>) -> Result<T> {
        outcome.inspect_err(|_| self.shut_down())
    }

    fn ring(&self, lane: LaneNo) -> Result<Guard<'_, P, Ring<P>>> {
        Ok(self.rings.shard(lane.0.into())?.lock())
    }

    /// Commits `staging` and `contents` as a record of `lane`, with the lane's new `state`. Returns
    /// its sequence number, which is above `after`.
    #[inline(always)]
    pub(super) fn commit(
        &self,
        (lane, state): (LaneNo, &LaneState),
        staging: &mut Staging<P>,
        contents: &mut NewContents,
        after: u64,
    ) -> Result<u64> {
        let writer = &mut self.device.writer();
        if !contents.is_empty() {
            contents.check_ownership(self.abandoned());
            let is_patched = |it: LogEntry| staging.touches(it.address(), it.bytes());
            if contents.checked().any(is_patched) {
                contents.require(Proof::Fence);
            }
            if contents.proof != Proof::Checksum {
                self.fence_contents(writer, contents)?;
            }
            staging.list(&self.device.volume().superblock, contents)?;
        }
        let (mut ring, mut checkpoint) = (self.ring(lane)?, None);
        if ring.is_checkpoint_due(staging.log().len()) || !self.fits(&mut ring, staging) {
            drop(ring);
            ring = self.make_room(writer, lane, staging, &mut checkpoint)?;
        }
        ring.state = *state;
        let outcome = self.publish(writer, (lane, &mut ring), staging, contents, after);
        let sequence = self.or_shut_down(outcome)?;
        checkpoint.inspect(Checkpoint::complete);
        Ok(sequence)
    }

    /// Makes new contents durable before their record is stored.
    #[inline(never)]
    fn fence_contents(&self, writer: &mut Writer<'_, P>, contents: &mut NewContents) -> Result {
        contents.flush(writer);
        let checkpoint =
            (contents.proof == Proof::Checkpoint).then(|| self.begin_checkpoint(writer));
        let checkpoint = checkpoint.transpose()?;
        self.or_shut_down(writer.fence())?;
        checkpoint.inspect(Checkpoint::complete);
        Ok(())
    }

    #[inline(always)]
    fn fits(&self, ring: &mut Ring<P>, staging: &Staging<P>) -> bool {
        let room = ring.room(self.retired.load(Acquire));
        room.is_some_and(|room| staging.log().len() <= room) && ring.can_remember(staging.count())
    }

    /// Returns the ring of `lane` once it has room for `staging`. Unless another thread is making
    /// a checkpoint, this begins one, which the caller's fence completes.
    #[inline(never)]
    fn make_room<'a>(
        &'a self,
        writer: &mut Writer<'_, P>,
        lane: LaneNo,
        staging: &Staging<P>,
        checkpoint: &mut Option<Checkpoint<'a, P>>,
    ) -> Result<Guard<'a, P, Ring<P>>> {
        let ring_with_room = || {
            let mut ring = self.ring(lane)?;
            Ok(self.fits(&mut ring, staging).then_some(ring))
        };
        if self.is_checkpointing.load(Relaxed) {
            if let Some(ring) = ring_with_room()? {
                return Ok(ring);
            }
        }
        let checkpoint = checkpoint.insert(self.begin_checkpoint(writer)?);
        if let Some(ring) = ring_with_room()? {
            return Ok(ring);
        }
        self.retire(writer, checkpoint)?;
        ring_with_room()?.ok_or(Error::TransactionTooLarge)
    }

    #[inline(always)]
    fn publish(
        &self,
        writer: &mut Writer<'_, P>,
        (lane, ring): (LaneNo, &mut Ring<P>),
        staging: &Staging<P>,
        contents: &mut NewContents,
        after: u64,
    ) -> Result<u64> {
        let clocks = match staging.clocks {
            ClockSet::EMPTY => ClockSet::FIRST,
            clocks => clocks,
        };
        // The horizon is read first, because a checkpoint raises the floor before it.
        let horizon = self.horizon.load(Acquire);
        let after = after.max(ring.sequence).max(self.floor.load(Relaxed));
        let head = Head {
            sequence: self.clocks.advance(clocks, after),
            horizon,
            contents_checksum: contents.checksum(),
            ..Head::default()
        };
        // This record's head confirms the one before it in its own lane.
        let others = self.clocks.checking_lanes(clocks) & !(1 << (lane.0 % u64::BITS));
        if others != 0 {
            self.flush_confirmations_for(writer, others, staging)?;
        }
        contents.flush(writer);
        ring.append(writer, head, staging.log().words().as_flattened())?;
        writer.fence()?;

        ring.confirm(writer)?;
        self.note_committed((lane, ring), &head, contents);
        self.clocks
            .note_contents(staging.contents_clocks, head.sequence);
        let mut patches = staging.patches();
        writer.store_each(
            #[inline(always)]
            || {
                let (patch, bytes) = patches.next()?;
                ring.remember(patch.range());
                Some((patch.address(), bytes))
            },
        )?;
        Ok(head.sequence)
    }
}
