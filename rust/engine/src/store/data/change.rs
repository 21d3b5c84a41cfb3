// SPDX-License-Identifier: GPL-2.0

//! Adding, replacing and removing the data device of a store that is open.
//!
//! Each data device is labelled with a serial number of its own, and the superblock names the one
//! that counts. So one replacement of the superblock commits any of these changes, and a device
//! from before the change, or from a change that was not completed, is told from the right one.

use super::label::{self, check_fit};
use super::new_device::NewDataDevice;
use super::replacement::Replacement;
use super::{DataStore, NO_DATA_DEVICE};
use crate::format::{
    ChipGeometry, DataCounters, DataGeometry, DataLabel, DataTable, DeviceChange, DiskGeometry,
    Epoch, Root, Segment, SegmentNo, SegmentState, Stage, StatusWord, Superblock, View,
};
use crate::platform::{Access, Chip, DataDevice, Mutex, Platform};
use crate::store::Store;
use crate::{Error, Mismatch, Refusal, Result};
use core::sync::atomic::Ordering::Relaxed;

/// The epoch of a disk that has just been labelled.
const FIRST_EPOCH: Epoch = Epoch(1);

/// A device that is no longer the data device, or will not become it.
pub struct FormerDataDevice<P: Platform> {
    device: P::DataDevice,
    geometry: DataGeometry,
}

impl<P: Platform> FormerDataDevice<P> {
    /// Erases the labels, so that no tool takes the device for a part of a filesystem. A device
    /// that keeps them is still refused by a mount.
    pub fn erase_labels(self) -> Result {
        label::erase::<P>(&self.device, self.geometry)
    }
}

/// The number of segments in the log of `geometry` that are marked as bad on `chip`.
fn count_bad(chip: &dyn Chip, geometry: ChipGeometry) -> Result<u32> {
    geometry.log().try_fold(0, |bad, no| {
        Ok(bad + u32::from(chip.is_bad(geometry.address(SegmentNo(no)))?))
    })
}

/// Fails unless `device` can be written, and can hold `bytes` of contents with `geometry`.
fn check_capacity(device: &impl DataDevice, geometry: DataGeometry, bytes: u64) -> Result {
    check_fit(device, geometry)?;
    if !device.is_writable() {
        let refusal = Refusal::DataDevice(Mismatch::WriteProtected);
        return Err(Error::Refused(refusal));
    }
    match (device.access(), geometry) {
        (Access::Chip(chip), DataGeometry::Chip(geometry))
            if geometry.capacity(count_bad(chip, geometry)?) < bytes.max(1) =>
        {
            Err(ChipGeometry::TOO_MANY_BAD)
        }
        _ => Ok(()),
    }
}

impl<P: Platform> DataStore<P> {
    /// Whether the device is being removed, so that contents should stay away from it.
    #[inline(always)]
    pub fn is_leaving(&self) -> bool {
        self.is_leaving.load(Relaxed)
    }

    /// Makes `device` the data device, and returns the one that was.
    pub(in crate::store) fn exchange_device(
        &mut self,
        device: Option<P::DataDevice>,
    ) -> Option<P::DataDevice> {
        core::mem::replace(&mut self.device, device)
    }

    /// Takes the device of the `old` store, and its replacement.
    pub(in crate::store) fn take_over(&mut self, old: &mut Self) {
        core::mem::swap(&mut self.device, &mut old.device);
        core::mem::swap(&mut self.replacement, &mut old.replacement);
    }
}

impl<P: Platform> Store<P> {
    /// The change of the data device that has begun, and has been neither completed nor cancelled.
    pub fn device_change(&self) -> Option<DeviceChange> {
        let (device, superblock) = (self.device(), &self.device().volume().superblock);
        superblock.data()?;
        // A crash can leave the word of a change that has been completed.
        DeviceChange::numbered(StatusWord::DeviceChange.load(device)).filter(|&change| {
            change == DeviceChange::Removal
                || StatusWord::LastSerial.load(device) != superblock.data_serial
        })
    }

    fn record_change(&self, change: Option<DeviceChange>) -> Result {
        let number = change.map_or(0, |change| change as u32);
        self.device().set_word(StatusWord::DeviceChange, number)?;
        if let Some(data) = self.data() {
            let is_leaving = change == Some(DeviceChange::Removal);
            data.is_leaving.store(is_leaving, Relaxed);
        }
        Ok(())
    }

    /// Ends any change, and takes a serial number that no device has had.
    fn take_serial(&self) -> Result<u32> {
        let (device, superblock) = (self.device(), &self.device().volume().superblock);
        let last = StatusWord::LastSerial
            .load(device)
            .max(superblock.data_serial);
        let serial = last.checked_add(1).ok_or(Error::OutOfRange)?;
        self.record_change(None)?;
        device.set_word(StatusWord::Copied, 0)?;
        device.set_word(StatusWord::LastSerial, serial)?;
        Ok(serial)
    }

    fn label_with(&self, serial: u32, epoch: Epoch) -> DataLabel {
        DataLabel {
            serial,
            ..DataLabel::new(&self.device().volume().superblock, epoch)
        }
    }

    /// Labels `device` for [`Self::add_data_device`], once it has been found to be fit.
    #[inline(never)]
    pub(crate) fn label_data_device(&self, device: P::DataDevice) -> Result<NewDataDevice<P>> {
        self.journal().check_writable()?;
        if self.data().is_some() {
            return Err(Error::Exists);
        }
        let geometry = match device.access() {
            Access::Chip(chip) => DataGeometry::Chip(ChipGeometry::new(chip.shape())?),
            Access::Disk(_) => DataGeometry::Disk(DiskGeometry::new(
                device.size(),
                DiskGeometry::EXTENT_BLOCKS,
                DiskGeometry::THRESHOLD,
            )?),
        };
        check_capacity(&device, geometry, 0)?;
        self.stored_superblock().with_data(geometry)?;
        let serial = self.take_serial()?;
        let geometry = label::write::<P>(&device, geometry, self.label_with(serial, FIRST_EPOCH))?;
        Ok(NewDataDevice {
            device,
            geometry,
            serial,
        })
    }

    /// The superblock with `new` as its data device.
    pub(crate) fn superblock_with(&self, new: &NewDataDevice<P>) -> Result<Superblock> {
        (self.stored_superblock()).with_other_data(new.geometry, new.serial)
    }

    /// Makes `new` the data device of a store that has none.
    #[inline(never)]
    pub(crate) fn add_data_device(&mut self, new: NewDataDevice<P>) -> Result {
        if self.data().is_some() {
            return Err(Error::Exists);
        }
        let (mut draft, mut counters) = (
            self.draft(self.superblock_with(&new)?)?,
            DataCounters::default(),
        );
        if let (Access::Chip(chip), DataGeometry::Chip(geometry)) =
            (new.device.access(), new.geometry)
        {
            for no in geometry.log().map(SegmentNo) {
                if chip.is_bad(geometry.address(no))? {
                    Segment::new(SegmentState::Bad).save(&mut draft, no)?;
                    counters.bad += 1;
                }
            }
        }
        DataTable::format(&mut draft, &Root::EMPTY, counters)?;
        draft.stage(Epoch::ADDRESS, &FIRST_EPOCH.encode(draft.volume()))?;
        self.switch(draft.into_superblock())?;
        let data = self.data.first_mut().ok_or(NO_DATA_DEVICE)?;
        data.exchange_device(Some(new.device));
        Ok(())
    }

    /// Begins to copy the contents to `device`, or goes on if that has been begun before. No batch
    /// may be written meanwhile.
    #[inline(never)]
    pub(crate) fn begin_replacement(&self, device: P::DataDevice) -> Result {
        self.journal().check_writable()?;
        let data = self.data().ok_or(NO_DATA_DEVICE)?;
        let mut replacement = data.replacement.lock();
        if replacement.is_some() || data.is_leaving() {
            return Err(Error::Busy);
        }
        check_capacity(&device, data.geometry, data.counters().taken())?;
        let last = StatusWord::LastSerial.load(self.device());
        let goes_on = self.device_change() == Some(DeviceChange::Replacement)
            && label::has::<P>(&device, data.geometry, self.label_with(last, FIRST_EPOCH));
        let serial = if goes_on { last } else { self.take_serial()? };
        let label = self.label_with(serial, FIRST_EPOCH);
        let new = NewDataDevice {
            geometry: label::write::<P>(&device, data.geometry, label)?,
            device,
            serial,
        };
        let copy = Replacement::new(new, StatusWord::Copied.load(self.device()))?;
        self.record_change(Some(DeviceChange::Replacement))?;
        *replacement = Some(copy);
        Ok(())
    }

    /// Whether `test` holds for the device that the contents are being copied to.
    pub fn is_copying_to(&self, test: impl FnOnce(&P::DataDevice) -> bool) -> bool {
        self.data().is_some_and(|data| {
            let replacement = data.replacement.lock();
            replacement.as_ref().is_some_and(|it| test(&it.new.device))
        })
    }

    /// Makes the replacement the data device, with all of its size if there is room to record that.
    /// All contents must have been copied.
    #[inline(never)]
    pub(crate) fn complete_replacement(&mut self) -> Result<Option<FormerDataDevice<P>>> {
        let data = self.data().ok_or(NO_DATA_DEVICE)?;
        let (guard, geometry) = (data.replacement.lock(), data.geometry);
        let replacement = guard.as_ref().ok_or(NO_DATA_DEVICE)?;
        let new = &replacement.new;
        match self.log() {
            Some(log) => log.renew_records(replacement)?,
            None => {
                let label = self.label_with(new.serial, Epoch::load(self.device())?);
                label::write::<P>(&new.device, new.geometry, label)?;
            }
        }
        let same_size = self.superblock_with(new)?;
        let whole = same_size.grown(same_size.bytes(), Some(new.device.size()));
        let draft = (whole.and_then(|it| self.draft(it))).or_else(|_| self.draft(same_size))?;
        let next = draft.into_superblock();
        drop(guard);

        self.switch(next)?;
        let data = self.data.first_mut().ok_or(NO_DATA_DEVICE)?;
        let new = data.replacement.lock().take().map(|it| it.new.device);
        let device = data.exchange_device(new);
        self.record_change(None)?;
        Ok(device.map(|device| FormerDataDevice { device, geometry }))
    }

    /// Records that the data device is to be removed.
    pub(crate) fn begin_removal(&self) -> Result {
        self.journal().check_writable()?;
        match self.device_change() {
            Some(DeviceChange::Replacement) => Err(Error::Busy),
            _ => self.record_change(Some(DeviceChange::Removal)),
        }
    }

    /// Gives up the data device, which must hold nothing.
    #[inline(never)]
    pub(crate) fn complete_removal(&mut self) -> Result<Option<FormerDataDevice<P>>> {
        let data = self.data().ok_or(NO_DATA_DEVICE)?;
        if data.counters().taken() > 0 {
            return Err(Error::Busy);
        }
        let geometry = data.geometry;
        let draft = self.draft(self.stored_superblock().without_data())?;
        let device = self.switch(draft.into_superblock())?;
        Ok(device.map(|device| FormerDataDevice { device, geometry }))
    }

    /// Gives up any change of the data device, and returns the device that was to replace it. No
    /// batch may be written meanwhile.
    #[inline(never)]
    pub(crate) fn cancel_device_change(&self) -> Result<Option<FormerDataDevice<P>>> {
        self.journal().check_writable()?;
        let Some(change) = self.device_change() else {
            return Ok(None);
        };
        self.record_change(None)?;
        let replacement = self.data().and_then(|data| data.replacement.lock().take());
        if let Some(log) = self.log().filter(|_| change == DeviceChange::Replacement) {
            log.reinstate_segments()?;
        }
        Ok(replacement.map(|it| FormerDataDevice {
            device: it.new.device,
            geometry: it.new.geometry,
        }))
    }
}
