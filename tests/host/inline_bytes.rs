// SPDX-License-Identifier: GPL-2.0

//! The last bytes of files, in their inodes.

use grainfs_engine::platform::Source;
use grainfs_engine::{Error, Fallocate, FileExtentKind, FileOffset, InodeNo, Project, StatCache};
use grainfs_tests::engine::{Engine, MIB, REGULAR};
use grainfs_tests::images::dense::add_frame_end;
use grainfs_tests::model::operation::{pattern, File, Operation};
use grainfs_tests::workloads::fill::{fill, fill_one, normal_sizes, utilization};
use std::ops::Range;

const POLICIES: [&str; 5] = [
    "",
    "protect=checksum",
    "protect=parity",
    "compress=lz4",
    "compress=zstd",
];

/// A way to end up with a file at a path that has some contents.
type Way = fn(&Engine, &str, &[u8]) -> InodeNo;

fn written(engine: &Engine, path: &str, bytes: &[u8]) -> InodeNo {
    let file = engine.create(path, &REGULAR).unwrap();
    assert_eq!(engine.write(file, 0, bytes), Ok(bytes.len()));
    file
}

const WAYS: [(&str, Way); 6] = [
    ("one write", written),
    ("a put", |engine, path, bytes| {
        let put = Operation::Put(path.to_owned(), 1, bytes.len());
        engine.run(&put).unwrap();
        engine.resolve(path).unwrap()
    }),
    ("appends and a close", |engine, path, bytes| {
        let file = engine.create(path, &REGULAR).unwrap();
        for (index, piece) in bytes.chunks(7).enumerate() {
            engine.stream(file, 7 * index as u64, piece).unwrap();
        }
        engine.fs.pack_tail(file).unwrap().number
    }),
    ("a truncation", |engine, path, bytes| {
        let file = written(engine, path, &pattern(1, 20_000));
        engine.truncate(file, bytes.len() as u64).unwrap().number
    }),
    ("a mapping and a close", |engine, path, bytes| {
        let file = engine.create(path, &REGULAR).unwrap();
        engine.truncate(file, bytes.len() as u64).unwrap();
        engine.store(file, 0, bytes).unwrap();
        engine.fs.pack_tail(file).unwrap().number
    }),
    ("a transaction", |engine, path, bytes| {
        let (file, named) = (
            written(engine, path, &[9; 900]),
            File::Named(path.to_owned()),
        );
        let edits = vec![
            Operation::Truncate {
                file: named.clone(),
                size: 0,
            },
            Operation::Write {
                file: named,
                offset: 0,
                len: bytes.len(),
                seed: 1,
            },
        ];
        engine
            .run(&Operation::Transact(edits))
            .map(|_| file)
            .unwrap()
    }),
];

fn with_policy(policy: &'static str) -> Engine {
    let engine = Engine::new(4 * MIB);
    engine
        .run(&Operation::Policy(String::new(), policy))
        .unwrap();
    engine
}

fn allocated(engine: &Engine, file: InodeNo) -> u64 {
    engine.fs.attributes(file).unwrap().allocated
}

#[test]
fn a_short_end_takes_no_sub_block_under_any_policy_however_it_was_written() {
    for policy in POLICIES {
        let engine = with_policy(policy);
        for (way, make) in WAYS {
            for (whole, end) in [(0, 1), (0, 48), (128, 24), (768, 9), (4096, 12)] {
                let bytes = pattern(1, whole + end);
                let without_end = written(&engine, "without", &bytes[..whole]);
                let file = make(&engine, "file", &bytes);
                let case = format!("{whole} and {end} bytes by {way}, with {policy:?}");
                assert_eq!(engine.read(file, 0, 9000).unwrap(), bytes, "{case}");
                assert_eq!(
                    allocated(&engine, file),
                    allocated(&engine, without_end),
                    "{case}"
                );
                engine.assert_clean();
                engine.clear(InodeNo::ROOT).unwrap();
            }
        }
    }
}

#[test]
fn a_file_that_grows_byte_by_byte_has_a_sub_block_only_once_its_end_outgrows_the_inode() {
    let (engine, bytes) = (Engine::new(4 * MIB), pattern(2, 300));
    let file = engine.create("file", &REGULAR).unwrap();
    for len in 1..=bytes.len() {
        engine
            .write(file, len as u64 - 1, &bytes[len - 1..len])
            .unwrap();
        assert_eq!(engine.read(file, 0, 400).unwrap(), bytes[..len]);
        let sub_blocks = [48, 128 + 36, 256 + 36]
            .iter()
            .filter(|&&most| len > most)
            .count();
        assert_eq!(allocated(&engine, file), 128 * sub_blocks as u64, "{len}");
    }
}

#[test]
fn the_end_of_a_compressed_frame_is_inline_and_goes_with_its_chunk() {
    for policy in ["compress=lz4", "protect=parity,compress=zstd"] {
        let engine = with_policy(policy);
        add_frame_end(&engine, "file");
        let file = engine.resolve("file").unwrap();
        let mut bytes = engine.read(file, 0, 9000).unwrap();
        // The file grows past the chunk, whose frame stays as it is.
        engine.write(file, 200_000, &[7; 10]).unwrap();
        assert!(!engine.inode(file).frame_end().is_empty());
        bytes.resize(200_000, 0);
        bytes.extend([7; 10]);
        assert_eq!(engine.read(file, 0, 300_000).unwrap(), bytes);
        engine
            .fallocate(file, Fallocate::Punch, 0, 128 << 10)
            .unwrap();
        assert!(engine.inode(file).frame_end().is_empty());
        engine.assert_clean();
    }
}

#[test]
fn inline_bytes_are_data_and_count_for_a_block_in_stat() {
    let engine = Engine::new(4 * MIB);
    let file = engine.create("file", &REGULAR).unwrap();
    let shown = || {
        engine
            .fs
            .stat(file, &StatCache::default())
            .unwrap()
            .shown_bytes()
    };
    engine.truncate(file, 8192 + 10).unwrap();
    assert_eq!(shown(), 0);
    engine.write(file, 8192 + 128, b"end").unwrap();
    assert_eq!((allocated(&engine, file), shown()), (0, 1));
    let range = FileOffset(8192 + 128)..FileOffset(8192 + 131);
    let extent = engine.fs.file_extent(file, FileOffset(0)).unwrap().unwrap();
    assert_eq!(
        (extent.start..extent.end, extent.kind),
        (range.clone(), FileExtentKind::Inline)
    );
    assert_eq!(
        engine.fs.next_data(file, FileOffset(0)),
        Ok(Some(range.clone()))
    );
    assert_eq!(engine.fs.file_extent(file, range.end), Ok(None));
    engine
        .fallocate(file, Fallocate::Punch, 8192, 4096)
        .unwrap();
    assert_eq!(engine.fs.next_data(file, FileOffset(0)), Ok(None));
}

#[test]
fn inline_bytes_can_be_overwritten_cut_extended_and_mapped_on_a_full_device() {
    for policy in ["", "protect=checksum"] {
        let mut engine = with_policy(policy);
        let files =
            [40, 256 + 20].map(|len| (written(&engine, &len.to_string(), &vec![1; len]), len));
        fill_one(&mut engine, "large");
        fill(&mut engine, normal_sizes(128));
        for (file, len) in files {
            assert_eq!(engine.write(file, 0, &vec![2; len]), Ok(len), "{policy}");
            engine.truncate(file, len as u64 - 5).unwrap();
            engine.truncate(file, len as u64).unwrap();
            let mut expected = [vec![2; len - 5], vec![0; 5]].concat();
            if policy.is_empty() {
                assert_eq!(engine.store(file, 0, &[3]), Err(Error::NoSpace));
                assert_eq!(engine.fs.lend_block(file, FileOffset(0)), Ok(true));
                engine.store(file, len as u64 - 1, &[3]).unwrap();
                engine.fs.repay(file).unwrap();
                assert_eq!(engine.inode(file).file_end().last(), Some(&3));
                engine.truncate(file, 5000).unwrap();
                expected[len - 1] = 3;
                expected.resize(5000, 0);
            }
            assert_eq!(engine.read(file, 0, 9000).unwrap(), expected);
        }
        engine.assert_clean();
    }
}

#[test]
fn inline_bytes_give_way_to_a_project_only_if_both_do_not_fit() {
    let engine = Engine::new(4 * MIB);
    for (len, space) in [(40, 0), (41, 128), (128 + 28, 128), (128 + 29, 256)] {
        let (bytes, project) = (
            pattern(3, len),
            Project {
                id: 7,
                is_inherited: false,
            },
        );
        let file = written(&engine, &len.to_string(), &bytes);
        engine.fs.set_project(file, project, engine.now).unwrap();
        assert_eq!(
            (engine.read(file, 0, 999).unwrap(), allocated(&engine, file)),
            (bytes, space)
        );
    }
    engine.assert_clean();
}

#[test]
fn a_file_that_is_all_inline_can_have_extended_attributes() {
    let engine = Engine::new(4 * MIB);
    let file = written(&engine, "file", &[5; 48]);
    engine
        .set_xattr(file, "user.note", Some(&[6; 900]))
        .unwrap();
    assert_eq!(engine.inode(file).file_end(), [5; 48]);
    assert_eq!(engine.xattrs(file).unwrap()["user.note"], [6; 900]);
}

/// The bytes of a write that has a page fault after so many, and that are not in memory.
struct Faulting<'a>(&'a [u8]);

impl<M: grainfs_engine::platform::Medium> Source<M> for Faulting<'_> {
    fn copy_to(
        &mut self,
        range: Range<usize>,
        medium: &M,
        address: u64,
    ) -> grainfs_engine::Result<usize> {
        self.0.copy_to(range, medium, address)
    }

    fn copy_into(&mut self, skip: usize, buffer: &mut [u8]) -> grainfs_engine::Result<usize> {
        Source::<M>::copy_into(&mut self.0, skip, buffer)
    }
}

#[test]
fn a_write_that_stops_short_anywhere_keeps_the_old_inline_bytes_or_replaces_them() {
    let (engine, new) = (Engine::new(4 * MIB), pattern(5, 300));
    for (size, offset, len) in [
        (40, 10, 20),
        (40, 40, 100),
        (140, 100, 40),
        (140, 135, 135),
        (20, 0, 300),
    ] {
        for given in 0..=len {
            let mut expected = pattern(4, size);
            let (file, source) = (
                written(&engine, "file", &expected),
                &mut Faulting(&new[..given]),
            );
            let done = engine
                .fs
                .write(file, FileOffset(offset as u64), len, source, engine.now);
            let done = done.unwrap().len;
            assert!(done <= given && (given < len || done == len));
            expected.resize(size.max(offset + done), 0);
            expected[offset..][..done].copy_from_slice(&new[..done]);
            assert_eq!(
                engine.read(file, 0, 999).unwrap(),
                expected,
                "{size} {offset} {len} {given}"
            );
            engine.remove("file").unwrap();
        }
    }
    engine.assert_clean();
}

#[test]
fn small_files_fill_64_mib_as_densely_as_promised() {
    for (mean, least) in [(750, 79.0), (1250, 85.5), (1750, 88.7)] {
        let mut engine = Engine::new(64 * MIB);
        let filled = utilization(&fill(&mut engine, normal_sizes(mean)), 64 * MIB);
        println!("mean {mean}: {filled:.2}%");
        assert!(filled >= least, "mean {mean}: {filled:.2}%");
    }
    let files = fill(&mut Engine::new(16 * MIB), std::iter::repeat(40)).len() as u64;
    println!("{} bytes for a file of 40", 16 * MIB / files);
    assert!(16 * MIB <= 160 * files, "{files} files");
}

#[test]
fn an_append_to_an_open_chunk_leaves_it_fit_for_the_next_store() {
    for policy in POLICIES {
        let engine = Engine::new(4 * MIB);
        (engine.run(&Operation::Policy(String::new(), policy))).unwrap();
        let mut expected = pattern(1, 4096 + 128);
        let file = written(&engine, "file", &expected);
        engine.store(file, 0, b"first").unwrap();
        let append = Operation::Write {
            file: File::Named("file".to_owned()),
            offset: 4096 + 128,
            len: 10,
            seed: 2,
        };
        engine.run(&Operation::Transact(vec![append])).unwrap();
        engine.store(file, 4096, b"second").unwrap();
        expected.extend(pattern(2, 10));
        expected[..5].copy_from_slice(b"first");
        expected[4096..][..6].copy_from_slice(b"second");
        assert!(engine.read(file, 0, 5000) == Ok(expected), "{policy}");
        engine.assert_clean();
    }
}

#[test]
fn a_punch_reaches_inline_bytes_that_follow_a_hole_or_a_whole_chunk() {
    for policy in POLICIES {
        let engine = Engine::new(4 * MIB);
        (engine.run(&Operation::Policy(String::new(), policy))).unwrap();
        for (start, at) in [(0, 0), (1024, 1024), (0, 128 << 10), (128 << 10, 128 << 10)] {
            let file = engine.create(&format!("{start}-{at}"), &REGULAR).unwrap();
            let bytes = vec![7; (at - start) as usize + 12];
            engine.write(file, start, &bytes).unwrap();
            engine.fallocate(file, Fallocate::Punch, at + 4, 4).unwrap();
            let expected = [[7; 4], [0; 4], [7; 4]].concat();
            assert_eq!(engine.read(file, at, 99), Ok(expected), "{policy}, {at}");
        }
        engine.assert_clean();
    }
}
