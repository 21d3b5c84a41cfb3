// SPDX-License-Identifier: GPL-2.0

//! The runs that are kept in one divided block. Nearly every small file has a run, so one is
//! remembered in 8 bytes.

use grainfs_engine::format::{bit_range, BlockNo, DividedBlock, Run, TableSlot, PER_BLOCK};
use grainfs_engine::{InodeNo, Result};

/// Returns a bit for each sub-block of `run` in its block.
pub(super) fn mask(run: Run) -> u64 {
    bit_range(run.first.in_block(), run.count)
}

/// The owner of a run, above a byte each for the run's first sub-block and its count of them.
#[derive(Clone, Copy)]
struct OwnedRun(u64);

/// A divided block and its runs, which all name one line of the sub-block table.
pub(super) struct Divided {
    pub(super) block: BlockNo,
    pub(super) slot: TableSlot,
    pub(super) mirrored: bool,
    runs: Vec<OwnedRun>,
}

impl Divided {
    /// Returns the block that `run` lies in, without any runs.
    pub(super) fn around(run: Run) -> Self {
        Self {
            block: run.first.block(),
            slot: run.slot,
            mirrored: run.mirrored,
            runs: Vec::new(),
        }
    }

    fn runs(&self) -> impl Iterator<Item = (Run, InodeNo)> + '_ {
        self.runs.iter().map(|&OwnedRun(packed)| {
            let run = Run {
                first: self.block.sub_block((packed >> 8) as u8 as u32),
                count: packed as u8 as u32,
                slot: self.slot,
                mirrored: self.mirrored,
            };
            (run, InodeNo(packed >> 16))
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// Adds `run` of `owner`, which must lie in this block. Returns false if it conflicts with the
    /// other runs, or leaves no sub-block for the owners that spill.
    pub(super) fn add(&mut self, run: Run, owner: InodeNo) -> bool {
        let used = self.runs().fold(0, |used, (other, _)| used | mask(other));
        let leaves_room = !DividedBlock::spills(self.runs.len() + 1)
            || (used | mask(run)).count_ones() < PER_BLOCK;
        let fits = used & mask(run) == 0
            && leaves_room
            && (self.slot, self.mirrored) == (run.slot, run.mirrored);
        if fits {
            let place = run.first.in_block() << 8 | run.count;
            self.runs.push(OwnedRun(owner.0 << 16 | u64::from(place)));
        }
        fits
    }

    pub(super) fn remove(&mut self, run: Run) {
        let index = self.runs().position(|(other, _)| other == run);
        if let Some(index) = index {
            self.runs.remove(index);
        }
    }

    /// Returns the block's entry of the sub-block table, for the table block `table`.
    pub(super) fn entry(&self, table: BlockNo) -> Result<DividedBlock> {
        let mut entry = DividedBlock::empty(table, self.slot, self.block, self.mirrored);
        entry.add_all(self.runs()).map(|()| entry)
    }
}
