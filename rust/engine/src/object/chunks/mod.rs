// SPDX-License-Identifier: GPL-2.0

//! Files in chunks: those that are protected or compressed.
//!
//! A closed chunk never changes in place. Each change of it is a [`super::edit`], which stores it anew and
//! swaps its pointers and its seal at once. The layers below see a sparse file, so compaction and the mover
//! treat it like any other.

mod change;
mod mend;
mod parity;
mod read;
mod recode;

pub(super) use parity::parity_of;

use crate::format::{FileOffset, Superblock, BLOCK, CHUNK};
use crate::platform::{Guard, LockClass, Mutex, Platform, Vector};
use crate::store::data::Buffer;
use crate::store::tree::Turn;
use crate::Result;

const MOST_BENCHES: u32 = 8;

/// The memory for working on one chunk.
pub(super) struct Bench<P: Platform> {
    /// As the file reads.
    pub(super) plain: Buffer<P>,
    /// As it is compressed.
    pub(super) stored: Buffer<P>,
    /// Two blocks, for its parity.
    pub(super) spare: Buffer<P>,
    pub(super) codec: P::Codec,
    /// The chunk that `plain` has, for as long as its file is not locked for a change.
    holds: Option<(Turn, FileOffset)>,
}

/// One for each few CPUs. They take memory only when they are used.
pub(super) struct Benches<P: Platform>(P::Vector<P::Mutex<Bench<P>>>);

impl<P: Platform> Benches<P> {
    #[inline(never)]
    pub(super) fn new(superblock: &Superblock) -> Result<Self> {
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
    fn take(&self) -> Result<Guard<'_, P, Bench<P>>> {
        let mut bench = self.0.shard(P::cpu() as u64)?.lock();
        if bench.stored.is_empty() {
            bench.spare = Buffer::new(2)?;
            bench.plain = Buffer::new((CHUNK / BLOCK) as u32)?;
            bench.stored = Buffer::new((CHUNK / BLOCK) as u32)?;
        }
        Ok(bench)
    }

    /// The same, to be written over.
    pub(super) fn take_empty(&self) -> Result<Guard<'_, P, Bench<P>>> {
        let mut bench = self.take()?;
        bench.holds = None;
        Ok(bench)
    }
}
