// SPDX-License-Identifier: GPL-2.0

//! The tools as a user runs them, on image files.

use std::fs;
use std::os::unix::fs::FileExt;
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
        let output =
            command.arg0(words[0]).args(&words[1..]).current_dir(self.0.path()).output().unwrap();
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

    fn info(&self) -> serde_json::Value {
        serde_json::from_str(&self.expect(0, &["grainfs", "info", "--json", "image"], "")).unwrap()
    }
}

#[test]
fn mkfs_takes_sizes_as_people_type_them() {
    for size in ["64M", "64m", "64MiB"] {
        let folder = Folder::new();
        assert_eq!(folder.expect(0, &["mkfs.grainfs", "-q", "image", size], ""), "");
        assert_eq!(folder.info()["total_bytes"], 64 << 20);
    }
}

#[test]
fn mkfs_says_what_is_wrong_with_its_arguments_and_leaves_no_file() {
    let (folder, long) = (Folder::new(), "l".repeat(65));
    for (status, arguments, cause) in [
        (1, &["image", "3M"][..], "too small"),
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
    folder.expect(8, &["fsck.grainfs", "-n", "image"], "not a grainfs filesystem");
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
    folder.expect(0, &["grainfs", "mkfs", "-L", label, "-U", uuid, "image", "4M"], uuid);
    assert_eq!(
        (folder.info()["label"].as_str(), folder.info()["uuid"].as_str()),
        (Some(label), Some(uuid))
    );
    folder.expect(0, &["grainfs", "info", "image"], r#"a "b"\nUUID: \u{1b}[2J é"#);
}

#[test]
fn fsck_has_the_usual_exit_codes_and_writes_nothing() {
    let folder = Folder::with_image();
    folder.expect(0, &["fsck.grainfs", "-nf", "image"], "clean, 1 inodes");
    folder.expect(16, &["fsck.grainfs", "-x", "image"], "unexpected argument");
    folder.expect(8, &["fsck.grainfs", "-n", "missing"], "No such file");
    folder.poke(0, b"damage");
    let before = fs::read(folder.path("image")).unwrap();
    folder.expect(4, &["fsck.grainfs", "-n", "image"], "the superblock is unusable");
    assert!(fs::read(folder.path("image")).unwrap() == before);
}

#[test]
fn each_tool_says_when_it_is_not_looking_at_grainfs() {
    let folder = Folder::new();
    fs::write(folder.path("text"), "hello").unwrap();
    folder.expect(1, &["grainfs", "info", "text"], "text: not a grainfs filesystem");
    folder.expect(1, &["grainfs", "extract", "text", "out"], "text: not a grainfs filesystem");
    assert!(!folder.path("out").exists());
}

#[test]
fn extract_refuses_a_target_that_is_not_empty() {
    let folder = Folder::with_image();
    folder.expect(1, &["grainfs", "extract", "image", "."], "not empty");
}
