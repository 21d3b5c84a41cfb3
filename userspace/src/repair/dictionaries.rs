// SPDX-License-Identifier: GPL-2.0

//! Counting the users of each dictionary again.

use super::files::Files;
use super::losses::Lost;
use super::Site;
use grainfs_engine::format::DictionaryRole;
use grainfs_engine::{InodeNo, Result};
use std::collections::{BTreeMap, BTreeSet};

/// Gives each dictionary that is kept its count of users. The users of one that is lost stop naming
/// it, so that another inode can take its number, and a chunk that needs it then gives an error.
pub(super) fn recount(site: &Site<'_>, files: &mut Files) -> Result {
    let (mut counts, mut users) = (BTreeMap::<InodeNo, u64>::new(), Vec::new());
    for (number, outline) in files.inodes.iter() {
        counts.extend(outline.is_dictionary.then_some((number, 0)));
        users.extend(outline.uses_dictionary.then_some(number));
    }
    let mut bereft = BTreeSet::new();
    for user in users {
        files.inodes.edit(site.view, user, |inode| {
            match inode.dictionary().and_then(|it| counts.get_mut(&it)) {
                Some(count) => *count += 1,
                None => {
                    inode.role = DictionaryRole::None;
                    bereft.insert(user);
                }
            }
        })?;
    }
    for file in files
        .need_dictionary
        .iter()
        .filter(|it| bereft.contains(it))
    {
        files.losses.insert((*file, Lost::Contents));
    }
    counts.into_iter().try_for_each(|(number, users)| {
        let role = DictionaryRole::Dictionary { users };
        files
            .inodes
            .edit(site.view, number, |inode| inode.role = role)
    })
}
