// SPDX-License-Identifier: GPL-2.0

//! Block reclamation: turning scattered free sub-blocks and inode slots back into whole blocks.
//!
//! It goes in steps. A step looks at a bounded part of a table and empties at most one block, one
//! run or inode to a transaction, so a crash or a signal can stop it anywhere. It runs only for a
//! caller that found no space or asked for it, and one step at a time.
//!
//! A step waits for the locks of the inodes that it moves, one by one. That cannot deadlock, because
//! its caller holds no engine lock, and no holder of one waits for reclamation or for a user.

mod inodes;
mod sub_blocks;

use super::tier::Urgency;
use super::Objects;
use crate::format::{LaneNo, PER_BLOCK};
use crate::ioctl::Compacted;
use crate::platform::{Mutex, Platform};
use crate::stack::apart;
use crate::store::Counts;
use crate::{Counter, Error, Result};
use core::sync::atomic::Ordering::Relaxed;
use sub_blocks::Sweep;

/// The most blocks that a caller without space waits for.
const BATCH: u64 = 64;
/// The steps of one request.
const REQUEST_STEPS: usize = 64;
/// The sub-blocks or inodes to a block that reclamation is sure to reach. The rest allows for nodes,
/// which cannot be split at the end of a block, and for the growth of the indirection map.
const SURE_FILL: u64 = 28;

/// Blocks of 32 places, sub-blocks or inode slots, of which some are free.
#[derive(Clone, Copy)]
pub(crate) struct Slack {
    blocks: u64,
    pub(crate) free: u64,
}

impl Slack {
    /// That of the divided blocks. The lanes are read one after the other, so their sums can be
    /// briefly out of range.
    pub(crate) fn of_sub_blocks(counts: &Counts, device_blocks: u32) -> Self {
        let blocks = Some(counts.divided_blocks).filter(|&blocks| blocks <= device_blocks);
        let blocks = u64::from(blocks.unwrap_or(0));
        let free = (counts.free_sub_blocks as i64).max(0) as u64;
        Self { blocks, free: free.min(blocks * u64::from(PER_BLOCK)) }
    }

    /// That of `blocks` inode blocks.
    pub(crate) fn of_inodes(blocks: u64, inodes: u64) -> Self {
        Self { blocks, free: (blocks * u64::from(PER_BLOCK)).saturating_sub(inodes) }
    }

    /// The blocks that reclamation is sure to gain, if `unfinished` blocks stay partly filled.
    pub(crate) fn reclaimable(self, unfinished: u64) -> u64 {
        let used = self.blocks * u64::from(PER_BLOCK) - self.free;
        self.blocks.saturating_sub(used.div_ceil(SURE_FILL) + unfinished)
    }

    fn free_blocks(self) -> u64 {
        self.free / u64::from(PER_BLOCK)
    }

    /// The free places in an average block. Some block has at least as many.
    fn average(self) -> u32 {
        self.free.checked_div(self.blocks).unwrap_or(0) as u32
    }
}

/// What reclamation keeps between its steps.
#[derive(Default)]
pub(super) struct Reclamation {
    sweep: Sweep,
    /// The lanes whose inodes could not be moved since the last gain.
    stalled: u64,
    /// How often a search for an inode block has reached the end of a table since it found one.
    barren_ends: u32,
    /// The blocks that were taken since the last gain, less those that were freed.
    debt: i64,
    /// The last damage that kept a block from being emptied.
    damage: Option<Error>,
    /// Whether corruption ends it.
    strict: bool,
}

impl Reclamation {
    /// Notes damage instead of failing, because it is in a file that the caller has no part in.
    fn tolerate(&mut self, outcome: Result) -> Result {
        match outcome {
            Err(Error::Corrupt(_)) if self.strict => return outcome,
            Err(error @ (Error::Corrupt(_) | Error::Io)) => self.damage = Some(error),
            other => return other,
        }
        Ok(())
    }

    fn commit<P: Platform>(&mut self, transaction: super::Transaction<'_, P>) -> Result {
        self.debt -= i64::from(transaction.commit_counting()?);
        Ok(())
    }
}

impl<P: Platform> Objects<P> {
    /// Runs `attempt`, which needs about `blocks`. For as long as it finds no space and reclamation or
    /// the mover gains some, it runs again. The caller holds no lock of the engine.
    pub(crate) fn with_space<T>(
        &self,
        blocks: u64,
        mut attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        let mut strikes = 0;
        loop {
            let gains = self.gains.load(Relaxed);
            match apart(&mut attempt) {
                Err(Error::NoSpace) if self.make_room(gains, blocks, &mut strikes)? => {}
                outcome => return outcome,
            }
        }
    }

    /// Tries the cheapest way first: cold contents go out, then sub-blocks are compacted, and last the
    /// hot and the tiny files go out. Returns whether there has been a gain since `gains`.
    #[inline(never)]
    fn make_room(&self, gains: u32, blocks: u64, strikes: &mut u32) -> Result<bool> {
        Ok(self.move_for_room(gains, Urgency::Ordinary, strikes)?
            || self.reclaim(gains, blocks.clamp(1, BATCH))?
            || self.move_for_room(gains, Urgency::Pressed, strikes)?)
    }

    pub(crate) fn pass_over_damage(&self, pass: bool) {
        self.reclamation.lock().strict = !pass;
    }

    /// Gains `wanted` blocks, unless there has been a gain since `gains`. Returns whether there is one.
    #[inline(never)]
    fn reclaim(&self, gains: u32, wanted: u64) -> Result<bool> {
        let mut state = self.reclamation.lock();
        let mut gained = if self.gains.load(Relaxed) == gains { 0 } else { wanted };
        while gained < wanted {
            let Some(gain) = self.step(&mut state)? else { break };
            gained += gain;
        }
        Ok(gained > 0)
    }

    /// Does a bounded amount of reclamation, though nobody is short of space. Damage that it has met
    /// is reported once all else is done.
    pub(crate) fn compact(&self) -> Result<Compacted> {
        let mut result = Compacted::default();
        for _ in 0..REQUEST_STEPS {
            let mut state = self.reclamation.lock();
            match self.step(&mut state)? {
                Some(gain) => result.reclaimed_blocks += gain,
                None => {
                    state.damage.take().map_or(Ok(()), Err)?;
                    result.finished = 1;
                    break;
                }
            }
        }
        let counts = self.store.counts()?;
        let inodes = Slack::of_inodes(counts.inode_blocks, counts.inodes);
        result.loose_blocks = self.sub_block_slack(&counts).free_blocks() + inodes.free_blocks();
        Ok(result)
    }

    fn sub_block_slack(&self, counts: &Counts) -> Slack {
        Slack::of_sub_blocks(counts, self.volume().superblock.blocks())
    }

    /// Works on whichever kind of block is emptier. Returns the blocks gained, or `None` if there is
    /// nothing left to try.
    fn step(&self, state: &mut Reclamation) -> Result<Option<u64>> {
        self.store.journal().check_writable()?;
        if P::is_interrupted() {
            return Err(Error::Interrupted);
        }
        P::relax();
        let sub_blocks = self.sub_block_slack(&self.store.counts()?);
        let sub_blocks = state.sweep.is_worthwhile(sub_blocks).then_some(sub_blocks);
        match (self.emptiest_lane(state.stalled)?, sub_blocks) {
            (Some((lane, inodes)), _)
                if sub_blocks.is_none_or(|other| other.average() <= inodes.average()) =>
            {
                state.stalled |= 1 << lane.0;
                let outcome = self.reclaim_inode_block(state, lane, inodes);
                if outcome == Ok(true) {
                    state.stalled &= !(1 << lane.0);
                }
                state.tolerate(outcome.map(drop))?;
            }
            (_, Some(slack)) => {
                let outcome = self.reclaim_divided_block(state, slack);
                state.tolerate(outcome)?;
            }
            (_, None) => {
                (state.stalled, state.debt) = (0, 0);
                return Ok(None);
            }
        }
        let gain = (-state.debt).max(0) as u64;
        if gain > 0 {
            (state.stalled, state.debt) = (0, 0);
            state.sweep.note_gain();
            self.gains.fetch_add(1, Relaxed);
            self.store.device().counters().add([(Counter::BlocksReclaimed, gain)]);
        }
        Ok(Some(gain))
    }

    /// Of the lanes that are not `stalled` and could do with an inode block less, the one with the
    /// most free slots.
    fn emptiest_lane(&self, stalled: u64) -> Result<Option<(LaneNo, Slack)>> {
        let (journal, mut emptiest) = (self.store.journal(), None::<(LaneNo, Slack)>);
        for lane in journal.lanes().filter(|lane| stalled >> lane.0 & 1 == 0) {
            let slack = journal.with_lane(lane, |state| {
                Ok(Slack::of_inodes(state.inode_blocks.into(), state.inodes))
            })?;
            if slack.free_blocks() > 0 && emptiest.is_none_or(|(_, other)| other.free < slack.free)
            {
                emptiest = Some((lane, slack));
            }
        }
        Ok(emptiest)
    }
}
