// SPDX-License-Identifier: GPL-2.0

//! Writing to a file.
//!
//! Bytes that are mapped already are overwritten in place. For the others, grains are reserved or
//! preallocated, and filled, and one transaction then maps them and sets the size. A long write is several such
//! steps, so a crash leaves a prefix of it.

mod step;

use super::tail::no_pieces;
use super::{Object, Objects, Transaction};
use crate::format::GROUP_BYTES;
use crate::format::{sub_blocks_for, FileOffset, InodeNo, Timestamp};
use crate::format::{BLOCK, MAX_FILE_SIZE, PER_BLOCK};
use crate::platform::{Platform, Source};
use crate::store::Priority;
use crate::{Counter, Error, Result};
use step::{Filled, Fresh, Step, STEP_EXTENTS};

/// A read or a write lets go of the inode's lock after about this much.
pub(super) const STEP_BYTES: u64 = GROUP_BYTES;
/// How a file is being written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// Nothing is known of what follows.
    Single,
    /// Append follows append. Its tail gets a whole block while those are plenty, so that most appends
    /// take no space. The caller ends that with [`crate::Filesystem::pack_tail`] or
    /// [`crate::Filesystem::rest_tail`], and after a crash, recovery does.
    Streaming,
}

/// What a write has done.
#[derive(Clone, Copy, Debug)]
pub struct Written {
    /// The bytes that it wrote. If there are any, the file's modification and change times are its time.
    pub len: usize,
    /// The size of the file after it.
    pub size: u64,
    /// Whether all went into memory that any mapping of it is sure to show.
    pub in_place: bool,
    /// Whether the size or the times can differ from those before it.
    pub changed_inode: bool,
}

/// A write, between its steps.
struct Request<'s, S> {
    source: &'s mut S,
    start: FileOffset,
    /// All before this is durable.
    position: FileOffset,
    end: FileOffset,
    /// Whether the file had contents before it, once that is known.
    growing: Option<bool>,
    now: Timestamp,
    /// Whether the device is so full that preallocated extents should not be split.
    pressed: bool,
    pace: Pace,
    /// Whether it may wait for the data device, or there is none.
    may_block: bool,
    in_place: bool,
    /// The size of the file after the last step.
    size: u64,
}

/// Whether packing the tail of a file that ends at `end` saves a sub-block.
pub(super) fn could_pack(end: FileOffset) -> bool {
    (1..PER_BLOCK).contains(&sub_blocks_for(end.0 % BLOCK))
}

impl<P: Platform> Objects<P> {
    /// Writes up to `len` bytes of `source` at `offset`.
    #[inline(always)]
    pub(crate) fn write(
        &self,
        number: InodeNo,
        offset: FileOffset,
        len: usize,
        source: &mut impl Source<P::Medium>,
        pace: Pace,
        now: Timestamp,
    ) -> Result<Written> {
        self.store.journal().check_writable()?;
        let written = match self.write_in_place(number, offset, len, source, now)? {
            Some(written) => written,
            None => match self.write_in_steps(number, offset, len, source, pace, now) {
                Err(Error::NeedsBytes) => {
                    let bytes = source.bytes().ok_or(Error::NeedsBytes)?;
                    return self.write_chunks(
                        number,
                        offset,
                        bytes.get(..len).unwrap_or(bytes),
                        now,
                    );
                }
                written => written?,
            },
        };
        self.store.device().counters().add([(Counter::BytesRequested, written.len as u64)]);
        Ok(written)
    }

    #[inline(never)]
    fn write_in_steps(
        &self,
        number: InodeNo,
        offset: FileOffset,
        len: usize,
        source: &mut impl Source<P::Medium>,
        pace: Pace,
        now: Timestamp,
    ) -> Result<Written> {
        if offset.0 >= MAX_FILE_SIZE && len > 0 {
            return Err(Error::FileTooBig);
        }
        let end = offset.plus(len as u64).min(FileOffset(MAX_FILE_SIZE));
        let may_block = source.may_block() || self.tier().is_none();
        let mut request = Request {
            source,
            start: offset,
            position: offset,
            end,
            growing: None,
            now,
            pressed: false,
            pace,
            may_block,
            in_place: true,
            size: 0,
        };
        let mut step = || {
            let blocks = end.since(request.position).div_ceil(BLOCK);
            let attempt = || match self.write_step(number, &mut request) {
                // Making room can mean sending contents to the data device.
                Err(Error::NoSpace) if !may_block => Err(Error::Busy),
                outcome => outcome,
            };
            match self.with_space(blocks, attempt) {
                Err(Error::NoSpace) if !core::mem::replace(&mut request.pressed, true) => {
                    self.write_step(number, &mut request)
                }
                outcome => outcome,
            }
        };
        let mut more = step()?;
        while more {
            P::relax();
            // An error comes again when the caller writes the rest.
            more = step().unwrap_or(false);
        }
        Ok(Written {
            len: request.position.since(offset) as usize,
            size: request.size,
            in_place: request.in_place,
            changed_inode: request.position > offset,
        })
    }

    /// Writes for one transaction. Returns whether to go on.
    #[inline(never)]
    fn write_step<S: Source<P::Medium>>(
        &self,
        number: InodeNo,
        request: &mut Request<'_, S>,
    ) -> Result<bool> {
        let Request { start, ref mut position, end, now, pressed, pace, .. } = *request;
        let (_lock, mut object) = self.lock_settled(number)?;
        if object.inode.is_chunked() {
            return Err(Error::NeedsBytes);
        }
        request.size = object.inode.size;
        let size = object.end();
        if !request.may_block
            && object.map(self.store.device())?.has_moved(size.min(*position)..end)?
        {
            return Err(Error::Busy);
        }
        if end > size && !object.inode.preallocated && self.must_repay_to_grow(number) {
            return Err(Error::NoSpace);
        }
        if *position > size {
            self.zero_slack(&mut object, *position)?;
        }
        if self.tier().is_some() {
            self.recall_for_write(&mut object, *position..end)?;
        }
        let grains = self.store.grains(Priority::Contents);
        let streams =
            pace == Pace::Streaming && !object.inode.preallocated && grains.has_headroom();
        let mut filled = Filled {
            grains: [const { None }; STEP_EXTENTS],
            count: 0,
            runs: no_pieces(),
            runs_at: None,
        };
        let mut step = Step {
            device: self.store.device(),
            grains,
            object: &object,
            source: &mut *request.source,
            start,
            position: *position,
            end,
            growing: *request.growing.get_or_insert(object.inode.size > 0),
            pressed,
            packs: !streams,
            in_place: true,
            goal: None,
            filled: &mut filled,
        };
        let (outcome, reached) = (step.fill(), step.position);
        // A block can stop being preallocated, packed or moved without a write to it, and so unnoticed.
        request.in_place &= step.in_place && !object.inode.preallocated && self.tier().is_none();
        if reached == *position {
            return outcome.map(|_| false);
        }
        let inode = &mut object.inode;
        inode.unpacked |=
            streams && !filled.is_empty() && reached.0 > inode.size && could_pack(reached);
        (inode.size, inode.modified, inode.changed) = (inode.size.max(reached.0), now, now);
        let mut transaction = self.begin_for(&object)?;
        Self::map_filled(&mut transaction, &mut object, &mut filled, pressed)?;
        self.commit(transaction, &mut object)?;
        self.note_write(&object, *position..reached, size);
        (*position, request.size) = (reached, object.inode.size);
        Ok(outcome != Ok(false) && reached < end)
    }

    /// Maps all that is `filled`.
    #[inline(never)]
    fn map_filled<'a>(
        transaction: &mut Transaction<'a, P>,
        object: &mut Object,
        filled: &mut Filled<'a, P>,
        pressed: bool,
    ) -> Result {
        if pressed && matches!(filled.grains, [Some(Fresh::Preallocated(_)), None, ..]) {
            transaction.use_reserve();
        }
        object.edit_map(transaction, |map| {
            for fresh in filled.grains.iter_mut().filter_map(Option::take) {
                match fresh {
                    Fresh::Hole(offset, room) => map.map(offset, room, false),
                    Fresh::Packed(offset, room) => map.replace_block(offset, room),
                    Fresh::Preallocated(range) => map.mark(range, false),
                    Fresh::Far(offset, room) => map
                        .clear(offset..offset.plus(room.grain().bytes()))
                        .and_then(|()| map.map(offset, room, false)),
                }?;
            }
            filled.runs_at.map_or(Ok(()), |offset| map.map_all(offset, &mut filled.runs))
        })
    }

    /// Zeroes the mapped bytes from the end of the file to `until`, which are about to be inside it.
    pub(super) fn zero_slack(&self, object: &mut Object, until: FileOffset) -> Result {
        let (device, end) = (self.store.device(), object.end());
        if until > end {
            self.recall_if_inside(object, end)?;
        }
        let map = object.map(device)?;
        match (until > end).then(|| map.extent_at(end)).transpose()?.flatten() {
            Some(extent) if !extent.unwritten => {
                device.zero(extent.address_of(end), extent.end().min(until).since(end))
            }
            _ => Ok(()),
        }
    }
}
