// SPDX-License-Identifier: GPL-2.0

//! The files of which a block may be mapped, and which the mover must therefore leave alone.
//!
//! A file is added, and is looked for, under its inode's lock.

use crate::file::sorted_set::SortedSet;
use crate::format::InodeNo;
use crate::platform::{LockClass, Mutex, Platform};
use crate::Result;

/// The inode numbers of the files that may be mapped.
pub(crate) struct Mapped<P: Platform>(P::Mutex<SortedSet<P, InodeNo>>);

impl<P: Platform> Mapped<P> {
    pub(crate) fn new() -> Result<Self> {
        Mutex::new(SortedSet::new()?, LockClass::HeatTable).map(Self)
    }

    #[inline(never)]
    pub(crate) fn add(&self, file: InodeNo) -> Result {
        self.0.lock().insert(file)
    }

    pub(crate) fn remove(&self, file: InodeNo) {
        self.0.lock().remove(file);
    }

    pub(crate) fn contains(&self, file: InodeNo) -> bool {
        self.next(file) == Some(file)
    }

    /// The mapped file with the lowest number at or after `from`.
    pub(crate) fn next(&self, from: InodeNo) -> Option<InodeNo> {
        self.0.lock().first_from(from)
    }
}
