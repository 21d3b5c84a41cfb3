// SPDX-License-Identifier: GPL-2.0

//! Conversions between the engine's types and the kernel's.

#![forbid(unsafe_code)]

use crate::Inode;
use engine::{Attributes, Flags, InodeNo, Stat, Timestamp};
use vfs::prelude::*;
use vfs::{flags, InodeState, Time};

/// Turns an error of the engine into the kernel's.
pub(crate) fn errno(error: engine::Error) -> Error {
    Error::from_errno(-error.errno())
}

pub(crate) fn number(inode: &Inode) -> InodeNo {
    InodeNo(inode.number())
}

pub(crate) fn timestamp(time: Time) -> Timestamp {
    Timestamp::new(time.seconds, time.nanoseconds)
}

/// Returns the timestamp for a change to all of `inodes`. The timestamp is later than any change
/// time that a `stat` has seen on them.
#[inline(always)]
pub(crate) fn now_for<'a>(inodes: impl IntoIterator<Item = &'a Inode>) -> Timestamp {
    inodes
        .into_iter()
        .map(Inode::now)
        .max()
        .map_or(Timestamp::new(0, 0), timestamp)
}

pub(crate) fn time(timestamp: Timestamp) -> Time {
    Time {
        seconds: timestamp.seconds(),
        nanoseconds: timestamp.nanoseconds(),
    }
}

const FLAGS: [(u8, u32); 7] = [
    (Flags::IMMUTABLE, flags::FS_IMMUTABLE_FL),
    (Flags::APPEND, flags::FS_APPEND_FL),
    (Flags::NO_ATIME, flags::FS_NOATIME_FL),
    (Flags::NO_DUMP, flags::FS_NODUMP_FL),
    (Flags::SYNC, flags::FS_SYNC_FL),
    (Flags::DIRECTORY_SYNC, flags::FS_DIRSYNC_FL),
    (Flags::DAX, flags::FS_DAX_FL),
];

/// Returns the flags that `lsattr` shows for `file`. `FS_COMPR_FL` is not stored as a flag, but
/// comes from the file's compression policy.
pub(crate) fn shown_flags(file: Stat) -> u32 {
    let is_compressed = file.is_compressed();
    flags_of(file.flags()) | if is_compressed { flags::FS_COMPR_FL } else { 0 }
}

fn flags_of(stored: Flags) -> u32 {
    FLAGS
        .iter()
        .filter(|(ours, _)| stored.0 & ours != 0)
        .fold(0, |all, (_, theirs)| all | theirs)
}

/// Converts the `wanted` flags of `chattr` to the flags that are stored. Fails with `EOPNOTSUPP` if
/// `inode` cannot have all of them.
pub(crate) fn stored_flags(inode: &Inode, wanted: u32) -> Result<Flags> {
    let stored = Flags(
        FLAGS
            .iter()
            .filter(|(_, theirs)| wanted & theirs != 0)
            .fold(0, |all, (ours, _)| all | ours),
    );
    let fits = inode.is_directory() || stored.0 & Flags::DIRECTORY_SYNC == 0;
    (fits && flags_of(stored) == wanted & !flags::FS_COMPR_FL)
        .then_some(stored)
        .ok_or(EOPNOTSUPP)
}

pub(crate) fn state(file: &Attributes) -> InodeState {
    InodeState {
        mode: file.kind.mode(file.permissions),
        links: file.links,
        uid: file.uid,
        gid: file.gid,
        size: file.size,
        generation: file.generation,
        device: file.device,
        accessed: time(file.accessed),
        modified: time(file.modified),
        changed: time(file.changed),
        born: time(file.born),
        flags: flags_of(file.flags),
        has_xattrs: file.has_xattrs,
    }
}

/// Turns any failure of the persistent memory into the engine's error for that.
pub(crate) fn io<T>(result: Result<T>) -> engine::Result<T> {
    result.map_err(|_| engine::Error::Io)
}
