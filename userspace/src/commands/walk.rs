// SPDX-License-Identifier: GPL-2.0

//! Going through a tree of a mounted grainfs.

use crate::mount::Mount;
use crate::text::shown;
use anyhow::{anyhow, Context};
use rustix::fs::OFlags;
use std::path::Path;
use walkdir::{DirEntry, WalkDir};

/// Calls `visit` with `top`, and if `recursive` is set, with each directory and regular file below
/// `top` on the same filesystem. No symlink is followed, except `top` itself. Returns an error
/// message for each file that has failed.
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
            if !is_top
                && (!(kind.is_dir() || kind.is_file())
                    || rustix::fs::lstat(entry.path())?.st_dev != device)
            {
                return Ok(());
            }
            let flags = if is_top {
                OFlags::empty()
            } else {
                OFlags::NOFOLLOW
            };
            visit(&entry, &Mount::open_with(entry.path(), flags)?)
        };
        open_and_visit().with_context(|| shown(entry.path()))
    };
    let tree = WalkDir::new(top)
        .same_file_system(true)
        .max_depth(if recursive { usize::MAX } else { 0 });
    let failures = tree
        .sort_by_file_name()
        .into_iter()
        .filter_map(|found| step(found).err());
    Ok(failures.map(|error| format!("{error:#}")).collect())
}
