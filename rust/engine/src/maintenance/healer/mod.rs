// SPDX-License-Identifier: GPL-2.0

//! Healing files with parity, and scrubbing.
//!
//! A reader gets the right bytes from the parity or from a second copy, and only notes the damage.
//! So it needs no right to write, and no more than a shared lock. The healing follows, under the
//! exclusive lock.

pub(crate) mod chunks;
pub(crate) mod dictionary;
pub(crate) mod scrub;

use crate::file::{File, Files};
use crate::format::{
    Body, DryRun, Entries, Extents, Grain, Inode, InodeNo, Node, Root, Schema, Xattrs, MAX_LEVEL,
    SUB_BLOCK,
};
use crate::platform::{Medium, Platform};
use crate::store::tree::{Tree, Visit};
use crate::store::{tree, Priority, Transaction};
use crate::{Counter, Error, Result, Structure};

// The parts of a file, in the order in which they are checked.
const INODE: u64 = 0;
const BODY: u64 = 1;
const XATTRS: u64 = 2;
const CHUNKS: u64 = 3;

/// What to do about metadata that is damaged, or is not stored as the policy asks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Care {
    /// Only report it.
    Look,
    /// Repair it, and count that as healed damage.
    Heal,
    /// Rewrite it because the policy has changed. This does not count as damage.
    Convert,
}

/// A leaf and the index nodes whose first leaf it is, by level.
type Nodes = [Option<Grain>; MAX_LEVEL as usize];

/// Fills `nodes` for the leaf of `key` in the tree of `owner` at `root`. Returns the key of the
/// next leaf, and which structure the tree is.
fn list_nodes<S: Schema, P: Platform>(
    files: &Files<P>,
    (root, owner): (&Root, InodeNo),
    key: u64,
    nodes: &mut Nodes,
) -> Result<(Option<u64>, Structure)> {
    let mut places = nodes.iter_mut();
    let next = Tree::<S>::new(root, owner).walk_leaf(files.device(), key, |visit| {
        if let Visit::Node(grain) = visit {
            places
                .next()
                .into_iter()
                .for_each(|place| *place = Some(grain));
        }
        Ok(())
    })?;
    Ok((next, S::structure(owner)))
}

/// Goes through one file: its inode, the leaves of its trees, and then its contents.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Healer {
    pub(crate) file: InodeNo,
    /// The part being checked: [`INODE`], [`BODY`], [`XATTRS`] or [`CHUNKS`].
    pub(crate) part: u64,
    /// The key of the next leaf, or the offset of the next contents.
    pub(crate) position: u64,
}

impl Healer {
    pub(crate) fn new(file: InodeNo) -> Self {
        Self {
            file,
            part: INODE,
            position: 0,
        }
    }

    /// Whether the healer has yet to reach the contents.
    pub(crate) fn is_in_metadata(&self) -> bool {
        self.part < CHUNKS
    }

    /// Checks the current inode or leaf, treats faults as `care` says, and advances unless the leaf
    /// needs another pass. Returns whether it has found a fault.
    #[inline(never)]
    pub(crate) fn step<P: Platform>(&mut self, files: &Files<P>, care: Care) -> Result<bool> {
        let number = self.file;
        let _lock = files.inodes.locks.exclusive([number])?;
        let (mut file, mut nodes) = (files.load(number)?, Nodes::default());
        let _exclusion = files.dictionaries.exclude_readers_of(&file.inode);
        let (inode, key) = (&file.inode, self.position);
        let (mut next, this) = match (self.part, &inode.body) {
            _ if file.replica.is_none() && care != Care::Convert => {
                (None, Structure::Inode(number))
            }
            (BODY, Body::Regular(root)) => {
                list_nodes::<Extents, P>(files, (root, number), key, &mut nodes)?
            }
            (BODY, Body::Directory(it)) => {
                list_nodes::<Entries, P>(files, (&it.entries, number), key, &mut nodes)?
            }
            (XATTRS, _) => {
                list_nodes::<Xattrs, P>(files, (&inode.xattrs, number), key, &mut nodes)?
            }
            _ => (None, Structure::Inode(number)),
        };
        file.ignore_limits();
        let mut needed = self.part == INODE && repair_inode(&mut file, care)?;
        // From the top, because moving a node changes its parent.
        for (level, grain) in (0..MAX_LEVEL).zip(nodes).rev() {
            let Some(grain) = grain else { continue };
            let is_misplaced = grain.is_mirrored() != file.inode.policy.wants_parity();
            if !is_misplaced && !Node::copies_differ(files.device(), grain, this)? {
                continue;
            }
            needed = true;
            if care != Care::Look && (is_misplaced || !repair_node(&file, grain, this, level)?) {
                let mut transaction = file.begin()?;
                renew_node(&mut file, &mut transaction, this, grain)?;
                file.commit(transaction)?;
                // Moving a node can have moved the nodes above it too.
                next = Some(key);
                break;
            }
        }
        if needed && care == Care::Heal {
            note_healed(files, number);
        }
        (self.part, self.position) = next.map_or((self.part + 1, 0), |key| (self.part, key));
        Ok(needed)
    }
}

pub(crate) fn note_healed<P: Platform>(files: &Files<P>, file: InodeNo) {
    files.device().damage().note_healed(file);
    files.device().counters().add([(Counter::PiecesHealed, 1)]);
}

/// Makes both copies of the node in `grain` right. Returns whether the medium has allowed that.
#[inline(never)]
fn repair_node<P: Platform>(
    file: &File<'_, P>,
    grain: Grain,
    this: Structure,
    level: u8,
) -> Result<bool> {
    let (mut transaction, place) = (file.begin_on_any_lane()?, (file.inode.number, level));
    let (stage, volume) = (&mut transaction, file.files.volume());
    match this {
        Structure::FileMap(_) => Node::repair::<Extents>(stage, volume, grain, place),
        Structure::Directory(_) => Node::repair::<Entries>(stage, volume, grain, place),
        _ => Node::repair::<Xattrs>(stage, volume, grain, place),
    }?;
    transaction.refresh(grain)?;
    match transaction.commit() {
        Err(Error::Io) => Ok(false),
        outcome => outcome.map(|()| true),
    }
}

#[inline(never)]
fn repair_inode<P: Platform>(file: &mut File<'_, P>, care: Care) -> Result<bool> {
    let (Some(replica), number) = (file.replica, file.inode.number) else {
        return Ok(false);
    };
    let differs = Inode::repair(&mut DryRun(file.device()), file.slot, replica.get(), number)?;
    if !differs || care == Care::Look {
        return Ok(differs);
    }
    let mut transaction = file.begin()?;
    if file
        .device()
        .medium()
        .is_sound(replica.get(), SUB_BLOCK as usize)
    {
        Inode::repair(&mut transaction, file.slot, replica.get(), number)?;
        return transaction.commit().map(|()| true);
    }
    let room = transaction.grains(Priority::Contents).run(1, 1)?;
    file.replace_replica(&mut transaction, Some(room))?;
    file.commit(transaction).map(|()| true)
}

/// Moves the node of `file` in `grain` to where its policy wants nodes.
#[inline(never)]
fn renew_node<P: Platform>(
    file: &mut File<'_, P>,
    transaction: &mut Transaction<'_, P>,
    this: Structure,
    grain: Grain,
) -> Result {
    let moved = file.with_account(|inode, account| {
        let grains = transaction
            .grains(Priority::Contents)
            .mirrored(account.mirrored);
        let reserve = |count| grains.piece(count);
        match (this, &mut inode.body) {
            (Structure::FileMap(_), Body::Regular(root)) => {
                tree::move_node::<Extents, P>(transaction, account, root, grain, reserve)
            }
            (Structure::Directory(_), Body::Directory(it)) => {
                tree::move_node::<Entries, P>(transaction, account, &mut it.entries, grain, reserve)
            }
            _ => tree::move_node::<Xattrs, P>(
                transaction,
                account,
                &mut inode.xattrs,
                grain,
                reserve,
            ),
        }
    })?;
    this.require(moved.is_some(), "its nodes are out of order")
}
