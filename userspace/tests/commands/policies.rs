// SPDX-License-Identifier: GPL-2.0

//! Policies as they are given on the command line.

use super::Folder;
use std::fs;

#[test]
fn a_repeated_policy_adds_up_in_any_letter_case() {
    let folder = Folder::new();
    let policies = ["--policy", "compress=ZSTD", "--policy", "Protect=Parity"];
    folder.expect(
        0,
        &[&["mkfs.grainfs", "image", "4M"], &policies[..]].concat(),
        "",
    );
    folder.expect(0, &["grainfs", "extract", "image", "out"], "");
    let mut text = [0; 64];
    let len = rustix::fs::getxattr(folder.path("out"), "user.grainfs.policy", &mut text).unwrap();
    assert_eq!(&text[..len], b"protect=parity,compress=zstd");
}

#[test]
fn policy_set_tells_settings_from_paths() {
    let folder = Folder::new();
    fs::write(folder.path("year=2020"), "").unwrap();
    let set = |status, words: &[&str], expected| {
        folder.expect(
            status,
            &[&["grainfs", "policy", "set"], words].concat(),
            expected,
        )
    };
    set(2, &["a", "b", "compress=gzip"], "none, lz4 or zstd");
    set(2, &["a", "b"], "give a setting");
    set(2, &["compress=lz4"], "give the PATH");
    set(
        1,
        &["year=2020", "compress=lz4"],
        "year=2020: not on a grainfs",
    );
    set(
        1,
        &["compress=lz4", "year=2020"],
        "year=2020: not on a grainfs",
    );
}
