// SPDX-License-Identifier: GPL-2.0

//! Persistent memory of a few cache lines, behind the caches of two CPUs.

use std::collections::BTreeMap;

/// A CPU, and the lane that it commits in.
pub type Cpu = usize;
pub const CPUS: [Cpu; 2] = [0, 1];

/// A cache line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Line {
    /// The word that says what the grain is used for. Both lanes patch it.
    Owner,
    /// The grain that holds metadata, is freed, and then holds the contents of a file.
    Grain,
    /// A word that only one lane patches.
    Private(Cpu),
    /// The head at a place of a lane.
    Head(Cpu, u8),
    /// The log of that head.
    Log(Cpu, u8),
}

/// The head of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Head {
    pub sequence: u8,
    pub horizon: u8,
    pub is_confirmed: bool,
}

/// What a transaction does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Change {
    /// Patches metadata into the grain.
    Use,
    /// Frees the grain.
    Free,
    /// Shows the contents that have been written to the grain, and has their checksum.
    Reuse,
    /// Sets the private word of a lane to a count.
    Count(Cpu, u8),
}

impl Change {
    /// The lines that it patches, with their new values.
    pub fn patches(self) -> Vec<(Line, Value)> {
        match self {
            Self::Use => vec![
                (Line::Owner, Value::Count(1)),
                (Line::Grain, Value::Metadata),
            ],
            Self::Free => vec![(Line::Owner, Value::Count(2))],
            Self::Reuse => vec![(Line::Owner, Value::Count(3))],
            Self::Count(lane, count) => vec![(Line::Private(lane), Value::Count(count))],
        }
    }
}

/// What a line holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Value {
    /// How many transactions have patched the word.
    Count(u8),
    Metadata,
    Contents,
    OverwrittenContents,
    Head(Head),
    Log(Change),
}

/// What a power cut leaves. A line that is missing has its first value.
pub type Image = BTreeMap<Line, Value>;

/// The stores to one line.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Stores {
    durable: Option<Value>,
    /// The later stores. The medium can have any one of them.
    in_flight: Vec<Value>,
    /// How many of those each CPU has flushed.
    flushed: [usize; CPUS.len()],
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Memory(BTreeMap<Line, Stores>);

impl Memory {
    pub fn store(&mut self, line: Line, value: Value) {
        self.0.entry(line).or_default().in_flight.push(value);
    }

    pub fn flush(&mut self, cpu: Cpu, line: Line) {
        let stores = self.0.entry(line).or_default();
        stores.flushed[cpu] = stores.in_flight.len();
    }

    pub fn store_and_flush(&mut self, cpu: Cpu, line: Line, value: Value) {
        self.store(line, value);
        self.flush(cpu, line);
    }

    /// Makes the stores durable that `cpu` has flushed, and no others.
    pub fn fence(&mut self, cpu: Cpu) {
        for stores in self.0.values_mut() {
            let count = stores.flushed[cpu];
            stores.durable = stores
                .in_flight
                .drain(..count)
                .next_back()
                .or(stores.durable);
            stores.flushed = stores.flushed.map(|flushed| flushed.saturating_sub(count));
        }
    }

    /// This memory without the flushes that no fence has waited for. They promise nothing.
    pub fn without_flushes(&self) -> Self {
        let mut this = self.clone();
        for stores in this.0.values_mut() {
            stores.flushed = Default::default();
        }
        this
    }

    /// Every image that a power cut can leave.
    pub fn images(&self) -> Vec<Image> {
        let mut images = vec![Image::new()];
        for (&line, stores) in &self.0 {
            let values = || {
                stores
                    .in_flight
                    .iter()
                    .copied()
                    .map(Some)
                    .chain([stores.durable])
            };
            let with = |image: &Image, value: Option<Value>| {
                let mut image = image.clone();
                image.extend(value.map(|value| (line, value)));
                image
            };
            let variants = images
                .iter()
                .flat_map(|image| values().map(move |it| with(image, it)));
            images = variants.collect();
        }
        images
    }
}
