// SPDX-License-Identifier: GPL-2.0

//! Clones and deduplication of the Linux tree, beside XFS and Btrfs, and the cost of a snapshot.

use crate::jobs;
use crate::page::{row, thousands};
use anyhow::{Context, Result};
use grainfs_tests::vm::Bench;
use std::num::NonZeroUsize;

/// A filesystem, by its type, with the commands that make it and that deduplicate `/mnt`.
struct Subject {
    name: &'static str,
    mkfs: &'static str,
    dedupe: &'static str,
}

/// It passes over files that are shorter than its block, so it is given the least that it allows.
const DUPEREMOVE: &str = "duperemove -drq -b 4096 /mnt";

const SUBJECTS: [Subject; 3] = [
    Subject {
        name: "XFS",
        mkfs: "mkfs.xfs -qf -m reflink=1,rmapbt=0",
        dedupe: DUPEREMOVE,
    },
    Subject {
        name: "Btrfs",
        mkfs: "mkfs.btrfs -qf -d single -m single",
        dedupe: DUPEREMOVE,
    },
    Subject {
        name: "grainfs",
        mkfs: "mkfs.grainfs -qf",
        dedupe: "grainfs dedupe -q /mnt",
    },
];

const ROWS: [&str; 3] = ["One tree", "Both trees", "Both trees, deduplicated"];

fn numbers<const N: usize>(output: &str) -> Result<[f64; N]> {
    let numbers = output
        .split_whitespace()
        .map(str::parse)
        .collect::<Result<Vec<f64>, _>>()?;
    numbers
        .try_into()
        .ok()
        .with_context(|| format!("unexpected output: {output}"))
}

/// The bytes of each of [`ROWS`], above what the empty filesystem uses.
fn store(subject: &Subject) -> Result<[f64; 3]> {
    eprintln!("==> Sharing on {}", subject.name);
    let (bench, Subject { name, mkfs, dedupe }) = (Bench::default(), subject);
    bench.host("xz -dc \"$LINUX_ARCHIVE\" > new.tar; xz -dc \"$OLDER_LINUX_ARCHIVE\" > old.tar");
    // A new mount makes every filesystem finish what it has put off.
    let script = format!(
        "attach() {{ mount -t {} /dev/pmem0 /mnt; }}
         used() {{ umount /mnt; attach; df -B1 --output=used /mnt | tail -n 1; }}
         {mkfs} /dev/pmem0 >&2; attach; used
         tar -x -C /mnt -f /dev/disk/by-id/virtio-data0; used
         tar -x -C /mnt -f /dev/disk/by-id/virtio-data1; used
         {dedupe} > /dev/null; used",
        name.to_lowercase()
    );
    let options = "--pmem 5G --disk new.tar --disk old.tar --cpus 1 --timeout 14400";
    let [empty, one, both, shared] = numbers(&bench.guest(options, &script))?;
    eprintln!("{name}: {empty} bytes are used at first, then {one}, {both} and {shared}");
    Ok([one, both, shared].map(|used| used - empty))
}

/// Copies the Linux tree with each of `commands` in turn, which is given the tree and a new name.
/// Returns a row for each, under the name that stands beside it.
fn copy_tree(commands: &[(&str, &str)]) -> Result<Vec<Vec<String>>> {
    let bench = Bench::default();
    let files =
        bench.host("mkfs.grainfs -q -d \"$LINUX_SOURCE\" image 2G; find \"$LINUX_SOURCE\" | wc -l");
    let [files] = numbers(&files)?;
    // The tree leaves the root, so that the second copy does not include the first.
    let mut script = "mount -t grainfs /dev/pmem0 /mnt; mkdir /mnt/tree
        find /mnt -mindepth 1 -maxdepth 1 ! -name tree -exec mv -t /mnt/tree {} +
        used() { df -B1 --output=used /mnt | tail -n 1; }\n"
        .to_owned();
    for (index, (_, command)) in commands.iter().enumerate() {
        // An instruction takes a nanosecond of the guest's clock.
        script += &format!(
            "before=$(used); start=$(date +%s%N); {command} /mnt/tree /mnt/{index} >&2
             echo $(($(date +%s%N) - start)) $before $(used)\n"
        );
    }
    script += "umount /mnt";
    let output = bench.guest("--pmem image --icount --timeout 3600", &script);
    bench.host("fsck.grainfs -n image");

    let (mut rows, mut tree_bytes) = (Vec::new(), None);
    for ((name, _), line) in commands.iter().zip(output.lines()) {
        let [instructions, before, after] = numbers(line)?;
        let share = (after - before) / *tree_bytes.get_or_insert(before);
        let cells = [
            thousands(instructions / files),
            thousands((after - before) / files),
            format!("{:.2}%", share * 100.0),
        ];
        rows.push(row(name, cells));
    }
    Ok(rows)
}

/// The table of copies of the Linux tree. The first copy of a file has to make its holders.
pub fn measure_snapshots() -> Result<Vec<Vec<String>>> {
    let heads = [
        "Instructions for each file",
        "Bytes for each file",
        "Of the tree's space",
    ];
    let mut rows = vec![row("Copy", heads)];
    rows.extend(copy_tree(&[
        ("The first snapshot", "grainfs snapshot"),
        ("Each further one", "grainfs snapshot"),
    ])?);
    rows.extend(copy_tree(&[(
        "The first `cp -a --reflink`",
        "cp -a --reflink=always",
    )])?);
    Ok(rows)
}

/// Measures the space on all subjects.
pub fn measure_trees() -> Result<Vec<Vec<String>>> {
    let measured = jobs::each(NonZeroUsize::MIN.saturating_add(1), &SUBJECTS, store)?;
    let mut rows = vec![row("MB", SUBJECTS.iter().rev().map(|it| it.name))];
    for (index, name) in ROWS.into_iter().enumerate() {
        rows.push(row(
            name,
            measured
                .iter()
                .rev()
                .map(|it| format!("{:.1}", it[index] / 1e6)),
        ));
    }
    Ok(rows)
}
