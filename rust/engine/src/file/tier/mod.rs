// SPDX-License-Identifier: GPL-2.0

//! What the files of a filesystem with a data device tell the mover.
//!
//! Every write lands in the persistent memory. The mover sends cold contents out, and whatever must
//! change a part of a moved block brings that block back first. The mover holds no inode's lock
//! while it writes to the data device.

mod backlog;
pub(crate) mod heat_table;
pub(crate) mod mapped;
pub(crate) mod read_history;

use crate::format::{InodeNo, Placement, Superblock, BLOCK};
use crate::platform::Platform;
use crate::store::data::extents::GROUP_WINDOW;
use crate::Result;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;
use heat_table::HeatTable;
use mapped::Mapped;
use read_history::ReadHistory;

/// A file of up to this size is small: it goes out whole, and is read with its neighbours.
pub(crate) const SMALL_FILE: u64 = GROUP_WINDOW as u64 * BLOCK;

/// How short of space the persistent memory is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Urgency {
    /// Hot files and tiny ones stay in the persistent memory.
    Ordinary,
    /// Hot files and tiny ones go to the data device too, after the others.
    LowOnSpace,
}

/// How the files have been used, and which of them are mapped.
pub(crate) struct Tier<P: Platform> {
    pub(crate) heat_table: HeatTable<P>,
    pub(crate) mapped: Mapped<P>,
    pub(crate) read_history: ReadHistory<P>,
    /// See [`crate::MoverOptions::group_writes`].
    pub(crate) group_writes: AtomicBool,
}

impl<P: Platform> Tier<P> {
    #[inline(never)]
    pub(crate) fn new(superblock: &Superblock) -> Result<Self> {
        let (heat_table, mapped) = (HeatTable::new(superblock)?, Mapped::new()?);
        Ok(Self {
            heat_table,
            mapped,
            read_history: ReadHistory::new(superblock)?,
            group_writes: true.into(),
        })
    }

    pub(crate) fn groups_writes(&self) -> bool {
        self.group_writes.load(Relaxed)
    }

    /// Lets the mover have `file`, which is no longer mapped.
    pub(crate) fn note_unmapped(&self, file: InodeNo) {
        if let Some(range) = self.mapped.remove(file) {
            self.heat_table.note_arrival(file, range, Placement::Auto);
        }
    }

    /// Drops all records of `file`, which has been deleted.
    #[inline(never)]
    pub(crate) fn forget(&self, file: InodeNo) {
        self.heat_table.take(file);
        self.heat_table.backlog.forget(file);
        self.mapped.remove(file);
    }
}
