// SPDX-License-Identifier: GPL-2.0

//! The calls that change a file in chunks. Each is a row of edits.

use crate::format::{FileOffset, Inode, InodeNo, Timestamp, CHUNK, MAX_FILE_SIZE};
use crate::object::plan::Encoding;
use crate::object::{Change, Edit, Objects, Written};
use crate::platform::Platform;
use crate::stack::apart;
use crate::{Error, Result};
use core::ops::Range;

/// The most that one transaction punches. Where the grains are too scattered for that, it punches less.
const PUNCH_STEP: u64 = 16 * CHUNK;

impl<P: Platform> Objects<P> {
    /// Returns the new size.
    #[inline(never)]
    fn edit_one(&self, file: InodeNo, change: Change<'_>, now: Timestamp) -> Result<u64> {
        let edited = self.edit(&[Edit { file, change }], &|inode| inode.touch(now))?;
        edited.first().map(|object| object.inode.size).ok_or(Error::NotFound)
    }

    /// Writes as much of `bytes` as it can, a chunk to a transaction.
    #[inline(never)]
    pub(in crate::object) fn write_chunks(
        &self,
        file: InodeNo,
        start: FileOffset,
        mut bytes: &[u8],
        now: Timestamp,
    ) -> Result<Written> {
        let mut written = Written { len: 0, size: 0, in_place: false, changed_inode: false };
        while !bytes.is_empty() {
            let offset = start.plus(written.len as u64);
            let (first, rest) =
                bytes.split_at(bytes.len().min((CHUNK - offset.0 % CHUNK) as usize));
            match self.edit_one(file, Change::Write(offset, first), now) {
                Ok(size) => (written.size, written.changed_inode) = (size, true),
                Err(error) if written.len == 0 => return Err(error),
                // It comes again when the caller writes the rest.
                Err(_) => break,
            }
            (written.len, bytes) = (written.len + first.len(), rest);
            P::relax();
        }
        Ok(written)
    }

    /// Sets the size, and lets `touch` change the attributes at once. A file shrinks without any space: its
    /// last chunk stays as it is, and is only then stored anew.
    #[inline(never)]
    pub(in crate::object) fn resize_chunks(
        &self,
        file: InodeNo,
        size: u64,
        touch: &dyn Fn(&mut Inode),
    ) -> Result<Inode> {
        let old_size = apart(|| self.settle(file).map(|inode| inode.size))?;
        let edited = self.edit(&[Edit { file, change: Change::Truncate(size) }], touch)?;
        // The truncation stands from here on. If the rest fails, that costs only space.
        self.clip_last_chunk(file, old_size)
            .or_else(|error| edited.first().map(|object| object.inode).ok_or(error))
    }

    #[inline(never)]
    fn clip_last_chunk(&self, file: InodeNo, old_size: u64) -> Result<Inode> {
        let (_lock, mut object) = self.lock_settled(file)?;
        let (inode, end) = (object.inode, FileOffset(object.inode.size));
        if inode.is_chunked() && inode.size < old_size && end != end.chunk_start() {
            self.restore_chunk(&mut object, end.chunk_start(), Encoding::of(inode.policy))?;
        }
        Ok(object.inode)
    }

    /// The start of the first chunk that `range` touches and that is no hole.
    #[inline(never)]
    fn first_chunk_in(
        &self,
        file: InodeNo,
        range: Range<FileOffset>,
    ) -> Result<Option<FileOffset>> {
        self.with_shared(file, |object| {
            let next = object.map(self.store.device())?.chunk_from(range.start.chunk_start())?;
            Ok(next.filter(|&next| next < range.end.min(object.end())))
        })
    }

    /// Does what `fallocate` can: it punches `range` if that is to be `zeroed`, and the file grows to the end
    /// of that unless it is to `keep_size`. No space can be set aside, because each write takes new grains.
    #[inline(never)]
    pub(crate) fn fallocate_chunks(
        &self,
        file: InodeNo,
        Range { mut start, end }: Range<FileOffset>,
        (zeroed, keep_size): (bool, bool),
        now: Timestamp,
    ) -> Result {
        if end.0 > MAX_FILE_SIZE && !(zeroed && keep_size) {
            return Err(Error::FileTooBig);
        }
        // The size changes with the last punch, so that a call which fails has not made the file longer.
        let extension = Edit { file, change: Change::Extend(if keep_size { 0 } else { end.0 }) };
        let mut step = PUNCH_STEP;
        loop {
            let next = if zeroed { self.first_chunk_in(file, start..end)? } else { None };
            let Some(next) = next else {
                return self.edit_one(file, extension.change, now).map(drop);
            };
            let until = next.plus(step).min(end);
            let edits = [Edit { file, change: Change::Punch(start.max(next), until) }, extension];
            let edits = edits.split_at(if until < end { 1 } else { 2 }).0;
            match self.edit(edits, &|inode| inode.touch(now)) {
                Err(Error::TransactionTooLarge) if step > CHUNK => step /= 2,
                Ok(_) if until == end => return Ok(()),
                outcome => start = outcome.map(|_| until)?,
            }
            if P::is_interrupted() {
                return Err(Error::Interrupted);
            }
            P::relax();
        }
    }
}
