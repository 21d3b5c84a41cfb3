// SPDX-License-Identifier: GPL-2.0

//! Block reclamation: turning scattered free sub-blocks and inode slots back into whole blocks.
//!
//! It goes in steps. A step looks at a bounded part of a table and empties at most one block, one
//! run or inode to a transaction, so a crash or a signal can stop it anywhere. It runs [`ahead`] of
//! need, and for a caller that found no space or asked for it, one step at a time.
//!
//! A step waits for the locks of the inodes that it moves, one by one. That cannot deadlock,
//! because its caller holds no engine lock, and no holder of one waits for reclamation or for a
//! user.

mod ahead;
mod inodes;
mod sub_blocks;

pub(crate) use ahead::Trigger;

use crate::file::Files;
use crate::format::{LaneNo, PER_BLOCK};
use crate::platform::Platform;
use crate::store::{Counts, Transaction};
use crate::{Counter, Error, Result};
use sub_blocks::Sweep;

/// The most blocks that a caller without space waits for.
pub(crate) const BATCH: u64 = 64;
/// The sub-blocks or inodes to a block that reclamation is sure to reach. The rest allows for
/// nodes, which cannot be split at the end of a block, and for the growth of the indirection map.
const SURE_FILL: u64 = 28;

/// A block with this many free places is cheap to empty: at most seven are copied for each that is
/// gained.
const CHEAP_FREE: u32 = 4;

/// How hard the reclaimer tries.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effort {
    /// It empties only blocks with [`CHEAP_FREE`] free places, and searches the device once.
    Cheap,
    /// It gains all that it can.
    Full,
}

/// Blocks of 32 places, sub-blocks or inode slots, of which some are free.
#[derive(Clone, Copy)]
pub(crate) struct Slack {
    blocks: u64,
    pub(crate) free: u64,
}

impl Slack {
    /// The slack of the divided blocks. The lanes are read one after the other, so their sums can
    /// be briefly out of range.
    pub(crate) fn of_sub_blocks(counts: &Counts, device_blocks: u32) -> Self {
        let blocks = Some(counts.divided_blocks).filter(|&blocks| blocks <= device_blocks);
        let blocks = u64::from(blocks.unwrap_or(0));
        let free = (counts.free_sub_blocks as i64).max(0) as u64;
        Self {
            blocks,
            free: free.min(blocks * u64::from(PER_BLOCK)),
        }
    }

    /// The slack of `blocks` inode blocks that hold `inodes` inodes.
    pub(crate) fn of_inodes(blocks: u64, inodes: u64) -> Self {
        Self {
            blocks,
            free: (blocks * u64::from(PER_BLOCK)).saturating_sub(inodes),
        }
    }

    /// The blocks that reclamation is sure to gain, if `unfinished` blocks stay partly filled.
    pub(crate) fn reclaimable(self, unfinished: u64) -> u64 {
        let used = self.blocks * u64::from(PER_BLOCK) - self.free;
        self.blocks
            .saturating_sub(used.div_ceil(SURE_FILL) + unfinished)
    }

    pub(crate) fn free_blocks(self) -> u64 {
        self.free / u64::from(PER_BLOCK)
    }

    /// The free places in an average block. Some block has at least as many.
    fn average(self) -> u32 {
        self.free.checked_div(self.blocks).unwrap_or(0) as u32
    }
}

/// Gains whole blocks, and keeps its place between the steps.
#[derive(Default)]
pub(crate) struct Reclaimer {
    sweep: Sweep,
    /// A bit for each lane whose inodes could not be moved since the last gain.
    stalled: u64,
    /// How often a search for an inode block has reached the end of a table since it found one.
    barren_ends: u32,
    /// The blocks that were taken since the last gain, less those that were freed.
    debt: i64,
    /// The last damage that kept a block from being emptied.
    pub(crate) damage: Option<Error>,
    /// Whether corruption fails the caller, instead of being passed over.
    pub(crate) strict: bool,
}

impl Reclaimer {
    /// Notes damage instead of failing, because it is in a file that the caller has no part in.
    fn tolerate(&mut self, outcome: Result) -> Result {
        match outcome {
            Err(Error::Corrupt(_)) if self.strict => return outcome,
            Err(error @ (Error::Corrupt(_) | Error::Io)) => self.damage = Some(error),
            other => return other,
        }
        Ok(())
    }

    fn commit<P: Platform>(&mut self, transaction: Transaction<'_, P>) -> Result {
        self.debt -= i64::from(transaction.commit_counting()?);
        Ok(())
    }

    /// Works until it has gained the `wanted` blocks, or has nothing left to try. Returns whether
    /// it has gained any.
    #[inline(never)]
    pub(crate) fn gain<P: Platform>(&mut self, files: &Files<P>, wanted: u64) -> Result<bool> {
        let mut gained = 0;
        while gained < wanted {
            let Some(gain) = self.step(files, Effort::Full)? else {
                break;
            };
            gained += gain;
        }
        Ok(gained > 0)
    }

    /// Works on whichever kind of block is emptier. Returns the blocks gained, or `None` if there
    /// is nothing left to try.
    pub(crate) fn step<P: Platform>(
        &mut self,
        files: &Files<P>,
        effort: Effort,
    ) -> Result<Option<u64>> {
        files.store().journal().check_writable()?;
        if P::is_interrupted() {
            return Err(Error::Interrupted);
        }
        P::relax();
        let sub_blocks =
            Slack::of_sub_blocks(&files.store().counts()?, files.volume().superblock.blocks());
        let sub_blocks = self
            .sweep
            .is_worthwhile(sub_blocks, effort)
            .then_some(sub_blocks);
        let inodes = emptiest_lane(files, self.stalled)?
            .filter(|(_, slack)| effort == Effort::Full || slack.average() >= CHEAP_FREE);
        match (inodes, sub_blocks) {
            (Some((lane, inodes)), _)
                if sub_blocks.is_none_or(|other| other.average() <= inodes.average()) =>
            {
                self.stalled |= 1 << lane.0;
                let outcome = self.reclaim_inode_block(files, lane, inodes);
                if outcome == Ok(true) {
                    self.stalled &= !(1 << lane.0);
                }
                self.tolerate(outcome.map(drop))?;
            }
            (_, Some(slack)) => {
                let outcome = self.reclaim_divided_block(files, slack, effort);
                self.tolerate(outcome)?;
            }
            (_, None) => {
                (self.stalled, self.debt) = (0, 0);
                return Ok(None);
            }
        }
        let gain = (-self.debt).max(0) as u64;
        if gain > 0 {
            (self.stalled, self.debt) = (0, 0);
            self.sweep.note_gain(effort);
            files.store().note_gain();
            files
                .device()
                .counters()
                .add([(Counter::BlocksReclaimed, gain)]);
        }
        Ok(Some(gain))
    }
}

/// Of the lanes that are not `stalled` and could do with an inode block less, the one with the
/// most free slots.
fn emptiest_lane<P: Platform>(files: &Files<P>, stalled: u64) -> Result<Option<(LaneNo, Slack)>> {
    let (journal, mut emptiest) = (files.store().journal(), None::<(LaneNo, Slack)>);
    for lane in journal.lanes().filter(|lane| stalled >> lane.0 & 1 == 0) {
        let slack = journal.with_lane(lane, |state| {
            Ok(Slack::of_inodes(state.inode_blocks.into(), state.inodes))
        })?;
        if slack.free_blocks() > 0 && emptiest.is_none_or(|(_, other)| other.free < slack.free) {
            emptiest = Some((lane, slack));
        }
    }
    Ok(emptiest)
}
