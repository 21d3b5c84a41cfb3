// SPDX-License-Identifier: GPL-2.0

//! Finding the other half of a pair among the devices of this machine, by the data device's label.

use crate::data_image::{DataImage, Opening};
use crate::host::{crc32c, Host};
use crate::image::Image;
use crate::text::shown;
use anyhow::bail;
use grainfs_engine::format::{DataLabel, Superblock, View, BLOCK};
use grainfs_engine::journal::Device;
use grainfs_engine::platform::Medium;
use grainfs_engine::store::data::identify;
use std::fs;
use std::path::{Path, PathBuf};

/// Returns the nodes of the devices of `class`, except the devices that another is built on, as
/// with RAID and multipath.
fn nodes(class: &str) -> Vec<PathBuf> {
    let node = |folder: PathBuf| {
        let is_held = fs::read_dir(folder.join("holders")).is_ok_and(|mut it| it.next().is_some());
        let facts = fs::read_to_string(folder.join("uevent"))
            .ok()
            .filter(|_| !is_held)?;
        let name = facts
            .lines()
            .find_map(|line| line.strip_prefix("DEVNAME="))?;
        // Each chip has a second node, for reading, and can be shown as a block device too.
        (!(name.starts_with("mtd") && name.ends_with("ro") || name.starts_with("mtdblock")))
            .then(|| Path::new("/dev").join(name))
    };
    let folders = fs::read_dir(Path::new("/sys/class").join(class))
        .into_iter()
        .flatten()
        .flatten();
    let mut nodes: Vec<_> = folders.filter_map(|entry| node(entry.path())).collect();
    nodes.sort();
    nodes
}

/// Finds the data device of the filesystem on `device`, if this machine has it. Fails if several
/// devices have its label.
pub fn find_data_device(device: &Device<Host<Image>>) -> anyhow::Result<Option<PathBuf>> {
    let is_chip = device.volume().superblock.chip().is_some();
    let open = |path: &Path| match is_chip {
        true => DataImage::open_chip(path, Opening::Read).ok().flatten(),
        false => Image::for_peeking(path).ok().map(DataImage::from),
    };
    let mut found = nodes(if is_chip { "mtd" } else { "block" });
    found.retain(|path| open(path).is_some_and(|data| identify(device, &data).is_ok()));
    if let [one, other, ..] = &found[..] {
        bail!(
            "{} and {} both claim to be its data device; name one with -o datadev=DEV",
            shown(one),
            shown(other)
        );
    }
    Ok(found.pop())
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

/// The block devices that hold the filesystem whose data device has `label`.
pub fn owners(label: DataLabel) -> Vec<PathBuf> {
    let is_owner = |path: &Path| {
        let (superblock, _) = Superblock::find(&Image::for_peeking(path).ok()?, crc32c).ok()?;
        Some(DataLabel::new(&superblock, label.epoch) == label)
    };
    let mut found = nodes("block");
    found.retain(|path| is_owner(path) == Some(true));
    found
}
