// SPDX-License-Identifier: GPL-2.0

//! The administrator's commands, on filesystems that the module has mounted.

use grainfs_tests::vm::Bench;

/// Runs `script` in a VM with `options`, after the shell functions that these tests share.
#[track_caller]
fn administer(options: &str, script: &str) -> String {
    let functions = include_str!("scripts/administration/functions.sh");
    Bench::default().guest(options, &format!("{functions}\n{script}"))
}

#[test]
fn a_mounted_filesystem_is_tuned_grown_and_watched_and_changes_its_data_device() {
    let scripts = [
        include_str!("scripts/administration/settings.sh"),
        include_str!("scripts/administration/devices.sh"),
        include_str!("scripts/administration/status.sh"),
    ];
    administer(
        "--pmem 16M --disk 16M --disk 24M --disk 2M --disk 24M",
        &scripts.concat(),
    );
}

#[test]
fn without_its_disk_or_its_chip_every_file_is_either_right_or_named() {
    let script = include_str!("scripts/administration/rescue.sh");
    assert_eq!(
        administer("--pmem 8M --disk 16M", script),
        "/dev/vdb\n/dev/mtd0\n"
    );
}
