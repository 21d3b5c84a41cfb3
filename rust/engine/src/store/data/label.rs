// SPDX-License-Identifier: GPL-2.0

//! Telling whether a data device is the right one, in the right state.
//!
//! A stamp raises the epoch: first in the label, and when that is durable, in the persistent memory.
//! So the label is at most one ahead. The mover stamps before and after each burst of writes, and a copy
//! of either device from before a burst then fits the other no more.

use super::disk::{Buffer, Disk};
use crate::format::{DataLabel, Epoch, View};
use crate::journal::Device;
use crate::platform::{DataDevice, Platform};
use crate::{Error, Mismatch, Refusal, Result};

fn refuse<T>(mismatch: Mismatch) -> Result<T> {
    Err(Error::Refused(Refusal::DataDevice(mismatch)))
}

/// Both copies of the label of `disk`, where they are intact.
pub fn read_labels<P: Platform>(disk: &P::DataDevice) -> Result<[Option<DataLabel>; 2]> {
    let (mut buffer, mut failed) = (Buffer::<P>::new(1)?, 0);
    let labels = DataLabel::PLACES.map(|place| {
        (place.plus(1).address() <= disk.size()).then_some(())?;
        disk.read(place.address(), &mut buffer).inspect_err(|_| failed += 1).ok()?;
        DataLabel::decode(&buffer, P::crc32c)
    });
    match labels {
        [None, None] if failed > 0 => Err(Error::DataIo),
        labels => Ok(labels),
    }
}

/// The newest epoch in the labels of `disk`, and whether it has both, if it belongs to `device`.
pub fn identify<P: Platform>(device: &Device<P>, disk: &P::DataDevice) -> Result<(Epoch, bool)> {
    let superblock = &device.volume().superblock;
    let Some(geometry) = superblock.data() else { return refuse(Mismatch::Unwanted) };
    let labels = read_labels::<P>(disk)?;
    let own = |label: &DataLabel| *label == DataLabel::new(superblock, label.epoch);
    let found = match labels.map(|label| label.filter(own).map(|label| label.epoch)) {
        [Some(one), Some(other)] => (if one.since(other) > 0 { one } else { other }, true),
        _ if labels.iter().flatten().any(|label| !own(label)) => return refuse(Mismatch::Foreign),
        [Some(epoch), None] | [None, Some(epoch)] => (epoch, false),
        [None, None] => return refuse(Mismatch::Unlabelled),
    };
    if disk.size() < geometry.bytes() {
        return refuse(Mismatch::Truncated { filesystem: geometry.bytes(), device: disk.size() });
    }
    Ok(found)
}

/// Fails unless `disk` is the data device of `device`, as that last left it. It writes nothing.
#[inline(never)]
pub fn check_pair<P: Platform>(device: &Device<P>, disk: &P::DataDevice) -> Result {
    let (epoch, has_both) = identify(device, disk)?;
    match epoch.since(Epoch::load(device)?) {
        0 | 1 => Ok(()),
        // The newer copy is damaged.
        -1 if !has_both => Ok(()),
        ..0 => refuse(Mismatch::Stale),
        _ => refuse(Mismatch::Ahead),
    }
}

impl<P: Platform> Disk<'_, P> {
    /// Makes `epoch` that of both devices.
    pub(super) fn stamp(&self, epoch: Epoch) -> Result {
        let (volume, mut buffer) = (self.device.volume(), Buffer::<P>::new(1)?);
        let label = DataLabel::new(&volume.superblock, epoch);
        buffer.iter_mut().zip(label.encode(P::crc32c)).for_each(|(to, from)| *to = from);
        self.write(label.place(), &buffer)?;
        self.flush()?;
        let mut writer = self.device.writer();
        writer.store_and_flush(Epoch::ADDRESS, &epoch.encode(volume))?;
        writer.fence()
    }
}
