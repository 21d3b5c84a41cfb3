// SPDX-License-Identifier: GPL-2.0

//! Requests to the disk, and its labels.

use crate::format::{DataBlockNo, DataLabel, Epoch};
use crate::journal::Device;
use crate::platform::{Disk, Platform};
use crate::store::data::{checked, Buffer};
use crate::{Counter, Error, Result};
use core::ops::Range;

/// Both copies of the label of `disk`, which has `size`, where they are intact.
pub(in crate::store::data) fn read_labels<P: Platform>(
    disk: &dyn Disk,
    size: u64,
) -> Result<[Option<DataLabel>; 2]> {
    let (mut buffer, mut failed) = (Buffer::<P>::new(1)?, 0);
    let labels = DataLabel::PLACES.map(|place| {
        (place.plus(1).address() <= size).then_some(())?;
        disk.read(place.address(), &mut buffer)
            .inspect_err(|_| failed += 1)
            .ok()?;
        DataLabel::decode(&buffer, P::crc32c)
    });
    match labels {
        [None, None] if failed > 0 => Err(Error::DataIo),
        labels => Ok(labels),
    }
}

/// Writes `label` to `disk`, and that of the epoch before to the other place. Without a label, it
/// writes zeros to both places. Each copy is durable before the other is touched.
pub(in crate::store::data) fn write_labels<P: Platform>(
    disk: &dyn Disk,
    label: Option<DataLabel>,
) -> Result {
    let mut buffer = Buffer::<P>::new(1)?;
    for place in DataLabel::PLACES {
        if let Some(mut label) = label {
            if label.place() != place {
                label.epoch = Epoch(label.epoch.0.wrapping_sub(1));
            }
            let bytes = label.encode(P::crc32c);
            buffer
                .iter_mut()
                .zip(bytes)
                .for_each(|(to, from)| *to = from);
        }
        disk.write(place.address(), &buffer)?;
        disk.flush()?;
    }
    Ok(())
}

/// The disk, whose requests are counted with the work of `device`.
pub(in crate::store::data) struct Counted<'a, P: Platform> {
    pub(in crate::store::data) disk: &'a dyn Disk,
    pub(in crate::store::data) device: &'a Device<P>,
}

impl<P: Platform> Counted<'_, P> {
    pub(super) fn read(&self, first: DataBlockNo, buffer: &mut [u8]) -> Result {
        let bytes = buffer.len() as u64;
        self.device
            .counters()
            .add([(Counter::DataReads, 1), (Counter::DataBytesRead, bytes)]);
        checked(self.device, self.disk.read(first.address(), buffer))
    }

    pub(super) fn write(&self, first: DataBlockNo, bytes: &[u8]) -> Result {
        let len = bytes.len() as u64;
        self.device
            .counters()
            .add([(Counter::DataWrites, 1), (Counter::DataBytesWritten, len)]);
        checked(self.device, self.disk.write(first.address(), bytes))
    }

    #[track_caller]
    pub(super) fn flush(&self) -> Result {
        self.device.counters().add([(Counter::DataFlushes, 1)]);
        checked(self.device, self.disk.flush())
    }

    pub(super) fn discard(&self, blocks: Range<DataBlockNo>) -> Result {
        checked(
            self.device,
            self.disk
                .discard(blocks.start.address()..blocks.end.address()),
        )
    }
}
