// SPDX-License-Identifier: GPL-2.0

//! The quota of one user, group or project, and the rules of its limits, which are those of ext4.

use crate::format::{Grace, Limit, Limits, LimitsSlot, QuotaKind, Usage};
use crate::platform::Platform;

/// The usage and the limits of one user, group or project.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Quota {
    /// The bytes in all grains of its files, on either device.
    pub space: u64,
    /// The number of its files.
    pub inodes: u64,
    /// Its limits.
    pub limits: Limits,
}

/// What applies to all quotas of one kind.
#[derive(Clone, Copy)]
pub(super) struct Rules {
    pub(super) is_enforced: bool,
    pub(super) grace: Grace,
}

/// A user, a group or a project that has accounts or limits.
#[derive(Clone, Copy)]
pub(super) struct Holder {
    pub(super) kind: QuotaKind,
    pub(super) id: u32,
    /// The sum over its accounts.
    pub(super) usage: Usage,
    pub(super) limits: Limits,
    /// Where the limits are stored. Without a slot there are none.
    pub(super) slot: Option<LimitsSlot>,
    /// The number of its accounts.
    pub(super) accounts: u32,
    /// Whether a deadline differs from the stored one.
    pub(super) has_new_deadline: bool,
}

impl Limit {
    fn is_over_soft(self, amount: u64) -> bool {
        self.soft != 0 && amount > self.soft
    }

    /// Whether usage may not rise to `amount`.
    fn refuses<P: Platform>(self, amount: u64) -> bool {
        let is_overdue = || self.deadline != 0 && P::seconds() >= self.deadline;
        self.hard != 0 && amount > self.hard || self.is_over_soft(amount) && is_overdue()
    }

    /// Ends the grace time if `amount` is within the soft limit. Otherwise starts one of so many
    /// seconds, if `grace` is given and none is running. Returns whether the deadline has changed.
    pub(super) fn follow<P: Platform>(&mut self, amount: u64, grace: Option<u32>) -> bool {
        let deadline = match (self.is_over_soft(amount), self.deadline, grace) {
            (false, ..) => 0,
            (true, 0, Some(grace)) => P::seconds().saturating_add(grace.into()).max(1),
            (true, running, _) => running,
        };
        core::mem::replace(&mut self.deadline, deadline) != deadline
    }
}

impl Holder {
    pub(super) fn new(kind: QuotaKind, id: u32) -> Self {
        Self {
            kind,
            id,
            usage: Usage::default(),
            limits: Limits::default(),
            slot: None,
            accounts: 0,
            has_new_deadline: false,
        }
    }

    pub(super) fn quota(&self) -> Quota {
        let [space, inodes] = self.usage.amounts();
        Quota {
            space,
            inodes,
            limits: self.limits,
        }
    }

    /// Whether a limit forbids `change`. What a change does not raise is never refused.
    #[inline(always)]
    pub(super) fn refuses<P: Platform>(&self, change: Usage) -> bool {
        let [space, inodes] = self.usage.plus(change).amounts();
        change.sub_blocks > 0 && self.limits.space.refuses::<P>(space)
            || change.inodes > 0 && self.limits.inodes.refuses::<P>(inodes)
    }

    /// Starts or ends the grace times after a change of the usage. None starts without `grace`.
    /// Returns whether a deadline has changed.
    #[inline(always)]
    pub(super) fn follow_usage<P: Platform>(&mut self, grace: Option<Grace>) -> bool {
        let ([space, inodes], limits) = (self.usage.amounts(), &mut self.limits);
        let has_changed = limits.space.follow::<P>(space, grace.map(|it| it.space))
            | limits.inodes.follow::<P>(inodes, grace.map(|it| it.inodes));
        self.has_new_deadline |= has_changed;
        has_changed
    }
}
