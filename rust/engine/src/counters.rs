// SPDX-License-Identifier: GPL-2.0

//! Counts of the work that a filesystem has done since it was opened.

use crate::platform::{Platform, Vector};
use crate::Result;
use core::ffi::CStr;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// One of the counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counter {
    /// The bytes that writes have accepted.
    BytesRequested,
    /// The bytes that were stored on the medium, for any purpose.
    BytesWritten,
    /// The bytes of tails that were copied so that they could grow.
    BytesCopiedByGrowth,
    /// The bytes of tails that were copied because their file had stopped growing, or had shrunk.
    BytesCopiedByPacking,
    /// The bytes that were copied out of thinly used divided blocks.
    BytesCopiedByCompaction,
    /// The inodes that were moved out of thinly used inode blocks.
    InodesMoved,
    /// The blocks that compaction and inode moves have freed, less the blocks that they took.
    BlocksReclaimed,
    /// The cache lines that were flushed, or stored past the cache.
    Flushes,
    /// The fences.
    Fences,
    /// The requests that read the data device. On a chip, each is a page.
    DataReads,
    /// The bytes that were read from the data device.
    DataBytesRead,
    /// The requests that wrote to the data device.
    DataWrites,
    /// The bytes that were written to the data device.
    DataBytesWritten,
    /// The flushes of the data device's cache.
    DataFlushes,
    /// The requests to the data device that have failed.
    DataErrors,
    /// The blocks that have left the persistent memory for the data device, in bytes.
    BytesMoved,
    /// The bytes that were brought back from the data device.
    BytesRecalled,
    /// The blocks of a chip that were erased.
    DataErases,
    /// The bytes that the cleaner has copied, for any reason.
    BytesCleaned,
    /// The segments that the cleaner has emptied to level the wear.
    SegmentsLevelled,
    /// The segments that the cleaner has emptied because they were retired or their bits flipped.
    SegmentsRescued,
    /// The chunks that have given up their checksums for a time, so that a mapping could store to
    /// them.
    ChunksOpened,
    /// The times that a chunk was found to be damaged.
    ChunkErrors,
    /// The chunks, inodes and nodes that have been healed.
    PiecesHealed,
    /// The bytes of shared blocks that were copied so that one file could change them.
    BytesUnshared,
}

impl Counter {
    /// Every counter, with the name that users see.
    pub const ALL: [(Self, &'static CStr); 25] = [
        (Self::BytesRequested, c"bytes_requested"),
        (Self::BytesWritten, c"bytes_written"),
        (Self::BytesCopiedByGrowth, c"bytes_copied_by_growth"),
        (Self::BytesCopiedByPacking, c"bytes_copied_by_packing"),
        (Self::BytesCopiedByCompaction, c"bytes_copied_by_compaction"),
        (Self::InodesMoved, c"inodes_moved"),
        (Self::BlocksReclaimed, c"blocks_reclaimed"),
        (Self::Flushes, c"flushes"),
        (Self::Fences, c"fences"),
        (Self::DataReads, c"data_reads"),
        (Self::DataBytesRead, c"data_bytes_read"),
        (Self::DataWrites, c"data_writes"),
        (Self::DataBytesWritten, c"data_bytes_written"),
        (Self::DataFlushes, c"data_flushes"),
        (Self::DataErrors, c"data_errors"),
        (Self::BytesMoved, c"bytes_moved"),
        (Self::BytesRecalled, c"bytes_recalled"),
        (Self::DataErases, c"data_erases"),
        (Self::BytesCleaned, c"bytes_cleaned"),
        (Self::SegmentsLevelled, c"segments_levelled"),
        (Self::SegmentsRescued, c"segments_rescued"),
        (Self::ChunksOpened, c"chunks_opened"),
        (Self::ChunkErrors, c"chunk_errors"),
        (Self::PiecesHealed, c"pieces_healed"),
        (Self::BytesUnshared, c"bytes_unshared"),
    ];
}

#[derive(Default)]
#[repr(align(64))]
struct Shard([AtomicU64; Counter::ALL.len()]);

/// The counts, spread so that CPUs seldom share a cache line.
pub struct Counters<P: Platform>(P::Vector<Shard>);

impl<P: Platform> Counters<P> {
    pub(crate) fn new(shards: usize) -> Result<Self> {
        Ok(Self(Vector::from_fn(shards, |_| Ok(Shard::default()))?))
    }

    pub(crate) fn add<const N: usize>(&self, amounts: [(Counter, u64); N]) {
        let Ok(shard) = self.0.shard(P::cpu() as u64) else {
            return;
        };
        for (counter, amount) in amounts {
            if let Some(count) = shard.0.get(counter as usize).filter(|_| amount > 0) {
                count.fetch_add(amount, Relaxed);
            }
        }
    }

    /// The value of `counter`.
    pub fn get(&self, counter: Counter) -> u64 {
        let counts = self
            .0
            .iter()
            .filter_map(|shard| shard.0.get(counter as usize));
        counts.fold(0, |sum, count| sum.wrapping_add(count.load(Relaxed)))
    }
}
