// SPDX-License-Identifier: GPL-2.0

//! Letting contents change while a record has their checksum.
//!
//! Recovery checks the contents of a record only if nothing else shows that its fence was passed:
//! neither a later head in its lane, nor the mark that *confirms* its own head. The mark is stored
//! after the fence, and not flushed. Whoever is about to change the contents makes it durable
//! first. A patch does that with the fence of its own record, and a direct write with one more.

use super::{ClockSet, RedoLog, Ring};
use crate::format::{bits, Head, LaneNo, LogEntry, View};
use crate::journal::contents::NewContents;
use crate::journal::staging::Staging;
use crate::journal::Writer;
use crate::platform::Platform;
use crate::Result;
use core::ops::Range;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// The ranges that the newest record of a lane has a checksum of.
///
/// They change under the lock of the lane's ring, and are read without it. A reader that races with
/// a change can miss nothing: the old record is confirmed by the new one, and the contents of the
/// new one are still locked by its writer.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Checked {
    /// The record's sequence number times the size of the ring, plus its place there.
    record: AtomicU64,
    /// The highest value of `record` whose confirmation is known to be durable.
    confirmed: AtomicU64,
    /// The stored forms of the entries. An empty one ends the list.
    entries: [AtomicU64; LogEntry::MOST_LISTED],
}

impl Checked {
    #[inline(always)]
    fn entries(&self) -> impl Iterator<Item = LogEntry> + '_ {
        let load = |word: &AtomicU64| LogEntry::of(word.load(Relaxed).to_le_bytes());
        let all = self.entries.iter().map(load);
        all.take_while(|&entry| entry != LogEntry::EMPTY)
    }
}

impl<P: Platform> RedoLog<P> {
    /// Notes that the record with `head` and `contents` has passed its fence, and been confirmed.
    #[inline(always)]
    pub(super) fn note_committed(
        &self,
        (lane, ring): (LaneNo, &mut Ring<P>),
        head: &Head,
        contents: &NewContents,
    ) {
        if head.horizon > self.retired.load(Relaxed) {
            self.retired.fetch_max(head.horizon, Release);
        }
        let Some(checked) = self.checked.get(lane.0 as usize) else {
            return;
        };
        let (mut places, mut clocks) = (checked.entries.iter(), ClockSet::EMPTY);
        for (entry, place) in contents.checked().zip(&mut places) {
            place.store(u64::from_le_bytes(entry.encode()), Relaxed);
            clocks |= ClockSet::of(&self.device.volume().superblock, entry.range());
        }
        places.next().inspect(|end| end.store(0, Relaxed));
        let record = head.sequence * Head::RING as u64 + ring.place() as u64;
        checked.record.store(record, Release);
        if clocks.without(ring.checking) != ClockSet::EMPTY {
            self.clocks.set_checking(clocks, lane, true);
            ring.checking |= clocks;
        }
    }

    /// Takes `lane` out of the checking lanes of the clocks that its newest record does not touch.
    pub(super) fn forget_old_checks(&self, (lane, ring): (LaneNo, &mut Ring<P>)) {
        let (superblock, mut current) = (&self.device.volume().superblock, ClockSet::EMPTY);
        let checked = self.checked.get(lane.0 as usize);
        if let Some(checked) = checked.filter(|it| self.unconfirmed(it).is_some()) {
            for entry in checked.entries() {
                current |= ClockSet::of(superblock, entry.range());
            }
        }
        self.clocks
            .set_checking(ring.checking.without(current), lane, false);
        ring.checking = current;
    }

    /// The record of `checked`, unless its confirmation is known to be durable.
    #[inline(always)]
    fn unconfirmed(&self, checked: &Checked) -> Option<u64> {
        let record = checked.record.load(Acquire);
        let is_open = record > checked.confirmed.load(Acquire)
            && record / Head::RING as u64 > self.confirmed.load(Acquire);
        is_open.then_some(record)
    }

    /// Flushes the confirmation of the newest record of `lane`, if that has a checksum of a range
    /// which `is_changed`. Returns the record if so.
    #[inline(always)]
    fn flush_confirmation(
        &self,
        writer: &mut Writer<'_, P>,
        lane: LaneNo,
        is_changed: &dyn Fn(LogEntry) -> bool,
    ) -> Result<Option<(&Checked, u64)>> {
        let Some(checked) = self.checked.get(lane.0 as usize) else {
            return Ok(None);
        };
        let record = self.unconfirmed(checked);
        let Some(record) = record.filter(|_| checked.entries().any(is_changed)) else {
            return Ok(None);
        };
        let head = Head::address(self.device.volume(), lane, record as usize);
        writer.flush(head, Head::BYTES)?;
        Ok(Some((checked, record)))
    }

    /// Flushes the confirmation of each record of `lanes` whose contents `staging` patches.
    #[inline(never)]
    pub(super) fn flush_confirmations_for(
        &self,
        writer: &mut Writer<'_, P>,
        lanes: u64,
        staging: &Staging<P>,
    ) -> Result {
        let is_patched = |entry: LogEntry| staging.touches(entry.address(), entry.bytes());
        for lane in bits(lanes).map(LaneNo) {
            self.flush_confirmation(writer, lane, &is_patched)?;
        }
        Ok(())
    }

    /// Makes sure that a direct write to `range`, which is under `clocks`, lets no record look torn.
    #[inline(always)]
    pub(super) fn confirm_before_write(&self, clocks: ClockSet, range: &Range<u64>) -> Result {
        for lane in bits(self.clocks.checking_lanes(clocks)).map(LaneNo) {
            let checked = self.checked.get(lane.0 as usize);
            if checked.is_some_and(|it| it.entries().any(|entry| entry.overlaps(range))) {
                self.confirm_now(lane, range)?;
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn confirm_now(&self, lane: LaneNo, range: &Range<u64>) -> Result {
        let writer = &mut self.device.writer();
        let flushed = self.flush_confirmation(writer, lane, &|entry| entry.overlaps(range))?;
        if let Some((checked, record)) = flushed {
            self.or_shut_down(writer.fence())?;
            checked.confirmed.fetch_max(record, Release);
        }
        Ok(())
    }
}
