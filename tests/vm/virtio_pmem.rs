// SPDX-License-Identifier: GPL-2.0

//! Host flushes on virtio-pmem.

use grainfs_tests::vm::{host_flushes, Bench};

#[test]
fn the_count_of_host_flushes_is_that_of_the_hosts_answers() {
    // The driver has one request under way at a time, so each answer is one interrupt.
    let script = "host_flushes_of true; host_flushes_of sync /dev/pmem0{,,}
        mkfs.grainfs -q /dev/pmem0; mount -t grainfs /dev/pmem0 /mnt; touch /mnt/file; umount /mnt
        host_flushes; device=$(basename /sys/bus/virtio/drivers/virtio_pmem/virtio*)
        grep -w $device /proc/interrupts | awk '{ all += $2 } END { print all }'";
    let found = Bench::default().guest(
        "--virtio-pmem 16M --cpus 1 --timeout 300",
        &format!("{}\n{script}", host_flushes::FUNCTIONS),
    );
    let counts: Vec<u64> = found.lines().map(|line| line.parse().unwrap()).collect();
    assert!(
        matches!(counts[..], [0, 3, all, answers] if all > 3 && all == answers),
        "{counts:?}"
    );
}
