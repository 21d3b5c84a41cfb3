// SPDX-License-Identifier: GPL-2.0

//! Objects: inodes and their contents, found by number. Nothing here knows a name.
//!
//! The engine keeps no inode in memory. A call locks the inode's number, loads the inode, changes
//! its copy, and saves that in a transaction. Loading may take a lane's lock, so a call loads all
//! that it needs before it begins a transaction.

mod allocate;
mod chunks;
mod edit;
mod fault;
mod file_map;
mod healing;
mod in_place;
mod inode_allocation;
mod inode_table;
mod layout;
mod loans;
mod locks;
mod map_editor;
mod orphans;
mod plan;
mod read;
mod reclaim;
mod records;
mod reshape;
mod scrub;
mod shelf;
mod slot_cache;
mod survey;
mod symlink;
mod tail;
mod tier;
mod truncate;
mod twins;
mod write;
mod xattrs;

pub(crate) use crate::store::tree::{last_below, position, Leaf};
pub(crate) use crate::store::Transaction;
pub use edit::{Change, Edit};
pub use fault::Backing;
pub use read::{Stretch, StretchKind};
pub(crate) use reclaim::Slack;
pub use tier::{MoverOptions, TINY_FILE};
pub use write::{Pace, Written};

use crate::format::{Inode, InodeNo, InodeSlot, LaneNo, Superblock, TableEntry, View, Volume};
use crate::journal::Device;
use crate::platform::{LockClass, Mutex, Platform, Vector};
use crate::store::data;
use crate::store::{Account, Store};
use crate::{Error, Result};
use chunks::Benches;
use core::num::NonZeroU64;
use core::sync::atomic::AtomicU32;
use inode_allocation::Cursor;
use loans::Borrowers;
use locks::InodeLocks;
use reclaim::Reclamation;
use slot_cache::SlotCache;
use tier::Tier;

/// An inode as it was loaded, and as its holder has changed it since.
pub(crate) struct Object {
    pub(crate) inode: Inode,
    slot: InodeSlot,
    /// Whether it is in its lane's set of orphans.
    listed: bool,
    /// The count of the turn that its next edit is the first of, if that is known.
    turn: Option<NonZeroU64>,
    /// The address of the second copy of the inode.
    twin: Option<NonZeroU64>,
}

impl Object {
    /// Runs `change`, and records the space that it takes and frees.
    fn with_account<T>(
        &mut self,
        change: impl FnOnce(&mut Inode, &mut Account) -> Result<T>,
    ) -> Result<T> {
        let Inode { number: owner, sub_blocks, policy, .. } = self.inode;
        let mut account = Account { owner, sub_blocks, mirrored: policy.wants_parity() };
        let result = change(&mut self.inode, &mut account)?;
        self.inode.sub_blocks = account.sub_blocks;
        Ok(result)
    }
}

/// The objects of one filesystem.
pub(crate) struct Objects<P: Platform> {
    store: Store<P>,
    locks: InodeLocks<P>,
    slots: SlotCache<P>,
    cursors: P::Vector<Cursor>,
    benches: Benches<P>,
    reclamation: P::Mutex<Reclamation>,
    borrowers: Borrowers<P>,
    /// Changes whenever reclamation or the mover has gained a block.
    gains: AtomicU32,
    /// One if there is a data device.
    tier: P::Vector<Tier<P>>,
}

impl<P: Platform> Objects<P> {
    /// Makes an empty store on `medium` and `disk`, and opens it for writing.
    pub(crate) fn format(
        medium: P::Medium,
        disk: Option<P::DataDevice>,
        superblock: Superblock,
    ) -> Result<Self> {
        let superblock = match &disk {
            Some(disk) => data::claim::<P>(disk, superblock)?,
            None => superblock,
        };
        let mut device = Device::new(medium, superblock)?;
        Store::format(&mut device, disk.as_ref())?;
        let objects = Self::on(Store::open(device, disk)?)?;
        objects.store.journal().set_writable(true)?;
        Ok(objects)
    }

    /// Those of `store`.
    #[inline(always)]
    pub(crate) fn on(store: Store<P>) -> Result<Self> {
        let superblock = &store.device().volume().superblock;
        let lanes = superblock.lanes() as usize;
        Ok(Self {
            tier: Vector::optional(superblock.data(), |_| Tier::new(superblock))?,
            locks: InodeLocks::new()?,
            benches: Benches::new(superblock)?,
            slots: SlotCache::new(superblock)?,
            cursors: Vector::from_fn(lanes, |_| Ok(Cursor::default()))?,
            reclamation: Mutex::new(Reclamation::default(), LockClass::Reclamation)?,
            borrowers: Borrowers::new()?,
            gains: AtomicU32::new(0),
            store,
        })
    }

    pub(crate) fn store(&self) -> &Store<P> {
        &self.store
    }

    pub(crate) fn volume(&self) -> &Volume {
        self.store.device().volume()
    }

    pub(crate) fn locks(&self) -> &InodeLocks<P> {
        &self.locks
    }

    /// Loads `number`, whose lock the caller holds.
    #[inline(always)]
    pub(crate) fn load(&self, number: InodeNo) -> Result<Object> {
        let slot = self.slot_of(number)?;
        let find_twin = || self.twin_address(number).ok().map(NonZeroU64::get);
        let inode = Inode::load_or(self.store.device(), slot, number, &find_twin)?;
        let twin = inode.policy.wants_parity().then(|| self.twin_address(number)).transpose()?;
        Ok(Object { inode, slot, listed: inode.is_orphan(), turn: None, twin })
    }

    #[inline(always)]
    fn slot_of(&self, number: InodeNo) -> Result<InodeSlot> {
        self.slots.get(number).map_or_else(|| self.translate(number), Ok)
    }

    /// Locks and loads `number` for the time of `read`.
    pub(crate) fn with_shared<T>(
        &self,
        number: InodeNo,
        read: impl FnOnce(&Object) -> Result<T>,
    ) -> Result<T> {
        let _lock = self.locks.shared(number)?;
        read(&self.load(number)?)
    }

    /// Starts a transaction that may make `object` an orphan, or end that.
    pub(crate) fn begin(&self, object: &Object) -> Result<Transaction<'_, P>> {
        self.store.begin(self.lane_of(object.inode.number))
    }

    /// Starts a transaction for the changes that have been made to `object`, and for more that make
    /// no orphan and end none. Unless the object needs its own lane, it takes this CPU's.
    pub(crate) fn begin_for(&self, object: &Object) -> Result<Transaction<'_, P>> {
        match object.listed == object.inode.is_orphan() {
            true => self.store.begin(self.local_lane()),
            false => self.begin(object),
        }
    }

    /// Stages `object`, and its entry into or out of the set of orphans.
    pub(crate) fn save(&self, transaction: &mut Transaction<'_, P>, object: &mut Object) -> Result {
        if object.listed != object.inode.is_orphan() {
            object.listed = !object.listed;
            orphans::set(transaction, object.inode.number, object.listed)?;
        }
        match object.twin.is_some() || object.inode.policy.wants_parity() {
            true => object.save_with_twin(transaction),
            false => object.inode.save(transaction, object.slot),
        }
    }

    /// Saves `object`, and commits.
    pub(crate) fn commit(
        &self,
        mut transaction: Transaction<'_, P>,
        object: &mut Object,
    ) -> Result {
        self.save(&mut transaction, object)?;
        transaction.commit()
    }

    /// Like [`Self::commit`], for an object that the transaction has made, and that will soon be loaded.
    pub(crate) fn commit_new(
        &self,
        mut transaction: Transaction<'_, P>,
        object: &mut Object,
    ) -> Result {
        self.save(&mut transaction, object)?;
        transaction.commit_and(|| self.slots.add(object.inode.number, object.slot))
    }

    /// Starts a transaction that makes an object. `make` gets its number and its generation.
    ///
    /// The object needs no lock: nothing can find it before the commit.
    #[inline(always)]
    pub(crate) fn create(
        &self,
        lane: LaneNo,
        make: impl Fn(InodeNo, u32) -> Inode,
    ) -> Result<(Transaction<'_, P>, Object)> {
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

    /// Like [`Self::create`], in a transaction that has begun.
    #[inline(always)]
    pub(crate) fn create_in(
        &self,
        transaction: &mut Transaction<'_, P>,
        make: impl Fn(InodeNo, u32) -> Inode,
    ) -> Result<Object> {
        let (number, slot) = self.take_number(transaction)?;
        Ok(Object {
            inode: make(number, transaction.sequence() as u32),
            slot,
            listed: false,
            turn: None,
            twin: None,
        })
    }

    /// The lane for the objects that this CPU makes.
    pub(crate) fn local_lane(&self) -> LaneNo {
        self.store.journal().local_lane()
    }

    fn lane_of(&self, number: InodeNo) -> LaneNo {
        TableEntry::locate(number, &self.volume().superblock).0
    }
}
