// SPDX-License-Identifier: GPL-2.0

//! Copying the contents of the data device to its replacement, at the same addresses.
//!
//! The copy goes unit by unit: a unit is a row of a disk's allocation table, or a segment of a
//! chip. The mover goes on writing to the old device alone, so a failure of the new one harms
//! nothing. A unit that it writes after the copy has passed is **stale**, and is copied again.
//!
//! A status word says below which unit the replacement is up to date. The mover lowers it before it
//! writes there, also while the replacement is not attached, so the copy can go on after a crash.

use super::log::Writer;
use super::new_device::{on_replacement, NewDataDevice};
use super::{Buffer, DataStore, NO_DATA_DEVICE};
use crate::format::{StatusWord, BLOCK, GROUP_BYTES};
use crate::journal::Device;
use crate::platform::{Access, DataDevice, Mutex, Platform};
use crate::sorted_set::SortedSet;
use crate::store::Store;
use crate::{Error, Result};

/// The bytes of new units that one step copies, beyond the stale ones.
const STEP_BYTES: u64 = 2 * GROUP_BYTES;
/// The blocks that one request copies.
pub(super) const BUFFER_BLOCKS: u32 = 256;
/// The place of a copy that has passed all units.
const END: u32 = u32::MAX;

/// A device that the contents are being copied to.
pub(super) struct Replacement<P: Platform> {
    pub(super) new: NewDataDevice<P>,
    /// The first unit that the copy has not passed.
    next: u32,
    stale: SortedSet<P, u32>,
    pub(super) buffer: Buffer<P>,
    /// The blocks of a new chip that have gone bad during the copy.
    pub(super) failures: u32,
}

/// What a step of the copy has left.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Copying {
    /// There are more units to copy.
    Unfinished,
    /// A segment cannot be copied as it is, and waits for the cleaner to empty it.
    Blocked,
    /// The replacement is up to date.
    Complete,
}

impl<P: Platform> Replacement<P> {
    pub(super) fn new(new: NewDataDevice<P>, next: u32) -> Result<Self> {
        Ok(Self {
            new,
            next,
            stale: SortedSet::new()?,
            buffer: Buffer::new(BUFFER_BLOCKS)?,
            failures: 0,
        })
    }
}

impl<P: Platform> DataStore<P> {
    /// Notes that the mover is about to write to `unit`.
    #[inline(never)]
    pub(super) fn note_write(&self, device: &Device<P>, unit: u32) -> Result {
        if let Some(replacement) = self.replacement.lock().as_mut().filter(|it| unit < it.next) {
            if replacement.stale.insert(unit).is_err() {
                replacement.next = unit;
            }
        }
        match unit < StatusWord::Copied.load(device) {
            true => device.set_word(StatusWord::Copied, unit),
            false => Ok(()),
        }
    }
}

impl<P: Platform> Store<P> {
    /// The first unit from `from` on that may need copying.
    fn next_unit(&self, from: u32) -> Result<Option<u32>> {
        match (self.extents(), self.log()) {
            (Some(extents), _) => extents.next_used_row(from),
            (_, Some(log)) => Ok(log.geometry().log().find(|&no| no >= from)),
            (None, None) => Err(NO_DATA_DEVICE),
        }
    }

    /// Copies `unit`. Returns the bytes that it has copied, or `None` if it is blocked.
    fn copy_unit(
        &self,
        replacement: &mut Replacement<P>,
        writer: &mut Writer<P>,
        unit: u32,
    ) -> Result<Option<u64>> {
        P::relax();
        match (self.extents(), self.log()) {
            (Some(extents), _) => extents.copy_row(replacement, unit).map(Some),
            (_, Some(log)) => log.copy_segment(replacement, writer, unit),
            (None, None) => Err(NO_DATA_DEVICE),
        }
    }

    /// Copies all stale units and some new ones, and records how far the copy has got. The caller
    /// has the mover's `writer`, so nothing is written to the data device meanwhile.
    #[inline(never)]
    pub(crate) fn copy_to_replacement(&self, writer: &mut Writer<P>) -> Result<Copying> {
        self.journal().check_writable()?;
        let mut guard = self.data().ok_or(NO_DATA_DEVICE)?.replacement.lock();
        let replacement = guard.as_mut().ok_or(Error::NotFound)?;
        let (mut copied, mut is_blocked) = (0, false);
        while !is_blocked && copied < STEP_BYTES {
            let stale = replacement.stale.first_from(0);
            let unit = match stale {
                None if replacement.next != END => self.next_unit(replacement.next)?,
                stale => stale,
            };
            let Some(unit) = unit else {
                replacement.next = END;
                break;
            };
            match self.copy_unit(replacement, writer, unit)? {
                None => is_blocked = true,
                Some(_) if stale.is_some() => replacement.stale.remove(unit),
                Some(bytes) => (replacement.next, copied) = (unit + 1, copied + bytes.max(BLOCK)),
            }
        }

        // What the copy has passed over as free must stay free after a crash.
        self.journal().sync()?;
        if let Access::Disk(disk) = replacement.new.device.access() {
            on_replacement(disk.flush())?;
        }
        let reached = replacement
            .stale
            .first_from(0)
            .unwrap_or(END)
            .min(replacement.next);
        self.device().set_word(StatusWord::Copied, reached)?;
        Ok(match reached {
            _ if is_blocked => Copying::Blocked,
            END => Copying::Complete,
            _ => Copying::Unfinished,
        })
    }

    /// About how many bytes are still to be copied to a replacement, if contents are spread evenly.
    pub(crate) fn left_to_copy(&self) -> Result<u64> {
        let units = match (self.extents(), self.log()) {
            (Some(extents), _) => extents.rows_in_use()?,
            (_, Some(log)) => log.geometry().log().end,
            (None, None) => 0,
        };
        let left = units.saturating_sub(StatusWord::Copied.load(self.device()));
        let used = self.data().map_or(0, |data| data.counters().used);
        Ok(used / u64::from(units.max(1)) * u64::from(left))
    }
}
