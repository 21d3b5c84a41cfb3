// SPDX-License-Identifier: GPL-2.0

//! Files with parity heal.

use crate::corruption::slot_of;
use crate::policies::{file_with, set};
use fastrand::Rng;
use grainfs_engine::format::{BLOCK, CHUNK};
use grainfs_engine::platform::Medium;
use grainfs_engine::space_map::{GrainSize, Piece, Purpose};
use grainfs_engine::{Counter, Error, FileOffset, InodeNo};
use grainfs_tests::engine::{large_pages, Engine, DIRECTORY, MIB};
use grainfs_tests::images::damage::repair;
use grainfs_tests::model::operation::{pattern, Subject, TEXT};
use grainfs_tests::model::snapshot::Snapshot;
use grainfs_tests::simulated::{Bytes, Simulated};
use grainfs_tests::workloads::fill::{fill, fill_one, normal_sizes};
use grainfs_tools::check::check;
use grainfs_tools::repair::Lost;
use std::collections::BTreeMap;

const PARITY: &str = "protect=parity";
const MEMORY: u64 = 4 * MIB;

/// A filesystem with parity on all its files.
struct Patient {
    image: Bytes,
    snapshot: Snapshot,
    files: Vec<InodeNo>,
    /// The sub-blocks in use, by what they are for. A data device's addresses follow the
    /// persistent memory's.
    targets: BTreeMap<&'static str, Vec<u64>>,
    /// The blocks that also hold a part of a table that all files share.
    shared: Vec<u64>,
}

impl Patient {
    fn new(engine: Engine) -> Self {
        set(&engine, "", PARITY);
        engine.create("directory", &DIRECTORY).unwrap();
        let small = (0..30).map(|index| (format!("directory/{index:_>30}"), 1 + index * 130));
        let large = [4096, 5000, 9000, 70_000, 140_000].map(|size| (size.to_string(), size));
        for (path, size) in small.chain(large) {
            file_with(&engine, &path, PARITY, &pattern(size as u64, size));
        }
        let packed = file_with(
            &engine,
            "text",
            "protect=parity,compress=zstd",
            &pattern(TEXT, 270_000),
        );
        engine
            .set_xattr(packed, "user.note", Some(b"kept"))
            .unwrap();
        // Its blocks are out of order on the device, and its map is in a node.
        let scattered = file_with(&engine, "scattered", PARITY, &pattern(1, 50_000));
        for block in [9, 2, 5, 0, 7] {
            engine
                .write(scattered, block * BLOCK, &pattern(block, 100))
                .unwrap();
            _ = engine.drain();
        }
        Self::of(&engine)
    }

    fn of(engine: &Engine) -> Self {
        let (snapshot, mut targets) = (engine.snapshot(), BTreeMap::<_, Vec<u64>>::new());
        let files: Vec<_> = snapshot
            .0
            .keys()
            .map(|path| engine.resolve(path).unwrap())
            .collect();
        for &file in &files {
            targets
                .entry("inode")
                .or_default()
                .push(slot_of(engine, file));
            for piece in engine.pieces(Some(file)) {
                let (name, base) = match piece.purpose().unwrap() {
                    Purpose::Data => ("data", 0),
                    Purpose::Moved => ("moved", MEMORY),
                    Purpose::Parity => ("parity", 0),
                    Purpose::File => continue,
                    _ => ("node", 0),
                };
                let start = base + piece.address;
                targets
                    .entry(name)
                    .or_default()
                    .extend((start..start + u64::from(piece.used)).step_by(128));
            }
        }
        let is_shared = |it: &Piece| {
            it.purpose() == Some(Purpose::Tables) && it.size() == Some(GrainSize::SubBlock)
        };
        let pieces = engine.pieces(None);
        let is_mirrored = |it: &Piece| {
            pieces.iter().any(|other| {
                other.purpose() == Some(Purpose::Parity) && other.address == it.address + BLOCK
            }) && engine.medium.bytes().get(it.address, 128)
                == engine.medium.bytes().get(it.address + BLOCK, 128)
        };
        let shared = pieces.iter().filter(|it| is_shared(it) && !is_mirrored(it));
        let shared = shared.map(|it| it.address / BLOCK).collect();
        Self {
            image: engine.image(),
            snapshot,
            files,
            targets,
            shared,
        }
    }

    /// Reads all of `medium`, heals it, and fails unless nothing is left of the damage. Returns the
    /// pieces that were healed.
    fn assert_heals(&self, medium: Simulated) -> u64 {
        let engine = Engine::mount(medium);
        assert_eq!(engine.snapshot().difference(&self.snapshot), None);
        engine.heal();
        // No read looks at a parity or a second copy while the first is sound.
        let named = self
            .files
            .iter()
            .map(|&file| engine.scrub(file).healed)
            .sum::<u64>();
        let healed = engine.fs.counter(Counter::PiecesHealed);
        assert_eq!(named > 0, healed > 0);

        let engine = Engine::mount(engine.medium);
        assert_eq!(engine.snapshot().difference(&self.snapshot), None);
        assert!(!engine.fs.wants_healing());
        engine.assert_protected(&self.snapshot);
        // Nothing of a file is in those.
        let is_unused = |problem: &String| {
            problem.starts_with("free slot") || problem.starts_with("a copy of the owners")
        };
        assert_eq!(
            check(&engine.fs)
                .problems
                .into_iter()
                .find(|it| !is_unused(it)),
            None
        );
        healed
    }
}

#[test]
fn a_thousand_single_faults_in_files_with_parity_are_all_healed() {
    let patients = [
        Engine::new(MEMORY),
        Engine::pair(MEMORY, 4 * MIB),
        Engine::flash(MEMORY, large_pages(40)),
    ]
    .map(Patient::new);
    let (mut counts, mut with_fsck, mut rng) = (BTreeMap::<_, u32>::new(), 0, Rng::with_seed(1));
    while counts.values().sum::<u32>() < 1000 {
        let store = rng.usize(..3);
        let (patient, medium) = (
            &patients[store],
            Simulated::holding(patients[store].image.clone()),
        );
        let (&place, targets) = rng.choice(&patient.targets).unwrap();
        let (at, noise) = (
            *rng.choice(targets).unwrap(),
            pattern(rng.u64(..TEXT), BLOCK as usize),
        );
        let (block, lost) = (
            at / BLOCK * BLOCK,
            if rng.bool() {
                noise
            } else {
                vec![0; BLOCK as usize]
            },
        );
        let kinds = ["bit", "sub-block", "block", "misdirected"];
        let kind = if place == "moved" && store == 2 {
            ["bit", "page"][rng.usize(..2)]
        } else {
            kinds[rng.usize(..4)]
        };
        match kind {
            "bit" => medium
                .store(at, &[patient.image.get(at, 1)[0] ^ 1 << rng.u8(..8)])
                .unwrap(),
            "sub-block" => medium.store(at, &lost[..128]).unwrap(),
            "block" => medium.store(block, &lost).unwrap(),
            "page" => medium.chip().destroy(at - MEMORY),
            _ => {
                let source = rng
                    .choice(&patient.targets)
                    .and_then(|(_, all)| rng.choice(all))
                    .unwrap()
                    / BLOCK
                    * BLOCK;
                medium
                    .store(block, &patient.image.get(source, BLOCK as usize))
                    .unwrap();
            }
        }
        println!("{kind} in {place} at {at} of store {store}");
        let needs_fsck =
            matches!(kind, "block" | "misdirected") && patient.shared.contains(&(at / BLOCK));
        if needs_fsck {
            // A chip's own checksums are in such a table. Those of the file are not.
            let losses = repair(&medium).unwrap();
            assert!(
                losses.iter().all(|it| it.lost == Lost::Checksums),
                "{losses:?}"
            );
        }
        // A fault in bytes that nothing uses does not count.
        if patient.assert_heals(medium) > 0 || needs_fsck {
            *counts.entry((place, kind)).or_default() += 1;
            with_fsck += u32::from(needs_fsck);
        }
    }
    println!("{counts:?}; {with_fsck} also hit a shared table, and needed fsck");
    assert_eq!(counts.len(), 21, "some kind of fault never came up");
}

/// A file of one chunk with parity, and the addresses of its blocks and then of its parity.
fn one_chunk(blocks: u64) -> (Engine, InodeNo, Vec<u64>) {
    let engine = Engine::new(MEMORY);
    set(&engine, "", PARITY);
    let file = file_with(
        &engine,
        "file",
        PARITY,
        &pattern(1, (blocks * BLOCK) as usize),
    );
    let pieces = engine
        .pieces(Some(file))
        .into_iter()
        .filter(|it| u64::from(it.bytes) >= BLOCK);
    let rows = pieces
        .flat_map(|it| (it.address..it.address + u64::from(it.bytes)).step_by(BLOCK as usize));
    let rows: Vec<u64> = rows.collect();
    assert_eq!(rows.len() as u64, blocks + 1);
    (engine, file, rows)
}

#[test]
fn a_write_that_goes_to_another_block_of_its_chunk_is_healed_at_both_places() {
    let (engine, _, rows) = one_chunk(5);
    let patient = Patient::of(&engine);
    for (&meant, &hit) in rows
        .iter()
        .flat_map(|meant| rows.iter().map(move |hit| (meant, hit)))
    {
        let medium = Simulated::holding(patient.image.clone());
        medium
            .store(hit, &patient.image.get(meant, BLOCK as usize))
            .unwrap();
        medium.store(meant, &pattern(2, BLOCK as usize)).unwrap();
        assert_eq!(patient.assert_heals(medium), 1, "{meant} went to {hit}");
    }
}

#[test]
fn two_lost_blocks_of_a_chunk_give_an_error_and_never_wrong_bytes() {
    let (engine, file, rows) = one_chunk(CHUNK / BLOCK);
    [3, 20]
        .into_iter()
        .for_each(|row| engine.medium.store(rows[row], &[0; 200]).unwrap());
    assert_eq!(
        engine.read(file, 3 * BLOCK, 1),
        Err(Error::BadChunk(file, FileOffset(3 * BLOCK)))
    );
    assert_eq!(
        engine.read(file, 4 * BLOCK, 1 << 20).unwrap().len(),
        16 * 4096
    );
    assert_eq!(
        (engine.scrub(file).damaged, engine.fs.wants_healing()),
        (2 * BLOCK, false)
    );
}

#[test]
fn each_page_of_a_chip_can_be_lost_wherever_the_cleaner_has_put_it() {
    let engine = Engine::flash(MEMORY, large_pages(40));
    set(&engine, "", PARITY);
    // Its first block comes to lie just after its short last one.
    let file = file_with(&engine, "file", PARITY, &pattern(1, 8500));
    engine.drain().unwrap();
    engine.write(file, 0, b"changed").unwrap();
    engine.drain().unwrap();
    engine.medium.chip().fade(address_of_data(&engine, file)[0]);
    let engine = Engine::mount(engine.medium);
    engine.read(file, 0, 1).unwrap();
    engine.run_mover();
    assert!(engine.fs.counter(Counter::SegmentsRescued) > 0);
    let patient = Patient::of(&engine);
    for at in address_of_data(&engine, file) {
        let medium = Simulated::holding(patient.image.clone());
        medium.chip().destroy(at);
        assert_eq!(patient.assert_heals(medium), 1, "the page at {at}");
    }
}

fn address_of_data(engine: &Engine, file: InodeNo) -> Vec<u64> {
    let moved = engine
        .pieces(Some(file))
        .into_iter()
        .filter(|it| it.purpose() == Some(Purpose::Moved));
    moved
        .flat_map(|it| (it.address..it.address + u64::from(it.bytes)).step_by(512))
        .collect()
}

#[test]
fn a_read_writes_nothing_and_the_healing_needs_no_space() {
    let (mut engine, file, rows) = one_chunk(3);
    let slot = slot_of(&engine, file);
    set(&engine, "", "");
    fill_one(&mut engine, "filler");
    [rows[1], slot]
        .into_iter()
        .for_each(|at| engine.medium.store(at, &[0; 128]).unwrap());

    let read_only = Engine::read_only(&engine.medium);
    assert!(read_only.read(file, 0, 20_000).unwrap() == pattern(1, 3 * BLOCK as usize));
    let scrub = read_only.scrub(file);
    assert_eq!(
        (
            scrub.weak,
            scrub.healed,
            read_only.medium.take_traffic().bytes_stored
        ),
        (2, 0, 0)
    );

    engine.read(file, BLOCK, 1).unwrap();
    engine.heal();
    assert_eq!(engine.fs.counter(Counter::PiecesHealed), 2);
    assert_eq!([(); 2].map(|()| engine.scrub(file).healed), [1, 0]);
    engine.assert_clean();
}

#[test]
fn a_change_that_comes_before_the_healer_overwrites_a_damaged_inode() {
    let (engine, file, _) = one_chunk(3);
    let slot = slot_of(&engine, file);
    engine.medium.store(slot, &[0; 128]).unwrap();
    engine.set_xattr(file, "user.note", Some(b"new")).unwrap();
    engine.heal();
    assert_eq!(engine.fs.counter(Counter::PiecesHealed), 0);
    engine.assert_clean();
}

#[test]
fn contents_nodes_and_replicas_leave_a_bad_sector_and_nothing_else_is_put_there() {
    let patient = Patient::new(Engine::new(MEMORY));
    let engine = Engine::read_only(&Simulated::holding(patient.image.clone()));
    let file = engine.resolve("scattered").unwrap();
    let inode = patient.image.get(slot_of(&engine, file), 128);
    let is_replica = |it: &Piece| patient.image.get(it.address, 128) == inode;
    for purpose in [Purpose::Data, Purpose::FileMap, Purpose::Parity] {
        let mut engine = Engine::mount(Simulated::holding(patient.image.clone()));
        let is_it = |it: &&Piece| {
            it.purpose() == Some(purpose) && (purpose != Purpose::Parity || is_replica(it))
        };
        let old = engine
            .pieces(Some(file))
            .iter()
            .find(is_it)
            .unwrap()
            .address;
        engine.medium.poison(old..old + 128);
        assert_eq!(engine.snapshot().difference(&patient.snapshot), None);
        if purpose == Purpose::Parity {
            assert_eq!(engine.truncate(file, 60_000).err(), Some(Error::Io));
        }
        engine.heal();
        assert!(engine.pieces(Some(file)).iter().all(|it| it.address != old));
        assert_eq!(engine.scrub(file).weak, 0);
        // These fail on any error but a full device.
        assert!(fill(&mut engine, normal_sizes(2000)).len() > 500);
        set(&engine, "", "");
        fill_one(&mut engine, "filler");
    }
}

#[test]
fn a_lost_write_that_leaves_another_files_node_in_the_first_copy_is_healed_from_the_second() {
    let engine = Engine::new(MEMORY);
    let make = |name: &str| {
        let file = file_with(&engine, name, PARITY, b"");
        engine
            .set_xattr(file, "user.note", Some(name.as_bytes()))
            .unwrap();
        let pieces = engine.pieces(Some(file));
        pieces
            .iter()
            .find(|it| it.purpose() == Some(Purpose::Xattrs))
            .unwrap()
            .address
    };
    set(&engine, "", PARITY);
    let place = ["kept", "gone"].map(make)[1];
    let stale = engine.medium.bytes().get(place, 128);
    engine.remove("gone").unwrap();
    engine.create("other", &DIRECTORY).unwrap();
    assert_eq!(make("new"), place);
    let patient = Patient::of(&engine);
    engine.medium.store(place, &stale).unwrap();
    let repaired = Simulated::holding(engine.medium.bytes());
    assert_eq!(
        (
            patient.assert_heals(engine.medium),
            repair(&repaired).unwrap().len()
        ),
        (1, 0)
    );
    assert_eq!(patient.assert_heals(repaired), 0);
}

#[test]
fn a_power_cut_in_the_healing_leaves_what_can_be_healed() {
    let (engine, file, rows) = one_chunk(3);
    let (patient, slot) = (Patient::of(&engine), slot_of(&engine, file));
    engine
        .medium
        .store(rows[2], &patient.image.get(rows[0], BLOCK as usize))
        .unwrap();
    [rows[0], slot]
        .into_iter()
        .for_each(|at| engine.medium.store(at, &[0; 128]).unwrap());
    engine.medium.record();
    assert_eq!(engine.scrub(file).healed, 1);
    let (fences, mut rng) = (engine.medium.take_moments().0, Rng::with_seed(1));
    assert_eq!(fences.len(), 3);
    for moment in fences {
        moment.for_each_image(
            grainfs_tests::simulated::Effort::Sampled(4),
            &mut rng,
            |image| {
                patient.assert_heals(Simulated::holding(image));
            },
        );
    }
}

#[test]
fn fsck_restores_each_inode_of_a_lost_block_from_its_replica() {
    let patient = Patient::new(Engine::new(MEMORY));
    for at in [patient.targets["inode"][0], patient.targets["node"][0]] {
        let medium = Simulated::holding(patient.image.clone());
        medium
            .store(at / BLOCK * BLOCK, &[0x55; BLOCK as usize])
            .unwrap();
        assert_ne!(check(&Engine::peek(&medium)).problems, [""; 0]);
        assert_eq!(repair(&medium).unwrap().len(), 0);
        assert_eq!(check(&Engine::peek(&medium)).problems, [""; 0]);
        patient.assert_heals(medium);
    }
}

#[test]
fn parity_costs_at_most_a_tenth_of_a_file_of_64_kib_or_more() {
    let engine = Engine::new(8 * MIB);
    let cost = |size: u64| {
        let [plain, protected] = ["", PARITY].map(|policy| {
            let file = file_with(&engine, "file", policy, &pattern(1, size as usize));
            let allocated = engine.fs.attributes(file).unwrap().allocated;
            engine.remove("file").map(|()| allocated).unwrap()
        });
        protected - plain
    };
    println!(
        "{:?}",
        [0, 100, 750, 4096, 16_384, 65_536, MIB].map(|size| (size, cost(size)))
    );
    let sizes = (65_536..3 * CHUNK)
        .step_by(1021)
        .chain([CHUNK + BLOCK, MIB + 1]);
    let worst = sizes
        .map(|size| (cost(size) as f64 / size as f64, size))
        .max_by(|a, b| a.0.total_cmp(&b.0));
    println!("at worst {worst:?}");
    assert!(worst.unwrap().0 <= 0.1);
}

#[test]
fn a_tree_that_loses_its_parity_gives_the_space_back() {
    let patient = Patient::new(Engine::new(MEMORY));
    let engine = Engine::mount(Simulated::holding(patient.image));
    let parity = || {
        engine
            .pieces(None)
            .iter()
            .filter(|it| it.purpose() == Some(Purpose::Parity))
            .count()
    };
    patient
        .snapshot
        .0
        .keys()
        .for_each(|path| set(&engine, path, "protect=checksum"));
    assert_eq!(parity(), 0);
    patient
        .snapshot
        .0
        .keys()
        .for_each(|path| set(&engine, path, PARITY));
    engine.assert_protected(&engine.snapshot());
    engine.assert_clean();
}

#[test]
fn mirrored_runs_and_replicas_are_compacted_and_stay_whole() {
    let mut engine = Engine::new(8 * MIB);
    set(&engine, "", PARITY);
    let sizes = fill(&mut engine, normal_sizes(750));
    let share = sizes.iter().sum::<usize>() as f64 / (8 * MIB) as f64;
    grainfs_tests::workloads::fill::decimate(&mut engine, sizes.len());
    set(&engine, "", "");
    let large = fill_one(&mut engine, "large") as f64 / (8 * MIB) as f64;
    println!("small files take {share}, and then a large one {large}");
    assert!(share > 0.35 && large > 0.8 && engine.fs.counter(Counter::InodesMoved) > 0);
    engine.assert_protected(&engine.snapshot());
    engine.assert_clean();
}
