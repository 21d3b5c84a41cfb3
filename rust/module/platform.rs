// SPDX-License-Identifier: GPL-2.0

//! The engine's platform in the kernel.

#![forbid(unsafe_code)]

use crate::convert::io;
use core::mem::MaybeUninit;
use core::ops::{Deref, DerefMut};
use engine::platform::{self, LockClass, Medium, Platform};
use engine::{Error, Result};
use kernel::alloc::{flags::GFP_KERNEL, KBox, KVVec};
use kernel::cpu::CpuId;
use kernel::prelude::{InPlaceInit, Pin};
use kernel::sync::Arc;
use vfs::library::without_fs_reclaim;
use vfs::sync::{lock_class, RwGuard, RwSemaphore};
use vfs::{DaxRegion, UserSink};

pub(crate) struct Kernel;

impl Platform for Kernel {
    type Medium = Pmem;
    type DataDevice = crate::data_device::Device;
    type Vector<T: Send + Sync> = Vector<T>;
    type Mutex<T: Send> = Mutex<T>;
    type RwLock = RwLock;
    type Codec = crate::codec::Codec;

    fn crc32c(state: u32, bytes: &[u8]) -> u32 {
        vfs::library::crc32c(state, bytes)
    }

    fn siphash(key: &[u64; 2], bytes: &[u8]) -> u64 {
        vfs::library::siphash(key, bytes)
    }

    fn cpu() -> usize {
        CpuId::current().as_u32() as usize
    }

    fn relax() {
        vfs::library::cond_resched();
    }

    fn is_interrupted() -> bool {
        vfs::library::fatal_signal_pending()
    }

    #[inline(never)]
    fn may_use_root_reserve() -> bool {
        vfs::library::is_root() || vfs::library::may_exceed_resources()
    }

    fn may_exceed_quotas() -> bool {
        vfs::library::may_exceed_resources()
    }

    fn seconds() -> i64 {
        vfs::library::real_seconds()
    }
}

pub(crate) struct Pmem {
    pub(crate) region: Arc<DaxRegion>,
    /// Whether the device must not be written at all, not even by recovery.
    pub(crate) protected: bool,
}

impl Medium for Pmem {
    fn size(&self) -> u64 {
        self.region.size()
    }

    fn is_writable(&self) -> bool {
        !self.protected && !self.region.is_read_only()
    }

    #[inline(always)]
    fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        io(self.region.read(address, buffer))
    }

    #[inline(always)]
    fn fetch<'r, const N: usize>(
        &self,
        address: u64,
        len: usize,
        room: &'r mut MaybeUninit<[u8; N]>,
    ) -> Result<&'r mut [u8]> {
        io(self.region.fetch(address, len, room))
    }

    #[inline(always)]
    fn fetch_or_keep<'r, const N: usize>(
        &self,
        address: u64,
        len: usize,
        room: &'r mut MaybeUninit<[u8; N]>,
    ) -> (&'r mut [u8], Result) {
        let (bytes, outcome) = self.region.fetch_or_zero(address, len, room);
        (bytes, io(outcome))
    }

    #[inline(always)]
    fn is_sound(&self, address: u64, len: usize) -> bool {
        self.region.is_sound(address, len)
    }

    #[inline(always)]
    fn store(&self, address: u64, bytes: &[u8]) -> Result {
        io(self.region.store(address, bytes))
    }

    #[inline(always)]
    fn store_each<'b>(&self, next: impl FnMut() -> Option<(u64, &'b [u8])>) -> Result {
        io(self.region.store_each(next))
    }

    #[inline(always)]
    fn flush(&self, address: u64, len: usize) -> Result {
        io(self.region.flush(address, len))
    }

    fn fence(&self) -> Result {
        io(self.region.fence())
    }

    fn hand_over(&self) -> Result {
        self.region.hand_over();
        Ok(())
    }

    fn has_costly_fences(&self) -> bool {
        self.region.needs_host_flushes()
    }

    #[inline(always)]
    fn store_and_flush(&self, address: u64, bytes: &[u8]) -> Result {
        io(self.region.store_and_flush(address, bytes))
    }

    #[inline(always)]
    fn write(&self, address: u64, bytes: &[u8]) -> Result {
        io(self.region.store_uncached(address, bytes))
    }
}

impl platform::Sink<Pmem> for UserSink {
    fn copy_from(&mut self, medium: &Pmem, address: u64, len: usize) -> Result<usize> {
        io(UserSink::copy_from(self, &medium.region, address, len))
    }

    fn take(&mut self, bytes: &[u8]) -> usize {
        UserSink::take(self, bytes)
    }

    fn zeros(&mut self, len: usize) -> usize {
        UserSink::zeros(self, len)
    }

    fn may_block(&self) -> bool {
        UserSink::may_block(self)
    }

    fn is_use(&self) -> bool {
        UserSink::is_use(self)
    }
}

/// A vector whose allocations keep memory reclaim from entering a filesystem. The engine allocates
/// under its locks, which reclaim would need if it evicted an inode.
pub(crate) struct Vector<T>(KVVec<T>);

impl<T> Vector<T> {
    #[cold]
    #[inline(never)]
    fn grow_and_push(&mut self, value: T) -> Result {
        without_fs_reclaim(|| self.0.push(value, GFP_KERNEL)).map_err(|_| Error::NoMemory)
    }
}

impl<T> Deref for Vector<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Vector<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T> platform::Vector<T> for Vector<T> {
    fn with_capacity(capacity: usize) -> Result<Self> {
        if capacity == 0 {
            return Ok(Self(KVVec::new()));
        }
        without_fs_reclaim(|| KVVec::with_capacity(capacity, GFP_KERNEL))
            .map(Self)
            .map_err(|_| Error::NoMemory)
    }

    #[inline(always)]
    fn push(&mut self, value: T) -> Result {
        match self.0.push_within_capacity(value) {
            Ok(()) => Ok(()),
            Err(full) => self.grow_and_push(full.0),
        }
    }

    fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }
}

/// A wrapper that is always `Unpin`. The kernel's mutex pins its value, and the engine needs plain
/// mutable access.
struct Movable<T>(T);

impl<T> Unpin for Movable<T> {}

pub(crate) struct Mutex<T>(Pin<KBox<kernel::sync::Mutex<Movable<T>>>>);

impl<T> platform::Mutex<T> for Mutex<T> {
    type Guard<'a>
        = Guard<'a, T>
    where
        T: 'a;

    fn new(value: T, class: LockClass) -> Result<Self> {
        let (name, index) = match class {
            LockClass::InheritedOrphans => (c"grainfs_orphans", 0),
            LockClass::DirectoryMoves => (c"grainfs_moves", 1),
            LockClass::Lane => (c"grainfs_lane", 2),
            LockClass::Reclamation => (c"grainfs_reclamation", 3),
            LockClass::Mover => (c"grainfs_mover", 4),
            LockClass::DataTable => (c"grainfs_data_table", 5),
            LockClass::Window => (c"grainfs_window", 6),
            LockClass::HeatTable => (c"grainfs_heat_table", 7),
            LockClass::Chunk => (c"grainfs_chunk", 8),
            LockClass::Damage => (c"grainfs_damage", 9),
            LockClass::Durability => (c"grainfs_durability", 10),
            LockClass::Committer => (c"grainfs_committer", 11),
            LockClass::Compounds => (c"grainfs_compounds", 12),
            LockClass::Ring => (c"grainfs_ring", 13),
            LockClass::CommitQueue => (c"grainfs_commit_queue", 14),
            LockClass::DeviceChange => (c"grainfs_device_change", 15),
            LockClass::QuotaEditor => (c"grainfs_quota_editor", 16),
            LockClass::Quotas => (c"grainfs_quotas", 17),
            LockClass::Health => (c"grainfs_health", 18),
            LockClass::Dictionaries => (c"grainfs_dictionaries", 19),
            LockClass::References => (c"grainfs_references", 20),
            LockClass::Groups(lock) => (c"grainfs_groups", 21 + lock),
        };
        let key = lock_class(index).ok_or(Error::Invalid("too many classes of locks"))?;
        KBox::pin_init(
            kernel::sync::Mutex::new(Movable(value), name, key),
            GFP_KERNEL,
        )
        .map(Self)
        .map_err(|_| Error::NoMemory)
    }

    fn lock(&self) -> Self::Guard<'_> {
        Guard(self.0.lock())
    }
}

pub(crate) struct Guard<'a, T>(kernel::sync::MutexGuard<'a, Movable<T>>);

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0 .0
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0 .0
    }
}

pub(crate) struct RwLock(Pin<KBox<RwSemaphore>>);

impl platform::RwLock for RwLock {
    type Shared<'a> = RwGuard<'a, false>;
    type Exclusive<'a> = RwGuard<'a, true>;

    fn new() -> Result<Self> {
        RwSemaphore::new().map(Self).map_err(|_| Error::NoMemory)
    }

    fn of_holders() -> Result<Self> {
        RwSemaphore::new_inner()
            .map(Self)
            .map_err(|_| Error::NoMemory)
    }

    fn shared(&self) -> Self::Shared<'_> {
        self.0.read()
    }

    fn exclusive(&self, nesting: usize) -> Self::Exclusive<'_> {
        self.0.write(nesting)
    }
}
