// SPDX-License-Identifier: GPL-2.0

//! The pass over the quota table, which compares its usage with a recount.

use super::space::Claims;
use super::Report;
use grainfs_engine::format::{
    AccountSlot, Blocks, Grain, Inode, LaneNo, LimitsSlot, Owner, QuotaContents, QuotaKind,
    QuotaRoot, Usage, View, SUB_BLOCK,
};
use grainfs_engine::{InodeNo, Result, Structure};
use std::collections::{BTreeMap, BTreeSet};

const THIS: Structure = Structure::QuotaTable;

/// The usage of each owner, as the inodes give it.
#[derive(Default)]
pub(crate) struct Recount(pub(crate) BTreeMap<Owner, Usage>);

impl Recount {
    pub(crate) fn add(&mut self, inode: &Inode) {
        // Shared contents count for each file that refers to them.
        if inode.is_holder() {
            return;
        }
        let usage = self.0.entry(inode.owner()).or_default();
        *usage = usage.plus(Usage::of_file(inode.sub_blocks));
    }
}

/// The usage that the cells of `account` add up to.
pub(crate) fn recorded_usage(view: &impl View, account: AccountSlot) -> Result<Usage> {
    let add = |sum: Usage, lane| Ok(sum.plus(account.cell(view, LaneNo(lane))?));
    (0..view.volume().superblock.lanes())
        .try_fold(Usage::default(), add)
        .map(Usage::of_cells)
}

/// What the slots that have been checked hold.
#[derive(Default)]
struct Table {
    accounts: BTreeMap<Owner, Usage>,
    limits: BTreeSet<(QuotaKind, u32)>,
}

impl Table {
    fn add_account(&mut self, view: &impl View, slot: AccountSlot) -> Result {
        let usage = recorded_usage(view, slot)?;
        match slot.owner(view)? {
            Some(owner) => THIS.require(
                self.accounts.insert(owner, usage).is_none(),
                "an owner has two accounts",
            ),
            None => THIS.require(usage == Usage::default(), "an empty account has usage"),
        }
    }

    fn add_limits(&mut self, view: &impl View, slot: LimitsSlot) -> Result {
        let is_new = (slot.load(view)?).is_none_or(|(kind, id, _)| self.limits.insert((kind, id)));
        THIS.require(is_new, "an id has two sets of limits")
    }
}

/// Checks the quota table of a filesystem that has one, and claims its blocks.
pub(super) fn check(view: &impl View, recount: &Recount, claims: &mut Claims, report: &mut Report) {
    let Some(root) = report.note(QuotaRoot::load(view)) else {
        return;
    };
    let (mut table, problems) = (Table::default(), report.problems.len());
    for block in root.blocks(view) {
        let claimed = block.and_then(|block| {
            let grain = Grain::Blocks(Blocks::one(block.no));
            claims.add(grain, InodeNo::DATA_TABLE, THIS).map(|()| block)
        });
        let Some(block) = report.note(claimed) else {
            break;
        };
        for slot in block.slots(view.volume().superblock.lanes()) {
            report.note(match block.contents {
                QuotaContents::Accounts => table.add_account(view, AccountSlot(slot.start)),
                QuotaContents::Limits => table.add_limits(view, LimitsSlot(slot.start)),
            });
        }
    }
    if root.is_counted && report.problems.len() == problems {
        compare(&table.accounts, &recount.0, report);
    }
}

fn compare(recorded: &BTreeMap<Owner, Usage>, found: &BTreeMap<Owner, Usage>, report: &mut Report) {
    for owner in BTreeSet::from_iter(recorded.keys().chain(found.keys())) {
        let Owner { uid, gid, project } = owner;
        let whose = format!("user {uid}, group {gid} and project {project}");
        let [recorded, found] = [recorded, found].map(|all| all.get(owner).copied());
        let [recorded, found] = [recorded, found].map(Option::unwrap_or_default);
        let bytes = |usage: Usage| usage.sub_blocks.saturating_mul(SUB_BLOCK as i64);
        report.compare(
            format_args!("the count of bytes in the files of {whose}"),
            bytes(recorded),
            bytes(found),
        );
        report.compare(
            format_args!("the count of files of {whose}"),
            recorded.inodes,
            found.inodes,
        );
    }
}
