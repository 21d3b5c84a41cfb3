// SPDX-License-Identifier: GPL-2.0

//! Runs a benchmark, and gives its tables and charts for `Documentation/`.
//!
//! A benchmark that boots VMs has a folder. Its module `guest` runs in the VM, and is compiled into
//! `grainfs-workload`. The rest runs on the host.

#![forbid(unsafe_code)]

mod chart;
mod flash;
mod fsck;
mod images;
mod jobs;
mod page;
mod space;
mod speed;
mod tier;

use clap::Parser;

#[derive(Parser)]
enum Benchmark {
    /// Space, traffic and copying, beside ext4, XFS, Btrfs, F2FS, EROFS and SquashFS
    Space {
        /// [default: all]
        parts: Vec<space::Part>,
        /// Measure nothing, and draw the part "plain" from the results of the last run
        #[arg(long, conflicts_with = "parts")]
        redraw: bool,
    },
    /// Speed beside ext4, XFS and tmpfs, scaling, mounts and wear
    Speed(speed::Options),
    /// A data device behind the persistent memory, beside other filesystems on that disk
    Tier {
        /// [default: all]
        parts: Vec<tier::Part>,
    },
    /// NAND flash behind the persistent memory, beside UBIFS and JFFS2
    Flash(flash::Options),
    /// The time and the memory of fsck, beside e2fsck
    Fsck,
    /// The time of grainfs fuse, beside fuse2fs, and of grainfs cat
    Images,
}

fn main() -> anyhow::Result<()> {
    match Benchmark::parse() {
        Benchmark::Space { parts, redraw } => space::run(&parts, redraw),
        Benchmark::Speed(options) => options.run(),
        Benchmark::Tier { parts } => tier::run(&parts),
        Benchmark::Flash(options) => options.run(),
        Benchmark::Fsck => fsck::run(),
        Benchmark::Images => images::run(),
    }
}
