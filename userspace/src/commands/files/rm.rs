// SPDX-License-Identifier: GPL-2.0

//! `grainfs rm`.

use super::{ImageArguments, Problems};
use crate::commands::print_json;
use crate::edit::remove_tree;
use crate::host::ImageFilesystem;
use crate::paths::{resolve, LastLink};
use crate::populate::Clock;
use crate::text::escaped;
use anyhow::{ensure, Context};
use grainfs_engine::{Error, FileKind, Timestamp};
use serde_json::json;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

/// Remove files from an image, without mounting it
#[derive(clap::Parser)]
#[command(
    after_help = "A symlink is removed, and not what it leads to. Modes and chattr's flags do not protect a file.\n\n\
        Examples:\n  grainfs rm root.img /etc/machine-id\n  grainfs rm -r root.img /usr/share/doc /usr/share/man"
)]
pub struct Rm {
    /// Remove a directory with all that is below it
    #[arg(short, long, visible_short_alias = 'R')]
    recursive: bool,
    /// Pass over a PATH that does not exist
    #[arg(short, long)]
    force: bool,
    #[command(flatten)]
    pub image: ImageArguments,
    /// Files or directories in the image
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

impl Rm {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let (now, mut problems) = (Clock::from_environment()?.now(), Problems::default());
        let removed: u64 = self.image.change(|filesystem| {
            let remove = |path: &PathBuf| {
                problems.note(self.remove(filesystem, path.as_os_str().as_bytes(), now))
            };
            Ok(self.paths.iter().filter_map(remove).sum())
        })?;
        if self.image.json {
            print_json(&json!({ "removed": removed, "problems": problems }))?;
        }
        problems.finish()
    }

    /// Returns how many names it has removed.
    fn remove(
        &self,
        filesystem: &ImageFilesystem,
        path: &[u8],
        now: Timestamp,
    ) -> anyhow::Result<u64> {
        // A slash at the end must not lead through a symlink, to a tree that was not meant.
        let end = path.iter().rposition(|&byte| byte != b'/');
        let ends_in_slash = path.ends_with(b"/");
        let path = end.map_or(path, |end| &path[..=end]);
        let (place, file) = match resolve(filesystem, path, LastLink::Keep) {
            Err(error) if self.force && error.downcast_ref() == Some(&Error::NotFound) => {
                return Ok(0)
            }
            found => found?,
        };
        let remove = || {
            let directory = place.directory();
            let name = place.name.context("the root cannot be removed")?;
            ensure!(
                !ends_in_slash || file.kind == FileKind::Directory,
                Error::NotDirectory
            );
            let last = path.rsplit(|&byte| byte == b'/').next();
            ensure!(
                !matches!(last, Some(b"." | b"..")),
                "name the directory itself, not . or .."
            );
            ensure!(
                self.recursive || file.kind != FileKind::Directory,
                "it is a directory; use -r to remove it with all that is below it"
            );
            remove_tree(filesystem, directory, (name, file.number), now)
        };
        remove().with_context(|| escaped(path))
    }
}
