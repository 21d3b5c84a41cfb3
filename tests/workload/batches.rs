// SPDX-License-Identifier: GPL-2.0

//! What batches cost, in instructions.

use crate::speed::Clock;
use anyhow::Result;
use grainfs::NewFile;
use grainfs_tests::model::operation::pattern;
use rustix::fs::{AtFlags, Mode, OFlags};
use serde_json::{json, Value};
use std::ffi::CString;
use std::fs::{self, File};
use std::path::Path;

const FILES: usize = 2000;
const BATCH: usize = 100;

/// The cost of making and of reading a file of 750 bytes, by single calls and in batches.
pub fn measure(top: &Path) -> Result<Value> {
    let names: Vec<_> = (0..FILES)
        .map(|index| CString::new(format!("{index:08}")))
        .collect::<Result<_, _>>()?;
    let contents = &pattern(1, 750);
    let directory = |name| fs::create_dir(top.join(name)).and_then(|()| File::open(top.join(name)));
    let (single, batched) = (directory("single")?, directory("batched")?);
    let (linked, mode) = (directory("linked")?, Mode::from_raw_mode(0o644));
    let calls = Clock::Busy.each(names.iter(), |name| {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
        let file = rustix::fs::openat(&single, name, flags, mode)?;
        Ok(_ = rustix::io::write(file, contents)?)
    })?;
    // These are the single calls that make a file appear whole or not at all, as a put does.
    let tmpfile_calls = Clock::Busy.each(names.iter(), |name| {
        let file = rustix::fs::openat(&linked, c".", OFlags::WRONLY | OFlags::TMPFILE, mode)?;
        rustix::io::write(&file, contents)?;
        Ok(rustix::fs::linkat(
            &file,
            c"",
            &linked,
            name,
            AtFlags::EMPTY_PATH,
        )?)
    })?;
    let files: Vec<_> = names
        .iter()
        .map(|name| NewFile {
            name,
            mode: 0o644,
            contents,
        })
        .collect();
    let put = Clock::Busy.each(files.chunks(BATCH), |batch| {
        Ok(grainfs::put_files(&batched, batch)
            .into_iter()
            .collect::<Result<(), _>>()?)
    })?;
    // Only the first read of a file stores its access time, so neither measured read does.
    for name in &names {
        fs::read(top.join("batched").join(name.to_str()?))?;
    }
    let mut buffers = vec![[1; 750]; FILES];
    let mut wanted: Vec<_> = (names.iter().zip(&mut buffers))
        .map(|(name, buffer)| (name.as_c_str(), &mut buffer[..]))
        .collect();
    let get = Clock::Busy.each(wanted.chunks_mut(BATCH), |batch| {
        Ok(grainfs::get_files(&batched, batch)
            .into_iter()
            .try_for_each(|size| size.map(drop))?)
    })?;
    anyhow::ensure!(
        buffers.iter().all(|it| it[..] == contents[..]),
        "wrong bytes"
    );
    let read_calls = Clock::Busy.each(names.iter().zip(&mut buffers), |(name, buffer)| {
        let file = rustix::fs::openat(&batched, name, OFlags::RDONLY, Mode::empty())?;
        Ok(_ = rustix::io::read(file, &mut buffer[..])?)
    })?;
    Ok(json!({
        "calls": calls,
        "tmpfile_calls": tmpfile_calls,
        "put": put / BATCH as f64,
        "read_calls": read_calls,
        "get": get / BATCH as f64,
    }))
}
