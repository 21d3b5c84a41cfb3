// SPDX-License-Identifier: GPL-2.0

//! Making room for a call that has found no space.
//!
//! The cheapest way comes first: holders give up what is no longer shared, cold contents go to the
//! data device, then sub-blocks are compacted, and then the hot and the tiny files go out.
//!
//! Last come the files that are mapped. Those must be unmapped first, which takes locks of the
//! caller's that come before the engine's, so the caller takes part: see
//! [`Filesystem::retry_with_unmapping`].

use super::Filesystem;
use crate::file::{File, Urgency};
use crate::format::InodeNo;
use crate::maintenance::mover::Mover;
use crate::maintenance::reclaimer::BATCH;
use crate::platform::{Mutex, Platform};
use crate::stack::apart;
use crate::{Counter, Error, Result};
use core::sync::atomic::Ordering::Relaxed;

/// How many calls may retry after one call has sent mapped files to the data device. Calls that
/// found no space just before that would otherwise find nothing left to move, and fail.
const CREDITS: u32 = 64;
/// How often one call has the mapped files sent out. Their next stores bring them back, so a call
/// that lacks some other space would otherwise retry for as long as a program stores.
const MOST_UNMAPPING_ROUNDS: u32 = 256;
/// How often one call has the loans to mapped tails repaid. Their next stores borrow again.
const MOST_REPAYMENT_ROUNDS: u32 = 8;
/// How many loans one round ends at most. Others can borrow again meanwhile.
const MOST_REPAYMENTS: usize = 256;

/// Which pages of a file are to be unmapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unmap {
    /// The last page. If another task is unmapping that page, a short wait is worthwhile.
    Tail,
    /// All pages.
    All,
    /// All pages, but only if no program has the file mapped any more.
    Unused,
}

/// The caller's mappings of the blocks that [`Filesystem::backing`] has given out.
pub trait Mappings {
    /// Runs `change` while the `part` of `file` is neither mapped nor pinned, and no fault can map
    /// it. Gives [`Error::Busy`] if it cannot bring that about.
    fn with_unmapped(&self, file: InodeNo, part: Unmap, change: &dyn Fn() -> Result) -> Result;
}

/// Runs `attempt` until it has found space, or `make_room` has no more to give.
#[inline(always)]
fn retry<T>(
    mut attempt: impl FnMut() -> Result<T>,
    mut make_room: impl FnMut() -> Result<bool>,
) -> Result<T> {
    loop {
        match attempt() {
            Err(Error::NoSpace) if make_room()? => {}
            outcome => return outcome,
        }
    }
}

impl<P: Platform> Filesystem<P> {
    /// Runs `attempt`, which needs about `blocks`, and again whenever it has found no space and the
    /// reclaimer or the mover gains some. Afterwards it collects the shared contents that the
    /// attempt has let go of. The caller holds no lock of the engine.
    pub(crate) fn retry_with_space<T>(
        &self,
        blocks: u64,
        mut attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        let (mut gains, mut strikes) = (self.store().gains(), 0);
        self.then_collect(|| {
            retry(
                || apart(&mut attempt),
                || self.gain_space(blocks, &mut gains, &mut strikes),
            )
        })
    }

    /// Like [`Self::retry_with_space`], but nothing is sent to the data device.
    pub(super) fn retry_with_reclamation<T>(
        &self,
        blocks: u64,
        mut attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        let reclaim = || self.reclaimer.lock().gain(self.files(), blocks);
        retry(|| apart(&mut attempt), reclaim)
    }

    /// Runs `change` on the locked `file`, and retries it as [`Self::retry_with_space`] does.
    pub(crate) fn change<T>(
        &self,
        file: InodeNo,
        blocks: u64,
        mut change: impl FnMut(&mut File<'_, P>) -> Result<T>,
    ) -> Result<T> {
        self.retry_with_space(blocks, || self.files().change(file, &mut change))
    }

    /// Moves or reclaims contents to gain about `blocks`. Returns whether to retry, which is also
    /// so if another thread has gained space since the store's count was `seen`. Updates `seen`.
    #[inline(never)]
    fn gain_space(&self, blocks: u64, seen: &mut u32, strikes: &mut u32) -> Result<bool> {
        let (files, gains) = (self.files(), *seen);
        let mut send_out = |urgency| {
            self.mover.first().map_or(Ok(false), |it| {
                it.move_for_room(files, gains, urgency, strikes)
            })
        };
        let reclaim = || {
            let mut reclaimer = self.reclaimer.lock();
            Ok(self.store().gains() != gains || reclaimer.gain(files, blocks.clamp(1, BATCH))?)
        };
        let has_gained = self.collect_holders(u32::MAX)
            || send_out(Urgency::Ordinary)?
            || reclaim()?
            || send_out(Urgency::LowOnSpace)?;
        *seen = self.store().gains();
        Ok(has_gained)
    }

    /// Runs `attempt`, which makes calls that can need space, and again whenever that gives
    /// [`Error::NoSpace`] and a mapped file can give some up. Between attempts, the caller holds no
    /// lock that `mappings` takes.
    #[inline(always)]
    pub fn retry_with_unmapping<T>(
        &self,
        mappings: &impl Mappings,
        attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        let mut rounds = 0..MOST_REPAYMENT_ROUNDS;
        let mut repay = || rounds.next().is_some() && self.repay_all(mappings);
        let mut rounds = 0..MOST_UNMAPPING_ROUNDS;
        let mut send_out = || rounds.next().is_some() && self.gain_from_mapped(mappings);
        retry(attempt, || Ok(send_out() || repay()))
    }

    /// Sends some mapped files to the data device, as a last resort. Returns whether a call that
    /// has found no space should try again.
    #[inline(never)]
    pub fn gain_from_mapped(&self, mappings: &dyn Mappings) -> bool {
        let Some(mover @ Mover { credits, .. }) = self.mover.first() else {
            return false;
        };
        let moved = self.counter(Counter::BytesMoved);
        if self.data_space().is_some_and(|space| space.free > 0) {
            self.move_mapped_out_until(mappings, &|| self.counter(Counter::BytesMoved) != moved);
            if self.counter(Counter::BytesMoved) == moved {
                // Another call can have unmapped the files, and still be sending them.
                let gains = self.store().gains();
                _ = mover.move_for_room(self.files(), gains, Urgency::LowOnSpace, &mut 0);
            }
        }
        if self.counter(Counter::BytesMoved) != moved {
            credits.store(CREDITS, Relaxed);
        }
        !P::is_interrupted()
            && credits
                .fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1))
                .is_ok()
    }

    /// Ends the loans to mapped tails that can be unmapped. Returns whether it has ended any.
    #[inline(never)]
    fn repay_all(&self, mappings: &dyn Mappings) -> bool {
        let mut skip = 0;
        let tried = (0..MOST_REPAYMENTS)
            .take_while(|_| self.repay_next(mappings, &mut skip))
            .count();
        tried > skip
    }
}
