// SPDX-License-Identifier: GPL-2.0

//! What a page fault on a file needs.
//!
//! Only whole blocks are ever mapped, because a run shares its page with other files. The caller keeps
//! a block that it has mapped from being freed or packed. Only the mover would move one, and it leaves a
//! file alone from when a block of it is handed out until the caller reports that it is unmapped.

use super::file_map::Mapping;
use super::write::could_pack;
use super::Objects;
use crate::format::GROUP_BYTES;
use crate::format::{Extent, FileOffset, Form, Grain, InodeNo, View, BLOCK};
use crate::platform::Platform;
use crate::store::Priority;
use crate::{Error, Result};

/// What stands behind a page of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing {
    /// Nothing, for `len` bytes.
    Hole {
        /// In whole blocks.
        len: u64,
    },
    /// Memory that may be mapped.
    Blocks {
        /// Where it is on the medium.
        address: u64,
        /// In whole blocks.
        len: u64,
    },
    /// Memory that must not be mapped, or the data device. A reader needs a copy.
    Shared,
}

impl<P: Platform> Objects<P> {
    /// What backs up to `len` bytes of `number` from `start`, which is that of a block, unless the
    /// bytes past the end of the file must be zeroed first.
    #[inline(always)]
    pub(crate) fn clean_backing(
        &self,
        number: InodeNo,
        start: FileOffset,
        len: u64,
    ) -> Result<Option<Backing>> {
        let _lock = self.locks.shared(number)?;
        let (backing, slack) = self.find_backing(number, start, len)?;
        Ok(slack.is_none().then_some(backing))
    }

    /// The same, and it zeroes those bytes if it may.
    #[inline(always)]
    pub(crate) fn backing(&self, number: InodeNo, start: FileOffset, len: u64) -> Result<Backing> {
        match self.clean_backing(number, start, len)? {
            Some(backing) => Ok(backing),
            None => self.zeroed_backing(number, start, len),
        }
    }

    #[inline(never)]
    fn zeroed_backing(&self, number: InodeNo, start: FileOffset, len: u64) -> Result<Backing> {
        if self.store.journal().check_writable().is_err() {
            return Ok(Backing::Shared);
        }
        let _lock = self.locks.exclusive([number])?;
        let (backing, slack) = self.find_backing(number, start, len)?;
        if let Some((address, len)) = slack {
            // They need not be durable: whatever makes the file longer zeroes them again.
            self.store.device().zero(address, len)?;
        }
        Ok(backing)
    }

    /// The backing, and the bytes of it past the end of the file, if they are not all zero.
    fn find_backing(
        &self,
        number: InodeNo,
        start: FileOffset,
        len: u64,
    ) -> Result<(Backing, Option<(u64, u64)>)> {
        let layout = self.layout(number)?;
        let (end, last) = (layout.size(), layout.size().round_up(BLOCK));
        if layout.chunks.is_some() && start < last {
            let (map, chunk) = (layout.map(self.store.device()), start.chunk_start());
            if len > BLOCK || map.seal(chunk)?.is_none_or(|seal| seal.form != Form::Open) {
                let is_hole = len == BLOCK && map.chunk_from(chunk)? != Some(chunk);
                return Ok((if is_hole { Backing::Hole { len } } else { Backing::Shared }, None));
            }
        }
        let len_until = |until: FileOffset| until.block_start().since(start).min(len);
        let extent = match layout.at(self.store.device(), start)? {
            // What a truncation has yet to free is not the file's any more.
            _ if start >= last => return Ok((Backing::Hole { len }, None)),
            Mapping::Hole { until } => return Ok((Backing::Hole { len: len_until(until) }, None)),
            Mapping::Data(extent) if extent.unwritten => {
                return Ok((Backing::Hole { len: len_until(extent.end()) }, None))
            }
            Mapping::Far(promise) if !promise.is_moved() => {
                return Ok((Backing::Hole { len: len_until(promise.end()) }, None))
            }
            Mapping::Data(Extent { grain: Grain::Run(_), .. }) | Mapping::Far(_) => {
                return Ok((Backing::Shared, None))
            }
            Mapping::Data(extent) => extent,
        };
        self.tier().map_or(Ok(()), |tier| tier.mapped.add(number))?;
        let len = len_until(extent.end().min(last));
        let slack = (end < start.plus(len)).then(|| (extent.address_of(end), last.since(end)));
        let dirty = slack.map_or(Ok(false), |(address, len)| self.has_nonzero(address, len))?;
        Ok((Backing::Blocks { address: extent.address_of(start), len }, slack.filter(|_| dirty)))
    }

    #[inline(never)]
    fn has_nonzero(&self, address: u64, len: u64) -> Result<bool> {
        let mut buffer = [0; 256];
        for done in (0..len).step_by(buffer.len()) {
            let piece = buffer.split_at_mut((len - done).min(256) as usize).0;
            self.store.device().read(address + done, piece)?;
            if piece.iter().fold(0, |any, byte| any | byte) != 0 {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Gives the block of `number` at `start` a written block of its own, for stores through a mapping.
    pub(crate) fn back_block(&self, number: InodeNo, start: FileOffset) -> Result {
        self.store.journal().check_writable()?;
        match self.with_space(1, || self.try_back(number, start, BLOCK, false)) {
            Err(Error::NoSpace) => self.try_back(number, start, BLOCK, true),
            outcome => outcome,
        }
    }

    /// Does the same for the aligned 2 MiB at `start`, if they are one hole or one preallocated extent,
    /// and an empty group is at hand.
    pub(crate) fn back_large_block(&self, number: InodeNo, start: FileOffset) -> Result {
        self.store.journal().check_writable()?;
        self.try_back(number, start, GROUP_BYTES, false)
    }

    /// If it is `pressed`, it takes in all of a preallocated extent, so that the map need not grow.
    #[inline(never)]
    fn try_back(&self, number: InodeNo, start: FileOffset, len: u64, pressed: bool) -> Result {
        let (_lock, mut object) = self.lock_settled(number)?;
        let (device, grains) = (self.store.device(), self.store.grains(Priority::Contents));
        let (end, last) = (start.plus(len), FileOffset(object.inode.size).round_up(BLOCK));
        if start != start.block_start() || end > last {
            return Err(Error::Invalid("the page is past the end of the file"));
        }
        match object.inode.is_chunked() {
            true if len > BLOCK => return Ok(()),
            true => self.open_chunk(&mut object, start)?,
            false => {}
        }
        let map = object.map(device)?;
        self.tier().map_or(Ok(()), |tier| tier.mapped.add(number))?;
        self.note_arrival(&object, start);
        let transaction = match map.at(start)? {
            Mapping::Far(far) if len == BLOCK => self.back_far(&mut object, far, start)?,
            // A huge page would take much of a small persistent memory for one store.
            _ if len > BLOCK && self.is_short_of_blocks() => return Ok(()),
            Mapping::Data(Extent { grain: Grain::Run(_), .. }) if len == BLOCK => {
                self.unpack(&mut object, start, Priority::Contents)?
            }
            Mapping::Data(extent) if extent.unwritten && end <= extent.end() => {
                let range =
                    if pressed { extent.offset..extent.end().min(last) } else { start..end };
                device.zero(extent.address_of(range.start), range.end.since(range.start))?;
                let mut transaction = self.begin(&object)?;
                if pressed {
                    transaction.use_reserve();
                }
                object.edit_map(&mut transaction, |map| map.mark(range, false))?;
                transaction
            }
            Mapping::Hole { until } if end <= until => {
                let room = match len {
                    BLOCK => Some(grains.blocks(map.goal(start)?, 1)?),
                    _ => grains.aligned_blocks(map.goal(start)?, (len / BLOCK) as u32)?,
                };
                let Some(room) = room.filter(|room| room.grain().bytes() == len) else {
                    return Ok(());
                };
                device.zero(room.grain().address(), len)?;
                let mut transaction = self.begin(&object)?;
                object.edit_map(&mut transaction, |map| map.map(start, room, false))?;
                transaction
            }
            _ => return Ok(()),
        };
        let is_tail = end == last && could_pack(object.end());
        object.inode.unpacked |= is_tail && !object.inode.preallocated;
        self.commit(transaction, &mut object)
    }
}
