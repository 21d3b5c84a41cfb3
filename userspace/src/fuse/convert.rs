// SPDX-License-Identifier: GPL-2.0

//! Conversions between the engine's types and FUSE's.

use crate::host;
use fuser::{FileAttr, FileType, INodeNo, TimeOrNow};
use grainfs_engine::format::{BLOCK, MAX_INLINE, SUB_BLOCK};
use grainfs_engine::{Attributes, FileKind, InodeNo, Name, Timestamp};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

const _: () = assert!(InodeNo::ROOT.0 == INodeNo::ROOT.0);

const KINDS: [(u32, FileType); 7] = [
    (libc::S_IFREG, FileType::RegularFile),
    (libc::S_IFDIR, FileType::Directory),
    (libc::S_IFLNK, FileType::Symlink),
    (libc::S_IFCHR, FileType::CharDevice),
    (libc::S_IFBLK, FileType::BlockDevice),
    (libc::S_IFIFO, FileType::NamedPipe),
    (libc::S_IFSOCK, FileType::Socket),
];

pub fn number(node: INodeNo) -> InodeNo {
    InodeNo(node.0)
}

pub fn name(text: &OsStr) -> grainfs_engine::Result<Name<'_>> {
    Name::new(text.as_bytes())
}

pub fn file_type(kind: FileKind) -> FileType {
    let found = KINDS
        .iter()
        .find(|(bits, _)| *bits == u32::from(kind.mode(0)));
    found.map_or(FileType::RegularFile, |&(_, it)| it)
}

pub fn file_kind(kind: FileType) -> FileKind {
    let bits = KINDS
        .iter()
        .find(|(_, it)| *it == kind)
        .map(|&(bits, _)| bits as u16);
    bits.and_then(FileKind::of_mode)
        .unwrap_or(FileKind::Regular)
}

/// Turns a device number from the stored form into FUSE's, or back. grainfs has the 12 bits of the
/// major number on top, and FUSE has them above the low byte of the minor, so two fields trade
/// places.
pub fn swap_device(device: u32) -> u32 {
    (((device >> 8) & 0xfff) << 20) | ((device >> 20) << 8) | (device & 0xff)
}

pub fn system_time(time: Timestamp) -> SystemTime {
    let distance = Duration::from_nanos(time.0.unsigned_abs());
    match time.0 {
        ..0 => UNIX_EPOCH - distance,
        _ => UNIX_EPOCH + distance,
    }
}

/// The nearest time that grainfs can store.
pub fn timestamp(time: TimeOrNow) -> Timestamp {
    let TimeOrNow::SpecificTime(time) = time else {
        return host::now();
    };
    let nanoseconds = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    const SECOND: i128 = 1_000_000_000;
    Timestamp::new(
        nanoseconds.div_euclid(SECOND) as i64,
        nanoseconds.rem_euclid(SECOND) as u32,
    )
}

/// The `st_blocks` of `file`. Programs such as `tar --sparse` take a file without blocks for zeros,
/// so one whose bytes can all be inline has a block.
fn blocks_of(file: &Attributes) -> u64 {
    let may_be_inline = (1..=MAX_INLINE as u64).contains(&(file.size % SUB_BLOCK));
    let least = u64::from(file.kind == FileKind::Regular && may_be_inline);
    file.allocated.div_ceil(512).max(least)
}

pub fn shown(file: &Attributes) -> FileAttr {
    FileAttr {
        ino: INodeNo(file.number.0),
        size: file.size,
        blocks: blocks_of(file),
        atime: system_time(file.accessed),
        mtime: system_time(file.modified),
        ctime: system_time(file.changed),
        crtime: system_time(file.born),
        kind: file_type(file.kind),
        perm: file.permissions,
        nlink: file.links,
        uid: file.uid,
        gid: file.gid,
        rdev: swap_device(file.device),
        blksize: BLOCK as u32,
        flags: 0,
    }
}

/// The attributes that tell the kernel to remember that a name does not exist.
pub fn absent() -> FileAttr {
    FileAttr {
        ino: INodeNo(0),
        size: 0,
        blocks: 0,
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
        kind: FileType::RegularFile,
        perm: 0,
        nlink: 0,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: 0,
        flags: 0,
    }
}
