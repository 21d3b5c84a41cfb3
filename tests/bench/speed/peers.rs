// SPDX-License-Identifier: GPL-2.0

//! grainfs beside ext4 and XFS, each as mkfs makes it and tuned for DAX, and beside tmpfs.

use crate::chart::{self, Frame, Kind, Series};
use crate::jobs;
use crate::page::{row, thousands, Page};
use anyhow::Result;
use grainfs_tests::measure::peers::{Peer, FOR_POLICIES, GRAINFS, RIVALS};
use grainfs_tests::measure::speed::Costs;
use grainfs_tests::vm::{top, Bench};
use std::num::NonZeroUsize;

/// The arguments of the guest's program for each set of workloads.
pub const CALLS: &str = "--kinds changes,lookups,transfers,faults";
pub const CHANGES: &str = "--only create --only append --only unlink";
pub const PROGRAMS: &str = "--kinds programs --operations 1000";

/// The part of the Linux source that is unpacked.
const TREE: &str = "include/linux";

/// Reads the programs and their libraries, so that the first filesystem is not charged for loading
/// them.
const WARM_UP: &str = "programs=$(command -v dbench fio fs_mark postmark sqlite3 tar)
    ldd $programs | grep -o '/[^ :]*' | sort -u | xargs cat /usr/share/dbench/client.txt > /dev/null";

/// Boots a VM with `options`, and runs `grainfs-workload` with `arguments` on each of `peers` in
/// turn.
pub fn run_in_guest(
    bench: &Bench,
    options: &str,
    arguments: &str,
    peers: &[Peer],
    rounds: usize,
) -> Result<Costs> {
    let names = peers
        .iter()
        .map(|peer| peer.name)
        .collect::<Vec<_>>()
        .join(",");
    eprintln!("==> Measuring {names}: {arguments}");
    bench.host(&format!(
        "tar -C \"$LINUX_SOURCE\" --sort=name -cf tree.tar {TREE}; truncate -s %1M tree.tar"
    ));
    let output = bench.guest(
        &format!("--disk tree.tar --timeout 14400 {options}"),
        &format!("{WARM_UP}\ngrainfs-workload {arguments} --peers '{names}' --rounds {rounds}"),
    );
    Ok(serde_json::from_str(&output)?)
}

/// Runs `workloads` on each of `peers` in turn, on persistent memory in a VM with `options`.
fn measure(options: &str, workloads: &str, peers: &[Peer], rounds: usize) -> Result<Costs> {
    let (options, arguments) = (format!("--pmem 1G {options}"), format!("speed {workloads}"));
    run_in_guest(&Bench::default(), &options, &arguments, peers, rounds)
}

/// Counts the instructions of `workloads`. Other work on the host does not change those, so each of
/// `peers` has a VM of its own, and `jobs` of them run at a time.
pub fn count_instructions(
    workloads: &str,
    peers: &[Peer],
    rounds: usize,
    jobs: NonZeroUsize,
) -> Result<Costs> {
    let all = jobs::each(jobs, peers, |&peer| {
        measure("--icount", workloads, &[peer], rounds)
    })?;
    Ok(all.into_iter().collect())
}

/// Counts the instructions of the workloads for policies, with C source as their contents.
pub fn count_policies(rounds: usize) -> Result<Costs> {
    let bench = Bench::default();
    bench.host("cat \"$LINUX_SOURCE\"/{kernel,mm}/*.c > text");
    let (options, arguments) = ("--pmem 1G --icount", "policies /share/text");
    run_in_guest(&bench, options, arguments, &FOR_POLICIES, rounds)
}

/// Times the applications. All `peers` take turns in one VM, so that a change in the host's speed
/// meets them alike.
pub fn time_programs(peers: &[Peer], rounds: usize) -> Result<Costs> {
    measure(
        "--cpus 1",
        &format!("{PROGRAMS} --clock wall"),
        peers,
        rounds,
    )
}

/// Writes the table `name`, with the costs in `unit` of their nanoseconds, and the best rival's in
/// bold.
pub fn table(name: &str, costs: &Costs, unit: f64, page: &mut Page) -> Result<()> {
    table_of_leads(name, costs, unit, &[GRAINFS], &RIVALS, page)
}

/// Writes a table as [`table`] does, with a column for the lead of each of `ours` over the best of
/// `rivals`.
pub fn table_of_leads(
    name: &str,
    costs: &Costs,
    unit: f64,
    ours: &[Peer],
    rivals: &[Peer],
    page: &mut Page,
) -> Result<()> {
    let subjects = costs.subjects();
    let mut heading = row("Workload", &subjects);
    heading.extend(ours.iter().map(|it| format!("Best peer ÷ {}", it.name)));
    let mut rows = vec![heading];
    for workload in costs.workloads(GRAINFS.name) {
        let best = costs.best_of(rivals, workload)?;
        let cell = |&subject: &&str| {
            let figure = thousands(costs.get(workload, subject)?.median() / unit);
            Ok(if subject == best.subject {
                format!("**{figure}**")
            } else {
                figure
            })
        };
        let mut cells = subjects.iter().map(cell).collect::<Result<Vec<_>>>()?;
        for subject in ours {
            cells.push(best.over(costs.get(workload, subject.name)?).to_string());
        }
        rows.push(row(workload, cells));
    }
    page.table(name, rows)
}

/// Draws the leads in the workloads that are `wanted`.
pub fn draw(name: &str, title: &str, costs: &Costs, wanted: impl Fn(&str) -> bool) -> Result<()> {
    let workloads: Vec<&str> = costs
        .workloads(GRAINFS.name)
        .filter(|it| wanted(it))
        .collect();
    let series = |peer: &Peer| {
        let leads = workloads
            .iter()
            .map(|workload| Ok(costs.lead(workload, peer.name)?.median));
        Ok(Series {
            name: peer.name.to_owned(),
            values: leads.collect::<Result<_>>()?,
        })
    };
    let all = [GRAINFS]
        .iter()
        .chain(&RIVALS)
        .map(series)
        .collect::<Result<Vec<_>>>()?;
    let labels = workloads
        .iter()
        .map(|it| it.trim_end_matches(", fsync").to_owned())
        .collect();
    let frame = Frame {
        title,
        x: "",
        y: "Times fewer instructions than the best peer",
        labels,
    };
    chart::draw(
        &top().join(format!("Documentation/charts/{name}.svg")),
        Kind::Bars,
        &frame,
        &all,
    )
}
