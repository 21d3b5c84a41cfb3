// SPDX-License-Identifier: GPL-2.0

//! Inodes, found by number: their translation table, their allocation, their locks and their
//! orphans.
//!
//! The engine keeps no inode in memory. A call locks the inode's number, loads the inode, changes
//! its copy, and saves that in a transaction. Loading may take a lane's lock, so a call loads all
//! that it needs before it begins a transaction.

mod allocation;
pub(crate) mod attributes;
pub(crate) mod locks;
mod orphans;
mod replicas;
mod slot_cache;
pub(crate) mod stat_cache;
pub(crate) mod table;
mod usage;
pub(crate) mod walk;

pub(crate) use attributes::{Attributes, Changes};

use crate::format::{Inode, InodeNo, InodeSlot, LaneNo, Owner, TableEntry, View, Volume};
use crate::platform::{Platform, Vector};
use crate::store::quota::Enforcement;
use crate::store::{Account, Store, Transaction};
use crate::{Error, Result};
use allocation::SearchStarts;
use core::num::NonZeroU64;
use locks::InodeLocks;
use replicas::ReplicaCache;
use slot_cache::SlotCache;
use stat_cache::Stat;

/// An inode as it was loaded, and as its holder has changed it since.
pub(crate) struct LoadedInode {
    pub(crate) inode: Inode,
    pub(crate) slot: InodeSlot,
    /// Whether the inode is in its lane's set of orphans.
    pub(crate) listed: bool,
    /// The lock version, if known and the directory has not been edited under it yet. It lets the
    /// first edit reuse the leaf that a lookup has read.
    pub(crate) version: Option<NonZeroU64>,
    /// The address of the inode's replica, if it has one.
    pub(crate) replica: Option<NonZeroU64>,
    /// What `stat` showed when the inode was loaded or last saved.
    pub(crate) shown: Stat,
    /// Whose quotas the inode counts against so far.
    charged_to: Owner,
    /// Whether its changes must keep to the limits of those quotas.
    enforcement: Enforcement,
}

impl LoadedInode {
    /// Runs `change`, and records the space that it takes and frees. Every grain that a file gains
    /// or loses passes through here, in the transaction that causes it.
    pub(crate) fn with_account<T>(
        &mut self,
        change: impl FnOnce(&mut Inode, &mut Account) -> Result<T>,
    ) -> Result<T> {
        let Inode {
            number: owner,
            sub_blocks,
            policy,
            ..
        } = self.inode;
        let mut account = Account {
            owner,
            sub_blocks,
            mirrored: policy.wants_parity(),
            root_room: self.inode.root_room() as u8,
        };
        let result = change(&mut self.inode, &mut account)?;
        self.inode.sub_blocks = account.sub_blocks;
        Ok(result)
    }

    /// Stages the inode, its entry into or out of the set of orphans, and its usage. This does not
    /// tell the inode's [`stat_cache::StatCache`], so only a new inode is staged without
    /// `File::save`, and only once.
    pub(crate) fn stage<P: Platform>(&mut self, transaction: &mut Transaction<'_, P>) -> Result {
        if self.listed != self.inode.is_orphan() {
            self.listed = !self.listed;
            orphans::set(transaction, self.inode.number, self.listed)?;
        }
        match self.replica.is_some() || self.inode.policy.wants_parity() {
            true => self.save_with_replica(transaction),
            false => self.inode.save(transaction, self.slot),
        }?;
        match transaction.has_quotas() && self.has_new_usage() {
            true => self.charge(transaction),
            false => Ok(()),
        }
    }
}

/// The inodes of one filesystem, on top of its store.
pub(crate) struct Inodes<P: Platform> {
    pub(crate) store: Store<P>,
    pub(crate) locks: InodeLocks<P>,
    slots: SlotCache<P>,
    replicas: ReplicaCache<P>,
    pub(crate) cursors: P::Vector<SearchStarts>,
}

impl<P: Platform> Inodes<P> {
    /// Opens the inode table and the locks on top of `store`.
    #[inline(always)]
    pub(crate) fn new(store: Store<P>) -> Result<Self> {
        let superblock = &store.device().volume().superblock;
        Ok(Self {
            locks: InodeLocks::new()?,
            slots: SlotCache::new(superblock)?,
            replicas: ReplicaCache::new()?,
            cursors: Vector::from_fn(superblock.lanes() as usize, |_| Ok(SearchStarts::default()))?,
            store,
        })
    }

    pub(crate) fn volume(&self) -> &Volume {
        self.store.device().volume()
    }

    /// Loads `number`, whose lock the caller holds.
    #[inline(always)]
    pub(crate) fn load(&self, number: InodeNo) -> Result<LoadedInode> {
        self.load_with(number, true)
    }

    /// Loads `number` for a caller that will not save it, and so need not know its replica.
    #[inline(always)]
    pub(crate) fn load_for_reading(&self, number: InodeNo) -> Result<LoadedInode> {
        self.load_with(number, false)
    }

    #[inline(always)]
    fn load_with(&self, number: InodeNo, finds_replica: bool) -> Result<LoadedInode> {
        let slot = self.slot_of(number)?;
        let find_replica = || self.replica_address(number).ok().map(NonZeroU64::get);
        let inode = Inode::load_or(self.store.device(), slot, number, &find_replica)?;
        let replica = (finds_replica && inode.policy.wants_parity())
            .then(|| self.replica_address(number))
            .transpose()?;
        Ok(LoadedInode {
            inode,
            slot,
            listed: inode.is_orphan(),
            version: None,
            replica,
            shown: Stat::of(&inode),
            charged_to: inode.owner(),
            enforcement: Enforcement::UnlessPrivileged,
        })
    }

    #[inline(always)]
    pub(crate) fn slot_of(&self, number: InodeNo) -> Result<InodeSlot> {
        self.slots
            .get(number)
            .map_or_else(|| self.translate(number), Ok)
    }

    /// Saves `loaded`, which the transaction has made and which will soon be loaded, and commits.
    pub(crate) fn commit_new(
        &self,
        mut transaction: Transaction<'_, P>,
        loaded: &mut LoadedInode,
    ) -> Result {
        loaded.stage(&mut transaction)?;
        transaction.commit_and(|| self.slots.add(loaded.inode.number, loaded.slot))
    }

    /// Starts a transaction that makes an inode. `make` gets its number and its generation.
    ///
    /// The inode needs no lock: nothing can find it before the commit.
    #[inline(always)]
    pub(crate) fn create(
        &self,
        lane: LaneNo,
        make: impl Fn(InodeNo, u32) -> Inode,
    ) -> Result<(Transaction<'_, P>, LoadedInode)> {
        let lanes = self.volume().superblock.lanes();
        // With no block left for inodes, another lane may still have a free slot.
        for lane in (lane.0..lane.0 + lanes).map(|lane| LaneNo(lane % lanes)) {
            let mut transaction = self.store.begin(lane)?;
            match self.create_in(&mut transaction, &make) {
                Err(Error::NoSpace) => {}
                made => return Ok((transaction, made?)),
            }
        }
        Err(Error::NoSpace)
    }

    /// Makes an inode as [`Self::create`] does, in a transaction that has begun.
    #[inline(always)]
    pub(crate) fn create_in(
        &self,
        transaction: &mut Transaction<'_, P>,
        make: impl Fn(InodeNo, u32) -> Inode,
    ) -> Result<LoadedInode> {
        let (number, slot) = self.take_number(transaction)?;
        Ok(LoadedInode {
            inode: make(number, transaction.sequence() as u32),
            slot,
            listed: false,
            version: None,
            replica: None,
            shown: Stat::OF_NEW_INODE,
            charged_to: Owner::default(),
            enforcement: Enforcement::UnlessPrivileged,
        })
    }

    /// The lane for the inodes that this CPU makes.
    pub(crate) fn local_lane(&self) -> LaneNo {
        self.store.journal().local_lane()
    }

    pub(crate) fn lane_of(&self, number: InodeNo) -> LaneNo {
        TableEntry::locate(number, &self.volume().superblock).0
    }
}
