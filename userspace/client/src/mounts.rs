// SPDX-License-Identifier: GPL-2.0

//! Telling a file on grainfs from one on another filesystem.

use grainfs_engine::ioctl::STATFS_MAGIC;
use std::io::Result;
use std::os::fd::AsFd;

/// The type that the table of mounts shows for an image that `grainfs fuse` serves.
pub const FUSE_TYPE: &str = "fuse.grainfs";

/// Whether `file` is on a grainfs that the module has mounted, or that `grainfs fuse` serves.
pub fn is_on_grainfs(file: impl AsFd) -> Result<bool> {
    let magic = rustix::fs::fstatfs(&file)?.f_type as u32;
    if magic != libc::FUSE_SUPER_MAGIC as u32 {
        return Ok(magic == STATFS_MAGIC);
    }
    // All FUSE filesystems have one magic number. Only the table of mounts tells them apart.
    let device = rustix::fs::fstat(&file)?.st_dev;
    let device = format!(
        "{}:{}",
        rustix::fs::major(device),
        rustix::fs::minor(device)
    );
    let is_its_mount = |line: &str| {
        let kind = line.split(' ').skip_while(|&field| field != "-").nth(1);
        line.split(' ').nth(2) == Some(&device) && kind == Some(FUSE_TYPE)
    };
    let mounts = std::fs::read("/proc/self/mountinfo")?;
    Ok(String::from_utf8_lossy(&mounts).lines().any(is_its_mount))
}
