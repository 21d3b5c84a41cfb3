// SPDX-License-Identifier: GPL-2.0

//! Running commands for a test: on this machine, or in a VM.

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

/// Likewise, on 8 MiB with 5 MiB of a chip behind it, and an eager mover. The script starts once
/// the cleaner runs.
#[track_caller]
pub fn on_flash(script: &str) -> String {
    // A file of which a part keeps changing has the chip cleaned, whatever the script does.
    let churn = "cat > /tmp/churn.py <<END
import os, random, time
file = os.open('/mnt/churn', os.O_RDWR | os.O_CREAT)
os.write(file, bytes(512 * 4096))
while os.path.exists('/tmp/churn.py'):
    for block in random.sample(range(512), 32): os.pwrite(file, bytes(4096), block * 4096)
    time.sleep(0.1)
END
python3 /tmp/churn.py & churn=$!
until [ $(cat /sys/fs/grainfs/pmem0/bytes_cleaned) != 0 ]; do sleep 0.2; done";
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
pub const DESCRIBE: &str = r#"
describe() (
    cd "$1"
    find . -printf '%p %y %m %U:%G %T@ ' \( -type d -printf '\n' -o -printf '%n %s %l\n' \) | LC_ALL=C sort
    find . -type f -size -64M -print0 | LC_ALL=C sort -z | xargs -0r md5sum
    find . \( -type b -o -type c \) -print0 | LC_ALL=C sort -z | xargs -0r stat -c '%n %t:%T'
    find . -maxdepth 1 -print0 | LC_ALL=C sort -z | xargs -0 getfattr -hd
)
"#;

/// A script that makes a tree with every kind of file in the current directory.
pub const MAKE_TREE: &str = r#"
mkdir -p empty deep/a/b/c many
for size in 0 1 127 128 129 750 4095 4096 4097 70000 3000000; do head -c $size /dev/urandom > size-$size; done
for i in $(seq 300); do echo $i > many/entry-$i; done
printf tail | dd of=sparse bs=1 seek=9000000 status=none
truncate -s 5G hole
ln size-750 deep/a/second-name; ln size-750 third-name
ln -s size-1 short-link; ln -s "$(printf 'x/%.0s' $(seq 2000))" long-link; ln -s /etc/passwd absolute-link
mkfifo pipe
echo odd > "$(printf 'new\nline \xff"quote')"; echo long > "$(printf 'n%.0s' $(seq 255))"; echo dash > ./-rf
for name in size-1 many .; do setfattr -n user.note -v "$name" $name; done; setfattr -n user.empty size-1
setfattr -n user.long -v "$(printf 'v%.0s' $(seq 2000))" size-750
chmod 4751 size-128; chmod 1777 empty; chmod 500 deep/a/b
touch -d '1955-11-05 06:15:00.123456789' size-129; touch -h -d '2200-01-01' short-link
"#;

/// Mounts each of the damaged `images` in one VM, and reads, changes and deletes what it can. Then
/// repairs that there. Returns how many could be mounted.
pub fn walk_damaged(images: impl Iterator<Item = Vec<u8>>) -> usize {
    let bench = Bench::default();
    images.enumerate().for_each(|(index, image)| {
        std::fs::write(bench.path(&format!("{index}.img")), image).unwrap()
    });
    let script = r#"use() {
    find . -type f -print0 | xargs -0r head -c 20000; getfattr -Rhdm - .; grainfs usage .
    mkdir new; echo more >> size-750; mv outer wide/; truncate -s 1 sparse; grainfs compact .; rm -rf moved wide
}
for image in /share/*.img; do
    dd if=$image of=/dev/pmem0 bs=4M status=none
    if mount -t grainfs -o errors=continue /dev/pmem0 /mnt 2> /dev/null; then
        (cd /mnt; set +e; use; true) &> /dev/null; umount /mnt; echo mounted
    fi
    fsck.grainfs -y /dev/pmem0 > /tmp/report || [ $? = 1 ] || { echo $image; cat /tmp/report; exit 1; }
done"#;
    bench
        .guest("--pmem 4M --cpus 1 --timeout 6000", script)
        .matches("mounted")
        .count()
}
