// SPDX-License-Identifier: GPL-2.0

//! How grainfs fits the rest of the system: its mount helper, growth, and tracepoints.

use crate::machine::{failure, load_chip, python, sh, tracing, Mounted, CHIP, DATA, DISK, SMALL};

const HELPER: &str = "/sbin/mount.grainfs";

#[test]
fn mount_finds_a_disk_or_a_chip_by_its_uuid_also_after_a_growth() {
    load_chip("");
    sh(&format!(
        "ln -s $(command -v grainfs) {HELPER}; head -c 5M /dev/urandom > /tmp/file"
    ));
    for data in [DATA, CHIP] {
        let shown = sh(&format!(
            "mkfs -t grainfs -q -f --datadev {data} {SMALL} 4M; mount -t grainfs {SMALL} /mnt; cp /tmp/file /mnt
            mount -o remount,ro /mnt; umount /mnt; grainfs grow {SMALL} >&2
            mount -t grainfs -o noatime {SMALL} /mnt; cmp /{{tmp,mnt}}/file; cp --reflink=never /mnt/{{file,copy}}
            grep /mnt /proc/mounts; umount /mnt; fsck -t grainfs -n {SMALL} >&2; readlink -f {data}"
        ));
        let (options, node) = shown.trim().split_once('\n').unwrap();
        assert!(
            options.contains(&format!("noatime,dax=always,datadev={node} ")),
            "{shown}"
        );
    }
    sh(&format!(
        "mkfs.grainfs -qf --datadev {DISK} {SMALL}; cp {DISK} {DATA}"
    ));
    let refusal = failure(&format!("mount -t grainfs {SMALL} /mnt"));
    sh(&format!("rm {HELPER} /tmp/file"));
    assert!(
        refusal.contains("both claim to be its data device"),
        "{refusal}"
    );
}

#[test]
fn each_operation_has_a_tracepoint() {
    let _mounted = Mounted::new(SMALL);
    tracing("echo 1 > events/grainfs/enable");
    python(
        "file = os.open('one', os.O_RDWR | os.O_CREAT); os.pwrite(file, b'x' * 300, 20); os.pread(file, 7, 9)
os.posix_fallocate(file, 0, 8192); mmap.mmap(file, 4096)[0] = 1; os.ftruncate(file, 5); os.close(file)
os.link('one', 'two'); os.rename('two', 'three'); os.listdir('.'); os.unlink('one'); os.unlink('three')",
    );
    let trace = tracing(
        "echo 0 > events/grainfs/enable; sed -E 's/dev [0-9:]+ //; s/ino [0-9]+/ino/' trace",
    );
    for line in [
        "lookup: dir 1 name one",
        "create: dir 1 name one",
        "write: ino offset 20 len 300",
        "read: ino offset 9 len 7",
        "fallocate: ino offset 0 len 8192",
        "fault: ino offset 0 len 4096",
        "setattr: ino",
        "link: dir 1 name two",
        "rename_from: dir 1 name two",
        "rename_to: dir 1 name three",
        "readdir: ino",
        "unlink: dir 1 name three",
        "delete: ino",
    ] {
        assert!(
            trace.contains(&format!("grainfs_{line}\n")),
            "{line}\n{trace}"
        );
    }
}

#[test]
fn the_device_mapper_is_refused_as_the_first_device_and_serves_as_a_data_device() {
    let map = |device| {
        format!("dmsetup create --noudevsync mapped --table \"0 $(blockdev --getsz {device}) linear {device} 0\"")
    };
    sh(&format!(
        "modprobe dm_mod; mkfs.grainfs -qf {SMALL}; {}",
        map(SMALL)
    ));
    let refusal = failure("mount -t grainfs /dev/dm-0 /mnt");
    sh("dmsetup remove --noudevsync --retry mapped");
    assert!(refusal.contains("without the device mapper"), "{refusal}");

    sh(&format!(
        "{}; mkfs.grainfs -qf --datadev /dev/dm-0 {SMALL}",
        map(DATA)
    ));
    sh(&format!(
        "mount -t grainfs -o datadev=/dev/dm-0 {SMALL} /mnt; seq 99999 > /mnt/file; grainfs move --all /mnt; umount /mnt
        dmsetup remove --noudevsync --retry mapped
        mount -t grainfs -o datadev={DATA} {SMALL} /mnt; seq 99999 | cmp - /mnt/file; umount /mnt"
    ));
}

#[test]
fn a_copy_of_a_frozen_pair_is_whole_though_both_devices_were_read_before() {
    let _mounted = Mounted::pair("");
    sh(&format!(
        "cd /tmp; cat {SMALL} > first; head -c 8M {DATA} > second; seq 99999 > /mnt/file; grainfs move --all /mnt
        fsfreeze -f /mnt; cat {SMALL} > first; cat {DATA} > second; fsfreeze -u /mnt
        fsck.grainfs -n --datadev second first; grainfs extract --datadev second first out
        cmp out/file /mnt/file; rm -r first second out"
    ));
}
