// SPDX-License-Identifier: GPL-2.0

//! The superblock as it will be after an administrator's change.

use super::{descriptors, Features, Superblock};
use crate::format::{BlockNo, DataGeometry, BLOCK};
use crate::{Error, Result};

impl Superblock {
    /// This superblock, grown to `bytes` of persistent memory and a data device of `data_bytes`. If
    /// the persistent memory grows, the group descriptors move to the first of the new blocks.
    pub fn grown(&self, bytes: u64, data_bytes: Option<u64>) -> Result<Self> {
        self.features.check_known()?;
        let (mut grown, shrinks) = (self.clone(), Error::Invalid("a filesystem cannot shrink"));
        if let Some(bytes) = data_bytes {
            let old = self.data.ok_or(Error::Invalid("it has no data device"))?;
            let new = old.resized(bytes)?;
            if new.bytes() < old.bytes() {
                return Err(shrinks);
            }
            grown.data = Some(new);
        }
        if bytes < self.bytes() {
            return Err(shrinks);
        }
        grown.blocks = Self::new(bytes, self.uuid, self.name_seed, self.created)?.blocks;
        if grown.blocks == self.blocks {
            return Ok(grown.with_descriptors_at(BlockNo(self.descriptors.start)));
        }
        grown = grown.with_descriptors_at(BlockNo(self.blocks));
        (grown.descriptors.end <= grown.blocks)
            .then_some(grown)
            .ok_or(Error::NoSpace)
    }

    /// This superblock, with the group descriptors and any table of segments from block `first` on.
    #[must_use]
    pub fn with_descriptors_at(self, first: BlockNo) -> Self {
        Self {
            descriptors: descriptors(first, self.blocks, self.data),
            ..self
        }
    }

    /// This superblock, with no data device.
    #[must_use]
    pub fn without_data(mut self) -> Self {
        self.features.incompat &= !Features::DATA_DEVICES;
        (self.data, self.staging_blocks) = (None, 0);
        let first = BlockNo(self.descriptors.start);
        self.with_descriptors_at(first)
    }

    /// This superblock, with the data device of `geometry` and `serial` in place of any other.
    pub fn with_other_data(self, geometry: DataGeometry, serial: u32) -> Result<Self> {
        Ok(Self {
            data_serial: serial,
            ..self.without_data().with_data(geometry)?
        })
    }

    /// This superblock, with `bytes` reserved for root. They are rounded up to whole blocks.
    pub fn with_root_reserve(self, bytes: u64) -> Result<Self> {
        match u32::try_from(bytes.div_ceil(BLOCK)) {
            Ok(blocks) if blocks <= self.blocks / 2 => Ok(Self {
                root_reserve_blocks: blocks,
                ..self
            }),
            _ => Err(Error::Invalid(
                "at most half of the persistent memory can be reserved for root",
            )),
        }
    }

    /// This superblock, with another `uuid`. The checksums keep their seed.
    #[must_use]
    pub fn with_uuid(mut self, uuid: [u8; 16]) -> Self {
        self.uuid = uuid;
        self.features.incompat &= !Features::CHANGED_UUID;
        if uuid != self.first_uuid {
            self.features.incompat |= Features::CHANGED_UUID;
        }
        self
    }

    /// This superblock, with a quota table or without.
    #[must_use]
    pub fn with_quotas(mut self, has_quotas: bool) -> Self {
        self.features.read_only_compat &= !Features::QUOTAS;
        if has_quotas {
            self.features.read_only_compat |= Features::QUOTAS;
        }
        self
    }
}
