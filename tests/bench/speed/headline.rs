// SPDX-License-Identifier: GPL-2.0

//! The README's table of speed. Every workload counts in one of its rows, so no loss can be left
//! out.

use crate::page::{row, Page};
use anyhow::{ensure, Result};
use grainfs_tests::measure::peers::GRAINFS;
use grainfs_tests::measure::speed::{verdict, Costs};
use grainfs_tests::vm::top;

/// Each row, and the workloads that it sums up.
const ROWS: [(&str, &[&str]); 12] = [
    (
        "Create, append, rename, unlink and mkdir, with `fsync`",
        &[
            "create 750 B, fsync",
            "append 100 B, fsync",
            "append 4 KiB, fsync",
            "rename, fsync",
            "unlink, fsync",
            "mkdir, fsync",
        ],
    ),
    (
        "Create, append, rename, unlink and mkdir, without `fsync`",
        &[
            "create 750 B",
            "append 100 B",
            "append 4 KiB",
            "rename",
            "unlink",
            "mkdir",
        ],
    ),
    ("Writing a large new file", &["stream write 1 MiB"]),
    (
        "A mail server's loop, and fs_mark",
        &["mail server", "fs_mark"],
    ),
    (
        "SQLite, Postmark, `tar`, dbench and fio",
        &[
            "SQLite, rollback",
            "SQLite, WAL",
            "Postmark",
            "unpack",
            "dbench",
            "fio",
        ],
    ),
    (
        "Reads and overwrites",
        &[
            "open and read 750 B",
            "read 4 KiB",
            "overwrite 4 KiB",
            "stream read 1 MiB",
            "stream overwrite 1 MiB",
        ],
    ),
    (
        "Page faults",
        &["load fault", "store fault", "store fault in a hole"],
    ),
    (
        "Mapping a preallocated file with huge pages",
        &["load, huge pages", "store, huge pages"],
    ),
    (
        "Mapping a file that `cp` has written",
        &["load, huge pages, copied file"],
    ),
    (
        "Mapping a file that grew in small writes",
        &["load, huge pages, grown file"],
    ),
    ("`stat` of a file that is not cached", &["stat, uncached"]),
    (
        "`stat` of a cached file, and `readdir`",
        &["stat", "readdir"],
    ),
];

/// Writes the table from the instructions of the calls and of the applications, with the greatest
/// lead first.
pub fn write(costs: &Costs) -> Result<()> {
    for workload in costs.workloads(GRAINFS.name) {
        let is_shown = ROWS
            .iter()
            .any(|(_, workloads)| workloads.contains(&workload));
        ensure!(
            is_shown,
            "{workload} is in no row of the README's table; add it to one"
        );
    }
    let mut ranges = Vec::new();
    for (name, workloads) in ROWS {
        let (mut least, mut most) = (f64::MAX, 0.0_f64);
        for workload in workloads {
            let lead = costs.lead(workload, GRAINFS.name)?.median;
            (least, most) = (least.min(lead), most.max(lead));
        }
        ranges.push((name, least, most));
    }
    ranges.sort_by(|a, b| (b.1 * b.2).total_cmp(&(a.1 * a.2)));
    let rows = ranges
        .into_iter()
        .map(|(name, least, most)| row(name, [verdict(least, most)]));
    let mut page = Page::open(top().join("README.md"))?;
    let heading = row("Workload", ["Instructions, against the best peer"]);
    page.table("speed", [heading].into_iter().chain(rows))?;
    page.save()
}
