// SPDX-License-Identifier: GPL-2.0

//! Retiring records.
//!
//! A record may be retired only when its patches are durable in place, and only together with
//! every record before it: replaying an earlier record without a later one would undo the later.
//! A fence waits only for the flushes of its own CPU. So one thread flushes the patches of all
//! lanes, and its next fence completes that *checkpoint*. Later heads carry the new horizon, and
//! when one of them is durable, the records up to the horizon are retired.
//!
//! Both fences are those of ordinary commits, so a checkpoint costs none. A line that many records
//! have patched is flushed once.
//!
//! Each commit of a compound transaction begins a checkpoint, but most of those only flush the
//! marks that confirm the earlier records, and leave their patches in memory.

use super::{ClockSet, RedoLog};
use crate::format::LaneNo;
use crate::journal::log_buffer::LogBuffer;
use crate::journal::Writer;
use crate::platform::{Guard, Mutex, Platform};
use crate::Result;
use core::sync::atomic::Ordering::{Relaxed, Release};

/// What a checkpoint makes durable.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    /// Only the marks that confirm the records, which stay live.
    Confirmations,
    /// Also their patches, so that the records can be retired.
    Patches,
}

/// A checkpoint whose flushes have been issued. No other can begin until this is dropped, because
/// that one's fence would not cover them.
pub(super) struct Checkpoint<'a, P: Platform> {
    log: &'a RedoLog<P>,
    pub(super) committer: Guard<'a, P, Option<LogBuffer<P>>>,
    /// It covers every record up to this sequence number.
    horizon: u64,
    reach: Reach,
    /// Whether every lane had retired its records already.
    was_settled: bool,
}

impl<P: Platform> Checkpoint<'_, P> {
    /// Lets new heads carry the horizon, if the checkpoint reaches the patches. The caller has
    /// fenced since it began.
    pub(super) fn complete(&self) {
        self.log.confirmed.fetch_max(self.horizon, Release);
        if self.reach == Reach::Patches {
            self.log.horizon.fetch_max(self.horizon, Release);
        }
    }
}

impl<P: Platform> Drop for Checkpoint<'_, P> {
    fn drop(&mut self) {
        self.log.is_checkpointing.store(false, Relaxed);
    }
}

impl<P: Platform> RedoLog<P> {
    /// Flushes the patches of every record so far. The caller holds no ring's lock, and must either
    /// fence or shut down before it drops the result.
    pub(super) fn begin_checkpoint(&self, writer: &mut Writer<'_, P>) -> Result<Checkpoint<'_, P>> {
        self.checkpoint_under(self.committer.lock(), writer, Reach::Patches)
    }

    /// Like [`Self::begin_checkpoint`], for a caller that has the `committer`'s lock already.
    #[inline(never)]
    pub(super) fn checkpoint_under<'a>(
        &'a self,
        committer: Guard<'a, P, Option<LogBuffer<P>>>,
        writer: &mut Writer<'_, P>,
        reach: Reach,
    ) -> Result<Checkpoint<'a, P>> {
        if reach == Reach::Patches && self.device.compounds.is_gathering() {
            self.check_running()?;
            self.or_shut_down(self.store_logged(writer))?;
        }
        self.is_checkpointing.store(true, Relaxed);
        let mut checkpoint = Checkpoint {
            log: self,
            committer,
            horizon: self.clocks.latest().max(self.floor.load(Relaxed)),
            reach,
            was_settled: true,
        };
        // A commit reads the floor with its ring locked. So either it ends before the visit below,
        // or it takes a sequence number above the horizon.
        self.floor.store(checkpoint.horizon, Relaxed);
        for (ring, lane) in self.rings.iter().zip((0..).map(LaneNo)) {
            let mut ring = ring.lock();
            ring.flush(writer);
            if reach == Reach::Patches {
                ring.note_checkpoint();
            }
            checkpoint.was_settled &= ring.is_settled;
            self.forget_old_checks((lane, &mut ring));
        }
        self.check_running().map(|()| checkpoint)
    }

    /// Completes `checkpoint`, which reaches the patches, and retires its records at once, with two
    /// fences. Each lane gets a head of its own, so that the loss of one lane cannot bring
    /// another's records back to life.
    #[inline(never)]
    pub(super) fn retire(
        &self,
        writer: &mut Writer<'_, P>,
        checkpoint: &Checkpoint<'_, P>,
    ) -> Result {
        self.or_shut_down(writer.fence())?;
        checkpoint.complete();
        self.store_horizon(writer, checkpoint.horizon)
    }

    /// Makes `horizon` durable in each lane that has records to retire.
    pub(in crate::journal) fn store_horizon(
        &self,
        writer: &mut Writer<'_, P>,
        horizon: u64,
    ) -> Result {
        let mut is_stored = false;
        for mut ring in self.rings.iter().map(Mutex::lock) {
            if !ring.is_settled {
                self.or_shut_down(ring.append_horizon(writer, horizon))?;
                // The next checkpoint must be able to retire this head too.
                self.clocks.advance(ClockSet::FIRST, ring.sequence - 1);
                is_stored = true;
            }
        }
        if is_stored {
            self.or_shut_down(writer.fence())?;
            let rings = self.rings.iter().map(Mutex::lock);
            for ring in rings.filter(|ring| ring.ends_with_horizon) {
                self.or_shut_down(ring.confirm(writer))?;
            }
        }
        self.retired.fetch_max(horizon, Release);
        Ok(())
    }

    /// Makes a head with the present sequence numbers durable. They become the generations of new
    /// inodes, and the next mount must not give them out again, even if no commit follows.
    pub(in crate::journal) fn record_sequence(&self) -> Result {
        self.ring(LaneNo(0))?.is_settled = false;
        self.settle()
    }

    /// Retires every record that has been committed, so that a mount has nothing to replay.
    #[inline(never)]
    pub(in crate::journal) fn settle(&self) -> Result {
        let writer = &mut self.device.writer();
        let checkpoint = self.begin_checkpoint(writer)?;
        if checkpoint.was_settled {
            return Ok(());
        }
        self.retire(writer, &checkpoint)
    }

    /// Retires every record, and makes the confirmations of the last heads durable too. A mount
    /// then writes nothing, and takes no damage to those heads for a power cut.
    #[inline(never)]
    pub(in crate::journal) fn quiesce(&self) -> Result {
        self.settle()?;
        let writer = &mut self.device.writer();
        let _checkpoint = self.begin_checkpoint(writer)?;
        if writer.has_flushed() {
            self.or_shut_down(writer.fence())?;
        }
        Ok(())
    }
}
