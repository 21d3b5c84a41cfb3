// SPDX-License-Identifier: GPL-2.0

//! A directory with images in it, and ways to run the tools there.

use std::fs;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

/// A temporary directory that the tools run in.
pub(crate) struct Folder(tempfile::TempDir);

impl Folder {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// A folder with a filesystem of 4 MiB in `image`.
    pub(crate) fn with_image() -> Self {
        let folder = Self::new();
        folder.expect(0, &["mkfs.grainfs", "image", "4M"], "grainfs of 4 MiB");
        folder
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Runs `words`, which must end with `status` and say `expected`. Returns all that it says.
    #[track_caller]
    pub(crate) fn expect(&self, status: i32, words: &[&str], expected: &str) -> String {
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

    pub(crate) fn poke(&self, offset: u64, bytes: &[u8]) {
        fs::File::options()
            .write(true)
            .open(self.path("image"))
            .unwrap()
            .write_all_at(bytes, offset)
            .unwrap();
    }

    pub(crate) fn json(&self, words: &[&str]) -> serde_json::Value {
        serde_json::from_str(&self.expect(0, &[&["grainfs"], words, &["--json"]].concat(), ""))
            .unwrap()
    }

    /// A folder with a directory `tree`, and a filesystem in `image` that is filled from it.
    pub(crate) fn with_tree() -> Self {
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
    pub(crate) fn shell(&self, script: &str) -> String {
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
    pub(crate) fn run(&self, status: i32, line: &str, expected: &str) -> String {
        self.expect(
            status,
            &Vec::from_iter(["grainfs"].into_iter().chain(line.split(' '))),
            expected,
        )
    }

    pub(crate) fn info(&self) -> serde_json::Value {
        self.json(&["info", "image"])
    }

    /// A folder with a directory `tree` of 6 MiB, and a filesystem on the pair of `image` and
    /// `disk` that is filled from it.
    pub(crate) fn with_pair() -> Self {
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
