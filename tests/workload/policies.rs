// SPDX-License-Identifier: GPL-2.0

//! What batches and each policy cost, in instructions.

use crate::speed::Clock;
use anyhow::Result;
use grainfs::{NewFile, Policy};
use grainfs_tests::model::operation::pattern;
use rustix::fs::{AtFlags, Mode, OFlags};
use serde_json::{json, Value};
use std::ffi::CString;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

const FILES: usize = 2000;
const BATCH: usize = 100;
const LARGE: usize = 4 << 20;

/// The cost of making and of reading a file of 750 bytes, by single calls and in batches.
fn batches(top: &Path) -> Result<Value> {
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

/// For each 4 KiB of a file of `text` under `policy`, and the share of its size that it takes.
fn costs(top: &Path, policy: &str, text: &[u8]) -> Result<Value> {
    let file = File::create_new(top.join(policy))?;
    grainfs::set_policy(&file, Policy::default().with(policy.as_bytes())?)?;
    let (blocks, mut read, mut rng) = (
        (LARGE / 4096) as f64,
        vec![1; LARGE],
        fastrand::Rng::with_seed(1),
    );
    let write = Clock::Busy.time(|| Ok(file.write_all_at(text, 0)?))? / blocks;
    let stream = Clock::Busy.time(|| Ok(file.read_exact_at(&mut read, 0)?))? / blocks;
    anyhow::ensure!(read == text, "wrong bytes");
    let offsets: Vec<usize> = (0..100).map(|_| rng.usize(..LARGE / 4096) * 4096).collect();
    let random_read = Clock::Busy.each(offsets.iter(), |&at| {
        Ok(file.read_exact_at(&mut read[..4096], at as u64)?)
    })?;
    let overwrite = Clock::Busy.each(offsets.iter(), |&at| {
        Ok(file.write_all_at(&text[at..at + 4096], at as u64)?)
    })?;
    let space = (file.metadata()?.blocks() * 512) as f64 / LARGE as f64;
    Ok(
        json!({ "policy": policy, "write": write, "read": stream, "random_read": random_read, "overwrite": overwrite, "space": space }),
    )
}

/// Works in the empty directory `top`, with the start of the file `text` as contents.
pub fn measure(top: &Path, text: &Path) -> Result<Value> {
    let mut bytes = vec![0; LARGE];
    File::open(text)?.read_exact_at(&mut bytes, 0)?;
    let policies = [
        "protect=none",
        "protect=checksum",
        "protect=parity",
        "compress=lz4",
        "compress=zstd",
    ];
    let costs = policies
        .into_iter()
        .map(|policy| costs(top, policy, &bytes))
        .collect::<Result<Vec<_>>>()?;
    Ok(json!({ "batches": batches(top)?, "costs": costs }))
}
