// SPDX-License-Identifier: GPL-2.0

//! Raising the epoch.
//!
//! A stamp raises the epoch: first in the label, and when that is durable, in the persistent
//! memory. So the label is at most one ahead. The mover stamps before and after each burst of
//! writes, and a copy of either device from before a burst then fits the other no more.

use super::Counted;
use crate::format::{DataLabel, Epoch, View};
use crate::platform::Platform;
use crate::store::data::Buffer;
use crate::Result;

impl<P: Platform> Counted<'_, P> {
    /// Writes `epoch` durably to the disk's label, and then to the persistent memory.
    pub(in crate::store::data) fn stamp(&self, epoch: Epoch) -> Result {
        let (volume, mut buffer) = (self.device.volume(), Buffer::<P>::new(1)?);
        let label = DataLabel::new(&volume.superblock, epoch);
        buffer
            .iter_mut()
            .zip(label.encode(P::crc32c))
            .for_each(|(to, from)| *to = from);
        self.write(label.place(), &buffer)?;
        self.flush()?;
        let mut writer = self.device.writer();
        writer.store_and_flush(Epoch::ADDRESS, &epoch.encode(volume))?;
        writer.fence()
    }
}
