// SPDX-License-Identifier: GPL-2.0

//! The memory in which a chunk is read, put together and compressed.
//!
//! It also caches what has been read. Expanding a chunk is costly, so the last few expanded ones
//! are set aside when the workspace is needed for another.

use super::block_set::{BlockSet, CHUNK_BLOCKS};
use super::chunk_map::ChunkMap;
use super::dictionary_cache::LoadedDictionaries;
use super::write::difference::Terms;
use super::write::overwrites::Overwrites;
use crate::format::{BlockChecksum, FileOffset, Superblock};
use crate::platform::{Guard, LockClass, Mutex, Platform, Vector};
use crate::store::data::Buffer;
use crate::store::tree::LockVersion;
use crate::Result;
use core::mem::swap;

const MOST_WORKSPACES: u32 = 8;
/// The most expanded chunks that a workspace keeps besides the one in use.
const MOST_SET_ASIDE: usize = 3;
/// The largest buffer for the bytes of a write that is kept for the next one.
const MOST_KEPT_BYTES: usize = 16 << 10;

/// What a buffer caches. It is valid until the file is next locked for a change.
#[derive(Clone, Copy)]
struct Cached {
    version: LockVersion,
    start: FileOffset,
    blocks: BlockSet,
    /// Whether the chunk has had to be read as a whole.
    is_costly: bool,
}

/// The memory for working on one chunk.
pub(crate) struct Workspace<P: Platform> {
    pub(crate) chunk: ChunkMap,
    /// The chunk's uncompressed bytes.
    pub(crate) plain: Buffer<P>,
    /// The number of bytes that the chunk has expanded to, if it has just been read as a whole.
    pub(crate) expanded: usize,
    /// The chunk's compressed bytes, or the old bytes of blocks that change.
    pub(crate) stored: Buffer<P>,
    /// Two blocks, for computing and reading the chunk's parity.
    pub(crate) spare: Buffer<P>,
    /// What a change does to the parity.
    pub(crate) terms: Terms,
    /// Lists that each write in place uses again, so that it allocates no memory.
    pub(crate) overwrites: Overwrites<P>,
    pub(crate) checksums: P::Vector<BlockChecksum>,
    pub(crate) codec: P::Codec,
    /// The dictionaries that `codec` holds.
    pub(crate) dictionaries: LoadedDictionaries,
    /// What `plain` caches.
    cached: Option<Cached>,
    /// Other buffers like `plain`, with the most recently used first.
    set_aside: P::Vector<(Buffer<P>, Option<Cached>)>,
}

impl<P: Platform> Workspace<P> {
    /// Makes `plain` the buffer for the chunk at `start` of the file with the lock `version`.
    /// Returns the blocks that it has already.
    pub(crate) fn turn_to(&mut self, version: LockVersion, start: FileOffset) -> BlockSet {
        let is_it =
            |it: Option<Cached>| it.is_some_and(|it| (it.version, it.start) == (version, start));
        if !is_it(self.cached) {
            match self.set_aside.iter().position(|&(_, cached)| is_it(cached)) {
                Some(index) => self.exchange_with(index),
                None => self.vacate(),
            }
        }
        self.cached.map_or(BlockSet::NONE, |it| it.blocks)
    }

    /// Forgets what `plain` caches, because it is about to be written. Returns the cached blocks.
    pub(crate) fn take_cached(&mut self) -> BlockSet {
        self.cached.take().map_or(BlockSet::NONE, |it| it.blocks)
    }

    /// Records that `plain` has `blocks` of the loaded chunk, of the file with the lock `version`.
    pub(crate) fn cache(&mut self, version: LockVersion, blocks: BlockSet) {
        let is_costly = self.chunk.is_read_whole();
        let cached = Cached {
            version,
            start: self.chunk.start,
            blocks: if is_costly { BlockSet::ALL } else { blocks },
            is_costly,
        };
        // An open chunk changes without a lock.
        self.cached = (!self.chunk.is_open()).then_some(cached);
    }

    /// Frees `plain` for another use, and keeps a costly chunk in place of the oldest one.
    pub(crate) fn vacate(&mut self) {
        if self.cached.is_some_and(|it| it.is_costly) {
            if self.set_aside.len() < MOST_SET_ASIDE {
                // Without the memory, the chunk is only expanded again.
                _ = Buffer::new(CHUNK_BLOCKS as u32).and_then(|it| self.set_aside.push((it, None)));
            }
            self.exchange_with(self.set_aside.len().saturating_sub(1));
        }
        self.cached = None;
    }

    /// Exchanges `plain` with the buffer that is set aside at `index`, and puts that one first.
    fn exchange_with(&mut self, index: usize) {
        if let Some((buffer, cached)) = self.set_aside.get_mut(index) {
            swap(buffer, &mut self.plain);
            swap(cached, &mut self.cached);
            (0..index)
                .rev()
                .for_each(|at| self.set_aside.swap(at, at + 1));
        }
    }
}

/// A few workspaces that the CPUs share. Each allocates its buffers when it is first used.
pub(crate) struct Workspaces<P: Platform> {
    all: P::Vector<P::Mutex<Workspace<P>>>,
    /// For each workspace, a buffer for the bytes of a small write, unless a write has taken it.
    incoming: P::Vector<P::Mutex<Option<Buffer<P>>>>,
}

impl<P: Platform> Workspaces<P> {
    #[inline(never)]
    pub(crate) fn new(superblock: &Superblock) -> Result<Self> {
        let workspace = |_| {
            let workspace = Workspace {
                chunk: ChunkMap::EMPTY,
                plain: Buffer::new(0)?,
                expanded: 0,
                stored: Buffer::new(0)?,
                spare: Buffer::new(0)?,
                terms: Terms::NONE,
                overwrites: Overwrites::new()?,
                checksums: Vector::with_capacity(0)?,
                codec: P::Codec::default(),
                dictionaries: LoadedDictionaries::default(),
                cached: None,
                set_aside: Vector::with_capacity(0)?,
            };
            Mutex::new(workspace, LockClass::Chunk)
        };
        let count = superblock.lanes().min(MOST_WORKSPACES) as usize;
        Ok(Self {
            all: Vector::from_fn(count, workspace)?,
            incoming: Vector::from_fn(count, |_| Mutex::new(None, LockClass::HeatTable))?,
        })
    }

    /// A buffer with arbitrary bytes, for at least `len` bytes of a write. No lock stays held.
    pub(crate) fn take_incoming(&self, len: usize) -> Result<Buffer<P>> {
        let kept = self.incoming.shard(P::cpu() as u64)?.lock().take();
        kept.filter(|it| it.len() >= len)
            .map_or_else(|| Buffer::of_len(len), Ok)
    }

    /// Keeps `buffer` for the next write, if it is small.
    pub(crate) fn return_incoming(&self, buffer: Buffer<P>) {
        let place = self.incoming.shard(P::cpu() as u64).ok();
        if let Some(place) = place.filter(|_| buffer.len() <= MOST_KEPT_BYTES) {
            let old = place.lock().replace(buffer);
            drop(old);
        }
    }

    /// Locks this CPU's workspace, for a caller that leaves `plain` alone or uses its cache.
    #[inline(never)]
    pub(crate) fn take(&self) -> Result<Guard<'_, P, Workspace<P>>> {
        let mut workspace = self.all.shard(P::cpu() as u64)?.lock();
        if workspace.stored.is_empty() {
            workspace.spare = Buffer::new(2)?;
            workspace.plain = Buffer::new(CHUNK_BLOCKS as u32)?;
            workspace.stored = Buffer::new(CHUNK_BLOCKS as u32)?;
        }
        Ok(workspace)
    }

    /// Locks this CPU's workspace, for a caller that overwrites `plain`.
    pub(crate) fn take_empty(&self) -> Result<Guard<'_, P, Workspace<P>>> {
        let mut workspace = self.take()?;
        workspace.vacate();
        Ok(workspace)
    }
}
