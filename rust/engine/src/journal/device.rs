// SPDX-License-Identifier: GPL-2.0

//! The medium with its superblock.

use super::{Damage, DamageRecord, Writer};
use crate::counters::Counters;
use crate::format::{Grain, InodeNo, Stage, Superblock, View, Volume, BLOCK};
use crate::platform::{Medium, Platform};
use crate::Result;
use core::mem::MaybeUninit;

/// The medium of a filesystem.
///
/// As a [`View`] it shows what is committed, to a holder of the right lock. Its own writes bypass
/// the journal: they are for file contents, for grains that nothing points to yet, and for mkfs.
/// They are flushed, and durable after the next fence.
pub struct Device<P: Platform> {
    medium: P::Medium,
    volume: Volume,
    counters: Counters<P>,
    damage: Damage<P>,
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

    /// The medium.
    pub fn medium(&self) -> &P::Medium {
        &self.medium
    }

    /// Writes `bytes` at the start of each copy of `grain`.
    pub fn fill(&self, grain: Grain, bytes: &[u8]) -> Result {
        let mut writer = self.writer();
        let mut copies =
            core::iter::once(grain.address()).chain(grain.mirror().map(|it| it.second));
        copies.try_for_each(|address| writer.write(address, bytes))
    }

    /// Writes `len` zeros at `address`.
    pub fn zero(&self, address: u64, len: u64) -> Result {
        static ZEROS: [u8; BLOCK as usize] = [0; BLOCK as usize];
        let (mut writer, mut done) = (self.writer(), 0);
        while done < len {
            writer.write(
                address + done,
                ZEROS.split_at((len - done).min(BLOCK) as usize).0,
            )?;
            done += BLOCK;
        }
        Ok(())
    }

    /// Copies `len` bytes between ranges that do not overlap.
    pub fn copy(&self, from: u64, to: u64, len: u64) -> Result {
        let (mut room, mut writer) = (MaybeUninit::<[u8; 512]>::uninit(), self.writer());
        let mut done = 0;
        while done < len {
            let piece = self
                .medium
                .fetch(from + done, (len - done) as usize, &mut room)?;
            writer.write(to + done, piece)?;
            done += piece.len() as u64;
        }
        Ok(())
    }
}

impl<P: Platform> View for Device<P> {
    fn volume(&self) -> &Volume {
        &self.volume
    }

    fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        self.medium.read(address, buffer)
    }

    fn note_damage(&self, file: InodeNo) {
        self.damage.note(DamageRecord { file, chunk: None });
    }

    fn fetch<'r, const N: usize>(
        &self,
        address: u64,
        len: usize,
        room: &'r mut MaybeUninit<[u8; N]>,
    ) -> Result<&'r mut [u8]> {
        self.medium.fetch(address, len, room)
    }
}

impl<P: Platform> Stage for Device<P> {
    fn stage(&mut self, address: u64, bytes: &[u8]) -> Result {
        self.medium.write(address, bytes)
    }
}
