// SPDX-License-Identifier: GPL-2.0

//! A platform on which a test chooses the CPU, the time, whether it is root, and which allocation
//! fails.

use crate::simulated::{DataDevice, Simulated};
use grainfs_engine::platform::{self, LockClass, Platform};
use grainfs_engine::{Error, Result};
use grainfs_tools::host;
use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

static THREADS: AtomicUsize = AtomicUsize::new(1);

thread_local! {
    static CPU: Cell<usize> = Cell::new(first_cpu());
    static UNTIL_FAILURE: Cell<Option<u64>> = const { Cell::new(None) };
    static SECONDS: Cell<i64> = const { Cell::new(1_000_000) };
    static IS_ROOT: Cell<bool> = const { Cell::new(false) };
}

/// Moves this thread's clock on, and returns the new time.
pub fn let_seconds_pass(seconds: i64) -> i64 {
    SECONDS.set(SECONDS.get() + seconds);
    SECONDS.get()
}

/// Runs `action` with the privileges of root, which a thread otherwise lacks.
pub fn as_root<T>(action: impl FnOnce() -> T) -> T {
    let before = IS_ROOT.replace(true);
    let result = action();
    IS_ROOT.set(before);
    result
}

/// A test's own thread has a name. It starts on CPU 0, whichever tests have run before it.
fn first_cpu() -> usize {
    std::thread::current()
        .name()
        .map_or_else(|| THREADS.fetch_add(1, Relaxed), |_| 0)
}

/// The CPU that this thread is on.
pub fn cpu() -> usize {
    CPU.get()
}

pub fn set_cpu(cpu: usize) {
    CPU.set(cpu);
}

/// Runs `action`, of whose allocations the one at `index` fails. Also returns whether it got that
/// far.
pub fn failing_allocation<T>(index: u64, action: impl FnOnce() -> T) -> (T, bool) {
    UNTIL_FAILURE.set(Some(index));
    (action(), UNTIL_FAILURE.take().is_none())
}

fn allocate() -> Result {
    match UNTIL_FAILURE.replace(UNTIL_FAILURE.get().and_then(|left| left.checked_sub(1))) {
        Some(0) => Err(Error::NoMemory),
        _ => Ok(()),
    }
}

pub struct Steered;

impl Platform for Steered {
    type Medium = Simulated;
    type DataDevice = DataDevice;
    type Vector<T: Send + Sync> = Vector<T>;
    type Mutex<T: Send> = Lock<host::Mutex<T>>;
    type RwLock = Lock<host::RwLock>;
    type Codec = grainfs_tools::codec::Codec;

    fn crc32c(state: u32, bytes: &[u8]) -> u32 {
        host::crc32c(state, bytes)
    }

    fn cpu() -> usize {
        cpu()
    }

    fn relax() {}

    fn may_use_root_reserve() -> bool {
        IS_ROOT.get()
    }

    fn may_exceed_quotas() -> bool {
        IS_ROOT.get()
    }

    fn seconds() -> i64 {
        SECONDS.get()
    }
}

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
        if capacity > 0 {
            allocate()?;
        }
        Ok(Self(Vec::with_capacity(capacity)))
    }

    fn push(&mut self, value: T) -> Result {
        if self.0.len() == self.0.capacity() {
            allocate()?;
        }
        self.0.push(value);
        Ok(())
    }

    fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }
}

/// A lock that takes an allocation to make, as in the kernel.
pub struct Lock<L>(L);

impl<T, L: platform::Mutex<T>> platform::Mutex<T> for Lock<L> {
    type Guard<'a>
        = L::Guard<'a>
    where
        L: 'a;

    fn new(value: T, class: LockClass) -> Result<Self> {
        allocate().and_then(|()| L::new(value, class)).map(Self)
    }

    fn lock(&self) -> Self::Guard<'_> {
        self.0.lock()
    }
}

impl<L: platform::RwLock + 'static> platform::RwLock for Lock<L> {
    type Shared<'a> = L::Shared<'a>;
    type Exclusive<'a> = L::Exclusive<'a>;

    fn new() -> Result<Self> {
        allocate().and_then(|()| L::new()).map(Self)
    }

    fn shared(&self) -> Self::Shared<'_> {
        self.0.shared()
    }

    fn exclusive(&self, nesting: usize) -> Self::Exclusive<'_> {
        self.0.exclusive(nesting)
    }
}
