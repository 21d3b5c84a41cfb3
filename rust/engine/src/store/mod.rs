// SPDX-License-Identifier: GPL-2.0

//! Space on the persistent memory, the trees that are built in it, and space on a [`data`] device.
//! A store never sees a name.
//!
//! Space is taken in two steps. A [`Reservation`] sets a grain aside in memory, and its holder
//! fills it with no lock of this layer held. A [`Transaction`] then claims it, and the commit marks
//! it in the block bitmap and the sub-block table. A crash in between leaves nothing to clean up.

pub mod data;
mod grains;
pub mod quota;
mod reconfigure;
mod references;
mod transaction;
pub mod tree;

pub use grains::{Grains, Packer, Priority, Reservation, Victim};
pub use transaction::{Account, Transaction};

use crate::format::{Group, GroupNo, LaneNo, QuotaRoot, Schema, Superblock, View, BLOCK, CHUNK};
use crate::journal::{self, Device, Journal};
use crate::platform::{Platform, Vector};
use crate::{Error, Result, Structure};
use core::sync::atomic::Ordering::Relaxed;
use data::DataStore;
use quota::QuotaTable;
use references::ReferenceTable;
use transaction::Scratch;
use tree::{LockVersion, Tree};

/// The sums of the lanes' counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// The blocks that are marked used.
    pub used_blocks: u32,
    /// The free sub-blocks in divided blocks.
    pub free_sub_blocks: u64,
    /// The divided blocks.
    pub divided_blocks: u32,
    /// The inode blocks.
    pub inode_blocks: u64,
    /// The inodes.
    pub inodes: u64,
}

/// The space of one device.
pub struct Store<P: Platform> {
    journal: Journal<P, Scratch<P>>,
    allocator: grains::Allocator<P>,
    /// The store of the data device, if there is one. The vector stands in for an optional box.
    data: P::Vector<DataStore<P>>,
    /// The quota table, if usage is being counted. The vector stands in for an optional box.
    quotas: P::Vector<QuotaTable<P>>,
    /// Whether there is a quota table that cannot be read, so that no file may change.
    has_damaged_quotas: bool,
    references: ReferenceTable<P>,
}

impl<P: Platform> Store<P> {
    /// Writes an empty block bitmap and journal, and makes `data` its data device.
    pub fn format(device: &mut Device<P>, data: Option<&P::DataDevice>) -> Result {
        let superblock = device.volume().superblock.clone();
        let mut free = 0;
        for no in (0..superblock.groups()).map(GroupNo) {
            let group = Group::empty(no, &superblock);
            group.save(device)?;
            free += group.bitmap.free();
        }
        data.map_or(Ok(()), |data| DataStore::format(device, data))?;
        journal::format(
            device,
            superblock.blocks() - superblock.descriptor_blocks() - free,
        )
    }

    /// Opens the device for reading, as recovery will leave it, and checks that `disk` belongs to
    /// it.
    #[inline(never)]
    pub fn open(device: Device<P>, disk: Option<P::DataDevice>) -> Result<Self> {
        disk.as_ref()
            .map_or(Ok(()), |disk| data::check_pair(&device, disk))?;
        Self::on_journal(Journal::open(device, Scratch::new), disk)
    }

    /// Builds the allocators on `journal`, in a frame that is not there while recovery runs.
    #[inline(never)]
    fn on_journal(
        journal: Result<Journal<P, Scratch<P>>>,
        disk: Option<P::DataDevice>,
    ) -> Result<Self> {
        let journal = journal?;
        let superblock = &journal.device().volume().superblock;
        let free = superblock
            .blocks()
            .checked_sub(counts(&journal)?.used_blocks);
        let free =
            free.ok_or(Structure::Lane(LaneNo(0)).invalid("more blocks are used than exist"))?;
        let allocator = grains::Allocator::new(superblock, free)?;
        let data = P::Vector::optional(superblock.data(), |geometry| {
            DataStore::open(journal.device(), geometry, disk)
        })?;
        if let Some(data) = data.first() {
            let kept = blocks_kept_for(superblock, data.counters().promised);
            allocator.kept_for_data.store(kept, Relaxed);
        }
        Ok(Self {
            references: ReferenceTable::open(journal.device())?,
            journal,
            allocator,
            data,
            quotas: Vector::with_capacity(0)?,
            has_damaged_quotas: false,
        })
    }

    /// Reads the quota table, if there is one whose usage has been counted. That comes before any
    /// change. Files can still be read if the table is damaged.
    #[inline(never)]
    pub(crate) fn load_quotas(&mut self) -> Result {
        match open_quotas(self.device()) {
            Err(Error::Corrupt(_) | Error::Io) => self.has_damaged_quotas = true,
            quotas => self.quotas = quotas?,
        }
        Ok(())
    }

    /// Fails if a change of a file could not be counted against its quotas.
    pub(crate) fn check_quotas(&self) -> Result {
        Structure::QuotaTable.require(!self.has_damaged_quotas, "it cannot be read")
    }

    /// The space on its data device, if it has one.
    pub fn data(&self) -> Option<&DataStore<P>> {
        self.data.first()
    }

    /// The journal.
    pub fn journal(&self) -> &Journal<P, impl Send> {
        &self.journal
    }

    /// The device.
    pub fn device(&self) -> &Device<P> {
        self.journal.device()
    }

    /// Where grains are reserved, for a purpose of `priority`.
    pub fn grains(&self, priority: Priority) -> Grains<'_, P> {
        Grains::new(self, priority)
    }

    /// Ends `hold` without using it.
    fn abandon(&self, hold: &grains::Hold) {
        self.journal.redo_log().note_abandoned();
        self.allocator.release(hold);
    }

    /// Starts a transaction, which keeps `lane` locked.
    pub fn begin(&self, lane: LaneNo) -> Result<Transaction<'_, P>> {
        Ok(Transaction::new(self, self.journal.begin(lane)?))
    }

    /// Calls `read` with the items of the leaf of `tree` for `key`, and leaves that leaf in this
    /// CPU's lane for [`tree::edit_prepared`]. The caller holds the owner's lock, shared, and
    /// `last` is the latest version of that lock.
    pub fn prepare_edit<S: Schema, T>(
        &self,
        tree: &Tree<'_, S>,
        key: u64,
        last: LockVersion,
        read: impl FnOnce(&[u8]) -> T,
    ) -> Result<T> {
        self.journal
            .with_scratch(self.journal.local_lane(), |scratch| {
                scratch
                    .cursor()?
                    .prepare(self.device(), tree, key, last)
                    .map(read)
            })
    }

    /// The counts. They are exact while nothing else is running.
    pub fn counts(&self) -> Result<Counts> {
        counts(&self.journal)
    }

    /// The blocks that are neither used nor reserved.
    pub fn free_blocks(&self) -> u32 {
        self.allocator.free_blocks()
    }

    /// The free blocks that are kept for writes to ranges which the data device holds or has
    /// reserved. See [`blocks_kept_for`].
    #[inline(always)]
    pub(crate) fn kept_for_data(&self) -> u32 {
        self.allocator.kept_for_data.load(Relaxed)
    }

    /// How many more blocks must be kept free once `bytes` more of the data device are reserved.
    pub(crate) fn cost_of_reserving(&self, bytes: u64) -> u32 {
        let promised = self.data().map_or(0, |data| data.counters().promised);
        let superblock = &self.device().volume().superblock;
        blocks_kept_for(superblock, promised.saturating_add(bytes))
            .saturating_sub(self.kept_for_data())
    }

    /// Notes that `promised` bytes of the data device are now reserved.
    fn note_promised(&self, promised: u64) {
        let kept = blocks_kept_for(&self.device().volume().superblock, promised);
        self.allocator.kept_for_data.store(kept, Relaxed);
    }

    /// The number of blocks that contents should find free. With fewer, reclamation is due.
    pub(crate) fn low_watermark(&self) -> u32 {
        self.allocator.low_watermark
    }

    /// Whether an allocation has passed the low watermark since [`Self::clear_low_on_blocks`].
    #[inline(always)]
    pub(crate) fn is_low_on_blocks(&self) -> bool {
        self.allocator.is_low.load(Relaxed)
    }

    /// Records that reclamation has done what it can, and that blocks are no longer scarce.
    pub(crate) fn clear_low_on_blocks(&self) {
        self.allocator.is_low.store(false, Relaxed);
    }

    /// Whether there is a data device, and so few free blocks that a burst of the mover is near.
    pub(crate) fn is_short_of_blocks(&self) -> bool {
        self.data().is_some() && self.free_blocks() < self.device().volume().superblock.blocks() / 2
    }

    /// Whether there is a reserve for root, and no block is free beyond it.
    pub(crate) fn is_down_to_root_reserve(&self) -> bool {
        let superblock = &self.device().volume().superblock;
        let for_root = superblock.root_reserve_blocks();
        for_root > 0 && self.free_blocks() <= superblock.reserve_blocks().saturating_add(for_root)
    }

    /// A number that changes with each [`Self::note_gain`].
    pub(crate) fn gains(&self) -> u32 {
        self.allocator.gains.load(Relaxed)
    }

    /// Tells the calls that have found no space that the reclaimer or the mover has freed blocks
    /// since.
    pub(crate) fn note_gain(&self) {
        self.allocator.gains.fetch_add(1, Relaxed);
    }

    /// Records whether any block of the reserve is on loan. See [`Priority::Loan`].
    pub fn set_lending(&self, lending: bool) {
        let reserve = self.device().volume().superblock.reserve_blocks();
        let reserve = reserve.saturating_add(self.kept_for_data());
        self.allocator.set_lending(lending, reserve);
    }

    /// Whether any block of the reserve is on loan.
    #[inline(always)]
    pub fn is_lending(&self) -> bool {
        self.allocator.is_lending()
    }

    /// Whether the reserve has yet to get back what it has lent.
    pub fn is_owed_blocks(&self) -> bool {
        self.allocator.is_owed_blocks()
    }
}

/// Reads the quota table of `device`, if it has one whose usage has been counted.
#[inline(never)]
fn open_quotas<P: Platform>(device: &Device<P>) -> Result<P::Vector<QuotaTable<P>>> {
    let has_table = device.volume().superblock.features.has_quotas();
    let root = has_table.then(|| QuotaRoot::load(device)).transpose()?;
    let counted = root.filter(|root| root.is_counted);
    Vector::optional(counted, |root| QuotaTable::load(device, root))
}

/// The blocks that are kept free while `promised` bytes of the data device are reserved: the
/// staging blocks, and up to an eighth of the persistent memory for what it will take to record
/// where those bytes have gone.
fn blocks_kept_for(superblock: &Superblock, promised: u64) -> u32 {
    /// The bytes of an item of a file map, if its node is mirrored.
    const ITEM_BYTES: u64 = 24;
    let (items, table_bytes) = superblock
        .data()
        .map_or((0, 0), |it| it.records_per_chunk());
    // Scattered writes can leave a chunk with half an item more. A node can be half full.
    let per_chunk = 2 * (items * ITEM_BYTES + ITEM_BYTES / 2 + table_bytes);
    let blocks = (promised / CHUNK).saturating_mul(per_chunk).div_ceil(BLOCK);
    superblock.staging_blocks() + blocks.min((superblock.blocks() / 8).into()) as u32
}

fn counts<P: Platform>(journal: &Journal<P, Scratch<P>>) -> Result<Counts> {
    let used_blocks = journal.device().volume().superblock.descriptor_blocks();
    let mut sum = Counts {
        used_blocks,
        ..Counts::default()
    };
    for lane in journal.lanes() {
        let state = journal.with_lane(lane, |state| Ok(*state))?;
        sum.used_blocks = sum.used_blocks.wrapping_add(state.used_blocks);
        sum.free_sub_blocks = sum.free_sub_blocks.wrapping_add(state.free_sub_blocks);
        sum.divided_blocks = sum.divided_blocks.wrapping_add(state.divided_blocks);
        sum.inode_blocks += u64::from(state.inode_blocks);
        sum.inodes += state.inodes;
    }
    // Extend the sign of the 40 bits: a sum taken while others commit can be below zero.
    sum.free_sub_blocks = ((sum.free_sub_blocks << 24) as i64 >> 24) as u64;
    Ok(sum)
}
