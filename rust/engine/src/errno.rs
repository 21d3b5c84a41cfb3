// SPDX-License-Identifier: GPL-2.0

//! The one place where an error becomes an error number, for the module and for FUSE.

use crate::{Corruption, Error, Fault, Mismatch, Refusal};

// Linux's generic numbers, which x86-64 and arm64 use.
const ENOENT: i32 = 2;
const EINTR: i32 = 4;
const EIO: i32 = 5;
const ENXIO: i32 = 6;
const ENOMEM: i32 = 12;
const EACCES: i32 = 13;
const EBUSY: i32 = 16;
const EEXIST: i32 = 17;
const EXDEV: i32 = 18;
const ENOTDIR: i32 = 20;
const EISDIR: i32 = 21;
const EINVAL: i32 = 22;
const EFBIG: i32 = 27;
const ENOSPC: i32 = 28;
const EROFS: i32 = 30;
const EMLINK: i32 = 31;
const ERANGE: i32 = 34;
const ENAMETOOLONG: i32 = 36;
const ENOTEMPTY: i32 = 39;
const ENODATA: i32 = 61;
const EBADMSG: i32 = 74;
const EOPNOTSUPP: i32 = 95;
const EUCLEAN: i32 = 117;
const EDQUOT: i32 = 122;

impl Error {
    /// The number that a system call reports for this error, as `errno` holds it.
    #[inline]
    pub fn errno(self) -> i32 {
        use Error::*;
        match self {
            NotFound => ENOENT,
            Exists => EEXIST,
            NotDirectory => ENOTDIR,
            IsDirectory => EISDIR,
            NotEmpty => ENOTEMPTY,
            NameTooLong => ENAMETOOLONG,
            TooManyLinks => EMLINK,
            FileTooBig => EFBIG,
            NoSpace | TransactionTooLarge => ENOSPC,
            QuotaExceeded => EDQUOT,
            OtherProject => EXDEV,
            NotInAudience => EACCES,
            NoMemory => ENOMEM,
            ReadOnly
            | Refused(Refusal::NeedsRecovery | Refusal::ReadOnlyFeatures(_) | Refusal::Damaged)
            | Refused(Refusal::DataDevice(Mismatch::WriteProtected)) => EROFS,
            Refused(Refusal::DataDevice(Mismatch::Failing)) => ENXIO,
            NoAttribute => ENODATA,
            OutOfRange => ERANGE,
            Interrupted => EINTR,
            Busy => EBUSY,
            Unsupported => EOPNOTSUPP,
            Io | DataIo | ContentsLost | BadChunk(..) | ShutDown => EIO,
            Corrupt(Corruption {
                fault: Fault::Checksum,
                ..
            }) => EBADMSG,
            Corrupt(_) | Refused(Refusal::UnfinishedRepair) => EUCLEAN,
            Invalid(_) | NeedsBytes | Refused(_) => EINVAL,
        }
    }
}
