// SPDX-License-Identifier: GPL-2.0

//! Runs xfstests in two VMs at a time, on grainfs and on ext4 with DAX, and compares the outcomes.

#![forbid(unsafe_code)]

mod batch;
mod outcome;

use anyhow::{ensure, Context};
use batch::{Worker, PAIR};
use clap::Parser;
use grainfs_tests::vm::{top, Bench};
use outcome::{Outcome, Outcomes, Status};
use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::time::Duration;

/// The most tests for one boot.
const BATCH: usize = 20;
const FILESYSTEMS: [&str; 2] = ["grainfs", "ext4"];
/// The peer for reflinks, which ext4 lacks.
const XFS: &str = "xfs";
/// The name under which the guest's script mounts grainfs with `commit=5`.
const COMMIT: &str = "grainfs-commit";

/// Run xfstests in the VM. Outcomes are kept in target/xfstests, and a test that has one is not run
/// again
#[derive(Parser)]
struct Options {
    /// A built xfstests tree
    #[arg(long)]
    tree: PathBuf,
    /// The filesystems. With xfs among them, grainfs is compared with that and not with ext4
    #[arg(long, value_delimiter = ',', default_values = FILESYSTEMS, value_parser = [FILESYSTEMS[0], FILESYSTEMS[1], XFS])]
    on: Vec<String>,
    /// Run grainfs with a data device and an eager mover, and compare it with grainfs alone
    #[arg(long, conflicts_with = "on")]
    pair: bool,
    /// Run grainfs with commit=5, and compare it with grainfs in its default mode
    #[arg(long, conflicts_with_all = ["on", "pair"])]
    commit: bool,
    /// Leave these tests or groups out
    #[arg(long, value_delimiter = ',')]
    except: Vec<String>,
    /// Run the second filesystem only where the first has not passed
    #[arg(long)]
    lazy: bool,
    /// Forget the outcomes of these kinds first
    #[arg(long, value_delimiter = ',')]
    again: Vec<Status>,
    /// The seconds that a test may take
    #[arg(long, default_value_t = 180)]
    limit: u64,
    /// The CPUs of each VM
    #[arg(long, default_value_t = 1)]
    cpus: u8,
    /// Tests such as generic/001, and groups such as quick or generic/quick
    #[arg(required = true)]
    tests: Vec<String>,
}

/// The tests that `names` stand for.
fn select(tree: &Path, names: &[String]) -> anyhow::Result<BTreeSet<String>> {
    let mut tests = BTreeSet::new();
    for name in names {
        let (folder, wanted) = name.split_once('/').unwrap_or(("generic", name));
        let path = tree.join("tests").join(folder).join("group.list");
        let list = std::fs::read_to_string(&path)
            .with_context(|| format!("{}: is xfstests built?", path.display()))?;
        let lines = list
            .lines()
            .filter(|line| !line.starts_with('#'))
            .map(str::split_whitespace);
        let found = lines
            .filter(|words| words.clone().any(|word| word == wanted))
            .filter_map(|mut words| words.next());
        let found: Vec<String> = found.map(|number| format!("{folder}/{number}")).collect();
        ensure!(!found.is_empty(), "{name} is neither a test nor a group");
        tests.extend(found);
    }
    Ok(tests)
}

fn outcomes(filesystem: &str) -> Outcomes {
    Outcomes(top().join("target/xfstests").join(filesystem))
}

fn run(options: &Options, filesystem: &str, tests: &[String]) -> anyhow::Result<()> {
    let (bench, outcomes) = (Bench::default(), outcomes(filesystem));
    std::fs::create_dir_all(&outcomes.0)?;
    for script in ["guest", "glue", "pair"] {
        std::fs::copy(
            top().join("tests/xfstests").join(script),
            outcomes.0.join(script),
        )?;
    }
    let mut tar = Command::new("tar");
    tar.args([
        "-c",
        "--exclude=.git",
        "--exclude=*.o",
        "--exclude=./results",
        "--exclude=./local.config",
        "-f",
    ]);
    ensure!(
        tar.arg(bench.path("0"))
            .arg("-C")
            .arg(&options.tree)
            .arg(".")
            .status()?
            .success(),
        "tar failed"
    );
    // A VM locks its disks.
    bench.host("cp 0 1.tar; mv 0 0.tar");

    let batches = Mutex::new(tests.chunks(tests.len().div_ceil(2).min(BATCH)));
    let work = |index: usize| -> anyhow::Result<()> {
        let (archive, limit) = (format!("{index}.tar"), Duration::from_secs(options.limit));
        let worker = Worker {
            bench: &bench,
            archive,
            cpus: options.cpus,
            limit,
        };
        for mut batch in std::iter::from_fn(|| batches.lock().next()) {
            while !batch.is_empty() {
                batch = worker.run(filesystem, batch, &outcomes)?;
            }
        }
        Ok(())
    };
    std::thread::scope(|scope| {
        let workers = [0, 1].map(|index| scope.spawn(move || work(index)));
        workers
            .into_iter()
            .try_for_each(|worker| worker.join().expect("a worker has panicked"))
    })
}

/// Prints each test that the first of the `compared` has not passed, and the counts. Returns
/// whether none has failed on the one that is `judged`.
fn report(tests: &BTreeSet<String>, compared: [&str; 2], judged: &str) -> bool {
    let (mut counts, mut clean) = (BTreeMap::<Option<Status>, [usize; 2]>::new(), true);
    let [first, second] = compared;
    println!("{:14}{first:70}{second}", "");
    for test in tests {
        let both = compared.map(|filesystem| outcomes(filesystem).get(test));
        let statuses = both
            .each_ref()
            .map(|outcome| outcome.as_ref().map(|outcome| outcome.status));
        for (index, status) in statuses.into_iter().enumerate() {
            counts.entry(status).or_default()[index] += 1;
            clean &= compared[index] != judged || status <= Some(Status::NotRun);
        }
        if statuses[0] != Some(Status::Passed) || statuses[1] > Some(Status::Passed) {
            let [ours, theirs] = both
                .each_ref()
                .map(|outcome| outcome.as_ref().map_or("-".to_owned(), Outcome::summary));
            println!("{test:14}{ours:69} {theirs}");
        }
    }
    println!("\n{:14}{first:>14}{second:>14}", "");
    for (status, [ours, theirs]) in counts {
        println!(
            "{:14}{ours:>14}{theirs:>14}",
            status.map_or("Not tried".to_owned(), |status| format!("{status:?}"))
        );
    }
    clean
}

fn main() -> anyhow::Result<ExitCode> {
    let mut options = Options::parse();
    let compared = match (options.pair, options.commit) {
        (true, _) => [PAIR, FILESYSTEMS[0]],
        (_, true) => [COMMIT, FILESYSTEMS[0]],
        _ if options.on.iter().any(|it| it == XFS) => [FILESYSTEMS[0], XFS],
        _ => FILESYSTEMS,
    };
    if options.pair || options.commit {
        options.on = compared.map(str::to_owned).into();
    }
    let tests = &select(&options.tree, &options.tests)? - &select(&options.tree, &options.except)?;
    for filesystem in &options.on {
        let passed = |test: &str| {
            outcomes(compared[0])
                .get(test)
                .is_some_and(|it| it.status == Status::Passed)
        };
        let is_due = |test: &&String| {
            let needless = options.lazy && filesystem != compared[0] && passed(test);
            !needless
                && outcomes(filesystem)
                    .get(test)
                    .is_none_or(|it| options.again.contains(&it.status))
        };
        let due: Vec<String> = tests.iter().filter(is_due).cloned().collect();
        if !due.is_empty() {
            run(&options, filesystem, &due)?;
        }
    }
    Ok(if report(&tests, compared, &options.on[0]) {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}
