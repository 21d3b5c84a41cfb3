// SPDX-License-Identifier: GPL-2.0

//! Writing to a file.
//!
//! New bytes reach a file in one way. A writer works out what it needs, reserves grains and fills
//! them, and records each change of the file map in a [`Plan`]. One transaction then applies the
//! plan and saves the inode, so a crash or an error before the commit changes nothing. A long write
//! is several such steps, and a crash leaves a prefix of it.
//!
//! | Writer | Fills the plan from |
//! |---|---|
//! | [`fill`] | A write to a plain file. [`seam`] handles its inline end. |
//! | [`chunked`] | A write to a file in chunks. It uses [`fill`], and logs the overwrites. |
//! | [`edit`] | A transaction, or a write that is stored anew. [`draft`] assembles the bytes. |
//! | [`batch_allocator`] | The contents of several new small files |
//!
//! Blocks that a plain file has to itself are overwritten in place. Shared blocks are treated as
//! those on the data device are: new blocks replace them, and one that the write covers only in
//! part is [recalled](super::recall) first.
//!
//! [`in_place`] is the fast branch, for a write to a plain file that needs no new grain. In a file
//! in chunks, [`protection`] adds the checksums and the parity of single blocks to the plan, and
//! [`encode`] stores a whole chunk, compressed if the policy asks for that.

pub(crate) mod batch_allocator;
pub(crate) mod change;
mod chunked;
pub(crate) mod difference;
pub(crate) mod draft;
pub(crate) mod edit;
pub(crate) mod encode;
pub(crate) mod fill;
pub(crate) mod history;
pub(crate) mod in_place;
pub(crate) mod overwrites;
pub(crate) mod plan;
pub(crate) mod protection;
mod seam;

use super::{File, Files, Layout, END_OF_MAP};
use crate::format::{
    sub_blocks_for, FileOffset, Inode, InodeNo, Timestamp, BLOCK, CHUNK, GROUP_BYTES,
    MAX_FILE_SIZE, PER_BLOCK,
};
use crate::platform::{Platform, Source};
use crate::stack::apart;
use crate::store::data::Buffer;
use crate::store::Priority;
use crate::{Counter, Error, Result};
use core::ops::Range;

use change::{Change, Edit};
use chunked::{ChunkWrite, Progress};
use fill::Fill;
use plan::Plan;
use seam::{Seam, Spliced};

/// A read or a write lets go of the inode's lock after about this much.
pub(crate) const STEP_BYTES: u64 = GROUP_BYTES;

/// How a file is being written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// Nothing is known of what follows.
    Single,
    /// The file is being appended to repeatedly. Its tail gets a whole block unless blocks are
    /// scarce, so that most appends take no space. The caller ends that with
    /// [`crate::Filesystem::pack_tail`] or [`crate::Filesystem::rest_tail`], and after a crash,
    /// recovery does.
    Streaming,
}

/// What a write has done.
#[derive(Clone, Copy, Debug)]
pub struct Written {
    /// The number of bytes written. Unless that is 0, the file's modification and change times are
    /// now the time of the write.
    pub len: usize,
    /// The size of the file after the write.
    pub size: u64,
    /// Whether all bytes went into blocks that existing mappings of the file are sure to show.
    pub in_place: bool,
    /// Whether the size or the times can differ from those before the write.
    pub changed_inode: bool,
}

/// Whether packing the tail of a file that ends at `end` saves a sub-block.
pub(crate) fn could_pack(end: FileOffset) -> bool {
    (1..PER_BLOCK).contains(&sub_blocks_for(end.0 % BLOCK))
}

impl<P: Platform> File<'_, P> {
    /// Whether a write with `pace` may give the tail a whole block, for the appends that follow.
    fn may_stream(&self, pace: Pace) -> bool {
        let available = || self.store().grains(Priority::Contents).available();
        pace == Pace::Streaming
            && !self.inode.preallocated
            && available() > self.store().low_watermark() / 2
    }
}

/// What has come of a step of a write to a plain file.
enum Filled {
    /// It has written what it could, which may be nothing.
    Some { has_more: bool },
    /// It has written nothing, because the file's inline end is in the way.
    MustSpill,
    /// It has written nothing, although neither space nor bytes were lacking. That happens at a
    /// shared block which has to be recalled.
    MustRecall,
}

/// A write, between its steps.
pub(crate) struct Write<'s, P: Platform, S> {
    file: InodeNo,
    source: &'s mut S,
    start: FileOffset,
    /// The bytes before this offset have been written, and are durable.
    position: FileOffset,
    end: FileOffset,
    /// Whether the file had contents before the write, once that is known.
    growing: Option<bool>,
    now: Timestamp,
    /// Whether the device is so full that preallocated extents should not be split.
    pub(crate) low_on_space: bool,
    pace: Pace,
    in_place: bool,
    /// The size of the file after the last step.
    size: u64,
    /// Whether the file is known to be in chunks.
    is_chunked: bool,
    /// The position for which old bytes have been fetched from a disk.
    fetched: Option<FileOffset>,
    /// A copy of the source's bytes for one chunk. Only a write to a file in chunks allocates it.
    buffer: Option<Buffer<P>>,
}

impl<'s, P: Platform, S: Source<P::Medium>> Write<'s, P, S> {
    /// Prepares to write `len` bytes at `start` of `file` from `source`. What lies past the largest
    /// size is left out.
    pub(crate) fn new(
        file: InodeNo,
        start: FileOffset,
        len: usize,
        source: &'s mut S,
        pace: Pace,
        now: Timestamp,
    ) -> Result<Self> {
        if start.0 >= MAX_FILE_SIZE && len > 0 {
            return Err(Error::FileTooBig);
        }
        let (end, position) = (start.plus(len as u64).min(END_OF_MAP), start);
        Ok(Self {
            file,
            source,
            start,
            position,
            end,
            growing: None,
            now,
            low_on_space: false,
            pace,
            in_place: true,
            size: 0,
            is_chunked: false,
            fetched: None,
            buffer: None,
        })
    }

    /// Notes that the file has been found to be in chunks, and to have `size`.
    pub(crate) fn expect_chunks(&mut self, size: FileOffset) {
        (self.is_chunked, self.size) = (true, size.0);
    }

    /// The number of blocks that are still to be written.
    pub(crate) fn blocks_left(&self) -> u64 {
        self.end.since(self.position).div_ceil(BLOCK)
    }

    /// Makes the write take less, after a step has met the limit of a quota: first by taking no
    /// room ahead of need, and then by ending sooner. Returns false if it cannot take any less.
    #[cold]
    pub(crate) fn take_less(&mut self) -> bool {
        if !self.low_on_space || self.pace != Pace::Single {
            (self.low_on_space, self.pace) = (true, Pace::Single);
            return true;
        }
        let middle = self.position.plus(self.end.since(self.position) / 2);
        let end = middle
            .block_start()
            .max(self.position.plus(1).round_up(BLOCK));
        let is_sooner = end < self.end;
        self.end = self.end.min(end);
        is_sooner
    }

    /// Goes on to the end of the `len` bytes that were asked for, if [`Self::take_less`] has made the
    /// write end sooner and it has got there. Returns whether it does.
    pub(crate) fn take_rest(&mut self, len: usize) -> bool {
        let end = self.start.plus(len as u64).min(END_OF_MAP);
        self.position == self.end && core::mem::replace(&mut self.end, end) < end
    }

    /// What the write's steps have done so far.
    pub(crate) fn written(&self) -> Written {
        let len = self.position.since(self.start) as usize;
        Written {
            len,
            size: self.size,
            in_place: self.in_place,
            changed_inode: len > 0,
        }
    }

    /// Writes as much as one transaction takes. Returns whether there is more to write.
    pub(crate) fn step(&mut self, files: &Files<P>) -> Result<bool> {
        let may_block = self.source.may_block() || files.tier().is_none();
        let outcome = match self.is_chunked {
            false => self.write_plainly(files, may_block),
            // The rest of the chunk can be on the data device.
            true if !may_block => Err(Error::Busy),
            true => self.write_chunk(files),
        };
        // Making room can mean sending contents to the data device.
        outcome.map_err(|error| {
            if error == Error::NoSpace && !may_block {
                Error::Busy
            } else {
                error
            }
        })
    }

    /// Does a step for a file that is not known to be in chunks.
    #[inline(always)]
    fn write_plainly(&mut self, files: &Files<P>, may_block: bool) -> Result<bool> {
        let (lock, mut file) = files.lock(self.file)?;
        self.size = file.inode.size;
        // Unmapping a chunk takes the caller's mapping lock, which precedes the inode's.
        if file.layout() == Layout::Chunked {
            self.is_chunked = true;
            return Ok(true);
        }
        if may_block && self.may_fetch(files) {
            if let Some(stored) = file.recalled_for_write(self.position..self.end)? {
                drop(lock);
                return self.fetch(files, stored);
            }
        }
        if files.tier().is_some() || self.position > file.size() && file.may_share() {
            self.recall(&mut file, may_block)?;
        }
        match self.fill_blocks(&mut file)? {
            Filled::Some { has_more } => Ok(has_more),
            Filled::MustSpill => file.spill(Priority::Contents).map(|()| true),
            Filled::MustRecall => file.recall_block(self.position),
        }
    }

    /// Recalls what the step keeps of the blocks that it changes.
    #[inline(always)]
    fn recall(&self, file: &mut File<'_, P>, may_block: bool) -> Result {
        let (position, size) = (self.position, file.size());
        if position >= size && file.stays_inline(self.end.max(file.full_size())) {
            return Ok(());
        }
        if !may_block && file.map()?.has_moved(size.min(position)..self.end)? {
            return Err(Error::Busy);
        }
        if position > size {
            file.recall_if_inside(size)?;
        }
        file.recall_for_write(position..self.end)
    }

    /// Whether there is a disk, and the step has not read from it yet.
    #[inline(always)]
    fn may_fetch(&self, files: &Files<P>) -> bool {
        files.tier().is_some()
            && files.store().extents().is_some()
            && self.fetched != Some(self.position)
    }

    /// Brings the range `stored` of the file into the read buffers, so that the next step need not
    /// wait for the disk while it holds a lock.
    fn fetch(&mut self, files: &Files<P>, stored: Range<FileOffset>) -> Result<bool> {
        self.fetched = Some(self.position);
        files.prefetch(self.file, stored).map(|()| true)
    }

    /// Writes to a plain file, as much as a few new extents hold.
    #[inline(never)]
    fn fill_blocks(&mut self, file: &mut File<'_, P>) -> Result<Filled> {
        let Self {
            start,
            position,
            end,
            low_on_space,
            ..
        } = *self;
        let (files, size) = (file.files, file.end());
        let preallocated = file.inode.preallocated;
        if end > size
            && !preallocated
            && files.borrowers.must_repay_to_grow(files.store(), self.file)
        {
            return Err(Error::NoSpace);
        }
        let (mut plan, streams) = (Plan::new(files.store())?, file.may_stream(self.pace));
        let source = (&mut *self.source, start);
        let Some(seam) = Seam::new(file, &mut plan, position..end, source, streams)? else {
            return Ok(Filled::MustSpill);
        };
        let Seam { from, to, .. } = seam;
        if from.min(to) > file.size() {
            file.zero_local_slack(&mut plan.contents, from.min(to), self.source.is_mapped())?;
        }
        let head = file.inode.file_end().get(..position.since(from) as usize);
        let mut fill = Fill {
            grains: files.store().grains(Priority::Contents),
            file,
            source: &mut Spliced {
                head: head.unwrap_or_default(),
                source: &mut *self.source,
                skip: position.since(start) as usize,
            },
            start: from,
            position: from,
            end: to,
            growing: *self.growing.get_or_insert(file.inode.size > 0),
            low_on_space,
            packs: !streams || plan.has_inline(),
            in_place: to == end && from == position,
            extents: 0,
            plan: &mut plan,
            logged: None,
            chunk: None,
        };
        let (outcome, filled) = (fill.run(), fill.position);
        // A block can stop being preallocated, packed or remote without a write. A mapping can then
        // still show a copy, which this write has not changed.
        self.in_place &= fill.in_place && !preallocated && !files.has_had_tier;
        let reached = seam.close(file, &mut plan, filled, end);
        // A block that the inline end lies over is mapped as a copy too.
        self.in_place &= !file.has_inline_end() || reached <= file.size().block_start();
        let outcome = outcome.map(|is_whole| is_whole && !(seam.is_short && filled >= to));
        // After a failed allocation the plan lacks a change, so it must not be committed.
        if reached <= position || outcome == Err(Error::NoMemory) {
            return outcome.map(|is_whole| match is_whole {
                true => Filled::MustRecall,
                false => Filled::Some { has_more: false },
            });
        }
        file.inode.unpacked |= streams && !plan.is_empty() && reached > size && could_pack(reached);
        file.inode.size = file.full_size().max(reached).0;
        file.inode.touch(self.now);
        apart(|| {
            let mut transaction = file.begin_on_any_lane()?;
            plan.apply(&mut transaction, file, low_on_space)?;
            file.commit(transaction)
        })?;
        file.note_write(position..reached, size);
        files
            .device()
            .counters()
            .add([(Counter::BytesRequested, reached.since(position))]);
        (self.position, self.size) = (reached, file.inode.size);
        let has_more = outcome != Ok(false) && reached < end;
        Ok(Filled::Some { has_more })
    }

    /// Writes to one chunk of a file in chunks. The bytes are copied first, because they must not
    /// change once they have a checksum. They can also come from a mapping of that chunk, which is
    /// then unmapped.
    #[inline(never)]
    fn write_chunk(&mut self, files: &Files<P>) -> Result<bool> {
        let (position, left) = (self.position, self.end.since(self.position));
        let source_end = self
            .source
            .bytes()
            .map_or(self.end, |bytes| self.start.plus(bytes.len() as u64));
        let mut end = self
            .end
            .min(source_end)
            .min(position.chunk_start().plus(CHUNK));
        // The last sub-block can be inline. An overwrite needs no space if that is a step of its
        // own.
        let last = FileOffset(self.size).sub_block_start();
        if self.low_on_space && position < last && end.0 <= self.size {
            end = end.min(last);
        }
        let may_fetch = self.may_fetch(files);
        let buffer = match &mut self.buffer {
            Some(buffer) => buffer,
            none => none.insert(files.workspaces.take_incoming(left.min(CHUNK) as usize)?),
        };
        let bytes = buffer
            .get_mut(..end.since(position) as usize)
            .ok_or(Error::OutOfRange)?;
        let skip = position.since(self.start) as usize;
        if bytes.is_empty() || self.source.copy_into(skip, bytes)? < bytes.len() {
            return Ok(false);
        }
        let write = ChunkWrite {
            position,
            bytes,
            pace: self.pace,
            low_on_space: self.low_on_space,
            may_fetch,
            now: self.now,
        };
        // A file that grows can have its last chunk stored anew too.
        let touched = position.min(FileOffset(self.size))..end;
        let mut wanted = None;
        self.source.with_chunks_unmapped(touched, &mut || {
            match write.run(files, self.file)? {
                Progress::Written { reached, size } => (self.position, self.size) = (reached, size),
                Progress::MustStoreAnew => {
                    (self.position, self.size) = (end, store_anew(files, self.file, &write)?);
                }
                Progress::MustFetch(stored) => wanted = Some(stored),
            }
            Ok(())
        })?;
        if let Some(stored) = wanted {
            return self.fetch(files, stored);
        }
        self.in_place = false;
        if let Some(buffer) = self.buffer.take_if(|_| self.position == self.end) {
            files.workspaces.return_incoming(buffer);
        }
        Ok(self.position < self.end && !P::is_interrupted())
    }
}

/// Makes `write` a transaction of one edit. Returns the new size of `file`.
#[inline(never)]
fn store_anew<P: Platform>(files: &Files<P>, file: InodeNo, write: &ChunkWrite<'_>) -> Result<u64> {
    let change = Change::Write(write.position, write.bytes);
    let touch = |inode: &mut Inode| inode.touch(write.now);
    let edited = edit::apply(files, &[Edit { file, change }], &touch)?;
    Ok(edited.first().map_or(0, |file| file.inode.size))
}
