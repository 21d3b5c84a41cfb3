// SPDX-License-Identifier: GPL-2.0

//! The chunks that wait to be stored as their policy asks: *open* ones, which a mapping can store
//! to, and *loose* ones, which have been written plainly and wait to be compressed.
//!
//! The medium only marks the inode as unpacked. These lists are in memory, and spare the closing of
//! a file a visit to each of its chunks. A file that is marked and not *tracked* here, as after a
//! crash, gets that visit.

use crate::format::{FileOffset, InodeNo, BLOCK, CHUNK};
use crate::platform::{LockClass, Mutex, Platform};
use crate::sorted_set::SortedSet;
use crate::store::Store;
use crate::Result;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The most loose chunks that the scheduler leaves alone. It bounds the time of a close.
const MOST_WARM: usize = 512;
/// Those chunks may also take at most this part of the free blocks.
const PART_OF_FREE: u64 = 8;

/// A chunk of a file.
type Chunk = (InodeNo, FileOffset);

struct Lists<P: Platform> {
    /// The unpacked files whose open and loose chunks are all listed.
    tracked: SortedSet<P, InodeNo>,
    open: SortedSet<P, Chunk>,
    /// Each loose chunk, and whether it has been written since the `hand` last passed it.
    loose: SortedSet<P, (Chunk, bool)>,
    /// Where the search for a cold chunk goes on.
    hand: Chunk,
}

impl<P: Platform> Lists<P> {
    /// The first listed chunk of `file` from `from` on.
    fn next(&self, file: InodeNo, from: FileOffset) -> Option<FileOffset> {
        let loose = self.loose.first_from(((file, from), false));
        let both = [self.open.first_from((file, from)), loose.map(|it| it.0)];
        let first = both.into_iter().flatten().min();
        first.filter(|it| it.0 == file).map(|it| it.1)
    }

    fn remove(&mut self, chunk: Chunk) {
        self.open.remove(chunk);
        self.loose.remove((chunk, false));
        self.loose.remove((chunk, true));
    }
}

/// The open and the loose chunks of one filesystem. A file's entries are added under its lock.
pub(crate) struct LooseChunks<P: Platform> {
    lists: P::Mutex<Lists<P>>,
    /// The number of entries in all lists, for callers that need no lock if there are none.
    entries: AtomicUsize,
    /// The number of loose chunks.
    loose: AtomicUsize,
}

/// How many loose chunks may stay as they are.
fn allowance<P: Platform>(store: &Store<P>) -> usize {
    let chunks = u64::from(store.free_blocks()) * BLOCK / CHUNK / PART_OF_FREE;
    MOST_WARM.min(chunks as usize)
}

impl<P: Platform> LooseChunks<P> {
    #[inline(never)]
    pub(crate) fn new() -> Result<Self> {
        let lists = Lists {
            tracked: SortedSet::new()?,
            open: SortedSet::new()?,
            loose: SortedSet::new()?,
            hand: (InodeNo::ROOT, FileOffset(0)),
        };
        Ok(Self {
            lists: Mutex::new(lists, LockClass::HeatTable)?,
            entries: 0.into(),
            loose: 0.into(),
        })
    }

    fn change<T>(&self, change: impl FnOnce(&mut Lists<P>) -> T) -> T {
        let lists = &mut *self.lists.lock();
        let outcome = change(lists);
        let entries = lists.tracked.len() + lists.open.len() + lists.loose.len();
        self.entries.store(entries, Relaxed);
        self.loose.store(lists.loose.len(), Relaxed);
        outcome
    }

    /// Notes that `file` becomes unpacked. Without the memory for that, it is not tracked.
    pub(crate) fn track(&self, file: InodeNo) {
        _ = self.change(|lists| lists.tracked.insert(file));
    }

    pub(crate) fn is_tracked(&self, file: InodeNo) -> bool {
        self.lists.lock().tracked.first_from(file) == Some(file)
    }

    /// Whether `file` is in any list.
    #[inline(always)]
    pub(crate) fn knows(&self, file: InodeNo) -> bool {
        self.entries.load(Relaxed) > 0
            && (self.is_tracked(file) || self.next(file, FileOffset(0)).is_some())
    }

    /// Whether `file`, which is unpacked, can have an open chunk.
    pub(crate) fn may_have_open(&self, file: InodeNo) -> bool {
        let first = self.lists.lock().open.first_from((file, FileOffset(0)));
        first.is_some_and(|it| it.0 == file) || !self.is_tracked(file)
    }

    pub(crate) fn note_opened(&self, file: InodeNo, start: FileOffset) -> Result {
        self.change(|lists| lists.open.insert((file, start)))
    }

    /// Notes a write to the plain chunk at `start` of a file that is to be compressed. If the list
    /// has no room, the file is no longer tracked.
    #[inline(never)]
    pub(crate) fn note_written(&self, file: InodeNo, start: FileOffset) {
        let chunk = (file, start);
        self.change(|lists| {
            lists.loose.remove((chunk, false));
            if lists.loose.len() > 2 * MOST_WARM || lists.loose.insert((chunk, true)).is_err() {
                lists.tracked.remove(file);
            }
        });
    }

    /// The first open or loose chunk of `file` from `from` on.
    pub(crate) fn next(&self, file: InodeNo, from: FileOffset) -> Option<FileOffset> {
        self.lists.lock().next(file, from)
    }

    /// Takes the chunk at `start` of `file` off the lists.
    pub(crate) fn remove(&self, file: InodeNo, start: FileOffset) {
        self.change(|lists| lists.remove((file, start)));
    }

    /// Drops all that is known of `file`.
    #[inline(always)]
    pub(crate) fn forget(&self, file: InodeNo) {
        if self.entries.load(Relaxed) > 0 {
            self.forget_listed(file);
        }
    }

    #[inline(never)]
    fn forget_listed(&self, file: InodeNo) {
        self.change(|lists| {
            lists.tracked.remove(file);
            while let Some(start) = lists.next(file, FileOffset(0)) {
                lists.remove((file, start));
            }
        });
    }

    /// Whether the scheduler should compress a cold chunk.
    #[inline(always)]
    pub(crate) fn has_too_many(&self, store: &Store<P>) -> bool {
        let loose = self.loose.load(Relaxed);
        loose > 0 && loose > allowance(store)
    }

    /// Whether the scheduler is so far behind that a writer should compress its own chunk.
    pub(crate) fn is_crowded(&self, store: &Store<P>) -> bool {
        self.loose.load(Relaxed) >= 2 * allowance(store)
    }

    /// Takes a loose chunk off the list that has not been written for a round of the search.
    pub(crate) fn take_cold(&self) -> Option<Chunk> {
        self.change(|lists| loop {
            let first = ((InodeNo::ROOT, FileOffset(0)), false);
            let next = lists.loose.first_from((lists.hand, false));
            let (chunk, is_warm) = next.or_else(|| lists.loose.first_from(first))?;
            lists.hand = (chunk.0, chunk.1.plus(CHUNK));
            lists.loose.remove((chunk, is_warm));
            if !is_warm || lists.loose.insert((chunk, false)).is_err() {
                return Some(chunk);
            }
        })
    }
}
