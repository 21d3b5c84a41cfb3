// SPDX-License-Identifier: GPL-2.0

//! Images that go between the tools and the kernel, and from one boot to the next.

use grainfs_engine::format::DataGeometry;
use grainfs_tests::images::golden;
use grainfs_tests::simulated::Simulated;
use grainfs_tests::vm::{text, Bench, DESCRIBE, MAKE_TREE};

const OPTIONS: &str = "--pmem image --timeout 300";

#[test]
fn an_image_made_by_mkfs_mounts_identical_to_its_source() {
    let bench = Bench::default();
    let source = bench.host(&format!("{DESCRIBE} mkdir tree; (cd tree; {MAKE_TREE}); mkfs.grainfs -q -d tree image 16M; describe tree"));
    assert_eq!(
        bench.guest(
            OPTIONS,
            &format!("{DESCRIBE} mount -t grainfs /dev/pmem0 /mnt; describe /mnt")
        ),
        source
    );
    bench.host("chmod -R u+w tree");
}

#[test]
fn a_pair_made_by_mkfs_is_changed_by_the_kernel_and_extracts_identical() {
    let bench = Bench::default();
    let make = format!("mkdir tree; (cd tree; {MAKE_TREE} head -c 20M /dev/urandom > large)");
    let source = bench.host(&format!("{DESCRIBE} {make}; mkfs.grainfs -q -d tree --datadev disk --datadev-size 64M image 4M; describe tree"));
    let script =
        "mount -t grainfs -o datadev=/dev/disk/by-id/virtio-data0 /dev/pmem0 /mnt; describe /mnt
        cp -p /mnt/large /mnt/copy; grainfs move --all /mnt";
    assert_eq!(
        bench.guest(
            &format!("{OPTIONS} --disk disk"),
            &format!("{DESCRIBE} {script}")
        ),
        source
    );
    bench.host("fsck.grainfs -n --datadev disk image; grainfs extract --datadev disk image out; cmp out/copy tree/large; chmod -R u+w tree out");
}

#[test]
fn an_image_written_by_the_kernel_survives_a_reboot_and_extracts_identical() {
    let bench = Bench::default();
    // Owners that the host's user can give to the copies.
    let owner = bench.host("truncate -s 16M image; echo -n $(id -u):$(id -g)");
    let make = format!("mkdir /tmp/tree; (cd /tmp/tree; {MAKE_TREE}); chown -hR {owner} /tmp/tree; chmod u+s /tmp/tree/size-128");
    let copy =
        "mkfs.grainfs -q /dev/pmem0; mount -t grainfs /dev/pmem0 /mnt; cp -a /tmp/tree/. /mnt";
    let source = bench.guest(
        OPTIONS,
        &format!("{DESCRIBE} {make}; {copy}; describe /tmp/tree"),
    );
    assert_eq!(
        bench.guest(
            OPTIONS,
            &format!("{DESCRIBE} mount -t grainfs /dev/pmem0 /mnt; describe /mnt")
        ),
        source
    );
    assert_eq!(bench.host(&format!("{DESCRIBE} fsck.grainfs -n image >&2; grainfs extract image out; describe out; chmod -R u+w out")), source);
}

#[test]
fn a_crash_keeps_what_had_returned_and_the_next_mount_frees_open_deleted_files() {
    let bench = Bench::default();
    bench.host("mkfs.grainfs -q image 16M");
    let script = "mount -t grainfs /dev/pmem0 /mnt; cd /mnt; echo durable > kept; exec 3> gone; rm gone; head -c 10M /dev/zero >&3
        echo c > /proc/sysrq-trigger";
    let crashed = bench
        .launcher(OPTIONS)
        .args(["--", "bash", "-ec", script])
        .output()
        .unwrap();
    assert_eq!(crashed.status.code(), Some(125));
    assert!(text(&crashed.stderr).contains("Kernel panic"));
    assert!(bench
        .host("fsck.grainfs -n image")
        .contains("orphans for the next mount to finish: 1"));

    let script = "mount -t grainfs -o ro /dev/pmem0 /mnt; cat /mnt/kept; used() { df -m --output=used /mnt | tail -1; }
        echo $(used); mount -o remount,rw /mnt; until [ $(used) = 1 ]; do sleep 0.1; done";
    assert_eq!(bench.guest(OPTIONS, script), "durable\n11\n");
    assert!(!bench.host("fsck.grainfs -n image").contains("orphans"));
}

#[test]
fn more_cpus_than_journal_lanes_work() {
    let script = "mkfs.grainfs -q /dev/pmem0; mount -t grainfs /dev/pmem0 /mnt
        for cpu in $(seq 0 11); do taskset -c $cpu sh -c \"mkdir /mnt/$cpu; echo $cpu > /mnt/$cpu/file; mv /mnt/$cpu/file /mnt/file-$cpu\"; done
        cat /mnt/file-* | sort -u | wc -l; umount /mnt; fsck.grainfs -n /dev/pmem0 >&2";
    assert_eq!(
        Bench::default().guest("--pmem 4M --cpus 12 --timeout 600", script),
        "12\n"
    );
}

#[test]
fn each_golden_image_mounts_and_shows_what_the_tools_extract() {
    let mut script = include_str!("scripts/golden-functions.sh").to_owned();
    let bench = Bench::default();
    // Lost contents cannot be compared. The guest's tests check that they give an error.
    let mut names = golden::names();
    names.retain(|name| !golden::has_lost_contents(&Simulated::holding(golden::load(name))));
    for name in &names {
        let medium = Simulated::holding(golden::load(name));
        std::fs::write(bench.path(name), medium.bytes().to_vec()).unwrap();
        let device = match golden::superblock(&medium).data() {
            None => "bare",
            Some(DataGeometry::Disk(_)) => "disk",
            Some(DataGeometry::Chip(_)) => "chip",
        };
        let repair = if golden::awaits_repair(&medium) {
            "repair;"
        } else {
            ""
        };
        script += &format!("image=/share/{name}; {device}; extract; {repair} compare\n");
    }
    let output = bench.guest(
        "--pmem 8M --disk 24M --timeout 900",
        &format!("{DESCRIBE} {script}"),
    );
    assert_eq!(output.matches(": clean").count(), names.len());
}

#[test]
fn a_nand_image_made_on_the_host_is_written_to_a_chip_and_mounts_identical() {
    let bench = Bench::default();
    let make = format!("mkdir tree; (cd tree; {MAKE_TREE} head -c 6M /dev/urandom > large)");
    let mkfs = "mkfs.grainfs -d tree --datadev-size 16M --page-size 2K --erase-block-size 128K";
    let source = bench.host(&format!(
        "{DESCRIBE} {make}; describe tree
        {mkfs} --datadev sound.nand sound 2M | grep '^  ' > sound.sh
        {mkfs} --datadev worn.nand --bad-blocks 1,4,5 worn 2M | grep '^  ' > worn.sh; chmod -R u+w tree"
    ));
    let mount = "mount -t grainfs -o datadev=/dev/mtd0 /dev/pmem0 /mnt";
    let check = |name: &str| {
        format!(
            "bash -e {name}.sh > /dev/null; dd if={name} of=/dev/pmem0 bs=1M conv=fsync status=none
            grainfs info /dev/mtd0 | grep 'Which is on: */dev/pmem0' >&2
            {mount}; describe /mnt; cp --reflink=never /mnt/large /mnt/copy; umount /mnt
            {mount}; cmp /mnt/copy tree/large; umount /mnt; fsck.grainfs -n --datadev /dev/mtd0 /dev/pmem0 >&2\n"
        )
    };
    let mark_bad = "python3 -c 'import fcntl, struct
chip = open(\"/dev/mtd0\", \"r+b\")
for block in 1, 4, 5: fcntl.ioctl(chip, 0x40084d0c, struct.pack(\"Q\", block << 17))'";
    let script = format!(
        "{DESCRIBE} cd /share; {}{mark_bad}\n{}",
        check("sound"),
        check("worn")
    );
    assert_eq!(
        bench.guest("--pmem 4M --nand --timeout 300", &script),
        source.repeat(2)
    );
}
