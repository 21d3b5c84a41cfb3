// SPDX-License-Identifier: GPL-2.0

//! Counting a file against the quotas of its owner.
//!
//! Every change of a file ends by staging its inode. So that is the one place where usage changes:
//! by the difference between the inode as it was loaded and as it is staged.
//!
//! Shared contents count in full against each file that refers to them, so a holder counts for
//! nothing.

use super::stat_cache::Stat;
use super::LoadedInode;
use crate::format::Usage;
use crate::platform::Platform;
use crate::store::quota::Enforcement;
use crate::store::Transaction;
use crate::Result;

impl LoadedInode {
    /// Lets the changes of this file pass the limits of its quotas. That is for work which frees
    /// space or only rearranges it, and for work that a call has been promised.
    #[inline(always)]
    pub(crate) fn ignore_limits(&mut self) {
        self.enforcement = Enforcement::None;
    }

    /// Holds the changes of this file to the limits of its quotas, whatever the caller's privileges.
    /// That is for work which its owner has asked for, and which root can come to do.
    pub(crate) fn insist_on_limits(&mut self) {
        self.enforcement = Enforcement::Always;
    }

    /// What the file counts for so far.
    fn charged(&self) -> Usage {
        match self.shown {
            Stat::OF_NEW_INODE => Usage::default(),
            shown => Usage::of_file(shown.sub_blocks()),
        }
    }

    /// Whether the file takes something else than it counts for, or has a new owner.
    #[inline(always)]
    pub(super) fn has_new_usage(&self) -> bool {
        self.shown.sub_blocks() != self.inode.sub_blocks || self.charged_to != self.inode.owner()
    }

    /// Has `transaction` count the file as it is now.
    #[inline(never)]
    pub(super) fn charge<P: Platform>(&mut self, transaction: &mut Transaction<'_, P>) -> Result {
        if self.inode.is_holder() {
            return Ok(());
        }
        let (owner, usage) = (self.inode.owner(), Usage::of_file(self.inode.sub_blocks));
        if owner == self.charged_to || self.shown == Stat::OF_NEW_INODE {
            let enforcement = match transaction.is_limited() {
                true => self.enforcement,
                false => Enforcement::None,
            };
            return transaction.charge(owner, usage.plus(self.charged().negated()), enforcement);
        }
        transaction.transfer((self.charged_to, self.charged()), (owner, usage))?;
        self.charged_to = owner;
        Ok(())
    }

    /// Has `transaction`, which frees the inode, stop counting the file.
    pub(crate) fn discharge<P: Platform>(&self, transaction: &mut Transaction<'_, P>) -> Result {
        match transaction.has_quotas() && !self.inode.is_holder() {
            true => {
                transaction.charge(self.charged_to, self.charged().negated(), Enforcement::None)
            }
            false => Ok(()),
        }
    }
}
