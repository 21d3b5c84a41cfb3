// SPDX-License-Identifier: GPL-2.0

//! grainfs as an administrator meets it: from its packages, on a Debian with systemd and the stock
//! kernel.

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
    let console = bench.host(&format!(
        "timeout 1800 '{vm}/enter' \"$(readlink '{vm}/root')\" \"$PWD\" '{debian}' -- env -C \"$PWD\" qemu-system-x86_64 \\
            -nodefaults -no-reboot -display none -serial stdio -accel tcg -cpu max,erms=off,fsrm=off,la57=off \\
            -machine q35,max-ram-below-4g=2G,nvdimm=on -m {memory}M,slots=4,maxmem=32G \\
            -object memory-backend-ram,id=ram,size=2G -numa node,memdev=ram \\
            -object memory-backend-file,id=pmem,size={mib}M,share=on,mem-path=pmem -numa node,memdev=pmem {devices} \\
            -kernel '{debian}/vmlinuz' -initrd '{debian}/initrd.img' -append 'console=ttyS0 quiet panic=-1 panic_on_warn=1 \\
            nokaslr numa=off mitigations=off memmap={mib}M!4G {root} systemd.default_device_timeout_sec=600 \\
            systemd.run=/root/{script}.sh systemd.run_success_action=poweroff systemd.run_failure_action=poweroff' || true"
    ).replace("\\\n", ""));
    println!("{console}");
    assert!(console.contains(&format!("{script}: passed")));
}

#[test]
fn fstab_mounts_each_kind_of_device_by_name_after_a_check_and_a_purge_leaves_nothing() {
    let bench = Bench::default();
    bench.host(&format!(
        r#"mkdir tree root; head -c 20M /dev/urandom > tree/large; (cd tree; md5sum large > sum)
        mkfs.grainfs -q -L 'fast "one"' -d tree pmem 64M
        dd if=/dev/zero of=pmem bs=512 count=1 conv=notrunc status=none
        mkfs.grainfs -q -U 01234567-89ab-cdef-0123-456789abcdef -d tree --datadev disk --datadev-size 64M virtio 8M
        truncate -s 128M virtio; truncate -s 258M nvdimm
        tar -xf '{}/root.tar' --no-same-owner --exclude='./dev/*' -C root
        cat > root/etc/fstab <<'END'
/dev/vda / ext4 defaults 0 0
LABEL=fast\040"one" /srv/label grainfs defaults 0 2
UUID=01234567-89ab-cdef-0123-456789abcdef /srv/uuid grainfs defaults 0 2
END
        PATH=$PATH:/usr/sbin unshare -r mke2fs -qt ext4 -d root root.ext4 5G; rm -r root"#,
        debian()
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
