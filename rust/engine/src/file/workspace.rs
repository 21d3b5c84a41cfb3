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
    /// As the file reads.
    pub(crate) plain: Buffer<P>,
    /// As it is compressed.
    pub(crate) stored: Buffer<P>,
    /// Two blocks, for its parity.
    pub(crate) spare: Buffer<P>,
    pub(crate) codec: P::Codec,
    /// The chunk that `plain` has, for as long as its file is not locked for a change.
    pub(crate) holds: Option<(LockVersion, FileOffset)>,
}

/// One for each few CPUs. They take memory only when they are used.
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

    /// That of this CPU, with what it holds.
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

    /// The same, to be written over.
    pub(crate) fn take_empty(&self) -> Result<Guard<'_, P, Workspace<P>>> {
        let mut workspace = self.take()?;
        workspace.holds = None;
        Ok(workspace)
    }
}
