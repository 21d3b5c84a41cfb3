// SPDX-License-Identifier: GPL-2.0

//! The options that describe a NAND chip which this machine does not have.

use crate::size::{self, human};
use anyhow::ensure;
use grainfs_engine::format::{ChipGeometry, ChipShape};

/// The sizes from a chip's data sheet.
#[derive(clap::Args)]
pub(super) struct ChipOptions {
    /// The data device is a NAND chip with pages of this size, without their spare bytes
    #[arg(long, value_name = "SIZE", value_parser = size::parse, requires_all = ["erase_block_size", "datadev_size"], alias = "min-io-size")]
    page_size: Option<u64>,
    /// The size of that chip's erase blocks
    #[arg(long, value_name = "SIZE", value_parser = size::parse, requires = "page_size", aliases = ["erase-size", "peb-size"])]
    erase_block_size: Option<u64>,
}

impl ChipOptions {
    /// The geometry of a chip of `bytes`, if the options describe one.
    pub(super) fn geometry(&self, bytes: Option<u64>) -> anyhow::Result<Option<ChipGeometry>> {
        let (Some(page), Some(segment), Some(bytes)) =
            (self.page_size, self.erase_block_size, bytes)
        else {
            return Ok(None);
        };
        let narrow = |number: u64| number.try_into().unwrap_or(u32::MAX);
        let geometry = ChipGeometry::new(ChipShape {
            page: narrow(page),
            segment: narrow(segment),
            segments: narrow(bytes / segment.max(1)),
        })?;
        ensure!(
            geometry.bytes() == bytes,
            "{} is not a whole number of erase blocks of {}",
            human(bytes),
            human(segment)
        );
        Ok(Some(geometry))
    }
}
