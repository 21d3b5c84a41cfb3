// SPDX-License-Identifier: GPL-2.0

//! `grainfs info`.

use crate::host::{crc32c, Host, ImageFilesystem};
use crate::image::Image;
use crate::size::human;
use crate::text::escaped;
use crate::udev;
use crate::wear::Wear;
use grainfs_engine::format::{DiskGeometry, Label, Superblock, BLOCK, SUB_BLOCK, VERSION};
use grainfs_engine::journal::Device;
use grainfs_engine::store::data::extents::Segments;
use serde::Serialize;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

/// Show a filesystem's identity, geometry and free space
#[derive(clap::Parser)]
#[command(after_help = "Examples:\n  grainfs info /dev/pmem0\n  grainfs info --json linux.img")]
pub struct Info {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Print the type, the UUID and the label as udev's properties
    #[arg(long, conflicts_with_all = ["json", "datadev"])]
    udev: bool,
    #[command(flatten)]
    data: super::DataOption,
    /// A block device or an image file
    pub device: PathBuf,
}

#[derive(Serialize)]
struct Facts {
    label: String,
    uuid: String,
    created: String,
    version: u32,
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
    inodes: u64,
    /// Files that have no name, and that the next mount will delete.
    orphans: usize,
    /// Files that have a name, and a policy or another change that the next mount will finish.
    pending_files: usize,
    needs_recovery: bool,
    data_device: Option<DataFacts>,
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
    fn of(filesystem: &ImageFilesystem) -> anyhow::Result<Option<Self>> {
        let Some(space) = filesystem.data_space() else {
            return Ok(None);
        };
        Ok(Some(Self {
            total_bytes: space.total,
            used_bytes: space.used,
            preallocated_bytes: space.promised,
            free_bytes: space.free,
            staging_bytes: u64::from(filesystem.superblock().staging_blocks()) * BLOCK,
            disk: filesystem.superblock().disk().map(DiskFacts::of),
            chip: filesystem.chip_info()?.map(Wear::from),
        }))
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

impl Info {
    /// Prints the properties for udev. Only the superblock and the label are read, so that a
    /// damaged filesystem keeps its links in `/dev/disk`, and fsck can be run on it at boot.
    fn print_for_udev(&self) -> anyhow::Result<ExitCode> {
        let image = Image::for_peeking(&self.device)?;
        let (superblock, _) = Superblock::find(&image, crc32c)?;
        let uuid = uuid::Uuid::from_bytes(superblock.uuid);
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
        let filesystem = super::examine(&self.device, &self.data)?;
        let (superblock, space) = (filesystem.superblock(), filesystem.space()?);
        let label = filesystem.label()?;
        let has_name = |&file: &_| filesystem.attributes(file).is_ok_and(|file| file.links > 0);
        let (pending, orphans): (Vec<_>, Vec<_>) =
            filesystem.orphans()?.iter().copied().partition(has_name);
        let facts = Facts {
            label: String::from_utf8_lossy(label.as_bytes()).into_owned(),
            uuid: uuid::Uuid::from_bytes(superblock.uuid).to_string(),
            created: jiff::Timestamp::from_second(superblock.created.seconds())?.to_string(),
            version: VERSION,
            compat_features: superblock.features.compat,
            read_only_compat_features: superblock.features.read_only_compat,
            incompat_features: superblock.features.incompat,
            block_size: BLOCK,
            sub_block_size: SUB_BLOCK,
            journal_lanes: superblock.lanes(),
            total_bytes: space.total,
            free_bytes: space.free,
            available_bytes: space.available,
            reserve_bytes: u64::from(superblock.reserve_blocks()) * BLOCK,
            inodes: space.inodes,
            orphans: orphans.len(),
            pending_files: pending.len(),
            needs_recovery: filesystem.store().journal().was_interrupted(),
            data_device: DataFacts::of(&filesystem)?,
        };
        if self.json {
            return super::print_json(&facts);
        }
        let mut out = std::io::stdout().lock();
        let features = [
            facts.compat_features,
            facts.read_only_compat_features,
            facts.incompat_features,
        ];
        for (name, value) in [
            ("Label", escaped(label.as_bytes())),
            ("UUID", facts.uuid),
            ("Created", facts.created),
            ("Format version", facts.version.to_string()),
            (
                "Features",
                format!(
                    "compat {:#x}, read-only {:#x}, incompat {:#x}",
                    features[0], features[1], features[2]
                ),
            ),
            ("Size", human(facts.total_bytes)),
            ("Free", human(facts.free_bytes)),
            ("Available", human(facts.available_bytes)),
            ("Reserve", human(facts.reserve_bytes)),
            ("Journal lanes", facts.journal_lanes.to_string()),
            ("Inodes", facts.inodes.to_string()),
            ("Orphans", facts.orphans.to_string()),
            ("Pending files", facts.pending_files.to_string()),
            (
                "Needs recovery",
                if facts.needs_recovery { "yes" } else { "no" }.to_owned(),
            ),
        ]
        .into_iter()
        .chain(facts.data_device.iter().flat_map(DataFacts::rows))
        {
            writeln!(out, "{:16}{value}", format!("{name}:"))?;
        }
        Ok(ExitCode::SUCCESS)
    }
}
