// SPDX-License-Identifier: GPL-2.0

//! Opening the filesystem that a command line names.

use crate::data_image::DataImage;
use crate::host::{crc32c, ImageFilesystem};
use crate::image::Image;
use crate::text::shown;
use anyhow::{anyhow, bail};
use grainfs_engine::format::Superblock;
use grainfs_engine::{Corruption, Error, Filesystem, Refusal, Structure};
use std::path::{Path, PathBuf};

/// The option that names a data device.
#[derive(clap::Args, Default)]
pub(super) struct DataOption {
    /// Its data device, if it has one: a block device, a chip, or an image file of either
    #[arg(long, value_name = "DEV")]
    pub(super) datadev: Option<PathBuf>,
}

impl DataOption {
    pub(super) fn open(&self, writing: bool) -> anyhow::Result<Option<DataImage>> {
        self.datadev
            .as_deref()
            .map(|path| DataImage::open(path, writing))
            .transpose()
    }

    /// Fails if the filesystem of `superblock` has a data device, and the option is missing.
    pub(super) fn require_for(&self, superblock: &Superblock) -> anyhow::Result<()> {
        if superblock.data().is_some() && self.datadev.is_none() {
            bail!("it has a data device; name that with --datadev");
        }
        Ok(())
    }

    /// Adds the path of the data device to `error`, if the error is about that device.
    pub(super) fn blame(&self, error: Error) -> anyhow::Error {
        match (error, &self.datadev) {
            (Error::Refused(Refusal::DataDevice(_)) | Error::DataIo, Some(path)) => {
                anyhow::Error::from(error).context(shown(path))
            }
            _ => error.into(),
        }
    }
}

pub(super) fn open_for_reading(
    image: Image,
    data: Option<DataImage>,
    superblock: Superblock,
) -> Result<ImageFilesystem, Error> {
    let data = data.map(|data| data.for_filesystem(&superblock));
    Filesystem::open_with(image, data, superblock, false)
}

/// Opens the filesystem on `device` without ever writing to it. The metadata can be read without
/// the data device.
pub(super) fn examine(device: &Path, data: &DataOption) -> anyhow::Result<ImageFilesystem> {
    load(Image::for_reading(device)?, data.open(false)?, data)
}

/// How a command opens a filesystem that nothing else may be using.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    /// Nothing is written.
    Read,
    /// Changes go to the host's page cache, which writes them back in any order.
    WriteCached,
    /// Each fence syncs the devices, so that the filesystem survives a crash of the host.
    WriteOrdered,
}

/// Opens the filesystem on `device`, and refuses it if it is in use. For writing, it needs its data
/// device.
pub(super) fn claim(
    device: &Path,
    data: &DataOption,
    access: Access,
) -> anyhow::Result<ImageFilesystem> {
    let writing = access != Access::Read;
    let mut image = Image::claimed(device, writing)?;
    let claim_data = |path| DataImage::claimed(path, writing);
    let mut disk = data.datadev.as_deref().map(claim_data).transpose()?;
    if access == Access::WriteOrdered {
        image.sync_at_fences();
        disk.iter_mut().for_each(|disk| disk.image.sync_at_fences());
    }
    let filesystem = load(image, disk, data)?;
    if writing {
        let (superblock, image) = (
            filesystem.superblock(),
            filesystem.store().device().medium(),
        );
        data.require_for(superblock)?;
        superblock.check_writable(image)?;
        filesystem
            .set_writable(true)
            .map_err(|error| data.blame(error))?;
    }
    Ok(filesystem)
}

/// Opens and recovers the filesystem on `image`. `disk` is the device that `data` names.
pub(super) fn load(
    image: Image,
    disk: Option<DataImage>,
    data: &DataOption,
) -> anyhow::Result<ImageFilesystem> {
    let opened = Superblock::load(&image, Superblock::PRIMARY, crc32c)
        .and_then(|superblock| open_for_reading(image, disk, superblock));
    opened.map_err(|error| match error {
        Error::Corrupt(Corruption {
            structure: Structure::Superblock,
            ..
        }) => {
            anyhow!("{error}; fsck.grainfs -y can restore it from the spare")
        }
        _ => data.blame(error),
    })
}
