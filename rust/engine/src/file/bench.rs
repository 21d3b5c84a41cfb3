// SPDX-License-Identifier: GPL-2.0

//! The memory in which a chunk is read, put together and compressed.

use crate::format::{FileOffset, Superblock, BLOCK, CHUNK};
use crate::platform::{Guard, LockClass, Mutex, Platform, Vector};
use crate::store::data::Buffer;
use crate::store::tree::Turn;
use crate::Result;

const MOST_BENCHES: u32 = 8;

/// The memory for working on one chunk.
pub(crate) struct Bench<P: Platform> {
    /// As the file reads.
    pub(crate) plain: Buffer<P>,
    /// As it is compressed.
    pub(crate) stored: Buffer<P>,
    /// Two blocks, for its parity.
    pub(crate) spare: Buffer<P>,
    pub(crate) codec: P::Codec,
    /// The chunk that `plain` has, for as long as its file is not locked for a change.
    pub(crate) holds: Option<(Turn, FileOffset)>,
}

/// One for each few CPUs. They take memory only when they are used.
pub(crate) struct Benches<P: Platform>(P::Vector<P::Mutex<Bench<P>>>);

impl<P: Platform> Benches<P> {
    #[inline(never)]
    pub(crate) fn new(superblock: &Superblock) -> Result<Self> {
        let bench = |_| {
            let (plain, stored, spare) = (Buffer::new(0)?, Buffer::new(0)?, Buffer::new(0)?);
            Mutex::new(
                Bench { plain, stored, spare, codec: P::Codec::default(), holds: None },
                LockClass::Chunk,
            )
        };
        Vector::from_fn(superblock.lanes().min(MOST_BENCHES) as usize, bench).map(Self)
    }

    /// That of this CPU, with what it holds.
    #[inline(never)]
    pub(crate) fn take(&self) -> Result<Guard<'_, P, Bench<P>>> {
        let mut bench = self.0.shard(P::cpu() as u64)?.lock();
        if bench.stored.is_empty() {
            bench.spare = Buffer::new(2)?;
            bench.plain = Buffer::new((CHUNK / BLOCK) as u32)?;
            bench.stored = Buffer::new((CHUNK / BLOCK) as u32)?;
        }
        Ok(bench)
    }

    /// The same, to be written over.
    pub(crate) fn take_empty(&self) -> Result<Guard<'_, P, Bench<P>>> {
        let mut bench = self.take()?;
        bench.holds = None;
        Ok(bench)
    }
}
