// SPDX-License-Identifier: GPL-2.0

//! What only the inode of a holder has.

use super::{Body, Inode};
use crate::format::{FileOffset, InodeNo, Timestamp};

/// One of the two files for which a holder was made. If either is left as the only one to use the
/// holder, it takes the contents back.
///
/// This is only a hint. The file may have been deleted since, and its number used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Founder {
    /// The file.
    pub file: InodeNo,
    /// The offset in the file at which the holder's contents started.
    pub start: FileOffset,
}

impl Inode {
    /// Whether its contents are those that other files share.
    #[inline(always)]
    pub fn is_holder(&self) -> bool {
        self.is_nameless && matches!(self.body, Body::Regular(_))
    }

    /// Whether it is the top directory of a snapshot that has yet to get its name.
    #[inline(always)]
    pub fn is_unfinished_snapshot(&self) -> bool {
        self.is_nameless && matches!(self.body, Body::Directory(_))
    }

    /// The founders of a holder. Nothing shows a holder's times, so these are stored in their
    /// place, where they take no room from the root of its map.
    pub fn founders(&self) -> [Founder; 2] {
        [(self.modified, self.changed), (self.accessed, self.born)].map(|(file, start)| Founder {
            file: InodeNo(file.0 as u64),
            start: FileOffset(start.0 as u64),
        })
    }

    /// Sets the [founders](Self::founders) of a holder.
    pub fn set_founders(&mut self, founders: [Founder; 2]) {
        let as_times = |it: Founder| (Timestamp(it.file.0 as i64), Timestamp(it.start.0 as i64));
        [(self.modified, self.changed), (self.accessed, self.born)] = founders.map(as_times);
    }
}
