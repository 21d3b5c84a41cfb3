// SPDX-License-Identifier: GPL-2.0

//! Kills, damage, and a device that goes away.

use grainfs_engine::Durability;
use grainfs_tests::images::damage::VICTIMS;
use grainfs_tests::vm::{text, walk_damaged, Bench};
use grainfs_tests::workloads::kills::kill_rounds;

const MOUNT: &str = "mkfs.grainfs -q /dev/pmem0; mount -t grainfs /dev/pmem0 /mnt; cd /mnt";

#[test]
fn a_killed_vm_keeps_every_operation_that_had_returned() {
    assert!(kill_rounds(2, Durability::OnReturn).operations >= 80);
}

#[test]
fn a_killed_vm_with_commit_keeps_a_prefix_with_all_that_was_synced() {
    assert!(kill_rounds(2, Durability::Deferred).operations >= 80);
}

#[test]
fn damaged_images_are_mounted_used_and_repaired() {
    let images = (0..10).map(|seed| {
        VICTIMS[0]
            .damaged(&mut fastrand::Rng::with_seed(seed))
            .0
            .to_vec()
    });
    assert!(walk_damaged(images) >= 5);
}

#[test]
fn removing_the_device_gives_eio_and_takes_its_mappings_back() {
    let script = format!("{MOUNT}\n{}", include_str!("scripts/remove-device.sh"));
    assert_eq!(
        Bench::default().guest("--pmem 16M --timeout 600", &script),
        format!("{}7\n", "Input/output error\n".repeat(3))
    );
}

/// Python that maps a file. `pin()` puts a page of it into a pipe, and `remove()` starts the
/// removal.
const REMOVAL: &str = r#"import ctypes, mmap, os, subprocess, threading, time
file = os.open("/mnt/file", os.O_RDWR | os.O_CREAT)
os.write(file, bytes(8192))
view = mmap.mmap(file, 0)
view[0] = 1
def pin():
    pipe, vector = os.pipe(), (ctypes.c_size_t * 2)(ctypes.addressof(ctypes.c_char.from_buffer(view)), 4096)
    assert ctypes.CDLL(None).vmsplice(pipe[1], vector, 1, 0) == 4096
    return pipe
def remove():
    return subprocess.Popen("echo namespace0.0 > /sys/bus/nd/drivers/nd_pmem/unbind", shell=True)
def is_shut_down():
    return subprocess.run(["cat", "/mnt/other"], capture_output=True).returncode != 0
"#;

/// Runs `python` after [`REMOVAL`], and unloads the module.
fn around_a_removal(python: &str) -> String {
    let script = format!(
        "{MOUNT}; echo x > other; cd /; python3 - <<'END'\n{REMOVAL}{python}\nEND\numount /mnt; rmmod grainfs"
    );
    Bench::default().guest("--pmem 16M --cpus 1 --timeout 600", &script)
}

#[test]
fn a_removal_waits_for_a_pinned_page_even_if_its_file_is_being_evicted() {
    let eviction = r#"os.unlink("/mnt/file"); os.close(file); threading.Thread(target=view.close).start(); time.sleep(1)"#;
    for meanwhile in ["", eviction] {
        let python = format!(
            "pipe = pin()\n{meanwhile}\nremoval = remove()\nwhile not is_shut_down(): pass\ntime.sleep(1)
print(removal.poll())\nfor end in pipe: os.close(end)\nprint(removal.wait())"
        );
        assert_eq!(around_a_removal(&python), "None\n0\n");
    }
}

#[test]
fn a_frozen_filesystem_with_a_mapping_can_lose_its_device() {
    let python = r#"os.unlink("/mnt/file"); os.close(file)
subprocess.run(["fsfreeze", "-f", "/mnt"], check=True)
print(remove().wait()); view.close()
subprocess.run(["fsfreeze", "-u", "/mnt"], check=True)"#;
    assert_eq!(around_a_removal(python), "0\n");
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
