// SPDX-License-Identifier: GPL-2.0

//! Searching for the inodes that a damaged table does not lead to.
//!
//! A user can write the image of an inode into a file. So the search leaves out the blocks that
//! were free, and the blocks that are part of any file. An inode that may still be such an image is
//! given to root, and loses its extended attributes and all permissions but its owner's.

use super::files::Files;
use super::inodes::Candidate;
use super::lanes::{inodes_in, lane_of, Lane};
use super::losses::Lost;
use super::Site;
use crate::check::inode_map::InodeMap;
use grainfs_engine::format::{
    BlockNo, Blocks, Body, Extents, Grain, GroupNo, Inode, MapItem, Root, View,
};
use grainfs_engine::format::{Xattr, Xattrs};
use grainfs_engine::store::tree::{Tree, Visit};
use grainfs_engine::{Error, InodeNo, Result};
use std::collections::{BTreeMap, BTreeSet, HashSet};

/// The blocks that hold inodes, each with the number of its first.
type Found = BTreeMap<BlockNo, InodeNo>;

/// Calls `visit` with each grain of `inode` whose bytes a user has chosen. The walk stops at a node
/// that is already in `seen`.
fn for_each_grain(
    view: &impl View,
    inode: &Inode,
    seen: &mut HashSet<(u64, InodeNo)>,
    mut visit: impl FnMut(Grain),
) {
    let mut once = |node: Grain| {
        seen.insert((node.address(), inode.number))
            .then_some(())
            .ok_or(Error::Exists)
    };
    if let Body::Regular(root) = &inode.body {
        _ = Tree::<Extents>::new(root, inode.number).walk(view, |found| match found {
            Visit::Item(item) => {
                match MapItem::decode(item, inode.number, view.volume())? {
                    MapItem::Local(extent) => visit(extent.grain),
                    // The parity of a single block is a copy of that block, so a user chooses its
                    // bytes too.
                    MapItem::Parity(parity) => visit(parity.grain()),
                    MapItem::Remote(_) | MapItem::ChunkDescriptor(_) | MapItem::Checksum(_) => {}
                }
                Ok(())
            }
            Visit::Node(node) => once(node),
        });
    }
    _ = Tree::<Xattrs>::new(&inode.xattrs, inode.number).walk(view, |found| match found {
        Visit::Item(item) => Xattr::decode(item, inode.number)?
            .grains(view.volume())
            .try_for_each(|found| found.map(|(grain, _)| visit(grain))),
        Visit::Node(node) => once(node),
    });
}

/// Drops each block of `found` that lies in the contents of a file whose own inode is in no file's
/// contents. Returns the remaining blocks that still lie in a found file, because they claim each
/// other.
fn drop_imitations(view: &impl View, found: &mut Found) -> BTreeSet<BlockNo> {
    let covered_by = |found: &Found, silent: &BTreeSet<BlockNo>| {
        let (mut covered, mut seen) = (BTreeSet::new(), HashSet::new());
        for (inode, _) in found
            .keys()
            .filter(|block| !silent.contains(block))
            .flat_map(|&block| inodes_in(view, block))
        {
            for_each_grain(view, &inode, &mut seen, |grain| {
                covered.extend(
                    found
                        .range(grain.blocks().first..grain.blocks().end())
                        .map(|(&block, _)| block),
                );
            });
        }
        covered
    };
    let covered = covered_by(found, &BTreeSet::new());
    if covered.is_empty() {
        return covered;
    }
    let imitations = covered_by(found, &covered);
    found.retain(|block, _| !imitations.contains(block));
    covered_by(found, &BTreeSet::new())
}

/// Adds the inode blocks that no table lists to the incomplete `lanes`. Returns the blocks that may
/// be imitations.
fn find_blocks(site: &mut Site<'_>, lanes: &mut [Lane]) -> BTreeSet<BlockNo> {
    let (superblock, mut found) = (&site.view.volume().superblock, BTreeMap::new());
    for no in 0..superblock.groups() {
        (site.progress)(
            "Searching for inodes",
            no as usize,
            superblock.groups() as usize,
        );
        let blocks = site
            .space
            .unclaimed(GroupNo(no))
            .filter(|&block| site.old.may_be_used(Blocks::one(block)));
        let first_in = |block| Some((block, inodes_in(site.view, block).next()?.0.number));
        found.extend(blocks.filter_map(first_in));
    }
    let doubtful = drop_imitations(site.view, &mut found);
    for (block, first) in found {
        let lane = lane_of(first, superblock).map(|no| &mut lanes[no.0 as usize]);
        if let Some(lane) = lane.filter(|lane| !lane.complete) {
            if site
                .space
                .claim(Grain::Blocks(Blocks::one(block)), InodeNo::of_lane(lane.no))
            {
                lane.blocks.insert(block, None);
            }
        }
    }
    doubtful
}

/// Finds the inodes of the `lanes` that are not yet among the `files`.
pub(super) fn unlisted_inodes(
    site: &mut Site<'_>,
    lanes: &mut [Lane],
    files: &mut Files,
) -> Result<Vec<Candidate>> {
    let all_listed = lanes.iter().all(|lane| lane.complete);
    let doubtful = if all_listed {
        BTreeSet::new()
    } else {
        find_blocks(site, lanes)
    };
    let (superblock, mut unlisted) = (&site.view.volume().superblock, InodeMap::default());
    for lane in lanes
        .iter()
        .filter(|lane| !lane.complete || !lane.unread.is_empty())
    {
        for (inode, slot) in lane
            .blocks
            .keys()
            .flat_map(|&block| inodes_in(site.view, block))
        {
            let is_wanted = !lane.complete || lane.unread.contains(&inode.number);
            if is_wanted
                && lane_of(inode.number, superblock) == Some(lane.no)
                && !files.inodes.contains(inode.number)
            {
                let first = (slot, doubtful.contains(&slot.0.block()));
                let (chosen, in_doubt) = unlisted.get_or_insert(inode.number, first);
                // One of two inodes with the same number is an imitation.
                *in_doubt |= *chosen != slot;
            }
        }
    }
    let mut candidates = Vec::new();
    for (number, &(slot, in_doubt)) in unlisted.iter() {
        let mut changed = None;
        if in_doubt {
            files.losses.insert((number, Lost::Attributes));
            changed = Some(Box::new(made_private(Inode::load(
                site.view, slot, number,
            )?)));
        }
        candidates.push(Candidate {
            number,
            slot,
            changed,
        });
    }
    Ok(candidates)
}

/// Returns `inode` without anything that could give its forger a privilege.
fn made_private(inode: Inode) -> Inode {
    Inode {
        uid: 0,
        gid: 0,
        permissions: inode.permissions & 0o700,
        xattrs: Root::EMPTY,
        ..inode
    }
}
