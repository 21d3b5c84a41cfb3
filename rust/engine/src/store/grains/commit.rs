// SPDX-License-Identifier: GPL-2.0

//! Turning a transaction's intents into changes to the block bitmap and the sub-block table.

use super::reservation::{Hold, Holds, Placement};
use super::Allocator;
use crate::format::{Blocks, DividedBlock, Grain, Group, InodeNo, Run, TableHeader, GROUP_BLOCKS};
use crate::journal;
use crate::platform::{Guard, Mutex, Platform, Vector, GROUP_LOCKS};
use crate::store::transaction::Scratch;
use crate::{Result, Structure};
use core::sync::atomic::Ordering::Relaxed;

type Transaction<'a, P> = journal::Transaction<'a, P, Scratch<P>>;

/// Something that a commit will do to a grain.
#[derive(Clone, Copy, Debug)]
pub(in crate::store) enum Intent {
    Claim { hold: Hold, owner: InodeNo },
    Free { grain: Grain, owner: InodeNo },
}

impl Intent {
    pub(in crate::store) fn hold(&self) -> Option<&Hold> {
        match self {
            Self::Claim { hold, .. } => Some(hold),
            Self::Free { .. } => None,
        }
    }

    fn grain(&self) -> Grain {
        match *self {
            Self::Claim { hold, .. } => hold.grain,
            Self::Free { grain, .. } => grain,
        }
    }

    fn lock(&self) -> usize {
        self.grain().blocks().first.group().0 as usize % GROUP_LOCKS
    }

    /// Claims go before frees, because a transaction may free what it took. But runs go before
    /// blocks, because a tail that fills its block is freed and the block claimed whole.
    fn phase(&self) -> u8 {
        2 * u8::from(matches!(self.grain(), Grain::Blocks(_))) + u8::from(self.hold().is_none())
    }
}

/// Commits `transaction` with its intents. On success they are gone, and their holds ended.
/// Returns the blocks that it has freed, less those that it has taken.
pub(in crate::store) fn commit<P: Platform>(
    allocator: &Allocator<P>,
    transaction: &mut Transaction<'_, P>,
) -> Result<i32> {
    let needed =
        transaction.scratch().intents.iter().fold(0u32, |locks, intent| locks | 1 << intent.lock());
    let mut guards: [Option<Guard<'_, P, Holds<P>>>; GROUP_LOCKS] = [const { None }; GROUP_LOCKS];
    for (index, (guard, lock)) in guards.iter_mut().zip(allocator.holds.iter()).enumerate() {
        *guard = (needed >> index & 1 != 0).then(|| lock.lock());
    }

    let used_before = transaction.state.used_blocks;
    for phase in 0..4 {
        let mut index = 0;
        while let Some(&intent) = transaction.scratch().intents.get(index) {
            if intent.phase() == phase {
                apply(allocator, transaction, intent)?;
            }
            index += 1;
        }
    }
    transaction.commit()?;

    let freed = used_before.wrapping_sub(transaction.state.used_blocks);
    let mut returned = freed;
    for intent in transaction.scratch().intents.iter() {
        if let (Some(hold), Some(Some(holds))) = (intent.hold(), guards.get_mut(intent.lock())) {
            holds.remove(hold);
            returned = returned.wrapping_add(hold.charge);
        }
    }
    transaction.scratch().intents.truncate(0);
    if returned != 0 {
        allocator.free_blocks.fetch_add(returned, Relaxed);
    }
    Ok(freed as i32)
}

#[inline(never)]
fn apply<P: Platform>(
    allocator: &Allocator<P>,
    transaction: &mut Transaction<'_, P>,
    intent: Intent,
) -> Result {
    let mut group = Group::load(transaction, intent.grain().blocks().first.group())?;
    let before = group.clone();
    match intent.grain() {
        Grain::Blocks(blocks) => group.mark(blocks, intent.hold().is_some())?,
        Grain::Run(run) => {
            let gap = apply_to_run(transaction, &mut group, run, intent)?;
            if gap > 0 {
                allocator.with_gaps.insert(group.no);
                allocator.widest_gaps.set(group.no, gap.max(allocator.widest_gaps.get(group.no)));
            }
        }
    }
    if group == before {
        return Ok(());
    }
    let (free_before, free) = (before.bitmap.free(), group.bitmap.free());
    let used = &mut transaction.state.used_blocks;
    *used = used.wrapping_add(free_before).wrapping_sub(free);
    if free > free_before {
        allocator.with_blocks.insert(group.no);
    }
    if free == GROUP_BLOCKS {
        allocator.empty.insert(group.no);
    }
    group.save(transaction)
}

/// Changes the entry of `run`, adding or removing the entry and its table block as needed. Returns
/// the widest gap that the block is left with.
fn apply_to_run<P: Platform>(
    transaction: &mut Transaction<'_, P>,
    group: &mut Group,
    run: Run,
    intent: Intent,
) -> Result<u32> {
    let (index, bit, block) = (run.slot.table(), run.slot.bit(), run.first.block());
    let (table, before) = match (group.table(index), intent.hold().and_then(|hold| hold.table)) {
        (Some(table), _) => (table, TableHeader::load(transaction, table)?),
        (None, Some(table)) => {
            group.set_table(index, table, true)?;
            (table, TableHeader::default())
        }
        (None, None) => {
            return Err(
                Structure::BlockBitmap(group.no).invalid("a run in use has no sub-block table")
            );
        }
    };
    let (mut entry, free_before) = if before.present & bit != 0 {
        let entry = DividedBlock::load(transaction, table, run.slot)?;
        let free = entry.free();
        (entry, free)
    } else {
        group.mark(Blocks::one(block), true)?;
        (DividedBlock::empty(table, run.slot, block), 0)
    };

    let was_growing = before.growing & bit != 0;
    let growing = match intent {
        Intent::Claim { hold, owner } if hold.placement == Placement::Extension => {
            entry.extend(run, owner).map(|()| was_growing)
        }
        Intent::Claim { hold, owner } => {
            entry.add(run, owner).map(|()| hold.placement == Placement::Growing)
        }
        Intent::Free { owner, .. } => entry.remove(run, owner).map(|()| was_growing),
    }?;

    let present = !entry.is_empty();
    let gap = if present { entry.widest_gap() } else { 0 };
    let partial = gap > 0;
    let put = |mask: u64, set: bool| if set { mask | bit } else { mask & !bit };
    let header = TableHeader {
        present: put(before.present, present),
        partial: put(before.partial, partial),
        growing: put(before.growing, partial && growing),
    };
    if present {
        entry.save(transaction)?;
    } else {
        group.mark(Blocks::one(block), false)?;
    }
    if header.present == 0 {
        group.set_table(index, table, false)?;
    } else if header != before {
        header.save(transaction, table)?;
    }

    let free = if present { entry.free() } else { 0 };
    let count = &mut transaction.state.free_sub_blocks;
    *count = count.wrapping_add(free.into()).wrapping_sub(free_before.into());
    let divided = &mut transaction.state.divided_blocks;
    *divided =
        divided.wrapping_add(present.into()).wrapping_sub((before.present & bit != 0).into());
    Ok(gap)
}
