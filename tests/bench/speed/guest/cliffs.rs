// SPDX-License-Identifier: GPL-2.0

//! Calls whose cost must not grow with the extended attributes, the extents or the chunks of a
//! file, or with the number of mapped files. Each case runs at a base size and at ten times that.

use super::Clock;
use anyhow::{ensure, Result};
use grainfs_tests::measure::speed::{Costs, WORST_CALL};
use grainfs_tests::model::operation::pattern;
use grainfs_tests::vm::mapping::Mapping;
use grainfs_tests::vm::{bash, success};
use rustix::fs::{fgetxattr, fsetxattr, XattrFlags};
use rustix::time::{clock_gettime, ClockId};
use std::fs::File;
use std::io::ErrorKind::StorageFull;
use std::os::unix::fs::FileExt;
use std::process::Command;

const PAGE: usize = 4096;
const CHUNK: usize = 128 << 10;
const DISK: &str = "/dev/disk/by-id/virtio-data0";
/// The columns of the table, each with its multiple of the base size.
const SIZES: [(&str, usize); 2] = [("Base", 1), ("Ten times", 10)];

/// What some calls have cost in all, with the work in the background, and the most that one of them
/// has cost its own thread.
struct Cost {
    total: f64,
    worst: f64,
}

type Case = fn(usize) -> Result<Cost>;

const CASES: [(&str, usize, Case); 5] = [
    ("compact attributes", 1500, compact_attributes),
    ("compact packed blocks", 1500, compact_packed_blocks),
    ("write at random on a pair", 2000, write_at_random),
    ("close after a mapped store", 20, close_after_store),
    ("send out mapped files", 200, send_out_mapped),
];

fn thread_time() -> f64 {
    let now = clock_gettime(ClockId::ThreadCPUTime);
    now.tv_sec as f64 * 1e9 + now.tv_nsec as f64
}

/// Measures `call` with each number below `count`.
fn each(count: usize, mut call: impl FnMut(usize) -> Result<()>) -> Result<Cost> {
    let mut worst = 0.0;
    let total = Clock::Busy.time(|| {
        (0..count).try_for_each(|index| {
            let before = thread_time();
            call(index)?;
            worst = f64::max(worst, thread_time() - before);
            Ok(())
        })
    })?;
    Ok(Cost { total, worst })
}

/// Makes a filesystem with the `options` of mkfs and of mount, and enters it.
fn enter(mkfs: &str, mount: &str) -> Result<()> {
    let script = format!("mkfs.grainfs -qf {mkfs}; mount -t grainfs {mount} /dev/pmem0 /mnt");
    success(bash(&script).output()?);
    Ok(std::env::set_current_dir("/mnt")?)
}

fn enter_pair(size: &str) -> Result<()> {
    enter(
        &format!("--datadev {DISK} /dev/pmem0 {size}"),
        &format!("-o datadev={DISK}"),
    )
}

fn create(name: &str) -> Result<File> {
    let mut options = File::options();
    Ok(options.read(true).write(true).create_new(true).open(name)?)
}

/// Calls `add` with rising numbers until the device is full.
fn fill(mut add: impl FnMut(usize) -> std::io::Result<()>) -> Result<()> {
    let error = (0..).find_map(|index| add(index).err());
    ensure!(
        error.as_ref().is_some_and(|it| it.kind() == StorageFull),
        "{error:?}"
    );
    Ok(())
}

/// Has `add` put `count` runs into each of two files in turn, and fills the device. It then deletes
/// the second file, and appends to another for as long as compaction is sure to find blocks.
fn compact(count: usize, add: fn(&File, usize) -> Result<()>) -> Result<(File, Cost)> {
    enter("/dev/pmem0 32M", "")?;
    let (owner, doomed, log) = (create("owner")?, create("doomed")?, create("log")?);
    (0..count).try_for_each(|index| add(&owner, index).and_then(|()| add(&doomed, index)))?;
    let ballast = create("ballast")?;
    fill(|index| ballast.write_all_at(&[1; PAGE], (index * PAGE) as u64))?;
    drop(doomed);
    // The work in the background begins with the deletion.
    let deletion = Clock::Busy.time(|| Ok(std::fs::remove_file("doomed")?))?;
    let append = |index| Ok(log.write_all_at(&[2; PAGE], (index * PAGE) as u64)?);
    let Cost { total, worst } = each(count / 20, append)?;
    let total = total + deletion;
    Ok((owner, Cost { total, worst }))
}

fn value(index: usize) -> Vec<u8> {
    pattern(index as u64, 400)
}

fn compact_attributes(count: usize) -> Result<Cost> {
    let (owner, cost) = compact(count, |file, index| {
        let name = format!("user.{index}");
        Ok(fsetxattr(file, name, &value(index), XattrFlags::empty())?)
    })?;
    let mut found = value(0);
    for index in 0..count {
        fgetxattr(&owner, format!("user.{index}"), &mut found[..])?;
        ensure!(found == value(index), "an attribute has wrong bytes");
    }
    Ok(cost)
}

fn compact_packed_blocks(count: usize) -> Result<Cost> {
    let (owner, cost) = compact(count, |file, index| {
        Ok(file.write_all_at(&value(index), (2 * index * PAGE) as u64)?)
    })?;
    let mut found = value(0);
    for index in 0..count {
        owner.read_exact_at(&mut found, (2 * index * PAGE) as u64)?;
        ensure!(found == value(index), "a packed block has wrong bytes");
    }
    Ok(cost)
}

/// Writes each of `count` blocks once, with holes between them, so that each is an extent. The
/// total includes sending out those that the mover has left.
fn write_at_random(count: usize) -> Result<Cost> {
    enter_pair("4M")?;
    let (file, mut order) = (create("file")?, (0..count).collect::<Vec<_>>());
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    let place = |block: usize| (2 * block * PAGE) as u64;
    let mut cost = each(count, |index| {
        Ok(file.write_all_at(&[order[index] as u8; PAGE], place(order[index]))?)
    })?;
    cost.total += Clock::Busy.time(|| {
        let status = Command::new("grainfs")
            .args(["move", "--out", "file"])
            .output()?
            .status;
        ensure!(status.success(), "the file cannot be moved: {status}");
        Ok(())
    })?;
    for block in (0..count).step_by(97) {
        let mut found = [0; PAGE];
        file.read_exact_at(&mut found, place(block))?;
        ensure!(found == [block as u8; PAGE], "a block has wrong bytes");
    }
    Ok(cost)
}

fn close_after_store(chunks: usize) -> Result<Cost> {
    enter("--policy protect=checksum /dev/pmem0", "")?;
    let (file, mut expected) = (create("file")?, pattern(1, chunks * CHUNK));
    file.write_all_at(&expected, 0)?;
    Mapping::shared(&file, expected.len()).store(CHUNK, b"stored");
    expected[CHUNK..][..6].copy_from_slice(b"stored");
    let mut open = Some(file);
    let cost = each(1, |_| {
        open = None;
        Ok(())
    })?;
    ensure!(
        std::fs::read("file")? == expected,
        "the file has wrong bytes"
    );
    Ok(cost)
}

/// Maps `count` files of a block each, and fills the rest of the persistent memory with attributes.
/// The attributes that follow get their room from the mapped files.
fn send_out_mapped(count: usize) -> Result<Cost> {
    enter_pair("16M")?;
    let ballast = create("ballast")?;
    let add = |name: &str, index: usize| {
        let name = format!("user.{name}.{index}");
        Ok(fsetxattr(&ballast, name, &[1; 4080], XattrFlags::empty())?)
    };
    let placeholder = create("placeholder")?;
    // This keeps the room for the files, with their inodes and their names.
    for index in 0..count * 21 / 20 + 16 {
        fsetxattr(
            &placeholder,
            format!("user.{index}"),
            &[1; 4080],
            XattrFlags::empty(),
        )?;
    }
    fill(|index| add("early", index))?;
    drop(placeholder);
    std::fs::remove_file("placeholder")?;
    let map = |index: usize| {
        let file = create(&index.to_string())?;
        file.set_len(PAGE as u64)?;
        let mapping = Mapping::shared(&file, PAGE);
        mapping.store(0, &index.to_le_bytes());
        Ok(mapping)
    };
    let mappings = (0..count).map(map).collect::<Result<Vec<_>>>()?;
    let cost = each(count * 9 / 10, |index| Ok(add("late", index)?))?;
    for (index, mapping) in mappings.iter().enumerate() {
        ensure!(
            mapping.load(0..8) == index.to_le_bytes(),
            "a mapped file has wrong bytes"
        );
    }
    Ok(cost)
}

/// Formats /dev/pmem0 and the first disk for each case.
pub fn run() -> Result<Costs> {
    let mut costs = Costs::default();
    for (name, base, case) in CASES {
        for (subject, times) in SIZES {
            let Cost { total, worst } = case(base * times)?;
            std::env::set_current_dir("/")?;
            success(bash("umount /mnt; fsck.grainfs -n /dev/pmem0").output()?);
            costs.add(name, subject, total);
            costs.add(&format!("{name}{WORST_CALL}"), subject, worst);
        }
    }
    Ok(costs)
}
