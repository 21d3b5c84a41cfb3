// SPDX-License-Identifier: GPL-2.0

//! What happens when a chip has bad blocks, fails, flips bits, wears out, or is the wrong one.

use crate::corruption::flipped;
use crate::extents::add;
use crate::flash::{address, assert_intact, fill, MEMORY};
use grainfs_engine::format::{Label, BLOCK};
use grainfs_engine::platform::Medium;
use grainfs_engine::{Counter, Error, Filesystem, FormatOptions, InodeNo, Mismatch, Refusal};
use grainfs_tests::engine::{large_pages, small_pages, Engine, MIB, NOW};
use grainfs_tests::images::damage::{problems, repair};
use grainfs_tests::model::operation::pattern;
use grainfs_tests::simulated::platform::Steered;
use grainfs_tests::simulated::{Simulated, Weakness};
use grainfs_tools::check::check;
use grainfs_tools::repair::Lost;

const SEGMENT: u64 = 128 << 10;

fn with_weak_blocks(blocks: &[(u32, Weakness)]) -> Engine {
    let medium = Simulated::with_chip(MEMORY, large_pages(200));
    blocks
        .iter()
        .for_each(|&(block, weakness)| medium.chip().weaken(block, weakness));
    Engine::on_chip(medium, MEMORY)
}

/// Eight files of 1,024 bytes, two to a page, and a large one, all on the chip.
fn furnished() -> (Engine, Vec<InodeNo>) {
    let engine = Engine::flash(MEMORY, large_pages(64));
    let mut files: Vec<_> = (0..8)
        .map(|index| add(&engine, &index.to_string(), 1024))
        .collect();
    engine.drain().unwrap();
    files.push(add(&engine, "large", 10 * BLOCK));
    engine.drain().unwrap();
    (Engine::mount(engine.medium), files)
}

/// Which of `files` give an error. The others must be intact.
fn unreadable(engine: &Engine, files: &[InodeNo]) -> Vec<usize> {
    let fails = |&index: &usize| match engine.read(files[index], 0, 1) {
        Ok(_) => (assert_intact(engine, files[index]), false).1,
        Err(error) => (assert_eq!(error, Error::DataIo), true).1,
    };
    (0..files.len()).filter(fails).collect()
}

#[test]
fn blocks_that_are_bad_or_fail_at_mkfs_are_skipped_also_by_the_labels() {
    let blocks = [
        (0, Weakness::Bad),
        (1, Weakness::Program(0)),
        (3, Weakness::Erase),
        (7, Weakness::Bad),
        (8, Weakness::Erase),
    ];
    let engine = Engine::mount(with_weak_blocks(&blocks).medium);
    let (files, _) = fill(&engine, || 500_000);
    files
        .into_iter()
        .for_each(|file| assert_intact(&engine, file));
    assert_eq!(
        (engine.wear().bad, engine.fs.counter(Counter::DataErrors)),
        (5, 0)
    );
    engine.assert_clean();
}

#[test]
fn a_failed_program_or_erase_retires_its_block_and_loses_nothing() {
    let engine = with_weak_blocks(&[(2, Weakness::Program(40))]);
    let (total, chip) = (engine.fs.data_space().unwrap().total, engine.medium.chip());
    let first = add(&engine, "first", 9000);
    engine.drain().unwrap();
    assert_eq!(address(&engine, first, 0), 2 * SEGMENT);
    chip.weaken(10, Weakness::Erase);
    for _ in 0..4 {
        assert_intact(&engine, add(&engine, "passing", 12 * MIB));
        engine.remove("passing").unwrap();
    }
    assert_intact(&engine, first);
    assert_eq!(
        [2, 10].map(|block| chip.weakness(block * SEGMENT)),
        [Weakness::Bad; 2]
    );
    // Both are within the allowance.
    assert_eq!(
        (engine.wear().bad, engine.fs.data_space().unwrap().total),
        (2, total)
    );
    engine.assert_clean();
}

#[test]
fn a_page_with_many_corrected_bits_is_rewritten_after_a_read() {
    let (engine, files) = furnished();
    let old = address(&engine, files[3], 0);
    engine.medium.chip().fade(old);
    assert!(!engine.fs.wants_moving());
    assert_intact(&engine, files[3]);
    engine.run_mover();
    assert_ne!(address(&engine, files[3], 0) / SEGMENT, old / SEGMENT);
    engine.medium.chip().destroy(old);
    assert_eq!(
        unreadable(&Engine::mount(engine.medium.clone()), &files),
        [0; 0]
    );
    assert_eq!(
        (
            engine.fs.counter(Counter::SegmentsRescued),
            engine.fs.wants_moving()
        ),
        (1, false)
    );
}

#[test]
fn an_uncorrectable_page_fails_only_its_files_and_the_cleaner_leaves_them_there() {
    let (engine, files) = furnished();
    let place = address(&engine, files[2], 0);
    engine.medium.chip().destroy(place);
    let victims: Vec<_> = (0..8)
        .filter(|&index| address(&engine, files[index], 0) / 2048 == place / 2048)
        .collect();
    assert_eq!(
        (unreadable(&engine, &files), victims.len()),
        (victims.clone(), 2)
    );
    assert_eq!(
        [(); 3].map(|()| engine.fs.clean_step()),
        [Ok(true), Err(Error::DataIo), Ok(false)]
    );
    assert_eq!(
        (unreadable(&engine, &files), engine.wear().stuck),
        (victims.clone(), 1)
    );
    assert_eq!(address(&engine, files[2], 0), place);
    for index in victims {
        engine
            .write(files[index], 0, &pattern(files[index].0, 1024))
            .unwrap();
    }
    assert_eq!(
        (unreadable(&engine, &files), engine.wear().stuck),
        (Vec::new(), 0)
    );
    engine.assert_clean();
}

#[test]
fn wrong_bytes_that_the_chip_takes_for_right_fail_their_block_alone() {
    let (engine, files) = furnished();
    engine
        .medium
        .chip()
        .miscorrect(address(&engine, files[8], 4 * BLOCK + 77));
    let expected = pattern(files[8].0, 10 * BLOCK as usize);
    assert!(engine.read(files[8], 0, MIB as usize).unwrap() == expected[..4 * BLOCK as usize]);
    assert_eq!(
        engine.read(files[8], 4 * BLOCK + 4000, 1),
        Err(Error::DataIo)
    );
    assert!(
        engine.read(files[8], 5 * BLOCK, MIB as usize).unwrap() == expected[5 * BLOCK as usize..]
    );
}

#[test]
fn a_misdirected_write_is_caught_where_it_is_missing_and_where_it_has_landed() {
    let engine = Engine::flash(MEMORY, large_pages(64));
    let mut files = vec![add(&engine, "first", BLOCK)];
    engine.drain().unwrap();
    // After a mount, the log goes on in the next segment.
    let other = Engine::mount(Simulated::holding(engine.medium.bytes()));
    let bystander = add(&other, "bystander", 2 * BLOCK);
    other.drain().unwrap();
    assert_eq!(address(&other, bystander, BLOCK), 3 * SEGMENT + BLOCK);
    engine.medium.chip().weaken(2, Weakness::Misdirect(2));
    files.push(add(&engine, "misdirected", BLOCK));
    engine.drain().unwrap();
    assert_eq!(unreadable(&engine, &files), [1]);

    let stray = engine
        .medium
        .bytes()
        .get(MEMORY + 3 * SEGMENT + BLOCK, 2048);
    assert!(stray == pattern(files[1].0, BLOCK as usize)[..2048]);
    other
        .medium
        .store(MEMORY + 3 * SEGMENT + BLOCK, &stray)
        .unwrap();
    assert_eq!(other.read(bystander, BLOCK, 1), Err(Error::DataIo));
}

#[test]
fn a_chip_that_wears_out_gives_no_space_and_all_stays_readable() {
    let engine = Engine::flash(MEMORY, large_pages(100));
    let mut files: Vec<_> = (0..100)
        .map(|index| add(&engine, &index.to_string(), 30_000))
        .collect();
    let total = engine.fs.data_space().unwrap().total;
    for round in 0..40 {
        (2..100)
            .filter(|block| block % 40 == round)
            .for_each(|block| {
                let chip = engine.medium.chip();
                if chip.weakness(u64::from(block) * SEGMENT) == Weakness::None {
                    chip.weaken(block, Weakness::Program(round as u8));
                }
            });
        let count = fill(&engine, || 300_000).0.len();
        (0..count).for_each(|index| engine.remove(&format!("filler-{index}")).unwrap());
    }
    files.extend(fill(&engine, || 300_000).0);
    assert!(
        engine.wear().bad > 50 && engine.fs.data_space().unwrap().total < total / 2,
        "{:?}",
        engine.wear()
    );
    let engine = Engine::mount(engine.medium);
    files
        .into_iter()
        .for_each(|file| assert_intact(&engine, file));
    engine.assert_clean();
    engine.clear(InodeNo::ROOT).unwrap();
}

#[test]
fn a_chip_that_takes_nothing_for_a_while_loses_no_block() {
    let engine = Engine::flash(MEMORY, large_pages(100));
    let weaken_all = |weakness| (2..100).for_each(|it| engine.medium.chip().weaken(it, weakness));
    weaken_all(Weakness::Program(0));
    let (files, bytes) = fill(&engine, || 300_000);
    assert!(
        bytes < MEMORY && engine.wear().bad == 0,
        "{:?}",
        engine.wear()
    );
    weaken_all(Weakness::None);
    assert_eq!(
        engine.drain(),
        Err(Error::DataIo),
        "the failure is reported once"
    );
    engine.drain().unwrap();
    assert_intact(&engine, add(&engine, "later", 4 * MIB));
    files
        .into_iter()
        .for_each(|file| assert_intact(&engine, file));
    assert_eq!(engine.wear().bad, 0);
}

#[test]
fn a_chip_that_gives_nothing_for_a_while_has_no_segment_blamed() {
    let (engine, files) = furnished();
    let (chip, image) = (engine.medium.chip(), engine.medium.bytes());
    (0..3 * SEGMENT)
        .step_by(2048)
        .for_each(|address| chip.destroy(address));
    assert_eq!(
        (engine.fs.clean_step(), engine.wear().stuck),
        (Err(Error::DataIo), 0)
    );
    let sound = image.get(MEMORY, (image.size() - MEMORY) as usize);
    engine.medium.store(MEMORY, &sound).unwrap();
    assert_eq!(
        (engine.fs.clean_step(), unreadable(&engine, &files)),
        (Ok(true), Vec::new())
    );
}

#[test]
fn a_failed_read_has_the_rest_of_its_segment_rescued_and_a_later_mount_tries_again() {
    let (engine, files) = furnished();
    let place = address(&engine, files[2], 0);
    engine.medium.chip().spoil_code(place);
    assert_eq!(engine.read(files[2], 0, 1), Err(Error::DataIo));
    assert!(engine.fs.wants_moving());
    while engine.fs.move_step() == Ok(true) {}
    assert_ne!(address(&engine, files[8], 0) / SEGMENT, place / SEGMENT);
    assert_eq!(
        (engine.wear().stuck, engine.fs.clean_step()),
        (1, Ok(false))
    );
    engine.medium.chip().fade(place);
    let engine = Engine::mount(engine.medium);
    assert_eq!((engine.fs.clean_step(), engine.wear().stuck), (Ok(true), 0));
    assert_eq!(unreadable(&engine, &files), [0; 0]);
}

#[test]
fn labels_in_pages_that_cannot_be_corrected_serve_while_their_checksums_hold() {
    let (engine, files) = furnished();
    [0, SEGMENT]
        .into_iter()
        .for_each(|address| engine.medium.chip().spoil_code(address));
    let engine = Engine::mount(engine.medium);
    assert_eq!(unreadable(&engine, &files), [0; 0]);
    assert_eq!(
        check(&engine.fs).problems,
        ["a label of the data device is damaged"]
    );
    repair(&engine.medium).unwrap();
    Engine::mount(engine.medium).assert_clean();
}

#[test]
fn an_older_copy_of_the_persistent_memory_erases_what_it_takes_for_fresh() {
    let engine = Engine::flash(MEMORY, large_pages(64));
    let old = engine.medium.bytes().get(0, MEMORY as usize);
    add(&engine, "lost", MIB);
    engine.drain().unwrap();
    engine.medium.store(0, &old).unwrap();
    let engine = Engine::mount(engine.medium);
    let file = add(&engine, "new", 2 * MIB);
    engine.drain().unwrap();
    assert_intact(&engine, file);
    assert_eq!(engine.fs.counter(Counter::DataErases), 8);
}

#[test]
fn a_device_that_is_not_its_chip_is_refused_and_one_label_is_enough() {
    let engine = Engine::flash(MEMORY, large_pages(64));
    let refusal = |other: &Simulated| match Filesystem::<Steered>::open_pair(
        engine.medium.clone(),
        Some(other.data_device(MEMORY)),
        true,
    ) {
        Err(Error::Refused(Refusal::DataDevice(mismatch))) => Some(mismatch),
        outcome => outcome.map(|_| None).unwrap(),
    };
    assert_eq!(
        refusal(&Engine::pair(MEMORY, 8 * MIB).medium),
        Some(Mismatch::OtherKind)
    );
    assert_eq!(
        refusal(&Engine::flash(MEMORY, small_pages(512)).medium),
        Some(Mismatch::OtherKind)
    );
    assert_eq!(
        refusal(&Simulated::with_chip(MEMORY, large_pages(64))),
        Some(Mismatch::Unlabelled)
    );
    let (other, label) = (
        Simulated::with_chip(MEMORY, large_pages(64)),
        Label::new(b"").unwrap(),
    );
    let options = FormatOptions {
        bytes: MEMORY,
        uuid: [8; 16],
        name_seed: [1, 2],
        label,
        now: NOW,
    };
    let chip = engine
        .fs
        .superblock()
        .data()
        .map(|geometry| (other.data_device(MEMORY), geometry));
    Filesystem::<Steered>::format_pair(other.clone(), chip, &options).unwrap();
    assert_eq!(refusal(&other), Some(Mismatch::Foreign));
    engine.medium.chip().destroy(0);
    assert_eq!(refusal(&engine.medium), None);
    assert_eq!(
        check(&engine.fs).problems,
        ["a label of the data device is damaged"]
    );
    repair(&engine.medium).unwrap();
    Engine::mount(engine.medium).assert_clean();
}

#[test]
fn a_repair_keeps_files_whose_summaries_are_lost_and_names_them() {
    let (engine, files) = furnished();
    let reads = engine.medium.reads_of(|| {
        _ = engine
            .fs
            .store()
            .log()
            .unwrap()
            .is_live(grainfs_engine::format::Logged {
                address: 2 * SEGMENT,
                bytes: 128,
            })
    });
    let medium = Simulated::holding(flipped(
        &engine.medium.bytes(),
        reads.last().unwrap().0 + 20,
        1,
    ));
    assert!(matches!(
        Engine::read_only(&medium).read(files[0], 0, 1),
        Err(Error::Corrupt(_))
    ));
    let losses = repair(&medium).unwrap();
    assert!(
        losses.len() == 9
            && losses
                .iter()
                .all(|loss| loss.lost == Lost::Checksums && loss.path.is_some())
    );
    assert_eq!(problems(&medium.bytes()), [""; 0]);
    let engine = Engine::mount(medium);
    assert_eq!(
        (unreadable(&engine, &files), engine.fs.clean_step()),
        (Vec::new(), Ok(true))
    );
    // It has checksums again.
    engine
        .medium
        .chip()
        .miscorrect(address(&engine, files[0], 0));
    assert_eq!(unreadable(&Engine::mount(engine.medium), &files), [0]);
}
