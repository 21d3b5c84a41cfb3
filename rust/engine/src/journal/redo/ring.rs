// SPDX-License-Identifier: GPL-2.0

//! The records of one lane on the medium: where the next one goes, and what the live ones have yet
//! to flush.
//!
//! A record is *live* until a durable head has a horizon that reaches its sequence number. Its head
//! and its log must not be overwritten before then.

use super::ClockSet;
use crate::format::{EntryKind, Head, LaneNo, LaneState, LogEntry, View, LOG_ALIGNMENT, LOG_BYTES};
use crate::journal::staging::MAX_PATCHES;
use crate::journal::writer::LINE;
use crate::journal::Writer;
use crate::platform::{Platform, Vector};
use crate::Result;
use core::ops::Range;

/// The most live records. The other places of the ring are left for empty records that retire them.
const MOST_LIVE: usize = Head::RING - 4;
/// A checkpoint is due after this many records.
const CHECKPOINT_RECORDS: usize = Head::RING * 3 / 4;
/// A checkpoint is also due when the logs since the last leave no more room than this.
const SPARE_BYTES: u64 = LOG_BYTES as u64 / 3;
/// Half of the room for logs.
const HALF: u64 = LOG_BYTES as u64 / 2;
/// The most ranges that can wait for a checkpoint.
const MOST_DIRTY: usize = MAX_PATCHES + 128;
/// The room for those is made in pieces of this many, since it is filled one element at a time.
const DIRTY_PIECE: usize = 64;
/// How many of those ranges are remembered by their address, so that a repeated one is kept once.
const RECENT: usize = 64;
const _: () = assert!(MOST_DIRTY % DIRTY_PIECE == 0);

/// What the ring remembers of the record at one place.
#[derive(Clone, Copy, Default)]
struct Placed {
    sequence: u64,
    /// Where its log starts. See [`Ring::end`].
    start: u64,
}

pub(in crate::journal) struct Ring<P: Platform> {
    lane: LaneNo,
    /// The place of the newest head, which is not reduced modulo the size of the ring.
    place: usize,
    /// The sequence number of the newest head.
    pub(in crate::journal) sequence: u64,
    /// The lane's state in the newest head.
    pub(in crate::journal) state: LaneState,
    /// Whether a head of this lane has retired all its other records.
    pub(in crate::journal) is_settled: bool,
    /// Whether the newest head is one of [`Self::append_horizon`].
    pub(super) ends_with_horizon: bool,
    placed: P::Vector<Placed>,
    /// How many of the newest records may be live.
    live: usize,
    /// Where the next log starts, counted in bytes over all laps of the room for logs.
    end: u64,
    /// The values of `place` and `end` at the last checkpoint that has reached the patches.
    checkpointed: (usize, u64),
    /// The cache lines that have been patched in place since the last checkpoint.
    dirty: P::Vector<[LogEntry; DIRTY_PIECE]>,
    /// How many entries of `dirty` are in use.
    dirty_count: usize,
    /// For each of some addresses, an index into `dirty` that may have a range there.
    recent: [u16; RECENT],
    /// The clocks that have this lane as a checking lane.
    pub(super) checking: ClockSet,
}

impl<P: Platform> Ring<P> {
    /// The ring of `lane`, whose newest head is `head` at `place`, with `state`. None of its
    /// records counts as live, so they must be retired before the next is appended.
    #[inline(never)]
    pub(in crate::journal) fn new(
        lane: LaneNo,
        place: usize,
        head: &Head,
        state: LaneState,
    ) -> Result<Self> {
        let place = place + Head::RING;
        let end = (head.log_start + head.log_len).next_multiple_of(LOG_ALIGNMENT) as u64;
        Ok(Self {
            lane,
            place,
            sequence: head.sequence,
            state,
            is_settled: true,
            ends_with_horizon: false,
            placed: Vector::from_fn(Head::RING, |_| Ok(Placed::default()))?,
            live: 0,
            end,
            checkpointed: (place, end),
            dirty: Vector::from_fn(MOST_DIRTY / DIRTY_PIECE, |_| {
                Ok([LogEntry::EMPTY; DIRTY_PIECE])
            })?,
            dirty_count: 0,
            recent: [0; RECENT],
            checking: ClockSet::EMPTY,
        })
    }

    /// The place of the newest head in the ring.
    pub(super) fn place(&self) -> usize {
        self.place % Head::RING
    }

    /// The size of the largest log that can be appended once the records up to `retired` are no
    /// longer live, or `None` if there is no place for a head.
    #[inline(always)]
    pub(super) fn room(&mut self, retired: u64) -> Option<usize> {
        let mut first = self.end;
        while self.live > 0 {
            let oldest = self.placed.get((self.place + 1 - self.live) % Head::RING)?;
            if oldest.sequence > retired {
                first = oldest.start;
                break;
            }
            self.live -= 1;
        }
        let free = LOG_BYTES.saturating_sub((self.end - first) as usize);
        let to_the_end = LOG_BYTES - self.end as usize % LOG_BYTES;
        let room = match free {
            LOG_BYTES => free,
            _ => free.min(to_the_end).max(free.saturating_sub(to_the_end)),
        };
        (self.live < MOST_LIVE).then_some(room)
    }

    /// Whether a checkpoint should share the fence of the next record, which has a `log` of so many
    /// bytes. Its room comes back only after one more record, and the end of the ring can waste as
    /// much as either.
    #[inline(always)]
    pub(super) fn is_checkpoint_due(&self, log: usize) -> bool {
        let wanted = (4 * log as u64).max(SPARE_BYTES);
        self.place - self.checkpointed.0 >= CHECKPOINT_RECORDS
            || self.end - self.checkpointed.1 + wanted >= LOG_BYTES as u64
    }

    /// Whether so many more `patches` can wait for a checkpoint.
    #[inline(always)]
    pub(super) fn can_remember(&self, patches: usize) -> bool {
        self.dirty_count + patches <= MOST_DIRTY
    }

    /// Stores and flushes a record with `log`, for which [`Self::room`] has room. `head` has its
    /// sequence number, its horizon and its checksum of contents. The record is committed by the
    /// caller's next fence.
    #[inline(always)]
    pub(super) fn append(
        &mut self,
        writer: &mut Writer<'_, P>,
        mut head: Head,
        log: &[u8],
    ) -> Result {
        let volume = writer.device().volume();
        let (mut start, boundary) = (self.end, self.end.next_multiple_of(HALF));
        if start + log.len() as u64 > boundary {
            start = self.place_across(boundary, log.len() as u64);
        }
        (head.log_start, head.log_len) = (start as usize % LOG_BYTES, log.len());
        head.log_checksum = head.log_seed(volume, self.lane).over(log).value();
        writer.write(head.log_address(volume, self.lane), log)?;

        let address = Head::address(volume, self.lane, self.place + 1);
        let encoded = head.encode(&self.state, volume, address);
        // A head is one cache line, so one flush covers both stores.
        let (status, rest) = encoded.split_at(8);
        writer.store(address, status)?;
        writer.store_and_flush(address + 8, rest)?;

        (self.place, self.live) = (self.place + 1, self.live + 1);
        (self.sequence, self.is_settled, self.ends_with_horizon) = (head.sequence, false, false);
        self.end = (start + log.len() as u64).next_multiple_of(LOG_ALIGNMENT as u64);
        if let Some(placed) = self.placed.get_mut(self.place % Head::RING) {
            let sequence = head.sequence;
            *placed = Placed { sequence, start };
        }
        Ok(())
    }

    /// Where a log of `len` bytes starts that would reach past `boundary`, which is the middle or
    /// the end of the room for logs. No log wraps round. A large one does not straddle the middle
    /// either, if it has the choice, because the next would then fit on neither side.
    #[cold]
    #[inline(never)]
    fn place_across(&mut self, boundary: u64, len: u64) -> u64 {
        let (end, all) = (self.end, LOG_BYTES as u64);
        let oldest = self.placed.get((self.place + 1 - self.live) % Head::RING);
        let first = oldest.filter(|_| self.live > 0).map_or(end, |it| it.start);
        let start = match end % all + len > all {
            true => end.next_multiple_of(all),
            false if (HALF / 2..=HALF).contains(&len) && boundary + len - first <= all => boundary,
            false => return end,
        };
        // Live records without a log would otherwise seem to take up the bytes that are skipped.
        for placed in self.placed.iter_mut().filter(|it| it.start == end) {
            placed.start = start;
        }
        start
    }

    /// Marks the newest head as confirmed, after its fence. The mark is not flushed.
    #[inline(always)]
    pub(in crate::journal) fn confirm(&self, writer: &mut Writer<'_, P>) -> Result {
        let (offset, mark) = Head::CONFIRMATION;
        let head = Head::address(writer.device().volume(), self.lane, self.place);
        writer.store(head + offset, &mark)
    }

    /// Appends a record with no log, to make `horizon` durable with the caller's next fence.
    #[inline(never)]
    pub(in crate::journal) fn append_horizon(
        &mut self,
        writer: &mut Writer<'_, P>,
        horizon: u64,
    ) -> Result {
        let retires_all = self.sequence <= horizon;
        let head = Head {
            sequence: self.sequence.max(horizon) + 1,
            horizon,
            ..Head::default()
        };
        self.append(writer, head, &[])?;
        (self.is_settled, self.ends_with_horizon) = (retires_all, true);
        Ok(())
    }

    /// Leaves the cache lines of `range` for the next checkpoint to flush. The caller has asked
    /// [`Self::can_remember`].
    #[inline(always)]
    pub(super) fn remember(&mut self, range: Range<u64>) {
        let (start, end) = (
            range.start & !(LINE - 1),
            range.end.wrapping_sub(1) | (LINE - 1),
        );
        let lines = LogEntry::new(
            EntryKind::Patch,
            start,
            end.wrapping_sub(start) as usize + 1,
        );
        let hash = ((start ^ start >> 6 ^ end << 3) / LINE) as usize % RECENT;
        let (dirty, count) = (self.dirty.as_flattened_mut(), self.dirty_count);
        let Some(recent) = self.recent.get_mut(hash) else {
            return;
        };
        if usize::from(*recent) < count && dirty.get(usize::from(*recent)) == Some(&lines) {
            return;
        }
        if let Some(place) = dirty.get_mut(count) {
            (*place, *recent, self.dirty_count) = (lines, count as u16, count + 1);
        }
    }

    /// Flushes the patches of the records since the last checkpoint, and the mark that confirms the
    /// newest. Each of the others is confirmed by the head after it.
    pub(super) fn flush(&mut self, writer: &mut Writer<'_, P>) {
        let head = Head::address(writer.device().volume(), self.lane, self.place);
        let head = LogEntry::new(EntryKind::Patch, head, Head::BYTES);
        let is_new = self.place != self.checkpointed.0;
        let dirty = self.dirty.as_flattened().iter().take(self.dirty_count);
        for lines in dirty.chain(is_new.then_some(&head)) {
            // A sector that has gone bad since the store has lost its bytes in any case.
            _ = writer.flush(lines.address(), lines.bytes());
        }
        self.dirty_count = 0;
    }

    /// Notes that a checkpoint has flushed the patches of all records so far.
    pub(super) fn note_checkpoint(&mut self) {
        self.checkpointed = (self.place, self.end);
    }
}
