// SPDX-License-Identifier: GPL-2.0

//! Compound transactions: transactions that have ended, and wait in memory to be committed as one.
//!
//! Transactions join the *open* compound transaction, in the order in which they end. A commit
//! *seals* it, and a new one is open meanwhile. The medium gets no patch before its commit, so a
//! crash leaves a prefix of the transactions.
//!
//! The metadata of a small commit stays in memory until the next checkpoint, as *logged* patches.
//! A host writes each dirty page of the medium with each fence, so patches in place would make the
//! next commit pay for a page each. Readers see the medium, then the logged patches, then those of
//! the sealed compound transaction, and then those of the open one.
//!
//! Direct writes do reach the medium at once. [`Compounds::admit_write`] keeps each of them away
//! from the bytes that the durable state still needs.

mod overlay;
mod space;

pub(super) use overlay::{Cells, Overlay, Patches, PATCH_BOUND};
pub use space::SpaceChange;

use super::contents::{NewContents, Proof};
use super::redo::clocks::ClockSet;
use super::staging::Staging;
use super::Device;
use crate::format::{BlockBitmap, BlockNo, GroupNo, LaneNo, LaneState};
use crate::platform::{LockClass, Mutex, Platform, Vector};
use crate::{Error, Result};
use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU64};
use overlay::{filter_bits, Patch, FILTER_WORDS};
use space::SpaceChanges;

/// A compound transaction is full with this many patched sub-blocks, which take 160 bytes each.
const MOST_CELLS: usize = 8192;
/// It is also full when it has changed the space of this many groups, which take 4 KiB each.
const MOST_GROUPS: usize = 128;
/// The most sub-blocks with logged patches.
const MOST_LOGGED_CELLS: usize = 1024;
/// The most transactions in one compound transaction.
pub(super) const MOST_TRANSACTIONS: u64 = 1 << 16;
/// The most bytes that a direct write can add to a log, by cutting a patch in two.
const CUT_BYTES: usize = 16;

/// A transaction that has ended, and is to join a compound transaction.
pub(super) struct Incoming<'a, P: Platform> {
    pub(super) lane: LaneNo,
    /// The new state of its lane, if that has changed.
    pub(super) state: Option<&'a LaneState>,
    /// Its number in its lane.
    pub(super) sequence: u64,
    pub(super) staging: &'a Staging<P>,
    pub(super) contents: &'a mut NewContents,
    pub(super) space: &'a [SpaceChange],
    /// Whether it is worth a fence.
    pub(super) is_due: bool,
    /// Whether its call returns before the commit, so that later ones must not outlive it.
    pub(super) returns_early: bool,
}

/// The sum of some transactions.
pub(super) struct Compound<P: Platform> {
    /// Compound transactions are numbered from 1 in each mount.
    number: u64,
    transactions: u64,
    /// The highest number that one of its transactions has in its lane.
    pub(super) sequence: u64,
    pub(super) overlay: Overlay<P>,
    pub(super) contents: NewContents,
    /// The clocks of the patches that change contents of files.
    pub(super) contents_clocks: ClockSet,
    /// A bit for each lane whose state has changed.
    pub(super) lanes: u64,
    states: P::Vector<LaneState>,
    space: SpaceChanges<P>,
}

impl<P: Platform> Compound<P> {
    fn new(overlay: Overlay<P>, lanes: usize) -> Result<Self> {
        Ok(Self {
            number: 0,
            transactions: 0,
            sequence: 0,
            overlay,
            contents: NewContents::NONE,
            contents_clocks: ClockSet::EMPTY,
            lanes: 0,
            states: Vector::from_fn(lanes, |_| Ok(LaneState::EMPTY))?,
            space: SpaceChanges::new()?,
        })
    }

    fn clear(&mut self) {
        (self.transactions, self.lanes) = (0, 0);
        self.contents_clocks = ClockSet::EMPTY;
        self.overlay.clear();
        self.contents.clear();
        self.space.clear();
    }

    /// The new state of `lane`, if it has changed.
    pub(super) fn state_of(&self, lane: LaneNo) -> Option<&LaneState> {
        let is_changed = self.lanes >> (lane.0 % u64::BITS) & 1 != 0;
        self.states.get(lane.0 as usize).filter(|_| is_changed)
    }

    /// Adds `incoming`, which takes at most so many new `cells`. An error leaves it out whole.
    fn add(&mut self, incoming: &mut Incoming<'_, P>, cells: usize) -> Result {
        self.overlay.reserve(cells)?;
        for change in incoming.space {
            self.space.add(change)?;
        }
        for change in incoming.space {
            if let SpaceChange::Dead(range) = change {
                self.overlay.remove(range);
            }
        }
        for (patch, bytes) in incoming.staging.patches() {
            let is_fresh = |address| self.space.is_fresh(address);
            self.overlay.put(patch.address(), bytes, is_fresh);
        }
        let place = self.states.get_mut(incoming.lane.0 as usize);
        if let Some((place, state)) = place.zip(incoming.state) {
            *place = *state;
            self.lanes |= 1 << (incoming.lane.0 % u64::BITS);
        }
        // No checksum covers an overwrite in place, so it needs a fence before a record that has
        // later calls.
        if incoming.returns_early && incoming.is_due && self.contents.has_overwritten {
            self.contents.require(Proof::Checkpoint);
        }
        self.contents.take_from(incoming.contents);
        self.contents_clocks |= incoming.staging.contents_clocks;
        self.sequence = self.sequence.max(incoming.sequence);
        self.transactions += 1;
        Ok(())
    }
}

struct Pair<P: Platform> {
    open: Compound<P>,
    /// The one that is being committed. Between commits it is empty.
    sealed: Compound<P>,
    /// The patches that are durable in the log, and not yet in place.
    logged: Overlay<P>,
    /// The most bytes of patches that the lanes can log at once.
    capacity: usize,
}

impl<P: Platform> Pair<P> {
    /// The patches, from the oldest to the newest.
    #[inline(always)]
    fn overlays(&self) -> [&Overlay<P>; 3] {
        [&self.logged, &self.sealed.overlay, &self.open.overlay]
    }
}

/// The compound transactions of one device. They take memory only while transactions gather.
pub(super) struct Compounds<P: Platform> {
    /// The vector stands in for an optional box.
    pair: P::Mutex<P::Vector<Pair<P>>>,
    /// Whether readers must look for patches.
    is_in_use: AtomicBool,
    is_gathering: AtomicBool,
    /// Whether the open compound transaction has more contents than a checksum can cover.
    is_past_checking: AtomicBool,
    /// The [`filter_bits`] of every patch, so that most readers need no lock.
    filter: P::Vector<AtomicU64>,
    /// The number of the last compound transaction with any transaction, and with one that is due.
    joined: AtomicU64,
    due: AtomicU64,
    /// The number of the last one that is durable.
    durable: AtomicU64,
}

impl<P: Platform> Compounds<P> {
    #[inline(never)]
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            pair: Mutex::new(Vector::with_capacity(0)?, LockClass::Compounds)?,
            is_in_use: false.into(),
            is_gathering: false.into(),
            is_past_checking: false.into(),
            filter: Vector::from_fn(FILTER_WORDS, |_| Ok(AtomicU64::new(0)))?,
            joined: 0.into(),
            due: 0.into(),
            durable: 0.into(),
        })
    }

    #[inline(always)]
    pub(super) fn is_in_use(&self) -> bool {
        self.is_in_use.load(Acquire)
    }

    #[inline(always)]
    pub(super) fn is_gathering(&self) -> bool {
        self.is_gathering.load(Acquire)
    }

    /// Whether a checksum of further contents would be in vain. This is only a hint.
    #[inline(always)]
    pub(super) fn is_past_checking(&self) -> bool {
        self.is_past_checking.load(Relaxed)
    }

    /// Opens a compound transaction for so many `lanes`, which can log `capacity` bytes at once.
    pub(super) fn begin_gathering(&self, lanes: usize, capacity: usize) -> Result {
        let new = || Compound::new(Overlay::new(MOST_CELLS)?, lanes);
        self.begin_use(Pair {
            open: new()?,
            sealed: new()?,
            logged: Overlay::new(MOST_LOGGED_CELLS)?,
            capacity,
        })?;
        self.is_gathering.store(true, Release);
        Ok(())
    }

    /// Shows `patches` to all readers as logged ones, until [`Self::end_use`]. No transaction may
    /// run meanwhile.
    #[inline(never)]
    pub(super) fn show(&self, patches: Overlay<P>) -> Result {
        let none = || Compound::new(Overlay::none()?, 0);
        self.begin_use(Pair {
            open: none()?,
            sealed: none()?,
            logged: patches,
            capacity: 0,
        })
    }

    #[inline(always)]
    fn begin_use(&self, mut new: Pair<P>) -> Result {
        new.open.number = self.durable.load(Relaxed) + 1;
        let mut pair = self.pair.lock();
        self.set_filter(&new);
        pair.truncate(0);
        pair.push(new)?;
        self.is_in_use.store(true, Release);
        Ok(())
    }

    /// Frees the memory, once every patch is in place on the medium.
    pub(super) fn end_use(&self) {
        let mut pair = self.pair.lock();
        self.is_gathering.store(false, Release);
        self.is_in_use.store(false, Release);
        pair.truncate(0);
    }

    /// Gives `action` the compound transactions, with their lock held, if they are in use.
    fn with_pair<T: Default>(&self, action: impl FnOnce(&mut Pair<P>) -> T) -> T {
        self.pair.lock().first_mut().map(action).unwrap_or_default()
    }

    /// Gives `action` the sealed compound transaction, with its lock held.
    pub(super) fn with_sealed<T>(
        &self,
        action: impl FnOnce(&mut Compound<P>) -> Result<T>,
    ) -> Result<T> {
        let mut pair = self.pair.lock();
        action(&mut pair.first_mut().ok_or(Error::ReadOnly)?.sealed)
    }

    fn set_filter(&self, pair: &Pair<P>) {
        let filters = pair.overlays().map(Overlay::filter);
        for (index, word) in self.filter.iter().enumerate() {
            let words = filters.iter().filter_map(|filter| filter.get(index));
            word.store(words.fold(0, |all, bits| all | bits), Release);
        }
    }

    /// Whether `range` can have a patch. If not, the medium has its bytes.
    fn may_touch(&self, range: &Range<u64>) -> bool {
        filter_bits(range).any(|(word, bit)| {
            let word = self.filter.get(word);
            word.is_some_and(|word| word.load(Acquire) & bit != 0)
        })
    }

    /// Whether a byte of `range` is patched.
    #[inline(never)]
    pub(super) fn touches(&self, range: &Range<u64>) -> bool {
        self.may_touch(range)
            && self.with_pair(|pair| pair.overlays().iter().any(|it| it.touches(range)))
    }

    /// Whether a byte of `range` has a logged patch.
    #[inline(never)]
    pub(super) fn is_logged(&self, range: &Range<u64>) -> bool {
        self.may_touch(range) && self.with_pair(|pair| pair.logged.touches(range))
    }

    /// Whether there are any logged patches.
    pub(super) fn has_logged(&self) -> bool {
        self.with_pair(|pair| pair.logged.cells() > 0)
    }

    /// Has `store` put the logged patches in place, and then drops them.
    pub(super) fn drain_logged(&self, store: impl FnOnce(&Overlay<P>) -> Result) -> Result {
        let mut pair = self.pair.lock();
        let Some(pair) = pair.first_mut().filter(|it| it.logged.cells() > 0) else {
            return Ok(());
        };
        store(&pair.logged)?;
        pair.logged.clear();
        self.set_filter(pair);
        Ok(())
    }

    /// Adds the patches of the sealed compound transaction, which is durable, to the logged ones.
    /// Returns false, and adds none, if they must go in place now: for lack of room, or because
    /// they change contents of files, which a mapping can only show from the medium.
    #[inline(never)]
    pub(super) fn keep_sealed(&self) -> bool {
        self.with_pair(|Pair { sealed, logged, .. }| {
            let cells = sealed.overlay.cells();
            if sealed.contents_clocks != ClockSet::EMPTY
                || logged.cells() + cells > MOST_LOGGED_CELLS
                || logged.reserve(cells).is_err()
            {
                return false;
            }
            for patch in sealed.overlay.patches() {
                logged.put(patch.address, patch.bytes, |_| false);
            }
            true
        })
    }

    /// Has `read` fetch up to `len` bytes at `address` of the medium, and lays the patches over
    /// them.
    #[inline(always)]
    pub(super) fn read<'b>(
        &self,
        (address, len): (u64, usize),
        read: impl FnOnce() -> Result<&'b mut [u8]>,
    ) -> Result<&'b mut [u8]> {
        if !self.may_touch(&(address..address.saturating_add(len as u64))) {
            return read();
        }
        // The lock comes first, because a commit can put a patch in place and then drop it.
        let pair = self.pair.lock();
        let bytes = read()?;
        if let Some(pair) = pair.first() {
            for overlay in pair.overlays() {
                overlay.lay_over(address, bytes);
            }
        }
        Ok(bytes)
    }

    /// Adds `incoming` to the open compound transaction. Returns false if that is too full.
    pub(super) fn add(&self, incoming: &mut Incoming<'_, P>) -> Result<bool> {
        let staging = incoming.staging;
        let (cells, bytes) = Overlay::<P>::bounds(staging.count(), staging.log().len());
        let mut pair = self.pair.lock();
        let Pair { open, capacity, .. } = pair.first_mut().ok_or(Error::ReadOnly)?;
        if bytes > *capacity {
            return Err(Error::TransactionTooLarge);
        }
        if open.overlay.log_bytes(false) + bytes > *capacity
            || open.overlay.cells() + cells > MOST_CELLS
            || open.space.groups() >= MOST_GROUPS
            || open.transactions >= MOST_TRANSACTIONS
        {
            return Ok(false);
        }
        open.add(incoming, cells)?;
        self.is_past_checking
            .store(open.contents.proof != Proof::Checksum, Relaxed);
        for (patch, _) in staging.patches() {
            for (word, bit) in filter_bits(&patch.range()) {
                let set = |word: &&AtomicU64| word.store(word.load(Relaxed) | bit, Release);
                self.filter.get(word).inspect(set);
            }
        }
        self.joined.store(open.number, Release);
        if incoming.is_due {
            self.due.store(open.number, Release);
        }
        Ok(true)
    }

    /// Prepares for a direct write to `range`, of new contents if `is_fill` is set. Returns false
    /// if the compound transactions must be committed first.
    pub(super) fn admit_write(
        &self,
        device: &Device<P>,
        range: &Range<u64>,
        is_fill: bool,
    ) -> bool {
        let is_refused = self.with_pair(|pair| {
            let Pair { open, sealed, .. } = pair;
            let can_cut = is_fill && open.overlay.log_bytes(false) + CUT_BYTES <= pair.capacity;
            if open.space.holds_back(range)
                || !can_cut && open.overlay.touches(range)
                || sealed.space.holds_back(range)
                || sealed.overlay.touches(range)
                || sealed.contents.overlaps(range)
            {
                return true;
            }
            open.overlay.remove(range);
            if open.contents.overlaps(range) {
                open.contents.require(Proof::Checkpoint);
            }
            if is_fill {
                // The fill can stop short, and the slots of a freed inode block must stay erased.
                // If a store fails, so will the fill.
                let store =
                    |patch: Patch<'_>| _ = device.writer().store(patch.address, patch.bytes);
                pair.logged.for_each_in(range, store);
                pair.logged.remove(range);
            }
            false
        });
        !is_refused
    }

    /// The number of the last compound transaction that is not durable, and has a transaction that
    /// is due or, with `any`, has any transaction.
    #[inline(always)]
    pub(super) fn awaited(&self, any: bool) -> Option<u64> {
        let number = if any { &self.joined } else { &self.due }.load(Acquire);
        (!self.is_durable(number)).then_some(number)
    }

    #[inline(always)]
    pub(super) fn is_durable(&self, number: u64) -> bool {
        number <= self.durable.load(Acquire)
    }

    /// Seals the open compound transaction. Returns false if it has no transaction to commit.
    pub(super) fn seal(&self) -> bool {
        self.with_pair(|Pair { open, sealed, .. }| {
            self.is_past_checking.store(false, Relaxed);
            if open.transactions == 0 {
                open.clear();
                return false;
            }
            core::mem::swap(open, sealed);
            open.number = sealed.number + 1;
            true
        })
    }

    /// Drops the sealed compound transaction, whose patches are in place or logged.
    pub(super) fn drop_sealed(&self) {
        self.with_pair(|pair| {
            pair.sealed.clear();
            self.set_filter(pair);
            self.durable.store(pair.sealed.number, Release);
        });
    }

    /// Whether the durable state needs the bytes of any free sub-block.
    pub(super) fn holds_back_any(&self) -> bool {
        self.with_pair(|it| it.open.space.holds_back_any() || it.sealed.space.holds_back_any())
    }

    /// The sub-blocks of `block` whose bytes the durable state still needs.
    #[inline(never)]
    pub(super) fn held_back_in(&self, block: BlockNo) -> u32 {
        self.with_pair(|it| it.open.space.held_back_in(block) | it.sealed.space.held_back_in(block))
    }

    /// Sets the bits in `taken` of the blocks of group `no` that have such sub-blocks.
    #[inline(never)]
    pub(super) fn mark_held_back(&self, no: GroupNo, taken: &mut BlockBitmap) {
        self.with_pair(|Pair { open, sealed, .. }| {
            open.space.mark_held_back(no, taken);
            sealed.space.mark_held_back(no, taken);
        });
    }
}
