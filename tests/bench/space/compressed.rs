// SPDX-License-Identifier: GPL-2.0

//! Real trees under zstd, beside EROFS, SquashFS and Btrfs: the size of each image, and the cost of
//! reading one small file from it.

use crate::jobs;
use crate::page::{row, thousands};
use anyhow::{ensure, Context, Result};
use grainfs_tests::space_results::ColdRead;
use grainfs_tests::vm::{top, Bench};
use std::num::NonZeroUsize;

/// A tree of files, and the level of zstd at which it is stored.
struct Tree {
    name: &'static str,
    /// The path on the host, for the shell.
    path: &'static str,
    level: u8,
}

/// The files of the first tree are also read.
const TREES: [Tree; 4] = [
    Tree {
        name: "Linux `Documentation`",
        path: "$LINUX_SOURCE/Documentation",
        level: 3,
    },
    Tree {
        name: "Debian's `/usr/include`",
        path: "$GUEST_ROOT/usr/include",
        level: 3,
    },
    Tree {
        name: "Python's library",
        path: "$GUEST_ROOT/usr/lib/python3.13",
        level: 3,
    },
    Tree {
        name: "Linux tree",
        path: "$LINUX_SOURCE",
        level: 9,
    },
];

/// A filesystem with its settings.
struct Subject {
    name: &'static str,
    /// The type that `mount` takes.
    kind: &'static str,
    /// A script that makes `$image` from `$tree` at `$level`.
    make: &'static str,
    /// A script that prints the bytes that count.
    size: &'static str,
}

const WHOLE_IMAGE: &str = "stat -c %s $image";

const SUBJECTS: [Subject; 6] = [
    Subject {
        name: "grainfs, trained",
        kind: "grainfs",
        make: "mkfs.grainfs -q --train --policy compress=zstd:$level -d $tree $image auto",
        size: WHOLE_IMAGE,
    },
    Subject {
        name: "grainfs",
        kind: "grainfs",
        make: "mkfs.grainfs -q --policy compress=zstd:$level -d $tree $image auto",
        size: WHOLE_IMAGE,
    },
    Subject {
        name: "EROFS",
        kind: "erofs",
        make: "debian mkfs.erofs -zzstd,level=$level -C131072 -Eall-fragments $image $tree",
        size: WHOLE_IMAGE,
    },
    Subject {
        name: "EROFS, densest",
        kind: "erofs",
        make: "debian mkfs.erofs -zzstd,level=$level -C1048576 -Eall-fragments $image $tree",
        size: WHOLE_IMAGE,
    },
    Subject {
        name: "SquashFS",
        kind: "squashfs",
        make: "mksquashfs $tree $image -comp zstd -Xcompression-level $level -b 1M -tailends \
               -no-exports -processors 1",
        size: WHOLE_IMAGE,
    },
    Subject {
        name: "Btrfs",
        kind: "btrfs",
        make: "truncate -s 2G $image
               debian mkfs.btrfs -d single -m single --compress zstd:$level --shrink -r $tree $image",
        size: "debian btrfs inspect-internal dump-super $image | sed -n 's/^bytes_used\\s*//p'",
    },
];

/// Makes the image of `tree` for `subject` in `bench`, and returns its size.
fn store(bench: &Bench, tree: &Tree, subject: &Subject) -> Result<f64> {
    eprintln!("==> Storing {} on {}", tree.name, subject.name);
    let Subject { make, size, .. } = subject;
    // The peers' tools come from the VM's Debian, where they know zstd.
    let size = bench.host(&format!(
        "tree={}; level={}; image=$PWD/image
         debian() {{ '{}' \"$GUEST_ROOT\" \"$tree\" \"$PWD\" -- \"$@\"; }}
         {{ {make}; }} > log; {size}",
        tree.path,
        tree.level,
        top().join("qemu/toolchain/enter").display(),
    ));
    Ok(size.trim().parse()?)
}

/// Counts the instructions that reading a small file from the image in `bench` takes.
fn read(bench: &Bench, subject: &Subject) -> Result<ColdRead> {
    bench.host("truncate -s %2M image");
    let script = format!("grainfs-workload cold-read /dev/pmem0 {}", subject.kind);
    let output = bench.guest("--pmem image --icount --timeout 1800", &script);
    Ok(serde_json::from_str(&output)?)
}

/// The row of the table of sizes for `tree`, and the reads if `is_read`.
fn measure_tree(tree: &Tree, is_read: bool) -> Result<(Vec<String>, Vec<ColdRead>)> {
    let two = NonZeroUsize::MIN.saturating_add(1);
    let measured = jobs::each(two, &SUBJECTS, |subject| {
        let bench = Bench::default();
        let size = store(&bench, tree, subject)?;
        Ok((size, is_read.then(|| read(&bench, subject)).transpose()?))
    })?;
    let listing = format!("find {} -type f -printf '%s\\n'", tree.path);
    let sizes = (Bench::default().host(&listing).lines())
        .map(str::parse)
        .collect::<Result<Vec<f64>, _>>()?;
    let megabytes = |bytes: f64| format!("{:.2}", bytes / 1e6);
    let description = [
        tree.level.to_string(),
        thousands(sizes.len() as f64),
        megabytes(sizes.iter().sum()),
    ];
    let images = measured.iter().map(|&(size, _)| megabytes(size));
    let cells = row(tree.name, description.into_iter().chain(images));
    Ok((cells, measured.into_iter().flat_map(|it| it.1).collect()))
}

/// The name and the rows of a table.
type Table = (&'static str, Vec<Vec<String>>);

/// Measures all trees.
pub fn measure() -> Result<[Table; 2]> {
    let names = SUBJECTS.each_ref().map(|it| it.name);
    let heading = ["Level", "Files", "Plain"].into_iter().chain(names);
    let (mut sizes, mut reads) = (vec![row("Tree", heading)], Vec::new());
    for tree in &TREES {
        let (cells, read) = measure_tree(tree, reads.is_empty())?;
        sizes.push(cells);
        reads.extend(read);
    }
    let checksum = reads.first().context("nothing was read")?.checksum;
    ensure!(
        reads.iter().all(|it| it.checksum == checksum),
        "the filesystems returned different bytes"
    );
    let costs = |pick: fn(&ColdRead) -> u64| reads.iter().map(move |it| thousands(pick(it) as f64));
    let costs = vec![
        row("Instructions", names),
        row("Caches dropped", costs(|it| it.uncached)),
        row("First read of a mount", costs(|it| it.after_mount)),
    ];
    Ok([("compressed", sizes), ("cold-read", costs)])
}
