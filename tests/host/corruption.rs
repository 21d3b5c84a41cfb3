// SPDX-License-Identifier: GPL-2.0

//! Damaged images: the damage is found, and nothing panics or hangs.

use grainfs_engine::format::{BlockNo, Inode, InodeSlot};
use grainfs_engine::format::{LaneNo, Superblock};
use grainfs_engine::{Changes, Error, InodeNo, Structure};
use grainfs_tests::crash::starts::start;
use grainfs_tests::engine::{Engine, MIB, REGULAR};
use grainfs_tests::fuzz;
use grainfs_tests::images::damage::{problems, repair, VICTIMS};
use grainfs_tests::model::operation::{pattern, Subject};
use grainfs_tests::simulated::platform::Steered;
use grainfs_tests::simulated::{Bytes, Simulated};

/// A copy of `image` with the bits of `mask` flipped at `address`.
pub fn flipped(image: &Bytes, address: u64, mask: u8) -> Bytes {
    let mut copy = image.clone();
    copy.write(address, &[image.get(address, 1)[0] ^ mask]);
    copy
}

/// The address of the inode of `file`.
pub fn slot_of(engine: &Engine, file: InodeNo) -> u64 {
    let reads = engine.medium.reads_of(|| _ = engine.fs.attributes(file));
    let is_it = |&address: &u64| {
        let slot = BlockNo((address / 4096) as u32).sub_block((address % 4096 / 128) as u32);
        Inode::load(engine.fs.store().device(), InodeSlot(slot), file).is_ok()
    };
    reads
        .into_iter()
        .map(|(address, _)| address)
        .find(is_it)
        .unwrap()
}

#[test]
fn a_flipped_bit_in_any_structure_is_found() {
    let (victim, mut rng) = (&VICTIMS[0], fastrand::Rng::with_seed(1));
    for &(start, len) in victim.checksums.metadata.iter().cycle().take(2000) {
        let address = start + rng.u64(..len as u64);
        // The coming sizes of a superblock mean nothing while its checksum is right.
        if (136..152).contains(&(address % MIB)) && len == 512 {
            continue;
        }
        assert_ne!(
            problems(&flipped(&victim.bytes, address, 1 << rng.u8(..8))),
            [""; 0],
            "at {address}"
        );
    }
}

#[test]
fn checksums_are_as_the_manual_says() {
    for victim in &*VICTIMS {
        let mut image = victim.bytes.clone();
        victim.checksums.restore(&mut image);
        assert!(image == victim.bytes);
    }
    // All but the checksums of values and targets are made again, for another UUID.
    let mut image = [0, Superblock::SPARE.address()]
        .iter()
        .fold(VICTIMS[0].bytes.clone(), |image, at| {
            flipped(&image, at + 40, 1)
        });
    VICTIMS[0].checksums.restore(&mut image);
    let found = problems(&image);
    assert!(
        found.iter().any(|problem| problem.contains("symlink")),
        "{found:?}"
    );
    let is_own =
        |problem: &String| problem.contains("symlink") || problem.contains("extended attribute");
    assert!(
        found
            .iter()
            .filter(|problem| problem.contains("checksum"))
            .all(is_own),
        "{found:?}"
    );
}

/// How many of `count` seeded inputs `target` says have reached what it is there for.
pub fn run(target: fn(&[u8]) -> bool, count: u64) -> usize {
    let reaches = |&seed: &u64| {
        let mut input = vec![0; 200];
        fastrand::Rng::with_seed(seed).fill(&mut input);
        std::panic::catch_unwind(|| target(&input)).unwrap_or_else(|_| panic!("seed {seed}"))
    };
    (0..count).filter(reaches).count()
}

#[test]
fn using_a_crafted_image_gives_errors_and_no_panic() {
    assert!((300..2700).contains(&run(fuzz::mount, 3000)));
}

#[test]
fn a_map_or_a_size_at_odds_with_an_unfinished_change_is_found_and_repaired() {
    let victim = &VICTIMS[1];
    let engine = Engine::read_only(&Simulated::holding(victim.bytes.clone()));
    for path in ["punched", "collapsed", "inserted"] {
        let (size_at, mut image) = (
            slot_of(&engine, engine.resolve(path).unwrap()) + 16,
            victim.bytes.clone(),
        );
        image.write(size_at, &[9, 0, 0, 0, 0, 0]);
        victim.checksums.restore(&mut image);
        assert!(fuzz::needs_repair(image), "{path}");
    }
    let mut rng = fastrand::Rng::with_seed(6);
    let find = |&(start, len): &(u64, usize)| {
        let at = victim
            .bytes
            .get(start, len)
            .windows(8)
            .position(|name| name == b"\0reshape");
        at.map(|at| start + at as u64)
    };
    let records: Vec<u64> = victim.checksums.metadata.iter().filter_map(find).collect();
    assert_eq!(records.len(), 3);
    for record in records.into_iter().cycle().take(90) {
        let mut image = victim.bytes.clone();
        image.write(
            record + 8 + 8 * rng.u64(1..4),
            &(4096 * rng.u64(..340)).to_le_bytes(),
        );
        victim.checksums.restore(&mut image);
        let medium = Simulated::holding(image.clone());
        if !problems(&image).is_empty() {
            repair(&medium).unwrap();
        }
        Engine::mount(medium).assert_clean();
    }
}

#[test]
fn a_free_number_named_as_an_orphan_does_not_spoil_its_neighbours() {
    let engine = Engine::new(4 * MIB);
    let file = engine.create("file", &REGULAR).unwrap();
    let mut transaction = engine.fs.store().begin(LaneNo(0)).unwrap();
    transaction.state().newest_orphan = Some(InodeNo(file.0 + 1));
    transaction.commit().unwrap();
    let refusal = engine.remove("file").unwrap_err().to_string();
    assert!(refusal.ends_with("an orphan's number is free"), "{refusal}");
    repair(&engine.medium).unwrap();
    assert_eq!(
        Engine::mount(engine.medium.clone()).resolve("file"),
        Ok(file)
    );
}

#[test]
fn any_arguments_of_the_ioctls_are_safe() {
    assert!(run(fuzz::ioctl, 1000) > 300);
}

#[test]
fn a_crafted_image_is_clean_after_one_repair() {
    assert!(run(fuzz::fsck, 1000) > 500);
    let crafted = |seed: u64| {
        VICTIMS[[0, 1, 4][seed as usize % 3]].crafted(&mut fastrand::Rng::with_seed(seed))
    };
    assert!(
        (0..1000)
            .filter(|&seed| fuzz::needs_repair(crafted(seed)))
            .count()
            > 400
    );
}

#[test]
fn an_error_names_the_damaged_structure() {
    let engine = Engine::new(4 * MIB);
    let file = engine.create("file", &REGULAR).unwrap();
    let image = flipped(&engine.image(), slot_of(&engine, file) + 20, 1);
    assert_eq!(
        problems(&image),
        [format!("inode {file} is corrupt: bad checksum")]
    );
    assert_eq!(
        Engine::mount(Simulated::holding(image)).resolve("file"),
        Err(Structure::Inode(file).bad_checksum())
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
            &Changes {
                uid: Some(5),
                ..Changes::default()
            },
        )
        .unwrap();
    let (journal, after) = (
        Superblock::SPARE.address() as usize + 4096,
        engine.medium.bytes().to_vec(),
    );
    let head = (journal..).find(|&at| before[at] != after[at]).unwrap() as u64 / 64 * 64;
    for offset in [0, 4, 8, 40] {
        let opened = Engine::<Steered>::try_mount(Simulated::holding(flipped(
            &engine.medium.bytes(),
            head + offset,
            1,
        )));
        assert_eq!(
            opened.err().unwrap().to_string(),
            "journal lane 0 is corrupt: bad checksum"
        );
    }
}

#[test]
fn a_halted_filesystem_is_read_and_never_written_again() {
    let engine = Engine::new(4 * MIB);
    let file = engine.create("file", &REGULAR).unwrap();
    engine.write(file, 0, b"kept").unwrap();
    assert_eq!([engine.fs.halt(), engine.fs.halt()], [true, false]);
    let before = engine.medium.bytes();
    assert_eq!(
        [
            engine.write(file, 0, b"lost").err(),
            engine.remove("file").err()
        ],
        [Some(Error::ReadOnly); 2]
    );
    assert!(engine.fs.set_writable(true).is_err() && engine.fs.set_writable(false).is_ok());
    assert!(engine.read(file, 0, 9).unwrap() == b"kept" && engine.medium.bytes() == before);
}

#[test]
fn a_media_error_anywhere_gives_eio_and_leaves_a_sound_filesystem() {
    let saved = &start("small").unwrap().saved;
    let work = |engine: &Engine| {
        engine.write(engine.create("d/new", &REGULAR)?, 0, &pattern(1, 5000))?;
        engine.read(engine.resolve("a")?, 0, 750)?;
        engine.remove("b")
    };
    let sound = Engine::mount(Simulated::holding(saved.bytes.clone()));
    sound.medium.record();
    let mut places: Vec<u64> = sound
        .medium
        .reads_of(|| work(&sound).unwrap())
        .iter()
        .map(|read| read.0)
        .collect();
    places.extend(
        sound
            .medium
            .take_moments()
            .0
            .iter()
            .flat_map(|moment| moment.lines_in_flight()),
    );
    places.sort_unstable();
    places.dedup();
    let mut failures = 0;
    for place in places {
        let engine = Engine::mount(Simulated::holding(saved.bytes.clone()));
        engine.medium.poison(place..place + 1);
        let outcome = work(&engine);
        assert!(
            matches!(outcome, Ok(()) | Err(Error::Io | Error::ShutDown)),
            "at {place}: {outcome:?}"
        );
        failures += usize::from(outcome.is_err());
        let after = Engine::mount(Simulated::holding(engine.medium.bytes()));
        after.assert_clean();
        assert!(after.snapshot().0["a"] == saved.model.snapshot().0["a"]);
    }
    assert!(failures > 25, "{failures}");
}
