// SPDX-License-Identifier: GPL-2.0

//! The filesystems and the further steps of the workloads with shared contents.

use super::pairs::drain;
use super::starts::{fill, furnish, Start};
use super::steps::{named, write, Step};
use super::{Rig, Saved};
use crate::engine::{small_pages, MIB};
use crate::model::operation::{Movement, Operation, Operation::*, Ranges, TEXT};
use crate::simulated::Simulated;
use grainfs_engine::format::BLOCK;
use std::sync::LazyLock;

/// The file `a` shares all with `d/c`, and `b` has a clone in `d` too.
pub static SHARING: LazyLock<Vec<Start>> = LazyLock::new(|| {
    let (alone, pair) = (Saved::new(4 * MIB), Saved::pair(4 * MIB, 4 * MIB));
    let chip = Saved::on_chip(Simulated::with_chip(4 * MIB, small_pages(80)), 4 * MIB);
    let shared = |saved: &Saved, policy, is_trained: bool| {
        saved.changed(|rig| {
            rig.prepare(&Policy(String::new(), policy)).unwrap();
            if is_trained {
                rig.prepare(&Train(String::new(), 1)).unwrap();
            }
            furnish(rig, [0; 3]);
            for (path, len, clone) in [("a", 750, "d/c"), ("b", 2 * BLOCK as usize + 140, "d/b")] {
                let (file, seed) = (named(path), TEXT + 100);
                rig.prepare(&Write {
                    file,
                    offset: 0,
                    len,
                    seed,
                })
                .unwrap();
                let operation = Reflink(whole(rig, path, clone));
                rig.prepare(&operation).unwrap();
            }
        })
    };
    let plain = shared(&alone, "", false);
    let starts = [
        (
            "shared-none",
            alone.changed(|rig| furnish(rig, [750, 2 * BLOCK + 140, 300])),
        ),
        ("shared-plain", plain.clone()),
        ("shared-full", plain.changed(fill)),
        // The reference table has a node, and a third file refers to each holder.
        ("shared-snapshot", plain.changed(add_snapshot)),
        ("shared-checksum", shared(&alone, "protect=checksum", false)),
        ("shared-parity", shared(&alone, "protect=parity", false)),
        ("shared-trained", shared(&alone, "compress=zstd", true)),
        ("shared-disk", shared(&pair, "", false).changed(drain)),
        (
            "shared-chip",
            shared(&chip, "compress=lz4", false).changed(drain),
        ),
    ];
    let start = |(name, saved)| Start {
        name,
        saved,
        light: true,
    };
    starts.into_iter().map(start).collect()
});

fn add_snapshot(rig: &mut Rig) {
    for index in 0..3 {
        rig.file(&format!("d/{index}"), 200);
    }
    let (from, to) = ("d".to_owned(), "old".to_owned());
    rig.prepare(&CopyTree { from, to }).unwrap();
}

pub const SHARING_STEPS: &[Step] = &[
    ("clone", |rig| {
        let new = rig.unused("");
        Reflink(whole(rig, "a", &new))
    }),
    ("clone-blocks", |rig| {
        let new = rig.unused("d");
        Reflink(whole(rig, "b", &new))
    }),
    ("clone-over", |rig| Reflink(whole(rig, "b", "a"))),
    ("clone-one-block", |rig| {
        Reflink(blocks(rig, ("b", BLOCK), ("a", 0)))
    }),
    ("clone-far", |rig| {
        let to = rig.size("a").next_multiple_of(BLOCK) + BLOCK;
        Reflink(blocks(rig, ("b", 0), ("a", to)))
    }),
    ("clone-within", |rig| {
        Reflink(blocks(rig, ("b", 0), ("b", BLOCK)))
    }),
    ("dedupe", |rig| {
        let new = rig.unused("");
        let ranges = whole(rig, "b", &new);
        _ = rig.prepare(&Reflink(ranges.clone()));
        _ = rig.prepare(&unshare(&new, 0, ranges.len));
        Dedupe(ranges)
    }),
    ("unshare", |rig| {
        rig.file("a", 1);
        unshare("a", 0, rig.size("a").max(1))
    }),
    ("unshare-block", |rig| {
        rig.file("b", BLOCK + 1);
        unshare("b", BLOCK, 10)
    }),
    ("overwrite-shared", |rig| {
        write(rig.file("b", 2 * BLOCK), BLOCK - 20, 60)
    }),
    ("unlink-clone", |rig| {
        rig.file("d/b", 0);
        Unlink("d/b".to_owned())
    }),
    ("snapshot", |rig| CopyTree {
        from: rig.directory("d"),
        to: rig.unused(""),
    }),
    ("snapshot-root", |rig| CopyTree {
        from: String::new(),
        to: rig.unused("e"),
    }),
    ("move-shared-out", |rig| moving(rig, Movement::AllOut)),
    ("move-shared-in", |rig| {
        let file = rig.file("b", 1);
        moving(rig, Movement::In(file))
    }),
];

/// All of `source`, and the start of `target`.
fn whole(rig: &mut Rig, source: &str, target: &str) -> Ranges {
    Ranges {
        source: rig.file(source, 1),
        from: 0,
        target: rig.file(target, 0),
        to: 0,
        len: rig.size(source),
    }
}

/// One block of each of two files, by its path and its offset.
fn blocks(rig: &mut Rig, (source, from): (&str, u64), (target, to): (&str, u64)) -> Ranges {
    Ranges {
        source: rig.file(source, from + BLOCK),
        from,
        target: rig.file(target, 0),
        to,
        len: BLOCK,
    }
}

fn unshare(path: &str, offset: u64, len: u64) -> Operation {
    Unshare {
        file: named(path),
        offset,
        len,
    }
}

/// Without a data device, a compaction moves shared contents.
fn moving(rig: &Rig, movement: Movement) -> Operation {
    match rig.engine.fs.data_space() {
        Some(_) => Move(movement),
        None => Compact,
    }
}
