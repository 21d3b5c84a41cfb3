// SPDX-License-Identifier: GPL-2.0

//! Who may read a file, by its mode and those of the directories that lead to it.
//!
//! It errs on the safe side. Membership of a group counts for nothing, and an access control list
//! is taken to keep somebody out.

/// What decides who may read a file, or pass through a directory.
#[derive(Clone, Copy)]
pub(super) struct Permissions {
    pub(super) is_directory: bool,
    pub(super) mode: u16,
    pub(super) uid: u32,
    pub(super) has_acl: bool,
}

impl Permissions {
    pub(super) fn admit_everyone(self) -> bool {
        let needed = if self.is_directory { 0o111 } else { 0o444 };
        self.mode & needed == needed && !self.has_acl
    }
}

/// Who may read a file of a tree, or pass through a directory of it.
#[derive(Clone, Copy)]
pub(super) struct Readers {
    /// The user who owns the top of the tree.
    uid: u32,
    pub(super) everyone: bool,
    /// Whether that user may.
    pub(super) owner: bool,
    /// Whether the file belongs to that user.
    pub(super) is_owners: bool,
}

impl Readers {
    /// The readers of the `top` of a tree. `is_reachable` says whether everyone can get to it.
    pub(super) fn of_top(top: Permissions, is_reachable: bool) -> Self {
        Self {
            uid: top.uid,
            everyone: is_reachable && top.admit_everyone(),
            owner: true,
            is_owners: true,
        }
    }

    /// The readers of an `entry` of this directory. Owners can always give themselves access.
    pub(super) fn of_entry(self, entry: Permissions) -> Self {
        let is_owners = entry.uid == self.uid;
        Self {
            uid: self.uid,
            everyone: self.everyone && entry.admit_everyone(),
            owner: self.owner && (is_owners || self.uid == 0 || entry.admit_everyone()),
            is_owners,
        }
    }
}
