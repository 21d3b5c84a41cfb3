// SPDX-License-Identifier: GPL-2.0

//! Runs a benchmark in VMs, and writes its tables and charts into `Documentation/`.

#![forbid(unsafe_code)]

mod chart;
mod page;
mod space;

use clap::Parser;

#[derive(Parser)]
enum Benchmark {
    /// Space, traffic and copying, beside ext4, XFS, Btrfs and F2FS
    Space {
        /// Measure nothing, and use the results of the last run
        #[arg(long)]
        redraw: bool,
    },
}

fn main() -> anyhow::Result<()> {
    match Benchmark::parse() {
        Benchmark::Space { redraw } => space::run(redraw),
    }
}
