// SPDX-License-Identifier: GPL-2.0

//! Dynamic inode allocation: taking and freeing numbers, slots and inode blocks.
//!
//! Searches are next-fit and bounded: if a few leaves show no free slot, a new inode block is taken
//! instead. Only when there is no block does a search go through the whole table.

use super::orphans::Listing;
use super::table::{edit, entry_at, index_of, lost_slot, place_of, staged, update, LEAF_TRIES};
use super::Inodes;
use crate::format::{
    Blocks, Grain, Inode, InodeNo, InodeSlot, MappedEntry, Node, Place, TableEntry, View, Volume,
    PER_BLOCK,
};
use crate::platform::{Platform, Vector};
use crate::store::{Account, Priority, Transaction};
use crate::{Error, Result};
use core::ops::Range;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

/// Where the searches of one lane resume. The lane's lock covers these cursors.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct SearchStarts {
    /// The entry to look at first for a free slot.
    vacant: AtomicU32,
    /// No index below this one is unused.
    gap: AtomicU32,
    /// The entry to look at first for a thinly used inode block.
    pub(crate) victim: AtomicU32,
    /// The entry to look at first for a slot to move an inode to.
    pub(crate) host: AtomicU32,
}

/// Takes the first vacant position of `entry`, and stores the entry over `at` of `leaf`.
fn occupy(mut entry: TableEntry, leaf: &mut Node, at: Range<usize>) -> Result<(TableEntry, u32)> {
    let position = entry.vacant().trailing_zeros() % PER_BLOCK;
    entry.taken |= 1 << position;
    entry.filled |= 1 << position;
    entry.splice_into(leaf, at).map(|()| (entry, position))
}

/// Frees the slot at `position` of `host`, and returns it.
fn vacate(host: &mut TableEntry, position: u32) -> Option<InodeSlot> {
    let slot = host.slot(position)?;
    host.filled &= !(1 << position);
    host.block = host.block.filter(|_| host.filled != 0);
    Some(slot)
}

impl<P: Platform> Inodes<P> {
    /// Takes a number and its slot from the transaction's lane.
    #[inline(never)]
    pub(crate) fn take_number(
        &self,
        transaction: &mut Transaction<'_, P>,
    ) -> Result<(InodeNo, InodeSlot)> {
        let cursor = self.cursors.shard(transaction.lane().0.into())?;
        // The lane's counts tell whether a search can succeed. The first lane also has the slot of
        // the number 0.
        let (lane, volume) = (transaction.lane(), self.volume());
        let state = transaction.state();
        let slots = u64::from(state.inode_blocks) * u64::from(PER_BLOCK);
        let has_vacancy = slots > state.inodes + u64::from(lane.0 == 0);
        let at_cursor = |leaf: &mut Node, at: Range<usize>| {
            let entry = (!at.is_empty()).then(|| entry_at(leaf, at.clone(), lane, volume));
            let entry = entry
                .transpose()?
                .map(|(entry, _)| entry)
                .filter(|it| it.vacant() != 0);
            entry.map(|entry| occupy(entry, leaf, at)).transpose()
        };
        let quick = has_vacancy.then(|| edit(transaction, cursor.vacant.load(Relaxed), at_cursor));
        let (entry, position) = match quick.transpose()?.flatten() {
            Some(taken) => taken,
            None => {
                let entry = Self::entry_with_vacancy(transaction, cursor, has_vacancy)?;
                cursor.vacant.store(entry.index, Relaxed);
                edit(transaction, entry.index, |leaf, at| occupy(entry, leaf, at))?
            }
        };
        transaction.state().inodes += 1;
        let slot = entry.slot(position).ok_or(Error::NoSpace)?;
        Ok((entry.number(position, &volume.superblock), slot))
    }

    /// An entry with a vacant slot: an existing one if the lane `may_have` any, or else a new one.
    #[inline(never)]
    fn entry_with_vacancy(
        transaction: &mut Transaction<'_, P>,
        cursor: &SearchStarts,
        may_have: bool,
    ) -> Result<TableEntry> {
        let search = |transaction: &mut Transaction<'_, P>, leaves| match may_have {
            true => {
                staged(transaction).next_fit::<P>(&cursor.vacant, leaves, |it| it.vacant() != 0)
            }
            false => Ok(None),
        };
        if let Some(entry) = search(transaction, LEAF_TRIES)? {
            return Ok(entry);
        }
        match Self::add_inode_block(transaction, cursor) {
            Err(Error::NoSpace) => search(transaction, usize::MAX)?.ok_or(Error::NoSpace),
            added => added,
        }
    }

    /// Takes a block for 32 more inodes, and returns its entry, which is not in the table yet.
    #[inline(never)]
    fn add_inode_block(
        transaction: &mut Transaction<'_, P>,
        cursor: &SearchStarts,
    ) -> Result<TableEntry> {
        let (lane, device) = (transaction.lane(), transaction.device());
        let room = transaction.grains(Priority::Contents).small_block()?;
        let index = staged(transaction).unused_index::<P>(&cursor.gap)?;
        let block = room.grain().blocks().first;
        let mut entry =
            TableEntry::new(lane, index, &device.volume().superblock).ok_or(Error::NoSpace)?;
        entry.block = Some(block);
        transaction.zero_for_metadata(block)?;
        transaction.claim(&mut Account::of_lane(lane), room)?;
        let blocks = &mut transaction.state().inode_blocks;
        *blocks = blocks.saturating_add(1);
        Ok(entry)
    }

    /// Frees `number` and its slot, and takes it out of the set of orphans.
    pub(crate) fn free_number(
        &self,
        transaction: &mut Transaction<'_, P>,
        number: InodeNo,
    ) -> Result {
        // The next file of this number must not find a notice about this one.
        self.locks.notice(number)?.withdraw(number);
        self.reassign(transaction, number, None)?;
        transaction
            .state()
            .newest_orphan
            .take_if(|newest| *newest == number);
        let inodes = &mut transaction.state().inodes;
        *inodes = inodes.saturating_sub(1);
        Ok(())
    }

    /// Records that `number` is at `to`, whose slot is marked filled, or nowhere. Frees the slot
    /// that it had, and the inode block if that empties it.
    pub(crate) fn reassign(
        &self,
        transaction: &mut Transaction<'_, P>,
        number: InodeNo,
        to: Option<Place>,
    ) -> Result {
        let (lane, index) = (transaction.lane(), index_of(transaction, number)?);
        let (volume, first_orphans) = (self.volume(), transaction.state().first_orphans);
        self.slots.forget(number);
        let (mut slot, mut listing) = (None, Listing::Unchanged);
        let (home, from) = edit(transaction, index, |leaf, mut at| {
            let (mut home, item) = entry_at(leaf, at.clone(), lane, volume)?;
            let from = place_of(number, &home, item, volume)?;
            if to.is_none() && !home.has_moved(number) {
                home.taken &= !TableEntry::bit(number);
            } else {
                (home, at) = Self::remap(leaf, at, number, to, volume)?;
            }
            if to.is_none() {
                listing = Listing::set(&mut home, number, false, first_orphans);
            }
            if from.index == index {
                slot = vacate(&mut home, from.position);
            }
            home.splice_into(leaf, at).map(|()| (home, from))
        })?;
        listing.link(transaction, index)?;

        let cursor = self.cursors.shard(lane.0.into())?;
        if home.is_unused() {
            cursor.gap.fetch_min(index, Relaxed);
        }
        let host = match from.index == index {
            true => home,
            false => update(transaction, from.index, &mut |host| {
                slot = vacate(host, from.position)
            })?,
        };
        let slot = slot.ok_or(lost_slot(lane))?;
        transaction.forget_changes(slot.0)?;
        Inode::erase(transaction, slot)?;
        if host.is_unused() {
            cursor.gap.fetch_min(host.index, Relaxed);
        }
        if host.block.is_some() {
            // A block that is being emptied should not draw new inodes.
            if to.is_none() {
                cursor.vacant.store(host.index, Relaxed);
            }
            return Ok(());
        }
        let blocks = &mut transaction.state().inode_blocks;
        *blocks = blocks.saturating_sub(1);
        transaction.free(
            &mut Account::of_lane(lane),
            Grain::Blocks(Blocks::one(slot.0.block())),
        )
    }

    /// Records in the item at `at` of `leaf` that `number` is at `to`. Returns the entry, and where
    /// the item is now.
    #[inline(never)]
    fn remap(
        leaf: &mut Node,
        at: Range<usize>,
        number: InodeNo,
        to: Option<Place>,
        volume: &Volume,
    ) -> Result<(TableEntry, Range<usize>)> {
        let (lane, rest) = (
            TableEntry::locate(number, &volume.superblock).0,
            leaf.items().len() - at.end,
        );
        let mut entry = MappedEntry::decode(
            leaf.items().get(at.clone()).unwrap_or_default(),
            lane,
            volume,
        )?;
        entry.set_place(number, to);
        entry.splice_into(leaf, at.clone())?;
        Ok((*entry, at.start..leaf.items().len() - rest))
    }
}
