// SPDX-License-Identifier: GPL-2.0

//! `grainfs fuse`, in the VM, where it needs nothing of this machine, and beside the module.

use grainfs_tests::vm::pjdfstest::{assert_no_failure, PJDFSTEST};
use grainfs_tests::vm::{fsx, Bench, DESCRIBE, MAKE_TREE};

/// Runs `script` in a VM that has FUSE, in `/tmp`.
fn with_fuse(options: &str, script: &str) -> String {
    let bench = Bench::default();
    bench.host("cp \"$SUITES\"/bin/* \"$(command -v fusermount3)\" .");
    let options = format!("{options} --timeout 900");
    bench.guest(&options, &format!("modprobe fuse; cd /tmp\n{script}"))
}

#[test]
fn pjdfstest_and_fsx_pass_through_fuse() {
    let fsx = fsx(&[5000, 300_000], 1);
    let script = format!(
        "mkfs.grainfs -q image 64M; grainfs fuse -o suid,dev image /mnt\n{PJDFSTEST}
        PATH=$PATH:/share; cd /mnt\n{fsx} cd /tmp; grainfs fuse -u /mnt; fsck.grainfs -n image"
    );
    let output = with_fuse("", &script);
    assert_no_failure(&output, 1);
    assert_eq!(output.matches("A-OK").count(), 2);
}

#[test]
fn an_ordinary_user_and_the_module_see_the_same_files() {
    let script = format!("{DESCRIBE}\n{}", include_str!("scripts/fuse-as-user.sh"));
    with_fuse("--pmem 32M --disk 8M", &script);
}

#[test]
fn files_behave_through_fuse_as_under_the_module() {
    let script = include_str!("scripts/fuse-files.sh");
    with_fuse(
        "",
        &format!("{DESCRIBE}\nmkdir tree; (cd tree; {MAKE_TREE})\n{script}"),
    );
}
