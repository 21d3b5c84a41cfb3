// SPDX-License-Identifier: GPL-2.0

//! A B+ tree whose nodes are no larger than their items.
//!
//! This is the paper's stack-formed enlarging structure, made general. Items start in the root,
//! which is in the inode. When they outgrow it, they go down into an indirect sub-block, and the
//! root points to that. A node grows and shrinks a sub-block at a time, and splits at 512 bytes, so
//! a half-full node wastes nothing. When the root overflows again, the tree deepens.
//!
//! Every step down lowers the level, which is checked, so no damage can make a search loop.

mod edit;
mod walk;

pub use edit::{edit, move_node};
pub use walk::Visit;

use crate::format::{items, Child, Grain, InodeNo, Node, Root, Schema, View, Volume, MAX_LEVEL};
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
struct Step {
    /// Where the child's item is in the node.
    at: usize,
    grain: Grain,
}

/// The steps from the root to a leaf, by the level that each leads to.
type Path = [Option<Step>; MAX_LEVEL as usize];

/// Picks the child that holds `key` from a node's `bytes`, and narrows `keys` to that child's.
fn choose<S: Schema>(bytes: &[u8], key: u64, keys: &mut Range<u64>) -> usize {
    let mut chosen = 0;
    for item in bytes.chunks_exact(Child::len::<S>()).skip(1) {
        let start = Child::key_of::<S>(item);
        if start > key {
            keys.end = keys.end.min(start);
            break;
        }
        keys.start = keys.start.max(start);
        chosen += item.len();
    }
    chosen
}

/// Where the items with `key` are in a `leaf`, or where one would go.
pub fn position<S: Schema>(leaf: &[u8], key: u64, volume: &Volume) -> Range<usize> {
    let mut found = 0..0;
    for (at, item) in items::<S>(leaf, 0) {
        match S::key(item, volume) {
            lower if lower < key => found = at.end..at.end,
            equal if equal == key => found.end = at.end,
            _ => break,
        }
    }
    found
}

impl<'a, S: Schema> Tree<'a, S> {
    /// The tree of `owner` that starts at `root`.
    pub fn new(root: &'a Root, owner: InodeNo) -> Self {
        Self { root, owner, schema: PhantomData }
    }

    /// Loads the leaf for `key` into `node`, tells `visit` each step, and returns the leaf's keys.
    fn descend(
        &self,
        view: &impl View,
        key: u64,
        node: &mut Node,
        mut visit: impl FnMut(u8, Step),
    ) -> Result<Range<u64>> {
        let mut keys = 0..u64::MAX;
        node.assign(self.root.level(), self.root.items())?;
        while let Some(level) = node.level().checked_sub(1) {
            let at = choose::<S>(node.items(), key, &mut keys);
            let grain = Child::decode::<S>(node.items(), at, self.owner, view.volume())?.grain;
            node.load::<S>(view, grain, self.owner, level)?;
            visit(level, Step { at, grain });
        }
        Ok(keys)
    }

    /// Loads the leaf for `key` into `node`, notes the way there in `path`, and returns the leaf's keys.
    fn follow(
        &self,
        view: &impl View,
        key: u64,
        node: &mut Node,
        path: &mut Path,
    ) -> Result<Range<u64>> {
        self.descend(view, key, node, |level, step| {
            path.iter_mut().skip(level.into()).take(1).for_each(|place| *place = Some(step));
        })
    }

    /// A key whose path leads through `grain`, if that is a node of this tree. Since `grain` can hold
    /// a user's bytes instead, the answer is only a guess until that path is followed.
    fn key_below(&self, view: &impl View, mut grain: Grain, node: &mut Node) -> Option<u64> {
        for level in (0..=Node::level_in(view, grain).ok()?).rev() {
            node.load::<S>(view, grain, self.owner, level).ok()?;
            if level > 0 {
                grain = Child::decode::<S>(node.items(), 0, self.owner, view.volume()).ok()?.grain;
            }
        }
        items::<S>(node.items(), 0).next().map(|(_, item)| S::key(item, view.volume()))
    }

    /// Loads the leaf for `key` into `node`.
    pub fn load_leaf<'n>(
        &self,
        view: &impl View,
        key: u64,
        node: &'n mut Node,
    ) -> Result<Leaf<'n>> {
        let keys = self.descend(view, key, node, |_, _| {})?;
        Ok(Leaf { items: node.items(), keys })
    }

    /// Calls `read` with the leaf for `key`.
    pub fn with_leaf<T>(
        &self,
        view: &impl View,
        key: u64,
        read: impl FnOnce(Leaf<'_>) -> Result<T>,
    ) -> Result<T> {
        match self.root.level() {
            0 => read(Leaf { items: self.root.items(), keys: 0..u64::MAX }),
            _ => self.with_indirect_leaf(view, key, read),
        }
    }

    /// Apart, so that the node takes stack only while it is needed.
    #[inline(never)]
    fn with_indirect_leaf<T>(
        &self,
        view: &impl View,
        key: u64,
        read: impl FnOnce(Leaf<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut node = Node::EMPTY;
        read(self.load_leaf(view, key, &mut node)?)
    }

    /// The key of `item`, which must belong in its `leaf`.
    pub fn key_in(&self, leaf: &Leaf<'_>, item: &[u8], volume: &Volume) -> Result<u64> {
        let key = S::key(item, volume);
        S::structure(self.owner)
            .require(leaf.keys.contains(&key), "an item is in the wrong node")?;
        Ok(key)
    }

    /// Decodes the last item whose key is at most `key`.
    pub fn floor<T>(
        &self,
        view: &impl View,
        key: u64,
        decode: impl Fn(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        self.nearest(
            view,
            key,
            decode,
            |found| found <= key,
            |leaf| leaf.keys.start.checked_sub(1),
            true,
        )
    }

    /// Decodes the first item whose key is at least `key`.
    pub fn ceiling<T>(
        &self,
        view: &impl View,
        key: u64,
        decode: impl Fn(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        self.nearest(view, key, decode, |found| found >= key, |leaf| leaf.next(), false)
    }

    /// Decodes the first or the `last` item that `matches`, in the leaf for `key` or its `neighbour`.
    /// No leaf is empty, so there is no need to look further.
    fn nearest<T>(
        &self,
        view: &impl View,
        key: u64,
        decode: impl Fn(&[u8]) -> Result<T>,
        matches: impl Fn(u64) -> bool,
        neighbour: impl Fn(&Leaf<'_>) -> Option<u64>,
        last: bool,
    ) -> Result<Option<T>> {
        let search = |leaf: Leaf<'_>| {
            let mut found = None;
            for (_, item) in items::<S>(leaf.items, 0) {
                if matches(self.key_in(&leaf, item, view.volume())?) && (last || found.is_none()) {
                    found = Some(item);
                }
            }
            Ok((found.map(&decode).transpose()?, neighbour(&leaf)))
        };
        match self.with_leaf(view, key.min(u64::MAX - 1), search)? {
            (None, Some(other)) => Ok(self.with_leaf(view, other, search)?.0),
            (found, _) => Ok(found),
        }
    }
}
