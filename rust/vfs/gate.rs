// SPDX-License-Identifier: GPL-2.0

//! A value that every call shares, and that a rare change has to itself.
//!
//! Passing the gate costs an increment of a per-CPU count, as with the kernel's per-CPU semaphore.
//! But a task may pass it twice, or wait behind it for a task that has yet to pass. So whoever
//! closes the gate waits only for a time, and opens it again if tasks are still inside by then.

use crate::bindings;
use crate::library::without_fs_reclaim;
use crate::prelude::*;
use core::cell::UnsafeCell;
use core::ops::Deref;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering::Release};
use kernel::sync::{new_mutex, Mutex};

/// A value behind a gate.
///
/// # Invariants
///
/// - `passes` is a per-CPU allocation that the gate owns. Its sum is the number of [`Pass`] values.
/// - A count rises only in an RCU read section that has found `is_closed` false, or under `closer`.
/// - `is_closed` is true only while a task holds `closer`.
pub struct Gate<T> {
    passes: NonNull<c_int>,
    is_closed: AtomicBool,
    closer: Pin<KBox<Mutex<()>>>,
    value: UnsafeCell<T>,
}

// SAFETY: the per-CPU counts may be used and freed on any thread.
unsafe impl<T: Send> Send for Gate<T> {}
// SAFETY: the gate gives `&T` to several threads at once, and `&mut T` to any one of them.
unsafe impl<T: Send + Sync> Sync for Gate<T> {}

/// Shared access to the value of a [`Gate`].
///
/// # Invariants
///
/// The gate counts this pass.
pub struct Pass<'a, T>(&'a Gate<T>);

impl<T> Gate<T> {
    /// Puts `value` behind an open gate.
    pub fn new(value: T) -> Result<Self> {
        let closer = KBox::pin_init(new_mutex!(()), GFP_KERNEL)?;
        // SAFETY: the allocation only requires that the caller may sleep.
        let passes = NonNull::new(unsafe { bindings::helper_alloc_percpu_count() });
        // INVARIANT: the counts start as zeros, and there is no pass.
        Ok(Self {
            passes: passes.ok_or(ENOMEM)?,
            is_closed: false.into(),
            closer,
            value: UnsafeCell::new(value),
        })
    }

    /// Passes the gate, after waiting if it is closed.
    #[inline(always)]
    pub fn enter(&self) -> Pass<'_, T> {
        // SAFETY: the counts are per-CPU, and the flag is valid for atomic reads.
        if !unsafe {
            bindings::helper_percpu_inc_unless(self.passes.as_ptr(), self.is_closed.as_ptr())
        } {
            self.enter_after_waiting();
        }
        // INVARIANT: a count has just been raised.
        Pass(self)
    }

    #[cold]
    #[inline(never)]
    fn enter_after_waiting(&self) {
        let _open = self.closer.lock();
        // SAFETY: the counts are per-CPU.
        unsafe { bindings::helper_percpu_add(self.passes.as_ptr(), 1) };
    }

    /// Closes the gate, and runs `change` once nobody is inside. Gives `None` if that takes longer
    /// than `milliseconds`. The caller has no pass, and `change` must not wait for a task that may
    /// be waiting at the gate.
    pub fn try_exclusive<R>(
        &self,
        milliseconds: u32,
        change: impl FnOnce(&mut T) -> R,
    ) -> Option<R> {
        let _closer = self.closer.lock();
        self.is_closed.store(true, Release);
        // SAFETY: the caller may sleep, and the counts are per-CPU. After the first grace period,
        // counts only fall, so a sum of zero is exact. The second orders all that was done with a
        // pass before `change`.
        let is_empty = unsafe {
            bindings::synchronize_rcu_expedited();
            let is_empty = || bindings::helper_percpu_sum(self.passes.as_ptr()) == 0;
            for _ in (0..milliseconds).step_by(4).take_while(|_| !is_empty()) {
                bindings::usleep_range_state(3000, 4000, bindings::TASK_UNINTERRUPTIBLE);
            }
            let is_empty = is_empty();
            bindings::synchronize_rcu_expedited();
            is_empty
        };
        let result = is_empty.then(|| {
            // SAFETY: there is no pass, and none can be taken until the gate opens.
            let value = unsafe { &mut *self.value.get() };
            // Reclaim could evict an inode, which passes the gate.
            without_fs_reclaim(|| change(value))
        });
        self.is_closed.store(false, Release);
        result
    }
}

impl<T> Drop for Gate<T> {
    fn drop(&mut self) {
        // SAFETY: the gate owns the counts, and no pass outlives it.
        unsafe { bindings::free_percpu(self.passes.as_ptr().cast()) };
    }
}

impl<T> Deref for Pass<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: the gate counts this pass, so nobody has the value to themselves.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> Drop for Pass<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: the counts are per-CPU, and this pass is among them.
        unsafe { bindings::helper_percpu_add(self.0.passes.as_ptr(), -1) };
    }
}
