// SPDX-License-Identifier: GPL-2.0

//! Filesystems with every kind of structure in them, to be damaged, fuzzed, and kept as golden
//! images.

use crate::crash::steps::{fallocate, named, write};
use crate::engine::{open, small_pages, Engine, DIRECTORY, MIB, REGULAR};
use crate::images::checksums::{FIRST_LANE, LANE};
use crate::images::damage::repair;
use crate::model::generate::POLICIES;
use crate::model::operation::{pattern, File, Kind, Movement, Operation};
use crate::simulated::platform::set_cpu;
use crate::simulated::{Bytes, Moment, Simulated, Weakness};
use grainfs_engine::format::{Features, Superblock, CHUNK, GROUP_BYTES};
use grainfs_engine::space_map::Purpose;
use grainfs_engine::{
    Changes, Counter, Durability, Error, Fallocate, FileKind, Flags, Grace, Limits, NewContent,
    NewFile, Project, QuotaKind, Timestamp,
};
use grainfs_tools::host::crc32c;

const BLOCK: u64 = 4096;
const KEEP_SIZE: Fallocate = Fallocate::Allocate { keep_size: true };
/// The files whose long changes [`crashed`] cuts short.
const LONG: [&str; 4] = ["truncated", "punched", "collapsed", "inserted"];

pub(super) fn run(engine: &Engine, operation: Operation) {
    engine.run(&operation).unwrap();
}

/// Contents that compress well, and differ from file to file and from sub-block to sub-block.
pub(super) fn fill(engine: &Engine, path: &str, offset: u64, len: u64) {
    let file = engine
        .resolve(path)
        .or_else(|_| engine.create(path, &REGULAR))
        .unwrap();
    let bytes: Vec<u8> = (offset..offset + len)
        .map(|at| ((file.0 * 7 + at / 100) % 255) as u8 + 1)
        .collect();
    assert_eq!(engine.write(file, offset, &bytes), Ok(bytes.len()));
}

/// Leaves moved inodes behind.
fn thin_out(engine: &Engine) {
    engine.create("moved", &DIRECTORY).unwrap();
    (0..100).for_each(|index| fill(engine, &format!("moved/{index}"), 0, 1 + index * 3));
    (0..100)
        .filter(|index| index % 9 != 0)
        .for_each(|index| engine.remove(&format!("moved/{index}")).unwrap());
    engine.compact_fully();
    assert!(engine.fs.counter(Counter::InodesMoved) > 0);
}

fn add_contents(engine: &Engine) {
    for size in [0, 1, 750, 3968, BLOCK, 5000, 100_000] {
        fill(engine, &format!("size-{size}"), 0, size);
    }
    for round in 0..3 {
        ["runs", "more-runs"]
            .into_iter()
            .for_each(|path| fill(engine, path, round * 256, 256));
    }
    fill(engine, "log", 0, BLOCK);
    fill(engine, "log", BLOCK, 100);
    // A map of two levels, with blocks, packed blocks, holes and preallocated blocks.
    for index in 0..200 {
        match index {
            ..12 => fill(
                engine,
                "sparse",
                index * 2 * BLOCK,
                [BLOCK, 300][index as usize % 2],
            ),
            _ => run(
                engine,
                fallocate(named("sparse"), KEEP_SIZE, index * 2 * BLOCK, BLOCK),
            ),
        }
    }
}

pub(super) fn add_kinds(engine: &Engine) {
    for len in [5, 300, 4095] {
        run(
            engine,
            Operation::Create(format!("symlink-{len}"), Kind::Symlink("t".repeat(len))),
        );
    }
    for kind in [
        FileKind::Fifo,
        FileKind::Socket,
        FileKind::CharDevice,
        FileKind::BlockDevice,
    ] {
        let device = if matches!(kind, FileKind::Fifo | FileKind::Socket) {
            0
        } else {
            240 << 20 | 5
        };
        engine
            .create(
                &format!("{kind:?}"),
                &NewFile {
                    content: NewContent::Special { kind, device },
                    ..REGULAR
                },
            )
            .unwrap();
    }
    for path in ["empty", "outer", "outer/inner", "wide"] {
        engine.create(path, &DIRECTORY).unwrap();
    }
    fill(engine, "outer/inner/file", 0, 10);
    // A directory of two levels, whose files crowd their divided blocks.
    (0..24).for_each(|index| fill(engine, &format!("wide/{index:_>100}"), 0, 50 + index));
    run(
        engine,
        Operation::Link {
            from: "size-750".to_owned(),
            to: "outer/second-name".to_owned(),
        },
    );
}

fn add_attributes(engine: &Engine) {
    let set = |path, name: &str, len| {
        engine
            .set_xattr(engine.resolve(path).unwrap(), name, Some(&vec![b'v'; len]))
            .unwrap()
    };
    [
        ("size-1", 0),
        ("outer", 20),
        ("size-750", 1000),
        ("size-5000", 9000),
    ]
    .into_iter()
    .for_each(|(path, len)| set(path, "user.note", len));
    (0..8).for_each(|index| set("runs", &format!("trusted.{index}"), 200));
    let changes = Changes {
        permissions: Some(0o4751),
        uid: Some(1000),
        gid: Some(4_000_000_000),
        modified: Some(Timestamp::new(-446_000_000, 123_456_789)),
        accessed: Some(Timestamp::new(7_300_000_000, 1)),
        flags: Some(Flags(Flags::NO_DUMP | Flags::NO_ATIME)),
        ..Changes::default()
    };
    engine
        .fs
        .set_attributes(engine.resolve("size-3968").unwrap(), &changes)
        .unwrap();
    run(engine, Operation::Label("specimen".to_owned()));
}

/// A clean filesystem. It has `extra` more files: 600 give an inode translation table a second
/// level.
pub fn clean(extra: u64) -> Bytes {
    set_cpu(0);
    let engine = Engine::new(4 * MIB);
    thin_out(&engine);
    add_contents(&engine);
    engine.create("extra", &DIRECTORY).unwrap();
    (0..extra).for_each(|index| fill(&engine, &format!("extra/{index}"), 0, index % 7 * 50));
    set_cpu(1);
    add_kinds(&engine);
    add_attributes(&engine);
    engine.assert_clean();
    engine.image()
}

/// A filesystem with one file, which has an extent across the border of two groups.
pub fn large() -> Bytes {
    set_cpu(0);
    let engine = Engine::new(8 * MIB);
    fill(&engine, "large", 0, 5 * MIB);
    let pieces = engine.pieces(Some(engine.resolve("large").unwrap()));
    assert!(
        pieces.iter().any(|it| u64::from(it.bytes) > GROUP_BYTES),
        "{pieces:?}"
    );
    engine.image()
}

/// A filesystem with a data device, cut off in the middle of a move. Its files are moved, partly
/// moved, preallocated and not moved, and its allocation table has two levels.
pub fn pair() -> Bytes {
    set_cpu(0);
    let engine = Engine::pair(4 * MIB, 24 * MIB);
    add_contents(&engine);
    add_kinds(&engine);
    add_attributes(&engine);
    // What is left of it has a block in each row.
    fill(&engine, "spread", 0, 20 * MIB);
    engine.drain().unwrap();
    for row in (0..10).rev() {
        run(
            &engine,
            fallocate(
                named("spread"),
                Fallocate::Collapse,
                row * 2 * MIB,
                2 * MIB - BLOCK,
            ),
        );
    }
    run(&engine, Operation::Move(Movement::Trim(0..24 * MIB)));
    fill(&engine, "size-100000", 9000, 10);
    fill(&engine, "near", 0, 9000);
    engine.assert_clean();
    cut(
        engine.image(),
        &[Operation::Move(Movement::Out(named("near")))],
        2,
    )
}

/// A filesystem with a chip, cut off in the middle of a program. Its files are moved, partly moved,
/// shifted and not moved, and its segments are in every state.
pub fn chip() -> Bytes {
    set_cpu(0);
    let medium = Simulated::with_chip(4 * MIB, small_pages(256));
    for (block, weakness) in [
        (3, Weakness::Program(20)),
        (9, Weakness::Bad),
        (40, Weakness::Program(3)),
    ] {
        medium.chip().weaken(block, weakness);
    }
    let engine = Engine::on_chip(medium, 4 * MIB);
    add_contents(&engine);
    add_kinds(&engine);
    add_attributes(&engine);
    engine.drain().unwrap();
    fill(&engine, "spread", 0, 100 * BLOCK);
    engine.drain().unwrap();
    for index in (0..30).rev() {
        run(
            &engine,
            fallocate(
                named("spread"),
                Fallocate::Collapse,
                index * 3 * BLOCK,
                2 * BLOCK,
            ),
        );
    }
    (0..10).for_each(|_| assert_eq!(engine.fs.clean_step(), Ok(true)));
    fill(&engine, "size-5000", 10, 10);
    engine.drain().unwrap();
    fill(&engine, "size-100000", 9000, 10);
    fill(&engine, "near", 0, 9000);
    engine.assert_clean();
    assert_eq!(engine.wear().bad, 3);
    cut(
        engine.image(),
        &[Operation::Move(Movement::Out(named("near")))],
        3,
    )
}

/// A filesystem with each policy, cut off while one file has an open chunk and another is being
/// compressed.
pub fn policies() -> Bytes {
    set_cpu(0);
    let engine = Engine::new(4 * MIB);
    add_contents(&engine);
    add_kinds(&engine);
    let paths = ["size-1", "sparse", "size-750", "size-5000", "outer", "runs"];
    for (path, policy) in paths.into_iter().zip(POLICIES) {
        run(&engine, Operation::Policy(path.to_owned(), policy));
    }
    run(&engine, Operation::Policy(String::new(), "compress=lz4"));
    fill(&engine, "spread", 0, 6 * CHUNK);
    engine.assert_clean();
    let last = [
        Operation::Open("spread".to_owned()),
        Operation::Store {
            file: named("spread"),
            offset: CHUNK,
            len: 9,
            seed: 1,
        },
        Operation::Policy("size-100000".to_owned(), "compress=zstd"),
    ];
    cut(engine.image(), &last, 3)
}

/// A filesystem with parity on all files, but for one that has lost it. Some inodes have been
/// moved.
pub fn parity() -> Bytes {
    set_cpu(0);
    let engine = Engine::new(4 * MIB);
    run(&engine, Operation::Policy(String::new(), "protect=parity"));
    thin_out(&engine);
    for size in [0, 1, 750, 3968, BLOCK, 5000, 100_000] {
        fill(&engine, &format!("size-{size}"), 0, size);
    }
    engine.create("runs", &REGULAR).unwrap();
    add_kinds(&engine);
    add_attributes(&engine);
    run(
        &engine,
        Operation::Policy("runs".to_owned(), "protect=parity,compress=lz4"),
    );
    (0..4).for_each(|index| fill(&engine, "runs", index * CHUNK, 10));
    run(&engine, Operation::Policy("size-750".to_owned(), ""));
    engine.assert_clean();
    engine.image()
}

/// A filesystem with checksums of single blocks: in a mirrored run, beside holes, for preallocated
/// blocks inside a file and past its end, and in a loose chunk of a compressed file.
pub fn block_checksums() -> Bytes {
    set_cpu(0);
    let engine = Engine::new(4 * MIB);
    run(&engine, Operation::Policy(String::new(), "protect=parity"));
    for size in [750, 5000, 3 * CHUNK + 100] {
        fill(&engine, &format!("size-{size}"), 0, size);
    }
    fill(&engine, "sparse", 100, 100);
    fill(&engine, "sparse", 9 * BLOCK, 5000);
    let sparse = engine.resolve("sparse").unwrap();
    engine
        .fallocate(sparse, KEEP_SIZE, 5 * BLOCK, 2 * CHUNK)
        .unwrap();
    run(&engine, Operation::Policy(String::new(), "compress=lz4"));
    fill(&engine, "loose", 0, 2 * CHUNK);
    fill(&engine, "loose", CHUNK, 10);
    engine.assert_clean();
    engine.image()
}

/// A filesystem whose small files have taken their parity along to a disk. One is compressed.
pub fn trailing_parity() -> Bytes {
    set_cpu(0);
    let engine = Engine::pair(4 * MIB, 4 * MIB);
    run(&engine, Operation::Policy(String::new(), "protect=parity"));
    for size in [750, BLOCK, 9000] {
        fill(&engine, &format!("size-{size}"), 0, size);
    }
    let policy = "protect=parity,compress=zstd";
    run(&engine, Operation::Policy(String::new(), policy));
    fill(&engine, "compressed", 0, 20_000);
    engine.drain().unwrap();
    // Each has a block of parity after its own.
    let used = engine.fs.data_space().unwrap().used / BLOCK;
    assert!(used >= 2 + 2 + 4 + 2);
    engine.assert_clean();
    engine.image()
}

/// A filesystem whose files of each policy are on a disk, but for one chunk that has come back.
pub fn policies_on_disk() -> Bytes {
    set_cpu(0);
    move_each_policy(Engine::pair(4 * MIB, 24 * MIB))
}

/// A filesystem whose files of each policy are on a chip, but for one chunk that has come back.
pub fn policies_on_chip() -> Bytes {
    set_cpu(0);
    move_each_policy(Engine::flash(4 * MIB, small_pages(256)))
}

fn move_each_policy(engine: Engine) -> Bytes {
    let paths = POLICIES.map(|policy| format!("with-{policy}"));
    for (path, policy) in paths.iter().zip(POLICIES) {
        engine.create(path, &REGULAR).unwrap();
        run(&engine, Operation::Policy(path.clone(), policy));
        fill(&engine, path, 0, 2 * CHUNK + 5000);
        // With parity, a chunk that compresses to less than a block would not be moved.
        let file = engine.resolve(path).unwrap();
        assert_eq!(engine.write(file, 0, &pattern(file.0, 5000)), Ok(5000));
    }
    engine.drain().unwrap();
    for path in &paths {
        fill(&engine, path, CHUNK, 10);
        let pieces = engine.pieces(Some(engine.resolve(path).unwrap()));
        assert!(
            pieces.iter().any(|it| it.purpose() == Some(Purpose::Moved)),
            "{path}"
        );
    }
    engine.assert_clean();
    engine.image()
}

/// A filesystem that has grown and used what it gained. A second growth is cut off as soon as it
/// counts, so its size is only in the superblock's coming fields.
pub fn grown() -> Bytes {
    set_cpu(0);
    let engine: Engine = Engine::format(Simulated::new(8 * MIB), 4 * MIB);
    add_contents(&engine);
    Engine::grow(&engine.medium, 6 * MIB);
    let engine = Engine::mount(engine.medium);
    fill(&engine, "large", 0, 4 * MIB);
    engine.medium.record();
    Engine::grow(&engine.medium, 8 * MIB);
    let mut cuts = engine
        .medium
        .take_moments()
        .0
        .into_iter()
        .map(|it| it.durable().clone());
    let size = |image: &Bytes| {
        Engine::peek(&Simulated::holding(image.clone()))
            .superblock()
            .bytes()
    };
    cuts.find(|image| size(image) == 8 * MIB).unwrap()
}

/// A filesystem with quotas: accounts in both lanes, limits of each kind, a grace time that runs,
/// and a project whose files have roots of each size.
pub fn quotas() -> Bytes {
    set_cpu(0);
    let mut engine = Engine::new(4 * MIB);
    add_contents(&engine);
    engine.fs.enable_quotas().unwrap();
    set_cpu(1);
    add_kinds(&engine);
    add_attributes(&engine);
    for (path, is_inherited) in [("wide", true), ("sparse", false), ("runs", false)] {
        let (file, project) = (
            engine.resolve(path).unwrap(),
            Project {
                id: 77,
                is_inherited,
            },
        );
        engine.fs.set_project(file, project, engine.now).unwrap();
    }
    fill(&engine, "wide/new", 0, 5000);
    for (kind, id) in QuotaKind::ALL.into_iter().zip([1000, 4_000_000_000, 77]) {
        let limit = |limits: &mut Limits| (limits.space.soft, limits.inodes.hard) = (1024, 50);
        engine.fs.set_limits(kind, id, &limit).unwrap();
    }
    let shorten = |grace: &mut Grace| grace.inodes = 3600;
    engine.fs.set_grace(QuotaKind::Group, &shorten).unwrap();
    engine.assert_clean();
    engine.image()
}

/// A filesystem that has been changed while open. It has a reserve for root, a second UUID, counts
/// of errors, and a disk that was added to it, and is now being removed.
pub fn tuned() -> Bytes {
    set_cpu(0);
    let mut engine: Engine = Engine::format(Simulated::new(8 * MIB), 4 * MIB);
    add_contents(&engine);
    engine.fs.set_root_reserve(64 * BLOCK).unwrap();
    engine.fs.set_uuid([9; 16]).unwrap();
    let disk = engine
        .fs
        .label_data_device(engine.medium.data_device(4 * MIB));
    engine.fs.add_data_device(disk.unwrap()).unwrap();
    engine.fs.start_mover().unwrap();
    engine.drain().unwrap();
    engine.fs.note_error(Error::Io);
    engine.fs.record_scrub(0).unwrap();
    engine.fs.begin_removal().unwrap();
    engine.assert_clean();
    engine.image()
}

/// A filesystem whose repair has found a leaf of the map of `sparse` damaged, and recorded its
/// range as lost.
pub fn lost() -> Bytes {
    set_cpu(0);
    let engine = Engine::new(4 * MIB);
    fill(&engine, "sound", 0, 5000);
    (0..100).for_each(|index| fill(&engine, "sparse", index * 2 * BLOCK, BLOCK));
    let (mut image, file) = (engine.image(), engine.resolve("sparse").unwrap());
    let mut nodes = engine.pieces(Some(file));
    nodes.retain(|it| {
        it.purpose() == Some(Purpose::FileMap) && image.get(it.address + 9, 1) == [0x10]
    });
    image.write(nodes[1].address, b"damage");
    let medium = Simulated::holding(image);
    assert_eq!(repair(&medium).unwrap().len(), 1);
    medium.bytes()
}

/// A filesystem whose repair is cut off once it has marked both superblocks.
pub fn half_repaired() -> Bytes {
    let medium = Simulated::holding(clean(0));
    medium.record();
    repair(&medium).unwrap();
    let fences = medium.take_moments().0;
    let is_marked = |image: &&Bytes| {
        let medium = Simulated::holding((*image).clone());
        [Superblock::PRIMARY, Superblock::SPARE]
            .into_iter()
            .all(|copy| {
                let features = Superblock::load(&medium, copy, crc32c).unwrap().features;
                features.read_only_compat & Features::UNFINISHED_REPAIR != 0
            })
    };
    fences
        .iter()
        .map(Moment::durable)
        .find(is_marked)
        .unwrap()
        .clone()
}

/// What a cut at `moment` leaves of a filesystem with two lanes, if of the stores in flight just
/// those to the journal survive.
pub fn with_only_the_journal(moment: &Moment) -> Bytes {
    let mut image = moment.durable().clone();
    image.write(
        FIRST_LANE,
        &moment.visible().get(FIRST_LANE, 2 * LANE as usize),
    );
    image
}

/// Makes files in both lanes, and uses the grains of some of them again.
fn change_in_both_lanes(engine: &Engine) {
    for cpu in [0, 1] {
        set_cpu(cpu);
        let path = |name| format!("in-lane-{cpu}/{name}");
        engine
            .create(&format!("in-lane-{cpu}"), &DIRECTORY)
            .unwrap();
        fill(engine, &path("gone"), 0, 750);
        engine.remove(&path("gone")).unwrap();
        fill(engine, &path("small"), 0, 750);
        fill(engine, &path("large"), 0, 20_000);
    }
}

/// A filesystem after a crash, with live records in both lanes, none of which is in place. The
/// newest has its head and its log, but not its contents.
pub fn live_records() -> Bytes {
    set_cpu(0);
    let engine = Engine::new(4 * MIB);
    engine.medium.record();
    change_in_both_lanes(&engine);
    fill(&engine, "torn", 0, 750);
    let last = engine.medium.take_moments().0.pop().unwrap();
    let image = with_only_the_journal(&last);
    let recovered = Engine::read_only(&Simulated::holding(image.clone()));
    assert_eq!(recovered.attributes("torn").size, 0);
    image
}

/// A filesystem after a crash, with a compound transaction that has a part in each lane, and is
/// not in place.
pub fn compound_record() -> Bytes {
    set_cpu(0);
    let engine = Engine::new(4 * MIB);
    engine.fs.set_durability(Durability::Deferred).unwrap();
    engine.medium.record();
    change_in_both_lanes(&engine);
    engine.fs.sync().unwrap();
    engine.medium.take_moments().1.durable().clone()
}

/// What is durable after so many `fences` of the last of `operations`, which start with no orphan
/// finished.
pub fn cut(bytes: Bytes, operations: &[Operation], fences: usize) -> Bytes {
    let engine: Engine = Engine::on(open(Simulated::holding(bytes), true).unwrap());
    let (last, first) = operations.split_last().unwrap();
    engine.medium.record();
    first
        .iter()
        .for_each(|operation| run(&engine, operation.clone()));
    engine.medium.take_moments();
    run(&engine, last.clone());
    let (before_fences, returned) = engine.medium.take_moments();
    let mut moments = before_fences.iter().chain([&returned]);
    moments.nth(fences).unwrap().durable().clone()
}

/// The filesystem of [`clean`] after a crash, with an orphan of each kind and records to replay.
pub fn crashed(extra: u64) -> Bytes {
    let engine = Engine::mount(Simulated::holding(clean(extra)));
    for path in LONG {
        // Shifting a block takes no space, so those files need more extents to fill a transaction.
        let blocks = if LONG[2..].contains(&path) { 330 } else { 24 };
        (0..blocks).for_each(|index| fill(&engine, path, index * BLOCK, 40));
    }
    let (first_transaction, [truncated, punched, collapsed, inserted]) = (1, LONG.map(named));
    let mut bytes = engine.image();
    for operation in [
        Operation::Truncate {
            file: truncated,
            size: 5000,
        },
        fallocate(punched, Fallocate::Punch, BLOCK, 22 * BLOCK),
        fallocate(collapsed, Fallocate::Collapse, BLOCK, BLOCK),
        fallocate(inserted, Fallocate::Insert, BLOCK, BLOCK),
    ] {
        bytes = cut(bytes, &[operation], first_transaction);
    }
    let last = [
        Operation::Open("more-runs".to_owned()),
        Operation::Store {
            file: named("more-runs"),
            offset: 700,
            len: 9,
            seed: 1,
        },
        Operation::OpenUnnamed,
        write(File::Open(1), 0, 200),
        Operation::Unlink("size-100000".to_owned()),
    ];
    let bytes = cut(bytes, &last, first_transaction);
    assert_eq!(
        Engine::peek(&Simulated::holding(bytes.clone()))
            .orphans()
            .unwrap()
            .len(),
        LONG.len() + 3
    );
    bytes
}
