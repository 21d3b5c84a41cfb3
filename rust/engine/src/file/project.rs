// SPDX-License-Identifier: GPL-2.0

//! The project of a file.

use super::File;
use crate::format::{FileKind, Inode, Project, Timestamp};
use crate::platform::Platform;
use crate::{Error, Result};

impl<P: Platform> File<'_, P> {
    /// Gives a regular file or a directory a `project`.
    #[inline(never)]
    pub(crate) fn set_project(&mut self, project: Project, now: Timestamp) -> Result {
        match self.inode.kind() {
            FileKind::Directory => {}
            FileKind::Regular if !project.is_inherited => {}
            _ => return Err(Error::Unsupported),
        }
        let set =
            |it: &mut Inode| (it.project, it.hands_on_project) = (project.id, project.is_inherited);
        self.prepare_fields(&set)?;
        set(&mut self.inode);
        self.inode.changed = now;
        let _account = self.store().open_account(self.inode.owner())?;
        let mut transaction = self.begin_on_any_lane()?;
        self.fit_root(&mut transaction)?;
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
