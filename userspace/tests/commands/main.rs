// SPDX-License-Identifier: GPL-2.0

//! The tools as a user runs them, on image files.

mod boards;
mod files;

use std::fs;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

struct Folder(tempfile::TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// A folder with a filesystem of 4 MiB in `image`.
    fn with_image() -> Self {
        let folder = Self::new();
        folder.expect(0, &["mkfs.grainfs", "image", "4M"], "grainfs of 4 MiB");
        folder
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Runs `words`, which must end with `status` and say `expected`. Returns all that it says.
    #[track_caller]
    fn expect(&self, status: i32, words: &[&str], expected: &str) -> String {
        let mut command = Command::new(env!("CARGO_BIN_EXE_grainfs"));
        let output = command
            .arg0(words[0])
            .args(&words[1..])
            .current_dir(self.0.path())
            .output()
            .unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(
            output.status.code() == Some(status) && said.contains(expected),
            "{words:?}: {}: {said}",
            output.status
        );
        said
    }

    fn poke(&self, offset: u64, bytes: &[u8]) {
        fs::File::options()
            .write(true)
            .open(self.path("image"))
            .unwrap()
            .write_all_at(bytes, offset)
            .unwrap();
    }

    fn json(&self, words: &[&str]) -> serde_json::Value {
        serde_json::from_str(&self.expect(0, &[&["grainfs"], words, &["--json"]].concat(), ""))
            .unwrap()
    }

    /// A folder with a directory `tree`, and a filesystem in `image` that is filled from it.
    fn with_tree() -> Self {
        let folder = Self::new();
        fs::create_dir_all(folder.path("tree/many")).unwrap();
        (0..3000).for_each(|index| {
            fs::write(folder.path(&format!("tree/many/{index}")), vec![1; index]).unwrap()
        });
        fs::write(folder.path("tree/large"), vec![1; 3 * 4096 + 200]).unwrap();
        folder.expect(0, &["mkfs.grainfs", "-d", "tree", "image", "8M"], "");
        folder
    }

    /// Runs a shell `script` that must succeed, with `grainfs` on its path. Returns its output.
    #[track_caller]
    fn shell(&self, script: &str) -> String {
        let program = std::path::Path::new(env!("CARGO_BIN_EXE_grainfs"));
        let path = format!(
            "{}:{}",
            program.parent().unwrap().display(),
            std::env::var("PATH").unwrap()
        );
        let mut command = Command::new("bash");
        let output = command
            .args(["-euo", "pipefail", "-c", script])
            .env("PATH", path)
            .current_dir(self.0.path())
            .output()
            .unwrap();
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    }

    /// Runs `grainfs` with the words of `line`, as [`Self::expect`] does.
    #[track_caller]
    fn run(&self, status: i32, line: &str, expected: &str) -> String {
        self.expect(
            status,
            &Vec::from_iter(["grainfs"].into_iter().chain(line.split(' '))),
            expected,
        )
    }

    fn info(&self) -> serde_json::Value {
        self.json(&["info", "image"])
    }
}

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

#[test]
fn fsck_takes_the_options_of_e2fsck() {
    let folder = Folder::with_image();
    for options in [
        "-C", "-C0", "-C 0", "-C -1", "-fC", "-a -p", "-a -y", "--repair", "-n -n",
    ] {
        let words = format!("fsck.grainfs {options} image");
        folder.expect(0, &Vec::from_iter(words.split(' ')), "clean");
    }
    folder.expect(0, &["grainfs", "fsck", "-nv", "image"], "directories: 1");
    folder.expect(0, &["fsck.grainfs", "-C", "1", "image"], "5 1 1 image\n");
    folder.expect(8, &["fsck.grainfs", "-y", "-C", "99", "image"], "not open");
}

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

#[test]
fn fsck_has_the_usual_exit_codes_and_writes_nothing() {
    let folder = Folder::with_image();
    folder.expect(0, &["fsck.grainfs", "-nf", "image"], "clean, 1 inodes");
    folder.expect(16, &["fsck.grainfs", "-x", "image"], "unexpected argument");
    folder.expect(8, &["fsck.grainfs", "-n", "missing"], "No such file");
    folder.poke(0, b"damage");
    let before = fs::read(folder.path("image")).unwrap();
    folder.expect(
        4,
        &["fsck.grainfs", "-n", "image"],
        "the superblock is unusable",
    );
    assert!(fs::read(folder.path("image")).unwrap() == before);
}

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
    assert_eq!(
        (bytes("data"), bytes("inodes")),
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

#[test]
fn a_repair_says_what_it_has_done_and_leaves_a_clean_image_alone() {
    let folder = Folder::new();
    fs::create_dir(folder.path("tree")).unwrap();
    std::os::unix::fs::symlink("target".repeat(20), folder.path("tree/odd\nlink")).unwrap();
    for flag in ["-y", "-p", "-a"] {
        folder.expect(0, &["mkfs.grainfs", "-fd", "tree", "image", "4M"], "");
        let image = fs::read(folder.path("image")).unwrap();
        folder.expect(0, &["fsck.grainfs", flag, "image"], "clean");
        assert!(fs::read(folder.path("image")).unwrap() == image);

        folder.poke(
            image
                .windows(6)
                .position(|bytes| bytes == b"target")
                .unwrap() as u64,
            b"T",
        );
        folder.poke(0, &[0; 4096]);
        let said = folder.expect(
            1,
            &["fsck.grainfs", flag, "image"],
            "image: /odd\\nlink (inode 2) is lost\n",
        );
        assert_eq!(said.contains("the superblock is unusable"), flag == "-y");
        folder.expect(0, &["fsck.grainfs", "-n", "image"], "clean, 1 inodes");
    }
    folder.expect(
        16,
        &["fsck.grainfs", "-n", "-y", "image"],
        "cannot be used with",
    );
}

#[test]
fn a_repair_refuses_what_is_in_use_truncated_or_now_something_else() {
    let folder = Folder::with_image();
    let file = fs::File::options()
        .write(true)
        .open(folder.path("image"))
        .unwrap();
    rustix::fs::flock(&file, rustix::fs::FlockOperation::LockShared).unwrap();
    folder.expect(8, &["fsck.grainfs", "-y", "image"], "in use");
    rustix::fs::flock(&file, rustix::fs::FlockOperation::Unlock).unwrap();

    // The header of a swap area, which leaves the spare superblock alone.
    folder.poke(0, &[0; 4096]);
    folder.poke(1024, &[1, 0, 0, 0, 0xff, 3]);
    folder.poke(4086, b"SWAPSPACE2");
    let image = fs::read(folder.path("image")).unwrap();
    folder.expect(8, &["fsck.grainfs", "-y", "image"], "it holds swap now");
    assert!(fs::read(folder.path("image")).unwrap() == image);

    folder.expect(0, &["mkfs.grainfs", "-f", "image"], "");
    file.set_len(3 << 20).unwrap();
    folder.expect(4, &["fsck.grainfs", "-y", "image"], "truncated");
}

impl Folder {
    /// A folder with a directory `tree` of 6 MiB, and a filesystem on the pair of `image` and
    /// `disk` that is filled from it.
    fn with_pair() -> Self {
        let folder = Self::new();
        fs::create_dir(folder.path("tree")).unwrap();
        (0..60).for_each(|index| {
            fs::write(folder.path(&format!("tree/{index}")), [index; 100_000]).unwrap()
        });
        let words = [
            "mkfs.grainfs",
            "-d",
            "tree",
            "--datadev",
            "disk",
            "--datadev-size",
            "16M",
            "image",
            "4M",
        ];
        folder.expect(0, &words, "disk: data device of 15 MiB");
        folder
    }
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
