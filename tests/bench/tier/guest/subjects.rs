// SPDX-License-Identifier: GPL-2.0

//! What is compared on the disk, and how each is made and mounted.

use grainfs_tests::vm::{assert_in_guest, bash, success};

pub const DISK: &str = "/dev/disk/by-id/virtio-data0";
pub const GRAINFS: &str = "grainfs";

/// A filesystem with its options.
#[derive(Clone)]
pub struct Subject {
    pub name: String,
    mkfs: String,
    /// The arguments of `mount`, but for the mount point.
    mount: String,
}

pub fn run(script: &str) -> String {
    assert_in_guest();
    success(bash(script).output().unwrap())
}

impl Subject {
    /// grainfs on the pair, with more options for mkfs and for the mount.
    pub fn pair(name: &str, mkfs: &str, mount: &str) -> Self {
        Self {
            name: name.to_owned(),
            mkfs: format!("mkfs.grainfs -qf {mkfs} --datadev {DISK} /dev/pmem0"),
            mount: format!("-t grainfs -o datadev={DISK}{mount} /dev/pmem0"),
        }
    }

    fn alone(name: &str, kind: &str, options: &str) -> Self {
        Self {
            name: name.to_owned(),
            mkfs: format!("mkfs.{kind} {options} {DISK}"),
            mount: format!("-t {kind} {DISK}"),
        }
    }

    /// Its inode tables are written by mkfs, so that no thread does that during a measurement.
    pub fn ext4() -> Self {
        Self::alone(
            "ext4",
            "ext4",
            "-qF -b4096 -m0 -E lazy_itable_init=0,lazy_journal_init",
        )
    }

    /// The pair and its peers.
    pub fn all() -> [Self; 5] {
        let ext4 = Self::ext4();
        let journal = "wipefs -qa /dev/pmem0; mke2fs -qF -b4096 -O journal_dev /dev/pmem0";
        let outside = Self {
            name: "ext4, journal in pmem".to_owned(),
            mkfs: format!("{journal}; {} -J device=/dev/pmem0", ext4.mkfs),
            mount: format!("-o journal_path=/dev/pmem0 {}", ext4.mount),
        };
        let (xfs, f2fs) = (
            Self::alone("XFS", "xfs", "-qf"),
            Self::alone("F2FS", "f2fs", "-qf"),
        );
        [Self::pair(GRAINFS, "", ""), ext4, outside, xfs, f2fs]
    }

    pub fn is_pair(&self) -> bool {
        self.mount.contains("datadev")
    }

    pub fn format(&self) {
        run(&format!("{}; mount {} /mnt", self.mkfs, self.mount));
    }

    /// Puts all that has been written on the disk.
    pub fn settle(&self) {
        run(if self.is_pair() {
            "grainfs move --all /mnt"
        } else {
            "sync -f /mnt"
        });
    }

    /// Unmounts and mounts, so that nothing is cached.
    pub fn cycle(&self) {
        run(&format!(
            "umount /mnt; echo 3 > /proc/sys/vm/drop_caches; mount {} /mnt",
            self.mount
        ));
    }

    pub fn finish(&self) {
        run("umount /mnt");
        if self.is_pair() {
            run(&format!("fsck.grainfs -n --datadev {DISK} /dev/pmem0"));
        }
    }
}
