// SPDX-License-Identifier: GPL-2.0

//! Options of `mkfs.grainfs` that people know from mke2fs, mkfs.xfs and mkfs.btrfs.

use crate::size;
use grainfs_engine::format::BLOCK;

/// Options that ask for what `mkfs.grainfs` does anyway, so that existing scripts can pass them.
#[derive(clap::Args)]
pub(super) struct CustomaryOptions {
    /// The block size, which is always 4096
    #[arg(short = 'b', long = "block-size", alias = "sectorsize", value_name = "SIZE", value_parser = block_size)]
    _block_size: Option<u64>,
    /// Do not discard the device's blocks (the default)
    #[arg(short = 'K', long = "nodiscard")]
    _no_discard: bool,
    /// Print a summary of the new filesystem (the default)
    #[arg(short = 'v', long = "verbose")]
    _verbose: bool,
}

/// Reads mke2fs's `4096` or mkfs.xfs's `size=4096`, and refuses any other size.
fn block_size(text: &str) -> Result<u64, &'static str> {
    match size::parse(text.strip_prefix("size=").unwrap_or(text)) {
        Ok(BLOCK) => Ok(BLOCK),
        _ => Err("blocks have 4096 bytes, and are divided for small files; leave this option out"),
    }
}
