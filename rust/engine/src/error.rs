// SPDX-License-Identifier: GPL-2.0

//! What can go wrong, and where.

use crate::units::{BlockNo, FileOffset, GroupNo, InodeNo, LaneNo, SegmentNo};
use core::fmt;

/// The result of an engine call.
pub type Result<T = ()> = core::result::Result<T, Error>;

/// Why a call failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// No such name or inode.
    NotFound,
    /// The name is taken.
    Exists,
    /// The call needs a directory.
    NotDirectory,
    /// The call does not apply to a directory.
    IsDirectory,
    /// The directory has entries.
    NotEmpty,
    /// A name or a symlink target is too long.
    NameTooLong,
    /// The file has as many links as it can have.
    TooManyLinks,
    /// The offset is past the largest file size.
    FileTooBig,
    /// An argument makes no sense, for the given reason.
    Invalid(&'static str),
    /// The file has no such extended attribute.
    NoAttribute,
    /// The buffer is too small for the answer, or the value too large to store.
    OutOfRange,
    /// The device is full.
    NoSpace,
    /// The file's user, group or project would pass one of its limits.
    QuotaExceeded,
    /// The directory takes only files of its own project.
    OtherProject,
    /// The dictionary is for another user than the file's owner.
    NotInAudience,
    /// The file cannot be moved, because it is mapped or keeps being written. Or the call would
    /// have to wait for the data device, and may not.
    Busy,
    /// Memory could not be allocated.
    NoMemory,
    /// The filesystem is open for reading only.
    ReadOnly,
    /// The caller is being killed.
    Interrupted,
    /// The filesystem was shut down, or a commit was cut short by the medium.
    ShutDown,
    /// The medium failed.
    Io,
    /// The data device failed.
    DataIo,
    /// A repair has found that these contents are gone, and they have not been overwritten since.
    ContentsLost,
    /// A block or a compressed chunk of this file, at this offset, is not what was stored.
    BadChunk(InodeNo, FileOffset),
    /// The file is in chunks, and the source of a write lacks
    /// [`crate::platform::Source::copy_into`].
    NeedsBytes,
    /// The filesystem, or a file with its policy, cannot do that.
    Unsupported,
    /// The change does not fit in a journal lane. Nothing was changed.
    TransactionTooLarge,
    /// A structure on the medium is damaged.
    Corrupt(Corruption),
    /// The device cannot be opened as a grainfs filesystem.
    Refused(Refusal),
}

/// Damage to one structure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Corruption {
    /// What is damaged.
    pub structure: Structure,
    /// The way in which the structure is damaged.
    pub fault: Fault,
}

/// A structure on the medium.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Structure {
    /// The superblock.
    Superblock,
    /// The label.
    Label,
    /// A journal lane.
    Lane(LaneNo),
    /// A group's part of the block bitmap.
    BlockBitmap(GroupNo),
    /// A block of the sub-block table.
    SubBlockTable(BlockNo),
    /// A lane's part of the inode translation table.
    InodeTable(LaneNo),
    /// An inode.
    Inode(InodeNo),
    /// The file map of an inode.
    FileMap(InodeNo),
    /// The entries of a directory.
    Directory(InodeNo),
    /// The target of a symlink.
    Symlink(InodeNo),
    /// The extended attributes of an inode.
    Xattrs(InodeNo),
    /// The allocation table of the data device, with its counts.
    DataTable,
    /// The record of the data device's epoch.
    Epoch,
    /// The record of a segment of a chip.
    Segment(SegmentNo),
    /// The quota table.
    QuotaTable,
    /// The table that counts the references to shared contents.
    ReferenceTable,
}

/// The way in which a structure is damaged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The structure's checksum does not match.
    Checksum,
    /// The structure breaks the given rule of the format.
    Invalid(&'static str),
}

/// Why a device cannot be opened or formatted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The device has no grainfs superblock.
    NotGrainfs,
    /// The filesystem's format version is unknown.
    Version(u32),
    /// The filesystem uses these unknown features, without which it cannot be read.
    IncompatibleFeatures(u64),
    /// The filesystem uses these unknown features, without which it cannot be written.
    ReadOnlyFeatures(u64),
    /// The device is shorter than the filesystem.
    Truncated {
        /// Bytes of the filesystem.
        filesystem: u64,
        /// Bytes of the device.
        device: u64,
    },
    /// The journal must be recovered, and the device is write-protected. The engine recovers in
    /// memory in that case, and does not return this.
    NeedsRecovery,
    /// A repair was interrupted, so the filesystem cannot be written.
    UnfinishedRepair,
    /// Damage was found since the filesystem was opened, so it cannot be written.
    Damaged,
    /// The filesystem has a data device, and none was given.
    DataDeviceMissing,
    /// The data device that was given is not the right one.
    DataDevice(Mismatch),
}

/// What is wrong with a data device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mismatch {
    /// The filesystem has no data device.
    Unwanted,
    /// The device is a chip in place of a disk or the other way round, or a chip of other sizes.
    OtherKind,
    /// The device has no label.
    Unlabelled,
    /// The device's label belongs to another filesystem.
    Foreign,
    /// The device is shorter than the filesystem expects.
    Truncated {
        /// Bytes that the filesystem uses.
        filesystem: u64,
        /// Bytes of the device.
        device: u64,
    },
    /// The device is an older copy, which has missed writes.
    Stale,
    /// The device was written for a later state of the persistent memory.
    Ahead,
    /// The device cannot be written.
    WriteProtected,
    /// The device has been replaced or removed.
    Former,
    /// The device was meant to become the data device, and that has not been completed.
    Unfinished,
    /// The device has failed while contents were being copied to it.
    Failing,
}

impl Structure {
    /// The error for a checksum of this structure that does not match.
    pub fn bad_checksum(self) -> Error {
        Error::Corrupt(Corruption {
            structure: self,
            fault: Fault::Checksum,
        })
    }

    /// The error for this structure having `flaw`.
    pub fn invalid(self, flaw: &'static str) -> Error {
        Error::Corrupt(Corruption {
            structure: self,
            fault: Fault::Invalid(flaw),
        })
    }

    /// Fails with `flaw` unless `holds`.
    pub fn require(self, holds: bool, flaw: &'static str) -> Result {
        holds.then_some(()).ok_or_else(|| self.invalid(flaw))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotFound => "no such file or directory",
            Self::Exists => "the name exists",
            Self::NotDirectory => "not a directory",
            Self::IsDirectory => "is a directory",
            Self::NotEmpty => "the directory is not empty",
            Self::NameTooLong => "the name is too long",
            Self::TooManyLinks => "too many links",
            Self::FileTooBig => "the file is too large",
            Self::Invalid(reason) => reason,
            Self::NoAttribute => "no such attribute",
            Self::OutOfRange => "the value is too large",
            Self::NoSpace => "no space left on the device",
            Self::QuotaExceeded => "the quota is exceeded",
            Self::OtherProject => "the directory belongs to another project",
            Self::NotInAudience => "the dictionary is for another user",
            Self::Busy => "the file is in use",
            Self::NoMemory => "out of memory",
            Self::ReadOnly => "the filesystem is read-only",
            Self::Interrupted => "interrupted",
            Self::ShutDown => "the filesystem is shut down",
            Self::Io => "input/output error",
            Self::DataIo => "input/output error on the data device",
            Self::ContentsLost => "input/output error: a repair has found these contents lost",
            Self::BadChunk(file, FileOffset(start)) => {
                return write!(
                    f,
                    "the contents at byte {start} of inode {file} are damaged"
                )
            }
            Self::NeedsBytes => "the bytes are not in memory",
            Self::Unsupported => "the filesystem or the file's policy does not allow that",
            Self::TransactionTooLarge => "the change does not fit in the journal",
            Self::Corrupt(corruption) => return corruption.fmt(f),
            Self::Refused(refusal) => return refusal.fmt(f),
        })
    }
}

impl core::error::Error for Error {}

impl fmt::Display for Corruption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let flaw = match self.fault {
            Fault::Checksum => "bad checksum",
            Fault::Invalid(flaw) => flaw,
        };
        write!(f, "{} is corrupt: {flaw}", self.structure)
    }
}

impl fmt::Display for Structure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Superblock => f.write_str("the superblock"),
            Self::Label => f.write_str("the label"),
            Self::DataTable => f.write_str("the allocation table of the data device"),
            Self::QuotaTable => f.write_str("the quota table"),
            Self::ReferenceTable => f.write_str("the reference table"),
            Self::Epoch => f.write_str("the epoch of the data device"),
            Self::Segment(no) => write!(f, "the record of segment {}", no.0),
            Self::Xattrs(inode) => write!(f, "an extended attribute of inode {inode}"),
            Self::Lane(lane) => write!(f, "journal lane {}", lane.0),
            Self::BlockBitmap(group) => write!(f, "the block bitmap of group {}", group.0),
            Self::SubBlockTable(block) => write!(f, "the sub-block table in block {}", block.0),
            Self::InodeTable(lane) => write!(f, "the inode translation table of lane {}", lane.0),
            Self::Inode(inode) => write!(f, "inode {inode}"),
            Self::FileMap(inode) => write!(f, "the file map of inode {inode}"),
            Self::Directory(inode) => write!(f, "directory {inode}"),
            Self::Symlink(inode) => write!(f, "the target of symlink {inode}"),
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotGrainfs => f.write_str("not a grainfs filesystem"),
            Self::Version(version) => write!(f, "format version {version} needs a newer grainfs"),
            Self::IncompatibleFeatures(bits) => {
                write!(f, "features {bits:#x} need a newer grainfs")
            }
            Self::ReadOnlyFeatures(bits) => {
                write!(
                    f,
                    "features {bits:#x} need a newer grainfs for writing; mount read-only"
                )
            }
            Self::Truncated { filesystem, device } => write!(
                f,
                "truncated: the filesystem has {filesystem} bytes and the device only {device}"
            ),
            Self::UnfinishedRepair => {
                f.write_str("a repair was interrupted; run fsck.grainfs -y, or mount read-only")
            }
            Self::Damaged => f.write_str("damage was found; unmount, and run fsck.grainfs -y"),
            Self::DataDeviceMissing => f.write_str("it has a data device, and none was given"),
            Self::DataDevice(mismatch) => mismatch.fmt(f),
            Self::NeedsRecovery => {
                f.write_str("needs recovery after a crash, but the device is write-protected")
            }
        }
    }
}

impl fmt::Display for Mismatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Unwanted => "the filesystem was made without a data device",
            Self::OtherKind => "the filesystem was made with another kind of data device",
            Self::Unlabelled => "not a grainfs data device",
            Self::Foreign => "the data device belongs to another filesystem",
            Self::Truncated { filesystem, device } => {
                return write!(
                    f,
                    "the data device has {device} bytes, and must have {filesystem}"
                )
            }
            Self::Former => "it is no longer the data device: it has been replaced or removed",
            Self::Unfinished => "it is not yet the data device: the change to it was not completed",
            Self::Failing => "the new device has failed; the old one is still the data device",
            Self::Stale => "the data device is stale: it is an older copy",
            Self::Ahead => "the data device is newer than the persistent memory",
            Self::WriteProtected => "the data device is write-protected; mount read-only",
        })
    }
}
