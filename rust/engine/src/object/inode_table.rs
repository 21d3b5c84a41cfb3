// SPDX-License-Identifier: GPL-2.0

//! Dynamic inode allocation, with the inode translation table.
//!
//! A lane's part of the table is read and changed under that lane's lock. Searches are next-fit and
//! bounded: if a few leaves show no free slot, a new inode block is taken instead. Only when there
//! is no block does a search go through the whole table.

use super::{Objects, Transaction};
use crate::format::{items, Blocks, Grain, Inode, InodeNo, InodeSlot, InodeTable, LaneNo};
use crate::format::{Place, Root, TableEntry, View, BLOCK, PER_BLOCK};
use crate::journal::Device;
use crate::platform::{Platform, Vector};
use crate::store::tree::{self, Tree};
use crate::store::{Account, Priority};
use crate::{Error, Result, Structure};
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

    pub(super) fn get(&self, index: u32) -> Result<Option<TableEntry>> {
        self.tree().with_leaf(self.view, index.into(), |leaf| {
            let at = tree::position::<InodeTable>(leaf.items, index.into(), self.view.volume());
            leaf.items
                .get(at)
                .filter(|item| !item.is_empty())
                .map(|item| self.decode(item))
                .transpose()
        })
    }

    /// Where inode `number` of this lane is.
    pub(super) fn find(&self, number: InodeNo) -> Result<(Place, InodeSlot)> {
        let (_, index) = TableEntry::locate(number, &self.view.volume().superblock);
        let home = self.get(index)?.ok_or(Error::NotFound)?;
        let place = home.place(number).ok_or(Error::NotFound)?;
        let slot = match place.index == index {
            true => home.slot(place.position),
            false => self.get(place.index)?.and_then(|host| host.slot(place.position)),
        };
        let lost =
            Structure::InodeTable(self.lane).invalid("the indirection map names a free slot");
        Ok((place, slot.ok_or(lost)?))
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
        let last = self.tree().floor(self.view, u64::MAX, |item| self.decode(item))?;
        Ok(last.map_or(0, |entry| entry.index + 1))
    }
}

#[expect(clippy::large_enum_variant, reason = "it is matched at once")]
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

/// Adds `entry` or replaces it, or removes it if it is unused.
fn put<P: Platform>(transaction: &mut Transaction<'_, P>, entry: &TableEntry) -> Result {
    let (key, volume) = (entry.index.into(), transaction.device().volume());
    let mut root = transaction.state().table;
    tree::edit::<InodeTable, P, _>(
        transaction,
        &mut Account::of_lane(entry.lane),
        &mut root,
        key,
        |leaf| {
            let at = tree::position::<InodeTable>(leaf.items(), key, volume);
            match entry.is_unused() {
                true => leaf.splice(at, &[]),
                false => entry.splice_into(leaf, at),
            }
        },
    )?;
    transaction.state().table = root;
    Ok(())
}

/// Lets `change` alter the entry at `index` of the transaction's lane, and returns the result.
pub(super) fn update<P: Platform>(
    transaction: &mut Transaction<'_, P>,
    index: u32,
    change: impl FnOnce(&mut TableEntry),
) -> Result<TableEntry> {
    let missing = Structure::InodeTable(transaction.lane()).invalid("an entry in use is missing");
    let mut entry = staged(transaction).get(index)?.ok_or(missing)?;
    change(&mut entry);
    put(transaction, &entry)?;
    Ok(entry)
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
    /// Looks up the slot of `number`.
    pub(super) fn translate(&self, number: InodeNo) -> Result<InodeSlot> {
        if !number.is_valid() {
            return Err(Error::NotFound);
        }
        self.with_table(self.lane_of(number), |table| Ok(table.find(number)?.1))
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
    pub(super) fn take_number(
        &self,
        transaction: &mut Transaction<'_, P>,
    ) -> Result<(InodeNo, InodeSlot)> {
        let cursor = self.cursors.shard(transaction.lane().0.into())?;
        let mut entry = match Self::vacancy(transaction, cursor, LEAF_TRIES)? {
            Some(entry) => entry,
            None => match Self::add_inode_block(transaction, cursor) {
                Err(Error::NoSpace) => {
                    Self::vacancy(transaction, cursor, usize::MAX)?.ok_or(Error::NoSpace)?
                }
                added => added?,
            },
        };
        let position = entry.vacant().trailing_zeros() % PER_BLOCK;
        entry.taken |= 1 << position;
        entry.filled |= 1 << position;
        put(transaction, &entry)?;
        transaction.state().inodes += 1;
        cursor.vacant.store(entry.index, Relaxed);
        let slot = entry.slot(position).ok_or(Error::NoSpace)?;
        Ok((entry.number(position, &self.volume().superblock), slot))
    }

    #[inline(never)]
    fn vacancy(
        transaction: &mut Transaction<'_, P>,
        cursor: &Cursor,
        leaves: usize,
    ) -> Result<Option<TableEntry>> {
        // The paper's total count. The first lane also has the slot of the number 0.
        let unusable = u64::from(transaction.lane().0 == 0);
        let state = transaction.state();
        if u64::from(state.inode_blocks) * u64::from(PER_BLOCK) <= state.inodes + unusable {
            return Ok(None);
        }
        staged(transaction).next_fit::<P>(&cursor.vacant, leaves, |entry| entry.vacant() != 0)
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

    /// Frees `number` and its slot.
    pub(super) fn free_number(
        &self,
        transaction: &mut Transaction<'_, P>,
        number: InodeNo,
    ) -> Result {
        self.reassign(transaction, number, None)?;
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
        let (from, slot) = staged(transaction).find(number)?;
        self.slots.forget(number);
        Inode::erase(transaction, slot)?;

        let cursor = self.cursors.shard(lane.0.into())?;
        if from.index != index
            && update(transaction, index, |home| home.set_place(number, to))?.is_unused()
        {
            cursor.gap.fetch_min(index, Relaxed);
        }
        let host = update(transaction, from.index, |host| {
            if from.index == index {
                host.set_place(number, to);
            }
            host.filled &= !(1 << from.position);
            host.block = host.block.filter(|_| host.filled != 0);
        })?;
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
}
