// SPDX-License-Identifier: GPL-2.0

//! A repair keeps all that the damage has not hit, and can be interrupted.

use crate::corruption::{flipped, slot_of};
use fastrand::Rng;
use grainfs_engine::format::{BlockNo, Inode, InodeSlot, Stage, Superblock, View, Volume};
use grainfs_engine::format::{Blocks, Body, Extent, Extents, Grain, Root};
use grainfs_engine::space_map::{Piece, Purpose};
use grainfs_engine::{
    Attributes, Error, FileKind, FileOffset, Filesystem, InodeNo, Refusal, Result,
};
use grainfs_tests::engine::{Engine, MIB, NOW, REGULAR};
use grainfs_tests::images::damage::{problems, repair, Victim, VICTIMS};
use grainfs_tests::model::operation::{split, Operation, RenameMode, Subject};
use grainfs_tests::model::snapshot::{Snapshot, State};
use grainfs_tests::simulated::platform::{set_cpu, Steered};
use grainfs_tests::simulated::{Bytes, Effort, Simulated};
use grainfs_tools::repair::{Loss, Lost};
use grainfs_tools::usage::{is_local, is_reference};
use std::collections::BTreeMap;
use std::ops::Range;

/// One file of a sound image.
struct Known {
    attributes: Attributes,
    state: State,
    paths: Vec<String>,
    /// Its inode and its grains, and those of its holders and its dictionary, each with whether it
    /// is file data.
    ranges: Vec<(Range<u64>, bool)>,
}

fn peek(image: &Bytes) -> Engine {
    Engine::read_only(&Simulated::holding(image.clone()))
}

fn files_of(image: &Bytes) -> BTreeMap<InodeNo, Known> {
    let (engine, mut files) = (peek(image), BTreeMap::new());
    for (path, (state, _)) in engine.snapshot().0 {
        let attributes = engine.attributes(&path);
        let known = files.entry(attributes.number).or_insert_with(|| {
            let (number, mut ranges) = (attributes.number, Vec::new());
            let pieces = engine.pieces(Some(number));
            let holders = pieces
                .iter()
                .filter(|it| is_reference(it))
                .map(|it| InodeNo(it.address));
            for file in holders
                .chain(engine.fs.dictionary_of(number).unwrap())
                .chain([number])
            {
                let is_data = |piece: &Piece| {
                    piece.purpose() == Some(Purpose::Data) && attributes.kind == FileKind::Regular
                };
                let grains = engine.pieces(Some(file)).into_iter().filter(is_local);
                ranges.extend(
                    grains.map(|it| (it.address..it.address + u64::from(it.bytes), is_data(&it))),
                );
                let slot = slot_of(&engine, file);
                ranges.push((slot..slot + 128, false));
            }
            Known {
                attributes,
                state,
                paths: Vec::new(),
                ranges,
            }
        });
        known.paths.push(path);
    }
    files
}

/// Repairs `image`, which must then be clean.
fn repaired(image: Bytes) -> (Bytes, Vec<Loss>) {
    let medium = Simulated::holding(image);
    let losses = repair(&medium).unwrap();
    assert_eq!(problems(&medium.bytes()), [""; 0]);
    (medium.bytes(), losses)
}

/// Fails unless each file of `before` is in `image` as far as the `hits` allow.
fn assert_kept(
    before: &BTreeMap<InodeNo, Known>,
    hits: &[Range<u64>],
    image: &Bytes,
    losses: &[Loss],
) {
    let is_hit = |file: &Known, in_data: bool| {
        let mut ranges = file
            .ranges
            .iter()
            .filter(|(_, is_data)| *is_data == in_data);
        ranges.any(|(range, _)| {
            hits.iter()
                .any(|hit| hit.start < range.end && range.start < hit.end)
        })
    };
    let by_path: BTreeMap<&str, &Known> = before
        .values()
        .flat_map(|file| file.paths.iter().map(move |path| (path.as_str(), file)))
        .collect();
    let is_cut_off = |path: &str| {
        let mut above = std::iter::successors(Some(split(path).0), |path| {
            (!path.is_empty()).then(|| split(path).0)
        });
        above.any(|directory| {
            let directory = by_path[directory];
            is_hit(directory, false)
                && losses
                    .iter()
                    .any(|loss| loss.inode == directory.attributes.number)
        })
    };
    let after = files_of(image);
    for (number, old) in before {
        let (new, is_named) = (
            // The number of a file that has left no trace can go to lost+found.
            after.get(number).filter(|new| new.paths != ["lost+found"]),
            losses.iter().any(|loss| {
                loss.inode == *number
                    && !matches!(loss.lost, Lost::Name | Lost::Checksums | Lost::Quotas)
            }),
        );
        // A directory's size and counts follow its entries, and the label has a spare.
        let is_same = |new: &Known| {
            let (size, links, allocated) = (
                new.attributes.size,
                new.attributes.links,
                new.attributes.allocated,
            );
            Attributes {
                size,
                links,
                allocated,
                ..old.attributes
            } == new.attributes
                && old.state.xattrs == new.state.xattrs
                && (old.state.contents == new.state.contents || *number == InodeNo::ROOT)
        };
        let Some(new) = new.filter(|new| is_same(new)) else {
            assert!(
                is_hit(old, false) || is_hit(old, true),
                "{:?} has changed",
                old.paths
            );
            // File data has no checksum, so damage to it goes unseen. And if a file's name has gone
            // with its inode, only its directory may be left to name.
            let unseen = new.map_or(old.paths.iter().all(|path| is_cut_off(path)), |_| {
                is_hit(old, true)
            });
            assert!(is_named || unseen, "{:?} is not named", old.paths);
            continue;
        };
        assert!(
            !is_named || is_hit(old, false),
            "{:?} is named for nothing",
            old.paths
        );
        for path in old.paths.iter().filter(|path| !new.paths.contains(path)) {
            assert!(is_cut_off(path), "{path} has gone");
        }
        assert!(
            new.paths
                .iter()
                .all(|path| old.paths.contains(path) || path.starts_with("lost+found/#")),
            "{:?}",
            new.paths
        );
    }
}

/// Repairs `count` damaged copies of the victims with these `indexes`. Returns the kinds of loss.
fn repair_damaged(indexes: &[usize], count: u32) -> BTreeMap<Lost, u32> {
    let with_files = |&index: &usize| (&VICTIMS[index], files_of(&VICTIMS[index].bytes));
    let victims = Vec::from_iter(indexes.iter().map(with_files));
    let (mut images, mut kinds) = (0, BTreeMap::<Lost, u32>::new());
    for seed in 0.. {
        let (victim, files) = &victims[seed % victims.len()];
        let (image, hits) = victim.damaged(&mut Rng::with_seed(seed as u64));
        if problems(&image).is_empty() {
            continue;
        }
        let run = || {
            let (image, losses) = repaired(image);
            assert_kept(files, &hits, &image, &losses);
            losses
        };
        let losses =
            std::panic::catch_unwind(run).unwrap_or_else(|_| panic!("seed {seed}: {hits:?}"));
        losses
            .iter()
            .for_each(|loss| *kinds.entry(loss.lost).or_default() += 1);
        images += 1;
        if images == count {
            break;
        }
    }
    println!("{kinds:?}");
    kinds
}

#[test]
fn a_thousand_damaged_images_are_clean_after_one_repair_and_lose_only_what_was_hit() {
    // After a crash, a live log is a part of the files that it covers. The fuzzer has those images.
    let kinds = repair_damaged(&[0, 0, 2, 3, 4, 5, 7], 1000);
    assert_eq!(kinds.len(), 7, "some kind of loss never came up");
}

#[test]
fn so_are_damaged_images_with_quotas_and_projects() {
    assert!(repair_damaged(&[8], 200).contains_key(&Lost::Quotas));
}

#[test]
fn so_are_damaged_images_with_shared_contents() {
    assert!(repair_damaged(&[10], 300).contains_key(&Lost::Contents));
}

fn snapshot(image: &Bytes) -> Snapshot {
    Engine::mount(Simulated::holding(image.clone())).snapshot()
}

#[test]
fn a_repair_that_is_cut_at_any_fence_and_run_again_ends_the_same() {
    let mut cuts = 0;
    for seed in 0..36 {
        let mut rng = Rng::with_seed(seed);
        let medium = Simulated::holding(
            VICTIMS[[0, 4, 1, 5, 7, 3, 8, 9][seed as usize % 8]]
                .damaged(&mut rng)
                .0,
        );
        medium.record();
        repair(&medium).unwrap();
        let (expected, (fences, returned)) = (snapshot(&medium.bytes()), medium.take_moments());
        assert_eq!(problems(returned.durable()), [""; 0]);
        for (fence, moment) in fences.iter().enumerate() {
            moment.for_each_image(Effort::Sampled(1), &mut rng, |image| {
                assert_eq!(
                    snapshot(&repaired(image).0).difference(&expected),
                    None,
                    "seed {seed}, fence {fence}"
                );
                cuts += 1;
            });
        }
    }
    assert!(cuts > 500);
}

#[test]
fn a_half_repaired_filesystem_opens_only_for_reading() {
    let image = grainfs_tests::images::specimen::half_repaired();
    let open =
        |writable| Filesystem::<Steered>::open(Simulated::holding(image.clone()), writable).err();
    assert_eq!(
        [open(true), open(false)],
        [Some(Error::Refused(Refusal::UnfinishedRepair)), None]
    );
    assert_eq!(problems(&image), ["a repair was interrupted"]);
}

/// Repairs `victim` with the given bytes flipped, and fails unless nothing at all is lost.
fn assert_lossless(victim: &Victim, addresses: impl IntoIterator<Item = u64>) {
    let image = addresses
        .into_iter()
        .fold(victim.bytes.clone(), |image, address| {
            flipped(&image, address, 0x10)
        });
    assert_ne!(problems(&image), [""; 0]);
    let (image, losses) = repaired(image);
    assert_eq!(losses, []);
    assert_eq!(snapshot(&image).difference(&snapshot(&victim.bytes)), None);
}

#[test]
fn either_superblock_is_restored_from_the_other() {
    for block in [Superblock::PRIMARY, Superblock::SPARE] {
        // The magic, the version, the UUID and the label.
        for offset in [0, 8, 40, 520] {
            assert_lossless(&VICTIMS[0], [block.address() + offset]);
        }
    }
}

#[test]
fn nothing_is_lost_with_all_heads_bitmaps_and_tables() {
    for victim in [&VICTIMS[2], &VICTIMS[3]] {
        let mut pieces = peek(&victim.bytes).pieces(None);
        pieces.retain(|piece| matches!(piece.purpose(), Some(Purpose::Tables | Purpose::Journal)));
        let lines =
            |piece: Piece| (piece.address..piece.address + u64::from(piece.bytes)).step_by(64);
        let derived = pieces.into_iter().flat_map(lines);
        assert_lossless(victim, derived.filter(|&address| address >= 4096));
    }
}

#[test]
fn the_leaves_below_a_damaged_index_are_found_again() {
    let engine = peek(&VICTIMS[2].bytes);
    for path in ["sparse", "wide", "extra", "runs"] {
        let is_index = |piece: &Piece| {
            matches!(
                piece.purpose(),
                Some(Purpose::FileMap | Purpose::Directory | Purpose::Xattrs)
            ) && VICTIMS[2].bytes.get(piece.address + 9, 1)[0] & 0xf > 0
        };
        let nodes = engine
            .pieces(Some(engine.resolve(path).unwrap()))
            .into_iter()
            .filter(is_index);
        assert_lossless(&VICTIMS[2], nodes.map(|piece| piece.address).take(1));
    }
}

#[test]
fn each_loss_is_named_by_its_path() {
    let engine = peek(&VICTIMS[0].bytes);
    let [file, inner, wide] =
        ["size-1", "outer/inner", "wide"].map(|path| engine.resolve(path).unwrap());
    let image = [file, inner, wide]
        .into_iter()
        .fold(VICTIMS[0].bytes.clone(), |image, file| {
            flipped(&image, slot_of(&engine, file), 1)
        });
    let (image, losses) = repaired(image);
    let child = engine.resolve("outer/inner/file").unwrap();
    let mut expected = [
        (file, format!("/size-1 (inode {file}) is lost")),
        (inner, format!("/outer/inner (inode {inner}) is lost")),
        (
            wide,
            format!("/wide (inode {wide}) has lost its owner, mode and extended attributes"),
        ),
        (
            child,
            format!("/lost+found/#{child} (inode {child}) has lost its name"),
        ),
    ];
    expected.sort();
    assert_eq!(
        losses.iter().map(Loss::to_string).collect::<Vec<_>>(),
        expected.map(|(_, line)| line)
    );
    let after = peek(&image);
    assert_eq!(
        (
            after.list(wide).unwrap().len(),
            after.attributes("lost+found").permissions
        ),
        (24, 0o700)
    );
}

/// Keeps what is saved through it.
struct Capture<'a>(&'a Volume, Vec<u8>);

impl View for Capture<'_> {
    fn volume(&self) -> &Volume {
        self.0
    }

    fn read(&self, _: u64, _: &mut [u8]) -> Result {
        Err(Error::Io)
    }
}

impl Stage for Capture<'_> {
    fn stage(&mut self, _: u64, bytes: &[u8]) -> Result {
        self.1 = bytes.to_vec();
        Ok(())
    }
}

/// Writes a file at `path` with the image of a set-user-ID inode, which `forge` may change further.
fn plant(engine: &Engine, path: &str, forge: impl FnOnce(&mut Inode)) {
    let file = engine.create(path, &REGULAR).unwrap();
    engine.write(file, 0, &[0; 4096]).unwrap();
    let block = BlockNo(
        (engine
            .fs
            .file_extent(file, FileOffset(0))
            .unwrap()
            .unwrap()
            .address
            / 4096) as u32,
    );
    let mut forged = Inode {
        permissions: 0o4755,
        ..REGULAR.inode(InodeNo(file.0 + 10), 0, InodeNo::ROOT, NOW)
    };
    forge(&mut forged);
    let mut capture = Capture(engine.fs.store().device().volume(), Vec::new());
    forged
        .save(&mut capture, InodeSlot(block.sub_block(0)))
        .unwrap();
    engine.write(file, 0, &capture.1).unwrap();
}

/// The address of the only node of the inode translation table.
fn table_node(engine: &Engine) -> u64 {
    let is_node = |piece: &Piece| piece.purpose() == Some(Purpose::Tables) && piece.bytes == 128;
    engine
        .pieces(None)
        .into_iter()
        .find(is_node)
        .unwrap()
        .address
}

#[test]
fn the_image_of_an_inode_in_a_users_file_is_not_taken_for_one() {
    set_cpu(0);
    let engine = Engine::new(4 * MIB);
    ["kept", "deleted"]
        .into_iter()
        .for_each(|path| plant(&engine, path, |_| {}));
    engine.remove("deleted").unwrap();
    assert_lossless(&Victim::new(engine.image()), [table_node(&engine)]);
}

#[test]
fn an_image_that_claims_the_real_inode_block_gains_no_privilege() {
    set_cpu(0);
    let engine = Engine::new(4 * MIB);
    let grain = Grain::Blocks(Blocks::one(BlockNo(
        (slot_of(&engine, InodeNo::ROOT) / 4096) as u32,
    )));
    let extent = Extent {
        offset: FileOffset(0),
        grain,
        unwritten: false,
    };
    plant(&engine, "file", |forged| {
        forged.body = Body::Regular(Root::new::<Extents>(0, &extent.encode()).unwrap())
    });
    let (image, losses) = repaired(flipped(&engine.image(), table_node(&engine), 1));
    assert!(snapshot(&image)
        .0
        .values()
        .all(|(state, _)| state.permissions & !0o700 == 0));
    assert!(losses.iter().any(|loss| loss.lost == Lost::Attributes));
}

#[test]
fn inodes_that_the_table_has_in_each_others_places_are_found() {
    let (victim, mut moved) = (&VICTIMS[0], 0);
    let is_leaf =
        |&&(start, len): &&(u64, usize)| len >= 54 && victim.bytes.get(start + 9, 1) == [0x30];
    for &(start, len) in victim.checksums.metadata.iter().filter(is_leaf) {
        let (mut image, mut item) = (victim.bytes.clone(), start + 12);
        while item < start + len as u64 {
            let count: u32 = image
                .get(item + 28, 4)
                .iter()
                .map(|byte| byte.count_ones())
                .sum();
            if count >= 2 {
                let places = image.get(item + 32, 10);
                image.write(item + 32, &[&places[5..], &places[..5]].concat());
                moved += 1;
            }
            item += 32 + 5 * u64::from(count);
        }
        victim.checksums.restore(&mut image);
        let (image, losses) = repaired(image);
        assert_eq!(
            (
                losses,
                snapshot(&image).difference(&snapshot(&victim.bytes))
            ),
            (Vec::new(), None)
        );
    }
    assert!(moved > 0);
}

#[test]
fn a_directory_that_has_lost_its_inode_and_its_name_keeps_its_entries() {
    let engine = Engine::mount(Simulated::holding(VICTIMS[0].bytes.clone()));
    let (from, to) = ("wide".to_owned(), "empty/wide".to_owned());
    engine
        .run(&Operation::Rename {
            from,
            to,
            mode: RenameMode::Replace,
        })
        .unwrap();
    let [parent, wide] = ["empty", "empty/wide"].map(|path| engine.resolve(path).unwrap());
    let image = [parent, wide]
        .into_iter()
        .fold(engine.image(), |image, file| {
            flipped(&image, slot_of(&engine, file), 1)
        });
    let after = peek(&repaired(image).0);
    assert_eq!(
        after.list(after.resolve(&format!("lost+found/#{wide}")).unwrap()),
        engine.list(wide)
    );
}

#[test]
fn a_medium_that_cannot_be_read_is_not_written() {
    let (engine, medium) = (
        peek(&VICTIMS[0].bytes),
        Simulated::holding(VICTIMS[0].bytes.clone()),
    );
    let slot = slot_of(&engine, engine.resolve("size-1").unwrap());
    medium.poison(slot..slot + 1);
    assert!(repair(&medium) == Err(Error::Io) && medium.bytes() == VICTIMS[0].bytes);
}
