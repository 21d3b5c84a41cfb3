// SPDX-License-Identifier: GPL-2.0

//! The inodes of the files that are kept.
//!
//! A repair leaves nearly all inodes as they are, so it remembers only a few fields of each, and
//! reads the slot again when it needs the rest. That is sound because the block of a kept inode is
//! claimed, so no other write of the repair touches the slot. An inode is held whole in memory only
//! if it differs from what its slot has.

use crate::check::inode_map::InodeMap;
use grainfs_engine::format::{Inode, InodeSlot, View};
use grainfs_engine::{Error, FileKind, InodeNo, Result};
use std::collections::BTreeMap;
use std::ops::Index;

/// An inode that has been found, and may be kept.
#[derive(Clone)]
pub(super) struct Candidate {
    pub(super) number: InodeNo,
    pub(super) slot: InodeSlot,
    /// The inode, if it differs from what its slot has.
    pub(super) changed: Option<Box<Inode>>,
}

impl Candidate {
    pub(super) fn load(&self, view: &impl View) -> Result<Inode> {
        match &self.changed {
            Some(inode) => Ok(**inode),
            None => Inode::load(view, self.slot, self.number),
        }
    }
}

/// What is remembered of every inode that is kept. The fields are those of [`Inode`].
#[derive(Clone, Copy)]
pub(super) struct Outline {
    /// The slot of the inode, or `None` for a new inode until it is given one.
    pub(super) slot: Option<InodeSlot>,
    pub(super) kind: FileKind,
    pub(super) links: u16,
    pub(super) generation: u32,
    pub(super) is_orphan: bool,
    pub(super) wants_parity: bool,
    pub(super) is_dictionary: bool,
    pub(super) uses_dictionary: bool,
    pub(super) is_nameless: bool,
}

impl Outline {
    fn of(inode: &Inode, slot: Option<InodeSlot>) -> Self {
        Self {
            slot,
            kind: inode.kind(),
            links: inode.links,
            generation: inode.generation,
            is_orphan: inode.is_orphan(),
            wants_parity: inode.policy.wants_parity(),
            is_dictionary: inode.users().is_some(),
            uses_dictionary: inode.dictionary().is_some(),
            is_nameless: inode.is_nameless,
        }
    }
}

/// The inodes as the repair will leave them.
#[derive(Default)]
pub(super) struct Inodes {
    all: InodeMap<Outline>,
    /// The inodes that differ from what their slots have.
    changed: BTreeMap<InodeNo, Box<Inode>>,
}

impl Index<InodeNo> for Inodes {
    type Output = Outline;

    fn index(&self, number: InodeNo) -> &Outline {
        self.get(number)
            .expect("the number is that of a kept inode")
    }
}

impl Inodes {
    /// Adds `inode`, which is the same as what `slot` has.
    pub(super) fn add_unchanged(&mut self, inode: &Inode, slot: InodeSlot) {
        self.all
            .insert(inode.number, Outline::of(inode, Some(slot)));
    }

    /// Adds or replaces `inode`, which must be written to its `slot`.
    pub(super) fn add_changed(&mut self, inode: &Inode, slot: Option<InodeSlot>) {
        self.all.insert(inode.number, Outline::of(inode, slot));
        self.changed.insert(inode.number, Box::new(*inode));
    }

    pub(super) fn get(&self, number: InodeNo) -> Option<&Outline> {
        self.all.get(number)
    }

    pub(super) fn contains(&self, number: InodeNo) -> bool {
        self.get(number).is_some()
    }

    /// Returns all inodes, in the order of their numbers.
    pub(super) fn iter(&self) -> impl Iterator<Item = (InodeNo, &Outline)> {
        self.all.iter()
    }

    /// Whether inode `number` differs from what its slot has.
    pub(super) fn is_changed(&self, number: InodeNo) -> bool {
        self.changed.contains_key(&number)
    }

    /// Returns the whole of inode `number`, with the changes that have been planned so far.
    pub(super) fn load(&self, view: &impl View, number: InodeNo) -> Result<Inode> {
        if let Some(inode) = self.changed.get(&number) {
            return Ok(**inode);
        }
        let slot = self.get(number).and_then(|outline| outline.slot);
        Inode::load(view, slot.ok_or(Error::NotFound)?, number)
    }

    /// Plans the change that `edit` makes to inode `number`, if it makes any.
    pub(super) fn edit(
        &mut self,
        view: &impl View,
        number: InodeNo,
        edit: impl FnOnce(&mut Inode),
    ) -> Result {
        let old = self.load(view, number)?;
        let mut new = old;
        edit(&mut new);
        if new != old {
            self.add_changed(&new, self.get(number).and_then(|outline| outline.slot));
        }
        Ok(())
    }

    /// Gives `slot` to the new inode `number`.
    pub(super) fn seat(&mut self, number: InodeNo, slot: InodeSlot) {
        if let Some(outline) = self.all.get_mut(number) {
            outline.slot = Some(slot);
        }
    }
}
