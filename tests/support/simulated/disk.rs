// SPDX-License-Identifier: GPL-2.0

//! A disk with a volatile cache that reorders writes.
//!
//! Its blocks are the end of a [`Simulated`] medium, so one image holds the state of both devices.

use super::{sites, Simulated};
use grainfs_engine::format::BLOCK;
use grainfs_engine::platform::{DataDevice, Medium};
use grainfs_engine::{Error, Result};
use std::ops::Range;

/// What a discarded block reads as.
const DISCARDED: u8 = 0xdd;

pub struct Disk {
    medium: Simulated,
    start: u64,
}

impl Simulated {
    /// Its bytes from `start` on, as a disk.
    pub fn disk(&self, start: u64) -> Disk {
        Disk { medium: self.clone(), start }
    }

    /// Makes every write to `range` of the whole image fail, after it has changed the blocks.
    pub fn fail_disk_writes(&self, range: Range<u64>) {
        self.state.lock().unwritable = range;
    }
}

fn assert_whole(address: u64, len: usize) {
    assert!(len > 0 && (address | len as u64) % BLOCK == 0, "{len} bytes at {address}");
}

impl DataDevice for Disk {
    fn size(&self) -> u64 {
        self.medium.size().saturating_sub(self.start)
    }

    fn is_writable(&self) -> bool {
        true
    }

    fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        assert_whole(address, buffer.len());
        self.medium
            .access(self.start + address, buffer.len())?
            .bytes
            .read(self.start + address, buffer);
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
                recording.now.flush_blocks(self.start);
            }
        }
        Ok(())
    }

    fn discard(&self, range: Range<u64>) -> Result {
        self.write(range.start, &vec![DISCARDED; (range.end - range.start) as usize])
    }
}
