// SPDX-License-Identifier: GPL-2.0

//! When transactions become durable, and the changes of the journal as a whole: between modes, and
//! between read-only and writable.

use super::compound::Overlay;
use super::recovery::Recovery;
use super::redo::Gathered;
use super::{Device, Journal};
use crate::format::{Superblock, View};
use crate::platform::{Medium, Mutex, Platform, Vector};
use crate::{Error, Refusal, Result};
use core::sync::atomic::Ordering::Relaxed;

/// When the changes of a call become durable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Durability {
    /// Before the call returns.
    #[default]
    OnReturn,
    /// With the next [`crate::Filesystem::sync`], or earlier. A crash leaves a prefix of the calls,
    /// in their order.
    Deferred,
}

/// Where a commit takes its transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mode {
    /// To a record of its own.
    Immediate,
    /// To a compound transaction, which the caller then waits for, with no lane locked. Callers
    /// that wait together share one costly fence.
    Shared,
    /// To a compound transaction, which nobody waits for.
    Deferred,
    /// The mode is being changed, and no transaction may begin.
    Changing,
}

/// What only a change of the journal as a whole needs.
pub(super) struct Control<P: Platform> {
    durability: Durability,
    /// The recovery, until the journal first becomes writable. The vector stands in for an optional
    /// box.
    recovery: P::Vector<Recovery<P>>,
    /// Whether a crash has cut a commit short, or has kept its patches from the medium.
    was_interrupted: bool,
}

impl<P: Platform> Control<P> {
    /// Shows the patches of `recovery` to the readers of `device`, if the medium lacks any.
    #[inline(never)]
    pub(super) fn new(device: &Device<P>, mut recovery: Recovery<P>) -> Result<Self> {
        let is_behind = recovery.changes_anything(device);
        if is_behind {
            let patches = core::mem::replace(&mut recovery.patches, Overlay::none()?);
            device.compounds.show(patches)?;
        }
        Ok(Self {
            durability: Durability::OnReturn,
            was_interrupted: is_behind || recovery.has_dropped_any(),
            recovery: Vector::optional(Some(recovery), Ok)?,
        })
    }
}

impl<P: Platform, Scratch: Send> Journal<P, Scratch> {
    #[inline(always)]
    pub(super) fn mode(&self) -> Mode {
        match self.mode.load(Relaxed) {
            0 => Mode::Immediate,
            1 => Mode::Shared,
            2 => Mode::Deferred,
            _ => Mode::Changing,
        }
    }

    /// Waits until the mode has been changed.
    #[cold]
    #[inline(never)]
    pub(super) fn await_change(&self) {
        drop(self.control.lock());
    }

    /// Waits for the transactions that have begun.
    pub(crate) fn await_transactions(&self) {
        self.lanes.iter().for_each(|lane| drop(lane.lock()));
    }

    /// Whether the journal was opened after a crash that has left recovery something to change.
    pub fn was_interrupted(&self) -> bool {
        self.control.lock().was_interrupted
    }

    /// Allows transactions, once the medium has been recovered. Or stops new ones, waits for those
    /// that have begun, and leaves nothing to recover.
    #[inline(never)]
    pub fn set_writable(&self, writable: bool) -> Result {
        let mut control = self.control.lock();
        if !writable {
            let was_writable = self.writable.swap(false, Relaxed);
            self.await_transactions();
            return match was_writable && self.check_running().is_ok() {
                true => self.checkpoint(),
                false => Ok(()),
            };
        }
        if self.is_halted() {
            return Err(Error::Refused(Refusal::Damaged));
        }
        let device = self.device();
        device.volume().superblock.check_writable(device.medium())?;
        if let Some(recovery) = control.recovery.first() {
            self.recover(recovery)?;
            control.recovery.truncate(0);
        }
        self.change_mode(control.durability)?;
        self.writable.store(true, Relaxed);
        Ok(())
    }

    /// Puts what `recovery` has found in place, converts an undo journal, and retires the records.
    #[inline(never)]
    fn recover(&self, recovery: &Recovery<P>) -> Result {
        let (device, writer) = (self.device(), &mut self.device().writer());
        recovery.secure_records(writer)?;
        if device.compounds.is_in_use() {
            let put_in_place = |shown: &Overlay<P>| Recovery::put_in_place(writer, shown);
            device.compounds.drain_logged(put_in_place)?;
            device.compounds.end_use();
        } else {
            Recovery::put_in_place(writer, &recovery.patches)?;
        }
        recovery.void_dropped_heads(writer)?;
        if !device.volume().superblock.features.is_converted() {
            Superblock::convert(device.medium(), P::crc32c)?;
        }
        Superblock::settle_spare(device.medium(), P::crc32c)?;
        self.log.store_horizon(writer, recovery.horizon())
    }

    /// When the changes of a call become durable.
    pub fn durability(&self) -> Durability {
        self.control.lock().durability
    }

    /// Sets when the changes of later calls become durable. Leaving [`Durability::Deferred`] makes
    /// those of all earlier calls durable.
    #[inline(never)]
    pub fn set_durability(&self, durability: Durability) -> Result {
        let mut control = self.control.lock();
        if self.writable.load(Relaxed) {
            self.change_mode(durability)?;
        }
        control.durability = durability;
        Ok(())
    }

    /// Changes to the mode for `durability`. The caller holds the lock of the [`Control`].
    fn change_mode(&self, durability: Durability) -> Result {
        let old = self.mode();
        let new = match durability {
            Durability::Deferred => Mode::Deferred,
            Durability::OnReturn if self.device().medium().has_costly_fences() => Mode::Shared,
            Durability::OnReturn => Mode::Immediate,
        };
        if new == old {
            return Ok(());
        }
        if new == Mode::Deferred {
            self.log.record_sequence()?;
        }
        self.mode.store(Mode::Changing as u8, Relaxed);
        self.await_transactions();
        let outcome = match (old, new) {
            (Mode::Immediate, _) => self.log.begin_gathering(),
            (_, Mode::Immediate) => self.log.end_gathering(),
            _ => self.sync(),
        };
        let mode = if outcome.is_ok() { new } else { old };
        self.mode.store(mode as u8, Relaxed);
        outcome
    }

    /// Makes every transaction that has ended durable, but for lazy ones.
    #[inline(always)]
    pub fn sync(&self) -> Result {
        self.check_running()?;
        self.log.commit_gathered(Gathered::Due)
    }

    /// Makes every transaction that has ended durable.
    pub fn sync_all(&self) -> Result {
        self.check_running()?;
        self.log.commit_gathered(Gathered::All)
    }

    /// Makes every transaction that has ended durable in place, so that a mount replays nothing.
    /// A journal that has been halted only makes them durable.
    pub fn checkpoint(&self) -> Result {
        self.sync_all()?;
        match self.log.is_recovered() && !self.is_halted() {
            true => self.log.quiesce(),
            false => Ok(()),
        }
    }
}
