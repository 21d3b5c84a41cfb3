// SPDX-License-Identifier: GPL-2.0

//! Atomic, durable transactions, by redo logging in independent lanes.
//!
//! A transaction stages new versions of structures in memory, so dropping it changes nothing. The
//! caller holds the lock of every structure that it has staged until the commit returns. File
//! contents and new nodes are not staged: [`direct`] writes them to places that nothing shows yet.
//!
//! A commit goes one of two ways, by the journal's [`Mode`]:
//!
//! - It becomes a record of the [`redo`] log at once, with one fence.
//! - It joins a [`compound`] transaction in memory, and all of that later becomes one record.
//!
//! Either way, [`recovery`] replays the records that a crash has left live.

mod compound;
mod contents;
mod damage;
mod device;
mod direct;
mod durability;
mod lanes;
mod log_buffer;
mod recovery;
mod redo;
mod staging;
mod survey;
mod transaction;
mod undo;
mod writer;

pub use compound::SpaceChange;
pub use contents::NewContents;
pub use damage::{Damage, DamageRecord};
pub use device::Device;
pub(crate) use direct::ZEROS;
pub use durability::Durability;
pub use lanes::{format, format_lane, recover_for_repair, RecoveredLane};
pub use redo::RedoLog;
pub use transaction::Transaction;
pub use writer::Writer;

use crate::format::{LaneNo, LaneState, Superblock, View};
use crate::platform::{LockClass, Mutex, Platform, Vector};
use crate::{Error, Result};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering::Relaxed};
use durability::{Control, Mode};
use recovery::Recovery;
use staging::Staging;

/// After this many commits in one lane, every CPU moves on to the next, so that all wear alike.
const COMMITS_PER_ROTATION: u32 = 4096;

/// The journal of one device. Each lane lends its transactions a `Scratch` of the layer above.
pub struct Journal<P: Platform, Scratch: Send> {
    log: RedoLog<P>,
    lanes: P::Vector<P::Mutex<Lane<P, Scratch>>>,
    control: P::Mutex<Control<P>>,
    /// The [`Mode`], as a number.
    mode: AtomicU8,
    writable: AtomicBool,
    /// Damage was found, and the filesystem is read-only for good.
    halted: AtomicBool,
    /// How many lanes the CPUs have moved on by, one for each [`COMMITS_PER_ROTATION`] commits in a
    /// lane.
    rotations: AtomicUsize,
}

struct Lane<P: Platform, Scratch> {
    /// The lane as its last commit has left it, durable or not.
    committed: LaneState,
    /// The number of that commit.
    sequence: u64,
    /// The commits since the mount, modulo 2^32.
    commits: u32,
    /// The lane as the current transaction will leave it.
    state: LaneState,
    staging: Staging<P>,
    contents: NewContents,
    space: P::Vector<SpaceChange>,
    scratch: Scratch,
}

impl<P: Platform, Scratch: Send> Lane<P, Scratch> {
    #[inline(always)]
    fn new(state: LaneState, sequence: u64, scratch: Scratch) -> Result<Self> {
        Ok(Self {
            committed: state,
            sequence,
            commits: 0,
            state,
            staging: Staging::new()?,
            contents: NewContents::NONE,
            space: Vector::with_capacity(0)?,
            scratch,
        })
    }
}

impl<P: Platform, Scratch: Send> Journal<P, Scratch> {
    /// Opens the journal for reading, and writes nothing. Readers see the filesystem as recovery
    /// will leave it.
    #[inline(never)]
    pub fn open(device: Device<P>, scratch: impl Fn() -> Result<Scratch>) -> Result<Self> {
        let recovery = Recovery::examine(&device)?;
        recovery.survey.flaw.map_or(Ok(()), Err)?;
        Self::after(recovery, device, scratch)
    }

    /// Builds the lanes as `recovery` has found them, in a frame that is not there while that runs.
    #[inline(never)]
    fn after(
        recovery: Recovery<P>,
        device: Device<P>,
        scratch: impl Fn() -> Result<Scratch>,
    ) -> Result<Self> {
        let count = device.volume().superblock.lanes() as usize;
        let (mut rings, mut lanes) = (
            Vector::with_capacity(count)?,
            P::Vector::with_capacity(count)?,
        );
        for lane in (0..count as u32).map(LaneNo) {
            let ring = recovery.ring(&device, lane)?;
            let lane = Lane::new(ring.state, recovery.horizon(), scratch()?)?;
            lanes.push(Mutex::new(lane, LockClass::Lane)?)?;
            Vector::push(&mut rings, Mutex::new(ring, LockClass::Ring)?)?;
        }
        let horizon = recovery.horizon();
        Ok(Self {
            control: Mutex::new(Control::new(&device, recovery)?, LockClass::Durability)?,
            log: RedoLog::new(device, rings, horizon)?,
            lanes,
            mode: AtomicU8::new(Mode::Immediate as u8),
            writable: false.into(),
            halted: false.into(),
            rotations: AtomicUsize::new(0),
        })
    }

    /// The device.
    #[inline(always)]
    pub fn device(&self) -> &Device<P> {
        self.log.device()
    }

    /// Notes that `superblock` has replaced the one on the medium, while no record was live.
    pub(crate) fn set_superblock(&mut self, superblock: Superblock) {
        self.log.device_mut().set_superblock(superblock);
    }

    /// The redo log.
    pub fn redo_log(&self) -> &RedoLog<P> {
        &self.log
    }

    /// Stops all further transactions, as a power cut would.
    pub fn shut_down(&self) {
        self.log.shut_down();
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
        self.log.check_running()
    }

    /// Whether the journal is running and writable, or would be had it not been halted.
    pub fn is_open_for_writing(&self) -> bool {
        self.check_running().is_ok() && self.writable.load(Relaxed)
    }

    /// Fails unless the medium may be changed.
    pub fn check_writable(&self) -> Result {
        self.check_running()?;
        if !self.writable.load(Relaxed) || self.is_halted() {
            return Err(Error::ReadOnly);
        }
        Ok(())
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

    fn note_commit(&self, commits: u32) {
        if commits % COMMITS_PER_ROTATION == 0 {
            self.rotations.fetch_add(1, Relaxed);
        }
    }

    /// Calls `read` with the state of `lane`, which stays locked meanwhile.
    pub fn with_lane<T>(
        &self,
        lane: LaneNo,
        read: impl FnOnce(&LaneState) -> Result<T>,
    ) -> Result<T> {
        read(&self.lanes.shard(lane.0.into())?.lock().committed)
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
        loop {
            let (guard, mode) = (self.lanes.shard(lane.0.into())?.lock(), self.mode());
            self.check_writable()?;
            if mode != Mode::Changing {
                return Ok(Transaction::new(self, (lane, guard), mode));
            }
            drop(guard);
            self.await_change();
        }
    }
}
