// SPDX-License-Identifier: GPL-2.0

//! A disk with a volatile cache that reorders writes.
//!
//! Its blocks are the end of a [`Simulated`] medium, so one image holds the state of both devices.

use super::{sites, Nand, Simulated};
use grainfs_engine::format::BLOCK;
use grainfs_engine::platform::{self, Access, Chip, Medium};
use grainfs_engine::{Error, Result};
use std::ops::Range;

/// What a discarded block reads as.
const DISCARDED: u8 = 0xdd;

pub struct Disk {
    medium: Simulated,
    start: u64,
    end: u64,
}

/// The end of a medium, as either kind of data device.
pub enum DataDevice {
    Disk(Disk),
    Chip(Nand),
}

impl platform::DataDevice for DataDevice {
    fn size(&self) -> u64 {
        match self {
            Self::Disk(disk) => disk.end.saturating_sub(disk.start),
            Self::Chip(chip) => u64::from(chip.shape().segments) * u64::from(chip.shape().segment),
        }
    }

    fn is_writable(&self) -> bool {
        true
    }

    fn access(&self) -> Access<'_> {
        match self {
            Self::Disk(disk) => Access::Disk(disk),
            Self::Chip(chip) => Access::Chip(chip),
        }
    }
}

impl Simulated {
    /// Its chip, or if it has none, its bytes from `start` on as a disk.
    pub fn data_device(&self, start: u64) -> DataDevice {
        let disk = || self.disk(start..self.size());
        self.find_chip().map_or_else(disk, DataDevice::Chip)
    }

    /// Its bytes in `range` as a disk.
    pub fn disk(&self, Range { start, end }: Range<u64>) -> DataDevice {
        let medium = self.clone();
        DataDevice::Disk(Disk { medium, start, end })
    }

    /// Makes every write to `range` of the whole image fail, after it has changed the blocks.
    pub fn fail_disk_writes(&self, range: Range<u64>) {
        self.state.lock().unwritable = range;
    }

    /// Makes the next read of the disk call `hook` once it has its bytes, and before it returns.
    pub fn after_next_disk_read(&self, hook: impl FnOnce() + Send + 'static) {
        self.state.lock().after_disk_read = Some(Box::new(hook));
    }
}

fn assert_whole(address: u64, len: usize) {
    assert!(
        len > 0 && (address | len as u64) % BLOCK == 0,
        "{len} bytes at {address}"
    );
}

impl platform::Disk for Disk {
    fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        assert_whole(address, buffer.len());
        let mut state = self.medium.access(self.start + address, buffer.len())?;
        state.bytes.read(self.start + address, buffer);
        let hook = state.after_disk_read.take();
        drop(state);
        if let Some(hook) = hook {
            hook();
        }
        Ok(())
    }

    fn write(&self, address: u64, bytes: &[u8]) -> Result {
        assert_whole(address, bytes.len());
        let address = self.start + address;
        let mut state = self.medium.access(address, bytes.len())?;
        if address < state.unwritable.end && state.unwritable.start < address + bytes.len() as u64 {
            state.bytes.write(address, &vec![DISCARDED; bytes.len()]);
            return Err(Error::Io);
        }
        state.bytes.write(address, bytes);
        if let Some(recording) = &mut state.recording {
            recording.now.write_blocks(address, bytes);
        }
        Ok(())
    }

    #[track_caller]
    fn flush(&self) -> Result {
        if let Some(recording) = &mut self.medium.access(0, 0)?.recording {
            recording.fences.push(recording.now.clone());
            if sites::is_issued() {
                recording.now.flush_blocks(self.start..self.end);
            }
        }
        Ok(())
    }

    fn discard(&self, range: Range<u64>) -> Result {
        self.write(
            range.start,
            &vec![DISCARDED; (range.end - range.start) as usize],
        )
    }
}
