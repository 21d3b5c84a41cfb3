// SPDX-License-Identifier: GPL-2.0

//! Changing a leaf, and then whatever that calls for on the way up.
//!
//! Making a tree smaller never needs space: nodes shrink where they are, and a merge that finds no
//! room is left out.

use super::{Descent, Path, Tree};
use crate::format::{items, sub_blocks_for, Child, Grain, InodeNo, Node, Root, Schema, View};
use crate::format::{MAX_LEVEL, SPLIT_NODE, SUB_BLOCK};
use crate::platform::Platform;
use crate::stack::apart;
use crate::store::{Account, Priority, Reservation, Transaction};
use crate::{Error, Result};
use core::marker::PhantomData;
use core::ops::Range;

/// Names one exclusive hold of the lock of a tree's owner. A tree changes only during such holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct LockVersion {
    /// The owner.
    pub owner: InodeNo,
    /// The version number, which rises by one from each exclusive hold to the next.
    pub count: u64,
}

impl LockVersion {
    /// The version that the lock had before this hold.
    pub(crate) fn previous(self) -> Self {
        let count = self.count.wrapping_sub(1);
        Self { count, ..self }
    }
}

/// A node, with the path from the root to it.
pub(in crate::store) struct TreeCursor {
    node: Node,
    path: Path,
    /// The node's range of keys, if it is a leaf that matches the medium. Otherwise it is empty.
    keys: Range<u64>,
    /// The lock version at whose start the leaf is sure to match the medium.
    awaits: Option<LockVersion>,
}

/// The memory for editing trees, which is too large for a kernel stack: one cursor for any edit,
/// one that [`edit_again`] keeps, and two spare ones for the parent and the sibling of a merge.
pub(in crate::store) type Workspace = [TreeCursor; 4];

impl TreeCursor {
    pub(in crate::store) const EMPTY: Self = Self {
        node: Node::EMPTY,
        path: [None; MAX_LEVEL as usize],
        keys: 0..0,
        awaits: None,
    };

    /// Makes the next edit with this cursor start from the root.
    pub(in crate::store) fn forget(&mut self) {
        (self.keys, self.awaits) = (0..0, None);
    }

    /// Goes to the leaf of `tree` for `key`, and returns its items. `last` is the latest version of
    /// the owner's lock, and that hold has ended.
    pub(in crate::store) fn prepare<S: Schema>(
        &mut self,
        view: &impl View,
        tree: &Tree<'_, S>,
        key: u64,
        last: LockVersion,
    ) -> Result<&[u8]> {
        self.forget();
        self.keys = tree.follow(view, key, &mut self.node, &mut self.path)?;
        self.awaits = Some(LockVersion {
            count: last.count.wrapping_add(1),
            ..last
        });
        Ok(self.node.items())
    }
}

/// Lets `change` alter the leaf for `key`. It may add only items that belong in that leaf.
#[inline(always)]
pub fn edit<S: Schema, P: Platform, T>(
    transaction: &mut Transaction<'_, P>,
    account: &mut Account,
    root: &mut Root,
    key: u64,
    change: impl FnOnce(&mut Node) -> Result<T>,
) -> Result<T> {
    edit_prepared::<S, P, T>(transaction, account, root, key, None, change)
}

/// Like [`edit`], and also gives `change` the key at which the next leaf starts.
#[inline(never)]
pub fn edit_until<S: Schema, P: Platform, T>(
    transaction: &mut Transaction<'_, P>,
    account: &mut Account,
    root: &mut Root,
    key: u64,
    change: impl FnOnce(&mut Node, u64) -> Result<T>,
) -> Result<T> {
    transaction.with_workspace(|transaction, [any, _, spare @ ..]| {
        any.forget();
        Editor::<S, P>::new(transaction, account, root, key).edit(any, spare, change)
    })
}

/// Like [`edit`], but reads nothing if this is the `first` change under a lock version for which
/// [`crate::store::Store::prepare_edit`] has read the leaf.
#[inline(never)]
pub fn edit_prepared<S: Schema, P: Platform, T>(
    transaction: &mut Transaction<'_, P>,
    account: &mut Account,
    root: &mut Root,
    key: u64,
    first: Option<LockVersion>,
    change: impl FnOnce(&mut Node) -> Result<T>,
) -> Result<T> {
    transaction.with_workspace(|transaction, [any, _, spare @ ..]| {
        if any
            .awaits
            .take()
            .is_none_or(|version| first != Some(version))
        {
            any.forget();
        }
        Editor::<S, P>::new(transaction, account, root, key).edit(any, spare, |it, _| change(it))
    })
}

/// Like [`edit`], for the one tree that belongs to the transaction's lane. The lane keeps the leaf,
/// so that the next edit of it reads nothing.
#[inline(never)]
pub fn edit_again<S: Schema, P: Platform, T>(
    transaction: &mut Transaction<'_, P>,
    account: &mut Account,
    root: &mut Root,
    key: u64,
    change: impl FnOnce(&mut Node) -> Result<T>,
) -> Result<T> {
    transaction.with_workspace(|transaction, [_, kept, spare @ ..]| {
        Editor::<S, P>::new(transaction, account, root, key).edit(kept, spare, |it, _| change(it))
    })
}

/// Moves the items of `root` down into a node, if its owner no longer has room for them.
#[inline(never)]
pub fn fit_root<S: Schema, P: Platform>(
    transaction: &mut Transaction<'_, P>,
    account: &mut Account,
    root: &mut Root,
) -> Result {
    transaction.with_workspace(|transaction, [any, ..]| {
        any.forget();
        any.node.assign(root.level(), root.items())?;
        Editor::<S, P>::new(transaction, account, root, 0).save_root(&mut any.node)
    })
}

/// Moves the node in `grain` to the sub-blocks that `reserve` gives. Returns the bytes that it has
/// copied, or `None` if the tree has no such node.
#[inline(never)]
pub fn move_node<'a, S: Schema, P: Platform>(
    transaction: &mut Transaction<'a, P>,
    account: &mut Account,
    root: &mut Root,
    grain: Grain,
    reserve: impl FnOnce(u32) -> Result<Reservation<'a, P>>,
) -> Result<Option<usize>> {
    transaction.with_workspace(|transaction, [any, kept, spare @ ..]| {
        any.forget();
        kept.forget();
        let node = &mut any.node;
        let (mut path, tree) = (Path::default(), Tree::<S>::new(root, account.owner));
        let Some(key) = tree.key_below(transaction, grain, node) else {
            return Ok(None);
        };
        tree.follow(transaction, key, node, &mut path)?;
        let mut steps = path.iter().map_while(|step| *step).enumerate();
        let Some((level, step)) = steps.find(|(_, step)| step.grain == grain) else {
            return Ok(None);
        };

        let mut editor = Editor::<S, P>::new(transaction, account, root, key);
        editor.load(node, Some(grain), level as u8)?;
        let copied = node.size();
        let moved = editor.relocate(node, grain, reserve(sub_blocks_for(copied as u64))?)?;
        editor.load(node, parent_of(&path, level), level as u8 + 1)?;
        editor.record(node, step.at, Outcome::Moved(moved))?;
        let size = node.size();
        editor.climb(&path, level + 1, node, spare, size)?;
        Ok(Some(copied))
    })
}

/// The node above the one at `level`, unless that is the root.
fn parent_of(path: &Path, level: usize) -> Option<Grain> {
    path.get(level + 1)
        .copied()
        .flatten()
        .map(|step| step.grain)
}

/// What a parent must record about a child.
enum Outcome {
    Moved(Grain),
    Split(Grain, Child),
    Removed,
}

struct Editor<'e, 'a, S, P: Platform> {
    transaction: &'e mut Transaction<'a, P>,
    account: &'e mut Account,
    root: &'e mut Root,
    /// The key that the change is at.
    key: u64,
    schema: PhantomData<S>,
}

impl<'e, 'a, S: Schema, P: Platform> Editor<'e, 'a, S, P> {
    const CHILD: usize = Child::len::<S>();
    const PRIORITY: Priority = if S::HOLDS_NAMES {
        Priority::Names
    } else {
        Priority::Index
    };

    #[inline(always)]
    fn new(
        transaction: &'e mut Transaction<'a, P>,
        account: &'e mut Account,
        root: &'e mut Root,
        key: u64,
    ) -> Self {
        Self {
            transaction,
            account,
            root,
            key,
            schema: PhantomData,
        }
    }

    #[inline(always)]
    fn edit<T>(
        &mut self,
        TreeCursor {
            node, path, keys, ..
        }: &mut TreeCursor,
        spare: &mut [TreeCursor; 2],
        change: impl FnOnce(&mut Node, u64) -> Result<T>,
    ) -> Result<T> {
        let mut found = core::mem::take(keys);
        if !found.contains(&self.key) {
            let tree = Tree::<S>::new(self.root, self.account.owner);
            found = tree.follow(self.transaction, self.key, node, path)?;
        }
        let size = node.size();
        let result = apart(|| change(node, found.end))?;
        if !node.is_changed() || self.climb(path, 0, node, spare, size)? == Some(0) {
            *keys = found;
        }
        Ok(result)
    }

    /// The size past which `node` is split. At a quarter of that it looks for a sibling to merge
    /// with, and a merge gives at most three quarters, so that it is not soon split again.
    fn limit(node: &Node) -> usize {
        if node.level() == 0 {
            S::SPLIT_LEAF
        } else {
            SPLIT_NODE
        }
    }

    /// Saves `node`, which is at level `from` and had `size`, and each ancestor that changes.
    /// Returns the level at which that has ended, unless the root has changed.
    fn climb(
        &mut self,
        path: &Path,
        from: usize,
        node: &mut Node,
        spare: &mut [TreeCursor; 2],
        mut size: usize,
    ) -> Result<Option<usize>> {
        for (level, step) in path.iter().map_while(|step| *step).enumerate().skip(from) {
            let parent = parent_of(path, level);
            let thin = (node.size() < size && node.size() <= Self::limit(node) / 4)
                && !node.items().is_empty();
            // The root's only child may now fit in the root.
            if thin && parent.is_none() && self.root.items().len() == Self::CHILD {
                if let Some(root) = self.as_root(node) {
                    self.transaction.free(self.account, step.grain)?;
                    self.root.replace_items(&root);
                    return self.lower_root(node).map(|()| None);
                }
            }
            if thin && self.merge(node, spare, step, parent)? {
                size = node.size() + Self::CHILD;
                continue;
            }
            let outcome = self.save(node, spare, step.grain, node.size() > size)?;
            if matches!(outcome, Outcome::Moved(grain) if grain == step.grain) {
                return Ok(Some(level));
            }
            self.load(node, parent, level as u8 + 1)?;
            size = node.size();
            self.record(node, step.at, outcome)?;
        }
        self.save_root(node).map(|()| None)
    }

    /// Loads the node in `grain`, or the root.
    fn load(&self, node: &mut Node, grain: Option<Grain>, level: u8) -> Result {
        match grain {
            Some(grain) => node.load::<S>(self.transaction, grain, self.account.owner, level),
            None => {
                node.assign_root(self.root);
                Ok(())
            }
        }
    }

    fn child(&self, items: &[u8], at: usize) -> Result<Child> {
        Child::decode::<S>(items, at, self.account.owner, self.transaction.volume())
    }

    /// Changes the item at `at` of `parent`.
    fn record(&self, parent: &mut Node, at: usize, outcome: Outcome) -> Result {
        let (key, end) = (self.child(parent.items(), at)?.key, at + Self::CHILD);
        match outcome {
            Outcome::Removed => parent.splice(at..end, &[]),
            Outcome::Moved(grain) => Child { key, grain }.splice_into::<S>(parent, at..end),
            Outcome::Split(grain, right) => {
                Child { key, grain }.splice_into::<S>(parent, at..end)?;
                right.splice_into::<S>(parent, end..end)
            }
        }
    }

    /// Saves `node`, which was in `grain`. It is split only if it has `grown`, so no removal needs
    /// space.
    fn save(
        &mut self,
        node: &mut Node,
        [TreeCursor { node: right, .. }, _]: &mut [TreeCursor; 2],
        grain: Grain,
        grown: bool,
    ) -> Result<Outcome> {
        if node.items().is_empty() {
            self.transaction.free(self.account, grain)?;
            return Ok(Outcome::Removed);
        }
        let right = if grown && node.size() > Self::limit(node) {
            self.split(node, right, grain)?
        } else {
            None
        };
        let grain = match self.room_for(node.size(), grain, Self::PRIORITY)? {
            Some(room) => self.relocate(node, grain, room)?,
            None => self.rewrite(node, grain)?,
        };
        Ok(right.map_or(Outcome::Moved(grain), |right| Outcome::Split(grain, right)))
    }

    /// A new place for a node of `size`, if it has outgrown `grain`.
    fn room_for(
        &self,
        size: usize,
        grain: Grain,
        priority: Priority,
    ) -> Result<Option<Reservation<'a, P>>> {
        (size as u64 > grain.bytes())
            .then(|| self.reserve(size, priority))
            .transpose()
    }

    fn reserve(&self, size: usize, priority: Priority) -> Result<Reservation<'a, P>> {
        let grains = self
            .transaction
            .grains(priority)
            .mirrored(self.account.mirrored);
        grains.piece(sub_blocks_for(size as u64))
    }

    /// Saves `node` in place, and frees the sub-blocks that it no longer needs. A node that nearly
    /// fills its last sub-block keeps a spare one, so as not to move back and forth.
    fn rewrite(&mut self, node: &mut Node, mut grain: Grain) -> Result<Grain> {
        if let Some((kept, spare)) = grain.split(node.size() as u64 + SUB_BLOCK / 2) {
            self.transaction.free(self.account, spare)?;
            grain = kept;
        }
        if let Some(mirror) = grain.mirror() {
            self.transaction
                .device()
                .check_copy(self.account.owner, mirror.second, grain.bytes());
        } else if self.transaction.wide {
            self.transaction.stage_whole(grain)?;
        }
        let is_wide = self.transaction.wide;
        node.save::<S>(self.transaction, grain, self.account.owner, is_wide)
            .map(|()| grain)
    }

    fn relocate(&mut self, node: &mut Node, old: Grain, room: Reservation<'a, P>) -> Result<Grain> {
        self.transaction.free(self.account, old)?;
        self.fill(node, room)
    }

    /// Saves `node` in a new grain.
    fn place(&mut self, node: &mut Node) -> Result<Grain> {
        let room = self.reserve(node.size(), Self::PRIORITY)?;
        self.fill(node, room)
    }

    /// Writes `node` to `room`, without logging: nothing points there before the commit.
    fn fill(&mut self, node: &mut Node, room: Reservation<'a, P>) -> Result<Grain> {
        let grain = self.transaction.claim(self.account, room)?;
        let device = self.transaction.device();
        let bytes = node.add_checksum::<S>(device.volume(), grain, self.account.owner);
        self.transaction.fill_grain(grain, bytes).map(|()| grain)
    }

    /// Moves the upper half of `node` to a new one, or only its last item if the change is there:
    /// what is filled in order then leaves full nodes behind. Items with equal keys stay together.
    #[inline(never)]
    fn split(&mut self, node: &mut Node, right: &mut Node, grain: Grain) -> Result<Option<Child>> {
        let (level, len) = (node.level(), node.items().len());
        let key_of = |item| match level {
            0 => S::key(item, self.transaction.volume()),
            _ => Child::key_of::<S>(item),
        };
        let all = items::<S>(node.items(), level);
        let pairs = all
            .clone()
            .zip(all.skip(1))
            .map(|((_, before), (at, item))| (before, at, item));
        let boundary = |(before, at, item): (_, Range<usize>, _)| {
            Some((at.start, key_of(item))).filter(|&(_, key)| key != key_of(before))
        };
        let appended = |&(at, key): &(usize, u64)| {
            key <= self.key && node.size() - (len - at) <= Self::limit(node)
        };
        let found = (pairs.clone().last().and_then(boundary).filter(appended))
            .or_else(|| {
                pairs
                    .clone()
                    .filter(|(_, at, _)| at.start + at.end >= len)
                    .find_map(boundary)
            })
            .or_else(|| pairs.filter_map(boundary).last());
        let Some((at, key)) = found else {
            return Ok(None);
        };
        right.assign(level, node.items().split_at(at).1)?;
        let grain = match self.place(right) {
            // Splitting can wait while the node fits where it is.
            Err(Error::NoSpace) if node.size() as u64 <= grain.bytes() => return Ok(None),
            placed => placed?,
        };
        node.splice(at..len, &[])?;
        Ok(Some(Child { key, grain }))
    }

    /// Merges `node` with a sibling if they are small. If so, `node` becomes their changed parent.
    #[inline(never)]
    fn merge(
        &mut self,
        node: &mut Node,
        [TreeCursor { node: parent, .. }, TreeCursor { node: merged, .. }]: &mut [TreeCursor; 2],
        step: Descent,
        parent_grain: Option<Grain>,
    ) -> Result<bool> {
        let level = node.level();
        self.load(parent, parent_grain, level + 1)?;
        let left_at = step.at.saturating_sub(Self::CHILD);
        let right_at = left_at + Self::CHILD;
        if right_at >= parent.items().len() {
            return Ok(false);
        }
        let (left, right) = (
            self.child(parent.items(), left_at)?,
            self.child(parent.items(), right_at)?,
        );
        let node_is_left = step.at == left_at;
        let sibling = if node_is_left { right } else { left };
        // A pass that mirrors the nodes in order must not find keys moved into one that it has
        // left.
        if sibling.grain.is_mirrored() != self.account.mirrored {
            return Ok(false);
        }
        self.load(merged, Some(sibling.grain), level)?;
        if merged.size() + node.items().len() > Self::limit(node) * 3 / 4 {
            return Ok(false);
        }

        let insert_at = if node_is_left {
            0
        } else {
            merged.items().len()
        };
        let seam = if node_is_left {
            node.items().len()
        } else {
            insert_at
        };
        merged.splice(insert_at..insert_at, &[node.items()])?;
        if level > 0 {
            // The right node's first key meant nothing until now.
            let grain = self.child(merged.items(), seam)?.grain;
            Child {
                key: right.key,
                grain,
            }
            .splice_into::<S>(merged, seam..seam + Self::CHILD)?;
        }
        let grain = match self.room_for(merged.size(), sibling.grain, Priority::Freeing) {
            Err(Error::NoSpace) => return Ok(false),
            Err(error) => return Err(error),
            Ok(Some(room)) => self.relocate(merged, sibling.grain, room)?,
            Ok(None) => self.rewrite(merged, sibling.grain)?,
        };
        self.transaction.free(self.account, step.grain)?;
        Child {
            key: left.key,
            grain,
        }
        .splice_into::<S>(parent, left_at..right_at + Self::CHILD)?;
        node.assign(level + 1, parent.items())?;
        Ok(true)
    }

    /// A root with the items of `node`, if the owner has room for them.
    fn as_root(&self, node: &Node) -> Option<Root> {
        let fits = !S::IS_IN_BODY || node.items().len() <= self.account.root_room.into();
        Root::new::<S>(node.level(), node.items()).filter(|_| fits)
    }

    /// Makes `node` the root, or if it is too large, the root's only child.
    fn save_root(&mut self, node: &mut Node) -> Result {
        if node.items().is_empty() {
            self.root.replace_items(&Root::EMPTY);
            return Ok(());
        }
        if let Some(root) = self.as_root(node) {
            let shrank = root.items().len() < self.root.items().len();
            self.root.replace_items(&root);
            return if shrank {
                self.lower_root(node)
            } else {
                Ok(())
            };
        }
        let grain = self.place(node)?;
        node.assign(node.level() + 1, &[])?;
        Child { key: 0, grain }.splice_into::<S>(node, 0..0)?;
        let root = self.as_root(node).ok_or(Error::NoSpace)?;
        self.root.replace_items(&root);
        Ok(())
    }

    /// Pulls the root's only child up into it, for as long as there is one that fits.
    fn lower_root(&mut self, scratch: &mut Node) -> Result {
        while self.root.level() > 0 && self.root.items().len() == Self::CHILD {
            let grain = self.child(self.root.items(), 0)?.grain;
            self.load(scratch, Some(grain), self.root.level() - 1)?;
            let Some(root) = self.as_root(scratch) else {
                break;
            };
            self.transaction.free(self.account, grain)?;
            self.root.replace_items(&root);
        }
        Ok(())
    }
}
