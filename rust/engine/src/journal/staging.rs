// SPDX-License-Identifier: GPL-2.0

//! The changes that a transaction has gathered, as patches over the medium. Where two overlap, the
//! later one counts.

use crate::format::{BLOCK, LOG_BYTES};
use crate::platform::{Platform, Vector};
use crate::{Error, Result};

/// The most bytes in a patch.
pub(super) const MAX_PATCH: usize = 512;
const MAX_PATCHES: usize = 256;
/// A patch's log is at most one word larger than the patch, so all that is staged can be logged.
const MAX_BYTES: usize = LOG_BYTES - 8 * MAX_PATCHES;

/// Room for what the undo log gathers, and for one more patch with its first word.
pub(super) type Buffer = [u8; 2 * MAX_PATCH];

/// New bytes for a range of the medium.
#[derive(Default)]
pub(super) struct Patch {
    pub(super) address: u64,
    /// Where its bytes are in the arena.
    at: u16,
    len: u16,
    /// Whether it overlaps an earlier one, whose changes it may undo.
    covers: bool,
}

pub(super) struct Staging<P: Platform> {
    patches: P::Vector<Patch>,
    /// How many of `patches` are in use.
    count: usize,
    /// The bytes of the patches, and after them the buffer for the log.
    arena: P::Vector<[u8; MAX_PATCH]>,
    used: usize,
    /// The union of the [`filter`] of every patch.
    filters: u64,
}

/// Bits that two ranges of the medium share if they overlap.
fn filter(address: u64, len: usize) -> u64 {
    match address % BLOCK + len as u64 {
        ..=BLOCK => 1 << (address / BLOCK % 64),
        _ => u64::MAX,
    }
}

impl<P: Platform> Staging<P> {
    #[inline(never)]
    pub(super) fn new() -> Result<Self> {
        let pieces = (MAX_BYTES + size_of::<Buffer>()) / MAX_PATCH;
        Ok(Self {
            patches: P::Vector::from_fn(MAX_PATCHES, |_| Ok(Patch::default()))?,
            count: 0,
            arena: P::Vector::from_fn(pieces, |_| Ok([0; MAX_PATCH]))?,
            used: 0,
            filters: 0,
        })
    }

    pub(super) fn clear(&mut self) {
        (self.count, self.used, self.filters) = (0, 0, 0);
    }

    /// The most bytes that the undo log can take.
    pub(super) fn log_bound(&self) -> usize {
        self.used + 8 * self.count
    }

    /// Lays the patches over `buffer`, which was read from `address`.
    #[inline(always)]
    pub(super) fn overlay(&self, address: u64, buffer: &mut [u8]) {
        if self.filters & filter(address, buffer.len()) != 0 {
            self.overlay_each(address, buffer);
        }
    }

    #[inline(never)]
    fn overlay_each(&self, address: u64, buffer: &mut [u8]) {
        let end = address + buffer.len() as u64;
        for patch in self
            .staged()
            .iter()
            .filter(|patch| patch.overlaps(address, end))
        {
            let (first, end) = (patch.address.max(address), patch.end().min(end));
            let from = self
                .arena
                .as_flattened()
                .get(patch.place_of(first)..patch.place_of(end));
            let to = buffer.get_mut((first - address) as usize..(end - address) as usize);
            if let Some((to, from)) = to.zip(from) {
                to.copy_from_slice(from);
            }
        }
    }

    /// Stages `bytes` at `address`. Inlining copies a structure of known size without a call.
    #[inline(always)]
    pub(super) fn put(&mut self, mut address: u64, mut bytes: &[u8]) -> Result {
        while let Some((first, rest)) = bytes.split_first_chunk::<MAX_PATCH>() {
            self.room(address, MAX_PATCH)?.copy_from_slice(first);
            (address, bytes) = (address + MAX_PATCH as u64, rest);
        }
        if !bytes.is_empty() {
            self.room(address, bytes.len())?.copy_from_slice(bytes);
        }
        Ok(())
    }

    /// The part of the arena that takes the new version of `len` bytes at `address`.
    #[inline(never)]
    fn room(&mut self, address: u64, len: usize) -> Result<&mut [u8]> {
        let filter = filter(address, len);
        let last = (self.filters & filter != 0)
            .then(|| self.last_over(address, len))
            .flatten();
        let at = match last {
            _ if (address | len as u64) % 8 != 0 => {
                return Err(Error::Invalid("a staged structure is not in whole words"))
            }
            Some(last) if last.address <= address && address + len as u64 <= last.end() => {
                last.place_of(address)
            }
            _ if self.count == MAX_PATCHES || self.used + len > MAX_BYTES => {
                return Err(Error::TransactionTooLarge)
            }
            earlier => {
                let (at, covers) = (self.used, earlier.is_some());
                if let Some(patch) = self.patches.get_mut(self.count) {
                    *patch = Patch {
                        address,
                        at: at as u16,
                        len: len as u16,
                        covers,
                    };
                }
                (self.count, self.used) = (self.count + 1, at + len);
                self.filters |= filter;
                at
            }
        };
        self.arena
            .as_flattened_mut()
            .get_mut(at..at + len)
            .ok_or(Error::TransactionTooLarge)
    }

    fn staged(&self) -> &[Patch] {
        self.patches.get(..self.count).unwrap_or_default()
    }

    fn last_over(&self, address: u64, len: usize) -> Option<&Patch> {
        self.staged()
            .iter()
            .rfind(|patch| patch.overlaps(address, address.wrapping_add(len as u64)))
    }

    /// Each patch with its bytes, and a buffer for logging them.
    #[inline(always)]
    pub(super) fn patches(
        &mut self,
    ) -> Result<(impl Iterator<Item = (&mut Patch, &[u8])>, &mut Buffer)> {
        let split = self.arena.as_flattened_mut().split_last_chunk_mut();
        let (arena, buffer) = split.ok_or(Error::TransactionTooLarge)?;
        let arena = &*arena;
        let patches = self
            .patches
            .iter_mut()
            .take(self.count)
            .filter_map(move |patch| {
                let bytes = arena
                    .get(usize::from(patch.at)..)?
                    .get(..patch.len.into())?;
                Some((patch, bytes))
            });
        Ok((patches, buffer))
    }
}

impl Patch {
    fn end(&self) -> u64 {
        self.address.wrapping_add(self.len.into())
    }

    fn overlaps(&self, first: u64, end: u64) -> bool {
        self.address < end && first < self.end()
    }

    /// Where its byte for `address` is in the arena.
    fn place_of(&self, address: u64) -> usize {
        usize::from(self.at) + (address - self.address) as usize
    }

    /// Drops the words at the patch's end in which `new` equals `old`, and returns the size that is
    /// left. The start is seldom unchanged: a structure begins with its checksum.
    pub(super) fn trim(&mut self, old: &[u8], new: &[u8]) -> usize {
        if !self.covers {
            let (mut old, mut new) = (old, new);
            while let (Some((before, was)), Some((rest, is))) =
                (old.split_last_chunk::<8>(), new.split_last_chunk::<8>())
            {
                if was != is {
                    break;
                }
                (old, new) = (before, rest);
            }
            self.len = new.len() as u16;
        }
        self.len.into()
    }
}
