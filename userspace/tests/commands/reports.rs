// SPDX-License-Identifier: GPL-2.0

//! `usage` and `map`, and what the tools that only read an image refuse.

use super::Folder;
use std::fs;

#[test]
fn each_tool_says_when_it_is_not_looking_at_grainfs() {
    let folder = Folder::new();
    fs::write(folder.path("text"), "hello").unwrap();
    for tool in ["info", "usage", "map", "compact"] {
        folder.expect(
            1,
            &["grainfs", tool, "text"],
            "text: not a grainfs filesystem",
        );
    }
    for tool in ["usage", "map", "compact"] {
        folder.expect(1, &["grainfs", tool, "."], ".: not on a grainfs filesystem");
    }
    folder.expect(
        1,
        &["grainfs", "extract", "text", "out"],
        "text: not a grainfs filesystem",
    );
    assert!(!folder.path("out").exists());
}

#[test]
fn extract_refuses_a_target_that_is_not_empty() {
    let folder = Folder::with_image();
    folder.expect(1, &["grainfs", "extract", "image", "."], "not empty");
}

#[test]
fn usage_adds_up_to_the_device_and_counts_each_byte_of_data() {
    let folder = Folder::with_tree();
    let usage = folder.json(&["usage", "image"]);
    let bytes = |name: &str| usage["uses"][name]["bytes"].as_u64().unwrap();
    assert_eq!(
        usage["uses"]
            .as_object()
            .unwrap()
            .keys()
            .map(|name| bytes(name))
            .sum::<u64>(),
        8 << 20
    );
    let inline = usage["inline"]["bytes"].as_u64().unwrap();
    assert_eq!(
        (bytes("data") + inline, bytes("inodes")),
        (2999 * 1500 + 3 * 4096 + 200, 3003 * 128)
    );
    assert_eq!(usage["uses"]["data"]["large_block"], 3 * 4096);
    assert_eq!(
        folder.info()["free_bytes"],
        bytes("free") + bytes("free_inode_slots")
    );
    folder.expect(0, &["grainfs", "usage", "image"], "8388608 100.00%");
}

#[test]
fn map_covers_the_device_and_lists_the_grains_of_a_file() {
    let folder = Folder::with_tree();
    let map = folder.json(&["map", "image"]);
    let cells = map["cells"].as_array().unwrap();
    let sum = |cell: &serde_json::Value| {
        cell.as_object()
            .unwrap()
            .values()
            .filter_map(|bytes| bytes.as_u64())
            .sum::<u64>()
    };
    assert!(cells.len() == 1024 && cells.iter().all(|cell| sum(cell) == 8192));
    folder.expect(0, &["grainfs", "map", "image"], "Each character is 8 KiB");

    let (found, image) = (
        folder.json(&["map", "image", "--file", "/many/../large"]),
        fs::read(folder.path("image")).unwrap(),
    );
    let grains = found["grains"].as_array().unwrap();
    let number = |grain: &serde_json::Value, key: &str| grain[key].as_u64().unwrap() as usize;
    let bytes = grains
        .iter()
        .flat_map(|grain| &image[number(grain, "address")..][..number(grain, "used_bytes")]);
    assert!(bytes.eq(&[1; 3 * 4096 + 200]) && grains[0]["grain"] == "large_block");
    folder.expect(
        1,
        &["grainfs", "map", "image", "--file", "missing"],
        "missing: no such file",
    );
}

#[test]
fn a_name_stays_text_in_a_drawing() {
    let (folder, name) = (Folder::new(), "<script>&\u{1}\u{ffff}");
    folder.expect(0, &["mkfs.grainfs", name, "4M"], "");
    folder.expect(0, &["grainfs", "map", name, "--svg", "map.svg"], "");
    let drawing = fs::read_to_string(folder.path("map.svg")).unwrap();
    assert!(drawing.contains(r"&lt;script&gt;&amp;\u{1}\u{ffff}") && !drawing.contains("<script"));
}
