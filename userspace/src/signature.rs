// SPDX-License-Identifier: GPL-2.0

//! Finding and erasing the signatures of whatever a device held before.

use crate::data_image::DataImage;
use crate::image::Image;
use anyhow::{bail, Context};
use grainfs_engine::format::{DataLabel, Superblock, BLOCK, DATA_MAGIC, MAGIC};
use grainfs_engine::platform::{Access, Chip, DataDevice, Medium};
use std::io::ErrorKind;
use std::process::Command;

/// Other formats keep their signatures this close to either end of a device.
const MARGIN: u64 = 1 << 20;

/// What `image` holds, such as `ext4` or `gpt partition table`, if anything.
pub fn find(image: &Image) -> anyhow::Result<Option<String>> {
    let has = |magic: [u8; 8], at: u64| {
        let mut found = [0; 8];
        image.read(at, &mut found).is_ok() && found == magic
    };
    if has(MAGIC, Superblock::PRIMARY.address()) {
        return Ok(Some("grainfs".to_owned()));
    }
    if DataLabel::PLACES
        .iter()
        .any(|place| has(DATA_MAGIC, place.address()))
    {
        return Ok(probe(image)?.or(Some("grainfs data device".to_owned())));
    }
    let damaged = has(MAGIC, Superblock::SPARE.address()).then(|| "damaged grainfs".to_owned());
    Ok(probe(image)?.or(damaged))
}

/// Names what `image` holds other than grainfs, by asking util-linux's blkid, which knows the other
/// signatures.
pub fn probe(image: &Image) -> anyhow::Result<Option<String>> {
    for program in ["blkid", "/usr/sbin/blkid", "/sbin/blkid"] {
        let mut command = Command::new(program);
        command.args([
            "-p",
            "-o",
            "export",
            "-s",
            "TYPE",
            "-s",
            "PTTYPE",
            "/dev/stdin",
        ]);
        let output = match command.stdin(image.file().try_clone()?).output() {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            output => output.context("cannot run blkid")?,
        };
        let text = String::from_utf8_lossy(&output.stdout);
        let value = |key: &str| text.lines().find_map(|line| line.strip_prefix(key));
        let table = value("PTTYPE=").map(|kind| format!("{kind} partition table"));
        return match output.status.code() {
            Some(0) => Ok(value("TYPE=").map(str::to_owned).or(table)),
            Some(2) if output.stderr.is_empty() => Ok(None),
            Some(8) => Ok(Some("more than one format".to_owned())),
            _ => bail!(
                "blkid failed: {}",
                String::from_utf8_lossy(&output.stderr).trim()
            ),
        };
    }
    bail!("cannot tell whether it holds a filesystem: install blkid (util-linux), or use -f")
}

/// Reads the first page of each of the first `most` good blocks of `chip`, and yields the pages
/// that are not erased.
fn first_pages(chip: &dyn Chip, most: usize) -> impl Iterator<Item = Vec<u8>> + '_ {
    let shape = chip.shape();
    let addresses = (0..shape.segments).map(move |no| u64::from(no) * u64::from(shape.segment));
    let good = addresses
        .filter(|&address| chip.is_bad(address) != Ok(true))
        .take(most);
    let pages = good.map(move |address| {
        // A page that cannot be read stays zeroed, and so is taken to hold something.
        let mut page = vec![0; shape.page as usize];
        _ = chip.read(address, &mut page);
        page
    });
    pages.filter(|page| page.iter().any(|&byte| byte != 0xff))
}

fn flash_format(page: &[u8]) -> Option<&'static str> {
    match page {
        [b'U', b'B', b'I', b'#', ..] => Some("UBI"),
        [0x85, 0x19, ..] | [0x19, 0x85, ..] => Some("JFFS2"),
        _ => None,
    }
}

/// Names what `chip` holds, such as `UBI`, unless every good block starts with an erased page.
pub fn find_on_chip(chip: &dyn Chip) -> Option<&'static str> {
    first_pages(chip, usize::MAX)
        .next()
        .map(|page| match page.starts_with(&DATA_MAGIC) {
            true => "grainfs data device",
            false => flash_format(&page).unwrap_or("blocks that are not erased"),
        })
}

/// Names what a data device holds other than grainfs, whether the device is a disk or a chip.
pub fn probe_data(data: &DataImage) -> anyhow::Result<Option<String>> {
    match data.access() {
        Access::Disk(_) => probe(&data.image),
        Access::Chip(chip) => Ok(first_pages(chip, 2)
            .find_map(|page| flash_format(&page))
            .map(str::to_owned)),
    }
}

/// Zeroes both ends of `image`, so that no tool recognises its old contents.
pub fn erase(image: &Image) -> grainfs_engine::Result {
    // The spare superblock lies just past the margin.
    let len = (MARGIN + BLOCK).min(image.size());
    [0, image.size() - len]
        .into_iter()
        .try_for_each(|start| image.zero(start..start + len))
}
