// SPDX-License-Identifier: GPL-2.0

//! The times of an inode in memory.
//!
//! The times are multigrain timestamps. A change usually gets the coarse time of the last tick, and
//! so need not store a time if an earlier change had the same one. After a `stat`, the next change
//! gets a finer time, so whoever compares times sees every change.

use crate::prelude::*;
use crate::{bindings, FileSystem, Inode};
use core::sync::atomic::Ordering::Relaxed;

/// A time, as seconds and nanoseconds since 1970.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time {
    /// The whole seconds, rounded down.
    pub seconds: i64,
    /// The nanoseconds after `seconds`, which are less than one second.
    pub nanoseconds: u32,
}

impl From<bindings::timespec64> for Time {
    fn from(time: bindings::timespec64) -> Self {
        Self {
            seconds: time.tv_sec,
            nanoseconds: time.tv_nsec as u32,
        }
    }
}

impl From<Time> for bindings::timespec64 {
    fn from(time: Time) -> Self {
        Self {
            tv_sec: time.seconds,
            tv_nsec: (time.nanoseconds % 1_000_000_000) as c_long,
        }
    }
}

impl<T: FileSystem> Inode<T> {
    /// Returns the timestamp for a change to this inode. The inode is not modified, so the change
    /// may still fail.
    #[inline]
    pub fn now(&self) -> Time {
        // SAFETY: the inode is valid.
        unsafe {
            let coarse = bindings::current_time(self.as_raw());
            match bindings::helper_inode_ctime_was_queried(self.as_raw()) {
                false => coarse.into(),
                true => self.now_after_query(),
            }
        }
    }

    /// A time that is later than the change time which a `stat` has seen.
    ///
    /// A fine time must also raise the floor of all later coarse times, or a newer file could look
    /// older. The kernel does that only while it stamps an inode, so it is given a stand-in for
    /// this one.
    #[inline(never)]
    fn now_after_query(&self) -> Time {
        // SAFETY: the inode is valid. Stamping uses only the times, the flags that say they are
        // multigrain, the superblock, and for tracing the number. The stand-in has all of these
        // fields.
        unsafe {
            let (raw, mut stand_in) = (self.as_raw(), core::mem::zeroed::<bindings::inode>());
            (stand_in.i_sb, stand_in.i_ino) = ((*raw).i_sb, self.number());
            stand_in.i_opflags = (&raw const (*raw).i_opflags).read_volatile();
            stand_in.i_ctime_sec = (&raw const (*raw).i_ctime_sec).read_volatile();
            stand_in.i_ctime_nsec = (&raw const (*raw).i_ctime_nsec).read_volatile();
            bindings::inode_set_ctime_current(&mut stand_in).into()
        }
    }

    /// The change time of the inode.
    pub(crate) fn changed(&self) -> Time {
        // SAFETY: the inode is valid.
        unsafe { bindings::helper_inode_get_ctime(self.as_raw()) }.into()
    }

    /// When the file was created.
    pub(crate) fn born(&self) -> Time {
        Time {
            seconds: self.shared().born_seconds.load(Relaxed),
            nanoseconds: self.shared().born_nanoseconds.load(Relaxed),
        }
    }

    /// Sets the time of birth of an inode that is new.
    pub(crate) fn set_born(&self, time: Time) {
        let shared = self.shared();
        shared.born_seconds.store(time.seconds, Relaxed);
        shared.born_nanoseconds.store(time.nanoseconds, Relaxed);
    }

    /// Sets the access time.
    pub(crate) fn set_accessed(&self, time: Time) {
        // SAFETY: the inode is valid. Readers of the time expect it to change.
        unsafe { bindings::helper_inode_set_atime(self.as_raw(), time.into()) };
    }

    /// Sets the modification time.
    pub fn set_modified(&self, time: Time) {
        // SAFETY: the inode is valid. Readers of the time expect it to change.
        unsafe { bindings::helper_inode_set_mtime(self.as_raw(), time.into()) };
    }

    /// Sets the change time.
    pub fn set_changed(&self, time: Time) {
        // Setting the same time again would forget that a `stat` has seen it.
        if time != self.changed() {
            // SAFETY: the inode is valid. Readers of the time expect it to change.
            unsafe { bindings::inode_set_ctime_to_ts(self.as_raw(), time.into()) };
        }
    }
}
