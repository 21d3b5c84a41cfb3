// SPDX-License-Identifier: GPL-2.0

//! grainfs as an administrator meets it: from its packages, on a Debian with systemd and the stock
//! kernel.

use grainfs_tests::shell::with_variables;
use grainfs_tests::vm::{top, Bench};

/// The folder that `make-debian` has filled.
fn debian() -> String {
    top()
        .join("target/system")
        .canonicalize()
        .unwrap()
        .display()
        .to_string()
}

/// Boots that Debian with the file `pmem` as a `memmap=` region of `mib`, runs its `script`, and
/// fails unless that gets to its end. `devices` are more arguments for QEMU.
fn boot(bench: &Bench, mib: u64, devices: &str, root: &str, script: &str) {
    let (debian, vm) = (debian(), top().join("target/vm"));
    let (vm, memory) = (vm.display(), 2048 + mib);
    let console = bench.host(&with_variables(
        &[
            ("vm", &vm),
            ("debian", &debian),
            ("memory", &memory),
            ("mib", &mib),
            ("devices", &devices),
            ("root", &root),
            ("script", &script),
        ],
        include_str!("scripts/boot.sh"),
    ));
    println!("{console}");
    assert!(console.contains(&format!("{script}: passed")));
}

#[test]
fn fstab_mounts_each_kind_of_device_by_name_after_a_check_and_a_purge_leaves_nothing() {
    let bench = Bench::default();
    bench.host(&with_variables(
        &[("debian", &debian())],
        include_str!("scripts/make-fstab-devices.sh"),
    ));
    let devices = "-drive if=virtio,format=raw,file=root.ext4 -drive if=virtio,format=raw,file=disk \
        -object memory-backend-file,id=virtio,size=128M,share=on,mem-path=virtio -device virtio-pmem-pci,memdev=virtio \
        -object memory-backend-file,id=nvdimm,size=258M,share=on,mem-path=nvdimm -device nvdimm,memdev=nvdimm,label-size=2M";
    boot(&bench, 64, devices, "root=/dev/vda rw", "fstab");
    bench.host("fsck.grainfs -n pmem; fsck.grainfs -n --datadev disk virtio");
}

#[test]
fn it_boots_with_its_root_on_grainfs() {
    let bench = Bench::default();
    bench.host(&format!(
        "mkfs.grainfs -q -L root -d '{}/root.tar' pmem 4G",
        debian()
    ));
    boot(&bench, 4096, "", "root=LABEL=root rw", "root");
    bench.host("fsck.grainfs -n pmem; grainfs map pmem --file root/written");
}

#[test]
fn it_boots_from_a_root_that_is_named_by_its_uuid_and_has_a_disk() {
    let (bench, uuid) = (Bench::default(), "01234567-89ab-cdef-0123-456789abcdef");
    bench.host(&format!(
        "mkfs.grainfs -q -U {uuid} -d '{}/root.tar' --datadev disk --datadev-size 4G pmem 256M",
        debian()
    ));
    let root = format!("root=UUID={uuid} rootflags=datadev=/dev/vda rw");
    boot(
        &bench,
        256,
        "-drive if=virtio,format=raw,file=disk",
        &root,
        "root",
    );
    bench.host("fsck.grainfs -n --datadev disk pmem; grainfs map pmem --file root/written");
}

#[test]
fn cargo_installs_the_tools_from_git() {
    Bench::default().host(&format!(
        "unset CARGO_TARGET_DIR; cargo install --quiet --root . --git \"file://$(realpath '{}')\" grainfs-tools
        mkdir tree; echo text > tree/file
        bin/grainfs mkfs -d tree image 4M; bin/grainfs fsck -n image; bin/grainfs extract image out; diff -r tree out",
        top().display()
    ));
}
