// SPDX-License-Identifier: GPL-2.0

//! Growing a filesystem that is not mounted.
//!
//! Every structure that depends on the filesystem's size is written anew, in the space that is
//! added. One word of the superblock then commits the change, so a crash leaves either the old size
//! or the new one.

use crate::host::crc32c;
use grainfs_engine::format::{Group, GroupNo, Segment, SegmentNo, Superblock, View};
use grainfs_engine::journal::Device;
use grainfs_engine::platform::{Medium, Platform};
use grainfs_engine::{Filesystem, Result};

/// Closes `filesystem`, and gives it the sizes of `grown`. `medium` is another handle on its
/// device.
pub fn grow<P: Platform>(
    filesystem: Filesystem<P>,
    medium: P::Medium,
    grown: Superblock,
) -> Result {
    let mut new = Device::<P>::new(medium, grown.clone())?;
    if grown.blocks() > filesystem.superblock().blocks() {
        move_descriptors(filesystem.store().device(), &mut new)?;
        new.medium().fence()?;
    }
    // The spare superblock is written first. A repair can cope with a spare that is too large, but
    // a spare that is too small would lose files.
    [Superblock::SPARE, Superblock::PRIMARY]
        .into_iter()
        .try_for_each(|block| grown.save_sizes(new.medium(), block, P::crc32c))
}

/// Undoes the change that an interrupted growth has made to the spare superblock on `medium`.
pub fn settle(medium: &impl Medium) -> Result {
    let load = |block| Superblock::load(medium, block, crc32c);
    match [Superblock::PRIMARY, Superblock::SPARE].map(load) {
        [Ok(primary), Ok(spare)]
            if spare.converted() != primary.converted() && spare.has_grown_from(&primary) =>
        {
            primary.save_sizes(medium, Superblock::SPARE, crc32c)
        }
        _ => Ok(()),
    }
}

fn move_descriptors<P: Platform>(old: &Device<P>, new: &mut Device<P>) -> Result {
    let (before, after) = (&old.volume().superblock, &new.volume().superblock.clone());
    for no in (0..after.groups()).map(GroupNo) {
        match no.0 < before.groups() {
            true => Group::load(old, no)?.grown(before, after),
            false => Group::empty(no, after),
        }
        .save(new)?;
    }
    let mut segments = before
        .chip()
        .into_iter()
        .flat_map(|chip| chip.log())
        .map(SegmentNo);
    segments.try_for_each(|no| Segment::load(old, no)?.save(new, no))
}
