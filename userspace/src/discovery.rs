// SPDX-License-Identifier: GPL-2.0

//! Finding the data device of a filesystem among the devices of this machine, by its label.

use crate::data_image::DataImage;
use crate::host::Host;
use crate::image::Image;
use crate::text::shown;
use anyhow::bail;
use grainfs_engine::format::View;
use grainfs_engine::journal::Device;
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
        true => DataImage::open_chip(path, false).ok().flatten(),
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
