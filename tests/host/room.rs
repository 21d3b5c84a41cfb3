// SPDX-License-Identifier: GPL-2.0

//! The loop that makes room, with a stand-in for the kernel's mappings.

use crate::extents::rise;
use grainfs_engine::format::BLOCK;
use grainfs_engine::{Counter, Error, FileOffset, InodeNo, Link, Mappings, Name, Result, Unmap};
use grainfs_tests::engine::{Engine, MIB, NOW, REGULAR};
use grainfs_tests::workloads::fill::fill_one;

/// Mappings that can always be taken back, unless their pages are pinned.
struct Pages {
    are_pinned: bool,
}

impl Mappings for Pages {
    fn with_unmapped(&self, _: InodeNo, _: Unmap, change: &dyn Fn() -> Result) -> Result {
        if self.are_pinned {
            return Err(Error::Busy);
        }
        change()
    }
}

#[test]
fn a_mapped_file_goes_to_the_disk_to_make_room_for_names_unless_it_is_pinned() {
    let engine = Engine::pair(4 * MIB, 32 * MIB);
    let [file, mapped] = ["file", "mapped"].map(|name| engine.create(name, &REGULAR).unwrap());
    engine.truncate(mapped, 4 * MIB).unwrap();
    let fault = |block: &u64| {
        engine
            .fs
            .backing(mapped, FileOffset(block * BLOCK), BLOCK, true)
    };
    assert!((0..1024).take_while(|block| fault(block).is_ok()).count() < 1024);

    let link = |index: &u32, are_pinned| {
        let name = format!("{index:0200}");
        let name = Name::new(name.as_bytes()).unwrap();
        let link = Link {
            directory: InodeNo::ROOT,
            name,
            file,
        };
        engine.fs.retry_with_unmapping(&Pages { are_pinned }, || {
            engine.fs.link(link, NOW).map(drop)
        })
    };
    let refused = (0..3000)
        .find(|index| link(index, true) == Err(Error::NoSpace))
        .unwrap();
    assert!((refused..3000).all(|index| link(&index, false).is_ok()));
    engine.assert_clean();
}

#[test]
fn mapped_small_files_go_to_the_disk_in_shared_batches() {
    let engine = Engine::pair(16 * MIB, 32 * MIB);
    let map = |index: u32| {
        let file = engine.create(&index.to_string(), &REGULAR).unwrap();
        engine.write(file, 0, &[1; BLOCK as usize]).unwrap();
        engine.fs.backing(file, FileOffset(0), BLOCK, true).unwrap();
        file
    };
    let mut files: Vec<_> = (0..2000).map(map).collect();
    files.sort();
    let next = |file: &InodeNo| engine.fs.next_mapped(InodeNo(file.0 + 1));
    let listed = std::iter::successors(engine.fs.next_mapped(InodeNo::ROOT), next);
    assert_eq!(listed.collect::<Vec<_>>(), files);

    let send = || engine.fs.move_mapped_out(&Pages { are_pinned: false });
    // A batch has 256 files, and one flush is that of the label.
    assert_eq!(rise(&engine, Counter::DataFlushes, send), 9);
    assert_eq!(engine.fs.data_space().unwrap().used, 2000 * BLOCK);
    assert_eq!(engine.fs.next_mapped(InodeNo::ROOT), None);
    engine.assert_clean();
}

#[test]
fn a_call_gets_the_space_that_a_loan_ties_up() {
    let mut engine = Engine::new(4 * MIB);
    let [mapped, freed, log] = ["mapped", "freed", "log"].map(|name| {
        let file = engine.create(name, &REGULAR).unwrap();
        engine.write(file, 0, &[1; 1000]).unwrap();
        file
    });
    fill_one(&mut engine, "ballast");
    let append = || engine.write(log, engine.fs.attributes(log).unwrap().size, &[1; 128]);
    while append().is_ok() {}
    assert_eq!(engine.fs.lend_block(mapped, FileOffset(0)), Ok(true));
    engine.truncate(freed, 0).unwrap();

    let write = |are_pinned| {
        engine
            .fs
            .retry_with_unmapping(&Pages { are_pinned }, || engine.write(freed, 0, &[2; 500]))
    };
    assert_eq!([write(true), write(false)], [Err(Error::NoSpace), Ok(500)]);
    engine.assert_clean();
}

#[test]
#[allow(deprecated)]
fn a_program_that_uses_the_former_names_still_works() {
    use grainfs_engine::{ioctl, survey, Stretch, StretchKind};
    let engine = Engine::pair(4 * MIB, 8 * MIB);
    let file = engine.create("file", &REGULAR).unwrap();
    let mode = grainfs_engine::Fallocate::Allocate { keep_size: false };
    engine.fallocate(file, mode, 0, BLOCK).unwrap();
    let found = engine.fs.stretch(file, FileOffset(0)).unwrap();
    assert!(matches!(
        found,
        Some(Stretch {
            kind: StretchKind::Promised,
            ..
        })
    ));
    assert_eq!(
        engine.fs.survey(&mut survey::Cursor::default(), |_| Ok(())),
        Ok(true)
    );
    assert_eq!(
        (ioctl::MAX_PARCELS, grainfs::MAX_PARCEL_BYTES),
        (1024, 65536)
    );
}

#[test]
fn a_call_that_no_room_can_satisfy_gives_up_though_a_mapping_keeps_storing() {
    let engine = Engine::pair(4 * MIB, 8 * MIB);
    let mapped = engine.create("mapped", &REGULAR).unwrap();
    engine.truncate(mapped, BLOCK).unwrap();
    let mut attempts = 0;
    let outcome: Result = engine
        .fs
        .retry_with_unmapping(&Pages { are_pinned: false }, || {
            attempts += 1;
            assert!(attempts < 1000);
            engine
                .fs
                .backing(mapped, FileOffset(0), BLOCK, true)
                .unwrap();
            Err(Error::NoSpace)
        });
    assert!(outcome == Err(Error::NoSpace) && attempts > 100);
}
