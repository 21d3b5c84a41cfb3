// SPDX-License-Identifier: GPL-2.0

//! `grainfs grow`.

use super::DataOption;
use crate::check::check;
use crate::data_image::DataImage;
use crate::image::Image;
use crate::size::{human, NewSize};
use crate::text::shown;
use anyhow::{anyhow, bail, ensure, Context};
use grainfs_engine::format::Superblock;
use grainfs_engine::Error;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

/// Let a filesystem that is not mounted use a device that has been enlarged
#[derive(clap::Parser)]
#[command(
    args_override_self = true,
    after_help = "It is safe to interrupt: the filesystem then has its old size or the new one.\n\n\
        Examples:\n  grainfs grow /dev/pmem0p1\n  grainfs grow linux.img 2G\n  grainfs grow linux.img +512M\n  \
        grainfs grow --datadev /dev/vdb /dev/pmem0"
)]
pub struct Grow {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    data: DataOption,
    /// Use this much of a disk, or with +, this much more. An image file is made that large
    /// [default: max]
    #[arg(long, value_name = "[+]SIZE", value_parser = NewSize::parse, requires = "datadev")]
    datadev_size: Option<NewSize>,
    /// Ignored, for scripts written for resize2fs: the filesystem is always checked first
    #[arg(short = 'f', long = "force", short_alias = 'p')]
    _force: bool,
    /// A block device or an image file
    pub device: PathBuf,
    /// The new size, or with +, how much to add. An image file is made that large [default: max]
    #[arg(value_name = "[+]SIZE", value_parser = NewSize::parse)]
    size: Option<NewSize>,
}

/// Works out how much of `image` is to be used, of which the filesystem uses `present` bytes now.
fn new_size(image: &Image, wanted: Option<NewSize>, present: u64) -> anyhow::Result<u64> {
    let bytes = image.room_for(wanted.unwrap_or_default().bytes(present))?;
    ensure!(
        bytes >= present,
        "it has {}, and a filesystem cannot shrink to {}; give a larger size, or +SIZE to add to it",
        human(present),
        human(bytes)
    );
    Ok(bytes)
}

impl Grow {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        ensure!(
            !self.device.is_dir(),
            "it is a directory; unmount it, and name its device"
        );
        let (mut image, mut disk) = (Image::for_writing(&self.device)?, self.data.open(true)?);
        let data = disk.as_ref().map(DataImage::durable).transpose()?;
        let filesystem = super::load(image.durable()?, data, &self.data)?;
        let old = filesystem.superblock().clone();
        old.check_writable(&image)?;
        let new = self.plan(&old, &image, disk.as_ref())?;
        if new != old {
            ensure!(
                check(&filesystem).problems.is_empty(),
                "it is damaged; run fsck.grainfs -y"
            );
            if let Some((disk, geometry)) = disk.as_mut().zip(new.disk()) {
                disk.image
                    .grow(geometry.bytes())
                    .context("cannot enlarge the data device")?;
            }
            image
                .grow(new.bytes())
                .context("cannot make it that large")?;
            // The images have only now got their new sizes.
            drop(filesystem);
            let data = disk.as_ref().map(DataImage::durable).transpose()?;
            let mut filesystem = super::load(image.durable()?, data, &self.data)?;
            filesystem.set_writable(true)?;
            filesystem.grow(new.bytes(), new.data().map(|data| data.bytes()))?;
        }
        self.report(&old, &new)
    }

    fn plan(
        &self,
        old: &Superblock,
        image: &Image,
        disk: Option<&DataImage>,
    ) -> anyhow::Result<Superblock> {
        let bytes = new_size(image, self.size, old.bytes())?;
        let disk_bytes = match (disk.zip(self.data.datadev.as_ref()), old.disk()) {
            (Some((disk, path)), Some(geometry)) => Some(
                new_size(&disk.image, self.datadev_size, geometry.bytes())
                    .with_context(|| format!("the data device {}", shown(path)))?,
            ),
            (Some((_, path)), None) if self.datadev_size.is_some() => {
                bail!(
                    "the data device {} is a chip, which cannot change its size",
                    shown(path)
                )
            }
            _ => None,
        };
        old.grown(bytes, disk_bytes).map_err(|error| match error {
            Error::NoSpace => anyhow!(
                "{} more is too little for the new block bitmap; enlarge the device further",
                human(bytes - old.bytes())
            ),
            _ => error.into(),
        })
    }

    fn report(&self, old: &Superblock, new: &Superblock) -> anyhow::Result<ExitCode> {
        let [local, remote] = [
            [old, new].map(|it| Some(it.bytes())),
            [old, new].map(|it| it.data().map(|data| data.bytes())),
        ];
        if self.json {
            return super::print_json(&serde_json::json!({
                "old_bytes": local[0], "new_bytes": local[1],
                "old_data_device_bytes": remote[0], "new_data_device_bytes": remote[1],
            }));
        }
        for (path, sizes) in [
            (Some(&self.device), local),
            (self.data.datadev.as_ref(), remote),
        ] {
            let (Some(path), [Some(old), Some(new)]) = (path, sizes) else {
                continue;
            };
            let change = match old == new {
                true => format!("it already has {}", human(old)),
                false => format!("grown from {} to {}", human(old), human(new)),
            };
            writeln!(std::io::stdout(), "{}: {change}", shown(path))?;
        }
        Ok(ExitCode::SUCCESS)
    }
}
