// SPDX-License-Identifier: GPL-2.0

//! Checking a device that is to become the data device, before anything is written to it.

use crate::commands::mount_point::MountPoint;
use crate::data_image::{DataImage, Opening};
use crate::discovery::{data_label, Owner, Role};
use crate::mount_table::mounted_at;
use crate::size::human;
use crate::text::shown;
use crate::{mtd, signature};
use anyhow::{anyhow, bail, ensure, Context};
use grainfs_engine::format::{ChipGeometry, DataGeometry, DiskGeometry};
use grainfs_engine::platform::{Access, DataDevice};
use grainfs_engine::store::data::check_fit;
use grainfs_engine::{Error, Mismatch, Refusal};
use rustix::fs::{major, minor};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

/// The device that the user has named.
pub(super) struct Candidate {
    path: PathBuf,
    /// What its label says that it is to the filesystem, if it has a label of that filesystem.
    role: Option<Role>,
}

/// The type and the number of the device at `path`.
fn device_at(path: &Path) -> Option<(std::fs::FileType, u64)> {
    path.metadata().ok().map(|it| (it.file_type(), it.rdev()))
}

/// Fails unless `device` can be the first data device of a filesystem.
fn check_size(device: &DataImage) -> anyhow::Result<()> {
    match device.access() {
        Access::Chip(chip) => ChipGeometry::new(chip.shape()).map(drop),
        Access::Disk(_) => DiskGeometry::new(
            device.size(),
            DiskGeometry::EXTENT_BLOCKS,
            DiskGeometry::THRESHOLD,
        )
        .map(drop),
    }
    .map_err(|error| {
        anyhow!(
            "it has {}, and {error}; use another device",
            human(device.size())
        )
    })
}

/// Fails unless `device` can take the place of a data device with `geometry`. Contents keep their
/// addresses, so it does not matter how much of the old device they fill.
fn check_can_replace(device: &DataImage, geometry: DataGeometry) -> anyhow::Result<()> {
    const OTHER_WAY: &str = "or use \"grainfs device remove\" and then \"grainfs device add\"";
    match check_fit(device, geometry) {
        Err(Error::Refused(Refusal::DataDevice(Mismatch::Truncated { filesystem, device }))) => {
            bail!(
                "it is too small: it has {}, which is {} less than the data device; use a larger \
                one, {OTHER_WAY}",
                human(device),
                human(filesystem - device)
            )
        }
        Err(_) => bail!(
            "it is of another kind than the data device; replace a disk by a disk, and a chip by \
            one with the same pages and erase blocks, {OTHER_WAY}"
        ),
        Ok(()) => Ok(()),
    }
}

impl Candidate {
    /// Reads the label of the device at `path`, which may be in use.
    pub(super) fn examine(path: &Path, owner: &Owner) -> anyhow::Result<Self> {
        let kind = path.metadata().with_context(|| shown(path))?.file_type();
        ensure!(
            kind.is_block_device() || mtd::number_at(path).is_some(),
            "{}: it is not a block device or a chip; losetup can make one of an image file",
            shown(path)
        );
        let label = data_label(&DataImage::open(path, Opening::Peek)?.image);
        Ok(Self {
            // The kernel shows this path in its table of mounts.
            path: std::path::absolute(path)?,
            role: label.and_then(|label| owner.role_of(label)),
        })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn role(&self) -> Option<Role> {
        self.role
    }

    /// Whether this is the data device of the filesystem at `point`, and not only a copy of it.
    pub(super) fn is_data_device_of(&self, point: &MountPoint) -> bool {
        // The table of mounts is read anew, because a change may have just been completed.
        let listed = mounted_at(&point.path).and_then(|entry| device_at(&entry.data_device?));
        self.role == Some(Role::Current)
            && match listed {
                Some(listed) => Some(listed) == device_at(&self.path),
                None => DataImage::open(&self.path, Opening::ReadAlone).is_err(),
            }
    }

    /// Fails if this is a loop device whose file is on the filesystem at `point`. The kernel would
    /// wait for itself when it writes to such a device.
    pub(super) fn refuse_loop_on(&self, point: &MountPoint) -> anyhow::Result<()> {
        let number = self.path.metadata()?.rdev();
        let folder = format!("/sys/dev/block/{}:{}", major(number), minor(number));
        // The second place is that for a partition of a loop device.
        let file = ["loop", "../loop"]
            .iter()
            .find_map(|it| std::fs::read(format!("{folder}/{it}/backing_file")).ok());
        let Some(file) = file.filter(|_| mtd::number_at(&self.path).is_none()) else {
            return Ok(());
        };
        let file = Path::new(OsStr::from_bytes(file.strip_suffix(b"\n").unwrap_or(&file)));
        ensure!(
            file.metadata().map(|it| it.dev()).ok() != Some(point.path.metadata()?.dev()),
            "{}: its file, {}, is on the filesystem itself; put that on another",
            shown(&self.path),
            shown(file)
        );
        Ok(())
    }

    /// Fails if the device is in use, is not fit to be a data device in place of any with the
    /// geometry `old`, or without `force`, holds other data. Otherwise it erases the signatures of
    /// what the device held.
    pub(super) fn prepare(&self, old: Option<DataGeometry>, force: bool) -> anyhow::Result<()> {
        let device = DataImage::open(&self.path, Opening::Write)?;
        let check_and_erase = || {
            match old {
                Some(geometry) => check_can_replace(&device, geometry)?,
                None => check_size(&device)?,
            }
            if !force {
                return self.refuse_other_data(&device);
            }
            if let Access::Disk(_) = device.access() {
                signature::erase(&device.image).context("cannot write to it")?;
                device.sync().context("cannot write to it")?;
            }
            Ok(())
        };
        check_and_erase().with_context(|| shown(&self.path))
    }

    fn refuse_other_data(&self, device: &DataImage) -> anyhow::Result<()> {
        let found = match (self.role, device.access()) {
            // Another format can have been put on the device since, and have spared a label.
            (Some(Role::Abandoned | Role::Replacement), _) => signature::probe_data(device)?,
            (_, Access::Chip(chip)) => signature::find_on_chip(chip).map(str::to_owned),
            (_, Access::Disk(_)) => signature::find(&device.image)?,
        };
        match found {
            Some(found) => bail!(
                "it already holds a filesystem or other data ({found}); use --force to overwrite it"
            ),
            None => Ok(()),
        }
    }
}
