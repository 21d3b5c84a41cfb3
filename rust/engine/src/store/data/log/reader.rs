// SPDX-License-Identifier: GPL-2.0

//! Reading blocks from the chip, each against its checksum.
//!
//! A read costs the same for each page, so nothing is read ahead. The last few pages are kept,
//! because neighbours share them.

use super::marks::Marks;
use super::LogStore;
use crate::format::{ChipGeometry, Logged, SegmentNo, Summary, View, BLOCK};
use crate::platform::{Health, LockClass, Mutex, Platform};
use crate::store::data::Buffer;
use crate::{Counter, Error, Result};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The number of pages that are cached: enough for a block in the smallest pages.
const PAGES: usize = 16;

struct Pages<P: Platform> {
    /// The address of the page in each place of the buffer.
    addresses: [Option<u64>; PAGES],
    /// How many cached pages have been replaced, which picks the next one to replace.
    replacements: usize,
    buffer: Buffer<P>,
}

struct Memory<P: Platform> {
    pages: Pages<P>,
    block: Buffer<P>,
}

pub(in crate::store) struct Reader<P: Platform> {
    memory: P::Mutex<Memory<P>>,
    /// The segments in which a read has failed, or needed much correction, since they were erased.
    pub(super) fading: Marks<P>,
    /// Whether `fading` may have a segment that the cleaner has not seen.
    pub(super) alarm: AtomicBool,
    /// The segments that the cleaner has failed to empty. It tries again after each mount.
    pub(super) tried: Marks<P>,
}

impl<P: Platform> Reader<P> {
    pub(in crate::store::data) fn new(geometry: ChipGeometry) -> Result<Self> {
        let buffer = Buffer::new((PAGES as u64 * geometry.page()).div_ceil(BLOCK) as u32)?;
        let pages = Pages {
            addresses: [None; PAGES],
            replacements: 0,
            buffer,
        };
        Ok(Self {
            memory: Mutex::new(
                Memory {
                    pages,
                    block: Buffer::new(1)?,
                },
                LockClass::Window,
            )?,
            fading: Marks::new(geometry)?,
            alarm: false.into(),
            tried: Marks::new(geometry)?,
        })
    }

    /// Drops the cached pages and the marks of segment `no`, which is about to be erased.
    pub(super) fn forget(&self, no: SegmentNo) {
        self.memory.lock().pages.addresses = [None; PAGES];
        self.fading.remove(no);
        self.tried.remove(no);
    }
}

impl<P: Platform> LogStore<'_, P> {
    /// Whether a read has met a segment that should be rewritten.
    pub fn is_alarmed(&self) -> bool {
        self.reader.alarm.load(Relaxed)
    }

    /// Drops the cached pages, so that the next read asks the chip.
    pub fn forget_pages(&self) {
        self.reader.memory.lock().pages.addresses = [None; PAGES];
    }

    /// Whether reads of `part`, which a file points to, are checked against checksums.
    pub fn is_checked(&self, part: Logged) -> Result<bool> {
        self.summary_of(part).map(|summary| summary.is_checked())
    }

    /// Gives `take` the `len` bytes after the first `skip` of `part` piece by piece, until it takes
    /// less than it is given. Returns how many it took. The caller keeps the blocks from being
    /// freed.
    #[inline(never)]
    pub fn read(
        &self,
        part: Logged,
        (skip, len): (u64, usize),
        take: &mut dyn FnMut(&[u8]) -> Result<usize>,
    ) -> Result<usize> {
        let (summary, mut done) = (self.summary_of(part)?, 0);
        let Memory { pages, block } = &mut *self.reader.memory.lock();
        while done < len {
            let position = skip + done as u64;
            let stored = part.part((position / BLOCK) as u32, 1);
            let (front, rest) = block
                .split_at_mut_checked(stored.bytes as usize)
                .ok_or(Error::OutOfRange)?;
            match self.fill(pages, &summary, stored.address, front) {
                Err(_) if done > 0 => break,
                outcome => outcome?,
            }
            rest.fill(0);
            let start = (position % BLOCK) as usize;
            let end = (start + len - done).min(BLOCK as usize);
            let taken = take(block.get(start..end).unwrap_or_default())?;
            done += taken;
            if taken < end - start {
                break;
            }
        }
        Ok(done)
    }

    /// Fills `bytes` with the block of `summary` at `address`, for the holder of the writer.
    pub(super) fn read_block(&self, summary: &Summary, address: u64, bytes: &mut [u8]) -> Result {
        self.fill(
            &mut self.reader.memory.lock().pages,
            summary,
            address,
            bytes,
        )
    }

    /// Fails if no label can be read either, so that a fault of the whole chip is not blamed on a
    /// segment.
    pub(super) fn check_answers(&self) -> Result {
        let chip = self.chip()?;
        let found = super::read_labels::<P>(chip.chip, self.geometry)?;
        found
            .iter()
            .any(Option::is_some)
            .then_some(())
            .ok_or(Error::DataIo)
    }

    /// Fills the start of `bytes` with the block `part` as its pages read now, with zeros for those
    /// that cannot be read. Nothing vouches for them.
    #[inline(never)]
    pub fn salvage(&self, part: Logged, bytes: &mut [u8]) -> Result {
        let stored = bytes.split_at_mut(bytes.len().min(part.bytes as usize)).0;
        self.assemble(
            &mut self.reader.memory.lock().pages,
            part.address,
            stored,
            true,
        )
    }

    /// Fills `bytes` from the pages at `address`. An unreadable page is an error, unless `goes_on`
    /// is set: then it gives zeros.
    fn assemble(
        &self,
        pages: &mut Pages<P>,
        mut address: u64,
        mut bytes: &mut [u8],
        goes_on: bool,
    ) -> Result {
        while !bytes.is_empty() {
            let inside = address % self.geometry.page();
            let len = bytes.len().min((self.geometry.page() - inside) as usize);
            let (these, rest) = bytes.split_at_mut(len);
            match self.page(pages, address - inside) {
                Err(Error::DataIo) if goes_on => these.fill(0),
                page => {
                    let within = page?.get(inside as usize..inside as usize + len);
                    these.copy_from_slice(within.ok_or(Error::OutOfRange)?);
                }
            }
            (address, bytes) = (address + len as u64, rest);
        }
        Ok(())
    }

    fn fill(
        &self,
        pages: &mut Pages<P>,
        summary: &Summary,
        address: u64,
        bytes: &mut [u8],
    ) -> Result {
        self.assemble(pages, address, bytes, false)?;
        if summary.admits(self.store.device().volume(), address, bytes) {
            return Ok(());
        }
        // Drop the cached pages, because reading them from the chip again may fare better.
        pages.addresses = [None; PAGES];
        self.store
            .device()
            .counters()
            .add([(Counter::DataErrors, 1)]);
        Err(Error::DataIo)
    }

    fn page<'p>(&self, pages: &'p mut Pages<P>, address: u64) -> Result<&'p [u8]> {
        let kept = pages.addresses.iter().position(|&it| it == Some(address));
        let (index, size) = (
            kept.unwrap_or(pages.replacements % PAGES),
            self.geometry.page() as usize,
        );
        let page = pages
            .buffer
            .get_mut(index * size..(index + 1) * size)
            .ok_or(Error::OutOfRange)?;
        if let Some(place) = pages.addresses.get_mut(index).filter(|_| kept.is_none()) {
            (*place, pages.replacements) = (None, pages.replacements.wrapping_add(1));
            let outcome = self.chip()?.read(address, page);
            if matches!(outcome, Ok(Health::Failing) | Err(Error::DataIo))
                && self.reader.fading.insert(self.geometry.segment_of(address))
            {
                self.reader.alarm.store(true, Relaxed);
            }
            _ = outcome?;
            *place = Some(address);
        }
        Ok(page)
    }
}
