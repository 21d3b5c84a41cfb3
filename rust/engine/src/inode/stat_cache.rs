// SPDX-License-Identifier: GPL-2.0

//! Telling, without a lock, whether a copy of a file's block count and flags is still right.
//!
//! The caller keeps a [`StatCache`] with each file that it has in memory. The engine cannot reach
//! those, and it changes files that nobody has asked about, as when it reclaims or moves them. So
//! each inode lock has a [`Notice`], which names the last of its files whose [`Stat`] has changed.
//!
//! That file's cache does not count until it has been updated, which withdraws the notice. If
//! another file's change replaces the notice first, a new epoch begins, and that voids the caches
//! of all files that share the lock. So a change that nobody collects only costs time.

use crate::format::{Compression, Flags, Inode, InodeNo, SUB_BLOCK};
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// What `stat` shows of a file that the engine can change as a side effect of other work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat(u64);

const _: () = assert!(Stat::INLINE & Flags::ALL as u64 == 0);

impl Stat {
    const COMPRESSED: u64 = 1 << u8::BITS;
    /// This takes the place of a flag that no inode has.
    const INLINE: u64 = 1 << (u8::BITS - 1);
    const SUB_BLOCKS_SHIFT: u32 = u8::BITS + 1;

    /// Stands for an inode that is being made, of which no cache can exist.
    pub(crate) const OF_NEW_INODE: Self = Self(u64::MAX);

    #[inline(always)]
    pub(crate) fn of(inode: &Inode) -> Self {
        let compressed = match inode.policy.compress {
            Compression::None => 0,
            _ => Self::COMPRESSED,
        };
        let inline = u64::from(inode.inline.file_end_len() != 0) * Self::INLINE;
        let flags = compressed | inline | u64::from(inode.flags.0 & Flags::ALL);
        Self(inode.sub_blocks << Self::SUB_BLOCKS_SHIFT | flags)
    }

    pub(crate) fn sub_blocks(self) -> u64 {
        self.0 >> Self::SUB_BLOCKS_SHIFT
    }

    /// See [`crate::Attributes::allocated`].
    pub fn allocated(self) -> u64 {
        self.sub_blocks().wrapping_mul(SUB_BLOCK)
    }

    /// The bytes that `st_blocks` stands for. A file that is all inline has no grain, and still
    /// counts for a byte, because programs such as `tar --sparse` take a file without blocks for
    /// zeros.
    pub fn shown_bytes(self) -> u64 {
        self.allocated().max((self.0 & Self::INLINE != 0).into())
    }

    /// The file's flags.
    pub fn flags(self) -> Flags {
        Flags(self.0 as u8 & Flags::ALL)
    }

    /// Whether the file's policy asks for compression.
    pub fn is_compressed(self) -> bool {
        self.0 & Self::COMPRESSED != 0
    }
}

/// A copy of one file's [`Stat`]. A file may have only one cache at a time, and the cache must not
/// be used after the file has been deleted.
#[derive(Default)]
pub struct StatCache {
    /// The epoch in which `stat` was stored, or [`NO_EPOCH`].
    epoch: AtomicU64,
    stat: AtomicU64,
}

const NO_EPOCH: u64 = 0;

/// The bits of a notice that hold a [`Stat`], below the inode number. They suffice for a file of
/// less than 4 MiB.
const STAT_BITS: u32 = 24;
/// What a notice holds in place of a [`Stat`] that is too large, or is not known to be committed.
const UNKNOWN: u64 = (1 << STAT_BITS) - 1;
/// The value of a notice that names no file.
const WITHDRAWN: u64 = 0;

/// The last change of a [`Stat`] among the files that share one inode lock.
pub(crate) struct Notice {
    /// An inode number and its new [`Stat`], or [`WITHDRAWN`].
    change: AtomicU64,
    /// Counts the notices that were replaced before they were withdrawn.
    epoch: AtomicU64,
}

impl Notice {
    pub(crate) fn new() -> Self {
        Self {
            change: AtomicU64::new(WITHDRAWN),
            epoch: AtomicU64::new(NO_EPOCH + 1),
        }
    }

    /// Whether the notice is about `file`.
    #[inline(always)]
    pub(crate) fn names(&self, file: InodeNo) -> bool {
        self.change.load(Acquire) >> STAT_BITS == file.0
    }

    /// What `cache` holds of `file`, if that is still right. The caller needs no lock.
    #[inline(always)]
    pub(crate) fn validate(&self, file: InodeNo, cache: &StatCache) -> Option<Stat> {
        // The notice is read first, because whatever replaces or withdraws it is stored before.
        if self.names(file) || cache.epoch.load(Acquire) != self.epoch.load(Relaxed) {
            return None;
        }
        Some(Stat(cache.stat.load(Relaxed)))
    }

    /// Announces that the [`Stat`] of `file` is about to change. The caller holds the lock
    /// exclusively.
    #[inline(always)]
    pub(crate) fn post(&self, file: InodeNo) {
        if self.change.load(Relaxed) != WITHDRAWN && !self.names(file) {
            self.epoch
                .store(self.epoch.load(Relaxed).wrapping_add(1), Relaxed);
        }
        self.change.store(file.0 << STAT_BITS | UNKNOWN, Release);
    }

    /// Adds the committed `stat` to a notice about `file`. The caller holds the lock exclusively.
    #[inline(always)]
    pub(crate) fn complete(&self, file: InodeNo, stat: Stat) {
        if self.names(file) {
            self.change
                .store(file.0 << STAT_BITS | stat.0.min(UNKNOWN), Release);
        }
    }

    /// Stores the present `stat` of `file` in its `cache`. The caller holds the lock.
    pub(crate) fn fill(&self, file: InodeNo, cache: &StatCache, stat: Stat) {
        cache.stat.store(stat.0, Relaxed);
        cache.epoch.store(self.epoch.load(Relaxed), Release);
        self.withdraw(file);
    }

    /// Moves a notice about `file` into its `cache`. The caller holds the lock.
    pub(crate) fn collect(&self, file: InodeNo, cache: &StatCache) {
        let change = self.change.load(Relaxed);
        if change >> STAT_BITS != file.0 {
            return;
        }
        match change & UNKNOWN {
            UNKNOWN => {
                cache.epoch.store(NO_EPOCH, Relaxed);
                self.withdraw(file);
            }
            stat => self.fill(file, cache, Stat(stat)),
        }
    }

    /// Removes a notice about `file`, which has no outdated cache. The caller holds the lock.
    pub(crate) fn withdraw(&self, file: InodeNo) {
        if self.names(file) {
            self.change.store(WITHDRAWN, Release);
        }
    }
}
