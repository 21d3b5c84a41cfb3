// SPDX-License-Identifier: GPL-2.0

//! Preallocating, zeroing, punching, collapsing and inserting a range of a file.

use super::Filesystem;
use crate::file::reshape::check_aligned;
use crate::file::{Change, Edit, File, Layout};
use crate::format::{FileOffset, InodeNo, Timestamp, BLOCK, CHUNK, MAX_FILE_SIZE};
use crate::inode::Attributes;
use crate::platform::Platform;
use crate::stack::apart;
use crate::{Error, Result};
use core::ops::Range;

/// The most that one transaction punches. Where the grains are too scattered for that, it punches
/// less.
const PUNCH_STEP: u64 = 16 * CHUNK;

/// The modes of `fallocate`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Fallocate {
    Allocate { keep_size: bool },
    Zero { keep_size: bool },
    Punch,
    Collapse,
    Insert,
}

impl<P: Platform> Filesystem<P> {
    /// Does what `fallocate` does to `range` of `file`. After an error, a part may have been done.
    /// A file in chunks cannot have a range collapsed or inserted.
    pub fn fallocate(
        &self,
        file: InodeNo,
        mode: Fallocate,
        range: Range<FileOffset>,
        now: Timestamp,
    ) -> Result<Attributes> {
        self.files().check_writable()?;
        if matches!(mode, Fallocate::Allocate { .. } | Fallocate::Zero { .. }) {
            if range.is_empty() {
                return Err(Error::Invalid("the range is empty"));
            }
            if range.end.0 > MAX_FILE_SIZE {
                return Err(Error::FileTooBig);
            }
        }
        // The space is taken before any byte is zeroed, so that a lack of it changes nothing.
        if matches!(mode, Fallocate::Zero { .. }) {
            self.copy_shared(file, &range)?;
        }
        let layout = self.files().with_shared(file, |file| Ok(file.layout()))?;
        match (layout, mode) {
            (_, Fallocate::Allocate { keep_size }) => {
                self.allocate(file, range, keep_size, Some(now))
            }
            (Layout::Plain, Fallocate::Zero { keep_size }) => {
                self.zero_plainly(file, range, keep_size, now)
            }
            (Layout::Plain, Fallocate::Punch) => {
                self.reshape(file, &|file| file.punch(range.clone(), now))
            }
            (_, Fallocate::Collapse) => {
                check_aligned(&range)?;
                self.reshape(file, &|file| file.collapse(range.clone(), now))
            }
            (_, Fallocate::Insert) => {
                check_aligned(&range)?;
                self.reshape(file, &|file| file.insert(range.clone(), now))
            }
            (Layout::Chunked, Fallocate::Zero { keep_size }) => {
                self.zero_chunks(file, range, keep_size, now)
            }
            (Layout::Chunked, Fallocate::Punch) => self.punch_chunks(file, range, now),
        }?;
        apart(|| self.attributes(file))
    }

    fn allocate(
        &self,
        file: InodeNo,
        range: Range<FileOffset>,
        keep_size: bool,
        now: Option<Timestamp>,
    ) -> Result {
        self.cover(file, range, &|file, rest| {
            file.allocate_some(rest, keep_size, now)
        })
    }

    /// Runs `step` until all of `range` is done. Each call gets the rest of the range, and returns
    /// the offset that it has reached.
    #[inline(never)]
    pub(super) fn cover(
        &self,
        file: InodeNo,
        mut range: Range<FileOffset>,
        step: RangeStep<'_, P>,
    ) -> Result {
        Self::repeat(|| {
            let blocks = range.end.since(range.start).div_ceil(BLOCK);
            range.start = self.change(file, blocks, |file| step(file, range.clone()))?;
            Ok(!range.is_empty())
        })
    }

    /// Runs `begin` as the first transaction of a change of `file`, and then the rest.
    #[inline(never)]
    fn reshape(&self, file: InodeNo, begin: &dyn Fn(&mut File<'_, P>) -> Result) -> Result {
        self.change(file, 1, |file| begin(plain(file)?))?;
        // The change has happened. An error in the rest comes again with the next change.
        _ = self.retry_with_space(1, || self.files().settle(file).map(drop));
        Ok(())
    }

    /// The start of the first chunk that `range` touches and that is no hole.
    #[inline(never)]
    fn first_chunk_in(
        &self,
        file: InodeNo,
        range: Range<FileOffset>,
    ) -> Result<Option<FileOffset>> {
        self.files().with_shared(file, |file| {
            let first = range.start.chunk_start();
            let mapped = file.map()?.chunk_from(first)?;
            let mapped = mapped.filter(|&next| next < range.end.min(file.end()));
            // The last chunk can have inline bytes and nothing else.
            let is_inline = file.has_inline_end() && file.size() < range.end;
            let inline = Some(file.size().chunk_start()).filter(|&last| is_inline && last >= first);
            Ok(mapped.or(inline))
        })
    }

    /// Zeroes `range` of a plain file, and leaves it preallocated.
    fn zero_plainly(
        &self,
        file: InodeNo,
        range: Range<FileOffset>,
        keep_size: bool,
        now: Timestamp,
    ) -> Result {
        self.allocate(file, range.clone(), keep_size, Some(now))?;
        self.cover(file, range, &|file, rest| plain(file)?.zero_some(rest))
    }

    /// Zeroes `range` of a file in chunks, and leaves it preallocated. The space is taken first, so
    /// that a lack of it changes neither the contents nor the times.
    #[inline(never)]
    fn zero_chunks(
        &self,
        file: InodeNo,
        range: Range<FileOffset>,
        keep_size: bool,
        now: Timestamp,
    ) -> Result {
        self.allocate(file, range.clone(), true, None)?;
        self.punch_chunks(file, range.clone(), now)?;
        self.allocate(file, range, keep_size, Some(now))
    }

    /// Punches `range` of a file in chunks, with a transaction for each few chunks.
    #[inline(never)]
    fn punch_chunks(
        &self,
        file: InodeNo,
        Range { mut start, end }: Range<FileOffset>,
        now: Timestamp,
    ) -> Result {
        let edit = |change| self.edit(&[Edit { file, change }], &|inode| inode.touch(now));
        let mut step = PUNCH_STEP;
        loop {
            let Some(next) = self.first_chunk_in(file, start..end)? else {
                return edit(Change::Extend(0)).map(drop);
            };
            let until = next.plus(step).min(end);
            match edit(Change::Punch(start.max(next), until)) {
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

type RangeStep<'s, P> = &'s dyn Fn(&mut File<'_, P>, Range<FileOffset>) -> Result<FileOffset>;

/// Returns `file` if it is plain. A file in chunks cannot be collapsed or have a range inserted,
/// and a plain one can have been given a policy since its layout was looked at.
fn plain<'f, 'a, P: Platform>(file: &'f mut File<'a, P>) -> Result<&'f mut File<'a, P>> {
    match file.layout() {
        Layout::Plain => Ok(file),
        Layout::Chunked => Err(Error::Unsupported),
    }
}
