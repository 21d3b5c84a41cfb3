// SPDX-License-Identifier: GPL-2.0

//! Quotas and projects.

use super::Filesystem;
use crate::file::File;
use crate::format::{Grace, InodeNo, Limits, Owner, Project, QuotaKind, Timestamp, Usage};
use crate::inode::walk::Walk;
use crate::inode::Changes;
use crate::platform::Platform;
use crate::stack::apart;
use crate::store::quota::{OpenAccount, Quota, Quotas, Report};
use crate::{Error, Result};

impl<P: Platform> Filesystem<P> {
    /// Whether usage is being counted. It then is for users, groups and projects alike.
    pub fn has_quotas(&self) -> bool {
        self.store().quotas().is_some()
    }

    /// Starts to count usage, if it is not being counted, which reads every inode. From then on it
    /// is counted in every mount. No limit is enforced until [`Self::enforce_quotas`].
    #[inline(never)]
    pub fn enable_quotas(&mut self) -> Result {
        if self.has_quotas() {
            return Ok(());
        }
        self.files().check_writable()?;
        self.store_mut().begin_quotas()?;
        let counted = self.retry_with_space(1, || {
            self.store()
                .count_quotas(&|report| self.report_usage(report))
        });
        counted.inspect_err(|_| self.store_mut().abandon_quotas())
    }

    /// Calls `report` with the owner and the usage of each file.
    #[inline(never)]
    fn report_usage(&self, report: Report<'_>) -> Result {
        let usage = |it: &File<'_, P>| {
            let usage = (it.inode.owner(), Usage::of_file(it.inode.sub_blocks));
            Ok((!it.inode.is_holder()).then_some(usage))
        };
        let mut walk = Walk::default();
        Self::repeat(|| {
            let Some(file) = self.files().inodes.next_number(&mut walk)? else {
                return Ok(false);
            };
            match apart(|| self.files().with_shared(file, usage))? {
                Some((owner, usage)) => report(owner, usage).map(|()| true),
                None => Ok(true),
            }
        })
    }

    /// Stops counting usage, and forgets all limits and grace times. Files keep their projects.
    pub fn disable_quotas(&mut self) -> Result {
        self.store_mut().end_quotas()
    }

    fn quotas(&self) -> Result<Quotas<'_, P>> {
        self.store().quotas().ok_or(Error::Unsupported)
    }

    /// Sets whether the limits of `kind` are enforced, until the filesystem is closed.
    pub fn enforce_quotas(&self, kind: QuotaKind, is_enforced: bool) -> Result {
        self.quotas().map(|it| it.set_enforced(kind, is_enforced))
    }

    /// Whether the limits of `kind` are enforced.
    pub fn enforces_quotas(&self, kind: QuotaKind) -> bool {
        self.quotas().is_ok_and(|quotas| quotas.is_enforced(kind))
    }

    /// The usage and the limits of the user, group or project `id`.
    pub fn quota(&self, kind: QuotaKind, id: u32) -> Result<Quota> {
        self.quotas().map(|quotas| quotas.get(kind, id))
    }

    /// The lowest id from `from` on that has usage or limits, with those.
    pub fn next_quota(&self, kind: QuotaKind, from: u32) -> Result<Option<(u32, Quota)>> {
        self.quotas().map(|quotas| quotas.next(kind, from))
    }

    /// Lets `change`, which may be called more than once, alter the limits of `id`. If usage is
    /// then above a soft limit whose deadline is 0, its grace time starts.
    pub fn set_limits(&self, kind: QuotaKind, id: u32, change: &dyn Fn(&mut Limits)) -> Result {
        let quotas = self.quotas()?;
        self.retry_with_space(1, || quotas.set_limits(kind, id, change))
    }

    /// The grace times of `kind`.
    pub fn grace(&self, kind: QuotaKind) -> Result<Grace> {
        self.quotas().map(|quotas| quotas.grace(kind))
    }

    /// Lets `change` alter the grace times of `kind`.
    pub fn set_grace(&self, kind: QuotaKind, change: &dyn Fn(&mut Grace)) -> Result {
        self.quotas()?.set_grace(kind, change)
    }

    /// Whether a grace time has started or ended, and [`Self::save_deadlines`] has yet to store it.
    #[inline(always)]
    pub(super) fn has_new_deadlines(&self) -> bool {
        (self.store().quotas()).is_some_and(|quotas| quotas.has_new_deadlines())
    }

    /// Stores the deadlines of grace times that have started or ended. Returns whether there were
    /// any.
    pub(super) fn save_deadlines(&self) -> Result<bool> {
        if !self.has_new_deadlines() || self.files().check_writable().is_err() {
            return Ok(false);
        }
        self.quotas()?.save_deadlines().map(|()| true)
    }

    /// Opens the account that `file` will count against after `changes`, if they give it a new
    /// owner. The caller keeps others from changing the owner meanwhile.
    #[inline(always)]
    pub(super) fn account_after(
        &self,
        file: InodeNo,
        changes: &Changes,
    ) -> Result<Option<OpenAccount<'_, P>>> {
        if changes.uid.or(changes.gid).is_none() || !self.has_quotas() {
            return Ok(None);
        }
        apart(|| {
            let owner = self.files().with_shared(file, |it| Ok(it.inode.owner()))?;
            let owner = Owner {
                uid: changes.uid.unwrap_or(owner.uid),
                gid: changes.gid.unwrap_or(owner.gid),
                ..owner
            };
            self.retry_with_space(1, || self.store().open_account(owner))
        })
    }

    /// The project of `file`.
    pub fn project(&self, file: InodeNo) -> Result<Project> {
        self.files().with_shared(file, |it| Ok(it.inode.project()))
    }

    /// Gives a regular file or a directory a `project`, and the change time `now`. What is in a
    /// directory stays in its own projects.
    pub fn set_project(&self, file: InodeNo, project: Project, now: Timestamp) -> Result {
        self.change(file, 1, |file| file.set_project(project, now))
    }
}
