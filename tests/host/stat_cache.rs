// SPDX-License-Identifier: GPL-2.0

//! The caller's copy of a file's block count.

use grainfs_engine::{InodeNo, StatCache};
use grainfs_tests::engine::{Engine, MIB, REGULAR};

#[test]
fn a_cached_block_count_is_right_whether_or_not_changes_are_collected() {
    for engine in [Engine::new(16 * MIB), Engine::pair(8 * MIB, 32 * MIB)] {
        let create = |index| {
            let file = engine.create(&format!("{index}"), &REGULAR).unwrap();
            (file, StatCache::default())
        };
        let check = |(file, cache): &(InodeNo, StatCache)| {
            let stored = engine.fs.attributes(*file).unwrap().allocated;
            assert_eq!(engine.fs.stat(*file, cache).unwrap().allocated(), stored);
        };
        // There are more files than inode locks, so that their changes meet.
        let mut files: Vec<_> = (0..1200).map(create).collect();
        let mut rng = fastrand::Rng::with_seed(1);
        for step in 1..=20_000 {
            let index = rng.usize(..files.len());
            let (file, offset) = (files[index].0, rng.u64(..6000));
            match rng.u8(..8) {
                0 => {
                    engine.remove(&format!("{index}")).unwrap();
                    files[index] = create(index);
                }
                1 => _ = engine.truncate(file, offset).unwrap(),
                2 => (engine.set_xattr(file, "user.a", Some(&vec![1; rng.usize(..400)]))).unwrap(),
                _ => _ = engine.write(file, offset, &[1; 300]).unwrap(),
            }
            if rng.bool() {
                engine.fs.update_cache(files[index].0, &files[index].1);
            }
            check(&files[rng.usize(..files.len())]);
            if step % 5000 == 0 {
                files.iter().for_each(check);
                engine.compact_fully();
                if engine.fs.superblock().data().is_some() {
                    engine.drain().unwrap();
                }
                files.iter().for_each(check);
            }
        }
    }
}
