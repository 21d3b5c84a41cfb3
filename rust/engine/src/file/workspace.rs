// SPDX-License-Identifier: GPL-2.0

//! The memory in which a chunk is read, put together and compressed.

use crate::format::{FileOffset, Superblock, BLOCK, CHUNK};
use crate::platform::{Guard, LockClass, Mutex, Platform, Vector};
use crate::store::data::Buffer;
use crate::store::tree::LockVersion;
use crate::Result;

const MOST_WORKSPACES: u32 = 8;

/// The memory for working on one chunk.
pub(crate) struct Workspace<P: Platform> {
    /// The chunk's uncompressed bytes.
    pub(crate) plain: Buffer<P>,
    /// The chunk's compressed bytes.
    pub(crate) stored: Buffer<P>,
    /// Two blocks, for computing and reading the chunk's parity.
    pub(crate) spare: Buffer<P>,
    pub(crate) codec: P::Codec,
    /// The chunk that `plain` caches. It is valid until its file is next locked for a change.
    pub(crate) holds: Option<(LockVersion, FileOffset)>,
}

/// A few workspaces that the CPUs share. Each allocates its buffers when it is first used.
pub(crate) struct Workspaces<P: Platform>(P::Vector<P::Mutex<Workspace<P>>>);

impl<P: Platform> Workspaces<P> {
    #[inline(never)]
    pub(crate) fn new(superblock: &Superblock) -> Result<Self> {
        let workspace = |_| {
            let (plain, stored, spare) = (Buffer::new(0)?, Buffer::new(0)?, Buffer::new(0)?);
            Mutex::new(
                Workspace {
                    plain,
                    stored,
                    spare,
                    codec: P::Codec::default(),
                    holds: None,
                },
                LockClass::Chunk,
            )
        };
        Vector::from_fn(superblock.lanes().min(MOST_WORKSPACES) as usize, workspace).map(Self)
    }

    /// Locks this CPU's workspace, and keeps the chunk that it caches.
    #[inline(never)]
    pub(crate) fn take(&self) -> Result<Guard<'_, P, Workspace<P>>> {
        let mut workspace = self.0.shard(P::cpu() as u64)?.lock();
        if workspace.stored.is_empty() {
            workspace.spare = Buffer::new(2)?;
            workspace.plain = Buffer::new((CHUNK / BLOCK) as u32)?;
            workspace.stored = Buffer::new((CHUNK / BLOCK) as u32)?;
        }
        Ok(workspace)
    }

    /// Locks this CPU's workspace and forgets its cached chunk, for a caller that overwrites it.
    pub(crate) fn take_empty(&self) -> Result<Guard<'_, P, Workspace<P>>> {
        let mut workspace = self.take()?;
        workspace.holds = None;
        Ok(workspace)
    }
}
