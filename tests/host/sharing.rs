// SPDX-License-Identifier: GPL-2.0

//! Clones, deduplication and snapshots: what they cost, and what they leave when they end.

use grainfs_engine::format::{ReferenceRoot, BLOCK, CHUNK};
use grainfs_engine::space_map::Purpose;
use grainfs_engine::{Counter, Error, FileOffset, InodeNo, NewFile, QuotaKind, Timestamp};
use grainfs_tests::crash::starts::filled;
use grainfs_tests::engine::{open, small_pages, Engine, DIRECTORY, MIB, REGULAR};
use grainfs_tests::images::damage::{problems, repair};
use grainfs_tests::model::generate::{Generator, Profile, POLICIES};
use grainfs_tests::model::operation::{pattern, Operation, Subject, TEXT};
use grainfs_tests::model::Model;
use grainfs_tests::simulated::Simulated;
use grainfs_tools::check::check;
use grainfs_tools::repair::Lost;
use grainfs_tools::usage::{Usage, Use};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

fn put(engine: &Engine, path: &str, bytes: &[u8]) -> InodeNo {
    let file = engine.create(path, &REGULAR).unwrap();
    assert_eq!(engine.write(file, 0, bytes), Ok(bytes.len()));
    engine.fs.pack_tail(file).unwrap();
    file
}

fn clone(engine: &Engine, source: InodeNo, path: &str) -> InodeNo {
    let (file, size) = (
        engine.create(path, &REGULAR).unwrap(),
        size_of_file(engine, source),
    );
    engine.reflink((source, 0), (file, 0), size).unwrap();
    file
}

fn size_of_file(engine: &Engine, file: InodeNo) -> u64 {
    engine.fs.attributes(file).unwrap().size
}

fn contents(engine: &Engine, file: InodeNo) -> Vec<u8> {
    engine.state(file).unwrap().contents
}

fn holders(engine: &Engine) -> u64 {
    let report = check(&engine.fs);
    assert_eq!(report.problems, [""; 0]);
    report.kinds.holders
}

fn is_shared(engine: &Engine, file: InodeNo, offset: u64) -> bool {
    engine.fs.sharing_at(file, FileOffset(offset)).unwrap().0
}

fn unshare(engine: &Engine, file: InodeNo) -> Result<(), Error> {
    let range = FileOffset(0)..FileOffset(size_of_file(engine, file));
    engine.fs.unshare(file, range, true, engine.now).map(drop)
}

fn with_policy(engine: Engine, policy: &'static str) -> Engine {
    engine
        .run(&Operation::Policy(String::new(), policy))
        .unwrap();
    engine
}

#[test]
fn a_clone_of_a_small_file_takes_300_bytes_and_each_further_one_170() {
    let engine = Engine::new(16 * MIB);
    let files =
        Vec::from_iter((0..1000).map(|it| put(&engine, &format!("{it:06}"), &pattern(it, 2000))));
    for (round, most) in [300, 170, 170].into_iter().enumerate() {
        let before = engine.free();
        for (index, &file) in files.iter().enumerate() {
            clone(&engine, file, &format!("{round}-{index:04}"));
        }
        let each = (before - engine.free()) / 1000;
        println!("clone {round}: {each} bytes");
        assert!(each <= most, "clone {round} takes {each} bytes");
    }
    engine.assert_clean();
}

#[test]
fn a_write_to_a_clone_copies_only_its_block_or_chunk_and_shows_in_no_other_file() {
    for policy in POLICIES {
        let engine = with_policy(Engine::new(16 * MIB), policy);
        let bytes = pattern(TEXT, 3 * CHUNK as usize + 700);
        let original = put(&engine, "original", &bytes);
        let copy = clone(&engine, original, "copy");
        engine.write(copy, CHUNK + 5, b"new").unwrap();
        let unit = if engine.attributes("copy").chunked {
            CHUNK
        } else {
            BLOCK
        };
        assert!(
            (1..=unit + BLOCK).contains(&engine.fs.counter(Counter::BytesUnshared)),
            "{policy}"
        );
        let shared = [0, CHUNK, CHUNK + unit, 3 * CHUNK].map(|it| is_shared(&engine, copy, it));
        assert_eq!(shared, [true, false, true, true], "{policy}");
        assert!(contents(&engine, original) == bytes, "{policy}");
        assert_eq!(engine.read(copy, CHUNK + 5, 3).unwrap(), b"new");
        engine.assert_clean();
    }
}

#[test]
fn scattered_writes_to_a_clone_come_to_lie_side_by_side() {
    let (engine, blocks) = (Engine::new(32 * MIB), 1024);
    let original = put(&engine, "original", &pattern(1, (blocks * BLOCK) as usize));
    let copy = clone(&engine, original, "copy");
    for step in 0..blocks {
        // This visits each block once, because the factor is odd.
        let offset = (step * 389 + 7) % blocks * BLOCK;
        engine.write(copy, offset, &[7; BLOCK as usize]).unwrap();
    }
    let mut pieces = engine.pieces(Some(copy));
    pieces.retain(|it| it.purpose() == Some(Purpose::Data));
    pieces.sort_by_key(|it| it.offset);
    let gaps =
        (pieces.windows(2)).filter(|it| it[0].address + u64::from(it[0].bytes) != it[1].address);
    let gaps = gaps.count() as u64;
    assert!(gaps < blocks / 2, "{gaps} gaps");
    engine.assert_clean();
}

#[test]
fn the_last_file_that_shares_contents_takes_them_back() {
    for policy in POLICIES {
        for (goes, stays) in [("original", "copy"), ("copy", "original")] {
            let engine = with_policy(Engine::new(16 * MIB), policy);
            let bytes = pattern(TEXT, CHUNK as usize + 5000);
            let original = put(&engine, "original", &bytes);
            clone(&engine, original, "copy");
            assert_eq!(holders(&engine), 2, "{policy}");
            engine.remove(goes).unwrap();
            assert_eq!(holders(&engine), 0, "{policy}, after {goes} has gone");
            assert!(contents(&engine, engine.resolve(stays).unwrap()) == bytes);
        }
    }
}

#[test]
fn a_write_to_shared_bytes_on_a_full_device_changes_nothing_unless_they_were_unshared() {
    for policy in ["", "protect=checksum"] {
        let engine = with_policy(Engine::new(4 * MIB), policy);
        let bytes = pattern(1, 16 * BLOCK as usize);
        let original = put(&engine, "original", &bytes);
        let [shared, own] = ["shared", "own"].map(|path| clone(&engine, original, path));
        unshare(&engine, own).unwrap();
        let engine = Engine::mount(Simulated::holding(filled(engine.image())));
        let new = pattern(2, 2 * BLOCK as usize);
        assert_eq!(
            engine.write(shared, 100, &new),
            Err(Error::NoSpace),
            "{policy}"
        );
        assert_eq!(
            engine.store(shared, 100, &new),
            Err(Error::NoSpace),
            "{policy}"
        );
        assert_eq!(unshare(&engine, shared), Err(Error::NoSpace), "{policy}");
        assert_eq!(engine.write(own, 100, &new), Ok(new.len()), "{policy}");
        assert!(contents(&engine, shared) == bytes && contents(&engine, original) == bytes);
        // Deleting needs no space, although it changes the reference table.
        engine.remove("shared").unwrap();
        assert_eq!(holders(&engine), 0);
    }
}

#[test]
fn each_file_is_charged_for_what_it_shares() {
    let mut engine = Engine::new(4 * MIB);
    engine.fs.enable_quotas().unwrap();
    engine.fs.enforce_quotas(QuotaKind::User, true).unwrap();
    let original = put(&engine, "original", &pattern(1, 10 * BLOCK as usize));
    let [first, second] = ["first", "second"]
        .map(|path| engine.create(path, &NewFile { uid: 7, ..REGULAR }).unwrap());
    let space = |id| engine.fs.quota(QuotaKind::User, id).unwrap().space;
    let (of_root, empty) = (space(0), space(7));
    let limit = |it: &mut grainfs_engine::Limits| it.space.hard = empty + 15 * BLOCK;
    engine.fs.set_limits(QuotaKind::User, 7, &limit).unwrap();
    engine
        .reflink((original, 0), (first, 0), 10 * BLOCK)
        .unwrap();
    assert_eq!((space(0), space(7)), (of_root, empty + 10 * BLOCK));
    assert_eq!(
        engine.attributes("first").allocated,
        engine.attributes("original").allocated
    );
    assert_eq!(
        engine.reflink((original, 0), (second, 0), 10 * BLOCK),
        Err(Error::QuotaExceeded)
    );
    // A copy of what it is charged for already needs no further quota.
    let at_limit = |it: &mut grainfs_engine::Limits| it.space.hard = empty + 10 * BLOCK;
    engine.fs.set_limits(QuotaKind::User, 7, &at_limit).unwrap();
    assert_eq!(
        engine.write(first, 0, &[1; BLOCK as usize]),
        Ok(BLOCK as usize)
    );
    engine.assert_clean();
}

#[test]
fn shared_contents_go_to_a_data_device_once_and_stay_shared() {
    let stores = [
        Engine::pair(4 * MIB, 8 * MIB),
        Engine::flash(4 * MIB, small_pages(400)),
    ];
    for engine in stores {
        let bytes = pattern(1, 50 * BLOCK as usize);
        let original = put(&engine, "original", &bytes);
        let copies = ["a", "b", "c"].map(|path| clone(&engine, original, path));
        engine.drain().unwrap();
        assert_eq!(engine.fs.data_space().unwrap().used, 50 * BLOCK);
        while engine.fs.superblock().chip().is_some() && engine.fs.clean_step().unwrap() {}
        engine.fs.move_in(copies[0]).unwrap();
        assert_eq!(engine.fs.data_space().unwrap().used, 0);
        for file in copies {
            assert!(is_shared(&engine, file, 0) && contents(&engine, file) == bytes);
        }
        engine.assert_clean();
    }
}

#[test]
fn compaction_moves_a_shared_tail_once() {
    let engine = Engine::new(4 * MIB);
    let files = Vec::from_iter((0..400).map(|it| put(&engine, &it.to_string(), &pattern(it, 384))));
    for (index, file) in files.into_iter().enumerate() {
        match index % 10 {
            0 => _ = clone(&engine, file, &format!("copy-{index}")),
            _ => engine.remove(&index.to_string()).unwrap(),
        }
    }
    assert!(engine.compact_fully() > 20);
    assert!(engine.fs.counter(Counter::BytesCopiedByCompaction) < 2 * 40 * 384);
    for index in (0..400).step_by(10) {
        let copy = engine.resolve(&format!("copy-{index}")).unwrap();
        assert!(is_shared(&engine, copy, 0) && contents(&engine, copy) == pattern(index, 384));
    }
    engine.assert_clean();
}

#[test]
fn a_clone_shows_nothing_that_its_source_has_cut_off() {
    let engine = Engine::new(4 * MIB);
    for size in [1000, 4000, BLOCK + 300] {
        let original = put(
            &engine,
            &format!("original-{size}"),
            &pattern(1, 2 * BLOCK as usize),
        );
        let early = clone(&engine, original, &format!("early-{size}"));
        engine.truncate(original, size).unwrap();
        let copy = clone(&engine, original, &format!("copy-{size}"));
        engine.truncate(copy, 2 * BLOCK).unwrap();
        assert!(contents(&engine, copy)[size as usize..]
            .iter()
            .all(|&byte| byte == 0));
        assert!(contents(&engine, early) == pattern(1, 2 * BLOCK as usize));
    }
    engine.assert_clean();
}

#[test]
fn a_snapshot_keeps_the_times_of_its_files() {
    let mut engine = Engine::new(4 * MIB);
    engine.create("tree", &DIRECTORY).unwrap();
    engine.create("tree/below", &DIRECTORY).unwrap();
    put(&engine, "tree/below/file", &pattern(1, 5000));
    engine.now = Timestamp(engine.now.0 + 1);
    engine.snapshot_tree("tree", "copy").unwrap();
    for path in ["", "/below", "/below/file"] {
        let [old, new] = ["tree", "copy"].map(|top| engine.attributes(&format!("{top}{path}")));
        assert_eq!((new.modified, new.accessed), (old.modified, old.accessed));
        assert!(old.changed < engine.now && new.born == engine.now);
    }
}

#[test]
fn a_snapshot_that_runs_out_of_space_leaves_nothing_behind() {
    let engine = Engine::new(4 * MIB);
    engine.create("tree", &DIRECTORY).unwrap();
    for index in 0..2000 {
        put(&engine, &format!("tree/{index}"), &pattern(index, 500));
    }
    let spare = put(&engine, "spare", &[1; 200 << 10]);
    let engine = Engine::mount(Simulated::holding(filled(engine.image())));
    engine.truncate(spare, 0).unwrap();
    let uses = || {
        let mut usage = Usage::default();
        engine.pieces(None).iter().for_each(|it| usage.add(it));
        Use::ALL.map(|(purpose, key)| (key, usage.of(purpose)))
    };
    let (before, used, inodes) = (engine.snapshot(), uses(), check(&engine.fs).inodes);
    assert_eq!(engine.snapshot_tree("tree", "copy"), Err(Error::NoSpace));
    assert_eq!(engine.snapshot().difference(&before), None);
    assert_eq!((holders(&engine), check(&engine.fs).inodes), (0, inodes));
    for ((key, after), (_, before)) in uses().into_iter().zip(used) {
        // The inode translation table can keep a node that it has gained.
        let most = if ["tables", "free"].contains(&key) {
            BLOCK
        } else {
            0
        };
        assert!(after.abs_diff(before) <= most, "{key}: {before}, {after}");
    }
}

#[test]
fn a_call_collects_the_holders_that_it_lets_go_of_and_leaves_a_backlog_to_the_background() {
    let engine = Engine::new(16 * MIB);
    let original = put(&engine, "original", &pattern(1, 20 * CHUNK as usize));
    let copy = clone(&engine, original, "copy");
    engine.medium.record();
    engine.truncate(copy, 0).unwrap();
    assert_eq!(holders(&engine), 0);

    let mut backlogs = 0;
    for moment in engine.medium.take_moments().0 {
        let crashed: Engine = Engine::on(open(Simulated::holding(moment.visible()), true).unwrap());
        let before = holders(&crashed);
        crashed.create("other", &REGULAR).unwrap();
        assert_eq!(holders(&crashed), before);
        backlogs += usize::from(crashed.fs.wants_maintenance() && before > 1);
    }
    assert!(backlogs > 0);
}

#[test]
fn a_repair_rebuilds_a_lost_reference_table_and_loses_nothing() {
    let engine = Engine::new(4 * MIB);
    engine.create("tree", &DIRECTORY).unwrap();
    for index in 0..300 {
        put(
            &engine,
            &format!("tree/{index}"),
            &pattern(index, 40 * index as usize),
        );
    }
    engine.snapshot_tree("tree", "copy").unwrap();
    for fill in [0, 0xff] {
        let (mut image, place) = (engine.image(), ReferenceRoot::PLACE);
        image.write(place.start, &vec![fill; (place.end - place.start) as usize]);
        assert!(!problems(&image).is_empty());
        let medium = Simulated::holding(image);
        assert_eq!(repair(&medium).unwrap(), []);
        let repaired = Engine::mount(medium);
        assert_eq!(repaired.snapshot().difference(&engine.snapshot()), None);
        repaired.clear(InodeNo::ROOT).unwrap();
        assert_eq!(holders(&repaired), 0);
    }
}

#[test]
fn a_repair_names_each_file_whose_holder_is_lost() {
    for policy in ["", "compress=lz4"] {
        let engine = with_policy(Engine::new(4 * MIB), policy);
        let original = put(&engine, "original", &pattern(1, CHUNK as usize + 5000));
        let copy = clone(&engine, original, "copy");
        let mut references = engine.pieces(Some(copy));
        references.retain(|it| it.purpose() == Some(Purpose::Shared));
        let mut image = engine.image();
        image.write(
            engine.slot(InodeNo(references[1].address)).0.address(),
            &[0xff; 8],
        );
        let medium = Simulated::holding(image);
        let losses = Vec::from_iter(
            repair(&medium)
                .unwrap()
                .into_iter()
                .map(|it| (it.inode, it.lost)),
        );
        assert_eq!(
            losses,
            [original, copy].map(|it| (it, Lost::Contents)),
            "{policy}"
        );
        let repaired = Engine::mount(medium);
        assert!(
            repaired.read(copy, 0, CHUNK as usize).unwrap()
                == pattern(1, CHUNK as usize + 5000)[..CHUNK as usize]
        );
        assert!(repaired.read(copy, CHUNK, 1).is_err());
        repaired.assert_clean();
    }
}

#[test]
fn damage_to_shared_contents_with_parity_is_healed_for_all_their_files() {
    let engine = with_policy(Engine::new(4 * MIB), "protect=parity");
    let bytes = pattern(1, 5 * BLOCK as usize);
    let original = put(&engine, "original", &bytes);
    let copy = clone(&engine, original, "copy");
    let mut image = engine.image();
    image.write(
        engine
            .fs
            .file_extent(copy, FileOffset(0))
            .unwrap()
            .unwrap()
            .address
            + 9,
        &[0; 50],
    );
    let engine = Engine::mount(Simulated::holding(image));
    assert!(contents(&engine, copy) == bytes);
    assert_eq!(engine.scrub(copy).healed, 1);
    let scrub = engine.scrub(original);
    assert_eq!((scrub.sound, scrub.damaged, scrub.weak), (5 * BLOCK, 0, 0));
    assert!(is_shared(&engine, copy, 0));
}

#[test]
fn threads_that_clone_the_same_files_keep_their_own_bytes_while_those_are_moved() {
    for policy in ["", "protect=parity,compress=lz4"] {
        let engine = with_policy(Engine::pair(4 * MIB, 32 * MIB), policy);
        let originals = [700, 9000, 140_000].map(|len| pattern(TEXT, len));
        let files = [0, 1, 2].map(|it| put(&engine, &format!("original-{it}"), &originals[it]));
        let work = |thread: u64| {
            let (mut rng, path) = (fastrand::Rng::with_seed(thread), thread.to_string());
            for _ in 0..400 {
                let index = rng.usize(..3);
                let (copy, mut bytes) = (
                    clone(&engine, files[index], &path),
                    originals[index].clone(),
                );
                let at = rng.usize(..bytes.len());
                bytes[at] = 0;
                assert_eq!(engine.write(copy, at as u64, &[0]), Ok(1));
                assert!(contents(&engine, copy) == bytes);
                engine.remove(&path).unwrap();
            }
        };
        let is_done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(Relaxed) {
                    engine.drain().unwrap();
                    files
                        .iter()
                        .for_each(|&file| engine.fs.move_in(file).unwrap());
                    engine.fs.compact().unwrap();
                }
            });
            let threads = [0, 1, 2].map(|thread| scope.spawn(move || work(thread)));
            let outcomes = threads.map(|thread| thread.join());
            is_done.store(true, Relaxed);
            assert!(outcomes.iter().all(Result::is_ok));
        });
        assert!(files.map(|file| contents(&engine, file)) == originals);
        engine.assert_clean();
    }
}

#[test]
fn a_data_device_can_be_removed_under_shared_contents() {
    let mut engine = Engine::pair(16 * MIB, 8 * MIB);
    let profile = Profile {
        share_odds: 3,
        move_odds: 10,
        ..Profile::SMALL
    };
    let (mut model, mut generator) = (Model::default(), Generator::new(1, profile));
    (0..600).for_each(|_| _ = model.check(&mut engine, &generator.next(&model), false));
    engine.drain().unwrap();
    let before = holders(&engine);
    engine.fs.begin_removal().unwrap();
    grainfs_tests::crash::changes::finish(&mut engine).unwrap();
    assert!(engine.fs.data_space().is_none() && before > 0 && holders(&engine) == before);
    assert_eq!(engine.snapshot().difference(&model.snapshot()), None);
}
