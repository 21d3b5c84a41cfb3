// SPDX-License-Identifier: GPL-2.0

//! Persistent memory in DRAM, which sees every store, flush and fence.
//!
//! While it records, it keeps what is durable apart from what is in flight. At a power cut, each
//! cache line keeps its first few stores, and any of the aligned words of the next one.

use grainfs_engine::platform::Medium;
use grainfs_engine::{Error, Result};
use parking_lot::{Mutex, RwLock};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::Arc;

const PAGE: usize = 4096;
const LINE: u64 = 64;

/// The bytes of a medium. A clone shares the pages that neither changes.
#[derive(Clone, PartialEq, Eq)]
pub struct Bytes(Vec<Arc<[u8; PAGE]>>);

/// Cuts the range of `len` bytes at `address` at each multiple of `unit`.
fn pieces(
    address: u64,
    len: usize,
    unit: u64,
) -> impl Iterator<Item = (u64, std::ops::Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let (at, start) = (address + done as u64, done);
        done = len.min(done + (unit - at % unit) as usize);
        (start < len).then_some((at, start..done))
    })
}

impl Bytes {
    pub fn read(&self, address: u64, buffer: &mut [u8]) {
        for (at, range) in pieces(address, buffer.len(), PAGE as u64) {
            let len = range.len();
            buffer[range].copy_from_slice(&self.0[at as usize / PAGE][at as usize % PAGE..][..len]);
        }
    }

    pub fn write(&mut self, address: u64, bytes: &[u8]) {
        for (at, range) in pieces(address, bytes.len(), PAGE as u64) {
            let page = Arc::make_mut(&mut self.0[at as usize / PAGE]);
            page[at as usize % PAGE..][..range.len()].copy_from_slice(&bytes[range]);
        }
    }

    pub fn to_vec(&self) -> Vec<u8> {
        self.0.iter().flat_map(|page| page.iter().copied()).collect()
    }
}

/// The stores to one cache line that are not durable yet.
#[derive(Clone, Default)]
struct Line {
    stores: Vec<(u64, Vec<u8>)>,
    flushed: usize,
}

/// A moment at which the power can fail.
#[derive(Clone)]
pub struct Moment {
    durable: Bytes,
    lines: BTreeMap<u64, Line>,
}

impl Moment {
    /// The medium if each line keeps as many stores as `keep` says, out of those it has, and the
    /// words of the next one that `torn` picks.
    fn image(&self, mut keep: impl FnMut(usize) -> usize, mut torn: impl FnMut() -> bool) -> Bytes {
        let mut image = self.durable.clone();
        for line in self.lines.values() {
            let (kept, lost) = line.stores.split_at(keep(line.stores.len()));
            kept.iter().for_each(|(address, bytes)| image.write(*address, bytes));
            if let Some((address, bytes)) = lost.first() {
                pieces(*address, bytes.len(), 8)
                    .filter(|_| torn())
                    .for_each(|(at, range)| image.write(at, &bytes[range]));
            }
        }
        image
    }

    /// What the medium can hold after the cut: none of the stores in flight, all of them, and
    /// `samples` random choices.
    pub fn images(&self, rng: &mut fastrand::Rng, samples: usize) -> Vec<Bytes> {
        let mut images = vec![self.durable.clone()];
        if self.lines.is_empty() {
            return images;
        }
        images.push(self.image(|all| all, || false));
        for _ in 0..samples {
            // Mostly-complete images are the ones that get past checksums.
            let (whole, mut words) = (rng.u8(..100), rng.fork());
            images.push(self.image(
                |all| if rng.u8(..100) < whole { all } else { rng.usize(..=all) },
                || words.bool(),
            ));
        }
        images
    }

    fn fence(&mut self) {
        self.lines.retain(|_, line| {
            let flushed = line.stores.drain(..std::mem::take(&mut line.flushed));
            flushed.for_each(|(address, bytes)| self.durable.write(address, &bytes));
            !line.stores.is_empty()
        });
    }
}

struct Recording {
    now: Moment,
    fences: Vec<Moment>,
}

/// What has been asked of a medium.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Traffic {
    pub reads: u64,
    pub bytes_read: u64,
    pub bytes_stored: u64,
    pub fences: u64,
}

struct Shared {
    bytes: RwLock<Bytes>,
    size: u64,
    recording: Mutex<Option<Recording>>,
    reads: Mutex<Option<Vec<(u64, usize)>>>,
    /// In the order of the fields of [`Traffic`].
    traffic: [AtomicU64; 4],
}

/// A simulated medium. Its clones are the same medium.
#[derive(Clone)]
pub struct Simulated(Arc<Shared>);

impl Simulated {
    /// A medium of `size` bytes, none of which is zero, so that stale bytes show.
    pub fn new(size: u64) -> Self {
        let page = Arc::new([0xa5; PAGE]);
        Self::holding(Bytes(vec![page; size as usize / PAGE]))
    }

    pub fn holding(bytes: Bytes) -> Self {
        let size = (bytes.0.len() * PAGE) as u64;
        Self(Arc::new(Shared {
            bytes: RwLock::new(bytes),
            size,
            recording: Mutex::new(None),
            reads: Mutex::new(None),
            traffic: Default::default(),
        }))
    }

    pub fn bytes(&self) -> Bytes {
        self.0.bytes.read().clone()
    }

    /// The traffic since the last call.
    pub fn take_traffic(&self) -> Traffic {
        let [reads, bytes_read, bytes_stored, fences] =
            self.0.traffic.each_ref().map(|count| count.swap(0, Relaxed));
        Traffic { reads, bytes_read, bytes_stored, fences }
    }

    /// The address and the size of each read that `action` makes.
    pub fn reads_of(&self, action: impl FnOnce()) -> Vec<(u64, usize)> {
        *self.0.reads.lock() = Some(Vec::new());
        action();
        self.0.reads.lock().take().unwrap_or_default()
    }

    /// Starts recording, with all that was stored so far durable.
    pub fn record(&self) {
        let now = Moment { durable: self.bytes(), lines: BTreeMap::new() };
        *self.0.recording.lock() = Some(Recording { now, fences: Vec::new() });
    }

    /// The moments just before each fence since the last call, and the present one.
    pub fn take_moments(&self) -> (Vec<Moment>, Moment) {
        let mut recording = self.0.recording.lock();
        let recording = recording.as_mut().expect("the medium is recording");
        (std::mem::take(&mut recording.fences), recording.now.clone())
    }

    fn within(&self, address: u64, len: usize) -> Result {
        address.checked_add(len as u64).filter(|&end| end <= self.0.size).map(drop).ok_or(Error::Io)
    }
}

impl Medium for Simulated {
    fn size(&self) -> u64 {
        self.0.size
    }

    fn is_writable(&self) -> bool {
        true
    }

    fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        self.within(address, buffer.len())?;
        self.0.traffic[0].fetch_add(1, Relaxed);
        self.0.traffic[1].fetch_add(buffer.len() as u64, Relaxed);
        if let Some(reads) = self.0.reads.lock().as_mut().filter(|_| !buffer.is_empty()) {
            reads.push((address, buffer.len()));
        }
        self.0.bytes.read().read(address, buffer);
        Ok(())
    }

    fn store(&self, address: u64, bytes: &[u8]) -> Result {
        self.within(address, bytes.len())?;
        self.0.traffic[2].fetch_add(bytes.len() as u64, Relaxed);
        self.0.bytes.write().write(address, bytes);
        if let Some(recording) = self.0.recording.lock().as_mut() {
            for (at, range) in pieces(address, bytes.len(), LINE) {
                recording
                    .now
                    .lines
                    .entry(at / LINE)
                    .or_default()
                    .stores
                    .push((at, bytes[range].to_vec()));
            }
        }
        Ok(())
    }

    fn flush(&self, address: u64, len: usize) -> Result {
        self.within(address, len)?;
        if let Some(recording) = self.0.recording.lock().as_mut() {
            for (at, _) in pieces(address, len, LINE) {
                if let Some(line) = recording.now.lines.get_mut(&(at / LINE)) {
                    line.flushed = line.stores.len();
                }
            }
        }
        Ok(())
    }

    fn fence(&self) -> Result {
        self.0.traffic[3].fetch_add(1, Relaxed);
        if let Some(recording) = self.0.recording.lock().as_mut() {
            recording.fences.push(recording.now.clone());
            recording.now.fence();
        }
        Ok(())
    }
}
