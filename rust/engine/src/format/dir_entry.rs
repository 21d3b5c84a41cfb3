// SPDX-License-Identifier: GPL-2.0

//! The items of a directory.
//!
//! An entry's key, which is also its `readdir` position, is a keyed hash of its name. The key is
//! not stored: that would make an entry with a short name half as large again.

use super::packed::Packed;
use super::{FileKind, InodeNo, Node, Schema, Volume, SPLIT_NODE};
use crate::{Error, Result, Structure};
use core::ops::Range;
use zerocopy::{FromBytes, IntoBytes};
use zerocopy_derive::*;

/// The longest name, in bytes.
pub const MAX_NAME: usize = 255;
/// The least position of an entry. Lower positions are for `.` and `..`.
pub const FIRST_POSITION: u64 = 2;
/// The position after the last must still be a valid file offset.
const LAST_POSITION: u64 = i64::MAX as u64 - 1;

/// The header of a directory entry. The name follows it.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Raw {
    name_len: u8,
    kind: u8,
    inode: Packed<5>,
}

/// A name that a directory can hold: 1 to 255 bytes, without `/` or NUL, and not `.` or `..`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Name<'a>(&'a [u8]);

/// Whether `bytes` contain `/` or NUL. It tests eight bytes at a time if there are that many.
#[inline(always)]
fn has_slash_or_nul(bytes: &[u8]) -> bool {
    const ONES: u64 = u64::from_ne_bytes([1; 8]);
    // Subtracting one sets the clear top bit of a byte only if it, or a lower byte, is zero.
    let has_zero = |word: u64| word.wrapping_sub(ONES) & !word & (ONES << 7) != 0;
    let is_bad = |word: &[u8; 8]| {
        let word = u64::from_ne_bytes(*word);
        has_zero(word) || has_zero(word ^ (ONES * u64::from(b'/')))
    };
    let Some(last) = bytes.last_chunk() else {
        return bytes.iter().any(|byte| matches!(byte, b'/' | 0));
    };
    let mut rest = bytes;
    while let Some((word, after @ [_, ..])) = rest.split_first_chunk() {
        if is_bad(word) {
            return true;
        }
        rest = after;
    }
    is_bad(last)
}

impl<'a> Name<'a> {
    /// Checks `bytes`.
    #[inline(always)]
    pub fn new(bytes: &'a [u8]) -> Result<Self> {
        if bytes.len() > MAX_NAME {
            return Err(Error::NameTooLong);
        }
        if matches!(bytes, b"" | b"." | b"..") || has_slash_or_nul(bytes) {
            return Err(Error::Invalid("not a possible file name"));
        }
        Ok(Self(bytes))
    }

    /// The bytes.
    pub fn as_bytes(self) -> &'a [u8] {
        self.0
    }

    /// Its position in any directory of `volume`.
    pub fn position(self, volume: &Volume) -> u64 {
        (volume.hash(self.0) >> 1).clamp(FIRST_POSITION, LAST_POSITION)
    }

    /// The range of this name's entry in `bytes`, which must consist of whole items.
    pub fn find_in(self, bytes: &[u8]) -> Option<Range<usize>> {
        let (mut rest, last) = (bytes, self.0.last()?);
        loop {
            let (item, after) = rest.split_at_checked(Entries::item_len(rest))?;
            if item.last() == Some(last) && self == Self::unchecked(item) {
                return Some(bytes.len() - rest.len()..bytes.len() - after.len());
            }
            rest = after;
        }
    }

    fn unchecked(item: &[u8]) -> Name<'_> {
        Name(item.get(size_of::<Raw>()..).unwrap_or_default())
    }
}

/// The schema of a directory.
pub struct Entries;

impl Schema for Entries {
    const ID: u8 = 2;
    const HOLDS_NAMES: bool = true;
    const IS_IN_BODY: bool = true;
    const KEY_BYTES: usize = 8;
    const ROOT_BYTES: usize = 38;
    const SPLIT_LEAF: usize = SPLIT_NODE / 2;

    fn item_len(bytes: &[u8]) -> usize {
        size_of::<Raw>() + bytes.first().map_or(0, |&name_len| name_len.into())
    }

    fn key(item: &[u8], volume: &Volume) -> u64 {
        Name::unchecked(item).position(volume)
    }

    fn structure(owner: InodeNo) -> Structure {
        Structure::Directory(owner)
    }
}

/// A name and what it stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DirEntry<'a> {
    /// The name.
    pub name: Name<'a>,
    /// The file.
    pub inode: InodeNo,
    /// The file's kind.
    pub kind: FileKind,
}

impl<'a> DirEntry<'a> {
    /// Decodes an item of directory `owner`.
    #[inline(always)]
    pub fn decode(item: &'a [u8], owner: InodeNo) -> Result<Self> {
        let this = Structure::Directory(owner);
        let (raw, name) =
            Raw::read_from_prefix(item).map_err(|_| this.invalid("an entry is cut short"))?;
        let inode = InodeNo(raw.inode.get());
        let possible = inode.is_valid() && inode != owner && inode != InodeNo::ROOT;
        this.require(possible, "an entry has an impossible inode number")?;
        Ok(Self {
            name: Name::new(name).map_err(|_| this.invalid("an entry has an impossible name"))?,
            inode,
            kind: FileKind::from_code(raw.kind)
                .ok_or(this.invalid("an entry has an unknown type"))?,
        })
    }

    /// The size of its item.
    pub fn size(self) -> usize {
        size_of::<Raw>() + self.name.0.len()
    }

    /// Puts its item in place of the bytes at `range` of `leaf`.
    pub fn splice_into(self, leaf: &mut Node, range: Range<usize>) -> Result {
        let raw = Raw {
            name_len: self.name.0.len() as u8,
            kind: self.kind as u8,
            inode: Packed::new(self.inode.0),
        };
        leaf.splice(range, &[raw.as_bytes(), self.name.0])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_could_leave_a_directory_are_refused() {
        for name in [&b""[..], b".", b"..", b"a/b", b"/", b"a\0"] {
            assert!(
                matches!(Name::new(name), Err(Error::Invalid(_))),
                "{name:?}"
            );
        }
        assert!(Name::new(b"...").is_ok());
    }

    #[test]
    fn only_a_slash_or_nul_is_refused_wherever_it_is_in_a_name() {
        for len in 3..=25 {
            for (at, byte) in (0..len).flat_map(|at| (0..=u8::MAX).map(move |byte| (at, byte))) {
                let mut name = [b'a'; 25];
                name[at] = byte;
                assert_eq!(Name::new(&name[..len]).is_err(), matches!(byte, b'/' | 0));
            }
        }
    }

    #[test]
    fn a_name_has_at_most_255_bytes() {
        assert!(Name::new(&[0xff; 255]).is_ok());
        assert_eq!(Name::new(&[b'a'; 256]), Err(Error::NameTooLong));
    }
}
