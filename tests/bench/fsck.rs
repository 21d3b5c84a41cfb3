// SPDX-License-Identifier: GPL-2.0

//! The time and the memory that checking takes on this machine, as the number of files grows.

use anyhow::Context;
use grainfs_tests::vm::Bench;
use grainfs_tests::workloads::fill::path;
use std::ops::Range;
use std::{fmt, fs, thread};

const COUNTS: [usize; 2] = [100_000, 1_000_000];
const FILE_BYTES: usize = 750;
const RUNS: usize = 5;

const LOSE_HEADS: &str =
    "dd if=/dev/zero of=grainfs.img bs=4K seek=257 count=64 conv=notrunc,fsync status=none";

/// The columns of the table. Each has a preparation, a command, and the status that it must give.
const COLUMNS: [(&str, &str, u8); 3] = [
    ("true", "fsck.grainfs -n grainfs.img", 0),
    ("true", "e2fsck -fn ext4.img", 0),
    (LOSE_HEADS, "fsck.grainfs -y grainfs.img", 1),
];

/// What a command has used in several runs: the least of each time, and the most memory.
struct Cost {
    wall_seconds: f64,
    cpu_seconds: f64,
    mib: f64,
}

impl Cost {
    const UNMEASURED: Self = Self {
        wall_seconds: f64::INFINITY,
        cpu_seconds: f64::INFINITY,
        mib: 0.0,
    };

    /// Runs the command of one of the [`COLUMNS`] once more.
    fn measure(&mut self, bench: &Bench, column: (&str, &str, u8)) -> anyhow::Result<()> {
        let (prepare, command, status) = column;
        let used = bench.host(&format!(
            "PATH=$PATH:/usr/sbin; {prepare}; status=0
            command time -qf '%e %U %S %M' -o used {command} &> log || status=$?
            [ $status = {status} ] || {{ cat log >&2; exit 1; }}
            cat used"
        ));
        let fields = used.split_whitespace().map(str::parse);
        let fields: Vec<f64> = fields.collect::<Result<_, _>>()?;
        let &[wall, user, system, kib] =
            fields.first_chunk().context("time has said too little")?;
        self.wall_seconds = self.wall_seconds.min(wall);
        self.cpu_seconds = self.cpu_seconds.min(user + system);
        self.mib = self.mib.max(kib / 1024.0);
        Ok(())
    }
}

impl fmt::Display for Cost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:.2} s ({:.2} s), {:.0} MiB",
            self.wall_seconds, self.cpu_seconds, self.mib
        )
    }
}

/// Adds the files with `indexes` to the directory `tree`.
fn add_files(bench: &Bench, indexes: Range<usize>) -> anyhow::Result<()> {
    for file in indexes.map(|index| bench.path("tree").join(path(index))) {
        // Only the first file of a directory fails, so the others cost no look for it.
        if fs::write(&file, [b'x'; FILE_BYTES]).is_err() {
            file.parent().map(fs::create_dir_all).transpose()?;
            fs::write(file, [b'x'; FILE_BYTES])?;
        }
    }
    Ok(())
}

/// Makes both images, at the same time, from a `tree` of `count` files.
fn make_images(bench: &Bench, count: usize) {
    let (inodes, grainfs_kib, ext4_kib) = (count * 11 / 10, count * 11 / 10, count * 5);
    bench.host("rm -f grainfs.img ext4.img");
    thread::scope(|scope| {
        scope.spawn(|| bench.host(&format!("mkfs.grainfs -qd tree grainfs.img {grainfs_kib}K")));
        bench.host(&format!(
            "PATH=$PATH:/usr/sbin; mkfs.ext4 -qd tree -b 4096 -N {inodes} ext4.img {ext4_kib}K"
        ));
    });
}

pub fn run() -> anyhow::Result<()> {
    let (bench, mut made) = (Bench::default(), 0);
    println!(
        "| Files | `fsck.grainfs -n` | `e2fsck -fn`, on ext4 | \
         `fsck.grainfs -y`, all journal heads lost |\n|--:|--:|--:|--:|"
    );
    for count in COUNTS {
        add_files(&bench, made..count)?;
        made = count;
        make_images(&bench, count);
        // The commands take turns, so that other work on the machine slows them alike.
        let mut costs = [Cost::UNMEASURED; COLUMNS.len()];
        for _ in 0..RUNS {
            for (cost, column) in costs.iter_mut().zip(COLUMNS) {
                cost.measure(&bench, column)?;
            }
        }
        let [check, peer, repair] = costs;
        println!("| {count} | {check} | {peer} | {repair} |");
    }
    Ok(())
}
