// SPDX-License-Identifier: GPL-2.0

//! Dynamic inode allocation, with the inode translation table.
//!
//! A lane's part of the table is read and changed under that lane's lock. Searches are next-fit and
//! bounded: if a few leaves show no free slot, a new inode block is taken instead. Only when there
//! is no block does a search go through the whole table.

use super::orphans::Listing;
use super::{Objects, Transaction};
use crate::format::{items, Blocks, Grain, Inode, InodeNo, InodeSlot, InodeTable, LaneNo};
use crate::format::{
    MappedEntry, Node, Place, Root, Run, TableEntry, Twins, View, Volume, BLOCK, PER_BLOCK,
};
use crate::journal::Device;
use crate::platform::{Platform, Vector};
use crate::stack::apart;
use crate::store::tree::{self, Tree};
use crate::store::{Account, Priority};
use crate::{Error, Result, Structure};
use core::ops::Range;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// The leaves that a bounded search looks at.
pub(super) const LEAF_TRIES: usize = 4;

/// Where the searches of one lane go on. Its lock covers them.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Cursor {
    /// The entry to look at first for a free slot.
    vacant: AtomicU32,
    /// No index below this one is unused.
    gap: AtomicU32,
    /// The entry to look at first for a thinly used inode block.
    pub(super) victim: AtomicU32,
    /// The entry to look at first for a slot to move an inode to.
    pub(super) host: AtomicU32,
}

fn lost_slot(lane: LaneNo) -> Error {
    Structure::InodeTable(lane).invalid("the indirection map names a free slot")
}

/// Where `number` is, by its entry `home`, which was decoded from `item`.
fn place_of(number: InodeNo, home: &TableEntry, item: &[u8], volume: &Volume) -> Result<Place> {
    if home.at_home() & TableEntry::bit(number) != 0 {
        return Ok(home.home(number));
    }
    apart(|| MappedEntry::decode(item, home.lane, volume)?.place(number).ok_or(Error::NotFound))
}

/// One lane's table, to be read.
pub(super) struct Table<'a, V> {
    view: &'a V,
    lane: LaneNo,
    root: Root,
}

impl<'a, V: View> Table<'a, V> {
    pub(super) fn new(view: &'a V, lane: LaneNo, root: Root) -> Self {
        Self { view, lane, root }
    }

    pub(super) fn tree(&self) -> Tree<'_, InodeTable> {
        Tree::new(&self.root, InodeNo::of_lane(self.lane))
    }

    pub(super) fn decode(&self, item: &[u8]) -> Result<TableEntry> {
        TableEntry::decode(item, self.lane, self.view.volume())
    }

    /// Calls `read` with the item of `index`, if there is one.
    fn with_item<T>(&self, index: u32, read: impl FnOnce(&[u8]) -> Result<T>) -> Result<Option<T>> {
        self.tree().with_leaf(self.view, index.into(), |leaf| {
            let at = tree::position::<InodeTable>(leaf.items, index.into(), self.view.volume());
            leaf.items.get(at).filter(|item| !item.is_empty()).map(read).transpose()
        })
    }

    pub(super) fn get(&self, index: u32) -> Result<Option<TableEntry>> {
        self.with_item(index, |item| self.decode(item))
    }

    /// The twin of inode `number` of this lane.
    pub(super) fn twin(&self, number: InodeNo) -> Result<Option<Run>> {
        let (_, index) = TableEntry::locate(number, &self.view.volume().superblock);
        Ok(self.with_item(index, |item| Twins::of(item).get(number, self.view.volume()))?.flatten())
    }

    /// The entry of inode `number` of this lane, and where that inode is.
    pub(super) fn find(&self, number: InodeNo) -> Result<(TableEntry, Place, InodeSlot)> {
        let (_, index) = TableEntry::locate(number, &self.view.volume().superblock);
        let found = self.with_item(index, |item| {
            let home = self.decode(item)?;
            Ok((home, place_of(number, &home, item, self.view.volume())?))
        })?;
        let (home, place) = found.ok_or(Error::NotFound)?;
        let slot = match place.index == index {
            true => home.slot(place.position),
            false => self.get(place.index)?.and_then(|host| host.slot(place.position)),
        };
        Ok((home, place, slot.ok_or(lost_slot(self.lane))?))
    }

    /// Shows `accept` the entries from index `from` on, in up to `leaves` leaves, until it takes one.
    pub(super) fn scan<P: Platform>(
        &self,
        from: u32,
        leaves: usize,
        mut accept: impl FnMut(&TableEntry) -> bool,
    ) -> Result<Scan> {
        let mut key = u64::from(from);
        for _ in 0..leaves {
            let (found, next) = self.tree().with_leaf(self.view, key, |leaf| {
                for (_, item) in items::<InodeTable>(leaf.items, 0) {
                    if self.tree().key_in(&leaf, item, self.view.volume())? >= key {
                        let entry = self.decode(item)?;
                        if accept(&entry) {
                            return Ok((Some(entry), None));
                        }
                    }
                }
                Ok((None, leaf.next()))
            })?;
            match (found, next) {
                (Some(entry), _) => return Ok(Scan::Found(entry)),
                (None, Some(next)) => key = next,
                (None, None) => return Ok(Scan::End),
            }
            P::relax();
        }
        Ok(Scan::Paused(key as u32))
    }

    /// Next-fit: an entry that is `wanted`, in up to `leaves` leaves from `cursor` on or from the start.
    pub(super) fn next_fit<P: Platform>(
        &self,
        cursor: &AtomicU32,
        leaves: usize,
        wanted: impl Fn(&TableEntry) -> bool,
    ) -> Result<Option<TableEntry>> {
        for from in [cursor.load(Relaxed), 0] {
            match self.scan::<P>(from, leaves, &wanted)? {
                Scan::Found(entry) => return Ok(Some(entry)),
                Scan::Paused(next) => {
                    cursor.store(next, Relaxed);
                    break;
                }
                Scan::End => cursor.store(0, Relaxed),
            }
        }
        Ok(None)
    }

    /// An index without an entry: the lowest, if that is quickly found, so numbers stay small.
    fn unused_index<P: Platform>(&self, gap: &AtomicU32) -> Result<u32> {
        let mut expected = gap.load(Relaxed);
        let scan = self.scan::<P>(expected, LEAF_TRIES, |entry| {
            let follows = entry.index == expected;
            expected += u32::from(follows);
            !follows
        })?;
        gap.store(expected, Relaxed);
        if !matches!(scan, Scan::Paused(_)) {
            return Ok(expected);
        }
        let last = self.tree().below(self.view, u64::MAX, |item| self.decode(item))?;
        Ok(last.map_or(0, |entry| entry.index + 1))
    }
}

pub(super) enum Scan {
    Found(TableEntry),
    /// The leaves ran out before this index.
    Paused(u32),
    End,
}

/// The table of the lane of `transaction`, as that would leave it.
pub(super) fn staged<'t, 'a, P: Platform>(
    transaction: &'t mut Transaction<'a, P>,
) -> Table<'t, Transaction<'a, P>> {
    let root = transaction.state().table;
    Table::new(transaction, transaction.lane(), root)
}

/// Lets `change` alter the leaf for `index`. It is told where the item of `index` is, or would go.
pub(super) fn edit<P: Platform, T>(
    transaction: &mut Transaction<'_, P>,
    index: u32,
    change: impl FnOnce(&mut Node, Range<usize>) -> Result<T>,
) -> Result<T> {
    let (key, volume) = (index.into(), transaction.device().volume());
    let (account, mut root) =
        (&mut Account::of_lane(transaction.lane()), transaction.state().table);
    let result =
        tree::edit_again::<InodeTable, P, _>(transaction, account, &mut root, key, |leaf| {
            change(leaf, tree::position::<InodeTable>(leaf.items(), key, volume))
        })?;
    transaction.state().table = root;
    Ok(result)
}

/// The entry at `at` of a `leaf` of `lane`, which must be there, and its item.
fn entry_at<'l>(
    leaf: &'l Node,
    at: Range<usize>,
    lane: LaneNo,
    volume: &Volume,
) -> Result<(TableEntry, &'l [u8])> {
    let item = leaf.items().get(at).unwrap_or_default();
    Structure::InodeTable(lane).require(!item.is_empty(), "an entry in use is missing")?;
    Ok((TableEntry::decode(item, lane, volume)?, item))
}

/// Lets `change` alter the entry at `index` of the transaction's lane, and returns the result.
pub(super) fn update<P: Platform>(
    transaction: &mut Transaction<'_, P>,
    index: u32,
    change: &mut dyn FnMut(&mut TableEntry),
) -> Result<TableEntry> {
    let (lane, volume) = (transaction.lane(), transaction.device().volume());
    edit(transaction, index, |leaf, at| {
        let (mut entry, _) = entry_at(leaf, at.clone(), lane, volume)?;
        change(&mut entry);
        entry.splice_into(leaf, at).map(|()| entry)
    })
}

/// Takes the first vacant position of `entry`, and puts that in place of `at` of `leaf`.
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

/// The index of the entry of `number`, which must be in the transaction's lane.
pub(super) fn index_of<P: Platform>(
    transaction: &Transaction<'_, P>,
    number: InodeNo,
) -> Result<u32> {
    let (lane, index) = TableEntry::locate(number, &transaction.volume().superblock);
    (lane == transaction.lane())
        .then_some(index)
        .ok_or(Error::Invalid("the inode is in another lane"))
}

impl<P: Platform> Objects<P> {
    /// Looks up the slot of `number`, and caches it with those around it.
    #[inline(never)]
    pub(super) fn translate(&self, number: InodeNo) -> Result<InodeSlot> {
        if !number.is_valid() {
            return Err(Error::NotFound);
        }
        self.with_table(self.lane_of(number), |table| {
            let (home, _, slot) = table.find(number)?;
            self.slots.put(number, &home);
            Ok(slot)
        })
    }

    /// Calls `read` with the table of `lane`, which stays locked meanwhile.
    pub(super) fn with_table<T>(
        &self,
        lane: LaneNo,
        read: impl FnOnce(Table<'_, Device<P>>) -> Result<T>,
    ) -> Result<T> {
        let device = self.store.device();
        self.store.journal().with_lane(lane, |state| read(Table::new(device, lane, state.table)))
    }

    /// Takes a number and its slot from the transaction's lane.
    #[inline(never)]
    pub(super) fn take_number(
        &self,
        transaction: &mut Transaction<'_, P>,
    ) -> Result<(InodeNo, InodeSlot)> {
        let cursor = self.cursors.shard(transaction.lane().0.into())?;
        // The paper's total count. The first lane also has the slot of the number 0.
        let (lane, volume) = (transaction.lane(), self.volume());
        let state = transaction.state();
        let slots = u64::from(state.inode_blocks) * u64::from(PER_BLOCK);
        let has_vacancy = slots > state.inodes + u64::from(lane.0 == 0);
        let at_cursor = |leaf: &mut Node, at: Range<usize>| {
            let entry = (!at.is_empty()).then(|| entry_at(leaf, at.clone(), lane, volume));
            let entry = entry.transpose()?.map(|(entry, _)| entry).filter(|it| it.vacant() != 0);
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

    /// An entry of the table if it `may_have` one, or a new one.
    #[inline(never)]
    fn entry_with_vacancy(
        transaction: &mut Transaction<'_, P>,
        cursor: &Cursor,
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
        cursor: &Cursor,
    ) -> Result<TableEntry> {
        let (lane, device) = (transaction.lane(), transaction.device());
        let room = transaction.grains(Priority::Contents).small_block()?;
        let index = staged(transaction).unused_index::<P>(&cursor.gap)?;
        let block = room.grain().blocks().first;
        let mut entry =
            TableEntry::new(lane, index, &device.volume().superblock).ok_or(Error::NoSpace)?;
        entry.block = Some(block);
        device.zero(block.address(), BLOCK)?;
        transaction.claim(&mut Account::of_lane(lane), room)?;
        let blocks = &mut transaction.state().inode_blocks;
        *blocks = blocks.saturating_add(1);
        Ok(entry)
    }

    /// Frees `number` and its slot, and takes it out of the set of orphans.
    pub(super) fn free_number(
        &self,
        transaction: &mut Transaction<'_, P>,
        number: InodeNo,
    ) -> Result {
        self.reassign(transaction, number, None)?;
        transaction.state().newest_orphan.take_if(|newest| *newest == number);
        let inodes = &mut transaction.state().inodes;
        *inodes = inodes.saturating_sub(1);
        Ok(())
    }

    /// Records that `number` is at `to`, whose slot is marked filled, or nowhere. Frees the slot that
    /// it had, and the inode block if that empties it.
    pub(super) fn reassign(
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
            false => {
                update(transaction, from.index, &mut |host| slot = vacate(host, from.position))?
            }
        };
        let slot = slot.ok_or(lost_slot(lane))?;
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
        transaction.free(&mut Account::of_lane(lane), Grain::Blocks(Blocks::one(slot.0.block())))
    }

    /// Records in the item at `at` of `leaf` that `number` is at `to`. Returns the entry, and where the
    /// item is now.
    #[inline(never)]
    fn remap(
        leaf: &mut Node,
        at: Range<usize>,
        number: InodeNo,
        to: Option<Place>,
        volume: &Volume,
    ) -> Result<(TableEntry, Range<usize>)> {
        let (lane, rest) =
            (TableEntry::locate(number, &volume.superblock).0, leaf.items().len() - at.end);
        let mut entry =
            MappedEntry::decode(leaf.items().get(at.clone()).unwrap_or_default(), lane, volume)?;
        entry.set_place(number, to);
        entry.splice_into(leaf, at.clone())?;
        Ok((*entry, at.start..leaf.items().len() - rest))
    }
}
