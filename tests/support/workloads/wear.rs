// SPDX-License-Identifier: GPL-2.0

//! How the writes of a long mixed load spread over the cache lines of the medium.

use crate::engine::{format, name, DIRECTORY, NOW, REGULAR};
use crate::measure::native::Native;
use crate::workloads::fill::normal_sizes;
use grainfs_engine::space_map::{Cursor, Purpose};
use grainfs_engine::{
    Changes, Destination, FileOffset, Filesystem, InodeNo, Link, Result, Timestamp,
};
use grainfs_tools::host::Host;

const FILES_PER_DIRECTORY: usize = 100;
const LINE: u64 = 64;

/// The writes that each line has taken.
pub struct Wear {
    /// The counts of the lines that were written at all, from low to high.
    pub counts: Vec<u32>,
    /// The highest count in each grain, with the purpose that it has at the end.
    pub highest: Vec<(Purpose, u32)>,
}

struct File {
    directory: InodeNo,
    name: String,
    number: InodeNo,
    size: u64,
}

impl File {
    fn link(&self) -> Link<'_> {
        Link {
            directory: self.directory,
            name: name(&self.name),
            file: self.number,
        }
    }
}

/// One thread, so that no other helps to spread the writes.
struct Load {
    fs: Filesystem<Host<Native>>,
    rng: fastrand::Rng,
    sizes: Box<dyn Iterator<Item = usize>>,
    directories: Vec<InodeNo>,
    files: Vec<File>,
    /// It rises with each operation, so none is spared its change of times.
    now: Timestamp,
}

impl Load {
    fn new_name(&mut self) -> (InodeNo, String) {
        (
            self.directories[self.rng.usize(..self.directories.len())],
            format!("{:08x}", self.now.0 as u32),
        )
    }

    fn write(&mut self, at: usize, offset: u64, len: usize) -> Result {
        let file = &mut self.files[at];
        let mut source = &[7; 4096][..len];
        file.size = self
            .fs
            .write(file.number, FileOffset(offset), len, &mut source, self.now)?
            .size;
        Ok(())
    }

    fn create(&mut self) -> Result {
        let (directory, text) = self.new_name();
        let number = self
            .fs
            .create(directory, name(&text), &REGULAR, self.now)?
            .file
            .number;
        self.files.push(File {
            directory,
            name: text,
            number,
            size: 0,
        });
        let len = self.sizes.next().unwrap_or_default();
        self.write(self.files.len() - 1, 0, len)
    }

    /// A fifth each are creations with a write, deletions, appends and overwrites, and a tenth each
    /// renames and changes of the mode.
    fn step(&mut self, wanted_files: usize) -> Result {
        self.now.0 += 1;
        let (at, len) = (
            self.rng.usize(..self.files.len().max(1)),
            self.rng.usize(1..=300),
        );
        match self.rng.u8(..10) {
            _ if self.files.len() < wanted_files * 9 / 10 => self.create(),
            ..4 if self.files.len() < wanted_files => self.create(),
            ..4 => {
                let file = self.files.swap_remove(at);
                self.fs.unlink(file.link(), self.now)?;
                self.fs.delete(file.number)
            }
            4..6 => self.write(at, self.files[at].size, len),
            6..8 => self.write(at, 0, len),
            8 => {
                let (directory, text) = self.new_name();
                self.fs.rename(
                    self.files[at].link(),
                    Destination::Vacant(directory, name(&text)),
                    self.now,
                )?;
                (self.files[at].directory, self.files[at].name) = (directory, text);
                Ok(())
            }
            _ => {
                let changes = Changes {
                    permissions: Some(len as u16),
                    changed: Some(self.now),
                    ..Changes::default()
                };
                self.fs
                    .set_attributes(self.files[at].number, &changes)
                    .map(drop)
            }
        }
    }

    fn highest(&self, counts: &[u32]) -> Result<Vec<(Purpose, u32)>> {
        let (mut cursor, mut highest) = (Cursor::default(), Vec::new());
        while self.fs.space_map(&mut cursor, |piece| {
            let lines = (piece.address / LINE) as usize
                ..((piece.address + u64::from(piece.bytes)) / LINE) as usize;
            highest.extend(piece.purpose().zip(counts[lines].iter().copied().max()));
            Ok(())
        })? {}
        Ok(highest)
    }
}

/// Runs `operations` on about so many `files`, a hundred to a directory, on a device of `bytes`.
pub fn measure(bytes: u64, files: usize, operations: usize) -> anyhow::Result<Wear> {
    let fs: Filesystem<Host<Native>> = format(Native::new(bytes, true)?, bytes);
    let make = |index| {
        Ok(fs
            .create(InodeNo::ROOT, name(&format!("d{index}")), &DIRECTORY, NOW)?
            .file
            .number)
    };
    let directories = (0..files / FILES_PER_DIRECTORY)
        .map(make)
        .collect::<Result<_>>()?;
    let (rng, sizes) = (fastrand::Rng::with_seed(8), Box::new(normal_sizes(1250)));
    let mut load = Load {
        fs,
        rng,
        sizes,
        directories,
        files: Vec::new(),
        now: NOW,
    };
    while load.files.len() < files {
        load.step(2 * files)?;
    }
    load.fs.store().device().medium().take_wear();
    (0..operations).try_for_each(|_| load.step(files))?;
    let mut counts = load.fs.store().device().medium().take_wear();
    let problems = grainfs_tools::check::check(&load.fs).problems;
    anyhow::ensure!(problems.is_empty(), "{problems:?}");
    let highest = load.highest(&counts)?;
    counts.retain(|&count| count > 0);
    counts.sort_unstable();
    Ok(Wear { counts, highest })
}
