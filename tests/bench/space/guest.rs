// SPDX-License-Identifier: GPL-2.0

//! The guest's half of the space benchmark. It formats `/dev/pmem0`.

use anyhow::ensure;
use grainfs_engine::space_map::GrainSize;
use grainfs_tests::measure::peers::Peer;
use grainfs_tests::model::operation::pattern;
use grainfs_tests::model::paper::PAGE;
use grainfs_tests::space_results::{
    Growth, Measured, Stored, Traffic, DEVIATIONS, FILES, MEANS, SIZES,
};
use grainfs_tests::space_results::{LOGS, LOG_SIZE, MODIFICATIONS, TRAFFIC_FILES};
use grainfs_tests::vm::syscalls::Syscalls;
use grainfs_tests::vm::{bash, success};
use grainfs_tests::workloads::fill::{fill, modifications, packet_sizes, path, spread_sizes};
use grainfs_tools::mount::Mount;
use grainfs_tools::usage::{Usage, Use};
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// The bytes in use, and on grainfs those of the files' own grains.
fn taken(peer: Peer) -> anyhow::Result<(u64, Option<u64>)> {
    peer.cycle();
    if !peer.is_grainfs() {
        let it = rustix::fs::statvfs("/mnt")?;
        return Ok((
            (it.f_blocks - it.f_bfree) * it.f_frsize + (it.f_files - it.f_ffree) * peer.fixed_inode,
            None,
        ));
    }
    // Unlike df, this counts the free parts of divided blocks and inode blocks as taken.
    let mut usage = Usage::default();
    Mount::open(Path::new("/mnt"))?.space_map(true, &mut |piece| usage.add(&piece))?;
    let free = usage.of(Use::Free) - usage.get(Use::Free, GrainSize::SubBlock);
    Ok((
        usage.total() - free,
        Some(usage.of(Use::Data) + usage.of(Use::Slack) + usage.of(Use::FileMaps)),
    ))
}

/// Adds one set of files after another to a filesystem.
struct Sets {
    peer: Peer,
    count: usize,
    before: (u64, Option<u64>),
}

impl Sets {
    fn new(peer: Peer) -> anyhow::Result<Self> {
        peer.format();
        Ok(Self {
            peer,
            count: 0,
            before: taken(peer)?,
        })
    }

    /// Takes in files of `bytes`, whose `st_blocks` add up to `sectors`.
    fn measure(&mut self, bytes: u64, sectors: u64) -> anyhow::Result<Stored> {
        let (after, before) = (taken(self.peer)?, self.before);
        self.before = after;
        let data_only = after
            .1
            .zip(before.1)
            .map_or(sectors * 512, |(after, before)| after - before);
        Ok(Stored {
            bytes,
            taken: after.0 - before.0,
            data_only,
        })
    }

    fn add(&mut self, sizes: impl Iterator<Item = usize>, count: usize) -> anyhow::Result<Stored> {
        self.count += 1;
        let top = Path::new("/mnt").join(self.count.to_string());
        fs::create_dir(&top)?;
        let sizes = fill(&mut Syscalls::new(&top), sizes.take(count));
        ensure!(sizes.len() == count, "the device is full");
        let sectors = (0..count)
            .map(|index| Ok(top.join(path(index)).metadata()?.blocks()))
            .sum::<anyhow::Result<u64>>()?;
        let stored = self.measure(sizes.iter().sum::<usize>() as u64, sectors)?;
        for (index, &len) in sizes.iter().enumerate().step_by(20) {
            ensure!(
                fs::read(top.join(path(index)))? == pattern(index as u64, len),
                "wrong bytes"
            );
        }
        Ok(stored)
    }

    fn add_linux(&mut self) -> anyhow::Result<Stored> {
        let script =
            "tar -x -C /mnt -f /dev/disk/by-id/virtio-data0; find /mnt -type f -printf '%s %b\\n'";
        let (mut bytes, mut sectors) = (0, 0);
        for line in success(bash(script).output()?).lines() {
            let (size, blocks) = line.split_once(' ').unwrap_or_default();
            (bytes, sectors) = (
                bytes + size.parse::<u64>()?,
                sectors + blocks.parse::<u64>()?,
            );
        }
        self.measure(bytes, sectors)
    }
}

fn counter(name: &str) -> anyhow::Result<u64> {
    Ok(fs::read_to_string(format!("/sys/fs/grainfs/pmem0/{name}"))?
        .trim()
        .parse()?)
}

fn copied() -> anyhow::Result<u64> {
    Ok(counter("bytes_copied_by_growth")? + counter("bytes_copied_by_packing")?)
}

/// The pages that `action` reads and writes. grainfs does not count its reads.
fn pages(peer: Peer, action: impl FnOnce() -> anyhow::Result<()>) -> anyhow::Result<[u64; 2]> {
    let so_far = || -> anyhow::Result<[u64; 2]> {
        if peer.is_grainfs() {
            return Ok([0, counter("flushes")?]);
        }
        let text = fs::read_to_string("/sys/block/pmem0/stat")?;
        let fields = text
            .split_whitespace()
            .map(str::parse)
            .collect::<Result<Vec<u64>, _>>()?;
        Ok([fields[2], fields[6]].map(|sectors| sectors * 512 / PAGE))
    };
    let before = so_far()?;
    action()?;
    let after = so_far()?;
    Ok([after[0] - before[0], after[1] - before[1]])
}

fn append(index: usize, bytes: &[u8]) -> anyhow::Result<()> {
    let mut file = File::options()
        .append(true)
        .create(true)
        .open(format!("/mnt/f{index:07}"))?;
    file.write_all(bytes)?;
    Ok(file.sync_all()?)
}

/// Makes packet-sized files, reads them and appends to them, each change durable before the next.
fn traffic(peer: Peer, measured: &mut Measured) -> anyhow::Result<()> {
    let peer = peer.without_dax();
    fs::write("/sys/block/pmem0/queue/iostats", "1")?;
    peer.format();
    let files = || {
        packet_sizes()
            .take(TRAFFIC_FILES)
            .enumerate()
            .map(|(index, len)| (index, pattern(index as u64, len)))
    };
    let [_, create] = pages(peer, || {
        files().try_for_each(|(index, bytes)| append(index, &bytes))
    })?;
    peer.cycle();
    let [read, _] = pages(peer, || {
        files().try_for_each(|(index, bytes)| {
            ensure!(
                fs::read(format!("/mnt/f{index:07}"))? == bytes,
                "wrong bytes"
            );
            Ok(())
        })
    })?;
    let mut appends = modifications(TRAFFIC_FILES);
    let mut modify = |count| {
        appends
            .by_ref()
            .take(count)
            .try_for_each(|(index, len)| append(index, &pattern(1, len)))
    };
    let [_, append] = pages(peer, || modify(MODIFICATIONS[0]))?;
    measured.traffic = Traffic {
        create,
        read,
        append,
    };
    if peer.is_grainfs() {
        measured.moved.push(copied()?);
        for pair in MODIFICATIONS.windows(2) {
            modify(pair[1] - pair[0])?;
            measured.moved.push(copied()?);
        }
    }
    Ok(())
}

/// Appends to `logs` files in turn, from `shortest` to `longest` bytes at a time.
fn grow(peer: Peer, logs: u64, shortest: u64, longest: u64) -> anyhow::Result<Growth> {
    peer.format();
    let open = |log| Ok((File::create(format!("/mnt/{log}"))?, LOG_SIZE));
    let mut files = (0..logs)
        .map(open)
        .collect::<anyhow::Result<Vec<(File, u64)>>>()?;
    let (mut rng, mut most_in_one_write, mut before) = (fastrand::Rng::with_seed(28), 0, 0);
    while files.iter().any(|&(_, left)| left > 0) {
        for (file, left) in files.iter_mut().filter(|(_, left)| *left > 0) {
            let len = rng.u64(shortest..=longest).min(*left);
            file.write_all(&vec![1; len as usize])?;
            *left -= len;
            let after = counter("bytes_copied_by_growth")?;
            (most_in_one_write, before) = (most_in_one_write.max(after - before), after);
        }
    }
    drop(files);
    Ok(Growth {
        logs,
        shortest,
        longest,
        copied: copied()?,
        most_in_one_write,
    })
}

pub fn measure(peer: Peer) -> anyhow::Result<Measured> {
    let mut sets = Sets::new(peer)?;
    let mut measured = Measured {
        packets: sets.add(packet_sizes(), 2 * FILES)?,
        ..Measured::default()
    };
    for mean in MEANS {
        for parts in DEVIATIONS {
            measured
                .normal
                .push(sets.add(spread_sizes(mean, parts), FILES)?);
        }
    }
    for size in SIZES {
        measured
            .by_size
            .push(sets.add(std::iter::repeat(size), ((16 << 20) / size).clamp(4, 512))?);
    }
    measured.linux = Sets::new(peer)?.add_linux()?;
    traffic(peer, &mut measured)?;
    if peer.is_grainfs() {
        for (logs, shortest, longest) in [(LOGS, 1, 2000), (LOGS, 1, 8000), (1, 100, 100)] {
            measured.growth.push(grow(peer, logs, shortest, longest)?);
        }
    }
    Ok(measured)
}
