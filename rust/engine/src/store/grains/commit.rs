// SPDX-License-Identifier: GPL-2.0

//! Turning a transaction's intents into changes to the block bitmap and the sub-block table.

use super::reservation::{Hold, Holds, Placement};
use super::Allocator;
use crate::format::{
    bits, BlockNo, Blocks, DividedBlock, Grain, Group, InodeNo, Run, TableHeader, BLOCK,
};
use crate::journal::{SpaceChange, Transaction};
use crate::platform::{Guard, Mutex, Platform, Vector, GROUP_LOCKS};
use crate::{Result, Structure};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// With this many free blocks, a group is worth coming back to.
const LOOSE: u32 = 32;

/// Something that a commit will do to a grain.
#[derive(Clone, Copy, Debug)]
pub(in crate::store) enum Intent {
    Claim {
        hold: Hold,
        owner: InodeNo,
    },
    Free {
        grain: Grain,
        owner: InodeNo,
    },
    /// Stores the sub-block table's entry for this run again, unchanged.
    Refresh(Grain),
    /// Gives a whole run a new owner.
    Reassign {
        run: Run,
        giver: InodeNo,
        taker: InodeNo,
    },
}

impl Intent {
    pub(in crate::store) fn hold(&self) -> Option<&Hold> {
        match self {
            Self::Claim { hold, .. } => Some(hold),
            Self::Free { .. } | Self::Refresh(_) | Self::Reassign { .. } => None,
        }
    }

    fn grain(&self) -> Grain {
        match *self {
            Self::Claim { hold, .. } => hold.grain,
            Self::Free { grain, .. } | Self::Refresh(grain) => grain,
            Self::Reassign { run, .. } => Grain::Run(run),
        }
    }

    fn lock(&self) -> usize {
        self.grain().blocks().first.group().0 as usize % GROUP_LOCKS
    }

    /// Claims go before frees, because a transaction may free what it took. But runs go before
    /// blocks, because a tail that fills its block is freed and the block claimed whole. A run that
    /// takes the place of a whole block goes last.
    fn phase(&self) -> u8 {
        match (self.grain(), self.hold()) {
            (_, Some(hold)) if hold.placement == Placement::Replacement => 4,
            (grain, hold) => {
                2 * u8::from(matches!(grain, Grain::Blocks(_))) + u8::from(hold.is_none())
            }
        }
    }
}

/// The memory in which a transaction notes its intents.
pub(in crate::store) trait Intents<P: Platform>: Send {
    fn intents(&mut self) -> &mut P::Vector<Intent>;
}

/// Commits `transaction` with its intents. On success the intents are gone, and their holds ended.
/// Returns the blocks that it has freed, less those that it has taken.
#[inline(never)]
pub(in crate::store) fn commit<P: Platform>(
    allocator: &Allocator<P>,
    transaction: &mut Transaction<'_, P, impl Intents<P>>,
) -> Result<i32> {
    let (needed, phases) = transaction
        .scratch()
        .intents()
        .iter()
        .fold((0, 0), |(locks, phases), it| {
            (locks | 1 << it.lock(), phases | 1 << it.phase())
        });
    let mut guards: [Option<Guard<'_, P, Holds<P>>>; GROUP_LOCKS] = [const { None }; GROUP_LOCKS];
    for index in bits(needed).map(|index| index as usize) {
        if let Some((guard, lock)) = guards.get_mut(index).zip(allocator.holds.get(index)) {
            *guard = Some(lock.lock());
        }
    }

    if transaction.tracks_space() {
        note_space(transaction)?;
    }
    let used_before = transaction.state().used_blocks;
    // The descriptor is saved once for consecutive intents in one group.
    let mut current: Option<Descriptor> = None;
    for phase in bits(phases) {
        let mut index = 0;
        while let Some(&intent) = transaction.scratch().intents().get(index) {
            index += 1;
            if u32::from(intent.phase()) != phase {
                continue;
            }
            let no = intent.grain().blocks().first.group();
            if let Some(other) = current.as_ref().filter(|it| it.group.no != no) {
                other.save(allocator, transaction)?;
                current = None;
            }
            let descriptor = match &mut current {
                Some(descriptor) => descriptor,
                None => current.insert(Descriptor::of(Group::load(transaction, no)?)),
            };
            apply(allocator, transaction, descriptor, intent)?;
        }
    }
    current
        .as_ref()
        .map_or(Ok(()), |last| last.save(allocator, transaction))?;
    transaction.commit()?;

    let freed = used_before.wrapping_sub(transaction.state().used_blocks);
    let mut returned = freed;
    for intent in transaction.scratch().intents().iter() {
        if let (Some(hold), Some(Some(holds))) = (intent.hold(), guards.get_mut(intent.lock())) {
            holds.remove(hold);
            returned = returned.wrapping_add(hold.charge);
        }
    }
    transaction.scratch().intents().truncate(0);
    if returned != 0 {
        allocator.free_blocks.count.fetch_add(returned, Relaxed);
    }
    Ok(freed as i32)
}

/// The range of each copy of `grain`.
fn copies(grain: Grain) -> impl Iterator<Item = Range<u64>> {
    let second = grain.mirror().map(|mirror| mirror.second);
    let starts = core::iter::once(grain.address()).chain(second);
    starts.map(move |start| start..start + grain.bytes())
}

/// Tells the journal which grains the intents of `transaction` take and give up. Where a tail and a
/// whole block take each other's place, the bytes that they share are neither.
#[inline(never)]
fn note_space<P: Platform>(transaction: &mut Transaction<'_, P, impl Intents<P>>) -> Result {
    let mut index = 0;
    while let Some(&intent) = transaction.scratch().intents().get(index) {
        index += 1;
        let (grain, mut kept) = (intent.grain(), 0);
        match intent {
            Intent::Refresh(_) | Intent::Reassign { .. } => continue,
            Intent::Claim { hold, .. } if hold.is_in_place() => continue,
            Intent::Claim { .. } => {
                copies(grain).try_for_each(|it| transaction.note_space(SpaceChange::Taken(it)))?;
                continue;
            }
            Intent::Free { .. } => {}
        }
        for hold in transaction
            .scratch()
            .intents()
            .iter()
            .filter_map(Intent::hold)
        {
            if hold.is_in_place() && copies(grain).any(|it| it.contains(&hold.grain.address())) {
                kept = hold.grain.address() + hold.grain.bytes();
            }
        }
        for range in copies(grain) {
            let block = kept.saturating_sub(1) / BLOCK * BLOCK;
            for part in [
                range.start..block.min(range.end),
                range.start.max(kept)..range.end,
            ] {
                if part.is_empty() {
                    continue;
                }
                // The slots of a free inode block must stay erased, so blocks keep their patches.
                if matches!(grain, Grain::Run(_)) {
                    transaction.note_space(SpaceChange::Dead(part.clone()))?;
                }
                transaction.note_space(SpaceChange::GivenUp(part))?;
            }
        }
    }
    Ok(())
}

/// Tells the journal that the sub-block table has `taken` `grain` for itself, or given it up.
#[inline(never)]
fn note_own_space<P: Platform>(
    transaction: &mut Transaction<'_, P, impl Intents<P>>,
    grain: Grain,
    taken: bool,
) -> Result {
    for range in copies(grain) {
        if taken {
            transaction.note_space(SpaceChange::Taken(range))?;
        } else {
            transaction.note_space(SpaceChange::Dead(range.clone()))?;
            transaction.note_space(SpaceChange::GivenUp(range))?;
        }
    }
    Ok(())
}

/// A group descriptor that is being changed.
struct Descriptor {
    group: Group,
    /// The blocks that were taken, less those that were freed, or `None` if nothing has changed.
    taken: Option<i32>,
}

impl Descriptor {
    fn of(group: Group) -> Self {
        Self { group, taken: None }
    }

    fn count(&mut self, blocks: u32, used: bool) {
        *self.taken.get_or_insert(0) += if used {
            blocks as i32
        } else {
            -(blocks as i32)
        };
    }

    fn mark(&mut self, blocks: Blocks, used: bool) -> Result {
        self.count(blocks.count, used);
        self.group.mark(blocks, used)
    }

    fn set_table(&mut self, index: usize, block: BlockNo, present: bool) -> Result {
        self.count(1, present);
        self.group.set_table(index, block, present)
    }

    fn save<P: Platform>(
        &self,
        allocator: &Allocator<P>,
        transaction: &mut Transaction<'_, P, impl Intents<P>>,
    ) -> Result {
        let Some(taken) = self.taken else {
            return Ok(());
        };
        let used = &mut transaction.state().used_blocks;
        *used = used.wrapping_add_signed(taken);
        if taken < 0 {
            allocator.with_blocks.insert(self.group.no);
            if self.group.bitmap.is_empty() {
                allocator.empty.insert(self.group.no);
                allocator.loose.remove(self.group.no);
            } else if !allocator.loose.contains(self.group.no) && self.group.bitmap.free() >= LOOSE
            {
                allocator.loose.insert(self.group.no);
            }
        }
        self.group.save(transaction)
    }
}

#[inline(never)]
fn apply<P: Platform>(
    allocator: &Allocator<P>,
    transaction: &mut Transaction<'_, P, impl Intents<P>>,
    descriptor: &mut Descriptor,
    intent: Intent,
) -> Result {
    match intent.grain() {
        Grain::Blocks(blocks) => descriptor.mark(blocks, intent.hold().is_some()),
        Grain::Run(run) => {
            let (gap, no) = (
                apply_to_run(transaction, descriptor, run, intent)?,
                descriptor.group.no,
            );
            if gap > 0 {
                allocator.with_gaps.insert(no);
                allocator.widest_gaps.raise(no, gap);
            }
            Ok(())
        }
    }
}

/// Changes the entry of `run`, adding or removing the entry and its table block as needed. Returns
/// the widest gap that the block is left with.
fn apply_to_run<P: Platform>(
    transaction: &mut Transaction<'_, P, impl Intents<P>>,
    descriptor: &mut Descriptor,
    run: Run,
    intent: Intent,
) -> Result<u32> {
    let (index, bit, block) = (run.slot.table(), run.slot.bit(), run.first.block());
    let (table, before) = match (
        descriptor.group.table(index),
        intent.hold().and_then(|hold| hold.table),
    ) {
        (Some(table), _) => (table, TableHeader::load(transaction, table)?),
        (None, Some(table)) => {
            descriptor.set_table(index, table, true)?;
            (table, TableHeader::default())
        }
        (None, None) => {
            return Err(Structure::BlockBitmap(descriptor.group.no)
                .invalid("a run in use has no sub-block table"));
        }
    };
    let mut entry = DividedBlock::empty(table, run.slot, block, run.mirrored);
    let free_before = if before.present & bit != 0 {
        entry.reload(transaction)?;
        entry.free()
    } else {
        descriptor.mark(entry.blocks(), true)?;
        0
    };

    let (was_growing, old_spill) = (before.growing & bit != 0, entry.spill());
    let growing = match intent {
        Intent::Claim { hold, owner } if hold.placement == Placement::Extension => {
            entry.extend(run, owner).map(|()| was_growing)
        }
        Intent::Claim { hold, owner } => entry
            .add(run, owner)
            .map(|()| !matches!(hold.placement, Placement::Shared | Placement::Part)),
        Intent::Free { owner, .. } => entry.remove(run, owner).map(|()| was_growing),
        Intent::Refresh(_) => Ok(was_growing),
        Intent::Reassign { giver, taker, .. } => {
            entry.reassign(run, giver, taker).map(|()| was_growing)
        }
    }?;

    let present = !entry.is_empty();
    let gap = if present { entry.widest_gap() } else { 0 };
    let partial = gap > 0 && !entry.mirrored;
    let put = |mask: u64, set: bool| if set { mask | bit } else { mask & !bit };
    let header = TableHeader {
        present: put(before.present, present),
        partial: put(before.partial, partial),
        growing: put(before.growing, partial && growing),
        mirrored: put(before.mirrored, gap > 0 && entry.mirrored),
    };
    if present {
        entry.save(transaction)?;
    } else {
        descriptor.mark(entry.blocks(), false)?;
    }
    if header.present == 0 {
        descriptor.set_table(index, table, false)?;
    } else if before.present == 0 {
        header.save(transaction, table)?;
    } else if header != before {
        header.update(transaction, table)?;
    }
    if transaction.tracks_space() {
        if (before.present == 0) != (header.present == 0) {
            note_own_space(
                transaction,
                Grain::Blocks(Blocks::one(table)),
                header.present != 0,
            )?;
        }
        if let Some(spill) = old_spill.filter(|_| entry.spill().is_none()) {
            note_own_space(transaction, Grain::Run(spill), false)?;
        }
    }

    let free = if present { entry.free() } else { 0 };
    let count = &mut transaction.state().free_sub_blocks;
    *count = count
        .wrapping_add(free.into())
        .wrapping_sub(free_before.into());
    let divided = &mut transaction.state().divided_blocks;
    *divided = divided
        .wrapping_add(present.into())
        .wrapping_sub((before.present & bit != 0).into());
    Ok(gap)
}
