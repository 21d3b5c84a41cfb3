// SPDX-License-Identifier: GPL-2.0

//! The project of a file.

use super::File;
use crate::format::{Body, Entries, Extents, FileKind, Project, Timestamp};
use crate::platform::Platform;
use crate::store::tree;
use crate::{Error, Result};

impl<P: Platform> File<'_, P> {
    /// Gives a regular file or a directory a `project`. Its field takes room from the root of the
    /// file's tree, which may have to move down into a node.
    #[inline(never)]
    pub(crate) fn set_project(&mut self, project: Project, now: Timestamp) -> Result {
        match self.inode.kind() {
            FileKind::Directory => {}
            FileKind::Regular if !project.is_inherited => {}
            _ => return Err(Error::Unsupported),
        }
        (self.inode.project, self.inode.hands_on_project) = (project.id, project.is_inherited);
        self.inode.changed = now;
        let _account = self.store().open_account(self.inode.owner())?;
        let mut transaction = self.begin_on_any_lane()?;
        self.with_account(|inode, account| match &mut inode.body {
            Body::Regular(root) => tree::fit_root::<Extents, P>(&mut transaction, account, root),
            Body::Directory(directory) => {
                tree::fit_root::<Entries, P>(&mut transaction, account, &mut directory.entries)
            }
            Body::Symlink(_) | Body::Special { .. } => Ok(()),
        })?;
        self.commit(transaction)
    }

    /// The project that a new file in this directory joins.
    pub(crate) fn project_for_new_files(&self) -> u32 {
        match self.inode.hands_on_project {
            true => self.inode.project,
            false => 0,
        }
    }

    /// Fails if this directory takes only files of its own project, and `file` is of another.
    pub(crate) fn check_same_project(&self, file: &Self) -> Result {
        match self.inode.hands_on_project && self.inode.project != file.inode.project {
            true => Err(Error::OtherProject),
            false => Ok(()),
        }
    }
}
