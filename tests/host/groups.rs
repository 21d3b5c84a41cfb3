// SPDX-License-Identifier: GPL-2.0

//! Several files are made in one transaction.

use crate::policies::set;
use fastrand::Rng;
use grainfs_engine::{Error, InodeNo, Member, Result, MAX_GROUP};
use grainfs_tests::engine::{name, Engine, MIB, NOW, REGULAR};
use grainfs_tests::model::operation::{pattern, Subject};
use grainfs_tests::simulated::{Effort, Simulated};

/// Makes a file for each of `numbers`, of the `size` for it.
fn group(
    engine: &Engine,
    numbers: impl Iterator<Item = usize>,
    size: fn(usize) -> usize,
) -> Result {
    let files: Vec<_> = numbers
        .map(|it| (it.to_string(), pattern(it as u64, size(it))))
        .collect();
    let members = files.iter().map(|(text, contents)| Member {
        name: name(text),
        new: REGULAR,
        contents,
    });
    engine
        .fs
        .create_group(InodeNo::ROOT, &members.collect::<Vec<_>>(), NOW)
        .map(drop)
}

#[test]
fn a_group_is_made_whole_or_not_at_all_under_each_policy_also_if_the_power_fails() {
    let size = |number| number % 7 * 1300;
    for policy in ["", "protect=parity", "compress=lz4"] {
        let (engine, mut rng) = (Engine::new(4 * MIB), Rng::with_seed(1));
        set(&engine, "", policy);
        // The last of these begins an inode block.
        for first in (0..32).step_by(MAX_GROUP) {
            let before = engine.snapshot();
            assert_eq!(
                group(&engine, [99, 98, 99].into_iter(), size),
                Err(Error::Exists)
            );
            engine.medium.record();
            group(&engine, first..first + MAX_GROUP, size).unwrap();
            let ((fences, end), after) = (engine.medium.take_moments(), engine.snapshot());
            assert_eq!(
                (fences.len(), after.0.len() - before.0.len()),
                (2, MAX_GROUP)
            );
            assert!(Engine::mount(Simulated::holding(end.durable().clone())).snapshot() == after);
            for moment in fences {
                moment.for_each_image(Effort::Sampled(8), &mut rng, |image| {
                    let found = Engine::mount(Simulated::holding(image));
                    found.assert_clean();
                    assert!([&before, &after].contains(&&found.snapshot()));
                });
            }
        }
        for number in 0..32 {
            let file = engine.resolve(&number.to_string()).unwrap();
            assert!(engine.read(file, 0, 10_000).unwrap() == pattern(number as u64, size(number)));
        }
        engine.assert_protected(&engine.snapshot());
    }
}

#[test]
fn groups_fill_a_device_as_well_as_single_files() {
    let [single, grouped] = [1, MAX_GROUP].map(|count| {
        let engine = Engine::new(8 * MIB);
        let size = |number| 600 + number * 37 % 300;
        let made = |&first: &usize| group(&engine, first..first + count, size).is_ok();
        let files = (0..).step_by(count).take_while(made).count() * count;
        engine.assert_clean();
        files
    });
    assert!(
        single > 7000 && grouped >= single / 100 * 98,
        "{grouped} and {single}"
    );
}

#[test]
fn a_group_fits_in_beside_any_number_of_tiny_files() {
    for tiny in 0..14 {
        let engine = Engine::new(4 * MIB);
        (0..tiny).for_each(|number| group(&engine, number..number + 1, |_| 1).unwrap());
        group(&engine, 100..100 + MAX_GROUP, |_| 512).unwrap();
        let free = engine.fs.store().free_blocks();
        engine.assert_clean();
        assert_eq!(Engine::mount(engine.medium).fs.store().free_blocks(), free);
    }
}
