// SPDX-License-Identifier: GPL-2.0

//! Writes that go straight to the medium, and not through the log.
//!
//! A *fill* writes bytes that nothing shows yet: to a grain that is reserved, to a preallocated
//! block, or past the end of a file. It adds them to a [`NewContents`], which the transaction that
//! shows them must cover. An *overwrite* changes visible contents in place.
//!
//! Each begins with [`super::RedoLog::clear_way`], so no caller needs to know which records and
//! compound transactions have a claim to the old bytes.

use super::contents::{NewContents, MOST_CHECKED, MOST_CHECKED_FOR_A_HOST};
use super::redo::{Gathered, Purpose};
use super::writer::LINE;
use super::{Journal, Mode, Writer};
use crate::format::{BlockNo, EntryKind, Grain, LogEntry, View, BLOCK};
use crate::platform::{Medium, Platform, Source};
use crate::{Error, Result};
use core::mem::MaybeUninit;
use core::ops::Range;

/// A block of zeros.
pub(crate) static ZEROS: [u8; BLOCK as usize] = [0; BLOCK as usize];

/// The most bytes of a source that are held on the stack at once.
const PIECE: usize = 1024;
/// The first contents of a commit go through the cache if they have at most this many bytes, and
/// are flushed together with the record. Any lock that is taken waits for earlier flushes and
/// uncached stores, so those would cost as much as a second fence.
const MOST_CACHED: usize = PIECE - LINE as usize;
/// With deferred durability, an overwrite of up to this many bytes goes through the log. A larger
/// one is cheaper in place, even with the fences that keep it in order.
const MOST_LOGGED: usize = 4 * BLOCK as usize;

impl<P: Platform, Scratch: Send> Journal<P, Scratch> {
    #[inline(always)]
    fn begin_fill(&self, contents: &mut NewContents, address: u64, len: usize) -> Result {
        let range = address..address + len as u64;
        let most_checked = match self.mode() {
            Mode::Immediate => MOST_CHECKED,
            _ if self.device().compounds.is_past_checking() => 0,
            _ if self.device().medium().has_costly_fences() => MOST_CHECKED_FOR_A_HOST,
            _ => MOST_CHECKED,
        };
        contents.begin_write(&range, self.log.abandoned(), most_checked);
        self.log.clear_way(&range, Purpose::Fill)
    }

    #[inline(always)]
    fn write_listed(
        writer: &mut Writer<'_, P>,
        contents: &mut NewContents,
        address: u64,
        bytes: &[u8],
    ) -> Result {
        if contents.is_empty() && bytes.len() <= MOST_CACHED {
            writer.store(address, bytes)?;
            contents.unflushed = LogEntry::new(EntryKind::Checked, address, bytes.len());
        } else {
            writer.write(address, bytes)?;
        }
        contents.add(writer.device().volume(), address, bytes);
        Ok(())
    }

    /// Writes `bytes` at `address`, as a part of `contents`.
    #[inline(never)]
    pub fn fill(&self, contents: &mut NewContents, address: u64, bytes: &[u8]) -> Result {
        if bytes.is_empty() {
            return Ok(());
        }
        self.begin_fill(contents, address, bytes.len())?;
        Self::write_listed(&mut self.device().writer(), contents, address, bytes)
    }

    /// Writes `bytes` at the start of each copy of `grain`, as a part of `contents`.
    pub fn fill_grain(&self, contents: &mut NewContents, grain: Grain, bytes: &[u8]) -> Result {
        self.fill(contents, grain.address(), bytes)?;
        let second = grain.mirror().map(|mirror| mirror.second);
        second.map_or(Ok(()), |address| self.fill(contents, address, bytes))
    }

    /// Writes `len` zeros at `address`, as a part of `contents`.
    #[inline(always)]
    pub fn zero(&self, contents: &mut NewContents, address: u64, len: u64) -> Result {
        let mut done = 0;
        while done < len {
            let zeros = ZEROS.split_at((len - done).min(BLOCK) as usize).0;
            self.fill(contents, address + done, zeros)?;
            done += BLOCK;
        }
        Ok(())
    }

    /// Zeroes a reserved `block` that is to hold metadata, which the same commit may patch.
    pub(super) fn zero_for_metadata(&self, contents: &mut NewContents, block: BlockNo) -> Result {
        self.begin_fill(contents, block.address(), ZEROS.len())?;
        contents.add_zeroed_block(block.address());
        // Replay zeroes the block again, but a checkpoint counts on this flush.
        self.device().writer().write(block.address(), &ZEROS)
    }

    /// Copies `len` bytes between ranges that do not overlap, as a part of `contents`.
    #[inline(never)]
    pub fn copy(&self, contents: &mut NewContents, from: u64, to: u64, len: u64) -> Result {
        if len == 0 {
            return Ok(());
        }
        self.begin_fill(contents, to, len as usize)?;
        let (mut room, writer) = (
            MaybeUninit::<[u8; 512]>::uninit(),
            &mut self.device().writer(),
        );
        let mut done = 0;
        while done < len {
            let piece = self
                .device()
                .fetch(from + done, (len - done) as usize, &mut room)?;
            Self::write_listed(writer, contents, to + done, piece)?;
            done += piece.len() as u64;
        }
        Ok(())
    }

    /// Writes the bytes of `range` of `source` at `address`, as a part of `contents`. Returns how
    /// many the source has given.
    #[inline(never)]
    pub fn fill_from(
        &self,
        contents: &mut NewContents,
        address: u64,
        range: Range<usize>,
        source: &mut impl Source<P::Medium>,
    ) -> Result<usize> {
        if range.is_empty() {
            return Ok(0);
        }
        self.begin_fill(contents, address, range.len())?;
        let writer = &mut self.device().writer();
        if contents.can_check(range.len()) {
            let write = |done, bytes: &[u8]| {
                Self::write_listed(writer, contents, address + done as u64, bytes)
            };
            match for_each_piece(source, address, range.clone(), write) {
                Err(Error::NeedsBytes) => {}
                outcome => return outcome,
            }
        }
        let len = writer.write_from(address, range, source)?;
        contents.add_unchecked(address, len);
        Ok(len)
    }

    /// Overwrites visible contents at `address` with the bytes of `range` of `source`, and returns
    /// how many the source has given. `is_mapped` tells whether a mapping may show them. The caller
    /// holds no lane, and then passes `contents` to a transaction or to [`Self::end_overwrite`].
    #[inline(always)]
    pub fn overwrite<S: Source<P::Medium>>(
        &self,
        contents: &mut NewContents,
        (address, range): (u64, Range<usize>),
        source: &mut S,
        is_mapped: impl FnOnce(&S) -> bool,
    ) -> Result<usize> {
        if range.is_empty() {
            return Ok(0);
        }
        if self.mode() >= Mode::Deferred {
            if range.len() <= MOST_LOGGED && !is_mapped(source) {
                match self.overwrite_through_log(address, range.clone(), source) {
                    Err(Error::NeedsBytes) => {}
                    outcome => return outcome,
                }
            }
            // The medium can keep these bytes at any time, so all earlier calls must be durable.
            self.log.commit_gathered(Gathered::Due)?;
        }
        self.log
            .clear_way(&(address..address + range.len() as u64), Purpose::Overwrite)?;
        contents.has_overwritten = true;
        self.device().writer().write_from(address, range, source)
    }

    #[inline(never)]
    fn overwrite_through_log(
        &self,
        address: u64,
        range: Range<usize>,
        source: &mut impl Source<P::Medium>,
    ) -> Result<usize> {
        let mut transaction = self.begin(self.local_lane())?;
        let stage = |done, bytes: &[u8]| transaction.stage_contents(address + done as u64, bytes);
        let len = for_each_piece(source, address, range, stage)?;
        transaction.commit_and_wait().map(|()| len)
    }

    /// Ends a call that has only overwritten `contents`, as a commit would.
    #[inline(always)]
    pub fn end_overwrite(&self, contents: &mut NewContents) -> Result {
        self.check_writable()?;
        match self.mode() {
            _ if !contents.has_overwritten => Ok(()),
            Mode::Immediate => self.fence_overwrite(),
            _ => self.gather_overwrite(contents),
        }
    }

    #[inline(always)]
    pub(super) fn fence_overwrite(&self) -> Result {
        self.log.or_shut_down(self.device().writer().fence())
    }

    #[inline(never)]
    fn gather_overwrite(&self, contents: &mut NewContents) -> Result {
        let mut transaction = self.begin(self.local_lane())?;
        transaction.cover(contents);
        transaction.commit_and_wait()
    }

    /// Makes the medium have the contents of `range`, so that they can be mapped. If the mapping is
    /// to be `writable`, it may store to them from now on.
    #[inline(always)]
    pub fn prepare_mapping(&self, range: &Range<u64>, writable: bool) -> Result {
        if writable {
            self.log.clear_way(range, Purpose::Overwrite)?;
        } else if !self.device().is_in_place(range) {
            self.log.put_in_place(range)?;
        }
        Ok(())
    }
}

/// Gives `take` the bytes of `range` of `source` from memory, in pieces that end with cache lines
/// if the first goes to `address`. `take` also gets the bytes so far. Returns their total.
///
/// A user's buffer is copied first, because it can change between a checksum and a write.
#[inline(always)]
fn for_each_piece<M>(
    source: &mut impl Source<M>,
    address: u64,
    range: Range<usize>,
    mut take: impl FnMut(usize, &[u8]) -> Result,
) -> Result<usize> {
    if let Some(all) = source.bytes() {
        let bytes = all.get(range.start..range.end.min(all.len()));
        let bytes = bytes.unwrap_or_default();
        return take(0, bytes).map(|()| bytes.len());
    }
    let (mut room, mut done) = (MaybeUninit::<[u8; PIECE]>::uninit(), 0);
    while done < range.len() {
        let most = PIECE - ((address + done as u64) % LINE) as usize;
        let wanted = most.min(range.len() - done);
        let piece = source.fetch(range.start + done, wanted, &mut room)?;
        take(done, piece)?;
        done += piece.len();
        if piece.len() < wanted {
            break;
        }
    }
    Ok(done)
}
