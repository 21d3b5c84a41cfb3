// SPDX-License-Identifier: GPL-2.0

//! What opening a filesystem reads, writes and refuses.

use grainfs_engine::format::{Superblock, MAX_BYTES};
use grainfs_engine::platform::Medium;
use grainfs_engine::{Error, Filesystem, InodeNo, Recovered, Refusal, Structure};
use grainfs_tests::engine::{name, Engine, MIB, NOW, REGULAR};
use grainfs_tests::images::golden;
use grainfs_tests::simulated::platform::Steered;
use grainfs_tests::simulated::Simulated;
use grainfs_tests::workloads::fill::{fill, normal_sizes};
use grainfs_tools::host::crc32c;

/// The error of opening `medium`, which must not be written to.
fn refusal(medium: &Simulated, writable: bool) -> Option<Error> {
    medium.take_traffic();
    let error = Filesystem::<Steered>::open(medium.clone(), writable).err();
    assert_eq!(medium.take_traffic().bytes_stored, 0);
    error
}

fn with_superblock(change: impl FnOnce(&mut Superblock)) -> Simulated {
    let engine = Engine::new(4 * MIB);
    let mut superblock = engine.fs.superblock().clone();
    change(&mut superblock);
    for copy in [Superblock::PRIMARY, Superblock::SPARE] {
        superblock.save(&engine.medium, copy, crc32c).unwrap();
    }
    engine.medium
}

#[test]
fn mounting_reads_as_much_full_as_empty() {
    let mut engine = Engine::new(32 * MIB);
    let reads = |engine: &Engine| {
        let medium = Simulated::holding(engine.image());
        Filesystem::<Steered>::open(medium.clone(), true).unwrap();
        medium.take_traffic().reads
    };
    let empty = reads(&engine);
    assert!(fill(&mut engine, normal_sizes(100)).len() > 100_000);
    // Finding the root goes one way down the inode translation table.
    assert!(reads(&engine) <= empty + 3);
}

#[test]
fn what_is_not_grainfs_is_refused() {
    for size in [0, 4096, 4 * MIB] {
        assert_eq!(
            refusal(&Simulated::new(size), true),
            Some(Error::Refused(Refusal::NotGrainfs))
        );
    }
}

#[test]
fn a_truncated_device_is_refused() {
    let short = Simulated::new(6 * MIB);
    short
        .store(0, &Engine::new(8 * MIB).medium.bytes().to_vec()[..6 << 20])
        .unwrap();
    assert_eq!(
        refusal(&short, true),
        Some(Error::Refused(Refusal::Truncated {
            filesystem: 8 * MIB,
            device: 6 * MIB
        }))
    );
}

#[test]
fn a_newer_version_is_refused() {
    let medium = Engine::new(4 * MIB).medium;
    medium.store(8, &2u32.to_le_bytes()).unwrap();
    assert_eq!(
        refusal(&medium, false),
        Some(Error::Refused(Refusal::Version(2)))
    );
}

#[test]
fn each_kind_of_unknown_feature_allows_what_it_should() {
    let compat = with_superblock(|superblock| superblock.features.compat = 1 << 63);
    assert_eq!(refusal(&compat, true), None);
    let read_only = with_superblock(|superblock| superblock.features.read_only_compat = 1 << 63);
    assert_eq!(
        refusal(&read_only, true),
        Some(Error::Refused(Refusal::ReadOnlyFeatures(1 << 63)))
    );
    assert_eq!(refusal(&read_only, false), None);
    let incompat = with_superblock(|superblock| superblock.features.incompat = 1 << 63);
    assert_eq!(
        refusal(&incompat, false),
        Some(Error::Refused(Refusal::IncompatibleFeatures(1 << 63)))
    );
}

#[test]
fn each_feature_that_no_golden_image_has_is_unknown() {
    let all = golden::names()
        .into_iter()
        .map(|name| Simulated::holding(golden::load(&name)));
    let all: Vec<_> = all
        .map(|medium| golden::superblock(&medium).features)
        .collect();
    for bit in (0..64).map(|place| 1 << place) {
        if all
            .iter()
            .all(|features| features.read_only_compat & bit == 0)
        {
            let medium = with_superblock(|superblock| superblock.features.read_only_compat = bit);
            assert_eq!(
                refusal(&medium, true),
                Some(Error::Refused(Refusal::ReadOnlyFeatures(bit)))
            );
        }
        if all.iter().all(|features| features.incompat & bit == 0) {
            let medium = with_superblock(|superblock| superblock.features.incompat = bit);
            let expected = Error::Refused(Refusal::IncompatibleFeatures(bit));
            assert_eq!(refusal(&medium, false), Some(expected));
        }
    }
}

#[test]
fn structures_of_another_filesystem_do_not_pass() {
    let medium = with_superblock(|superblock| superblock.uuid[0] ^= 1);
    assert_eq!(
        refusal(&medium, true),
        Some(Structure::Lane(grainfs_engine::format::LaneNo(0)).bad_checksum())
    );
}

#[test]
fn a_read_only_filesystem_refuses_every_change() {
    let engine = Engine::new(4 * MIB);
    let file = engine.create("file", &REGULAR).unwrap();
    engine.write(file, 0, b"old").unwrap();
    engine.fs.set_writable(false).unwrap();
    engine.medium.take_traffic();
    assert_eq!(engine.write(file, 0, b"new"), Err(Error::ReadOnly));
    assert_eq!(engine.truncate(file, 100), Err(Error::ReadOnly));
    assert_eq!(engine.remove("file"), Err(Error::ReadOnly));
    assert_eq!(
        engine
            .fs
            .create(InodeNo::ROOT, name("x"), &REGULAR, NOW)
            .err(),
        Some(Error::ReadOnly)
    );
    assert_eq!(engine.medium.take_traffic().bytes_stored, 0);
}

#[test]
fn orphans_wait_for_their_turn_and_any_can_go_first() {
    let engine = Engine::new(4 * MIB);
    let mut orphans: Vec<InodeNo> = (0..500)
        .map(|index| engine.create(&index.to_string(), &REGULAR).unwrap())
        .collect();
    (0..500).for_each(|index| {
        _ = engine
            .fs
            .unlink(engine.link(&index.to_string()).unwrap(), NOW)
            .unwrap()
    });
    fastrand::Rng::with_seed(1).shuffle(&mut orphans);
    while let Some(orphan) = orphans.pop() {
        engine.fs.delete(orphan).unwrap();
        assert_eq!(
            Engine::peek(&engine.medium).orphans().unwrap().len(),
            orphans.len()
        );
    }
    engine.assert_clean();
}

#[test]
fn recovery_deletes_the_orphans_of_the_last_mount_and_not_those_of_this_one() {
    let engine = Engine::new(4 * MIB);
    let [old, new] = ["old", "new"].map(|path| engine.create(path, &REGULAR).unwrap());
    let links = ["old", "new"].map(|path| engine.link(path).unwrap());
    engine.fs.unlink(links[0], NOW).unwrap();
    let fs = Filesystem::<Steered>::open(engine.medium.clone(), true).unwrap();
    fs.unlink(links[1], NOW).unwrap();
    while fs.recover_orphan().unwrap() != Recovered::Nothing {}
    assert_eq!(
        [old, new].map(|file| fs.attributes(file).is_ok()),
        [false, true]
    );
}

#[test]
fn the_largest_layout_is_sound() {
    let superblock = Superblock::new(MAX_BYTES, [1; 16], [1, 2], NOW).unwrap();
    let last = grainfs_engine::format::GroupNo(superblock.groups() - 1);
    assert_eq!(
        grainfs_engine::format::Group::empty(last, &superblock)
            .bitmap
            .free(),
        512
    );
    assert!(Superblock::new(MAX_BYTES + 1, [1; 16], [1, 2], NOW).is_err());
}
