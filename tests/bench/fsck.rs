// SPDX-License-Identifier: GPL-2.0

//! The time and the memory that checking takes on this machine, as the number of files grows.

use grainfs_tests::vm::Bench;
use grainfs_tests::workloads::fill::path;
use std::fs;

const COUNTS: [usize; 3] = [250_000, 500_000, 1_000_000];
const FILE_BYTES: usize = 750;
const RUNS: usize = 3;

/// The median seconds and MiB of `command`, after `prepare`.
fn measure(bench: &Bench, prepare: &str, command: &str) -> anyhow::Result<String> {
    let mut runs = Vec::new();
    for _ in 0..RUNS {
        let script = format!("PATH=$PATH:/usr/sbin; {prepare}; command time -qf '%e %M' -o used {command} &> log || [ $? = 1 ]; cat used");
        let used: Vec<f64> = bench
            .host(&script)
            .split_whitespace()
            .map(str::parse)
            .collect::<Result<_, _>>()?;
        runs.push((used[0], used[1] / 1024.0));
    }
    runs.sort_by(|a, b| a.0.total_cmp(&b.0));
    Ok(format!(
        "{:.2} s, {:.0} MiB",
        runs[RUNS / 2].0,
        runs[RUNS / 2].1
    ))
}

pub fn run() -> anyhow::Result<()> {
    let (bench, mut made) = (Bench::default(), 0);
    println!("| Files | `fsck.grainfs -n` | `e2fsck -fn` | `fsck.grainfs -y`, all heads lost |\n|--:|--:|--:|--:|");
    for count in COUNTS {
        for file in (made..count).map(|index| bench.path("tree").join(path(index))) {
            file.parent().map(fs::create_dir_all).transpose()?;
            fs::write(file, [b'x'; FILE_BYTES])?;
        }
        made = count;
        bench.host(&format!(
            "PATH=$PATH:/usr/sbin; rm -f grainfs.img ext4.img; mkfs.grainfs -qd tree grainfs.img {}K; mkfs.ext4 -qd tree -b 4096 -N {} ext4.img {}K",
            count * 11 / 10, count * 11 / 10, count * 5
        ));
        let lose_heads =
            "dd if=/dev/zero of=grainfs.img bs=4K seek=257 count=64 conv=notrunc,fsync status=none";
        let [check, peer, repair] = [
            ("true", "fsck.grainfs -n grainfs.img"),
            ("true", "e2fsck -fn ext4.img"),
            (lose_heads, "fsck.grainfs -y grainfs.img"),
        ]
        .map(|(prepare, command)| measure(&bench, prepare, command));
        println!("| {count} | {} | {} | {} |", check?, peer?, repair?);
    }
    Ok(())
}
