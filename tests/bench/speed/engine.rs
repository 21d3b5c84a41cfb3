// SPDX-License-Identifier: GPL-2.0

//! The engine on this machine's memory, with real flushes and fences, on one thread and on two.

use crate::page::{row, Page};
use anyhow::{anyhow, ensure, Result};
use grainfs_engine::{Counter, Filesystem};
use grainfs_tests::engine::format;
use grainfs_tests::measure::native::Native;
use grainfs_tests::measure::speed::Costs;
use grainfs_tests::workloads::calls::Caller;
use grainfs_tools::host::{crc32c, Host};
use std::hint::black_box;
use std::sync::Barrier;
use std::time::Instant;

type Platform = Host<Native>;

const DEVICE: u64 = 1 << 30;
const CALLS: usize = 50_000;
const ROUNDS: usize = 15;
const CONTROL: &str = "control: a checksum of 4 KiB";
const THREADS: [&str; 2] = ["One thread", "Two threads"];
const COUNTERS: [(&str, Counter); 3] = [
    ("Lines flushed", Counter::Flushes),
    ("Fences", Counter::Fences),
    ("Bytes written", Counter::BytesWritten),
];

/// Adds the nanoseconds for each call of any thread, and with one thread the counts.
fn round(threads: usize, costs: &mut Costs) -> Result<()> {
    let fs: Filesystem<Platform> = format(Native::new(DEVICE, false)?, DEVICE);
    let barrier = Barrier::new(threads);
    let counts = || COUNTERS.map(|(_, counter)| fs.counter(counter));
    let work = |thread: usize| {
        let mut caller = Caller::new(&fs, &thread.to_string(), CALLS);
        // A thread that fails must still meet the other.
        let timed = Caller::<Platform>::CALLS.map(|(_, call)| -> Result<_> {
            barrier.wait();
            let (before, start) = (counts(), Instant::now());
            let caller = caller.as_mut().map_err(|error| *error);
            let outcome =
                caller.and_then(|caller| (0..CALLS).try_for_each(|index| call(caller, index)));
            barrier.wait();
            outcome?;
            Ok((start.elapsed().as_nanos() as f64, before, counts()))
        });
        timed.into_iter().collect::<Result<Vec<_>>>()
    };
    let timed = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads)
            .map(|thread| scope.spawn(move || work(thread)))
            .collect();
        let joined = workers
            .into_iter()
            .map(|it| it.join().map_err(|_| anyhow!("a thread panicked"))?);
        joined.collect::<Result<Vec<_>>>()
    })?;
    let problems = grainfs_tools::check::check(&fs).problems;
    ensure!(problems.is_empty(), "{problems:?}");
    for (index, (name, _)) in Caller::<Platform>::CALLS.into_iter().enumerate() {
        let longest = timed
            .iter()
            .map(|thread| thread[index].0)
            .fold(0.0, f64::max);
        costs.add(
            name,
            THREADS[threads - 1],
            longest / (threads * CALLS) as f64,
        );
        let (_, before, after) = timed[0][index];
        for (at, (counter, _)) in COUNTERS.into_iter().enumerate().filter(|_| threads == 1) {
            costs.add(
                name,
                counter,
                (after[at] - before[at]) as f64 / CALLS as f64,
            );
        }
    }
    Ok(())
}

/// Times work that shares nothing, which shows how much a second thread can gain on this machine.
fn control(threads: usize, costs: &mut Costs) {
    let work = || {
        let bytes = vec![1; 64 << 20];
        let start = Instant::now();
        let pieces = bytes.chunks(4096).cycle().take(4 * CALLS);
        black_box(pieces.fold(0, |sum, piece| crc32c(sum, black_box(piece))));
        start.elapsed().as_nanos() as f64
    };
    let longest = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        workers
            .into_iter()
            .flat_map(|it| it.join())
            .fold(0.0, f64::max)
    });
    costs.add(
        CONTROL,
        THREADS[threads - 1],
        longest / (threads * 4 * CALLS) as f64,
    );
    COUNTERS
        .iter()
        .for_each(|(counter, _)| costs.add(CONTROL, counter, 0.0));
}

pub fn measure() -> Result<Costs> {
    eprintln!(
        "==> Timing the engine, which flushes with {}",
        Native::flush_instruction()
    );
    let mut costs = Costs::default();
    (0..ROUNDS).flat_map(|_| [1, 2]).try_for_each(|threads| {
        round(threads, &mut costs).map(|()| control(threads, &mut costs))
    })?;
    Ok(costs)
}

pub fn report(costs: &Costs, page: &mut Page) -> Result<()> {
    let counters = COUNTERS.map(|(name, _)| name);
    let heading = ["Nanoseconds"]
        .into_iter()
        .chain(counters)
        .chain(["Two threads over one"]);
    let mut rows = vec![row("Call", heading)];
    for call in costs.workloads(THREADS[0]) {
        let (one, two) = (costs.get(call, THREADS[0])?, costs.get(call, THREADS[1])?);
        let mut cells = vec![format!("{:.0}", one.median())];
        for (counter, digits) in counters.into_iter().zip([1, 2, 0]) {
            cells.push(format!("{:.digits$}", costs.get(call, counter)?.median()));
        }
        cells.push(one.over(two).to_string());
        rows.push(row(call, cells));
    }
    page.table("engine", rows)
}
