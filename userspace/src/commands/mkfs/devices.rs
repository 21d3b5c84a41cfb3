// SPDX-License-Identifier: GPL-2.0

//! Checking, claiming and clearing the devices of a new filesystem.

use super::Mkfs;
use crate::data_image::{DataImage, Opening};
use crate::host_file::identity;
use crate::image::Image;
use crate::populate::Clock;
use crate::signature;
use crate::size::human;
use anyhow::{bail, ensure, Context};
use grainfs_engine::format::{ChipGeometry, ChipShape, DataGeometry, DiskGeometry};
use grainfs_engine::platform::{Chip, Medium};
use std::fs::File;
use std::path::{Path, PathBuf};

impl Mkfs {
    pub(super) fn geometry(&self, bytes: u64) -> anyhow::Result<DiskGeometry> {
        let threshold = self
            .threshold
            .unwrap_or(DiskGeometry::THRESHOLD.min(self.extent_blocks / 2));
        Ok(DiskGeometry::new(bytes, self.extent_blocks, threshold)?)
    }

    /// Opens `path` for a filesystem of `size`, or of the whole device. Without `-f`, it refuses a
    /// device that already holds something. Nothing is written, but an empty image file can be
    /// created, and is then added to `created`.
    pub(super) fn claim(
        &self,
        path: &Path,
        size: Option<u64>,
        created: &mut Vec<PathBuf>,
    ) -> anyhow::Result<(Image, u64)> {
        if !path.try_exists().context("cannot open it")? {
            if path
                .parent()
                .is_some_and(|parent| parent.as_os_str() == "/dev")
            {
                bail!("no such device");
            }
            if size.is_none() {
                let size = if path == self.device {
                    "a SIZE"
                } else {
                    "--datadev-size"
                };
                bail!("it does not exist; give {size} to make an image file");
            }
            File::create_new(path).context("cannot create it")?;
            created.push(path.to_owned());
        }
        let image = Image::for_writing(path)?;
        let bytes = image.room_for(size)?;
        if !self.force && image.size() > 0 {
            signature::find(&image)?.map_or(Ok(()), |found| refuse_holding(&found))?;
        }
        Ok((image, bytes))
    }

    /// Opens `path` as the data device behind `first`. If the device is a usable disk, its old
    /// signatures are erased, and an image of a chip is erased as a whole.
    pub(super) fn claim_data(
        &self,
        path: &Path,
        first: &Image,
        clock: Clock,
        created: &mut Vec<PathBuf>,
    ) -> anyhow::Result<(DataImage, DataGeometry)> {
        if rustix::fs::stat(path).is_ok_and(|stat| Ok(identity(&stat)) == first.identity()) {
            bail!("the data device must be another device");
        }
        if let Some(chip) = DataImage::open_chip(path, Opening::Write)? {
            return self
                .chip_geometry(&chip)
                .map(|geometry| (chip, DataGeometry::Chip(geometry)));
        }
        let (mut image, bytes) = self.claim(path, self.datadev_size, created)?;
        if let Some(geometry) = self.chip.geometry(self.datadev_size)? {
            ensure!(
                image.file().metadata()?.is_file(),
                "the image of a chip must be a regular file"
            );
            image.shrink(bytes).and_then(|()| image.grow(bytes))?;
            let chip = DataImage::erased_chip(image, geometry.shape(), self.bad_blocks.clone());
            return Ok((
                chip.context("cannot write to it")?,
                DataGeometry::Chip(geometry),
            ));
        }
        let geometry = self.geometry(bytes)?;
        clear(&mut image, geometry.bytes(), clock)
            .map(|()| (image.into(), DataGeometry::Disk(geometry)))
    }

    /// The geometry that the data device at `path` will get. Nothing is claimed or written.
    pub(super) fn planned_geometry(&self, path: &Path) -> anyhow::Result<DataGeometry> {
        if let Some(chip) = DataImage::open_chip(path, Opening::Read)? {
            return self.chip_geometry(&chip).map(DataGeometry::Chip);
        }
        if let Some(chip) = self.chip.geometry(self.datadev_size)? {
            return Ok(DataGeometry::Chip(chip));
        }
        let bytes = match self.datadev_size {
            Some(bytes) => bytes,
            None => Image::for_peeking(path)
                .context("give --datadev-size")?
                .size(),
        };
        self.geometry(bytes).map(DataGeometry::Disk)
    }

    fn chip_geometry(&self, chip: &DataImage) -> anyhow::Result<ChipGeometry> {
        if self.threshold.is_some() || self.extent_blocks != DiskGeometry::EXTENT_BLOCKS {
            bail!("it is a chip, and --extent-blocks and --threshold are for a disk");
        }
        ensure!(
            self.chip.geometry(self.datadev_size)?.is_none(),
            "it is a chip, which tells its own sizes and bad blocks; leave out --page-size"
        );
        let (shape, size) = (chip.shape(), chip.image.size());
        let bytes = self.datadev_size.unwrap_or(size);
        if bytes > size {
            bail!(
                "it is too small for {}: it has {}",
                human(bytes),
                human(size)
            );
        }
        let segments = (bytes / u64::from(shape.segment.max(1)))
            .try_into()
            .unwrap_or(u32::MAX);
        let geometry = ChipGeometry::new(ChipShape { segments, ..shape })?;
        let found = (!self.force)
            .then(|| signature::find_on_chip(chip))
            .flatten();
        found.map_or(Ok(()), refuse_holding).map(|()| geometry)
    }
}

fn refuse_holding(found: &str) -> anyhow::Result<()> {
    bail!("it already holds a filesystem or other data ({found}); use -f to overwrite it")
}

/// Makes `image` at least `bytes` long, and erases the signatures of what it held. With a fixed
/// clock, all `bytes` are zeroed, so that the image is reproducible.
pub(super) fn clear(image: &mut Image, bytes: u64, clock: Clock) -> anyhow::Result<()> {
    image.grow(bytes).context("cannot make it that large")?;
    let erased = if clock == Clock::Real {
        Ok(())
    } else {
        image.zero(0..bytes)
    };
    let erased = erased.and_then(|()| signature::erase(image));
    erased.map_err(|error| match image.take_failure() {
        Some(cause) => anyhow::Error::from(error).context(cause.to_string()),
        None => error.into(),
    })
}
