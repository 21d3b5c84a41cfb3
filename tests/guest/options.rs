// SPDX-License-Identifier: GPL-2.0

//! The mount options that people bring from other filesystems.

use crate::machine::{failure, load_chip, sh, take_log, Mounted, AS_USER, CHIP, DATA, DISK, SMALL};
use grainfs::{put_files, NewFile};
use std::fs::File;

const SHOWN: &str = "findmnt -no FS-OPTIONS /mnt";

#[test]
fn options_about_barriers_and_discards_are_taken_and_not_shown() {
    drop(Mounted::new(SMALL));
    let _mounted = Mounted::with_options(
        SMALL,
        "discard,barrier,nodiscard,barrier=0,nobarrier".into(),
    );
    assert_eq!(sh(SHOWN), "rw,dax=always\n");
}

#[test]
fn with_grpid_a_new_file_gets_the_group_of_its_directory_but_not_its_rights() {
    let _mounted = Mounted::new(SMALL);
    let make = |name| {
        let code = format!("import os; os.open('{name}', os.O_CREAT, 0o2755)");
        sh(&format!(
            "cd /mnt; {AS_USER} python3 -c \"{code}\"; stat -c '%g %a' {name}; {SHOWN}"
        ))
    };
    sh("chgrp 7 /mnt; chmod 777 /mnt; mount -o remount,grpid /mnt");
    assert_eq!(make("bsd"), "7 755\nrw,dax=always,grpid\n");
    sh("mount -o remount,nogrpid /mnt");
    assert_eq!(make("sysv"), "1001 2755\nrw,dax=always\n");
}

#[test]
fn compress_is_for_new_files_whose_directory_names_no_method() {
    let _mounted = Mounted::new(SMALL);
    sh("cd /mnt; touch old; mkdir safe fast; grainfs policy set safe protect=parity; grainfs policy set fast compress=lz4
        mount -o remount,compress=ZSTD /mnt; mount -o remount,noatime /mnt; mkdir new; seq 9999 | tee new/file safe/file > fast/file");
    let files = [c"one", c"two"].map(|name| NewFile {
        name,
        mode: 0o644,
        contents: &[1; 900],
    });
    assert!(put_files(File::open("/mnt/new").unwrap(), &files)
        .iter()
        .all(Result::is_ok));
    assert_eq!(sh(SHOWN), "rw,dax=always,compress=zstd\n");
    assert!(failure("mount -o remount,compress=gzip /mnt").contains("takes none, lz4 or zstd"));
    take_log();
    sh("mount -o remount,compress=no /mnt; touch /mnt/new/later");
    let policies = sh("cd /mnt; for file in old new/* safe/file fast/file; do
        echo $file $(getfattr --only-values -n user.grainfs.policy $file 2> /dev/null); done");
    assert_eq!(
        policies,
        "old\nnew/file compress=zstd\nnew/later\nnew/one compress=zstd\nnew/two compress=zstd\n\
         safe/file protect=parity,compress=zstd\nfast/file compress=lz4\n"
    );
}

#[test]
fn a_remount_takes_any_path_of_its_data_device_and_no_other_device() {
    load_chip("");
    for (mount, device) in [
        (Mounted::flash as fn() -> Mounted, CHIP),
        (|| Mounted::pair(""), DATA),
    ] {
        let _mounted = mount();
        sh(&format!("ln -sf $(readlink -f {device}) /tmp/alias; mount -o remount,datadev=/tmp/alias /mnt; rm /tmp/alias"));
        let refusal = failure(&format!("mount -o remount,datadev={DISK} /mnt"));
        assert!(
            refusal.contains("does not lead to its data device"),
            "{refusal}"
        );
        take_log();
    }
}

#[test]
fn mount_finds_the_type_by_itself() {
    drop(Mounted::new(SMALL));
    let script = format!("mount {SMALL} /mnt; findmnt -no FSTYPE /mnt; umount /mnt");
    assert_eq!(sh(&script), "grainfs\n");
}
