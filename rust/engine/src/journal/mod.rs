// SPDX-License-Identifier: GPL-2.0

//! Atomic, durable transactions, by undo logging in independent lanes.
//!
//! A transaction gathers new versions of structures in memory, so dropping it changes nothing. Its
//! commit takes three fences:
//!
//! 1. The old contents of every word that will change go to the lane's log, under a live head. This
//!    fence also covers whatever was written to grains that nothing points to yet.
//! 2. The words are changed in place.
//! 3. The head is marked done.
//!
//! The caller holds the lock of every structure that it staged until the commit returns. So no two
//! live transactions share a word, and recovery rolls the lanes back in any order.

mod damage;
mod device;
mod log;
mod recovery;
mod staging;
mod transaction;
mod writer;

pub use damage::{Damage, DamageRecord};
pub use device::Device;
pub use transaction::Transaction;
pub use writer::Writer;

use crate::format::{Head, LaneNo, LaneState, View};
use crate::platform::{LockClass, Medium, Mutex, Platform, Vector};
use crate::{Error, Refusal, Result};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use staging::Staging;

/// After this many commits in one lane, every CPU moves on to the next, so that all wear alike.
const COMMITS_PER_ROTATION: u64 = 4096;

/// The journal of one device. Each lane lends its transactions a `Scratch` of the layer above.
pub struct Journal<P: Platform, Scratch: Send> {
    device: Device<P>,
    lanes: P::Vector<P::Mutex<Lane<P, Scratch>>>,
    writable: AtomicBool,
    /// Set by a shutdown, or when the medium cuts a commit short and only recovery can finish it.
    failed: AtomicBool,
    /// Damage was found, and the filesystem is read-only for good.
    halted: AtomicBool,
    /// How many lanes the CPUs have moved on by, one for each [`COMMITS_PER_ROTATION`] commits in a
    /// lane.
    rotations: AtomicUsize,
}

struct Lane<P: Platform, Scratch> {
    /// The last head that is done.
    head: Head,
    /// The lane as the current transaction will leave it.
    state: LaneState,
    staging: Staging<P>,
    scratch: Scratch,
}

/// Writes the heads of an unused journal, with `used_blocks` on the first lane's account.
pub fn format<P: Platform>(device: &Device<P>, used_blocks: u32) -> Result {
    (0..device.volume().superblock.lanes())
        .map(LaneNo)
        .try_for_each(|lane| {
            let used_blocks = if lane.0 == 0 { used_blocks } else { 0 };
            format_lane(
                device,
                lane,
                0,
                &LaneState {
                    used_blocks,
                    ..LaneState::EMPTY
                },
            )
        })
}

/// Replaces all heads of `lane` with complete ones of `state`, numbered from `first` on.
pub fn format_lane<P: Platform>(
    device: &Device<P>,
    lane: LaneNo,
    first: u64,
    &state: &LaneState,
) -> Result {
    for sequence in first..first + Head::RING {
        let head = Head {
            sequence,
            log_start: 0,
            log_len: 0,
            log_checksum: 0,
            state,
        };
        let mut bytes = head.encode(device.volume(), lane);
        let done = Head::done_word(&bytes);
        bytes.split_at_mut(done.len()).0.copy_from_slice(&done);
        device
            .medium()
            .write(Head::address(device.volume(), lane, sequence), &bytes)?;
    }
    Ok(())
}

/// Recovers `lane` alone, for a repair, and returns its newest complete head.
pub fn recover_lane<P: Platform>(device: &Device<P>, lane: LaneNo) -> Result<Head> {
    let found = recovery::examine(device, lane)?;
    found.roll_back(device).map(|()| found.done)
}

impl<P: Platform, Scratch: Send> Journal<P, Scratch> {
    /// Opens the journal for reading, and rolls back what a crash left unfinished.
    #[inline(never)]
    pub fn open(device: Device<P>, scratch: impl Fn() -> Result<Scratch>) -> Result<Self> {
        let count = device.volume().superblock.lanes() as usize;
        // Every lane is checked before any is rolled back, so a refusal writes nothing.
        let found = P::Vector::from_fn(count, |lane| {
            recovery::examine(&device, LaneNo(lane as u32))
        })?;
        let lanes = P::Vector::from_fn(count, |lane| {
            let head = found.shard(lane as u64)?.done;
            let (staging, scratch) = (Staging::new()?, scratch()?);
            P::Mutex::new(
                Lane {
                    head,
                    state: head.state,
                    staging,
                    scratch,
                },
                LockClass::Lane,
            )
        })?;
        for lane in found.iter() {
            lane.roll_back(&device)?;
        }
        let [writable, failed, halted] = [false; 3].map(AtomicBool::new);
        Ok(Self {
            device,
            lanes,
            writable,
            failed,
            halted,
            rotations: AtomicUsize::new(0),
        })
    }

    /// The device.
    pub fn device(&self) -> &Device<P> {
        &self.device
    }

    /// Allows transactions, or stops new ones and waits for those that have begun.
    pub fn set_writable(&self, writable: bool) -> Result {
        if writable && self.is_halted() {
            return Err(Error::Refused(Refusal::Damaged));
        }
        if writable {
            self.device
                .volume()
                .superblock
                .check_writable(self.device.medium())?;
        }
        self.writable.store(writable, Relaxed);
        self.lanes.iter().for_each(|lane| drop(lane.lock()));
        Ok(())
    }

    /// Stops all further transactions, as a power cut would.
    pub fn shut_down(&self) {
        self.failed.store(true, Relaxed);
    }

    /// Makes the filesystem read-only for good. Returns whether this call was the first to do so.
    pub fn halt(&self) -> bool {
        !self.halted.swap(true, Relaxed)
    }

    /// Whether [`Self::halt`] was called.
    pub fn is_halted(&self) -> bool {
        self.halted.load(Relaxed)
    }

    /// Fails if the filesystem is shut down.
    pub fn check_running(&self) -> Result {
        (!self.failed.load(Relaxed))
            .then_some(())
            .ok_or(Error::ShutDown)
    }

    /// Fails unless the medium may be changed.
    pub fn check_writable(&self) -> Result {
        self.check_running()?;
        (self.writable.load(Relaxed) && !self.is_halted())
            .then_some(())
            .ok_or(Error::ReadOnly)
    }

    /// Every lane.
    pub fn lanes(&self) -> impl Iterator<Item = LaneNo> {
        (0..self.lanes.len() as u32).map(LaneNo)
    }

    /// A lane that other CPUs are unlikely to be using.
    pub fn local_lane(&self) -> LaneNo {
        LaneNo(
            (P::cpu().wrapping_add(self.rotations.load(Relaxed)) % self.lanes.len().max(1)) as u32,
        )
    }

    fn note_commit(&self, sequence: u64) {
        if sequence % COMMITS_PER_ROTATION == 0 {
            self.rotations.fetch_add(1, Relaxed);
        }
    }

    /// Makes the caller's writes to the device durable, as a transaction without changes would.
    pub fn commit_nothing(&self) -> Result {
        self.check_writable()?;
        self.device.writer().fence()
    }

    /// Calls `read` with the state of `lane`, which stays locked meanwhile.
    pub fn with_lane<T>(
        &self,
        lane: LaneNo,
        read: impl FnOnce(&LaneState) -> Result<T>,
    ) -> Result<T> {
        read(&self.lanes.shard(lane.0.into())?.lock().head.state)
    }

    /// Calls `work` with the memory that `lane` has for the layer above. The lane stays locked
    /// meanwhile.
    pub fn with_scratch<T>(
        &self,
        lane: LaneNo,
        work: impl FnOnce(&mut Scratch) -> Result<T>,
    ) -> Result<T> {
        work(&mut self.lanes.shard(lane.0.into())?.lock().scratch)
    }

    /// Starts a transaction, which keeps `lane` locked.
    pub fn begin(&self, lane: LaneNo) -> Result<Transaction<'_, P, Scratch>> {
        let guard = self.lanes.shard(lane.0.into())?.lock();
        self.check_writable()?;
        Ok(Transaction::new(self, lane, guard))
    }
}
