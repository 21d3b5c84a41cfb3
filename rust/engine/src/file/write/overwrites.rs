// SPDX-License-Identifier: GPL-2.0

//! Overwrites of bytes that have a checksum. They go through the log, so that the bytes and their
//! checksum change together.

use crate::format::{Extent, FileOffset};
use crate::platform::{Platform, Vector};
use crate::store::Transaction;
use crate::{Error, Result};
use core::ops::Range;

/// The visible bytes that a step changes through the log.
pub(crate) struct Overwrites<P: Platform> {
    /// An address, and the range of the source that goes there.
    list: P::Vector<(u64, Range<usize>)>,
    /// How many more bytes the step may change.
    pub(super) budget: u64,
}

impl<P: Platform> Overwrites<P> {
    pub(crate) fn new() -> Result<Self> {
        Vector::with_capacity(0).map(|list| Self { list, budget: 0 })
    }

    /// Empties the list, for a step that may change `budget` bytes.
    pub(super) fn reset(&mut self, budget: u64) {
        self.list.truncate(0);
        self.budget = budget;
    }

    /// Adds `range` of the source for each copy of `extent`, at `offset` of the file.
    pub(super) fn add(
        &mut self,
        extent: Extent,
        offset: FileOffset,
        range: Range<usize>,
    ) -> Result {
        self.budget -= range.len() as u64;
        let within = offset.since(extent.offset);
        let second = extent.grain.mirror().map(|it| it.second);
        let mut copies = [extent.grain.address()].into_iter().chain(second);
        copies.try_for_each(|copy| self.list.push((copy + within, range.clone())))
    }

    /// Stages the overwrites, with the bytes of `source`.
    pub(crate) fn stage(&self, transaction: &mut Transaction<'_, P>, source: &[u8]) -> Result {
        self.list.iter().try_for_each(|(address, range)| {
            let bytes = source.get(range.clone()).ok_or(Error::OutOfRange)?;
            transaction.stage_contents(*address, bytes)
        })
    }
}
