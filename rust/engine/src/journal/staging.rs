// SPDX-License-Identifier: GPL-2.0

//! The new versions of structures that a transaction has gathered.
//!
//! A structure is always staged and read from its first byte, and a grain that a transaction frees
//! is not used again by it. So two staged structures are either the same or apart.

use crate::format::{LOG_BYTES, MAX_NODE};
use crate::platform::{Platform, Vector};
use crate::{Error, Result};
use core::ops::Range;

const MAX_UNITS: usize = 256;
/// A unit's log is at most one word larger than the unit, so all that is staged can be logged.
const MAX_BYTES: usize = LOG_BYTES - 8 * MAX_UNITS;

/// One staged structure.
pub(super) struct Unit {
    pub(super) address: u64,
    /// Where its bytes are in the arena.
    at: Range<usize>,
    /// The words that differ from the medium, once the commit has compared them.
    pub(super) changed: u128,
}
const _: () = assert!(MAX_NODE <= 8 * u128::BITS as usize);

pub(super) struct Staging<P: Platform> {
    units: P::Vector<Unit>,
    arena: P::Vector<[u8; MAX_NODE]>,
    used: usize,
}

impl<P: Platform> Staging<P> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            units: P::Vector::with_capacity(MAX_UNITS)?,
            arena: P::Vector::from_fn(MAX_BYTES / MAX_NODE, |_| Ok([0; MAX_NODE]))?,
            used: 0,
        })
    }

    pub(super) fn clear(&mut self) {
        self.units.truncate(0);
        self.used = 0;
    }

    /// The most bytes that the undo log can take.
    pub(super) fn log_bound(&self) -> usize {
        self.used + 8 * self.units.len()
    }

    /// The staged version of the structure at `address`.
    pub(super) fn get(&self, address: u64) -> Option<&[u8]> {
        let unit = self.units.iter().find(|unit| unit.address == address)?;
        self.arena.as_flattened().get(unit.at.clone())
    }

    pub(super) fn put(&mut self, address: u64, bytes: &[u8]) -> Result {
        if address % 8 != 0 || bytes.len() % 8 != 0 || bytes.len() > MAX_NODE {
            return Err(Error::Invalid("a staged structure is not in whole words"));
        }
        let count = self.units.len();
        let earlier = self.units.iter_mut().find(|unit| unit.address == address);
        let start = match &earlier {
            Some(unit) if bytes.len() <= unit.at.len() => unit.at.start,
            None if count == MAX_UNITS => return Err(Error::TransactionTooLarge),
            _ => self.used,
        };
        let at = start..start + bytes.len();
        let room = self.arena.as_flattened_mut().get_mut(at.clone());
        room.ok_or(Error::TransactionTooLarge)?.copy_from_slice(bytes);
        self.used = self.used.max(at.end);
        match earlier {
            Some(unit) => unit.at = at,
            None => self.units.push(Unit { address, at, changed: 0 })?,
        }
        Ok(())
    }

    /// Each staged structure, with its bytes.
    pub(super) fn units(&mut self) -> impl Iterator<Item = (&mut Unit, &[u8])> {
        let arena = self.arena.as_flattened();
        self.units.iter_mut().filter_map(|unit| {
            let bytes = arena.get(unit.at.clone())?;
            Some((unit, bytes))
        })
    }
}

impl Unit {
    /// The stretches of changed words, as ranges of its bytes.
    pub(super) fn spans(&self) -> impl Iterator<Item = Range<usize>> {
        let mut changed = self.changed;
        core::iter::from_fn(move || {
            let start = (changed != 0).then(|| changed.trailing_zeros())?;
            let end = start + (changed >> start).trailing_ones();
            changed &= u128::MAX.checked_shl(end).unwrap_or(0);
            Some(8 * start as usize..8 * end as usize)
        })
    }
}
