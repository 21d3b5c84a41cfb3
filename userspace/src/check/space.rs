// SPDX-License-Identifier: GPL-2.0

//! Checking the block bitmap, the sub-block table and the free counts against the grains in use.

use super::data_claims::DataClaims;
use super::references::Sharing;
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
use std::hash::{BuildHasher, RandomState};

/// The runs that are claimed in one divided block.
#[derive(Clone, Copy, Default)]
struct ClaimedRuns {
    /// A bit for each claimed sub-block.
    used: u32,
    mirrored: bool,
    /// The sum of the [digests](Claims::digest) of the runs, which stands in for a list of them.
    digest: u64,
}

/// The grains that something points to.
pub(super) struct Claims {
    /// The claimed blocks of each group.
    blocks: Vec<BlockBitmap>,
    /// For each group, the claimed runs of each block, or nothing if the group has no run.
    runs: Vec<Vec<ClaimedRuns>>,
    /// The key of the digests. It is random, so no image can be made to give equal sums for
    /// different runs, and chance does that once in 2^64 times.
    key: RandomState,
    pub(super) data: DataClaims,
    pub(super) sharing: Sharing,
}

impl Claims {
    pub(super) fn new(superblock: &Superblock) -> Self {
        let groups =
            (0..superblock.groups()).map(|no| Group::empty(GroupNo(no), superblock).bitmap);
        Self {
            blocks: groups.collect(),
            runs: vec![Vec::new(); superblock.groups() as usize],
            key: RandomState::new(),
            data: DataClaims::new(superblock),
            sharing: Sharing::default(),
        }
    }

    /// Records that `structure`, which belongs to `owner`, points to `grain`. Fails if the grain is
    /// already claimed. The failure ends the caller's walk, so no image can make a check visit more
    /// than the device holds.
    pub(super) fn add(&mut self, grain: Grain, owner: InodeNo, structure: Structure) -> Result {
        let Grain::Run(run) = grain else {
            return self.add_blocks(grain.blocks(), structure);
        };
        let claimed = *self.runs_in(run.first.block());
        match claimed.used {
            0 => self.add_blocks(grain.blocks(), structure),
            _ => structure.require(
                claimed.mirrored == run.mirrored,
                "it is mirrored unlike its block",
            ),
        }?;
        let wanted = ((1u64 << run.end_in_block()) - (1 << run.first.in_block())) as u32;
        structure.require(
            claimed.used & wanted == 0,
            "it shares a sub-block with something else",
        )?;
        *self.runs_in(run.first.block()) = ClaimedRuns {
            used: claimed.used | wanted,
            mirrored: run.mirrored,
            digest: claimed.digest.wrapping_add(self.digest((run, owner))),
        };
        Ok(())
    }

    fn runs_in(&mut self, block: BlockNo) -> &mut ClaimedRuns {
        let group = &mut self.runs[block.group().0 as usize];
        if group.is_empty() {
            *group = vec![ClaimedRuns::default(); GROUP_BLOCKS as usize];
        }
        &mut group[block.in_group() as usize]
    }

    /// A hash of all that is known of a run within its block, and of its owner. They are packed
    /// into one word, which is much quicker to hash than five.
    fn digest(&self, (run, owner): (Run, InodeNo)) -> u64 {
        let place = run.slot.number() << 12 | run.count << 6 | run.first.in_block() << 1;
        self.key
            .hash_one(owner.0 << 24 | u64::from(place | u32::from(run.mirrored)))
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
        let unlisted = self.runs.iter().zip(0..).flat_map(|(group, no)| {
            let claimed = group.iter().zip(0..).filter(|(runs, _)| runs.used != 0);
            claimed.map(move |(_, index)| GroupNo(no).block(index))
        });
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
            let claimed = std::mem::take(self.runs_in(entry.block));
            let listed = entry.runs().map(|run| self.digest(run));
            if listed.fold(0, u64::wrapping_add) != claimed.digest {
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
