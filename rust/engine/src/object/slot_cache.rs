// SPDX-License-Identifier: GPL-2.0

//! A small, direct-mapped cache of the inode translation table.
//!
//! A number's entry is put under its inode's lock, and forgotten under the exclusive one before the
//! slot changes, so a holder of the lock never sees a stale slot.

use crate::format::{BlockNo, InodeNo, InodeSlot};
use crate::platform::{Platform, Vector};
use crate::Result;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

const ENTRIES: u64 = 2048;
/// An entry is a slot, and above it the rest of the number plus one.
const SLOT_BITS: u32 = 37;

pub(super) struct SlotCache<P: Platform>(P::Vector<AtomicU64>);

fn tag(number: InodeNo) -> u64 {
    number.0 / ENTRIES + 1
}

impl<P: Platform> SlotCache<P> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self(Vector::from_fn(ENTRIES as usize, |_| Ok(AtomicU64::new(0)))?))
    }

    fn entry(&self, number: InodeNo) -> Option<&AtomicU64> {
        self.0.get((number.0 % ENTRIES) as usize)
    }

    pub(super) fn get(&self, number: InodeNo) -> Option<InodeSlot> {
        let entry = self.entry(number)?.load(Relaxed);
        let slot = BlockNo((entry >> 5) as u32).sub_block(entry as u32 & 31);
        (entry >> SLOT_BITS == tag(number)).then_some(InodeSlot(slot))
    }

    /// The few numbers whose tag does not fit are not cached.
    pub(super) fn put(&self, number: InodeNo, InodeSlot(slot): InodeSlot) {
        if let Some((entry, tag)) = self.entry(number).zip(tag(number).checked_mul(1 << SLOT_BITS))
        {
            entry.store(tag | u64::from(slot.block().0) << 5 | u64::from(slot.in_block()), Relaxed);
        }
    }

    pub(super) fn forget(&self, number: InodeNo) {
        if let Some(entry) = self.entry(number) {
            entry.store(0, Relaxed);
        }
    }
}
