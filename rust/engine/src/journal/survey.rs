// SPDX-License-Identifier: GPL-2.0

//! Reading the heads of all lanes, to find the horizon and the records that are live.

use super::Device;
use crate::format::{Head, HeadSlot, LaneNo, View, MAX_LANES};
use crate::platform::{Platform, Vector};
use crate::{Error, Result, Structure};

const PLACES: u64 = Head::RING as u64;

/// A record whose head is intact: its sequence number, its lane and its place, in that order of
/// weight.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Surveyed(u64);

impl Surveyed {
    fn new(sequence: u64, lane: LaneNo, place: usize) -> Self {
        Self((sequence * u64::from(MAX_LANES) + u64::from(lane.0)) * PLACES + place as u64)
    }

    pub(super) fn sequence(self) -> u64 {
        self.0 / PLACES / u64::from(MAX_LANES)
    }

    pub(super) fn lane(self) -> LaneNo {
        LaneNo((self.0 / PLACES) as u32 % MAX_LANES)
    }

    pub(super) fn place(self) -> usize {
        (self.0 % PLACES) as usize
    }
}

/// What the heads of one lane show.
#[derive(Clone, Copy, Default)]
pub(super) struct LaneHeads {
    pub(super) newest: Option<Surveyed>,
    /// The record before the newest.
    previous: Option<Surveyed>,
    /// The highest sequence number of a record with a log.
    last_log: u64,
    /// The head of a transaction that the undo journal has left unfinished.
    pub(super) undo: Option<Head>,
    /// Whether a head that can matter is damaged.
    pub(super) is_damaged: bool,
}

impl LaneHeads {
    /// Whether the lane has a record with a log above `horizon`.
    pub(super) fn has_records_to_retire(&self, horizon: u64) -> bool {
        self.last_log > horizon
    }
}

/// What the heads of all lanes show.
pub(super) struct Survey<P: Platform> {
    lanes: P::Vector<LaneHeads>,
    /// The records above the horizon, in the order of replay.
    live: P::Vector<Surveyed>,
    /// The highest horizon of any head.
    pub(super) horizon: u64,
    /// The highest sequence number of any head.
    pub(super) latest: u64,
    /// Whether a record above the horizon has a log.
    pub(super) has_live_logs: bool,
    /// The first damage that has been found and that can matter.
    pub(super) flaw: Option<Error>,
    /// The highest sequence number that a record which is lost to damage can have, or 0.
    pub(super) last_missing: u64,
}

impl<P: Platform> Survey<P> {
    #[inline(never)]
    pub(super) fn of(device: &Device<P>) -> Result<Self> {
        let count = device.volume().superblock.lanes() as usize;
        let mut this = Self {
            lanes: Vector::with_capacity(count)?,
            live: Vector::with_capacity(0)?,
            horizon: 0,
            latest: 0,
            has_live_logs: false,
            flaw: None,
            last_missing: 0,
        };
        let mut flaws = P::Vector::with_capacity(0)?;
        for lane in (0..count as u32).map(LaneNo) {
            if let Some((flaw, last_missing)) = this.read_lane(device, lane)? {
                flaws.push((lane, flaw, last_missing))?;
            }
        }
        for &(lane, flaw, last_missing) in flaws.iter() {
            let heads = this.lanes.get_mut(lane.0 as usize);
            if let Some(heads) = heads.filter(|_| last_missing > this.horizon) {
                heads.is_damaged = true;
                this.note_flaw(flaw, last_missing);
            }
        }
        let has_live_log = |heads: &LaneHeads| heads.has_records_to_retire(this.horizon);
        this.has_live_logs = this.lanes.iter().any(has_live_log);
        this.sort_live();
        Ok(this)
    }

    /// Reads the heads of `lane`. If any is damaged, it returns that flaw, and the highest sequence
    /// number that a damaged head can have had.
    #[inline(never)]
    fn read_lane(&mut self, device: &Device<P>, lane: LaneNo) -> Result<Option<(Error, u64)>> {
        let (this, mut heads) = (Structure::Lane(lane), LaneHeads::default());
        let (mut sequences, mut damaged, mut flaw) = ([None; Head::RING], 0u64, None);
        for (place, sequence) in sequences.iter_mut().enumerate() {
            match Head::load(device, lane, place) {
                // No filesystem lives to see such a number, and the next ones might not fit.
                Ok(HeadSlot::Confirmed(head, _) | HeadSlot::Pending(head, _))
                    if head.sequence >= Head::LIMIT / 2 =>
                {
                    flaw = Some(this.invalid("a head is out of sequence"));
                }
                Ok(HeadSlot::Confirmed(head, _) | HeadSlot::Pending(head, _)) => {
                    *sequence = core::num::NonZeroU64::new(head.sequence + 1);
                    self.add(&mut heads, &head, Surveyed::new(head.sequence, lane, place))?;
                }
                Ok(HeadSlot::Undo(head)) => {
                    let newer = heads.undo.filter(|other| other.sequence > head.sequence);
                    heads.undo = newer.or(Some(head));
                }
                Ok(HeadSlot::Void) => {}
                Ok(HeadSlot::Damaged) => damaged |= 1 << place,
                Err(error @ Error::Corrupt(_)) => flaw = Some(error),
                Err(error) => return Err(error),
            }
        }
        let next_sequence = heads.newest.map(|newest| newest.sequence() + 1);
        if heads
            .undo
            .is_some_and(|it| Some(it.sequence) != next_sequence)
        {
            (heads.undo, flaw) = (None, Some(this.invalid("a head is out of sequence")));
        }
        self.lanes.push(heads)?;
        let Some(newest) = heads.newest.filter(|_| flaw.is_none()) else {
            return Ok(Some((flaw.unwrap_or(this.bad_checksum()), u64::MAX)));
        };
        // A damaged head is older than the next intact one, unless it follows the newest.
        let (mut later, mut last_missing) = (0, None);
        for age in 0..Head::RING {
            let place = (newest.place() + Head::RING - age) % Head::RING;
            match sequences.get(place) {
                Some(&Some(successor)) => later = successor.get() - 1,
                _ if damaged >> place & 1 == 0 => {}
                _ if age == Head::RING - 1 => last_missing = Some(u64::MAX),
                _ => last_missing = last_missing.max(Some(later.saturating_sub(1))),
            }
        }
        Ok(last_missing.map(|last| (this.bad_checksum(), last)))
    }

    #[inline(always)]
    fn add(&mut self, heads: &mut LaneHeads, head: &Head, record: Surveyed) -> Result {
        self.horizon = self.horizon.max(head.horizon);
        self.latest = self.latest.max(head.sequence);
        heads.previous = heads.previous.max(heads.newest.min(Some(record)));
        heads.newest = heads.newest.max(Some(record));
        if head.log_len > 0 {
            heads.last_log = heads.last_log.max(head.sequence);
        }
        if head.sequence > self.horizon {
            self.live.push(record)?;
        }
        Ok(())
    }

    /// Keeps the records that are above the final horizon, and sorts them by insertion.
    fn sort_live(&mut self) {
        let mut kept = 0;
        for index in 0..self.live.len() {
            let record = self.live.get(index).copied();
            if let Some(record) = record.filter(|it| it.sequence() > self.horizon) {
                let sorted = self.live.get_mut(..=kept).unwrap_or_default();
                let at = sorted.split_at(kept).0.partition_point(|&it| it < record);
                sorted.copy_within(at..kept, at + 1);
                if let Some(place) = sorted.get_mut(at) {
                    *place = record;
                }
                kept += 1;
            }
        }
        self.live.truncate(kept);
    }

    pub(super) fn lane(&self, lane: LaneNo) -> Result<&LaneHeads> {
        self.lanes.shard(lane.0.into())
    }

    /// The records above the horizon, in the order of replay.
    pub(super) fn live(&self) -> &[Surveyed] {
        &self.live
    }

    /// Whether `lane` has a live record with `sequence`.
    pub(super) fn is_live(&self, lane: LaneNo, sequence: u64) -> bool {
        let first = self
            .live
            .partition_point(|&it| it < Surveyed::new(sequence, lane, 0));
        let found = self.live.get(first);
        found.is_some_and(|it| (it.sequence(), it.lane()) == (sequence, lane))
    }

    /// Forgets the newest record of `lane`, and returns its place.
    pub(super) fn drop_newest(&mut self, lane: LaneNo) -> Result<usize> {
        let lost = Structure::Lane(lane).bad_checksum();
        let heads = self.lanes.get_mut(lane.0 as usize).ok_or(lost)?;
        let record = core::mem::replace(&mut heads.newest, heads.previous.take()).ok_or(lost)?;
        if let Ok(index) = self.live.binary_search(&record) {
            self.live.copy_within(index + 1.., index);
            self.live.truncate(self.live.len() - 1);
        }
        Ok(record.place())
    }

    /// Notes damage that can have cost the records up to `last_missing`.
    pub(super) fn note_flaw(&mut self, flaw: Error, last_missing: u64) {
        self.flaw.get_or_insert(flaw);
        self.last_missing = self.last_missing.max(last_missing);
    }
}
