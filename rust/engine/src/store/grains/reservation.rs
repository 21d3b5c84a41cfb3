// SPDX-License-Identifier: GPL-2.0

//! Grains that are set aside in memory, until a commit marks them on the medium.
//!
//! A hold on a run is the only one on its block, and it also keeps the block's entry and the table
//! block of that entry from other use. So the run can be claimed whatever is freed meanwhile: if
//! the block has gone back to the bitmap, the commit divides it again.

use super::Intent;
use crate::format::{BlockBitmap, BlockNo, Blocks, Grain, Group, GroupNo, InodeNo};
use crate::platform::{Platform, Vector};
use crate::store::Store;
use crate::Result;

/// How a run stands to the rest of its block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Placement {
    /// The run is one grain among others in its block.
    Shared,
    /// The run shares its block, and is a part of another hold, which stands for it.
    Part,
    /// The run starts an empty block, whose rest is left for it to grow into.
    Growing,
    /// The run starts a block that the same transaction frees, and can grow into the rest.
    Replacement,
    /// The run lengthens the run before it.
    Extension,
}

/// A grain that no search may hand out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) struct Hold {
    pub(super) grain: Grain,
    /// For a run, the table block of its entry.
    pub(super) table: Option<BlockNo>,
    pub(super) placement: Placement,
    /// The number of blocks that the hold has taken from the free count.
    pub(super) charge: u32,
}

impl Hold {
    /// A hold on all of `block`, which is divided now.
    pub(super) fn on_divided(block: BlockNo) -> Self {
        let grain = Grain::Blocks(Blocks::one(block));
        Self {
            grain,
            table: None,
            placement: Placement::Shared,
            charge: 0,
        }
    }

    /// Whether the grain takes the place of one that the same transaction frees, and keeps its
    /// bytes.
    pub(super) fn is_in_place(&self) -> bool {
        match self.grain {
            Grain::Run(_) => self.placement == Placement::Replacement,
            Grain::Blocks(_) => self.charge == 0,
        }
    }

    pub(super) fn group(&self) -> GroupNo {
        self.grain.blocks().first.group()
    }
}

/// The holds in the groups of one lock.
pub(super) struct Holds<P: Platform>(P::Vector<Hold>);

impl<P: Platform> Holds<P> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self(Vector::with_capacity(8)?))
    }

    pub(super) fn add(&mut self, hold: Hold) -> Result {
        self.0.push(hold)
    }

    pub(super) fn remove(&mut self, hold: &Hold) {
        let is_it = |other: &Hold| (other.grain, other.placement) == (hold.grain, hold.placement);
        if let Some(index) = self.0.iter().position(is_it) {
            let last = self.0.len() - 1;
            self.0.swap(index, last);
            self.0.truncate(last);
        }
    }

    pub(super) fn in_group(&self, group: GroupNo) -> impl Iterator<Item = &Hold> {
        self.0.iter().filter(move |hold| hold.group() == group)
    }

    /// Whether a hold starts in `block`.
    pub(super) fn cover(&self, block: BlockNo) -> bool {
        self.0.iter().any(|hold| hold.grain.blocks().first == block)
    }

    /// The blocks of `group` that are used or held.
    pub(super) fn taken(&self, group: &Group) -> BlockBitmap {
        let mut taken = group.bitmap;
        for hold in self.in_group(group.no) {
            let blocks = hold.grain.blocks();
            taken.set(
                blocks.first.in_group()..blocks.first.in_group() + blocks.count,
                true,
            );
            if let Some(table) = hold.table {
                taken.set(table.in_group()..table.in_group() + 1, true);
            }
        }
        taken
    }
}

/// A grain that its holder may fill. It is free again when dropped, unless it was claimed.
#[must_use]
pub struct Reservation<'a, P: Platform> {
    store: &'a Store<P>,
    hold: Hold,
}

impl<'a, P: Platform> Reservation<'a, P> {
    pub(super) fn new(store: &'a Store<P>, hold: Hold) -> Self {
        Self { store, hold }
    }

    /// The grain.
    pub fn grain(&self) -> Grain {
        self.hold.grain
    }

    /// Up to `count` sub-blocks of this run, after its first `skip`, to be claimed in its place.
    /// This reservation must be kept until the commit. The first part takes over its charge.
    pub fn part(&mut self, skip: u32, count: u32) -> Option<Self> {
        let Grain::Run(run) = self.hold.grain else {
            return None;
        };
        let count = Some(count.min(run.count.saturating_sub(skip))).filter(|&count| count > 0)?;
        let (grain, charge) = (
            Grain::Run(run.at(skip, count)),
            core::mem::take(&mut self.hold.charge),
        );
        let hold = Hold {
            grain,
            placement: Placement::Part,
            charge,
            ..self.hold
        };
        Some(Self::new(self.store, hold))
    }

    /// Whether the reserved run becomes part of the run before it.
    pub fn is_extension(&self) -> bool {
        self.hold.placement == Placement::Extension
    }

    pub(in crate::store) fn intent(&self, owner: InodeNo) -> Intent {
        Intent::Claim {
            hold: self.hold,
            owner,
        }
    }

    /// Leaves the hold to the transaction that has noted its intent.
    pub(in crate::store) fn hand_over(self) {
        core::mem::forget(self);
    }
}

impl<P: Platform> Drop for Reservation<'_, P> {
    fn drop(&mut self) {
        self.store.abandon(&self.hold);
    }
}
