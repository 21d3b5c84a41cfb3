// SPDX-License-Identifier: GPL-2.0

//! The files that are kept, and as much of their maps and extended attributes as can be.

use super::inodes::{Candidate, Inodes};
use super::losses::Lost;
use super::lost_contents::{self, MissingItems};
use super::references::Sharing;
use super::tree::{Damage, Nodes, Tree};
use super::{Missing, Site};
use crate::check::contents::{read_xattr, MapOrder};
use crate::check::inode_map::InodeMap;
use crate::check::references::blocks_of;
use grainfs_engine::format::{
    Body, Entries, Extent, Extents, Grain, Inode, MapItem, Remote, Reshape, Run, Schema, Target,
    View, Xattr, Xattrs, BLOCK, CHUNK, SUB_BLOCK,
};
use grainfs_engine::{Error, FileKind, FileOffset, InodeNo, Result};
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::Range;

pub(super) struct Trees {
    map: Tree<Extents>,
    pub(super) entries: Tree<Entries>,
    xattrs: Tree<Xattrs>,
    /// The number of sub-blocks in the file's grains that are not tree nodes.
    data: u64,
}

#[derive(Default)]
pub(super) struct Files {
    pub(super) inodes: Inodes,
    /// The trees that may still change, by their owners. Those of all directories are among them.
    pub(super) trees: BTreeMap<InodeNo, Box<Trees>>,
    /// The inode replicas that the new tables point to.
    pub(super) replicas: InodeMap<Run>,
    pub(super) losses: BTreeSet<(InodeNo, Lost)>,
    /// The files whose inodes must be written together, and first.
    pub(super) leading: Vec<InodeNo>,
    /// The inode replicas that the old tables point to.
    pub(super) old_replicas: InodeMap<Run>,
    /// The extents of the data device that are kept, with their owners.
    pub(super) moved: Vec<(Remote, InodeNo)>,
    /// Whether some file map gets an item for lost contents.
    pub(super) records_lost_contents: bool,
    /// The files that have a name, and whose first chunk needs their dictionary.
    pub(super) need_dictionary: Vec<InodeNo>,
    pub(super) sharing: Sharing,
}

/// What has become of the items of one file map.
#[derive(Default)]
struct Kept {
    items: Vec<MapItem>,
    missing: MissingItems,
    /// Whether the data device does not have some of the contents.
    lacks_moved_contents: bool,
}

/// The offset in a file that the file map's `key` stands for.
fn offset_of(key: u64) -> FileOffset {
    FileOffset(key.saturating_mul(SUB_BLOCK))
}

/// The number of sub-blocks that `item` adds to its inode's count.
fn sub_blocks_of(item: MapItem) -> u64 {
    item.stored() / SUB_BLOCK
}

/// Splits `item` where its `missing` blocks begin or end. Returns an item for the first blocks, and
/// an item for the other blocks if there are any. The item for the missing blocks records lost
/// contents. An item with no missing blocks is returned unchanged.
fn without_missing(item: MapItem, missing: &Missing) -> (MapItem, Option<MapItem>) {
    let MapItem::Remote(remote) = item else {
        return (item, None);
    };
    let gone = missing.blocks_of(remote);
    let Some(part) = remote.part(gone.start, gone.len() as u32) else {
        return (item, None);
    };
    let lost = MapItem::Remote(Remote::lost(part.offset, part.count));
    match remote.part(0, gone.start) {
        Some(kept) => (MapItem::Remote(kept), Some(lost)),
        None => (lost, remote.part(gone.end, u32::MAX).map(MapItem::Remote)),
    }
}

/// Claims the space of `item` for `owner`, and returns whether that has succeeded. An item whose
/// leaf was `searched` for may be forged, so it cannot claim space that is known to have been free.
fn claim(site: &mut Site<'_>, item: MapItem, owner: InodeNo, searched: bool) -> bool {
    let grain = match item {
        MapItem::Local(Extent { grain, .. }) => grain,
        MapItem::Parity(parity) => parity.grain(),
        MapItem::Remote(remote) => {
            return (!searched || site.old_table.may_be_used(remote, owner))
                && site.data.add(remote, owner).is_ok()
        }
        MapItem::ChunkDescriptor(_) | MapItem::Checksum(_) => return true,
    };
    (!searched || site.old.may_be_used(grain.blocks())) && site.space.claim(grain, owner)
}

impl Trees {
    pub(super) fn empty(owner: InodeNo) -> Self {
        Self {
            map: Tree::empty(owner),
            entries: Tree::empty(owner),
            xattrs: Tree::empty(owner),
            data: 0,
        }
    }

    /// Reads the trees of `inode`, and claims their `nodes` and a symlink's target if they are
    /// unclaimed. Returns `None` for a symlink whose target is lost.
    fn read(site: &mut Site<'_>, inode: &Inode, nodes: Nodes) -> Option<Self> {
        let (number, mut trees) = (inode.number, Self::empty(inode.number));
        match inode.body {
            Body::Regular(root) => trees.map = Tree::read(site, number, Some(root), nodes),
            Body::Directory(directory) => {
                trees.entries = Tree::read(site, number, Some(directory.entries), nodes)
            }
            Body::Symlink(target) => {
                target
                    .load(site.view, number, &mut vec![0; inode.size as usize])
                    .ok()?;
                if let Target::Outside { grain, .. } = target {
                    if nodes == Nodes::Unclaimed && !site.space.claim(grain, number) {
                        return None;
                    }
                    trees.data = grain.space().into();
                }
            }
            Body::Special { .. } => {}
        }
        // A file with parity has one more sub-block, for its inode's replica, whether that is kept
        // or made anew.
        trees.data += u64::from(inode.policy.wants_parity());
        trees.xattrs = Tree::read(site, number, Some(inode.xattrs), nodes);
        Some(trees)
    }

    /// Whether the trees of `inode` must stay in memory. The others are as the medium has them.
    fn may_change(&self, inode: &Inode) -> bool {
        inode.kind() == FileKind::Directory || self.map.is_changed() || self.xattrs.is_changed()
    }

    fn sub_blocks(&self) -> u64 {
        self.data + self.map.sub_blocks() + self.entries.sub_blocks() + self.xattrs.sub_blocks()
    }

    /// Claims the items of the file map that can stay, and returns them along with the ranges of
    /// the dropped items. Extents that the data device does not have become items for lost
    /// contents.
    fn keep_extents(
        &mut self,
        site: &mut Site<'_>,
        inode: &mut Inode,
        reshape: Option<Reshape>,
    ) -> Kept {
        let (mut order, searched) = (MapOrder::new(inode, reshape), self.map.searched);
        let (mut kept, mut remainders, number) = (Kept::default(), Vec::new(), inode.number);
        self.map.retain(site, |site, bytes| {
            let Ok(old) = MapItem::decode(bytes, number, site.view.volume()) else {
                let start = offset_of(Extents::key(bytes, site.view.volume()));
                kept.missing.unread.push(start..start.plus(1));
                return false;
            };
            let (item, remainder) = without_missing(old, site.missing);
            let is_lost = matches!(item, MapItem::Remote(remote) if remote.is_lost());
            let stored = remainder.filter(|_| is_lost).unwrap_or(item);
            if order.admit(old).is_err() || !claim(site, stored, number, searched) {
                kept.missing.dropped.push(old.offset()..old.end());
                return false;
            }
            if item != old {
                // The new item has the same key and size as the old one, so the replacement needs
                // no space, however full the device is.
                bytes.copy_from_slice(&item.encode());
                kept.lacks_moved_contents = true;
            }
            order.advance(old);
            // The next mount frees whatever lies past the end of the file.
            inode.trimming |= order.is_excess(old, inode);
            remainders.extend(remainder.map(|it| it.encode().to_vec()));
            kept.items.extend([item].into_iter().chain(remainder));
            true
        });
        self.map.insert(site, remainders);
        self.data += kept.items.iter().copied().map(sub_blocks_of).sum::<u64>();
        kept
    }

    /// Puts items for lost contents into the `lost` ranges, in place of any runs that were `kept`
    /// there, and returns the new items.
    fn record_lost(
        &mut self,
        site: &mut Site<'_>,
        lost: &[Range<FileOffset>],
        kept: &[MapItem],
    ) -> Vec<MapItem> {
        for run in kept.iter().filter_map(|item| item.local()) {
            if lost_contents::contains(lost, run.offset) {
                site.space.give_up(run.grain);
                self.data -= u64::from(run.grain.space());
            }
        }
        self.map.retain(site, |site, item| {
            !lost_contents::contains(lost, offset_of(Extents::key(item, site.view.volume())))
        });
        let items = Vec::from_iter(
            lost.iter()
                .flat_map(lost_contents::items_for)
                .map(MapItem::Remote),
        );
        self.data += items.iter().copied().map(sub_blocks_of).sum::<u64>();
        self.map.insert(
            site,
            items.iter().map(|item| item.encode().to_vec()).collect(),
        );
        items
    }

    /// Claims the extended attributes that can stay. Returns whether every attribute that a user
    /// has set can stay, and the record of the file's unfinished change if that is kept.
    fn keep_xattrs(&mut self, site: &mut Site<'_>, inode: &Inode) -> (bool, Option<Reshape>) {
        let (mut names, mut whole, mut record) = (HashSet::new(), true, None);
        self.xattrs.retain(site, |site, item| {
            let grains = Xattr::decode(item, inode.number).and_then(|xattr| {
                let name = read_xattr(site.view, &xattr, inode.number)?;
                Ok((
                    name,
                    xattr
                        .grains(site.view.volume())
                        .map(|found| Ok(found?.0))
                        .collect::<Result<Vec<Grain>>>()?,
                ))
            });
            let Ok(((name, reshape), grains)) = grains.inspect_err(|_| whole = false) else {
                return false;
            };
            if (reshape.is_some() && !inode.reshaping) || names.contains(&name) {
                return false;
            }
            let claimed = grains
                .iter()
                .take_while(|&&grain| site.space.claim(grain, inode.number))
                .count();
            if claimed < grains.len() {
                grains[..claimed]
                    .iter()
                    .for_each(|&grain| site.space.give_up(grain));
                whole = false;
                return false;
            }
            self.data += grains
                .iter()
                .map(|grain| u64::from(grain.space()))
                .sum::<u64>();
            record = record.or(reshape);
            names.insert(name)
        });
        (whole, record)
    }
}

impl Files {
    /// Adds `candidates` to the files that are kept. All their tree nodes are claimed before any
    /// data, because only a node can prove which inode it belongs to.
    pub(super) fn adopt(&mut self, site: &mut Site<'_>, candidates: Vec<Candidate>) -> Result {
        let candidates = self.claim_nodes(site, candidates)?;
        for (done, candidate) in candidates.iter().enumerate() {
            (site.progress)("Checking the files", done, candidates.len());
            let found = candidate.load(site.view)?;
            let mut trees = match self.trees.remove(&found.number) {
                Some(trees) => *trees,
                None => Trees::read(site, &found, Nodes::Claimed).ok_or(Error::Io)?,
            };
            let mut inode = found;
            self.keep_contents(site, &mut inode, &mut trees);
            if trees.may_change(&inode) {
                self.trees.insert(inode.number, Box::new(trees));
            }
            if inode == found && candidate.changed.is_none() {
                self.inodes.add_unchanged(&inode, candidate.slot);
            } else {
                self.inodes.add_changed(&inode, Some(candidate.slot));
            }
        }
        Ok(())
    }

    /// Claims the tree nodes of `candidates`, and returns those that can be kept. Files with a leaf
    /// that was searched for come last, because such a leaf may be forged.
    fn claim_nodes(
        &mut self,
        site: &mut Site<'_>,
        mut candidates: Vec<Candidate>,
    ) -> Result<Vec<Candidate>> {
        let (mut kept, mut searched) = (0, Vec::new());
        for done in 0..candidates.len() {
            (site.progress)("Reading the trees", done, candidates.len());
            let inode = candidates[done].load(site.view)?;
            if inode.number == InodeNo::ROOT && inode.kind() != FileKind::Directory {
                continue;
            }
            let is_plain = matches!(inode.body, Body::Regular(root) if root.level() == 0)
                && inode.xattrs.is_empty();
            if !is_plain {
                let Some(trees) = Trees::read(site, &inode, Nodes::Unclaimed) else {
                    self.losses.insert((inode.number, Lost::File));
                    continue;
                };
                let is_searched = trees.map.searched || trees.xattrs.searched;
                if trees.may_change(&inode) {
                    self.trees.insert(inode.number, Box::new(trees));
                }
                if is_searched {
                    searched.push(candidates[done].clone());
                    continue;
                }
            }
            candidates.swap(kept, done);
            kept += 1;
        }
        candidates.truncate(kept);
        candidates.extend(searched);
        Ok(candidates)
    }

    /// Claims the contents and the extended attributes of `inode`, and records what is lost.
    fn keep_contents(&mut self, site: &mut Site<'_>, inode: &mut Inode, trees: &mut Trees) {
        let (whole_xattrs, reshape) = trees.keep_xattrs(site, inode);
        let half_reshaped = inode.reshaping && reshape.is_none();
        inode.reshaping &= reshape.is_some();
        let mut kept = trees.keep_extents(site, inode, reshape);
        self.moved
            .extend(kept.items.iter().filter_map(|&item| match item {
                MapItem::Remote(remote) => remote.address().map(|_| (remote, inode.number)),
                _ => None,
            }));

        let needs_dictionary =
            |item: &MapItem| item.descriptor().is_some_and(|it| it.uses_dictionary);
        if inode.links > 0 && kept.items.iter().any(needs_dictionary) {
            self.need_dictionary.push(inode.number);
        }

        // If the trees account for all sub-blocks that the inode counts, a search has found every
        // leaf.
        let missing = trees.sub_blocks() < inode.sub_blocks;
        let is_whole = |damage| damage == Damage::None || (damage == Damage::Index && !missing);
        let whole_map = kept.missing.is_empty() && is_whole(trees.map.damage);
        let mut recorded = Vec::new();
        if !whole_map && inode.links > 0 {
            if !is_whole(trees.map.damage) {
                let in_file = |keys: &Range<u64>| offset_of(keys.start)..offset_of(keys.end);
                kept.missing
                    .unread
                    .extend(trees.map.gaps.iter().map(in_file));
            }
            // Only a chunk with a descriptor needs what it stores past the end of the file.
            let (size, mut items) = (FileOffset(inode.size_in_map()), kept.items.iter());
            let is_last = |item: &MapItem| {
                item.descriptor()
                    .is_some_and(|it| it.start == size.chunk_start())
            };
            let end = if items.any(is_last) {
                inode.stored_end()
            } else {
                size
            };
            let visible = MapOrder::new(inode, reshape).visible_ranges(end);
            let lost = kept.missing.lost_ranges(&kept.items, &visible);
            recorded = trees.record_lost(site, &lost, &kept.items);
            self.records_lost_contents |= !lost.is_empty();
            if inode.is_chunked() {
                let mut descriptors = kept.missing.descriptors_for(&kept.items);
                descriptors.retain(|descriptor| descriptor.start < inode.stored_end());
                let encoded = descriptors
                    .into_iter()
                    .map(|descriptor| MapItem::ChunkDescriptor(descriptor).encode().to_vec());
                trees.map.insert(site, encoded.collect());
            }
        }
        self.records_lost_contents |= kept.lacks_moved_contents;
        kept.items.extend(recorded);
        self.sharing.add(inode, &kept.items, trees.map.searched);
        for (lost, whole) in [
            (Lost::Contents, whole_map && !kept.lacks_moved_contents),
            (Lost::Order, !half_reshaped),
            (Lost::Xattrs, whole_xattrs && is_whole(trees.xattrs.damage)),
            (Lost::Entries, is_whole(trees.entries.damage)),
        ] {
            self.losses
                .extend((!whole && inode.links > 0).then_some((inode.number, lost)));
        }
        inode.sub_blocks = trees.sub_blocks();
        if let Body::Special { .. } = inode.body {
            inode.size = 0;
        }
    }

    /// Puts items for lost contents in place of the references of `file` that are `broken`.
    pub(super) fn lose_items(
        &mut self,
        site: &mut Site<'_>,
        file: InodeNo,
        broken: impl Fn(MapItem) -> bool,
    ) -> Result {
        let inode = self.inodes.load(site.view, file)?;
        let mut trees = match self.trees.remove(&file) {
            Some(trees) => trees,
            None => {
                let mut trees = Trees::read(site, &inode, Nodes::Claimed).ok_or(Error::Io)?;
                trees.data += inode.sub_blocks - trees.sub_blocks();
                Box::new(trees)
            }
        };
        let (mut lost, end) = (Vec::new(), FileOffset(inode.size).round_up(BLOCK));
        trees.map.retain(site, |site, bytes| {
            let item = MapItem::decode(bytes, file, site.view.volume()).ok();
            let Some(item) = item.filter(|&item| broken(item)) else {
                return true;
            };
            let range = item.range_in_file();
            trees.data -= sub_blocks_of(item);
            lost.push(range.start..item.chunk().map_or(range.end, |_| range.end.min(end)));
            false
        });
        lost.retain(|range| !range.is_empty());
        lost.sort_unstable_by_key(|range| range.start);
        trees.record_lost(site, &lost, &[]);
        self.trees.insert(file, trees);
        self.records_lost_contents = true;
        self.losses
            .extend((inode.links > 0).then_some((file, Lost::Contents)));
        Ok(())
    }

    /// A bit for each block that may be unreadable of the plain `holder`, which has lost contents.
    pub(super) fn lost_blocks(&self, site: &Site<'_>, holder: InodeNo) -> u32 {
        let items = self
            .trees
            .get(&holder)
            .into_iter()
            .flat_map(|trees| trees.map.items());
        let lost =
            items.filter_map(
                |item| match MapItem::decode(item, holder, site.view.volume()) {
                    Ok(item @ MapItem::Remote(remote)) if remote.is_lost() => {
                        Some(blocks_of(item, CHUNK))
                    }
                    _ => None,
                },
            );
        lost.reduce(|all, some| all | some).unwrap_or(u32::MAX)
    }

    /// Claims the inode replicas that can stay. This must be called before any new space is
    /// allocated.
    pub(super) fn keep_replicas(&mut self, site: &mut Site<'_>) {
        for (number, &replica) in std::mem::take(&mut self.old_replicas).iter() {
            let is_wanted = self.inodes.get(number).is_some_and(|it| it.wants_parity);
            if is_wanted && site.space.claim(Grain::Run(replica), number) {
                self.replicas.insert(number, replica);
            }
        }
    }

    /// Allocates an inode replica for each file that needs one and has none.
    pub(super) fn add_replicas(&mut self, site: &mut Site<'_>) -> Result {
        for (number, outline) in self.inodes.iter() {
            if outline.wants_parity && self.replicas.get(number).is_none() {
                let Grain::Run(replica) = site.space.take_piece(&site.old, 1, number)? else {
                    return Err(Error::NoSpace);
                };
                self.replicas.insert(number, replica);
            }
        }
        Ok(())
    }

    /// Plans the writes of the trees that are in memory, and makes their inodes point to them.
    pub(super) fn save_trees(&mut self, site: &mut Site<'_>) -> Result {
        for (number, trees) in std::mem::take(&mut self.trees) {
            let Trees {
                map,
                entries,
                xattrs,
                data,
            } = *trees;
            let room = self.inodes.load(site.view, number)?.root_room();
            let (map, entries) = (
                map.save_within(site, room)?,
                entries.save_within(site, room)?,
            );
            let xattrs = xattrs.save(site)?;
            self.inodes.edit(site.view, number, |inode| {
                match &mut inode.body {
                    Body::Regular(root) => root.replace_items(&map.0),
                    Body::Directory(directory) => directory.entries = entries.0,
                    Body::Symlink(_) | Body::Special { .. } => {}
                }
                (inode.xattrs, inode.sub_blocks) = (xattrs.0, data + map.1 + entries.1 + xattrs.1);
            })?;
        }
        Ok(())
    }
}
