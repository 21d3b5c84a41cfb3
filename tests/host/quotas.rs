// SPDX-License-Identifier: GPL-2.0

//! The limits of users, groups and projects, and the reserve for root.

use grainfs_engine::format::{BLOCK, CHUNK, SUB_BLOCK};
use grainfs_engine::QuotaKind::{self, Group, User};
use grainfs_engine::{
    Error, Fallocate, FileKind, FileOffset, InodeNo, Limits, NewFile, Project, Quota,
};
use grainfs_tests::crash::changes::finish;
use grainfs_tests::crash::steps::{fallocate, named, write};
use grainfs_tests::engine::{small_pages, Engine, DIRECTORY, MIB, REGULAR};
use grainfs_tests::model::generate::{Generator, Profile};
use grainfs_tests::model::operation::{pattern, Kind, Operation, RenameMode, Subject, TEXT};
use grainfs_tests::model::Model;
use grainfs_tests::simulated::platform::{as_root, let_seconds_pass};

const ALLOCATE: Fallocate = Fallocate::Allocate { keep_size: false };

fn enforcing(mut engine: Engine) -> Engine {
    engine.fs.enable_quotas().unwrap();
    for kind in QuotaKind::ALL {
        engine.fs.enforce_quotas(kind, true).unwrap();
    }
    engine
}

fn owned_by(uid: u32) -> NewFile<'static> {
    NewFile {
        uid,
        gid: 100,
        ..REGULAR
    }
}

fn quota(engine: &Engine, kind: QuotaKind, id: u32) -> Quota {
    engine.fs.quota(kind, id).unwrap()
}

fn limit(engine: &Engine, kind: QuotaKind, id: u32, change: impl Fn(&mut Limits)) {
    engine.fs.set_limits(kind, id, &change).unwrap();
}

/// Lets user 0, who owns the files of [`Engine::run`], have no more than now.
fn limit_to_usage(engine: &Engine) -> Quota {
    let used = quota(engine, User, 0);
    limit(engine, User, 0, |it| {
        (it.space.hard, it.inodes.hard) = (used.space, used.inodes)
    });
    quota(engine, User, 0)
}

fn run_all(engine: &Engine, operations: impl IntoIterator<Item = Operation>) {
    for operation in operations {
        assert_eq!(engine.run(&operation).err(), None, "{operation:?}");
    }
}

fn join_project(engine: &Engine, path: &str, id: u32, is_inherited: bool) -> Result<(), Error> {
    (engine.fs).set_project(
        engine.resolve(path)?,
        Project { id, is_inherited },
        engine.now,
    )
}

#[test]
fn usage_is_the_grains_that_files_really_take_also_of_those_from_before() {
    let engine = Engine::new(4 * MIB);
    let old = engine.create("old", &owned_by(1)).unwrap();
    engine.write(old, 0, &[1; 750]).unwrap();
    let engine = enforcing(engine);
    let new = engine.create("new", &owned_by(2)).unwrap();
    engine.write(new, MIB, &[1; 4200]).unwrap();
    let usage = |kind, id| {
        (
            quota(&engine, kind, id).space,
            quota(&engine, kind, id).inodes,
        )
    };
    assert_eq!(usage(User, 1), (6 * SUB_BLOCK, 1));
    assert_eq!(usage(User, 2), (BLOCK + SUB_BLOCK, 1));
    assert_eq!(usage(Group, 100), (BLOCK + 7 * SUB_BLOCK, 2));
    assert_eq!(
        engine.fs.next_quota(User, 2).unwrap().map(|it| it.0),
        Some(2)
    );
    assert_eq!(engine.fs.next_quota(User, 3), Ok(None));
    engine.remove("new").unwrap();
    assert_eq!(
        quota(&Engine::mount(engine.medium.clone()), User, 2),
        Quota::default()
    );
}

#[test]
fn every_call_that_takes_space_fails_at_the_limit_and_changes_nothing() {
    for policy in ["", "protect=parity", "compress=zstd"] {
        let engine = enforcing(Engine::pair(4 * MIB, 4 * MIB));
        let text = String::from;
        run_all(
            &engine,
            [
                Operation::Policy(text(""), policy),
                Operation::Put(text("a"), 1, 1024),
                Operation::Truncate {
                    file: named("a"),
                    size: 4 * CHUNK,
                },
                Operation::Put(text("b"), 2, 1024),
            ],
        );
        let before = engine.snapshot();
        let long = "n".repeat(255);
        for operation in [
            write(named("a"), CHUNK, 1000),
            write(named("b"), 1024, 1000),
            fallocate(named("a"), ALLOCATE, CHUNK, BLOCK),
            Operation::Store {
                file: named("a"),
                offset: CHUNK,
                len: 10,
                seed: 1,
            },
            Operation::Transact(vec![
                write(named("b"), 0, 8),
                write(named("a"), CHUNK, 1000),
            ]),
            Operation::Put(text("c"), 1, 100),
            Operation::Create(text("c"), Kind::Regular),
            Operation::Create(text("c"), Kind::Directory),
            Operation::Create(text("c"), Kind::Symlink(text("target"))),
            Operation::OpenUnnamed,
            Operation::Link {
                from: text("a"),
                to: long.clone(),
            },
            Operation::Rename {
                from: text("a"),
                to: text("c"),
                mode: RenameMode::Whiteout,
            },
            Operation::Xattr {
                path: text("a"),
                name: text("user.note"),
                len: Some(500),
            },
        ] {
            let used = limit_to_usage(&engine);
            // A compressed file cannot be preallocated.
            let outcome = engine.run(&operation);
            if outcome != Err(Error::Unsupported) || !policy.starts_with("compress") {
                assert_eq!(
                    outcome,
                    Err(Error::QuotaExceeded),
                    "{policy}: {operation:?}"
                );
            }
            assert!(
                quota(&engine, User, 0).space <= used.space,
                "{policy}: {operation:?}"
            );
        }
        assert_eq!(engine.snapshot().difference(&before), None);
        engine.assert_clean();
    }
}

#[test]
fn a_long_write_takes_what_the_limit_leaves() {
    let engine = enforcing(Engine::new(4 * MIB));
    let file = engine.create("file", &owned_by(1)).unwrap();
    limit(&engine, User, 1, |it| it.space.hard = 25 * BLOCK);
    assert_eq!(
        engine.write(file, 0, &[1; MIB as usize]),
        Ok(25 * BLOCK as usize)
    );
    assert_eq!(
        engine.write(file, 25 * BLOCK, &[1; 100]),
        Err(Error::QuotaExceeded)
    );
    assert_eq!(engine.write(file, 0, &[2; 9000]), Ok(9000));
    assert_eq!(as_root(|| engine.write(file, 25 * BLOCK, &[1])), Ok(1));
}

#[test]
fn a_user_far_above_the_limit_can_still_free_space() {
    for policy in ["", "protect=parity", "compress=zstd"] {
        let engine = enforcing(Engine::new(8 * MIB));
        let text = String::from;
        run_all(&engine, [Operation::Policy(text(""), policy)]);
        for path in ["a", "b", "c", "d"] {
            run_all(
                &engine,
                [
                    Operation::Create(text(path), Kind::Regular),
                    Operation::Write {
                        file: named(path),
                        offset: 0,
                        len: 3 * CHUNK as usize,
                        seed: TEXT,
                    },
                    Operation::Xattr {
                        path: text(path),
                        name: text("user.note"),
                        len: Some(500),
                    },
                ],
            );
        }
        limit(&engine, User, 0, |it| {
            (it.space.hard, it.inodes.hard) = (1, 1)
        });
        run_all(
            &engine,
            [
                Operation::Truncate {
                    file: named("a"),
                    size: CHUNK + 100,
                },
                fallocate(named("b"), Fallocate::Punch, 5000, 2 * CHUNK),
                Operation::Xattr {
                    path: text("b"),
                    name: text("user.note"),
                    len: None,
                },
                Operation::Chmod(text("b"), 0o600),
                Operation::Rename {
                    from: text("c"),
                    to: text("d"),
                    mode: RenameMode::Replace,
                },
            ],
        );
        engine.clear(InodeNo::ROOT).unwrap();
        assert_eq!(quota(&engine, User, 0).inodes, 1);
        engine.assert_clean();
    }
}

#[test]
fn reading_and_maintenance_never_fail_for_a_quota() {
    for engine in [
        Engine::pair(4 * MIB, 8 * MIB),
        Engine::flash(4 * MIB, small_pages(400)),
    ] {
        let (mut engine, mut model) = (enforcing(engine), Model::default());
        let profile = Profile {
            paths: 60,
            max_size: 30_000,
            policy_odds: 10,
            ..Profile::MIXED
        };
        let mut generator = Generator::new(1, profile);
        for _ in 0..2000 {
            _ = model.check(&mut engine, &generator.next(&model), false);
        }
        limit(&engine, QuotaKind::Project, 0, |it| it.space.hard = 1);
        let files = model.paths().filter(|it| it.1.kind == FileKind::Regular);
        let files = Vec::from_iter(files.map(|it| it.0.clone()));
        engine.compact_fully();
        engine.drain().unwrap();
        while engine.fs.superblock().chip().is_some() && engine.fs.clean_step().unwrap() {}
        assert_eq!(engine.snapshot().difference(&model.snapshot()), None);
        for path in &files {
            assert_eq!(engine.scrub(engine.resolve(path).unwrap()).damaged, 0);
        }
        engine.fs.begin_removal().unwrap();
        finish(&mut engine).unwrap();
        assert_eq!(engine.maintain(), []);
        assert_eq!(engine.snapshot().difference(&model.snapshot()), None);
        engine.assert_clean();
    }
}

#[test]
fn random_calls_at_a_limit_never_pass_it_and_keep_the_count_right() {
    for seed in 0..6 {
        let (engine, mut model) = (enforcing(Engine::new(8 * MIB)), Model::default());
        let (hard, mut refused) = (40_000, 0);
        limit(&engine, QuotaKind::Project, 0, |it| it.space.hard = hard);
        let profile = Profile {
            paths: 30,
            policy_odds: 20,
            ..Profile::MIXED
        };
        let mut generator = Generator::new(seed, profile);
        for _ in 0..3000 {
            let operation = generator.next(&model);
            let before = quota(&engine, QuotaKind::Project, 0).space;
            match engine.run(&operation) {
                Ok(_) => _ = model.apply(&operation),
                Err(error @ (Error::Corrupt(_) | Error::NoSpace)) => {
                    panic!("{operation:?}: {error}")
                }
                Err(error) => refused += u32::from(error == Error::QuotaExceeded),
            }
            // What a truncation or a punch adds is an index node, or a chunk that is rewritten.
            let is_limited = matches!(
                operation,
                Operation::Write { .. }
                    | Operation::Put(..)
                    | Operation::Store { .. }
                    | Operation::Create(..)
            );
            let after = quota(&engine, QuotaKind::Project, 0).space;
            // A chunk gets its parity back after a store, whatever has taken the room meanwhile.
            let parity = u64::from(matches!(operation, Operation::Store { .. })) * BLOCK;
            assert!(
                !is_limited || after <= before.max(hard + parity),
                "{operation:?}: {before} to {after}"
            );
        }
        assert!(refused > 50, "{refused}");
        engine.assert_clean();
    }
}

#[test]
fn a_soft_limit_holds_once_its_grace_time_is_over_also_after_a_remount() {
    let engine = enforcing(Engine::new(4 * MIB));
    engine.fs.set_grace(User, &|it| it.space = 100).unwrap();
    limit(&engine, User, 1, |it| it.space.soft = BLOCK);
    let (file, block) = (
        engine.create("file", &owned_by(1)).unwrap(),
        [1; BLOCK as usize],
    );
    engine.write(file, 0, &block).unwrap();
    assert_eq!(quota(&engine, User, 1).limits.space.deadline, 0);
    engine.write(file, BLOCK, &block).unwrap();
    let deadline = let_seconds_pass(99) + 1;
    engine.write(file, 2 * BLOCK, &block).unwrap();
    engine.maintain_if_wanted();

    let engine = enforcing(Engine::mount(engine.medium));
    assert_eq!(quota(&engine, User, 1).limits.space.deadline, deadline);
    let_seconds_pass(1);
    assert_eq!(
        engine.write(file, 3 * BLOCK, &block),
        Err(Error::QuotaExceeded)
    );
    engine.truncate(file, BLOCK).unwrap();
    assert_eq!(quota(&engine, User, 1).limits.space.deadline, 0);
    assert_eq!(engine.write(file, BLOCK, &block), Ok(block.len()));
}

#[test]
fn limits_that_are_not_enforced_only_count() {
    let engine = enforcing(Engine::new(4 * MIB));
    limit(&engine, Group, 100, |it| it.inodes.hard = 1);
    engine.create("first", &owned_by(1)).unwrap();
    assert_eq!(
        engine.create("second", &owned_by(2)),
        Err(Error::QuotaExceeded)
    );
    engine.fs.enforce_quotas(Group, false).unwrap();
    engine.create("second", &owned_by(2)).unwrap();
    assert_eq!(quota(&engine, Group, 100).inodes, 2);
}

#[test]
fn a_file_takes_its_usage_to_a_new_owner_who_has_room_for_it() {
    let engine = enforcing(Engine::new(4 * MIB));
    let file = engine.create("file", &owned_by(1)).unwrap();
    engine.write(file, 0, &[1; 2 * BLOCK as usize]).unwrap();
    limit(&engine, User, 2, |it| it.space.hard = BLOCK);
    limit(&engine, Group, 100, |it| it.space.hard = BLOCK);
    let give_to = |uid| engine.run(&Operation::Chown("file".into(), uid, 100));
    assert_eq!(give_to(2), Err(Error::QuotaExceeded));
    // The group is above its limit, and the change adds nothing to it.
    assert_eq!(give_to(3), Ok(0));
    assert_eq!(
        [1, 2, 3].map(|id| quota(&engine, User, id).space),
        [0, 0, 2 * BLOCK]
    );
    engine.assert_clean();
}

#[test]
fn a_project_is_handed_on_and_keeps_other_files_out() {
    let engine = enforcing(Engine::new(4 * MIB));
    engine.create("site", &DIRECTORY).unwrap();
    engine.create("other", &REGULAR).unwrap();
    join_project(&engine, "site", 7, true).unwrap();
    let inner = engine.create("site/inner", &DIRECTORY).unwrap();
    let file = engine.create("site/inner/file", &REGULAR).unwrap();
    assert_eq!(
        engine.fs.project(inner),
        Ok(Project {
            id: 7,
            is_inherited: true
        })
    );
    assert_eq!(
        engine.fs.project(file),
        Ok(Project {
            id: 7,
            is_inherited: false
        })
    );
    limit(&engine, QuotaKind::Project, 7, |it| it.inodes.hard = 3);
    assert_eq!(
        engine.create("site/more", &REGULAR),
        Err(Error::QuotaExceeded)
    );

    let (from, to) = ("other".to_owned(), "site/other".to_owned());
    let link = Operation::Link {
        from: from.clone(),
        to: to.clone(),
    };
    let rename = Operation::Rename {
        from,
        to,
        mode: RenameMode::Replace,
    };
    assert_eq!(
        [&link, &rename].map(|it| engine.run(it)),
        [Err(Error::OtherProject); 2]
    );
    assert_eq!(
        join_project(&engine, "other", 7, false),
        Err(Error::QuotaExceeded)
    );
    as_root(|| join_project(&engine, "other", 7, false)).unwrap();
    assert_eq!(engine.run(&rename), Ok(0));
    engine.assert_clean();
}

#[test]
fn files_in_a_project_match_the_model_with_less_room_in_their_inodes() {
    let (mut engine, mut model) = (enforcing(Engine::new(16 * MIB)), Model::default());
    let mut generator = Generator::new(3, Profile::MIXED);
    for count in 0..8000 {
        _ = model.check(&mut engine, &generator.next(&model), false);
        if count == 2000 {
            for (path, state) in model.paths() {
                let is_directory = state.kind == FileKind::Directory;
                if join_project(&engine, path, 7, is_directory) == Err(Error::Unsupported) {
                    assert!(!is_directory && state.kind != FileKind::Regular);
                }
            }
            // Files that cannot join could not be moved within the project.
            let others = model
                .paths()
                .filter(|it| engine.fs.project(engine.resolve(it.0).unwrap()).unwrap().id != 7);
            for path in Vec::from_iter(others.map(|it| it.0.clone())) {
                model
                    .check(&mut engine, &Operation::Unlink(path), false)
                    .unwrap();
            }
            engine = Engine::mount(engine.medium.clone());
            model.close_all();
            engine.assert_clean();
        }
    }
    assert_eq!(engine.snapshot().difference(&model.snapshot()), None);
    assert_eq!(quota(&engine, QuotaKind::Project, 0), Quota::default());
    engine.assert_clean();
}

#[test]
fn threads_cannot_together_pass_a_limit() {
    let engine = enforcing(Engine::new(8 * MIB));
    limit(&engine, Group, 100, |it| {
        (it.space.hard, it.inodes.hard) = (50_000, 40)
    });
    let work = |thread: u32| {
        for round in 0..3000 {
            // So many owners come and go that accounts are used again.
            let path = format!("{thread}-{}", round % 20);
            _ = engine.remove(&path);
            let written = (engine.create(&path, &owned_by(1 + (thread + round) % 500)))
                .and_then(|file| engine.write(file, 0, &[1; 2000]));
            assert!(
                matches!(written, Ok(_) | Err(Error::QuotaExceeded)),
                "{written:?}"
            );
            let used = quota(&engine, Group, 100);
            assert!(used.space <= 50_000 && used.inodes <= 40);
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|thread| _ = scope.spawn(move || work(thread))));
    engine.assert_clean();
}

#[test]
fn root_can_write_when_users_have_filled_all_but_the_reserve() {
    let mut engine = Engine::new(4 * MIB);
    let available = engine.fs.space().unwrap().available;
    engine.fs.set_root_reserve(MIB / 2).unwrap();
    let engine = Engine::mount(engine.medium);
    assert_eq!(engine.fs.space().unwrap().available, available - MIB / 2);
    let (hog, log) = (
        engine.create("hog", &REGULAR).unwrap(),
        engine.create("log", &REGULAR).unwrap(),
    );
    let bytes = pattern(1, 4 * MIB as usize);
    let written = engine.write(hog, 0, &bytes).unwrap();
    assert_eq!(
        engine.write(hog, written as u64, &bytes),
        Err(Error::NoSpace)
    );
    // Nor can empty files take the reserve.
    let failure = (0..).find_map(|index| engine.create(&format!("{index}"), &REGULAR).err());
    assert_eq!(failure, Some(Error::NoSpace));
    assert!(as_root(|| engine.write(log, 0, &bytes)).unwrap() as u64 > MIB / 2 - 8 * BLOCK);
    engine.remove("hog").unwrap();
    engine.assert_clean();
}

#[test]
fn root_does_not_expand_a_file_past_its_quota_or_into_the_reserve_for_its_owner() {
    for has_limit in [true, false] {
        let mut engine = enforcing(Engine::new(4 * MIB));
        engine.fs.set_root_reserve(MIB).unwrap();
        let file = engine.create("file", &REGULAR).unwrap();
        run_all(&engine, [Operation::Policy("file".into(), "compress=zstd")]);
        engine.write(file, 0, &[1; 8 * MIB as usize]).unwrap();
        limit(&engine, User, 0, |it| {
            it.space.hard = u64::from(has_limit) * MIB
        });
        assert!(engine.run(&Operation::Policy("file".into(), "")).is_err());
        as_root(|| Engine::mount(engine.medium.clone()).maintain());
        let engine = enforcing(Engine::mount(engine.medium));
        as_root(|| engine.fs.pack_tail(file)).unwrap();
        assert!(engine.free() > MIB - CHUNK);
    }
}

#[test]
fn mapped_tails_do_not_borrow_the_reserve_for_root() {
    let mut engine = Engine::new(4 * MIB);
    engine.fs.set_root_reserve(MIB).unwrap();
    let files =
        Vec::from_iter((0..200).map(|index| engine.create(&format!("{index}"), &REGULAR).unwrap()));
    files
        .iter()
        .for_each(|&file| _ = engine.write(file, 0, b"x").unwrap());
    let hog = engine.create("hog", &REGULAR).unwrap();
    engine.write(hog, 0, &pattern(1, 4 * MIB as usize)).unwrap();
    for file in files {
        if engine.fs.lend_block(file, FileOffset(0)) == Ok(true) {
            engine.truncate(file, BLOCK).unwrap();
        }
    }
    assert!(engine.free() >= MIB);
}

#[test]
fn a_truncation_past_inline_bytes_is_held_to_the_limit() {
    let engine = enforcing(Engine::new(4 * MIB));
    let file = engine.create("file", &owned_by(1)).unwrap();
    limit(&engine, User, 1, |it| it.space.hard = BLOCK);
    let grow = |block: u64| {
        engine.write(file, (block + 1) * BLOCK - SUB_BLOCK, &[1])?;
        engine.truncate(file, (block + 1) * BLOCK).map(drop)
    };
    assert_eq!((0..9).try_for_each(grow), Err(Error::QuotaExceeded));
    assert!(quota(&engine, User, 1).space <= BLOCK);
}

#[test]
fn a_file_that_may_no_longer_use_its_dictionary_does_not_grow_past_the_limit() {
    let (engine, bytes) = (enforcing(Engine::new(4 * MIB)), pattern(1, 50_000));
    let file = engine.create("file", &owned_by(1)).unwrap();
    (engine.fs.add_dictionary(file, &bytes, false, engine.now)).unwrap();
    engine.write(file, 0, &bytes).unwrap();
    let used = quota(&engine, User, 1).space;
    limit(&engine, User, 1, |it| it.space.hard = used);
    run_all(&engine, [Operation::Chmod("file".to_owned(), 0o664)]);
    engine.truncate(file, 49_999).unwrap();
    assert!(quota(&engine, User, 1).space <= used);
    assert!(engine.read(file, 0, 50_000).unwrap() == bytes[..49_999]);
}
