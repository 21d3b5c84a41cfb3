// SPDX-License-Identifier: GPL-2.0

//! Dynamic inode allocation, with the inode translation table.
//!
//! A lane's part of the table is read and changed under that lane's lock. Searches are next-fit and
//! bounded: if a few leaves show no free slot, a new inode block is taken instead. Only when there
//! is no block does a search go through the whole table.

use super::{Objects, Transaction};
use crate::format::{items, Blocks, Grain, Inode, InodeNo, InodeSlot, InodeTable, LaneNo};
use crate::format::{LaneState, Root, TableEntry, View, BLOCK, PER_BLOCK};
use crate::platform::{Platform, Vector};
use crate::store::tree::{self, Tree};
use crate::store::{Account, Priority};
use crate::{Error, Result, Structure};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// The leaves that a bounded search looks at.
const LEAF_TRIES: usize = 4;

/// Where the searches of one lane go on. Its lock covers them.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Cursor {
    /// The entry to look at first for a free slot.
    vacant: AtomicU32,
    /// No index below this one is unused.
    gap: AtomicU32,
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

    fn tree(&self) -> Tree<'_, InodeTable> {
        Tree::new(&self.root, InodeNo::of_lane(self.lane))
    }

    fn decode(&self, item: &[u8]) -> Result<TableEntry> {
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

    /// Shows `accept` the entries from index `from` on, in up to `leaves` leaves, until it takes one.
    fn scan(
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
        }
        Ok(Scan::Paused(key as u32))
    }

    /// An entry with a free slot, in up to `leaves` leaves from `cursor` on or from the start.
    fn vacant_entry(&self, cursor: &AtomicU32, leaves: usize) -> Result<Option<TableEntry>> {
        for from in [cursor.load(Relaxed), 0] {
            match self.scan(from, leaves, |entry| entry.vacant() != 0)? {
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
    fn unused_index(&self, gap: &AtomicU32) -> Result<u32> {
        let mut expected = gap.load(Relaxed);
        let scan = self.scan(expected, LEAF_TRIES, |entry| {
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

enum Scan {
    Found(TableEntry),
    /// The leaves ran out before this index.
    Paused(u32),
    End,
}

/// The table of the lane of `transaction`, as that would leave it.
fn staged<'t, 'a, P: Platform>(
    transaction: &'t mut Transaction<'a, P>,
) -> Table<'t, Transaction<'a, P>> {
    let root = transaction.state().table;
    Table::new(transaction, transaction.lane(), root)
}

/// Adds `entry` or replaces it, or removes it if it has no number left.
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
            match entry.taken {
                0 => leaf.splice(at, &[]),
                _ => leaf.splice(at, &[&entry.encode()]),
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
        let (lane, index) = TableEntry::locate(number, &self.volume().superblock);
        let lookup =
            |state: &LaneState| Table::new(self.store.device(), lane, state.table).get(index);
        let entry = self.store.journal().with_lane(lane, lookup)?;
        entry.and_then(|entry| entry.slot(number)).ok_or(Error::NotFound)
    }

    /// Takes a number and its slot from the transaction's lane.
    pub(super) fn allocate(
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
        Ok((
            entry.number(position, &self.volume().superblock),
            InodeSlot(entry.block.sub_block(position)),
        ))
    }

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
        staged(transaction).vacant_entry(&cursor.vacant, leaves)
    }

    /// Takes a block for 32 more inodes, and returns its entry, which is not in the table yet.
    fn add_inode_block(
        transaction: &mut Transaction<'_, P>,
        cursor: &Cursor,
    ) -> Result<TableEntry> {
        let (lane, device) = (transaction.lane(), transaction.device());
        let room = transaction.grains(Priority::Contents).small_block()?;
        let index = staged(transaction).unused_index(&cursor.gap)?;
        let block = room.grain().blocks().first;
        let entry = TableEntry::new(lane, index, block, &device.volume().superblock)
            .ok_or(Error::NoSpace)?;
        device.zero(block.address(), BLOCK)?;
        transaction.claim(&mut Account::of_lane(lane), room)?;
        let blocks = &mut transaction.state().inode_blocks;
        *blocks = blocks.saturating_add(1);
        Ok(entry)
    }

    /// Frees `number` and its `slot`, and the inode block if that empties it.
    pub(super) fn deallocate(
        &self,
        transaction: &mut Transaction<'_, P>,
        number: InodeNo,
        slot: InodeSlot,
    ) -> Result {
        self.slots.forget(number);
        Inode::erase(transaction, slot)?;
        let entry = update(transaction, index_of(transaction, number)?, |entry| {
            entry.taken &= !TableEntry::bit(number);
            entry.filled &= !TableEntry::bit(number);
        })?;
        let state = transaction.state();
        state.inodes = state.inodes.saturating_sub(1);
        let cursor = self.cursors.shard(entry.lane.0.into())?;
        if entry.filled != 0 {
            cursor.vacant.store(entry.index, Relaxed);
            return Ok(());
        }
        state.inode_blocks = state.inode_blocks.saturating_sub(1);
        cursor.gap.fetch_min(entry.index, Relaxed);
        transaction.free(&mut Account::of_lane(entry.lane), Grain::Blocks(Blocks::one(entry.block)))
    }
}
