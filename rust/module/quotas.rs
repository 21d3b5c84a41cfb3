// SPDX-License-Identifier: GPL-2.0

//! Quotas: the mount options, and `quotactl`.

#![forbid(unsafe_code)]

use crate::convert::errno;
use crate::exclusive::exclusively;
use crate::{call, Grainfs, SuperBlock};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use engine::{Limit, Quota, QuotaKind};
use vfs::prelude::*;
use vfs::{LimitChanges, MountContext, QuotaType, Resource};

/// The file that `/proc/mounts` names for the quotas of users and groups. For a type of filesystem
/// that they do not know, `repquota` and `quotaon` first open such a file. They never read it.
const STAND_IN: &CStr = c"/sys/fs/grainfs/.quota_file";

/// Which kinds of quota a mount has been asked to enforce, in the order of [`QuotaKind::ALL`].
#[derive(Default)]
pub(crate) struct Setting([AtomicBool; 3]);

impl Setting {
    /// The mount options that have been given. The quota tools take a file only from the spellings
    /// that are used here.
    pub(crate) fn options(
        &self,
    ) -> impl Iterator<Item = (&'static CStr, Option<&'static CStr>)> + '_ {
        let spellings = [
            (c"quota", Some(STAND_IN)),
            (c"grpquota", Some(STAND_IN)),
            (c"prjquota", None),
        ];
        let given = spellings.into_iter().zip(&self.0);
        given.filter_map(|(option, is_given)| is_given.load(Relaxed).then_some(option))
    }
}

/// Whether `value` is what `/proc/mounts` shows for the file of a quota.
pub(crate) fn is_stand_in(value: &[u8]) -> bool {
    value == STAND_IN.to_bytes()
}

impl Grainfs {
    /// Enforces the kinds of quota that are `wanted`, and stops enforcing those that are not. Usage
    /// is first counted if it never has been, which waits for a mount that `is_writable`. A kind
    /// that does not change stays as `quotaon` or `quotaoff` has left it.
    #[inline(never)]
    pub(crate) fn set_quotas(
        &self,
        context: &MountContext,
        wanted: [Option<bool>; 3],
        is_writable: bool,
    ) -> Result {
        let mut settings = self.quotas.0.each_ref().map(|it| it.load(Relaxed));
        let before = settings;
        for (setting, wanted) in settings.iter_mut().zip(wanted) {
            *setting = wanted.unwrap_or(*setting);
        }
        let starts = is_writable && settings.contains(&true) && !self.engine().has_quotas();
        if starts {
            exclusively(self, &mut |engine| engine.enable_quotas())?.map_err(|error| {
                context.log_error(format_args!("cannot count the usage for quotas: {error}"));
                errno(error)
            })?;
        }
        let changes = settings.into_iter().zip(before).zip(&self.quotas.0);
        for (kind, ((setting, before), stored)) in QuotaKind::ALL.into_iter().zip(changes) {
            stored.store(setting, Relaxed);
            if starts || setting != before {
                // Without usage there is nothing to enforce yet.
                _ = self.engine().enforce_quotas(kind, setting);
            }
        }
        Ok(())
    }
}

fn kind_of(kind: QuotaType) -> QuotaKind {
    match kind {
        QuotaType::User => QuotaKind::User,
        QuotaType::Group => QuotaKind::Group,
        QuotaType::Project => QuotaKind::Project,
    }
}

fn resources(quota: Quota) -> [Resource; 2] {
    let limits = quota.limits;
    [(quota.space, limits.space), (quota.inodes, limits.inodes)].map(|(used, limit)| Resource {
        used,
        soft: limit.soft,
        hard: limit.hard,
        deadline: limit.deadline,
    })
}

/// Makes `changes` to `limit`. As on ext4, new limits without a deadline restart the grace time.
fn change_limit(limit: &mut Limit, changes: LimitChanges) {
    let restarts = changes.soft.or(changes.hard).map(|_| 0);
    limit.soft = changes.soft.unwrap_or(limit.soft);
    limit.hard = changes.hard.unwrap_or(limit.hard);
    limit.deadline = changes.deadline.or(restarts).unwrap_or(limit.deadline);
}

impl vfs::QuotaOperations for Grainfs {
    fn has_quotas(sb: &SuperBlock) -> bool {
        sb.data().engine().has_quotas()
    }

    fn quota_rules(sb: &SuperBlock, kind: QuotaType) -> Result<(bool, [u32; 2])> {
        call(sb, |engine| {
            let grace = engine.grace(kind_of(kind))?;
            Ok((
                engine.enforces_quotas(kind_of(kind)),
                [grace.space, grace.inodes],
            ))
        })
    }

    fn enforce_quotas(sb: &SuperBlock, kind: QuotaType, is_enforced: bool) -> Result {
        call(sb, |engine| {
            engine.enforce_quotas(kind_of(kind), is_enforced)
        })
    }

    fn set_grace(sb: &SuperBlock, kind: QuotaType, [space, inodes]: [Option<u32>; 2]) -> Result {
        call(sb, |engine| {
            engine.set_grace(kind_of(kind), &|grace| {
                grace.space = space.unwrap_or(grace.space);
                grace.inodes = inodes.unwrap_or(grace.inodes);
            })
        })
    }

    fn quota(sb: &SuperBlock, kind: QuotaType, id: u32) -> Result<[Resource; 2]> {
        call(sb, |engine| engine.quota(kind_of(kind), id)).map(resources)
    }

    fn next_quota(
        sb: &SuperBlock,
        kind: QuotaType,
        from: u32,
    ) -> Result<Option<(u32, [Resource; 2])>> {
        let found = call(sb, |engine| engine.next_quota(kind_of(kind), from))?;
        Ok(found.map(|(id, quota)| (id, resources(quota))))
    }

    fn set_limits(sb: &SuperBlock, kind: QuotaType, id: u32, changes: [LimitChanges; 2]) -> Result {
        call(sb, |engine| {
            engine.set_limits(kind_of(kind), id, &|limits| {
                let each = limits.each().into_iter().zip(changes);
                each.for_each(|(limit, changes)| change_limit(limit, changes));
            })
        })
    }
}
