// SPDX-License-Identifier: GPL-2.0

//! NAND flash behind the persistent memory, on nandsim.

use crate::machine::{
    at, failure, json, load_chip, mount, sh, take_log, Mounted, AS_USER, CHIP, DATA, LARGE, SMALL,
};
use grainfs_tests::model::operation::pattern;
use grainfs_tests::vm::mapping::Mapping;
use rustix::io::Errno;
use rustix::mount::MountFlags;
use serde_json::Value;
use std::fs::{self, File};

const MIB: usize = 1 << 20;

fn wear() -> Value {
    json("grainfs usage --json /mnt")["data_device"]["chip"].clone()
}

/// The error of mounting [`SMALL`] with `data`, and what was logged.
fn refusal(data: &str) -> (Errno, String) {
    take_log();
    (
        mount(SMALL, MountFlags::empty(), &format!("datadev={data}")).unwrap_err(),
        take_log().concat(),
    )
}

#[test]
fn the_module_does_not_depend_on_mtd() {
    assert!(!sh("modinfo -F depends /run/launcher/grainfs.ko").contains("mtd"));
    drop(Mounted::new(SMALL));
    sh("modprobe -ra ubi mtdram nandsim nandcore; test ! -e /sys/module/mtd; mknod /tmp/stale-mtd c 90 0");
    assert_eq!(refusal("/tmp/stale-mtd").0, Errno::NODEV);
}

#[test]
fn files_go_to_the_chip_and_come_back_through_the_kernel_and_the_tools() {
    load_chip("badblocks=0,9");
    sh("mkdir /tmp/tree; cp /usr/bin/bash /tmp/tree; for i in $(seq 100); do echo $i > /tmp/tree/$i; done; head -c 9M /dev/urandom > /tmp/tree/large");
    sh(&format!(
        "mkfs.grainfs -qf -d /tmp/tree --datadev {CHIP} {SMALL}"
    ));
    let mounted = Mounted::with_options(SMALL, format!("datadev={CHIP}"));
    sh("grainfs move --all /mnt");
    mounted.cycle();
    assert_eq!(sh("diff -r /tmp/tree /mnt; /mnt/bash -c 'echo runs'; cat /sys/fs/grainfs/pmem1/data_writes"), "runs\n0\n");
    assert!(
        sh("filefrag -v /mnt/7").contains("not_aligned")
            && sh("grainfs usage /mnt").contains("Erase counts")
    );
    assert!(wear()["bad_blocks"] == 2 && wear()["write_amplification"].as_f64() < Some(1.05));
    assert!(failure("fstrim /mnt").contains("not supported"));
    drop(mounted);
    sh(&format!(
        "nanddump -q --bb=padbad -f /tmp/dump {CHIP}
        for data in {CHIP} /tmp/dump; do
            fsck.grainfs -n --datadev $data {SMALL}; grainfs map --datadev $data {SMALL}
            grainfs extract --datadev $data {SMALL} /tmp/out; diff -r /tmp/tree /tmp/out; rm -r /tmp/out
        done; rm -r /tmp/tree /tmp/dump"
    ));
    assert_eq!(
        json(&format!("grainfs info --json {SMALL}"))["data_device"]["chip"]["page_bytes"],
        2048
    );
}

#[test]
fn a_chip_with_weak_pages_and_blocks_is_filled_overwritten_and_cleaned() {
    load_chip("weakpages=330:0,1300:1 weakblocks=30:1");
    let (mounted, mut bytes) = (Mounted::flash(), pattern(1, 12 * MIB));
    fs::write(at("file"), &bytes).unwrap();
    let file = File::options()
        .read(true)
        .write(true)
        .open(at("file"))
        .unwrap();
    let mapping = Mapping::shared(file, bytes.len());
    for round in 0..3 {
        for start in (round * 4096..bytes.len())
            .step_by(2 * 4096)
            .filter(|start| start % (64 << 10) > 0)
        {
            bytes[start] ^= 0x55;
            mapping.store(start, &bytes[start..=start]);
        }
        sh("grainfs move --all /mnt");
    }
    drop(mapping);
    assert!(failure(&format!("{AS_USER} grainfs move --clean /mnt")).contains("CAP_SYS_ADMIN"));
    assert_ne!(
        sh("grainfs move --clean /mnt; cat /sys/fs/grainfs/pmem1/bytes_cleaned"),
        "0\n"
    );
    assert_eq!(wear()["bad_blocks"], 3);
    assert!(failure("head -c 30M /dev/zero > /mnt/too-large").contains("No space"));
    mounted.cycle();
    assert!(fs::read(at("file")).unwrap() == bytes);
}

#[test]
fn a_flipped_bit_has_its_block_rewritten_and_two_give_an_error() {
    load_chip("");
    let mounted = Mounted::flash();
    for name in ["fading", "lost"] {
        fs::write(at(name), [0x55; 3000]).unwrap();
        sh("grainfs move --all /mnt");
        mounted.cycle();
    }
    let address = |name: &str| {
        json(&format!("grainfs map --json /mnt/{name}"))["grains"][0]["address"]
            .as_u64()
            .unwrap()
    };
    let [fading, lost] = ["fading", "lost"].map(address);
    // That has read their pages, which are kept.
    mounted.cycle();
    // A second program of a page, without its code, clears more bits.
    for (address, first) in [(fading, 0xfe), (lost, 0xfa)] {
        fs::write("/tmp/page", [&[first][..], &[0xff; 2047 + 64]].concat()).unwrap();
        sh(&format!(
            "nandwrite -q --noecc --oob --start {address} {CHIP} /tmp/page"
        ));
    }
    assert_eq!(fs::read(at("fading")).unwrap(), [0x55; 3000]);
    sh("timeout 60 sh -c 'until grep -q 1 /sys/fs/grainfs/pmem1/segments_rescued; do sleep 0.1; done'");
    assert_ne!(address("fading"), fading);
    assert!(failure("cat /mnt/lost").contains("Input/output error"));
    sh("rm /mnt/lost");
    assert!(take_log().concat().contains("error on the data device"));
}

#[test]
fn a_chip_that_is_in_use_foreign_or_of_another_kind_is_refused_by_name() {
    load_chip("");
    let mkfs = |flags: &str, data: &str| {
        failure(&format!("mkfs.grainfs {flags} --datadev {data} {SMALL}"))
    };
    let has = |text: String, words: [&str; 2]| {
        assert!(words.iter().all(|it| text.contains(it)), "{text}")
    };
    drop(Mounted::flash());
    sh(&format!("mkfs.grainfs -qf --datadev {CHIP} {LARGE}"));
    has(refusal(CHIP).1, [CHIP, "belongs to another filesystem"]);
    has(refusal(DATA).1, [DATA, "another kind"]);

    sh(&format!(
        "mkdir -p /tmp/other; mount -t grainfs -o datadev={CHIP} {LARGE} /tmp/other"
    ));
    has(refusal(CHIP).1, [CHIP, "in use"]);
    has(mkfs("-f", CHIP), [CHIP, "in use by a mounted grainfs"]);
    sh(&format!(
        "umount /tmp/other; ubiformat -qy {CHIP}; modprobe ubi mtd=0"
    ));
    has(refusal(CHIP).1, [CHIP, "in use"]);
    has(mkfs("-f", CHIP), [CHIP, "in use by UBI"]);
    sh("modprobe -r ubi");
    has(refusal(CHIP).1, [CHIP, "not a grainfs data device"]);
    has(
        failure(&format!("fsck.grainfs -y --adopt --datadev {CHIP} {SMALL}")),
        ["UBI", "now"],
    );
    sh(&format!(
        "dd if=/dev/zero of={SMALL} bs=1M count=2 status=none"
    ));
    has(mkfs("", CHIP), [CHIP, "(UBI)"]);

    sh(&format!(
        "flash_erase -q {CHIP} 0 0; modprobe jffs2; mount -t jffs2 mtd0 /tmp/other"
    ));
    has(mkfs("-f", CHIP), [CHIP, "in use by a mounted filesystem"]);
    sh("umount /tmp/other; modprobe -r jffs2; modprobe mtdram");
    has(mkfs("-f", "/dev/mtd1"), ["/dev/mtd1", "not NAND"]);
    has(refusal("/dev/mtd1").1, ["/dev/mtd1", "SLC NAND"]);
    sh("modprobe -r mtdram");
}
