// SPDX-License-Identifier: GPL-2.0

//! Killing a VM under load, again and again, on one filesystem.
//!
//! Each of two threads runs seeded operations in a directory of its own, and after each has
//! returned, stores their count on a second device. So the host can work out what the filesystem
//! must hold. The second thread also uses policies and transactions, and a third runs the [`bank`].
//!
//! With `commit=`, each thread also syncs now and then, and stores the count at that time. The
//! filesystem must then hold a prefix of the thread's operations that has all those.

use crate::crash::Allowed;
use crate::engine::Engine;
use crate::images::checksums::{FIRST_LANE, LANE};
use crate::model::generate::{Generator, Profile};
use crate::model::operation::{Operation, Subject};
use crate::model::snapshot::Snapshot;
use crate::model::Model;
use crate::simulated::{Bytes, Simulated};
use crate::vm::syscalls::Syscalls;
use crate::vm::{text, Bench};
use crate::workloads::bank;
use grainfs_engine::Durability;
use rustix::process::{kill_process_group, Pid, Signal};
use std::ops::RangeInclusive;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Stdio};
use std::time::Duration;

const THREADS: [u64; 2] = [0, 1];
const BANK: u64 = 2;
const COUNT_SPACING: u64 = 4096;
/// Where a thread's count of synced operations is, after its count of all that have returned.
const SYNCED: u64 = 8;
/// With `commit=`, a thread syncs after every so many operations.
const SYNC_SPACING: u64 = 16;
/// The VM is killed only after so many transfers, and those are synced.
const FIRST_TRANSFERS: u64 = 3;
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

/// The guest's part, which never ends. `is_deferred` tells whether the mount has `commit=`.
pub fn load(root: &Path, counts: &Path, round: u64, is_deferred: bool) -> anyhow::Result<()> {
    let synchronous = rustix::fs::OFlags::DSYNC.bits() as i32;
    let counts = std::fs::File::options()
        .write(true)
        .custom_flags(synchronous)
        .open(counts)?;
    let note = |count: u64, at| counts.write_all_at(&count.to_le_bytes(), at).unwrap();
    let top = std::fs::File::open(root)?;
    let work = |thread: u64| {
        let directory = root.join(format!("{round}-{thread}"));
        std::fs::create_dir(&directory).unwrap();
        let mut subject = Syscalls::new(directory);
        for ((mut model, operation), done) in operations(round, thread).zip(0u64..) {
            // A store through a mapping is no call, and can reach the medium before earlier calls.
            let is_store = matches!(operation, Operation::Store { .. });
            if is_deferred && (done % SYNC_SPACING == 0 || is_store) {
                top.sync_all().unwrap();
                note(done, thread * COUNT_SPACING + SYNCED);
            }
            _ = model.check(&mut subject, &operation, false);
            note(done + 1, thread * COUNT_SPACING);
        }
    };
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("{panic}");
        std::process::exit(1);
    }));
    let mut transfers = 0u64;
    let count = || {
        transfers += 1;
        if transfers <= FIRST_TRANSFERS {
            top.sync_all().unwrap();
        }
        note(transfers, BANK * COUNT_SPACING);
        true
    };
    std::thread::scope(|scope| {
        THREADS
            .into_iter()
            .for_each(|thread| _ = scope.spawn(move || work(thread)));
        bank::run(&root.join("bank"), round, count).unwrap();
    });
    anyhow::bail!("the load has ended")
}

/// The count of each thread that is stored at `offset` among its counts.
fn counts(bench: &Bench, offset: u64) -> [u64; 3] {
    let (file, mut count) = (std::fs::File::open(bench.path("counts")).unwrap(), [0; 8]);
    [THREADS[0], THREADS[1], BANK].map(|thread| {
        file.read_exact_at(&mut count, thread * COUNT_SPACING + offset)
            .map(|()| u64::from_le_bytes(count))
            .unwrap()
    })
}

/// Whether a head of the journal is pending.
fn is_committing(image: &std::fs::File) -> bool {
    let mut ring = [0; 4096];
    (0..LANES).any(|lane| {
        image
            .read_exact_at(&mut ring, FIRST_LANE + lane * LANE)
            .unwrap();
        ring.chunks(64).any(|head| head[4] == b'P')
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
fn kill(bench: &Bench, durability: Durability, round: u64, least: u64) {
    bench.host("rm -f counts; truncate -s 2M counts");
    let (option, flag) = match durability {
        Durability::OnReturn => ("", ""),
        Durability::Deferred => ("-o commit=5", "--deferred"),
    };
    let script = format!(
        "mount -t grainfs {option} /dev/pmem0 /mnt; rm -rf /mnt/{}-*
        grainfs-workload endless {flag} /mnt /dev/pmem1 {round}",
        round - 1
    );
    let mut launcher = bench.launcher("--pmem image --pmem counts --cpus 2 --timeout 900");
    launcher
        .args(["--", "bash", "-ec", &script])
        .env("TMPDIR", bench.path(""))
        .process_group(0)
        .stderr(Stdio::piped());
    let mut launcher = launcher.spawn().unwrap();
    while counts(bench, 0)
        .iter()
        .zip([least, least, FIRST_TRANSFERS])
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

/// What some kills came to.
#[derive(Debug, Default)]
pub struct Kills {
    /// The operations that had returned.
    pub operations: u64,
    /// The operations that had returned and were lost, none of which had been synced.
    pub lost: u64,
    /// The transactions of the bank that had returned.
    pub transfers: u64,
    /// The kills that left recovery something to change.
    pub interrupted: u64,
}

/// Returns how many operations of `thread` the `found` directory has. That must be one of `range`.
fn prefix_of(found: &Snapshot, (round, thread): (u64, u64), range: RangeInclusive<u64>) -> u64 {
    let steps = operations(round, thread).skip(*range.start() as usize);
    let steps: Vec<_> = steps.take(range.clone().count() + 1).collect();
    let allowed =
        |pair: &[(Model, Operation)]| Allowed::new(&pair[0].0, &pair[0].1, &pair[1].0, None);
    let longest = steps
        .windows(2)
        .rposition(|pair| allowed(pair).admits(found));
    let Some(longest) = longest else {
        let last = &steps[steps.len() - 2..];
        let difference = found.difference(&allowed(last).after);
        panic!("round {round}, {range:?}, {:?}: {difference:?}", last[0].1);
    };
    range.start() + longest as u64
}

/// Kills a VM so many times, and checks the filesystem after each.
pub fn kill_rounds(rounds: u64, durability: Durability) -> Kills {
    let (bench, mut rng) = (Bench::default(), fastrand::Rng::with_seed(1));
    let mut kills = Kills::default();
    bench.host("mkfs.grainfs -q image 32M");
    for round in 1..=rounds {
        kill(&bench, durability, round, rng.u64(20..300));
        let report = bench.host("fsck.grainfs -n image");
        kills.interrupted += u64::from(report.contains("a crash interrupted"));
        let image = Bytes::of(&std::fs::read(bench.path("image")).unwrap());
        let snapshot = Engine::mount(Simulated::holding(image)).snapshot();
        bank::audit(&snapshot.below("bank"));
        let returned = counts(&bench, 0);
        let promised = match durability {
            Durability::OnReturn => returned,
            Durability::Deferred => counts(&bench, SYNCED),
        };
        kills.transfers += returned[BANK as usize];
        for (thread, (promised, returned)) in
            THREADS.into_iter().zip(promised.into_iter().zip(returned))
        {
            let found = snapshot.below(&format!("{round}-{thread}"));
            kills.lost += returned - prefix_of(&found, (round, thread), promised..=returned);
            kills.operations += returned;
        }
    }
    kills
}
