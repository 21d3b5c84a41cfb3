// SPDX-License-Identifier: GPL-2.0

//! Checking the block bitmap, the sub-block table and the free counts against the grains in use.

use super::data_claims::DataClaims;
use super::Report;
use grainfs_engine::format::{
    bits, BlockBitmap, BlockNo, Blocks, DividedBlock, Grain, Group, GroupNo, Run,
};
use grainfs_engine::format::{
    holds, Superblock, TableHeader, TableSlot, View, GROUP_BLOCKS, SUB_BLOCK,
};
use grainfs_engine::platform::Platform;
use grainfs_engine::store::Store;
use grainfs_engine::{InodeNo, Result, Structure};
use std::collections::HashMap;

/// The grains that something points to.
pub(super) struct Claims {
    /// The claimed blocks of each group.
    blocks: Vec<BlockBitmap>,
    /// The claimed runs of each divided block, with their owners.
    runs: HashMap<BlockNo, Vec<(Run, InodeNo)>>,
    pub(super) data: DataClaims,
}

impl Claims {
    pub(super) fn new(superblock: &Superblock) -> Self {
        let groups =
            (0..superblock.groups()).map(|no| Group::empty(GroupNo(no), superblock).bitmap);
        Self {
            blocks: groups.collect(),
            runs: HashMap::new(),
            data: DataClaims::new(superblock),
        }
    }

    /// Records that `structure`, which belongs to `owner`, points to `grain`. Fails if the grain is
    /// already claimed. The failure ends the caller's walk, so no image can make a check visit more
    /// than the device holds.
    pub(super) fn add(&mut self, grain: Grain, owner: InodeNo, structure: Structure) -> Result {
        let Grain::Run(run) = grain else {
            return self.add_blocks(grain.blocks(), structure);
        };
        match self
            .runs
            .get(&run.first.block())
            .and_then(|runs| runs.first())
        {
            None => self.add_blocks(grain.blocks(), structure),
            Some((first, _)) => structure.require(
                first.mirrored == run.mirrored,
                "it is mirrored unlike its block",
            ),
        }?;
        let runs = self.runs.entry(run.first.block()).or_default();
        let apart = |other: &Run| {
            other.end_in_block() <= run.first.in_block()
                || run.end_in_block() <= other.first.in_block()
        };
        structure.require(
            runs.iter().all(|(other, _)| apart(other)),
            "it shares a sub-block with something else",
        )?;
        runs.push((run, owner));
        Ok(())
    }

    fn add_blocks(&mut self, blocks: Blocks, structure: Structure) -> Result {
        for Blocks { first, count } in blocks.by_group() {
            let bitmap = &mut self.blocks[first.group().0 as usize];
            let range = first.in_group()..first.in_group() + count;
            structure.require(
                bitmap.all(range.clone(), false),
                "it shares a block with something else",
            )?;
            bitmap.set(range, true);
        }
        Ok(())
    }

    pub(super) fn check<P: Platform>(mut self, store: &Store<P>, report: &mut Report) {
        let (view, superblock) = (store.device(), &store.device().volume().superblock);
        let (mut free_blocks, mut free_sub_blocks, mut divided_blocks) = (0, 0, 0);
        for no in (0..superblock.groups()).map(GroupNo) {
            let Some(group) = report.note(Group::load(view, no)) else {
                continue;
            };
            for (index, table) in group
                .tables()
                .iter()
                .enumerate()
                .filter_map(|(index, table)| Some((index, (*table)?)))
            {
                let outcome = self.check_table(view, index, table, report);
                let (divided, free) = report.note(outcome).unwrap_or_default();
                divided_blocks += divided;
                free_sub_blocks += free;
            }
            self.check_bitmap(&group, report);
            free_blocks += group.bitmap.free();
        }
        let mut unlisted: Vec<BlockNo> = self.runs.into_keys().collect();
        unlisted.sort_unstable();
        for block in unlisted {
            report.problem(format_args!(
                "block {} holds runs, but is not in the sub-block table",
                block.0
            ));
        }
        if let Some(counts) = report.note(store.counts()) {
            report.compare(
                "the count of used blocks",
                counts.used_blocks,
                superblock.blocks() - free_blocks,
            );
            report.compare(
                "the count of divided blocks",
                counts.divided_blocks,
                divided_blocks,
            );
            report.compare(
                "the count of free sub-blocks",
                counts.free_sub_blocks,
                free_sub_blocks,
            );
        }
    }

    /// Checks `table`, the sub-block table block at `index` of its group. Returns the number of
    /// divided blocks that it lists, and the number of their free sub-blocks.
    fn check_table(
        &mut self,
        view: &impl View,
        index: usize,
        table: BlockNo,
        report: &mut Report,
    ) -> Result<(u32, u64)> {
        self.add_blocks(Blocks::one(table), Structure::SubBlockTable(table))?;
        let header = TableHeader::load(view, table)?;
        let mut free = 0;
        for slot in bits(header.present).map(|line| TableSlot::new(index, line)) {
            let Some(entry) = report.note(DividedBlock::load(view, table, slot)) else {
                continue;
            };
            let block = entry.block.0;
            let marked = header.with_room(entry.mirrored) & slot.bit() != 0;
            if header.with_room(!entry.mirrored) & slot.bit() != 0 {
                report.problem(format_args!(
                    "divided block {block} is marked as of the wrong kind"
                ));
            }
            if let Some(mirror) = entry.spill().and_then(|run| Grain::Run(run).mirror()) {
                let mut first = [0; SUB_BLOCK as usize];
                if view.read(mirror.first, &mut first).is_err()
                    || !holds(view, mirror.second, &first)
                {
                    report.problem(format_args!(
                        "a copy of the owners in block {block} is damaged"
                    ));
                }
            }
            report.compare(
                format_args!("the mark for room in divided block {block}"),
                marked,
                entry.is_partial(),
            );
            let mut claimed = self.runs.remove(&entry.block).unwrap_or_default();
            claimed.sort_unstable_by_key(|(run, _)| run.first);
            if !entry.runs().eq(claimed) {
                report.problem(format_args!(
                    "the runs and owners listed for divided block {block} are not those in use"
                ));
            }
            free += u64::from(entry.free());
        }
        Ok((header.present.count_ones(), free))
    }

    fn check_bitmap(&self, group: &Group, report: &mut Report) {
        let claimed = &self.blocks[group.no.0 as usize];
        for (problem, first, count) in differences(&group.bitmap, claimed) {
            let first = group.no.block(first).0;
            report.problem(format_args!(
                "{count} blocks from block {first} on are {problem}"
            ));
        }
    }
}

/// Compares the `marked` bitmap with the `claimed` one. For each kind of difference, yields a
/// description, the first position that differs, and the number of such positions.
pub(super) fn differences<'a>(
    marked: &'a BlockBitmap,
    claimed: &'a BlockBitmap,
) -> impl Iterator<Item = (&'static str, u32, usize)> + 'a {
    let ways = [
        (true, "marked used, but nothing points to them"),
        (false, "in use, but marked free"),
    ];
    ways.into_iter()
        .filter(move |_| marked != claimed)
        .filter_map(|(used, problem)| {
            let mut wrong = (0..GROUP_BLOCKS)
                .filter(|&at| marked.all(at..at + 1, used) && claimed.all(at..at + 1, !used));
            Some((problem, wrong.next()?, 1 + wrong.count()))
        })
}
