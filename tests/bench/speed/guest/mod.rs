// SPDX-License-Identifier: GPL-2.0

//! The guest's half of the speed benchmark. Each workload verifies what it has done.

pub mod cliffs;
mod clock;
mod contents;
mod mail;
pub mod mount;
mod names;
pub mod policies;
mod programs;
pub mod virtio;

pub use clock::Clock;

use anyhow::{ensure, Context, Result};
use contents::Touch;
use grainfs_tests::measure::peers::{self, Peer};
use grainfs_tests::measure::speed::Costs;
use std::path::Path;

/// What a workload starts from, and how it is run.
#[derive(Clone, Copy, clap::Args)]
pub struct Setting {
    #[arg(long, default_value = "busy")]
    clock: Clock,
    /// How many are timed
    #[arg(long, default_value_t = 2000)]
    operations: usize,
    /// The entries that the directory has before
    #[arg(long, default_value_t = 0)]
    entries: usize,
    /// The size of the large file
    #[arg(long, default_value_t = 16 << 20)]
    file_bytes: usize,
    /// Whether each change is followed by `fsync`.
    #[arg(skip)]
    sync: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Kind {
    /// Run with and without fsync
    Changes,
    Lookups,
    Transfers,
    Faults,
    Programs,
}

type Workload = fn(&Setting) -> Result<f64>;

const WORKLOADS: [(Kind, &str, Workload); 30] = [
    (Kind::Changes, "create 750 B", names::create),
    (Kind::Changes, "append 100 B", contents::append::<100>),
    (Kind::Changes, "append 4 KiB", contents::append::<4096>),
    (Kind::Changes, "rename", names::rename),
    (Kind::Changes, "unlink", names::unlink),
    (Kind::Changes, "mkdir", names::mkdir),
    (Kind::Lookups, "open and read 750 B", names::open_and_read),
    (Kind::Lookups, "stat", names::stat),
    (Kind::Lookups, "stat, uncached", names::uncached_stat),
    (Kind::Lookups, "readdir", names::readdir),
    (Kind::Lookups, "read 4 KiB", contents::random_read),
    (Kind::Lookups, "overwrite 4 KiB", contents::random_overwrite),
    (Kind::Transfers, "stream read 1 MiB", contents::stream_read),
    (
        Kind::Transfers,
        "stream write 1 MiB",
        contents::stream_write,
    ),
    (
        Kind::Transfers,
        "stream overwrite 1 MiB",
        contents::stream_overwrite,
    ),
    (Kind::Faults, "load fault", |it| {
        contents::faults(it, Touch::Load, false)
    }),
    (Kind::Faults, "store fault", |it| {
        contents::faults(it, Touch::Store, false)
    }),
    (Kind::Faults, "store fault in a hole", |it| {
        contents::faults(it, Touch::StoreToHole, false)
    }),
    (Kind::Faults, "load, huge pages", |it| {
        contents::faults(it, Touch::Load, true)
    }),
    (Kind::Faults, "store, huge pages", |it| {
        contents::faults(it, Touch::Store, true)
    }),
    (Kind::Faults, "load, huge pages, copied file", |it| {
        contents::faults(it, Touch::LoadFromCopied, true)
    }),
    (Kind::Faults, "load, huge pages, grown file", |it| {
        contents::faults(it, Touch::LoadFromGrown, true)
    }),
    (Kind::Programs, "mail server", mail::serve),
    (Kind::Programs, "fs_mark", programs::fs_mark),
    (Kind::Programs, "SQLite, rollback", |it| {
        programs::sqlite(it, "delete")
    }),
    (Kind::Programs, "SQLite, WAL", |it| {
        programs::sqlite(it, "wal")
    }),
    (Kind::Programs, "Postmark", programs::postmark),
    (Kind::Programs, "unpack", programs::unpack),
    (Kind::Programs, "dbench", programs::dbench),
    (Kind::Programs, "fio", programs::fio),
];

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    setting: Setting,
    #[arg(long, default_value_t = 1)]
    rounds: usize,
    /// Run only these kinds of workload
    #[arg(long, value_delimiter = ',')]
    kinds: Vec<Kind>,
    /// Run only the workloads whose names start like one of these
    #[arg(long)]
    only: Vec<String>,
    /// Leave out the changes with fsync
    #[arg(long)]
    no_fsync: bool,
    /// Format /dev/pmem0 as each of these, in each round [default: all]
    #[arg(long, value_delimiter = ',', value_parser = Peer::named)]
    peers: Vec<Peer>,
    /// Format nothing: use what is on /mnt, and call it this
    #[arg(long, conflicts_with = "peers")]
    mounted: Option<String>,
}

impl Options {
    fn workloads(&self) -> impl Iterator<Item = (String, Setting, Workload)> + '_ {
        let kinds = WORKLOADS
            .into_iter()
            .filter(|it| self.kinds.is_empty() || self.kinds.contains(&it.0));
        let all = kinds.flat_map(|(kind, name, workload)| {
            let durable = (
                format!("{name}, fsync"),
                Setting {
                    sync: true,
                    ..self.setting
                },
                workload,
            );
            [(name.to_owned(), self.setting, workload)]
                .into_iter()
                .chain((kind == Kind::Changes && !self.no_fsync).then_some(durable))
        });
        all.filter(|(name, ..)| {
            self.only.is_empty() || self.only.iter().any(|it| name.starts_with(it))
        })
    }

    /// Runs each workload once on `/mnt`, in a directory that goes again.
    fn round(&self, subject: &str, costs: &mut Costs) -> Result<()> {
        let directory = Path::new("/mnt/workload");
        for (name, setting, workload) in self.workloads() {
            std::fs::create_dir(directory)?;
            std::env::set_current_dir(directory)?;
            names::crowd(setting.entries)?;
            rustix::fs::sync();
            let cost = workload(&setting).with_context(|| format!("{name} on {subject}"))?;
            ensure!(cost.is_normal(), "{name} on {subject} cost {cost}");
            costs.add(&name, subject, cost);
            std::env::set_current_dir("/")?;
            std::fs::remove_dir_all(directory)?;
        }
        Ok(())
    }

    pub fn run(&self) -> Result<Costs> {
        let mut costs = Costs::default();
        for _ in 0..self.rounds {
            if let Some(subject) = &self.mounted {
                self.round(subject, &mut costs)?;
                continue;
            }
            for peer in if self.peers.is_empty() {
                &peers::FOR_SPEED[..]
            } else {
                &self.peers
            } {
                peer.format();
                self.round(peer.name, &mut costs)?;
            }
        }
        Ok(costs)
    }
}
