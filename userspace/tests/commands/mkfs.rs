// SPDX-License-Identifier: GPL-2.0

//! `mkfs.grainfs`: its arguments, and what it refuses to overwrite.

use super::Folder;
use std::fs;

#[test]
fn mkfs_takes_sizes_as_people_type_them() {
    for size in ["64M", "64m", "64MiB"] {
        let folder = Folder::new();
        assert_eq!(
            folder.expect(0, &["mkfs.grainfs", "-q", "image", size], ""),
            ""
        );
        assert_eq!(folder.info()["total_bytes"], 64 << 20);
    }
}

#[test]
fn mkfs_takes_the_spellings_of_other_filesystems_tools() {
    let folder = Folder::with_image();
    let mkfs = |options: &str| {
        let words = format!("mkfs.grainfs {options} image .5G");
        folder.expect(0, &Vec::from_iter(words.split(' ')), "");
        folder.info()
    };
    let info = mkfs("-qF -F --label data -U random -b 4096 -K");
    assert_eq!(
        (&info["label"], &info["total_bytes"]),
        (&"data".into(), &(1 << 29).into())
    );
    let version = |info: serde_json::Value| info["uuid"].as_str().unwrap().as_bytes()[14];
    assert_eq!(version(info), b'4');
    assert_eq!(version(mkfs("--force --uuid time -b size=4k")), b'1');
    assert_eq!(
        mkfs("-f -U clear")["uuid"],
        "00000000-0000-0000-0000-000000000000"
    );
    folder.expect(
        2,
        &["mkfs.grainfs", "-f", "-b", "1024", "image"],
        "blocks have 4096 bytes",
    );
}

#[test]
fn mkfs_says_what_is_wrong_with_its_arguments_and_leaves_no_file() {
    let (folder, long) = (Folder::new(), "l".repeat(65));
    for (status, arguments, cause) in [
        (1, &["image", "1M"][..], "too small"),
        (1, &["image", "17T"], "too large"),
        (2, &["image", "big"], "not a size"),
        (1, &["image"], "give a SIZE"),
        (1, &["-L", &long, "image", "4M"], "at most 64 bytes"),
        (2, &["-U", "x", "image", "4M"], "invalid value"),
        (1, &["-d", "missing", "image", "4M"], "cannot read missing"),
        (1, &["-d", ".", "image", "4M"], "it is the image"),
        (1, &["."], "cannot open it"),
    ] {
        folder.expect(status, &[&["mkfs.grainfs"], arguments].concat(), cause);
        assert!(!folder.path("image").exists());
    }
}

#[test]
fn mkfs_overwrites_a_filesystem_only_when_forced() {
    let folder = Folder::with_image();
    let before = fs::read(folder.path("image")).unwrap();
    folder.expect(
        1,
        &["mkfs.grainfs", "image", "8M"],
        "already holds a filesystem or other data (grainfs)",
    );
    assert!(fs::read(folder.path("image")).unwrap() == before);

    // The signature of swap space.
    fs::write(folder.path("image"), vec![0; 4 << 20]).unwrap();
    folder.poke(1024, &[1, 0, 0, 0, 0xff, 3]);
    folder.poke(4086, b"SWAPSPACE2");
    folder.expect(1, &["mkfs.grainfs", "image"], "(swap); use -f");
    folder.expect(0, &["mkfs.grainfs", "-f", "image"], "UUID");
    folder.expect(0, &["fsck.grainfs", "-n", "image"], "clean");
}

#[test]
fn mkfs_leaves_no_filesystem_if_the_files_do_not_fit() {
    let folder = Folder::with_image();
    fs::create_dir(folder.path("tree")).unwrap();
    fs::write(folder.path("tree/large"), vec![1; 5 << 20]).unwrap();
    folder.expect(
        1,
        &["mkfs.grainfs", "-f", "-d", "tree", "image"],
        "larger filesystem: cannot copy tree/large",
    );
    folder.expect(
        8,
        &["fsck.grainfs", "-n", "image"],
        "not a grainfs filesystem",
    );
}

#[test]
fn a_filesystem_of_4_tib_is_made_and_checked() {
    let folder = Folder::new();
    folder.expect(0, &["mkfs.grainfs", "image", "4T"], "grainfs of 4 TiB");
    folder.expect(0, &["fsck.grainfs", "-n", "image"], "clean");
}

#[test]
fn a_label_stays_text() {
    let (folder, label) = (Folder::new(), "a \"b\"\nUUID: \u{1b}[2J é");
    let uuid = "01234567-89ab-cdef-0123-456789abcdef";
    folder.expect(
        0,
        &["grainfs", "mkfs", "-L", label, "-U", uuid, "image", "4M"],
        uuid,
    );
    assert_eq!(
        (
            folder.info()["label"].as_str(),
            folder.info()["uuid"].as_str()
        ),
        (Some(label), Some(uuid))
    );
    folder.expect(
        0,
        &["grainfs", "info", "image"],
        r#"a "b"\nUUID: \u{1b}[2J é"#,
    );
}
