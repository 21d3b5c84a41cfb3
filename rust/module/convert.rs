// SPDX-License-Identifier: GPL-2.0

//! The engine's values as the kernel's, and the other way round.

#![forbid(unsafe_code)]

use crate::Inode;
use engine::{Attributes, Corruption, Fault, InodeNo, Refusal, Timestamp};
use kernel::prelude::*;
use vfs::{InodeState, Time};

/// The one place where an error of the engine becomes an errno.
pub(crate) fn errno(error: engine::Error) -> Error {
    use engine::Error::*;
    match error {
        NotFound => ENOENT,
        Exists => EEXIST,
        NotDirectory => ENOTDIR,
        IsDirectory => EISDIR,
        NotEmpty => ENOTEMPTY,
        NameTooLong => ENAMETOOLONG,
        TooManyLinks => EMLINK,
        FileTooBig => EFBIG,
        NoSpace | TransactionTooLarge => ENOSPC,
        NoMemory => ENOMEM,
        ReadOnly | Refused(Refusal::NeedsRecovery | Refusal::ReadOnlyFeatures(_)) => EROFS,
        Interrupted => EINTR,
        Io => EIO,
        Corrupt(Corruption { fault: Fault::Checksum, .. }) => EBADMSG,
        Corrupt(_) => EUCLEAN,
        Invalid(_) | Refused(_) => EINVAL,
    }
}

pub(crate) fn number(inode: &Inode) -> InodeNo {
    InodeNo(inode.number())
}

pub(crate) fn timestamp(time: Time) -> Timestamp {
    Timestamp::new(time.seconds, time.nanoseconds)
}

pub(crate) fn time(timestamp: Timestamp) -> Time {
    Time { seconds: timestamp.seconds(), nanoseconds: timestamp.nanoseconds() }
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
    }
}
