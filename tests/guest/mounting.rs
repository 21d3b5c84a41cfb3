// SPDX-License-Identifier: GPL-2.0

//! Mounting, remounting and unloading, and what each refuses.

use crate::machine::{
    at, errno, failure, free, mount, sh, take_log, unmount, Mounted, DISK, LARGE, SMALL,
};
use rustix::io::Errno;
use rustix::mount::{mount_remount, MountFlags};
use std::fs;

/// Fails unless mounting gives `expected`, logs one line with `cause`, and leaves the device as it
/// was.
#[track_caller]
fn assert_refused(device: &str, options: &str, expected: Errno, cause: &str) {
    let before = fs::read(device).unwrap();
    take_log();
    assert_eq!(mount(device, MountFlags::empty(), options), Err(expected));
    let log = take_log();
    assert!(log.len() == 1 && log[0].contains(cause), "{log:?}");
    sh(&format!("blockdev --flushbufs {device}"));
    assert!(
        fs::read(device).unwrap() == before,
        "the device was written to"
    );
}

pub fn poke(device: &str, offset: u64, bytes: &str) {
    sh(&format!(
        "printf '{bytes}' | dd of={device} bs=1 seek={offset} conv=notrunc status=none"
    ));
}

#[test]
fn an_unformatted_device_is_refused() {
    sh(&format!("head -c 8M /dev/zero > {SMALL}"));
    assert_refused(SMALL, "", Errno::INVAL, "not a grainfs filesystem");
}

#[test]
fn a_truncated_device_is_refused() {
    sh(&format!(
        "mkfs.grainfs -qf {LARGE}; head -c 8M {LARGE} > {SMALL}"
    ));
    assert_refused(
        SMALL,
        "",
        Errno::INVAL,
        "truncated: the filesystem has 67108864 bytes",
    );
}

#[test]
fn a_device_without_dax_is_refused() {
    sh(&format!("mkfs.grainfs -qf {DISK}"));
    assert_refused(DISK, "", Errno::INVAL, "no DAX");
}

#[test]
fn a_newer_format_is_refused() {
    sh(&format!("mkfs.grainfs -qf {SMALL}"));
    poke(SMALL, 8, r"\x02");
    assert_refused(SMALL, "", Errno::INVAL, "format version 2");
}

#[test]
fn a_damaged_superblock_is_refused() {
    sh(&format!("mkfs.grainfs -qf {SMALL}"));
    poke(SMALL, 100, "x");
    assert_refused(SMALL, "", Errno::BADMSG, "the superblock is corrupt");
}

#[test]
fn an_unknown_option_is_refused_by_name() {
    sh(&format!("mkfs.grainfs -qf {SMALL}"));
    assert_refused(
        SMALL,
        "dax,tur\nbo=1",
        Errno::INVAL,
        r#"unknown option "tur\nbo""#,
    );
    assert_refused(
        SMALL,
        "errors=ignore",
        Errno::INVAL,
        "takes remount-ro, continue or panic",
    );
    assert_refused(SMALL, "dax=never", Errno::INVAL, "DAX is always on");
    assert!(failure(&format!("mount -t grainfs -o turbo {SMALL} /mnt")).contains("unknown option"));
    sh(&format!("mount -t grainfs -o dax,noatime {SMALL} /mnt; mount -o remount,dax=always,dax=inode /mnt; umount /mnt"));
}

#[test]
fn a_read_only_mount_writes_nothing_until_it_is_remounted() {
    let _mounted = Mounted::new(SMALL);
    fs::write(at("file"), "old").unwrap();
    mount_remount("/mnt", MountFlags::RDONLY | MountFlags::STRICTATIME, "").unwrap();
    let before = fs::read(SMALL).unwrap();
    assert_eq!(fs::read(at("file")).unwrap(), b"old");
    assert_eq!(errno(fs::write(at("file"), "new")), Some(Errno::ROFS));
    assert_eq!(errno(fs::remove_file(at("file"))), Some(Errno::ROFS));
    unmount();
    mount(SMALL, MountFlags::RDONLY, "").unwrap();
    assert!(fs::read(SMALL).unwrap() == before);
    mount_remount("/mnt", MountFlags::empty(), "").unwrap();
    fs::write(at("file"), "new").unwrap();
}

#[test]
fn a_write_protected_device_mounts_read_only() {
    sh(&format!(
        "mkfs.grainfs -qf {SMALL}; blockdev --setro {SMALL}"
    ));
    let outcomes = [
        mount(SMALL, MountFlags::empty(), ""),
        mount(SMALL, MountFlags::RDONLY, ""),
        mount_remount("/mnt", MountFlags::empty(), ""),
    ];
    sh(&format!("umount /mnt; blockdev --setrw {SMALL}"));
    assert_eq!(outcomes, [Err(Errno::ACCESS), Ok(()), Err(Errno::ACCESS)]);
}

#[test]
fn a_partition_keeps_within_its_bounds() {
    sh(&format!(
        "head -c 64M /dev/zero > {LARGE}; echo '8MiB,16MiB' | sfdisk -q {LARGE}"
    ));
    let mounted = Mounted::new("/dev/pmem0p1");
    assert!(failure("tr '\\0' x < /dev/zero > /mnt/all").contains("No space left"));
    drop(mounted);
    sh(&format!(
        "sfdisk -q --delete {LARGE}; blockdev --flushbufs {LARGE}"
    ));
    let disk = fs::read(LARGE).unwrap();
    assert!(disk[512..8 << 20]
        .iter()
        .chain(&disk[24 << 20..])
        .all(|&byte| byte == 0));
    assert!(disk[8 << 20..].starts_with(b"GRAINFS"));
}

#[test]
fn two_partitions_of_one_device_are_mounted_and_mapped_at_once() {
    let script = format!(
        "printf '2MiB,8MiB\\n10MiB,8MiB\\n' | sfdisk -q --wipe always {LARGE}
        for part in 1 2; do
            mkdir /mnt/$part; mkfs.grainfs -qf {LARGE}p$part; mount -t grainfs {LARGE}p$part /mnt/$part; cp /usr/bin/echo /mnt/$part
        done
        /mnt/1/echo one; /mnt/2/echo two; umount /mnt/*; rmdir /mnt/*; sfdisk -q --delete {LARGE}"
    );
    assert_eq!(sh(&script), "one\ntwo\n");
}

#[test]
fn the_module_unloads_only_when_nothing_is_mounted() {
    let mounted = Mounted::new(SMALL);
    sh("ln -s target /mnt/link; readlink /mnt/link");
    assert!(failure("rmmod grainfs").contains("in use"));
    drop(mounted);
    sh("rmmod grainfs");
    let without = mount(SMALL, MountFlags::empty(), "");
    sh("insmod /run/launcher/grainfs.ko");
    assert_eq!(without, Err(Errno::NODEV));
    drop(Mounted::existing(SMALL));
}

#[test]
fn mkfs_refuses_a_device_that_is_mounted_or_too_small() {
    let _mounted = Mounted::new(SMALL);
    assert!(failure(&format!("mkfs.grainfs -f {SMALL}")).contains("mounted"));
    assert!(failure(&format!("mkfs.grainfs -f {DISK} 9M")).contains("too small for 9 MiB"));
    let looped = "truncate -s 8M /tmp/image; loop=$(modprobe loop; losetup -f --show /tmp/image); trap 'losetup -d $loop' EXIT";
    assert!(failure(&format!("{looped}; mkfs.grainfs -f /tmp/image")).contains("in use"));
}

#[test]
fn statfs_follows_the_files() {
    let _mounted = Mounted::new(LARGE);
    let (before, statistics) = (free(), rustix::fs::statfs("/mnt").unwrap());
    assert_eq!(
        (
            statistics.f_bsize,
            statistics.f_blocks,
            statistics.f_namelen
        ),
        (4096, 16384, 255)
    );
    fs::write(at("file"), vec![1; 1 << 20]).unwrap();
    assert!((1 << 20..(1 << 20) + 20_000).contains(&(before - free())));
    let statistics = rustix::fs::statfs("/mnt").unwrap();
    assert_eq!(statistics.f_files - statistics.f_ffree, 2);
}
