// SPDX-License-Identifier: GPL-2.0

//! What needs the debug kernel. The launcher fails on any report of its checks.

use grainfs_tests::vm::Bench;

#[test]
fn the_checks_are_on_and_lockdep_lasts_through_a_stress() {
    let script = "mkfs.grainfs -q /dev/pmem0; mount -t grainfs /dev/pmem0 /mnt; grainfs-workload stress /mnt 120 >&2; umount /mnt
        fsck.grainfs -n /dev/pmem0 >&2; grep -c 'debug_locks: *1' /proc/lockdep_stats; grep -c grainfs_lane /proc/lockdep
        dmesg | grep -c 'KernelAddressSanitizer initialized'; nm /run/launcher/grainfs.ko | grep -c __asan_report_load8; ls /sys/kernel/debug/kmemleak";
    let output = Bench::default().guest("--pmem 8M --timeout 3000", script);
    assert!(
        output.lines().count() == 5 && !output.contains("0\n"),
        "{output}"
    );
}

#[test]
fn each_failed_allocation_gives_enomem_and_leaves_the_files_right() {
    let script = "mkfs.grainfs -q /dev/pmem0; grainfs-workload starve /dev/pmem0 /mnt 300; umount /mnt; fsck.grainfs -n /dev/pmem0 >&2";
    let output = Bench::default().guest("--pmem 8M --cpus 1 --timeout 3000", script);
    let refused: serde_json::Value = serde_json::from_str(&output).unwrap();
    println!("{refused}");
    // The guest has judged each outcome. This shows that the failures were injected at all.
    assert!(refused["mounts"].as_u64() > Some(100) && refused["calls"].as_u64() > Some(100));
}
