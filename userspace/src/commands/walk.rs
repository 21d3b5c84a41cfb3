// SPDX-License-Identifier: GPL-2.0

//! Going through a tree of a mounted grainfs.

use crate::mount::Mount;
use crate::text::shown;
use anyhow::{anyhow, Context};
use rustix::fs::{Dev, OFlags};
use rustix::io::Errno;
use std::io::ErrorKind;
use std::path::Path;
use walkdir::{DirEntry, WalkDir};

/// Opens `path`, without following a symlink, unless it is not on the filesystem of `device`.
fn open_below(path: &Path, device: Dev) -> anyhow::Result<Option<Mount>> {
    let is_on_device = rustix::fs::lstat(path)?.st_dev == device;
    is_on_device
        .then(|| Mount::open_with(path, OFlags::NOFOLLOW))
        .transpose()
}

/// Whether `error` is about a directory that was deleted after its parent had been listed.
fn has_vanished(error: &walkdir::Error) -> bool {
    error.depth() > 0
        && error
            .io_error()
            .is_some_and(|cause| cause.kind() == ErrorKind::NotFound)
}

/// Calls `visit` with `top`, and if `recursive` is set, with each directory and regular file below
/// `top` on the same filesystem. No symlink is followed, except `top` itself. Returns an error
/// message for each file that has failed, unless that is because it has just been deleted.
pub(super) fn walk(
    top: &Path,
    recursive: bool,
    mut visit: impl FnMut(&DirEntry, &Mount) -> anyhow::Result<()>,
) -> anyhow::Result<Vec<String>> {
    let device = rustix::fs::fstat(Mount::open(top)?)?.st_dev;
    let mut step = |found: walkdir::Result<DirEntry>| {
        let entry = found.map_err(|error| {
            let (path, cause) = (shown(error.path().unwrap_or(top)), error.io_error());
            anyhow!(
                "{path}: {}",
                cause.map_or("it is inside itself".to_owned(), ToString::to_string)
            )
        })?;
        let (kind, is_top) = (entry.file_type(), entry.depth() == 0);
        let mut open_and_visit = || {
            if is_top {
                return visit(&entry, &Mount::open(entry.path())?);
            }
            if !kind.is_dir() && !kind.is_file() {
                return Ok(());
            }
            match open_below(entry.path(), device) {
                Err(error) if error.downcast_ref() == Some(&Errno::NOENT) => Ok(()),
                file => file?.map_or(Ok(()), |file| visit(&entry, &file)),
            }
        };
        open_and_visit().with_context(|| shown(entry.path()))
    };
    let tree = WalkDir::new(top)
        .same_file_system(true)
        .max_depth(if recursive { usize::MAX } else { 0 });
    let failures = tree
        .sort_by_file_name()
        .into_iter()
        .filter(|found| !found.as_ref().is_err_and(has_vanished))
        .filter_map(|found| step(found).err());
    Ok(failures.map(|error| format!("{error:#}")).collect())
}
