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

/// Runs `script` in `/mnt`, which is a new filesystem on virtio-pmem with `options`. Returns the
/// numbers that it prints.
fn counts_with(options: &str, script: &str) -> Vec<u64> {
    let script = format!(
        "{}
        mkfs.grainfs -q /dev/pmem0; mount -t grainfs -o {options} /dev/pmem0 /mnt; cd /mnt
        dmesg | grep -c 'commit=5 is much faster' || true
        seq 2000 > file; sync
        append() {{ dd if=/dev/zero of=file bs=100 count=1 oflag=append conv=notrunc,fsync status=none; }}
        overwrite() {{ dd if=/dev/zero of=file bs=100 count=1 conv=notrunc,fsync status=none; }}
        look() {{ cat file > /dev/null; ls > /dev/null; }}
        {script}",
        host_flushes::FUNCTIONS
    );
    let found = Bench::default().guest("--virtio-pmem 32M --cpus 1 --timeout 600", &script);
    found.lines().map(|line| line.parse().unwrap()).collect()
}

#[test]
fn a_durable_call_takes_one_host_flush_and_reading_takes_none() {
    let script = "for step in append overwrite look 'mkdir new' 'mv new old' 'sync file'; do
        host_flushes_of $step; done";
    assert_eq!(counts_with("strictatime", script), [1, 1, 1, 0, 1, 1, 0]);
}

#[test]
fn with_commit_only_a_sync_takes_host_flushes() {
    let script = "for step in append overwrite look 'cp -r /etc copy' 'sync -f .'; do
        host_flushes_of $step; done";
    assert_eq!(
        counts_with("strictatime,commit=3600", script),
        [0, 1, 1, 0, 0, 2]
    );
}
