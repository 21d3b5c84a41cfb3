// SPDX-License-Identifier: GPL-2.0

//! Listing a directory.
//!
//! The caller can wait for a user while it takes an entry, so the directory is locked only while a
//! leaf is copied. The copy of the index node above that leaf serves for the following leaves too,
//! for as long as the lock's version shows that nothing can have changed.

use super::entries::{directory_of, Entry};
use super::Directories;
use crate::format::{items, Child, DirEntry, Entries, InodeNo, Node, NodeRoom, Root, Volume};
use crate::platform::Platform;
use crate::{Result, Structure};
use core::ops::Range;

/// The position that ends the last leaf. No entry has it.
const END: u64 = u64::MAX;

/// The items of an index node that a listing has yet to visit, and the positions below them.
struct Children<'a> {
    items: &'a [u8],
    positions: Range<u64>,
}

impl<'a> Children<'a> {
    /// Advances past the first child that reaches beyond the position `from`, and returns that
    /// child's item and positions.
    #[inline(always)]
    fn next_from(&mut self, from: u64) -> Option<(&'a [u8], Range<u64>)> {
        loop {
            let (item, rest) = self.items.split_at_checked(Child::len::<Entries>())?;
            let Range { start, end: last } = self.positions;
            let end = match rest {
                [] => last,
                next => Child::key_of::<Entries>(next).max(start).min(last),
            };
            (self.items, self.positions.start) = (rest, end);
            if end > from {
                return Some((item, start..end));
            }
        }
    }
}

impl<P: Platform> Directories<P> {
    /// Gives `emit` the entries from the position `from` on, until it returns false. Returns
    /// whether it has taken them all.
    pub(crate) fn read_directory(
        &self,
        directory: InodeNo,
        from: u64,
        mut emit: impl FnMut(Entry<'_>) -> bool,
    ) -> Result<bool> {
        let (locks, volume) = (&self.files.inodes.locks, self.files.volume());
        let (mut index_room, mut leaf_room) = (NodeRoom::uninit(), NodeRoom::uninit());
        let mut from = from.min(END - 1);
        while from < END {
            let mut lock = locks.shared(directory)?;
            let version = locks.version(directory)?.count;
            let root = self.root_of(directory)?;
            if root.level() == 0 {
                drop(lock);
                return emit_leaf(root.items(), 0..END, from, (directory, volume), &mut emit);
            }
            let mut leaves = self.leaves_around(directory, &root, from, &mut index_room)?;
            loop {
                let (leaf, positions) =
                    self.next_leaf(directory, &mut leaves, from, &mut leaf_room)?;
                drop(lock);
                let end = positions.end;
                if !emit_leaf(leaf, positions, from, (directory, volume), &mut emit)? {
                    return Ok(false);
                }
                from = end;
                P::relax();
                if from == leaves.positions.end {
                    break;
                }
                lock = locks.shared(directory)?;
                if locks.version(directory)?.count != version {
                    break;
                }
            }
        }
        Ok(true)
    }

    /// The root of the tree of `directory`, whose lock the caller holds.
    #[inline(never)]
    fn root_of(&self, directory: InodeNo) -> Result<Root> {
        Ok(directory_of(&self.files.load(directory)?.inode)?.entries)
    }

    /// The children of the lowest index node on the way to the position `from`. That node is the
    /// `root`, or is read into `room`.
    #[inline(never)]
    fn leaves_around<'r>(
        &self,
        directory: InodeNo,
        root: &'r Root,
        from: u64,
        room: &'r mut NodeRoom,
    ) -> Result<Children<'r>> {
        let mut top = Children {
            items: root.items(),
            positions: 0..END,
        };
        if root.level() <= 1 {
            return Ok(top);
        }
        let (device, volume) = (self.files.device(), self.files.volume());
        let (mut child, mut positions) = choose(&mut top, from, (directory, volume))?;
        for level in (2..root.level()).rev() {
            let items = Node::fetch::<Entries>(room, device, child.grain, directory, level)?;
            (child, positions) = choose(
                &mut Children { items, positions },
                from,
                (directory, volume),
            )?;
        }
        let items = Node::fetch::<Entries>(room, device, child.grain, directory, 1)?;
        Ok(Children { items, positions })
    }

    /// Reads the one of `leaves` that holds the position `from` into `room`, and returns its items
    /// and its positions.
    #[inline(always)]
    fn next_leaf<'r>(
        &self,
        directory: InodeNo,
        leaves: &mut Children<'_>,
        from: u64,
        room: &'r mut NodeRoom,
    ) -> Result<(&'r [u8], Range<u64>)> {
        let (child, positions) = choose(leaves, from, (directory, self.files.volume()))?;
        let leaf = Node::fetch::<Entries>(room, self.files.device(), child.grain, directory, 0)?;
        Ok((leaf, positions))
    }
}

/// Advances `children` past the one that holds the position `from`, and decodes that one.
#[inline(always)]
fn choose(
    children: &mut Children<'_>,
    from: u64,
    (directory, volume): (InodeNo, &Volume),
) -> Result<(Child, Range<u64>)> {
    let Some((item, positions)) = children.next_from(from) else {
        return Err(Structure::Directory(directory).invalid("its nodes are out of order"));
    };
    let child = Child::decode::<Entries>(item, 0, directory, volume)?;
    Ok((child, positions))
}

/// Gives `emit` the entries of `leaf` from the position `from` on, and checks that they are in
/// order and within `positions`. Returns whether `emit` has taken them all.
#[inline(never)]
fn emit_leaf(
    leaf: &[u8],
    mut positions: Range<u64>,
    from: u64,
    (directory, volume): (InodeNo, &Volume),
    emit: &mut impl FnMut(Entry<'_>) -> bool,
) -> Result<bool> {
    for (_, item) in items::<Entries>(leaf, 0) {
        let DirEntry { name, inode, kind } = DirEntry::decode(item, directory)?;
        let position = name.position(volume);
        if !positions.contains(&position) {
            return Err(Structure::Directory(directory).invalid("its entries are out of order"));
        }
        positions.start = position;
        let entry = Entry {
            position,
            name,
            file: inode,
            kind,
        };
        if position >= from && !emit(entry) {
            return Ok(false);
        }
    }
    Ok(true)
}
