// SPDX-License-Identifier: GPL-2.0

//! What is left of the block bitmap and the sub-block table. They are only hints: of where to look
//! for what nothing points to any more, and of what a later repair would still want to read.

use super::Progress;
use grainfs_engine::format::{
    bits, BlockNo, Blocks, DividedBlock, Group, GroupNo, Run, TableHeader, TableSlot, View,
};
use grainfs_engine::InodeNo;
use std::collections::HashMap;

pub(super) struct OldSpace {
    /// The descriptor of each group, or `None` if it is damaged.
    groups: Vec<Option<Group>>,
    /// The runs that the sub-block table lists, sorted by their owners.
    runs: Vec<(Run, InodeNo)>,
    /// The sub-block that holds the spilled owners of a divided block.
    spills: HashMap<BlockNo, Run>,
}

impl OldSpace {
    pub(super) fn read(view: &impl View, progress: Progress<'_>) -> Self {
        let count = view.volume().superblock.groups();
        let mut old = Self {
            groups: Vec::new(),
            runs: Vec::new(),
            spills: HashMap::new(),
        };
        for no in 0..count {
            progress("Reading the tables", no as usize, count as usize);
            let group = Group::load(view, GroupNo(no)).ok();
            for (index, table) in group.iter().flat_map(|group| group.tables()).enumerate() {
                table.inspect(|&table| old.read_table(view, index, table));
            }
            old.groups.push(group);
        }
        old.runs.sort_by_key(|&(_, owner)| owner);
        old
    }

    fn read_table(&mut self, view: &impl View, index: usize, table: BlockNo) {
        let present = TableHeader::load(view, table).map_or(0, |header| header.present);
        for entry in bits(present)
            .flat_map(|line| DividedBlock::load(view, table, TableSlot::new(index, line)))
        {
            self.runs.extend(entry.runs());
            self.spills
                .extend(entry.spill().map(|run| (entry.block, run)));
        }
    }

    fn group(&self, no: GroupNo) -> Option<&Group> {
        self.groups[no.0 as usize].as_ref()
    }

    /// Whether none of `blocks` is known to have been free.
    pub(super) fn may_be_used(&self, blocks: Blocks) -> bool {
        blocks.by_group().all(|Blocks { first, count }| {
            let range = first.in_group()..first.in_group() + count;
            self.group(first.group())
                .is_none_or(|group| group.bitmap.all(range, true))
        })
    }

    pub(super) fn owners(&self) -> impl Iterator<Item = InodeNo> + '_ {
        self.runs
            .chunk_by(|(_, one), (_, next)| one == next)
            .map(|runs| runs[0].1)
    }

    pub(super) fn runs_of(&self, owner: InodeNo) -> impl Iterator<Item = Run> + '_ {
        let from = self.runs.partition_point(|&(_, its)| its < owner);
        self.runs[from..]
            .iter()
            .take_while(move |&&(_, its)| its == owner)
            .map(|&(run, _)| run)
    }

    pub(super) fn table(&self, no: GroupNo, index: usize) -> Option<BlockNo> {
        self.group(no)?.table(index)
    }

    pub(super) fn is_table(&self, block: BlockNo) -> bool {
        self.group(block.group())
            .is_some_and(|group| group.tables().contains(&Some(block)))
    }

    pub(super) fn spill(&self, block: BlockNo) -> Option<Run> {
        self.spills.get(&block).copied()
    }
}
