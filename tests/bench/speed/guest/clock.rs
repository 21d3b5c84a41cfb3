// SPDX-License-Identifier: GPL-2.0

//! Timing a piece of work.

use anyhow::Context;
use grainfs_tests::vm::host_flushes;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

/// The nanoseconds for which tasks have run on the first CPU.
fn busy() -> anyhow::Result<u64> {
    // A task's time is added when it leaves the CPU.
    std::thread::sleep(Duration::from_millis(1));
    let statistics = std::fs::read_to_string("/proc/schedstat")?;
    let fields = statistics
        .lines()
        .find_map(|line| line.strip_prefix("cpu0 "));
    Ok(fields
        .and_then(|fields| fields.split(' ').nth(6))
        .context("no run time is listed")?
        .parse()?)
}

/// The nanoseconds for which the first CPU is busy while `elapsed` times some work.
fn busy_during(elapsed: impl FnOnce() -> anyhow::Result<f64>) -> anyhow::Result<f64> {
    let before = busy()?;
    Ok(elapsed()?.min((busy()? - before) as f64))
}

/// What is measured.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Clock {
    /// The time for which the one CPU is busy. With `--icount`, that is its instructions.
    Busy,
    /// The same, after a second in which the filesystem can do its background work.
    BusyAfterPause,
    /// All time.
    Wall,
    /// All time. The number of host flushes in that time is stored in the given place.
    #[value(skip)]
    WallAndFlushes(&'static AtomicU64),
}

impl Clock {
    /// The nanoseconds of `work`.
    pub fn time(self, work: impl FnOnce() -> anyhow::Result<()>) -> anyhow::Result<f64> {
        let elapsed = || {
            let start = Instant::now();
            work().map(|()| start.elapsed().as_nanos() as f64)
        };
        match self {
            Self::Busy => busy_during(elapsed),
            Self::BusyAfterPause => {
                std::thread::sleep(Duration::from_secs(1));
                busy_during(elapsed)
            }
            Self::Wall => elapsed(),
            Self::WallAndFlushes(place) => {
                let (elapsed, flushes) = host_flushes::during(elapsed)?;
                place.store(flushes, Ordering::Relaxed);
                Ok(elapsed)
            }
        }
    }

    /// The mean nanoseconds of `operation`, for each of `items`.
    pub fn each<T>(
        self,
        mut items: impl ExactSizeIterator<Item = T>,
        operation: impl FnMut(T) -> anyhow::Result<()>,
    ) -> anyhow::Result<f64> {
        let count = items.len() as f64;
        Ok(self.time(|| items.try_for_each(operation))? / count)
    }
}
