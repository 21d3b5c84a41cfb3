// SPDX-License-Identifier: GPL-2.0

//! Reading shared contents, through their holders.
//!
//! A reader has the lock of its file, and may have a workspace, so it cannot lock another inode. It
//! takes the holder's [read lock](crate::inode::locks::InodeLocks::read_holder) instead. Contents
//! never change in a holder, so that only has to keep them from being moved.

use super::blocks::Loss;
use super::Reader;
use crate::file::block_set::BlockSet;
use crate::file::{Mapping, Workspace, END_OF_MAP};
use crate::format::{FileOffset, HolderNo, MapItem, Reference, BLOCK, CHUNK};
use crate::platform::{Platform, Sink};
use crate::{Error, Result, Structure};
use core::ops::Range;

/// A range of a file whose contents a holder has.
#[derive(Clone, Copy)]
pub(crate) struct SharedPart {
    pub(crate) reference: Reference,
    /// Where the range starts in the file.
    pub(crate) start: FileOffset,
    pub(crate) end: FileOffset,
}

impl SharedPart {
    /// The part that `item` stands for, if that is a reference.
    pub(crate) fn of(item: MapItem) -> Option<Self> {
        let Range { start, end } = item.range_in_file();
        Some(Self {
            reference: item.reference()?,
            start,
            end,
        })
    }

    /// The offset in the holder of the file's byte at `offset`.
    pub(crate) fn in_holder(self, offset: FileOffset) -> FileOffset {
        self.reference.start().plus(offset.since(self.start))
    }

    /// The offset in the file of the holder's byte at `offset`, or the nearest within this part.
    pub(crate) fn in_file(self, offset: FileOffset) -> FileOffset {
        let within = offset.since(self.reference.start());
        self.start.plus(within).min(self.end)
    }

    /// What the holder has of `range` of the file, which starts in this part.
    pub(crate) fn range_in_holder(self, range: &Range<FileOffset>) -> Range<FileOffset> {
        self.in_holder(range.start)..self.in_holder(range.end.min(self.end))
    }
}

impl<'a, P: Platform> Reader<'a, P> {
    /// The shared part of the file that holds `offset`, if there is one.
    #[inline(never)]
    pub(crate) fn shared_part(&self, offset: FileOffset) -> Result<Option<SharedPart>> {
        if self.is_holder || !self.files.store().has_holders() {
            return Ok(None);
        }
        let item = match self.at(offset)? {
            Mapping::Remote(remote) => Some(MapItem::Remote(remote)),
            Mapping::Hole { .. } if self.chunks.is_some() => {
                (self.map().descriptor(offset.chunk_start())?).map(MapItem::ChunkDescriptor)
            }
            _ => None,
        };
        Ok(item.and_then(SharedPart::of))
    }

    /// Whether another reference shares the contents at `offset`, and where that first changes
    /// within the same reference.
    #[inline(never)]
    pub(crate) fn sharing_at(&self, offset: FileOffset) -> Result<(bool, FileOffset)> {
        let Some(part) = self.shared_part(offset)? else {
            return Ok((false, END_OF_MAP));
        };
        let counts = self.files.store().reference_counts(part.reference.holder)?;
        let counts = counts.ok_or(Structure::ReferenceTable.invalid("it lacks a holder"))?;
        let unit = part.end.since(part.start) / u64::from(part.reference.count.max(1));
        let first = offset.since(part.start) / unit.max(1);
        let mut shared = (counts.of(part.reference).iter().skip(first as usize)).map(|&it| it > 1);
        let is_shared = shared.next() == Some(true);
        let units = first + 1 + shared.take_while(|&it| it == is_shared).count() as u64;
        Ok((is_shared, part.start.plus(units * unit)))
    }

    /// Calls `read` with the view of `holder`, which the file refers to.
    #[inline(always)]
    pub(crate) fn with_holder<T>(
        &self,
        holder: HolderNo,
        read: impl FnOnce(&Reader<'a, P>) -> Result<T>,
    ) -> Result<T> {
        let this = Structure::FileMap(self.owner);
        this.require(!self.is_holder, "a holder refers to another")?;
        let _lock = self.files.inodes.locks.read_holder(holder.inode())?;
        match &Self::from_inode(self.files, holder.inode()) {
            Ok(reader) if reader.is_holder => read(reader),
            Ok(_) | Err(Error::NotFound | Error::IsDirectory | Error::Invalid(_)) => {
                Err(this.invalid("it refers to an inode that is no holder"))
            }
            Err(error) => Err(*error),
        }
    }

    /// Checks that this holder is stored in chunks exactly if `is_chunked`, and tells the mover
    /// that it is being read.
    fn begin_reading(&self, is_chunked: bool) -> Result {
        let is_alike = self.chunks.is_some() == is_chunked;
        Structure::Inode(self.owner).require(is_alike, "it is stored unlike a reference to it")?;
        if let Some(tier) = self.files.tier() {
            (tier.heat_table).note_read(self.owner, FileOffset(0)..self.size());
        }
        Ok(())
    }

    /// Does [`Self::read_locked`] within `part` of a plain file.
    #[inline(never)]
    pub(super) fn read_shared(
        &self,
        part: SharedPart,
        position: &mut FileOffset,
        pause: FileOffset,
        sink: &mut impl Sink<P::Medium>,
    ) -> Result<bool> {
        let Range { mut start, end } = part.range_in_holder(&(*position..pause));
        let outcome = self.with_holder(part.reference.holder, |holder| {
            holder.begin_reading(false)?;
            if !holder.read_items::<false>(&mut start, end.min(holder.end), sink)? {
                return Ok(false);
            }
            // The holder's last grain has arbitrary bytes past its size.
            start = start.plus(sink.zeros(end.since(start) as usize) as u64);
            Ok(start == end)
        });
        *position = part.in_file(start);
        outcome
    }

    /// Does [`Self::load`] for a shared chunk.
    #[inline(never)]
    pub(super) fn load_shared(
        &self,
        wanted: BlockSet,
        workspace: &mut Workspace<P>,
    ) -> Result<Loss> {
        let descriptor = workspace.chunk.descriptor.ok_or(Error::OutOfRange)?;
        let holder = descriptor.reference().ok_or(Error::OutOfRange)?.holder;
        let visible = self.size().round_up(BLOCK).since(descriptor.start);
        let outcome = self.with_holder(holder, |holder| {
            holder.begin_reading(true)?;
            workspace.chunk.load(&holder.map(), FileOffset(0))?;
            if workspace.chunk.is_shared() {
                return Err(holder.map().invalid("a holder refers to another"));
            }
            let loss = holder.load_own(wanted, workspace)?;
            let past_holder = holder.size().0 as usize..visible.min(CHUNK) as usize;
            (workspace.plain.get_mut(past_holder).unwrap_or_default()).fill(0);
            Ok(loss)
        });
        workspace.chunk.become_shared(descriptor);
        outcome
    }

    /// Whether reading `range`, within one chunk, needs the data device.
    #[inline(never)]
    pub(super) fn needs_data_device(&self, range: Range<FileOffset>) -> Result<bool> {
        let has_moved = |it: &Self, range| it.map().has_moved(it.stored_for(range)?);
        match self.shared_part(range.start)? {
            Some(part) if self.map().descriptor(part.start.chunk_start())?.is_some() => {
                let range = part.range_in_holder(&range);
                self.with_holder(part.reference.holder, |holder| has_moved(holder, range))
            }
            _ => has_moved(self, range),
        }
    }
}
