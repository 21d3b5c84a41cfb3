// SPDX-License-Identifier: GPL-2.0

//! Runs all of the crash explorer's workloads, in shards that are not run again once they have
//! passed.

#![forbid(unsafe_code)]

use anyhow::anyhow;
use clap::{Parser, ValueEnum};
use grainfs_tests::crash::{Case, CrashCounters, Setting};
use grainfs_tests::vm::top;
use grainfs_tools::host::crc32c;
use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

/// Each has every 101st workload. That is a prime, so each has all kinds.
const SHARDS: usize = 101;

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Behind {
    Chip,
    Disk,
    Nothing,
    /// Any, with policies and transactions
    Policies,
    /// Any, with inline bytes and dictionaries
    Dense,
    /// Any, with clones, deduplication and snapshots
    Sharing,
}

impl Behind {
    fn cases(self) -> Box<dyn Iterator<Item = Case>> {
        match self {
            Self::Chip => Box::new(Case::with_chip()),
            Self::Disk => Box::new(Case::with_disk()),
            Self::Policies => Box::new(Case::with_policies()),
            Self::Dense => Box::new(Case::dense()),
            Self::Sharing => Box::new(Case::sharing()),
            Self::Nothing => Box::new(Case::all()),
        }
    }
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Mode {
    /// Durable on return, on memory that writes cache lines back
    Default,
    /// Durable on return, on a host's file that writes pages back
    Pages,
    /// With commit=, on memory that writes cache lines back
    Commit,
    /// With commit=, on a host's file
    CommitPages,
}

impl Mode {
    fn setting(self) -> Setting {
        Setting::ALL[self as usize]
    }
}

/// The workloads, their mode, and whether all of them have quotas.
type Kind = (Behind, Mode, bool);

#[derive(Parser)]
struct Options {
    /// Run only the first N shards
    #[arg(long, value_name = "N", default_value_t = SHARDS)]
    shards: usize,
    /// Run only the workloads with this behind the persistent memory
    #[arg(long, value_name = "DEVICE")]
    only: Option<Behind>,
    /// Run only in this mode
    #[arg(long, value_name = "MODE")]
    mode: Option<Mode>,
    /// Count quotas in every workload, and not only in three of seven
    #[arg(long)]
    quotas: bool,
    /// The number of threads [default: one for each CPU]
    #[arg(long, value_name = "N")]
    jobs: Option<std::num::NonZeroUsize>,
    /// Run only this workload, such as small,append-1,unlink or small+commit,unlink
    #[arg(long, value_name = "CASE")]
    replay: Option<String>,
}

fn run(case: &Case) -> anyhow::Result<CrashCounters> {
    case.run().map_err(|failure| anyhow!("{failure:?}"))
}

fn shard(
    number: usize,
    (behind, mode, has_quotas): Kind,
    folder: &Path,
) -> anyhow::Result<CrashCounters> {
    let record = folder.join(format!("{behind:?}-{mode:?}-{has_quotas}-{number}.json"));
    if let Some(counters) = fs::read(&record)
        .ok()
        .and_then(|text| serde_json::from_slice(&text).ok())
    {
        return Ok(counters);
    }
    let start = Instant::now();
    // Each mode starts with other shards, so that a short run of all modes tries more workloads.
    let first = (number + mode as usize * SHARDS / 4) % SHARDS;
    let cases = behind.cases().enumerate().skip(first).step_by(SHARDS);
    let setting = Setting {
        has_quotas,
        ..mode.setting()
    };
    let outcomes = cases.map(|(index, case)| run(&case.under(setting, index)));
    let counters: CrashCounters = outcomes.sum::<anyhow::Result<_>>()?;
    fs::write(record, serde_json::to_string(&counters)?)?;
    eprintln!(
        "{behind:?}, {mode:?}: shard {} of {SHARDS}: {} states in {} s",
        number + 1,
        counters.states,
        start.elapsed().as_secs()
    );
    Ok(counters)
}

fn shards(count: usize, kind: Kind, jobs: usize) -> anyhow::Result<CrashCounters> {
    // What another build has passed says nothing about this one.
    let build = crc32c(0, &fs::read(std::env::current_exe()?)?);
    let (folder, next) = (
        top().join(format!("target/crash/{build:08x}")),
        AtomicUsize::new(0),
    );
    fs::create_dir_all(&folder)?;
    let work = || {
        let numbers = std::iter::repeat_with(|| next.fetch_add(1, Relaxed))
            .take_while(|&number| number < count);
        let outcome: anyhow::Result<CrashCounters> =
            numbers.map(|number| shard(number, kind, &folder)).sum();
        outcome.inspect_err(|_| next.store(count, Relaxed))
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..jobs).map(|_| scope.spawn(work)).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().map_err(|_| anyhow!("a thread panicked"))?)
            .sum()
    })
}

/// The value that an option has, or else all that it can have.
fn chosen<T: ValueEnum>(option: &Option<T>) -> &[T] {
    option
        .as_ref()
        .map_or(T::value_variants(), std::slice::from_ref)
}

fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    let jobs = options
        .jobs
        .map_or_else(std::thread::available_parallelism, Ok)?;
    let in_mode = |&mode: &Mode| {
        let run = |&behind: &Behind| {
            shards(
                options.shards.min(SHARDS),
                (behind, mode, options.quotas),
                jobs.get(),
            )
        };
        let counters: CrashCounters = chosen(&options.only)
            .iter()
            .map(run)
            .sum::<anyhow::Result<_>>()?;
        println!("{mode:?}: {} crash states", counters.states);
        Ok(counters)
    };
    let CrashCounters {
        workloads: [one, two, three],
        refused,
        states,
        states_of_moves,
        states_of_flash,
    } = match &options.replay {
        Some(case) => run(&case.parse()?)?,
        None => chosen(&options.mode)
            .iter()
            .map(in_mode)
            .sum::<anyhow::Result<_>>()?,
    };
    println!("Workloads of one, two and three steps: {one}, {two} and {three}; the last step was refused in {refused}");
    println!("Crash states: {states}, of which {states_of_moves} in moves between the devices, and {states_of_flash} in steps that write to a faulty chip; none wrong");
    Ok(())
}
