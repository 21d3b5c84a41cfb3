// SPDX-License-Identifier: GPL-2.0

//! What a power cut can leave of the stores in flight.
//!
//! Memory is written back in units, which are cache lines or the host's pages. A store, here, is the
//! part of one call that falls in one unit. At a cut, each unit keeps its first few stores, and any
//! of the aligned words of the next one. A write to the disk counts as one store for each block,
//! which only a flush of the disk makes durable.

use super::bytes::{pieces, Bytes};
use fastrand::Rng;
use grainfs_engine::format::BLOCK;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

const LINE: u64 = 64;
/// Up to this many subsets of the stores are all tried.
const FEW: usize = 64;
/// The random subsets, half of them with torn stores, that a thorough search adds to a few and to
/// many.
const SAMPLES: [usize; 2] = [4, 12];

/// Stands for every CPU, among those that have flushed a store.
const ANY_CPU: usize = usize::MAX;

/// How stores become durable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Memory {
    /// As on an NVDIMM: any cache line can be written back at any time, and a fence waits for the
    /// lines that its own CPU has flushed.
    #[default]
    CacheLines,
    /// As on virtio-pmem: the host can write any page back at any time, and a fence is costly, and
    /// makes it write them all.
    HostFile,
}

#[derive(Clone)]
struct Store {
    address: u64,
    bytes: Arc<[u8]>,
    /// The CPUs that have flushed its line while it was the last.
    flushed_by: Vec<usize>,
}

/// How many of the possible images to try.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    /// None of the stores, all of them, and this many random subsets.
    Sampled(usize),
    /// Every subset if they are few. Otherwise none, all, each single store missing, and a sample.
    Thorough,
}

/// A moment at which the power can fail.
#[derive(Clone)]
pub struct Moment {
    durable: Bytes,
    memory: Memory,
    /// The stores in flight, by the first cache line of their unit.
    lines: BTreeMap<u64, Vec<Store>>,
}

impl Moment {
    pub(super) fn new(durable: Bytes, memory: Memory) -> Self {
        Self {
            durable,
            memory,
            lines: BTreeMap::new(),
        }
    }

    pub fn memory(&self) -> Memory {
        self.memory
    }

    /// What a CPU reads.
    pub fn visible(&self) -> Bytes {
        self.image(|_, all| all, None)
    }

    /// This moment, once the CPUs have forgotten the flushes that no fence has waited for.
    pub(super) fn without_flushes(&self) -> Self {
        let mut this = self.clone();
        if self.memory == Memory::CacheLines {
            let stores = this.lines.values_mut().flatten();
            stores.for_each(|store| store.flushed_by.clear());
        }
        this
    }

    /// What is sure to survive.
    pub fn durable(&self) -> &Bytes {
        &self.durable
    }

    /// The addresses of the cache lines with stores in flight.
    pub fn lines_in_flight(&self) -> Vec<u64> {
        self.lines.keys().map(|line| line * LINE).collect()
    }

    pub(super) fn store(&mut self, address: u64, bytes: &[u8]) {
        let (unit, flushed_by) = match self.memory {
            Memory::CacheLines => (LINE, &[][..]),
            Memory::HostFile => (BLOCK, &[ANY_CPU][..]),
        };
        for (address, range) in pieces(address, bytes.len(), unit) {
            let store = Store {
                address,
                bytes: bytes[range].into(),
                flushed_by: flushed_by.to_vec(),
            };
            let line = address / unit * unit / LINE;
            self.lines.entry(line).or_default().push(store);
        }
    }

    pub(super) fn write_blocks(&mut self, address: u64, bytes: &[u8]) {
        for (address, range) in pieces(address, bytes.len(), BLOCK) {
            let store = Store {
                address,
                bytes: bytes[range].into(),
                flushed_by: Vec::new(),
            };
            self.lines.entry(address / LINE).or_default().push(store);
        }
    }

    /// Stores what is durable at once.
    pub(super) fn write_through(&mut self, address: u64, bytes: &[u8]) {
        self.durable.write(address, bytes);
    }

    /// Flushes the disk that has the bytes in `range`.
    pub(super) fn flush_blocks(&mut self, range: Range<u64>) {
        let mut cached = self.lines.split_off(&(range.start / LINE));
        self.lines
            .extend(cached.split_off(&range.end.div_ceil(LINE)));
        for store in cached.into_values().flatten() {
            self.durable.write(store.address, &store.bytes);
        }
    }

    pub(super) fn flush(&mut self, address: u64, len: usize, cpu: usize) {
        for (at, _) in pieces(address, len, LINE) {
            if let Some(last) = self
                .lines
                .get_mut(&(at / LINE))
                .and_then(|stores| stores.last_mut())
            {
                last.flushed_by.push(cpu);
            }
        }
    }

    /// Lets the next fence of any CPU wait for the flushes of `cpu`.
    pub(super) fn hand_over(&mut self, cpu: usize) {
        let stores = self.lines.values_mut().flatten();
        for store in stores.filter(|store| store.flushed_by.contains(&cpu)) {
            store.flushed_by = vec![ANY_CPU];
        }
    }

    /// A fence waits only for the flushes of its own CPU, and for those that were handed over.
    pub(super) fn fence(&mut self, cpu: usize) {
        self.lines.retain(|_, stores| {
            let done = stores.iter().rposition(|store| {
                store
                    .flushed_by
                    .iter()
                    .any(|&by| by == cpu || by == ANY_CPU)
            });
            let done = stores.drain(..done.map_or(0, |last| last + 1));
            done.for_each(|store| self.durable.write(store.address, &store.bytes));
            !stores.is_empty()
        });
    }

    /// The medium if each line keeps as many stores as `keep` says, from its rank and the number
    /// that it has, and the words of the next one that `torn` picks.
    fn image(&self, mut keep: impl FnMut(usize, usize) -> usize, mut torn: Option<Rng>) -> Bytes {
        let mut image = self.durable.clone();
        for (rank, stores) in self.lines.values().enumerate() {
            let (kept, lost) = stores.split_at(keep(rank, stores.len()));
            kept.iter()
                .for_each(|store| image.write(store.address, &store.bytes));
            if let Some((Store { address, bytes, .. }, rng)) = lost.first().zip(torn.as_mut()) {
                let words = pieces(*address, bytes.len(), 8).filter(|_| rng.bool());
                words.for_each(|(at, range)| image.write(at, &bytes[range]));
            }
        }
        image
    }

    /// Calls `visit` with images that a cut at this moment can leave.
    pub fn for_each_image(&self, effort: Effort, rng: &mut Rng, mut visit: impl FnMut(Bytes)) {
        visit(self.durable.clone());
        if self.lines.is_empty() {
            return;
        }
        let subsets = self.lines.values().try_fold(1, |count, stores| {
            Some(count * (stores.len() + 1)).filter(|&count| count <= FEW)
        });
        let samples = match (effort, subsets) {
            (Effort::Thorough, Some(subsets)) => {
                for mut digits in 1..subsets - 1 {
                    let digit = |_, all| {
                        let kept = digits % (all + 1);
                        digits /= all + 1;
                        kept
                    };
                    visit(self.image(digit, None));
                }
                SAMPLES[0]
            }
            (Effort::Thorough, None) => {
                for (line, stores) in self.lines.values().enumerate() {
                    for missing in 0..stores.len() {
                        visit(
                            self.image(|rank, all| if rank == line { missing } else { all }, None),
                        );
                    }
                }
                SAMPLES[1]
            }
            (Effort::Sampled(samples), _) => samples,
        };
        visit(self.visible());
        for _ in 0..samples {
            // Mostly-complete images are the ones that get past checksums.
            let (whole, torn) = (rng.u8(..100), rng.bool().then(|| rng.fork()));
            visit(self.image(
                |_, all| {
                    if rng.u8(..100) < whole {
                        all
                    } else {
                        rng.usize(..=all)
                    }
                },
                torn,
            ));
        }
    }
}
