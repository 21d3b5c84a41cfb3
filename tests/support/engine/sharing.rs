// SPDX-License-Identifier: GPL-2.0

//! Calls that make files share contents.

use super::{name, Engine};
use crate::model::operation::{split, Ranges};
use crate::simulated::{DataDevice, Simulated};
use grainfs_engine::platform::Platform;
use grainfs_engine::{Error, FileOffset, InodeNo, Link, RangePair, Result};

/// Stands for a deduplication that has found its ranges to differ.
pub(super) const DIFFERS: Error = Error::Invalid("the ranges differ");

fn pair((source, from): (InodeNo, u64), (target, to): (InodeNo, u64), len: u64) -> RangePair {
    RangePair {
        source,
        from: FileOffset(from),
        target,
        to: FileOffset(to),
        len,
    }
}

impl<P: Platform<Medium = Simulated, DataDevice = DataDevice>> Engine<P> {
    pub(super) fn pair_of(&self, ranges: &Ranges) -> Result<RangePair> {
        let (source, target) = (self.file(&ranges.source)?, self.file(&ranges.target)?);
        Ok(pair((source, ranges.from), (target, ranges.to), ranges.len))
    }

    /// Clones `len` bytes from one file and offset to another.
    pub fn reflink(&self, source: (InodeNo, u64), target: (InodeNo, u64), len: u64) -> Result {
        self.fs
            .clone_range(pair(source, target, len), self.now)
            .map(drop)
    }

    /// Makes `to` a snapshot of the directory `from`.
    pub fn snapshot_tree(&self, from: &str, to: &str) -> Result {
        let (source, directory) = (self.resolve(from)?, self.resolve(split(to).0)?);
        self.fs.parent(source)?;
        if self.resolve(to).is_ok() {
            return Err(Error::Exists);
        }
        self.fs.check_snapshot_place(source, directory)?;
        let copy = self.fs.snapshot(source, &|_, change| change(), self.now)?;
        let (name, file) = (name(split(to).1), copy.top);
        let link = Link {
            directory,
            name,
            file,
        };
        let outcome = (copy.outcome).and_then(|()| self.fs.name_snapshot(link, self.now));
        if outcome.is_err() {
            self.fs.delete(file)?;
        }
        outcome.map(drop)
    }
}
