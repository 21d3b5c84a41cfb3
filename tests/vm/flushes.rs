// SPDX-License-Identifier: GPL-2.0

//! The flushes and fences that the kernel really issues, from a trace of its instructions.
//!
//! The trace is played into the simulated medium, and the crash explorer judges that. So the user
//! copies, the zeroing and `msync` are held to the same rules as the engine on the host.

use grainfs_engine::platform::Medium;
use grainfs_tests::crash::{Allowed, Judge};
use grainfs_tests::model::generate::{Generator, Profile};
use grainfs_tests::model::operation::{Operation, Subject};
use grainfs_tests::model::Model;
use grainfs_tests::simulated::platform::set_cpu;
use grainfs_tests::simulated::{Bytes, Effort, Simulated};
use grainfs_tests::vm::Bench;
use std::panic::{catch_unwind, AssertUnwindSafe};

const SEED: u64 = 3;
const OPERATIONS: usize = 400;

fn play(medium: &Simulated, events: &str, is_honoured: impl Fn(&str) -> bool) {
    for event in events.lines() {
        let (kind, numbers) = event.split_once(' ').unwrap_or((event, ""));
        let numbers: Vec<u128> = numbers
            .split_whitespace()
            .map(|text| u128::from_str_radix(text, 16).unwrap())
            .collect();
        match (kind, &numbers[..]) {
            ("store" | "uncached", &[address, len, value]) => {
                medium
                    .store(address as u64, &value.to_le_bytes()[..len as usize])
                    .unwrap();
                if kind == "uncached" && is_honoured(kind) {
                    medium.flush(address as u64, len as usize).unwrap();
                }
            }
            _ if !is_honoured(kind) => {}
            ("flush", &[address]) => medium.flush(address as u64, 1).unwrap(),
            ("fence", []) => medium.fence().unwrap(),
            _ => panic!("{event}"),
        }
    }
}

/// Judges each operation of `trace`, as if the kernel had left out the events that are not honoured
/// in it.
fn judge(image: &Bytes, trace: &str, is_honoured: impl Fn(&Operation, &str) -> bool) -> Bytes {
    let (medium, parts) = (
        Simulated::holding(image.clone()),
        trace.split("mark\n").collect::<Vec<_>>(),
    );
    assert_eq!(parts.len(), OPERATIONS + 2);
    let (mut model, mut generator) = (Model::default(), Generator::new(SEED, Profile::SMALL));
    let mut judge = Judge::new(0, Effort::Sampled(4), 0);
    play(&medium, parts[0], |_| true);
    medium.record();
    for events in &parts[1..=OPERATIONS] {
        let (before, operation) = (model.clone(), generator.next(&model));
        _ = model.apply(&operation);
        set_cpu(0);
        play(&medium, events, |kind| is_honoured(&operation, kind));
        judge.operation(
            &medium.take_moments(),
            &[Allowed::new(&before, &operation, &model, None)],
        );
    }
    play(&medium, parts[OPERATIONS + 1], |_| true);
    println!("{} crash states", judge.states);
    medium.bytes()
}

#[test]
fn the_kernel_makes_durable_all_that_the_simulation_assumes() {
    let bench = Bench::default();
    bench.host("head -c 4M /dev/urandom > image; mkfs.grainfs -qf image");
    let read = || Bytes::of(&std::fs::read(bench.path("image")).unwrap());
    let before = read();
    let script = format!(
        "mount -t grainfs /dev/pmem0 /mnt; grainfs-workload marked /mnt {SEED} {OPERATIONS}"
    );
    bench.guest("--pmem image --trace trace --timeout 1500", &script);
    let trace = std::fs::read_to_string(bench.path("trace")).unwrap();
    assert!(
        judge(&before, &trace, |_, _| true) == read(),
        "the trace lacks stores"
    );

    let fails_without = |kind: &str, affects: fn(&Operation) -> bool| {
        catch_unwind(AssertUnwindSafe(|| {
            judge(&before, &trace, |operation, its| {
                its != kind || !affects(operation)
            })
        }))
        .is_err()
    };
    assert!(fails_without("uncached", |operation| matches!(
        operation,
        Operation::Write { .. }
    )));
    assert!(fails_without("flush", |operation| matches!(
        operation,
        Operation::Store { .. }
    )));
    assert!(fails_without("fence", |operation| matches!(
        operation,
        Operation::Store { .. }
    )));
}
