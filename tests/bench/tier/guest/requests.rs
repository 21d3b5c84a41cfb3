// SPDX-License-Identifier: GPL-2.0

//! Counting the requests that reach the disk, from the block layer's trace.

use anyhow::{ensure, Context, Result};
use grainfs_tests::vm::{bash, success};
use std::os::unix::fs::MetadataExt;
use std::time::Instant;

const TRACE: &str = "/sys/kernel/tracing";
const SECTOR: u64 = 512;

/// What the disk was asked for during some work.
#[derive(Clone, Copy, Debug, Default)]
pub struct Requests {
    pub seconds: f64,
    /// Reads and writes.
    pub transfers: u64,
    pub bytes: u64,
    pub flushes: u64,
    /// The bytes between the end of each transfer and the start of the next.
    pub seek_bytes: u64,
}

/// Starts tracing the requests to `disk`.
pub fn prepare(disk: &str) -> Result<()> {
    let device = std::fs::metadata(disk)?.rdev();
    let number = rustix::fs::major(device) << 20 | rustix::fs::minor(device);
    let script = format!(
        "mountpoint -q {TRACE} || mount -t tracefs none {TRACE}; cd {TRACE}; echo 32768 > buffer_size_kb
        echo nocontext-info > trace_options; cd events/block/block_rq_issue; echo 'dev == {number}' > filter; echo 1 > enable"
    );
    success(bash(&script).output()?);
    Ok(())
}

impl Requests {
    pub fn during(work: impl FnOnce() -> Result<()>) -> Result<Self> {
        std::fs::write(format!("{TRACE}/trace"), "")?;
        let start = Instant::now();
        work()?;
        let (mut sum, mut head) = (
            Self {
                seconds: start.elapsed().as_secs_f64(),
                ..Self::default()
            },
            None,
        );
        let trace = std::fs::read_to_string(format!("{TRACE}/trace"))?;
        for line in trace.lines().filter(|line| !line.starts_with('#')) {
            sum.add(line, &mut head)
                .with_context(|| format!("cannot read {line:?} of the trace"))?;
        }
        let statistics = success(bash(&format!("cat {TRACE}/per_cpu/*/stats")).output()?);
        ensure!(
            statistics
                .lines()
                .all(|it| !it.starts_with("overrun") || it.ends_with(" 0")),
            "the trace overflowed"
        );
        Ok(sum)
    }

    /// Counts a line such as `block_rq_issue: 254,16 WS 4096 () 2048 + 8 ...`. The `head` is where
    /// the last transfer has ended.
    fn add(&mut self, line: &str, head: &mut Option<u64>) -> Option<()> {
        let words: Vec<&str> = line.split_whitespace().collect();
        let (kind, bytes) = (words.get(2)?, words.get(3)?.parse::<u64>().ok()?);
        let start = words.get(5)?.parse::<u64>().ok()?.wrapping_mul(SECTOR);
        if bytes == 0 {
            self.flushes += u64::from(kind.contains('F'));
        } else if kind.contains(['R', 'W']) {
            (self.transfers, self.bytes) = (self.transfers + 1, self.bytes + bytes);
            self.seek_bytes += head
                .replace(start + bytes)
                .map_or(0, |head| head.abs_diff(start));
        }
        Some(())
    }
}
