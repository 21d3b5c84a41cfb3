// SPDX-License-Identifier: GPL-2.0

//! The tools on a persistent memory with a data device.

use super::Folder;
use std::fs;
use std::os::unix::fs::FileExt;

#[test]
fn grow_adds_a_size_and_names_the_device_that_cannot_shrink() {
    let folder = Folder::with_pair();
    let grow = |status, words: &[&str], expected| {
        folder.expect(
            status,
            &[&["grainfs", "grow", "--datadev", "disk"], words].concat(),
            expected,
        )
    };
    grow(0, &["image", "+4M"], "image: grown from 4 MiB to 8 MiB");
    grow(
        0,
        &["--datadev-size", "+.5G", "image", "max"],
        "disk: grown from 16 MiB to 528 MiB",
    );
    grow(
        1,
        &["image", "6M"],
        "image: it has 8 MiB, and a filesystem cannot shrink",
    );
    grow(
        1,
        &["--datadev-size", "8M", "image"],
        "the data device disk: it has 528 MiB",
    );
}

#[test]
fn mkfs_guards_the_data_device_and_touches_neither_device_unless_both_can_be_used() {
    let folder = Folder::with_pair();
    let before = ["image", "disk"].map(|name| fs::read(folder.path(name)).unwrap());
    for (words, expected) in [
        (
            &["--datadev", "disk", "new", "4M"][..],
            "disk: it already holds a filesystem or other data (grainfs data device)",
        ),
        (
            &["--datadev", "image", "new", "4M"],
            "image: it already holds a filesystem or other data (grainfs)",
        ),
        (&["disk"], "(grainfs data device); use -f"),
        (
            &["-f", "--datadev", "./image", "image"],
            "must be another device",
        ),
        (
            &["-f", "--datadev", "absent", "image"],
            "absent: it does not exist; give --datadev-size",
        ),
        (
            &["-f", "--datadev", "tree", "image"],
            "tree: cannot open it",
        ),
        (
            &["-f", "--datadev", "new", "--datadev-size", "1M", "image"],
            "from 4 MiB to 256 TiB",
        ),
        (
            &["-f", "--datadev", "disk", "--extent-blocks", "100", "image"],
            "16, 32, 64, 128 or 256",
        ),
        (
            &["-f", "--datadev", "disk", "--threshold", "256", "image"],
            "half an extent",
        ),
    ] {
        folder.expect(1, &[&["mkfs.grainfs"], words].concat(), expected);
    }
    assert!(before == ["image", "disk"].map(|name| fs::read(folder.path(name)).unwrap()));
    assert!(!folder.path("new").exists());
}

#[test]
fn the_tools_work_on_a_pair_and_only_extract_needs_the_data_device() {
    let folder = Folder::with_pair();
    let info = folder.json(&["info", "image"]);
    assert_eq!(info["data_device"]["segments_by_level"][0], 21);
    let usage = folder.json(&["usage", "--datadev", "disk", "image"]);
    let bytes = [
        &usage["uses"]["data"]["bytes"],
        &usage["data_device"]["uses"]["data"],
    ]
    .map(|it| it.as_u64().unwrap());
    assert!(
        bytes[0] + bytes[1] == 6_000_000 && bytes[1] > 2_000_000 && usage["unaccounted_bytes"] == 0
    );
    folder.expect(0, &["grainfs", "usage", "image"], "Layout score");
    folder.expect(0, &["grainfs", "map", "image"], "The data device:");
    assert_eq!(
        folder.json(&["map", "image", "--file", "0"])["grains"][0]["use"],
        "moved"
    );
    folder.expect(
        1,
        &["grainfs", "extract", "image", "out"],
        "name that with --datadev",
    );
    folder.expect(
        0,
        &["grainfs", "extract", "--datadev", "disk", "image", "out"],
        "",
    );
    assert!((0..60)
        .all(|index| fs::read(folder.path(&format!("out/{index}"))).unwrap() == [index; 100_000]));
    folder.expect(
        1,
        &["grainfs", "info", "--datadev", "tree/1", "image"],
        "tree/1: not a grainfs data device",
    );
}

#[test]
fn fsck_mends_a_lost_epoch_and_takes_an_unlabelled_data_device_only_when_told_to() {
    let folder = Folder::with_pair();
    let fsck = |status, flags: &[&str], expected| {
        folder.expect(
            status,
            &[&["fsck.grainfs", "--datadev", "disk"], flags, &["image"]].concat(),
            expected,
        )
    };
    fsck(0, &["-n"], "on the data device");
    folder.poke(0, &[0; 4096]);
    folder.expect(
        4,
        &["fsck.grainfs", "-y", "image"],
        "repairing the epoch needs --datadev",
    );
    fsck(1, &["-y"], "clean");
    fs::File::options()
        .write(true)
        .open(folder.path("disk"))
        .unwrap()
        .write_all_at(&[0; 1 << 20], 0)
        .unwrap();
    fsck(8, &["-y"], "disk: not a grainfs data device");
    fsck(1, &["-y", "--adopt"], "clean");
    folder.expect(
        0,
        &["grainfs", "extract", "--datadev", "disk", "image", "out"],
        "",
    );
    assert!(fs::read(folder.path("out/7")).unwrap() == [7; 100_000]);
}

#[test]
fn a_tree_fits_the_persistent_memory_that_is_estimated_for_it_beside_a_data_device() {
    let folder = Folder::with_pair();
    let estimate = folder.json(&["estimate", "--datadev-size", "16M", "tree"]);
    assert_eq!(
        (&estimate["device_bytes"], &estimate["data_device_bytes"]),
        (&(2 << 20).into(), &(60 * 102_400).into())
    );
    folder.expect(
        1,
        &["grainfs", "estimate", "--datadev-size", "4M", "tree"],
        "do not fit",
    );
    let full = folder.json(&["estimate", "--datadev-size", "1T", "--file-size", "64K"]);
    assert!(
        (2 << 30..4 << 30).contains(&full["metadata_bytes"].as_u64().unwrap()),
        "{full}"
    );
}
