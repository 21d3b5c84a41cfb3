// SPDX-License-Identifier: GPL-2.0

//! The extra fields of an inode, at the end of the room for its root.
//!
//! Each field is a type, a length and a value, and the last byte of the room is their total length.

use crate::format::packed::copy_prefix;

const PROJECT: u8 = 1;
const PROJECT_VALUE_BYTES: u8 = 5;
/// The bytes that the field of the project takes, with the total length after it.
pub(super) const PROJECT_BYTES: usize = 8;

/// The project of a file, which project quotas count it against.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Project {
    /// The project's id. Files are in project 0 unless they are given another.
    pub id: u32,
    /// Whether new files in this directory join its project, and those of other projects cannot be
    /// linked or moved into it.
    pub is_inherited: bool,
}

/// The extra fields of one inode.
pub(super) struct Fields {
    pub(super) project: Project,
    /// Whether there is a field that this code does not know.
    pub(super) has_unknown: bool,
    /// The bytes before the fields, which are left for the root.
    pub(super) room: usize,
}

impl Fields {
    /// Decodes the fields at the end of `room`, and clears their bytes.
    pub(super) fn take(room: &mut [u8]) -> Option<Self> {
        let (&total, before) = room.split_last()?;
        let start = before.len().checked_sub(total.into())?;
        let (mut rest, mut last_type) = (before.get(start..)?, 0);
        let mut fields = Self {
            project: Project::default(),
            has_unknown: false,
            room: start,
        };
        while let Some((&[kind, len], after)) = rest.split_first_chunk() {
            let value;
            (value, rest) = after.split_at_checked(len.into())?;
            match (kind, value) {
                _ if kind <= last_type => return None,
                (PROJECT, &[a, b, c, d, flag @ (0 | 1)]) => {
                    fields.project = Project {
                        id: u32::from_le_bytes([a, b, c, d]),
                        is_inherited: flag == 1,
                    }
                }
                (PROJECT, _) => return None,
                _ => fields.has_unknown = true,
            }
            last_type = kind;
        }
        if !rest.is_empty() {
            return None;
        }
        room.get_mut(start..)?.fill(0);
        Some(fields)
    }

    /// Encodes the field of `project` at the end of `room`.
    pub(super) fn put(project: Project, room: &mut [u8]) {
        let [a, b, c, d] = project.id.to_le_bytes();
        let (flag, total) = (project.is_inherited.into(), PROJECT_BYTES as u8 - 1);
        let bytes: [u8; PROJECT_BYTES] = [PROJECT, PROJECT_VALUE_BYTES, a, b, c, d, flag, total];
        let start = room.len().saturating_sub(PROJECT_BYTES);
        copy_prefix(room.split_at_mut(start).1, &bytes);
    }
}
