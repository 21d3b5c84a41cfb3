// SPDX-License-Identifier: GPL-2.0

//! Quotas: the usage and the limits of users, groups and projects.
//!
//! The whole quota table is read at a mount, into a [`Ledger`]. A transaction that changes what a
//! file takes [posts](posting) that to the ledger, which checks the limits, and stages the
//! account's cell for its lane. So usage commits with the change that causes it.
//!
//! All else that changes the table is a transaction of its own, under the lock of the
//! [editor](editing): opening an account, and storing limits, deadlines and grace times.

mod editing;
mod holder;
mod ledger;
mod posting;

pub use editing::OpenAccount;
pub use holder::Quota;
pub(super) use ledger::Posting;
pub use posting::Enforcement;

use super::Store;
use crate::format::{
    AccountSlot, Grace, LimitsSlot, Owner, QuotaContents, QuotaKind, QuotaRoot, Usage, View,
};
use crate::journal::Device;
use crate::platform::{LockClass, Mutex, Platform, Vector};
use crate::Result;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use editing::Editor;
use ledger::Ledger;

/// What a count of the files calls with the owner and the usage of each.
pub(crate) type Report<'a> = &'a mut dyn FnMut(Owner, Usage) -> Result;

/// The quota table in memory.
pub struct QuotaTable<P: Platform> {
    editor: P::Mutex<Editor<P>>,
    ledger: P::Mutex<Ledger<P>>,
    /// Whether a deadline has changed in the ledger, and not yet on the medium.
    has_new_deadlines: AtomicBool,
}

impl<P: Platform> QuotaTable<P> {
    /// Reads the table of `device`.
    #[inline(never)]
    pub(super) fn load(device: &Device<P>, root: QuotaRoot) -> Result<Self> {
        let lanes = device.volume().superblock.lanes();
        let (mut editor, mut ledger) = (Editor::<P>::new(root)?, Ledger::new(lanes, root.grace)?);
        for block in root.blocks(device) {
            let block = block?;
            for address in block.slots(lanes).map(|slot| slot.start) {
                let is_used = match block.contents {
                    QuotaContents::Accounts => ledger.load_account(device, AccountSlot(address)),
                    QuotaContents::Limits => ledger.load_limits(device, LimitsSlot(address)),
                }?;
                if !is_used {
                    editor.empty_slots(block.contents).push(address)?;
                }
            }
            P::relax();
        }
        if root.is_counted {
            ledger.end_needless_grace();
        }
        Ok(Self {
            editor: Mutex::new(editor, LockClass::QuotaEditor)?,
            ledger: Mutex::new(ledger, LockClass::Quotas)?,
            has_new_deadlines: false.into(),
        })
    }
}

/// The quotas of a [`Store`].
pub struct Quotas<'a, P: Platform> {
    store: &'a Store<P>,
    table: &'a QuotaTable<P>,
}

impl<P: Platform> Store<P> {
    /// Its quotas, if it keeps them.
    #[inline(always)]
    pub fn quotas(&self) -> Option<Quotas<'_, P>> {
        let table = self.quotas.first()?;
        Some(Quotas { store: self, table })
    }
}

impl<P: Platform> Quotas<'_, P> {
    /// The usage and the limits of `id`.
    pub fn get(&self, kind: QuotaKind, id: u32) -> Quota {
        self.table.ledger.lock().quota(kind, id)
    }

    /// The lowest id from `from` on that has usage or limits, with those.
    pub fn next(&self, kind: QuotaKind, from: u32) -> Option<(u32, Quota)> {
        self.table.ledger.lock().next_quota(kind, from)
    }

    /// The grace times of `kind`.
    pub fn grace(&self, kind: QuotaKind) -> Grace {
        self.table.ledger.lock().rules(kind).grace
    }

    /// Whether the limits of `kind` are enforced.
    pub fn is_enforced(&self, kind: QuotaKind) -> bool {
        self.table.ledger.lock().rules(kind).is_enforced
    }

    /// Sets whether the limits of `kind` are enforced. That is not stored, and starts as false.
    pub fn set_enforced(&self, kind: QuotaKind, is_enforced: bool) {
        self.table.ledger.lock().rules(kind).is_enforced = is_enforced;
    }

    /// Whether [`Self::save_deadlines`] has work.
    #[inline(always)]
    pub fn has_new_deadlines(&self) -> bool {
        self.table.has_new_deadlines.load(Relaxed)
    }
}
