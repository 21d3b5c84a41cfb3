// SPDX-License-Identifier: GPL-2.0

//! The space and scale results of `Documentation/results.md`, measured in the VM. Each test prints
//! its figures.

use grainfs_engine::Durability;
use grainfs_tests::images::damage::{problems, VICTIMS};
use grainfs_tests::vm::pjdfstest::{assert_no_failure, PJDFSTEST};
use grainfs_tests::vm::{fsx, on_flash, on_grainfs, walk_damaged, Bench};
use grainfs_tests::workloads::kills::kill_rounds;
use serde_json::Value;

const MIB: u64 = 1 << 20;
const FORMAT: &str = "mkfs.grainfs -qf /dev/pmem0; mount -t grainfs /dev/pmem0 /mnt";
const CHECK: &str = "umount /mnt; fsck.grainfs -n /dev/pmem0 >&2";
const FREE: &str = "echo $(( $(stat -f -c '%f * %S' /mnt) ))";

/// The JSON values that a script prints.
fn values(output: &str) -> Vec<Value> {
    serde_json::Deserializer::from_str(output)
        .into_iter()
        .map(Result::unwrap)
        .collect()
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

fn percent(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole as f64
}

/// Unpacks `archive` in the VM onto a filesystem of the size that `grainfs estimate` gives for it,
/// and compares it after a reboot. Returns the bytes of its files, and of the device.
fn store_tree(bench: &Bench, archive: &str) -> (u64, u64) {
    let estimate = bench.host(&format!(
        "mkdir tree; tar -xf {archive} -C tree; grainfs estimate --json tree; rm -r tree"
    ));
    let estimate: Value = serde_json::from_str(&estimate).unwrap();
    let [bytes, size, expected] =
        ["file_bytes", "device_bytes", "used_bytes"].map(|key| number(&estimate[key]));
    let device = size.next_multiple_of(2 * MIB);
    bench.host(&format!("rm -f image; truncate -s {device} image"));

    let options = format!("--pmem image --disk {archive} --cpus 1 --timeout 3000");
    let tar = "tar -C /mnt -f /dev/disk/by-id/virtio-data0";
    let store = format!("mkfs.grainfs -q /dev/pmem0 {size}; mount -t grainfs /dev/pmem0 /mnt; {tar} -x; {FREE}; grainfs usage --json /mnt");
    let found = values(&bench.guest(&options, &store));
    let compare = format!("fsck.grainfs -n /dev/pmem0 >&2; mount -t grainfs /dev/pmem0 /mnt; {tar} -d; find /mnt -mindepth 1 | wc -l");
    assert_eq!(
        values(&bench.guest(&options, &compare))[0],
        estimate["files"]
    );

    let used = size - number(&found[0]);
    let errors = [expected, size].map(|estimated| percent(estimated, used) - 100.0);
    println!("{archive}: {estimate}; {used} bytes used, so the estimates are off by {errors:.2?}%");
    assert!(errors.iter().all(|error| error.abs() <= 1.0) && found[1]["unaccounted_bytes"] == 0);
    (bytes, device)
}

#[test]
fn the_linux_tree_fits_a_device_that_it_fills_to_97_9_percent() {
    let bench = Bench::default();
    bench.linux_archive();
    let (bytes, device) = store_tree(&bench, "linux.tar");
    println!("on {} MiB: {:.2}%", device / MIB, percent(bytes, device));
    assert!(percent(bytes, device) >= 97.9);
}

#[test]
fn other_real_trees_fit_their_estimates() {
    let bench = Bench::default();
    for (name, folder) in [("headers", "usr/include"), ("python", "usr/lib/python3*")] {
        bench.host(&format!(
            "(cd \"$GUEST_ROOT\"; tar -c {folder}) > {name}.tar"
        ));
        store_tree(&bench, &format!("{name}.tar"));
    }
}

#[test]
fn one_file_takes_85_percent_after_nine_tenths_of_the_small_ones_are_deleted() {
    let script = format!("{FORMAT}; grainfs-workload regain /mnt; {CHECK}");
    let found = &values(&Bench::default().guest("--pmem 64M --cpus 1 --timeout 3000", &script))[0];
    let [large, promised] = ["large", "promised"].map(|key| percent(number(&found[key]), 64 * MIB));
    println!(
        "{} survivors; df promised {promised:.2}%, and one file took {large:.2}%",
        found["survivors"]
    );
    assert!(large >= promised.max(85.0));
}

#[test]
fn an_aged_device_refills_within_three_points_of_a_fresh_one() {
    let script = format!(
        "for load in fill age; do {FORMAT}; grainfs-workload $load /mnt 1250; {CHECK}; done"
    );
    let found = values(&Bench::default().guest("--pmem 16M --cpus 1 --timeout 3000", &script));
    let [fresh, aged] = [0, 1].map(|index| percent(number(&found[index]["bytes"]), 16 * MIB));
    println!("{fresh:.2}% fresh, {aged:.2}% aged");
    assert!(aged >= fresh - 3.0);
}

fn small_files_fill(mib: u64) {
    for (mean, least) in [(750, 79.0), (1250, 85.5), (1750, 88.7)] {
        let script = format!("{FORMAT}; {FREE}; grainfs-workload fill /mnt {mean}; {CHECK}; mount -t grainfs /dev/pmem0 /mnt; rm -r /mnt/*; {FREE}; {CHECK}");
        let found = values(
            &Bench::default().guest(&format!("--pmem {mib}M --cpus 1 --timeout 3000"), &script),
        );
        let (filled, lost) = (
            percent(number(&found[1]["bytes"]), mib * MIB),
            number(&found[0]) - number(&found[2]),
        );
        println!("{mib} MiB, mean {mean}: {} files, {filled:.2}%; {lost} bytes fewer are free after deleting them", found[1]["files"]);
        assert!(filled >= least && lost <= 64 << 10);
    }
}

#[test]
fn small_files_fill_64_mib() {
    small_files_fill(64);
}

#[test]
fn small_files_fill_320_mib() {
    small_files_fill(320);
}

#[test]
fn one_file_fills_99_percent_and_gives_it_back() {
    let script = format!("{FORMAT}; {FREE}; fails dd if=/dev/zero of=/mnt/file bs=1M; stat -c %s /mnt/file; rm /mnt/file; {FREE}; {CHECK}");
    let found = values(&Bench::default().guest("--pmem 320M --timeout 600", &script));
    let (filled, lost) = (
        percent(number(&found[1]), 320 * MIB),
        number(&found[0]) - number(&found[2]),
    );
    println!("one file: {filled:.2}%; {lost} bytes fewer are free after deleting it");
    assert!(filled >= 99.0 && lost <= 64 << 10);
}

#[test]
fn a_lookup_among_a_million_takes_at_most_twice_the_instructions_of_one_among_a_thousand() {
    let bench = Bench::default();
    bench.host("truncate -s 256M image");
    let script = format!("{FORMAT}; for count in 1000 1000000; do grainfs-workload names /mnt/$count $count; done; {CHECK}");
    assert_eq!(
        values(&bench.guest("--pmem image --timeout 3000", &script))[1]["listed"],
        1_000_000
    );
    let script = "for count in 1000 1000000; do mount -t grainfs /dev/pmem0 /mnt; grainfs-workload lookups /mnt/$count $count; umount /mnt; done";
    let found = values(&bench.guest("--pmem image --icount --timeout 600", script));
    let [small, large] = [0, 1].map(|index| number(&found[index]["nanoseconds"]));
    println!(
        "instructions for an uncached stat: {small} among a thousand, {large} among a million"
    );
    assert!(large <= 2 * small);
    let script = format!("mount -t grainfs /dev/pmem0 /mnt; rm -r /mnt/*; {FREE}; {CHECK}");
    assert!(number(&values(&bench.guest("--pmem image --timeout 3000", &script))[0]) > 255 * MIB);
}

#[test]
fn two_cpus_share_directories_for_ten_minutes() {
    let script = format!("{FORMAT}; grainfs-workload stress /mnt 600; cd /sys/fs/grainfs/pmem0; cat inodes_moved blocks_reclaimed; {CHECK}");
    let found = values(&Bench::default().guest("--pmem 16M --cpus 2 --timeout 900", &script));
    println!(
        "{}, with {} inodes moved and {} blocks reclaimed",
        found[0], found[1], found[2]
    );
    assert!([&found[0]["succeeded"], &found[1], &found[2]]
        .into_iter()
        .all(|count| number(count) > 0));
}

#[test]
fn fsx_runs_a_million_operations() {
    assert_eq!(
        on_grainfs(
            "64M --cpus 1",
            &fsx(&[300, 3000, 9000, 70_000, 5_000_000], 80)
        )
        .matches("A-OK")
        .count(),
        400
    );
}

#[test]
fn fio_verifies_random_writes_over_128_mib() {
    let job = "fio --name=random --size=128M --rw=randwrite --bs=4k --verify=crc32c --verify_fatal=1 --fallocate=none";
    let script = format!(
        "for engine in psync mmap libaio io_uring; do {job} --ioengine=$engine; rm random*; done"
    );
    assert_eq!(
        on_grainfs("256M --cpus 1", &script)
            .matches("err= 0")
            .count(),
        4
    );
}

#[test]
fn a_vm_that_is_killed_a_hundred_times_keeps_all_that_had_returned() {
    let kills = kill_rounds(100, Durability::OnReturn);
    println!("{kills:?}");
    assert!(kills.interrupted >= 10);
}

#[test]
fn a_vm_that_is_killed_a_hundred_times_with_commit_keeps_all_that_was_synced() {
    let kills = kill_rounds(100, Durability::Deferred);
    println!("{kills:?}");
    assert!(kills.interrupted >= 10 && kills.lost > 0);
}

#[test]
fn a_hundred_damaged_images_are_mounted_and_used_before_their_repair() {
    // The first of those that the host's test repairs.
    let images = (0..).map(|seed| {
        VICTIMS[[0, 0, 2, 3][seed % 4]]
            .damaged(&mut fastrand::Rng::with_seed(seed as u64))
            .0
    });
    let mounted = walk_damaged(
        images
            .filter(|image| !problems(image).is_empty())
            .take(140)
            .map(|image| image.to_vec()),
    );
    println!("{mounted} of 140 could be mounted");
    assert!(mounted >= 100);
}

#[test]
fn a_hundred_crafted_images_are_mounted_and_used_before_their_repair() {
    let images =
        (0..).map(|seed| VICTIMS[seed % 2].crafted(&mut fastrand::Rng::with_seed(seed as u64)));
    // With a superblock of another version or geometry, there is nothing to mount or to repair.
    let images = images.filter(|image| {
        image.get(0, 512) == VICTIMS[0].bytes.get(0, 512) && !problems(image).is_empty()
    });
    let mounted = walk_damaged(images.take(120).map(|image| image.to_vec()));
    println!("{mounted} of 120 could be mounted");
    assert!(mounted >= 100);
}

const PAIR: &str = "mount -t grainfs -o datadev=/dev/disk/by-id/virtio-data0 /dev/pmem0 /mnt";

/// Runs `store` on 64 MiB of persistent memory and a disk of `size`, and `compare` after a reboot.
fn store_on_pair(bench: &Bench, size: &str, disks: &str, store: &str, compare: &str) -> Vec<Value> {
    bench.host(&format!(
        "mkfs.grainfs -q --datadev disk --datadev-size {size} image 64M"
    ));
    let options = format!("--pmem image --disk disk {disks} --timeout 3000");
    let found = values(&bench.guest(&options, &format!("{PAIR}; {store}; umount /mnt")));
    bench.host("fsck.grainfs -n --datadev disk image >&2");
    bench.guest(&options, &format!("{PAIR}; {compare}"));
    found
}

#[test]
fn the_linux_tree_is_stored_on_64_mib_and_a_disk_as_the_estimate_says() {
    let bench = Bench::default();
    bench.linux_archive();
    let estimate = bench.host("mkdir tree; tar -xf linux.tar -C tree; grainfs estimate --json --datadev-size 2G tree; rm -r tree");
    let (estimate, tar) = (
        &values(&estimate)[0],
        "tar -C /mnt -f /dev/disk/by-id/virtio-data1",
    );
    let store = format!(
        "{tar} -x; grainfs usage --json /mnt; grainfs move --all /mnt; grainfs usage --json /mnt"
    );
    let found = store_on_pair(
        &bench,
        "2G",
        "--disk linux.tar",
        &store,
        &format!("{tar} -d"),
    );
    let error = percent(
        number(&estimate["metadata_bytes"]),
        number(&found[1]["metadata_bytes"]),
    ) - 100.0;
    println!(
        "{estimate}, off by {error:.2}%\nafter tar: {}\nall moved: {}",
        found[0], found[1]
    );
    assert!(error.abs() <= 2.0);
}

#[test]
fn files_of_a_hundred_times_the_persistent_memory_need_a_five_hundredth_of_their_size() {
    let (bench, count) = (Bench::default(), 1678);
    // Each file is another part of one random stream, and is written in one call.
    let each = |action: &str| {
        format!(
            "python3 -c \"import random
stream = random.Random(1).randbytes(8_000_000)
for index in range({count}):
    path, data = f'/mnt/{{index:016}}', stream[index * 2000:][:4_000_000]
    {action}\""
        )
    };
    let store = format!(
        "{}; grainfs move --all /mnt; grainfs usage --json /mnt",
        each("open(path, 'wb').write(data)")
    );
    let usage = &store_on_pair(
        &bench,
        "6410M",
        "",
        &store,
        &each("assert open(path, 'rb').read() == data"),
    )[0];
    let estimate =
        &values(&bench.host("grainfs estimate --json --datadev-size 6410M --file-size 4000000"))[0];
    let free = ["free", "free_inode_slots"].map(|key| number(&usage["uses"][key]["bytes"]));
    let (used, bytes) = (64 * MIB - free.iter().sum::<u64>(), count * 4_000_000);
    let error = percent(
        number(&estimate["metadata_bytes"]),
        number(&usage["metadata_bytes"]),
    ) - 100.0;
    println!(
        "{used} bytes used for {bytes}: {:.4}%; {estimate}, off by {error:.2}%\n{usage}",
        percent(used, bytes)
    );
    assert!(bytes >= 100 * 64 * MIB && percent(used, bytes) <= 0.2 && error.abs() <= 2.0);
}

#[test]
fn a_chip_of_128_mib_holds_a_real_tree_of_100_mib_and_is_filled_by_large_files() {
    let bench = Bench::default();
    bench.host("tar -cf tree.tar -C \"$LINUX_SOURCE\" fs net kernel mm lib");
    let script = include_str!("scripts/fill-chip.sh");
    let found = values(&bench.guest("--pmem 8M --nand --disk tree.tar --timeout 3000", script));
    let remote = |usage: &Value| number(&usage["data_device"]["uses"]["data"]);
    let (tree, share) = (
        remote(&found[0]) + number(&found[0]["uses"]["data"]["bytes"]),
        percent(remote(&found[1]), 128 * MIB),
    );
    println!(
        "a tree of {tree} bytes: {}\nlarge files take {share:.2}%: {}",
        found[0], found[1]
    );
    assert!(tree >= 100 * MIB && share >= 90.0);
}

#[test]
fn a_batch_takes_fewer_instructions_than_the_single_calls_that_do_the_same() {
    let bench = Bench::default();
    let script = format!("{FORMAT}; grainfs-workload batches /mnt; {CHECK}");
    let result = &values(&bench.guest("--pmem 64M --icount --timeout 3000", &script))[0];
    println!("{result:#}");
    let cost = |key: &str| result[key].as_f64().unwrap();
    assert!(cost("put") < cost("tmpfile_calls"));
    assert!(cost("get") < cost("read_calls"));
}

#[test]
fn the_linux_tree_takes_less_space_with_zstd_than_on_btrfs() {
    let bench = Bench::default();
    bench.host("xz -dc \"$LINUX_ARCHIVE\" > 0.tar");
    let archive = "/dev/disk/by-id/virtio-data0";
    let used = |name: &str, prepare: &str, check: &str| {
        bench.host(&format!("truncate -s 1G {name}"));
        let script = format!(
            "{prepare}; tar -b 2048 -xf {archive} -C /mnt; sync -f /mnt; df -B1 --output=used /mnt | tail -1; {check}"
        );
        number(
            &values(&bench.guest(
                &format!("--pmem {name} --disk 0.tar --cpus 1 --timeout 14400"),
                &script,
            ))[0],
        )
    };
    let ours = used(
        "grainfs",
        &FORMAT.replace("-qf", "-qf --policy compress=zstd"),
        CHECK,
    );
    bench.host("grainfs extract grainfs tree; tar -df 0.tar -C tree; rm -r tree");
    let btrfs =
        "mkfs.btrfs -q -m single /dev/pmem0 >&2; mount -o compress-force=zstd:3 /dev/pmem0 /mnt";
    let theirs = used("btrfs", btrfs, "umount /mnt");
    println!("{ours} bytes on grainfs, and {theirs} on Btrfs");
    assert!(ours < theirs);
}

#[test]
fn pjdfstest_and_fsx_pass_while_a_chip_is_written_and_cleaned() {
    let output = on_flash(&format!(
        "{PJDFSTEST}\n{}",
        fsx(&[300, 70_000, 1_000_000], 1)
    ));
    println!(
        "{:#?}",
        output
            .lines()
            .filter(|line| line.starts_with("/sys"))
            .collect::<Vec<_>>()
    );
    assert_no_failure(&output, 1);
    assert_eq!(output.matches("A-OK").count(), 3);
}

#[test]
fn pjdfstest_and_fsx_pass_under_each_policy() {
    for policy in [
        "protect=checksum",
        "protect=parity",
        "compress=lz4",
        "compress=zstd",
        "protect=parity,compress=zstd",
        "placement=hot",
        "placement=cold",
    ] {
        let script = format!(
            "grainfs policy set /mnt {policy}\n{}\n{PJDFSTEST}\ngrainfs scrub /mnt",
            fsx(&[3000, 300_000], 1)
        );
        let output = match policy.starts_with("placement") {
            true => on_flash(&script),
            false => on_grainfs("64M --cpus 1", &script),
        };
        assert_no_failure(&output, 1);
        assert!(
            output.matches("A-OK").count() == 2 && !output.contains("healed"),
            "{policy}"
        );
    }
}
