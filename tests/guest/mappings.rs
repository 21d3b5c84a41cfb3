// SPDX-License-Identifier: GPL-2.0

//! mmap, above all of packed tails.

use crate::machine::{at, free, python, sh, take_log, tracing, Mounted, LARGE, SMALL};
use grainfs_tests::model::operation::pattern;
use grainfs_tests::vm::mapping::Mapping;
use grainfs_tests::vm::syscalls::Syscalls;
use grainfs_tests::workloads::fill::{fill, fill_one, normal_sizes};
use rustix::fs::FallocateFlags;
use rustix::io::Errno;
use rustix::mm::{MapFlags, ProtFlags};
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

fn holding(name: &str, bytes: &[u8]) -> File {
    fs::write(at(name), bytes).unwrap();
    File::options()
        .read(true)
        .write(true)
        .open(at(name))
        .unwrap()
}

fn padded(bytes: &[u8]) -> Vec<u8> {
    [
        bytes,
        &vec![0; bytes.len().next_multiple_of(4096) - bytes.len()],
    ]
    .concat()
}

#[test]
fn mapping_ten_thousand_small_files_costs_no_space_and_shows_no_neighbour() {
    let _mounted = Mounted::new(LARGE);
    let contents = |index: usize| pattern(index as u64, 1 + index * 7 % 4500);
    (0..10_000).for_each(|index| fs::write(at(&index.to_string()), contents(index)).unwrap());
    let before = free();
    for index in 0..10_000 {
        let (bytes, file) = (
            contents(index),
            File::options()
                .read(true)
                .write(true)
                .open(at(&index.to_string())),
        );
        let (expected, file) = (padded(&bytes), file.unwrap());
        assert!(
            Mapping::shared(&file, bytes.len()).load(0..expected.len()) == expected,
            "file {index}"
        );
    }
    assert!(free() >= before, "{} bytes are gone", before - free());
}

#[test]
fn a_mapping_and_write_agree_at_once_as_a_file_changes_form() {
    let _mounted = Mounted::new(LARGE);
    let (file, mut expected) = (holding("file", b"x"), b"x".to_vec());
    let (reader, writer) = (
        Mapping::read_only(&file, 1 << 20),
        Mapping::shared(&file, 1 << 20),
    );
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..1500 {
        let (size, offset) = (
            expected.len(),
            rng.usize(..=expected.len() + 5000).min(40_000),
        );
        let bytes = pattern(round, rng.choice([1, 100, 5000]).unwrap());
        match rng.u8(..8) {
            0 => {
                expected.resize(1 + offset, 0);
                file.set_len(expected.len() as u64).unwrap();
            }
            1 => {
                expected[offset.min(size)..(offset + bytes.len()).min(size)].fill(0);
                rustix::fs::fallocate(
                    &file,
                    FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                    offset as u64,
                    bytes.len() as u64,
                )
                .unwrap();
            }
            2 if offset + bytes.len() <= size => {
                expected[offset..offset + bytes.len()].copy_from_slice(&bytes);
                writer.store(offset, &bytes);
            }
            _ => {
                expected.resize(size.max(offset + bytes.len()), 0);
                expected[offset..offset + bytes.len()].copy_from_slice(&bytes);
                file.write_all_at(&bytes, offset as u64).unwrap();
            }
        }
        let whole = padded(&expected);
        assert!(
            reader.load(0..whole.len()) == whole && writer.load(0..whole.len()) == whole,
            "round {round}"
        );
        assert!(fs::read(at("file")).unwrap() == expected, "round {round}");
        assert_eq!(
            reader.populate(whole.len()..whole.len() + 1, false),
            Err(Errno::FAULT)
        );
    }
}

#[test]
fn a_tail_is_packed_again_when_its_last_writable_mapping_is_gone() {
    let mounted = Mounted::new(LARGE);
    // A deletion lists the mount's orphans. If the background work did that later, it would find
    // this test's file, and would try to pack it beside the test.
    sh("touch /mnt/gone; rm /mnt/gone");
    let sectors = || at("file").metadata().unwrap().blocks();
    let writer = Mapping::shared(holding("file", b"old"), 3);
    let reader = Mapping::read_only(File::open(at("file")).unwrap(), 3);
    writer.store(0, b"new, and past the end");
    drop(File::options().write(true).open(at("file")));
    assert_eq!((sectors(), reader.load(0..3)), (8, b"new".to_vec()));
    drop(writer);
    assert_eq!((sectors(), reader.load(0..5)), (1, b"new\0\0".to_vec()));
    drop(reader);
    mounted.cycle();
    assert_eq!(fs::read(at("file")).unwrap(), b"new");
}

#[test]
fn a_private_mapping_changes_nothing_and_follows_a_truncation() {
    let _mounted = Mounted::new(LARGE);
    let file = holding("file", &[1; 5000]);
    let private = Mapping::new(
        &file,
        5000,
        ProtFlags::READ | ProtFlags::WRITE,
        MapFlags::PRIVATE,
    )
    .unwrap();
    private.store(4090, &[2; 20]);
    assert!(fs::read(at("file")).unwrap() == [1; 5000] && private.load(4109..4111) == [2, 1]);
    assert_eq!(file.metadata().unwrap().blocks(), 10);
    file.set_len(100).unwrap();
    assert_eq!(private.populate(4096..4097, false), Err(Errno::FAULT));
}

#[test]
fn programs_run_from_a_full_device_and_from_a_read_only_mount() {
    let _mounted = Mounted::new(SMALL);
    sh("cp /usr/bin/echo /usr/lib/x86_64-linux-gnu/libc.so.6 /mnt; printf old > /mnt/small");
    fill_one(&mut Syscalls::new("/mnt"), "ballast");
    let run = "LD_LIBRARY_PATH=/mnt /mnt/echo $(cat /mnt/small)";
    assert_eq!(
        sh(&format!(
            "{run}; umount /mnt; mount -t grainfs -o ro {SMALL} /mnt; {run}"
        )),
        "old\nold\n"
    );
}

#[test]
fn large_blocks_are_mapped_as_huge_pages_and_synchronously() {
    let mounted = Mounted::new(LARGE);
    let file = holding("file", &pattern(1, 4 << 20));
    file.set_len(8 << 20).unwrap();
    let (protection, flags) = (
        ProtFlags::READ | ProtFlags::WRITE,
        MapFlags::SHARED_VALIDATE | MapFlags::SYNC,
    );
    let mapping = Mapping::new(&file, 8 << 20, protection, flags).unwrap();
    (0..4).for_each(|huge| mapping.store(huge << 21, b"stored"));
    let areas = fs::read_to_string("/proc/self/smaps").unwrap();
    let area = areas
        .split_once(&format!("{:x}-", mapping.address()))
        .unwrap()
        .1;
    let resident = area.lines().find(|line| line.starts_with("Rss:")).unwrap();
    assert!(
        resident.ends_with(" 8192 kB"),
        "four faults have mapped only {resident}"
    );
    // This must neither lose nor keep mapping the rest of the huge page.
    rustix::fs::fallocate(
        &file,
        FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
        4096,
        4096,
    )
    .unwrap();
    assert!(mapping.load(4096..8192) == [0; 4096]);
    drop((mapping, file));
    mounted.cycle();
    assert!(fs::read(at("file"))
        .unwrap()
        .chunks(2 << 20)
        .all(|huge| huge.starts_with(b"stored")));
}

#[test]
fn a_truncation_waits_for_a_page_that_a_pipe_has_pinned() {
    let _mounted = Mounted::new(LARGE);
    python(
        "import threading
fd = os.open('file', os.O_RDWR | os.O_CREAT)
os.write(fd, b'p' * 8192)
area, (out, into) = mmap.mmap(fd, 8192), os.pipe()
vector = struct.pack('PN', ctypes.addressof(ctypes.c_char.from_buffer(area)), 4096)
assert ctypes.CDLL(None).vmsplice(into, vector, 1, 0) == 4096
truncation = threading.Thread(target=os.ftruncate, args=(fd, 0))
truncation.start()
truncation.join(0.5)
open('other', 'wb').write(b'o' * 100000)
assert truncation.is_alive() and os.read(out, 4096) == b'p' * 4096
truncation.join()",
    );
}

#[test]
fn faults_and_compaction_and_closing_run_side_by_side() {
    let (_mounted, done) = (Mounted::new(SMALL), AtomicBool::new(false));
    let files: Vec<String> = (0..60).map(|index| index.to_string()).collect();
    files.iter().for_each(|name| drop(holding(name, &[0; 700])));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mount = grainfs_tools::mount::Mount::open(&at("")).unwrap();
            for name in files.iter().cycle().take_while(|_| !done.load(Relaxed)) {
                let file = File::options()
                    .read(true)
                    .write(true)
                    .open(at(name))
                    .unwrap();
                assert!(Mapping::read_only(&file, 700).load(700..4096) == [0; 3396]);
                file.write_all_at(b"w", 699).unwrap();
                mount.compact().unwrap();
            }
        });
        let stores = scope.spawn(|| {
            for (round, name) in
                (1..=40).flat_map(|round| files.iter().map(move |name| (round, name)))
            {
                let mapping = Mapping::shared(
                    File::options()
                        .read(true)
                        .write(true)
                        .open(at(name))
                        .unwrap(),
                    700,
                );
                assert_eq!(mapping.load(0..1), [round - 1]);
                mapping.store(0, &[round]);
            }
        });
        let outcome = stores.join();
        done.store(true, Relaxed);
        outcome.unwrap();
    });
}

#[test]
fn a_write_shows_in_preallocated_space_that_a_full_device_has_converted_whole() {
    let _mounted = Mounted::new(SMALL);
    let file = holding("file", b"");
    rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, 6 << 20).unwrap();
    let mapping = Mapping::read_only(&file, 6 << 20);
    fill(&mut Syscalls::new("/mnt"), normal_sizes(500));
    // A huge page of zeros would go as a whole with the first write.
    mapping.forbid_huge_pages();
    mapping.populate(0..6 << 20, false).unwrap();
    for block in (0..1536).step_by(2).chain((1..1536).step_by(2)) {
        file.write_all_at(b"x", block as u64 * 4096).unwrap();
        assert_eq!(
            mapping.load(block * 4096..block * 4096 + 1),
            b"x",
            "block {block}"
        );
    }
}

#[test]
fn stores_are_written_back_before_the_filesystem_stops_writing() {
    const SHUT_DOWN: &str =
        "python3 -c \"import fcntl, os; fcntl.ioctl(os.open('/mnt', 0), 0x8004587d, bytes(4))\"";
    for stop in [
        "mount -o remount,ro /mnt",
        SHUT_DOWN,
        "fsfreeze -f /mnt; fsfreeze -u /mnt",
    ] {
        let _mounted = Mounted::new(LARGE);
        Mapping::shared(holding("file", &vec![1; 3 << 20]), 4096).store(0, b"stored");
        let traced = tracing(&format!(
            ": > trace; echo 1 > events/fs_dax/dax_writeback_one/enable; {stop}; echo 0 > events/enable; cat trace"
        ));
        assert!(traced.contains("dax_writeback_one:"), "{stop}");
        take_log();
    }
}

#[test]
fn reading_a_mapping_writes_nothing_to_a_frozen_device() {
    let _mounted = Mounted::new(SMALL);
    // The last block is whole, and has old bytes past the end.
    let file = holding("file", &[1; 4096]);
    file.set_len(4090).unwrap();
    let written = "cat /sys/fs/grainfs/pmem1/bytes_written";
    let before = sh(&format!("fsfreeze -f /mnt; {written}"));
    let end = Mapping::read_only(&file, 4096).load(4089..4096);
    assert_eq!(
        (sh(&format!("{written}; fsfreeze -u /mnt")), end),
        (before, vec![1, 0, 0, 0, 0, 0, 0])
    );
}
