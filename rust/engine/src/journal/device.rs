// SPDX-License-Identifier: GPL-2.0

//! The medium with its superblock.

use super::Writer;
use crate::counters::Counters;
use crate::format::{Stage, Superblock, View, Volume, BLOCK};
use crate::platform::{Medium, Platform};
use crate::Result;

/// The medium of a filesystem.
///
/// As a [`View`] it shows what is committed, to a holder of the right lock. Its own writes bypass
/// the journal: they are for file contents, for grains that nothing points to yet, and for mkfs.
/// They are flushed, and durable after the next fence.
pub struct Device<P: Platform> {
    medium: P::Medium,
    volume: Volume,
    counters: Counters<P>,
}

impl<P: Platform> Device<P> {
    /// The filesystem that `superblock` describes, on `medium`.
    pub fn new(medium: P::Medium, superblock: Superblock) -> Result<Self> {
        let counters = Counters::new(superblock.lanes() as usize)?;
        Ok(Self { medium, volume: Volume::new(superblock, P::crc32c), counters })
    }

    /// The counts of its work.
    pub fn counters(&self) -> &Counters<P> {
        &self.counters
    }

    /// The way to change the medium.
    pub fn writer(&self) -> Writer<'_, P> {
        Writer::new(self)
    }

    /// The medium.
    pub fn medium(&self) -> &P::Medium {
        &self.medium
    }

    /// Writes `len` zeros at `address`.
    pub fn zero(&self, address: u64, len: u64) -> Result {
        static ZEROS: [u8; BLOCK as usize] = [0; BLOCK as usize];
        let mut writer = self.writer();
        for done in (0..len).step_by(ZEROS.len()) {
            let zeros = ZEROS.split_at((len - done).min(BLOCK) as usize).0;
            writer.write(address + done, zeros)?;
        }
        Ok(())
    }

    /// Copies `len` bytes between ranges that do not overlap.
    pub fn copy(&self, from: u64, to: u64, len: u64) -> Result {
        const PIECE: u64 = 512;
        let (mut buffer, mut writer) = ([0; PIECE as usize], self.writer());
        for done in (0..len).step_by(buffer.len()) {
            let piece = buffer.split_at_mut((len - done).min(PIECE) as usize).0;
            self.medium.read(from + done, piece)?;
            writer.write(to + done, piece)?;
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
}

impl<P: Platform> Stage for Device<P> {
    fn stage(&mut self, address: u64, bytes: &[u8]) -> Result {
        self.medium.write(address, bytes)
    }
}
