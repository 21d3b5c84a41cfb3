// SPDX-License-Identifier: GPL-2.0

//! Formatting, opening and mounting a filesystem on a simulated medium.

use super::{Engine, NOW};
use crate::simulated::platform::Steered;
use crate::simulated::{Bytes, DataDevice, Simulated};
use grainfs_engine::format::{
    ChipGeometry, ChipShape, DataGeometry, DiskGeometry, Label, Superblock,
};
use grainfs_engine::platform::{Chip, Platform};
use grainfs_engine::{Filesystem, FormatOptions, Recovered, Result};
use parking_lot::Mutex;

/// A new filesystem, which is the same each time.
pub fn format<P: Platform>(medium: P::Medium, bytes: u64) -> Filesystem<P> {
    format_pair(medium, bytes, None)
}

fn format_pair<P: Platform>(
    medium: P::Medium,
    bytes: u64,
    data: Option<(P::DataDevice, DataGeometry)>,
) -> Filesystem<P> {
    let label = Label::new(b"").unwrap();
    let options = FormatOptions {
        bytes,
        uuid: [7; 16],
        name_seed: [1, 2],
        label,
        now: NOW,
    };
    let fs = Filesystem::format_pair(medium, data, &options).unwrap();
    fs.publish().unwrap();
    fs
}

/// Opens `medium`, with the rest of it as its data device if it has one.
pub fn open<P: Platform<Medium = Simulated, DataDevice = DataDevice>>(
    medium: Simulated,
    writable: bool,
) -> Result<Filesystem<P>> {
    let superblock = Superblock::load(&medium, Superblock::PRIMARY, P::crc32c)?;
    let disk = superblock
        .data()
        .map(|_| medium.data_device(superblock.bytes()));
    Filesystem::open_with(medium, disk, superblock, writable)
}

impl Engine {
    pub fn new(bytes: u64) -> Self {
        Self::format(Simulated::new(bytes), bytes)
    }

    /// A filesystem of `bytes` with a data device of `data_bytes`.
    pub fn pair(bytes: u64, data_bytes: u64) -> Self {
        let (extent, threshold) = (DiskGeometry::EXTENT_BLOCKS, DiskGeometry::THRESHOLD);
        Self::with_geometry(
            bytes,
            DiskGeometry::new(data_bytes, extent, threshold).unwrap(),
        )
    }

    pub fn with_geometry(bytes: u64, geometry: DiskGeometry) -> Self {
        Self::with_data(
            Simulated::new(bytes + geometry.bytes()),
            bytes,
            DataGeometry::Disk(geometry),
        )
    }

    /// A filesystem of `bytes` with a chip of `shape` that has no fault.
    pub fn flash(bytes: u64, shape: ChipShape) -> Self {
        Self::on_chip(Simulated::with_chip(bytes, shape), bytes)
    }

    /// A filesystem of `bytes` with the chip of `medium`.
    pub fn on_chip(medium: Simulated, bytes: u64) -> Self {
        let geometry = ChipGeometry::new(medium.chip().shape()).unwrap();
        Self::with_data(medium, bytes, DataGeometry::Chip(geometry))
    }

    fn with_data(medium: Simulated, bytes: u64, geometry: DataGeometry) -> Self {
        Self::on(format_pair(
            medium.clone(),
            bytes,
            Some((medium.data_device(bytes), geometry)),
        ))
    }

    /// Opens a copy of `medium`, and leaves its orphans.
    pub fn peek(medium: &Simulated) -> Filesystem<Steered> {
        open(Simulated::holding(medium.bytes()), false).unwrap()
    }

    /// Opens a copy of `medium` read-only, as a subject that keeps its orphans.
    pub fn read_only(medium: &Simulated) -> Self {
        Self::on(Self::peek(medium))
    }

    /// Grows the filesystem on `medium`, which nothing may have mounted, to `bytes`.
    pub fn grow(medium: &Simulated, bytes: u64) {
        let mut filesystem = open::<Steered>(medium.clone(), true).unwrap();
        filesystem.grow(bytes, None).unwrap();
    }

    /// Mounts `medium`, and finishes its orphans.
    pub fn mount(medium: Simulated) -> Self {
        Self::try_mount(medium).unwrap()
    }
}

impl<P: Platform<Medium = Simulated, DataDevice = DataDevice>> Engine<P> {
    pub fn format(medium: Simulated, bytes: u64) -> Self {
        Self::on(format(medium, bytes))
    }

    pub fn on(fs: Filesystem<P>) -> Self {
        Self {
            medium: fs.store().device().medium().clone(),
            fs,
            now: NOW,
            open: Mutex::default(),
        }
    }

    pub fn try_mount(medium: Simulated) -> Result<Self> {
        let engine = Self::on(open(medium, true)?);
        engine.finish_orphans().map(|()| engine)
    }

    /// The medium as an unmount leaves it, with no record to replay.
    pub fn image(&self) -> Bytes {
        self.fs.checkpoint().unwrap();
        self.medium.bytes()
    }

    pub fn finish_orphans(&self) -> Result {
        loop {
            match self.fs.recover_orphan()? {
                Recovered::Nothing => return Ok(()),
                Recovered::Orphan => {}
                Recovered::Unpacked { file, .. } => _ = self.fs.pack_tail(file)?,
            }
        }
    }
}
