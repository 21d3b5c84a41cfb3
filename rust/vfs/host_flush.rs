// SPDX-License-Identifier: GPL-2.0

//! Requests to the host to write out a region that is one of its files, as virtio-pmem is.
//!
//! A request covers every store that was made before it began. So the callers that arrive during
//! one request all share the next.

#![forbid(unsafe_code)]

use crate::library::without_fs_reclaim;
use crate::prelude::*;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use kernel::sync::{new_mutex, Mutex};

/// The requests of one region.
pub(crate) struct HostFlushes {
    /// How many requests have begun.
    begun: AtomicU64,
    /// How many have succeeded. The lock is held during a request.
    succeeded: Pin<KBox<Mutex<u64>>>,
    has_failed: AtomicBool,
}

impl HostFlushes {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            begun: 0.into(),
            succeeded: KBox::pin_init(new_mutex!(0), GFP_KERNEL)?,
            has_failed: false.into(),
        })
    }

    /// Fails if a request has ever failed. The host may then have dropped the pages that it could
    /// not write, and a later request would succeed without them.
    #[inline]
    pub(crate) fn check(&self) -> Result {
        if self.has_failed.load(SeqCst) {
            return Err(EIO);
        }
        Ok(())
    }

    /// Waits for a request that begins after this call, and makes it with `request` unless another
    /// caller does.
    #[inline(never)]
    pub(crate) fn flush(&self, request: impl FnOnce() -> Result) -> Result {
        let wanted = self.begun.load(SeqCst) + 1;
        let mut succeeded = self.succeeded.lock();
        self.check()?;
        if *succeeded < wanted {
            self.begun.store(*succeeded + 1, SeqCst);
            // The driver allocates memory, and the caller holds locks that eviction needs.
            if without_fs_reclaim(request).is_err() {
                self.has_failed.store(true, SeqCst);
                return Err(EIO);
            }
            *succeeded += 1;
        }
        Ok(())
    }
}
