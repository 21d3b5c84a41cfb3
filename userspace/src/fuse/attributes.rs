// SPDX-License-Identifier: GPL-2.0

//! Checking and changing the attributes of a file.

use super::convert::timestamp;
use super::served::{forbid, Result, Served, PROTECTING};
use crate::acl::{self, Acl};
use crate::host::now;
use fuser::{AccessFlags, Errno, SetAttr, TimeOrNow};
use grainfs_engine::format::Flags;
use grainfs_engine::{Attributes, Changes, FileKind, InodeNo, XattrChange, XattrName};

/// The age in seconds at which `relatime` renews an access time that is later than the last change.
const STALE_ACCESS: i64 = 24 * 60 * 60;

/// Whether `wanted` only sets the times to the present, which an append-only file allows.
fn is_touch(wanted: &SetAttr) -> bool {
    let is_chosen = |time| matches!(time, Some(TimeOrNow::SpecificTime(_)));
    let changes_owner = wanted.uid.is_some() || wanted.gid.is_some();
    let changes_more = wanted.mode.is_some() || wanted.size.is_some() || changes_owner;
    !changes_more && !is_chosen(wanted.atime) && !is_chosen(wanted.mtime)
}

impl Served {
    /// Answers `access` as for root. The kernel asks only if it does not check permissions itself.
    pub fn check_access(&self, file: InodeNo, wanted: AccessFlags) -> Result {
        let file = self.filesystem.attributes(file)?;
        let is_executable = file.kind == FileKind::Directory || file.permissions & 0o111 != 0;
        if wanted.contains(AccessFlags::X_OK) && !is_executable {
            return Err(Errno::EACCES.into());
        }
        if wanted.contains(AccessFlags::W_OK) {
            forbid(&file, Flags::IMMUTABLE)?;
        }
        Ok(())
    }

    pub fn change(&self, file: InodeNo, wanted: &SetAttr) -> Result<Attributes> {
        let before = self.filesystem.attributes(file)?;
        forbid(
            &before,
            if is_touch(wanted) {
                Flags::IMMUTABLE
            } else {
                PROTECTING
            },
        )?;
        let now = now();
        let changes = Changes {
            permissions: wanted.mode.map(|mode| mode.bits()),
            uid: wanted.uid,
            gid: wanted.gid,
            size: wanted.size,
            accessed: wanted.atime.map(timestamp),
            modified: wanted.mtime.map(timestamp).or(wanted.size.map(|_| now)),
            changed: Some(now),
            flags: None,
        };
        let acl = match changes.permissions.filter(|_| before.has_xattrs) {
            Some(mode) => Acl::of(&self.filesystem, file, acl::ACCESS)?.map(|acl| (acl, mode)),
            None => None,
        };
        let Some((mut acl, mode)) = acl else {
            return Ok(self.filesystem.set_attributes(file, &changes)?);
        };
        // The ACL and the mode change in one transaction, which cannot include a size.
        acl.set_mode(mode);
        let change = XattrChange {
            name: XattrName::new(acl::ACCESS)?,
            value: Some(&acl.encode()),
            exists: None,
        };
        let after = self.filesystem.set_xattr(
            file,
            change,
            &Changes {
                size: None,
                ..changes
            },
        )?;
        match changes.size {
            Some(_) => Ok(self.filesystem.set_attributes(file, &changes)?),
            None => Ok(after),
        }
    }

    /// Records that `file` has been read, by the rules of `relatime`.
    pub fn note_access(&self, file: InodeNo) {
        if self.options.is_read_only || !self.options.records_access {
            return;
        }
        let now = now();
        let is_due = |file: Attributes| {
            let is_stale = now.seconds() - file.accessed.seconds() >= STALE_ACCESS;
            let is_behind = file.accessed <= file.modified || file.accessed <= file.changed;
            file.flags.0 & Flags::NO_ATIME == 0 && (is_stale || is_behind)
        };
        if self.filesystem.attributes(file).is_ok_and(is_due) {
            // A time that cannot be recorded is no reason to fail the read.
            _ = self.filesystem.set_accessed(file, now);
        }
    }
}
