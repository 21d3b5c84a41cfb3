// SPDX-License-Identifier: GPL-2.0

//! The filesystems and the further steps of the workloads with policies and transactions.

use super::pairs::drain;
use super::starts::{fill, furnish, Start};
use super::steps::{named, write, Step};
use super::{Rig, Saved};
use crate::engine::{small_pages, MIB};
use crate::model::operation::{File, Operation, Operation::*, TEXT};
use crate::simulated::Simulated;
use grainfs_engine::format::{BLOCK, CHUNK};
use std::sync::LazyLock;

pub static WITH_POLICIES: LazyLock<Vec<Start>> = LazyLock::new(|| {
    let empty = Saved::new(4 * MIB);
    let with = |saved: &Saved, policy, sizes: [u64; 2]| {
        saved.changed(|rig| {
            rig.prepare(&Policy(String::new(), policy)).unwrap();
            furnish(rig, [0, 0, 300]);
            for (path, size) in ["a", "b"].into_iter().zip(sizes) {
                rig.prepare(&text(named(path), 0, size as usize)).unwrap();
            }
        })
    };
    let (small, chip) = ([750, 5000], Simulated::with_chip(4 * MIB, small_pages(80)));
    let starts = [
        ("policy-none", with(&empty, "", small)),
        ("policy-full", with(&empty, "", small).changed(fill)),
        ("policy-checksum", with(&empty, "protect=checksum", small)),
        ("policy-lz4", with(&empty, "compress=lz4", small)),
        // An append to `a` starts its second chunk.
        (
            "policy-zstd",
            with(&empty, "compress=zstd", [CHUNK - 100, 5000]),
        ),
        ("policy-parity", with(&empty, "protect=parity", small)),
        (
            "policy-parity-lz4",
            with(&empty, "protect=parity,compress=lz4", [750, 70_000]),
        ),
        (
            "policy-parity-disk",
            with(&Saved::pair(4 * MIB, 4 * MIB), "protect=parity", small).changed(drain),
        ),
        (
            "policy-disk",
            with(&Saved::pair(4 * MIB, 4 * MIB), "protect=checksum", small).changed(drain),
        ),
        (
            "policy-chip",
            with(&Saved::on_chip(chip, 4 * MIB), "compress=zstd", small).changed(drain),
        ),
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

pub const EDITS: &[Step] = &[
    ("transfer", |rig| {
        Transact(
            ["a", "b", "d/c"]
                .map(|path| write(rig.file(path, 8), 0, 8))
                .into(),
        )
    }),
    ("replace", |rig| {
        let (first, second) = (rig.file("a", 1), rig.file("b", 1));
        let size = rig.size("b") / 3;
        Transact(vec![
            Truncate {
                file: first.clone(),
                size: 0,
            },
            text(first, 0, 900),
            Truncate { file: second, size },
        ])
    }),
    ("extend", |rig| {
        let (first, second) = (rig.file("a", 0), rig.file("b", 0));
        let size = rig.size("b") + 5000;
        Transact(vec![
            rig.append(first, 200),
            Truncate {
                file: second.clone(),
                size,
            },
            write(second, size - 9, 20),
        ])
    }),
    ("atomic-write", |rig| {
        Transact(vec![write(rig.file("b", 1), 0, 2 * BLOCK as usize)])
    }),
    ("put", |rig| Put(rig.unused("d"), TEXT, 750)),
    ("put-blocks", |rig| Put(rig.unused(""), 1, 4500)),
    ("set-none", |rig| set(rig, "")),
    ("set-checksum", |rig| set(rig, "protect=checksum")),
    ("set-parity", |rig| set(rig, "protect=parity")),
    ("set-zstd", |rig| set(rig, "compress=zstd")),
];

fn text(file: File, offset: u64, len: usize) -> Operation {
    Write {
        file,
        offset,
        len,
        seed: TEXT + len as u64,
    }
}

fn set(rig: &mut Rig, policy: &'static str) -> Operation {
    rig.file("a", 1);
    Policy("a".to_owned(), policy)
}
