// SPDX-License-Identifier: GPL-2.0

//! grainfs on persistent memory and a disk, beside other filesystems on that disk.

mod requests;
mod subjects;

use anyhow::{ensure, Result};
use grainfs_tests::measure::speed::Costs;
use grainfs_tests::model::operation::pattern;
use grainfs_tests::vm::syscalls::Syscalls;
use grainfs_tests::workloads::ear::{self, Ear};
use requests::Requests;
use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
pub use subjects::run;
use subjects::{Subject, DISK};

const MIB: usize = 1 << 20;
/// The size of the streamed file.
const STREAM: usize = 1024 * MIB;
const SMALL_WRITES: usize = 1000;
const TREE_FILES: usize = 2000;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Part {
    /// Small writes, streams and a tree, beside the peers and the bare disk
    Peers,
    /// A mix of sizes, at each extent size and threshold
    Extents,
    /// EAR's ageing, with group writes on and off, and on ext4
    Ageing,
}

/// The figures of each workload on each subject. A workload's name is followed by that of the
/// figure.
#[derive(Default)]
struct Figures(Costs);

impl Figures {
    fn measure(
        &mut self,
        workload: &str,
        subject: &str,
        work: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        eprintln!("{workload} on {subject}");
        let Requests {
            seconds,
            transfers,
            bytes,
            flushes,
            seek_bytes,
        } = Requests::during(work)?;
        let counts = [
            ("requests", transfers),
            ("bytes", bytes),
            ("flushes", flushes),
            ("seek", seek_bytes),
        ];
        for (figure, value) in counts
            .map(|(name, count)| (name, count as f64))
            .into_iter()
            .chain([("seconds", seconds)])
        {
            self.0.add(&format!("{workload}/{figure}"), subject, value);
        }
        Ok(())
    }
}

/// A buffer of a MiB that suits direct I/O.
fn with_piece(work: impl FnOnce(&mut [u8]) -> Result<()>) -> Result<()> {
    let mut room = pattern(1, MIB + 4096);
    let start = room.as_ptr().align_offset(4096);
    work(&mut room[start..][..MIB])
}

/// Each piece starts with its offset.
fn stream_out(file: &File) -> Result<()> {
    with_piece(|piece| {
        for offset in (0..STREAM as u64).step_by(MIB) {
            piece[..8].copy_from_slice(&offset.to_le_bytes());
            file.write_all_at(piece, offset)?;
        }
        Ok(file.sync_all()?)
    })
}

fn stream_in(file: &File) -> Result<()> {
    with_piece(|piece| {
        for offset in (0..STREAM as u64).step_by(MIB) {
            file.read_exact_at(piece, offset)?;
            ensure!(
                piece[..8] == offset.to_le_bytes(),
                "the stream has wrong bytes at {offset}"
            );
        }
        Ok(())
    })
}

fn small_writes() -> Result<()> {
    let (file, bytes) = (
        File::create_new("/mnt/log")?,
        pattern(2, SMALL_WRITES * 1000),
    );
    for (piece, offset) in bytes.chunks(1000).zip((0..).step_by(1000)) {
        file.write_all_at(piece, offset)?;
        file.sync_all()?;
    }
    ensure!(
        std::fs::read("/mnt/log")? == bytes,
        "the log has wrong bytes"
    );
    Ok(())
}

/// The path and the bytes of each file of a tree, in which every `large`th file has 2 MB.
fn tree(large: usize) -> impl Iterator<Item = (String, Vec<u8>)> {
    let mut rng = fastrand::Rng::with_seed(4);
    (1..=TREE_FILES).map(move |index| {
        let len = if index % large == 0 {
            2_000_000
        } else {
            rng.usize(1..40_000)
        };
        (
            format!("/mnt/{}/{index}", index / 100),
            pattern(index as u64, len),
        )
    })
}

fn write_and_read_tree(figures: &mut Figures, subject: &Subject, large: usize) -> Result<()> {
    let files: Vec<_> = tree(large).collect();
    figures.measure("write a tree", &subject.name, || {
        (0..=TREE_FILES / 100)
            .try_for_each(|index| std::fs::create_dir(format!("/mnt/{index}")))?;
        files
            .iter()
            .try_for_each(|(path, bytes)| std::fs::write(path, bytes))?;
        subject.settle();
        Ok(())
    })?;
    subject.cycle();
    figures.measure("read the tree", &subject.name, || read_files(&files))
}

fn read_files(files: &[(String, Vec<u8>)]) -> Result<()> {
    for (path, bytes) in files {
        ensure!(std::fs::read(path)? == *bytes, "{path} has wrong bytes");
    }
    Ok(())
}

/// Measures the third pass over the half of the tree that fits in the persistent memory.
fn read_half_again(figures: &mut Figures, subject: &Subject) -> Result<()> {
    let files: Vec<_> = tree(usize::MAX).take(TREE_FILES / 2).collect();
    read_files(&files)?;
    figures.measure("read half of it a third time", &subject.name, || {
        read_files(&files)
    })
}

fn peers(figures: &mut Figures) -> Result<()> {
    let direct = rustix::fs::OFlags::DIRECT.bits() as i32;
    let disk = File::options()
        .read(true)
        .write(true)
        .custom_flags(direct)
        .open(DISK)?;
    figures.measure("stream out", "the disk itself", || stream_out(&disk))?;
    figures.measure("stream in", "the disk itself", || stream_in(&disk))?;
    drop(disk);
    for subject in Subject::all() {
        subject.format();
        figures.measure("small writes with fsync", &subject.name, small_writes)?;
        figures.measure("stream out", &subject.name, || {
            stream_out(&File::create_new("/mnt/stream")?).map(|()| subject.settle())
        })?;
        subject.cycle();
        figures.measure("stream in", &subject.name, || {
            stream_in(&File::open("/mnt/stream")?)
        })?;
        write_and_read_tree(figures, &subject, usize::MAX)?;
        read_half_again(figures, &subject)?;
        subject.finish();
    }
    Ok(())
}

fn extents(figures: &mut Figures) -> Result<()> {
    for (extent, threshold) in [(64, 16), (64, 32), (256, 16), (256, 32)] {
        let options = format!("--extent-blocks {extent} --threshold {threshold}");
        let subject = Subject::pair(
            &format!("{extent} blocks, threshold {threshold}"),
            &options,
            "",
        );
        subject.format();
        write_and_read_tree(figures, &subject, 40)?;
        subject.finish();
    }
    Ok(())
}

fn ageing(figures: &mut Figures) -> Result<()> {
    let capacity = run(&format!("blockdev --getsize64 {DISK}"))
        .trim()
        .parse()?;
    let ungrouped = Subject::pair("grainfs, no group writes", "", ",nogroupwrites");
    for subject in [
        Subject::pair(subjects::GRAINFS, "", ""),
        ungrouped,
        Subject::ext4(),
    ] {
        subject.format();
        figures.measure("ageing", &subject.name, || {
            Ear::run(&mut Syscalls::new("/mnt"), capacity);
            subject.settle();
            Ok(())
        })?;
        subject.cycle();
        figures.measure("read each directory", &subject.name, || {
            for directory in (0..ear::DIRECTORIES).map(ear::directory) {
                for entry in std::fs::read_dir(format!("/mnt/{directory}"))? {
                    std::fs::read(entry?.path())?;
                }
            }
            Ok(())
        })?;
        if subject.is_pair() {
            let usage: serde_json::Value = serde_json::from_str(&run("grainfs usage --json /mnt"))?;
            let score = serde_json::from_value(usage["data_device"]["layout_score"].clone())?;
            figures.0.add("ageing/score", &subject.name, score);
        }
        subject.finish();
    }
    Ok(())
}

pub fn measure(part: Part) -> Result<Costs> {
    requests::prepare(DISK)?;
    let mut figures = Figures::default();
    match part {
        Part::Peers => peers(&mut figures),
        Part::Extents => extents(&mut figures),
        Part::Ageing => ageing(&mut figures),
    }
    .map(|()| figures.0)
}
