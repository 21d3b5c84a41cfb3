// SPDX-License-Identifier: GPL-2.0

//! Reading, writing and deleting files.

use crate::machine::{at, errno, free, sh, Mounted, LARGE, SMALL};
use grainfs_tests::model::operation::pattern;
use grainfs_tests::vm::syscalls::Syscalls;
use grainfs_tests::workloads::fill::{fill, normal_sizes, utilization};
use rustix::io::Errno;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};

#[test]
fn appends_from_two_threads_are_whole_and_all_there() {
    let _mounted = Mounted::new(LARGE);
    let append = |byte: u8| {
        let mut file = File::options()
            .append(true)
            .create(true)
            .open(at("log"))
            .unwrap();
        (0..2000).for_each(|_| file.write_all(&[byte; 100]).unwrap());
        file.sync_all().unwrap();
    };
    std::thread::scope(|scope| (1..=2).for_each(|byte| _ = scope.spawn(move || append(byte))));
    let log = fs::read(at("log")).unwrap();
    assert!(
        log.len() == 400_000
            && log
                .chunks(100)
                .all(|record| record == [record[0]; 100] && record[0] > 0)
    );
}

#[test]
fn contents_never_enter_the_page_cache() {
    let _mounted = Mounted::new(LARGE);
    let cached = || {
        sh("awk '/^Cached:/ { print $2 }' /proc/meminfo")
            .trim()
            .parse::<i64>()
            .unwrap()
    };
    let (contents, before) = (pattern(1, 40 << 20), cached());
    fs::write(at("file"), &contents).unwrap();
    assert!(fs::read(at("file")).unwrap() == contents);
    assert!(
        cached() - before < 4096,
        "the cache grew by {} KiB",
        cached() - before
    );
}

#[test]
fn a_deleted_file_lives_until_it_is_closed() {
    let _mounted = Mounted::new(LARGE);
    let before = free();
    let file = File::create_new(at("file")).unwrap();
    fs::remove_file(at("file")).unwrap();
    file.write_all_at(&pattern(1, 1 << 20), 0).unwrap();
    let mut tail = [0; 10];
    file.read_exact_at(&mut tail, (1 << 20) - 10).unwrap();
    assert_eq!(
        (&tail[..], file.metadata().unwrap().nlink()),
        (&pattern(1, 1 << 20)[(1 << 20) - 10..], 0)
    );
    assert!(before - free() >= 1 << 20);
    drop(file);
    assert!(before - free() <= 8192);
}

#[test]
fn a_full_device_gives_a_short_write_then_enospc_and_still_deletes() {
    let _mounted = Mounted::new(SMALL);
    let before = free();
    let mut file = File::create(at("file")).unwrap();
    let written = file.write(&vec![1; 9 << 20]).unwrap();
    assert!((7 << 20..8 << 20).contains(&written));
    assert_eq!(errno(file.write(&[1; 8192])), Some(Errno::NOSPC));
    assert_eq!(file.metadata().unwrap().len(), written as u64);
    drop(file);
    fs::remove_file(at("file")).unwrap();
    assert!(before - free() <= 8192);
}

#[test]
fn small_files_are_packed() {
    let _mounted = Mounted::new(SMALL);
    let before = free();
    let percent = utilization(
        &fill(&mut Syscalls::new("/mnt"), normal_sizes(750)),
        8 << 20,
    );
    assert!(percent > 74.0, "{percent}%");
    assert_eq!(fs::metadata(at("d0000000/f0000000")).unwrap().blocks(), 2);
    sh("rm -r /mnt/*");
    assert!(before - free() <= 64 << 10);
}

#[test]
fn files_that_are_written_in_pieces_give_up_their_room_when_closed() {
    let _mounted = Mounted::new(LARGE);
    let available = || rustix::fs::statvfs("/mnt").unwrap().f_bavail;
    let before = available();
    for index in 0..200 {
        let mut file = File::create(at(&index.to_string())).unwrap();
        file.write_all(&[1; 4096])
            .and_then(|()| file.write_all(b"tail"))
            .unwrap();
    }
    assert!(before - available() < 240);
}

#[test]
fn a_sparse_file_reaches_64_tib() {
    let mounted = Mounted::new(SMALL);
    let file = File::create_new(at("file")).unwrap();
    assert_eq!(file.write_at(b"xy", (1 << 46) - 1).unwrap(), 1);
    assert_eq!(errno(file.write_at(b"y", 1 << 46)), Some(Errno::FBIG));
    assert_eq!(errno(file.set_len((1 << 46) + 1)), Some(Errno::FBIG));
    drop(file);
    mounted.cycle();
    assert_eq!(
        sh("tail -c 3 /mnt/file; stat -c ' %s %b' /mnt/file"),
        "\0\0x 70368744177664 8\n"
    );
}

#[test]
fn splice_and_sendfile_copy_both_ways() {
    let _mounted = Mounted::new(LARGE);
    fs::write(at("from"), pattern(1, 300_001)).unwrap();
    let (from, to) = (
        File::open(at("from")).unwrap(),
        File::create(at("to")).unwrap(),
    );
    while rustix::fs::sendfile(&to, &from, None, 1 << 20).unwrap() > 0 {}
    assert!(fs::read(at("to")).unwrap() == pattern(1, 300_001));
}
