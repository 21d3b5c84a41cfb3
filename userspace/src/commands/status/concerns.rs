// SPDX-License-Identifier: GPL-2.0

//! Judging whether a filesystem needs care.

use super::report::{Quotas, Report};
use crate::host::now;
use crate::wear::Wear;
use serde::Serialize;

const SECONDS_PER_DAY: u64 = 24 * 60 * 60;
/// The makers of chips allow for one erase block in so many to go bad.
const BLOCKS_PER_BAD_BLOCK: u32 = 50;

/// Where a filesystem begins to need care.
#[derive(clap::Args)]
pub(super) struct Thresholds {
    /// It needs care when it is more than this full, as df counts. 100 turns that off
    #[arg(long, value_name = "PERCENT", default_value = "90", value_parser = percent)]
    full: f64,
    /// It needs care when the last scrub is older than this, or there has been none
    #[arg(long, value_name = "DAYS")]
    scrub_days: Option<u32>,
    /// A chip needs care when an erase block has been erased this often
    #[arg(long, value_name = "COUNT", default_value = "50000")]
    erases: u32,
}

fn percent(text: &str) -> Result<f64, &'static str> {
    let number = text.strip_suffix('%').unwrap_or(text).parse().ok();
    number
        .filter(|it| (0.0..=100.0).contains(it))
        .ok_or("give a number from 0 to 100")
}

/// A reason why a filesystem needs care.
#[derive(Serialize)]
pub(super) struct Concern {
    /// The name of the check in [`CHECKS`].
    pub(super) kind: &'static str,
    /// What is wrong, and what to do about it.
    pub(super) message: String,
}

/// Returns the message of a concern, if there is one.
type Check = fn(&Report, &Thresholds) -> Option<String>;

/// Each check with its name, the gravest first.
pub(super) const CHECKS: [(&str, Check); 9] = [
    ("stopped", stopped),
    ("degraded", degraded),
    ("scrub_damage", scrub_damage),
    ("errors", errors),
    ("full", full),
    ("worn", worn),
    ("paused_change", paused_change),
    ("quotas_uncounted", quotas_uncounted),
    ("scrub_overdue", scrub_overdue),
];

impl Thresholds {
    pub(super) fn judge(&self, report: &Report) -> Vec<Concern> {
        let run = |&(kind, check): &(_, Check)| {
            check(report, self).map(|message| Concern { kind, message })
        };
        CHECKS.iter().filter_map(run).collect()
    }
}

fn stopped(report: &Report, _: &Thresholds) -> Option<String> {
    let cause = match &report.failure {
        _ if report.shut_down => "it has been shut down",
        _ if report.halted => "damage has made it read-only",
        Some(failure) => return Some(format!("its free space cannot be read: {failure}")),
        None => return None,
    };
    Some(format!(
        "{cause}; see the kernel's log, unmount it, and run fsck.grainfs -y"
    ))
}

fn degraded(report: &Report, _: &Thresholds) -> Option<String> {
    let message =
        "it is mounted without its data device; \"grainfs affected\" lists the files that need it";
    report.degraded.then(|| message.to_owned())
}

fn scrub_damage(report: &Report, _: &Thresholds) -> Option<String> {
    let files = report.scrub_damaged_files;
    (files > 0).then(|| {
        format!(
            "the last scrub has left files damaged or unchecked ({files}); restore those that \
            \"grainfs scrub\" names, and scrub again"
        )
    })
}

fn errors(report: &Report, _: &Thresholds) -> Option<String> {
    report.errors.summary().map(|counts| {
        format!(
            "it has counted errors ({counts}); see the kernel's log, run \"grainfs scrub\", and \
            once the cause is gone, use --reset-errors"
        )
    })
}

/// The persistent memory of a pair is meant to fill up, so only both devices together count.
fn full(report: &Report, thresholds: &Thresholds) -> Option<String> {
    let percent = report.space.as_ref()?.used_percent;
    (percent > thresholds.full).then(|| {
        format!(
            "it is {:.0}% full; delete files, grow it, or give it a larger data device",
            percent.ceil()
        )
    })
}

fn worn(report: &Report, thresholds: &Thresholds) -> Option<String> {
    wear_of(report.space.as_ref()?.chip()?, thresholds.erases)
        .map(|cause| format!("its chip {cause}; replace it with \"grainfs device replace\""))
}

fn wear_of(chip: &Wear, erase_limit: u32) -> Option<String> {
    if chip.stuck_blocks > 0 {
        Some(format!(
            "has {} erase blocks with unreadable data",
            chip.stuck_blocks
        ))
    } else if chip.bad_blocks > chip.erase_blocks.div_ceil(BLOCKS_PER_BAD_BLOCK) {
        Some(format!(
            "has {} bad erase blocks, which is more than 2%",
            chip.bad_blocks
        ))
    } else if chip.most_erases >= erase_limit {
        Some(format!(
            "has a block that has been erased {} times",
            chip.most_erases
        ))
    } else {
        None
    }
}

fn paused_change(report: &Report, _: &Thresholds) -> Option<String> {
    let change = report
        .pending
        .device_change
        .as_ref()
        .filter(|change| change.paused)?;
    Some(format!(
        "a {} of its data device is paused; run the same \"grainfs device\" command again, or \
        \"grainfs device cancel\"",
        change.kind
    ))
}

fn quotas_uncounted(report: &Report, _: &Thresholds) -> Option<String> {
    let message = "its quotas are not counted; unmount it, and run fsck.grainfs -y";
    (report.quotas == Quotas::Uncounted).then(|| message.to_owned())
}

fn scrub_overdue(report: &Report, thresholds: &Thresholds) -> Option<String> {
    let days = thresholds.scrub_days?;
    let age = |time| {
        u64::try_from(now().seconds())
            .unwrap_or(0)
            .saturating_sub(time)
    };
    let is_recent = report
        .last_scrub
        .is_some_and(|time| age(time) <= u64::from(days) * SECONDS_PER_DAY);
    (!is_recent)
        .then(|| format!("it has had no scrub in the last {days} days; run \"grainfs scrub\""))
}

#[cfg(test)]
mod tests {
    use super::*;
    use grainfs_engine::ioctl::ChipInfo;

    #[test]
    fn a_chip_is_worn_by_stuck_blocks_by_more_bad_ones_than_makers_allow_or_by_its_erases() {
        let is_worn = |stuck, bad, most_erases| {
            let info = ChipInfo {
                segments: 1024,
                stuck,
                bad,
                most_erases,
                ..ChipInfo::default()
            };
            wear_of(&info.into(), 1000).is_some()
        };
        assert!(!is_worn(0, 21, 999));
        assert!(is_worn(1, 0, 0) && is_worn(0, 22, 0) && is_worn(0, 0, 1000));
    }
}
