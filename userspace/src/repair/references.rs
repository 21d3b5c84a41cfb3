// SPDX-License-Identifier: GPL-2.0

//! Making the reference table follow from the file maps that are kept.
//!
//! A reference whose holder is gone becomes an item for lost contents. What a holder has lost is
//! reported for the files that refer to it, because a holder has no name.

use super::files::Files;
use super::losses::Lost;
use super::tree::Tree;
use super::writes::Changes;
use super::Site;
use crate::check::inode_map::InodeMap;
use crate::check::references::{count, Holder, Use};
use grainfs_engine::format::{
    HolderNo, Inode, MapItem, ReferenceCounts, ReferenceRoot, References,
};
use grainfs_engine::{InodeNo, Result};
use std::collections::{BTreeMap, BTreeSet};

/// A reference that a file map has.
#[derive(Clone, Copy)]
struct Found {
    used: Use,
    file: InodeNo,
    /// Whether a search has found its leaf, which could be a user's imitation of one.
    is_doubtful: bool,
}

/// The references and the holders among the files that are kept.
#[derive(Default)]
pub(super) struct Sharing {
    references: Vec<Found>,
    holders: InodeMap<Holder>,
}

impl Sharing {
    /// Takes in `inode`, whose map has `items`, and some of whose leaves may have been `searched`
    /// for.
    pub(super) fn add(&mut self, inode: &Inode, items: &[MapItem], searched: bool) {
        let found = |used| Found {
            used,
            file: inode.number,
            is_doubtful: searched,
        };
        (self.references).extend(items.iter().copied().filter_map(Use::of).map(found));
        if let Some(holder) = Holder::of(inode, items) {
            self.holders.insert(inode.number, holder);
        }
    }

    /// The references to `holder`, once they have been sorted.
    fn to(&self, holder: HolderNo) -> impl Iterator<Item = Found> + Clone + '_ {
        let first = self
            .references
            .partition_point(|it| it.used.holder < holder);
        let onward = self.references[first..].iter().copied();
        onward.take_while(move |it| it.used.holder == holder)
    }
}

/// What could be salvaged of the reference table.
pub(super) struct Table {
    tree: Tree<References>,
    /// The number of items that are due.
    due: u32,
}

impl Table {
    /// Claims and reads the table.
    pub(super) fn salvage(site: &mut Site<'_>) -> Self {
        let root = ReferenceRoot::load(site.view).ok().map(|root| root.tree);
        Self {
            tree: Tree::salvage(site, InodeNo::REFERENCE_TABLE, root),
            due: 0,
        }
    }

    /// Drops the references of `files` that lead nowhere, and counts the others.
    pub(super) fn reconcile(&mut self, site: &mut Site<'_>, files: &mut Files) -> Result {
        let mut sharing = std::mem::take(&mut files.sharing);
        sharing.references.sort_unstable_by_key(|it| it.used);
        let old: BTreeMap<HolderNo, Vec<u8>> = (self.tree.items())
            .filter_map(|item| Some((ReferenceCounts::decode(item).ok()?.holder, item.to_vec())))
            .collect();
        let recorded = |holder| ReferenceCounts::decode(old.get(&holder)?).ok();
        drop_broken(site, files, &mut sharing, recorded)?;
        pass_on_losses(site, files, &sharing);

        let mut wanted = BTreeSet::new();
        for (number, holder) in sharing.holders.iter() {
            let Some(no) = HolderNo::of(number) else {
                files
                    .inodes
                    .edit(site.view, number, |inode| inode.links = 0)?;
                continue;
            };
            let mut counts = count(no, sharing.to(no).map(|it| it.used));
            let is_settled = recorded(no).is_some_and(|it| it == counts);
            counts.is_due = !is_settled || holder.has_garbage(&counts);
            self.due += u32::from(counts.is_due);
            wanted.insert(counts.encode(<[u8]>::to_vec));
        }
        self.tree.retain(site, |_, item| wanted.remove(&*item));
        self.tree.insert(site, wanted.into_iter().collect());
        Ok(())
    }

    /// Plans the writes of the table.
    pub(super) fn save(self, site: &mut Site<'_>) -> Result {
        let ((tree, _), due) = (self.tree.save(site)?, self.due);
        let mut changes = Changes::of(site.view);
        ReferenceRoot { tree, due }.save(&mut changes)?;
        site.writes.in_place.extend(changes.writes);
        Ok(())
    }
}

/// Records as lost the contents of each reference that has no holder, or that may be forged. A
/// forged one would let its maker read what other files share, so a doubtful reference is believed
/// only if the counts that were `recorded` have room for it.
fn drop_broken(
    site: &mut Site<'_>,
    files: &mut Files,
    sharing: &mut Sharing,
    recorded: impl Fn(HolderNo) -> Option<ReferenceCounts>,
) -> Result {
    let doubtful = sharing.references.iter().filter(|it| it.is_doubtful);
    let mut overdrawn = BTreeSet::from_iter(doubtful.map(|it| it.used.holder));
    overdrawn.retain(|&holder| {
        let found = count(holder, sharing.to(holder).map(|it| it.used));
        let fits = |old: ReferenceCounts| found.counts.iter().zip(old.counts).all(|(a, b)| *a <= b);
        !recorded(holder).is_some_and(fits)
    });
    let mut broken = BTreeMap::<InodeNo, BTreeSet<Use>>::new();
    sharing.references.retain(|it| {
        let number = it.used.holder.inode();
        let is_forged = files.losses.contains(&(number, Lost::Attributes))
            || it.is_doubtful && overdrawn.contains(&it.used.holder);
        let is_sound = !is_forged
            && (sharing.holders.get(number)).is_some_and(|holder| holder.serves(it.used));
        if !is_sound {
            broken.entry(it.file).or_default().insert(it.used);
        }
        is_sound
    });
    for (file, uses) in broken {
        files.lose_items(site, file, |item| {
            Use::of(item).is_some_and(|it| uses.contains(&it))
        })?;
        for it in uses {
            files.losses.remove(&(it.holder.inode(), Lost::File));
        }
    }
    Ok(())
}

/// Moves the losses of the holders to the files that refer to what is lost.
fn pass_on_losses(site: &Site<'_>, files: &mut Files, sharing: &Sharing) {
    let is_of_holder = |&(number, _): &(InodeNo, Lost)| sharing.holders.get(number).is_some();
    let of_holders = Vec::from_iter(files.losses.iter().copied().filter(is_of_holder));
    for (number, lost) in of_holders {
        files.losses.remove(&(number, lost));
        let blocks = match lost {
            Lost::Contents => files.lost_blocks(site, number),
            Lost::Checksums => u32::MAX,
            _ => 0,
        };
        let references = HolderNo::of(number)
            .into_iter()
            .flat_map(|it| sharing.to(it));
        let affected = references.filter(|it| it.used.needs_any(blocks));
        let named = affected.filter(|it| files.inodes[it.file].links > 0);
        files.losses.extend(named.map(|it| (it.file, lost)));
    }
}
