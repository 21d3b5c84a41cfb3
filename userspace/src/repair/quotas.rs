// SPDX-License-Identifier: GPL-2.0

//! Repairing the quota table.
//!
//! Usage is counted again from the inodes that are kept. Limits cannot be worked out from anything,
//! so each one that can be read stays where it is, also in a block that the list no longer leads
//! to, or whose header is damaged.

use super::files::Files;
use super::writes::Changes;
use super::{Lost, Site};
use crate::check::quotas::{recorded_usage, Recount};
use grainfs_engine::format::{
    AccountSlot, BlockNo, Blocks, Grain, GroupNo, LaneNo, LimitsSlot, Owner, QuotaBlock,
    QuotaContents, QuotaRoot, Stage, Usage, View,
};
use grainfs_engine::{Error, InodeNo, Result};
use std::collections::BTreeSet;
use std::ops::Range;

/// What could be salvaged of the quota table.
pub(super) struct Table {
    root: QuotaRoot,
    /// The blocks that are kept, in the order of the new list.
    blocks: Vec<(BlockNo, QuotaContents)>,
    /// Whether the old list could not be followed to its end.
    is_cut: bool,
    has_lost_settings: bool,
}

fn slots(view: &impl View, no: BlockNo, contents: QuotaContents) -> Vec<Range<u64>> {
    let next = None;
    let block = QuotaBlock { no, next, contents };
    block.slots(view.volume().superblock.lanes()).collect()
}

fn empty(stage: &mut impl Stage, slot: &Range<u64>) -> Result {
    stage.stage(slot.start, &vec![0; (slot.end - slot.start) as usize])
}

/// Makes `slot` the account of `owner` with `usage`, and changes no cell that need not change.
fn set_account(stage: &mut impl Stage, slot: AccountSlot, owner: Owner, usage: Usage) -> Result {
    slot.set_owner(stage, owner)?;
    if recorded_usage(stage, slot) == Ok(usage) {
        return Ok(());
    }
    (0..stage.volume().superblock.lanes()).try_for_each(|lane| {
        let part = if lane == 0 { usage } else { Usage::default() };
        slot.set_cell(stage, LaneNo(lane), part)
    })
}

impl Table {
    /// Claims the blocks on the list, if the filesystem has a quota table.
    pub(super) fn salvage(site: &mut Site<'_>) -> Option<Self> {
        if !site.view.volume().superblock.features.has_quotas() {
            return None;
        }
        let root = QuotaRoot::load(site.view);
        let mut table = Self {
            root: root.unwrap_or(QuotaRoot {
                is_counted: true,
                ..QuotaRoot::default()
            }),
            blocks: Vec::new(),
            is_cut: root.is_err(),
            has_lost_settings: root.is_err(),
        };
        let mut next = table.root.first;
        while let Some(no) = next {
            let block = QuotaBlock::load(site.view, no);
            let contents = block.map_or_else(|_| guess_contents(site.view, no), |it| it.contents);
            let is_sound = table.keep(site, no, contents) && block.is_ok();
            table.is_cut |= !is_sound;
            next = block.ok().filter(|_| is_sound).and_then(|block| block.next);
        }
        Some(table)
    }

    fn keep(&mut self, site: &mut Site<'_>, no: BlockNo, contents: QuotaContents) -> bool {
        let is_kept = (site.space).claim(Grain::Blocks(Blocks::one(no)), InodeNo::DATA_TABLE);
        self.blocks.extend(is_kept.then_some((no, contents)));
        is_kept
    }

    /// Claims the blocks that a cut in the list has left behind. The files must have claimed their
    /// contents first, because those could imitate such a block.
    pub(super) fn search(&mut self, site: &mut Site<'_>) {
        if !self.is_cut {
            return;
        }
        let found: Vec<QuotaBlock> = (0..site.view.volume().superblock.groups())
            .flat_map(|group| site.space.unclaimed(GroupNo(group)))
            .filter(|&no| site.old.may_be_used(Blocks::one(no)))
            .filter_map(|no| QuotaBlock::load(site.view, no).ok())
            .collect();
        for block in found {
            self.keep(site, block.no, block.contents);
        }
    }

    /// Plans the writes of the table, with the usage of `files`, whose inodes must be final.
    pub(super) fn save(mut self, site: &mut Site<'_>, files: &mut Files) -> Result {
        let (mut recount, mut changes) = (Recount::default(), Changes::of(site.view));
        for (number, _) in files.inodes.iter().filter(|_| self.root.is_counted) {
            recount.add(&files.inodes.load(site.view, number)?);
        }
        self.keep_limits(&mut changes)?;
        match self.save_accounts(site, &mut changes, recount) {
            // The next mount with quotas counts the files, once there is room for that.
            Err(Error::NoSpace) => self.root.is_counted = false,
            outcome => outcome?,
        }
        // Each header is written before the one that leads to it.
        let mut next = None;
        for &(no, contents) in self.blocks.iter().rev() {
            QuotaBlock { no, next, contents }.save(&mut changes)?;
            next = Some(no);
        }
        self.root.first = next;
        self.root.save(&mut changes)?;
        site.writes.in_place.extend(changes.writes);
        (files.losses).extend((self.has_lost_settings).then_some((InodeNo::ROOT, Lost::Quotas)));
        Ok(())
    }

    fn slots_of(&self, view: &impl View, wanted: QuotaContents) -> Vec<Range<u64>> {
        let blocks = self.blocks.iter().filter(|block| block.1 == wanted);
        blocks
            .flat_map(|&(no, _)| slots(view, no, wanted))
            .collect()
    }

    /// Empties the slots of limits that are damaged, or are there twice.
    fn keep_limits(&mut self, changes: &mut impl Stage) -> Result {
        let mut seen = BTreeSet::new();
        for slot in self.slots_of(changes, QuotaContents::Limits) {
            let found = LimitsSlot(slot.start).load(changes);
            if !found.is_ok_and(|it| it.is_none_or(|(kind, id, _)| seen.insert((kind, id)))) {
                self.has_lost_settings = true;
                empty(changes, &slot)?;
            }
        }
        Ok(())
    }

    /// Gives each owner in `recount` an account with that usage, and empties the other accounts.
    fn save_accounts(
        &mut self,
        site: &mut Site<'_>,
        changes: &mut impl Stage,
        Recount(mut recount): Recount,
    ) -> Result {
        let mut vacant = Vec::new();
        for slot in self.slots_of(changes, QuotaContents::Accounts) {
            let account = AccountSlot(slot.start);
            let owner = account.owner(changes).ok().flatten();
            match owner.and_then(|owner| recount.remove_entry(&owner)) {
                Some((owner, usage)) => set_account(changes, account, owner, usage)?,
                None => vacant.push(slot),
            }
        }
        for (owner, usage) in recount {
            if vacant.is_empty() {
                let no = site.space.take_block(&site.old)?;
                self.blocks.push((no, QuotaContents::Accounts));
                vacant = slots(changes, no, QuotaContents::Accounts);
            }
            let slot = vacant.pop().ok_or(Error::NoSpace)?;
            set_account(changes, AccountSlot(slot.start), owner, usage)?;
        }
        vacant.iter().try_for_each(|slot| empty(changes, slot))
    }
}

/// What block `no`, whose header is damaged, holds.
fn guess_contents(view: &impl View, no: BlockNo) -> QuotaContents {
    let has_limits = |slot: &Range<u64>| matches!(LimitsSlot(slot.start).load(view), Ok(Some(_)));
    match slots(view, no, QuotaContents::Limits)
        .iter()
        .any(has_limits)
    {
        true => QuotaContents::Limits,
        false => QuotaContents::Accounts,
    }
}
