// SPDX-License-Identifier: GPL-2.0

//! On a pair with room on the disk, no call lacks space because a mapped file fills the persistent
//! memory.

use crate::machine::{at, Mounted};
use grainfs_tests::vm::mapping::Mapping;
use rustix::fs::{FallocateFlags, XattrFlags};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

/// The bytes of a mapping that leaves little of the persistent memory free.
const MAPPED_BYTES: usize = 1900 * 4096;

/// Runs `call` with the numbers up to `count`, while a mapping has stored to most of the persistent
/// memory.
fn beside_a_mapping(count: u64, call: impl Fn(&File, u64)) {
    let _mounted = Mounted::pair("");
    let [mapped, other] = ["mapped", "0"].map(|name| File::create_new(at(name)).unwrap());
    mapped.set_len(MAPPED_BYTES as u64).unwrap();
    let mapping = Mapping::shared(&mapped, MAPPED_BYTES);
    (0..MAPPED_BYTES)
        .step_by(4096)
        .for_each(|at| mapping.store(at, &[1]));
    (1..=count).for_each(|index| call(&other, index));
    assert!((0..MAPPED_BYTES)
        .step_by(4096)
        .all(|at| mapping.byte(at) == 1));
}

#[test]
fn links_and_renames_find_room() {
    let long = |index: u64| at(&format!("{index:0250}"));
    beside_a_mapping(3000, |_, index| {
        fs::hard_link(at("0"), long(index)).unwrap()
    });
    beside_a_mapping(3000, |_, index| {
        fs::hard_link(at("0"), at("short")).unwrap();
        fs::rename(at("short"), long(index)).unwrap();
    });
}

#[test]
fn extended_attributes_find_room() {
    beside_a_mapping(30, |file, index| {
        let name = format!("user.{index}");
        rustix::fs::fsetxattr(file, name, &[1; 60_000], XattrFlags::CREATE).unwrap();
    });
}

#[test]
fn preallocations_find_room_for_their_map() {
    beside_a_mapping(20_000, |file, index| {
        rustix::fs::fallocate(file, FallocateFlags::empty(), index * 8192, 4096).unwrap();
    });
}

#[test]
fn a_long_write_is_not_cut_short() {
    let bytes = vec![2; 16 << 20];
    beside_a_mapping(1, |file, _| {
        assert_eq!(file.write_at(&bytes, 0).unwrap(), bytes.len())
    });
}
