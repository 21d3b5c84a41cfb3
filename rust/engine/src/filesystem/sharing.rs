// SPDX-License-Identifier: GPL-2.0

//! Making files share contents, and ending that.
//!
//! While one of these calls runs, the caller keeps both ranges from being changed or mapped. For a
//! file in chunks that holds for the whole file, and for a target that grows, from its end on.

use super::Filesystem;
use crate::file::share::{Outcome, RangePair};
use crate::file::{Change, Edit, File};
use crate::format::{FileOffset, Inode, InodeNo, MapItem, Timestamp, BLOCK, CHUNK, MAX_FILE_SIZE};
use crate::inode::Attributes;
use crate::maintenance::collector::{collect, Collected};
use crate::platform::{Platform, Sink};
use crate::stack::apart;
use crate::store::data::Buffer;
use crate::{Error, Fallocate, Result};
use core::ops::Range;

/// The bytes of each file that a deduplication compares at once.
const COMPARED_BYTES: u64 = 32 << 10;

/// Why a range is being shared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Aim {
    /// The target is to get the source's contents, and these times.
    Clone(Timestamp),
    /// The target is empty, and is to get the source's contents and to keep its times.
    Snapshot,
    /// The target has the same contents already.
    Deduplication,
}

impl Aim {
    fn now(self) -> Option<Timestamp> {
        match self {
            Self::Clone(now) => Some(now),
            Self::Snapshot | Self::Deduplication => None,
        }
    }
}

/// A sink for a read that is no use of the file, so that it brings nothing back from a data device.
struct Aside<'a>(&'a mut [u8]);

impl<M> Sink<M> for Aside<'_>
where
    for<'b> &'b mut [u8]: Sink<M>,
{
    fn copy_from(&mut self, medium: &M, address: u64, len: usize) -> Result<usize> {
        self.0.copy_from(medium, address, len)
    }

    fn take(&mut self, bytes: &[u8]) -> usize {
        self.0.take(bytes)
    }

    fn zeros(&mut self, len: usize) -> usize {
        self.0.zeros(len)
    }

    fn is_use(&self) -> bool {
        false
    }
}

impl<P: Platform> Filesystem<P> {
    /// Gives the target of `pair` the contents of the source, and the times `now`. They share what
    /// they can, and the rest is copied. The two files must have the same policy. After an error,
    /// the start of the range may have been done.
    pub fn clone_range(&self, pair: RangePair, now: Timestamp) -> Result<Attributes> {
        self.share(pair, Aim::Clone(now))?;
        apart(|| self.attributes(pair.target))
    }

    /// Makes the two ranges of `pair` share what they can, if they have the same contents, and
    /// returns whether they have. No time changes. The two files must have the same policy.
    pub fn dedupe_range(&self, pair: RangePair) -> Result<bool> {
        let (_, target_size) = self.check_pair(pair)?;
        if pair.to.plus(pair.len).0 > target_size {
            return Err(Error::Invalid("the range passes the end of the target"));
        }
        if !self.are_equal(pair)? {
            return Ok(false);
        }
        self.share(pair, Aim::Deduplication).map(|()| true)
    }

    /// Does [`Fallocate::Allocate`], and also gives `file` its own copy of what it shares in
    /// `range`, so that no write there needs space.
    pub fn unshare(
        &self,
        file: InodeNo,
        range: Range<FileOffset>,
        keep_size: bool,
        now: Timestamp,
    ) -> Result<Attributes> {
        self.copy_shared(file, &range)?;
        self.fallocate(file, Fallocate::Allocate { keep_size }, range, now)
    }

    /// Gives `file` its own copy of each block or chunk that it shares and that `range` touches.
    #[inline(never)]
    pub(super) fn copy_shared(&self, file: InodeNo, range: &Range<FileOffset>) -> Result {
        if !self.store().has_holders() {
            return Ok(());
        }
        let end = range.end.min(FileOffset(MAX_FILE_SIZE)).round_up(BLOCK);
        self.cover(file, range.start.block_start()..end, &|file, rest| {
            file.unshare_some(rest)
        })
    }

    /// Whether another reference shares the contents at `offset` of `file`, and an offset up to
    /// which the answer is the same. That holds only within one [`Self::file_extent`].
    pub fn sharing_at(&self, file: InodeNo, offset: FileOffset) -> Result<(bool, FileOffset)> {
        self.files().with_reader(file, |it| it.sharing_at(offset))
    }

    /// Fails unless `pair` can be shared. Returns whether the source has a tail or chunks that wait
    /// to be packed and that matter to the range, and the size of the target.
    #[inline(never)]
    fn check_pair(&self, pair: RangePair) -> Result<(bool, u64)> {
        self.files().check_writable()?;
        let describe = |it: &File<'_, P>| {
            let Inode {
                size,
                policy,
                unpacked,
                ..
            } = it.inode;
            let matters = it.inode.is_chunked() || pair.from.plus(pair.len).0 >= size;
            it.map().map(|_| (size, policy, unpacked && matters))
        };
        let (source_size, policy, is_unpacked) = self.files().with_shared(pair.source, describe)?;
        let (target_size, other_policy, _) = self.files().with_shared(pair.target, describe)?;
        pair.check(source_size, target_size)?;
        if policy != other_policy {
            return Err(Error::Invalid("the files have different policies"));
        }
        Ok((is_unpacked, target_size))
    }

    #[inline(never)]
    pub(super) fn share(&self, mut pair: RangePair, aim: Aim) -> Result {
        let (is_unpacked, target_size) = self.check_pair(pair)?;
        if pair.len == 0 {
            return Ok(());
        }
        // A tail can never be packed while it is shared.
        if is_unpacked {
            apart(|| self.pack_tail(pair.source).map(drop))?;
        }
        if target_size < pair.to.0 {
            self.change_target(pair, Change::Extend(pair.to.0), aim)?;
        }
        let mut most = CHUNK;
        Self::repeat(|| {
            let step = || self.files().share_some(pair, most, aim.now());
            match self.retry_with_space(1, step) {
                Ok(Outcome::Shared(len)) => pair.advance(len),
                Ok(Outcome::Unshareable(len)) if aim == Aim::Deduplication => pair.advance(len),
                Ok(Outcome::Unshareable(len)) => pair.advance(self.copy_some(pair, len, aim)?),
                Err(Error::TransactionTooLarge) if most > BLOCK => most /= 2,
                Err(error) => return Err(error),
            }
            Ok(pair.len > 0)
        })
    }

    /// Makes `change` to the target of `pair`.
    #[inline(never)]
    fn change_target(&self, pair: RangePair, change: Change<'_>, aim: Aim) -> Result {
        let touch = |inode: &mut Inode| _ = aim.now().inspect(|&now| inode.touch(now));
        let file = pair.target;
        self.edit(&[Edit { file, change }], &touch).map(drop)
    }

    /// Copies the first `len` bytes of `pair`, and any whole chunks after them in which both files
    /// have nothing. Returns how many bytes it has copied.
    #[inline(never)]
    fn copy_some(&self, pair: RangePair, len: u64, aim: Aim) -> Result<u64> {
        let hole_at = |file, start| -> Result<u64> {
            let data = apart(|| self.next_data(file, start))?;
            Ok(data.map_or(pair.len, |it| it.start.since(start).min(pair.len)))
        };
        let in_source = hole_at(pair.source, pair.from)?;
        if in_source < len {
            let mut buffer = Buffer::<P>::of_len(len as usize)?;
            let bytes = self.read_exactly(pair.source, pair.from, len, &mut buffer)?;
            self.change_target(pair, Change::Write(pair.to, bytes), aim)?;
            return Ok(len);
        }
        let in_both = in_source.min(hole_at(pair.target, pair.to)?);
        if in_both < len {
            self.change_target(pair, Change::Punch(pair.to, pair.to.plus(len)), aim)?;
        }
        let len = len + in_both.saturating_sub(len) / CHUNK * CHUNK;
        self.change_target(pair, Change::Extend(pair.to.plus(len).0), aim)?;
        Ok(len)
    }

    /// Reads the `len` bytes at `start` of `file` into `buffer`, and returns them.
    #[inline(never)]
    fn read_exactly<'b>(
        &self,
        file: InodeNo,
        start: FileOffset,
        len: u64,
        buffer: &'b mut [u8],
    ) -> Result<&'b [u8]> {
        let bytes = buffer.get_mut(..len as usize).ok_or(Error::OutOfRange)?;
        let sink = &mut Aside(bytes);
        // A read stops short before an error, which only the next read gives.
        while let left @ 1.. = sink.0.len() {
            if self.read(file, start.plus(len - left as u64), left, sink)? == 0 {
                return Err(Error::Invalid("the range passes the end of the file"));
            }
        }
        buffer.get(..len as usize).ok_or(Error::OutOfRange)
    }

    #[inline(never)]
    fn are_equal(&self, mut pair: RangePair) -> Result<bool> {
        let most = pair.len.min(COMPARED_BYTES);
        let (mut buffer, mut is_equal) = (Buffer::<P>::of_len(2 * most as usize)?, true);
        let (one, other) = buffer.split_at_mut(most as usize);
        Self::repeat(|| {
            let len = pair.len.min(most);
            is_equal = self.read_exactly(pair.source, pair.from, len, one)?
                == self.read_exactly(pair.target, pair.to, len, other)?;
            pair.advance(len);
            Ok(is_equal && pair.len > 0)
        })?;
        Ok(is_equal)
    }

    /// Calls `visit` with the holder of each reference of `file`, with no lock held.
    #[inline(never)]
    pub(super) fn for_each_holder(
        &self,
        file: InodeNo,
        visit: &dyn Fn(InodeNo) -> Result,
    ) -> Result {
        let mut position = Some(FileOffset(0)).filter(|_| self.store().has_holders());
        Self::repeat(|| {
            let Some(from) = position else {
                return Ok(false);
            };
            let next = |it: &File<'_, P>| it.map()?.next_reference::<P>(from);
            let found = apart(|| self.files().with_shared(file, next))?;
            position = found.map(MapItem::end);
            match found
                .and_then(MapItem::reference)
                .map(|it| visit(it.holder.inode()))
            {
                // The file has been changed meanwhile, and the holder has gone.
                None | Some(Err(Error::NotFound)) => Ok(true),
                Some(outcome) => outcome.map(|()| true),
            }
        })
    }

    /// Runs `change`, and then has as many holders give up what is no longer shared as have become
    /// due meanwhile. So a call pays for what it lets go of, and not for a backlog of others. The
    /// caller holds no lock.
    #[inline(always)]
    pub(super) fn then_collect<T>(&self, change: impl FnOnce() -> T) -> T {
        let before = self.store().times_due();
        let outcome = change();
        if let owed @ 1.. = self.store().times_due().wrapping_sub(before) {
            self.collect_holders(owed);
        }
        outcome
    }

    /// Has up to `most` holders give up what is no longer shared, and returns whether any was due.
    /// The caller holds no lock. A holder that fails stays due on the medium, so the next mount
    /// tries it again, and reports any damage.
    #[inline(never)]
    pub(super) fn collect_holders(&self, most: u32) -> bool {
        let mut left = most;
        while left > 0 && self.store().has_due_holders() && self.files().check_writable().is_ok() {
            left -= u32::from(self.collector_step() == Ok(Some(true)));
            if P::is_interrupted() {
                break;
            }
            P::relax();
        }
        left < most
    }

    /// Looks at the next holder that may be due. Returns whether it was, or `None` if there is no
    /// work left.
    #[inline(never)]
    pub(super) fn collector_step(&self) -> Result<Option<bool>> {
        if !self.store().has_due_holders() {
            return Ok(None);
        }
        let Some(holder) = self.store().next_due()? else {
            return Ok(Some(false));
        };
        self.list_inherited_orphans()?;
        let collected = collect(self.files(), holder)?;
        if collected == Collected::All {
            self.delete_file(holder.inode())?;
        }
        Ok(Some(collected != Collected::Nothing))
    }
}
