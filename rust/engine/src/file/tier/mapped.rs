// SPDX-License-Identifier: GPL-2.0

//! The files of which a block may be mapped, and which the mover must therefore leave alone.
//!
//! A file is added, and is looked for, under its inode's lock.

use crate::format::InodeNo;
use crate::platform::{LockClass, Mutex, Platform, Vector};
use crate::Result;

/// The inode numbers of the files that may be mapped, in ascending order.
pub(crate) struct Mapped<P: Platform>(P::Mutex<P::Vector<InodeNo>>);

impl<P: Platform> Mapped<P> {
    pub(crate) fn new() -> Result<Self> {
        Mutex::new(Vector::with_capacity(0)?, LockClass::HeatTable).map(Self)
    }

    #[inline(never)]
    pub(crate) fn add(&self, file: InodeNo) -> Result {
        let mut files = self.0.lock();
        if let Err(at) = files.binary_search(&file) {
            files.push(file)?;
            let last = files.len() - 1;
            files.copy_within(at..last, at + 1);
            files
                .iter_mut()
                .skip(at)
                .take(1)
                .for_each(|place| *place = file);
        }
        Ok(())
    }

    pub(crate) fn remove(&self, file: InodeNo) {
        let mut files = self.0.lock();
        if let Ok(at) = files.binary_search(&file) {
            files.copy_within(at + 1.., at);
            files.pop();
        }
    }

    pub(crate) fn contains(&self, file: InodeNo) -> bool {
        self.next(file) == Some(file)
    }

    /// The mapped file with the lowest number at or after `from`.
    pub(crate) fn next(&self, from: InodeNo) -> Option<InodeNo> {
        let files = self.0.lock();
        files
            .get(files.partition_point(|&file| file < from))
            .copied()
    }
}
