// SPDX-License-Identifier: GPL-2.0

//! A compression dictionary, as a regular file without a name holds it.
//!
//! The file has the dictionary twice, and the second copy starts with a chunk of its own. It is
//! compressed and has parity like any other file, so its inode and its nodes have second copies
//! too.

use super::{
    Compression, FileOffset, Inode, Level, Placement, Policy, Protection, Settings, CHUNK,
};
use core::ops::Range;

/// The fewest bytes of a dictionary.
pub const MIN_DICTIONARY: usize = 256;
/// The most bytes of a dictionary. This bounds the time and the memory that using one takes.
pub const MAX_DICTIONARY: usize = 512 << 10;

/// Who may compress with a dictionary.
///
/// How well chosen bytes compress tells what a dictionary holds, and it holds pieces of the files
/// that it was trained on. So the audience must be allowed to read all of those.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    /// Every user.
    Everyone,
    /// Only the user with this id.
    User(u32),
}

impl Audience {
    const READ_BY_OTHERS: u16 = 0o004;
    /// With an access control list, the bits of the group are the most that any entry grants.
    const WRITE_BY_OTHERS: u16 = 0o022;

    /// The audience of the dictionary in `inode`.
    pub fn of(inode: &Inode) -> Self {
        match inode.permissions & Self::READ_BY_OTHERS {
            0 => Self::User(inode.uid),
            _ => Self::Everyone,
        }
    }

    /// The permissions that record this audience in the inode of a dictionary.
    pub fn permissions(self) -> u16 {
        match self {
            Self::Everyone => 0o444,
            Self::User(_) => 0o400,
        }
    }

    /// Whether a file of the user `uid` may become a user of the dictionary.
    pub fn includes(self, uid: u32) -> bool {
        self == Self::Everyone || self == Self::User(uid)
    }

    /// Whether all who can write to `file` are in the audience.
    pub fn includes_writers_of(self, file: &Inode) -> bool {
        self == Self::Everyone
            || self.includes(file.uid) && file.permissions & Self::WRITE_BY_OTHERS == 0
    }
}

/// Where the two copies of a dictionary lie in its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DictionaryLayout {
    len: u64,
}

impl DictionaryLayout {
    /// How the file is stored.
    pub const SETTINGS: Settings = Settings {
        policy: Policy {
            protect: Protection::Parity,
            compress: Compression::Zstd,
            placement: Placement::Auto,
        },
        level: match Level::new(19) {
            Some(level) => level,
            None => Level::DEFAULT,
        },
    };

    /// The layout for a dictionary of `len` bytes, if it can have so many.
    pub fn new(len: usize) -> Option<Self> {
        let is_possible = (MIN_DICTIONARY..=MAX_DICTIONARY).contains(&len);
        is_possible.then_some(Self { len: len as u64 })
    }

    /// The layout of a file of `size`, if there is one.
    pub fn of_file(size: u64) -> Option<Self> {
        let len = size - size.div_ceil(CHUNK) / 2 * CHUNK;
        Self::new(len.try_into().ok()?).filter(|it| it.copies()[1].end.0 == size)
    }

    /// The bytes of the dictionary.
    pub fn bytes(self) -> usize {
        self.len as usize
    }

    /// The ranges of the file that hold the copies.
    pub fn copies(self) -> [Range<FileOffset>; 2] {
        let second = FileOffset(self.len).round_up(CHUNK);
        [
            FileOffset(0)..FileOffset(self.len),
            second..second.plus(self.len),
        ]
    }

    /// For each chunk of the dictionary, the two ranges of the file that hold it.
    pub fn chunks(self) -> impl Iterator<Item = [Range<FileOffset>; 2]> {
        (0..self.len).step_by(CHUNK as usize).map(move |skip| {
            let part = |copy: Range<FileOffset>| {
                copy.start.plus(skip)..copy.end.min(copy.start.plus(skip + CHUNK))
            };
            self.copies().map(part)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_size_of_the_file_tells_the_size_of_the_dictionary() {
        let chunk = CHUNK as usize;
        for len in [MIN_DICTIONARY, chunk - 1, chunk, chunk + 1, MAX_DICTIONARY] {
            let layout = DictionaryLayout::new(len).unwrap();
            let size = layout.copies()[1].end.0;
            assert_eq!(DictionaryLayout::of_file(size), Some(layout));
        }
    }

    #[test]
    fn a_size_that_two_copies_cannot_have_is_refused() {
        for size in [0, 1000, CHUNK, CHUNK + 1, 2 * CHUNK + 1000, 1 << 40] {
            assert_eq!(DictionaryLayout::of_file(size), None, "{size}");
        }
    }
}
