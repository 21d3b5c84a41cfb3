// SPDX-License-Identifier: GPL-2.0

//! The engine's platform for ordinary programs.

use crate::data_image::DataImage;
use crate::image::Image;
use grainfs_engine::platform::{self, DataDevice, LockClass, Medium, Platform};
use grainfs_engine::{Error, Filesystem, Result, Timestamp};
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The standard library's memory and threads, over the medium `M` and the data device `D`.
pub struct Host<M, D = DataImage>(PhantomData<(M, D)>);

/// A filesystem on an [`Image`].
pub type ImageFilesystem = Filesystem<Host<Image>>;

impl<M: Medium + 'static, D: DataDevice + 'static> Platform for Host<M, D> {
    type Medium = M;
    type DataDevice = D;
    type Vector<T: Send + Sync> = Vector<T>;
    type Mutex<T: Send> = Mutex<T>;
    type RwLock = RwLock;
    type Codec = crate::codec::Codec;

    fn crc32c(state: u32, bytes: &[u8]) -> u32 {
        crc32c(state, bytes)
    }

    fn cpu() -> usize {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static THIS: usize = THREADS.fetch_add(1, Relaxed));
        THIS.with(|this| *this)
    }

    fn relax() {}

    fn seconds() -> i64 {
        let elapsed = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
        elapsed.as_secs().try_into().unwrap_or(i64::MAX)
    }
}

/// Continues a CRC-32C state, without the inversions that the crate applies.
pub fn crc32c(state: u32, bytes: &[u8]) -> u32 {
    !crc32c::crc32c_append(!state, bytes)
}

/// Returns the current time.
pub fn now() -> Timestamp {
    let nanoseconds = jiff::Timestamp::now().as_nanosecond();
    Timestamp(nanoseconds.clamp(i64::MIN.into(), i64::MAX.into()) as i64)
}

/// A `Vec` that reports a failed allocation.
pub struct Vector<T>(Vec<T>);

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
        let mut vector = Vec::new();
        vector
            .try_reserve_exact(capacity)
            .map_err(|_| Error::NoMemory)?;
        Ok(Self(vector))
    }

    fn push(&mut self, value: T) -> Result {
        self.0.try_reserve(1).map_err(|_| Error::NoMemory)?;
        self.0.push(value);
        Ok(())
    }

    fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }
}

/// A mutex on a cache line of its own.
#[repr(align(64))]
pub struct Mutex<T>(parking_lot::Mutex<T>);

impl<T> platform::Mutex<T> for Mutex<T> {
    type Guard<'a>
        = parking_lot::MutexGuard<'a, T>
    where
        T: 'a;

    fn new(value: T, _class: LockClass) -> Result<Self> {
        Ok(Self(parking_lot::Mutex::new(value)))
    }

    fn lock(&self) -> Self::Guard<'_> {
        self.0.lock()
    }
}

/// A readers-writer lock on a cache line of its own.
#[repr(align(64))]
pub struct RwLock(parking_lot::RwLock<()>);

impl platform::RwLock for RwLock {
    type Shared<'a> = parking_lot::RwLockReadGuard<'a, ()>;
    type Exclusive<'a> = parking_lot::RwLockWriteGuard<'a, ()>;

    fn new() -> Result<Self> {
        Ok(Self(parking_lot::RwLock::new(())))
    }

    fn shared(&self) -> Self::Shared<'_> {
        self.0.read()
    }

    fn exclusive(&self, _nesting: usize) -> Self::Exclusive<'_> {
        self.0.write()
    }
}
