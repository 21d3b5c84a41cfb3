// SPDX-License-Identifier: GPL-2.0

//! The mount point that an administrator's command names.

use super::target::explain;
use crate::mount::Mount;
use crate::mount_table::{mounted_at, Mounted};
use anyhow::{bail, ensure, Context};
use grainfs_engine::ioctl::Status;
use rustix::fs::{FlockOperation, StatVfsMountFlags};
use rustix::io::Errno;
use rustix::process::{Flock, FlockType};
use rustix::thread::CapabilitySet;
use std::path::{Path, PathBuf};

/// A directory on which a grainfs is mounted.
pub(super) struct MountPoint {
    /// The canonical path of the directory.
    pub(super) path: PathBuf,
    pub(super) mount: Mount,
    /// Its line in the kernel's table of mounts.
    pub(super) entry: Mounted,
}

impl MountPoint {
    /// Opens `path`. Any other directory of a grainfs is refused: where a mount is missing, the
    /// command must not act on the filesystem below it.
    pub(super) fn open(path: &Path) -> anyhow::Result<Self> {
        let path = path.canonicalize().context("cannot open it")?;
        ensure!(
            path.is_dir(),
            "it is not a directory; mount it, and name the mount point"
        );
        let entry = mounted_at(&path).context("nothing is mounted there; name a mount point")?;
        let mount = Mount::open(&path)?;
        Ok(Self { path, mount, entry })
    }

    pub(super) fn status(&self) -> anyhow::Result<Status> {
        self.mount.status().map_err(explain)
    }

    /// Fails unless the module would let this process change the filesystem. A command that writes
    /// to a device by itself, or makes several requests, asks this first.
    pub(super) fn check_changeable(&self) -> anyhow::Result<()> {
        if self.entry.image.is_some() {
            bail!(explain(Errno::NOTTY));
        }
        let capabilities = rustix::thread::capabilities(None)?.effective;
        if !capabilities.contains(CapabilitySet::SYS_ADMIN) {
            bail!(explain(Errno::PERM));
        }
        let flags = self.status()?.flags;
        ensure!(
            flags & (Status::HALTED | Status::SHUT_DOWN) == 0,
            "it has stopped; see the kernel's log, unmount it, and run fsck.grainfs -y"
        );
        ensure!(
            flags & Status::DEGRADED == 0,
            "it is mounted without its data device; mount it with that, or if the device is gone, \
            unmount it and run fsck.grainfs -y --datadev NEW --adopt --replacement"
        );
        if rustix::fs::fstatvfs(&self.mount)?
            .f_flag
            .contains(StatVfsMountFlags::RDONLY)
        {
            bail!(explain(Errno::ROFS));
        }
        Ok(())
    }

    /// Shows other commands that this process is taking the steps of a change of the data device.
    /// The mark is a record lock on the directory, so it goes when the process ends in any way.
    pub(super) fn mark_as_changing(&self) {
        // Without the mark, `grainfs status` only takes the change for a paused one.
        _ = rustix::fs::fcntl_lock(&self.mount, FlockOperation::NonBlockingLockShared);
    }

    /// Whether another process has called [`Self::mark_as_changing`], and is still running.
    pub(super) fn is_marked_as_changing(&self) -> bool {
        let found = rustix::process::fcntl_getlk(&self.mount, &Flock::from(FlockType::WriteLock));
        matches!(found, Ok(Some(_)))
    }
}
