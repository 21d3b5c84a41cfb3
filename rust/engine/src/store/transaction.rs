// SPDX-License-Identifier: GPL-2.0

//! A transaction that also takes and frees grains.
//!
//! It only notes these as intents. The commit locks the groups that they fall in, in order, and
//! stages the changes to the bitmap and the sub-block table, so those locks are held briefly.

use super::data::{StagedCounters, NO_DATA_DEVICE};
use super::grains::{self, Intent, Intents};
use super::quota::{Posting, QuotaTable};
use super::references::Agenda;
use super::tree::{TreeCursor, Workspace};
use super::{Grains, Priority, Reservation, Store};
use crate::format::{
    BlockNo, Grain, InodeNo, LaneNo, LaneState, Run, Stage, SubBlockNo, View, Volume, LOG_BYTES,
    SUB_BLOCK,
};
use crate::journal::{self, Device, NewContents, SpaceChange, ZEROS};
use crate::platform::{Guard, Mutex, Platform, RwLock, Vector};
use crate::{Counter, Error, Result};
use core::mem::MaybeUninit;
use core::ops::Range;

const MAX_INTENTS: usize = 96;
/// The most intents of a wide transaction, which allocates memory for them as it goes.
const MAX_WIDE_INTENTS: usize = 1024;
/// One for each inode of the widest transaction, so that deleting a file needs no memory.
const MAX_POSTINGS: usize = 16;
const NESTED_EDIT: Error = Error::Invalid("one edit of a tree is inside another");

/// The memory that a lane lends its transactions, so that they need not allocate.
pub(super) struct Scratch<P: Platform> {
    intents: P::Vector<Intent>,
    /// The changes of usage that the quota table has been told of.
    postings: P::Vector<Posting>,
    /// The cursors for editing trees. An edit takes them out while it runs.
    workspace: Option<P::Vector<TreeCursor>>,
}

impl<P: Platform> Scratch<P> {
    #[inline(never)]
    pub(super) fn new() -> Result<Self> {
        let cursors = size_of::<Workspace>() / size_of::<TreeCursor>();
        let workspace = Some(Vector::from_fn(cursors, |_| Ok(TreeCursor::EMPTY))?);
        Ok(Self {
            intents: Vector::with_capacity(MAX_INTENTS)?,
            postings: Vector::with_capacity(MAX_POSTINGS)?,
            workspace,
        })
    }

    /// The cursor that the next edit of any tree uses.
    pub(super) fn cursor(&mut self) -> Result<&mut TreeCursor> {
        self.workspace
            .as_mut()
            .and_then(|cursors| cursors.first_mut())
            .ok_or(NESTED_EDIT)
    }
}

impl<P: Platform> Intents<P> for Scratch<P> {
    fn intents(&mut self) -> &mut P::Vector<Intent> {
        &mut self.intents
    }
}

/// Whose grains these are, and how much they add up to.
#[derive(Clone, Copy, Debug)]
pub struct Account {
    /// The owner.
    pub owner: InodeNo,
    /// The space of all the owner's grains, in sub-blocks.
    pub sub_blocks: u64,
    /// Whether its new nodes are mirrored.
    pub mirrored: bool,
    /// The most bytes of items that the owner has room for in the root in its body.
    pub root_room: u8,
}

impl Account {
    /// The account of the nodes and inode blocks of `lane`'s table.
    pub fn of_lane(lane: LaneNo) -> Self {
        Self::of_table(InodeNo::of_lane(lane))
    }

    /// The account of the table that `owner` stands for, whose sum is not kept.
    pub fn of_table(owner: InodeNo) -> Self {
        Self {
            owner,
            sub_blocks: 0,
            mirrored: false,
            root_room: u8::MAX,
        }
    }
}

/// Sole ownership of a lock that also has readers.
pub(crate) type Exclusion<'a, P> = <<P as Platform>::RwLock as RwLock>::Exclusive<'a>;

/// Changes to structures and to space, which happen together or not at all.
pub struct Transaction<'a, P: Platform> {
    store: &'a Store<P>,
    inner: journal::Transaction<'a, P, Scratch<P>>,
    /// The lock of the data device's allocation table, once it is needed.
    staged_counters: Option<Guard<'a, P, StagedCounters>>,
    /// The lock of the reference table, once it is needed.
    agenda: Option<Guard<'a, P, Agenda<P>>>,
    /// What keeps out the readers of the holder that the transaction changes, if it changes one.
    exclusion: Option<Exclusion<'a, P>>,
    freeing: bool,
    is_limited: bool,
    has_postings: bool,
    pub(super) wide: bool,
    committed: bool,
}

impl<'a, P: Platform> Transaction<'a, P> {
    pub(super) fn new(store: &'a Store<P>, inner: journal::Transaction<'a, P, Scratch<P>>) -> Self {
        Self {
            store,
            inner,
            staged_counters: None,
            agenda: None,
            exclusion: None,
            freeing: false,
            is_limited: true,
            has_postings: false,
            wide: false,
            committed: false,
        }
    }

    /// Its lane.
    pub fn lane(&self) -> LaneNo {
        self.inner.lane()
    }

    /// Its number, which rises with each commit in its lane.
    pub fn sequence(&self) -> u64 {
        self.inner.sequence()
    }

    /// The state of the transaction's lane, as the commit will leave it.
    pub fn state(&mut self) -> &mut LaneState {
        self.inner.state()
    }

    pub(super) fn store(&self) -> &'a Store<P> {
        self.store
    }

    /// Keeps `exclusion`, which was taken before the transaction began, until it ends.
    pub(crate) fn keep(&mut self, exclusion: Exclusion<'a, P>) {
        self.exclusion = Some(exclusion);
    }

    /// The device.
    pub fn device(&self) -> &'a Device<P> {
        self.store.device()
    }

    /// Has the commit cover `contents`, which were written before the transaction began, and leaves
    /// them empty.
    #[inline(always)]
    pub fn cover(&mut self, contents: &mut NewContents) {
        self.inner.cover(contents);
    }

    /// Writes `bytes` at `address`, in a grain that this transaction will be the first to point to.
    pub fn fill(&mut self, address: u64, bytes: &[u8]) -> Result {
        self.store
            .journal
            .fill(self.inner.contents(), address, bytes)
    }

    /// Does [`Self::fill`] at the start of each copy of `grain`.
    pub fn fill_grain(&mut self, grain: Grain, bytes: &[u8]) -> Result {
        self.store
            .journal
            .fill_grain(self.inner.contents(), grain, bytes)
    }

    /// Zeroes a reserved `block`, in which the transaction may then stage structures.
    pub fn zero_for_metadata(&mut self, block: BlockNo) -> Result {
        self.inner.zero_for_metadata(block)
    }

    /// Whether the transaction must be told through [`Self::hide`] of contents that it hides.
    #[inline(always)]
    pub fn tracks_space(&self) -> bool {
        self.inner.tracks_space()
    }

    /// Notes that `range` of a grain that stays in use no longer shows in its file. Until the
    /// transaction is durable, nothing will be written over those bytes.
    pub fn hide(&mut self, range: Range<u64>) -> Result {
        self.inner.note_space(SpaceChange::GivenUp(range))
    }

    /// Notes that nothing will read what earlier transactions have put in `sub_block`.
    pub fn forget_changes(&mut self, sub_block: SubBlockNo) -> Result {
        let range = sub_block.address()..sub_block.address() + SUB_BLOCK;
        self.inner.note_space(SpaceChange::Dead(range))
    }

    /// Lets the transaction wait for another's fence where fences are costly.
    pub fn make_lazy(&mut self) {
        self.inner.make_lazy();
    }

    /// Where grains are reserved, for a purpose of `priority`.
    pub fn grains(&self, priority: Priority) -> Grains<'a, P> {
        self.store.grains(if self.freeing {
            Priority::Freeing
        } else {
            priority
        })
    }

    /// Lets this transaction use all of the reserve, because its purpose is to free space.
    pub fn use_reserve(&mut self) {
        self.freeing = true;
    }

    /// Lets `change` use all of the reserve.
    pub(super) fn with_reserve<T>(&mut self, change: impl FnOnce(&mut Self) -> T) -> T {
        let before = core::mem::replace(&mut self.freeing, true);
        let result = change(self);
        self.freeing = before;
        result
    }

    /// Calls [`Self::use_reserve`] on a transaction that has just begun, lets it pass the limits of
    /// quotas too, and returns it.
    pub fn for_freeing(mut self) -> Self {
        self.use_reserve();
        self.is_limited = false;
        self
    }

    /// Whether the transaction must keep to the limits of quotas.
    pub fn is_limited(&self) -> bool {
        self.is_limited
    }

    /// Whether usage is being counted.
    #[inline(always)]
    pub fn has_quotas(&self) -> bool {
        self.quota_table().is_some()
    }

    #[inline(always)]
    pub(super) fn quota_table(&self) -> Option<&'a QuotaTable<P>> {
        self.store.quotas.first()
    }

    /// The postings of this transaction.
    #[inline(always)]
    pub(super) fn postings(&mut self) -> &mut P::Vector<Posting> {
        let postings = &mut self.inner.scratch().postings;
        // Those of the lane's last transaction are left behind, so that a commit need not look.
        if !core::mem::replace(&mut self.has_postings, true) {
            postings.truncate(0);
        }
        postings
    }

    /// Prepares for many edits of the same nodes: each node is then staged whole, and only once.
    pub fn widen(&mut self) {
        self.wide = true;
    }

    /// Stages `grain` as it is, so that later changes of it take no more of the log.
    #[inline(never)]
    pub(super) fn stage_whole(&mut self, grain: Grain) -> Result {
        let mut room = MaybeUninit::<[u8; 512]>::uninit();
        let bytes = self
            .inner
            .fetch(grain.address(), grain.bytes() as usize, &mut room)?;
        self.stage(grain.address(), bytes)
    }

    /// Changes a file's contents at `address` to `bytes`, through the log.
    pub fn stage_contents(&mut self, address: u64, bytes: &[u8]) -> Result {
        self.inner.stage_contents(address, bytes)
    }

    /// See [`journal::Transaction::edit_contents`].
    pub fn edit_contents(&mut self, address: u64, len: usize) -> Result<&mut [u8]> {
        self.inner.edit_contents(address, len)
    }

    /// Zeroes `len` bytes of a file's contents at `address`, at most a block, through the log.
    pub fn zero(&mut self, address: u64, len: u64) -> Result {
        let zeros = ZEROS
            .get(..len as usize)
            .ok_or(Error::TransactionTooLarge)?;
        self.stage_contents(address, zeros)
    }

    /// Locks the data device's allocation table, if not yet locked, and returns its counters.
    pub(super) fn staged_counters(&mut self) -> Result<&mut StagedCounters> {
        if self.staged_counters.is_none() {
            let mut staged_counters = self
                .store
                .data()
                .ok_or(NO_DATA_DEVICE)?
                .staged_counters
                .lock();
            staged_counters.staged = staged_counters.committed;
            self.staged_counters = Some(staged_counters);
        }
        self.staged_counters.as_deref_mut().ok_or(NO_DATA_DEVICE)
    }

    /// Locks the reference table, if not yet locked, and returns the collector's agenda.
    pub(super) fn agenda(&mut self) -> Result<&mut Agenda<P>> {
        // The allocation table can be needed later, and its lock comes first.
        if self.store.data().is_some() {
            self.staged_counters()?;
        }
        let lock = &self.store.references.agenda;
        Ok(self.agenda.get_or_insert_with(|| lock.lock()))
    }

    /// Lends `edit` the lane's workspace.
    pub(super) fn with_workspace<T>(
        &mut self,
        edit: impl FnOnce(&mut Self, &mut Workspace) -> Result<T>,
    ) -> Result<T> {
        let mut workspace = self.inner.scratch().workspace.take();
        let result = match workspace
            .as_mut()
            .and_then(|cursors| cursors.first_chunk_mut())
        {
            Some(workspace) => edit(self, workspace),
            None => Err(NESTED_EDIT),
        };
        self.inner.scratch().workspace = workspace;
        result
    }

    /// Whether the transaction can take one more edit of a tree, however deep, and still commit.
    pub fn has_room(&mut self) -> bool {
        self.inner.scratch().intents.len() < MAX_INTENTS / 6
            && self.inner.log_bound() < LOG_BYTES / 8
    }

    /// Gives the reserved grain to `account`.
    pub fn claim(
        &mut self,
        account: &mut Account,
        reservation: Reservation<'a, P>,
    ) -> Result<Grain> {
        let grain = reservation.grain();
        self.note(reservation.intent(account.owner))?;
        reservation.hand_over();
        account.sub_blocks += u64::from(grain.space());
        Ok(grain)
    }

    /// Frees a grain of `account`, or the end of one.
    pub fn free(&mut self, account: &mut Account, grain: Grain) -> Result {
        account.sub_blocks = account.sub_blocks.saturating_sub(grain.space().into());
        self.note(Intent::Free {
            grain,
            owner: account.owner,
        })
    }

    /// Makes `taker` the owner of `run`, which is a whole run of `giver`.
    pub(crate) fn reassign(&mut self, run: Run, giver: InodeNo, taker: InodeNo) -> Result {
        self.note(Intent::Reassign { run, giver, taker })
    }

    /// Has the commit store the sub-block table's entry for a mirrored `grain` again, with both
    /// copies of its spilled owners.
    pub fn refresh(&mut self, grain: Grain) -> Result {
        grain
            .is_mirrored()
            .then_some(Intent::Refresh(grain))
            .map_or(Ok(()), |it| self.note(it))
    }

    /// Copies `run` of `account` to `room`, which takes its place, for compaction.
    pub fn move_run(
        &mut self,
        account: &mut Account,
        run: Run,
        room: Reservation<'a, P>,
    ) -> Result<Grain> {
        let (old, device) = (Grain::Run(run), self.device());
        let (from, to) = (old.address(), room.grain().address());
        self.store
            .journal
            .copy(self.inner.contents(), from, to, old.bytes())?;
        device
            .counters()
            .add([(Counter::BytesCopiedByCompaction, old.bytes())]);
        self.free(account, old)?;
        self.claim(account, room)
    }

    fn note(&mut self, intent: Intent) -> Result {
        match &mut self.inner.scratch().intents {
            intents if intents.len() < MAX_INTENTS => intents.push(intent),
            intents if self.wide && intents.len() < MAX_WIDE_INTENTS => intents.push(intent),
            _ => Err(Error::TransactionTooLarge),
        }
    }

    /// Makes the changes and the covered contents visible, and durable as the journal's mode says.
    pub fn commit(self) -> Result {
        self.commit_counting().map(drop)
    }

    /// Commits, and calls `after` while the lane is still locked.
    #[inline(always)]
    pub fn commit_and(self, after: impl FnOnce()) -> Result {
        self.end(after).map(drop)
    }

    /// Commits, and returns the blocks that it has freed, less those that it has taken.
    pub fn commit_counting(self) -> Result<i32> {
        self.end(|| ())
    }

    /// Commits, calls `after`, and then waits for the fence with no lock of this layer held, so
    /// that other transactions can share it.
    #[inline(always)]
    fn end(mut self, after: impl FnOnce()) -> Result<i32> {
        let freed = self.finish()?;
        after();
        let awaited = self.inner.must_be_awaited().then_some(self.store);
        drop(self);
        awaited.map_or(Ok(()), |store| store.journal.sync())?;
        Ok(freed)
    }

    #[inline(always)]
    fn finish(&mut self) -> Result<i32> {
        let freed = match self.inner.scratch().intents.is_empty() {
            true => self.inner.commit().map(|()| 0),
            false => grains::commit(&self.store.allocator, &mut self.inner),
        };
        self.committed = freed.is_ok();
        if let Some(staged_counters) = self.staged_counters.as_mut().filter(|_| self.committed) {
            staged_counters.committed = staged_counters.staged;
            self.store.note_promised(staged_counters.staged.promised);
        }
        freed
    }

    #[inline(never)]
    fn abort(&mut self) {
        if let Some(table) = self.quota_table().filter(|_| self.has_postings) {
            let lane = self.lane();
            table.take_back(self.postings(), lane);
        }
        let Scratch {
            intents, workspace, ..
        } = self.inner.scratch();
        intents
            .iter()
            .filter_map(Intent::hold)
            .for_each(|hold| self.store.abandon(hold));
        intents.truncate(0);
        workspace
            .iter_mut()
            .flat_map(|cursors| cursors.iter_mut())
            .for_each(TreeCursor::forget);
    }
}

impl<P: Platform> Drop for Transaction<'_, P> {
    fn drop(&mut self) {
        if !self.committed {
            self.abort();
        }
    }
}

impl<P: Platform> View for Transaction<'_, P> {
    fn volume(&self) -> &Volume {
        self.inner.volume()
    }

    fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        self.inner.read(address, buffer)
    }

    fn note_damage(&self, owner: InodeNo) {
        self.device().note_damage(owner);
    }

    fn fetch<'r, const N: usize>(
        &self,
        address: u64,
        len: usize,
        room: &'r mut MaybeUninit<[u8; N]>,
    ) -> Result<&'r mut [u8]> {
        self.inner.fetch(address, len, room)
    }

    fn fetch_or_keep<'r, const N: usize>(
        &self,
        address: u64,
        len: usize,
        room: &'r mut MaybeUninit<[u8; N]>,
    ) -> (&'r mut [u8], Result) {
        self.inner.fetch_or_keep(address, len, room)
    }
}

impl<P: Platform> Stage for Transaction<'_, P> {
    #[inline(always)]
    fn stage(&mut self, address: u64, bytes: &[u8]) -> Result {
        self.inner.stage(address, bytes)
    }

    #[inline(always)]
    fn update<const N: usize>(&mut self, address: u64, bytes: &[u8; N]) -> Result {
        self.inner.update(address, bytes)
    }
}
