// SPDX-License-Identifier: GPL-2.0

//! A cache of what file maps say about recently used chunks: the checksums of their blocks, where
//! those blocks are, and their parity. It saves a read or a write of one block two or three
//! searches of the map.
//!
//! An entry holds while the [layout version](crate::inode::locks::InodeLocks::layout_version) of
//! its file stays the same. Every exclusive hold of the file's lock ends that, except for a write
//! in place, which brings the entry of its chunk up to date instead. Each chunk has one place in
//! the cache, so there is never a second entry that such a write would miss.

use super::chunk_map::ChunkMap;
use crate::format::{FileOffset, Superblock, CHUNK};
use crate::platform::{LockClass, Mutex, Platform, Vector};
use crate::store::tree::LockVersion;
use crate::Result;

/// The entries under one lock. They are allocated together, when the first of them is needed.
const SHARD_ENTRIES: u64 = 32;
/// The most shards, which then cover 512 MiB of files with 2 MiB.
const MOST_SHARDS: u64 = 128;

struct Entry {
    version: Option<LockVersion>,
    chunk: ChunkMap,
}

type Shard<P> = <P as Platform>::Mutex<<P as Platform>::Vector<Entry>>;

pub(crate) struct ChunkCache<P: Platform> {
    shards: P::Vector<Shard<P>>,
}

impl<P: Platform> ChunkCache<P> {
    /// A cache with an entry for each chunk that the persistent memory can hold, up to a limit.
    #[inline(never)]
    pub(crate) fn new(superblock: &Superblock) -> Result<Self> {
        let count = (superblock.bytes() / CHUNK / SHARD_ENTRIES).clamp(1, MOST_SHARDS);
        let shard = |_| Mutex::new(Vector::with_capacity(0)?, LockClass::HeatTable);
        Vector::from_fn(count as usize, shard).map(|shards| Self { shards })
    }

    /// The shard of the chunk at `start` of a file, and its index there. The chunks of one file
    /// follow each other, so they do not collide until they fill the cache.
    #[inline(always)]
    fn place(&self, version: LockVersion, start: FileOffset) -> Result<(&Shard<P>, usize)> {
        let first = version.owner.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        let place = first.wrapping_add(start.0 / CHUNK);
        let shard = self.shards.shard(place / SHARD_ENTRIES)?;
        Ok((shard, (place % SHARD_ENTRIES) as usize))
    }

    /// Calls `visit` with the chunk at `start` of the file with the layout `version`, if it is
    /// cached. Returns whether it is.
    #[inline(always)]
    pub(crate) fn with(
        &self,
        version: LockVersion,
        start: FileOffset,
        visit: impl FnOnce(&mut ChunkMap),
    ) -> Result<bool> {
        let (shard, index) = self.place(version, start)?;
        let is_it = |it: &&mut Entry| it.version == Some(version) && it.chunk.start == start;
        let mut entries = shard.lock();
        let found = entries.get_mut(index).filter(is_it);
        Ok(found.map(|entry| visit(&mut entry.chunk)).is_some())
    }

    /// Caches `chunk`, which is complete, for the file with the layout `version`.
    #[inline(never)]
    pub(crate) fn put(&self, version: LockVersion, chunk: &ChunkMap) -> Result {
        let (shard, index) = self.place(version, chunk.start)?;
        let mut entries = shard.lock();
        if entries.is_empty() {
            // Without the memory, the map is only searched again.
            _ = Self::empty_shard().map(|empty| *entries = empty);
        }
        if let Some(entry) = entries.get_mut(index) {
            entry.version = Some(version);
            entry.chunk.clone_from(chunk);
        }
        Ok(())
    }

    #[cold]
    #[inline(never)]
    fn empty_shard() -> Result<P::Vector<Entry>> {
        let (version, chunk) = (None, ChunkMap::EMPTY);
        let empty = |_| {
            let chunk = chunk.clone();
            Ok(Entry { version, chunk })
        };
        Vector::from_fn(SHARD_ENTRIES as usize, empty)
    }
}
