// SPDX-License-Identifier: GPL-2.0

//! Which segment is opened next, and which is cleaned.
//!
//! Each choice reads all records. That costs far less than programming a segment, and needs no
//! index in memory that a mount would have to build.

use super::{Cleaning, LogStore, Writer};
use crate::format::{DataCounters, DeviceChange, Segment, SegmentNo, SegmentState, Stream};
use crate::platform::Platform;
use crate::{Counter, Error, Result};
use core::sync::atomic::Ordering::Relaxed;

/// With fewer free segments than this, the cleaner copies only to gain room.
const FREE_FOR_CHORES: u32 = 3;
/// Wear levelling empties at most one segment for so many that are opened for new contents.
const LEVELLING_COST: u32 = 4;
/// The most credit that wear levelling can save up.
const MOST_CREDIT: u32 = 16 * LEVELLING_COST;

/// The most percent of a segment of `stream` that may be live for it to be cleaned before there is
/// need. What is hot will soon be freed anyway.
fn threshold(stream: Stream) -> u64 {
    match stream {
        Stream::Hot => 60,
        Stream::Cold | Stream::Cleaner => 80,
    }
}

/// How far the least worn free segment may be ahead of one in use that has had so many `erases`.
fn allowed_lead(erases: u32) -> u32 {
    16 + erases / 8
}

/// Why a segment is cleaned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// To gain room.
    Space,
    /// The segment is retired, or its bits are flipping.
    Rescue,
    /// The segment is little worn, because its contents never change.
    Levelling,
}

/// A segment to be cleaned.
#[derive(Clone, Copy, Debug)]
pub struct Victim {
    /// The segment's number.
    pub segment: SegmentNo,
    /// Why the segment was chosen.
    pub reason: Reason,
    /// Whether another segment may be waiting to be rescued.
    leaves_danger: bool,
}

/// The segment with the highest score so far. Of equal ones it is the first.
#[derive(Clone, Copy, Default)]
struct Best(Option<(u64, SegmentNo)>);

impl Best {
    fn offer(&mut self, no: SegmentNo, score: u64) {
        self.0 = self
            .0
            .filter(|&(best, _)| best >= score)
            .or(Some((score, no)));
    }

    fn segment(self) -> Option<SegmentNo> {
        self.0.map(|(_, no)| no)
    }
}

#[derive(Default)]
struct SegmentScan {
    free: u32,
    floor: u32,
    least_worn_free: Best,
    most_worn_free: Best,
    least_worn_used: Best,
    /// The emptiest segment that must be rescued.
    endangered: Best,
    /// The best victim among the segments that are below their thresholds.
    ripe: Best,
    /// The emptiest segment that is worth cleaning at all.
    emptiest: Best,
}

impl<P: Platform> LogStore<'_, P> {
    #[inline(never)]
    fn scan_segments(&self, writer: &Writer<P>) -> Result<SegmentScan> {
        let (counters, size) = (self.data.counters(), self.geometry.segment());
        let mut scan = SegmentScan {
            floor: self.geometry.floor(counters.bad),
            ..SegmentScan::default()
        };
        let clock = counters.clock(self.geometry);
        self.for_each_segment(|no, segment| {
            let (live, erases) = (u64::from(segment.live), segment.erases);
            let (room, is_stuck) = (size - live, segment.stuck && self.reader.tried.contains(no));
            match segment.state {
                _ if is_stuck || writer.holds(no) => {}
                _ if segment.is_free() => {
                    scan.free += 1;
                    scan.least_worn_free.offer(no, (!erases).into());
                    scan.most_worn_free.offer(no, erases.into());
                }
                SegmentState::Retired => scan.endangered.offer(no, room),
                SegmentState::Written(stream) => {
                    scan.least_worn_used.offer(no, (!erases).into());
                    if segment.stuck || self.reader.fading.contains(no) {
                        scan.endangered.offer(no, room);
                    }
                    if live > self.geometry.worth_cleaning() {
                        return;
                    }
                    scan.emptiest.offer(no, room);
                    let age = u64::from(clock.wrapping_sub(segment.opened).min(1 << 24)) + 1;
                    let score = match writer.options.cleaning {
                        Cleaning::Greedy => room,
                        Cleaning::CostBenefit => room * age * 1024 / (size + live),
                    };
                    if live * 100 <= size * threshold(stream) {
                        scan.ripe.offer(no, score);
                    }
                }
                SegmentState::Fresh | SegmentState::Bad => {}
            }
        })?;
        Ok(scan)
    }

    /// The segment that `stream` opens next.
    pub(super) fn free_segment(&self, writer: &Writer<P>, stream: Stream) -> Result<SegmentNo> {
        let scan = self.scan_segments(writer)?;
        let found = match stream {
            Stream::Cleaner if writer.is_levelling => scan.most_worn_free.segment(),
            Stream::Cleaner => scan.least_worn_free.segment(),
            _ => scan
                .least_worn_free
                .segment()
                .filter(|_| scan.free > scan.floor),
        };
        found.ok_or(Error::NoSpace)
    }

    /// The segment to clean next, if there is any reason to. The aim is one free segment for new
    /// contents at any cost, and `wanted` of them while victims are below the thresholds.
    #[inline(never)]
    pub fn choose_victim(&self, writer: &mut Writer<P>, wanted: u32) -> Result<Option<Victim>> {
        self.reader.alarm.store(false, Relaxed);
        for head in &mut writer.heads {
            head.take_if(|head| self.reader.fading.contains(head.segment));
        }
        let scan = self.scan_segments(writer)?;
        let spare = scan.free.saturating_sub(scan.floor);
        let leaves_danger = scan.endangered.0.is_some();
        let victim = |best: Best, reason| {
            best.segment().map(|segment| Victim {
                segment,
                reason,
                leaves_danger,
            })
        };
        let ripe = victim(scan.ripe, Reason::Space);
        let needed = ripe
            .or(victim(scan.emptiest, Reason::Space))
            .filter(|_| spare == 0);

        let erases = |best: Best| best.0.map(|(score, _)| !(score as u32));
        let wear = erases(scan.least_worn_used).zip(erases(scan.least_worn_free));
        writer.credit = writer.credit.min(MOST_CREDIT);
        let is_uneven = writer.credit >= LEVELLING_COST
            && wear.is_some_and(|(used, free)| free.saturating_sub(used) > allowed_lead(used));
        let levelling = victim(scan.least_worn_used, Reason::Levelling).filter(|_| is_uneven);
        let chore = victim(scan.endangered, Reason::Rescue).or(levelling);

        let chosen = needed
            .or(chore.filter(|_| scan.free >= FREE_FOR_CHORES))
            .or(ripe.filter(|_| spare < wanted));
        writer.is_levelling = chosen.is_some_and(|it| it.reason == Reason::Levelling);
        writer.credit -= if writer.is_levelling {
            LEVELLING_COST
        } else {
            0
        };
        Ok(chosen)
    }

    /// Notes that all of `victim` has been moved that can be.
    #[inline(never)]
    pub fn finish_victim(&self, victim: Victim) -> Result {
        let (no, counters) = (victim.segment, self.store.device().counters());
        let Segment { live, state, .. } = self.segment(no)?;
        self.reader.alarm.fetch_or(victim.leaves_danger, Relaxed);
        if live > 0 {
            self.reader.tried.insert(no);
            return self.update(no, &|segment| {
                segment.stuck = segment.live > 0;
                DataCounters::default()
            });
        }
        counters.add([
            (
                Counter::SegmentsLevelled,
                (victim.reason == Reason::Levelling).into(),
            ),
            (
                Counter::SegmentsRescued,
                (victim.reason == Reason::Rescue).into(),
            ),
        ]);
        if state != SegmentState::Retired {
            return Ok(());
        }
        self.check_empty(no)?;
        self.store.journal().sync()?;
        // The record alone keeps the segment out of use. The mark is for the next mkfs. During a
        // replacement, the segment may be bad only on the new chip.
        if self.store.device_change() != Some(DeviceChange::Replacement) {
            _ = self.chip()?.mark_bad(self.geometry.address(no));
        }
        self.update(no, &|segment| {
            segment.state = SegmentState::Bad;
            DataCounters::default()
        })
    }
}
