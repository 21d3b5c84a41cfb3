// SPDX-License-Identifier: GPL-2.0

//! Labelling a data device, and telling whether one is the right one, in the right state.
//!
//! Only a disk has epochs. A chip is not swapped for an older copy by accident, and the checksums
//! of its contents would tell.

use super::extents::{self, Counted};
use super::log;
use super::new_device::on_replacement;
use crate::format::{DataGeometry, DataLabel, DeviceChange, Epoch, StatusWord, Superblock, View};
use crate::journal::Device;
use crate::platform::{Access, DataDevice, Platform};
use crate::{Error, Mismatch, Refusal, Result};

fn refuse<T>(mismatch: Mismatch) -> Result<T> {
    Err(Error::Refused(Refusal::DataDevice(mismatch)))
}

fn check_kind(data: &impl DataDevice, geometry: DataGeometry) -> Result {
    let sizes = |shape: crate::format::ChipShape| (shape.page, shape.segment);
    match (data.access(), geometry) {
        (Access::Disk(_), DataGeometry::Disk(_)) => Ok(()),
        (Access::Chip(chip), DataGeometry::Chip(its))
            if sizes(chip.shape()) == sizes(its.shape()) =>
        {
            Ok(())
        }
        _ => refuse(Mismatch::OtherKind),
    }
}

/// Fails unless `data` is of the kind of `geometry`, and large enough.
pub fn check_fit(data: &impl DataDevice, geometry: DataGeometry) -> Result {
    check_kind(data, geometry)?;
    match (geometry.bytes(), data.size()) {
        (filesystem, device) if device < filesystem => {
            refuse(Mismatch::Truncated { filesystem, device })
        }
        _ => Ok(()),
    }
}

/// Both copies of the label of `data`, where they are intact.
fn read<P: Platform>(
    data: &P::DataDevice,
    geometry: DataGeometry,
) -> Result<[Option<DataLabel>; 2]> {
    match (data.access(), geometry) {
        (Access::Chip(chip), DataGeometry::Chip(geometry)) => log::read_labels::<P>(chip, geometry),
        (Access::Disk(disk), _) => extents::read_labels::<P>(disk, data.size()),
        _ => Ok([None; 2]),
    }
}

/// Whether `data`, whose labels can lie anywhere that `geometry` allows, has `label` at any epoch.
pub(super) fn has<P: Platform>(
    data: &P::DataDevice,
    geometry: DataGeometry,
    label: DataLabel,
) -> bool {
    let widest = match geometry {
        DataGeometry::Chip(chip) => DataGeometry::Chip(chip.starting_last()),
        disk => disk,
    };
    let is_it = |found: DataLabel| {
        found
            == DataLabel {
                epoch: found.epoch,
                ..label
            }
    };
    read::<P>(data, widest).is_ok_and(|labels| labels.into_iter().flatten().any(is_it))
}

/// Writes both copies of `label` to `data`, which is not the data device yet. Returns `geometry`,
/// with the log of a chip after the labels.
pub(super) fn write<P: Platform>(
    data: &P::DataDevice,
    geometry: DataGeometry,
    label: DataLabel,
) -> Result<DataGeometry> {
    on_replacement(match (data.access(), geometry) {
        (Access::Chip(chip), DataGeometry::Chip(geometry)) => {
            let label = DataLabel {
                epoch: Epoch(0),
                ..label
            };
            log::place_labels::<P>(chip, geometry, label).and_then(|placed| {
                let first = placed.log().start.max(geometry.log().start);
                geometry.starting_at(first).map(DataGeometry::Chip)
            })
        }
        (Access::Disk(disk), _) => extents::write_labels::<P>(disk, Some(label)).map(|()| geometry),
        _ => refuse(Mismatch::OtherKind),
    })
}

/// Erases both labels of `data`.
pub(super) fn erase<P: Platform>(data: &P::DataDevice, geometry: DataGeometry) -> Result {
    match (data.access(), geometry) {
        (Access::Chip(chip), DataGeometry::Chip(geometry)) => log::erase_labels(chip, geometry),
        (Access::Disk(disk), _) => extents::write_labels::<P>(disk, None),
        _ => refuse(Mismatch::OtherKind),
    }
}

/// The newest epoch in the labels of `data`, and whether both are intact. Fails unless `data`
/// belongs to `device`.
pub fn identify<P: Platform>(device: &Device<P>, data: &P::DataDevice) -> Result<(Epoch, bool)> {
    let superblock = &device.volume().superblock;
    let Some(geometry) = superblock.data() else {
        return refuse(Mismatch::Unwanted);
    };
    check_kind(data, geometry)?;
    let labels = read::<P>(data, geometry)?;
    let own = |label: &DataLabel| *label == DataLabel::new(superblock, label.epoch);
    let mismatch = labels
        .iter()
        .flatten()
        .find(|it| !own(it))
        .map(|label| match label {
            _ if !label.is_for(superblock) => Mismatch::Foreign,
            _ if label.serial < superblock.data_serial => Mismatch::Former,
            _ => Mismatch::Unfinished,
        });
    mismatch.map_or(Ok(()), refuse)?;
    let found = match labels.map(|label| label.map(|label| label.epoch)) {
        [Some(one), Some(other)] => (if one.since(other) > 0 { one } else { other }, true),
        [Some(epoch), None] | [None, Some(epoch)] => (epoch, false),
        [None, None] => return refuse(Mismatch::Unlabelled),
    };
    check_fit(data, geometry).map(|()| found)
}

/// If `data` is the disk of a replacement that has not been completed, the number of its first rows
/// that are up to date. Otherwise 0.
pub fn copied_rows<P: Platform>(device: &Device<P>, data: &P::DataDevice) -> u32 {
    let superblock = &device.volume().superblock;
    let label = DataLabel {
        serial: StatusWord::LastSerial.load(device),
        ..DataLabel::new(superblock, Epoch(0))
    };
    let change = DeviceChange::numbered(StatusWord::DeviceChange.load(device));
    match (superblock.data(), change) {
        (Some(disk @ DataGeometry::Disk(_)), Some(DeviceChange::Replacement))
            if has::<P>(data, disk, label) =>
        {
            StatusWord::Copied.load(device)
        }
        _ => 0,
    }
}

/// Fails unless `data` is the data device of `device`, at a matching epoch. Writes nothing.
#[inline(never)]
pub fn check_pair<P: Platform>(device: &Device<P>, data: &P::DataDevice) -> Result {
    let (epoch, has_both) = identify(device, data)?;
    if let Access::Chip(_) = data.access() {
        return Ok(());
    }
    match epoch.since(Epoch::load(device)?) {
        0 | 1 => Ok(()),
        // The newer copy is damaged.
        -1 if !has_both => Ok(()),
        ..0 => refuse(Mismatch::Stale),
        _ => refuse(Mismatch::Ahead),
    }
}

/// Labels `data` if it is a chip, which erases its first blocks, and records in the new
/// `superblock` where the log starts after the labels and any bad blocks.
pub fn claim<P: Platform>(data: &P::DataDevice, superblock: Superblock) -> Result<Superblock> {
    let (Access::Chip(chip), Some(geometry)) = (data.access(), superblock.chip()) else {
        return Ok(superblock);
    };
    let label = DataLabel::new(&superblock, Epoch(0));
    superblock.with_data(DataGeometry::Chip(log::place_labels::<P>(
        chip, geometry, label,
    )?))
}

/// Writes both labels of `data` anew for `device`. On a disk, they get epochs after `last`.
pub fn label_afresh<P: Platform>(device: &Device<P>, data: &P::DataDevice, last: Epoch) -> Result {
    let superblock = &device.volume().superblock;
    match (data.access(), superblock.chip()) {
        (Access::Disk(disk), None) => {
            let disk = Counted { disk, device };
            disk.stamp(last.next())
                .and_then(|()| disk.stamp(last.next().next()))
        }
        (Access::Chip(chip), Some(geometry)) => {
            log::repair_labels::<P>(chip, geometry, DataLabel::new(superblock, Epoch(0)))
        }
        _ => refuse(Mismatch::OtherKind),
    }
}
