// SPDX-License-Identifier: GPL-2.0

//! The [specimens](super::specimen) with inline bytes, levels and dictionaries.

use super::specimen::{add_kinds, fill, run};
use crate::engine::{Engine, DIRECTORY, MIB, REGULAR};
use crate::model::operation::{dictionary, Operation, TEXT};
use crate::simulated::platform::set_cpu;
use crate::simulated::{Bytes, Simulated};
use grainfs_engine::format::{BLOCK, CHUNK};
use grainfs_engine::{InodeNo, Project};

/// A filesystem with each kind of inline bytes under each policy, also beside extra fields.
pub fn inline_bytes() -> Bytes {
    set_cpu(0);
    let engine = Engine::new(4 * MIB);
    add_inline_bytes(&engine);
    engine.assert_clean();
    engine.image()
}

fn add_inline_bytes(engine: &Engine) {
    let policies = [
        "",
        "protect=checksum",
        "protect=parity",
        "compress=lz4",
        "compress=zstd",
    ];
    for (index, policy) in policies.into_iter().enumerate() {
        let directory = format!("inline-{index}");
        engine.create(&directory, &DIRECTORY).unwrap();
        run(engine, Operation::Policy(directory.clone(), policy));
        for len in [1, 48, 128 + 24, BLOCK + 5, 3 * BLOCK + 256 + 12] {
            let path = format!("{directory}/{len}");
            run(engine, Operation::Put(path.clone(), len, len as usize));
            assert!(!engine
                .inode(engine.resolve(&path).unwrap())
                .file_end()
                .is_empty());
        }
    }
    for directory in ["inline-3", "inline-4"] {
        add_frame_end(engine, &format!("{directory}/frame"));
    }
    fill(engine, "after-hole", 10 * BLOCK + 256, 20);
    fill(engine, "in-project", 0, 40);
    let (file, project) = (
        engine.resolve("in-project").unwrap(),
        Project {
            id: 5,
            is_inherited: false,
        },
    );
    engine.fs.set_project(file, project, engine.now).unwrap();
    assert_eq!(engine.inode(file).file_end().len(), 40);
}

/// Makes a file at `path`, in a directory that compresses, whose frame ends in its inode.
pub fn add_frame_end(engine: &Engine, path: &str) {
    let has_frame_end = |len| {
        _ = engine.remove(path);
        run(engine, Operation::Put(path.to_owned(), TEXT, len));
        !engine
            .inode(engine.resolve(path).unwrap())
            .frame_end()
            .is_empty()
    };
    assert!((1000..4000).step_by(50).any(has_frame_end));
}

/// A filesystem with levels, a public dictionary of two chunks, a private one, and one that has
/// lost its last user and has not been freed.
pub fn dictionaries() -> Bytes {
    set_cpu(0);
    let engine = Engine::new(4 * MIB);
    add_dictionaries(&engine, CHUNK as usize);
    engine.create("last", &REGULAR).unwrap();
    run(
        &engine,
        Operation::Policy("last".to_owned(), "compress=zstd"),
    );
    run(&engine, Operation::Train("last".to_owned(), 3));
    engine.assert_clean();
    engine.medium.record();
    engine.remove("last").unwrap();
    let is_unused = |image: &Bytes| {
        let filesystem = Engine::peek(&Simulated::holding(image.clone()));
        let is_unused = |&it: &InodeNo| filesystem.dictionary_info(it).is_ok();
        filesystem.orphans().unwrap().iter().any(is_unused)
    };
    let moments = engine.medium.take_moments().0;
    let mut images = moments.iter().map(|it| Simulated::restarted(it).bytes());
    images.find(is_unused).unwrap()
}

fn add_dictionaries(engine: &Engine, padding: usize) {
    let policies = ["compress=zstd:19", "protect=parity,compress=zstd"];
    for (is_public, policy) in [true, false].into_iter().zip(policies) {
        let path = format!("trained-{is_public}");
        let directory = engine.create(&path, &DIRECTORY).unwrap();
        run(engine, Operation::Policy(path.clone(), policy));
        let bytes = [vec![b'.'; padding * usize::from(is_public)], dictionary(1)].concat();
        (engine
            .fs
            .add_dictionary(directory, &bytes, is_public, engine.now))
        .unwrap();
        engine.create(&format!("{path}/below"), &DIRECTORY).unwrap();
        for len in [0, 30, 700, 60_000] {
            run(
                engine,
                Operation::Put(format!("{path}/below/{len}"), TEXT + 50, len),
            );
        }
        add_frame_end(engine, &format!("{path}/frame"));
        fill(engine, &format!("{path}/long"), 0, CHUNK + 1000);
    }
}

/// A filesystem with the files of [`inline_bytes`] and with dictionaries, among others.
pub fn mixed() -> Bytes {
    set_cpu(0);
    let engine = Engine::new(4 * MIB);
    fill(&engine, "size-750", 0, 750);
    add_kinds(&engine);
    add_inline_bytes(&engine);
    add_dictionaries(&engine, 0);
    engine.image()
}
