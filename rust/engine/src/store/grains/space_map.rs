// SPDX-License-Identifier: GPL-2.0

//! Reporting the parts of a group that no inode and no lane owns.

use super::Grains;
use crate::format::{bits, BlockNo, Blocks, DividedBlock, Grain, Group, GroupNo, TableHeader};
use crate::format::{TableSlot, View, GROUP_BLOCKS};
use crate::platform::Platform;
use crate::space_map::{Piece, Purpose};
use crate::Result;
use core::ops::Range;

fn blocks(range: Range<u32>, purpose: Purpose) -> Piece {
    let count = range.len() as u32;
    Piece::new(
        Grain::Blocks(Blocks {
            first: BlockNo(range.start),
            count,
        }),
        purpose,
    )
}

impl<P: Platform> Grains<'_, P> {
    /// Reports the fixed structures, the sub-block table and the free space of group `no`.
    pub fn space_map(&self, no: GroupNo, report: &mut impl FnMut(Piece) -> Result) -> Result {
        let _holds = self.allocator.lock(no)?;
        let (group, base) = (Group::load(self.device(), no)?, no.block(0).0);
        let fixed = self.device().volume().superblock.fixed_ranges();
        for (range, purpose) in
            fixed
                .into_iter()
                .zip([Purpose::Journal, Purpose::Journal, Purpose::Tables])
        {
            let within = range.start.max(base)..range.end.min(base + GROUP_BLOCKS);
            if !within.is_empty() {
                report(blocks(within, purpose))?;
            }
        }
        for free in group.bitmap.free_ranges() {
            report(blocks(base + free.start..base + free.end, Purpose::Free))?;
        }
        for (index, table) in group.tables().into_iter().enumerate() {
            let Some(table) = table else { continue };
            report(blocks(table.0..table.0 + 1, Purpose::Tables))?;
            for line in bits(TableHeader::load(self.device(), table)?.present) {
                let entry = DividedBlock::load(self.device(), table, TableSlot::new(index, line))?;
                if let Some(spill) = entry.spill() {
                    Piece::report(Grain::Run(spill), Purpose::Tables, report)?;
                }
                if entry.free() > 0 {
                    Piece::report(
                        Grain::Run(entry.run(0..entry.free())),
                        Purpose::Free,
                        report,
                    )?;
                }
            }
        }
        Ok(())
    }
}
