// SPDX-License-Identifier: GPL-2.0

//! What calls and mounts cost as a filesystem grows, ages or crashes. The images are made on the
//! host.

use crate::jobs;
use crate::page::{row, thousands, Page};
use anyhow::Result;
use grainfs_tests::engine::{Engine, MIB};
use grainfs_tests::images::specimen;
use grainfs_tests::measure::speed::Costs;
use grainfs_tests::model::operation::{Kind, Operation};
use grainfs_tests::simulated::Bytes;
use grainfs_tests::vm::Bench;
use grainfs_tests::workloads::ageing::Ageing;
use grainfs_tests::workloads::fill::fill;
use std::num::NonZeroUsize;

const DEVICE: u64 = 512 * MIB;
const BASE: &str = "Base";
const ENTRIES: usize = 2000;

fn with_files(count: usize, len: usize) -> Result<Bytes> {
    let mut engine = Engine::new(DEVICE);
    let made = fill(&mut engine, std::iter::repeat_n(len, count)).len();
    anyhow::ensure!(made == count, "only {made} files fit");
    Ok(engine.image())
}

/// An aged device, and the same after `grainfs compact`.
fn aged() -> [Bytes; 2] {
    let mut engine = Engine::new(DEVICE);
    Ageing::new(10_000).run_at(&mut engine, DEVICE, 95, 5, Engine::free);
    let loose = engine.image();
    engine.compact_fully();
    [loose, engine.image()]
}

/// A file is open without a name, and the power has failed just before a checkpoint was due.
fn crashed(image: Bytes) -> Bytes {
    let create = |index| Operation::Create(format!("last-{index}"), Kind::Regular);
    let operations = std::iter::once(Operation::OpenUnnamed).chain((0..46).map(create));
    specimen::cut(image, &operations.collect::<Vec<_>>(), 1)
}

/// Runs `script` in a VM whose first device holds `image`, and returns the costs that it prints.
fn run(image: &Bytes, script: &str) -> Result<Costs> {
    let bench = Bench::default();
    std::fs::write(bench.path("image"), image.to_vec())?;
    Ok(serde_json::from_str(
        &bench.guest("--pmem image --icount --timeout 3000", script),
    )?)
}

pub fn measure_calls(jobs: NonZeroUsize) -> Result<Costs> {
    let base = with_files(10_000, 750)?;
    let (usual, [loose, compacted]) = (format!("--entries {ENTRIES}"), aged());
    let states = [
        (BASE, base.clone(), usual.clone()),
        ("10× files", with_files(100_000, 750)?, usual.clone()),
        (
            "10× directory",
            base.clone(),
            format!("--entries {}", 10 * ENTRIES),
        ),
        (
            "10× file",
            base,
            format!("{usual} --file-bytes {}", 160 * MIB),
        ),
        ("Aged, 95% full", loose.clone(), usual.clone()),
        (
            "The same, after a second",
            loose,
            format!("{usual} --clock busy-after-pause"),
        ),
        ("The same, compacted", compacted, usual),
    ];
    let all = jobs::each(jobs, &states, |(subject, image, setting)| {
        eprintln!("==> Counting instructions: {subject}");
        let script = format!(
            "mount -t grainfs /dev/pmem0 /mnt
            grainfs-workload speed --mounted '{subject}' --kinds changes,lookups --no-fsync --operations 1000 {setting}
            umount /mnt; fsck.grainfs -n /dev/pmem0 >&2"
        );
        run(image, &script)
    })?;
    Ok(all.into_iter().collect())
}

pub fn measure_cliffs() -> Result<Costs> {
    eprintln!("==> Counting instructions beside large structures");
    let options = "--pmem 64M --disk 256M --icount --timeout 3000";
    let output = Bench::default().guest(options, "grainfs-workload cliffs");
    Ok(serde_json::from_str(&output)?)
}

/// Writes the table `name`, with the costs of the base and the others as multiples of those.
pub fn report(name: &str, corner: &str, costs: &Costs, page: &mut Page) -> Result<()> {
    let mut rows = vec![row(corner, costs.subjects())];
    for call in costs.workloads(BASE) {
        let base = costs.get(call, BASE)?.median();
        let cell = |subject| match costs.get(call, subject)?.median() {
            cost if subject == BASE => Ok(thousands(cost)),
            cost => Ok(format!("{:.2}", cost / base)),
        };
        rows.push(row(
            call,
            costs
                .subjects()
                .into_iter()
                .map(cell)
                .collect::<Result<Vec<_>>>()?,
        ));
    }
    page.table(name, rows)
}

pub fn measure_mounts(jobs: NonZeroUsize) -> Result<Costs> {
    let (empty, full) = (with_files(0, 0)?, with_files(1_000_000, 100)?);
    let sized = |mib: u64| (format!("{mib} MiB, empty"), Engine::new(mib * MIB).image());
    let states = [
        ("empty", empty.clone()),
        ("empty, crashed", crashed(empty)),
        ("a million files", full.clone()),
        ("a million files, crashed", crashed(full)),
    ];
    let states = states.map(|(state, image)| (format!("{} MiB, {state}", DEVICE / MIB), image));
    let states: Vec<_> = states
        .into_iter()
        .chain([4, 128, 384, 2048].map(sized))
        .collect();
    let all = jobs::each(jobs, &states, |(subject, image)| {
        eprintln!("==> Mounting: {subject}");
        run(image, &format!("grainfs-workload mount '{subject}'"))
    })?;
    Ok(all.into_iter().collect())
}
