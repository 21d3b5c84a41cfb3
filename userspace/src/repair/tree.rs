// SPDX-License-Identifier: GPL-2.0

//! Salvaging a tree, changing its items, and saving it with as little new space as will do.
//!
//! A leaf stays where it is unless it gains items. If any leaf comes or goes, the nodes above the
//! leaves are made anew.

use super::writes::Changes;
use super::Site;
use grainfs_engine::format::{
    items, sub_blocks_for, Child, Grain, Node, Root, Schema, View, SPLIT_NODE,
};
use grainfs_engine::store::tree;
use grainfs_engine::{InodeNo, Result};
use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::ops::Range;

struct Leaf {
    /// The leaf's grain, or `None` if the leaf is the root or has no place yet.
    grain: Option<Grain>,
    /// The encoded items, of which there is at least one.
    items: Vec<u8>,
    edited: bool,
}

/// The damage that a tree was found to have, ordered by how certain it is that items are lost.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Damage {
    None,
    /// A node above the leaves was lost, and the nodes below it were searched for.
    Index,
    Leaf,
}

/// Whether the nodes of a tree have been claimed when it is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Nodes {
    Unclaimed,
    /// The tree has been salvaged before and had no damage, or it has no nodes.
    Claimed,
}

pub(super) struct Tree<S> {
    owner: InodeNo,
    root: Root,
    /// The leaves, in the order of their keys.
    leaves: Vec<Leaf>,
    index: Vec<Grain>,
    /// The number of sub-blocks in the nodes above the leaves that could not be read, and so are
    /// not in `index`.
    unreadable: u64,
    /// Whether `root` and `index` no longer fit the leaves.
    reindex: bool,
    pub(super) damage: Damage,
    /// The keys that belong below the nodes that could not be read.
    pub(super) gaps: Vec<Range<u64>>,
    /// Whether some leaf was found by a search, so that it could be a user's imitation of one.
    pub(super) searched: bool,
    schema: PhantomData<S>,
}

/// Encodes an item, by letting `splice` put it into an empty node.
pub(super) fn item(splice: impl FnOnce(&mut Node) -> Result) -> Result<Vec<u8>> {
    let mut node = Node::EMPTY;
    splice(&mut node).map(|()| node.items().to_vec())
}

impl<S: Schema> Tree<S> {
    pub(super) fn empty(owner: InodeNo) -> Self {
        let (leaves, index, damage) = (Vec::new(), Vec::new(), Damage::None);
        Self {
            owner,
            root: Root::EMPTY,
            leaves,
            index,
            unreadable: 0,
            reindex: false,
            damage,
            gaps: Vec::new(),
            searched: false,
            schema: PhantomData,
        }
    }

    /// Claims and reads what there is of the tree of `owner`, whose `root` may be lost.
    pub(super) fn salvage(site: &mut Site<'_>, owner: InodeNo, root: Option<Root>) -> Self {
        Self::read(site, owner, root, Nodes::Unclaimed)
    }

    /// Reads a tree as [`Self::salvage`] does, but claims its `nodes` only if they are unclaimed.
    pub(super) fn read(
        site: &mut Site<'_>,
        owner: InodeNo,
        root: Option<Root>,
        nodes: Nodes,
    ) -> Self {
        let mut this = Self {
            root: root.unwrap_or(Root::EMPTY),
            ..Self::empty(owner)
        };
        if root.is_some_and(|root| root.is_empty()) {
            return this;
        }
        let sound = root.is_some()
            && tree::Tree::<S>::new(&this.root, owner)
                .walk(site.view, |_| Ok(()))
                .is_ok();
        if !this.descend(site, nodes) || root.is_none() {
            this.damage = this.damage.max(Damage::Index);
            this.search(site);
        }
        if !sound || this.damage != Damage::None {
            this.reindex = true;
            this.sort(site);
        }
        this
    }

    /// Claims `node`, which has been read from `grain`. If the node is mirrored and one copy is
    /// damaged, the repair of that copy is planned. Returns whether the node is kept.
    fn claim(&self, site: &mut Site<'_>, grain: Grain, node: &Node) -> bool {
        let mut repairs = Changes::of(site.view);
        let is_kept = Node::repair::<S>(
            &mut repairs,
            site.view.volume(),
            grain,
            (self.owner, node.level()),
        )
        .is_ok()
            && site.space.claim(grain, self.owner);
        site.writes
            .in_place
            .extend(repairs.writes.into_iter().filter(|_| is_kept));
        is_kept
    }

    /// Walks down from the root, and claims each node that can be read. Returns whether every node
    /// above the leaves could be read.
    fn descend(&mut self, site: &mut Site<'_>, nodes: Nodes) -> bool {
        let (mut node, mut whole) = (Node::EMPTY, true);
        let mut pending = vec![(
            None,
            self.root.level(),
            self.root.items().to_vec(),
            0..u64::MAX,
        )];
        while let Some((grain, level, bytes, keys)) = pending.pop() {
            let Some(below) = level.checked_sub(1) else {
                self.leaves.extend((!bytes.is_empty()).then_some(Leaf {
                    grain,
                    items: bytes,
                    edited: false,
                }));
                continue;
            };
            self.index.extend(grain);
            let mut end = keys.end;
            for at in (0..bytes.len()).step_by(Child::len::<S>()).rev() {
                // The key of a node's first child is ignored.
                let start = if at == 0 {
                    keys.start
                } else {
                    Child::key_of::<S>(&bytes[at..])
                };
                let keys = start..std::mem::replace(&mut end, start);
                let Ok(Child { grain, .. }) =
                    Child::decode::<S>(&bytes, at, self.owner, site.view.volume())
                else {
                    self.gaps.push(keys);
                    whole = false;
                    continue;
                };
                match node.load::<S>(site.view, grain, self.owner, below) {
                    Ok(()) if nodes == Nodes::Claimed || self.claim(site, grain, &node) => {
                        pending.push((Some(grain), below, node.items().to_vec(), keys))
                    }
                    Err(_) if below == 0 => {
                        site.unreadable.push((grain, self.owner));
                        self.gaps.push(keys);
                        self.damage = Damage::Leaf;
                    }
                    _ => {
                        self.gaps.push(keys);
                        site.unreadable.push((grain, self.owner));
                        self.unreadable += u64::from(grain.space());
                        whole = false;
                    }
                }
            }
        }
        whole
    }

    /// Adds the nodes that the old sub-block table lists for the tree's owner, and that no parent
    /// has led to.
    fn search(&mut self, site: &mut Site<'_>) {
        let mut node = Node::EMPTY;
        for grain in site
            .old
            .runs_of(self.owner)
            .map(Grain::Run)
            .collect::<Vec<_>>()
        {
            if node.load_any::<S>(site.view, grain, self.owner).is_ok()
                && self.claim(site, grain, &node)
            {
                match node.level() {
                    0 => self.leaves.push(Leaf {
                        grain: Some(grain),
                        items: node.items().to_vec(),
                        edited: false,
                    }),
                    _ => self.index.push(grain),
                }
                self.searched = true;
            }
        }
    }

    /// Sorts the leaves by key. If the leaves' keys are interleaved, the items are sorted into new
    /// leaves instead.
    fn sort(&mut self, site: &mut Site<'_>) {
        let keys = |leaf: &Leaf| -> Vec<u64> {
            items::<S>(&leaf.items, 0)
                .map(|(_, item)| S::key(item, site.view.volume()))
                .collect()
        };
        self.leaves.sort_by_cached_key(|leaf| keys(leaf)[0]);
        let mut last = None;
        let in_order = self.leaves.iter().map(keys).all(|keys| {
            keys.is_sorted()
                && last
                    .replace(keys[keys.len() - 1])
                    .is_none_or(|last| last < keys[0])
        });
        if !in_order {
            let all = self.items().map(<[u8]>::to_vec).collect();
            self.leaves
                .drain(..)
                .filter_map(|leaf| leaf.grain)
                .for_each(|grain| site.space.give_up(grain));
            self.insert(site, all);
        }
    }

    pub(super) fn items(&self) -> impl Iterator<Item = &[u8]> {
        self.leaves
            .iter()
            .flat_map(|leaf| items::<S>(&leaf.items, 0).map(|(_, item)| item))
    }

    /// The number of sub-blocks in the tree's nodes.
    pub(super) fn sub_blocks(&self) -> u64 {
        let grains = self
            .leaves
            .iter()
            .filter_map(|leaf| leaf.grain)
            .chain(self.index.iter().copied());
        self.unreadable + grains.map(|grain| u64::from(grain.space())).sum::<u64>()
    }

    pub(super) fn is_changed(&self) -> bool {
        self.reindex || self.leaves.iter().any(|leaf| leaf.edited)
    }

    /// Calls `keep` with each item, and drops the item if it returns false. `keep` may change an
    /// item, except for its key and its size.
    pub(super) fn retain(
        &mut self,
        site: &mut Site<'_>,
        mut keep: impl FnMut(&mut Site<'_>, &mut [u8]) -> bool,
    ) {
        for leaf in &mut self.leaves {
            let mut kept = Vec::with_capacity(leaf.items.len());
            for (_, item) in items::<S>(&leaf.items, 0) {
                let start = kept.len();
                kept.extend_from_slice(item);
                if !keep(site, &mut kept[start..]) {
                    kept.truncate(start);
                }
            }
            if kept != leaf.items {
                self.reindex |= kept.is_empty() || leaf.grain.is_none();
                leaf.grain
                    .filter(|_| kept.is_empty())
                    .inspect(|&grain| site.space.give_up(grain));
                (leaf.items, leaf.edited) = (kept, true);
            }
        }
        self.leaves.retain(|leaf| !leaf.items.is_empty());
    }

    pub(super) fn insert(&mut self, site: &mut Site<'_>, new: Vec<Vec<u8>>) {
        let key = |item: &[u8]| S::key(item, site.view.volume());
        let first_key = |leaf: &Leaf| key(&leaf.items[..S::item_len(&leaf.items)]);
        let mut by_leaf = BTreeMap::<usize, Vec<Vec<u8>>>::new();
        for item in new {
            let after = self
                .leaves
                .partition_point(|leaf| first_key(leaf) <= key(&item));
            by_leaf
                .entry(after.saturating_sub(1))
                .or_default()
                .push(item);
        }
        for (at, mut all) in by_leaf {
            if self.leaves.is_empty() {
                self.leaves.push(Leaf {
                    grain: None,
                    items: Vec::new(),
                    edited: true,
                });
            }
            let leaf = &mut self.leaves[at];
            all.extend(items::<S>(&leaf.items, 0).map(|(_, item)| item.to_vec()));
            all.sort_by_cached_key(|item| key(item));
            leaf.grain
                .take()
                .inspect(|&grain| site.space.give_up(grain));
            (leaf.items, self.reindex) = (all.concat(), true);
        }
    }

    /// Plans the writes of the tree's nodes. Returns the new root, and the number of sub-blocks in
    /// the nodes.
    pub(super) fn save(self, site: &mut Site<'_>) -> Result<(Root, u64)> {
        self.save_within(site, usize::MAX)
    }

    /// Does what [`Self::save`] does, for an owner that has `room` for so many bytes of items.
    pub(super) fn save_within(mut self, site: &mut Site<'_>, room: usize) -> Result<(Root, u64)> {
        let new_root =
            |level, items: &[u8]| Root::new::<S>(level, items).filter(|_| items.len() <= room);
        if self.reindex {
            self.unreadable = 0;
            self.index
                .drain(..)
                .for_each(|grain| site.space.give_up(grain));
            let root = match &self.leaves[..] {
                [] => Some(Root::EMPTY),
                [only] => new_root(0, &only.items),
                _ => None,
            };
            if let Some(root) = root {
                self.leaves
                    .iter()
                    .filter_map(|leaf| leaf.grain)
                    .for_each(|grain| site.space.give_up(grain));
                return Ok((root, 0));
            }
        }
        let mut children = Vec::new();
        for Leaf {
            grain,
            items,
            edited,
        } in std::mem::take(&mut self.leaves)
        {
            match grain {
                Some(grain) => {
                    if edited {
                        let bytes = self.checksummed(site, grain, 0, &items)?;
                        site.writes.in_place.push((grain.address(), bytes.clone()));
                        site.writes
                            .in_place
                            .extend(grain.mirror().map(|it| (it.second, bytes)));
                    }
                    self.index.push(grain);
                    children.push(Child {
                        key: S::key(&items[..S::item_len(&items)], site.view.volume()),
                        grain,
                    });
                }
                None if self.reindex => children.extend(self.pack(site, 0, &items)?),
                None => {}
            }
        }
        let mut level = 1;
        while self.reindex {
            let encoded = children
                .iter()
                .map(|child| item(|node| child.splice_into::<S>(node, 0..0)));
            let bytes = encoded.collect::<Result<Vec<_>>>()?.concat();
            match new_root(level, &bytes) {
                Some(root) => (self.root, self.reindex) = (root, false),
                None => (children, level) = (self.pack(site, level, &bytes)?, level + 1),
            }
        }
        Ok((self.root, self.sub_blocks()))
    }

    /// Puts the items in `bytes` into new nodes at `level`. Items with equal keys stay in one node.
    fn pack(&mut self, site: &mut Site<'_>, level: u8, bytes: &[u8]) -> Result<Vec<Child>> {
        let (header, mut nodes, mut previous) =
            (Node::EMPTY.size(), Vec::<(u64, Range<usize>)>::new(), None);
        for (at, item) in items::<S>(bytes, level) {
            let key = if level == 0 {
                S::key(item, site.view.volume())
            } else {
                Child::key_of::<S>(item)
            };
            let same_key = previous.replace(key) == Some(key);
            match nodes.last_mut() {
                Some((_, range)) if same_key || header + at.end - range.start <= SPLIT_NODE => {
                    range.end = at.end
                }
                _ => nodes.push((key, at)),
            }
        }
        let place = |(key, range): (u64, Range<usize>)| {
            let grain = site.space.take_piece(
                &site.old,
                sub_blocks_for((header + range.len()) as u64),
                self.owner,
            )?;
            site.writes.fresh.push((
                grain.address(),
                self.checksummed(site, grain, level, &bytes[range])?,
            ));
            self.index.push(grain);
            Ok(Child { key, grain })
        };
        nodes.into_iter().map(place).collect()
    }

    fn checksummed(
        &self,
        site: &Site<'_>,
        grain: Grain,
        level: u8,
        items: &[u8],
    ) -> Result<Vec<u8>> {
        let mut node = Node::EMPTY;
        node.assign(level, items)?;
        Ok(node
            .add_checksum::<S>(site.view.volume(), grain, self.owner)
            .to_vec())
    }
}
