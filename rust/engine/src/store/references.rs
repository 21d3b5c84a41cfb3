// SPDX-License-Identifier: GPL-2.0

//! Counting the references to holders.
//!
//! The counts are in a table of their own, and not in the holders, so any transaction can change
//! them without knowing beforehand which holders it will meet. The first change locks the table
//! until the transaction ends.
//!
//! A transaction frees nothing of a holder. It marks the holder's item as *due*, which takes no
//! space, and notes the holder in memory for the collector. If those notes are lost, as in a crash,
//! the root's count of due items makes the collector search the table.

use super::tree::{self, Tree, Visit};
use super::{Account, Store, Transaction};
use crate::format::{
    Grain, HolderNo, InodeNo, Reference, ReferenceCounts, ReferenceRoot, References, Root, View,
};
use crate::platform::{LockClass, Mutex, Platform, Vector};
use crate::{Result, Structure};
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

/// The most holders that are noted for the collector. It searches for any others.
const MOST_NOTED: usize = 4096;

/// Where the collector finds the items that are due. Its lock is also the lock of the table.
pub(super) struct Agenda<P: Platform> {
    noted: P::Vector<HolderNo>,
    /// The key from which the table has yet to be searched, if it has to be.
    search: Option<u64>,
}

pub(super) struct ReferenceTable<P: Platform> {
    pub(super) agenda: P::Mutex<Agenda<P>>,
    has_due: AtomicBool,
    /// How often a holder has become due. It wraps around.
    times_due: AtomicU32,
    /// Whether there has been a holder since the filesystem was opened.
    is_in_use: AtomicBool,
}

impl<P: Platform> ReferenceTable<P> {
    /// Reads the root. Files can still be read if that is damaged.
    #[inline(never)]
    pub(super) fn open(view: &impl View) -> Result<Self> {
        let root = ReferenceRoot::load(view);
        let has_due = root.is_ok_and(|root| root.due > 0);
        let agenda = Agenda {
            noted: Vector::with_capacity(0)?,
            search: has_due.then_some(0),
        };
        Ok(Self {
            agenda: Mutex::new(agenda, LockClass::References)?,
            has_due: has_due.into(),
            times_due: AtomicU32::new(0),
            is_in_use: (root != Ok(ReferenceRoot::EMPTY)).into(),
        })
    }
}

fn tree_at(root: &Root) -> Tree<'_, References> {
    Tree::new(root, InodeNo::REFERENCE_TABLE)
}

/// The item of `holder`, if it has one.
#[inline(never)]
fn find(view: &impl View, holder: HolderNo) -> Result<Option<ReferenceCounts>> {
    let (root, key) = (ReferenceRoot::load(view)?, holder.0.into());
    tree_at(&root.tree).with_leaf(view, key, |leaf| {
        let at = tree::position::<References>(leaf.items, key, view.volume());
        let item = leaf.items.get(at).filter(|item| !item.is_empty());
        item.map(ReferenceCounts::decode).transpose()
    })
}

/// Calls `visit` with the leaf for `key`, and the nodes that it is the first of. Returns the key of
/// the next leaf.
#[inline(never)]
fn walk_leaf(
    view: &impl View,
    key: u64,
    visit: &mut dyn FnMut(Visit<'_>) -> Result,
) -> Result<Option<u64>> {
    tree_at(&ReferenceRoot::load(view)?.tree).walk_leaf(view, key, visit)
}

impl<P: Platform> Store<P> {
    /// Whether any file map can have a reference.
    #[inline(always)]
    pub(crate) fn has_holders(&self) -> bool {
        self.references.is_in_use.load(Relaxed)
    }

    /// Whether [`Self::next_due`] has work.
    #[inline(always)]
    pub(crate) fn has_due_holders(&self) -> bool {
        self.references.has_due.load(Relaxed)
    }

    /// How often a holder has become due, wrapping around. [`Self::next_due`] gives the latest
    /// first.
    #[inline(always)]
    pub(crate) fn times_due(&self) -> u32 {
        self.references.times_due.load(Relaxed)
    }

    /// The counts of `holder`, if it has any.
    pub(crate) fn reference_counts(&self, holder: HolderNo) -> Result<Option<ReferenceCounts>> {
        let _table = self.references.agenda.lock();
        find(self.device(), holder)
    }

    /// Takes a holder that may be due off the agenda. If none is noted, it searches one leaf of the
    /// table instead.
    #[inline(never)]
    pub(crate) fn next_due(&self) -> Result<Option<HolderNo>> {
        let Agenda { noted, search } = &mut *self.references.agenda.lock();
        let mut outcome = Ok(());
        if let Some(key) = search.take_if(|_| noted.is_empty()) {
            let next = walk_leaf(self.device(), key, &mut |visit| match visit {
                Visit::Item(item) => match ReferenceCounts::decode(item)? {
                    counts if counts.is_due => noted.push(counts.holder),
                    _ => Ok(()),
                },
                Visit::Node(_) => Ok(()),
            });
            outcome = next.map(|next| *search = next);
        }
        let next = noted.pop();
        let has_more = search.is_some() || !noted.is_empty();
        self.references.has_due.store(has_more, Relaxed);
        outcome.map(|()| next)
    }

    /// Reports the leaf of the table for `key`, and the nodes that it is the first of. Returns the
    /// key of the next leaf.
    pub(crate) fn report_reference_table(
        &self,
        key: u64,
        mut report: impl FnMut(Grain) -> Result,
    ) -> Result<Option<u64>> {
        let _table = self.references.agenda.lock();
        walk_leaf(self.device(), key, &mut |visit| match visit {
            Visit::Node(grain) => report(grain),
            Visit::Item(_) => Ok(()),
        })
    }
}

impl<P: Platform> Transaction<'_, P> {
    /// See [`Store::has_holders`].
    #[inline(always)]
    pub(crate) fn has_holders(&self) -> bool {
        self.store().has_holders()
    }

    /// Gives `reference` to `account`. If it `is_first`, its holder has been made in this
    /// transaction.
    #[inline(never)]
    pub(crate) fn claim_reference(
        &mut self,
        account: &mut Account,
        reference: Reference,
        is_first: bool,
    ) -> Result {
        self.store().references.is_in_use.store(true, Relaxed);
        account.sub_blocks += reference.sub_blocks();
        self.edit_counts(reference.holder, is_first, &mut |counts| {
            counts.add(reference)
        })
    }

    /// Ends `reference`, which belongs to `account`. The table can grow by that, from the reserve.
    #[inline(never)]
    pub(crate) fn free_reference(&mut self, account: &mut Account, reference: Reference) -> Result {
        account.sub_blocks = account.sub_blocks.saturating_sub(reference.sub_blocks());
        let mut is_due = false;
        self.with_reserve(|transaction| {
            transaction.edit_counts(reference.holder, false, &mut |counts| {
                counts.remove(reference).map(|due| is_due = due)
            })
        })?;
        if is_due {
            // The collector cannot look before this transaction has ended, and it checks each note.
            let Agenda { noted, search } = self.agenda()?;
            let is_noted = noted.last() == Some(&reference.holder)
                || noted.len() < MOST_NOTED && noted.push(reference.holder).is_ok();
            if !is_noted {
                *search = Some(0);
            }
            let table = &self.store().references;
            table.has_due.store(true, Relaxed);
            table.times_due.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    /// The counts of `holder`, if it has any. They stay as they are until the transaction ends.
    pub(crate) fn reference_counts(&mut self, holder: HolderNo) -> Result<Option<ReferenceCounts>> {
        self.agenda()?;
        find(self, holder)
    }

    /// Records that `holder` has given up all that it can. Its item goes if no reference is left.
    pub(crate) fn end_collection(&mut self, holder: HolderNo) -> Result {
        self.edit_counts(holder, false, &mut |counts| {
            counts.is_due = false;
            Ok(())
        })
    }

    /// Lets `change` alter the counts of `holder`, which has none exactly if it `is_new`.
    #[inline(never)]
    fn edit_counts(
        &mut self,
        holder: HolderNo,
        is_new: bool,
        change: &mut dyn FnMut(&mut ReferenceCounts) -> Result,
    ) -> Result {
        let (key, volume) = (holder.0.into(), self.device().volume());
        self.with_reference_table(|transaction, account, ReferenceRoot { tree, due }| {
            tree::edit::<References, P, _>(transaction, account, tree, key, |leaf| {
                let at = tree::position::<References>(leaf.items(), key, volume);
                Structure::ReferenceTable
                    .require(at.is_empty() == is_new, "it disagrees with a file map")?;
                let mut counts = match leaf.items().get(at.clone()).unwrap_or_default() {
                    [] => ReferenceCounts::none(holder),
                    item => ReferenceCounts::decode(item)?,
                };
                *due = due.saturating_sub(counts.is_due.into());
                change(&mut counts)?;
                *due = due.saturating_add(counts.is_due.into());
                match counts.is_due || counts.highest() > 0 {
                    true => counts.encode(|item| leaf.splice(at, &[item])),
                    false => leaf.splice(at, &[]),
                }
            })
        })
    }

    /// Locks the reference table, and lets `change` alter it.
    pub(crate) fn with_reference_table<T>(
        &mut self,
        change: impl FnOnce(&mut Self, &mut Account, &mut ReferenceRoot) -> Result<T>,
    ) -> Result<T> {
        self.agenda()?;
        let before = ReferenceRoot::load(self)?;
        let (mut account, mut root) = (Account::of_table(InodeNo::REFERENCE_TABLE), before);
        let result = change(self, &mut account, &mut root)?;
        if root != before {
            root.save(self)?;
        }
        Ok(result)
    }
}
