// SPDX-License-Identifier: GPL-2.0

//! Dictionaries and levels, through the tools.

use crate::machine::{failure, json, mount, sh, take_log, unmount, Mounted, AS_USER, LARGE, SMALL};
use rustix::io::Errno;
use rustix::mount::MountFlags;
use std::io::ErrorKind;

/// Some hundred small files that have much in common.
const TREE: &str = "/usr/include/linux/netfilter";

/// The space of the contents of all files.
fn data_bytes() -> u64 {
    let usage = json("grainfs usage --json /mnt");
    let bytes = |key: &str| usage["uses"][key]["bytes"].as_u64().unwrap();
    bytes("data") + bytes("slack")
}

fn dictionary_of(path: &str) -> Option<u64> {
    json(&format!("grainfs policy get --json /mnt/{path}"))["files"][0]["dictionary"].as_u64()
}

#[test]
fn training_makes_a_tree_and_its_new_files_smaller_and_can_be_repeated() {
    let mounted = Mounted::new(LARGE);
    sh(&format!(
        "cp -a {TREE} /mnt/tree; grainfs policy set -R /mnt/tree compress=zstd:9"
    ));
    let before = data_bytes();
    let first = json("grainfs train --json /mnt/tree");
    assert!(
        data_bytes() < before * 4 / 5,
        "{} of {before}",
        data_bytes()
    );
    assert!(first["only_for_uid"].is_null());
    sh(&format!("cp -r {TREE} /mnt/tree/new"));
    assert!(data_bytes() < 2 * before * 4 / 5);
    assert_eq!(
        dictionary_of("tree/new/x_tables.h"),
        first["dictionary"].as_u64()
    );
    assert!(sh("grainfs policy get /mnt/tree/new").contains("compress=zstd:9"));

    let space = json("grainfs usage --json /mnt")["uses"]["dictionaries"]["bytes"].clone();
    assert!(space.as_u64() > Some(0));
    assert!(sh("grainfs train /mnt/tree").contains("for every user"));
    assert_ne!(
        dictionary_of("tree/x_tables.h"),
        first["dictionary"].as_u64()
    );
    mounted.cycle();
    sh(&format!(
        "diff -r {TREE} /mnt/tree/new; grainfs scrub /mnt; rm -r /mnt/tree"
    ));
    assert_eq!(
        json("grainfs usage --json /mnt")["uses"]["dictionaries"]["bytes"],
        0
    );
}

#[test]
fn the_module_and_the_tools_read_what_the_other_has_compressed() {
    sh(&format!(
        "mkfs.grainfs -fq --train -d {TREE} {SMALL}; mount {SMALL} /mnt"
    ));
    sh(&format!("diff -r {TREE} /mnt; cp -r {TREE} /mnt/new"));
    assert!(dictionary_of("new/x_tables.h").is_some());
    unmount();
    sh(&format!("fsck.grainfs -n {SMALL}; grainfs extract {SMALL} /tmp/out; diff -r {TREE} /tmp/out/new; rm -r /tmp/out"));
}

#[test]
fn a_dictionary_never_holds_what_its_users_may_not_read() {
    let _mounted = Mounted::new(LARGE);
    // Only a dictionary that was trained on the secret can compress a copy of it.
    sh(&format!(
        "cp -a {TREE} /mnt/tree; cd /mnt/tree; mkdir -m 700 closed; mkdir -m 1777 open
        head -c 1500 /dev/urandom > /tmp/secret
        for copy in $(seq 9); do cp /tmp/secret closed/$copy; install -m 640 /tmp/secret mode-$copy
            cp /tmp/secret acl-$copy; setfacl -m u:1000:- acl-$copy; done"
    ));
    let guess = |path: &str| {
        sh(&format!(
            "{AS_USER} cp /tmp/secret /mnt/{path}; stat -c %b /mnt/{path}; rm /mnt/{path}"
        ))
    };
    assert!(json("grainfs train --json /mnt/tree")["only_for_uid"].is_null());
    assert_eq!(guess("tree/open/guess"), "3\n");

    sh("chmod 700 /mnt/tree");
    let private = json("grainfs train --json /mnt/tree");
    sh("chmod 755 /mnt/tree");
    assert_eq!(private["only_for_uid"], 0);
    assert_eq!(sh("stat -c %b /mnt/tree/closed/1"), "1\n");
    assert_eq!(guess("tree/open/guess"), "3\n");
    let shared = json("chmod g+w /mnt/tree/closed/1; grainfs train --json /mnt/tree/closed");
    assert_eq!(shared["files_writable_by_others"], 1);
    assert_eq!(sh("stat -c %b /mnt/tree/closed/1"), "3\n");
    assert!(failure(&format!("{AS_USER} grainfs train /mnt/tree")).contains("only its owner"));
    sh("rm /tmp/secret");
}

#[test]
fn training_on_too_little_or_without_room_says_so_and_changes_no_file() {
    let _mounted = Mounted::new(SMALL);
    assert!(failure("echo text > /mnt/file; grainfs train /mnt").contains("too little to train on"));
    assert!(failure("grainfs train /mnt/file").contains("not a directory"));
    sh(&format!(
        "cp -a {TREE} /mnt/tree; fails dd if=/dev/zero of=/mnt/large bs=4k"
    ));
    assert!(failure("grainfs train /mnt/tree").contains("no space"));
    sh(&format!("diff -r {TREE} /mnt/tree"));
}

#[test]
fn a_mount_takes_a_level_and_the_highest_one_works_on_a_whole_chunk() {
    drop(Mounted::new(SMALL));
    for wrong in ["compress=zstd:0", "compress=zstd:20", "compress=lz4:3"] {
        assert_eq!(mount(SMALL, MountFlags::empty(), wrong), Err(Errno::INVAL));
    }
    take_log();
    let _mounted = Mounted::with_options(SMALL, "compress=zstd:19".to_owned());
    assert!(sh("grep /mnt /proc/mounts").contains("compress=zstd:19"));
    sh(&format!("cd /mnt; cat {TREE}/*.h > /tmp/text; cp /tmp/text high; cp high low; cmp high /tmp/text; rm /tmp/text"));
    assert!(sh("grainfs policy get /mnt/high").contains("compress=zstd:19"));
    sh("cd /mnt; grainfs policy set low compress=zstd:1; cmp low high; test $(stat -c %b high) -lt $(stat -c %b low)");
}

#[test]
fn a_dictionary_can_be_taken_only_from_an_open_file_that_uses_it() {
    let _mounted = Mounted::new(LARGE);
    sh(&format!(
        "cp -a {TREE} /mnt/tree; grainfs train /mnt/tree; touch /mnt/file /mnt/plain"
    ));
    let take = |model: &str| {
        let [file, model] = ["/mnt/file", model].map(|it| std::fs::File::open(it).unwrap());
        grainfs::use_dictionary(file, model).map_err(|error| error.kind())
    };
    assert_eq!(take("/mnt/plain"), Err(ErrorKind::NotFound));
    assert_eq!(take("/proc"), Err(ErrorKind::CrossesDevices));
    assert_eq!(dictionary_of("file"), None);
    assert_eq!(take("/mnt/tree"), Ok(()));
    assert_eq!(dictionary_of("file"), dictionary_of("tree"));
}
