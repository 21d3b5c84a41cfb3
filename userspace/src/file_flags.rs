// SPDX-License-Identifier: GPL-2.0

//! The flags of a file, as `chattr` knows them and as grainfs stores them.

use grainfs_engine::format::Flags;
use rustix::fs::IFlags;

/// Each stored flag, with its flag and its letter in `chattr`.
const KEPT: [(u8, IFlags, char); 7] = [
    (Flags::SYNC, IFlags::SYNC, 'S'),
    (Flags::DIRECTORY_SYNC, IFlags::DIRSYNC, 'D'),
    (Flags::IMMUTABLE, IFlags::IMMUTABLE, 'i'),
    (Flags::APPEND, IFlags::APPEND, 'a'),
    (Flags::NO_DUMP, IFlags::NODUMP, 'd'),
    (Flags::NO_ATIME, IFlags::NOATIME, 'A'),
    (Flags::DAX, IFlags::from_bits_retain(1 << 25), 'x'),
];

fn kept_in(flags: Flags) -> impl Iterator<Item = (u8, IFlags, char)> {
    KEPT.into_iter()
        .filter(move |(ours, ..)| flags.0 & ours != 0)
}

/// Returns the stored form of the `wanted` flags, without any that grainfs does not have.
pub fn stored(wanted: IFlags) -> Flags {
    let kept = KEPT.iter().filter(|(_, flag, _)| wanted.contains(*flag));
    Flags(kept.map(|(ours, ..)| ours).sum())
}

/// The stored `flags`, as `FS_IOC_GETFLAGS` shows them.
pub fn shown(flags: Flags) -> IFlags {
    kept_in(flags).map(|(_, flag, _)| flag).collect()
}

/// The letters that `lsattr` prints for the stored `flags`.
pub fn letters(flags: Flags) -> String {
    kept_in(flags).map(|(.., letter)| letter).collect()
}
