// SPDX-License-Identifier: GPL-2.0

//! The engine's part in the common system calls, with nothing around it, so that it can be
//! measured.

use crate::engine::{name, DIRECTORY, NOW, REGULAR};
use crate::model::operation::pattern;
use grainfs_engine::platform::Platform;
use grainfs_engine::{Destination, FileOffset, Filesystem, InodeNo, Link, Pace, Result, Timestamp};

const SMALL: usize = 750;
const PAGE: usize = 4096;
const LARGE_PAGES: usize = 4096;

/// One thread's directory, and the files in it.
pub struct Caller<'a, P: Platform> {
    fs: &'a Filesystem<P>,
    directory: InodeNo,
    /// The names of the small files before and after they are renamed, and of the directories.
    names: [Vec<String>; 3],
    files: Vec<InodeNo>,
    /// A file of 16 MiB, and two that are appended to.
    others: [InodeNo; 3],
    text: Vec<u8>,
    buffer: Vec<u8>,
}

/// A name, and what makes the call of an index.
pub type Call<P> = (&'static str, fn(&mut Caller<'_, P>, usize) -> Result);

/// The kernel's clock for files ticks about once in this many calls.
fn time(index: usize) -> Timestamp {
    Timestamp(NOW.0 + index as i64 / 500)
}

fn scattered_page(index: usize) -> usize {
    index * 2731 % LARGE_PAGES * PAGE
}

impl<'a, P: Platform> Caller<'a, P> {
    /// Each is to be made with every index, in this order.
    pub const CALLS: [Call<P>; 9] = [
        ("create 750 B", |it, index| {
            let made = it.fs.create(
                it.directory,
                name(&it.names[0][index]),
                &REGULAR,
                time(index),
            )?;
            it.files.push(made.file.number);
            it.write(made.file.number, 0, SMALL, Pace::Single, index)
        }),
        ("look up and read 750 B", |it, index| {
            let file = it.fs.lookup(it.directory, name(&it.names[0][index]))?;
            it.read(file.number, 0, SMALL)
        }),
        ("rename", |it, index| {
            let to = Destination::Vacant(it.directory, name(&it.names[1][index]));
            it.fs.rename(it.link(0, index), to, time(index)).map(drop)
        }),
        ("unlink", |it, index| {
            it.fs.unlink(it.link(1, index), time(index))?;
            it.fs.delete(it.files[index])
        }),
        ("mkdir", |it, index| {
            it.fs
                .create(
                    it.directory,
                    name(&it.names[2][index]),
                    &DIRECTORY,
                    time(index),
                )
                .map(drop)
        }),
        ("append 100 B", |it, index| {
            it.write(it.others[1], 100 * index, 100, Pace::Streaming, index)
        }),
        ("append 4 KiB", |it, index| {
            it.write(it.others[2], PAGE * index, PAGE, Pace::Streaming, index)
        }),
        ("overwrite 4 KiB", |it, index| {
            it.write(
                it.others[0],
                scattered_page(index),
                PAGE,
                Pace::Single,
                index,
            )
        }),
        ("read 4 KiB", |it, index| {
            it.read(it.others[0], scattered_page(index + 1), PAGE)
        }),
    ];

    /// Prepares for `count` of each call, in a new directory of the root.
    pub fn new(fs: &'a Filesystem<P>, directory: &str, count: usize) -> Result<Self> {
        let directory = fs
            .create(InodeNo::ROOT, name(directory), &DIRECTORY, NOW)?
            .file
            .number;
        let make = |text| Ok(fs.create(directory, name(text), &REGULAR, NOW)?.file.number);
        let names = |prefix| {
            (0..count)
                .map(|index| format!("{prefix}{index:07}"))
                .collect()
        };
        let this = Self {
            fs,
            directory,
            names: ['f', 'g', 'd'].map(names),
            files: Vec::with_capacity(count),
            others: [make("large")?, make("log")?, make("pages")?],
            text: pattern(1, PAGE),
            buffer: vec![0; PAGE],
        };
        (0..LARGE_PAGES)
            .try_for_each(|page| this.write(this.others[0], page * PAGE, PAGE, Pace::Single, 0))?;
        Ok(this)
    }

    fn link(&self, names: usize, index: usize) -> Link<'_> {
        Link {
            directory: self.directory,
            name: name(&self.names[names][index]),
            file: self.files[index],
        }
    }

    fn write(&self, file: InodeNo, offset: usize, len: usize, pace: Pace, index: usize) -> Result {
        let offset = FileOffset(offset as u64);
        let written =
            self.fs
                .write_paced(file, offset, len, &mut &self.text[..len], pace, time(index))?;
        assert_eq!(written.len, len);
        Ok(())
    }

    fn read(&mut self, file: InodeNo, offset: usize, len: usize) -> Result {
        let read = self.fs.read(
            file,
            FileOffset(offset as u64),
            len,
            &mut &mut self.buffer[..],
        )?;
        assert!(self.buffer[..read] == self.text[..len], "a read is wrong");
        Ok(())
    }
}
