// SPDX-License-Identifier: GPL-2.0

//! What the space benchmark's two halves share: its workloads, and the form of its results.

use serde::{Deserialize, Serialize};

/// The files of each generated workload.
pub const FILES: usize = 2000;
/// The means of the normal distributions, and their deviations as parts of the mean.
pub const MEANS: [usize; 3] = [750, 1250, 1750];
pub const DEVIATIONS: [u32; 4] = [5, 10, 15, 20];
/// Sizes in the paper's first and second forms, in the third, and beyond.
pub const SIZES: [usize; 18] = [
    50, 100, 200, 400, 750, 1200, 1900, 2100, 3000, 4000, 4200, 6000, 10_000, 30_000, 62_000,
    150_000, 600_000, 4_000_000,
];
/// The files of the workload for traffic, and the counts of appends after which it is measured.
pub const TRAFFIC_FILES: usize = 500;
pub const MODIFICATIONS: [usize; 4] = [500, 1000, 2000, 4000];
/// The logs that grow in turn, and their final size.
pub const LOGS: u64 = 100;
pub const LOG_SIZE: u64 = 256 << 10;

/// What a set of files takes.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Stored {
    /// Their sizes.
    pub bytes: u64,
    /// Their space, with their inodes, directories and tables.
    pub taken: u64,
    /// The space of their data and file maps alone.
    pub data_only: u64,
}

impl Stored {
    pub fn utilization(self) -> f64 {
        100.0 * self.bytes as f64 / self.taken as f64
    }
}

/// The 64-byte pages that reached the device, or came from it.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Traffic {
    pub create: u64,
    pub read: u64,
    pub append: u64,
}

/// The copying of one way to grow logs.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Growth {
    pub logs: u64,
    pub shortest: u64,
    pub longest: u64,
    pub copied: u64,
    pub most_in_one_write: u64,
}

/// All that is measured of one filesystem.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Measured {
    pub linux: Stored,
    pub packets: Stored,
    /// By mean, and within that by deviation.
    pub normal: Vec<Stored>,
    pub by_size: Vec<Stored>,
    pub traffic: Traffic,
    /// For grainfs alone: the bytes copied after each count of `MODIFICATIONS`.
    pub moved: Vec<u64>,
    /// For grainfs alone.
    pub growth: Vec<Growth>,
}

/// The median cost of opening, reading and closing a small file, in nanoseconds of the guest.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct ColdRead {
    /// After the kernel has dropped its caches of pages, inodes and names.
    pub uncached: u64,
    /// As the first call after a mount.
    pub after_mount: u64,
    /// The CRC32C of all that was read.
    pub checksum: u32,
}
