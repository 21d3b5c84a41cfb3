// SPDX-License-Identifier: GPL-2.0

//! Reading a file.

use super::file_map::Mapping;
use super::write::STEP_BYTES;
use super::Objects;
use crate::format::{FileOffset, InodeNo};
use crate::platform::{Platform, Sink};
use crate::Result;
use core::ops::Range;

impl<P: Platform> Objects<P> {
    /// Gives `sink` up to `len` bytes from `offset`. Returns how many it took.
    pub(crate) fn read(
        &self,
        number: InodeNo,
        offset: FileOffset,
        len: usize,
        sink: &mut impl Sink<P::Medium>,
    ) -> Result<usize> {
        let end = offset.plus(len as u64);
        let mut position = offset;
        loop {
            match self.read_step(number, &mut position, end, sink) {
                Ok(true) => P::relax(),
                Err(error) if position == offset => return Err(error),
                // An error comes again when the caller asks for the rest.
                Ok(false) | Err(_) => return Ok(position.since(offset) as usize),
            }
        }
    }

    /// The first stretch of the file, from `offset` on, that one grain holds.
    pub(crate) fn next_data(
        &self,
        number: InodeNo,
        offset: FileOffset,
    ) -> Result<Option<Range<FileOffset>>> {
        self.with_shared(number, |object| {
            let map = object.map(self.store.device())?;
            let extent = match map.at(offset.min(object.end()))? {
                Mapping::Data(extent) => Some(extent),
                Mapping::Hole { until } => map.extent_at(until)?,
            };
            let range =
                extent.map(|extent| extent.offset.max(offset)..extent.end().min(object.end()));
            Ok(range.filter(|range| !range.is_empty()))
        })
    }

    /// Reads for one hold of the lock. Returns whether there is more to do.
    fn read_step(
        &self,
        number: InodeNo,
        position: &mut FileOffset,
        end: FileOffset,
        sink: &mut impl Sink<P::Medium>,
    ) -> Result<bool> {
        self.with_shared(number, |object| {
            let device = self.store.device();
            let map = object.map(device)?;
            let end = end.min(object.end());
            let pause = end.min(position.plus(STEP_BYTES));
            while *position < pause {
                let len_until = |until: FileOffset| until.min(pause).since(*position) as usize;
                let (len, taken) = match map.at(*position)? {
                    Mapping::Data(extent) => {
                        let len = len_until(extent.end());
                        (len, sink.copy_from(device.medium(), extent.address_of(*position), len)?)
                    }
                    Mapping::Hole { until } => (len_until(until), sink.zeros(len_until(until))),
                };
                *position = position.plus(taken as u64);
                if taken < len {
                    return Ok(false);
                }
            }
            Ok(*position < end)
        })
    }
}
