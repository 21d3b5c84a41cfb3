// SPDX-License-Identifier: GPL-2.0

//! Cutting the power while a filesystem grows, or gains, changes or loses its data device.
//!
//! One medium holds the persistent memory and, behind it, two **bays** for data devices. So one
//! image has the state of all three, and a flush of one device does nothing for another.

use crate::engine::{format, small_pages, Engine, MIB, REGULAR};
use crate::model::operation::{pattern, Subject};
use crate::model::snapshot::Snapshot;
use crate::simulated::platform::{set_cpu, Steered};
use crate::simulated::{Bytes, DataDevice, Effort, Memory, Nand, Simulated};
use fastrand::Rng;
use grainfs_engine::format::Superblock;
use grainfs_engine::{DeviceChange, Error, Filesystem, FormerDataDevice, Result};
use grainfs_tools::host::crc32c;
use std::collections::HashSet;

/// The size that a filesystem starts with.
pub const SMALL: u64 = 4 * MIB;
/// The size of the persistent memory.
pub const LARGE: u64 = 6 * MIB;
const BAY_BYTES: u64 = 8 * MIB;

/// The kind of the two data devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bays {
    Disks,
    Chips,
}

impl Bays {
    /// Where `bay` starts. The device in the second bay is the larger one.
    pub fn start(bay: u64) -> u64 {
        LARGE + bay * BAY_BYTES
    }

    pub fn chip(medium: &Simulated, bay: u64) -> Nand {
        medium.chip_at(Self::start(bay), small_pages(160 + 32 * bay as u32))
    }

    pub fn device(self, medium: &Simulated, bay: u64) -> DataDevice {
        match self {
            Self::Disks => medium.disk(Self::start(bay)..Self::start(bay) + (6 + 2 * bay) * MIB),
            Self::Chips => DataDevice::Chip(Self::chip(medium, bay)),
        }
    }

    /// A new filesystem without a data device.
    pub fn format(self, memory: Memory) -> Engine {
        set_cpu(0);
        let medium = Simulated::new(Self::start(2)).of_kind(memory);
        if self == Self::Chips {
            (0..2).for_each(|bay| Self::chip(&medium, bay).fill_with_old_contents());
        }
        Engine::on(format(medium, SMALL))
    }

    /// Mounts `image`. If it has a data device, exactly one bay must pass for that, and is returned.
    pub fn mount(self, image: Bytes) -> (Engine, Option<u64>) {
        let medium = Simulated::holding(image);
        let open = |bay: Option<u64>, is_writable| {
            let device = bay.map(|bay| self.device(&medium, bay));
            Filesystem::<Steered>::open_pair(medium.clone(), device, is_writable)
        };
        let superblock = Superblock::load(&medium, Superblock::PRIMARY, crc32c).unwrap();
        let bay = superblock.data().map(|_| {
            let fitting = Vec::from_iter((0..2).filter(|&bay| open(Some(bay), false).is_ok()));
            assert_eq!(fitting.len(), 1, "the bays that a mount accepts");
            fitting[0]
        });
        let engine = Engine::on(open(bay, true).unwrap());
        engine.finish_orphans().unwrap();
        (engine, bay)
    }

    pub fn add(self, engine: &mut Engine, bay: u64) -> Result {
        let new = (engine.fs).label_data_device(self.device(&engine.medium, bay))?;
        engine.fs.add_data_device(new)?;
        engine.fs.start_mover()
    }

    pub fn begin_replacement(self, engine: &Engine, bay: u64) -> Result {
        (engine.fs).begin_replacement(self.device(&engine.medium, bay))
    }

    /// Checks what a cut has left, and lets any change go on to its end.
    fn judge(self, image: Bytes, expected: &Snapshot) {
        let (mut engine, bay) = self.mount(image);
        engine.assert_clean();
        assert_eq!(engine.snapshot().difference(expected), None);
        if let Some(change) = engine.fs.device_change() {
            let other = 1 - bay.unwrap();
            if change == DeviceChange::Replacement {
                self.begin_replacement(&engine, other).unwrap();
            }
            finish(&mut engine).unwrap();
            let (next, its_bay) = self.mount(engine.medium.bytes());
            let is_replaced = change == DeviceChange::Replacement;
            assert_eq!(its_bay, is_replaced.then_some(other));
            engine = next;
        }
        // A block that is wrongly free would be written over.
        let file = engine.create("after", &REGULAR).unwrap();
        assert_eq!(engine.write(file, 0, &pattern(1, 40_000)), Ok(40_000));
        if engine.fs.data_space().is_some() {
            engine.drain().unwrap();
        }
        engine.remove("after").unwrap();
        engine.assert_clean();
        assert_eq!(engine.snapshot().difference(expected), None);
    }

    /// Runs `action`, which must change no file, and judges a cut at each of its fences and after
    /// it. Returns the number of different images.
    pub fn explore(
        self,
        engine: &mut Engine,
        effort: Effort,
        action: impl FnOnce(&mut Engine),
    ) -> usize {
        let expected = engine.snapshot();
        engine.fs.sync_all().unwrap();
        engine.medium.take_moments();
        action(engine);
        let (fences, returned) = engine.medium.take_moments();
        let base = fences.first().unwrap_or(&returned).durable();
        let (mut seen, mut rng) = (HashSet::new(), Rng::with_seed(1));
        for moment in fences.iter().chain([&returned]) {
            moment.for_each_image(effort, &mut rng, |image| {
                if seen.insert(image.fingerprint(base)) {
                    self.judge(image, &expected);
                }
            });
        }
        let (after, _) = self.mount(returned.durable().clone());
        assert_eq!(
            after.fs.superblock(),
            engine.fs.superblock(),
            "it has returned"
        );
        assert_eq!(after.fs.device_change(), engine.fs.device_change());
        seen.len()
    }
}

/// Takes the change of the data device to its end, and erases the labels of the device that goes.
pub fn finish(engine: &mut Engine) -> Result {
    loop {
        while !engine.fs.device_change_step()? {}
        match engine.fs.complete_device_change() {
            Err(Error::Busy) => {}
            former => return former?.map_or(Ok(()), FormerDataDevice::erase_labels),
        }
    }
}
