// SPDX-License-Identifier: GPL-2.0

//! What the engine needs from its surroundings.

use crate::format::{ChipShape, Compression};
use crate::{Error, Result};
use core::mem::MaybeUninit;
use core::ops::{DerefMut, Range};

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

    /// Whether no bad sector is known in a range, which lies on it.
    fn is_sound(&self, _address: u64, _len: usize) -> bool {
        true
    }

    /// Stores `bytes` at `address`. Eight aligned bytes are one atomic store.
    fn store(&self, address: u64, bytes: &[u8]) -> Result;

    /// Starts writing back the cache lines of a range.
    fn flush(&self, address: u64, len: usize) -> Result;

    /// Waits until all that this thread flushed is durable.
    fn fence(&self) -> Result;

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

/// A device behind the persistent memory.
pub trait DataDevice: Send + Sync {
    /// The size in bytes.
    fn size(&self) -> u64;

    /// Whether writes are allowed.
    fn is_writable(&self) -> bool;

    /// What it is, and the way to use it.
    fn access(&self) -> Access<'_>;
}

/// The kinds of [`DataDevice`].
#[derive(Clone, Copy)]
pub enum Access<'a> {
    /// A block device.
    Disk(&'a dyn Disk),
    /// Raw NAND flash.
    Chip(&'a dyn Chip),
}

/// A block device. Addresses and lengths are whole blocks of 4 KiB.
///
/// The engine assumes only this: after a power cut, whatever was written before the last flush is
/// there, and nothing has changed outside the blocks that were written after it.
pub trait Disk {
    /// Fills `buffer` from `address`.
    fn read(&self, address: u64, buffer: &mut [u8]) -> Result;

    /// Writes `bytes` at `address`.
    fn write(&self, address: u64, bytes: &[u8]) -> Result;

    /// Waits until all that was written is durable.
    #[track_caller]
    fn flush(&self) -> Result;

    /// Tells the device that the bytes of `range` are of no more use.
    fn discard(&self, range: Range<u64>) -> Result;
}

/// Raw NAND flash. An address is that of a page, or of an erase block, and a transfer is one page.
///
/// The engine assumes only this: a program is durable when it returns, and a power cut or a failure harms
/// no more than the page that is being programmed, or the block that is being erased. It programs the
/// pages of a block in order, and each once for an erase.
pub trait Chip {
    /// Its sizes.
    fn shape(&self) -> ChipShape;

    /// Fills `page` from `address`. It is failing if many of its bits had to be corrected, and an error
    /// if too many. Then `page` may hold what was read.
    fn read(&self, address: u64, page: &mut [u8]) -> Result<Health>;

    /// Programs `page` at `address`. It is failing if the chip could not. An error is not the block's fault.
    fn program(&self, address: u64, page: &[u8]) -> Result<Health>;

    /// Erases the block at `address`, likewise.
    fn erase(&self, address: u64) -> Result<Health>;

    /// Whether the block at `address` is marked as bad.
    fn is_bad(&self, address: u64) -> Result<bool>;

    /// Marks it so. That can erase it.
    fn mark_bad(&self, address: u64) -> Result;
}

/// What an operation of a [`Chip`] has shown of its page or its block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Health {
    /// Nothing is wrong.
    Sound,
    /// See the operation.
    Failing,
}

/// [`Medium::fetch`], as safe code can do it.
pub(crate) fn fetch_by_reading<const N: usize>(
    len: usize,
    room: &mut MaybeUninit<[u8; N]>,
    read: impl FnOnce(&mut [u8]) -> Result,
) -> Result<&mut [u8]> {
    let buffer = room.write([0; N]).split_at_mut(len.min(N)).0;
    read(buffer).map(|()| buffer)
}

/// The bytes of a write.
pub trait Source<M> {
    /// Stores and flushes its bytes of `range` at `address`, and returns how many it could. A range
    /// can be asked for again.
    ///
    /// It runs under an inode's lock, so it must stop short rather than wait for a page fault.
    fn copy_to(&mut self, range: Range<usize>, medium: &M, address: u64) -> Result<usize>;

    /// All its bytes, if they are in memory.
    fn bytes(&self) -> Option<&[u8]> {
        None
    }
}

/// Where the bytes of a read go. Like a [`Source`], it stops short rather than wait.
pub trait Sink<M> {
    /// Takes `len` bytes from `address`, and returns how many it took.
    fn copy_from(&mut self, medium: &M, address: u64, len: usize) -> Result<usize>;

    /// Takes `bytes`, and returns how many it took.
    fn take(&mut self, bytes: &[u8]) -> usize;

    /// Takes `len` zeros, and returns how many it took.
    fn zeros(&mut self, len: usize) -> usize;
}

impl<M: Medium> Source<M> for &[u8] {
    #[track_caller]
    fn copy_to(&mut self, range: Range<usize>, medium: &M, address: u64) -> Result<usize> {
        let bytes = self.get(range.start..range.end.min(self.len())).unwrap_or_default();
        medium.write(address, bytes).map(|()| bytes.len())
    }

    fn bytes(&self) -> Option<&[u8]> {
        Some(self)
    }
}

#[allow(clippy::mut_mut, reason = "it shortens the caller's slice")]
fn take_front<'a>(buffer: &mut &'a mut [u8], len: usize) -> &'a mut [u8] {
    let whole = core::mem::take(buffer);
    let (front, rest) = whole.split_at_mut(len.min(whole.len()));
    *buffer = rest;
    front
}

impl<M: Medium> Sink<M> for &mut [u8] {
    fn copy_from(&mut self, medium: &M, address: u64, len: usize) -> Result<usize> {
        let front = take_front(self, len);
        medium.read(address, front)?;
        Ok(front.len())
    }

    fn take(&mut self, bytes: &[u8]) -> usize {
        let front = take_front(self, bytes.len());
        front.copy_from_slice(bytes.split_at(front.len()).0);
        front.len()
    }

    fn zeros(&mut self, len: usize) -> usize {
        let front = take_front(self, len);
        front.fill(0);
        front.len()
    }
}

/// The compressors, with the memory that they work in. They take that when they first need it.
pub trait Codec: Default + Send {
    /// Compresses up to a chunk of `input` into `output`. Returns the size, unless that has no room.
    fn compress(
        &mut self,
        method: Compression,
        input: &[u8],
        output: &mut [u8],
    ) -> Result<Option<usize>>;

    /// Does the opposite. Returns the size, unless `input` is damaged or `output` has no room. Any input
    /// takes bounded time and memory.
    fn expand(
        &mut self,
        method: Compression,
        input: &[u8],
        output: &mut [u8],
    ) -> Result<Option<usize>>;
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
        from.map_or(Ok(()), |from| vector.push(make(from)?)).map(|()| vector)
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
    /// The state of the mover; first.
    Mover,
    /// The state of reclamation; first too.
    Reclamation,
    /// The list of orphans from before the mount; before the inode locks.
    InheritedOrphans,
    /// Moves of a directory to another parent; before the inode locks.
    DirectoryMoves,
    /// The memory for working on a chunk; after the inode locks, and one at a time.
    Chunk,
    /// A journal lane; after the inode locks, and one at a time.
    Lane,
    /// The allocation table of the data device; after a lane.
    DataTable,
    /// A buffer for reading the data device; after the inode locks, and with nothing after it.
    Window,
    /// What the mover knows of the files; likewise.
    Residents,
    /// What waits to be healed; likewise.
    Damage,
    /// One of the [`GROUP_LOCKS`]; last, and in rising order.
    Groups(usize),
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

    /// Waits for shared ownership.
    fn shared(&self) -> Self::Shared<'_>;

    /// Waits for sole ownership. The caller already holds `nesting` locks of this type.
    fn exclusive(&self, nesting: usize) -> Self::Exclusive<'_>;
}

/// The types and services of one environment.
pub trait Platform: Sized + 'static {
    /// The persistent memory.
    type Medium: Medium;
    /// The device that can stand behind it.
    type DataDevice: DataDevice;
    /// Memory.
    type Vector<T: Send + Sync>: Vector<T> + Send + Sync;
    /// Locks with a value.
    type Mutex<T: Send>: Mutex<T> + Send + Sync;
    /// Locks for inodes.
    type RwLock: RwLock;
    /// Compression.
    type Codec: Codec;

    /// Continues the CRC-32C `state` over `bytes`, with no inversion before or after.
    fn crc32c(state: u32, bytes: &[u8]) -> u32;

    /// A small number that tends to differ between threads that run at the same time.
    fn cpu() -> usize;

    /// Lets other threads run. Long loops call it.
    fn relax();

    /// Whether the current thread is being killed, so that long work for it should stop.
    fn is_interrupted() -> bool {
        false
    }
}

/// The guard of a platform's mutex.
pub(crate) type Guard<'a, P, T> = <<P as Platform>::Mutex<T> as Mutex<T>>::Guard<'a>;
