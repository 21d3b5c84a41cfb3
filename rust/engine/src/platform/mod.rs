// SPDX-License-Identifier: GPL-2.0

//! What the engine needs from its surroundings.

mod data_device;
mod transfer;

pub use data_device::{Access, Chip, DataDevice, Disk, Health};
pub use transfer::{Sink, Source};

use crate::units::{Compression, Level};
use crate::{Error, Result};
use core::mem::MaybeUninit;
use core::ops::DerefMut;

/// Persistent memory, addressed in bytes.
///
/// The engine assumes only this: an aligned 8-byte store is atomic, and after a power cut any
/// subset of the stores that were not both flushed and fenced survives, in program order within a
/// cache line. An access outside the medium is an error.
pub trait Medium: Send + Sync {
    /// The size in bytes.
    fn size(&self) -> u64;

    /// Whether stores are allowed.
    fn is_writable(&self) -> bool;

    /// Fills `buffer` from `address`.
    fn read(&self, address: u64, buffer: &mut [u8]) -> Result;

    /// Reads `len` bytes, or as many as fit, into a `room` that need not be cleared first.
    fn fetch<'r, const N: usize>(
        &self,
        address: u64,
        len: usize,
        room: &'r mut MaybeUninit<[u8; N]>,
    ) -> Result<&'r mut [u8]> {
        fetch_by_reading(len, room, |buffer| self.read(address, buffer))
    }

    /// Like [`Self::fetch`], but gives the buffer back after an error too, with arbitrary bytes. A
    /// second copy can then be read into it.
    fn fetch_or_keep<'r, const N: usize>(
        &self,
        address: u64,
        len: usize,
        room: &'r mut MaybeUninit<[u8; N]>,
    ) -> (&'r mut [u8], Result) {
        keep_by_reading(len, room, |buffer| self.read(address, buffer))
    }

    /// Whether no bad sector is known in a range, which must lie on the medium.
    fn is_sound(&self, _address: u64, _len: usize) -> bool {
        true
    }

    /// Stores `bytes` at `address`. Eight aligned bytes are one atomic store.
    fn store(&self, address: u64, bytes: &[u8]) -> Result;

    /// Does a [`Self::store`] of each piece that `next` gives with its address. `next` does not
    /// sleep.
    fn store_each<'b>(&self, next: impl FnMut() -> Option<(u64, &'b [u8])>) -> Result {
        core::iter::from_fn(next).try_for_each(|(address, bytes)| self.store(address, bytes))
    }

    /// Starts writing back the cache lines of a range.
    fn flush(&self, address: u64, len: usize) -> Result;

    /// Waits until all that this thread flushed is durable.
    fn fence(&self) -> Result;

    /// Makes the next fence of any thread wait for all that this thread has flushed. A medium whose
    /// fences are costly can do that for much less than a fence.
    #[track_caller]
    fn hand_over(&self) -> Result {
        self.fence()
    }

    /// Whether a fence is a request to a host or a disk, so that callers should share one.
    fn has_costly_fences(&self) -> bool {
        false
    }

    /// Does a [`Self::store`] and then a [`Self::flush`] of its range.
    #[track_caller]
    fn store_and_flush(&self, address: u64, bytes: &[u8]) -> Result {
        self.store(address, bytes)?;
        self.flush(address, bytes.len())
    }

    /// Stores and flushes `bytes` that will not be read soon, in no particular order.
    #[track_caller]
    fn write(&self, address: u64, bytes: &[u8]) -> Result {
        self.store_and_flush(address, bytes)
    }
}

/// Implements [`Medium::fetch`] in safe code, by clearing `room` and then reading into it.
pub(crate) fn fetch_by_reading<const N: usize>(
    len: usize,
    room: &mut MaybeUninit<[u8; N]>,
    read: impl FnOnce(&mut [u8]) -> Result,
) -> Result<&mut [u8]> {
    let (buffer, outcome) = keep_by_reading(len, room, read);
    outcome.map(|()| buffer)
}

/// Implements [`Medium::fetch_or_keep`] in safe code, by clearing `room` and then reading into it.
pub(crate) fn keep_by_reading<const N: usize>(
    len: usize,
    room: &mut MaybeUninit<[u8; N]>,
    read: impl FnOnce(&mut [u8]) -> Result,
) -> (&mut [u8], Result) {
    let buffer = room.write([0; N]).split_at_mut(len.min(N)).0;
    let outcome = read(buffer);
    (buffer, outcome)
}

/// How many dictionaries a [`Codec`] holds at a time.
pub const DICTIONARY_SLOTS: usize = 4;

/// The compressors, with the memory that they work in. They allocate it on first use.
///
/// A codec without the provided methods has one level, and cannot use dictionaries.
pub trait Codec: Default + Send {
    /// Compresses up to a chunk of `input` into `output`. Returns the compressed size, or `None` if
    /// `output` is too small.
    fn compress(
        &mut self,
        method: Compression,
        input: &[u8],
        output: &mut [u8],
    ) -> Result<Option<usize>>;

    /// Decompresses `input` into `output`. Returns the size, or `None` if `input` is damaged or
    /// `output` is too small. Any input takes bounded time and memory.
    fn expand(
        &mut self,
        method: Compression,
        input: &[u8],
        output: &mut [u8],
    ) -> Result<Option<usize>>;

    /// Like [`Self::compress`] with Zstandard at `level`, and with the dictionary in `slot` if one
    /// is given.
    fn compress_zstd(
        &mut self,
        (_level, slot): (Level, Option<usize>),
        input: &[u8],
        output: &mut [u8],
    ) -> Result<Option<usize>> {
        match slot {
            None => self.compress(Compression::Zstd, input, output),
            Some(_) => Err(Error::Unsupported),
        }
    }

    /// Like [`Self::expand`] with Zstandard, and with the dictionary in `slot`.
    fn expand_with_dictionary(
        &mut self,
        _slot: usize,
        _input: &[u8],
        _output: &mut [u8],
    ) -> Result<Option<usize>> {
        Err(Error::Unsupported)
    }

    /// Empties `slot`, which is below [`DICTIONARY_SLOTS`], and keeps a copy of `dictionary` there.
    /// Returns false if Zstandard refuses the dictionary. Any bytes take bounded time and memory.
    fn load_dictionary(&mut self, _slot: usize, _dictionary: &[u8]) -> Result<bool> {
        Err(Error::Unsupported)
    }
}

/// A growable array whose allocations can fail.
pub trait Vector<T>: DerefMut<Target = [T]> + Sized {
    /// An empty array that takes `capacity` values without allocating again.
    fn with_capacity(capacity: usize) -> Result<Self>;

    /// Appends `value`.
    fn push(&mut self, value: T) -> Result;

    /// Drops the values from index `len` on.
    fn truncate(&mut self, len: usize);

    /// An array of `make(0)` to `make(len - 1)`.
    fn from_fn(len: usize, mut make: impl FnMut(usize) -> Result<T>) -> Result<Self> {
        let mut vector = Self::with_capacity(len)?;
        for index in 0..len {
            vector.push(make(index)?)?;
        }
        Ok(vector)
    }

    /// Takes the last value out.
    fn pop(&mut self) -> Option<T>
    where
        T: Copy,
    {
        let last = *self.last()?;
        self.truncate(self.len() - 1);
        Some(last)
    }

    /// An array of what `make` makes of `from`, or an empty one. It stands in for an optional box.
    fn optional<U>(from: Option<U>, make: impl FnOnce(U) -> Result<T>) -> Result<Self> {
        let mut vector = Self::with_capacity(from.is_some().into())?;
        from.map_or(Ok(()), |from| vector.push(make(from)?))
            .map(|()| vector)
    }

    /// The value at `index` modulo the length, for arrays of shards.
    fn shard(&self, index: u64) -> Result<&T> {
        let index = index.checked_rem(self.len() as u64);
        let shard = index.and_then(|index| self.get(index as usize));
        shard.ok_or(Error::Invalid("an array of shards is empty"))
    }
}

/// How many locks the groups are spread over.
pub const GROUP_LOCKS: usize = 16;

/// The place of a mutex in the lock order, for a lock validator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockClass {
    /// The state of the mover; taken before any other lock.
    Mover,
    /// How far a replacement or a removal of the data device has got; after the mover's, and before
    /// any other lock.
    DeviceChange,
    /// The state of reclamation; taken before any other lock.
    Reclamation,
    /// The list of orphans from before the mount; before the inode locks.
    InheritedOrphans,
    /// Moves of a directory to another parent; before the inode locks.
    DirectoryMoves,
    /// The inodes of dictionaries, which are read without their own locks; after the inode locks,
    /// and before a compression workspace.
    Dictionaries,
    /// A compression workspace; after the inode locks, and one at a time.
    Chunk,
    /// A change of when transactions become durable; after the inode locks, and before a lane.
    Durability,
    /// The layout of the quota table; after the inode locks, and before a lane.
    QuotaEditor,
    /// The usage and the limits of quotas; after the allocation table, and before a commit.
    Quotas,
    /// The counts of errors; with nothing after it.
    Health,
    /// A journal lane; after the inode locks, and one at a time.
    Lane,
    /// The allocation table of the data device; after a lane.
    DataTable,
    /// The reference table; after the allocation table, and before the quotas.
    References,
    /// A buffer for reading the data device; after the inode locks, and before the committer's.
    Window,
    /// The heat table and other lists of files; after the inode locks, and with nothing after it.
    HeatTable,
    /// The damage records; after the inode locks, and with nothing after it.
    Damage,
    /// One of the [`GROUP_LOCKS`]; after the allocation table, and in rising order.
    Groups(usize),
    /// The waiters for one compound transaction; after all of the above, and one at a time.
    CommitQueue,
    /// The right to make a checkpoint or to commit a compound transaction; after all of the above.
    Committer,
    /// The compound transactions; after the committer's lock.
    Compounds,
    /// The ring of a journal lane; last, and one at a time.
    Ring,
}

/// A sleeping lock around a value.
pub trait Mutex<T>: Sized {
    /// Access to the value, until it is dropped.
    type Guard<'a>: DerefMut<Target = T>
    where
        Self: 'a;

    /// Puts `value` under a new lock.
    fn new(value: T, class: LockClass) -> Result<Self>;

    /// Waits for the lock.
    fn lock(&self) -> Self::Guard<'_>;
}

/// A sleeping lock for many readers or one writer.
pub trait RwLock: Sized + Send + Sync {
    /// Shared ownership, until it is dropped.
    type Shared<'a>
    where
        Self: 'a;

    /// Sole ownership, until it is dropped.
    type Exclusive<'a>
    where
        Self: 'a;

    /// A new lock.
    fn new() -> Result<Self>;

    /// A new lock for the readers of shared contents. Such a lock is taken after a compression
    /// workspace and before a lane, one at a time.
    fn of_holders() -> Result<Self> {
        Self::new()
    }

    /// Waits for shared ownership.
    fn shared(&self) -> Self::Shared<'_>;

    /// Waits for sole ownership. The caller already holds `nesting` locks of this type.
    fn exclusive(&self, nesting: usize) -> Self::Exclusive<'_>;
}

/// The types and services of one environment.
pub trait Platform: Sized + 'static {
    /// The persistent memory.
    type Medium: Medium;
    /// The device that can stand behind the persistent memory.
    type DataDevice: DataDevice;
    /// A growable array, through which the engine allocates memory.
    type Vector<T: Send + Sync>: Vector<T> + Send + Sync;
    /// Locks with a value.
    type Mutex<T: Send>: Mutex<T> + Send + Sync;
    /// Locks for inodes.
    type RwLock: RwLock;
    /// Compression.
    type Codec: Codec;

    /// Continues the CRC-32C `state` over `bytes`, with no inversion before or after.
    fn crc32c(state: u32, bytes: &[u8]) -> u32;

    /// SipHash-2-4 of `bytes` under `key`. The kernel has its own, and cannot use the crate.
    #[cfg(MODULE)]
    fn siphash(key: &[u64; 2], bytes: &[u8]) -> u64;

    /// SipHash-2-4 of `bytes` under `key`.
    #[cfg(not(MODULE))]
    fn siphash(&[first, second]: &[u64; 2], bytes: &[u8]) -> u64 {
        siphasher::sip::SipHasher24::new_with_keys(first, second).hash(bytes)
    }

    /// A small number that tends to differ between threads that run at the same time.
    fn cpu() -> usize;

    /// Lets other threads run. Long loops call it.
    fn relax();

    /// Whether the current thread is being killed, so that long work for it should stop.
    fn is_interrupted() -> bool {
        false
    }

    /// Whether the current thread may take the space that is reserved for root.
    fn may_use_root_reserve() -> bool {
        true
    }

    /// Whether the current thread may take files past the limits of their quotas.
    fn may_exceed_quotas() -> bool {
        false
    }

    /// The seconds since 1970, for grace times and for the times of errors and scrubs. Without a
    /// clock, no grace time ends.
    fn seconds() -> i64 {
        0
    }
}

/// The guard of a platform's mutex.
pub(crate) type Guard<'a, P, T> = <<P as Platform>::Mutex<T> as Mutex<T>>::Guard<'a>;
