// SPDX-License-Identifier: GPL-2.0

//! Running commands for a test: on this machine, or in a VM.

pub mod host_flushes;
pub mod mapping;
pub mod pjdfstest;
pub mod syscalls;

pub use crate::shell::bash;

use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

/// The top of the checkout.
pub fn top() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// Returns the standard output of a command that must succeed.
#[track_caller]
pub fn success(output: Output) -> String {
    assert!(
        output.status.success(),
        "{}\n{}{}",
        output.status,
        text(&output.stdout),
        text(&output.stderr)
    );
    text(&output.stdout)
}

/// Fails anywhere but in a VM of `qemu/run`.
#[track_caller]
pub fn assert_in_guest() {
    assert!(
        Path::new("/run/launcher/grainfs.ko").exists(),
        "this formats devices: run it through make"
    );
}

/// A folder for one test's images, which its VMs see as `/share`.
pub struct Bench(tempfile::TempDir);

impl Default for Bench {
    fn default() -> Self {
        Self(tempfile::tempdir().unwrap())
    }
}

impl Bench {
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Runs `script` on this machine, in the folder, with the tools on its path.
    #[track_caller]
    pub fn host(&self, script: &str) -> String {
        let path = format!(
            "{}:{}",
            top().join("target/release").display(),
            std::env::var("PATH").unwrap()
        );
        success(
            bash(script)
                .current_dir(self.0.path())
                .env("PATH", path)
                .output()
                .unwrap(),
        )
    }

    /// Unpacks the source archive of the VM's kernel to `linux.tar`. Returns the number of its
    /// entries, and the sizes of its regular files.
    pub fn linux_archive(&self) -> (usize, Vec<u64>) {
        let listing = self.host("xz -dcT0 \"$LINUX_ARCHIVE\" > linux.tar; tar -tvf linux.tar");
        let files = listing.lines().filter(|line| line.starts_with('-'));
        let sizes = files.map(|line| line.split_whitespace().nth(2).unwrap().parse().unwrap());
        (listing.lines().count(), sizes.collect())
    }

    /// `qemu/run` with `options`, started in the folder.
    pub fn launcher(&self, options: &str) -> Command {
        let mut command = Command::new(top().join("qemu/run"));
        command
            .current_dir(self.0.path())
            .args(options.split_whitespace())
            .stdin(Stdio::null());
        command
    }

    /// Runs `script` in a new VM.
    #[track_caller]
    pub fn guest(&self, options: &str, script: &str) -> String {
        let script = bash(script);
        let mut launcher = self.launcher(options);
        launcher
            .args(["--share", ".", "--"])
            .arg(script.get_program())
            .args(script.get_args());
        success(launcher.output().unwrap())
    }
}

/// Runs `script` in `/mnt` of a new filesystem of `size`, with the installed suites on its path,
/// and then checks the filesystem. More options of `qemu/run` can follow the size.
#[track_caller]
pub fn on_grainfs(size: &str, script: &str) -> String {
    mounted(&format!("--pmem {size}"), ["", ""], script)
}

/// Runs `script` as [`on_grainfs`] does, on 8 MiB with 5 MiB of a chip behind it, and an eager
/// mover. The script starts once the cleaner runs.
#[track_caller]
pub fn on_flash(script: &str) -> String {
    // A file of which a part keeps changing has the chip cleaned, whatever the script does.
    let churn = include_str!("churn.sh");
    let check = "rm /tmp/churn.py; wait $churn; grep . /sys/fs/grainfs/pmem0/{bytes_moved,bytes_cleaned,data_erases}";
    let options = [
        "--datadev /dev/mtd0 --datadev-size 5M",
        "-o datadev=/dev/mtd0,mover=eager",
    ];
    mounted(
        "--pmem 8M --nand",
        options,
        &format!("{churn}\n{script}\n{check}"),
    )
}

#[track_caller]
fn mounted(machine: &str, [mkfs, mount]: [&str; 2], script: &str) -> String {
    let bench = Bench::default();
    bench.host("cp \"$SUITES\"/bin/* .");
    let before = format!(
        "PATH=$PATH:/share; mkfs.grainfs -q {mkfs} /dev/pmem0; mount -t grainfs {mount} /dev/pmem0 /mnt; cd /mnt"
    );
    let after = "cd /; umount /mnt; fsck.grainfs -n /dev/pmem0 >&2";
    bench.guest(
        &format!("{machine} --timeout 3000"),
        &format!("{before}\n{script}\n{after}"),
    )
}

/// A script that runs fsx with every kind of operation, `runs` times on a file of each of `sizes`.
///
/// A run has 2,500 operations: fsx never unmaps what it has mapped for reading, so a long one
/// crawls. No operation is empty: it takes the `EINVAL` of an empty `fallocate` for a missing
/// feature.
pub fn fsx(sizes: &[u64], runs: u64) -> String {
    let weights = "close_open read write mapread mapwrite invalidate truncate fsync posix_fallocate punch_hole sendfile copy_file_range";
    let weights: String = weights
        .split(' ')
        .map(|name| {
            format!(
                "{name} = {}\n",
                if name.contains("read") || name.contains("write") {
                    4
                } else {
                    1
                }
            )
        })
        .collect();
    let run = |size: &u64| {
        let config = format!(
            "flen = {size}\n[opsize]\nmin = 1\nmax = {}\n[weights]\n{weights}",
            size.min(&20_000)
        );
        format!("cat > /tmp/{size}.toml <<END\n{config}END\nfor run in $(seq {runs}); do fsx -f /tmp/{size}.toml -N 2500 -S $(({size} + run)) -P /tmp file-{size}; done\n")
    };
    sizes.iter().map(run).collect()
}

/// Shell functions for comparing trees. `describe DIR` prints all that a copy must keep.
pub const DESCRIBE: &str = include_str!("describe.sh");

/// A script that makes a tree with every kind of file in the current directory.
pub const MAKE_TREE: &str = include_str!("make-tree.sh");

/// Mounts each of the damaged `images` in one VM, and reads, changes and deletes what it can. Then
/// repairs that there. Returns how many could be mounted.
pub fn walk_damaged(images: impl Iterator<Item = Vec<u8>>) -> usize {
    let bench = Bench::default();
    images.enumerate().for_each(|(index, image)| {
        std::fs::write(bench.path(&format!("{index}.img")), image).unwrap()
    });
    let script = include_str!("walk-damaged.sh");
    bench
        .guest("--pmem 4M --cpus 1 --timeout 6000", script)
        .matches("mounted")
        .count()
}
