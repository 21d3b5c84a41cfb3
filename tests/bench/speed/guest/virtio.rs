// SPDX-License-Identifier: GPL-2.0

//! The workloads for a virtio-pmem device. One run of each gives its wall time and its host
//! flushes.

use super::{contents, mail, programs, Clock, Setting, Workload};
use anyhow::{Context, Result};
use grainfs_tests::measure::peers::{Peer, GRAINFS};
use grainfs_tests::measure::speed::{Costs, HOST_FLUSHES};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

/// The directory of the workloads on the unpacked tree.
const TREE: &str = "tree";

/// Each workload with its directory. Unpacking can take thousands of host flushes, so the first
/// three share one tree, and must stay in this order.
const WORKLOADS: [(&str, &str, Workload); 7] = [
    ("unpack", TREE, programs::unpack),
    ("read, access times due", TREE, programs::read_unpacked),
    ("delete", TREE, programs::delete_unpacked),
    ("append 100 B, fsync", "append", contents::append::<100>),
    (
        "overwrite 4 KiB, fsync",
        "overwrite",
        contents::random_overwrite,
    ),
    (
        "8 threads append, fsync",
        "threads",
        contents::append_in_threads::<8, 100>,
    ),
    ("mail server", "mail", mail::serve),
];

/// The host flushes of the work that was timed last.
static FLUSHES: AtomicU64 = AtomicU64::new(0);

#[derive(clap::Args)]
pub struct Options {
    /// How many are timed, in the workloads with fsync
    #[arg(long, default_value_t = 100)]
    operations: usize,
    #[arg(long, default_value_t = 1)]
    rounds: usize,
    /// Format /dev/pmem0 as each of these, in each round
    #[arg(long, required = true, value_delimiter = ',', value_parser = Peer::named)]
    peers: Vec<Peer>,
}

impl Options {
    /// Runs the workloads on a new filesystem of `peer`.
    fn round(&self, peer: &Peer, is_first: bool, costs: &mut Costs) -> Result<()> {
        let setting = Setting {
            clock: Clock::WallAndFlushes(&FLUSHES),
            operations: self.operations,
            entries: 0,
            file_bytes: 1 << 20,
            sync: true,
        };
        peer.format();
        for (name, directory, workload) in WORKLOADS {
            // With a host flush for each call, the tree takes longer than all other workloads
            // together, and the number of its flushes repeats.
            if directory == TREE && peer.name == GRAINFS.name && !is_first {
                continue;
            }
            let directory = Path::new("/mnt").join(directory);
            std::fs::create_dir_all(&directory)?;
            std::env::set_current_dir(&directory)?;
            rustix::fs::sync();
            let cost = workload(&setting).with_context(|| format!("{name} on {}", peer.name))?;
            let flushes = FLUSHES.load(Ordering::Relaxed);
            costs.add(name, peer.name, cost);
            costs.add(&format!("{name}{HOST_FLUSHES}"), peer.name, flushes as f64);
        }
        Ok(std::env::set_current_dir("/")?)
    }

    pub fn run(&self) -> Result<Costs> {
        let mut costs = Costs::default();
        for round in 0..self.rounds {
            for peer in &self.peers {
                self.round(peer, round == 0, &mut costs)?;
            }
        }
        Ok(costs)
    }
}
