// SPDX-License-Identifier: GPL-2.0

//! Space on a device behind the persistent memory: the [`extents`] store on a disk, or the [`log`]
//! store on a chip.
//!
//! The device holds file contents and a label. All that says where things are lies in the
//! persistent memory, in an allocation table and its counters.

mod buffer;
mod change;
pub mod extents;
mod label;
pub mod log;
mod new_device;
mod replacement;
mod staged_counters;

pub use buffer::Buffer;
pub use change::FormerDataDevice;
pub use label::{check_fit, check_pair, claim, copied_rows, identify, label_afresh};
pub use new_device::NewDataDevice;
pub(crate) use new_device::REPLACEMENT_FAILED;
pub(crate) use replacement::Copying;
pub(super) use staged_counters::StagedCounters;

use super::tree::{Tree, Visit};
use super::Store;
use crate::format::{DataCounters, DeviceChange, StatusWord, View, BLOCK};
use crate::format::{DataGeometry, DataTable, Epoch, Grain, InodeNo, Root, Schema, Summaries};
use crate::journal::Device;
use crate::platform::{Access, DataDevice, LockClass, Mutex, Platform};
use crate::{Counter, Error, Refusal, Result, Structure};
use core::sync::atomic::AtomicBool;
use extents::{ExtentStore, Windows};
use log::{LogStore, Reader};
use replacement::Replacement;

/// The error for asking a filesystem for a data device, or a kind of one, that it does not have.
pub const NO_DATA_DEVICE: Error = Error::Invalid("the filesystem has no such data device");

/// How full a data device is, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DataSpace {
    /// The bytes that the device can hold.
    pub total: u64,
    /// The bytes that have been moved to the device.
    pub used: u64,
    /// The bytes that are reserved for preallocated ranges of files.
    pub promised: u64,
    /// The bytes that are neither used nor reserved.
    pub free: u64,
}

/// What each store keeps in memory for its readers.
enum Cache<P: Platform> {
    Disk(Windows<P>),
    Chip(Reader<P>),
}

/// The space of a data device.
pub struct DataStore<P: Platform> {
    geometry: DataGeometry,
    /// The data device. A tool that needs no contents can do without it.
    device: Option<P::DataDevice>,
    pub(super) staged_counters: P::Mutex<StagedCounters>,
    cache: Cache<P>,
    /// The device that the contents are being copied to, if it has been given since the mount.
    replacement: P::Mutex<Option<Replacement<P>>>,
    is_leaving: AtomicBool,
}

/// Counts a failure of the data device in the counters of `device`, and turns it into
/// [`Error::DataIo`], which tells it from a failure of the medium.
fn checked<P: Platform, T>(device: &Device<P>, outcome: Result<T>) -> Result<T> {
    match outcome {
        Ok(_) | Err(Error::NoMemory | Error::Interrupted) => outcome,
        Err(_) => {
            device.counters().add([(Counter::DataErrors, 1)]);
            Err(Error::DataIo)
        }
    }
}

impl<P: Platform> DataStore<P> {
    /// Makes `data` the empty data device of `device`.
    pub(super) fn format(device: &mut Device<P>, data: &P::DataDevice) -> Result {
        let bad = match (data.access(), device.volume().superblock.chip()) {
            (Access::Chip(chip), Some(geometry)) => log::format(device, chip, geometry)?,
            _ => 0,
        };
        DataTable::format(
            device,
            &Root::EMPTY,
            DataCounters {
                bad,
                ..DataCounters::default()
            },
        )?;
        label_afresh(device, data, Epoch(0))
    }

    /// Opens the store of `device`, which has been recovered.
    #[inline(never)]
    pub(super) fn open(
        device: &Device<P>,
        geometry: DataGeometry,
        data: Option<P::DataDevice>,
    ) -> Result<Self> {
        let sum = DataCounters::load_sum(device)?;
        Structure::DataTable
            .require(sum.is_possible(geometry), "more blocks are used than exist")?;
        let staged_counters = Mutex::new(
            StagedCounters {
                committed: sum,
                staged: sum,
            },
            LockClass::DataTable,
        )?;
        let cache = match geometry {
            DataGeometry::Disk(_) => Cache::Disk(Windows::new()?),
            DataGeometry::Chip(chip) => Cache::Chip(Reader::new(chip)?),
        };
        Ok(Self {
            geometry,
            device: data,
            staged_counters,
            cache,
            replacement: Mutex::new(None, LockClass::DeviceChange)?,
            is_leaving: (StatusWord::DeviceChange.load(device) == DeviceChange::Removal as u32)
                .into(),
        })
    }

    /// How the device is divided.
    pub fn geometry(&self) -> DataGeometry {
        self.geometry
    }

    /// The device, if it was given.
    pub fn device(&self) -> Option<&P::DataDevice> {
        self.device.as_ref()
    }

    /// Fails if `geometry` needs more of the device than it has, or than it is known to have.
    pub(crate) fn check_fit(&self, geometry: DataGeometry) -> Result {
        match &self.device {
            Some(device) => check_fit(device, geometry),
            None if geometry == self.geometry => Ok(()),
            None => Err(Error::Refused(Refusal::DataDeviceMissing)),
        }
    }

    /// Whether the device is there and can be written.
    pub fn is_writable(&self) -> bool {
        self.device.as_ref().is_some_and(DataDevice::is_writable)
    }

    /// The committed counters of the data device.
    pub fn counters(&self) -> DataCounters {
        self.staged_counters.lock().committed
    }

    /// The whole blocks that are neither used nor reserved.
    pub fn available(&self) -> u64 {
        self.counters().available(self.geometry) / BLOCK
    }

    /// How full it is.
    pub fn space(&self) -> DataSpace {
        let counters @ DataCounters { used, promised, .. } = self.counters();
        let free = counters.available(self.geometry);
        DataSpace {
            total: counters.taken() + free,
            used,
            promised,
            free,
        }
    }

    /// Calls `visit` with each node of the allocation table whose first leaf is the leaf for `key`.
    /// Returns the key of the next leaf.
    pub fn space_map(
        &self,
        device: &Device<P>,
        key: u64,
        visit: impl FnMut(Grain) -> Result,
    ) -> Result<Option<u64>> {
        let _table = self.staged_counters.lock();
        match self.geometry {
            DataGeometry::Disk(_) => report_leaf::<DataTable>(device, key, visit),
            DataGeometry::Chip(_) => report_leaf::<Summaries>(device, key, visit),
        }
    }
}

fn report_leaf<S: Schema>(
    view: &impl View,
    key: u64,
    mut visit: impl FnMut(Grain) -> Result,
) -> Result<Option<u64>> {
    let root = DataTable::load_root::<S>(view)?;
    Tree::<S>::new(&root, InodeNo::DATA_TABLE).walk_leaf(view, key, |met| match met {
        Visit::Node(grain) => visit(grain),
        Visit::Item(_) => Ok(()),
    })
}

impl<P: Platform> Store<P> {
    /// The space on its data device, if that is a disk.
    pub fn extents(&self) -> Option<ExtentStore<'_, P>> {
        let data = self.data()?;
        let (DataGeometry::Disk(geometry), Cache::Disk(windows)) = (data.geometry, &data.cache)
        else {
            return None;
        };
        Some(ExtentStore {
            geometry,
            data,
            device: self.device(),
            store: self,
            windows,
        })
    }

    /// The space on its data device, if that is a chip.
    pub fn log(&self) -> Option<LogStore<'_, P>> {
        let data = self.data()?;
        let (DataGeometry::Chip(geometry), Cache::Chip(reader)) = (data.geometry, &data.cache)
        else {
            return None;
        };
        Some(LogStore {
            geometry,
            data,
            store: self,
            reader,
        })
    }
}
