// SPDX-License-Identifier: GPL-2.0

//! Healing files with parity, and scrubbing.
//!
//! A reader gets the right bytes from the parity or from a second copy, and only notes the damage. So it needs
//! no right to write, and no more than a shared lock. The healing follows, under the exclusive one.

use super::{Object, Objects, Transaction};
use crate::format::{Body, DryRun, Entries, Extents, FileOffset, Grain, Inode, InodeNo, Node};
use crate::format::{Root, Schema, Xattrs, MAX_LEVEL, SUB_BLOCK};
use crate::ioctl::Scrub;
use crate::journal::Wound;
use crate::platform::{Medium, Platform};
use crate::store::tree::{self, Tree, Visit};
use crate::store::Priority;
use crate::{Counter, Error, Result, Structure};

/// The chunks or leaves that one call of a scrub reads.
const SCRUB_STEPS: usize = 32;

// The parts of a file, in the order in which they are tended.
const INODE: u64 = 0;
const BODY: u64 = 1;
const XATTRS: u64 = 2;
const CHUNKS: u64 = 3;

/// What is done about something that is not as the policy asks.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Care {
    /// It is only reported.
    Look,
    /// It is put right, as damage.
    Heal,
    /// It is put right, because the policy has changed.
    Convert,
}

/// The nodes that a leaf is the first leaf of, by level.
type Nodes = [Option<Grain>; MAX_LEVEL as usize];

/// Lists those of the leaf for `key` of the tree of `owner` at `root`. Returns the key of the next leaf.
fn list_nodes<S: Schema, P: Platform>(
    objects: &Objects<P>,
    (root, owner): (&Root, InodeNo),
    key: u64,
    nodes: &mut Nodes,
) -> Result<(Option<u64>, Structure)> {
    let mut places = nodes.iter_mut();
    let next = Tree::<S>::new(root, owner).walk_leaf(objects.store.device(), key, |visit| {
        if let Visit::Node(grain) = visit {
            places.next().into_iter().for_each(|place| *place = Some(grain));
        }
        Ok(())
    })?;
    Ok((next, S::structure(owner)))
}

impl Object {
    /// Moves its node in `grain` to where its policy wants nodes.
    #[inline(never)]
    fn renew_node<P: Platform>(
        &mut self,
        transaction: &mut Transaction<'_, P>,
        this: Structure,
        grain: Grain,
    ) -> Result {
        let moved = self.with_account(|inode, account| {
            let grains = transaction.grains(Priority::Contents).mirrored(account.mirrored);
            let reserve = |count| grains.piece(count);
            match (this, &mut inode.body) {
                (Structure::FileMap(_), Body::Regular(root)) => {
                    tree::move_node::<Extents, P>(transaction, account, root, grain, reserve)
                }
                (Structure::Directory(_), Body::Directory(it)) => tree::move_node::<Entries, P>(
                    transaction,
                    account,
                    &mut it.entries,
                    grain,
                    reserve,
                ),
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
}

impl<P: Platform> Objects<P> {
    pub(super) fn note_healed(&self, file: InodeNo) {
        self.store.device().damage().note_healed(file);
        self.store.device().counters().add([(Counter::PiecesHealed, 1)]);
    }

    /// Heals one thing that a reader has found damaged. Returns its file, if it was still damaged.
    pub(crate) fn heal_next(&self) -> Result<Option<InodeNo>> {
        let damage = self.store.device().damage();
        let Some(wound @ Wound { file, chunk }) = damage.next() else { return Ok(None) };
        let outcome = match chunk {
            Some(start) => self.heal_chunk(file, start),
            None => self.tend_all(file, Care::Heal),
        };
        damage.dismiss(wound);
        match outcome {
            // It has been deleted since, and its number can be that of a directory now.
            Err(Error::NotFound | Error::IsDirectory | Error::Invalid(_)) => Ok(None),
            healed => Ok(healed?.then_some(file)),
        }
    }

    /// Mirrors the nodes of `file` if its policy has parity, and ends that otherwise.
    pub(super) fn convert_nodes(&self, file: InodeNo) -> Result {
        self.tend_all(file, Care::Convert).map(drop)
    }

    /// Returns whether anything of the inode and the nodes of `file` has needed `care`.
    #[inline(never)]
    fn tend_all(&self, file: InodeNo, care: Care) -> Result<bool> {
        let (mut cursor, mut needed) = (Scrub::default(), false);
        while cursor.part < CHUNKS {
            needed |= self.with_space(2, || self.tend(file, &mut cursor, care))?;
            if P::is_interrupted() {
                return Err(Error::Interrupted);
            }
            P::relax();
        }
        Ok(needed)
    }

    /// Tends the inode or the leaf at `cursor`, and advances that, unless it must come back. Returns whether
    /// anything has needed `care`.
    #[inline(never)]
    fn tend(&self, file: InodeNo, cursor: &mut Scrub, care: Care) -> Result<bool> {
        let _lock = self.locks.exclusive([file])?;
        let (mut object, mut nodes) = (self.load(file)?, Nodes::default());
        let (inode, key) = (&object.inode, cursor.position);
        let (mut next, this) = match (cursor.part, &inode.body) {
            _ if object.twin.is_none() && care != Care::Convert => (None, Structure::Inode(file)),
            (BODY, Body::Regular(root)) => {
                list_nodes::<Extents, P>(self, (root, file), key, &mut nodes)?
            }
            (BODY, Body::Directory(it)) => {
                list_nodes::<Entries, P>(self, (&it.entries, file), key, &mut nodes)?
            }
            (XATTRS, _) => list_nodes::<Xattrs, P>(self, (&inode.xattrs, file), key, &mut nodes)?,
            _ => (None, Structure::Inode(file)),
        };
        let mut needed = cursor.part == INODE && self.tend_inode(&mut object, care)?;
        // From the top, because moving a node changes its parent.
        for (level, grain) in (0..MAX_LEVEL).zip(nodes).rev() {
            let Some(grain) = grain else { continue };
            let is_misplaced = grain.is_mirrored() != object.inode.policy.wants_parity();
            if !is_misplaced && !Node::copies_differ(self.store.device(), grain, this)? {
                continue;
            }
            needed = true;
            if care != Care::Look
                && (is_misplaced || !self.mend_node(grain, this, (file, level))?)
            {
                let mut transaction = self.begin(&object)?;
                object.renew_node(&mut transaction, this, grain)?;
                self.commit(transaction, &mut object)?;
                // That can have moved the nodes above it too.
                next = Some(key);
                break;
            }
        }
        if needed && care == Care::Heal {
            self.note_healed(file);
        }
        (cursor.part, cursor.position) =
            next.map_or((cursor.part + 1, 0), |key| (cursor.part, key));
        Ok(needed)
    }

    #[inline(never)]
    fn tend_inode(&self, object: &mut Object, care: Care) -> Result<bool> {
        let (Some(twin), number) = (object.twin, object.inode.number) else { return Ok(false) };
        let differs =
            Inode::mend(&mut DryRun(self.store.device()), object.slot, twin.get(), number)?;
        if !differs || care == Care::Look {
            return Ok(differs);
        }
        let mut transaction = self.begin(object)?;
        if self.store.device().medium().is_sound(twin.get(), SUB_BLOCK as usize) {
            Inode::mend(&mut transaction, object.slot, twin.get(), number)?;
            return transaction.commit().map(|()| true);
        }
        let room = transaction.grains(Priority::Contents).run(1, 1)?;
        object.set_twin(&mut transaction, Some(room))?;
        self.commit(transaction, object).map(|()| true)
    }

    /// Makes both copies of the node in `grain` right. Returns whether the medium has allowed that.
    #[inline(never)]
    fn mend_node(&self, grain: Grain, this: Structure, place: (InodeNo, u8)) -> Result<bool> {
        let mut transaction = self.store.begin(self.local_lane())?;
        let (stage, volume) = (&mut transaction, self.volume());
        match this {
            Structure::FileMap(_) => Node::mend::<Extents>(stage, volume, grain, place),
            Structure::Directory(_) => Node::mend::<Entries>(stage, volume, grain, place),
            _ => Node::mend::<Xattrs>(stage, volume, grain, place),
        }?;
        transaction.refresh(grain)?;
        match transaction.commit() {
            Err(Error::Io) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    /// Reads the next parts of `file` from the devices, and adds what it finds to `scrub`. It `heals` what it
    /// can, if it is told to.
    pub(crate) fn scrub(&self, file: InodeNo, scrub: &mut Scrub, heals: bool) -> Result {
        let heals = heals && self.store.journal().check_writable().is_ok();
        for _ in 0..SCRUB_STEPS {
            let before = *scrub;
            let (is_weak, chunk) = match scrub.part {
                ..CHUNKS => (self.tend(file, scrub, Care::Look)?, None),
                _ => self.scrub_contents(file, scrub)?,
            };
            if is_weak {
                let is_healed = heals && self.heal_found(file, chunk, before)?;
                scrub.weak = scrub.weak.saturating_add((!is_healed).into());
                scrub.healed |= u64::from(is_healed);
            }
            if scrub.finished != 0 {
                if file == InodeNo::ROOT {
                    self.scrub_data_device(scrub)?;
                }
                scrub.healed |= u64::from(self.store.device().damage().take_healed(file));
                break;
            }
            P::relax();
        }
        Ok(())
    }

    /// Heals `chunk`, or what is at `cursor`. Returns whether the devices have had room and have worked.
    #[inline(never)]
    fn heal_found(
        &self,
        file: InodeNo,
        chunk: Option<FileOffset>,
        mut cursor: Scrub,
    ) -> Result<bool> {
        let (place, mut outcome) = ((cursor.part, cursor.position), Ok(false));
        if let Some(start) = chunk {
            outcome = self.heal_chunk(file, start);
        }
        while chunk.is_none() && outcome.is_ok() && (cursor.part, cursor.position) == place {
            outcome = self.with_space(2, || self.tend(file, &mut cursor, Care::Heal));
            if P::is_interrupted() {
                return Err(Error::Interrupted);
            }
        }
        match outcome {
            Err(Error::NoSpace | Error::Io | Error::DataIo) => Ok(false),
            outcome => outcome.map(|_| true),
        }
    }
}
