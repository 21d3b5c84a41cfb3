// SPDX-License-Identifier: GPL-2.0

//! Other people's test suites.

use grainfs_tests::vm::pjdfstest::{assert_no_failure, PJDFSTEST};
use grainfs_tests::vm::{fsx, on_grainfs};

/// Other tests leave files open, which would keep these from remounting.
const REMOUNTING: &str =
    "sed -i /allow_remount/s/false/true/ /tmp/config.toml; pjdfstest -c /tmp/config.toml -p /mnt erofs";

#[test]
fn pjdfstest_has_no_failure() {
    assert_no_failure(&on_grainfs("64M", &format!("{PJDFSTEST}\n{REMOUNTING}")), 2);
}

#[test]
fn fsx_finds_no_mismatch_in_tiny_files_or_large() {
    assert_eq!(
        on_grainfs("64M", &fsx(&[300, 5000, 70_000, 5_000_000], 1))
            .matches("A-OK")
            .count(),
        4
    );
}

#[test]
fn fsx_finds_no_mismatch_around_inline_bytes_under_each_policy() {
    let sizes = fsx(&[48, 300], 1);
    let script = format!(
        "for policy in protect=checksum protect=parity compress=zstd; do
            mkdir /mnt/$policy; cd /mnt/$policy; grainfs policy set . $policy\n{sizes}done; cd /"
    );
    assert_eq!(on_grainfs("64M", &script).matches("A-OK").count(), 6);
}

#[test]
fn the_filesystem_stressors_of_stress_ng_pass() {
    let stressors = "access acl aio aiol chattr chdir chmod chown copy-file dentry dir dirdeep dirmany fallocate fiemap file-ioctl filename \
        flock fpunch fsize getdent handle hdd iomix lease link lockf metamix mknod msync readahead rename seek splice symlink \
        sync-file touch utime xattr";

    let sizes: String = [
        "copy-file",
        "fallocate",
        "fiemap",
        "hdd",
        "iomix",
        "msync",
        "readahead",
        "sync-file",
    ]
    .map(|name| format!(" --{name}-bytes 128M"))
    .concat();
    // That of io_uring reports a lack of resources if its time ends just before a submission.
    let output = on_grainfs(
        "512M",
        &format!(
            "stress-ng --temp-path /mnt --verify --io-uring 1 --io-uring-ops 2000 >&2
            stress-ng --temp-path /mnt --verify --sequential 1 --with {} --timeout 1{sizes} 2>&1",
            stressors.replace(' ', ",")
        ),
    );

    assert!(
        output.contains("failed: 0") && output.contains("successful run"),
        "{output}"
    );
}
