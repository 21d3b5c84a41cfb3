// SPDX-License-Identifier: GPL-2.0

//! Images that earlier versions wrote.

use grainfs_engine::InodeNo;
use grainfs_tests::engine::{Engine, REGULAR};
use grainfs_tests::images::golden::{awaits_repair, end_repair, folder, listing, load, names};
use grainfs_tests::simulated::Simulated;

#[test]
fn each_golden_image_opens_whole_and_can_be_changed() {
    for name in names() {
        let (medium, expected) = (
            Simulated::holding(load(&name)),
            std::fs::read_to_string(folder().join(format!("{name}.txt"))).unwrap(),
        );
        let as_stored = Engine::read_only(&medium);
        if !awaits_repair(&medium) {
            as_stored.assert_clean();
        }
        end_repair(&medium);
        let mounted = Engine::mount(medium.clone());
        mounted.assert_clean();
        for engine in [as_stored, mounted] {
            let found = listing(&engine);
            assert_eq!(
                found
                    .lines()
                    .zip(expected.lines())
                    .find(|(found, expected)| found != expected),
                None,
                "{name}"
            );
            assert_eq!(found.len(), expected.len(), "{name}");
        }
        let engine = Engine::mount(medium);
        assert_eq!(
            engine.write(engine.create("new", &REGULAR).unwrap(), 0, &[1; 5000]),
            Ok(5000)
        );
        engine.compact_fully();
        engine.clear(InodeNo::ROOT).unwrap();
        engine.assert_clean();
        assert_eq!(engine.fs.space().unwrap().inodes, 1, "{name}");
    }
}
