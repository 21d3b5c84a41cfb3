// SPDX-License-Identifier: GPL-2.0

//! The inode of an ordinary file, as a read or a write in place needs it: verified, and not
//! decoded.

use super::{FileKind, Flags, Inline, Raw, MAX_LINKS};
use super::{HAS_FIELDS, HAS_FILE_END, PREALLOCATED, UNPACKED};
use crate::format::checksum::Tag;
use crate::format::node::ROOT_BYTES;
use crate::format::packed::Packed;
use crate::format::volume::read_checked;
use crate::format::{Extents, FileOffset, InodeNo, InodeSlot, Root, Stage, Timestamp, View};
use crate::format::{Policy, Volume, MAX_FILE_SIZE, MAX_LEVEL};
use crate::{Result, Structure};
use core::mem::offset_of;
use zerocopy::{FromZeros, IntoBytes};

/// An inode that is expected to be a regular file with no unfinished change.
pub struct PlainFile {
    raw: Raw,
    slot: InodeSlot,
    /// Whether the times have changed since the inode was loaded.
    is_retimed: bool,
}

impl PlainFile {
    /// An empty buffer for the inode in `slot`. [`Self::load`] fills it in place, because a move
    /// costs as much as the checksum.
    #[inline(always)]
    pub fn at(slot: InodeSlot) -> Self {
        Self {
            raw: Raw::new_zeroed(),
            slot,
            is_retimed: false,
        }
    }

    /// Reads inode `number`, and returns whether its checksum is right. If not, or if it has
    /// neither kind of map, [`super::Inode::load`] tells what the inode is, or what is wrong with
    /// it.
    #[inline(always)]
    pub fn load(&mut self, view: &impl View, number: InodeNo) -> bool {
        let (address, bytes) = (self.slot.0.address(), self.raw.as_mut_bytes());
        read_checked(view, Tag::Inode, address, bytes, Structure::Inode(number)).is_ok()
    }

    /// The root of its map, if it is the file `number` and has no policy.
    #[inline(always)]
    pub fn plain_map(&self, number: InodeNo) -> Option<Root> {
        (self.raw.policy == 0).then(|| self.map(number))?
    }

    /// The root of its map, if it is the file `number`, all its contents are in chunks, and it has
    /// no extra field that could be needed to read them.
    #[inline(always)]
    pub fn chunked_map(&self, number: InodeNo, volume: &Volume) -> Option<Root> {
        let policy = Policy::decode(self.raw.policy, volume.superblock.features)?;
        (policy.wants_chunks() && self.raw.state & HAS_FIELDS == 0).then(|| self.map(number))?
    }

    #[inline(always)]
    fn map(&self, number: InodeNo) -> Option<Root> {
        let raw = &self.raw;
        // The end of a file is the end of the body only if no extra field follows it.
        let allowed = match usize::from(raw.file_end()) {
            0 => HAS_FIELDS,
            len if len + usize::from(raw.root_len) <= ROOT_BYTES => HAS_FILE_END,
            _ => 0,
        };
        let is_ordinary = raw.number.get() == number.0
            && FileKind::of_mode(raw.mode.get()) == Some(FileKind::Regular)
            && raw.state & !(UNPACKED | PREALLOCATED | allowed) | raw.flags & !Flags::ALL == 0
            && raw.size.get() <= MAX_FILE_SIZE
            && raw.links.get() <= MAX_LINKS
            && raw.levels >> 4 <= MAX_LEVEL;
        is_ordinary.then(|| Root::within::<Extents>(raw.levels & 0xf, raw.root_len, raw.body))?
    }

    /// Its size.
    pub fn size(&self) -> FileOffset {
        FileOffset(self.raw.size.get())
    }

    /// Its inline bytes, which the root of its map comes with.
    #[inline(always)]
    pub fn inline(&self) -> Inline {
        Inline {
            file_end: self.raw.file_end(),
            frame_end: 0,
        }
    }

    /// See [`super::Inode::size_in_map`].
    #[inline(always)]
    pub fn size_in_map(&self) -> FileOffset {
        FileOffset(self.raw.size.get() - u64::from(self.raw.file_end()))
    }

    /// See [`super::Inode::preallocated`].
    pub fn is_preallocated(&self) -> bool {
        self.raw.state & PREALLOCATED != 0
    }

    /// Records a write that has reached `end` at the time `now`. Returns whether that is a change.
    pub fn note_write(&mut self, end: FileOffset, now: Timestamp) -> bool {
        self.is_retimed |= self.raw.modified.get() != now.0 || self.raw.changed.get() != now.0;
        let is_new = end > self.size() || self.is_retimed;
        self.raw.size = Packed::new(end.max(self.size()).0);
        (self.raw.modified, self.raw.changed) = (now.0.into(), now.0.into());
        is_new
    }

    /// Saves what [`Self::note_write`] has changed.
    #[inline(always)]
    pub fn save(&mut self, stage: &mut impl Stage) -> Result {
        let (address, bytes) = (self.slot.0.address(), self.raw.as_mut_bytes());
        stage
            .volume()
            .checksum(Tag::Inode, address)
            .add_checksum(bytes);
        match bytes.first_chunk::<{ offset_of!(Raw, accessed) }>() {
            Some(with_times) if self.is_retimed => stage.update(address, with_times),
            _ => stage.stage(address, bytes.split_at(offset_of!(Raw, links)).0),
        }
    }
}
