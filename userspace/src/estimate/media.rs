// SPDX-License-Identifier: GPL-2.0

//! Devices that keep only metadata.

use grainfs_engine::format::DiskGeometry;
use grainfs_engine::platform::{self, Access, Medium};
use grainfs_engine::Result;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::ops::Range;

const LINE: usize = 128;

/// A medium that takes memory only for lines that are not all zeros.
pub(super) struct Sparse {
    size: u64,
    lines: Mutex<BTreeMap<u64, [u8; LINE]>>,
}

impl Sparse {
    pub(super) fn new(size: u64) -> Self {
        Self {
            size,
            lines: Mutex::default(),
        }
    }
}

/// Splits `len` bytes at `address` into lines. Yields each line's number, the range within the
/// line, and the offset of that range within the `len` bytes.
fn lines(address: u64, len: usize) -> impl Iterator<Item = (u64, Range<usize>, usize)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let (at, start) = (address + done as u64, done);
        let within = at as usize % LINE;
        done = len.min(done + LINE - within);
        (start < len).then_some((at / LINE as u64, within..within + done - start, start))
    })
}

impl Medium for Sparse {
    fn size(&self) -> u64 {
        self.size
    }

    fn is_writable(&self) -> bool {
        true
    }

    fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        buffer.fill(0);
        let (unit, end) = (LINE as u64, address + buffer.len() as u64);
        for (line, bytes) in self.lines.lock().range(address / unit..end.div_ceil(unit)) {
            let (from, to) = (address.max(line * unit), end.min((line + 1) * unit));
            let len = (to - from) as usize;
            buffer[(from - address) as usize..][..len]
                .copy_from_slice(&bytes[from as usize % LINE..][..len]);
        }
        Ok(())
    }

    fn store(&self, address: u64, bytes: &[u8]) -> Result {
        let mut stored = self.lines.lock();
        for (line, range, at) in lines(address, bytes.len()) {
            let bytes = &bytes[at..at + range.len()];
            if bytes.iter().any(|&byte| byte != 0) || stored.contains_key(&line) {
                stored.entry(line).or_insert([0; LINE])[range].copy_from_slice(bytes);
            }
        }
        Ok(())
    }

    fn flush(&self, _address: u64, _len: usize) -> Result {
        Ok(())
    }

    fn fence(&self) -> Result {
        Ok(())
    }
}

/// A data device that keeps only its label. The rest reads as zeros.
pub(super) struct Void(pub(super) Sparse);

impl platform::DataDevice for Void {
    fn size(&self) -> u64 {
        self.0.size
    }

    fn is_writable(&self) -> bool {
        true
    }

    fn access(&self) -> Access<'_> {
        Access::Disk(self)
    }
}

impl platform::Disk for Void {
    fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        self.0.read(address, buffer)
    }

    fn write(&self, address: u64, bytes: &[u8]) -> Result {
        match address < DiskGeometry::FIRST.address() {
            true => self.0.store(address, bytes),
            false => Ok(()),
        }
    }

    fn flush(&self) -> Result {
        Ok(())
    }

    fn discard(&self, _range: Range<u64>) -> Result {
        Ok(())
    }
}
