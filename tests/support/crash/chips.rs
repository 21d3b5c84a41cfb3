// SPDX-License-Identifier: GPL-2.0

//! The filesystems with a chip that workloads start from. Each has blocks that are bad from the
//! factory, and the next that it opens fail.

use super::pairs::{drain, leave_no_block, mix, protect};
use super::starts::{furnish, Start};
use super::steps::named;
use super::{Rig, Saved};
use crate::engine::{small_pages, MIB};
use crate::simulated::{Simulated, Weakness};
use grainfs_engine::format::SegmentNo;
use grainfs_engine::FileOffset;
use std::sync::LazyLock;

pub static CHIPS: LazyLock<Vec<Start>> = LazyLock::new(|| {
    let medium = Simulated::with_chip(4 * MIB, small_pages(40));
    [0, 5]
        .into_iter()
        .for_each(|block| medium.chip().weaken(block, Weakness::Bad));
    let empty = Saved::on_chip(medium, 4 * MIB);
    let files = |rig: &mut Rig| furnish(rig, [750, 9000, 300]);
    let (local, dirty) = (empty.changed(files), dirty(empty).changed(files));
    let starts = [
        ("chip-near", local.clone()),
        ("chip-fading", local.changed(drain).changed(fade)),
        ("chip-mixed", local.changed(drain).changed(mix)),
        ("chip-parity", local.changed(protect)),
        ("chip-dirty", dirty.clone()),
        ("chip-short", dirty.changed(leave_no_block)),
    ];
    let start = |(name, saved): (_, Saved)| Start {
        name,
        saved: saved.changed(weaken),
        light: true,
    };
    starts.into_iter().map(start).collect()
});

/// Leaves one block in each segment, until no segment can be opened without cleaning.
fn dirty(mut saved: Saved) -> Saved {
    let mut is_done = false;
    while !is_done {
        // After a mount, the log goes on in another segment.
        saved = saved.changed(|rig| {
            rig.file("old", 0);
            rig.prepare(&rig.append(named("old"), 4096)).unwrap();
            drain(rig);
            let (wear, geometry) = (
                rig.engine.wear(),
                rig.engine.fs.superblock().chip().unwrap(),
            );
            is_done = wear.free <= geometry.floor(wear.bad);
        });
    }
    saved
}

/// The next read of `a` asks for its segment to be rewritten.
fn fade(rig: &mut Rig) {
    let first = rig
        .engine
        .fs
        .file_extent(rig.engine.resolve("a").unwrap(), FileOffset(0));
    rig.engine
        .medium
        .chip()
        .fade(first.unwrap().unwrap().address);
}

/// The next segment fails in its second page, and the one after it is not erased again.
fn weaken(rig: &mut Rig) {
    let log = rig.engine.fs.store().log().unwrap();
    let all = log
        .geometry()
        .log()
        .map(|no| (log.segment(SegmentNo(no)).unwrap(), no));
    let mut free: Vec<_> = all
        .filter(|(it, _)| it.is_free())
        .map(|(it, no)| (it.erases, no))
        .collect();
    free.sort_unstable();
    for ((_, no), weakness) in free
        .into_iter()
        .zip([Weakness::Program(1), Weakness::Erase])
    {
        let chip = rig.engine.medium.chip();
        if weakness == Weakness::Erase {
            // Otherwise a fresh one would need no erase.
            chip.destroy(log.geometry().address(SegmentNo(no)));
        }
        chip.weaken(no, weakness);
    }
}
