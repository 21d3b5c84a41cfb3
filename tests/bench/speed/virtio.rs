// SPDX-License-Identifier: GPL-2.0

//! grainfs in both its modes beside the tuned ext4 and XFS, on virtio-pmem, where each request to
//! make changes durable is an `fsync` on the host.

use super::peers;
use crate::page::Page;
use anyhow::{ensure, Result};
use grainfs_tests::measure::peers::{Peer, FOR_VIRTIO, GRAINFS, GRAINFS_COMMIT, TUNED_RIVALS};
use grainfs_tests::measure::speed::{Costs, HOST_FLUSHES};
use grainfs_tests::vm::{top, Bench};

/// Measures `subjects`, which take turns in one VM.
fn measure_in_turns(subjects: &[Peer], rounds: usize) -> Result<Costs> {
    // The temporary folder may be a tmpfs, where an `fsync` costs nothing.
    let (bench, image) = (Bench::default(), top().join("target/bench-virtio.img"));
    std::os::unix::fs::symlink(&image, bench.path("image"))?;
    // With holes in the file, the first subject would pay for the host's allocations.
    bench.host("dd if=/dev/zero of=image bs=4K count=256K conv=fsync status=none");
    let machine = "--virtio-pmem image --cpus 1";
    let costs = peers::run_in_guest(&bench, machine, "virtio", subjects, rounds);
    std::fs::remove_file(image)?;
    costs
}

/// Measures all subjects, or `only` one, and then keeps the others' results from `last`.
pub fn measure(only: Option<Peer>, mut last: Costs, rounds: usize) -> Result<Costs> {
    let Some(peer) = only else {
        return measure_in_turns(&FOR_VIRTIO, rounds);
    };
    let names = FOR_VIRTIO.map(|subject| subject.name);
    ensure!(
        names.contains(&peer.name),
        "the part virtio does not measure {}; choose one of {names:?}",
        peer.name
    );
    last.replace(measure_in_turns(&[peer], rounds)?);
    let column = |subject: &str| names.iter().position(|&name| name == subject);
    last.0.sort_by_key(|cost| column(&cost.subject));
    Ok(last)
}

/// Separates the host flushes from the wall times.
fn split(costs: &Costs) -> (Costs, Costs) {
    let (mut flushes, mut wall) = (Costs::default(), Costs::default());
    for mut cost in costs.0.iter().cloned() {
        match cost.workload.strip_suffix(HOST_FLUSHES) {
            Some(workload) => {
                cost.workload = workload.to_owned();
                flushes.0.push(cost);
            }
            None => wall.0.push(cost),
        }
    }
    (flushes, wall)
}

/// Writes the tables. While a subject has no results, it only prints those of the others.
pub fn report(costs: &Costs, page: &mut Page) -> Result<()> {
    let (flushes, wall) = split(costs);
    if costs.subjects().len() < FOR_VIRTIO.len() {
        for (flushes, wall) in flushes.0.iter().zip(&wall.0) {
            println!(
                "{} on {}: {} host flushes in all, {:.0} microseconds for an operation",
                wall.workload,
                wall.subject,
                flushes.median(),
                wall.median() / 1000.0
            );
        }
        eprintln!("The tables stay as they are until each filesystem has been measured.");
        return Ok(());
    }
    page.costs("virtio-flushes", "Workload", &flushes)?;
    let ours = [GRAINFS, GRAINFS_COMMIT];
    peers::table_of_leads("virtio-wall", &wall, 1000.0, &ours, &TUNED_RIVALS, page)
}
