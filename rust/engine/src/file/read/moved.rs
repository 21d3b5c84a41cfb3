// SPDX-License-Identifier: GPL-2.0

//! Reading contents that have moved to the data device.
//!
//! A disk can be slow, or throttled for one reader. An inode's lock is shared with other files, and
//! the reclaimer waits for it, so a reader should not hold it meanwhile. A read therefore notes
//! under the lock what it needs, brings that into the read buffers with no lock held, and then
//! reads as usual. If the file has changed in between, a request was only in vain.

use super::Reader;
use crate::file::tier::SMALL_FILE;
use crate::file::{Files, Mapping};
use crate::format::{DataBlockNo, FileOffset, InodeNo, Remote, BLOCK, CHUNK};
use crate::platform::{Platform, Sink};
use crate::store::data::extents::{Ahead, LARGE_WINDOW};
use crate::{Error, Result};
use core::ops::Range;

/// A read of a disk.
#[derive(Clone, Copy)]
struct Request {
    /// The address and the number of the bytes.
    bytes: (u64, usize),
    ahead: Ahead,
}

impl<P: Platform> Reader<'_, P> {
    /// Gives `take` the `len` bytes from `position` of `remote`.
    #[inline(never)]
    pub(crate) fn read_moved(
        &self,
        remote: Remote,
        position: FileOffset,
        len: usize,
        take: &mut dyn FnMut(&[u8]) -> Result<usize>,
    ) -> Result<usize> {
        if remote.is_lost() {
            return Err(Error::ContentsLost);
        }
        let store = self.files.store();
        if let Some((log, part)) = store.log().zip(remote.logged()) {
            return log.read(part, (position.since(remote.offset), len), take);
        }
        let found = store.extents().zip(self.request(remote, position, len));
        let (extents, Request { bytes, ahead }) = found.ok_or(Error::OutOfRange)?;
        extents.read(bytes, ahead, take)
    }

    /// The request for the `len` bytes from `position` of `remote`, if that is on a disk.
    fn request(&self, remote: Remote, position: FileOffset, len: usize) -> Option<Request> {
        let blocks = remote.blocks()?;
        let ahead = match self.end.0 <= SMALL_FILE {
            true if self.files.tier()?.groups_writes() => Ahead::Group(blocks.end()),
            // A compressed chunk ends its extent, and the mover lays the next chunk behind it.
            false if self.chunks.is_some() && remote.end() < position.chunk_start().plus(CHUNK) => {
                let rest = self.end.since(position) / BLOCK;
                Ahead::MaybeUntil(DataBlockNo(blocks.first.0 + rest))
            }
            _ if position == remote.offset => Ahead::Until(blocks.end()),
            _ => Ahead::MaybeUntil(blocks.end()),
        };
        let address = blocks.first.address() + position.since(remote.offset);
        Some(Request {
            bytes: (address, len),
            ahead,
        })
    }

    /// The stored range that the next step of a read of `range` needs: blocks of one chunk, or as
    /// much of one extent as a read buffer holds.
    fn needed_for(&self, range: Range<FileOffset>) -> Result<Range<FileOffset>> {
        let Range { start, end } = range;
        if self.chunks.is_some() {
            return self.stored_for(range);
        }
        let most = start.block_start().plus(u64::from(LARGE_WINDOW) * BLOCK);
        Ok(start..self.at(start)?.end().min(end).min(most))
    }

    /// The first request to a disk that reading `stored` takes. It moves the start of `stored` past
    /// that request.
    fn next_request(&self, stored: &mut Range<FileOffset>) -> Result<Option<Request>> {
        let mut request = None;
        while stored.start < stored.end && request.is_none() {
            let Some(part) = self.shared_part(stored.start)? else {
                request = self.first_request(stored)?;
                continue;
            };
            let mut in_holder = part.range_in_holder(stored);
            let first = |holder: &Self| holder.first_request(&mut in_holder);
            request = self.with_holder(part.reference.holder, first)?;
            stored.start = part.in_file(in_holder.start).max(stored.start.plus(1));
        }
        Ok(request)
    }

    /// Moves the start of `stored` past its first item or hole, and returns the request for that if
    /// it is on a disk.
    fn first_request(&self, stored: &mut Range<FileOffset>) -> Result<Option<Request>> {
        let (start, mapping) = (stored.start, self.at(stored.start)?);
        stored.start = mapping.end().min(stored.end).max(start.plus(1));
        Ok(match mapping {
            Mapping::Remote(remote) => {
                self.request(remote, start, stored.start.since(start) as usize)
            }
            _ => None,
        })
    }

    /// Notes that `range`, which has been on the data device, has been read. Shared contents come
    /// back in their holder.
    #[inline(never)]
    fn note_use(&self, range: Range<FileOffset>) -> Result {
        let history = &self.files.required_tier()?.read_history;
        match self.shared_part(range.start)? {
            Some(it) => history.note_read(it.reference.holder.inode(), it.range_in_holder(&range)),
            None => history.note_read(self.owner, range),
        }
        Ok(())
    }
}

impl<P: Platform> Files<P> {
    /// Brings what a disk holds of the range `stored` of `file` into the read buffers. The caller
    /// holds no lock.
    #[inline(never)]
    pub(crate) fn prefetch(&self, file: InodeNo, mut stored: Range<FileOffset>) -> Result {
        let Some(extents) = self.store().extents() else {
            return Ok(());
        };
        while !stored.is_empty() {
            let next = self.with_reader(file, |reader| reader.next_request(&mut stored))?;
            if let Some(Request { bytes, ahead }) = next {
                // The read that follows meets a failure again, and can rebuild a chunk.
                _ = extents.read(bytes, ahead, |bytes| Ok(bytes.len()));
            }
        }
        Ok(())
    }

    /// Does [`Self::prefetch`] of what it takes to make the page at `start` of `file` writable.
    #[inline(never)]
    pub(crate) fn prefetch_page(&self, file: InodeNo, start: FileOffset) -> Result {
        if self.store().extents().is_none() {
            return Ok(());
        }
        let stored = match self.with_reader(file, |reader| Ok(reader.chunks.is_some()))? {
            true => start.chunk_start()..start.chunk_start().plus(CHUNK),
            false => start..start.plus(BLOCK),
        };
        self.prefetch(file, stored)
    }

    /// Like [`Reader::read_step`], for a `position` of `file` whose contents have moved. The caller
    /// holds no lock.
    #[inline(never)]
    pub(crate) fn read_moved_step(
        &self,
        file: InodeNo,
        position: &mut FileOffset,
        end: FileOffset,
        sink: &mut impl Sink<P::Medium>,
    ) -> Result<bool> {
        let start = *position;
        let stored = self.with_reader(file, |reader| reader.needed_for(start..end))?;
        self.prefetch(file, stored.clone())?;
        let pause = stored.end.min(end);
        self.with_reader(file, |reader| {
            reader.read_step(position, pause, sink)?;
            match sink.is_use() {
                true => reader.note_use(start..*position),
                false => Ok(()),
            }
        })?;
        Ok(*position > start && *position == pause && pause < end)
    }
}

/// A sink for a read that holds an inode's lock, and must not wait for the data device under it.
pub(crate) struct Prompt<'s, S>(pub(crate) &'s mut S);

impl<M, S: Sink<M>> Sink<M> for Prompt<'_, S> {
    #[inline(always)]
    fn copy_from(&mut self, medium: &M, address: u64, len: usize) -> Result<usize> {
        self.0.copy_from(medium, address, len)
    }

    #[inline(always)]
    fn take(&mut self, bytes: &[u8]) -> usize {
        self.0.take(bytes)
    }

    #[inline(always)]
    fn zeros(&mut self, len: usize) -> usize {
        self.0.zeros(len)
    }

    fn may_block(&self) -> bool {
        false
    }
}
