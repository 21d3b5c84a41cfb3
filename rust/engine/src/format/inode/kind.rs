// SPDX-License-Identifier: GPL-2.0

//! The kinds of file, and the flags that each can have.

use super::PERMISSION_BITS;

/// The kind of a file. The values are those of `d_type`, and of the top four bits of a mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileKind {
    /// A named pipe.
    Fifo = 1,
    /// A character device.
    CharDevice = 2,
    /// A directory.
    Directory = 4,
    /// A block device.
    BlockDevice = 6,
    /// A regular file.
    Regular = 8,
    /// A symbolic link.
    Symlink = 10,
    /// A socket.
    Socket = 12,
}

impl FileKind {
    pub(in crate::format) fn from_code(code: u8) -> Option<Self> {
        Some(match code {
            1 => Self::Fifo,
            2 => Self::CharDevice,
            4 => Self::Directory,
            6 => Self::BlockDevice,
            8 => Self::Regular,
            10 => Self::Symlink,
            12 => Self::Socket,
            _ => return None,
        })
    }

    /// The kind that `mode` gives.
    pub fn of_mode(mode: u16) -> Option<Self> {
        Self::from_code((mode >> 12) as u8)
    }

    /// The mode of a file of this kind with `permissions`.
    pub fn mode(self, permissions: u16) -> u16 {
        (self as u16) << 12 | permissions & PERMISSION_BITS
    }
}

/// The flags that `chattr` sets. The engine keeps them, and its caller enforces them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(pub u8);

#[allow(missing_docs)]
impl Flags {
    pub const IMMUTABLE: u8 = 1;
    pub const APPEND: u8 = 2;
    pub const NO_ATIME: u8 = 4;
    pub const NO_DUMP: u8 = 8;
    pub const SYNC: u8 = 16;
    pub const DIRECTORY_SYNC: u8 = 32;
    pub const DAX: u8 = 64;
    pub(crate) const ALL: u8 = 127;

    /// The flags that a new file of `kind` inherits from a directory with these flags.
    pub fn inherited(self, kind: FileKind) -> Self {
        let by_all = Self::NO_ATIME | Self::NO_DUMP;
        Self(
            self.0
                & match kind {
                    FileKind::Directory => by_all | Self::SYNC | Self::DAX | Self::DIRECTORY_SYNC,
                    FileKind::Regular => by_all | Self::SYNC | Self::DAX,
                    _ => by_all,
                },
        )
    }
}
