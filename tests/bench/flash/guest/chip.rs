// SPDX-License-Identifier: GPL-2.0

//! Counting what nandsim does, with a probe in it, whichever filesystem asks.

use super::subjects::run;
use anyhow::{Context, Result};
use grainfs_tests::shell::with_variables;
use grainfs_tests::workloads::flash::Work;

const EVENT: &str = "/sys/kernel/tracing/events/kprobes/nand";
// nandsim's actions, and the command that only moves to another column of the page that was read.
const ACTIONS: u64 = 0x70_0000;
const READ: u64 = 0x10_0000;
const PROGRAM: u64 = 0x20_0000;
const ERASE: u64 = 0x30_0000;
const CHANGE_COLUMN: u64 = 0xe0;

/// All work since the first call.
pub fn work() -> Result<Work> {
    let histogram = run(&with_variables(
        &[("event", &EVENT)],
        include_str!("probe.sh"),
    ));
    let mut work = Work::default();
    for line in histogram.lines().filter(|line| line.starts_with('{')) {
        let numbers: Vec<u64> = line
            .split([' ', ','])
            .filter_map(|word| word.parse().ok())
            .collect();
        let [action, command, count] = numbers.try_into().ok().with_context(|| line.to_owned())?;
        match action & ACTIONS {
            READ if command != CHANGE_COLUMN => work.reads += count,
            PROGRAM => work.programs += count,
            ERASE => work.erases += count,
            _ => {}
        }
    }
    Ok(work)
}
