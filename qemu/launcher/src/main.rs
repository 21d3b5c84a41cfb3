// SPDX-License-Identifier: GPL-2.0

//! Boots the test VM, runs one command in it, and judges the kernel's log.
//!
//! `qemu/run` starts it, with `GRAINFS_VM` naming the folder that `make vm` has filled.

#![forbid(unsafe_code)]

mod machine;
mod options;
mod session;

use clap::Parser;
use session::{Ending, Session};
use std::process::ExitCode;

// These are the exit statuses that timeout(1) uses.
const TIMED_OUT: u8 = 124;
const FAILED: u8 = 125;

/// What the kernel prints when something is wrong with it.
const ALARMS: [&str; 8] = [
    "WARNING:",
    "BUG:",
    "BUG ",
    "Oops",
    "UBSAN:",
    "Kernel panic",
    "blocked for more than",
    "detected stall",
];

fn main() -> ExitCode {
    let options = options::Options::parse();
    run(&options).map_or_else(
        |error| {
            eprintln!("qemu/run: {error:#}");
            FAILED.into()
        },
        ExitCode::from,
    )
}

fn run(options: &options::Options) -> anyhow::Result<u8> {
    let session = Session::prepare(options)?;
    let ending = session.run(options)?;
    let log = session.kernel_log();
    let alarm = log
        .lines()
        .find(|line| ALARMS.iter().any(|alarm| line.contains(alarm)));
    let (status, cause) = match (ending, alarm) {
        (Ending::TimedOut, _) => (TIMED_OUT, "the time limit has passed".to_owned()),
        (_, Some(alarm)) => (FAILED, format!("the kernel reported: {}", alarm.trim())),
        (Ending::Stopped, None) => (FAILED, "the VM stopped before the command ended".to_owned()),
        (Ending::Exited(status), None) => return Ok(status),
    };
    eprintln!("---- kernel log ----\n{log}--------------------\nqemu/run: {cause}");
    Ok(status)
}
