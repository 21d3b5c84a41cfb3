// SPDX-License-Identifier: GPL-2.0

//! The benchmark of a data device. Each part is one boot, and rewrites its table.

use crate::page::{row, thousands, Page};
use anyhow::Result;
use clap::ValueEnum;
use grainfs_tests::measure::speed::Costs;
use grainfs_tests::vm::{top, Bench};

const THROTTLE: &str = "--disk-requests 200 --disk-bytes 100000000";

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Part {
    /// Small writes, streams and a tree, beside ext4, XFS, F2FS and the bare disk
    Peers,
    /// MatBall's extent sizes and thresholds
    Extents,
    /// EAR's ageing workload, with group writes on and off
    Ageing,
}

fn table(name: &str, costs: &Costs, page: &mut Page) -> Result<()> {
    let scored = costs.0.iter().any(|it| it.workload.ends_with("/score"));
    let heading = ["Seconds", "Requests", "MB", "Flushes", "Seeks, MB"]
        .into_iter()
        .chain(scored.then_some("Layout score"));
    let mut workloads: Vec<&str> = Vec::new();
    for workload in costs
        .0
        .iter()
        .filter_map(|it| it.workload.strip_suffix("/seconds"))
    {
        workloads.extend((!workloads.contains(&workload)).then_some(workload));
    }
    let mut rows = vec![row("Workload", heading)];
    for (workload, subject) in workloads.iter().flat_map(|&it| {
        costs
            .subjects()
            .into_iter()
            .map(move |subject| (it, subject))
    }) {
        let get = |figure: &str| {
            costs
                .get(&format!("{workload}/{figure}"), subject)
                .map(|it| it.median())
        };
        let Ok(seconds) = get("seconds") else {
            continue;
        };
        let mut cells = vec![format!("{seconds:.2}")];
        for (figure, unit) in [
            ("requests", 1.0),
            ("bytes", 1e6),
            ("flushes", 1.0),
            ("seek", 1e6),
        ] {
            cells.push(thousands(get(figure)? / unit));
        }
        cells.extend(
            scored.then(|| get("score").map_or(String::new(), |score| format!("{score:.3}"))),
        );
        rows.push(row(format!("{workload}: {subject}"), cells));
    }
    page.table(name, rows)
}

pub fn run(parts: &[Part]) -> Result<()> {
    for part in if parts.is_empty() {
        Part::value_variants()
    } else {
        parts
    } {
        let devices = match part {
            Part::Peers | Part::Extents => "--pmem 64M --disk 2G",
            Part::Ageing => "--pmem 8M --disk 96M",
        };
        let name = format!("{part:?}").to_lowercase();
        eprintln!("==> Measuring on a throttled disk: {name}");
        let options = format!("{devices} {THROTTLE} --timeout 7200");
        let output = Bench::default().guest(&options, &format!("grainfs-workload tier {name}"));
        std::fs::write(
            top().join(format!("target/bench-tier-{name}.json")),
            &output,
        )?;
        let mut page = Page::open(top().join("Documentation/data-device.md"))?;
        table(&name, &serde_json::from_str(&output)?, &mut page)?;
        page.save()?;
    }
    Ok(())
}
