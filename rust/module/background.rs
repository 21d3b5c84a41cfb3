// SPDX-License-Identifier: GPL-2.0

//! The module's part in the engine's background work.

#![forbid(unsafe_code)]

use crate::room::MappedFiles;
use crate::{device_change, errors, inodes, tails, SuperBlock};
use engine::{InodeNo, Maintainer, TailChange};

/// Runs one step of the background work. Returns whether there may be more.
pub(crate) fn step(sb: &SuperBlock) -> bool {
    let may_be_more = sb.data().engine().maintain(&MappedFiles(sb));
    device_change::background_step(sb) || may_be_more
}

impl Maintainer for MappedFiles<'_> {
    fn note_healed(&self, file: InodeNo) {
        vfs::trace::heal(self.0, file.0);
        self.0.log_error(format_args!(
            "inode {file} was damaged, and has been healed"
        ));
    }

    fn note_failure(&self, error: engine::Error) {
        errors::report(self.0, error);
    }

    fn pack(&self, file: InodeNo, generation: u32) {
        // The file may have been mapped again by now, which only its inode in memory knows.
        if let Ok(inode) = inodes::load(self.0, file, Some(generation)) {
            tails::change(&inode, TailChange::Pack);
        }
    }
}
