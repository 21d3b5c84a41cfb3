// SPDX-License-Identifier: GPL-2.0

//! The filesystems and the further steps of the workloads with inline bytes and dictionaries.

use super::pairs::drain;
use super::starts::{fill, furnish, Start};
use super::steps::{fallocate, named, write, Step};
use super::{Rig, Saved};
use crate::engine::MIB;
use crate::model::operation::{Operation, Operation::*, TEXT};
use grainfs_engine::Fallocate as Mode;
use std::sync::LazyLock;

/// The file `a` is all inline, and `b` has a block, a run and an inline end. With a dictionary,
/// both are compressed with it, and the end of what `a` is compressed to is inline.
pub static DENSE: LazyLock<Vec<Start>> = LazyLock::new(|| {
    let (alone, pair) = (Saved::new(4 * MIB), Saved::pair(4 * MIB, 4 * MIB));
    let inline = |saved: &Saved, policy| {
        saved.changed(|rig| {
            rig.prepare(&Policy(String::new(), policy)).unwrap();
            furnish(rig, [40, 4096 + 128 + 10, 140]);
        })
    };
    let trained = |saved: &Saved, policy| {
        saved.changed(|rig| {
            rig.prepare(&Policy(String::new(), policy)).unwrap();
            rig.prepare(&Train(String::new(), 1)).unwrap();
            furnish(rig, [0, 0, 140]);
            rig.prepare(&text("b", 5000)).unwrap();
            let has_frame_end = |len| {
                rig.prepare(&Truncate {
                    file: named("a"),
                    size: 0,
                })
                .unwrap();
                rig.prepare(&text("a", len)).unwrap();
                !rig.engine
                    .inode(rig.engine.resolve("a").unwrap())
                    .frame_end()
                    .is_empty()
            };
            assert!((1000..3000).step_by(50).any(has_frame_end));
        })
    };
    let starts = [
        ("dense-inline", inline(&alone, "")),
        ("dense-full", inline(&alone, "").changed(fill)),
        ("dense-checksum", inline(&alone, "protect=checksum")),
        ("dense-parity", inline(&alone, "protect=parity")),
        ("dense-disk", inline(&pair, "").changed(drain)),
        ("dense-trained", trained(&alone, "compress=zstd")),
        (
            "dense-trained-parity",
            trained(&alone, "protect=parity,compress=zstd:6"),
        ),
    ];
    let start = |(name, saved)| Start {
        name,
        saved,
        light: true,
    };
    starts.into_iter().map(start).collect()
});

pub const DENSE_STEPS: &[Step] = &[
    ("append-8", |rig| {
        let file = rig.file("a", 0);
        rig.append(file, 8)
    }),
    ("append-sub-block", |rig| {
        let file = rig.file("b", 0);
        rig.append(file, 128)
    }),
    ("overwrite-inline", |rig| {
        write(rig.file("a", 8), rig.size("a").saturating_sub(8), 4)
    }),
    ("overwrite-seam", |rig| {
        write(rig.file("b", 30), rig.size("b").saturating_sub(30), 25)
    }),
    ("truncate-less", |rig| Truncate {
        file: rig.file("b", 3),
        size: rig.size("b").saturating_sub(3),
    }),
    ("truncate-more", |rig| Truncate {
        file: rig.file("a", 0),
        size: rig.size("a") + 5,
    }),
    ("truncate-to-inline", |rig| Truncate {
        file: rig.file("b", 300),
        size: 128 + 9,
    }),
    ("punch-inline", |rig| {
        fallocate(
            rig.file("b", 8),
            Mode::Punch,
            rig.size("b").saturating_sub(6),
            4,
        )
    }),
    ("store-other", |rig| {
        let file = rig.file("b", 1);
        rig.store_at_end(file)
    }),
    ("put-inline", |rig| Put(rig.unused("d"), TEXT, 30)),
    ("put-text", |rig| Put(rig.unused(""), TEXT + 50, 900)),
    ("rewrite-inline", |rig| {
        let file = rig.file("b", 1);
        Transact(vec![
            Truncate {
                file: file.clone(),
                size: 0,
            },
            write(file, 0, 44),
        ])
    }),
    ("train", |rig| Train(with_zstd(rig, "a"), 2)),
    ("train-root", |rig| Train(with_zstd(rig, ""), 3)),
    ("share", |rig| Share {
        from: with_zstd(rig, "a"),
        to: with_zstd(rig, "b"),
    }),
    // The file is the last user of its dictionary.
    ("unlink-trained", |rig| Unlink(trained(rig, "a"))),
    ("retrain", |rig| Train(trained(rig, "a"), 4)),
    ("untrain", |rig| Policy(trained(rig, "a"), "compress=lz4")),
    ("set-level", |rig| {
        rig.file("a", 1);
        Policy("a".to_owned(), "compress=zstd:5")
    }),
];

fn text(path: &str, len: usize) -> Operation {
    Write {
        file: named(path),
        offset: 0,
        len,
        seed: TEXT + 100,
    }
}

/// Gives the root, or a regular file with some bytes, the policy `compress=zstd`.
fn with_zstd(rig: &mut Rig, path: &str) -> String {
    if !path.is_empty() {
        rig.file(path, 1);
    }
    _ = rig.prepare(&Policy(path.to_owned(), "compress=zstd"));
    path.to_owned()
}

/// Gives a regular file a dictionary of its own.
fn trained(rig: &mut Rig, path: &str) -> String {
    let path = with_zstd(rig, path);
    _ = rig.prepare(&Train(path.clone(), 5));
    path
}
