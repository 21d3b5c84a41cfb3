// SPDX-License-Identifier: GPL-2.0

//! `grainfs info`.

use super::rows::print_rows;
use crate::data_image::{DataImage, Opening};
use crate::discovery::Role;
use crate::host::{crc32c, Host, ImageFilesystem};
use crate::image::Image;
use crate::mount::Mount;
use crate::size::human;
use crate::text::escaped;
use crate::wear::Wear;
use crate::{discovery, udev};
use grainfs_engine::format::{DataLabel, DiskGeometry, Features, Label, Superblock};
use grainfs_engine::format::{BLOCK, SUB_BLOCK, VERSION};
use grainfs_engine::ioctl::{ChipInfo, Description};
use grainfs_engine::journal::Device;
use grainfs_engine::store::data::extents::Segments;
use grainfs_engine::Timestamp;
use rustix::io::Errno;
use serde::Serialize;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use uuid::Uuid;

/// Show a filesystem's identity, geometry and free space, or whose data device a disk or a chip is
#[derive(clap::Parser)]
#[command(
    after_help = "Examples:\n  grainfs info /dev/pmem0\n  grainfs info /mnt\n  grainfs info --json linux.img"
)]
pub struct Info {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Print the type, the UUID and the label as udev's properties
    #[arg(long, conflicts_with_all = ["json", "datadev"])]
    udev: bool,
    #[command(flatten)]
    data: super::DataOption,
    /// A mount point, a block device, a chip or an image file
    #[arg(value_name = "TARGET")]
    pub device: PathBuf,
}

/// What is shown of a filesystem.
#[derive(Serialize)]
pub(super) struct Facts {
    label: String,
    /// The label, escaped for a terminal.
    #[serde(skip)]
    shown_label: String,
    uuid: String,
    created: String,
    version: u32,
    features: Vec<&'static str>,
    compat_features: u64,
    read_only_compat_features: u64,
    incompat_features: u64,
    block_size: u64,
    sub_block_size: u64,
    journal_lanes: u32,
    total_bytes: u64,
    free_bytes: u64,
    available_bytes: u64,
    reserve_bytes: u64,
    root_reserve_bytes: u64,
    inodes: u64,
    /// Left out for a mounted filesystem.
    #[serde(flatten)]
    unfinished: Option<Unfinished>,
    data_device: Option<DataFacts>,
}

/// What the next mount has to do.
#[derive(Serialize)]
struct Unfinished {
    /// Files that have no name, and that the next mount will delete.
    orphans: usize,
    /// Files that have a name, and a policy or another change that the next mount will finish.
    pending_files: usize,
    needs_recovery: bool,
}

/// What is shown of a data device alone.
#[derive(Serialize)]
struct OwnerFacts {
    /// The UUID of its filesystem, or if that is not on this machine, `first_uuid`.
    data_device_of: String,
    /// The UUID that its filesystem was made with.
    first_uuid: String,
    /// Which of the filesystem's data devices it is, counted from 0.
    serial: u32,
    /// What it is to its filesystem, if that is on this machine.
    role: Option<Role>,
    created: String,
    /// The devices of this machine that hold that filesystem, as far as they can be read.
    devices: Vec<String>,
}

#[derive(Serialize)]
struct DataFacts {
    total_bytes: u64,
    used_bytes: u64,
    preallocated_bytes: u64,
    free_bytes: u64,
    staging_bytes: u64,
    #[serde(flatten)]
    disk: Option<DiskFacts>,
    chip: Option<Wear>,
}

#[derive(Serialize)]
struct DiskFacts {
    extent_blocks: u32,
    threshold_blocks: u32,
    /// The number of segments at each level, starting with level 1.
    segments_by_level: Vec<u32>,
}

impl DiskFacts {
    fn of(geometry: DiskGeometry) -> Self {
        Self {
            extent_blocks: geometry.extent_blocks(),
            threshold_blocks: geometry.threshold(),
            segments_by_level: Segments::of(geometry)
                .matrices()
                .map(|it| it.segments())
                .collect(),
        }
    }

    fn row(&self) -> (&'static str, String) {
        let Self {
            extent_blocks,
            threshold_blocks,
            segments_by_level,
        } = self;
        let extents = format!(
            "{extent_blocks} blocks, threshold {threshold_blocks}, segments by level {segments_by_level:?}"
        );
        ("Its extents", extents)
    }
}

impl DataFacts {
    fn of(found: &Description, chip: Option<ChipInfo>) -> Option<Self> {
        let disk = DiskGeometry::new(found.disk_size, found.extent_blocks, found.threshold_blocks);
        (disk.is_ok() || chip.is_some()).then(|| Self {
            total_bytes: found.data.total,
            used_bytes: found.data.used,
            preallocated_bytes: found.data.promised,
            free_bytes: found.data_free,
            staging_bytes: found.staging,
            disk: disk.ok().map(DiskFacts::of),
            chip: chip.map(Wear::from),
        })
    }

    fn rows(&self) -> impl Iterator<Item = (&'static str, String)> + '_ {
        [
            ("Data device", human(self.total_bytes)),
            ("Free on it", human(self.free_bytes)),
        ]
        .into_iter()
        .chain(self.disk.iter().map(DiskFacts::row))
        .chain(self.chip.iter().flat_map(Wear::rows))
    }
}

/// The label in `found`, without the zeros after it.
pub(super) fn label_of(found: &Description) -> &[u8] {
    found
        .label
        .split(|&byte| byte == 0)
        .next()
        .unwrap_or_default()
}

fn date(time: Timestamp) -> anyhow::Result<String> {
    Ok(jiff::Timestamp::from_second(time.seconds())?.to_string())
}

impl Facts {
    fn new(found: &Description, chip: Option<ChipInfo>, root_reserve: u64) -> anyhow::Result<Self> {
        let label = label_of(found);
        let [compat, read_only_compat, incompat] = found.features;
        let features = Features {
            compat,
            read_only_compat,
            incompat,
        };
        Ok(Self {
            label: String::from_utf8_lossy(label).into_owned(),
            shown_label: escaped(label),
            uuid: Uuid::from_bytes(found.uuid).to_string(),
            created: date(Timestamp(found.created))?,
            version: found.version,
            features: features.names().collect(),
            compat_features: compat,
            read_only_compat_features: read_only_compat,
            incompat_features: incompat,
            block_size: BLOCK,
            sub_block_size: SUB_BLOCK,
            journal_lanes: found.lanes,
            total_bytes: found.total,
            free_bytes: found.free,
            available_bytes: found.available,
            reserve_bytes: found.reserve,
            root_reserve_bytes: root_reserve,
            inodes: found.inodes,
            unfinished: None,
            data_device: DataFacts::of(found, chip),
        })
    }

    pub(super) fn of_image(filesystem: &ImageFilesystem) -> anyhow::Result<Self> {
        let has_name = |&file: &_| filesystem.attributes(file).is_ok_and(|file| file.links > 0);
        let (pending, orphans): (Vec<_>, Vec<_>) =
            filesystem.orphans()?.iter().copied().partition(has_name);
        let unfinished = Some(Unfinished {
            orphans: orphans.len(),
            pending_files: pending.len(),
            needs_recovery: filesystem.store().journal().was_interrupted(),
        });
        let root_reserve = filesystem.status()?.root_reserve;
        let facts = Self::new(
            &filesystem.describe()?,
            filesystem.chip_info()?,
            root_reserve,
        )?;
        Ok(Self {
            unfinished,
            ..facts
        })
    }

    fn rows(&self) -> Vec<(&'static str, String)> {
        let features = format!(
            "{} (compat {:#x}, read-only {:#x}, incompat {:#x})",
            if self.features.is_empty() {
                "none".to_owned()
            } else {
                self.features.join(" ")
            },
            self.compat_features,
            self.read_only_compat_features,
            self.incompat_features
        );
        let mut rows = vec![
            ("Label", self.shown_label.clone()),
            ("UUID", self.uuid.clone()),
            ("Created", self.created.clone()),
            ("Format version", self.version.to_string()),
            ("Features", features),
            ("Size", human(self.total_bytes)),
            ("Free", human(self.free_bytes)),
            ("Available", human(self.available_bytes)),
            ("Reserve", human(self.reserve_bytes)),
            ("Root reserve", human(self.root_reserve_bytes)),
            ("Journal lanes", self.journal_lanes.to_string()),
            ("Inodes", self.inodes.to_string()),
        ];
        if let Some(unfinished) = &self.unfinished {
            let needs_recovery = if unfinished.needs_recovery {
                "yes"
            } else {
                "no"
            };
            rows.extend([
                ("Orphans", unfinished.orphans.to_string()),
                ("Pending files", unfinished.pending_files.to_string()),
                ("Needs recovery", needs_recovery.to_owned()),
            ]);
        }
        rows.extend(self.data_device.iter().flat_map(DataFacts::rows));
        rows
    }
}

impl Info {
    /// Prints the properties for udev. Only the superblock and the label are read, so that a
    /// damaged filesystem keeps its links in `/dev/disk`, and fsck can be run on it at boot.
    fn print_for_udev(&self) -> anyhow::Result<ExitCode> {
        let image = Image::for_peeking(&self.device)?;
        let (superblock, _) = Superblock::find(&image, crc32c)?;
        let uuid = Uuid::from_bytes(superblock.uuid);
        let device = Device::<Host<Image>>::new(image, superblock)?;
        let label = Label::load_either(&device).ok();
        let label = label.as_ref().map_or(&[][..], Label::as_bytes);
        write!(
            std::io::stdout(),
            "{}",
            udev::properties(uuid, VERSION, label)
        )?;
        Ok(ExitCode::SUCCESS)
    }

    pub fn run(&self) -> anyhow::Result<ExitCode> {
        if self.udev {
            return self.print_for_udev();
        }
        let facts = if self.device.is_dir() {
            self.data.refuse_for_mount()?;
            let mount = Mount::open(&self.device)?;
            let root_reserve = match mount.status() {
                // A module that lacks this request has no such reserve either.
                Err(Errno::NOTTY) => 0,
                status => status?.root_reserve,
            };
            Facts::new(&mount.describe()?, mount.chip_info()?, root_reserve)?
        } else if let Some(label) = self.data_label() {
            return self.print_owner(label);
        } else {
            Facts::of_image(&super::examine(&self.device, &self.data)?)?
        };
        match self.json {
            true => super::print_json(&facts),
            false => print_rows(facts.rows()),
        }
    }

    /// The label of the device, if it is a data device and holds no filesystem.
    fn data_label(&self) -> Option<DataLabel> {
        let data = DataImage::open(&self.device, Opening::Peek).ok()?;
        match Superblock::find(&data.image, crc32c) {
            Ok(_) => None,
            Err(_) => discovery::data_label(&data.image),
        }
    }

    fn print_owner(&self, label: DataLabel) -> anyhow::Result<ExitCode> {
        let owners = discovery::owners(label);
        let owner = owners.first().map(|(_, owner)| owner);
        let uuid = owner.map_or(label.uuid, |owner| owner.superblock().uuid);
        let facts = OwnerFacts {
            data_device_of: Uuid::from_bytes(uuid).to_string(),
            first_uuid: Uuid::from_bytes(label.uuid).to_string(),
            serial: label.serial,
            role: owner.and_then(|owner| owner.role_of(label)),
            created: date(label.created)?,
            devices: owners
                .iter()
                .map(|(path, _)| path.to_string_lossy().into_owned())
                .collect(),
        };
        if self.json {
            return super::print_json(&facts);
        }
        let devices = facts
            .devices
            .iter()
            .map(|path| ("Which is on", escaped(path.as_bytes())));
        let rows = [
            ("Data device of", facts.data_device_of),
            ("Created", facts.created),
        ];
        let role = match facts.role {
            Some(Role::Replacement) => Some("the new device of an unfinished replacement"),
            Some(Role::Abandoned) => Some("not in use: the change to it was not completed"),
            Some(Role::Former) => Some("not in use: it has been replaced or removed"),
            Some(Role::Current) | None => None,
        };
        let role = role.map(|role| ("It is", role.to_owned()));
        print_rows(rows.into_iter().chain(devices).chain(role))
    }
}
