// SPDX-License-Identifier: GPL-2.0

//! Calls on names and small files, in the current directory.

use super::Setting;
use anyhow::{ensure, Result};
use grainfs_tests::model::operation::pattern;
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, CWD};
use std::ffi::{CStr, CString};
use std::fs::File;

const SMALL: usize = 750;
const MODE: Mode = Mode::RWXU;

fn names(prefix: char, count: usize) -> Vec<CString> {
    let name = |index| CString::new(format!("{prefix}{index:07}")).expect("it has no NUL");
    (0..count).map(name).collect()
}

/// Gives the directory the entries that it is to start with.
pub fn crowd(entries: usize) -> Result<()> {
    let make = |name| fs::mknodat(CWD, name, FileType::RegularFile, MODE, 0);
    Ok(names('e', entries).into_iter().try_for_each(make)?)
}

fn make(name: &CStr, contents: &[u8], sync: bool) -> Result<()> {
    let file = fs::openat(
        CWD,
        name,
        OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL,
        MODE,
    )?;
    ensure!(
        rustix::io::write(&file, contents)? == contents.len(),
        "a write was short"
    );
    if sync {
        fs::fsync(&file)?;
    }
    Ok(())
}

/// Small files, each with its contents.
struct Files(Vec<(CString, Vec<u8>)>);

impl Files {
    fn planned(prefix: char, setting: &Setting) -> Self {
        let contents = (0..).map(|seed| pattern(seed, SMALL));
        Self(
            names(prefix, setting.operations)
                .into_iter()
                .zip(contents)
                .collect(),
        )
    }

    /// They are durable, so that no peer has their making still to pay for.
    fn made(setting: &Setting) -> Result<Self> {
        let files = Self::planned('f', setting);
        files
            .0
            .iter()
            .try_for_each(|(name, contents)| make(name, contents, false))?;
        fs::sync();
        Ok(files)
    }

    fn verify(&self, setting: &Setting) -> Result<()> {
        for (name, contents) in &self.0 {
            ensure!(
                std::fs::read(name.to_str()?)? == *contents,
                "{name:?} has wrong bytes"
            );
        }
        verify_count(setting, self.0.len())
    }
}

fn verify_count(setting: &Setting, count: usize) -> Result<()> {
    let listed = std::fs::read_dir(".")?.count();
    ensure!(
        listed == setting.entries + count,
        "the directory has {listed} entries"
    );
    Ok(())
}

/// Times `change` for each of `items`, and if the setting says so, an `fsync` of the directory
/// after it.
fn change_each<T>(
    setting: &Setting,
    items: impl ExactSizeIterator<Item = T>,
    change: impl Fn(T) -> rustix::io::Result<()>,
) -> Result<f64> {
    let directory = File::open(".")?;
    setting.clock.each(items, |item| {
        change(item)?;
        if setting.sync {
            fs::fsync(&directory)?;
        }
        Ok(())
    })
}

pub fn create(setting: &Setting) -> Result<f64> {
    let files = Files::planned('f', setting);
    let cost = setting.clock.each(files.0.iter(), |(name, bytes)| {
        make(name, bytes, setting.sync)
    })?;
    files.verify(setting).map(|()| cost)
}

pub fn rename(setting: &Setting) -> Result<f64> {
    let (old, new) = (Files::made(setting)?, Files::planned('g', setting));
    let pairs = old.0.iter().zip(&new.0);
    let cost = change_each(setting, pairs, |((old, _), (new, _))| {
        fs::renameat(CWD, old, CWD, new)
    })?;
    new.verify(setting).map(|()| cost)
}

pub fn unlink(setting: &Setting) -> Result<f64> {
    let files = Files::made(setting)?;
    let unlink = |(name, _): &(CString, _)| fs::unlinkat(CWD, name, AtFlags::empty());
    let cost = change_each(setting, files.0.iter(), unlink)?;
    verify_count(setting, 0).map(|()| cost)
}

pub fn mkdir(setting: &Setting) -> Result<f64> {
    let names = names('d', setting.operations);
    let cost = change_each(setting, names.iter(), |name| fs::mkdirat(CWD, name, MODE))?;
    verify_count(setting, names.len()).map(|()| cost)
}

pub fn open_and_read(setting: &Setting) -> Result<f64> {
    let files = Files::made(setting)?;
    // This also brings the access times up to date.
    files.verify(setting)?;
    let mut buffers = vec![[1; SMALL]; files.0.len()];
    let cost = setting
        .clock
        .each(files.0.iter().zip(&mut buffers), |((name, _), buffer)| {
            let file = fs::openat(CWD, name, OFlags::RDONLY, MODE)?;
            Ok(rustix::io::read(file, buffer).map(drop)?)
        })?;
    ensure!(
        files
            .0
            .iter()
            .zip(buffers)
            .all(|((_, bytes), read)| *bytes == read),
        "a read is wrong"
    );
    Ok(cost)
}

fn stat_each(setting: &Setting, files: &Files) -> Result<f64> {
    setting.clock.each(files.0.iter(), |(name, _)| {
        ensure!(
            fs::statat(CWD, name, AtFlags::empty())?.st_size == SMALL as i64,
            "a size is wrong"
        );
        Ok(())
    })
}

pub fn stat(setting: &Setting) -> Result<f64> {
    stat_each(setting, &Files::made(setting)?)
}

pub fn uncached_stat(setting: &Setting) -> Result<f64> {
    let files = Files::made(setting)?;
    // Dentries and inodes go. The peers keep their blocks of metadata in the page cache.
    (0..2).try_for_each(|_| std::fs::write("/proc/sys/vm/drop_caches", "2"))?;
    stat_each(setting, &files)
}

/// The cost for each entry.
pub fn readdir(setting: &Setting) -> Result<f64> {
    let count = setting.entries + Files::made(setting)?.0.len();
    let (directory, mut buffer) = (File::open(".")?, Vec::with_capacity(32 << 10));
    let (mut entries, mut listed) = (fs::RawDir::new(directory, buffer.spare_capacity_mut()), 0);
    let cost = setting.clock.time(|| {
        while entries.next().transpose()?.is_some() {
            listed += 1;
        }
        Ok(())
    })?;
    ensure!(listed == count + 2, "{listed} entries were listed");
    Ok(cost / count as f64)
}
