// SPDX-License-Identifier: GPL-2.0

//! The medium with its superblock.

use super::compound::Compounds;
use super::{Damage, DamageRecord, Writer};
use crate::counters::Counters;
use crate::format::{
    BlockBitmap, BlockNo, GroupNo, InodeNo, Stage, StatusWord, Superblock, View, Volume,
};
use crate::platform::{Medium, Platform, Sink};
use crate::Result;
use core::mem::MaybeUninit;
use core::ops::Range;

/// The medium of a filesystem.
///
/// As a [`View`] it shows what is committed, durable or not, to a holder of the right lock. As a
/// [`Stage`] it bypasses the journal, for mkfs: such a write is flushed, and durable after the next
/// fence.
pub struct Device<P: Platform> {
    medium: P::Medium,
    volume: Volume,
    counters: Counters<P>,
    damage: Damage<P>,
    pub(super) compounds: Compounds<P>,
}

impl<P: Platform> Device<P> {
    /// The filesystem that `superblock` describes, on `medium`.
    pub fn new(medium: P::Medium, superblock: Superblock) -> Result<Self> {
        let (counters, damage) = (Counters::new(superblock.lanes() as usize)?, Damage::new()?);
        Ok(Self {
            medium,
            volume: Volume::new::<P>(superblock),
            counters,
            damage,
            compounds: Compounds::new()?,
        })
    }

    /// The counters of the filesystem's work.
    pub fn counters(&self) -> &Counters<P> {
        &self.counters
    }

    /// The damage that waits to be healed.
    pub fn damage(&self) -> &Damage<P> {
        &self.damage
    }

    /// Notes damage to `file` if its second copy at `address`, which is about to be changed, is on
    /// a bad sector. That change will fail, and no reader would have found out why.
    #[cold]
    #[inline(never)]
    pub fn check_copy(&self, file: InodeNo, address: u64, len: u64) {
        if !self.medium.is_sound(address, len as usize) {
            self.note_damage(file);
        }
    }

    /// A writer that changes the medium and counts the cost.
    pub fn writer(&self) -> Writer<'_, P> {
        Writer::new(self)
    }

    /// Stores `value` in a status `word`, durably.
    #[inline(never)]
    pub fn set_word(&self, word: StatusWord, value: u32) -> Result {
        let mut writer = self.writer();
        writer.store_and_flush(word.address(), &word.encode(value, &self.volume))?;
        writer.fence()
    }

    pub(super) fn set_superblock(&mut self, superblock: Superblock) {
        self.volume.superblock = superblock;
    }

    /// The medium.
    pub fn medium(&self) -> &P::Medium {
        &self.medium
    }

    /// Whether the medium itself has the committed bytes of `range`.
    #[inline(always)]
    pub fn is_in_place(&self, range: &Range<u64>) -> bool {
        !self.compounds.is_in_use() || !self.compounds.touches(range)
    }

    /// Gives `sink` the `len` bytes at `address`, and returns how many it took.
    #[inline(always)]
    pub fn read_into(
        &self,
        sink: &mut impl Sink<P::Medium>,
        address: u64,
        len: usize,
    ) -> Result<usize> {
        match self.is_in_place(&(address..address + len as u64)) {
            true => sink.copy_from(&self.medium, address, len),
            false => self.read_patched_into(sink, address, len),
        }
    }

    #[inline(never)]
    fn read_patched_into(
        &self,
        sink: &mut impl Sink<P::Medium>,
        address: u64,
        len: usize,
    ) -> Result<usize> {
        let (mut room, mut done) = (MaybeUninit::<[u8; 512]>::uninit(), 0);
        while done < len {
            let piece = match self.fetch(address + done as u64, len - done, &mut room) {
                Err(_) if done > 0 => break,
                piece => piece?,
            };
            let taken = sink.take(piece);
            done += taken;
            if taken < piece.len() {
                break;
            }
        }
        Ok(done)
    }

    #[inline(never)]
    fn read_patched(&self, address: u64, buffer: &mut [u8]) -> Result {
        let range = (address, buffer.len());
        let read = || self.medium.read(address, buffer).map(|()| buffer);
        self.compounds.read(range, read).map(drop)
    }

    #[inline(never)]
    fn fetch_patched<'r, const N: usize>(
        &self,
        address: u64,
        len: usize,
        room: &'r mut MaybeUninit<[u8; N]>,
    ) -> Result<&'r mut [u8]> {
        self.compounds.read((address, len.min(N)), || {
            self.medium.fetch(address, len, room)
        })
    }

    #[inline(never)]
    fn keep_patched<'r, const N: usize>(
        &self,
        address: u64,
        len: usize,
        room: &'r mut MaybeUninit<[u8; N]>,
    ) -> (&'r mut [u8], Result) {
        let mut outcome = Ok(());
        let bytes = self.compounds.read((address, len.min(N)), || {
            let bytes;
            (bytes, outcome) = self.medium.fetch_or_keep(address, len, room);
            Ok(bytes)
        });
        (bytes.unwrap_or_default(), outcome)
    }

    /// Whether grains that have been freed can be held back until the change is durable. A write
    /// to one is safe, but costs a commit.
    #[inline(always)]
    pub fn may_hold_back(&self) -> bool {
        self.compounds.is_gathering()
    }

    /// The sub-blocks of `block` that are held back.
    #[inline(always)]
    pub fn held_back_in(&self, block: BlockNo) -> u32 {
        match self.may_hold_back() {
            true => self.compounds.held_back_in(block),
            false => 0,
        }
    }

    /// Sets the bits in `taken` of the blocks of group `no` with a sub-block that is held back.
    #[inline(always)]
    pub fn mark_held_back(&self, no: GroupNo, taken: &mut BlockBitmap) {
        if self.may_hold_back() {
            self.compounds.mark_held_back(no, taken);
        }
    }
}

impl<P: Platform> View for Device<P> {
    fn volume(&self) -> &Volume {
        &self.volume
    }

    #[inline(always)]
    fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        match self.compounds.is_in_use() {
            true => self.read_patched(address, buffer),
            false => self.medium.read(address, buffer),
        }
    }

    fn note_damage(&self, file: InodeNo) {
        self.damage.note(DamageRecord { file, chunk: None });
    }

    #[inline(always)]
    fn fetch<'r, const N: usize>(
        &self,
        address: u64,
        len: usize,
        room: &'r mut MaybeUninit<[u8; N]>,
    ) -> Result<&'r mut [u8]> {
        match self.compounds.is_in_use() {
            true => self.fetch_patched(address, len, room),
            false => self.medium.fetch(address, len, room),
        }
    }

    #[inline(always)]
    fn fetch_or_keep<'r, const N: usize>(
        &self,
        address: u64,
        len: usize,
        room: &'r mut MaybeUninit<[u8; N]>,
    ) -> (&'r mut [u8], Result) {
        match self.compounds.is_in_use() {
            true => self.keep_patched(address, len, room),
            false => self.medium.fetch_or_keep(address, len, room),
        }
    }
}

impl<P: Platform> Stage for Device<P> {
    fn stage(&mut self, address: u64, bytes: &[u8]) -> Result {
        self.medium.write(address, bytes)
    }
}
