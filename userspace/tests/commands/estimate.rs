// SPDX-License-Identifier: GPL-2.0

//! `estimate`, for a filesystem without a data device.

use super::Folder;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

#[test]
fn a_device_of_the_estimated_size_holds_the_tree() {
    let folder = Folder::with_tree();
    let estimate = folder.json(&["estimate", "tree"]);
    folder.expect(
        0,
        &[
            "mkfs.grainfs",
            "-d",
            "tree",
            "exact",
            &estimate["device_bytes"].to_string(),
        ],
        "",
    );
    let info = folder.json(&["info", "exact"]);
    let used = info["total_bytes"].as_f64().unwrap() - info["free_bytes"].as_f64().unwrap();
    assert!(
        (estimate["used_bytes"].as_f64().unwrap() / used - 1.0).abs() < 0.01,
        "{estimate} {info}"
    );
    // A block for each file that is not empty, and for each 4 KiB of the directories.
    assert_eq!(
        estimate["bytes_with_4k_blocks"],
        (2999 + 4 + 1 + 9) * 4096 + 3002 * 128
    );
}

#[test]
fn estimate_names_each_file_that_it_cannot_read() {
    let folder = Folder::new();
    for name in ["tree/closed/", "tree/unsearchable/x/"] {
        fs::create_dir_all(folder.path(name)).unwrap();
    }
    ["secret", "open"]
        .map(|name| fs::write(folder.path("tree").join(name), "x"))
        .into_iter()
        .for_each(Result::unwrap);
    let set = |name: &str, mode| {
        fs::set_permissions(folder.path(name), fs::Permissions::from_mode(mode)).unwrap()
    };
    [
        ("", 0o755),
        ("tree/closed", 0),
        ("tree/secret", 0),
        ("tree/unsearchable", 0o444),
    ]
    .into_iter()
    .for_each(|(name, mode)| set(name, mode));
    // Root reads anything, and another user may not be able to reach the program where it is.
    assert!(Command::new("cp")
        .arg(env!("CARGO_BIN_EXE_grainfs"))
        .arg(folder.path(""))
        .status()
        .unwrap()
        .success());
    let mut command = Command::new("sh");
    if rustix::process::geteuid().is_root() {
        command.uid(65_534);
    }
    let output = command
        .args(["-c", "./grainfs estimate tree"])
        .current_dir(folder.path(""))
        .output()
        .unwrap();
    ["tree/closed", "tree/unsearchable"]
        .into_iter()
        .for_each(|name| set(name, 0o755));
    let said = String::from_utf8(output.stderr).unwrap();
    let named: Vec<&str> = said
        .lines()
        .filter_map(|line| line.split(':').next())
        .collect();
    assert_eq!(
        named,
        ["tree/closed", "tree/secret", "tree/unsearchable", "grainfs"],
        "{said}"
    );
    assert!(output.status.code() == Some(1) && output.stdout.is_empty());
}
