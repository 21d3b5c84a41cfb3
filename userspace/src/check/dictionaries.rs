// SPDX-License-Identifier: GPL-2.0

//! Checking each dictionary's count of users against the inodes that name it.

use super::Report;
use grainfs_engine::format::{DictionaryRole, Inode};
use grainfs_engine::platform::Platform;
use grainfs_engine::{Filesystem, InodeNo};
use std::collections::BTreeMap;

#[derive(Default)]
pub(super) struct Users {
    /// The count that each dictionary has.
    recorded: BTreeMap<InodeNo, u64>,
    /// How many inodes name each number as their dictionary.
    found: BTreeMap<InodeNo, u64>,
}

impl Users {
    pub(super) fn add(&mut self, inode: &Inode) {
        match inode.role {
            DictionaryRole::None => {}
            DictionaryRole::User(dictionary) => *self.found.entry(dictionary).or_default() += 1,
            DictionaryRole::Dictionary { users } => _ = self.recorded.insert(inode.number, users),
        }
    }

    pub(super) fn check<P: Platform>(mut self, filesystem: &Filesystem<P>, report: &mut Report) {
        let listed = report.note(filesystem.dictionaries());
        for (number, recorded) in self.recorded {
            let found = self.found.remove(&number).unwrap_or(0);
            report.compare(
                format_args!("the count of users of dictionary {number}"),
                recorded,
                found,
            );
            if recorded > 0 && listed.as_ref().is_some_and(|it| !it.contains(&number)) {
                report.problem(format_args!("no list leads to dictionary {number}"));
            }
        }
        for (number, users) in self.found {
            report.problem(format_args!(
                "{users} files use inode {number}, which is no dictionary"
            ));
        }
    }
}
