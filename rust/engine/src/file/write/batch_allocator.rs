// SPDX-License-Identifier: GPL-2.0

//! Packing the tails of several new files side by side, with one search for room for many.

use super::could_pack;
use super::plan::{MapChange, Plan};
use crate::format::{sub_blocks_for, FileOffset, BLOCK, PER_BLOCK};
use crate::platform::{Platform, Vector};
use crate::store::{Grains, Priority, Reservation, Store};
use crate::{Error, Result};

/// The fewest sub-blocks of a file in a batch. With smaller files, a block could get more runs than
/// its entry in the sub-block table has owners for.
const LEAST: u32 = 4;

/// Reserves long runs and divides them among files. It must outlive the commit of those files.
pub(crate) struct BatchAllocator<'a, P: Platform> {
    grains: Grains<'a, P>,
    runs: P::Vector<Reservation<'a, P>>,
    /// How many sub-blocks of the last run have been given to files.
    dealt: u32,
    /// How many sub-blocks the expected files still need.
    wanted: u32,
}

impl<'a, P: Platform> BatchAllocator<'a, P> {
    /// An allocator for plain files, unless blocks are scarce.
    pub(crate) fn new(store: &'a Store<P>) -> Result<Option<Self>> {
        let grains = store.grains(Priority::Contents);
        if !grains.has_headroom() {
            return Ok(None);
        }
        Ok(Some(Self {
            grains,
            runs: Vector::with_capacity(4)?,
            dealt: 0,
            wanted: 0,
        }))
    }

    /// Announces a file of `len` bytes. If this returns true, the file must go to [`Self::fill`].
    pub(crate) fn expect(&mut self, len: usize) -> bool {
        let len = len as u64;
        let takes = len < BLOCK && sub_blocks_for(len) >= LEAST && could_pack(FileOffset(len));
        self.wanted += if takes { sub_blocks_for(len) } else { 0 };
        takes
    }

    /// Hands out up to `most` sub-blocks. Only the first run is searched for, and can be what the
    /// previous batch has left of a block. Later runs fill new blocks, and leave no gaps.
    fn deal(&mut self, most: u32) -> Result<Reservation<'a, P>> {
        if self
            .runs
            .last()
            .is_none_or(|run| run.grain().sub_blocks() == self.dealt)
        {
            let wanted = self.wanted.max(most);
            let run = match self.runs.is_empty() {
                true => self.first_run(most, wanted),
                false => self.grains.fresh_run(wanted.min(PER_BLOCK)),
            }?;
            self.runs.push(run.ok_or(Error::NoSpace)?)?;
            self.dealt = 0;
        }
        let part = self
            .runs
            .last_mut()
            .and_then(|run| run.part(self.dealt, most));
        let part = part.ok_or(Error::NoSpace)?;
        self.dealt += part.grain().sub_blocks();
        self.wanted = self.wanted.saturating_sub(part.grain().sub_blocks());
        Ok(part)
    }

    /// A run of up to `all` sub-blocks, or of up to `first` if its block has too few owners left.
    fn first_run(&self, first: u32, all: u32) -> Result<Option<Reservation<'a, P>>> {
        let Some(run) = self.grains.ready_run(1, all.min(PER_BLOCK - 1))? else {
            return Ok(None);
        };
        let count = run.grain().sub_blocks();
        if count <= first
            || self
                .grains
                .can_divide(&run, count.div_ceil(LEAST) as usize)?
        {
            return Ok(Some(run));
        }
        drop(run);
        self.grains.ready_run(1, first)
    }

    /// Stores the `contents` of an empty file in one run or two, and adds those to its `plan`.
    pub(crate) fn fill(
        &mut self,
        store: &Store<P>,
        plan: &mut Plan<'a, P>,
        contents: &[u8],
    ) -> Result {
        let mut done = 0;
        while let Some(rest @ [_, ..]) = contents.get(done..) {
            let count = sub_blocks_for(rest.len() as u64);
            let part = self.deal(count)?;
            let (offset, len) = (FileOffset(done as u64), part.grain().bytes() as usize);
            let these = rest.get(..len).unwrap_or(rest);
            store
                .journal()
                .fill_grain(&mut plan.contents, part.grain(), these)?;
            plan.push(MapChange::Map(offset, part))?;
            done += len;
        }
        Ok(())
    }
}
