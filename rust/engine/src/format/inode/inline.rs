// SPDX-License-Identifier: GPL-2.0

//! Inline bytes: contents that lie in the body of the inode, in the room that the root leaves.
//!
//! They are of one of two kinds. The *end of a file* is its last (size mod 128) bytes. The file map
//! then describes a file that stops before them, and all its rules hold for that shorter file. The
//! *end of a frame* is what the compressed first chunk has after the bytes that its descriptor
//! counts. Either way, the inode's checksum covers them, and its replica has a copy.
//!
//! In memory they are the last bytes of the file's [`Root`], wherever the medium has them.

use super::fields::Fields;
use super::{Body, Inode};
use crate::format::node::ROOT_BYTES;
use crate::format::packed::copy_prefix;
use crate::format::Root;

/// The most inline bytes that a file can have.
pub const MAX_INLINE: usize = ROOT_BYTES;

/// Which bytes of a file are inline, and how many.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Inline {
    /// The length of the end of the file.
    pub(super) file_end: u8,
    /// The length of the end of the frame. One of the two lengths is 0.
    pub(super) frame_end: u8,
}

fn last_bytes(root: &Root, len: u8) -> &[u8] {
    let start = ROOT_BYTES.saturating_sub(len.into());
    root.bytes.split_at(start).1
}

impl Inline {
    /// No inline bytes.
    pub const NONE: Self = Self {
        file_end: 0,
        frame_end: 0,
    };

    /// The least end of a frame, which shows what room any such end takes besides its bytes.
    pub const ONE_OF_FRAME: Self = Self {
        file_end: 0,
        frame_end: 1,
    };

    /// The number of bytes at the end of the file that are not in its map.
    #[inline(always)]
    pub fn file_end_len(self) -> u64 {
        self.file_end.into()
    }

    /// The inline end of the file with this `root`.
    pub fn file_end(self, root: &Root) -> &[u8] {
        last_bytes(root, self.file_end)
    }

    /// The end of the compressed first chunk of the file with this `root`.
    pub fn frame_end(self, root: &Root) -> &[u8] {
        last_bytes(root, self.frame_end)
    }

    fn len(self) -> u8 {
        self.file_end | self.frame_end
    }
}

/// Inline bytes that are about to be given to an inode.
#[derive(Clone, Copy)]
pub struct InlineBytes {
    inline: Inline,
    bytes: [u8; MAX_INLINE],
}

impl InlineBytes {
    /// No bytes.
    pub const NONE: Self = Self {
        inline: Inline::NONE,
        bytes: [0; MAX_INLINE],
    };

    /// Becomes the end of a file, of `len` bytes up to [`MAX_INLINE`]. They start as `bytes`, and
    /// zeros after those. Returns them, to be changed further.
    pub fn set_file_end(&mut self, len: usize, bytes: &[u8]) -> &mut [u8] {
        *self = Self::NONE;
        let all = self.bytes.split_at_mut(len.min(MAX_INLINE)).0;
        self.inline.file_end = all.len() as u8;
        copy_prefix(all, bytes);
        all
    }

    /// Becomes the end of a frame, with these `bytes`.
    pub fn set_frame_end(&mut self, bytes: &[u8]) {
        self.set_file_end(bytes.len(), bytes);
        self.inline.frame_end = core::mem::take(&mut self.inline.file_end);
    }

    /// Which bytes these are.
    pub fn inline(&self) -> Inline {
        self.inline
    }
}

impl Inode {
    fn root(&self) -> &Root {
        match &self.body {
            Body::Regular(root) => root,
            _ => &Root::EMPTY,
        }
    }

    /// The size without the inline end of the file: all that its file map knows of.
    #[inline(always)]
    pub fn size_in_map(&self) -> u64 {
        self.size.wrapping_sub(self.inline.file_end_len())
    }

    /// The bytes at the end of the file that are inline.
    pub fn file_end(&self) -> &[u8] {
        self.inline.file_end(self.root())
    }

    /// The bytes at the end of the compressed first chunk that are inline.
    pub fn frame_end(&self) -> &[u8] {
        self.inline.frame_end(self.root())
    }

    /// The bytes that the root would have if the inline bytes were `inline`, or `None` if those do
    /// not fit at all.
    pub fn root_room_beside(&self, inline: Inline) -> Option<usize> {
        let fields = Fields {
            frame_end: inline.frame_end(self.root()),
            ..self.fields()
        };
        (self.kind().room()).checked_sub(fields.len() + usize::from(inline.file_end))
    }

    /// Forgets the inline bytes, and keeps the size.
    pub fn drop_inline(&mut self) {
        let len = core::mem::take(&mut self.inline).len();
        if let Body::Regular(root) = &mut self.body {
            let start = ROOT_BYTES.saturating_sub(len.into());
            root.bytes.split_at_mut(start).1.fill(0);
        }
    }

    /// Makes `new` the inline bytes of a regular file that has none, and returns whether they fit
    /// beside its root. The end of a file must be as long as its size asks.
    #[must_use]
    pub fn put_inline(&mut self, new: &InlineBytes) -> bool {
        let (room, len) = (self.root_room_beside(new.inline), new.inline.len().into());
        let is_aligned = new.inline.file_end == 0
            || self.size % crate::format::SUB_BLOCK == new.inline.file_end_len();
        match &mut self.body {
            Body::Regular(root) if room >= Some(root.items().len()) && is_aligned => {
                let start = ROOT_BYTES.saturating_sub(len);
                copy_prefix(root.bytes.split_at_mut(start).1, &new.bytes);
                self.inline = new.inline;
                true
            }
            _ => false,
        }
    }
}
