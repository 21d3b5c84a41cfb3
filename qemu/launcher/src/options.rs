// SPDX-License-Identifier: GPL-2.0

//! The command line.

use anyhow::Context;
use grainfs_tools::size;
use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

/// Boot a VM with grainfs loaded and its tools on PATH, and run COMMAND in it as root
///
/// COMMAND's input, output and exit status are this program's own. A kernel warning, oops or hang
/// gives status 125, and a time-out 124; either shows the kernel's log.
#[derive(clap::Parser)]
#[command(
    name = "qemu/run",
    bin_name = "qemu/run",
    after_help = "Example:\n  qemu/run --pmem 64M -- sh -c 'mkfs.grainfs /dev/pmem0 && mount -t grainfs /dev/pmem0 /mnt && df /mnt'"
)]
pub struct Options {
    /// Add the next /dev/pmemN. A FILE keeps its bytes; either must be a multiple of 2 MiB
    #[arg(long, value_name = "SIZE|FILE")]
    pub pmem: Vec<Backing>,
    /// Add the next /dev/pmemN after those, as virtio-pmem: a flush is an fsync on the host
    #[arg(long, value_name = "SIZE|FILE")]
    pub virtio_pmem: Vec<Backing>,
    /// Add the next /dev/disk/by-id/virtio-dataN
    #[arg(long, value_name = "SIZE|FILE")]
    pub disk: Vec<Backing>,
    /// Let each of those disks take this many requests in a second
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub disk_requests: Option<u32>,
    /// Likewise, this many bytes
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    pub disk_bytes: Option<u64>,
    /// Add 128 MiB of simulated NAND as /dev/mtd0
    #[arg(long)]
    pub nand: bool,
    /// Show DIR, writable, as /share
    #[arg(long, value_name = "DIR")]
    pub share: Option<PathBuf>,
    /// The number of CPUs [default: 2, or 1 with --icount]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    pub cpus: Option<u8>,
    /// Make each guest instruction take one nanosecond of guest time
    #[arg(long)]
    pub icount: bool,
    /// Record the stores, flushes and fences of one CPU to the first --pmem in FILE
    #[arg(long, value_name = "FILE", conflicts_with = "cpus")]
    pub trace: Option<PathBuf>,
    /// Stop the VM after this long, times GRAINFS_TIME_FACTOR if that is set
    #[arg(long, value_name = "SECONDS")]
    pub timeout: Option<u64>,
    /// The command [default: a shell]
    #[arg(last = true)]
    pub command: Vec<OsString>,
}

impl Options {
    /// How long the VM may run.
    pub fn time_limit(&self) -> anyhow::Result<Option<Duration>> {
        self.timeout.map(scaled).transpose()
    }
}

/// Returns a time limit of `seconds`, multiplied by `GRAINFS_TIME_FACTOR` if that is set.
pub fn scaled(seconds: u64) -> anyhow::Result<Duration> {
    let factor = std::env::var("GRAINFS_TIME_FACTOR").map_or(Ok(1), |text| text.parse());
    let factor: u32 = factor.context("GRAINFS_TIME_FACTOR is not a whole number")?;
    Ok(Duration::from_secs(seconds).saturating_mul(factor))
}

/// What holds the bytes of a device.
#[derive(Clone)]
pub enum Backing {
    /// This many bytes of zeros, which are discarded after the run.
    Size(u64),
    File(PathBuf),
}

impl From<OsString> for Backing {
    /// A file with a name like a size is written `./64M`.
    fn from(text: OsString) -> Self {
        match text.to_str().map(size::parse) {
            Some(Ok(bytes)) => Self::Size(bytes),
            _ => Self::File(text.into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_help_that_needs_no_build_is_the_launchers_own() {
        let help = super::Options::command().render_long_help().to_string();
        assert!(
            help == include_str!("../help.txt"),
            "help.txt should read:\n{help}"
        );
    }
}
