// SPDX-License-Identifier: GPL-2.0

//! Whether a filesystem is well: its counts of errors, its last scrub, and the work that waits.
//!
//! Errors are counted in memory, and [`Filesystem::save_health`] adds them to the status words.

use super::Filesystem;
use crate::format::{StatusWord, BLOCK};
use crate::ioctl::Status;
use crate::platform::{LockClass, Mutex, Platform};
use crate::{Counter, Error, Result};

/// The words that count, in the order of [`Counts`]. All but the last count errors.
const WORDS: [StatusWord; 5] = [
    StatusWord::CorruptionErrors,
    StatusWord::MediaErrors,
    StatusWord::DataErrors,
    StatusWord::ChecksumErrors,
    StatusWord::Healed,
];

type Counts = [u64; WORDS.len()];

/// What has been counted since the mount.
#[derive(Default)]
pub(super) struct Seen {
    corruption_errors: u64,
    media_errors: u64,
    /// How much of each count has been added to its word.
    saved: Counts,
}

impl Seen {
    pub(super) fn new<P: Platform>() -> Result<P::Mutex<Self>> {
        Mutex::new(Self::default(), LockClass::Health)
    }
}

/// The present time, as a status word holds it.
fn seconds<P: Platform>() -> u32 {
    P::seconds().clamp(1, u32::MAX.into()) as u32
}

impl<P: Platform> Filesystem<P> {
    /// Counts `error`, which a call has given, if it means damage. Returns whether it does, and so
    /// whether [`Self::save_health`] has work.
    #[inline(never)]
    pub fn note_error(&self, error: Error) -> bool {
        match error {
            Error::Corrupt(_) => self.health.lock().corruption_errors += 1,
            Error::Io => self.health.lock().media_errors += 1,
            // These have been counted where they were found.
            Error::DataIo | Error::BadChunk(..) => {}
            _ => return false,
        }
        true
    }

    fn counts_since_mount(&self, seen: &Seen) -> Counts {
        let [data, checksum, healed] = [
            Counter::DataErrors,
            Counter::ChunkErrors,
            Counter::PiecesHealed,
        ]
        .map(|it| self.counter(it));
        [
            seen.corruption_errors,
            seen.media_errors,
            data,
            checksum,
            healed,
        ]
    }

    /// Stores the errors that have been counted, unless the filesystem is open for reading only.
    /// It works after [`Self::halt`] too. [`Self::maintain`] and [`Self::checkpoint`] call it.
    #[inline(never)]
    pub fn save_health(&self) -> Result {
        let (device, seen) = (self.store().device(), &mut *self.health.lock());
        let counts = self.counts_since_mount(seen);
        if counts == seen.saved || !self.store().journal().is_open_for_writing() {
            return Ok(());
        }
        // A word that cannot be stored is not tried again, because that failure would be counted.
        let saved = core::mem::replace(&mut seen.saved, counts);
        for ((word, count), saved) in WORDS.into_iter().zip(counts).zip(saved) {
            if count != saved {
                let sum = u64::from(word.load(device)).saturating_add(count.wrapping_sub(saved));
                device.set_word(word, sum.try_into().unwrap_or(u32::MAX))?;
            }
        }
        match counts.split_last().map(|it| it.1) == saved.split_last().map(|it| it.1) {
            true => Ok(()),
            false => device.set_word(StatusWord::LastError, seconds::<P>()),
        }
    }

    /// Sets the stored counts of errors, and of healed pieces, to zero.
    pub fn reset_errors(&self) -> Result {
        self.files().check_writable()?;
        let seen = &mut *self.health.lock();
        seen.saved = self.counts_since_mount(seen);
        (WORDS.into_iter().chain([StatusWord::LastError]))
            .try_for_each(|word| self.store().device().set_word(word, 0))
    }

    /// Records that a scrub of all files has just ended, and has left so many files `damaged`.
    pub fn record_scrub(&self, damaged: u64) -> Result {
        self.files().check_writable()?;
        let (device, _health) = (self.store().device(), self.health.lock());
        device.set_word(
            StatusWord::ScrubDamage,
            damaged.try_into().unwrap_or(u32::MAX),
        )?;
        device.set_word(StatusWord::LastScrub, seconds::<P>())
    }

    /// Whether the filesystem has a data device that it was opened without.
    pub fn is_degraded(&self) -> bool {
        (self.store().data()).is_some_and(|data| data.device().is_none())
    }

    /// Whether the filesystem is well.
    #[inline(never)]
    pub fn status(&self) -> Result<Status> {
        let (device, superblock) = (self.store().device(), self.superblock());
        let seen = self.health.lock();
        let mut counts = self.counts_since_mount(&seen);
        for ((count, word), saved) in counts.iter_mut().zip(WORDS).zip(seen.saved) {
            *count = u64::from(word.load(device)).saturating_add(count.wrapping_sub(saved));
        }
        drop(seen);
        let [corruption_errors, media_errors, data_errors, checksum_errors, healed] = counts;
        let conditions = [
            (self.is_degraded(), Status::DEGRADED),
            (self.is_halted(), Status::HALTED),
            (self.check_running().is_err(), Status::SHUT_DOWN),
            (self.has_quotas(), Status::QUOTAS),
            (
                superblock.features.has_quotas() && !self.has_quotas(),
                Status::QUOTAS_UNCOUNTED,
            ),
            (self.wants_healing(), Status::HEALING),
            (self.wants_moving(), Status::MOVING),
            (self.trigger.is_due(self.store()), Status::RECLAIMING),
        ];
        Ok(Status {
            corruption_errors,
            media_errors,
            data_errors,
            checksum_errors,
            healed,
            last_error: StatusWord::LastError.load(device).into(),
            last_scrub: StatusWord::LastScrub.load(device).into(),
            scrub_damage: StatusWord::ScrubDamage.load(device).into(),
            root_reserve: u64::from(superblock.root_reserve_blocks()) * BLOCK,
            orphans: self.inherited.waiting(),
            // The status must be readable when the allocation table is not.
            left_to_change: self.left_to_change().unwrap_or(0),
            device_change: self.device_change().map_or(0, |change| change as u32),
            flags: (conditions.into_iter().filter(|it| it.0)).fold(0, |all, it| all | it.1),
            first_uuid: superblock.first_uuid,
        })
    }
}
