// SPDX-License-Identifier: GPL-2.0

//! Compression dictionaries and levels.

use grainfs_engine::format::{Audience, CHUNK};
use grainfs_engine::ioctl::Scrub;
use grainfs_engine::space_map::{Piece, Purpose};
use grainfs_engine::{
    Changes, DictionaryHealth, Error, InodeNo, NewFile, Policy, QuotaKind, MAX_DICTIONARY,
};
use grainfs_tests::engine::{Engine, DIRECTORY, MIB, REGULAR};
use grainfs_tests::images::damage::repair;
use grainfs_tests::model::operation::{pattern, Operation};
use grainfs_tests::simulated::Simulated;
use grainfs_tests::workloads::fill::fill_one;
use grainfs_tools::repair::Lost;
use rustix::io::Errno;

/// The size of files that only a dictionary can compress, to one sub-block.
const LEN: usize = 2000;
/// A directory of user 7.
const USERS_DIRECTORY: NewFile<'static> = NewFile {
    uid: 7,
    ..DIRECTORY
};

/// A dictionary that does not compress, and that ends with the contents of `seed`.
fn dictionary(seed: u64, len: usize) -> Vec<u8> {
    [pattern(!seed, len - LEN), pattern(seed, LEN)].concat()
}

fn put(engine: &Engine, path: &str, new: &NewFile<'_>, seed: u64) -> InodeNo {
    let file = engine.create(path, new).unwrap();
    assert_eq!(engine.write(file, 0, &pattern(seed, LEN)), Ok(LEN));
    file
}

fn is_compressed(engine: &Engine, file: InodeNo) -> bool {
    engine.fs.attributes(file).unwrap().allocated < LEN as u64
}

/// Makes the directory `path` with the dictionary of `seed`, and a file `path/file` that uses it.
fn train(engine: &Engine, path: &str, seed: u64, len: usize) -> (InodeNo, InodeNo) {
    let (directory, bytes) = (
        engine.create(path, &DIRECTORY).unwrap(),
        dictionary(seed, len),
    );
    let number = engine
        .fs
        .add_dictionary(directory, &bytes, true, engine.now)
        .unwrap();
    let file = put(engine, &format!("{path}/file"), &REGULAR, seed);
    assert!(is_compressed(engine, file));
    (number, file)
}

#[track_caller]
fn assert_reads(engine: &Engine, file: InodeNo, seed: u64) {
    assert!(engine.read(file, 0, 2 * LEN) == Ok(pattern(seed, LEN)));
}

/// Mounts a copy of `engine` in which the first bytes of each of `pieces` are wrong.
fn with_damage(engine: &Engine, pieces: &[Piece]) -> Engine {
    let mut image = engine.image();
    pieces
        .iter()
        .for_each(|it| image.write(it.address, &vec![0xee; it.bytes as usize]));
    Engine::mount(Simulated::holding(image))
}

/// The extents of each copy of a dictionary of 5 blocks that does not compress.
fn copies(engine: &Engine, dictionary: InodeNo) -> Vec<Piece> {
    let mut pieces = engine.pieces(Some(dictionary));
    pieces.retain(|it| it.bytes >= 4 * 4096);
    assert_eq!(pieces.len(), 2);
    pieces
}

#[test]
fn a_dictionary_is_handed_down_and_goes_with_its_last_user() {
    let engine = Engine::new(8 * MIB);
    let free = engine.free();
    let (number, _) = train(&engine, "top", 1, MAX_DICTIONARY);
    engine.create("top/below", &DIRECTORY).unwrap();
    let deep = put(&engine, "top/below/deep", &REGULAR, 1);
    assert!(is_compressed(&engine, deep));
    assert_eq!(engine.fs.dictionary_info(number).unwrap().users, 4);
    assert!(engine
        .pieces(Some(number))
        .iter()
        .all(|it| it.purpose() == Some(Purpose::Dictionary)));
    // A file that is open outlives its name and its directory, also over a crash.
    engine.hold(deep);
    engine.clear(InodeNo::ROOT).unwrap();
    assert_reads(&engine, deep, 1);
    let crashed = Engine::mount(Simulated::holding(engine.image()));
    engine.let_go(deep).unwrap();
    for engine in [engine, crashed] {
        assert_eq!(
            (engine.fs.dictionaries().unwrap().len(), engine.free()),
            (0, free)
        );
        engine.assert_clean();
    }
}

#[test]
fn training_again_or_another_method_frees_the_old_dictionary() {
    let engine = Engine::new(8 * MIB);
    let ((old, file), top) = (
        train(&engine, "top", 1, 5000),
        engine.resolve("top").unwrap(),
    );
    let new = engine
        .fs
        .add_dictionary(top, &dictionary(2, 5000), true, engine.now)
        .unwrap();
    assert_reads(&engine, file, 1);
    assert_eq!(engine.fs.dictionary_of(file), Ok(Some(old)));
    engine.fs.use_dictionary(file, new, engine.now).unwrap();
    assert_eq!(*engine.fs.dictionaries().unwrap(), [new]);
    assert_eq!(
        engine.fs.use_dictionary(file, old, engine.now).err(),
        Some(Error::NotFound)
    );
    // The next one takes the number of the old, which a workspace has loaded.
    let (_, other) = train(&engine, "other", 3, 5000);
    assert_reads(&engine, other, 3);
    for file in [top, file] {
        engine.fs.set_policy(file, Policy::default(), None).unwrap();
    }
    assert_reads(&engine, file, 1);
    assert_eq!(engine.fs.dictionaries().unwrap().len(), 1);
    engine.assert_clean();
}

#[test]
fn more_dictionaries_than_a_workspace_holds_are_used_in_turns_beside_compaction() {
    let engine = Engine::new(8 * MIB);
    let files = Vec::from_iter((0..9).map(|seed| {
        (0..40).for_each(|index| _ = put(&engine, &format!("filler-{seed}-{index}"), &REGULAR, 0));
        train(&engine, &seed.to_string(), seed, 3000).1
    }));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for (seed, index) in (0..9).flat_map(|seed| (0..40).map(move |index| (seed, index))) {
                engine.remove(&format!("filler-{seed}-{index}")).unwrap();
                put(&engine, &format!("{seed}/new"), &REGULAR, seed);
                engine.remove(&format!("{seed}/new")).unwrap();
                engine.fs.compact().unwrap();
            }
        });
        (0..2000).for_each(|turn| assert_reads(&engine, files[turn % 9], turn as u64 % 9));
    });
    engine.assert_clean();
}

#[test]
fn a_lost_copy_is_read_around_and_healed_from_the_other() {
    let engine = Engine::new(4 * MIB);
    let (number, file) = train(&engine, "top", 1, 5 * 4096);
    for (index, copy) in copies(&engine, number).into_iter().enumerate() {
        let damaged = with_damage(&engine, &[copy]);
        assert_eq!(
            damaged.fs.dictionary_health(number),
            Ok(DictionaryHealth::Weak)
        );
        assert_reads(&damaged, file, 1);
        // A read needs only the first copy, so only a scrub finds damage in the second.
        match index {
            0 => damaged.heal(),
            _ => assert_eq!(damaged.scrub(file).healed, 1),
        }
        assert_eq!(
            damaged.fs.dictionary_health(number),
            Ok(DictionaryHealth::Sound)
        );
        assert_reads(&Engine::mount(damaged.medium.clone()), file, 1);
        damaged.assert_clean();
    }
}

#[test]
fn a_scrub_can_leave_out_a_dictionary_that_it_has_checked_before() {
    let engine = Engine::new(4 * MIB);
    let (number, file) = train(&engine, "top", 1, 5 * 4096);
    let damaged = with_damage(&engine, &copies(&engine, number)[1..]);
    let mut scrub = Scrub::without_dictionary();
    damaged.fs.scrub(file, &mut scrub, true).unwrap();
    assert_eq!(
        (scrub.finished, scrub.sound, scrub.healed),
        (1, LEN as u64, 0)
    );
    assert_eq!(damaged.scrub(file).healed, 1);
}

#[test]
fn with_both_copies_lost_only_its_files_give_errors_and_can_be_replaced() {
    let engine = Engine::new(4 * MIB);
    let ((number, file), (_, other)) = (
        train(&engine, "top", 1, 5 * 4096),
        train(&engine, "other", 2, 3000),
    );
    let long = put(&engine, "top/long", &REGULAR, 1);
    engine.write(long, CHUNK, &[4; 5000]).unwrap();
    let engine = with_damage(&engine, &copies(&engine, number));
    assert_eq!(
        engine.read(file, 0, 1).map_err(Error::errno),
        Err(Errno::IO.raw_os_error())
    );
    assert_eq!(engine.scrub(file).damaged, LEN as u64);
    assert_eq!(engine.read(long, CHUNK, 9000).unwrap(), [4; 5000]);
    assert_reads(&engine, other, 2);
    assert_reads(&engine, put(&engine, "top/new", &REGULAR, 1), 1);
    engine.write(file, 0, &pattern(7, LEN)).unwrap();
    assert_reads(&engine, file, 7);
    engine.clear(InodeNo::ROOT).unwrap();
    assert_eq!(engine.fs.dictionaries().unwrap().len(), 0);
    engine.assert_clean();
}

#[test]
fn a_repair_names_the_files_whose_dictionary_has_lost_its_inode() {
    let engine = Engine::new(4 * MIB);
    let ((number, file), (_, other)) = (
        train(&engine, "top", 1, 3000),
        train(&engine, "other", 2, 3000),
    );
    engine.create("top/empty", &REGULAR).unwrap();
    let (mut image, slot) = (engine.image(), engine.slot(number).0.address());
    let inode = image.get(slot, 128);
    for address in (0..image.size()).step_by(128) {
        if image.get(address, 128) == inode {
            image.write(address, &[0xee; 128]);
        }
    }
    let medium = Simulated::holding(image);
    let losses = repair(&medium)
        .unwrap()
        .into_iter()
        .filter(|it| it.lost == Lost::Contents);
    assert_eq!(
        Vec::from_iter(losses.map(|it| it.path)),
        [Some(b"/top/file".to_vec())]
    );
    let engine = Engine::mount(medium);
    engine.assert_clean();
    train(&engine, "next", 3, 3000);
    assert_eq!(
        engine.read(file, 0, 1).map_err(Error::errno),
        Err(Errno::IO.raw_os_error())
    );
    assert_reads(&engine, other, 2);
}

#[test]
fn a_private_dictionary_compresses_only_what_its_owner_alone_can_write() {
    let engine = Engine::new(4 * MIB);
    let of = |uid, permissions| NewFile {
        uid,
        permissions,
        ..REGULAR
    };
    let top = engine.create("top", &USERS_DIRECTORY).unwrap();
    let number = engine
        .fs
        .add_dictionary(top, &dictionary(1, 3000), false, engine.now)
        .unwrap();
    assert_eq!(
        engine.fs.dictionary_info(number).unwrap().audience,
        Audience::User(7)
    );
    let own = put(&engine, "top/own", &of(7, 0o644), 1);
    assert!(is_compressed(&engine, own));
    for (uid, permissions) in [(7, 0o664), (7, 0o646), (8, 0o644)] {
        let file = put(
            &engine,
            &format!("top/{uid}-{permissions}"),
            &of(uid, permissions),
            1,
        );
        assert!(!is_compressed(&engine, file));
        let outcome = engine.fs.use_dictionary(file, number, engine.now);
        assert_eq!(outcome.err(), (uid == 8).then_some(Error::NotInAudience));
        assert!(!is_compressed(&engine, file));
    }
    let given = Changes {
        uid: Some(8),
        ..Changes::default()
    };
    engine.fs.set_attributes(own, &given).unwrap();
    assert_reads(&engine, own, 1);
    engine.write(own, 0, &pattern(1, LEN)).unwrap();
    assert!(!is_compressed(&engine, own));
}

#[test]
fn a_dictionary_counts_against_its_owner_and_one_that_does_not_fit_leaves_nothing() {
    let mut engine = Engine::new(4 * MIB);
    engine.fs.enable_quotas().unwrap();
    let top = engine.create("top", &USERS_DIRECTORY).unwrap();
    let number = engine
        .fs
        .add_dictionary(top, &dictionary(1, 50_000), true, engine.now)
        .unwrap();
    let used = engine.fs.quota(QuotaKind::User, 7).unwrap().space;
    assert_eq!(used, engine.fs.dictionary_info(number).unwrap().allocated);
    let file = put(&engine, "top/file", &REGULAR, 1);
    let size = fill_one(&mut engine, "large");
    engine
        .truncate(engine.resolve("large").unwrap(), size - 2 * CHUNK)
        .unwrap();
    let (free, bytes) = (engine.free(), dictionary(2, MAX_DICTIONARY));
    assert_eq!(
        engine.fs.add_dictionary(top, &bytes, true, engine.now),
        Err(Error::NoSpace)
    );
    assert_eq!(
        (engine.free(), engine.fs.dictionary_of(top)),
        (free, Ok(Some(number)))
    );
    assert_reads(&engine, file, 1);
    engine.assert_clean();
}

#[test]
fn a_dictionary_of_an_impossible_size_or_with_broken_tables_is_refused() {
    let engine = Engine::new(4 * MIB);
    let broken = [&[0x37, 0xa4, 0x30, 0xec][..], &[0xff; 1000]].concat();
    for bytes in [vec![], vec![1; 255], vec![1; MAX_DICTIONARY + 1], broken] {
        let outcome = engine
            .fs
            .add_dictionary(InodeNo::ROOT, &bytes, true, engine.now);
        assert!(matches!(outcome, Err(Error::Invalid(_))), "{}", bytes.len());
    }
    let file = put(&engine, "file", &REGULAR, 1);
    for number in [
        InodeNo(0),
        InodeNo::ROOT,
        file,
        InodeNo(77),
        InodeNo(u64::MAX),
    ] {
        assert_eq!(
            engine.fs.use_dictionary(file, number, engine.now).err(),
            Some(Error::NotFound)
        );
    }
    assert_eq!(
        engine.fs.attributes(file).unwrap().policy,
        Policy::default()
    );
}

#[test]
fn a_dictionary_stays_in_the_persistent_memory() {
    let engine = Engine::pair(4 * MIB, 16 * MIB);
    let (number, file) = train(&engine, "top", 1, 200_000);
    engine.drain().unwrap();
    assert_eq!(engine.fs.move_out(file), Ok(()));
    assert!(engine.fs.data_space().unwrap().used <= 4096);
    assert_eq!(
        engine.fs.dictionary_health(number),
        Ok(DictionaryHealth::Sound)
    );
    assert_reads(&Engine::mount(engine.medium.clone()), file, 1);
}

#[test]
fn a_level_is_inherited_and_a_new_one_compresses_each_chunk_anew() {
    let engine = Engine::new(8 * MIB);
    let set = |path: &str, text| {
        engine
            .run(&Operation::Policy(path.to_owned(), text))
            .unwrap()
    };
    let text = include_bytes!("../../COPYING")
        .split(|&it| it == b' ')
        .collect::<Vec<_>>();
    let mut rng = fastrand::Rng::with_seed(1);
    let text = Vec::from_iter(
        (0..80_000)
            .flat_map(|_| text[rng.usize(..text.len())])
            .copied(),
    );
    set("", "compress=zstd:1");
    let file = engine.create("file", &REGULAR).unwrap();
    engine.write(file, 0, &text).unwrap();
    assert_eq!(
        engine.xattrs(file).unwrap()["user.grainfs.policy"],
        b"compress=zstd:1"
    );
    let fast = engine.attributes("file").allocated;
    set("file", "compress=zstd:19");
    assert!(engine.attributes("file").allocated < fast * 19 / 20);
    // A program that knows no levels keeps the level while it keeps the method.
    let policy = Policy::default()
        .with(b"protect=checksum,compress=zstd")
        .unwrap();
    engine.fs.set_policy(file, policy, None).unwrap();
    assert_eq!(engine.fs.settings(file).unwrap().level.get(), 19);
    assert!(engine.read(file, 0, text.len()) == Ok(text));
}

#[test]
fn inline_bytes_that_give_way_to_a_new_dictionary_do_not_need_the_old_one() {
    let engine = Engine::new(4 * MIB);
    train(&engine, "old", 1, 3000);
    let files = Vec::from_iter((20..48).map(|len: usize| {
        let file = engine.create(&format!("old/{len}"), &REGULAR).unwrap();
        engine.write(file, 1024, &pattern(1, len)).unwrap();
        (file, len)
    }));
    // The number of the next dictionary takes one byte more of the inode.
    (0..300).for_each(|index| _ = engine.create(&index.to_string(), &REGULAR).unwrap());
    let (new, _) = train(&engine, "new", 2, 3000);
    assert!(new.0 > 255);
    for (file, len) in files {
        engine.fs.use_dictionary(file, new, engine.now).unwrap();
        assert_eq!(engine.read(file, 1024, 100), Ok(pattern(1, len)));
    }
    engine.assert_clean();
}
