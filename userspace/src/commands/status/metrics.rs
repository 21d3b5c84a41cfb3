// SPDX-License-Identifier: GPL-2.0

//! The status in Prometheus's text format.
//!
//! Every sample has the mount point as a label, so the output for several filesystems can lie side
//! by side in the folder of a textfile collector.

use super::concerns::{Concern, CHECKS};
use super::report::{Report, Space};
use crate::wear::Wear;
use std::fmt::{Display, Write};

/// `text` as the value of a label. The format escapes these three characters, and no others.
fn quoted(text: &str) -> String {
    let text = text
        .replace('\\', r"\\")
        .replace('"', "\\\"")
        .replace('\n', r"\n");
    format!("\"{text}\"")
}

/// The text that is being written.
struct Metrics {
    text: String,
    /// The quoted mount point.
    mount_point: String,
    /// The name of the metric that samples are being added to.
    name: &'static str,
}

impl Metrics {
    /// Begins the metric `name`. By Prometheus's custom, only a counter's name ends in `_total`.
    fn begin(&mut self, name: &'static str, help: &str) -> &mut Self {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        _ = writeln!(
            self.text,
            "# HELP grainfs_{name} {help}\n# TYPE grainfs_{name} {kind}"
        );
        self.name = name;
        self
    }

    /// Adds a sample with `labels` to the metric that was begun last.
    fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        let Self {
            text,
            mount_point,
            name,
        } = self;
        _ = write!(text, "grainfs_{name}{{mountpoint={mount_point}");
        for (label, value) in labels {
            _ = write!(text, ",{label}={}", quoted(value));
        }
        _ = writeln!(text, "}} {value}");
    }

    /// Adds a metric that has one sample.
    fn single(&mut self, name: &'static str, help: &str, value: impl Display) {
        self.begin(name, help).sample(&[], value);
    }

    /// Adds a sample for each of `values`, whose names become the values of `label`.
    fn samples<'a>(&mut self, label: &str, values: impl IntoIterator<Item = (&'a str, u64)>) {
        for (name, value) in values {
            self.sample(&[(label, name)], value);
        }
    }

    fn add_health(&mut self, report: &Report, concerns: &[Concern]) {
        let applies = |kind| u64::from(concerns.iter().any(|concern| concern.kind == kind));
        self.single(
            "needs_care",
            "1 if any concern applies.",
            u8::from(!concerns.is_empty()),
        );
        self.begin(
            "concern",
            "1 for each reason why the filesystem needs care.",
        )
        .samples("kind", CHECKS.map(|(kind, _)| (kind, applies(kind))));
        self.begin("errors_total", "Errors since mkfs or the last reset.")
            .samples("kind", report.errors.counts());
        self.single(
            "last_error_timestamp_seconds",
            "When an error was last counted, or 0.",
            report.last_error.unwrap_or(0),
        );
        self.single(
            "last_scrub_timestamp_seconds",
            "When the last scrub of all files ended, or 0.",
            report.last_scrub.unwrap_or(0),
        );
        self.single(
            "scrub_damaged_files",
            "Files that the last scrub has left damaged or unchecked.",
            report.scrub_damaged_files,
        );
    }

    fn add_work(&mut self, report: &Report) {
        let (pending, change) = (&report.pending, report.pending.device_change.as_ref());
        let changes =
            ["replacement", "removal"].map(|kind| (kind, change.is_some_and(|it| it.kind == kind)));
        let work = pending.work().into_iter().chain(changes);
        self.begin("pending", "1 for each kind of background work that waits.")
            .samples("work", work.map(|(name, waits)| (name, waits.into())));
        self.single(
            "orphans",
            "Files that wait to be deleted or packed.",
            pending.orphans,
        );
        self.single(
            "device_change_left_bytes",
            "What a replacement or a removal has yet to copy.",
            change.map_or(0, |change| change.left_bytes),
        );
    }

    fn add_space(&mut self, report: &Report, space: &Space) {
        let data = space.data_device.as_ref();
        let data_path = data.and_then(|data| data.device.as_deref());
        let identity = [
            ("uuid", &*space.uuid),
            ("label", &space.label),
            ("device", &report.device),
            ("data_device", data_path.unwrap_or_default()),
        ];
        self.begin("info", "The names of the filesystem and of its devices.")
            .sample(&identity, 1);
        let mut devices = vec![("persistent_memory", &space.persistent_memory)];
        devices.extend(data.map(|data| ("data_device", &data.space)));
        self.begin("size_bytes", "What each device can hold.")
            .samples(
                "role",
                devices.iter().map(|&(role, it)| (role, it.total_bytes)),
            );
        self.begin("free_bytes", "The free space of each device.")
            .samples(
                "role",
                devices.iter().map(|&(role, it)| (role, it.free_bytes)),
            );
        self.single(
            "available_bytes",
            "What one file is sure to get.",
            space.available_bytes,
        );
        self.single(
            "used_ratio",
            "How full it is, as df counts.",
            space.used_percent / 100.0,
        );
        self.single(
            "root_reserve_bytes",
            "What is kept for root.",
            report.root_reserve_bytes,
        );
        self.single("inodes", "The number of files.", space.inodes);
    }

    fn add_wear(&mut self, chip: &Wear) {
        let blocks = [
            ("bad", chip.bad_blocks),
            ("stuck", chip.stuck_blocks),
            ("free", chip.free_blocks),
        ];
        self.single(
            "chip_erase_blocks",
            "The erase blocks of the chip.",
            chip.erase_blocks,
        );
        self.begin(
            "chip_blocks",
            "Erase blocks that are bad, hold unreadable data, or are free.",
        )
        .samples("state", blocks.map(|(state, count)| (state, count.into())));
        self.single(
            "chip_most_erases",
            "The erases of the most worn block.",
            chip.most_erases,
        );
        self.single(
            "chip_mean_erases",
            "The erases of the average block.",
            chip.mean_erases,
        );
        self.single(
            "chip_sent_bytes_total",
            "Contents sent to the chip.",
            chip.sent_bytes,
        );
        self.single(
            "chip_programmed_bytes_total",
            "Pages programmed.",
            chip.programmed_bytes,
        );
    }
}

/// The metrics for `report`, of which `concerns` is the judgement.
pub(super) fn render(report: &Report, concerns: &[Concern]) -> String {
    let mut metrics = Metrics {
        text: String::new(),
        mount_point: quoted(&report.mount_point),
        name: "",
    };
    metrics.add_health(report, concerns);
    metrics.add_work(report);
    if let Some(space) = &report.space {
        metrics.add_space(report, space);
        space
            .chip()
            .into_iter()
            .for_each(|chip| metrics.add_wear(chip));
    }
    metrics.text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_cannot_end_its_quotes_or_its_line() {
        assert_eq!(quoted("a\"} 1\nb\\n\té"), "\"a\\\"} 1\\nb\\\\n\té\"");
    }
}
