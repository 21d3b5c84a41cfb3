// SPDX-License-Identifier: GPL-2.0

//! Where the bytes of a write come from, and where those of a read go.

use super::Medium;
use crate::units::FileOffset;
use crate::{Error, Result};
use core::mem::MaybeUninit;
use core::ops::Range;

/// The bytes of a write.
pub trait Source<M> {
    /// Stores and flushes its bytes of `range` at `address`, and returns how many it could. A range
    /// can be asked for again.
    ///
    /// It runs under an inode's lock, so it must stop short rather than wait for a page fault.
    fn copy_to(&mut self, range: Range<usize>, medium: &M, address: u64) -> Result<usize>;

    /// All its bytes, if they are in memory.
    fn bytes(&self) -> Option<&[u8]> {
        None
    }

    /// Fills `buffer` with its bytes after the first `skip`, and returns how many it could. A file
    /// in chunks needs this, so a source that has no [`Self::bytes`] must provide it.
    fn copy_into(&mut self, skip: usize, buffer: &mut [u8]) -> Result<usize> {
        let rest = self
            .bytes()
            .ok_or(Error::NeedsBytes)?
            .get(skip..)
            .unwrap_or_default();
        let len = rest.len().min(buffer.len());
        buffer
            .split_at_mut(len)
            .0
            .copy_from_slice(rest.split_at(len).0);
        Ok(len)
    }

    /// Like [`Self::copy_into`], for up to `len` bytes and a `room` that need not be cleared first.
    fn fetch<'r, const N: usize>(
        &mut self,
        skip: usize,
        len: usize,
        room: &'r mut MaybeUninit<[u8; N]>,
    ) -> Result<&'r [u8]>
    where
        Self: Sized,
    {
        let buffer = room.write([0; N]).split_at_mut(len.min(N)).0;
        let copied = self.copy_into(skip, buffer)?;
        Ok(buffer.get(..copied).unwrap_or(buffer))
    }

    /// Whether a block of the file that is being written may be mapped, if the caller knows.
    /// Otherwise the engine assumes so once any file has been mapped, which costs fences.
    fn is_mapped(&self) -> Option<bool> {
        None
    }

    /// Runs `change`, which stores the chunks of `range` of the file anew, while none of them is
    /// mapped. No lock of the engine is held.
    fn with_chunks_unmapped(
        &self,
        _range: Range<FileOffset>,
        change: &mut dyn FnMut() -> Result,
    ) -> Result {
        change()
    }

    /// Whether the write may wait for the data device. If not, it fails with [`crate::Error::Busy`]
    /// where it would have to wait.
    fn may_block(&self) -> bool {
        true
    }
}

/// Where the bytes of a read go. Like a [`Source`], it stops short rather than wait.
pub trait Sink<M> {
    /// Takes `len` bytes from `address`, and returns how many it took.
    fn copy_from(&mut self, medium: &M, address: u64, len: usize) -> Result<usize>;

    /// Takes `bytes`, and returns how many it took.
    fn take(&mut self, bytes: &[u8]) -> usize;

    /// Takes `len` zeros, and returns how many it took.
    fn zeros(&mut self, len: usize) -> usize;

    /// Whether the read may wait for the data device. If not, it gives [`crate::Error::Busy`]
    /// instead.
    fn may_block(&self) -> bool {
        true
    }

    /// Whether the read counts as a use, so that repeating it brings moved contents back.
    fn is_use(&self) -> bool {
        true
    }
}

impl<M: Medium> Source<M> for &[u8] {
    #[track_caller]
    fn copy_to(&mut self, range: Range<usize>, medium: &M, address: u64) -> Result<usize> {
        let bytes = self
            .get(range.start..range.end.min(self.len()))
            .unwrap_or_default();
        medium.write(address, bytes).map(|()| bytes.len())
    }

    fn bytes(&self) -> Option<&[u8]> {
        Some(self)
    }
}

#[allow(clippy::mut_mut, reason = "it shortens the caller's slice")]
fn take_front<'a>(buffer: &mut &'a mut [u8], len: usize) -> &'a mut [u8] {
    let whole = core::mem::take(buffer);
    let (front, rest) = whole.split_at_mut(len.min(whole.len()));
    *buffer = rest;
    front
}

impl<M: Medium> Sink<M> for &mut [u8] {
    fn copy_from(&mut self, medium: &M, address: u64, len: usize) -> Result<usize> {
        let front = take_front(self, len);
        medium.read(address, front)?;
        Ok(front.len())
    }

    fn take(&mut self, bytes: &[u8]) -> usize {
        let front = take_front(self, bytes.len());
        front.copy_from_slice(bytes.split_at(front.len()).0);
        front.len()
    }

    fn zeros(&mut self, len: usize) -> usize {
        let front = take_front(self, len);
        front.fill(0);
        front.len()
    }
}
