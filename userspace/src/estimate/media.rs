// SPDX-License-Identifier: GPL-2.0

//! Simulated devices, which take no memory for the contents that an estimate leaves out.

use grainfs_engine::format::{ChipShape, DataGeometry};
use grainfs_engine::platform::{self, Access, Health, Medium};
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
        let touched = address / LINE as u64..(address + bytes.len() as u64).div_ceil(LINE as u64);
        let is_zero = |piece: &[u8]| piece == &[0; 4096][..piece.len()];
        if stored.range(touched).next().is_none() && bytes.chunks(4096).all(is_zero) {
            return Ok(());
        }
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

/// A disk or a chip on a [`Sparse`] medium.
pub(super) struct SparseDevice {
    contents: Sparse,
    geometry: DataGeometry,
    /// For each erase block of a chip that is not erased, the address after its last programmed
    /// page.
    programmed: Mutex<BTreeMap<u64, u64>>,
}

impl SparseDevice {
    pub(super) fn new(geometry: DataGeometry) -> Self {
        Self {
            contents: Sparse::new(geometry.bytes()),
            geometry,
            programmed: Mutex::default(),
        }
    }

    fn segment_of(&self, address: u64) -> u64 {
        address / u64::from(platform::Chip::shape(self).segment)
    }
}

impl platform::DataDevice for SparseDevice {
    fn size(&self) -> u64 {
        self.contents.size
    }

    fn is_writable(&self) -> bool {
        true
    }

    fn access(&self) -> Access<'_> {
        match self.geometry {
            DataGeometry::Disk(_) => Access::Disk(self),
            DataGeometry::Chip(_) => Access::Chip(self),
        }
    }
}

impl platform::Disk for SparseDevice {
    fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        self.contents.read(address, buffer)
    }

    fn write(&self, address: u64, bytes: &[u8]) -> Result {
        self.contents.store(address, bytes)
    }

    fn flush(&self) -> Result {
        Ok(())
    }

    fn discard(&self, _range: Range<u64>) -> Result {
        Ok(())
    }
}

impl platform::Chip for SparseDevice {
    fn shape(&self) -> ChipShape {
        match self.geometry {
            DataGeometry::Chip(chip) => chip.shape(),
            DataGeometry::Disk(_) => unreachable!("a disk is never accessed as a chip"),
        }
    }

    fn read(&self, address: u64, page: &mut [u8]) -> Result<Health> {
        match self.programmed.lock().get(&self.segment_of(address)) {
            Some(&end) if address < end => self.contents.read(address, page)?,
            _ => page.fill(0xff),
        }
        Ok(Health::Sound)
    }

    fn program(&self, address: u64, page: &[u8]) -> Result<Health> {
        let end = address + page.len() as u64;
        self.programmed.lock().insert(self.segment_of(address), end);
        self.contents.store(address, page).map(|()| Health::Sound)
    }

    fn erase(&self, address: u64) -> Result<Health> {
        self.programmed.lock().remove(&self.segment_of(address));
        Ok(Health::Sound)
    }

    fn is_bad(&self, _address: u64) -> Result<bool> {
        Ok(false)
    }

    fn mark_bad(&self, _address: u64) -> Result {
        Ok(())
    }
}
