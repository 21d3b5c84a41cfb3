// SPDX-License-Identifier: GPL-2.0

//! Thinly used blocks turn back into whole ones, and no program notices.

use grainfs_engine::platform::Medium;
use grainfs_engine::{Counter, Error, InodeNo, NewContent, NewFile, Structure};
use grainfs_tests::engine::{Engine, MIB, REGULAR};
use grainfs_tests::model::operation::{pattern, Subject};
use grainfs_tests::simulated::platform::set_cpu;
use grainfs_tests::workloads::ageing::Ageing;
use grainfs_tests::workloads::fill::{decimate, fill, fill_one, normal_sizes, path, utilization};

/// A device that was full of files of about `mean` bytes, of which a tenth are left.
pub fn decimated(device: u64, mean: usize) -> (Engine, Vec<(usize, usize, InodeNo)>) {
    let mut engine = Engine::new(device);
    let sizes = fill(&mut engine, normal_sizes(mean));
    let left = decimate(&mut engine, sizes.len());
    let survivors = left
        .into_iter()
        .map(|index| (index, sizes[index], engine.resolve(&path(index)).unwrap()));
    let survivors = survivors.collect();
    (engine, survivors)
}

#[test]
fn one_file_takes_the_space_of_deleted_small_ones_and_survivors_keep_bytes_and_numbers() {
    let (mut engine, survivors) = decimated(64 * MIB, 750);
    let promised = engine.fs.space().unwrap().available;
    let size = fill_one(&mut engine, "large");
    println!(
        "{:.2}%, of {:.2}% promised",
        size as f64 / 0.64 / MIB as f64,
        promised as f64 / 0.64 / MIB as f64
    );
    assert!(size >= promised && promised >= 64 * MIB * 85 / 100);
    assert!(engine.fs.counter(Counter::InodesMoved) > 0);
    let engine = Engine::mount(engine.medium);
    engine.assert_clean();
    for (index, len, number) in survivors {
        assert_eq!(engine.resolve(&path(index)), Ok(number));
        assert!(engine.read(number, 0, len + 1).unwrap() == pattern(index as u64, len));
    }
}

#[test]
fn what_is_available_can_be_written_whatever_was_deleted() {
    for (mean, keep_one_in) in [
        (1, 2),
        (100, 3),
        (750, 2),
        (750, 30),
        (3500, 2),
        (6000, 2),
        (40_000, 4),
    ] {
        let mut engine = Engine::new(8 * MIB);
        let count = fill(&mut engine, normal_sizes(mean)).len();
        (0..count)
            .filter(|index| index % keep_one_in != 0)
            .for_each(|index| engine.remove(&path(index)).unwrap());
        engine.create("large", &REGULAR).unwrap();
        let space = engine.fs.space().unwrap();
        let written = engine
            .write(engine.resolve("large").unwrap(), 0, &vec![1; 8 << 20])
            .unwrap() as u64;
        assert!(
            written >= space.available.max(space.free * 9 / 10),
            "mean {mean}: {written} of {space:?}"
        );
        engine.assert_clean();
    }
}

#[test]
fn reclamation_starts_with_no_block_free() {
    let mut engine = Engine::new(8 * MIB);
    let count = fill(&mut engine, normal_sizes(300)).len();
    (0..count)
        .step_by(2)
        .for_each(|index| engine.remove(&path(index)).unwrap());
    let grains = engine
        .fs
        .store()
        .grains(grainfs_engine::store::Priority::Freeing);
    let held: Vec<_> = std::iter::from_fn(|| grains.small_block().ok()).collect();
    assert_eq!(engine.fs.store().free_blocks(), 0);
    assert!(engine.compact_fully() > 900);
    drop(held);
    engine.assert_clean();
}

#[test]
fn an_aged_device_refills_nearly_as_well_as_a_fresh_one() {
    let fresh = utilization(
        &fill(&mut Engine::new(8 * MIB), normal_sizes(1250)),
        8 * MIB,
    );
    for cpu in [1, 0] {
        set_cpu(cpu);
        let (mut engine, mut ageing) = (Engine::new(8 * MIB), Ageing::new(1250));
        ageing.run(&mut engine, 8 * MIB, Engine::free);
        let aged = utilization(&[ageing.refill(&mut engine) as usize], 8 * MIB);
        println!("{fresh:.2}% fresh, {aged:.2}% aged");
        assert!(aged >= fresh - 3.0);
        engine.assert_clean();
    }
}

#[test]
fn the_map_and_the_table_shrink_when_moved_inodes_go() {
    let (engine, _) = decimated(8 * MIB, 100);
    engine.compact_fully();
    engine.clear(InodeNo::ROOT).unwrap();
    engine.compact_fully();
    engine.assert_clean();
    // The table's last leaf may keep a sub-block to grow into.
    assert!([0, 128].contains(&(Engine::new(8 * MIB).free() - engine.free())));
}

#[test]
fn moving_inodes_touches_no_directory_and_no_time() {
    let engine = Engine::new(4 * MIB);
    (0..2000).for_each(|index| _ = engine.create(&index.to_string(), &REGULAR).unwrap());
    for keep_one_in in [4, 16, 64] {
        (0..2000)
            .filter(|index| index % keep_one_in != 0)
            .for_each(|index| _ = engine.remove(&index.to_string()));
        let all = || {
            (0..2000)
                .step_by(keep_one_in)
                .map(|index| engine.attributes(&index.to_string()))
                .collect::<Vec<_>>()
        };
        let before = (all(), engine.attributes("").modified);
        engine.compact_fully();
        assert_eq!((all(), engine.attributes("").modified), before);
        assert_eq!(
            engine.fs.store().counts().unwrap().inode_blocks,
            (before.0.len() as u64 + 1).div_ceil(32)
        );
        engine.assert_clean();
    }
}

#[test]
fn every_kind_of_run_moves() {
    let mut engine = Engine::new(8 * MIB);
    for index in 0..300 {
        let text = vec![b'a' + index as u8 % 26; 60 + index];
        engine
            .create(
                &format!("link{index}"),
                &NewFile {
                    content: NewContent::Symlink(&text),
                    ..REGULAR
                },
            )
            .unwrap();
        // Packed blocks with holes between them, and a map in a node.
        let file = engine.create(&format!("sparse{index}"), &REGULAR).unwrap();
        (0..12).for_each(|block| {
            _ = engine
                .write(file, block * 8192, &pattern(block, 200))
                .unwrap()
        });
        for padding in 0..3 {
            engine
                .write(
                    engine
                        .create(&format!("pad{index}-{padding}"), &REGULAR)
                        .unwrap(),
                    0,
                    &[1; 3000],
                )
                .unwrap();
        }
    }
    (0..900).for_each(|index| {
        engine
            .remove(&format!("pad{}-{}", index / 3, index % 3))
            .unwrap()
    });
    let before = engine.snapshot();
    engine.compact_fully();
    engine = Engine::mount(engine.medium);
    assert_eq!(engine.snapshot().difference(&before), None);
    let counts = engine.fs.store().counts().unwrap();
    assert!(
        counts.free_sub_blocks < u64::from(counts.divided_blocks) * 2,
        "{counts:?}"
    );
    engine.assert_clean();
}

#[test]
fn a_compact_or_full_filesystem_is_left_alone() {
    let (mut engine, _) = decimated(8 * MIB, 750);
    let size = fill_one(&mut engine, "large");
    engine.compact_fully();
    let large = engine.resolve("large").unwrap();
    while engine
        .write(large, engine.attributes("large").size, &[1; 4096])
        .is_ok()
    {}
    engine.medium.take_traffic();
    assert_eq!(
        (
            engine.compact_fully(),
            engine.write(large, 2 * size, &[1; 8192])
        ),
        (0, Err(Error::NoSpace))
    );
    let traffic = engine.medium.take_traffic();
    assert!(traffic.fences == 0 && traffic.reads < 200, "{traffic:?}");
}

#[test]
fn a_read_only_filesystem_is_not_compacted() {
    let (engine, _) = decimated(4 * MIB, 750);
    engine.fs.set_writable(false).unwrap();
    assert_eq!(engine.fs.compact().err(), Some(Error::ReadOnly));
}

#[test]
fn a_damaged_file_stays_where_it_is_and_fails_no_other() {
    let (engine, survivors) = decimated(8 * MIB, 750);
    let (_, _, damaged) = survivors[0];
    let (slot, _) = *engine
        .medium
        .reads_of(|| _ = engine.fs.attributes(damaged))
        .last()
        .unwrap();
    engine.medium.store(slot + 72, b"damage").unwrap();
    let mut engine = Engine::mount(engine.medium);
    assert_eq!(
        std::iter::repeat_with(|| engine.fs.compact().map(|it| it.finished))
            .find(|it| *it != Ok(0)),
        Some(Err(Structure::Inode(damaged).bad_checksum()))
    );
    assert!(fill_one(&mut engine, "large") > 8 * MIB * 85 / 100);
}
