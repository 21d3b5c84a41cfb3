// SPDX-License-Identifier: GPL-2.0

//! `grainfs grow`.

use super::DataOption;
use crate::check::check;
use crate::data_image::DataImage;
use crate::grow::grow;
use crate::image::Image;
use crate::size::{self, human};
use crate::text::shown;
use anyhow::{anyhow, ensure, Context};
use grainfs_engine::format::Superblock;
use grainfs_engine::Error;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

/// Let a filesystem that is not mounted use a device that has been enlarged
#[derive(clap::Parser)]
#[command(
    after_help = "It is safe to interrupt: the filesystem then has its old size or the new one.\n\n\
        Examples:\n  grainfs grow /dev/pmem0p1\n  grainfs grow linux.img 2G\n  \
        grainfs grow --datadev /dev/vdb /dev/pmem0"
)]
pub struct Grow {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    data: DataOption,
    /// Use this much of a disk. An image file is made that large [default: all of DEV]
    #[arg(long, value_name = "SIZE", value_parser = size::parse, requires = "datadev")]
    datadev_size: Option<u64>,
    /// A block device or an image file
    pub device: PathBuf,
    /// The new size. An image file is made that large [default: all of DEVICE]
    #[arg(value_parser = size::parse)]
    size: Option<u64>,
}

impl Grow {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        ensure!(!self.device.is_dir(), "it is a directory; unmount it, and name its device");
        let (mut image, mut disk) = (Image::for_writing(&self.device)?, self.data.open(true)?);
        let data = disk.as_ref().map(DataImage::durable).transpose()?;
        let filesystem = super::load(image.durable()?, data, &self.data)?;
        let old = filesystem.superblock().clone();
        old.check_writable(&image)?;
        let new = self.plan(&old, &image, disk.as_ref())?;
        if new != old {
            ensure!(check(&filesystem).problems.is_empty(), "it is damaged; run fsck.grainfs -y");
            if let Some((disk, geometry)) = disk.as_mut().zip(new.disk()) {
                disk.image.grow(geometry.bytes()).context("cannot enlarge the data device")?;
            }
            image.grow(new.bytes()).context("cannot make it that large")?;
            grow(filesystem, image.durable()?, new.clone())?;
        }
        self.report(&old, &new)
    }

    fn plan(
        &self,
        old: &Superblock,
        image: &Image,
        disk: Option<&DataImage>,
    ) -> anyhow::Result<Superblock> {
        let disk = disk.filter(|_| old.disk().is_some() || self.datadev_size.is_some());
        let disk_bytes = disk.map(|disk| disk.image.room_for(self.datadev_size)).transpose();
        let (bytes, disk_bytes) =
            (image.room_for(self.size)?, disk_bytes.context("the data device")?);
        old.grown(bytes, disk_bytes).map_err(|error| match error {
            Error::NoSpace => anyhow!(
                "{} more is too little for the new block bitmap; enlarge the device further",
                human(bytes - old.bytes())
            ),
            _ => anyhow::Error::from(error).context(format!("it has {}", human(old.bytes()))),
        })
    }

    fn report(&self, old: &Superblock, new: &Superblock) -> anyhow::Result<ExitCode> {
        let [near, far] = [
            [old, new].map(|it| Some(it.bytes())),
            [old, new].map(|it| it.data().map(|data| data.bytes())),
        ];
        if self.json {
            return super::print_json(&serde_json::json!({
                "old_bytes": near[0], "new_bytes": near[1],
                "old_data_device_bytes": far[0], "new_data_device_bytes": far[1],
            }));
        }
        for (path, sizes) in [(Some(&self.device), near), (self.data.datadev.as_ref(), far)] {
            let (Some(path), [Some(old), Some(new)]) = (path, sizes) else { continue };
            let change = match old == new {
                true => format!("it already has {}", human(old)),
                false => format!("grown from {} to {}", human(old), human(new)),
            };
            writeln!(std::io::stdout(), "{}: {change}", shown(path))?;
        }
        Ok(ExitCode::SUCCESS)
    }
}
