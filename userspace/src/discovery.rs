// SPDX-License-Identifier: GPL-2.0

//! Finding the other half of a pair among the devices of this machine, by the data device's label.

use crate::data_image::{DataImage, Opening};
use crate::host::{crc32c, Host};
use crate::image::Image;
use crate::text::shown;
use anyhow::{bail, Context};
use grainfs_engine::format::{DataLabel, DeviceChange, StatusWord, Superblock, View, BLOCK};
use grainfs_engine::journal::Device;
use grainfs_engine::platform::Medium;
use grainfs_engine::store::data::{check_fit, check_pair, identify};
use std::cmp::Ordering;
use std::fs;
use std::path::{Path, PathBuf};

/// The node of the device that `folder` of sysfs describes.
fn node(folder: &Path) -> Option<PathBuf> {
    let facts = fs::read_to_string(folder.join("uevent")).ok()?;
    let name = facts
        .lines()
        .find_map(|line| line.strip_prefix("DEVNAME="))?;
    // Each chip has a second node, for reading, and can be shown as a block device too.
    let is_alias = name.starts_with("mtd") && name.ends_with("ro") || name.starts_with("mtdblock");
    (!is_alias).then(|| Path::new("/dev").join(name))
}

/// The node of the block device that has `number`.
pub fn block_node(number: rustix::fs::Dev) -> Option<PathBuf> {
    let (major, minor) = (rustix::fs::major(number), rustix::fs::minor(number));
    node(Path::new(&format!("/sys/dev/block/{major}:{minor}")))
}

/// Returns the nodes of the devices of `class`, except the devices that another is built on, as
/// with RAID and multipath.
fn nodes(class: &str) -> Vec<PathBuf> {
    let is_held = |folder: &Path| {
        fs::read_dir(folder.join("holders")).is_ok_and(|mut it| it.next().is_some())
    };
    let entries = fs::read_dir(Path::new("/sys/class").join(class))
        .into_iter()
        .flatten()
        .flatten();
    let folders = entries
        .map(|entry| entry.path())
        .filter(|folder| !is_held(folder));
    let mut nodes: Vec<_> = folders.filter_map(|folder| node(&folder)).collect();
    nodes.sort();
    nodes
}

/// What a labelled device is to its filesystem.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// It is the data device.
    Current,
    /// It is the new device of the replacement that is under way.
    Replacement,
    /// It was labelled for a change that has been given up, or that a crash has undone.
    Abandoned,
    /// It has been replaced or removed.
    Former,
}

/// The persistent memory of a filesystem, which may be mounted, as the owner of data devices.
pub struct Owner(Device<Host<Image>>);

impl Owner {
    /// Reads the superblock on `path`, without claiming the device.
    pub fn peek(path: &Path) -> anyhow::Result<Self> {
        let image = Image::for_peeking(path)?;
        let (superblock, _) = Superblock::find(&image, crc32c)?;
        Ok(Self(Device::new(image, superblock)?))
    }

    /// The superblock, as it was when it was read.
    pub fn superblock(&self) -> &Superblock {
        &self.0.volume().superblock
    }

    /// What the device with `label` is to this filesystem, unless it belongs to another.
    ///
    /// A label has the UUID that the filesystem was made with, and a serial number that each
    /// change of the data device raises.
    pub fn role_of(&self, label: DataLabel) -> Option<Role> {
        let superblock = self.superblock();
        let change = DeviceChange::numbered(StatusWord::DeviceChange.load(&self.0));
        let is_newest = label.serial == StatusWord::LastSerial.load(&self.0);
        let role = match label.serial.cmp(&superblock.data_serial) {
            Ordering::Equal if superblock.data().is_some() => Role::Current,
            Ordering::Equal | Ordering::Less => Role::Former,
            _ if is_newest && change == Some(DeviceChange::Replacement) => Role::Replacement,
            Ordering::Greater => Role::Abandoned,
        };
        label.is_for(superblock).then_some(role)
    }

    /// The devices of this machine that are of the kind of the data device, and pass `test`.
    fn find(&self, test: impl Fn(&DataImage) -> bool) -> Vec<PathBuf> {
        let is_chip = self.superblock().chip().is_some();
        let mut found = nodes(if is_chip { "mtd" } else { "block" });
        found.retain(|path| DataImage::open(path, Opening::Peek).is_ok_and(|data| test(&data)));
        found
    }

    /// Finds the data device, if this machine has it. Fails if several devices have its label.
    pub fn find_data_device(&self) -> anyhow::Result<Option<PathBuf>> {
        let mut found = self.find(|data| identify(&self.0, data).is_ok());
        if let [one, other, ..] = &found[..] {
            bail!(
                "{} and {} both claim to be its data device; name one with -o datadev=DEV",
                shown(one),
                shown(other)
            );
        }
        Ok(found.pop())
    }

    /// Fails unless a mount would take `path` as the data device.
    pub fn check_data_device(&self, path: &Path) -> anyhow::Result<()> {
        let data = DataImage::open(path, Opening::Peek)?;
        check_pair(&self.0, &data).with_context(|| shown(path))
    }

    /// Finds the new device of the replacement that is under way, if exactly one has its label.
    pub fn find_replacement(&self) -> Option<PathBuf> {
        let geometry = self.superblock().data()?;
        let mut found = self.find(|data| {
            let role = data_label(&data.image).and_then(|label| self.role_of(label));
            role == Some(Role::Replacement) && check_fit(data, geometry).is_ok()
        });
        found.pop().filter(|_| found.is_empty())
    }
}

/// How far into a data device a label is looked for. That covers a few bad erase blocks of the
/// largest size at the start of a chip.
const LABEL_REACH: u64 = 16 << 20;

/// The first intact label of the disk or the chip `image`, whose geometry need not be known.
pub fn data_label(image: &Image) -> Option<DataLabel> {
    let decode = |address| {
        let mut bytes = [0; 64];
        image.read(address, &mut bytes).ok()?;
        DataLabel::decode(&bytes, crc32c)
    };
    let is_erased_or_zero = |address| {
        let mut bytes = [0; 64];
        image.read(address, &mut bytes).is_err() || bytes == [0; 64] || bytes == [0xff; 64]
    };
    let on_a_disk = DataLabel::PLACES
        .iter()
        .find_map(|place| decode(place.address()));
    // On a chip, a label starts the first erase block that is not bad.
    let mut starts = (0..LABEL_REACH.min(image.size())).step_by(BLOCK as usize);
    on_a_disk.or_else(|| decode(starts.find(|&address| !is_erased_or_zero(address))?))
}

/// The block devices that hold the filesystem for which a device has been given `label`.
pub fn owners(label: DataLabel) -> Vec<(PathBuf, Owner)> {
    let as_owner = |path: PathBuf| {
        let owner = Owner::peek(&path).ok()?;
        owner.role_of(label).map(|_| (path, owner))
    };
    nodes("block").into_iter().filter_map(as_owner).collect()
}
