// SPDX-License-Identifier: GPL-2.0

//! Writing a repair in an order that lets a later repair take over at any point, with no further
//! loss.
//!
//! 1. The superblocks are marked as under repair, which keeps the kernel from writing.
//! 2. New nodes go where nothing that was salvaged lies.
//! 3. The lanes' heads, leaves and inodes change, in transactions. After each, a file's inode leads
//!    to its old trees or to its new ones, and both are intact.
//! 4. The bitmap and the sub-block table are written. Until now, the old ones were hints that a
//!    later repair would need to redo step 3.
//! 5. The mark is removed from the superblocks.

use super::{Progress, RepairPlan};
use grainfs_engine::format::{
    bits, Features, Inode, InodeSlot, LaneNo, Stage, Superblock, View, Volume, LOG_BYTES,
};
use grainfs_engine::journal::{format_lane, Device, Journal};
use grainfs_engine::platform::{Medium, Platform};
use grainfs_engine::Result;

/// The most structures that are written in one transaction.
const BATCH: usize = 128;

type Write = (u64, Vec<u8>);

#[derive(Default)]
pub(super) struct Writes {
    /// The writes to grains that nothing points to yet.
    pub(super) fresh: Vec<Write>,
    pub(super) in_place: Vec<Write>,
}

/// Collects the writes of the structures that differ from what is on the medium.
pub(super) struct Changes<'a, V> {
    view: &'a V,
    pub(super) writes: Vec<Write>,
}

impl<'a, V> Changes<'a, V> {
    pub(super) fn of(view: &'a V) -> Self {
        Self {
            view,
            writes: Vec::new(),
        }
    }
}

impl<V: View> View for Changes<'_, V> {
    fn volume(&self) -> &Volume {
        self.view.volume()
    }

    fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        self.view.read(address, buffer)
    }
}

impl<V: View> Stage for Changes<'_, V> {
    fn stage(&mut self, address: u64, bytes: &[u8]) -> Result {
        let mut old = vec![0; bytes.len()];
        self.view.read(address, &mut old)?;
        self.writes
            .extend((old != bytes).then(|| (address, bytes.to_vec())));
        Ok(())
    }
}

pub(super) fn apply<P: Platform>(
    device: Device<P>,
    plan: &RepairPlan,
    progress: Progress<'_>,
) -> Result {
    mark(&device, plan, Features::UNFINISHED_REPAIR)?;
    write_all(device.medium(), &plan.writes.fresh)?;
    let journal = switch_lanes(device, plan)?;
    commit_all(&journal, &changed_files(journal.device(), plan, progress)?)?;
    // No replay may come after the writes that bypass the journal.
    journal.checkpoint()?;

    let mut changes = Changes::of(journal.device());
    for &(block, free) in plan.lanes.iter().flat_map(|lane| &lane.free_slots) {
        bits(free.into()).try_for_each(|position| {
            Inode::erase(&mut changes, InodeSlot(block.sub_block(position)))
        })?;
    }
    plan.space.save(&mut changes, |done, all| {
        progress("Writing the tables", done, all)
    })?;
    write_all(journal.device().medium(), &changes.writes)?;
    mark(journal.device(), plan, 0)
}

/// Writes both superblocks with the features that `plan` needs, plus the read-only-compat
/// `features`. They are written one at a time, a damaged one first, so that a crash leaves one
/// intact.
fn mark<P: Platform>(device: &Device<P>, plan: &RepairPlan, features: u64) -> Result {
    let (medium, mut superblock) = (device.medium(), device.volume().superblock.clone());
    superblock.features.read_only_compat |= features;
    if plan.files.records_lost_contents {
        superblock.features.incompat |= Features::LOST_CONTENTS;
    }
    let mut blocks = [Superblock::SPARE, Superblock::PRIMARY];
    blocks.sort_by_cached_key(|&block| Superblock::load(medium, block, P::crc32c).is_ok());
    blocks.into_iter().try_for_each(|block| {
        superblock
            .save(medium, block, P::crc32c)
            .and_then(|()| medium.fence())
    })
}

fn write_all(medium: &impl Medium, writes: &[Write]) -> Result {
    writes
        .iter()
        .try_for_each(|(address, bytes)| medium.write(*address, bytes))?;
    medium.fence()
}

fn switch_lanes<P: Platform>(device: Device<P>, plan: &RepairPlan) -> Result<Journal<P, ()>> {
    let mut states: Vec<_> = plan.lanes.iter().map(|lane| lane.state).collect();
    states[0] = plan
        .space
        .counted_in(states[0], &device.volume().superblock);
    for (lane, state) in plan.lanes.iter().zip(&states) {
        lane.first_head
            .map_or(Ok(()), |first| format_lane(&device, lane.no, first, state))?;
    }
    device.medium().fence()?;
    let journal = Journal::open(device, || Ok(()))?;
    journal.set_writable(true)?;
    for (lane, state) in plan.lanes.iter().zip(states) {
        let mut transaction = journal.begin(lane.no)?;
        *transaction.state() = state;
        transaction.commit_and_wait()?;
    }
    Ok(journal)
}

fn changed_files(
    view: &impl View,
    plan: &RepairPlan,
    progress: Progress<'_>,
) -> Result<Vec<Write>> {
    let (mut changes, files) = (Changes::of(view), &plan.files);
    let (all, leading) = (
        files.inodes.iter().map(|(number, _)| number),
        &files.leading,
    );
    let others = all.filter(|number| !leading.contains(number));
    let count = files.inodes.iter().count();
    for (done, number) in leading.iter().copied().chain(others).enumerate() {
        progress("Writing the inodes", done, count);
        let Some(slot) = files.inodes[number].slot else {
            continue;
        };
        let inode = || files.inodes.load(view, number);
        match files.replicas.get(number) {
            // The replica of an unchanged inode can be new or damaged.
            Some(replica) => inode()?.save_twice(&mut changes, slot, replica.first.address())?,
            None if files.inodes.is_changed(number) => inode()?.save(&mut changes, slot)?,
            None => {}
        }
    }
    plan.label.save(&mut changes)?;
    plan.data_table
        .as_ref()
        .map_or(Ok(()), |table| table.save(&mut changes))?;
    changes.writes.extend_from_slice(&plan.writes.in_place);
    Ok(changes.writes)
}

fn commit_all<P: Platform>(journal: &Journal<P, ()>, mut writes: &[Write]) -> Result {
    while !writes.is_empty() {
        let (mut transaction, mut count) = (journal.begin(LaneNo(0))?, 0);
        while count < writes.len().min(BATCH) && transaction.log_bound() < LOG_BYTES / 2 {
            transaction.stage(writes[count].0, &writes[count].1)?;
            count += 1;
        }
        transaction.commit_and_wait()?;
        writes = &writes[count..];
    }
    Ok(())
}
