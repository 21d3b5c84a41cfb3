// SPDX-License-Identifier: GPL-2.0

//! Kills, damage, bad sectors, and a device that goes away.

use grainfs_tests::damage::VICTIMS;
use grainfs_tests::kills::kill_rounds;
use grainfs_tests::vm::{text, walk_damaged, Bench};

const MOUNT: &str = "mkfs.grainfs -q /dev/pmem0; mount -t grainfs /dev/pmem0 /mnt; cd /mnt";

#[test]
fn a_killed_vm_keeps_every_operation_that_had_returned() {
    assert!(kill_rounds(2).0 >= 80);
}

#[test]
fn damaged_images_are_mounted_used_and_repaired() {
    let images =
        (0..10).map(|seed| VICTIMS[0].damaged(&mut fastrand::Rng::with_seed(seed)).0.to_vec());
    assert!(walk_damaged(images) >= 5);
}

#[test]
fn removing_the_device_gives_eio_and_takes_its_mappings_back() {
    let script = format!(
        r#"{MOUNT}; head -c 3000100 /dev/urandom > file; cd /
python3 - <<'END'
import mmap, os
file = os.open("/mnt/file", os.O_RDWR)
view = mmap.mmap(file, 0)
view[0] = view[1 << 21] = view[-1]
with open("/sys/bus/nd/drivers/nd_pmem/unbind", "w") as driver: driver.write("namespace0.0")
for call in lambda: os.read(file, 1), lambda: os.write(file, b"x"), view.flush:
    try: call()
    except OSError as error: print(error.strerror, flush=True)
if os.fork() == 0: os._exit(view[0])
print(os.WTERMSIG(os.wait()[1]))
END
umount /mnt; rmmod grainfs"#
    );
    assert_eq!(
        Bench::default().guest("--pmem 16M --timeout 600", &script),
        format!("{}7\n", "Input/output error\n".repeat(3))
    );
}

#[test]
fn a_bad_sector_gives_eio_to_its_own_file_alone() {
    let script = format!(
        r#"{MOUNT}; head -c 8192 /dev/urandom | tee good > bad
sector=$(filefrag -eb512 bad | awk '$1 == "0:" {{ print $4 + 0 }}'); echo "$sector 1" > /sys/block/pmem0/badblocks
cd /; umount /mnt; mount -t grainfs /dev/pmem0 /mnt; cd /mnt
cat bad 2>&1 || true; echo x | dd of=bad conv=notrunc status=none 2>&1 || true
cmp -i 512 good bad; echo more >> good; rm bad; ls"#
    );
    let output = Bench::default().guest("--pmem 16M --timeout 600", &script);
    assert!(
        output.matches("Input/output error").count() == 2 && output.ends_with("good\n"),
        "{output}"
    );
}

#[test]
fn errors_panic_stops_the_machine_at_the_first_damage() {
    let bench = Bench::default();
    bench.host("mkdir tree; ln -s $(printf 'target%.0s' $(seq 20)) tree/link; mkfs.grainfs -qd tree image 4M; sed -i s/target/TARGET/ image");
    let script = "mount -t grainfs -o errors=panic /dev/pmem0 /mnt; readlink /mnt/link";
    let output = bench
        .launcher("--pmem image --timeout 600")
        .args(["--", "bash", "-c", script])
        .output()
        .unwrap();
    let log = text(&output.stderr);
    assert!(
        log.contains("not syncing: grainfs (pmem0): errors=panic: the target of symlink"),
        "{log}"
    );
}
