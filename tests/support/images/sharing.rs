// SPDX-License-Identifier: GPL-2.0

//! The [specimens](super::specimen) with shared contents.

use super::dense::add_frame_end;
use super::specimen::{add_kinds, fill, run};
use crate::engine::{Engine, DIRECTORY, MIB, REGULAR};
use crate::model::operation::{Operation, TEXT};
use crate::simulated::platform::set_cpu;
use crate::simulated::Bytes;
use grainfs_engine::format::{BLOCK, CHUNK};
use grainfs_engine::InodeNo;

/// Adds files of each layout that share all their contents, and some that share parts.
fn add_clones(engine: &Engine, longest: u64) {
    let policies = ["", "protect=parity", "compress=lz4", "compress=zstd"];
    for (index, policy) in policies.into_iter().enumerate() {
        let directory = format!("shared-{index}");
        engine.create(&directory, &DIRECTORY).unwrap();
        run(engine, Operation::Policy(directory.clone(), policy));
        run(engine, Operation::Train(directory.clone(), 1));
        run(
            engine,
            Operation::Put(format!("{directory}/text"), TEXT + 50, 700),
        );
        fill(
            engine,
            &format!("{directory}/inline-end"),
            0,
            BLOCK + 128 + 5,
        );
        fill(engine, &format!("{directory}/long"), 0, longest);
        if policy.starts_with("compress") {
            add_frame_end(engine, &format!("{directory}/frame"));
        }
        engine
            .snapshot_tree(&directory, &format!("copy-{index}"))
            .unwrap();
        let long = engine.resolve(&format!("copy-{index}/long")).unwrap();
        engine.write(long, BLOCK + 7, b"changed").unwrap();
    }
    let source = engine.resolve("shared-0/long").unwrap();
    let repeated = engine.create("repeated", &REGULAR).unwrap();
    for to in [0, BLOCK, 5 * BLOCK] {
        engine
            .reflink((source, 2 * BLOCK), (repeated, to), BLOCK)
            .unwrap();
    }
}

/// A filesystem with shared contents on both of its devices, and a snapshot that has no name.
pub fn sharing() -> Bytes {
    set_cpu(0);
    let engine = Engine::pair(4 * MIB, 4 * MIB);
    add_clones(&engine, CHUNK + 2 * BLOCK);
    for path in ["shared-0/inline-end", "shared-2/text"] {
        engine.fs.move_out(engine.resolve(path).unwrap()).unwrap();
    }
    let source: InodeNo = engine.resolve("shared-1").unwrap();
    let unnamed = engine
        .fs
        .snapshot(source, &|_, change| change(), engine.now);
    unnamed.unwrap().outcome.unwrap();
    engine.assert_clean();
    engine.image()
}

/// A filesystem with shared contents among other files.
pub fn mixed() -> Bytes {
    set_cpu(0);
    let engine = Engine::new(4 * MIB);
    fill(&engine, "size-750", 0, 750);
    add_kinds(&engine);
    add_clones(&engine, 4 * BLOCK);
    engine.image()
}
