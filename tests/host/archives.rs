// SPDX-License-Identifier: GPL-2.0

//! `mkfs.grainfs -d` makes of an archive what GNU tar makes of it.

use grainfs_tests::vm::{Bench, DESCRIBE};

/// The shell functions `archive` and `like_gnu_tar`. The second needs [`DESCRIBE`].
pub const FUNCTIONS: &str = include_str!("scripts/archives/functions.sh");

/// Makes `tree`, with what every format of tar can store.
const TREE: &str =
    "mkdir -p tree/d/e; seq 5000 > tree/d/text; : > tree/empty; ln tree/d/text tree/again
    ln -s d/text tree/link; chmod 4751 tree/d/text; chmod 1777 tree/d/e
    for at in $(seq 30); do echo $at | dd of=tree/sparse bs=64K seek=$at status=none; done";

/// Runs `script` in a new folder, with [`FUNCTIONS`].
#[track_caller]
fn run(script: &str) -> String {
    Bench::default().host(&format!("{DESCRIBE}{FUNCTIONS}{script}"))
}

#[test]
fn every_format_and_option_of_gnu_tar_is_taken_without_a_warning() {
    let said = run(&format!(
        "{TREE}\n{}",
        include_str!("scripts/archives/gnu-formats.sh")
    ));
    assert_eq!(said, "");
}

#[test]
fn every_format_of_bsdtar_is_taken() {
    let said = run(&format!(
        "{TREE}
        setfattr -n 'user.a b=%' -v 0x0a00 tree/empty; setfacl -m u:1234:rw,g:root:r -m d:u:7:rx tree/d
        for format in v7 ustar gnutar pax paxr; do
            bsdtar --format $format -cf a.tar -C tree .; like_gnu_tar a.tar
        done; getfacl -cn got/d | grep 1234"
    ));
    assert_eq!(said, "user:1234:rw-\n");
}

#[test]
fn every_compression_is_recognised_in_a_file_and_on_a_pipe() {
    let said = run(include_str!("scripts/archives/compressions.sh"));
    assert!(
        said.ends_with("it is compressed; install gzip to read it\n"),
        "{said}"
    );
}

#[test]
fn the_headers_of_old_and_foreign_tars_are_understood() {
    let said = run(include_str!("scripts/archives/foreign-headers.sh"));
    assert_eq!(
        said,
        "unknown: made a regular file of the unknown type 'Z'\n16\n"
    );
}

#[test]
fn of_several_extended_headers_the_last_counts() {
    let said = run(include_str!("scripts/archives/extended-headers.sh"));
    assert_eq!(
        said,
        "fifth 0\nfirst 100\nfourth 0\npadded -2\nsecond 0\nthird 0\n"
    );
}

#[test]
fn an_unusual_end_is_taken_with_a_warning() {
    let said = run(
        r#"archive open "add('f', b'x'); end = b''"; like_gnu_tar open
        archive lone "add('f', b'x'); end = bytes(512)"; like_gnu_tar lone
        cat lone open > twice; like_gnu_tar twice
        mkfs.grainfs -qf -d /dev/zero image 2>&1"#,
    );
    assert_eq!(
        said,
        "the archive has no end mark, so later members may be missing
ignored what follows the end of the archive
mkfs.grainfs: warning: ignored what follows the end of the archive\n"
    );
}

#[test]
fn an_archive_that_is_cut_anywhere_inside_a_member_is_refused() {
    let said = run(
        r#"archive whole "add('f', bytes(600), pax_headers={'comment': 'c'}); add('g'); end = b''"
        for len in $(seq 256 256 3072); do
            if head -c $len whole | mkfs.grainfs -qf -d - image 4M 2> said; then echo $len; fi
        done"#,
    );
    assert_eq!(said, "2560\n3072\n");
}

#[test]
fn attributes_that_linux_refuses_are_left_out_with_one_warning_for_all_files() {
    let said = run(include_str!("scripts/archives/refused-attributes.sh"));
    assert_eq!(
        said,
        "bsd: left out an NFSv4 ACL, which grainfs does not have
a and 2 more: left out the extended attribute com.apple.provenance: it belongs to another system or filesystem
capability: left out the extended attribute security.capability: it is malformed
acl: left out the extended attribute system.posix_acl_access: it is malformed
large: left out the extended attribute user.large: its value is longer than 64 KiB
link: left out the extended attribute user.note: only a regular file or a directory can have it
bsd: left out the extended attribute user.only: it is in a form that only bsdtar reads\n"
    );
}

#[test]
fn acls_are_kept_whether_they_are_stored_as_text_or_as_attributes() {
    let said = run(&format!(
        "{TREE}\n{}",
        include_str!("scripts/archives/acls.sh")
    ));
    assert_eq!(
        said,
        "f: left out an ACL: this machine has no user named no-such-user\n"
    );
}

#[test]
fn the_volumes_of_an_archive_are_joined_wherever_they_were_split() {
    // This compares with the source, because GNU tar cannot read all of the splits that it writes.
    let said = run(include_str!("scripts/archives/volumes.sh"));
    assert_eq!(
        said,
        "the archive is cut short; get a whole copy, or give all of its volumes
it began in an earlier volume; give all volumes, in order, each with -d
other is not the volume that follows one; give all volumes, in order
the archive ends before other, so that is not a volume of it
one is not the volume that follows one; give all volumes, in order
give one directory; -d is repeated only for the volumes of an archive\n"
    );
}

#[test]
fn unpacking_a_crafted_archive_gives_a_sound_filesystem_or_an_error() {
    let taken = crate::corruption::run(grainfs_tests::fuzz::tar, 2000);
    assert!((100..1900).contains(&taken), "{taken}");
}
