// SPDX-License-Identifier: GPL-2.0

//! A bit for each segment, which lasts no longer than a mount.

use crate::format::{ChipGeometry, SegmentNo};
use crate::platform::{Platform, Vector};
use crate::Result;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

pub(super) struct Marks<P: Platform>(P::Vector<AtomicU32>);

impl<P: Platform> Marks<P> {
    pub(super) fn new(geometry: ChipGeometry) -> Result<Self> {
        let words = geometry.log().end.div_ceil(u32::BITS) as usize;
        Vector::from_fn(words, |_| Ok(AtomicU32::new(0))).map(Self)
    }

    fn bit(&self, no: SegmentNo) -> Option<(&AtomicU32, u32)> {
        Some((
            self.0.get((no.0 / u32::BITS) as usize)?,
            1 << (no.0 % u32::BITS),
        ))
    }

    pub(super) fn contains(&self, no: SegmentNo) -> bool {
        self.bit(no)
            .is_some_and(|(word, bit)| word.load(Relaxed) & bit != 0)
    }

    /// Marks segment `no`. Returns whether it was unmarked before.
    pub(super) fn insert(&self, no: SegmentNo) -> bool {
        self.bit(no)
            .is_some_and(|(word, bit)| word.fetch_or(bit, Relaxed) & bit == 0)
    }

    pub(super) fn remove(&self, no: SegmentNo) {
        self.bit(no)
            .map(|(word, bit)| word.fetch_and(!bit, Relaxed));
    }
}
