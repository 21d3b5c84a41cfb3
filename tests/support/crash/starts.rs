// SPDX-License-Identifier: GPL-2.0

//! The filesystems that workloads start from.

use super::chips::CHIPS;
use super::dense::DENSE;
use super::pairs::PAIRS;
use super::policies::WITH_POLICIES;
use super::sharing::SHARING;
use super::steps::{fallocate, named, write};
use super::{Rig, Saved};
use crate::engine::{Engine, MIB, REGULAR};
use crate::model::generate::{Generator, Profile};
use crate::model::operation::{Kind, Operation, Path, RenameMode};
use crate::simulated::platform::set_cpu;
use crate::simulated::{Bytes, Effort, Simulated};
use grainfs_engine::space_map::Purpose;
use grainfs_engine::{Error, Fallocate, FileKind};
use std::sync::LazyLock;

/// The empty file whose preallocated blocks make a device full.
pub const BALLAST: &str = "ballast";

const BLOCK: u64 = 4096;
const KEEP_SIZE: Fallocate = Fallocate::Allocate { keep_size: true };

pub struct Start {
    pub name: &'static str,
    pub saved: Saved,
    /// Whether it is quick enough to judge for the workloads of three steps.
    pub light: bool,
}

pub static STARTS: LazyLock<Vec<Start>> = LazyLock::new(|| {
    let empty = Saved::new(4 * MIB);
    let small = empty.changed(|rig| furnish(rig, [750, 5000, 300]));
    let starts = [
        ("empty", empty.clone(), true),
        ("small", small.clone(), true),
        // One more byte makes a tail a block, starts a tail, or takes another sub-block.
        (
            "tails",
            empty.changed(|rig| furnish(rig, [3968, BLOCK, 128])),
            true,
        ),
        ("runs", empty.changed(runs), true),
        // The inodes of `a` and `d` are full, then their only leaves, then the roots above their
        // leaves.
        ("roots", at_edges(&small, 1, 1), true),
        ("leaves", at_edges(&small, 2, 2), false),
        ("deep", at_edges(&small, 6, 4), false),
        ("inodes", small.changed(fill_inode_block), false),
        ("aged", empty.changed(age), false),
        ("full", small.changed(fill), true),
        ("thinned", small.changed(thin_out), false),
    ];
    starts
        .into_iter()
        .map(|(name, saved, light)| Start { name, saved, light })
        .collect()
});

pub fn start(name: &str) -> Option<&'static Start> {
    let starts = match name.split_once('-') {
        Some(("pair", _)) => &PAIRS,
        Some(("chip", _)) => &CHIPS,
        Some(("dense", _)) => &DENSE,
        Some(("shared", _)) => &SHARING,
        Some(("policy", _)) => &WITH_POLICIES,
        _ => &STARTS,
    };
    starts.iter().find(|start| start.name == name)
}

pub(super) fn furnish(rig: &mut Rig, sizes: [u64; 3]) {
    for (path, size) in ["a", "b", "d/c"].into_iter().zip(sizes) {
        rig.file(path, size);
    }
    rig.directory("e");
}

/// Tails of three runs each, in a block that is about to spill its owners.
fn runs(rig: &mut Rig) {
    furnish(rig, [0; 3]);
    for round in 0..3 {
        for path in ["a", "b", "d/c"]
            .into_iter()
            .take(if round == 0 { 3 } else { 2 })
        {
            // On one CPU, so that each run lands behind the other file's.
            set_cpu(0);
            let append = rig.append(named(path), 256);
            rig.model.check(&mut rig.engine, &append, false).unwrap();
        }
    }
    assert_eq!(count(rig, "a", Purpose::Data), 3);
}

/// The grains of `path` that are for `purpose`.
fn count(rig: &Rig, path: &str, purpose: Purpose) -> usize {
    let pieces = rig.engine.pieces(Some(rig.engine.resolve(path).unwrap()));
    pieces
        .iter()
        .filter(|piece| piece.purpose() == Some(purpose))
        .count()
}

/// Lets `grow` change `saved` until `is_next` holds for a copy of it.
fn grow_until(
    mut saved: Saved,
    grow: impl Fn(&mut Rig, u64),
    is_next: impl Fn(&mut Rig) -> bool,
) -> Saved {
    for index in 0.. {
        if is_next(&mut saved.mount(0, Effort::Thorough)) {
            break;
        }
        saved = saved.changed(|rig| grow(rig, index));
    }
    saved
}

/// One more extent would give the map of `a` so many nodes, and one more name the index of `d`.
fn at_edges(small: &Saved, map_nodes: usize, directory_nodes: usize) -> Saved {
    let add_extent = |rig: &mut Rig, index: u64| {
        let offset = (index + 1) * 2 * BLOCK;
        // Preallocated blocks past the end make the map large, and cost no time to compare.
        let operation = match index {
            ..3 => write(named("a"), offset, 500),
            _ => fallocate(named("a"), KEEP_SIZE, offset, BLOCK),
        };
        rig.prepare(&operation).unwrap();
    };
    let saved = grow_until(small.clone(), add_extent, |rig| {
        rig.prepare(&fallocate(named("a"), KEEP_SIZE, BLOCK, BLOCK))
            .unwrap();
        count(rig, "a", Purpose::FileMap) >= map_nodes
    });
    let link = |rig: &mut Rig, to| {
        _ = rig
            .prepare(&Operation::Link {
                from: "d/c".to_owned(),
                to,
            })
            .unwrap()
    };
    // Long names first, and then short ones to fill the leaf that the next name goes to.
    let add_name = |rig: &mut Rig, index: u64| {
        let long = index < [0, 0, 2, 0, 3][directory_nodes];
        link(
            rig,
            format!("d/{index:_>width$}", width = if long { 225 } else { 4 }),
        );
    };
    let saved = grow_until(saved, add_name, |rig| {
        let next = rig.unused("d");
        link(rig, next);
        count(rig, "d", Purpose::Directory) >= directory_nodes
    });
    let rig = saved.mount(0, Effort::Thorough);
    assert!(
        count(&rig, "a", Purpose::FileMap) < map_nodes
            && count(&rig, "d", Purpose::Directory) < directory_nodes
    );
    saved
}

/// The next file of the first lane takes a new inode block.
fn fill_inode_block(rig: &mut Rig) {
    for index in 0.. {
        set_cpu(0);
        let path = format!("{index}");
        rig.model
            .check(
                &mut rig.engine,
                &Operation::Create(path.clone(), Kind::Fifo),
                false,
            )
            .unwrap();
        if rig.engine.resolve(&path).unwrap().in_entry() == 31 {
            break;
        }
    }
}

fn age(rig: &mut Rig) {
    let profile = Profile {
        paths: 150,
        max_size: 5000,
        max_xattr: 400,
        compact_odds: 300,
        ..Profile::MIXED
    };
    let mut generator = Generator::new(1, profile);
    (0..5000).for_each(|_| _ = rig.prepare(&generator.next(&rig.model)));
    // A few survivors, scattered over thinly used blocks, are quick to judge.
    let mut paths: Vec<(Path, FileKind)> = rig
        .model
        .paths()
        .map(|(path, state)| (path.clone(), state.kind))
        .skip(1)
        .collect();
    let mut kept = 0;
    while let Some((path, kind)) = paths.pop() {
        let operation = match kind {
            FileKind::Regular if kept < 6 && paths.len() % 9 == 0 => {
                kept += 1;
                Operation::Rename {
                    from: path,
                    to: format!("old-{kept}"),
                    mode: RenameMode::NoReplace,
                }
            }
            FileKind::Directory => Operation::RemoveDirectory(path),
            _ => Operation::Unlink(path),
        };
        rig.prepare(&operation).unwrap();
    }
    assert!(kept > 2);
    furnish(rig, [750, 5000, 300]);
}

fn add_ballast(engine: &Engine) {
    let (ballast, size) = (
        engine.resolve(BALLAST).unwrap(),
        engine.fs.superblock().bytes(),
    );
    assert_eq!(
        engine.fallocate(ballast, KEEP_SIZE, 0, size).err(),
        Some(Error::NoSpace)
    );
}

/// Leaves no free block but the reserve.
pub(super) fn fill(rig: &mut Rig) {
    rig.file(BALLAST, 0);
    add_ballast(&rig.engine);
}

/// Returns `image` with no free block left but the reserve.
pub fn filled(image: Bytes) -> Bytes {
    let engine = Engine::mount(Simulated::holding(image));
    engine.create(BALLAST, &REGULAR).unwrap();
    add_ballast(&engine);
    engine.image()
}

/// A full device on which a step that needs a block must reclaim it, from inodes or from tails.
fn thin_out(rig: &mut Rig) {
    let names: Vec<String> = (0..70).map(|index| format!("{index}")).collect();
    for (index, path) in names.iter().enumerate() {
        rig.file(path, if index % 2 == 0 { 0 } else { 300 });
    }
    fill(rig);
    for (_, path) in names
        .into_iter()
        .enumerate()
        .filter(|(index, _)| index % 11 != 9)
    {
        rig.prepare(&Operation::Unlink(path)).unwrap();
    }
    // Taking blocks one by one stops short of a reclamation.
    let ballast = rig.engine.resolve(BALLAST).unwrap();
    let available = |rig: &Rig| {
        rig.engine.fs.store().free_blocks() > rig.engine.fs.superblock().reserve_blocks()
    };
    for block in 1024.. {
        if !available(rig) {
            break;
        }
        rig.engine
            .fallocate(ballast, KEEP_SIZE, block * BLOCK, BLOCK)
            .unwrap();
    }
}
