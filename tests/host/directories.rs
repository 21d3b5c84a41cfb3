// SPDX-License-Identifier: GPL-2.0

//! Directories in all their forms.

use grainfs_engine::space_map::Purpose;
use grainfs_engine::{Destination, Error, InodeNo, Link};
use grainfs_tests::engine::{name, Engine, DIRECTORY, MIB, NOW, REGULAR};
use grainfs_tests::simulated::platform::set_cpu;
use std::collections::BTreeSet;

/// Makes `directory` with `count` files.
fn populate(engine: &Engine, directory: &str, count: usize) -> InodeNo {
    let directory = engine.create(directory, &DIRECTORY).unwrap();
    (0..count).for_each(|index| {
        _ = engine
            .fs
            .create(directory, name(&format!("f{index:07}")), &REGULAR, NOW)
            .unwrap()
    });
    directory
}

#[test]
fn a_directory_of_three_entries_takes_one_sub_block() {
    let engine = Engine::new(4 * MIB);
    populate(&engine, "three", 3);
    assert_eq!(engine.attributes("three").allocated, 128);
}

#[test]
fn a_directory_shrinks_as_its_entries_go() {
    let engine = Engine::new(16 * MIB);
    populate(&engine, "d", 20_000);
    let full = engine.attributes("d").allocated;
    (200..20_000).for_each(|index| engine.remove(&format!("d/f{index:07}")).unwrap());
    assert!(engine.attributes("d").allocated < full / 30);
    (0..200).for_each(|index| engine.remove(&format!("d/f{index:07}")).unwrap());
    assert_eq!(
        (
            engine.attributes("d").allocated,
            engine.attributes("d").size
        ),
        (0, 0)
    );
}

#[test]
fn a_listing_shows_each_lasting_entry_once_while_the_directory_changes_form() {
    for (lasting, step) in [(2, 1), (40, 3), (900, 17)] {
        let engine = Engine::new(16 * MIB);
        let directory = populate(&engine, "d", lasting);
        let (mut position, mut seen, mut round) = (0, Vec::new(), 0);
        loop {
            let mut left = step;
            let ended = engine.fs.read_directory(directory, position, |entry| {
                position = entry.position + 1;
                seen.extend(
                    String::from_utf8(entry.name.as_bytes().to_vec())
                        .ok()
                        .filter(|name| name.starts_with('f')),
                );
                left -= usize::from(entry.name.as_bytes()[0] == b'f');
                left > 0
            });
            if ended.unwrap() {
                break;
            }
            for path in (0..1500).map(|index| format!("d/passing{index}")) {
                if round % 2 == 0 {
                    engine.create(&path, &REGULAR).map(drop)
                } else {
                    engine.remove(&path)
                }
                .unwrap();
            }
            round += 1;
        }
        assert_eq!(
            (seen.len(), seen.iter().collect::<BTreeSet<_>>().len()),
            (lasting, lasting)
        );
    }
}

#[test]
fn a_lookup_among_a_million_reads_at_most_twice_what_one_among_a_thousand_does() {
    let engine = Engine::new(192 * MIB);
    let directories = [("small", 1000), ("large", 1_000_000)]
        .map(|(path, count)| (populate(&engine, path, count), count));
    let [small, large] = directories.map(|(directory, count)| {
        (0..count)
            .step_by(count / 100)
            .fold((0, 0), |(reads, bytes), index| {
                // Each starts with nothing cached but the directory's inode, which a path walk has
                // read.
                let engine = Engine::mount(engine.medium.clone());
                engine.fs.attributes(directory).unwrap();
                engine.medium.take_traffic();
                engine
                    .fs
                    .lookup(directory, name(&format!("f{index:07}")))
                    .unwrap();
                let traffic = engine.medium.take_traffic();
                (reads + traffic.reads, bytes + traffic.bytes_read)
            })
    });
    println!("{small:?} {large:?}");
    assert!(
        large.0 <= 2 * small.0 && large.1 <= 2 * small.1,
        "{small:?} {large:?}"
    );
    assert_eq!(engine.list(directories[1].0).unwrap().len(), 1_000_000);
    engine.assert_clean();
}

#[test]
fn a_removed_directory_takes_no_new_name() {
    let engine = Engine::new(4 * MIB);
    let (directory, file) = (
        populate(&engine, "d", 0),
        engine.create("file", &REGULAR).unwrap(),
    );
    engine
        .fs
        .remove_directory(engine.link("d").unwrap(), NOW)
        .unwrap();
    assert_eq!(
        engine.fs.create(directory, name("x"), &REGULAR, NOW).err(),
        Some(Error::NotFound)
    );
    assert_eq!(
        engine
            .fs
            .link(
                Link {
                    directory,
                    name: name("x"),
                    file
                },
                NOW
            )
            .err(),
        Some(Error::NotFound)
    );
    engine.assert_clean();
}

#[test]
fn a_directory_has_more_subdirectories_than_a_file_has_links() {
    let engine = Engine::new(16 * MIB);
    (0..66_000).for_each(|index| _ = engine.create(&index.to_string(), &DIRECTORY).unwrap());
    assert_eq!(engine.attributes("").links, 66_002);
}

#[test]
fn a_creation_reuses_the_leaf_of_its_lookup_only_if_the_directory_is_unchanged() {
    let engine = Engine::new(4 * MIB);
    let (directory, other) = (populate(&engine, "d", 6), populate(&engine, "other", 6));
    let make = |directory, text: &str| engine.fs.create(directory, name(text), &REGULAR, NOW);
    let elsewhere = |change: &dyn Fn()| {
        set_cpu(1);
        change();
        set_cpu(0);
    };
    let between: [(&dyn Fn(), bool); 5] = [
        (&|| (), true),
        (
            &|| elsewhere(&|| _ = make(directory, "rival").unwrap()),
            false,
        ),
        (&|| elsewhere(&|| engine.remove("d/rival").unwrap()), false),
        (&|| _ = make(other, "rival").unwrap(), false),
        (
            &|| _ = engine.fs.lookup_for_creation(other, name("absent")),
            false,
        ),
    ];
    for (index, (change, reused)) in between.into_iter().enumerate() {
        let new = index.to_string();
        let missing = engine.fs.lookup_for_creation(directory, name(&new));
        assert_eq!(missing.err(), Some(Error::NotFound));
        change();
        let pieces = engine.pieces(Some(directory));
        let leaf = pieces
            .iter()
            .find(|it| it.purpose() == Some(Purpose::Directory))
            .unwrap();
        let reads = engine
            .medium
            .reads_of(|| _ = make(directory, &new).unwrap());
        assert_eq!(
            reads.contains(&(leaf.address, leaf.bytes as usize)),
            !reused,
            "{index}"
        );
        engine.assert_clean();
    }
    assert_eq!(engine.list(directory).unwrap().len(), 6 + between.len());
}

#[test]
fn a_rename_of_a_name_that_has_gone_to_itself_changes_no_other_file() {
    let engine = Engine::new(4 * MIB);
    for index in 0..300 {
        engine.create(&format!("{index:_>100}"), &REGULAR).unwrap();
    }
    engine.create("outer", &DIRECTORY).unwrap();
    let file = engine.create("outer/inner", &DIRECTORY).unwrap();
    // The name has stood for an earlier file with that number.
    let (directory, gone) = (InodeNo::ROOT, name("gone"));
    let source = Link {
        directory,
        name: gone,
        file,
    };
    let outcome = (engine.fs).rename(source, Destination::Vacant(directory, gone), engine.now);
    assert_eq!(outcome.err(), Some(Error::NotFound));
    engine.assert_clean();
}
