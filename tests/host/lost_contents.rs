// SPDX-License-Identifier: GPL-2.0

//! Contents that a repair knows to be gone give an error, until they are overwritten.

use crate::policies::{file_with, set};
use fastrand::Rng;
use grainfs_engine::format::{Features, Superblock, BLOCK, CHUNK};
use grainfs_engine::platform::Medium;
use grainfs_engine::space_map::Purpose;
use grainfs_engine::{Error, Fallocate, FileOffset, InodeNo, Policy, Protection};
use grainfs_tests::engine::{large_pages, Engine, LOST, MIB, NOW, REGULAR};
use grainfs_tests::images::damage::{problems, repair};
use grainfs_tests::images::golden::superblock;
use grainfs_tests::images::specimen;
use grainfs_tests::model::generate::POLICIES;
use grainfs_tests::model::operation::{pattern, Subject};
use grainfs_tests::shell::with_variables;
use grainfs_tests::simulated::platform::Steered;
use grainfs_tests::simulated::{Effort, Simulated};
use grainfs_tests::vm::Bench;
use grainfs_tools::host::crc32c;
use grainfs_tools::repair::{Doubt, Loss, Lost, Missing, Repair};

const SIZE: usize = 2 * CHUNK as usize + 5000;

/// Repairs `medium` as if its data device had been replaced.
fn lose_data_device(medium: &Simulated) -> Vec<Loss> {
    let (superblock, silent) = (Superblock::find(medium, crc32c).unwrap().0, &|_, _, _| {});
    let repair = Repair::<Steered>::plan_without(
        &Missing::Everything,
        medium.clone(),
        superblock,
        NOW,
        silent,
    );
    let repair = repair.unwrap();
    let losses = repair.losses().collect();
    repair.apply(silent).unwrap();
    losses
}

/// The specimen with a lost range, its damaged file, and the start of the second lost block.
fn with_lost_range() -> (Engine, InodeNo, u64) {
    let engine = Engine::mount(Simulated::holding(specimen::lost()));
    let file = engine.resolve("sparse").unwrap();
    let readable = engine.read(file, 0, 200 * BLOCK as usize).unwrap().len() as u64;
    (engine, file, readable + BLOCK)
}

#[test]
fn files_of_a_lost_data_device_are_named_and_can_be_overwritten_truncated_and_deleted() {
    for engine in [
        Engine::pair(4 * MIB, 24 * MIB),
        Engine::flash(4 * MIB, large_pages(128)),
    ] {
        let names = |policy| ["overwritten", "truncated"].map(|use_| format!("{use_}-{policy}"));
        for (policy, name) in POLICIES
            .iter()
            .flat_map(|&it| names(it).map(|name| (it, name)))
        {
            file_with(&engine, &name, policy, &pattern(1, SIZE));
        }
        engine.drain().unwrap();
        let local = file_with(&engine, "local", "", &pattern(2, 9000));
        let losses = lose_data_device(&engine.medium);
        assert_eq!(losses.len(), 2 * POLICIES.len());
        assert!(losses
            .iter()
            .all(|loss| loss.lost == Lost::Contents && loss.path.is_some()));

        let engine = Engine::mount(engine.medium);
        engine.assert_clean();
        assert_eq!(engine.fs.data_space().unwrap().used, 0);
        assert_eq!(engine.read(local, 0, 9000).unwrap(), pattern(2, 9000));
        for policy in POLICIES {
            let [overwritten, truncated] = names(policy).map(|name| engine.resolve(&name).unwrap());
            assert_eq!(
                engine.read(overwritten, 0, 1),
                Err(Error::ContentsLost),
                "{policy}"
            );
            assert_eq!(
                engine.mapped_page(overwritten, BLOCK),
                Err(Error::ContentsLost)
            );
            assert_eq!(engine.store(overwritten, 0, b"x"), Err(Error::ContentsLost));
            assert_eq!(engine.write(overwritten, 5, b"x"), Err(Error::ContentsLost));
            assert!(engine.scrub(overwritten).damaged >= 2 * CHUNK);
            assert_eq!(engine.write(overwritten, 0, &pattern(3, SIZE)), Ok(SIZE));
            assert_eq!(engine.read(overwritten, 0, SIZE).unwrap(), pattern(3, SIZE));
            engine.truncate(truncated, 5000).unwrap();
            assert_eq!(engine.read(truncated, 4999, 1), Err(Error::ContentsLost));
        }
        engine.drain().unwrap();
        engine.assert_clean();
        engine.clear(InodeNo::ROOT).unwrap();
        engine.assert_clean();
    }
}

#[test]
fn no_byte_below_a_damaged_leaf_reads_as_a_zero_and_none_is_passed_over_as_a_hole() {
    for policy in ["", "protect=checksum", "compress=lz4"] {
        let engine = Engine::new(16 * MIB);
        let file = file_with(&engine, "file", policy, b"x");
        for index in 0..90 {
            engine
                .write(file, index * CHUNK, &pattern(index, 4096 + 300))
                .unwrap();
        }
        let (image, expected) = (engine.image(), engine.state(file).unwrap().contents);
        let mut leaves = engine.pieces(Some(file));
        leaves.retain(|it| it.purpose() == Some(Purpose::FileMap));
        leaves.retain(|it| image.get(it.address + 9, 1) == [0x10]);
        assert!(leaves.len() > 2);
        let mut fewest_failures = u32::MAX;
        for leaf in leaves {
            let mut damaged = image.clone();
            damaged.write(leaf.address, b"damage");
            let medium = Simulated::holding(damaged);
            assert_eq!(repair(&medium).unwrap()[0].lost, Lost::Contents);
            let (engine, mut failures) = (Engine::mount(medium), 0);
            engine.assert_clean();
            // A chunk that has lost its descriptor must not pass for a plain one.
            _ = engine.fs.set_policy(file, Policy::default(), None);
            for offset in (0..90).flat_map(|index| [index * CHUNK, index * CHUNK + BLOCK]) {
                let data = engine.fs.next_data(file, FileOffset(offset)).unwrap();
                assert_eq!(data.map(|it| it.start.0), Some(offset), "{policy}");
                match engine.read(file, offset, 300) {
                    Ok(bytes) => assert!(bytes == expected[offset as usize..][..300], "{policy}"),
                    Err(_) => failures += 1,
                }
            }
            assert!(failures > 0, "{policy}");
            fewest_failures = fewest_failures.min(failures);
        }
        // One leaf can hold the last extents and the first descriptors, and so cost every chunk.
        // The others do not.
        assert!(fewest_failures <= 90, "{policy}: {fewest_failures}");
    }
}

#[test]
fn lost_blocks_without_a_data_device_go_through_every_call() {
    let (engine, file, at) = with_lost_range();
    let block = |index: u64| engine.read(file, at + index * BLOCK, BLOCK as usize);
    assert_eq!(engine.write(file, at, &[7; 4096]), Ok(4096));
    engine
        .fallocate(file, Fallocate::Punch, at + 2 * BLOCK, BLOCK)
        .unwrap();
    engine
        .fallocate(
            file,
            Fallocate::Zero { keep_size: true },
            at + 4 * BLOCK,
            BLOCK,
        )
        .unwrap();
    engine
        .fallocate(
            file,
            Fallocate::Allocate { keep_size: true },
            at + 5 * BLOCK,
            BLOCK,
        )
        .unwrap();
    engine
        .fallocate(file, Fallocate::Insert, at + 6 * BLOCK, BLOCK)
        .unwrap();
    engine
        .fallocate(file, Fallocate::Collapse, at + 8 * BLOCK, BLOCK)
        .unwrap();
    let (zeros, lost) = (Ok(vec![0; 4096]), Err(Error::ContentsLost));
    let expected = [
        &Ok(vec![7; 4096]),
        &lost,
        &zeros,
        &lost,
        &zeros,
        &lost,
        &zeros,
        &lost,
        &lost,
    ];
    (0..)
        .zip(expected)
        .for_each(|(index, expected)| assert!(block(index) == *expected, "{index}"));
    engine.assert_clean();
    engine.truncate(file, at + BLOCK + 10).unwrap();
    engine.truncate(file, at + 3 * BLOCK).unwrap();
    assert!(block(1) == lost && block(2) == zeros);
    engine.remove("sparse").unwrap();
    engine.assert_clean();
}

#[test]
fn a_new_policy_waits_for_lost_blocks_and_hides_none_of_the_others() {
    let (engine, file, _) = with_lost_range();
    let before = engine.state(file).unwrap().contents;
    let policy = Policy {
        protect: Protection::Checksum,
        ..Policy::default()
    };
    assert_eq!(
        engine.fs.set_policy(file, policy, None).err(),
        Some(Error::ContentsLost)
    );
    engine.assert_clean();
    assert!(engine.fs.set_policy(file, Policy::default(), None).is_ok());
    assert!(engine.state(file).unwrap().contents == before && before.contains(&LOST));
    engine.write(file, 0, &before).unwrap();
    set(&engine, "sparse", "protect=checksum");
    assert_eq!(engine.scrub(file).damaged, 0);
}

#[test]
fn only_a_repair_that_records_a_loss_sets_the_feature() {
    let engine = Engine::pair(4 * MIB, 8 * MIB);
    let has_feature =
        || superblock(&engine.medium).features.incompat & Features::LOST_CONTENTS != 0;
    engine
        .write(engine.create("file", &REGULAR).unwrap(), 0, &[1; 9000])
        .unwrap();
    assert!(lose_data_device(&engine.medium).is_empty() && !has_feature());
    Engine::mount(engine.medium.clone()).drain().unwrap();
    assert!(lose_data_device(&engine.medium).len() == 1 && has_feature());
}

#[test]
fn recording_a_lost_data_device_can_be_cut_at_any_fence() {
    let (medium, mut rng) = (Simulated::holding(specimen::pair()), Rng::with_seed(1));
    medium.record();
    lose_data_device(&medium);
    let expected = Engine::mount(Simulated::holding(medium.bytes())).snapshot();
    for moment in medium.take_moments().0 {
        moment.for_each_image(Effort::Sampled(1), &mut rng, |image| {
            let medium = Simulated::holding(image);
            lose_data_device(&medium);
            assert_eq!(problems(&medium.bytes()), [""; 0]);
            assert_eq!(Engine::mount(medium).snapshot().difference(&expected), None);
        });
    }
}

#[test]
fn adoption_tells_a_blank_a_wiped_and_a_replaced_disk_from_one_that_only_lacks_labels() {
    let bench = Bench::default();
    bench.host(
        "mkdir tree; for n in $(seq 200); do head -c 50000 /dev/urandom > tree/$n; done
        mkfs.grainfs -qd tree --datadev sound --datadev-size 16M made 4M",
    );
    // Each file that fsck does not name must come out right, and extract must name the others.
    let lost_after = |damage: &str, options: &str| -> u32 {
        let said = bench.host(&format!(
            "cp made image; cp sound disk; rm -rf out; {damage}\n{}",
            with_variables(
                &[("options", &options)],
                include_str!("scripts/adopt-disk.sh")
            )
        ));
        said.trim().parse().unwrap()
    };
    let wipe =
        |kib: u32| format!("dd if=/dev/zero of=disk bs=1K count={kib} conv=notrunc status=none");
    let all = lost_after(&wipe(16384), "");
    assert!(all > 100);
    assert_eq!(lost_after(&wipe(1024), ""), 0);
    assert!((20..all).contains(&lost_after(&wipe(3000), "")));
    for damage in ["", &wipe(1024)] {
        let cut = format!("truncate -s 4000K disk; truncate -s 16M disk; {damage}");
        assert!(
            (20..all).contains(&lost_after(cut.trim_end_matches("; "), "")),
            "{damage}"
        );
    }
    assert_eq!(lost_after("true", ""), 0);
    assert_eq!(
        lost_after("head -c 16M /dev/urandom > disk", "--replacement"),
        all
    );
    let refusal =
        bench.host("fsck.grainfs -y --datadev sound --adopt --replacement made 2>&1 || true");
    assert!(refusal.contains("leave out --replacement"), "{refusal}");
}

#[test]
fn what_an_old_copy_of_the_disk_never_got_is_missing() {
    let engine = Engine::pair(4 * MIB, 8 * MIB);
    engine
        .medium
        .write(5 * MIB, &vec![0; 7 * MIB as usize])
        .unwrap();
    file_with(&engine, "early", "", &pattern(1, SIZE));
    engine.drain().unwrap();
    let old_disk = engine.medium.bytes().get(4 * MIB, 8 * MIB as usize);
    let late = file_with(&engine, "late", "", &pattern(2, SIZE));
    engine.drain().unwrap();
    let mut image = engine.image();
    image.write(4 * MIB, &old_disk);
    let (medium, silent) = (Simulated::holding(image), &|_, _, _| {});
    let plan = |missing: &Missing| {
        Repair::<Steered>::plan_without(missing, medium.clone(), superblock(&medium), NOW, silent)
    };
    let (trial, disk) = (
        plan(&Missing::Nothing).unwrap(),
        medium.data_device(4 * MIB),
    );
    let missing = Missing::find(&disk, Doubt::OutOfStep, trial.moved_extents(), silent);
    assert_eq!(
        Vec::from_iter(plan(&missing).unwrap().losses().map(|loss| loss.inode)),
        [late]
    );
}
