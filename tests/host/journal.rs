// SPDX-License-Identifier: GPL-2.0

//! The journal's modes, what their fences cost, and a fence that fails.

use crate::corruption::flipped;
use grainfs_engine::format::{Features, Label, Stage, Superblock, BLOCK};
use grainfs_engine::journal::Device;
use grainfs_engine::platform::Medium;
use grainfs_engine::{Backing, Durability, Error, FileOffset, InodeNo, Timestamp};
use grainfs_tests::crash::Setting;
use grainfs_tests::engine::{open, Engine, MIB, NOW, REGULAR};
use grainfs_tests::images::checksums::{FIRST_LANE, LANE};
use grainfs_tests::images::damage::repair;
use grainfs_tests::images::golden::{self, listing, superblock};
use grainfs_tests::images::specimen::with_only_the_journal;
use grainfs_tests::model::operation::{pattern, Subject};
use grainfs_tests::simulated::platform::{set_cpu, Steered};
use grainfs_tests::simulated::{Bytes, Effort, Moment, Simulated};
use std::collections::HashSet;
use std::sync::Barrier;

fn engine_in(setting: Setting, bytes: u64) -> Engine {
    let engine = Engine::format(Simulated::new(bytes).of_kind(setting.memory), bytes);
    engine.fs.set_durability(setting.durability).unwrap();
    engine
}

fn setting(text: &str) -> Setting {
    text.parse().unwrap()
}

fn add(engine: &Engine, name: &str, len: usize) -> InodeNo {
    let file = engine.create(name, &REGULAR).unwrap();
    assert_eq!(engine.write(file, 0, &pattern(len as u64, len)), Ok(len));
    file
}

fn fences_of(engine: &Engine, action: impl FnOnce()) -> u64 {
    engine.medium.take_traffic();
    action();
    engine.medium.take_traffic().fences
}

/// What a power cut leaves of the recording medium of `engine`, if nothing in flight survives.
fn after_a_cut(engine: &Engine) -> Engine {
    let durable = engine.medium.take_moments().1.durable().clone();
    let recovered = Engine::mount(Simulated::holding(durable));
    recovered.assert_clean();
    recovered
}

#[test]
fn a_block_of_new_contents_takes_one_fence_and_more_take_two() {
    let engine = Engine::new(16 * MIB);
    for (len, fences) in [(1, 1), (750, 1), (4096, 1), (8192, 2), (1 << 20, 2)] {
        let file = engine.create(&format!("{len}"), &REGULAR).unwrap();
        let write = || assert_eq!(engine.write(file, 0, &vec![1; len]), Ok(len));
        assert_eq!(fences_of(&engine, write), fences, "{len}");
    }
}

#[test]
fn deferred_calls_take_no_fence_and_their_sync_at_most_two() {
    for text in ["+commit", "+pages+commit"] {
        let engine = engine_in(setting(text), 16 * MIB);
        let work = || {
            (0..300).for_each(|index| _ = add(&engine, &format!("{index}"), 1 + index * 40));
            (0..100).for_each(|index| engine.remove(&format!("{index}")).unwrap());
        };
        engine.medium.record();
        assert_eq!(fences_of(&engine, work), 0);
        assert_eq!(after_a_cut(&engine).snapshot().0.len(), 1);
        assert_eq!(fences_of(&engine, || engine.fs.sync().unwrap()), 2);
        assert_eq!(fences_of(&engine, || engine.fs.sync().unwrap()), 0);
        assert_eq!(
            after_a_cut(&engine)
                .snapshot()
                .difference(&engine.snapshot()),
            None
        );
    }
}

#[test]
fn a_small_write_with_its_sync_is_one_fence_in_every_setting() {
    for setting in Setting::ALL {
        let mut engine = engine_in(setting, 16 * MIB);
        let (log, page) = (add(&engine, "log", 100), add(&engine, "page", 8192));
        engine.fs.checkpoint().unwrap();
        for index in 1..300 {
            engine.now.0 += index as i64 % 2;
            for (file, offset) in [(log, index * 100), (page, index * 13)] {
                let write = || {
                    assert_eq!(engine.stream(file, offset, &[7; 100]), Ok(100));
                    engine.fs.sync().unwrap();
                };
                assert_eq!(
                    fences_of(&engine, write),
                    1,
                    "{setting}: {offset} of {file}"
                );
            }
        }
    }
}

#[test]
fn an_access_time_is_not_worth_a_costly_fence() {
    for text in ["+pages", "+pages+commit"] {
        let engine = engine_in(setting(text), 4 * MIB);
        let (file, later) = (add(&engine, "file", 750), Timestamp(NOW.0 + 5));
        engine.fs.sync().unwrap();
        engine.medium.record();
        let read = || {
            engine.read(file, 0, 750).unwrap();
            engine.fs.set_accessed(file, later).unwrap();
            engine.fs.sync().unwrap();
        };
        assert_eq!(fences_of(&engine, read), 0);
        assert_eq!(engine.attributes("file").accessed, later);
        engine.fs.sync_all().unwrap();
        assert_eq!(after_a_cut(&engine).attributes("file").accessed, later);
    }
}

#[test]
fn leaving_the_deferred_mode_makes_all_durable() {
    for text in ["+commit", "+pages+commit"] {
        let engine = engine_in(setting(text), 4 * MIB);
        engine.medium.record();
        for round in 0..3 {
            add(&engine, &format!("deferred-{round}"), 5000);
            engine.fs.set_durability(Durability::OnReturn).unwrap();
            add(&engine, &format!("durable-{round}"), 100);
            assert_eq!(
                after_a_cut(&engine)
                    .snapshot()
                    .difference(&engine.snapshot()),
                None
            );
            engine.fs.set_durability(Durability::Deferred).unwrap();
        }
    }
}

#[test]
fn a_full_compound_transaction_commits_by_itself_and_leaves_a_prefix() {
    let engine = engine_in(setting("+commit"), 64 * MIB);
    engine.medium.record();
    // Each inode is one of the 8,192 sub-blocks that a compound transaction can patch.
    let names: Vec<String> = (0..9000).map(|index| format!("{index:05}")).collect();
    for name in &names {
        engine.create(name, &REGULAR).unwrap();
    }
    let found: Vec<String> = after_a_cut(&engine)
        .snapshot()
        .0
        .into_keys()
        .skip(1)
        .collect();
    assert!(
        found.len() > 800 && names.starts_with(&found),
        "{}",
        found.len()
    );
}

#[test]
fn freed_space_is_not_written_over_before_its_commit_and_is_not_refused_either() {
    let engine = engine_in(setting("+commit"), 4 * MIB);
    let size = (engine.free() * 3 / 4) as usize;
    add(&engine, "old", size);
    engine.fs.sync().unwrap();
    engine.medium.record();
    engine.remove("old").unwrap();
    add(&engine, "new", size - 1);
    let (fences, returned) = engine.medium.take_moments();
    for moment in fences.iter().chain([&returned]) {
        let found = Engine::mount(Simulated::holding(moment.visible())).snapshot();
        let old = found.0.get("old").map(|(state, _)| &state.contents);
        assert!(old.is_none_or(|old| *old == pattern(size as u64, size)));
    }
}

#[test]
fn a_store_through_a_mapping_survives_the_commit_of_a_deferred_overwrite() {
    let engine = engine_in(setting("+commit"), 4 * MIB);
    let file = add(&engine, "file", 2 * BLOCK as usize);
    engine.fs.sync().unwrap();
    engine.medium.record();
    engine.write(file, 10, b"by a call").unwrap();
    let Ok(Backing::Blocks { address, .. }) = engine.fs.backing(file, FileOffset(0), BLOCK, true)
    else {
        panic!("the page is not mapped directly");
    };
    Medium::write(&engine.medium, address + 13, b"A").unwrap();
    engine.fs.note_unmapped(file);
    add(&engine, "other", 1);
    engine.fs.sync().unwrap();
    assert_eq!(
        after_a_cut(&engine).read(file, 10, 9).unwrap(),
        b"by A call"
    );
}

#[test]
fn after_a_failed_fence_nothing_claims_to_be_durable() {
    for setting in Setting::ALL {
        for good in 0..8 {
            let engine = engine_in(setting, 4 * MIB);
            engine.medium.record();
            engine.medium.fail_fences_after(good);
            let add_and_sync = |index: usize| {
                let file = engine.create(&format!("{index}"), &REGULAR)?;
                engine.write(file, 0, &pattern(1, 1 + index % 2 * 9000))?;
                engine.fs.sync()
            };
            let synced = (0..)
                .take_while(|&index| add_and_sync(index).is_ok())
                .count();
            // The host has forgotten the error by its next flush, but the bytes are still lost.
            engine.medium.fail_fences_after(u64::MAX);
            assert_eq!(engine.fs.sync(), Err(Error::ShutDown), "{setting}");
            assert_eq!(add_and_sync(100), Err(Error::ShutDown));
            let recovered = after_a_cut(&engine);
            for index in 0..synced {
                assert_eq!(
                    recovered.attributes(&format!("{index}")).size,
                    1 + index as u64 % 2 * 9000
                );
            }
        }
    }
}

#[test]
fn callers_that_wait_together_share_a_costly_fence() {
    const THREADS: usize = 8;
    const ROUNDS: u64 = 50;
    let engine = engine_in(setting("+pages+commit"), 4 * MIB);
    let files = (0..THREADS).map(|index| add(&engine, &format!("{index}"), 1));
    let (files, barrier): (Vec<InodeNo>, _) = (files.collect(), Barrier::new(THREADS));
    engine.fs.sync().unwrap();
    let append = |cpu: usize, file| {
        set_cpu(cpu);
        for at in 1..=ROUNDS {
            assert_eq!(engine.stream(file, at, b"x"), Ok(1));
            barrier.wait();
            engine.fs.sync().unwrap();
            barrier.wait();
        }
    };
    let fences = fences_of(&engine, || {
        std::thread::scope(|scope| {
            for (cpu, &file) in files.iter().enumerate() {
                scope.spawn(move || append(cpu, file));
            }
        });
    });
    assert_eq!(fences, ROUNDS);
}

/// Cuts the power at each moment of the first writable mount of the golden image `name`.
pub fn cut_conversion(name: &str) {
    let medium = Simulated::holding(golden::load(name));
    let has_redo_log =
        |medium: &Simulated| superblock(medium).features.incompat & Features::REDO_LOG != 0;
    let expected = listing(&Engine::read_only(&medium));
    assert!(!has_redo_log(&medium));
    medium.record();
    let engine: Engine = Engine::on(open(medium.clone(), true).unwrap());
    let ((fences, returned), mut seen) = (medium.take_moments(), HashSet::new());
    let mut judge = |image: Bytes| {
        if seen.insert(image.fingerprint(fences[0].durable())) {
            let again = Engine::mount(Simulated::holding(image));
            again.assert_clean();
            assert!(listing(&again) == expected && has_redo_log(&again.medium));
        }
    };
    for moment in fences.iter().chain([&returned]) {
        moment.for_each_image(
            Effort::Thorough,
            &mut fastrand::Rng::with_seed(1),
            &mut judge,
        );
    }
    // The release must refuse the filesystem before it can meet a redo record.
    assert!(has_redo_log(&Simulated::holding(
        returned.durable().clone()
    )));
    engine.create("new", &REGULAR).unwrap();
    assert!(after_a_cut(&engine).resolve("new").is_ok());
}

#[test]
fn a_cut_in_the_conversion_of_an_undo_journal_is_harmless() {
    cut_conversion("v1-crashed");
    cut_conversion("v1-lost");
}

#[test]
fn a_read_only_mount_converts_nothing() {
    let before = golden::load("v1-crashed");
    let engine: Engine = Engine::on(open(Simulated::holding(before.clone()), false).unwrap());
    engine.assert_clean();
    engine.fs.checkpoint().unwrap();
    assert!(engine.medium.bytes() == before);
}

#[test]
fn two_equal_files_that_both_lack_their_contents_do_not_pass_for_whole() {
    let engine = engine_in(setting("+commit"), 4 * MIB);
    engine.medium.record();
    add(&engine, "one", 300);
    add(&engine, "two", 300);
    engine.fs.sync().unwrap();
    let last = engine.medium.take_moments().0.pop().unwrap();
    let found = Engine::mount(Simulated::holding(with_only_the_journal(&last)));
    assert_eq!(found.snapshot().0.len(), 1);
}

#[test]
fn a_sector_that_goes_bad_under_a_deferred_overwrite_costs_only_its_file() {
    let engine = engine_in(setting("+commit"), 4 * MIB);
    let file = add(&engine, "file", BLOCK as usize);
    engine.fs.sync().unwrap();
    let extent = engine.fs.file_extent(file, FileOffset(0)).unwrap().unwrap();
    engine.write(file, 10, b"doomed").unwrap();
    engine.medium.poison(extent.address..extent.address + BLOCK);
    add(&engine, "other", 100);
    assert_eq!(engine.fs.sync(), Ok(()));
    assert_eq!(engine.read(file, 0, 100), Err(Error::Io));
}

#[test]
fn a_file_that_a_crash_has_lost_shares_its_generation_with_no_later_one() {
    let image = Engine::new(4 * MIB).image();
    let mut medium = Simulated::holding(image);
    let generations = [(); 3].map(|()| {
        let engine = Engine::mount(medium.clone());
        engine.fs.set_durability(Durability::Deferred).unwrap();
        engine.create("file", &REGULAR).unwrap();
        medium = Simulated::holding(engine.medium.bytes());
        engine.attributes("file").generation
    });
    assert_eq!(HashSet::from(generations).len(), 3);
}

#[test]
fn changing_the_mode_again_and_again_does_not_fill_the_journal() {
    let engine = Engine::new(4 * MIB);
    for durability in [Durability::Deferred, Durability::OnReturn].repeat(200) {
        engine.fs.set_durability(durability).unwrap();
    }
    add(&engine, "file", 100);
    Engine::read_only(&engine.medium).assert_clean();
}

#[test]
fn delivering_and_extending_a_message_take_one_costly_fence_each() {
    let engine = engine_in(setting("+pages+commit"), 64 * MIB);
    let (mut rng, rounds) = (fastrand::Rng::with_seed(1), 300);
    let fences = fences_of(&engine, || {
        for round in 0..rounds {
            if round >= 100 {
                engine.remove(&format!("{}", round - 100)).unwrap();
            }
            add(&engine, &format!("{round}"), rng.usize(1..32_000));
            engine.fs.sync().unwrap();
            let old = engine.attributes(&format!("{}", rng.u64(round.max(99) - 99..=round)));
            engine
                .write(old.number, old.size, &pattern(round, rng.usize(1..16_000)))
                .unwrap();
            engine.fs.sync().unwrap();
        }
    });
    assert!(fences <= 2 * rounds + rounds / 10, "{fences}");
}

#[test]
fn deleting_thousands_of_files_fits_in_one_commit() {
    let engine = engine_in(setting("+pages+commit"), 1024 * MIB);
    (0..3000).for_each(|index| _ = add(&engine, &format!("file-{index}.h"), 1 + index * 7));
    engine.fs.sync().unwrap();
    let delete = || {
        engine.clear(InodeNo::ROOT).unwrap();
        engine.fs.sync().unwrap();
    };
    assert!(fences_of(&engine, delete) <= 2);
    engine.assert_clean();
}

#[test]
fn most_small_commits_leave_the_host_only_the_journal_to_write() {
    for text in ["+pages", "+pages+commit"] {
        let engine = engine_in(setting(text), 16 * MIB);
        let files: Vec<InodeNo> = (0..200)
            .map(|it| add(&engine, &format!("{it}"), 1))
            .collect();
        engine.fs.checkpoint().unwrap();
        engine.medium.record();
        for index in 0..files.len() {
            engine.remove(&format!("{index}")).unwrap();
            engine.fs.sync().unwrap();
        }
        let lanes = u64::from(engine.fs.superblock().lanes());
        let journal = FIRST_LANE..FIRST_LANE + lanes * LANE;
        let fences = engine.medium.take_moments().0;
        let leaves_the_journal = |moment: &&Moment| {
            let lines = moment.lines_in_flight();
            lines.iter().any(|line| !journal.contains(line))
        };
        let scattered = fences.iter().filter(leaves_the_journal).count();
        assert!(
            scattered > 0 && scattered < fences.len() / 5,
            "{text}: {scattered}"
        );
    }
}

#[test]
fn a_mapping_shows_zeros_where_a_logged_patch_has_left_them() {
    let engine = engine_in(setting("+pages+commit"), 4 * MIB);
    let file = add(&engine, "file", 2 * BLOCK as usize);
    engine.fs.sync().unwrap();
    let address = engine
        .fs
        .file_extent(file, FileOffset(0))
        .unwrap()
        .unwrap()
        .address;
    let size = BLOCK + 4000;
    engine.truncate(file, size).unwrap();
    engine.fs.checkpoint().unwrap();
    let slack = address + size..address + 2 * BLOCK;
    let on_medium = || engine.medium.bytes().get(slack.start, 96);

    for writable in [false, true] {
        // This is what a block has that held metadata until a moment ago.
        Medium::write(&engine.medium, slack.start, &[7; 96]).unwrap();
        let journal = engine.fs.store().journal();
        let mut transaction = journal.begin(journal.local_lane()).unwrap();
        transaction.stage(slack.start, &[0; 96]).unwrap();
        transaction.commit_and_wait().unwrap();
        engine.fs.sync().unwrap();
        assert_eq!(on_medium(), [7; 96]);
        engine
            .fs
            .backing(file, FileOffset(BLOCK), BLOCK, writable)
            .unwrap();
        assert_eq!(on_medium(), [0; 96]);
    }
}

#[test]
fn a_new_label_is_in_place_for_those_who_do_not_replay_the_journal() {
    for setting in Setting::ALL {
        let (engine, label) = (engine_in(setting, 4 * MIB), Label::new(b"new").unwrap());
        engine.medium.record();
        engine.fs.set_label(&label).unwrap();
        let durable = Simulated::holding(engine.medium.take_moments().1.durable().clone());
        let device = Device::<Steered>::new(durable, engine.fs.superblock().clone()).unwrap();
        assert_eq!(
            Label::load(&device, Superblock::PRIMARY),
            Ok(label),
            "{setting}"
        );
    }
}

#[test]
fn a_damaged_head_does_not_cost_the_records_that_wait_for_a_checkpoint() {
    const FILES: u64 = 16;
    let engine = engine_in(setting("+pages"), 4 * MIB);
    (0..FILES).for_each(|index| _ = add(&engine, &format!("{index}"), 100));
    engine.fs.checkpoint().unwrap();
    for index in 0..FILES {
        let file = engine.resolve(&format!("{index}")).unwrap();
        engine.write(file, 100, b"more").unwrap();
    }
    let crashed = engine.medium.bytes();
    let mut repairs = 0;
    for head in (FIRST_LANE..)
        .step_by(LANE as usize)
        .take(2)
        .flat_map(|lane| (lane..lane + BLOCK).step_by(64))
    {
        let medium = Simulated::holding(flipped(&crashed, head + 20, 1));
        if Engine::<Steered>::try_mount(Simulated::holding(medium.bytes())).is_ok() {
            continue;
        }
        repairs += 1;
        repair(&medium).unwrap();
        let found = Engine::mount(medium).snapshot().0;
        let whole = found
            .values()
            .filter(|(state, _)| state.contents.ends_with(b"more"));
        assert!(whole.count() as u64 >= FILES - 1, "the head at {head}");
    }
    assert!(repairs > FILES, "{repairs}");
}

#[test]
fn a_large_overwrite_takes_no_more_fences_for_being_deferred() {
    let mut engine = engine_in(setting("+pages+commit"), 4 * MIB);
    let file = add(&engine, "file", 1 << 20);
    engine.fs.checkpoint().unwrap();
    engine.medium.take_traffic();
    for index in 0..32 {
        engine.now.0 += 1;
        assert_eq!(engine.write(file, index << 15, &[1; 1 << 15]), Ok(1 << 15));
    }
    engine.fs.sync().unwrap();
    assert_eq!(engine.medium.take_traffic().fences, 32);
}
