// SPDX-License-Identifier: GPL-2.0

//! Damaged images: the damage is found, and nothing panics or hangs.

use grainfs_engine::format::Superblock;
use grainfs_engine::platform::{Medium, Platform};
use grainfs_engine::{Error, Filesystem, InodeNo, Structure};
use grainfs_tests::engine::{Engine, MIB, NOW, REGULAR};
use grainfs_tests::generate::{Generator, Profile};
use grainfs_tests::model::Model;
use grainfs_tests::operation::{Operation, Subject};
use grainfs_tests::simulated::Simulated;
use grainfs_tools::check::check;
use grainfs_tools::host::{self, Host};

/// A platform on which every checksum of a structure's bytes passes, as on a crafted image.
pub struct Credulous;

impl Platform for Credulous {
    type Medium = Simulated;
    type Vector<T: Send + Sync> = host::Vector<T>;
    type Mutex<T: Send> = host::Mutex<T>;
    type RwLock = host::RwLock;

    fn crc32c(state: u32, _bytes: &[u8]) -> u32 {
        state
    }

    fn cpu() -> usize {
        0
    }

    fn relax() {}
}

/// A filesystem with every kind of structure, its model, and the ranges that fsck reads of it.
pub fn varied<P: Platform<Medium = Simulated>>() -> (Engine<P>, Model, Vec<(u64, usize)>) {
    let mut engine = Engine::<P>::format(Simulated::new(4 * MIB), 4 * MIB);
    let mut model = Model::default();
    let mut generator = Generator::new(
        5,
        Profile { paths: 90, max_size: 50_000, directory_odds: 12, ..Profile::MIXED },
    );
    for _ in 0..900 {
        let operation = generator.next(&model);
        _ = model.check(&mut engine, &operation, true);
    }
    model.close_all();
    let engine = Engine::<P>::try_mount(engine.medium).unwrap();
    let read = engine.medium.reads_of(|| assert_eq!(check(&engine.fs).problems, [""; 0]));
    (engine, model, read)
}

/// A copy of `medium` with the bits of `mask` flipped at `address`.
fn flipped(medium: &Simulated, address: u64, mask: u8) -> Simulated {
    let (copy, mut byte) = (Simulated::holding(medium.bytes()), [0]);
    copy.read(address, &mut byte).unwrap();
    copy.store(address, &[byte[0] ^ mask]).unwrap();
    copy
}

fn problems<P: Platform<Medium = Simulated>>(medium: &Simulated) -> Vec<String> {
    match Filesystem::<P>::open(Simulated::holding(medium.bytes()), false) {
        Ok(filesystem) => check(&filesystem).problems,
        Err(error) => vec![error.to_string()],
    }
}

#[test]
fn a_flipped_bit_in_metadata_is_found_or_changes_nothing() {
    let (engine, model, metadata) = varied::<Host<Simulated>>();
    let (mut rng, mut found) = (fastrand::Rng::with_seed(1), 0);
    for &(start, len) in metadata.iter().cycle().take(3000) {
        let address = start + rng.u64(..len as u64);
        let damaged = flipped(&engine.medium, address, 1 << rng.u8(..8));
        if problems::<Host<Simulated>>(&damaged).is_empty() {
            // It hit the unused end of a node.
            assert_eq!(
                Engine::mount(damaged).snapshot().difference(&model.snapshot()),
                None,
                "at {address}"
            );
        } else {
            found += 1;
        }
    }
    assert!(found > 2500, "only {found} were found");
}

/// Damages `engine`'s `metadata` in one to three places.
pub fn crafted(
    engine: &Engine<Credulous>,
    metadata: &[(u64, usize)],
    rng: &mut fastrand::Rng,
) -> Simulated {
    let medium = Simulated::holding(engine.medium.bytes());
    for _ in 0..rng.u8(1..4) {
        let (start, len) = *rng.choice(metadata).unwrap();
        let address = start + rng.u64(..len as u64);
        let mut bytes =
            vec![rng.choice([0, 1, 0x7f, 0xff]).unwrap(); rng.choice([1, 1, 2, 5, 8]).unwrap()];
        match rng.u8(..3) {
            0 => rng.fill(&mut bytes),
            // Plausible values: those at the same place of another structure.
            1 => medium
                .read(rng.choice(metadata).unwrap().0 + address - start, &mut bytes)
                .unwrap_or(()),
            _ => {}
        }
        _ = medium.store(address, &bytes);
    }
    medium
}

#[test]
fn damage_behind_the_checksums_gives_errors_and_no_panic() {
    let (engine, model, mut metadata) = varied::<Credulous>();
    let journal = &engine.fs.superblock().fixed_ranges()[1];
    metadata.extend((0..128).map(|head| {
        (u64::from(journal.start + 1 + head / 64 * 8) * 4096 + u64::from(head % 64) * 64, 64)
    }));
    let mut corrupt = 0;
    for seed in 0..4000 {
        let medium = crafted(&engine, &metadata, &mut fastrand::Rng::with_seed(seed));
        let is_clean = problems::<Credulous>(&medium).is_empty();
        let Ok(damaged) = Engine::<Credulous>::try_mount(medium) else { continue };
        let mut generator = Generator::new(seed, Profile::MIXED);
        let removals = model.paths().map(|(path, _)| Operation::Unlink(path.clone())).skip(1);
        for operation in (0..40).map(|_| generator.next(&model)).chain(removals) {
            let failed = matches!(damaged.run(&operation), Err(Error::Corrupt(_) | Error::Io));
            assert!(!(failed && is_clean), "seed {seed}: fsck missed what {operation:?} met");
            corrupt += usize::from(failed);
        }
        _ = damaged.fs.space();
    }
    assert!(corrupt > 1000, "only {corrupt} operations met the damage");
}

#[test]
fn an_error_names_the_damaged_structure() {
    let engine = Engine::new(4 * MIB);
    let file = engine.create("file", &REGULAR).unwrap();
    let (inode, _) = *engine.medium.reads_of(|| _ = engine.fs.attributes(file)).last().unwrap();
    let damaged = Engine::mount(flipped(&engine.medium, inode + 20, 1));
    assert_eq!(damaged.resolve("file"), Err(Structure::Inode(file).bad_checksum()));
    assert_eq!(
        problems::<Host<Simulated>>(&damaged.medium),
        [format!("inode {file} is corrupt: bad checksum")]
    );
}

#[test]
fn a_damaged_newest_head_is_not_taken_for_a_power_cut() {
    let engine = Engine::new(4 * MIB);
    let before = engine.medium.bytes().to_vec();
    engine
        .fs
        .set_attributes(
            InodeNo::ROOT,
            &grainfs_engine::Changes { uid: Some(5), changed: Some(NOW), ..Default::default() },
        )
        .unwrap();
    let journal = Superblock::SPARE.address() as usize + 4096;
    let after = engine.medium.bytes().to_vec();
    let head = (journal..).find(|&at| before[at] != after[at]).unwrap() as u64 / 64 * 64;
    for offset in [0, 4, 8, 40] {
        let found = problems::<Host<Simulated>>(&flipped(&engine.medium, head + offset, 1));
        assert_eq!(found, ["journal lane 0 is corrupt: bad checksum"]);
    }
}
