// SPDX-License-Identifier: GPL-2.0

//! Each lane's inode translation table: finding inodes through the old one, and making the new one.

use super::files::Files;
use super::inodes::Candidate;
use super::losses::Lost;
use super::tree::{item, Damage, Tree};
use super::Site;
use crate::check::inodes::replicas_of;
use crate::check::journal::check_heads;
use grainfs_engine::format::{BlockNo, Blocks, Grain, Head, Inode, InodeSlot, InodeTable, LaneNo};
use grainfs_engine::format::{
    LaneState, MappedEntry, Node, Place, Replicas, Schema, Superblock, TableEntry, View, BLOCK,
    PER_BLOCK,
};
use grainfs_engine::journal::{recover_for_repair, Device, RecoveredLane};
use grainfs_engine::platform::Platform;
use grainfs_engine::{Error, InodeNo, Result};
use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

/// A lane as it was found.
pub(super) struct Lane {
    pub(super) no: LaneNo,
    state: Option<LaneState>,
    /// If the lane's heads must be rewritten, a sequence number that theirs must be above.
    renumber_from: Option<u64>,
    table: Tree<InodeTable>,
    /// Whether the lane's table can be trusted to list all of the lane's inodes.
    pub(super) complete: bool,
    /// The inode numbers that the lane's table lists, but whose inodes are not where the table
    /// says.
    pub(super) unread: BTreeSet<InodeNo>,
    /// The lane's inode blocks, each with the index of its table entry if that is known.
    pub(super) blocks: BTreeMap<BlockNo, Option<u32>>,
}

/// A lane as the repair leaves it.
pub(super) struct NewLane {
    pub(super) no: LaneNo,
    pub(super) state: LaneState,
    /// The sequence number of the lane's first new head, if the heads must be rewritten.
    pub(super) first_head: Option<u64>,
    /// The lane's inode blocks, each with the mask of its free slots.
    pub(super) free_slots: Vec<(BlockNo, u32)>,
}

/// Returns the valid inodes that lie in `block`, each with its slot.
pub(super) fn inodes_in(
    view: &impl View,
    block: BlockNo,
) -> impl Iterator<Item = (Inode, InodeSlot)> + '_ {
    let load = move |slot| {
        Some((
            Inode::load(view, slot, Inode::number_in(view, slot).ok()?).ok()?,
            slot,
        ))
    };
    (0..PER_BLOCK).filter_map(move |position| load(InodeSlot(block.sub_block(position))))
}

/// Returns the lane that inode `number` belongs to, or `None` if no table can hold that number.
pub(super) fn lane_of(number: InodeNo, superblock: &Superblock) -> Option<LaneNo> {
    let (lane, index) = TableEntry::locate(number, superblock);
    TableEntry::new(lane, index, superblock)
        .filter(|_| number.is_valid())
        .map(|_| lane)
}

impl Lane {
    /// Recovers the journal, and reads the state of each lane. If the repair is `resumed`, a lane's
    /// table can be half old and half new, and is not trusted to be complete.
    pub(super) fn recover_all<P: Platform>(device: &Device<P>, resumed: bool) -> Result<Vec<Self>> {
        let recovered = recover_for_repair(device)?;
        let lane = |(found, no): (&RecoveredLane, LaneNo)| {
            // Only forged heads have such numbers. All lanes then start again from 0.
            let is_used_up = found.next_sequence >= Head::LIMIT / 4;
            let is_damaged = found.state.is_none() || check_heads(device, no).is_err();
            let renumber_from = if is_used_up { 0 } else { found.next_sequence };
            Self {
                no,
                state: found.state,
                renumber_from: (is_damaged || is_used_up).then_some(renumber_from),
                table: Tree::empty(InodeNo::of_lane(no)),
                complete: !resumed,
                unread: BTreeSet::new(),
                blocks: BTreeMap::new(),
            }
        };
        Ok(recovered.iter().zip((0..).map(LaneNo)).map(lane).collect())
    }

    /// Adds the inodes that the lane's table leads to, to the `candidates`. Inodes that cannot be
    /// read are added to the losses of `files`.
    pub(super) fn list_inodes(
        &mut self,
        site: &mut Site<'_>,
        files: &mut Files,
        candidates: &mut Vec<Candidate>,
    ) {
        let (owner, volume) = (InodeNo::of_lane(self.no), site.view.volume());
        self.table = Tree::salvage(site, owner, self.state.map(|state| state.table));
        let mut entries = BTreeMap::<u32, MappedEntry>::new();
        for item in self.table.items() {
            let Ok(entry) = MappedEntry::decode(item, self.no, volume) else {
                continue;
            };
            for (number, replica) in replicas_of(&entry, item, volume).flatten() {
                files.old_replicas.insert(number, replica);
            }
            entries.insert(entry.index, entry);
        }
        let slot_of = |entry: &MappedEntry, number| {
            entry
                .place(number)
                .and_then(|place| entries.get(&place.index)?.slot(place.position))
        };
        let load = |slot, number| {
            // The replica is asked for only if the slot is damaged.
            let is_damaged = Cell::new(false);
            let replica = || {
                is_damaged.set(true);
                let run = files.old_replicas.get(number)?;
                Some(run.first.address())
            };
            let inode = Inode::load_or(site.view, slot, number, &replica).ok()?;
            Some(Candidate {
                number,
                slot,
                changed: is_damaged.get().then(|| Box::new(inode)),
            })
        };
        // An inode block can be lost whole while its inodes survive in their replicas.
        let replicated = files.old_replicas.iter().filter_map(|(number, _)| {
            let (lane, index) = TableEntry::locate(number, &volume.superblock);
            let slot = slot_of(entries.get(&index).filter(|_| lane == self.no)?, number)?;
            load(slot, number).map(|_| slot.0.block())
        });
        let replicated: BTreeSet<BlockNo> = replicated.collect();
        for entry in entries.values() {
            let holds_inodes = |block: &BlockNo| {
                replicated.contains(block) || inodes_in(site.view, *block).next().is_some()
            };
            let block = entry
                .block
                .filter(holds_inodes)
                .filter(|&block| site.space.claim(Grain::Blocks(Blocks::one(block)), owner));
            self.blocks
                .extend(block.map(|block| (block, Some(entry.index))));
        }

        let mut listed = 0;
        self.complete &=
            self.table.damage == Damage::None && entries.len() == self.table.items().count();
        for (done, entry) in entries.values().enumerate() {
            (site.progress)("Reading the inodes", done, entries.len());
            for number in entry.numbers(entry.taken, &volume.superblock) {
                let slot = slot_of(entry, number);
                self.complete &= slot.is_some();
                let slot = slot.filter(|slot| self.blocks.contains_key(&slot.0.block()));
                match slot.and_then(|slot| load(slot, number)) {
                    Some(found) => candidates.push(found),
                    None => {
                        self.unread.insert(number);
                        let is_orphan = entry.orphans & TableEntry::bit(number) != 0
                            || self
                                .state
                                .is_some_and(|state| state.newest_orphan == Some(number));
                        files
                            .losses
                            .extend((!is_orphan).then_some((number, Lost::File)));
                    }
                }
                listed += 1;
            }
        }
        self.complete &= self.state.is_some_and(|state| state.inodes == listed);
    }

    /// Gives a slot to each of `members` that has none, and returns the mask of the filled slots of
    /// each of the lane's inode blocks.
    fn seat(
        &mut self,
        site: &mut Site<'_>,
        files: &mut Files,
        members: &[InodeNo],
    ) -> Result<BTreeMap<BlockNo, u32>> {
        let mut filled: BTreeMap<BlockNo, u32> =
            self.blocks.keys().map(|&block| (block, 0)).collect();
        for InodeSlot(slot) in members
            .iter()
            .filter_map(|&number| files.inodes[number].slot)
        {
            *filled.entry(slot.block()).or_default() |= 1 << slot.in_block();
        }
        let mut with_room: Vec<BlockNo> = filled.keys().rev().copied().collect();
        for &number in members {
            if files.inodes[number].slot.is_some() {
                continue;
            }
            with_room.truncate(
                with_room
                    .iter()
                    .rposition(|block| filled[block] != u32::MAX)
                    .map_or(0, |at| at + 1),
            );
            if with_room.is_empty() {
                let block = site.space.take_block(&site.old)?;
                site.writes
                    .fresh
                    .push((block.address(), vec![0; BLOCK as usize]));
                self.blocks.insert(block, None);
                with_room.push(block);
            }
            let block = with_room[with_room.len() - 1];
            let mask = filled.entry(block).or_default();
            let slot = InodeSlot(block.sub_block(mask.trailing_ones()));
            files.inodes.seat(number, slot);
            *mask |= 1 << mask.trailing_ones();
        }
        for (&block, _) in filled.iter().filter(|(_, &mask)| mask == 0) {
            self.blocks.remove(&block);
            site.space.give_up(Grain::Blocks(Blocks::one(block)));
        }
        filled.retain(|_, mask| *mask != 0);
        Ok(filled)
    }

    /// Returns the index of the table entry of each inode block. A block with no entry gets the
    /// entry of an inode that sits at its number's own position in the block, or else any unused
    /// entry.
    fn indexes(
        &mut self,
        homes: impl Iterator<Item = (InodeNo, InodeSlot)>,
        superblock: &Superblock,
    ) -> BTreeMap<BlockNo, u32> {
        let mut taken: BTreeSet<u32> = self.blocks.values().flatten().copied().collect();
        for (number, InodeSlot(slot)) in
            homes.filter(|(number, slot)| number.in_entry() == slot.0.in_block())
        {
            let (index, known) = (
                TableEntry::locate(number, superblock).1,
                self.blocks.entry(slot.block()).or_default(),
            );
            if known.is_none() && taken.insert(index) {
                *known = Some(index);
            }
        }
        let mut unused = (0..).filter(|index| !taken.contains(index));
        self.blocks
            .iter()
            .filter_map(|(&block, index)| Some((block, index.or_else(|| unused.next())?)))
            .collect()
    }

    /// Returns the entries that the lane's table should have.
    fn entries(
        &mut self,
        site: &mut Site<'_>,
        files: &mut Files,
        members: &[InodeNo],
    ) -> Result<BTreeMap<u32, MappedEntry>> {
        let (filled, superblock) = (
            self.seat(site, files, members)?,
            &site.view.volume().superblock,
        );
        let seated = || {
            members
                .iter()
                .filter_map(|&number| Some((number, files.inodes[number].slot?)))
        };
        let (indexes, mut entries) = (self.indexes(seated(), superblock), BTreeMap::new());
        let empty = |index| MappedEntry::new(self.no, index, superblock).ok_or(Error::NoSpace);
        for (&block, &index) in &indexes {
            let entry = entries.entry(index).or_insert(empty(index)?);
            (entry.block, entry.filled) = (Some(block), filled[&block]);
        }
        for (number, InodeSlot(slot)) in seated() {
            let index = TableEntry::locate(number, superblock).1;
            let entry = entries.entry(index).or_insert(empty(index)?);
            entry.set_place(
                number,
                Some(Place {
                    index: indexes[&slot.block()],
                    position: slot.in_block(),
                }),
            );
            entry.orphans |= if files.inodes[number].is_orphan {
                TableEntry::bit(number)
            } else {
                0
            };
        }
        let mut listed: Vec<&mut MappedEntry> = entries
            .values_mut()
            .filter(|entry| entry.orphans != 0)
            .collect();
        for at in 1..listed.len() {
            (listed[at - 1].next, listed[at].previous) =
                (Some(listed[at].index), Some(listed[at - 1].index));
        }
        Ok(entries)
    }

    fn rebuild(
        mut self,
        site: &mut Site<'_>,
        files: &mut Files,
        members: &[InodeNo],
    ) -> Result<NewLane> {
        let entries = self.entries(site, files, members)?;
        let superblock = &site.view.volume().superblock;
        let encode = |entry: &MappedEntry, node: &mut Node| {
            entry.splice_into(node, 0..0)?;
            let mut numbers = entry.numbers(entry.taken, superblock);
            numbers.try_for_each(|it| {
                let replica = files.replicas.get(it).copied();
                Replicas::set(node, 0..node.items().len(), it, replica)
            })
        };
        let encoded = entries
            .iter()
            .map(|(&index, entry)| Ok((index.into(), item(|it| encode(entry, it))?)));
        let mut missing: BTreeMap<u64, Vec<u8>> = encoded.collect::<Result<_>>()?;
        self.table.retain(site, |site, old| {
            let key = InodeTable::key(old, site.view.volume());
            let fits = missing.get(&key).is_some_and(|new| new.len() == old.len());
            fits && missing
                .remove(&key)
                .map(|new| old.copy_from_slice(&new))
                .is_some()
        });
        self.table.insert(site, missing.into_values().collect());

        let free_slots: Vec<_> = entries
            .values()
            .filter_map(|entry| Some((entry.block?, entry.free_slots())))
            .collect();
        let state = LaneState {
            inode_blocks: free_slots.len() as u32,
            inodes: members.len() as u64,
            table: self.table.save(site)?.0,
            first_orphans: entries
                .values()
                .find(|entry| entry.orphans != 0)
                .map(|entry| entry.index),
            ..LaneState::EMPTY
        };
        // An inode's generation is the sequence number of a head, so the new heads start above
        // every generation, and no new file repeats one.
        let generations = members
            .iter()
            .map(|&number| files.inodes[number].generation.into());
        let first_head = self
            .renumber_from
            .map(|highest| generations.fold(highest, u64::max) + 1);
        Ok(NewLane {
            no: self.no,
            state,
            first_head,
            free_slots,
        })
    }
}

/// Gives the new `files` slots, and makes each table list the files of its lane.
pub(super) fn rebuild(
    site: &mut Site<'_>,
    lanes: Vec<Lane>,
    files: &mut Files,
) -> Result<Vec<NewLane>> {
    let mut members = vec![Vec::new(); lanes.len()];
    for (number, _) in files.inodes.iter() {
        members[TableEntry::locate(number, &site.view.volume().superblock)
            .0
             .0 as usize]
            .push(number);
    }
    lanes
        .into_iter()
        .zip(members)
        .map(|(lane, members)| lane.rebuild(site, files, &members))
        .collect()
}
