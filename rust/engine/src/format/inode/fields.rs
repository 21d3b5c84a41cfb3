// SPDX-License-Identifier: GPL-2.0

//! The extra fields of an inode, at the end of the room for its root.
//!
//! Each field is a type, a length and a value, and the last byte of the room is their total length.

use crate::format::packed::{copy_prefix, read_integer};
use crate::format::{InodeNo, Level};

const PROJECT: u8 = 1;
const LEVEL: u8 = 2;
const DICTIONARY: u8 = 3;
const USERS: u8 = 4;
const FRAME_END: u8 = 5;
const NAMELESS: u8 = 6;

/// The type and the length that come before a value.
const HEADER_BYTES: usize = 2;
const PROJECT_BYTES: usize = 5;
/// A count of users has a fixed width, so that changing it never takes room from the root.
const USERS_BYTES: usize = 5;

/// The project of a file, which project quotas count it against.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Project {
    /// The project's id. Files are in project 0 unless they are given another.
    pub id: u32,
    /// Whether new files in this directory join its project, and those of other projects cannot be
    /// linked or moved into it.
    pub is_inherited: bool,
}

/// What an inode has to do with a compression dictionary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DictionaryRole {
    /// Nothing.
    #[default]
    None,
    /// The file's first chunk may be compressed with the dictionary in this inode. A directory
    /// hands the dictionary on to new files.
    User(InodeNo),
    /// The inode has no name, and its contents are a dictionary.
    Dictionary {
        /// The number of inodes that are its users.
        users: u64,
    },
}

/// The extra fields of one inode. A field with its default value is not stored.
#[derive(Clone, Copy, Default)]
pub(super) struct Fields<'a> {
    pub(super) project: Project,
    pub(super) level: Level,
    pub(super) role: DictionaryRole,
    /// The last bytes of the compressed first chunk.
    pub(super) frame_end: &'a [u8],
    pub(super) is_nameless: bool,
}

/// The fewest bytes that hold `number`. Most dictionaries so cost their users two or three.
fn width_of(number: InodeNo) -> usize {
    (u64::BITS - number.0.leading_zeros()).div_ceil(u8::BITS) as usize
}

impl<'a> Fields<'a> {
    /// Decodes the fields at the end of `room`, and passes over those of unknown types. It also
    /// returns the bytes that they take.
    pub(super) fn decode(room: &'a [u8]) -> Option<(Self, usize)> {
        let (&total, before) = room.split_last()?;
        let mut rest = before.get(before.len().checked_sub(total.into())?..)?;
        let (mut fields, mut last_type) = (Self::default(), 0);
        while let Some((&[kind, len], after)) = rest.split_first_chunk() {
            let value;
            (value, rest) = after.split_at_checked(len.into())?;
            let number = || read_integer(value, value.len().min(size_of::<u64>()));
            match (kind, value) {
                _ if kind <= last_type => return None,
                (PROJECT, &[a, b, c, d, flag @ (0 | 1)]) => {
                    fields.project = Project {
                        id: u32::from_le_bytes([a, b, c, d]),
                        is_inherited: flag == 1,
                    }
                }
                (LEVEL, &[level]) => fields.level = Level::new(level)?,
                (DICTIONARY, _) if InodeNo(number()).is_valid() => {
                    fields.role = DictionaryRole::User(InodeNo(number()))
                }
                (USERS, _) if value.len() == USERS_BYTES && last_type != DICTIONARY => {
                    fields.role = DictionaryRole::Dictionary { users: number() }
                }
                (FRAME_END, _) => fields.frame_end = value,
                (NAMELESS, []) => fields.is_nameless = true,
                (PROJECT | LEVEL | DICTIONARY | USERS | NAMELESS, _) => return None,
                _ => {}
            }
            last_type = kind;
        }
        rest.is_empty().then_some((fields, usize::from(total) + 1))
    }

    /// Calls `visit` with the type and the value of each field that is stored, in order.
    #[inline(always)]
    fn for_each(&self, mut visit: impl FnMut(u8, &[u8])) {
        if self.project != Project::default() {
            let [a, b, c, d] = self.project.id.to_le_bytes();
            let value: [u8; PROJECT_BYTES] = [a, b, c, d, self.project.is_inherited.into()];
            visit(PROJECT, &value);
        }
        if self.level != Level::DEFAULT {
            visit(LEVEL, &[self.level.get()]);
        }
        match self.role {
            DictionaryRole::None => {}
            DictionaryRole::User(it) => {
                visit(DICTIONARY, it.0.to_le_bytes().split_at(width_of(it)).0)
            }
            DictionaryRole::Dictionary { users } => {
                visit(USERS, users.to_le_bytes().split_at(USERS_BYTES).0)
            }
        }
        if !self.frame_end.is_empty() {
            visit(FRAME_END, self.frame_end);
        }
        if self.is_nameless {
            visit(NAMELESS, &[]);
        }
    }

    /// The bytes that the fields take, with their total length.
    #[inline(never)]
    pub(super) fn len(&self) -> usize {
        let mut total = 0;
        self.for_each(|_, value| total += HEADER_BYTES + value.len());
        total + usize::from(total > 0)
    }

    /// Encodes the fields at the end of `room`.
    pub(super) fn encode(&self, room: &mut [u8]) {
        let len = self.len();
        let mut at = room.len().saturating_sub(len);
        let mut put = |bytes: &[u8]| {
            copy_prefix(room.get_mut(at..).unwrap_or_default(), bytes);
            at += bytes.len();
        };
        self.for_each(|kind, value| {
            put(&[kind, value.len() as u8]);
            put(value);
        });
        put(&[len.saturating_sub(1) as u8]);
    }
}
