// SPDX-License-Identifier: GPL-2.0

//! The sets of orphans: inodes whose deletion or truncation a crash would leave unfinished.
//!
//! An orphan is a bit in its entry of the inode translation table, and each lane keeps its entries
//! with such bits in a doubly linked list. So adding or removing one takes constant time and no
//! space, and touches no other inode.

use super::inode_table::{index_of, update, Table};
use super::{Objects, Transaction};
use crate::format::{InodeNo, TableEntry};
use crate::platform::{Platform, Vector};
use crate::{Result, Structure};

/// Puts `number` in the set of the transaction's lane, or takes it out.
pub(super) fn set<P: Platform>(
    transaction: &mut Transaction<'_, P>,
    number: InodeNo,
    orphan: bool,
) -> Result {
    let (index, bit) = (index_of(transaction, number)?, TableEntry::bit(number));
    let first = transaction.state().first_orphans;
    let (mut was_listed, mut old_links) = (false, (None, None));
    let entry = update(transaction, index, |entry| {
        (was_listed, old_links) = (entry.orphans != 0, (entry.previous, entry.next));
        entry.orphans = if orphan { entry.orphans | bit } else { entry.orphans & !bit };
        if was_listed != (entry.orphans != 0) {
            (entry.previous, entry.next) = (None, first.filter(|_| orphan));
        }
    })?;
    match (was_listed, entry.orphans != 0) {
        (false, true) => {
            transaction.state().first_orphans = Some(index);
            link(transaction, first, |next| next.previous = Some(index))
        }
        (true, false) => {
            let (previous, next) = old_links;
            if previous.is_none() {
                transaction.state().first_orphans = next;
            }
            link(transaction, previous, |entry| entry.next = next)?;
            link(transaction, next, |entry| entry.previous = previous)
        }
        _ => Ok(()),
    }
}

fn link<P: Platform>(
    transaction: &mut Transaction<'_, P>,
    index: Option<u32>,
    change: impl FnOnce(&mut TableEntry),
) -> Result {
    index.map_or(Ok(()), |index| update(transaction, index, change).map(drop))
}

impl<P: Platform> Objects<P> {
    /// The orphans of every lane.
    pub(crate) fn orphans(&self) -> Result<P::Vector<InodeNo>> {
        let mut found = P::Vector::with_capacity(0)?;
        for lane in self.store.journal().lanes() {
            let broken = Structure::InodeTable(lane).invalid("the list of orphans is broken");
            self.store.journal().with_lane(lane, |state| {
                let table = Table::new(self.store.device(), lane, state.table);
                let (mut previous, mut next) = (None, state.first_orphans);
                while let Some(index) = next {
                    // An entry has one predecessor, so this check also rules out a loop.
                    let linked =
                        |entry: &TableEntry| entry.previous == previous && entry.orphans != 0;
                    let entry = table.get(index)?.filter(linked).ok_or(broken)?;
                    for number in entry.numbers(entry.orphans, &self.volume().superblock) {
                        found.push(number)?;
                    }
                    (previous, next) = (Some(index), entry.next);
                    P::relax();
                }
                Ok(())
            })?;
        }
        Ok(found)
    }
}
