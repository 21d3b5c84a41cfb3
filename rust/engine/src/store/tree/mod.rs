// SPDX-License-Identifier: GPL-2.0

//! A B+ tree whose nodes are no larger than their items.
//!
//! This is a stack-formed enlarging structure, made general. Items start in the root, which is in
//! the inode. When they outgrow it, they go down into an indirect sub-block, and the root points to
//! that. A node grows and shrinks a sub-block at a time, and splits at 512 bytes, so a half-full
//! node wastes nothing. When the root overflows again, the tree deepens.
//!
//! Every step down lowers the level, which is checked, so no damage can make a search loop.

mod edit;
mod walk;

pub use edit::{edit, edit_again, edit_prepared, edit_until, fit_root, move_node, LockVersion};
pub(super) use edit::{TreeCursor, Workspace};
pub use walk::Visit;

use crate::format::MAX_LEVEL;
use crate::format::{items, Child, Grain, InodeNo, Node, NodeRoom, Root, Schema, View, Volume};
use crate::Result;
use core::marker::PhantomData;
use core::ops::Range;

/// A tree, to be read.
pub struct Tree<'a, S> {
    root: &'a Root,
    owner: InodeNo,
    schema: PhantomData<S>,
}

/// One node at level 0.
pub struct Leaf<'a> {
    /// Its items.
    pub items: &'a [u8],
    /// The keys that belong in it. The last leaf's end at `u64::MAX`, which is no key.
    pub keys: Range<u64>,
}

impl Leaf<'_> {
    /// Where the next leaf starts, if there is one.
    pub fn next(&self) -> Option<u64> {
        Some(self.keys.end).filter(|&end| end != u64::MAX)
    }
}

/// A step from a node to one of its children.
#[derive(Clone, Copy)]
struct Descent {
    /// Where the child's item is in the node.
    at: usize,
    grain: Grain,
}

/// The steps from the root to a leaf, by the level that each leads to.
type Path = [Option<Descent>; MAX_LEVEL as usize];

/// Picks the child that holds `key` from a node's `bytes`, and narrows `keys` to that child's.
#[inline(always)]
fn choose<S: Schema>(bytes: &[u8], key: u64, keys: &mut Range<u64>) -> usize {
    let size = Child::len::<S>();
    let (mut low, mut high) = (0, bytes.len() / size);
    while high - low > 1 {
        let middle = (low + high) / 2;
        match Child::key_of::<S>(bytes.get(middle * size..).unwrap_or_default()) {
            start if start > key => (high, keys.end) = (middle, keys.end.min(start)),
            start => (low, keys.start) = (middle, keys.start.max(start)),
        }
    }
    low * size
}

/// The item at byte `at` of a `leaf`, or nothing at its end.
fn item_at<S: Schema>(leaf: &[u8], at: usize) -> &[u8] {
    let rest = leaf.get(at..).unwrap_or_default();
    rest.get(..S::item_len(rest).max(1)).unwrap_or(rest)
}

/// Where the last item of a `leaf` is whose key is below `key`. Without one, it is `0..0`.
///
/// It halves the bytes, and not the items, whose sizes differ. Keys can be costly to work out.
#[inline(always)]
pub fn last_below<S: Schema>(leaf: &[u8], key: u64, volume: &Volume) -> Range<usize> {
    let (mut found, mut high) = (0..0, leaf.len());
    while found.end < high {
        let at = S::item_around(leaf, found.end, (found.end + high) / 2);
        match leaf.get(at.clone()) {
            Some(item) if S::key(item, volume) < key => found = at,
            _ => high = at.start,
        }
    }
    found
}

/// Where the items with `key` are in a `leaf`, or where one would go.
pub fn position<S: Schema>(leaf: &[u8], key: u64, volume: &Volume) -> Range<usize> {
    let start = last_below::<S>(leaf, key, volume).end;
    let mut end = start;
    loop {
        match item_at::<S>(leaf, end) {
            item if !item.is_empty() && S::key(item, volume) == key => end += item.len(),
            _ => return start..end,
        }
    }
}

impl<'a, S: Schema> Tree<'a, S> {
    /// The tree of `owner` that starts at `root`.
    pub fn new(root: &'a Root, owner: InodeNo) -> Self {
        Self {
            root,
            owner,
            schema: PhantomData,
        }
    }

    /// Loads the leaf for `key` into `node`, notes the way there in `path`, and returns the leaf's
    /// keys.
    fn follow(
        &self,
        view: &impl View,
        key: u64,
        node: &mut Node,
        path: &mut Path,
    ) -> Result<Range<u64>> {
        let mut keys = 0..u64::MAX;
        node.assign_root(self.root);
        // Nothing reads past the first step that is missing.
        path.iter_mut()
            .skip(self.root.level().into())
            .take(1)
            .for_each(|above| *above = None);
        while let Some(level) = node.level().checked_sub(1) {
            let step = self.step(view, node.items(), key, &mut keys)?;
            node.load::<S>(view, step.grain, self.owner, level)?;
            if let Some(place) = path.get_mut(usize::from(level)) {
                *place = Some(step);
            }
        }
        Ok(keys)
    }

    /// The step towards `key` from a node's `items`. It narrows `keys` to the child's.
    #[inline(always)]
    fn step(
        &self,
        view: &impl View,
        items: &[u8],
        key: u64,
        keys: &mut Range<u64>,
    ) -> Result<Descent> {
        let at = choose::<S>(items, key, keys);
        Ok(Descent {
            at,
            grain: Child::decode::<S>(items, at, self.owner, view.volume())?.grain,
        })
    }

    /// A key whose path leads through `grain`, if that is a node of this tree. Since `grain` can
    /// hold a user's bytes instead, the answer is only a guess until that path is followed.
    fn key_below(&self, view: &impl View, grain: Grain, node: &mut Node) -> Option<u64> {
        node.load_any::<S>(view, grain, self.owner).ok()?;
        while let Some(level) = node.level().checked_sub(1) {
            let first = Child::decode::<S>(node.items(), 0, self.owner, view.volume()).ok()?;
            node.load::<S>(view, first.grain, self.owner, level).ok()?;
        }
        items::<S>(node.items(), 0)
            .next()
            .map(|(_, item)| S::key(item, view.volume()))
    }

    /// The leaf for `key`. It is in the root, or read into `room`.
    #[inline(always)]
    pub fn leaf<'r>(&self, view: &impl View, key: u64, room: &'r mut NodeRoom) -> Result<Leaf<'r>>
    where
        'a: 'r,
    {
        let mut keys = 0..u64::MAX;
        if self.root.level() == 0 {
            return Ok(Leaf {
                items: self.root.items(),
                keys,
            });
        }
        let mut grain = self.step(view, self.root.items(), key, &mut keys)?.grain;
        if self.root.level() > 1 {
            grain = self.descend(view, grain, key, &mut keys, room)?;
        }
        Ok(Leaf {
            items: Node::fetch::<S>(room, view, grain, self.owner, 0)?,
            keys,
        })
    }

    /// Goes from the root's child in `grain` down to the leaf for `key`, and returns that leaf's
    /// grain.
    #[inline(never)]
    fn descend(
        &self,
        view: &impl View,
        mut grain: Grain,
        key: u64,
        keys: &mut Range<u64>,
        room: &mut NodeRoom,
    ) -> Result<Grain> {
        for level in (1..self.root.level()).rev() {
            let items = Node::fetch::<S>(room, view, grain, self.owner, level)?;
            grain = self.step(view, items, key, keys)?.grain;
        }
        Ok(grain)
    }

    /// Calls `read` with the leaf for `key`. It is never inlined, so that the node takes stack only
    /// while it is needed.
    #[inline(never)]
    pub fn with_leaf<T>(
        &self,
        view: &impl View,
        key: u64,
        read: impl FnOnce(Leaf<'_>) -> Result<T>,
    ) -> Result<T> {
        read(self.leaf(view, key, &mut NodeRoom::uninit())?)
    }

    /// The key of `item`, which must belong in its `leaf`.
    pub fn key_in(&self, leaf: &Leaf<'_>, item: &[u8], volume: &Volume) -> Result<u64> {
        let key = S::key(item, volume);
        S::structure(self.owner)
            .require(leaf.keys.contains(&key), "an item is in the wrong node")?;
        Ok(key)
    }

    /// Decodes `item` of `leaf`, unless it is empty.
    fn decode_in<T>(
        &self,
        view: &impl View,
        leaf: &Leaf<'_>,
        item: &[u8],
        decode: impl Fn(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        if item.is_empty() {
            return Ok(None);
        }
        self.key_in(leaf, item, view.volume())?;
        decode(item).map(Some)
    }

    /// Decodes the last item whose key is below `key`.
    pub fn below<T>(
        &self,
        view: &impl View,
        key: u64,
        decode: impl Fn(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        let search = |leaf: Leaf<'_>| {
            let item = leaf
                .items
                .get(last_below::<S>(leaf.items, key, view.volume()));
            Ok((
                self.decode_in(view, &leaf, item.unwrap_or_default(), &decode)?,
                leaf.keys.start,
            ))
        };
        let Some(last) = key.checked_sub(1) else {
            return Ok(None);
        };
        // No leaf is empty, so there is no need to look further than the one before.
        match self.with_leaf(view, last, search)? {
            (None, start @ 1..) => Ok(self.with_leaf(view, start - 1, search)?.0),
            (found, _) => Ok(found),
        }
    }

    /// Decodes the first item whose key is at least `key`.
    pub fn ceiling<T>(
        &self,
        view: &impl View,
        key: u64,
        decode: impl Fn(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        let search = |leaf: Leaf<'_>| {
            let item = item_at::<S>(
                leaf.items,
                last_below::<S>(leaf.items, key, view.volume()).end,
            );
            Ok((self.decode_in(view, &leaf, item, &decode)?, leaf.next()))
        };
        match self.with_leaf(view, key.min(u64::MAX - 1), search)? {
            (None, Some(other)) => Ok(self.with_leaf(view, other, search)?.0),
            (found, _) => Ok(found),
        }
    }
}
