// SPDX-License-Identifier: GPL-2.0

//! Running some tests in one VM, and watching the time of each.

use crate::outcome::{Outcome, Outcomes, Status};
use anyhow::bail;
use grainfs_engine::Refusal;
use grainfs_tests::vm::{text, top, Bench};
use std::io::Read;
use std::process::{Command, Stdio};
use std::sync::mpsc::{channel, RecvTimeoutError};
use std::time::{Duration, Instant};

/// The time for all that comes before the first test.
const START_UP: Duration = Duration::from_secs(600);
/// The name of grainfs with a data device.
pub const PAIR: &str = "grainfs-pair";
const DEVICE_BYTES: u64 = 2 << 30;

/// One VM after another, with an archive of xfstests of its own.
pub struct Worker<'a> {
    pub bench: &'a Bench,
    pub archive: String,
    pub cpus: u8,
    pub limit: Duration,
}

/// The test that `check` has come to.
struct Current<'t> {
    test: &'t str,
    since: Instant,
}

impl Worker<'_> {
    /// Runs `tests`, in the order in which `check` takes them, until one stops the VM. Returns the
    /// rest.
    pub fn run<'t>(
        &self,
        filesystem: &str,
        tests: &'t [String],
        outcomes: &Outcomes,
    ) -> anyhow::Result<&'t [String]> {
        let devices = ["test", "scratch"].map(|name| format!("{}.{name}", self.archive));
        for device in &devices {
            std::fs::File::create(self.bench.path(device))?.set_len(DEVICE_BYTES)?;
        }
        let (pmem, archive, cpus) = (devices.join(" --pmem "), &self.archive, self.cpus);
        let disks = if filesystem == PAIR {
            "--disk 2G --disk 2G"
        } else {
            ""
        };
        let options = format!("--pmem {pmem} --disk {archive} {disks} --cpus {cpus} --share");
        let mut launcher = self.bench.launcher(&options);
        launcher
            .arg(&outcomes.0)
            .args(["--", "bash", "/share/guest", filesystem])
            .args(tests);
        // A launcher that is killed leaves its folder behind.
        launcher
            .env("TMPDIR", self.bench.path(""))
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut vm = launcher.spawn()?;
        let mut stderr = vm.stderr.take().expect("it is piped");
        let log = std::thread::spawn(move || {
            let mut log = Vec::new();
            stderr.read_to_end(&mut log).map(|_| text(&log))
        });
        let (sender, pieces) = channel();
        let mut stdout = vm.stdout.take().expect("it is piped");
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(len @ 1..) = stdout.read(&mut buffer) {
                _ = sender.send(text(&buffer[..len]));
            }
        });

        let (mut printed, mut current, mut rest) = (String::new(), None::<Current>, tests);
        let end = |current: Option<Current>, outcome: &dyn Fn(u64) -> Outcome| {
            let Some(Current { test, since }) = current else {
                return Ok(());
            };
            let outcome = outcome(since.elapsed().as_secs());
            eprintln!(
                "{test} on {filesystem}: {} ({} s)",
                outcome.summary(),
                outcome.seconds
            );
            outcomes.put(test, &outcome)
        };
        let mut status = loop {
            let left = current
                .as_ref()
                .map_or(START_UP, |it| self.limit.saturating_sub(it.since.elapsed()));
            match pieces.recv_timeout(left) {
                Ok(piece) => printed += &piece,
                Err(RecvTimeoutError::Timeout) => break vm.kill().map(|()| Status::TimedOut)?,
                Err(RecvTimeoutError::Disconnected) => break Status::Crashed,
            }
            let mark = |rest: &[String]| {
                rest.first()
                    .map_or("\nRan: ".to_owned(), |next| format!("\n{next} "))
            };
            while let Some((before, after)) = printed.split_once(&mark(rest)) {
                end(current.take(), &|seconds| Outcome::of(before, seconds))?;
                current = rest.first().map(|test| Current {
                    test,
                    since: Instant::now(),
                });
                (printed, rest) = (after.to_owned(), rest.get(1..).unwrap_or_default());
            }
        };
        vm.wait()?;
        // QEMU shares that pipe, so at its end the devices are at rest.
        let mut detail = printed + &log.join().expect("reading does not panic")?;
        if rest.len() == tests.len() {
            bail!("xfstests did not start:\n{detail}");
        }
        if current.is_some() && filesystem.starts_with("grainfs") {
            if let Some(damage) = self.damage(&devices)? {
                (status, detail) = (Status::Corrupted, damage + &detail);
            }
        }
        end(current, &|seconds| Outcome {
            status,
            seconds,
            detail: detail.clone(),
        })?;
        Ok(rest)
    }

    /// What fsck finds wrong with `devices`. xfstests cannot check them after a test that is cut
    /// off.
    fn damage(&self, devices: &[String]) -> anyhow::Result<Option<String>> {
        for device in devices {
            let mut fsck = Command::new(top().join("target/release/fsck.grainfs"));
            let output = fsck.arg("-n").arg(self.bench.path(device)).output()?;
            // A device need not hold a filesystem yet.
            let is_blank = text(&output.stderr).contains(&Refusal::NotGrainfs.to_string());
            if !output.status.success() && !is_blank {
                return Ok(Some(text(&output.stdout) + &text(&output.stderr)));
            }
        }
        Ok(None)
    }
}
