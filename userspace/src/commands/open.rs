// SPDX-License-Identifier: GPL-2.0

//! Opening the filesystem that a command line names.

use crate::data_image::{DataImage, Opening};
use crate::host::{crc32c, ImageFilesystem};
use crate::image::Image;
use crate::text::shown;
use anyhow::{anyhow, bail, ensure};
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
        self.open_as(if writing {
            Opening::Write
        } else {
            Opening::Read
        })
    }

    fn open_as(&self, opening: Opening) -> anyhow::Result<Option<DataImage>> {
        let open = |path| DataImage::open(path, opening);
        self.datadev.as_deref().map(open).transpose()
    }

    /// Fails if the option is given, for a command whose target is a mount point.
    pub(super) fn refuse_for_mount(&self) -> anyhow::Result<()> {
        ensure!(
            self.datadev.is_none(),
            "it is mounted, so it needs no --datadev"
        );
        Ok(())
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

/// The option of the commands that can read a filesystem without its data device.
#[derive(clap::Args)]
pub(super) struct DegradedOption {
    /// Do without the data device. Contents that are on it give an input/output error
    #[arg(long, conflicts_with = "datadev")]
    pub(super) degraded: bool,
}

impl DegradedOption {
    /// Fails if the filesystem of `superblock` has a data device, and the user has neither named
    /// it in `data` nor asked to do without it.
    pub(super) fn require(&self, data: &DataOption, superblock: &Superblock) -> anyhow::Result<()> {
        if self.degraded {
            return Ok(());
        }
        data.require_for(superblock)
            .map_err(|missing| anyhow!("{missing}, or use --degraded if it is gone"))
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
    let filesystem = claim_unchanged(device, data, access)?;
    if access != Access::Read {
        data.require_for(filesystem.superblock())?;
        make_writable(&filesystem, data)?;
    }
    Ok(filesystem)
}

/// Claims the devices for `access`, and opens the filesystem on them. Nothing is written until
/// [`make_writable`], and the data device can be left out.
pub(super) fn claim_unchanged(
    device: &Path,
    data: &DataOption,
    access: Access,
) -> anyhow::Result<ImageFilesystem> {
    let writing = access != Access::Read;
    let mut image = Image::claimed(device, writing)?;
    let mut disk = data.open_as(if writing {
        Opening::Write
    } else {
        Opening::ReadAlone
    })?;
    if access == Access::WriteOrdered {
        image.sync_at_fences();
        disk.iter_mut().for_each(|disk| disk.image.sync_at_fences());
    }
    load(image, disk, data)
}

/// Allows changes of a `filesystem` from [`claim_unchanged`].
pub(super) fn make_writable(filesystem: &ImageFilesystem, data: &DataOption) -> anyhow::Result<()> {
    let image = filesystem.store().device().medium();
    filesystem.superblock().check_writable(image)?;
    filesystem
        .set_writable(true)
        .map_err(|error| data.blame(error))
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
