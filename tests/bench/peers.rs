// SPDX-License-Identifier: GPL-2.0

//! grainfs beside ext4, XFS and tmpfs, in one boot.

use crate::chart::{self, Frame, Kind, Series};
use crate::page::{row, thousands, Page};
use anyhow::Result;
use grainfs_tests::speed::{Costs, Ratio};
use grainfs_tests::vm::{top, Bench};

const OURS: &str = "grainfs";
const RIVALS: [&str; 2] = ["ext4", "XFS"];
const CALLS: &str = "changes,lookups,transfers,faults";
/// The part of the Linux source that is unpacked.
const TREE: &str = "include/linux";

fn measure(options: &str, arguments: &str) -> Result<Costs> {
    eprintln!("==> Measuring beside the peers: {arguments}");
    let bench = Bench::default();
    bench.host(&format!(
        "tar -C \"$LINUX_SOURCE\" --sort=name -cf tree.tar {TREE}; truncate -s %1M tree.tar"
    ));
    let options = format!("--pmem 1G --disk tree.tar --timeout 14400 {options}");
    Ok(serde_json::from_str(
        &bench.guest(&options, &format!("grainfs-workload speed {arguments}")),
    )?)
}

pub fn measure_calls(rounds: usize) -> Result<Costs> {
    measure("--icount", &format!("--rounds {rounds} --kinds {CALLS}"))
}

pub fn measure_programs(rounds: usize) -> Result<Costs> {
    measure("--icount", &format!("--rounds {rounds} --kinds programs --operations 1000"))
}

pub fn measure_wall_time(rounds: usize) -> Result<Costs> {
    measure(
        "--cpus 1",
        &format!("--rounds {rounds} --kinds programs --operations 1000 --clock wall"),
    )
}

/// How many times as fast as the better rival `subject` is.
fn lead(costs: &Costs, workload: &str, subject: &str) -> Result<Ratio> {
    let [one, other] = RIVALS.map(|rival| costs.get(workload, rival));
    let best = std::cmp::min_by(one?, other?, |a, b| a.median().total_cmp(&b.median()));
    Ok(best.over(costs.get(workload, subject)?))
}

/// Writes the table `name`, with the costs in `unit` of their nanoseconds.
pub fn table(name: &str, costs: &Costs, unit: f64, page: &mut Page) -> Result<()> {
    let subjects = costs.subjects();
    let mut rows = vec![row("Workload", subjects.iter().chain(&["Times as fast"]))];
    for workload in costs.workloads(OURS) {
        let cell = |subject: &&str| Ok(thousands(costs.get(workload, subject)?.median() / unit));
        let mut cells = subjects.iter().map(cell).collect::<Result<Vec<_>>>()?;
        cells.push(lead(costs, workload, OURS)?.to_string());
        rows.push(row(workload, cells));
    }
    page.table(name, rows)
}

/// Draws the leads in the workloads that are `wanted`.
pub fn draw(name: &str, title: &str, costs: &Costs, wanted: impl Fn(&str) -> bool) -> Result<()> {
    let workloads: Vec<&str> = costs.workloads(OURS).filter(|it| wanted(it)).collect();
    let series = |subject: &&str| {
        let leads = workloads.iter().map(|workload| Ok(lead(costs, workload, subject)?.median));
        Ok(Series { name: (*subject).to_owned(), values: leads.collect::<Result<_>>()? })
    };
    let all = [OURS, RIVALS[0], RIVALS[1]].iter().map(series).collect::<Result<Vec<_>>>()?;
    let labels = workloads.iter().map(|it| it.trim_end_matches(", fsync").to_owned()).collect();
    let frame = Frame { title, x: "", y: "Times as fast as the better of ext4 and XFS", labels };
    chart::draw(&top().join(format!("Documentation/charts/{name}.svg")), Kind::Bars, &frame, &all)
}
