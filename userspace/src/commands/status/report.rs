// SPDX-License-Identifier: GPL-2.0

//! The facts that `grainfs status` gathers.

use crate::commands::info::label_of;
use crate::commands::mount_point::MountPoint;
use crate::commands::rows::Row;
use crate::commands::target::explain;
use crate::size::human;
use crate::text::escaped;
use crate::wear::Wear;
use grainfs_engine::ioctl::{Description, Status};
use grainfs_engine::DeviceChange;
use serde::Serialize;
use std::path::Path;

/// All that is known of the health of a mounted filesystem. Times are in seconds since 1970.
#[derive(Serialize)]
pub(super) struct Report {
    pub(super) mount_point: String,
    pub(super) device: String,
    /// This is missing if damage or a shutdown keeps the filesystem from describing itself.
    #[serde(flatten)]
    pub(super) space: Option<Space>,
    /// Why `space` is missing.
    #[serde(skip)]
    pub(super) failure: Option<String>,
    pub(super) root_reserve_bytes: u64,
    pub(super) degraded: bool,
    pub(super) halted: bool,
    pub(super) shut_down: bool,
    pub(super) quotas: Quotas,
    pub(super) errors: Errors,
    pub(super) last_error: Option<u64>,
    pub(super) last_scrub: Option<u64>,
    pub(super) scrub_damaged_files: u64,
    pub(super) pending: Pending,
}

/// The identity of a filesystem, and how full it is.
#[derive(Serialize)]
pub(super) struct Space {
    pub(super) label: String,
    pub(super) uuid: String,
    /// How full both devices are together, as `df` shows it but without its rounding.
    pub(super) used_percent: f64,
    /// What one file is sure to get, as `df` shows it.
    pub(super) available_bytes: u64,
    pub(super) inodes: u64,
    pub(super) persistent_memory: DeviceSpace,
    pub(super) data_device: Option<DataDevice>,
}

#[derive(Serialize)]
pub(super) struct DeviceSpace {
    pub(super) total_bytes: u64,
    pub(super) free_bytes: u64,
}

#[derive(Serialize)]
pub(super) struct DataDevice {
    /// This is missing for a degraded filesystem, and through FUSE.
    pub(super) device: Option<String>,
    #[serde(flatten)]
    pub(super) space: DeviceSpace,
    pub(super) chip: Option<Wear>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Quotas {
    Off,
    On,
    /// There is a table, whose usage cannot be trusted.
    Uncounted,
}

/// The counts since mkfs or the last reset. [`Status`] says what each one counts.
#[derive(Serialize)]
pub(super) struct Errors {
    corruption: u64,
    media: u64,
    data_device: u64,
    checksum: u64,
    healed: u64,
}

/// The work that waits.
#[derive(Serialize)]
pub(super) struct Pending {
    pub(super) orphans: u64,
    healing: bool,
    moving: bool,
    reclaiming: bool,
    pub(super) device_change: Option<Change>,
}

/// An unfinished change of the data device.
#[derive(Serialize)]
pub(super) struct Change {
    pub(super) kind: &'static str,
    pub(super) left_bytes: u64,
    /// Whether neither the kernel nor a command is going on with it.
    pub(super) paused: bool,
}

fn text(path: &Path) -> String {
    path.to_string_lossy().into_owned()
}

fn date(seconds: u64) -> String {
    let time = i64::try_from(seconds)
        .ok()
        .and_then(|it| jiff::Timestamp::from_second(it).ok());
    time.map_or_else(|| seconds.to_string(), |time| time.to_string())
}

impl Space {
    fn of(point: &MountPoint) -> rustix::io::Result<Self> {
        let (found, chip) = (point.mount.describe()?, point.mount.chip_info()?);
        let whole = rustix::fs::fstatvfs(&point.mount)?;
        let used = whole.f_blocks.saturating_sub(whole.f_bfree);
        let Description {
            data, data_free, ..
        } = found;
        Ok(Self {
            label: String::from_utf8_lossy(label_of(&found)).into_owned(),
            uuid: uuid::Uuid::from_bytes(found.uuid).to_string(),
            used_percent: 100.0 * used as f64 / (used + whole.f_bavail).max(1) as f64,
            available_bytes: whole.f_bavail * whole.f_frsize,
            inodes: found.inodes,
            persistent_memory: DeviceSpace {
                total_bytes: found.total,
                free_bytes: found.free,
            },
            data_device: (found.disk_size > 0 || chip.is_some()).then(|| DataDevice {
                device: point.entry.data_device.as_deref().map(text),
                space: DeviceSpace {
                    total_bytes: data.total,
                    free_bytes: data_free,
                },
                chip: chip.map(Wear::from),
            }),
        })
    }

    /// The wear of the data device, if that is a chip.
    pub(super) fn chip(&self) -> Option<&Wear> {
        self.data_device.as_ref()?.chip.as_ref()
    }
}

impl DeviceSpace {
    fn summary(&self, device: Option<&str>) -> String {
        let (free, total) = (human(self.free_bytes), human(self.total_bytes));
        let place = device.map(|path| format!(", on {}", escaped(path.as_bytes())));
        format!("{free} free of {total}{}", place.unwrap_or_default())
    }
}

impl Errors {
    /// Each count, with its name in JSON and in metrics.
    pub(super) fn counts(&self) -> [(&'static str, u64); 5] {
        [
            ("corruption", self.corruption),
            ("media", self.media),
            ("data_device", self.data_device),
            ("checksum", self.checksum),
            ("healed", self.healed),
        ]
    }

    /// The counts that are not zero as one line, if there are any.
    pub(super) fn summary(&self) -> Option<String> {
        let counts = self.counts().into_iter().filter(|&(_, count)| count > 0);
        let parts = Vec::from_iter(
            counts.map(|(name, count)| format!("{} {count}", name.replace('_', " "))),
        );
        (!parts.is_empty()).then(|| parts.join(", "))
    }
}

impl Pending {
    fn of(status: &Status, point: &MountPoint) -> Self {
        let has = |flag| status.flags & flag != 0;
        let change = |change| Change {
            kind: match change {
                DeviceChange::Replacement => "replacement",
                DeviceChange::Removal => "removal",
            },
            left_bytes: status.left_to_change,
            paused: !has(Status::CHANGING) && !point.is_marked_as_changing(),
        };
        Self {
            orphans: status.orphans,
            healing: has(Status::HEALING),
            moving: has(Status::MOVING),
            reclaiming: has(Status::RECLAIMING),
            device_change: DeviceChange::numbered(status.device_change).map(change),
        }
    }

    /// Each kind of background work, and whether some of it waits.
    pub(super) fn work(&self) -> [(&'static str, bool); 3] {
        [
            ("healing", self.healing),
            ("moving", self.moving),
            ("reclaiming", self.reclaiming),
        ]
    }

    fn summary(&self) -> String {
        let waiting = self.work().into_iter().filter(|&(_, waits)| waits);
        let mut parts = Vec::from_iter(waiting.map(|(name, _)| name.to_owned()));
        if self.orphans > 0 {
            parts.push(format!("files to delete or pack ({})", self.orphans));
        }
        if let Some(Change {
            kind,
            left_bytes,
            paused,
        }) = self.device_change
        {
            let state = if paused { "paused" } else { "running" };
            parts.push(format!(
                "{kind} of the data device ({state}, {} left)",
                human(left_bytes)
            ));
        }
        if parts.is_empty() {
            "nothing".to_owned()
        } else {
            parts.join(", ")
        }
    }
}

impl Report {
    pub(super) fn of(point: &MountPoint) -> anyhow::Result<Self> {
        let (space, status) = (Space::of(point), point.status()?);
        let has = |flag| status.flags & flag != 0;
        Ok(Self {
            mount_point: text(&point.path),
            device: text(&point.entry.source),
            failure: space
                .as_ref()
                .err()
                .map(|&error| explain(error).to_string()),
            space: space.ok(),
            root_reserve_bytes: status.root_reserve,
            degraded: has(Status::DEGRADED),
            halted: has(Status::HALTED),
            shut_down: has(Status::SHUT_DOWN),
            quotas: match (has(Status::QUOTAS), has(Status::QUOTAS_UNCOUNTED)) {
                (_, true) => Quotas::Uncounted,
                (true, false) => Quotas::On,
                (false, false) => Quotas::Off,
            },
            errors: Errors {
                corruption: status.corruption_errors,
                media: status.media_errors,
                data_device: status.data_errors,
                checksum: status.checksum_errors,
                healed: status.healed,
            },
            last_error: (status.last_error != 0).then_some(status.last_error),
            last_scrub: (status.last_scrub != 0).then_some(status.last_scrub),
            scrub_damaged_files: status.scrub_damage,
            pending: Pending::of(&status, point),
        })
    }

    pub(super) fn rows(&self) -> Vec<Row> {
        let mut rows = Vec::new();
        if let Some(space) = &self.space {
            let available = human(space.available_bytes);
            rows.push((
                "Used",
                format!(
                    "{:.0}%, with {available} available",
                    space.used_percent.ceil()
                ),
            ));
            rows.push((
                "Memory",
                space.persistent_memory.summary(Some(&self.device)),
            ));
            if let Some(data) = &space.data_device {
                rows.push(("Data device", data.space.summary(data.device.as_deref())));
            }
            rows.extend(space.chip().into_iter().flat_map(Wear::rows));
        }
        let quotas = match self.quotas {
            Quotas::Off => "off",
            Quotas::On => "on",
            Quotas::Uncounted => "not counted",
        };
        let scrub = |time| match self.scrub_damaged_files {
            0 => format!("{}, which left no damage", date(time)),
            files => format!("{}; files left damaged: {files}", date(time)),
        };
        rows.extend([
            ("Root reserve", human(self.root_reserve_bytes)),
            ("Quotas", quotas.to_owned()),
            ("Errors", self.errors.summary().unwrap_or("none".to_owned())),
        ]);
        rows.extend(self.last_error.map(|time| ("Last error", date(time))));
        rows.extend([
            (
                "Last scrub",
                self.last_scrub.map_or("never".to_owned(), scrub),
            ),
            ("Pending", self.pending.summary()),
        ]);
        rows
    }
}
