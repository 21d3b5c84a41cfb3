// SPDX-License-Identifier: GPL-2.0

//! What `commit=` defers, and what makes it durable. A shutdown without a commit stands for a crash.

use crate::machine::{failure, python, sh, take_log, unmount, Mounted, SMALL};
use grainfs::Transaction;
use rustix::mount::MountFlags;
use std::fs::File;

const SHOWN: &str = "findmnt -no FS-OPTIONS /mnt";
/// An interval that no test outlasts.
const NEVER: &str = "commit=3600";

fn mounted(options: &str) -> Mounted {
    drop(Mounted::new(SMALL));
    Mounted::with_options(SMALL, options.into())
}

/// Loses all that is not durable, mounts again, and returns each name in `/mnt` with its contents.
fn after_a_crash() -> String {
    python("import fcntl, os, struct; fcntl.ioctl(os.open('/mnt', 0), 0x8004587d, struct.pack('I', 2))");
    unmount();
    crate::machine::mount(SMALL, MountFlags::empty(), NEVER).unwrap();
    take_log();
    sh("cd /mnt; for name in $(ls); do echo $name $(cat $name 2> /dev/null); done")
}

#[test]
fn a_crash_loses_the_calls_since_the_last_commit_and_no_others() {
    let _mounted = mounted(NEVER);
    sh("cd /mnt; echo old > file; sync file; echo new > draft; mv draft file; mkdir later");
    assert_eq!(sh("cat /mnt/file"), "new\n");
    assert_eq!(after_a_crash(), "file old\n");
}

#[test]
fn each_way_of_asking_for_durability_commits_all_earlier_calls() {
    let _mounted = mounted(NEVER);
    for request in [
        "sync other",
        "sync -d other",
        "sync .",
        "sync -f .",
        "sync",
        "dd if=/dev/zero of=other bs=1 count=1 oflag=dsync conv=notrunc status=none",
        "chattr +S other; chmod 600 other",
        "fsfreeze -f .; fsfreeze -u .",
        "mount -o remount,ro /mnt",
        "mount -o remount,commit=0 /mnt",
        "chattr +D .; mkdir directory; rmdir directory; chattr -D .",
        "mount -o remount,sync /mnt; grainfs policy set other protect=checksum",
        "python3 -c \"import mmap; file = open('other', 'r+b'); m = mmap.mmap(file.fileno(), 1); m[0] = 0; m.flush()\"",
    ] {
        sh("cd /mnt; rm -f *; head -c 4096 /dev/zero > other; sync; echo kept > file");
        sh(&format!("cd /mnt; {request}"));
        assert_eq!(after_a_crash(), "file kept\nother\n", "{request}");
    }
}

#[test]
fn a_transaction_on_a_synchronous_descriptor_is_durable() {
    use std::os::unix::fs::OpenOptionsExt;
    let _mounted = mounted(NEVER);
    let file = File::options()
        .write(true)
        .create_new(true)
        .custom_flags(rustix::fs::OFlags::DSYNC.bits() as i32)
        .open("/mnt/file")
        .unwrap();
    Transaction::new()
        .write(&file, 0, b"kept")
        .commit()
        .unwrap();
    drop(file);
    assert_eq!(after_a_crash(), "file kept\n");
}

#[test]
fn the_timer_commits_by_itself() {
    let _mounted = mounted("commit=1");
    let fences = "cat /sys/fs/grainfs/pmem1/fences";
    sh(&format!(
        "sync; before=$({fences}); ln -s /proc/sys/kernel/ostype /mnt/link
        for try in $(seq 300); do [ $({fences}) = $before ] || break; sleep 0.1; done"
    ));
    assert_eq!(after_a_crash(), "link Linux\n");
}

#[test]
fn a_remount_changes_the_interval_and_a_bad_one_is_refused() {
    let _mounted = Mounted::new(SMALL);
    sh("mount -o remount,commit=7 /mnt; mount -o remount,noatime /mnt");
    for bad in ["commit", "commit=-1", "commit=soon", "commit=99999999"] {
        let refusal = failure(&format!("mount -o remount,{bad} /mnt"));
        assert!(refusal.contains("a number of seconds"), "{refusal}");
    }
    take_log();
    assert_eq!(sh(SHOWN), "rw,dax=always,commit=7\n");
    sh("mount -o remount,commit=0 /mnt; echo durable > /mnt/file");
    assert_eq!(sh(SHOWN), "rw,dax=always\n");
    assert_eq!(after_a_crash(), "file durable\n");
}

#[test]
fn a_mapping_shows_a_deferred_overwrite_and_a_read_shows_its_stores() {
    let _mounted = mounted(NEVER);
    let shown = python(
        "import mmap, os
file = os.open('/mnt/file', os.O_RDWR | os.O_CREAT)
os.write(file, bytes(8192)); os.fsync(file); os.pwrite(file, b'call', 0)
mapping = mmap.mmap(file, 8192); print(mapping[:4])
os.pwrite(file, b'more', 4); print(mapping[:8])
mapping[0:1] = b'C'; os.fsync(file); print(os.pread(file, 8, 0))",
    );
    assert_eq!(shown, "b'call'\nb'callmore'\nb'Callmore'\n");
}

#[test]
fn each_policy_and_each_data_device_keeps_what_was_synced() {
    crate::machine::load_chip("");
    for mount in [Mounted::flash as fn() -> Mounted, || Mounted::pair("")] {
        let mounted = mount();
        sh(&format!(
            "mount -o remount,{NEVER} /mnt; cd /mnt
            for policy in protect=none protect=checksum protect=parity compress=zstd; do
                mkdir $policy; grainfs policy set $policy $policy
                for round in 1 2 3; do seq $round 400000 > $policy/file; done
            done"
        ));
        mounted.cycle();
        sh("for file in /mnt/*/file; do seq 3 400000 | cmp - $file; done");
    }
}
