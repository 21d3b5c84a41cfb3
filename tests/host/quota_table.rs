// SPDX-License-Identifier: GPL-2.0

//! The quota table: its size, power cuts while it changes, and its repair.

use fastrand::Rng;
use grainfs_engine::format::{QuotaBlock, QuotaContents, QuotaRoot, BLOCK};
use grainfs_engine::{Error, Limits, NewFile, Project, QuotaKind};
use grainfs_tests::crash::starts::filled;
use grainfs_tests::engine::{Engine, MIB, REGULAR};
use grainfs_tests::images::damage::{problems, repair};
use grainfs_tests::images::golden::list_quotas;
use grainfs_tests::images::specimen;
use grainfs_tests::simulated::platform::Steered;
use grainfs_tests::simulated::{Bytes, Effort, Simulated};
use grainfs_tools::repair::Lost;

fn create_for(engine: &Engine, uid: u32) {
    let file = engine.create(&format!("of-{uid}"), &NewFile { uid, ..REGULAR });
    engine.write(file.unwrap(), 0, &[1; 300]).unwrap();
}

fn set_limit(engine: &Engine, uid: u32) {
    let change = |limits: &mut Limits| limits.space.hard = u64::from(uid) * BLOCK;
    engine.fs.set_limits(QuotaKind::User, uid, &change).unwrap();
}

fn blocks(engine: &Engine) -> Vec<QuotaBlock> {
    let device = engine.fs.store().device();
    let root = QuotaRoot::load(device).unwrap();
    root.blocks(device).map(Result::unwrap).collect()
}

/// A filesystem with two blocks of accounts and two of limits.
fn with_many_users() -> Engine {
    let mut engine = Engine::new(4 * MIB);
    engine.fs.enable_quotas().unwrap();
    for uid in 1..=100 {
        create_for(&engine, uid);
        set_limit(&engine, uid);
    }
    assert_eq!(blocks(&engine).len(), 4);
    engine
}

#[test]
fn the_table_grows_only_with_the_owners_who_have_files_at_one_time() {
    let mut engine = Engine::new(4 * MIB);
    let fresh = engine.free();
    engine.fs.enable_quotas().unwrap();
    for uid in 1..2000 {
        create_for(&engine, uid);
        engine.remove(&format!("of-{uid}")).unwrap();
    }
    assert_eq!(blocks(&engine).len(), 1);
    engine.assert_clean();
    engine.fs.disable_quotas().unwrap();
    assert_eq!(engine.free(), fresh);
    engine.assert_clean();
}

#[test]
fn quotas_can_be_turned_on_and_a_limit_set_on_a_full_device() {
    let mut engine = Engine::mount(Simulated::holding(filled(specimen::clean(0))));
    engine.fs.enable_quotas().unwrap();
    set_limit(&engine, 1000);
    engine.assert_clean();
}

#[test]
fn a_power_cut_while_the_table_changes_leaves_the_old_state_or_the_new() {
    let mut engine = Engine::new(4 * MIB);
    (1..=90).for_each(|uid| create_for(&engine, uid));
    let project = Project {
        id: 7,
        is_inherited: false,
    };
    let changes: [&dyn Fn(&mut Engine); 5] = [
        &|it| it.fs.enable_quotas().unwrap(),
        &|it| set_limit(it, 5),
        &|it| {
            it.fs
                .set_grace(QuotaKind::Group, &|it| it.space = 9)
                .unwrap()
        },
        &|it| {
            it.fs
                .set_project(it.resolve("of-5").unwrap(), project, it.now)
                .unwrap()
        },
        &|it| it.fs.disable_quotas().unwrap(),
    ];
    engine.medium.record();
    for change in changes {
        let before = list_quotas(&engine);
        change(&mut engine);
        let ((fences, returned), after) = (engine.medium.take_moments(), list_quotas(&engine));
        let mount = |image: Bytes| Engine::mount(Simulated::holding(image));
        assert_eq!(list_quotas(&mount(returned.durable().clone())), after);
        for moment in fences {
            moment.for_each_image(Effort::Sampled(1), &mut Rng::with_seed(1), |image| {
                let mut found = mount(image);
                found.assert_clean();
                assert!([&before, &after].contains(&&list_quotas(&found)));
                found.fs.enable_quotas().unwrap();
                found.assert_clean();
            });
        }
    }
}

/// Damages the byte at `address`, repairs that, and returns the result with what was lost.
fn damage_and_repair(image: &Bytes, address: u64) -> (Engine, Vec<Lost>) {
    let mut image = image.clone();
    image.write(address, &[image.get(address, 1)[0] ^ 0x10]);
    assert_ne!(problems(&image), [""; 0], "at {address}");
    let medium = Simulated::holding(image);
    assert!(matches!(
        Engine::<Steered>::try_mount(medium.clone()),
        Err(Error::Corrupt(_))
    ));
    let losses = repair(&medium).unwrap();
    let engine = Engine::mount(medium);
    engine.assert_clean();
    (engine, losses.iter().map(|loss| loss.lost).collect())
}

#[test]
fn a_repair_counts_again_and_keeps_each_limit_that_can_be_read() {
    let engine = with_many_users();
    let (image, expected) = (engine.image(), list_quotas(&engine));
    let (repaired, losses) = damage_and_repair(&image, QuotaRoot::PLACE.start + 4);
    assert_eq!(
        (list_quotas(&repaired), losses),
        (expected.clone(), vec![Lost::Quotas])
    );
    for block in blocks(&engine) {
        let (repaired, losses) = damage_and_repair(&image, block.no.address() + 4);
        assert_eq!((list_quotas(&repaired), losses), (expected.clone(), vec![]));
        let last = block.slots(2).last().unwrap();
        for address in [last.start + 4, last.end - 4] {
            let (repaired, losses) = damage_and_repair(&image, address);
            let found = list_quotas(&repaired);
            let changed = found
                .lines()
                .zip(expected.lines())
                .filter(|it| it.0 != it.1);
            match block.contents {
                QuotaContents::Accounts => assert_eq!((changed.count(), losses), (0, vec![])),
                QuotaContents::Limits => {
                    assert_eq!((changed.count(), losses), (1, vec![Lost::Quotas]))
                }
            }
        }
    }
}

#[test]
fn a_repair_makes_new_accounts_when_a_whole_block_is_gone() {
    let engine = with_many_users();
    let (mut image, expected) = (engine.image(), list_quotas(&engine));
    // The oldest block is the last, and is a block of accounts.
    let [.., before_last, last] = blocks(&engine)[..] else {
        unreachable!()
    };
    image.write(last.no.address(), &[0xee; BLOCK as usize]);
    image.write(before_last.no.address(), b"damage");
    let medium = Simulated::holding(image);
    assert_eq!(repair(&medium).unwrap(), []);
    let repaired = Engine::mount(medium);
    repaired.assert_clean();
    assert_eq!(list_quotas(&repaired), expected);
}

#[test]
fn a_check_finds_usage_that_differs_from_a_recount() {
    let engine = with_many_users();
    let old = engine.image();
    engine
        .write(engine.resolve("of-9").unwrap(), 300, &[1; 128])
        .unwrap();
    let mut image = engine.image();
    for address in blocks(&engine).iter().map(|block| block.no.address()) {
        image.write(address, &old.get(address, BLOCK as usize));
    }
    let expected = "the count of bytes in the files of user 9, group 0 and project 0 is 384, but should be 512";
    assert_eq!(problems(&image), [expected]);
    let medium = Simulated::holding(image);
    assert_eq!(repair(&medium).unwrap(), []);
    assert_eq!(problems(&medium.bytes()), [""; 0]);
}
