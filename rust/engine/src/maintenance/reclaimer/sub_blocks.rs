// SPDX-License-Identifier: GPL-2.0

//! Sub-block compaction: emptying a thinly used divided block, by moving its runs.
//!
//! The sub-block table names the owner of each run, so no inode is searched for. The runs go into
//! gaps that they fit in, or else into blocks that are filled one after the other. A tail is split
//! where such a block ends.

use super::{Effort, Reclaimer, Slack, CHEAP_FREE};
use crate::file::back_references::Referrer;
use crate::file::tail::{gather, MAX_RUNS};
use crate::file::{no_pieces, one_piece, File, FileMap, Files, Pieces, Tail, END_OF_MAP};
use crate::format::{
    Body, DataTable, Entries, Extent, Extents, FileOffset, Grain, GroupNo, InodeNo, InodeTable,
    LaneNo, MapItem, References, Root, Run, Schema, Summaries, Target, Xattrs, BLOCK, PER_BLOCK,
};
use crate::journal::Device;
use crate::platform::Platform;
use crate::store::{tree, Account, Packer, Priority, Transaction, Victim};
use crate::{Counter, Error, Result, Structure};
use core::ops::Range;

/// Moving a block with fewer free sub-blocks is not worth the wear.
const LEAST_FREE: u32 = 2;

/// The next-fit search through the sub-block table.
#[derive(Default)]
pub(crate) struct Sweep {
    group: u32,
    slot: u32,
    /// The groups that the search has passed since the last gain.
    fruitless: u64,
    /// The free sub-blocks that were left when the search last gave up.
    settled: u64,
    /// The same for the search for cheap blocks, which gives up first.
    settled_cheaply: u64,
    packer: Packer,
}

impl Sweep {
    /// Whether enough has been freed since the search last gave up. On a full device, it rarely
    /// has.
    pub(crate) fn is_worthwhile(&mut self, slack: Slack, effort: Effort) -> bool {
        self.settled = self.settled.min(slack.free);
        self.settled_cheaply = self.settled_cheaply.min(slack.free);
        let (settled, margin) = match effort {
            Effort::Cheap => (self.settled_cheaply, self.settled_cheaply / 8),
            // What `statfs` has reported as available is always worth a try.
            Effort::Full if slack.reclaimable(0) > 0 => (self.settled, 0),
            Effort::Full => (self.settled, self.settled / 8),
        };
        slack.free >= settled + margin + u64::from(PER_BLOCK)
    }

    pub(crate) fn note_gain(&mut self, effort: Effort) {
        (self.fruitless, self.settled) = (0, 0);
        if effort == Effort::Cheap {
            self.settled_cheaply = 0;
        }
    }

    /// The search's whole rounds of the device since the last gain.
    fn fruitless_rounds(&self, groups: u32) -> u64 {
        self.fruitless / (u64::from(groups) + 1)
    }

    /// Goes on to the start of `group`, which lies ahead. Past the last group it wraps around.
    fn advance(&mut self, group: u32, groups: u32) {
        self.fruitless += u64::from(group - self.group);
        (self.group, self.slot) = (if group < groups { group } else { 0 }, 0);
    }
}

fn not_its_own(owner: InodeNo) -> Error {
    let structure = match owner {
        InodeNo::DATA_TABLE => Structure::DataTable,
        InodeNo::REFERENCE_TABLE => Structure::ReferenceTable,
        _ => owner
            .lane()
            .map_or(Structure::Inode(owner), Structure::InodeTable),
    };
    structure.invalid("the sub-block table gives it a run that it does not have")
}

/// The extent that lies in `run` among those of the last block of `map`, where a tail is.
fn in_tail<P: Platform>(map: &FileMap<'_, Device<P>>, run: Run) -> Result<Option<Extent>> {
    let mut before = END_OF_MAP;
    for _ in 0..MAX_RUNS {
        match map.before(before)?.and_then(MapItem::local) {
            Some(extent) if extent.grain == Grain::Run(run) => return Ok(Some(extent)),
            Some(Extent {
                offset,
                grain: Grain::Run(_),
                ..
            }) if offset != offset.block_start() => before = offset,
            _ => break,
        }
    }
    Ok(None)
}

impl Reclaimer {
    /// Looks for a thin block in one group, and empties it.
    ///
    /// It wants a block that is no fuller than the average. After a round of the device without a
    /// gain it takes any and joins no tails, and after another it gives up. With
    /// [`Effort::Cheap`] it gives up after the first round.
    #[inline(never)]
    pub(crate) fn reclaim_divided_block<P: Platform>(
        &mut self,
        files: &Files<P>,
        slack: Slack,
        effort: Effort,
    ) -> Result {
        let (grains, sweep) = (files.store().grains(Priority::Freeing), &mut self.sweep);
        let groups = files.volume().superblock.groups();
        let rounds = sweep.fruitless_rounds(groups);
        let least = match (effort, rounds) {
            (Effort::Cheap, 0) => slack.average().max(CHEAP_FREE),
            (Effort::Full, 0) => slack.average().max(LEAST_FREE),
            (Effort::Full, 1) => LEAST_FREE,
            _ => {
                (sweep.fruitless, sweep.settled_cheaply) = (0, slack.free);
                if effort == Effort::Full {
                    sweep.settled = slack.free;
                }
                return Ok(());
            }
        };
        let (group, slot) = (GroupNo(sweep.group), sweep.slot);
        let victim = match grains.victim(group, slot, least, &sweep.packer) {
            Ok(Some(victim)) => victim,
            none_or_damage => {
                let next = grains.group_with_gaps(GroupNo(group.0 + 1));
                sweep.advance(next.map_or(groups, |next| next.0), groups);
                return none_or_damage.map(drop);
            }
        };
        sweep.slot = victim.next_slot();
        let outcome = self.empty(files, victim);
        if effort == Effort::Cheap {
            // A call can have found no space only because this work held some for a time.
            files.store().note_gain();
        }
        outcome
    }

    /// Moves the runs of `victim`, as far as there is room for them.
    #[inline(always)]
    fn empty<P: Platform>(&mut self, files: &Files<P>, victim: Victim<'_, P>) -> Result {
        let grains = files.store().grains(Priority::Freeing);
        // Each move takes a run out, and nothing puts one in.
        for _ in 0..2 * PER_BLOCK {
            let Some((_, owner)) = grains.first_run(&victim)? else {
                break;
            };
            let moved = match owner.lane() {
                Some(lane) => self.move_run_of_lane(files, &victim, lane),
                None if owner == InodeNo::DATA_TABLE => match files.store().log() {
                    Some(_) => self.move_run_of_data_table::<Summaries, P>(files, &victim),
                    None => self.move_run_of_data_table::<DataTable, P>(files, &victim),
                },
                None if owner == InodeNo::REFERENCE_TABLE => {
                    self.move_run_of_reference_table(files, &victim)
                }
                None => self.move_run_of_inode(files, &victim, owner),
            };
            match moved {
                Ok(()) | Err(Error::NotFound) => {}
                Err(Error::NoSpace) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn move_run_of_lane<P: Platform>(
        &mut self,
        files: &Files<P>,
        victim: &Victim<'_, P>,
        lane: LaneNo,
    ) -> Result {
        let mut account = Account::of_lane(lane);
        let mut transaction = files.store().begin(lane)?.for_freeing();
        let (run, mut root) = (
            run_of(files, victim, account.owner)?,
            transaction.state().table,
        );
        let packer = &mut self.sweep.packer;
        if !move_node::<InodeTable, P>(
            files,
            &mut transaction,
            &mut account,
            &mut root,
            run,
            packer,
        )? {
            return Err(not_its_own(account.owner));
        }
        transaction.state().table = root;
        self.commit(transaction)
    }

    #[inline(never)]
    fn move_run_of_data_table<S: Schema, P: Platform>(
        &mut self,
        files: &Files<P>,
        victim: &Victim<'_, P>,
    ) -> Result {
        let stray = not_its_own(InodeNo::DATA_TABLE);
        files.store().data().ok_or(stray)?;
        let mut transaction = files
            .store()
            .begin(files.inodes.local_lane())?
            .for_freeing();
        let moved = transaction.with_data_table::<S, _>(|transaction, account, root| {
            let run = run_of(files, victim, account.owner)?;
            move_node::<S, P>(
                files,
                transaction,
                account,
                root,
                run,
                &mut self.sweep.packer,
            )
        })?;
        moved.then_some(()).ok_or(stray)?;
        self.commit(transaction)
    }

    #[inline(never)]
    fn move_run_of_reference_table<P: Platform>(
        &mut self,
        files: &Files<P>,
        victim: &Victim<'_, P>,
    ) -> Result {
        let (lane, packer) = (files.inodes.local_lane(), &mut self.sweep.packer);
        let mut transaction = files.store().begin(lane)?.for_freeing();
        let moved = transaction.with_reference_table(|transaction, account, root| {
            let run = run_of(files, victim, account.owner)?;
            move_node::<References, P>(files, transaction, account, &mut root.tree, run, packer)
        })?;
        if !moved {
            return Err(not_its_own(InodeNo::REFERENCE_TABLE));
        }
        self.commit(transaction)
    }

    fn move_run_of_inode<P: Platform>(
        &mut self,
        files: &Files<P>,
        victim: &Victim<'_, P>,
        owner: InodeNo,
    ) -> Result {
        let (_lock, mut file) = files.lock(owner)?;
        let _exclusion = files.dictionaries.exclude_readers_of(&file.inode);
        let (run, sweep) = (run_of(files, victim, owner)?, &mut self.sweep);

        let in_tail = file.map().map_or(Ok(None), |map| in_tail(&map, run))?;
        let mut transaction = match in_tail {
            Some(extent) => move_extent(files, &mut file, extent, sweep)?,
            None => match move_metadata(files, &mut file, run, &mut sweep.packer)? {
                Some(transaction) => transaction,
                None => match file.referrer_of(run)?.ok_or(not_its_own(owner))? {
                    Referrer::Extent(extent) => move_extent(files, &mut file, extent, sweep)?,
                    Referrer::Xattr(key) => move_xattr_piece(&mut file, (run, key), sweep)?,
                },
            },
        };
        file.save(&mut transaction)?;
        self.commit(transaction)
    }
}

/// The first run of `victim`, if it is still of `owner`, which the caller has locked.
fn run_of<P: Platform>(files: &Files<P>, victim: &Victim<'_, P>, owner: InodeNo) -> Result<Run> {
    let first = files.store().grains(Priority::Freeing).first_run(victim)?;
    first
        .filter(|&(_, its)| its == owner)
        .map(|(run, _)| run)
        .ok_or(Error::NotFound)
}

/// Moves the run of `extent`, or its whole tail.
#[inline(never)]
fn move_extent<'a, P: Platform>(
    files: &'a Files<P>,
    file: &mut File<'a, P>,
    extent: Extent,
    sweep: &mut Sweep,
) -> Result<Transaction<'a, P>> {
    let (range, mut pieces) = new_place(files, file, extent, sweep)?;
    file.repack(range, &mut pieces, Counter::BytesCopiedByCompaction)
}

/// What to move for `extent`, and where to.
///
/// A tail of many runs costs a node and owners' entries, so it moves whole while blocks are at
/// hand, though that leaves gaps elsewhere. So does a tail that would otherwise be split once too
/// often.
#[inline(never)]
fn new_place<'a, P: Platform>(
    files: &'a Files<P>,
    file: &File<'_, P>,
    extent: Extent,
    sweep: &mut Sweep,
) -> Result<(Range<FileOffset>, Pieces<'a, P>)> {
    let grains = files
        .store()
        .grains(Priority::Freeing)
        .mirrored(extent.grain.is_mirrored());
    let count = extent.grain.sub_blocks();
    let tail = Tail::of(&file.map()?, extent.offset.block_start())?;
    let is_last_round = sweep.fruitless_rounds(files.volume().superblock.groups()) > 0;
    let packer = &mut sweep.packer;
    if tail.runs <= 2 || is_last_round || files.store().grains(Priority::Index).available() == 0 {
        let first = packer.run(&grains, 1, count)?;
        if first.grain().sub_blocks() == count {
            return Ok((extent.offset..extent.end(), one_piece(first)));
        }
    }
    let (range, count, most) = match tail.runs < tail.usual_runs() {
        true => (extent.offset..extent.end(), count, MAX_RUNS + 1 - tail.runs),
        false => (
            tail.start..tail.start.plus(BLOCK),
            tail.sub_blocks(),
            MAX_RUNS,
        ),
    };
    let mut pieces = no_pieces();
    gather(count, most, &mut pieces, |number, count| {
        packer.run(&grains, if number < most { 1 } else { count }, count)
    })?;
    Ok((range, pieces))
}

/// Moves `run`, which holds a piece of the extended attribute with `key`.
#[inline(never)]
fn move_xattr_piece<'a, P: Platform>(
    file: &mut File<'a, P>,
    (run, key): (Run, u64),
    sweep: &mut Sweep,
) -> Result<Transaction<'a, P>> {
    let grains = file.store().grains(Priority::Freeing);
    let room = sweep.packer.run(&grains, run.count, run.count)?;
    let mut transaction = file.begin()?.for_freeing();
    file.move_xattr_piece(&mut transaction, (run, key), room)?;
    Ok(transaction)
}

/// Moves `run`, if it is a node of `file`, its replica or its target.
#[inline(never)]
fn move_metadata<'a, P: Platform>(
    files: &'a Files<P>,
    file: &mut File<'a, P>,
    run: Run,
    packer: &mut Packer,
) -> Result<Option<Transaction<'a, P>>> {
    let mut transaction = file.begin()?.for_freeing();
    let (grains, staged) = (files.store().grains(Priority::Freeing), &mut transaction);
    if file.has_replica_in(run) {
        file.replace_replica(staged, Some(packer.run(&grains, 1, 1)?))?;
        return Ok(Some(transaction));
    }
    let moved = file.with_account(|inode, account| {
        Ok(match &mut inode.body {
            Body::Regular(root) => {
                move_node::<Extents, P>(files, staged, account, root, run, packer)?
            }
            Body::Directory(directory) => move_node::<Entries, P>(
                files,
                staged,
                account,
                &mut directory.entries,
                run,
                packer,
            )?,
            Body::Symlink(Target::Outside { grain, .. }) if *grain == Grain::Run(run) => {
                *grain =
                    staged.move_run(account, run, packer.run(&grains, run.count, run.count)?)?;
                true
            }
            _ => false,
        } || move_node::<Xattrs, P>(files, staged, account, &mut inode.xattrs, run, packer)?)
    })?;
    Ok(moved.then_some(transaction))
}

/// Moves `run`, if it is a node of the tree at `root`.
fn move_node<'a, S: Schema, P: Platform>(
    files: &'a Files<P>,
    transaction: &mut Transaction<'a, P>,
    account: &mut Account,
    root: &mut Root,
    run: Run,
    packer: &mut Packer,
) -> Result<bool> {
    let grains = files
        .store()
        .grains(Priority::Freeing)
        .mirrored(run.mirrored);
    let reserve = |count| packer.run(&grains, count, count);
    let copied = tree::move_node::<S, P>(transaction, account, root, Grain::Run(run), reserve)?;
    let bytes = copied.unwrap_or(0) as u64;
    files
        .device()
        .counters()
        .add([(Counter::BytesCopiedByCompaction, bytes)]);
    Ok(copied.is_some())
}
