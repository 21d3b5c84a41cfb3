// SPDX-License-Identifier: GPL-2.0

//! The workloads for policies: a database, a log, and a file of text that is written and read in
//! one call and then in single blocks.

use super::{programs, Clock, Setting};
use anyhow::{ensure, Result};
use grainfs_tests::measure::peers::Peer;
use grainfs_tests::measure::speed::{Costs, WORST_CALL};
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::Instant;

const PAGE: usize = 4096;
const FILE_BYTES: usize = 4 << 20;
const OPERATIONS: usize = 2000;
/// The mean length of a line of a system's log.
const LINE: usize = 59;

#[derive(clap::Args)]
pub struct Options {
    /// A file whose first 4 MiB are the contents
    text: PathBuf,
    #[arg(long, default_value_t = 1)]
    rounds: usize,
    /// Format /dev/pmem0 as each of these, in each round
    #[arg(long, required = true, value_delimiter = ',', value_parser = Peer::named)]
    peers: Vec<Peer>,
}

/// The costs of one filesystem.
struct Recorder<'a> {
    subject: &'a str,
    costs: &'a mut Costs,
}

impl Recorder<'_> {
    fn add(&mut self, workload: &str, cost: f64) {
        self.costs.add(workload, self.subject, cost);
    }

    /// Records the mean and the highest cost of `call` on `file`, for each of `items`. The mean
    /// includes closing the file, and the work in the background.
    fn each<T>(
        &mut self,
        workload: &str,
        mut file: File,
        items: impl ExactSizeIterator<Item = T>,
        mut call: impl FnMut(&mut File, T) -> std::io::Result<()>,
    ) -> Result<()> {
        let (count, mut worst) = (items.len(), 0);
        let total = Clock::Busy.time(|| {
            let mut last = Instant::now();
            for item in items {
                call(&mut file, item)?;
                let before = std::mem::replace(&mut last, Instant::now());
                worst = worst.max((last - before).as_nanos());
            }
            drop(file);
            Ok(())
        })?;
        self.add(workload, total / count as f64);
        self.add(&format!("{workload}{WORST_CALL}"), worst as f64);
        Ok(())
    }

    fn log(&mut self, text: &[u8]) -> Result<()> {
        let text = &text[..OPERATIONS * LINE];
        let file = File::options().append(true).create_new(true).open("log")?;
        self.each("log line, fsync", file, text.chunks(LINE), |file, line| {
            file.write_all(line).and_then(|()| file.sync_all())
        })?;
        ensure!(std::fs::read("log")? == text, "the log has wrong bytes");
        Ok(())
    }

    fn blocks(&mut self, text: &[u8]) -> Result<()> {
        let (pages, mut read) = (FILE_BYTES / PAGE, vec![1; FILE_BYTES]);
        let cost = Clock::Busy.time(|| Ok(std::fs::write("file", text)?))?;
        self.add("stream write, for 4 KiB", cost / pages as f64);
        let cost = Clock::Busy.time(|| Ok(File::open("file")?.read_exact_at(&mut read, 0)?))?;
        self.add("stream read, for 4 KiB", cost / pages as f64);
        ensure!(read == text, "the file has wrong bytes");

        let mut rng = fastrand::Rng::with_seed(1);
        let offsets: Vec<usize> = (0..OPERATIONS).map(|_| rng.usize(..pages) * PAGE).collect();
        let open = || File::options().read(true).write(true).open("file");
        self.each("read 4 KiB", open()?, offsets.iter(), |file, &at| {
            file.read_exact_at(&mut read[at..at + PAGE], at as u64)
        })?;
        ensure!(read == text, "a read is wrong");
        let new = |at: usize| &text[FILE_BYTES - PAGE - at..][..PAGE];
        self.each("overwrite 4 KiB", open()?, offsets.iter(), |file, &at| {
            file.write_all_at(new(at), at as u64)
        })?;
        offsets
            .iter()
            .for_each(|&at| read[at..at + PAGE].copy_from_slice(new(at)));
        ensure!(std::fs::read("file")? == read, "an overwrite is wrong");
        Ok(())
    }
}

impl Options {
    pub fn run(&self) -> Result<Costs> {
        let (mut text, mut costs) = (vec![0; FILE_BYTES], Costs::default());
        File::open(&self.text)?.read_exact_at(&mut text, 0)?;
        let setting = Setting {
            clock: Clock::Busy,
            operations: OPERATIONS,
            entries: 0,
            file_bytes: FILE_BYTES,
            sync: true,
        };
        for peer in (0..self.rounds).flat_map(|_| &self.peers) {
            peer.format();
            std::env::set_current_dir("/mnt")?;
            let (subject, costs) = (peer.name, &mut costs);
            let mut recorder = Recorder { subject, costs };
            recorder.add("SQLite, WAL", programs::sqlite(&setting, "wal")?);
            recorder.log(&text)?;
            recorder.blocks(&text)?;
            std::env::set_current_dir("/")?;
        }
        Ok(costs)
    }
}
