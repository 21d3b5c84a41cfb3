// SPDX-License-Identifier: GPL-2.0

//! The filesystems with a data device that workloads start from.

use super::starts::{furnish, Start, BALLAST};
use super::steps::{fallocate, named, write};
use super::{Rig, Saved};
use crate::engine::{HIDDEN, MIB};
use crate::model::operation::{Movement, Operation};
use grainfs_engine::space_map::Purpose;
use grainfs_engine::{Counter, Fallocate};
use std::sync::LazyLock;

const BLOCK: u64 = 4096;
const KEEP_SIZE: Fallocate = Fallocate::Allocate { keep_size: true };

pub static PAIRS: LazyLock<Vec<Start>> = LazyLock::new(|| {
    let local = Saved::pair(4 * MIB, 4 * MIB).changed(|rig| furnish(rig, [750, 13_000, 300]));
    let moved = local.changed(drain);
    let starts = [
        ("pair-near", local.clone()),
        ("pair-moved", moved.clone()),
        ("pair-mixed", moved.changed(mix)),
        ("pair-short", local.changed(leave_no_block)),
        ("pair-full", moved.changed(reserve_all)),
        ("pair-parity", local.changed(protect)),
    ];
    starts
        .into_iter()
        .map(|(name, saved)| Start {
            name,
            saved,
            light: true,
        })
        .collect()
});

/// Gives `a` and `b` parity, which they then take along to the data device.
pub(super) fn protect(rig: &mut Rig) {
    for path in ["a", "b"] {
        let policy = Operation::Policy(path.to_owned(), "protect=parity");
        rig.prepare(&policy).unwrap();
    }
}

pub(super) fn drain(rig: &mut Rig) {
    rig.prepare(&Operation::Move(Movement::AllOut)).unwrap();
}

/// Gives `a` a map with a node, in which remote blocks, reserved blocks, holes, local blocks and
/// runs alternate.
pub(super) fn mix(rig: &mut Rig) {
    rig.prepare(&write(named("a"), 3 * BLOCK, 3 * BLOCK as usize + 500))
        .unwrap();
    drain(rig);
    for operation in [
        fallocate(named("a"), KEEP_SIZE, BLOCK, BLOCK),
        fallocate(named("a"), KEEP_SIZE, 8 * BLOCK, 2 * BLOCK),
        fallocate(
            named("a"),
            Fallocate::Zero { keep_size: true },
            4 * BLOCK + 9,
            1,
        ),
        fallocate(
            named("a"),
            Fallocate::Zero { keep_size: true },
            6 * BLOCK + 9,
            1,
        ),
    ] {
        rig.prepare(&operation).unwrap();
    }
    let pieces = rig.engine.pieces(Some(rig.engine.resolve("a").unwrap()));
    let kinds = [
        Purpose::Moved,
        Purpose::Reserved,
        Purpose::Data,
        Purpose::FileMap,
    ];
    assert!(kinds
        .iter()
        .all(|&kind| pieces.iter().any(|it| it.purpose() == Some(kind))));
}

/// Fills the persistent memory with what cannot go out, so that a step that needs a block runs the
/// mover.
pub(super) fn leave_no_block(rig: &mut Rig) {
    rig.file(BALLAST, 0);
    let (fs, ballast) = (&rig.engine.fs, rig.engine.resolve(BALLAST).unwrap());
    let floor = fs.superblock().reserve_blocks() + fs.superblock().staging_blocks();
    for index in 0.. {
        let len = match fs.store().free_blocks().saturating_sub(floor) {
            0 => break,
            // A value can need a node of the map too, which must not take a further block.
            1..3 => 500,
            3..20 => 4000,
            _ => 60_000,
        };
        // The model does not have them, and so neither may a snapshot.
        rig.engine
            .set_xattr(ballast, &format!("{HIDDEN}{index}"), Some(&vec![1; len]))
            .unwrap();
    }
    assert_eq!(fs.counter(Counter::DataWrites), 0);
}

/// Leaves the data device only the blocks that the mover needs.
fn reserve_all(rig: &mut Rig) {
    rig.file(BALLAST, 0);
    let ballast = rig.engine.resolve(BALLAST).unwrap();
    rig.engine
        .fallocate(ballast, KEEP_SIZE, 0, 4 * MIB)
        .unwrap_err();
}
