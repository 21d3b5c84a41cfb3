// SPDX-License-Identifier: GPL-2.0

//! Making and examining the images for a board.

use super::Folder;
use serde_json::Value;
use std::fs;

const CHIP: &str = "--datadev-size 16M --page-size 2K --erase-block-size 128K";

fn json(folder: &Folder, line: &str) -> Value {
    folder.json(&Vec::from_iter(line.split(' ')))
}

#[test]
fn two_mebibytes_hold_1800_files_of_750_bytes() {
    let folder = Folder::new();
    fs::create_dir(folder.path("tree")).unwrap();
    for index in 0..1800 {
        fs::write(folder.path(&format!("tree/f{index:07}")), [1; 750]).unwrap();
    }
    folder.run(0, "mkfs -d tree image 2M", "grainfs of 2 MiB");
    folder.run(0, "fsck image", "clean, 1801 inodes");
    folder.run(1, "mkfs smaller 2044K", "at least 2 MiB");
}

#[test]
fn an_automatic_size_just_holds_the_files_and_the_margin() {
    let folder = Folder::with_tree();
    let made = json(&folder, "mkfs -f -d tree image auto");
    let size = made["total_bytes"].as_u64().unwrap();
    assert_eq!(fs::metadata(folder.path("image")).unwrap().len(), size);
    folder.run(
        1,
        &format!("mkfs -d tree smaller {}", size * 98 / 100),
        "larger filesystem",
    );
    folder.shell("tar -cz -C tree . | grainfs mkfs -q -d - --margin 1M roomy auto; head -c 1M /dev/urandom | grainfs put roomy - /new");
    assert!(
        json(&folder, "info roomy")["available_bytes"]
            .as_u64()
            .unwrap()
            < size / 50
    );
    let half_more = json(&folder, "mkfs -f -d tree --margin 50% image auto");
    assert!(half_more["available_bytes"].as_u64().unwrap() >= size / 2);
    folder.run(1, "mkfs --margin 1M other 8M", "needs a SIZE of auto");
}

#[test]
fn an_owner_reaches_the_root_and_the_directories_that_an_archive_only_implies() {
    let folder = Folder::new();
    folder.shell(
        "mkdir -p a/b; touch a/b/c; tar -c a/b/c | grainfs mkfs -q -d - --owner 7:8 image auto",
    );
    for path in ["/", "a", "a/b/c"] {
        let file = folder.json(&["stat", "image", path]);
        assert_eq!([&file["uid"], &file["gid"]], [7, 8]);
    }
    folder.run(2, "mkfs --owner root other 2M", "UID:GID");
}

#[test]
fn an_estimate_takes_an_archive_a_policy_and_a_chip_together() {
    let folder = Folder::with_tree();
    folder.shell("seq 500000 > tree/text; tar -cf tree.tar -C tree .");
    let [of_tree, of_archive] =
        ["tree", "tree.tar"].map(|it| json(&folder, &format!("estimate {it}")));
    for key in ["files", "file_bytes"] {
        assert_eq!(of_tree[key], of_archive[key]);
    }
    let policy = "--policy compress=zstd,protect=checksum";
    let [plain, packed] = ["--policy compress=none", policy]
        .map(|it| json(&folder, &format!("estimate {CHIP} {it} tree.tar")));
    assert!(packed["data_device_bytes"].as_u64() < plain["data_device_bytes"].as_u64());
    let made = json(
        &folder,
        &format!("mkfs {CHIP} {policy} --datadev nand -d tree.tar mram auto"),
    );
    assert_eq!(made["total_bytes"], packed["device_bytes"]);
    folder.shell("grainfs cat --datadev nand mram text | cmp - tree/text");
    let [plain, guarded] = ["none", "parity"].map(|it| {
        json(
            &folder,
            &format!("estimate {CHIP} --policy protect={it} --file-size 256K"),
        )
    });
    assert!(guarded["metadata_bytes"].as_u64() > plain["metadata_bytes"].as_u64());
}

#[test]
fn the_image_of_a_chip_leaves_bad_blocks_erased_and_names_its_filesystem() {
    let folder = Folder::with_tree();
    let made = json(
        &folder,
        &format!("mkfs {CHIP} --bad-blocks 0,3 --datadev it's -d tree mram 2M"),
    );
    assert_eq!(
        made["nandwrite"][0],
        r"nandwrite --skip-all-ffs --start 131072 --input-skip 131072 --input-size 262144 /dev/mtd0 'it'\''s'"
    );
    let image = fs::read(folder.path("it's")).unwrap();
    let is_erased = |block: usize| {
        image[block << 17..][..1 << 17]
            .iter()
            .all(|&byte| byte == 0xff)
    };
    assert_eq!([0, 1, 3].map(is_erased), [true, false, true]);
    assert_eq!(json(&folder, "info it's")["data_device_of"], made["uuid"]);
    assert!(made["features"]
        .as_array()
        .unwrap()
        .contains(&"chip".into()));
    folder.shell("grainfs extract --datadev it?s mram out; diff -r tree out");
    folder.run(
        1,
        &format!("mkfs {CHIP} --bad-blocks 128 --datadev other new 2M"),
        "0 to 127",
    );
    folder.run(
        1,
        "mkfs --datadev-size 5000K --page-size 2K --erase-block-size 128K --datadev other new 2M",
        "whole number",
    );
    assert!(!folder.path("other").exists());
}

#[test]
fn fsck_reports_in_json() {
    let folder = Folder::with_image();
    let fsck = |status, line| serde_json::from_str::<Value>(&folder.run(status, line, "")).unwrap();
    assert_eq!(fsck(0, "fsck --json image")["inodes"], 1);
    folder.poke(40, b"damage");
    let found = fsck(4, "fsck --json image");
    assert!(found["clean"] == false && found["problems"][0].is_string());
    let repaired = fsck(1, "fsck -y --json image");
    assert!(repaired["repaired"] == true && repaired["problems"] == found["problems"]);
    assert_eq!(repaired["problems_left"], serde_json::json!([]));
}

#[test]
fn each_function_of_the_library_has_a_man_page() {
    let folder = Folder::new();
    folder.shell("grainfs manual --section 3 man; grainfs manual --section 5 man; grep -q commit= man/grainfs.5");
    let words = include_str!("../../client/include/grainfs.h").split([' ', '\n']);
    let functions = Vec::from_iter(
        words
            .filter_map(|word| Some(word.split_once('(')?.0))
            .filter(|it| it.starts_with("grainfs_")),
    );
    assert!(functions.len() >= 10);
    for function in functions {
        assert!(
            folder.path(&format!("man/{function}.3")).exists(),
            "{function}"
        );
    }
}

#[test]
fn the_image_of_a_chip_grows_and_then_takes_more() {
    let folder = Folder::new();
    folder.shell(
        "head -c 7M /dev/urandom > file
        grainfs mkfs -q --datadev chip --datadev-size 4M --page-size 2K \
            --erase-block-size 128K image 2M",
    );
    folder.run(1, "put --datadev chip image file file", "no space");
    folder.run(1, "grow --datadev-size 12M image", "needs --datadev");
    let grow = "grow --datadev chip --datadev-size 12M image";
    folder.run(0, grow, "chip: grown from 4 MiB to 12 MiB");
    folder.shell(
        "grainfs put --datadev chip image file file; grainfs fsck -n --datadev chip image
        grainfs cat --datadev chip image file | cmp - file",
    );
}
