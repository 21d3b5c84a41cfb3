// SPDX-License-Identifier: GPL-2.0

//! The interface of `qemu/run`.

use grainfs_tests::model::operation::pattern;
use grainfs_tests::vm::{text, Bench};
use std::fs::{self, File};

#[test]
fn a_commands_arguments_streams_and_status_are_its_own() {
    let bench = Bench::default();
    fs::write(bench.path("input"), pattern(1, 300_000)).unwrap();
    let mut launcher = bench.launcher("--timeout 300 -- sh -c");
    launcher.args([
        "cat; printf '%s|' \"$@\" > /dev/stderr; sleep 999 & exit 42",
        "sh",
        "two words",
        "",
        "$HOME\n'",
    ]);
    let output = launcher
        .stdin(File::open(bench.path("input")).unwrap())
        .output()
        .unwrap();
    assert_eq!(
        (output.status.code(), text(&output.stderr).as_str()),
        (Some(42), "two words||$HOME\n'|")
    );
    assert!(output.stdout == pattern(1, 300_000));
}

#[test]
fn each_device_is_where_it_is_promised_and_files_keep_their_bytes() {
    let bench = Bench::default();
    bench.host("printf before > a,b; truncate -s 6M a,b; truncate -s 1M disk");
    let script = "blockdev --getsize64 /dev/pmem{0,1,2} /dev/disk/by-id/virtio-data{0,1}; cat /sys/class/mtd/mtd0/size; nproc
        head -c 6 /dev/pmem1; printf after | dd of=/dev/pmem1 bs=1 seek=$((6 * 2**20 - 5)) status=none
        printf disk > /dev/disk/by-id/virtio-data1; echo shared > /share/file; ls -A /mnt; ls -A /tmp; test -c /dev/mtd0";
    let found = bench.guest(
        "--pmem 4M --pmem a,b --pmem 2g --disk 3MiB --disk disk --nand --cpus 3 --timeout 300",
        script,
    );
    assert_eq!(
        found,
        "4194304\n6291456\n2147483648\n3145728\n1048576\n134217728\n3\nbefore"
    );
    assert_eq!(
        bench.host("tail -c 5 a,b; head -c 4 disk; cat file"),
        "afterdiskshared\n"
    );
}

#[test]
fn virtio_pmem_comes_after_pmem_and_keeps_a_file_for_the_next_boot() {
    let bench = Bench::default();
    bench.host("truncate -s 18M a,b");
    let found = bench.guest(
        "--virtio-pmem 6M --pmem 4M --virtio-pmem a,b --virtio-pmem 2g --pmem 8M --disk 1M --timeout 300",
        "blockdev --getsize64 /dev/pmem{0..4}; cat /sys/block/pmem{0..4}/queue/dax; sync /dev/pmem{2,4}
        mkfs.grainfs -q /dev/pmem3; mount -t grainfs /dev/pmem3 /mnt; echo kept > /mnt/file",
    );
    assert_eq!(
        found,
        "4194304\n8388608\n6291456\n18874368\n2147483648\n1\n1\n1\n1\n1\n"
    );
    let found = bench.guest(
        "--virtio-pmem a,b --icount --timeout 300",
        "mount -t grainfs /dev/pmem0 /mnt; echo again >> /mnt/file; sync /mnt/file; cat /mnt/file",
    );
    assert_eq!(found, "kept\nagain\n");
}

#[test]
fn a_time_out_fails_and_shows_the_log() {
    let output = Bench::default()
        .launcher("--timeout 3 -- sleep 999")
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(124));
    assert!(text(&output.stderr).contains("kernel log"));
}

#[test]
fn a_warning_in_the_kernels_log_fails_a_command_that_succeeds() {
    let script = "echo '<4>WARNING: something' > /dev/kmsg";
    let output = Bench::default()
        .launcher("--icount --timeout 300 -- sh -c")
        .arg(script)
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(125));
    assert!(text(&output.stderr).contains("WARNING: something"));
}

#[test]
fn a_device_that_cannot_be_is_refused_with_the_reason() {
    let bench = Bench::default();
    bench.host("truncate -s 2M image");
    for (options, reason) in [
        ("--pmem 3M", "multiple of 2 MiB"),
        ("--pmem missing", "neither a size nor a file"),
        ("--virtio-pmem 0", "multiple of 2 MiB"),
        ("--pmem 2M --virtio-pmem 3M", "/dev/pmem1: its size must be"),
        ("--virtio-pmem missing", "neither a size nor a file"),
        ("--pmem image --virtio-pmem image", "image is in use"),
        ("--share missing", "No such file"),
    ] {
        let output = bench
            .launcher(options)
            .args(["--", "true"])
            .output()
            .unwrap();
        assert!(
            output.status.code() == Some(125) && text(&output.stderr).contains(reason),
            "{options}: {output:?}"
        );
    }
}
