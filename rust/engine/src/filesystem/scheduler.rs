// SPDX-License-Identifier: GPL-2.0

//! The scheduler of all work that runs in the background.
//!
//! A step does a bounded piece of the first task that is due, in this order:
//!
//! | Task | Due | Until |
//! |---|---|---|
//! | The healer | A call has read around damage | Each record of damage has been tried once |
//! | Quotas | A grace time has started or ended | Its deadline is stored |
//! | Orphans | After a mount or a thaw | Each has been tried once |
//! | The collector | References to shared contents have ended | Each holder has been tried once |
//! | Compression | Too many chunks are loose | The coldest have been compressed |
//! | The mover and the cleaner | A quarter of the persistent memory is free | Half is free |
//! | The reclaimer | Few whole blocks are free | Four times as many are |
//! | The promoter | Moved contents have been read twice | Three eighths are free |
//!
//! A task that can make no progress stops being due, so a full device or a failing disk does not
//! keep the scheduler running. A call that finds no space never waits for more than one step: it
//! [makes room](super::room) itself.

use super::orphans::Recovered;
use super::room::Mappings;
use super::Filesystem;
use crate::file::File;
use crate::format::InodeNo;
use crate::maintenance::promoter;
use crate::platform::{Mutex, Platform};
use crate::{Error, Result};

/// The part that the caller of [`Filesystem::maintain`] takes in the work.
pub trait Maintainer: Mappings {
    /// Damage of `file` has been healed.
    fn note_healed(&self, file: InodeNo);

    /// A task has met `error`, which no call will be told of.
    fn note_failure(&self, error: Error);

    /// Calls [`Filesystem::pack_tail`] of `file` while it is not mapped, if its inode still has
    /// this `generation`.
    fn pack(&self, file: InodeNo, generation: u32);
}

/// Whether `error` would come again with every further step, whatever its task.
fn stops_all_work(error: Error) -> bool {
    matches!(
        error,
        Error::NoMemory | Error::Interrupted | Error::ReadOnly
    )
}

impl<P: Platform> Filesystem<P> {
    /// Whether another thread should now call [`Self::maintain`] until no work is left. Ask after
    /// each change. Without such a thread, the calls that find no space make room themselves.
    #[inline(always)]
    pub fn wants_maintenance(&self) -> bool {
        self.wants_moving()
            || self.wants_healing()
            || self.has_new_deadlines()
            || self.store().has_due_holders()
            || self.trigger.is_due(self.store())
            || self.files().loose.has_too_many(self.store())
    }

    /// Like [`Self::wants_maintenance`], for the work that a read can bring about.
    #[inline(always)]
    pub fn wants_maintenance_after_read(&self) -> bool {
        self.wants_healing()
            || self.files().tier().is_some() && (self.wants_rescue() || self.wants_promotion())
    }

    fn wants_promotion(&self) -> bool {
        let files = self.files();
        promoter::is_due(files) && self.mover().is_ok_and(|it| it.allows_promotion(files))
    }

    /// Does one bounded step of the background work. Returns whether there may be more. It should
    /// also run once the filesystem has become writable, and after work has been postponed.
    pub fn maintain(&self, maintainer: &impl Maintainer) -> bool {
        let may_be_more = self.files().check_writable().is_ok()
            && self.run_first_due(maintainer).unwrap_or_else(|error| {
                maintainer.note_failure(error);
                !stops_all_work(error)
            });
        // The counts stay right in memory if they cannot be stored.
        _ = self.save_health();
        may_be_more
    }

    /// Returns whether a task has had work. A task that gives an error has dropped the work that
    /// failed, unless the error [stops all work](stops_all_work).
    fn run_first_due(&self, maintainer: &impl Maintainer) -> Result<bool> {
        Ok(self.heal_step(maintainer)?
            || self.save_deadlines()?
            || self.orphan_step(maintainer)?
            || self.collector_step()?.is_some()
            || self.compression_step()?
            || self.mover_step(maintainer)
            || self.reclaimer_step()?
            || self.promoter_step()?)
    }

    #[inline(never)]
    fn heal_step(&self, maintainer: &impl Maintainer) -> Result<bool> {
        if !self.wants_healing() {
            return Ok(false);
        }
        if let Some(file) = self.heal_next()? {
            maintainer.note_healed(file);
        }
        Ok(true)
    }

    #[inline(never)]
    fn orphan_step(&self, maintainer: &impl Maintainer) -> Result<bool> {
        let recovered = self.recover_orphan()?;
        if let Recovered::Unpacked { file, generation } = recovered {
            maintainer.pack(file, generation);
        }
        Ok(recovered != Recovered::Nothing)
    }

    #[inline(never)]
    fn compression_step(&self) -> Result<bool> {
        let loose = &self.files().loose;
        let is_due = loose.has_too_many(self.store());
        let Some((file, start)) = is_due.then(|| loose.take_cold()).flatten() else {
            return Ok(false);
        };
        let compress = |file: &mut File<'_, P>| {
            file.ignore_limits();
            file.compress_chunk(start)
        };
        match self.files().change(file, compress) {
            // The file has been deleted since, or the chunk stays plain for lack of space.
            Err(Error::NotFound | Error::NoSpace) => Ok(true),
            outcome => outcome.map(|()| true),
        }
    }

    /// The mover can stay due after a failure, so a failure counts as no work.
    #[inline(never)]
    fn mover_step(&self, maintainer: &impl Maintainer) -> bool {
        if !self.wants_moving() {
            return false;
        }
        let outcome = self.move_step();
        match outcome {
            Ok(true) => {}
            // The next burst can then move the files that nobody maps any more.
            Ok(false) => self.release_unmapped(maintainer),
            Err(error) => maintainer.note_failure(error),
        }
        outcome == Ok(true)
    }

    #[inline(never)]
    fn reclaimer_step(&self) -> Result<bool> {
        if !self.store().is_low_on_blocks() {
            return Ok(false);
        }
        let mut reclaimer = self.reclaimer.lock();
        self.trigger.step(&mut reclaimer, self.files())
    }

    fn promoter_step(&self) -> Result<bool> {
        if !self.wants_promotion() {
            return Ok(false);
        }
        promoter::step(self.files()).map(|()| true)
    }
}
