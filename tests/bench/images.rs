// SPDX-License-Identifier: GPL-2.0

//! The wall time of the tools that open an image on this machine.

use crate::page::{row, thousands, Page};
use anyhow::Result;
use grainfs_engine::{Durability, InodeNo, Name, NewContent, NewFile};
use grainfs_tests::vm::{top, Bench};
use grainfs_tests::workloads::fill::path;
use grainfs_tools::host::{now, ImageFilesystem};
use grainfs_tools::image::Image;
use std::time::Instant;

const ROUNDS: usize = 5;
const FILE_BYTES: usize = 750;
const COUNTS: [usize; 2] = [1000, 1_000_000];

/// A FUSE server: its name, and the commands that format `image` and mount it at `mnt`. fuse2fs
/// does not write the journal, so its filesystem has none.
const SERVERS: [[&str; 3]; 3] = [
    ["grainfs fuse", "mkfs.grainfs -q image 512M", "grainfs fuse image mnt"],
    ["grainfs fuse -o commit=5", "mkfs.grainfs -q image 512M", "grainfs fuse -o commit=5 image mnt"],
    [
        "fuse2fs",
        "mkfs.ext4 -q -b 4096 -O ^has_journal -E lazy_itable_init=0 image 512M",
        "fuse2fs -o fakeroot,kernel_cache,entry_timeout=3600,negative_timeout=3600,attr_timeout=3600 image mnt",
    ],
];

/// Unmounts `mnt`, and waits until no process has the image open.
const UNMOUNT: &str = "fusermount3 -u mnt; while [ -n \"$(find /proc/[0-9]*/fd -lname \"$PWD/image\" 2> /dev/null)\" ]; do sleep 0.01; done";

fn seconds(bench: &Bench, script: &str) -> f64 {
    let start = Instant::now();
    bench.host(&format!("PATH=$PATH:/usr/sbin; {script}"));
    start.elapsed().as_secs_f64()
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The seconds that one server takes to unpack the tree, and to read it after a new mount.
fn unpack_and_read(bench: &Bench, [_, mkfs, mount]: [&str; 3]) -> [f64; 2] {
    seconds(bench, &format!("rm -f image; {mkfs}; sync image"));
    let unpack = seconds(
        bench,
        &format!("{mount}; tar -xf tree.tar -C mnt; {UNMOUNT}; sync image"),
    );
    let read =
        format!("{mount}; tar -c -C mnt Documentation | wc -c > read; {UNMOUNT}; sync image");
    let read = seconds(bench, &read);
    bench.host("test \"$(cat read)\" = \"$(wc -c < tree.tar)\"");
    [unpack, read]
}

fn serving(bench: &Bench) -> Vec<Vec<String>> {
    bench.host("mkdir mnt; tar -cf tree.tar -C \"$LINUX_SOURCE\" Documentation");
    let rounds = [(); ROUNDS].map(|()| SERVERS.map(|server| unpack_and_read(bench, server)));
    let of_server = |(index, [name, ..]): (usize, [&str; 3])| {
        let cell = |step: usize| {
            format!(
                "{:.2}",
                median(rounds.iter().map(|it| it[index][step]).collect())
            )
        };
        row(format!("`{name}`"), [0, 1].map(cell))
    };
    SERVERS.into_iter().enumerate().map(of_server).collect()
}

/// Makes `image`, with `count` small files.
fn fill(bench: &Bench, count: usize) -> Result<()> {
    bench.host(&format!(
        "rm -f image; mkfs.grainfs -q image {}K",
        4096 + count * 11 / 10
    ));
    let filesystem = ImageFilesystem::open(Image::for_writing(&bench.path("image"))?, true)?;
    filesystem.set_durability(Durability::Deferred)?;
    let new = |content| NewFile {
        content,
        permissions: 0o755,
        uid: 0,
        gid: 0,
        xattrs: &[],
    };
    let (mut directory, mut last) = (InodeNo::ROOT, String::new());
    for path in (0..count).map(path) {
        let (parent, name) = path.split_once('/').unwrap_or_default();
        if parent != last {
            let name = Name::new(parent.as_bytes())?;
            directory = filesystem
                .create(InodeNo::ROOT, name, &new(NewContent::Directory), now())?
                .file
                .number;
            parent.clone_into(&mut last);
        }
        let (name, contents) = (Name::new(name.as_bytes())?, [b'x'; FILE_BYTES]);
        filesystem.create_filled(directory, name, &new(NewContent::Regular), &contents, now())?;
    }
    Ok(filesystem.checkpoint()?)
}

fn printing(bench: &Bench, count: usize) -> Result<Vec<String>> {
    fill(bench, count)?;
    let cat = format!("grainfs cat image {} > printed", path(count / 2));
    let milliseconds = |prepare: &str| {
        let run = |()| {
            bench.host(prepare);
            1000.0 * seconds(bench, &cat)
        };
        format!("{:.1}", median([(); ROUNDS].map(run).into()))
    };
    let uncached = milliseconds("sync image; dd if=image iflag=nocache count=0 status=none");
    let peak = format!(
        "command time -f %M -o used {cat}; test \"$(wc -c < printed)\" = {FILE_BYTES}; cat used"
    );
    let mebibytes = bench.host(&peak).trim().parse::<f64>()? / 1024.0;
    Ok(row(
        thousands(count as f64),
        [milliseconds("true"), uncached, format!("{mebibytes:.1}")],
    ))
}

pub fn run() -> Result<()> {
    let (bench, mut page) = (
        Bench::default(),
        Page::open(top().join("Documentation/firmware.md"))?,
    );
    let heading = row("Server", ["Unpack, seconds", "Read, seconds"]);
    page.table("fuse", [heading].into_iter().chain(serving(&bench)))?;
    let mut rows = vec![row(
        "Files",
        ["Milliseconds", "With the image not cached", "MiB of memory"],
    )];
    for count in COUNTS {
        rows.push(printing(&bench, count)?);
    }
    page.table("cat", rows)?;
    page.save()
}
