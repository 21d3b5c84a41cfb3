// SPDX-License-Identifier: GPL-2.0

//! `grainfs status`.

mod concerns;
mod metrics;
mod report;

use super::mount_point::MountPoint;
use super::rows::print_rows;
use super::target::explain;
use anyhow::Context;
use concerns::Thresholds;
use report::Report;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

/// The exit code for a filesystem that needs care.
const NEEDS_CARE: u8 = 1;
/// The exit code if nothing could be found out. The code before it is for a wrong command line.
pub const CANNOT_TELL: u8 = 3;

/// Say whether a mounted filesystem is well, and show its free space, errors and pending work
#[derive(clap::Parser)]
#[command(
    args_override_self = true,
    after_help = "It needs care if it has counted errors, the last scrub has left damage, \
        it lacks its data\n\
        device or has stopped, it is nearly full, a change of its data device is paused, \
        its quotas\n\
        are not counted, or its chip is worn. Any user can ask.\n\n\
        Exit status:\n  0  it is well\n  1  it needs care\n  2  the command line is wrong\n  \
        3  it cannot be told, as when nothing is mounted there\n\n\
        Examples:\n  grainfs status /mnt\n  grainfs status --full 80 --scrub-days 40 /mnt\n  \
        grainfs status --prometheus /mnt"
)]
pub struct StatusCommand {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Print metrics in Prometheus's text format
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
    /// First set the counts of errors to zero. Damage that a scrub has left stays until the next
    #[arg(long)]
    reset_errors: bool,
    #[command(flatten)]
    thresholds: Thresholds,
    /// A mount point
    #[arg(value_name = "MOUNT")]
    pub mount_point: PathBuf,
}

impl StatusCommand {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let point = MountPoint::open(&self.mount_point)?;
        if self.reset_errors {
            let reset = point.mount.reset_errors().map_err(explain);
            reset.context("cannot reset the counts of errors")?;
        }
        let report = Report::of(&point)?;
        let concerns = self.thresholds.judge(&report);
        if self.json {
            let mut object = serde_json::to_value(&report)?;
            object["needs_care"] = (!concerns.is_empty()).into();
            object["concerns"] = serde_json::to_value(&concerns)?;
            super::print_json(&object)?;
        } else if self.prometheus {
            std::io::stdout().write_all(metrics::render(&report, &concerns).as_bytes())?;
        } else {
            let verdict = if concerns.is_empty() {
                "well"
            } else {
                "needs care"
            };
            let causes = concerns.iter().map(|it| ("Because", it.message.clone()));
            let rows = [("Status", verdict.to_owned())].into_iter().chain(causes);
            print_rows(rows.chain(report.rows()))?;
        }
        Ok(if concerns.is_empty() {
            ExitCode::SUCCESS
        } else {
            NEEDS_CARE.into()
        })
    }
}
