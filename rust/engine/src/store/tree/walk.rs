// SPDX-License-Identifier: GPL-2.0

//! Visiting a whole tree, and checking its order on the way.

use super::{Leaf, Path, Tree};
use crate::format::{items, Child, Grain, Node, Schema, View, MAX_LEVEL};
use crate::Result;
use core::ops::Range;

/// Something that a walk meets.
pub enum Visit<'a> {
    /// A node other than the root, before the items below it.
    Node(Grain),
    /// An item, in key order.
    Item(&'a [u8]),
}

/// How far a walk has got in a node above level 0.
#[derive(Clone)]
struct Frame {
    /// `None` for the root.
    grain: Option<Grain>,
    keys: Range<u64>,
    /// Where the next child's item is.
    at: usize,
}

impl<S: Schema> Tree<'_, S> {
    /// Calls `visit` with every node and item.
    ///
    /// The ranges of keys of two nodes on one level never meet, and each leaf has an item in its
    /// range, so no node is visited twice.
    pub fn walk(&self, view: &impl View, mut visit: impl FnMut(Visit<'_>) -> Result) -> Result {
        let this = S::structure(self.owner);
        let mut node = Node::EMPTY;
        let mut frames = [const {
            Frame {
                grain: None,
                keys: 0..u64::MAX,
                at: 0,
            }
        }; MAX_LEVEL as usize + 1];
        let mut level = self.root.level();
        while let Some(frame) = frames
            .get_mut(usize::from(level))
            .filter(|_| level <= self.root.level())
        {
            match frame.grain {
                Some(grain) => node.load::<S>(view, grain, self.owner, level)?,
                None => node.assign(level, self.root.items())?,
            }
            if level == 0 {
                self.visit_leaf(
                    view,
                    Leaf {
                        items: node.items(),
                        keys: frame.keys.clone(),
                    },
                    &mut visit,
                )?;
            }
            if level == 0 || frame.at >= node.items().len() {
                level += 1;
                continue;
            }
            let child = Child::decode::<S>(node.items(), frame.at, self.owner, view.volume())?;
            let start = if frame.at == 0 {
                frame.keys.start
            } else {
                child.key
            };
            frame.at += Child::len::<S>();
            let next = node.items().get(frame.at..).filter(|rest| !rest.is_empty());
            let end = next.map_or(frame.keys.end, Child::key_of::<S>);
            this.require(
                start < end && end <= frame.keys.end,
                "its nodes are out of order",
            )?;
            visit(Visit::Node(child.grain))?;
            level -= 1;
            if let Some(below) = frames.get_mut(usize::from(level)) {
                *below = Frame {
                    grain: Some(child.grain),
                    keys: start..end,
                    at: 0,
                };
            }
        }
        Ok(())
    }

    /// One step of a walk that can pause: visits the items of the leaf for `key`, after the nodes
    /// that it is the first leaf of. Returns the key of the next leaf.
    #[inline(never)]
    pub fn walk_leaf(
        &self,
        view: &impl View,
        key: u64,
        mut visit: impl FnMut(Visit<'_>) -> Result,
    ) -> Result<Option<u64>> {
        let (mut node, mut path) = (Node::EMPTY, Path::default());
        let keys = self.follow(view, key.min(u64::MAX - 1), &mut node, &mut path)?;
        for step in path.iter().flatten() {
            visit(Visit::Node(step.grain))?;
            if step.at > 0 {
                break;
            }
        }
        let leaf = Leaf {
            items: node.items(),
            keys,
        };
        let next = leaf.next();
        self.visit_leaf(view, leaf, &mut visit)?;
        Ok(next)
    }

    fn visit_leaf(
        &self,
        view: &impl View,
        leaf: Leaf<'_>,
        visit: &mut impl FnMut(Visit<'_>) -> Result,
    ) -> Result {
        let mut previous = 0;
        for (_, item) in items::<S>(leaf.items, 0) {
            let key = self.key_in(&leaf, item, view.volume())?;
            S::structure(self.owner).require(previous <= key, "its items are out of order")?;
            previous = key;
            visit(Visit::Item(item))?;
        }
        Ok(())
    }
}
