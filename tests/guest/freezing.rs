// SPDX-License-Identifier: GPL-2.0

//! Freezing the filesystem, and suspending the machine.

use crate::machine::{at, free, json, python, sh, Mounted, SMALL};
use grainfs_tests::vm::mapping::Mapping;
use std::fs::{self, File};

/// A script that waits until `condition` holds.
fn wait_for(condition: &str) -> String {
    format!("timeout 120 bash -c 'until {condition}; do sleep 0.1; done'")
}

#[test]
fn the_open_chunk_of_a_file_that_is_closed_during_a_freeze_is_closed_after_the_thaw() {
    let _mounted = Mounted::new(SMALL);
    sh("grainfs policy set /mnt protect=parity; seq 9000 > /mnt/file");
    let mapping = Mapping::shared(
        File::options()
            .read(true)
            .write(true)
            .open(at("file"))
            .unwrap(),
        1,
    );
    mapping.store(0, b"A");
    sh("fsfreeze -f /mnt");
    drop(mapping);
    let pending = json("grainfs policy get --json /mnt/file; fsfreeze -u /mnt")["files"][0]
        ["pending"]
        .clone();
    assert_eq!(pending, true);
    sh(&wait_for(
        "[[ $(grainfs policy get /mnt/file) != *force* ]]",
    ));
}

#[test]
fn a_deleted_file_can_be_closed_during_a_freeze_and_is_freed_after_the_thaw() {
    let _mounted = Mounted::new(SMALL);
    let empty = free();
    fs::write(at("file"), [1; 1 << 20]).unwrap();
    let file = File::open(at("file")).unwrap();
    sh("rm /mnt/file; fsfreeze -f /mnt");
    drop(file);
    let frozen = free();
    sh("fsfreeze -u /mnt");
    assert!(frozen < empty - (1 << 19));
    sh(&wait_for("[ $(df --output=iused /mnt | tail -n 1) = 1 ]"));
}

#[test]
fn a_burst_that_a_freeze_interrupts_leaves_no_task_waiting_and_goes_on_after_the_thaw() {
    let _mounted = Mounted::pair("");
    // Only the background work is left to move these, and one step cannot move them all.
    let waiting = sh(
        "cd /mnt; for name in $(seq 40); do head -c 100K /dev/urandom > $name; done
        mount -o remount,mover=eager /mnt; fsfreeze -f /mnt; sleep 1
        cat /proc/[0-9]*/stack 2> /dev/null | grep -c percpu_rwsem_wait || true; fsfreeze -u /mnt",
    );
    assert_eq!(waiting, "0\n");
    sh(&wait_for(
        "[ $(cat /sys/fs/grainfs/pmem1/bytes_moved) -ge 4096000 ]",
    ));
}

#[test]
fn the_machine_suspends_while_programs_fault_fork_and_keep_the_mover_busy() {
    let _mounted = Mounted::pair(",mover=eager");
    // A fork waits for the faults of its process, and could not be frozen if one of those waited
    // for a thaw.
    python(
        "import subprocess, threading
file, done = os.open('file', os.O_RDWR | os.O_CREAT), threading.Event()
os.ftruncate(file, 8192)
area = mmap.mmap(file, 0)
address, libc = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(area))), ctypes.CDLL(None)
def store():
    while not done.wait(0.001): libc.memset(address, 1, 1)
def fork():
    while not done.wait(0.001): os.waitpid(os.fork() or os._exit(0), 0)
def write():
    while not done.wait(0.001): open('stream', 'wb').write(bytes(1 << 20))
threads = [threading.Thread(target=work) for work in (store, fork, write)]
for thread in threads: thread.start()
try: subprocess.run('''set -e; cd /sys/power; echo freezer > pm_test; echo 0 > /sys/module/suspend/parameters/pm_test_delay
    for round in 1 2 3; do echo freeze > state; done; echo none > pm_test''', shell=True, check=True)
finally: done.set()",
    );
}

#[test]
fn the_machine_suspends_while_the_filesystem_is_frozen_with_work_left() {
    let _mounted = Mounted::pair("");
    // Without `freeze_filesystems`, the kernel warns as it wakes beside any frozen filesystem, ext4
    // too.
    sh("head -c 4M /dev/urandom > /mnt/file; mount -o remount,mover=eager /mnt; fsfreeze -f /mnt
        trap 'fsfreeze -u /mnt; echo none > pm_test; echo 0 > freeze_filesystems' EXIT
        cd /sys/power; echo 1 > freeze_filesystems
        echo freezer > pm_test; echo 0 > /sys/module/suspend/parameters/pm_test_delay; echo freeze > state");
}
