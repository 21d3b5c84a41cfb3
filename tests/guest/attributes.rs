// SPDX-License-Identifier: GPL-2.0

//! Owners, modes and times.

use crate::machine::{at, sh, Mounted, AS_USER, LARGE};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

#[test]
fn every_attribute_survives_a_remount() {
    let mounted = Mounted::new(LARGE);
    sh("cd /mnt; echo x > f; chown 4000000000:70000 f; chmod 6751 f; touch -a -d @-5000000000.25 f; touch -m -d @8000000000.999999999 f");
    let stat = || sh("stat -c '%a %u:%g %.9X %.9Y %.9Z %.9W %i %h %s %b' /mnt/f /mnt");
    let before = stat();
    assert!(
        before.starts_with("6751 4000000000:70000 -5000000000.250000000 8000000000.999999999 "),
        "{before}"
    );
    mounted.cycle();
    assert_eq!(stat(), before);
}

#[test]
fn a_time_out_of_range_is_clamped_alike_in_memory_and_on_the_medium() {
    let mounted = Mounted::new(LARGE);
    let before = sh(
        "cd /mnt; touch -d @99999999999 late; touch -d @-99999999999 early; stat -c %Y late early",
    );
    assert_eq!(before, "9223372035\n-9223372036\n");
    mounted.cycle();
    assert_eq!(sh("cd /mnt; stat -c %Y late early"), before);
}

/// Which of the access, modification and change times of `path` move when `script` runs.
fn moved(path: &str, script: &str) -> String {
    let times = || {
        let stat = at(path).symlink_metadata().unwrap();
        [
            (stat.atime(), stat.atime_nsec()),
            (stat.mtime(), stat.mtime_nsec()),
            (stat.ctime(), stat.ctime_nsec()),
        ]
    };
    let before = times();
    std::thread::sleep(Duration::from_millis(30));
    sh(&format!("cd /mnt; {script}"));
    "amc"
        .chars()
        .zip(before.into_iter().zip(times()))
        .filter(|(_, (before, after))| before != after)
        .map(|(name, _)| name)
        .collect()
}

#[test]
fn each_call_moves_the_times_that_it_should() {
    let mounted = Mounted::new(LARGE);
    sh("cd /mnt; mkdir d e; echo x > f; ln f g");
    for (path, script, expected) in [
        ("f", "echo y >> f", "mc"),
        ("f", "cat f", "a"),
        ("f", "cat f", ""),
        ("f", "python3 -c 'import os; os.truncate(\"f\", 1)'", "mc"),
        ("f", "chmod 600 f", "c"),
        ("f", "ln f d/h", "c"),
        ("f", "mv g e/g", "c"),
        ("f", "rm e/g", "c"),
        ("d", "touch d/new", "mc"),
        ("d", "mv d/new e/", "mc"),
        ("d", "mv e/new d/", "mc"),
        ("d", "rm d/new", "mc"),
        ("d", "ls d", "a"),
    ] {
        assert_eq!(moved(path, script), expected, "{script}");
    }
    let stat = || sh("cd /mnt; stat -c '%x %y %z' f d e");
    let before = stat();
    mounted.cycle();
    assert_eq!(stat(), before);
}

#[test]
fn a_new_file_is_its_makers_with_the_group_of_a_setgid_directory() {
    let mounted = Mounted::new(LARGE);
    sh(&format!("cd /mnt; mkdir -m 777 plain; mkdir -m 2777 shared; chgrp 50 shared; {AS_USER} sh -c 'touch plain/f shared/f; mkdir shared/d'"));
    mounted.cycle();
    assert_eq!(
        sh("cd /mnt; stat -c '%u:%g %a' plain/f shared/f shared/d"),
        "1000:1001 644\n1000:50 644\n1000:50 2755\n"
    );
}

#[test]
fn a_user_is_kept_out_and_a_write_drops_the_setuid_bit() {
    let mounted = Mounted::new(LARGE);
    sh("cd /mnt; echo x > private; chmod 600 private; echo x > open; chmod 4777 open");
    let attempts = "for attempt in 'cat private' 'touch new' 'chmod 777 private' 'rm -f open'; do $attempt 2>/dev/null && echo $attempt; done";
    assert_eq!(
        sh(&format!(
            "cd /mnt; {AS_USER} sh -c \"{}; echo y >> open\"",
            attempts.replace('$', "\\$")
        )),
        ""
    );
    mounted.cycle();
    assert_eq!(sh("stat -c %a /mnt/open"), "777\n");
}
