// SPDX-License-Identifier: GPL-2.0

//! Making room in an inode's body for its extra fields: its project, its level of compression and
//! its dictionary. Inline bytes give way first, and then the root of the inode's tree.

use super::File;
use crate::format::{Body, Entries, Extents, FileOffset, Inline, Inode};
use crate::platform::Platform;
use crate::store::{tree, Priority, Transaction};
use crate::Result;

impl<'a, P: Platform> File<'a, P> {
    /// Moves the inline bytes to the map, in a transaction of its own, unless they will still fit
    /// beside the root after `change` has set extra fields.
    #[inline(never)]
    pub(crate) fn prepare_fields(&mut self, change: &dyn Fn(&mut Inode)) -> Result {
        if self.inode.inline == Inline::NONE || self.would_fit(change) {
            return Ok(());
        }
        match self.has_inline_end() {
            true => self.spill(Priority::Contents),
            false => self.spill_into_chunk(FileOffset(0)),
        }
    }

    #[inline(never)]
    fn would_fit(&self, change: &dyn Fn(&mut Inode)) -> bool {
        let mut inode = self.inode;
        change(&mut inode);
        let Body::Regular(root) = inode.body else {
            return true;
        };
        // A map that has a range must always be able to point to a node.
        let least = usize::from(inode.size_in_map() > 0) * Extents::ITEM_BYTES;
        inode.root_room_beside(inode.inline) >= Some(root.items().len().max(least))
    }

    /// Moves the root in the body down into a node, if new extra fields have taken its room.
    #[inline(never)]
    pub(crate) fn fit_root(&mut self, transaction: &mut Transaction<'a, P>) -> Result {
        self.with_account(|inode, account| match &mut inode.body {
            Body::Regular(root) => tree::fit_root::<Extents, P>(transaction, account, root),
            Body::Directory(directory) => {
                tree::fit_root::<Entries, P>(transaction, account, &mut directory.entries)
            }
            Body::Symlink(_) | Body::Special { .. } => Ok(()),
        })
    }
}
