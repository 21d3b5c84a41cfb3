// SPDX-License-Identifier: GPL-2.0

//! Killing a VM under load, again and again, on one filesystem.
//!
//! Each of two threads runs seeded operations in a directory of its own, and after each has
//! returned, stores their count on a second device. So the host can work out what the filesystem
//! must hold. The second thread also uses policies and transactions, and a third runs the [`bank`].

use crate::crash::Allowed;
use crate::engine::Engine;
use crate::images::checksums::{FIRST_LANE, LANE};
use crate::model::generate::{Generator, Profile};
use crate::model::operation::{Operation, Subject};
use crate::model::Model;
use crate::simulated::{Bytes, Simulated};
use crate::vm::syscalls::Syscalls;
use crate::vm::{text, Bench};
use crate::workloads::bank;
use rustix::process::{kill_process_group, Pid, Signal};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Stdio};
use std::time::Duration;

const THREADS: [u64; 2] = [0, 1];
const BANK: u64 = 2;
const COUNT_SPACING: u64 = 4096;
const LANES: u64 = 2;
const AIMS: usize = 5000;

/// The operations of one thread in one round, each with the model before it.
fn operations(round: u64, thread: u64) -> impl Iterator<Item = (Model, Operation)> {
    let profile = Profile {
        paths: 30,
        max_size: 200_000,
        policy_odds: [0, 4][thread as usize],
        ..Profile::MIXED
    };
    let (mut model, mut generator) = (
        Model::default(),
        Generator::new(2 * round + thread, profile),
    );
    std::iter::repeat_with(move || {
        let (before, operation) = (model.clone(), generator.next(&model));
        _ = model.apply(&operation);
        (before, operation)
    })
}

/// The guest's part, which never ends.
pub fn load(root: &Path, counts: &Path, round: u64) -> anyhow::Result<()> {
    let synchronous = rustix::fs::OFlags::DSYNC.bits() as i32;
    let counts = std::fs::File::options()
        .write(true)
        .custom_flags(synchronous)
        .open(counts)?;
    let work = |thread: u64| {
        let directory = root.join(format!("{round}-{thread}"));
        std::fs::create_dir(&directory).unwrap();
        let mut subject = Syscalls::new(directory);
        for ((mut model, operation), count) in operations(round, thread).zip(1u64..) {
            _ = model.check(&mut subject, &operation, false);
            counts
                .write_all_at(&count.to_le_bytes(), thread * COUNT_SPACING)
                .unwrap();
        }
    };
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("{panic}");
        std::process::exit(1);
    }));
    let mut transfers = 0u64;
    let count = || {
        transfers += 1;
        counts
            .write_all_at(&transfers.to_le_bytes(), BANK * COUNT_SPACING)
            .unwrap();
    };
    std::thread::scope(|scope| {
        THREADS
            .into_iter()
            .for_each(|thread| _ = scope.spawn(move || work(thread)));
        bank::run(&root.join("bank"), round, count).unwrap();
    });
    anyhow::bail!("the load has ended")
}

fn counts(bench: &Bench) -> [u64; 3] {
    let (file, mut count) = (std::fs::File::open(bench.path("counts")).unwrap(), [0; 8]);
    [THREADS[0], THREADS[1], BANK].map(|thread| {
        file.read_exact_at(&mut count, thread * COUNT_SPACING)
            .map(|()| u64::from_le_bytes(count))
            .unwrap()
    })
}

/// Whether a head of the journal is live.
fn is_committing(image: &std::fs::File) -> bool {
    let mut ring = [0; 4096];
    (0..LANES).any(|lane| {
        image
            .read_exact_at(&mut ring, FIRST_LANE + lane * LANE)
            .unwrap();
        ring.chunks(64).any(|head| head[4..8] == *b"LIVE")
    })
}

/// Pauses the VM of `launcher` again and again, and leaves it paused in a commit if it catches one.
/// Few kills would hit one by chance.
fn aim(bench: &Bench, launcher: &Child) {
    let (group, image) = (
        Pid::from_child(launcher),
        std::fs::File::open(bench.path("image")).unwrap(),
    );
    let signal = |signal| {
        kill_process_group(group, signal).unwrap();
        std::thread::sleep(Duration::from_micros(300));
    };
    for _ in 0..AIMS {
        signal(Signal::STOP);
        if is_committing(&image) {
            return;
        }
        signal(Signal::CONT);
    }
}

/// Boots, mounts, and kills the VM soon after both threads have done `least` operations: in every
/// second round, in a commit.
fn kill(bench: &Bench, round: u64, least: u64) {
    bench.host("rm -f counts; truncate -s 2M counts");
    let script = format!("mount -t grainfs /dev/pmem0 /mnt; rm -rf /mnt/{}-*; grainfs-workload endless /mnt /dev/pmem1 {round}", round - 1);
    let mut launcher = bench.launcher("--pmem image --pmem counts --cpus 2 --timeout 900");
    launcher
        .args(["--", "bash", "-ec", &script])
        .env("TMPDIR", bench.path(""))
        .process_group(0)
        .stderr(Stdio::piped());
    let mut launcher = launcher.spawn().unwrap();
    while counts(bench)
        .iter()
        .zip([least, least, 3])
        .any(|(&count, least)| count < least)
        && launcher.try_wait().unwrap().is_none()
    {
        std::thread::sleep(Duration::from_millis(30));
    }
    if launcher.try_wait().unwrap().is_none() {
        if round % 2 == 0 {
            aim(bench, &launcher);
        }
        kill_process_group(Pid::from_child(&launcher), Signal::KILL).unwrap();
    }
    // QEMU has the same standard error until it is dead.
    let output = launcher.wait_with_output().unwrap();
    assert_eq!(output.status.code(), None, "{}", text(&output.stderr));
}

/// Returns the operations that had returned, the kills that left a transaction to roll back, and
/// the bank's transactions.
pub fn kill_rounds(rounds: u64) -> (u64, u64, u64) {
    let (bench, mut rng, mut totals) = (Bench::default(), fastrand::Rng::with_seed(1), (0, 0, 0));
    bench.host("mkfs.grainfs -q image 32M");
    for round in 1..=rounds {
        kill(&bench, round, rng.u64(20..300));
        totals.1 += u64::from(
            bench
                .host("fsck.grainfs -n image")
                .contains("a crash interrupted"),
        );
        let image = Bytes::of(&std::fs::read(bench.path("image")).unwrap());
        let snapshot = Engine::mount(Simulated::holding(image)).snapshot();
        bank::audit(&snapshot.below("bank"));
        totals.2 += counts(&bench)[BANK as usize];
        for (thread, count) in THREADS.into_iter().zip(counts(&bench)) {
            let mut next = operations(round, thread).skip(count as usize);
            let ((before, operation), (after, _)) = (next.next().unwrap(), next.next().unwrap());
            let (allowed, found) = (
                Allowed::new(&before, &operation, &after, None),
                snapshot.below(&format!("{round}-{thread}")),
            );
            assert!(
                allowed.admits(&found),
                "round {round}, {operation:?}: {:?}",
                found.difference(&allowed.after)
            );
            totals.0 += count;
        }
    }
    totals
}
