// SPDX-License-Identifier: GPL-2.0

//! What is compared on the chip, and how each is made and mounted. None compresses, or keeps access
//! times on the chip.

pub use crate::tier::run;
use anyhow::Result;
use rustix::mount::MountFlags;

/// Shuts grainfs down while its mover is at work.
pub const CRASH: &str = "python3 -c \"import fcntl, os, struct
file = os.open('/mnt/doomed', os.O_WRONLY | os.O_CREAT)
os.write(file, bytes(5 << 20))
fcntl.ioctl(file, 0x8004587d, struct.pack('I', 2))\"";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    Grainfs,
    Ubifs,
    Jffs2,
}

impl Subject {
    pub const ALL: [Self; 3] = [Self::Grainfs, Self::Ubifs, Self::Jffs2];

    pub fn name(self) -> &'static str {
        ["grainfs", "UBIFS", "JFFS2"][self as usize]
    }

    pub fn format(self) {
        run(match self {
            Self::Grainfs => "mkfs.grainfs -qf --datadev /dev/mtd0 /dev/pmem0",
            Self::Ubifs => {
                "modprobe -a ubi ubifs; ubiformat -qy /dev/mtd0; ubiattach -m 0
                ubimkvol /dev/ubi0 -N data -m; ubidetach -m 0"
            }
            Self::Jffs2 => "modprobe jffs2; flash_erase -qj /dev/mtd0 0 0",
        });
    }

    /// For UBIFS, that includes attaching UBI.
    pub fn mount(self, flags: MountFlags) -> Result<()> {
        let (source, kind, options) = match self {
            Self::Grainfs => ("/dev/pmem0", "grainfs", c"datadev=/dev/mtd0"),
            Self::Ubifs => {
                run("ubiattach -m 0");
                ("ubi0:data", "ubifs", c"compr=none")
            }
            Self::Jffs2 => ("mtd0", "jffs2", c"compr=none"),
        };
        Ok(rustix::mount::mount(source, "/mnt", kind, flags, options)?)
    }

    /// Puts all that has been written on the chip.
    pub fn settle(self) {
        run(if self == Self::Grainfs {
            "grainfs move --all /mnt; mount -o remount,ro /mnt"
        } else {
            "sync -f /mnt"
        });
    }

    /// Lets go of the chip, once it is unmounted.
    pub fn detach(self) {
        if self == Self::Ubifs {
            run("ubidetach -m 0");
        }
    }

    pub fn finish(self) {
        run("umount /mnt");
        self.detach();
        if self == Self::Grainfs {
            run("fsck.grainfs -n --datadev /dev/mtd0 /dev/pmem0");
        }
    }
}
