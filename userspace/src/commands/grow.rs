// SPDX-License-Identifier: GPL-2.0

//! `grainfs grow`.

use super::mount_point::MountPoint;
use super::open::{load, make_writable, DataOption};
use super::target::explain;
use crate::check::check;
use crate::data_image::DataImage;
use crate::image::Image;
use crate::size::{human, NewSize};
use crate::text::shown;
use anyhow::{anyhow, bail, ensure, Context};
use grainfs_engine::format::{DataGeometry, Superblock};
use grainfs_engine::ioctl::Growth;
use grainfs_engine::Error;
use rustix::io::Errno;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Let a filesystem use a device that has been enlarged, whether it is mounted or not
#[derive(clap::Parser)]
#[command(
    args_override_self = true,
    after_help = "It is safe to interrupt: the filesystem then has its old size or the new one.\n\n\
        On a mount point, it takes all of both devices, or if a size is given for only one, \
        leaves the\n\
        other as it is. Otherwise it checks the filesystem first, and the data device grows \
        only if\n\
        --datadev names it.\n\n\
        Examples:\n  grainfs grow /mnt\n  grainfs grow --datadev-size +100G /mnt\n  \
        grainfs grow linux.img 2G\n  grainfs grow linux.img +512M\n  \
        grainfs grow --datadev /dev/vdb /dev/pmem0"
)]
pub struct Grow {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    data: DataOption,
    /// Use this much of the data device, or with +, this much more. An image file is made that
    /// large [default: max]
    #[arg(long, value_name = "[+]SIZE", value_parser = NewSize::parse)]
    datadev_size: Option<NewSize>,
    /// Ignored, for scripts written for resize2fs
    #[arg(short = 'f', long = "force", short_alias = 'p')]
    _force: bool,
    /// A mount point, a block device or an image file
    #[arg(value_name = "TARGET")]
    pub device: PathBuf,
    /// The new size, or with +, how much to add. An image file is made that large [default: max]
    #[arg(value_name = "[+]SIZE", value_parser = NewSize::parse)]
    size: Option<NewSize>,
}

/// How many bytes a filesystem uses of each of its devices.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Sizes {
    memory: u64,
    data: Option<u64>,
}

impl Sizes {
    fn of(superblock: &Superblock) -> Self {
        Self {
            memory: superblock.bytes(),
            data: superblock.data().map(DataGeometry::bytes),
        }
    }

    fn of_mount(point: &MountPoint) -> anyhow::Result<Self> {
        let found = point.mount.describe().map_err(explain)?;
        let chip = point.mount.chip_info().map_err(explain)?;
        let chip_size = chip.map(|chip| u64::from(chip.segments) * u64::from(chip.segment_bytes));
        Ok(Self {
            memory: found.total,
            data: chip_size.or((found.disk_size > 0).then_some(found.disk_size)),
        })
    }
}

fn refuse_shrinking(bytes: u64, present: u64) -> anyhow::Result<u64> {
    ensure!(
        bytes >= present,
        "it has {}, and a filesystem cannot shrink to {}; give a larger size, or +SIZE to add to it",
        human(present),
        human(bytes)
    );
    Ok(bytes)
}

/// Works out how much of `image` is to be used, of which the filesystem uses `present` bytes now.
fn new_size(image: &Image, wanted: Option<NewSize>, present: u64) -> anyhow::Result<u64> {
    refuse_shrinking(
        image.room_for(wanted.unwrap_or_default().bytes(present))?,
        present,
    )
}

/// The field of a [`Growth`] for a device of which the filesystem uses `present` bytes now.
fn requested_size(wanted: Option<NewSize>, present: u64) -> anyhow::Result<u64> {
    match wanted.map(|wanted| wanted.bytes(present)) {
        None => Ok(0),
        Some(None) => Ok(Growth::WHOLE),
        Some(Some(Growth::WHOLE)) => bail!("no device is that large; give a smaller size, or max"),
        Some(Some(bytes)) => refuse_shrinking(bytes, present),
    }
}

fn explain_growth(error: Errno) -> anyhow::Error {
    match error {
        Errno::INVAL => anyhow!(
            "a device is too small for that size, or the size is above the limit; see the \
            kernel's log, and enlarge the device or give a smaller size"
        ),
        Errno::NOSPC => anyhow!(
            "the persistent memory has no room for the larger tables; enlarge it further, or \
            make room with \"grainfs move --all\" and \"grainfs compact\""
        ),
        Errno::BUSY => anyhow!(
            "its data device is being replaced or removed; complete that, or give it up with \
            \"grainfs device cancel\""
        ),
        other => explain(other),
    }
}

impl Grow {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        match self.device.is_dir() {
            true => self.grow_mounted(),
            false => self.grow_unmounted(),
        }
    }

    fn grow_mounted(&self) -> anyhow::Result<ExitCode> {
        let point = MountPoint::open(&self.device)?;
        self.data.refuse_for_mount()?;
        point.check_changeable()?;
        let old = Sizes::of_mount(&point)?;
        let (size, data_size) = match (self.size, self.datadev_size) {
            (None, None) => (Some(NewSize::Max), old.data.map(|_| NewSize::Max)),
            given => given,
        };
        ensure!(
            data_size.is_none() || old.data.is_some(),
            "it has no data device; leave out --datadev-size, or use \"grainfs device add\""
        );
        let growth = Growth {
            bytes: requested_size(size, old.memory)?,
            data_bytes: requested_size(data_size, old.data.unwrap_or(0))
                .context("the data device")?,
        };
        point.mount.grow(growth).map_err(explain_growth)?;
        let paths = [
            Some(&*point.entry.source),
            point.entry.data_device.as_deref(),
        ];
        self.report(paths, old, Sizes::of_mount(&point)?)
    }

    fn grow_unmounted(&self) -> anyhow::Result<ExitCode> {
        ensure!(
            self.datadev_size.is_none() || self.data.datadev.is_some(),
            "it is not a mount point, so --datadev-size needs --datadev"
        );
        let (mut image, mut data) = (Image::for_writing(&self.device)?, self.data.open(true)?);
        let open = |image: &Image, data: &Option<DataImage>| {
            let data = data.as_ref().map(DataImage::durable).transpose()?;
            load(image.durable()?, data, &self.data)
        };
        let filesystem = open(&image, &data)?;
        filesystem.superblock().check_writable(&image)?;
        let old = Sizes::of(filesystem.superblock());
        let new = Sizes::of(&self.plan(filesystem.superblock(), &image, data.as_ref())?);
        ensure!(
            new.data == old.data || filesystem.device_change().is_none(),
            explain_growth(Errno::BUSY)
        );
        if new != old {
            ensure!(
                check(&filesystem).problems.is_empty(),
                "it is damaged; run fsck.grainfs -y"
            );
            if let Some((data, bytes)) = data.as_mut().zip(new.data) {
                data.image
                    .grow(bytes)
                    .context("cannot enlarge the data device")?;
            }
            image
                .grow(new.memory)
                .context("cannot make it that large")?;
            // A handle keeps the size that its image had when it was opened.
            drop(filesystem);
            let mut filesystem = open(&image, &data)?;
            make_writable(&filesystem, &self.data)?;
            filesystem
                .grow(new.memory, new.data)
                .map_err(|error| match error {
                    Error::NoSpace => explain_growth(Errno::NOSPC),
                    _ => self.data.blame(error),
                })?;
        }
        self.report([Some(&self.device), self.data.datadev.as_deref()], old, new)
    }

    /// The superblock that a filesystem which is not mounted is to get.
    fn plan(
        &self,
        old: &Superblock,
        image: &Image,
        data: Option<&DataImage>,
    ) -> anyhow::Result<Superblock> {
        let bytes = new_size(image, self.size, old.bytes())?;
        let data_bytes = match (data, &self.data.datadev, old.data()) {
            (Some(data), Some(path), Some(geometry)) => Some(
                new_size(&data.image, self.datadev_size, geometry.bytes())
                    .with_context(|| format!("the data device {}", shown(path)))?,
            ),
            _ => None,
        };
        old.grown(bytes, data_bytes).map_err(|error| match error {
            Error::NoSpace => anyhow!(
                "{} more is too little for the new block bitmap; enlarge the device further",
                human(bytes - old.bytes())
            ),
            _ => error.into(),
        })
    }

    /// Prints the sizes. `paths` are those of the persistent memory and of the data device.
    fn report(
        &self,
        paths: [Option<&Path>; 2],
        old: Sizes,
        new: Sizes,
    ) -> anyhow::Result<ExitCode> {
        if self.json {
            return super::print_json(&serde_json::json!({
                "old_bytes": old.memory, "new_bytes": new.memory,
                "old_data_device_bytes": old.data, "new_data_device_bytes": new.data,
            }));
        }
        let sizes = [Some((old.memory, new.memory)), old.data.zip(new.data)];
        for (path, (old, new)) in paths.into_iter().zip(sizes).filter_map(|(a, b)| a.zip(b)) {
            let change = match old == new {
                true => format!("it already has {}", human(old)),
                false => format!("grown from {} to {}", human(old), human(new)),
            };
            writeln!(std::io::stdout(), "{}: {change}", shown(path))?;
        }
        Ok(ExitCode::SUCCESS)
    }
}
