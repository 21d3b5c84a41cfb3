// SPDX-License-Identifier: GPL-2.0

//! Whether the module could mount a device, as far as sysfs tells.

use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

/// The folder in sysfs of the disk that is, or that holds, the block device at `path`.
fn disk_folder(path: &Path) -> Option<PathBuf> {
    let node = path
        .metadata()
        .ok()
        .filter(|it| it.file_type().is_block_device())?;
    let (major, minor) = (
        rustix::fs::major(node.rdev()),
        rustix::fs::minor(node.rdev()),
    );
    let folder = PathBuf::from(format!("/sys/dev/block/{major}:{minor}"));
    Some(match folder.join("partition").exists() {
        true => folder.join(".."),
        false => folder,
    })
}

/// Whether `path` is a block device that is known to have no DAX.
pub fn is_missing(path: &Path) -> bool {
    let answer = disk_folder(path).and_then(|it| std::fs::read(it.join("queue/dax")).ok());
    answer.is_some_and(|answer| answer.starts_with(b"0"))
}

/// Whether `path` is a loop device, or a regular file, for which mount(8) would set one up.
pub fn is_loop_device(path: &Path) -> bool {
    path.is_file() || disk_folder(path).is_some_and(|it| it.join("loop").exists())
}
