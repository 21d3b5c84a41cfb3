// SPDX-License-Identifier: GPL-2.0

//! The files of which a block may be mapped, and which the mover must therefore leave alone.
//!
//! A file is added, and is looked for, under its inode's lock. Once the mover has met a mapped
//! file, the file's range waits here and not in the heat table, so that later batches do not meet
//! it again.

use crate::format::{FileOffset, InodeNo};
use crate::platform::{LockClass, Mutex, Platform};
use crate::sorted_set::SortedSet;
use crate::Result;
use core::ops::Range;

struct Sets<P: Platform> {
    files: SortedSet<P, InodeNo>,
    /// Some of those files, each with the start and the end of a range that is to go out.
    waiting: SortedSet<P, (InodeNo, FileOffset, FileOffset)>,
}

impl<P: Platform> Sets<P> {
    fn waiting_of(&self, file: InodeNo) -> Option<(InodeNo, FileOffset, FileOffset)> {
        let first = self
            .waiting
            .first_from((file, FileOffset(0), FileOffset(0)));
        first.filter(|it| it.0 == file)
    }
}

/// The inode numbers of the files that may be mapped.
pub(crate) struct Mapped<P: Platform>(P::Mutex<Sets<P>>);

impl<P: Platform> Mapped<P> {
    pub(crate) fn new() -> Result<Self> {
        let (files, waiting) = (SortedSet::new()?, SortedSet::new()?);
        Mutex::new(Sets { files, waiting }, LockClass::HeatTable).map(Self)
    }

    #[inline(never)]
    pub(crate) fn add(&self, file: InodeNo) -> Result {
        self.0.lock().files.insert(file)
    }

    /// Takes `file` out, and returns the range of it that has been [held back](Self::hold_back).
    pub(crate) fn remove(&self, file: InodeNo) -> Option<Range<FileOffset>> {
        let sets = &mut *self.0.lock();
        sets.files.remove(file);
        let found @ (_, start, end) = sets.waiting_of(file)?;
        sets.waiting.remove(found);
        Some(start..end)
    }

    /// Keeps `range` of `file` until the file is removed. Returns false if the file is not mapped,
    /// or if there is no memory.
    #[inline(never)]
    pub(crate) fn hold_back(&self, file: InodeNo, range: Range<FileOffset>) -> bool {
        let sets = &mut *self.0.lock();
        let old = sets.waiting_of(file);
        let (_, start, end) = old.unwrap_or((file, range.start, range.end));
        let new = (file, start.min(range.start), end.max(range.end));
        if sets.files.first_from(file) != Some(file) || sets.waiting.insert(new).is_err() {
            return false;
        }
        old.filter(|&old| old != new)
            .inspect(|&old| sets.waiting.remove(old));
        true
    }

    pub(crate) fn contains(&self, file: InodeNo) -> bool {
        self.next(file) == Some(file)
    }

    /// The mapped file with the lowest number at or after `from`.
    pub(crate) fn next(&self, from: InodeNo) -> Option<InodeNo> {
        self.0.lock().files.first_from(from)
    }
}
