// SPDX-License-Identifier: GPL-2.0

//! The space and scale results of `Documentation/results.md`, measured in the VM. Each test prints
//! its figures.

use grainfs_tests::vm::Bench;
use serde_json::Value;

const MIB: u64 = 1 << 20;
const FORMAT: &str = "mkfs.grainfs -qf /dev/pmem0; mount -t grainfs /dev/pmem0 /mnt";
const CHECK: &str = "umount /mnt; fsck.grainfs -n /dev/pmem0 >&2";
const FREE: &str = "echo $(( $(stat -f -c '%f * %S' /mnt) ))";

/// The JSON values that a script prints, one to a line.
fn values(output: &str) -> Vec<Value> {
    output.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

fn percent(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole as f64
}

#[test]
fn the_linux_tree_fits_a_device_that_it_fills_to_97_9_percent() {
    let bench = Bench::default();
    let archive = std::env::var("LINUX_ARCHIVE").expect("run this with make test-long");
    let listing = bench.host(&format!("xz -dcT0 '{archive}' > linux.tar; tar -tvf linux.tar"));
    let sizes: Vec<u64> = listing
        .lines()
        .filter(|line| line.starts_with('-'))
        .map(|line| line.split_whitespace().nth(2).unwrap().parse().unwrap())
        .collect();
    let bytes: u64 = sizes.iter().sum();
    let device = (bytes as f64 / 0.979) as u64 / (2 * MIB) * (2 * MIB);
    bench.host(&format!("truncate -s {device} image"));

    let (options, tar) = (
        "--pmem image --disk linux.tar --timeout 3000",
        "tar -C /mnt -f /dev/disk/by-id/virtio-data0",
    );
    let free = number(&values(&bench.guest(options, &format!("{FORMAT}; {tar} -x; {FREE}")))[0]);
    let compare = format!("fsck.grainfs -n /dev/pmem0 >&2; mount -t grainfs /dev/pmem0 /mnt; {tar} -d; find /mnt -mindepth 1 | wc -l; {CHECK}");
    assert_eq!(number(&values(&bench.guest(options, &compare))[0]), listing.lines().count() as u64);
    println!(
        "{} files, {bytes} bytes, on {} MiB: {:.2}%, with {free} bytes free",
        sizes.len(),
        device / MIB,
        percent(bytes, device)
    );
    println!("file bytes are {:.2}% of the space in use", percent(bytes, device - free));
}

fn small_files_fill(mib: u64) {
    for (mean, least) in [(750, 74.0), (1250, 82.0), (1750, 86.0)] {
        let script = format!("{FORMAT}; {FREE}; grainfs-workload fill /mnt {mean}; {CHECK}; mount -t grainfs /dev/pmem0 /mnt; rm -r /mnt/*; {FREE}; {CHECK}");
        let found =
            values(&Bench::default().guest(&format!("--pmem {mib}M --timeout 3000"), &script));
        let (filled, lost) =
            (percent(number(&found[1]["bytes"]), mib * MIB), number(&found[0]) - number(&found[2]));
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
    let script = format!("{FORMAT}; {FREE}; ! dd if=/dev/zero of=/mnt/file bs=1M; stat -c %s /mnt/file; rm /mnt/file; {FREE}; {CHECK}");
    let found = values(&Bench::default().guest("--pmem 320M --timeout 600", &script));
    let (filled, lost) =
        (percent(number(&found[1]), 320 * MIB), number(&found[0]) - number(&found[2]));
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
    let script = format!("{FORMAT}; grainfs-workload stress /mnt 600; {CHECK}");
    let found = &values(&Bench::default().guest("--pmem 16M --cpus 2 --timeout 900", &script))[0];
    println!("{found}");
    assert!(number(&found["succeeded"]) > 0);
}
