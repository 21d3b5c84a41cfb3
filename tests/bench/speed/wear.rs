// SPDX-License-Identifier: GPL-2.0

//! The wear report.

use crate::page::thousands;
use anyhow::Result;
use grainfs_engine::space_map::Purpose;
use grainfs_tests::measure::speed::Costs;
use grainfs_tests::workloads::wear::{self, Wear};

const DEVICE: u64 = 1 << 30;
const OPERATIONS: usize = 1_000_000;
const FILES: [usize; 2] = [100_000, 10_000];
/// The share of the written lines that take no more.
const QUANTILES: [(&str, f64); 5] = [
    ("Median line", 0.5),
    ("90th percentile", 0.9),
    ("99th percentile", 0.99),
    ("99.99th percentile", 0.9999),
    ("Most written line", 1.0),
];
const PURPOSES: [(&str, Purpose); 5] = [
    ("the journal", Purpose::Journal),
    ("the tables", Purpose::Tables),
    ("the inodes", Purpose::Inodes),
    ("the directories", Purpose::Directory),
    ("the contents", Purpose::Data),
];

pub fn measure() -> Result<Costs> {
    let mut costs = Costs::default();
    for files in FILES {
        let Wear { counts, highest } = wear::measure(DEVICE, files, OPERATIONS)?;
        let subject = format!("{} files", thousands(files as f64));
        costs.add("Lines written at all", &subject, counts.len() as f64);
        for (name, share) in QUANTILES {
            costs.add(
                name,
                &subject,
                counts[((counts.len() - 1) as f64 * share) as usize].into(),
            );
        }
        for (name, purpose) in PURPOSES {
            let most = highest
                .iter()
                .filter(|(its, _)| *its == purpose)
                .map(|&(_, count)| count)
                .max();
            costs.add(
                &format!("Most written line of {name}"),
                &subject,
                most.unwrap_or(0).into(),
            );
        }
    }
    Ok(costs)
}
