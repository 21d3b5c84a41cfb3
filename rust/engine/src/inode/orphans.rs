// SPDX-License-Identifier: GPL-2.0

//! The sets of orphans: inodes whose deletion or truncation a crash would leave unfinished.
//!
//! An orphan is a bit in its entry of the inode translation table, and each lane keeps its entries
//! with such bits in a doubly linked list. So adding or removing one takes constant time and no
//! space, and touches no other inode. Most orphans are deleted at once, so a lane's newest is only
//! named in its head, and gets its bit when another comes.

use super::table::{index_of, update, Table};
use super::Inodes;
use crate::format::{InodeNo, TableEntry};
use crate::platform::{Platform, Vector};
use crate::store::Transaction;
use crate::{Result, Structure};

/// What a change of an entry's orphans means for the list.
#[derive(Clone, Copy)]
pub(crate) enum Listing {
    Unchanged,
    Joined {
        next: Option<u32>,
    },
    Left {
        previous: Option<u32>,
        next: Option<u32>,
    },
}

impl Listing {
    /// Makes `number` an `orphan` in its `entry`, or no longer one. The list starts at `first`.
    pub(crate) fn set(
        entry: &mut TableEntry,
        number: InodeNo,
        orphan: bool,
        first: Option<u32>,
    ) -> Self {
        let (was_listed, bit) = (entry.orphans != 0, TableEntry::bit(number));
        entry.orphans = if orphan {
            entry.orphans | bit
        } else {
            entry.orphans & !bit
        };
        match (was_listed, entry.orphans != 0) {
            (false, true) => {
                (entry.previous, entry.next) = (None, first);
                Self::Joined { next: first }
            }
            (true, false) => Self::Left {
                previous: entry.previous.take(),
                next: entry.next.take(),
            },
            _ => Self::Unchanged,
        }
    }

    /// Changes the neighbours of the entry at `index` to match.
    pub(crate) fn link<P: Platform>(
        self,
        transaction: &mut Transaction<'_, P>,
        index: u32,
    ) -> Result {
        let (previous, next, after_previous, before_next) = match self {
            Self::Unchanged => return Ok(()),
            Self::Joined { next } => (None, next, Some(index), Some(index)),
            Self::Left { previous, next } => (previous, next, next, previous),
        };
        match previous {
            Some(previous) => {
                _ = update(transaction, previous, &mut |it| it.next = after_previous)?
            }
            None => transaction.state().first_orphans = after_previous,
        }
        next.map_or(Ok(()), |next| {
            update(transaction, next, &mut |it| it.previous = before_next).map(drop)
        })
    }
}

/// Puts `number` in the set of the transaction's lane, or takes it out.
pub(crate) fn set<P: Platform>(
    transaction: &mut Transaction<'_, P>,
    number: InodeNo,
    orphan: bool,
) -> Result {
    index_of(transaction, number)?;
    let newest = &mut transaction.state().newest_orphan;
    if orphan {
        return newest
            .replace(number)
            .map_or(Ok(()), |older| mark(transaction, older, true));
    }
    match newest.take_if(|newest| *newest == number) {
        Some(_) => Ok(()),
        None => mark(transaction, number, false),
    }
}

#[inline(never)]
fn mark<P: Platform>(
    transaction: &mut Transaction<'_, P>,
    number: InodeNo,
    orphan: bool,
) -> Result {
    let (index, first) = (
        index_of(transaction, number)?,
        transaction.state().first_orphans,
    );
    let mut listing = Listing::Unchanged;
    let set = &mut |entry: &mut TableEntry| listing = Listing::set(entry, number, orphan, first);
    let entry = update(transaction, index, set)?;
    Structure::InodeTable(entry.lane).require(
        entry.orphans & !entry.taken == 0,
        "an orphan's number is free",
    )?;
    listing.link(transaction, index)
}

impl<P: Platform> Inodes<P> {
    /// The orphans of every lane.
    pub(crate) fn orphans(&self) -> Result<P::Vector<InodeNo>> {
        let mut found = P::Vector::with_capacity(0)?;
        for lane in self.store.journal().lanes() {
            let broken = Structure::InodeTable(lane).invalid("the list of orphans is broken");
            self.store.journal().with_lane(lane, |state| {
                let table = Table::new(self.store.device(), lane, state.table);
                state
                    .newest_orphan
                    .map_or(Ok(()), |newest| found.push(newest))?;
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
