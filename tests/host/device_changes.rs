// SPDX-License-Identifier: GPL-2.0

//! A filesystem that is open grows, and gains, changes and loses its data device.

use grainfs_engine::format::{BLOCK, CHUNK};
use grainfs_engine::journal::Device;
use grainfs_engine::platform::Medium;
use grainfs_engine::{Counter, DeviceChange, Durability, Error, Fallocate, Mismatch, Refusal};
use grainfs_tests::crash::changes::{finish, Bays, LARGE, SMALL};
use grainfs_tests::engine::{small_pages, Engine, LOST, MIB, NOW, REGULAR};
use grainfs_tests::model::generate::{Generator, Profile, POLICIES};
use grainfs_tests::model::operation::{pattern, Operation, Subject};
use grainfs_tests::model::Model;
use grainfs_tests::simulated::platform::Steered;
use grainfs_tests::simulated::{DataDevice, Effort, Memory, Simulated, Weakness};
use grainfs_tools::repair::{examine, relabel, Missing, Repair};

const BOTH: [Bays; 2] = [Bays::Disks, Bays::Chips];
const NEW_DEVICE_FAILS: Error = Error::Refused(Refusal::DataDevice(Mismatch::Failing));

fn put(engine: &Engine, path: &str, len: u64) {
    let file = engine
        .resolve(path)
        .or_else(|_| engine.create(path, &REGULAR))
        .unwrap();
    let bytes = pattern(len + file.0, len as usize);
    assert_eq!(engine.write(file, 0, &bytes), Ok(bytes.len()));
}

/// Adds a file of each policy, and one with preallocated blocks.
fn furnish(engine: &Engine) {
    for (index, policy) in POLICIES.into_iter().enumerate() {
        let path = format!("with-{policy}");
        put(engine, &path, 0);
        engine
            .run(&Operation::Policy(path.clone(), policy))
            .unwrap();
        put(engine, &path, 700 + 3000 * index as u64);
    }
    put(engine, "long", CHUNK + 5000);
    let (file, mode) = (
        engine.resolve("long").unwrap(),
        Fallocate::Allocate { keep_size: true },
    );
    engine.fallocate(file, mode, 2 * CHUNK, 3 * BLOCK).unwrap();
}

/// A filesystem whose files are on the device in the first bay.
fn with_device(bays: Bays) -> Engine {
    let mut engine = bays.format(Memory::CacheLines);
    bays.add(&mut engine, 0).unwrap();
    furnish(&engine);
    engine.drain().unwrap();
    engine
}

/// Cuts each change at every fence, and returns the number of images for each.
fn cut_each_change(
    bays: Bays,
    memory: Memory,
    durability: Durability,
    effort: Effort,
) -> [usize; 4] {
    let engine = &mut bays.format(memory);
    engine.fs.enable_quotas().unwrap();
    engine.fs.set_durability(durability).unwrap();
    furnish(engine);
    if bays == Bays::Chips {
        let (old, new) = (Bays::chip(&engine.medium, 0), Bays::chip(&engine.medium, 1));
        old.weaken(4, Weakness::Bad);
        new.weaken(3, Weakness::Bad);
        new.weaken(6, Weakness::Program(2));
    }
    engine.fs.sync_all().unwrap();
    engine.medium.record();
    let grown = bays.explore(engine, effort, |it| it.fs.grow(LARGE, None).unwrap());
    let added = bays.explore(engine, effort, |it| bays.add(it, 0).unwrap());
    engine.drain().unwrap();
    let mut replaced = bays.explore(engine, effort, |it| {
        bays.begin_replacement(it, 1).unwrap();
        while !it.fs.device_change_step().unwrap() {}
    });
    // These go out when their part of the device has been copied.
    engine.remove("with-").unwrap();
    put(engine, "late", 9000);
    replaced += bays.explore(engine, effort, |it| {
        it.drain().unwrap();
        finish(it).unwrap();
    });
    let removed = bays.explore(engine, effort, |it| {
        it.fs.begin_removal().unwrap();
        finish(it).unwrap();
    });
    assert!(engine.fs.data_space().is_none());
    let images = [grown, added, replaced, removed];
    println!("{bays:?}, {memory:?}, {durability:?}: {images:?}");
    images
}

/// Cuts the addition of a disk, and its replacement once it holds one file, at every fence.
pub fn cut_replacement() {
    let engine = &mut Bays::Disks.format(Memory::CacheLines);
    engine.medium.record();
    Bays::Disks.explore(engine, Effort::Sampled(1), |it| {
        Bays::Disks.add(it, 0).unwrap()
    });
    put(engine, "file", 9000);
    engine.drain().unwrap();
    Bays::Disks.explore(engine, Effort::Sampled(1), |it| {
        Bays::Disks.begin_replacement(it, 1).unwrap()
    });
    Bays::Disks.explore(engine, Effort::Sampled(1), |it| finish(it).unwrap());
}

/// `make test-races` sets the variable, and then more images of each fence are tried.
fn effort() -> Effort {
    std::env::var("RACE_SCALE").map_or(Effort::Sampled(1), |_| Effort::Thorough)
}

#[test]
fn a_power_cut_at_any_fence_of_a_change_with_disks_loses_nothing() {
    for (memory, durability) in [
        (Memory::CacheLines, Durability::OnReturn),
        (Memory::HostFile, Durability::Deferred),
    ] {
        let images = cut_each_change(Bays::Disks, memory, durability, effort());
        assert!(images.iter().all(|&count| count > 3));
    }
}

#[test]
fn a_power_cut_at_any_fence_of_a_change_with_faulty_chips_loses_nothing() {
    let images = cut_each_change(
        Bays::Chips,
        Memory::CacheLines,
        Durability::OnReturn,
        effort(),
    );
    assert!(images.iter().all(|&count| count > 3));
}

#[test]
fn files_match_the_model_while_the_devices_change_beneath_them() {
    for (seed, bays) in BOTH.into_iter().cycle().take(6).enumerate() {
        let profile = Profile {
            paths: 25,
            max_size: 40_000,
            max_xattr: 500,
            ..Profile::MIXED
        };
        let mut generator = Generator::new(seed as u64, profile);
        let (engine, mut model) = (&mut bays.format(Memory::CacheLines), Model::default());
        let mut work = |engine: &mut Engine| {
            for _ in 0..60 {
                _ = model.check(engine, &generator.next(&model), false);
            }
            if engine.fs.data_space().is_some() {
                engine.drain().unwrap();
            }
            assert_eq!(engine.snapshot().difference(&model.snapshot()), None);
        };
        engine.fs.enable_quotas().unwrap();
        for round in 1..=4 {
            work(engine);
            engine.fs.grow(SMALL + round * MIB / 2, None).unwrap();
            bays.add(engine, 0).unwrap();
            (0..5).for_each(|_| work(engine));
            bays.begin_replacement(engine, 1).unwrap();
            for _ in 0..10 {
                work(engine);
                engine.fs.device_change_step().unwrap();
            }
            finish(engine).unwrap();
            work(engine);
            engine.assert_clean();
            engine.fs.begin_removal().unwrap();
            for _ in 0..3 {
                engine.fs.device_change_step().unwrap();
                work(engine);
            }
            finish(engine).unwrap();
            engine.assert_clean();
        }
    }
}

#[test]
fn a_larger_replacement_brings_its_whole_size() {
    for bays in BOTH {
        let mut engine = with_device(bays);
        let before = engine.fs.data_space().unwrap();
        bays.begin_replacement(&engine, 1).unwrap();
        finish(&mut engine).unwrap();
        let after = engine.fs.data_space().unwrap();
        assert!(
            after.total > before.total && after.used == before.used,
            "{bays:?}"
        );
    }
}

#[test]
fn a_replacement_goes_on_after_a_remount_from_where_it_was() {
    let mut engine = with_device(Bays::Disks);
    put(&engine, "large", 5 * MIB);
    engine.drain().unwrap();
    Bays::Disks.begin_replacement(&engine, 1).unwrap();
    let all = engine.fs.left_to_change().unwrap();
    while engine.fs.left_to_change().unwrap() > all / 2 {
        engine.fs.device_change_step().unwrap();
    }
    let (expected, bay);
    (expected, (engine, bay)) = (engine.snapshot(), Bays::Disks.mount(engine.image()));
    assert_eq!(
        (bay, engine.fs.device_change()),
        (Some(0), Some(DeviceChange::Replacement))
    );
    assert_eq!(engine.fs.device_change_step(), Err(Error::NotFound));
    Bays::Disks.begin_replacement(&engine, 1).unwrap();
    assert!(engine.fs.left_to_change().unwrap() < all);
    finish(&mut engine).unwrap();
    assert_eq!(engine.snapshot().difference(&expected), None);
}

#[test]
fn what_goes_out_while_a_replacement_is_paused_is_copied_too() {
    for bays in BOTH {
        let engine = with_device(bays);
        bays.begin_replacement(&engine, 1).unwrap();
        while !engine.fs.device_change_step().unwrap() {}
        let (mut engine, _) = bays.mount(engine.image());
        put(&engine, "long", CHUNK);
        put(&engine, "new", 9000);
        engine.drain().unwrap();
        let expected = engine.snapshot();
        bays.begin_replacement(&engine, 1).unwrap();
        finish(&mut engine).unwrap();
        assert_eq!(
            bays.mount(engine.image())
                .0
                .snapshot()
                .difference(&expected),
            None
        );
    }
}

#[test]
fn the_old_disk_still_serves_when_the_new_one_fails() {
    for has_copied in [false, true] {
        let mut engine = with_device(Bays::Disks);
        Bays::Disks.begin_replacement(&engine, 1).unwrap();
        while has_copied && !engine.fs.device_change_step().unwrap() {}
        engine
            .medium
            .fail_disk_writes(Bays::start(1)..Bays::start(2));
        put(&engine, "new", 9000);
        engine.drain().unwrap();
        let expected = engine.snapshot();
        assert_eq!(finish(&mut engine), Err(NEW_DEVICE_FAILS));
        assert_eq!(engine.fs.device_change(), None);
        assert_eq!(engine.fs.counter(Counter::DataErrors), 0);
        let (engine, bay) = Bays::Disks.mount(engine.image());
        assert_eq!(
            (bay, engine.snapshot().difference(&expected)),
            (Some(0), None)
        );
        engine.assert_clean();
    }
}

#[test]
fn a_cancelled_change_leaves_the_old_device_with_all_its_room() {
    for bays in BOTH {
        let engine = with_device(bays);
        if bays == Bays::Chips {
            (3..9).for_each(|block| Bays::chip(&engine.medium, 1).weaken(block, Weakness::Bad));
        }
        let (expected, total) = (engine.snapshot(), engine.fs.data_space().unwrap().total);
        bays.begin_replacement(&engine, 1).unwrap();
        assert_eq!(engine.fs.begin_removal(), Err(Error::Busy));
        while !engine.fs.device_change_step().unwrap() {}
        assert!(engine.fs.cancel_device_change().unwrap().is_some());
        let (engine, bay) = bays.mount(engine.image());
        assert_eq!(
            (bay, engine.snapshot().difference(&expected)),
            (Some(0), None)
        );
        assert_eq!(engine.fs.data_space().unwrap().total, total);
        engine.assert_clean();
    }
}

#[test]
fn a_device_that_does_not_fit_is_refused_before_anything_is_written() {
    let mut engine = with_device(Bays::Disks);
    let (before, start) = (engine.image(), Bays::start(1));
    let chip = Simulated::with_chip(0, small_pages(1000));
    for device in [
        engine.medium.disk(start..start + 5 * MIB),
        DataDevice::Chip(chip.chip()),
    ] {
        assert!(matches!(
            engine.fs.begin_replacement(device),
            Err(Error::Refused(_))
        ));
    }
    assert_eq!(Bays::Disks.add(&mut engine, 1), Err(Error::Exists));
    assert!(engine.image() == before);

    let engine = Bays::Disks.format(Memory::CacheLines);
    let (before, tiny) = (engine.image(), engine.medium.disk(start..start + BLOCK));
    assert!(engine.fs.label_data_device(tiny).is_err());
    assert!(engine.image() == before);
}

#[test]
fn a_removal_checks_first_that_all_fits() {
    let mut engine = with_device(Bays::Disks);
    put(&engine, "large", 4 * MIB);
    engine.drain().unwrap();
    let before = engine.image();
    assert_eq!(engine.fs.begin_removal(), Err(Error::NoSpace));
    assert!(engine.image() == before);
    engine
        .truncate(engine.resolve("large").unwrap(), 2 * MIB)
        .unwrap();
    let expected = engine.snapshot();
    engine.fs.begin_removal().unwrap();
    finish(&mut engine).unwrap();
    assert_eq!(engine.snapshot().difference(&expected), None);
    engine.assert_clean();
}

#[test]
fn a_removal_ends_with_an_error_when_the_files_have_outgrown_the_memory_meanwhile() {
    let mut engine = with_device(Bays::Disks);
    engine.fs.begin_removal().unwrap();
    put(&engine, "large", 4 * MIB);
    let expected = engine.snapshot();
    assert_eq!(finish(&mut engine), Err(Error::NoSpace));
    assert_eq!(engine.snapshot().difference(&expected), None);
    engine.assert_clean();
}

#[test]
fn a_full_filesystem_grows_and_gains_a_device() {
    for bays in BOTH {
        let mut engine = bays.format(Memory::CacheLines);
        let file = engine.create("all", &REGULAR).unwrap();
        let written = engine
            .write(file, 0, &pattern(1, 2 * SMALL as usize))
            .unwrap() as u64;
        bays.add(&mut engine, 0).unwrap();
        assert_eq!(
            engine.write(file, written, &pattern(2, MIB as usize)),
            Ok(MIB as usize)
        );
        engine.fs.grow(LARGE, None).unwrap();
        assert!(engine.fs.grow(engine.medium.size() + MIB, None).is_err());
        engine.assert_clean();
    }
}

#[test]
fn when_the_old_disk_dies_a_repair_keeps_what_the_new_one_has_got() {
    let engine = with_device(Bays::Disks);
    put(&engine, "large", 3 * MIB);
    engine.drain().unwrap();
    Bays::Disks.begin_replacement(&engine, 1).unwrap();
    while !engine.fs.device_change_step().unwrap() {}
    put(&engine, "late", 200_000);
    engine.drain().unwrap();
    let (expected, superblock) = (engine.snapshot(), engine.fs.superblock().clone());
    let medium = Simulated::holding(engine.image());

    let (new, silent) = (Bays::Disks.device(&medium, 1), &|_, _, _| {});
    let device = Device::<Steered>::new(medium.clone(), superblock.clone()).unwrap();
    let doubt = examine(&device, &new, true).unwrap().unwrap();
    let plan = |missing: &Missing| {
        Repair::<Steered>::plan_without(missing, medium.clone(), superblock.clone(), NOW, silent)
    };
    let trial = plan(&Missing::Nothing).unwrap();
    let missing = Missing::find(&new, doubt, trial.moved_extents(), silent);
    plan(&missing).unwrap().apply(silent).unwrap();
    relabel(&device, &new, true).unwrap();

    let (engine, bay) = Bays::Disks.mount(medium.bytes());
    assert_eq!((bay, engine.fs.device_change()), (Some(1), None));
    let (mut kept, mut lost) = (0, 0);
    for (path, (state, _)) in engine.snapshot().0 {
        for (found, right) in state
            .contents
            .chunks(4096)
            .zip(expected.0[&path].0.contents.chunks(4096))
        {
            assert!(
                found == right || found.iter().all(|&byte| byte == LOST),
                "{path}"
            );
            *if found == right { &mut kept } else { &mut lost } += 1;
        }
    }
    assert!(kept > 500 && lost > 0, "{kept} and {lost}");
    engine.assert_clean();
}
