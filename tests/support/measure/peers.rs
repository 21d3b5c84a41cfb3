// SPDX-License-Identifier: GPL-2.0

//! The filesystems that the benchmarks compare, and how each is made and mounted.

use crate::vm::{bash, success};

/// A filesystem with its options.
#[derive(Clone, Copy, Debug)]
pub struct Peer {
    pub name: &'static str,
    mkfs: &'static str,
    kind: &'static str,
    options: &'static str,
    /// Commands that follow its first mount.
    after_mount: &'static str,
    dax: bool,
    /// The size of an inode, if mkfs sets inodes aside, so that using one takes no free space.
    pub fixed_inode: u64,
}

const PLAIN: Peer = Peer {
    name: "",
    mkfs: "",
    kind: "",
    options: "rw",
    after_mount: "",
    dax: true,
    fixed_inode: 0,
};

pub const GRAINFS: Peer = Peer {
    name: "grainfs",
    mkfs: "mkfs.grainfs -qf",
    kind: "grainfs",
    ..PLAIN
};

/// grainfs with the bargain that ext4 makes by default: a change is durable after an `fsync`, or
/// within five seconds.
pub const GRAINFS_COMMIT: Peer = Peer {
    name: "grainfs commit=5",
    options: "commit=5",
    ..GRAINFS
};

const EXT4: Peer = Peer {
    name: "ext4",
    mkfs: "mkfs.ext4 -qF -b4096 -T default -E lazy_itable_init,lazy_journal_init",
    kind: "ext4",
    options: "noinit_itable",
    fixed_inode: 256,
    ..PLAIN
};
const XFS: Peer = Peer {
    name: "XFS",
    mkfs: "mkfs.xfs -qf -m reflink=0",
    kind: "xfs",
    ..PLAIN
};
const TMPFS: Peer = Peer {
    name: "tmpfs",
    mkfs: "true",
    kind: "tmpfs",
    dax: false,
    ..PLAIN
};

/// ext4 at its fastest with DAX. Fast commits shorten `fsync`, and the stride aligns files for huge
/// pages.
const TUNED_EXT4: Peer = Peer {
    name: "tuned ext4",
    mkfs: "mkfs.ext4 -qF -b4096 -T default -O fast_commit \
        -E lazy_itable_init,lazy_journal_init,stride=512,stripe_width=512",
    ..EXT4
};

/// XFS at its fastest with DAX. The stripe unit aligns files for huge pages, the log's own unit
/// keeps commits from being padded to it, and an allocation has no reverse map to update.
const TUNED_XFS: Peer = Peer {
    name: "tuned XFS",
    mkfs: "mkfs.xfs -qf -m reflink=0,rmapbt=0 -d su=2m,sw=1 -l su=4k",
    ..XFS
};

/// The filesystems whose best figure for a workload is the one that grainfs's speed is compared
/// with. Tuning makes some workloads slower, so the defaults take part too.
pub const RIVALS: [Peer; 4] = [EXT4, TUNED_EXT4, XFS, TUNED_XFS];

/// grainfs, its rivals, and the limit.
pub const FOR_SPEED: [Peer; 6] = [GRAINFS, EXT4, TUNED_EXT4, XFS, TUNED_XFS, TMPFS];

/// The rivals on virtio-pmem, where a turn takes too long for all four.
pub const TUNED_RIVALS: [Peer; 2] = [TUNED_EXT4, TUNED_XFS];

/// grainfs in both its modes, and its rivals on virtio-pmem.
pub const FOR_VIRTIO: [Peer; 4] = [GRAINFS, GRAINFS_COMMIT, TUNED_EXT4, TUNED_XFS];

const fn with_policy(name: &'static str, mkfs: &'static str) -> Peer {
    Peer {
        name,
        mkfs,
        ..GRAINFS
    }
}

/// The tuned ext4, which protects no contents, and grainfs under each policy.
pub const FOR_POLICIES: [Peer; 6] = [
    TUNED_EXT4,
    GRAINFS,
    with_policy("checksum", "mkfs.grainfs -qf --policy protect=checksum"),
    with_policy("parity", "mkfs.grainfs -qf --policy protect=parity"),
    with_policy("lz4", "mkfs.grainfs -qf --policy compress=lz4"),
    with_policy("zstd", "mkfs.grainfs -qf --policy compress=zstd"),
];

/// grainfs and the tuned ext4, each without quotas and with those of all three kinds. On grainfs,
/// the user and the group have limits that the workloads stay far below.
pub const FOR_QUOTAS: [Peer; 4] = [
    GRAINFS,
    Peer {
        name: "grainfs with quotas",
        options: "usrquota,grpquota,prjquota",
        after_mount:
            "setquota -u 0 2G 3G 2000000 3000000 /mnt; setquota -g 0 2G 3G 2000000 3000000 /mnt",
        ..GRAINFS
    },
    TUNED_EXT4,
    Peer {
        name: "tuned ext4 with quotas",
        mkfs: "mkfs.ext4 -qF -b4096 -T default -O fast_commit,quota,project \
            -E lazy_itable_init,lazy_journal_init,stride=512,stripe_width=512",
        options: "noinit_itable,usrquota,grpquota,prjquota",
        ..TUNED_EXT4
    },
];

/// grainfs, and its peers for space.
pub const ALL: [Peer; 6] = [
    GRAINFS,
    EXT4,
    Peer {
        name: "ext4 tuned",
        mkfs: "mkfs.ext4 -qF -b4096 -I128 -i4096 -m0 -O ^has_journal",
        kind: "ext4",
        options: "noinit_itable",
        fixed_inode: 128,
        ..PLAIN
    },
    XFS,
    Peer {
        name: "Btrfs",
        mkfs: "mkfs.btrfs -qf -M -d single -m single",
        kind: "btrfs",
        options: "max_inline=4096",
        dax: false,
        ..PLAIN
    },
    Peer {
        name: "F2FS",
        mkfs: "mkfs.f2fs -qf",
        kind: "f2fs",
        dax: false,
        ..PLAIN
    },
];

impl Peer {
    pub fn named(name: &str) -> Result<Self, String> {
        ALL.into_iter()
            .chain(FOR_SPEED)
            .chain(FOR_VIRTIO)
            .chain(FOR_POLICIES)
            .chain(FOR_QUOTAS)
            .find(|peer| peer.name == name)
            .ok_or(format!("no peer is named {name}"))
    }

    pub fn is_grainfs(&self) -> bool {
        self.kind == GRAINFS.kind
    }

    /// Returns this peer with all its I/O going through the block layer, if it can do that.
    pub fn without_dax(self) -> Self {
        Self { dax: false, ..self }
    }

    fn mount_command(&self) -> String {
        let dax = if self.dax { ",dax" } else { "" };
        format!(
            "mount -t {} -o {}{dax} /dev/pmem0 /mnt",
            self.kind, self.options
        )
    }

    /// Formats the VM's first device, and mounts it on `/mnt`.
    pub fn format(&self) {
        crate::vm::assert_in_guest();
        let script = format!(
            "! mountpoint -q /mnt || umount /mnt; {} /dev/pmem0; {}; {}",
            self.mkfs,
            self.mount_command(),
            self.after_mount
        );
        success(bash(&script).output().unwrap());
    }

    /// Unmounts and mounts, so that nothing is cached or pending.
    pub fn cycle(&self) {
        success(
            bash(&format!("umount /mnt; {}", self.mount_command()))
                .output()
                .unwrap(),
        );
    }
}
