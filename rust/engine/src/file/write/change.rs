// SPDX-License-Identifier: GPL-2.0

//! What a caller can ask of a file in a transaction.

use crate::format::{FileOffset, InodeNo};

/// One change of a regular file.
#[derive(Clone, Copy, Debug)]
pub struct Edit<'a> {
    /// The file.
    pub file: InodeNo,
    /// The change.
    pub change: Change<'a>,
}

/// What an [`Edit`] does.
#[derive(Clone, Copy, Debug)]
pub enum Change<'a> {
    /// Writes these bytes at this offset.
    Write(FileOffset, &'a [u8]),
    /// Sets the size.
    Truncate(u64),
    /// Sets the size, if that makes the file longer.
    Extend(u64),
    /// Makes the range between the two offsets read as zeros, and keeps the size.
    Punch(FileOffset, FileOffset),
}

impl Edit<'_> {
    /// The files of `edits`, each once, in the order in which they first come.
    pub fn files<'e>(edits: &'e [Edit<'e>]) -> impl Iterator<Item = InodeNo> + 'e {
        let is_new = |&(index, edit): &(usize, &Edit<'_>)| {
            edits.iter().take(index).all(|it| it.file != edit.file)
        };
        edits
            .iter()
            .enumerate()
            .filter(is_new)
            .map(|(_, edit)| edit.file)
    }

    pub(crate) fn written(&self) -> usize {
        match self.change {
            Change::Write(_, bytes) => bytes.len(),
            _ => 0,
        }
    }
}
