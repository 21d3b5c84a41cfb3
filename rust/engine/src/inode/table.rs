// SPDX-License-Identifier: GPL-2.0

//! Reading and editing the inode translation table. A lane's part of it is under that lane's lock.

use super::Inodes;
use crate::format::{
    items, InodeNo, InodeSlot, InodeTable, LaneNo, MappedEntry, Node, Place, Replicas, Root, Run,
    TableEntry, View, Volume,
};
use crate::journal::Device;
use crate::platform::Platform;
use crate::stack::apart;
use crate::store::tree::Tree;
use crate::store::{tree, Account, Transaction};
use crate::{Error, Result, Structure};
use core::ops::Range;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

/// The leaves that a bounded search looks at.
pub(crate) const LEAF_TRIES: usize = 4;

pub(crate) fn lost_slot(lane: LaneNo) -> Error {
    Structure::InodeTable(lane).invalid("the indirection map names a free slot")
}

/// Where `number` is, by its entry `home`, which was decoded from `item`.
pub(crate) fn place_of(
    number: InodeNo,
    home: &TableEntry,
    item: &[u8],
    volume: &Volume,
) -> Result<Place> {
    if home.at_home() & TableEntry::bit(number) != 0 {
        return Ok(home.home(number));
    }
    apart(|| {
        MappedEntry::decode(item, home.lane, volume)?
            .place(number)
            .ok_or(Error::NotFound)
    })
}

/// One lane's table, to be read.
pub(crate) struct Table<'a, V> {
    view: &'a V,
    lane: LaneNo,
    root: Root,
}

impl<'a, V: View> Table<'a, V> {
    pub(crate) fn new(view: &'a V, lane: LaneNo, root: Root) -> Self {
        Self { view, lane, root }
    }

    pub(crate) fn tree(&self) -> Tree<'_, InodeTable> {
        Tree::new(&self.root, InodeNo::of_lane(self.lane))
    }

    pub(crate) fn decode(&self, item: &[u8]) -> Result<TableEntry> {
        TableEntry::decode(item, self.lane, self.view.volume())
    }

    /// Calls `read` with the item of `index`, if there is one.
    fn with_item<T>(&self, index: u32, read: impl FnOnce(&[u8]) -> Result<T>) -> Result<Option<T>> {
        self.tree().with_leaf(self.view, index.into(), |leaf| {
            let at = tree::position::<InodeTable>(leaf.items, index.into(), self.view.volume());
            leaf.items
                .get(at)
                .filter(|item| !item.is_empty())
                .map(read)
                .transpose()
        })
    }

    pub(crate) fn get(&self, index: u32) -> Result<Option<TableEntry>> {
        self.with_item(index, |item| self.decode(item))
    }

    /// The replica of inode `number` of this lane.
    pub(crate) fn replica(&self, number: InodeNo) -> Result<Option<Run>> {
        let (_, index) = TableEntry::locate(number, &self.view.volume().superblock);
        Ok(self
            .with_item(index, |item| {
                Replicas::of(item).get(number, self.view.volume())
            })?
            .flatten())
    }

    /// The entry of inode `number` of this lane, and where that inode is.
    pub(crate) fn find(&self, number: InodeNo) -> Result<(TableEntry, Place, InodeSlot)> {
        let (_, index) = TableEntry::locate(number, &self.view.volume().superblock);
        let found = self.with_item(index, |item| {
            let home = self.decode(item)?;
            Ok((home, place_of(number, &home, item, self.view.volume())?))
        })?;
        let (home, place) = found.ok_or(Error::NotFound)?;
        let slot = match place.index == index {
            true => home.slot(place.position),
            false => self
                .get(place.index)?
                .and_then(|host| host.slot(place.position)),
        };
        Ok((home, place, slot.ok_or(lost_slot(self.lane))?))
    }

    /// Shows `accept` the entries from index `from` on, in up to `leaves` leaves, until it takes
    /// one.
    pub(crate) fn scan<P: Platform>(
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

    /// Next-fit: an entry that is `wanted`, in up to `leaves` leaves from `cursor` on or from the
    /// start.
    pub(crate) fn next_fit<P: Platform>(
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
    pub(crate) fn unused_index<P: Platform>(&self, gap: &AtomicU32) -> Result<u32> {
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
        let last = self
            .tree()
            .below(self.view, u64::MAX, |item| self.decode(item))?;
        Ok(last.map_or(0, |entry| entry.index + 1))
    }
}

pub(crate) enum Scan {
    Found(TableEntry),
    /// The leaves ran out before this index.
    Paused(u32),
    End,
}

/// The table of the lane of `transaction`, as that would leave it.
pub(crate) fn staged<'t, 'a, P: Platform>(
    transaction: &'t mut Transaction<'a, P>,
) -> Table<'t, Transaction<'a, P>> {
    let root = transaction.state().table;
    Table::new(transaction, transaction.lane(), root)
}

/// Lets `change` alter the leaf for `index`. It is told where the item of `index` is, or would go.
pub(crate) fn edit<P: Platform, T>(
    transaction: &mut Transaction<'_, P>,
    index: u32,
    change: impl FnOnce(&mut Node, Range<usize>) -> Result<T>,
) -> Result<T> {
    let (key, volume) = (index.into(), transaction.device().volume());
    let (account, mut root) = (
        &mut Account::of_lane(transaction.lane()),
        transaction.state().table,
    );
    let result =
        tree::edit_again::<InodeTable, P, _>(transaction, account, &mut root, key, |leaf| {
            change(
                leaf,
                tree::position::<InodeTable>(leaf.items(), key, volume),
            )
        })?;
    transaction.state().table = root;
    Ok(result)
}

/// The entry at `at` of a `leaf` of `lane`, which must be there, and its item.
pub(crate) fn entry_at<'l>(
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
pub(crate) fn update<P: Platform>(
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

/// The index of the entry of `number`, which must be in the transaction's lane.
pub(crate) fn index_of<P: Platform>(
    transaction: &Transaction<'_, P>,
    number: InodeNo,
) -> Result<u32> {
    let (lane, index) = TableEntry::locate(number, &transaction.volume().superblock);
    (lane == transaction.lane())
        .then_some(index)
        .ok_or(Error::Invalid("the inode is in another lane"))
}

impl<P: Platform> Inodes<P> {
    /// Looks up the slot of `number`, and caches it with those around it.
    #[inline(never)]
    pub(crate) fn translate(&self, number: InodeNo) -> Result<InodeSlot> {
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
    pub(crate) fn with_table<T>(
        &self,
        lane: LaneNo,
        read: impl FnOnce(Table<'_, Device<P>>) -> Result<T>,
    ) -> Result<T> {
        let device = self.store.device();
        self.store
            .journal()
            .with_lane(lane, |state| read(Table::new(device, lane, state.table)))
    }
}
