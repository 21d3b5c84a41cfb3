// SPDX-License-Identifier: GPL-2.0

//! Options of `mkfs.grainfs` that people know from mke2fs, mkfs.xfs and mkfs.btrfs.

use crate::{host, size};
use grainfs_engine::format::BLOCK;
use uuid::{Builder, NoContext, Timestamp, Uuid};

/// What `-U` asks for.
#[derive(Clone, Copy)]
pub(super) enum UuidChoice {
    Random,
    /// A UUID of version 1, which holds the present time.
    Time,
    Fixed(Uuid),
}

impl UuidChoice {
    pub(super) fn parse(text: &str) -> Result<Self, &'static str> {
        match text.trim().to_ascii_lowercase().as_str() {
            "random" | "generate" => Ok(Self::Random),
            "time" => Ok(Self::Time),
            "clear" | "null" | "nil" => Ok(Self::Fixed(Uuid::nil())),
            text => Uuid::try_parse(text).map(Self::Fixed).map_err(|_| {
                "give a UUID such as 01234567-89ab-cdef-0123-456789abcdef, or random, time or clear"
            }),
        }
    }

    /// Whether every run gives the same UUID.
    pub(super) fn is_fixed(self) -> bool {
        matches!(self, Self::Fixed(_))
    }

    pub(super) fn choose(self) -> Uuid {
        match self {
            Self::Random => Uuid::new_v4(),
            Self::Time => time_based_uuid(),
            Self::Fixed(uuid) => uuid,
        }
    }
}

fn time_based_uuid() -> Uuid {
    let now = host::now();
    let seconds = now.seconds().try_into().unwrap_or(0);
    let (ticks, _) = Timestamp::from_unix(NoContext, seconds, now.nanoseconds()).to_gregorian();
    let [high, low, a, b, c, d, e, f, ..] = Uuid::new_v4().into_bytes();
    // The multicast bit marks a node number that is random, and is no network card's address.
    let node = [a | 1, b, c, d, e, f];
    Builder::from_gregorian_timestamp(ticks, u16::from_be_bytes([high, low]), &node).into_uuid()
}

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
