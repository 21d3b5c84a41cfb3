// SPDX-License-Identifier: GPL-2.0

//! Calls on the contents of files, mostly of one large file, and faults on its mappings.

use super::Setting;
use anyhow::{ensure, Result};
use grainfs_tests::model::operation::pattern;
use grainfs_tests::vm::mapping::Mapping;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;

const PAGE: usize = 4096;
const STREAM_PIECE: usize = 1 << 20;
const COPY_PIECE: usize = 64 << 10;
const NAME: &str = "file";

/// A file, and what it must hold.
struct Subject {
    file: File,
    expected: Vec<u8>,
}

impl Subject {
    fn new(len: usize) -> Result<Self> {
        Self::written_in(STREAM_PIECE, len, false)
    }

    /// Makes a file of `len` bytes with writes of `piece_len` each. If it is `preallocated` first,
    /// the filesystem knows its size, and can align all of it for huge pages.
    fn written_in(piece_len: usize, len: usize, preallocated: bool) -> Result<Self> {
        let file = File::options()
            .read(true)
            .write(true)
            .create_new(true)
            .open(NAME)?;
        if preallocated {
            rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, len as u64)?;
        }
        let expected = pattern(1, len);
        for (piece, offset) in expected.chunks(piece_len).zip((0..).step_by(piece_len)) {
            file.write_all_at(piece, offset)?;
        }
        rustix::fs::sync();
        Ok(Self { file, expected })
    }

    fn verify(&self) -> Result<()> {
        ensure!(
            std::fs::read(NAME)? == self.expected,
            "the file has wrong bytes"
        );
        Ok(())
    }

    /// Times a write of `len` new bytes at each of `offsets`.
    fn write(mut self, setting: &Setting, offsets: &[usize], len: usize) -> Result<f64> {
        let bytes = pattern(2, offsets.len() * len);
        let writes = || offsets.iter().zip(bytes.chunks(len));
        let cost = setting.clock.each(writes(), |(&offset, piece)| {
            self.file.write_all_at(piece, offset as u64)?;
            if setting.sync {
                self.file.sync_all()?;
            }
            Ok(())
        })?;
        for (&offset, piece) in writes() {
            self.expected
                .resize(self.expected.len().max(offset + len), 0);
            self.expected[offset..offset + len].copy_from_slice(piece);
        }
        self.verify().map(|()| cost)
    }

    /// Times a read of `len` bytes at each of `offsets`.
    fn read(self, setting: &Setting, offsets: &[usize], len: usize) -> Result<f64> {
        let mut bytes = vec![1; offsets.len() * len];
        let cost = setting
            .clock
            .each(offsets.iter().zip(bytes.chunks_mut(len)), |(&at, piece)| {
                Ok(self.file.read_exact_at(piece, at as u64)?)
            })?;
        let is_right = |(&at, piece): (&usize, &[u8])| self.expected[at..].starts_with(piece);
        ensure!(
            offsets.iter().zip(bytes.chunks(len)).all(is_right),
            "a read is wrong"
        );
        Ok(cost)
    }
}

fn in_order(start: usize, len: usize, count: usize) -> Vec<usize> {
    (start..).step_by(len).take(count).collect()
}

fn random_pages(setting: &Setting) -> Vec<usize> {
    let mut rng = fastrand::Rng::with_seed(4);
    (0..setting.operations)
        .map(|_| rng.usize(..setting.file_bytes / PAGE) * PAGE)
        .collect()
}

fn stream(setting: &Setting) -> Vec<usize> {
    in_order(0, STREAM_PIECE, setting.file_bytes / STREAM_PIECE)
}

pub fn append<const LEN: usize>(setting: &Setting) -> Result<f64> {
    let offsets = in_order(setting.file_bytes, LEN, setting.operations);
    Subject::new(setting.file_bytes)?.write(setting, &offsets, LEN)
}

/// The cost for each append of `LEN` bytes with an `fsync`, when `THREADS` threads each make half
/// of the setting's operations on a file of their own.
pub fn append_in_threads<const THREADS: u64, const LEN: usize>(setting: &Setting) -> Result<f64> {
    let appends = setting.operations.div_ceil(2);
    let create = |seed: u64| {
        Ok((
            File::create_new(seed.to_string())?,
            pattern(seed, appends * LEN),
        ))
    };
    let files = (0..THREADS).map(create).collect::<Result<Vec<_>>>()?;
    rustix::fs::sync();
    let append_all = |mut file: &File, bytes: &[u8]| {
        bytes.chunks(LEN).try_for_each(|piece| {
            file.write_all(piece)?;
            file.sync_all()
        })
    };
    let cost = setting.clock.time(|| {
        std::thread::scope(|scope| {
            let threads: Vec<_> = files
                .iter()
                .map(|(file, bytes)| scope.spawn(|| append_all(file, bytes)))
                .collect();
            threads
                .into_iter()
                .try_for_each(|thread| Ok(thread.join().expect("appending does not panic")?))
        })
    })?;
    for (seed, (_, bytes)) in files.iter().enumerate() {
        ensure!(
            std::fs::read(seed.to_string())? == *bytes,
            "the file {seed} has wrong bytes"
        );
    }
    Ok(cost / (files.len() * appends) as f64)
}

pub fn random_read(setting: &Setting) -> Result<f64> {
    Subject::new(setting.file_bytes)?.read(setting, &random_pages(setting), PAGE)
}

pub fn random_overwrite(setting: &Setting) -> Result<f64> {
    Subject::new(setting.file_bytes)?.write(setting, &random_pages(setting), PAGE)
}

pub fn stream_read(setting: &Setting) -> Result<f64> {
    Subject::new(setting.file_bytes)?.read(setting, &stream(setting), STREAM_PIECE)
}

pub fn stream_write(setting: &Setting) -> Result<f64> {
    Subject::new(0)?.write(setting, &stream(setting), STREAM_PIECE)
}

pub fn stream_overwrite(setting: &Setting) -> Result<f64> {
    Subject::new(setting.file_bytes)?.write(setting, &stream(setting), STREAM_PIECE)
}

/// What the first touch of each page of a mapping does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Touch {
    Load,
    /// A load from a file that was written in pieces of 64 KiB, as by `cp`.
    LoadFromCopied,
    /// A load from a file that grew a page at a time, so that the filesystem could not foresee its
    /// size.
    LoadFromGrown,
    Store,
    StoreToHole,
}

/// The cost for each 4 KiB. With `huge`, the filesystem may map 2 MiB at a time.
pub fn faults(setting: &Setting, touch: Touch, huge: bool) -> Result<f64> {
    let len = if huge {
        setting.file_bytes
    } else {
        setting.operations * PAGE
    };
    if huge {
        // Without a file before it, the subject could be aligned by luck.
        std::fs::write("neighbour", pattern(3, 5 * PAGE))?;
    }
    let mut subject = match touch {
        Touch::Load | Touch::Store => Subject::written_in(STREAM_PIECE, len, huge),
        Touch::LoadFromCopied => Subject::written_in(COPY_PIECE, len, false),
        Touch::LoadFromGrown => Subject::written_in(PAGE, len, false),
        Touch::StoreToHole => Subject::new(0),
    }?;
    subject.file.set_len(len as u64)?;
    subject.expected.resize(len, 0);
    let mapping = Mapping::shared(&subject.file, len);
    if !huge {
        mapping.forbid_huge_pages();
    }
    let cost = setting.clock.each((0..len).step_by(PAGE), |at| {
        if !matches!(touch, Touch::Store | Touch::StoreToHole) {
            ensure!(
                mapping.byte(at) == subject.expected[at],
                "a mapping shows a wrong byte"
            );
        } else {
            subject.expected[at] = 7;
            mapping.store(at, &[7]);
        }
        Ok(())
    })?;
    subject.verify().map(|()| cost)
}
