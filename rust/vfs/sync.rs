// SPDX-License-Identifier: GPL-2.0

//! The locks that the kernel crate lacks.

use crate::bindings;
use crate::prelude::*;
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use kernel::sync::LockClassKey;
use kernel::types::{NotThreadSafe, Opaque};

/// A `struct rw_semaphore` that protects no value of its own.
///
/// # Invariants
///
/// The semaphore is initialized.
#[repr(transparent)]
pub struct RwSemaphore(Opaque<bindings::rw_semaphore>);

// SAFETY: a semaphore is made to be used from any thread.
unsafe impl Send for RwSemaphore {}
// SAFETY: a semaphore is made to be used by several threads at once.
unsafe impl Sync for RwSemaphore {}

/// Ownership of an [`RwSemaphore`].
///
/// # Invariants
///
/// The current task holds `semaphore`, for writing exactly if `EXCLUSIVE`.
pub struct RwGuard<'a, const EXCLUSIVE: bool> {
    semaphore: &'a RwSemaphore,
    _task: NotThreadSafe,
}

impl RwSemaphore {
    /// Creates a semaphore. All semaphores that this function creates share one lockdep class.
    pub fn new() -> Result<Pin<KBox<Self>>> {
        Self::in_class(false)
    }

    /// Creates a semaphore that may be taken while one from [`Self::new`] is held. All such
    /// semaphores share a second lockdep class.
    pub fn new_inner() -> Result<Pin<KBox<Self>>> {
        Self::in_class(true)
    }

    fn in_class(is_inner: bool) -> Result<Pin<KBox<Self>>> {
        let semaphore = KBox::pin(Self(Opaque::uninit()), GFP_KERNEL)?;
        let initialize = match is_inner {
            false => bindings::helper_init_rwsem,
            true => bindings::helper_init_inner_rwsem,
        };
        // SAFETY: the memory is valid and pinned, and nothing else refers to it yet.
        // INVARIANT: `init_rwsem` initializes the semaphore.
        unsafe { initialize(semaphore.0.get()) };
        Ok(semaphore)
    }

    /// # Safety
    ///
    /// `raw` must be initialized, and stay valid for `'a`.
    pub(crate) unsafe fn from_raw<'a>(raw: *mut bindings::rw_semaphore) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller guarantees that the semaphore is
        // initialized and stays valid for `'a`.
        unsafe { &*raw.cast() }
    }

    /// Waits for shared ownership.
    #[inline]
    pub fn read(&self) -> RwGuard<'_, false> {
        // SAFETY: the semaphore is initialized, by the type invariant.
        unsafe { bindings::down_read(self.0.get()) };
        // INVARIANT: this task has just taken the semaphore for reading.
        RwGuard {
            semaphore: self,
            _task: PhantomData,
        }
    }

    /// Takes shared or exclusive ownership. If the semaphore is not free, this waits if `may_wait`
    /// is set, and fails with `EAGAIN` otherwise.
    pub(crate) fn take<const EXCLUSIVE: bool>(
        &self,
        may_wait: bool,
    ) -> Result<RwGuard<'_, EXCLUSIVE>> {
        // SAFETY: the semaphore is initialized, by the type invariant.
        unsafe {
            match (may_wait, EXCLUSIVE) {
                (true, false) => bindings::down_read(self.0.get()),
                (true, true) => bindings::down_write(self.0.get()),
                (false, false) if bindings::down_read_trylock(self.0.get()) != 0 => {}
                (false, true) if bindings::down_write_trylock(self.0.get()) != 0 => {}
                (false, _) => return Err(EAGAIN),
            }
        }
        // INVARIANT: this task has just taken the semaphore, for writing exactly if `EXCLUSIVE`.
        Ok(RwGuard {
            semaphore: self,
            _task: PhantomData,
        })
    }

    /// Waits for sole ownership. The caller already holds `nesting` semaphores of this class.
    #[inline]
    pub fn write(&self, nesting: usize) -> RwGuard<'_, true> {
        let subclass = nesting.min(bindings::MAX_LOCKDEP_SUBCLASSES as usize - 1) as c_int;
        // SAFETY: the semaphore is initialized, by the type invariant.
        unsafe { bindings::helper_down_write_nested(self.0.get(), subclass) };
        // INVARIANT: this task has just taken the semaphore for writing.
        RwGuard {
            semaphore: self,
            _task: PhantomData,
        }
    }
}

impl<const EXCLUSIVE: bool> Drop for RwGuard<'_, EXCLUSIVE> {
    #[inline]
    fn drop(&mut self) {
        let release = if EXCLUSIVE {
            bindings::up_write
        } else {
            bindings::up_read
        };
        // SAFETY: this task holds the semaphore in the mode that `release` undoes, by the type
        // invariant.
        unsafe { release(self.semaphore.0.get()) }
    }
}

/// One of a few classes for lockdep, for locks that are made in a loop and held together.
pub fn lock_class(index: usize) -> Option<Pin<&'static LockClassKey>> {
    static KEYS: [ManuallyDrop<LockClassKey>; 40] = [const {
        // SAFETY: the key is in static memory, and is never dropped.
        ManuallyDrop::new(unsafe { LockClassKey::new_static() })
    }; 40];
    KEYS.get(index).map(|key| Pin::static_ref(&**key))
}

impl<'a> RwGuard<'a, true> {
    /// Lets readers in, and goes on keeping writers out.
    pub(crate) fn downgrade(self) -> RwGuard<'a, false> {
        let semaphore = core::mem::ManuallyDrop::new(self).semaphore;
        // SAFETY: this task holds the semaphore for writing, by the type invariant.
        unsafe { bindings::downgrade_write(semaphore.0.get()) };
        // INVARIANT: this task now holds it for reading, and the other guard will not release it.
        RwGuard {
            semaphore,
            _task: PhantomData,
        }
    }
}
