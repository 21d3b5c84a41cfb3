// SPDX-License-Identifier: GPL-2.0

//! Bad sectors, and machine checks that take a page out of the kernel's mapping.

use grainfs_tests::vm::Bench;

const MOUNT: &str = "mkfs.grainfs -q /dev/pmem0; mount -t grainfs /dev/pmem0 /mnt; cd /mnt";

#[test]
fn a_bad_sector_gives_eio_to_its_own_block_alone() {
    let script = format!(
        r#"{MOUNT}; head -c 8192 /dev/urandom | tee good > bad
sector=$(filefrag -eb512 bad | awk '$1 == "0:" {{ print $4 + 0 }}'); echo "$sector 1" > /sys/block/pmem0/badblocks
cd /; umount /mnt; mount -t grainfs /dev/pmem0 /mnt; cd /mnt
fails tail -c +3000 bad 2>&1; echo x | fails dd of=bad conv=notrunc status=none 2>&1
cmp -i 4096 good bad; echo more >> good; rm bad; ls"#
    );
    let output = Bench::default().guest("--pmem 16M --timeout 600", &script);
    assert!(
        output.matches("Input/output error").count() == 2 && output.ends_with("good\n"),
        "{output}"
    );
}

#[test]
fn after_a_machine_check_each_access_to_the_page_gives_eio_and_the_file_can_be_repaired() {
    let script = format!("{MOUNT}\n{}", include_str!("scripts/machine-check.sh"));
    assert_eq!(
        Bench::default().guest("--pmem 32M --cpus 1 --timeout 600", &script),
        "EIO EIO EIO EIO EIO ok ok b'new\\x00'\nEIO EIO EIO EIO ok ok ok b'new\\x00'\n\
         dd: error writing '/mnt/all': No space left on device\n"
    );
}
