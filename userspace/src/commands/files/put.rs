// SPDX-License-Identifier: GPL-2.0

//! `grainfs put`.

use super::ImageArguments;
use crate::commands::print_json;
use crate::edit::replace;
use crate::host::ImageFilesystem;
use crate::paths::{self, LastLink};
use crate::populate::{copy_as, copy_stream, Clock, Owner, Stamps};
use crate::text::{escaped, shown};
use crate::writable;
use anyhow::{bail, ensure, Context};
use grainfs_engine::{Error, FileKind, InodeNo, Name, NewContent, NewFile};
use serde_json::json;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Copy files or directory trees into an image, without mounting it
#[derive(clap::Parser)]
#[command(
    after_help = "If PATH is a directory, the copies go into it. A copy keeps what mkfs.grainfs -d keeps. It takes\n\
        its name only once it is whole, and replaces a file of that name, but no directory that has\n\
        entries. No symlink is followed at the end of SOURCE or PATH, but for one to a directory in PATH.\n\n\
        Examples:\n  grainfs put root.img build/app /usr/bin\n  grainfs put -p --owner 0:0 root.img config/ /opt/app/config\n  \
        echo board-7 | grainfs put root.img - /etc/hostname"
)]
pub struct Put {
    /// Make the directories that are missing on the way to PATH
    #[arg(short, long)]
    parents: bool,
    /// Give all copies this owner, and not that of their source
    #[arg(long, value_name = "UID:GID", value_parser = Owner::parse)]
    owner: Option<Owner>,
    /// Copy directories with all that is below them (the default)
    #[arg(short = 'r', long = "recursive", short_alias = 'R')]
    _recursive: bool,
    #[command(flatten)]
    pub image: ImageArguments,
    /// Files or directories of this machine; - is the standard input
    #[arg(value_name = "SOURCE", required = true)]
    sources: Vec<PathBuf>,
    /// The new path in the image, or a directory there
    #[arg(required = true)]
    path: PathBuf,
}

fn is_input(source: &Path) -> bool {
    source == Path::new("-")
}

impl Put {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let stamps = Stamps {
            clock: Clock::from_environment()?,
            owner: self.owner,
            dedupe: false,
        };
        for source in self.sources.iter().filter(|source| !is_input(source)) {
            source
                .symlink_metadata()
                .with_context(|| format!("cannot read {}", shown(source)))?;
        }
        let warnings = self.image.change(|filesystem| {
            let copy = |source: &PathBuf| self.copy(filesystem, source, stamps);
            let warnings: anyhow::Result<Vec<_>> = self.sources.iter().map(copy).collect();
            warnings.with_context(|| shown(&self.path))
        })?;
        let warnings = warnings.concat();
        warnings.iter().for_each(writable::warn);
        if self.image.json {
            print_json(&json!({ "copied": self.sources.len(), "warnings": warnings }))?;
        }
        Ok(ExitCode::SUCCESS)
    }

    /// Returns the directory and the name that the copy of `source` gets.
    fn destination(
        &self,
        filesystem: &ImageFilesystem,
        source: &Path,
        stamps: Stamps,
    ) -> anyhow::Result<(InodeNo, Vec<u8>)> {
        let Owner { uid, gid } = stamps.owner.unwrap_or_default();
        let new = NewFile {
            content: NewContent::Directory,
            permissions: 0o755,
            uid,
            gid,
            xattrs: &[],
        };
        let make = |directory, name: Name<'_>| {
            let made = filesystem.create(directory, name, &new, stamps.clock.now())?;
            Ok(made.file.number)
        };
        let make = self.parents.then_some::<paths::MakeDirectory<'_>>(&make);
        let mut path = self.path.as_os_str().as_bytes().to_owned();
        ensure!(!path.is_empty(), "the path is empty; the root is /");
        let is_directory = paths::resolve(filesystem, &path, LastLink::Follow)
            .is_ok_and(|(_, file)| file.kind == FileKind::Directory);
        let names_directory = path.ends_with(b"/") || path.ends_with(b"/.");
        if is_directory || names_directory || self.sources.len() > 1 {
            let name = source.file_name().filter(|_| !is_input(source));
            let name = name.with_context(|| {
                format!(
                    "{} has no name to give to its copy; give the whole new path",
                    shown(source)
                )
            })?;
            path = [&path, name.as_bytes()].join(&b'/');
        }
        let place = match paths::locate(filesystem, &path, LastLink::Keep, make) {
            Err(error) if error.downcast_ref() == Some(&Error::NotFound) => {
                bail!("a directory on the way does not exist; use -p to make it")
            }
            place => place?,
        };
        let directory = place.directory();
        Ok((
            directory,
            place.name.context("the root cannot be replaced")?,
        ))
    }

    /// Returns a line for each kind of thing that was left out.
    fn copy(
        &self,
        filesystem: &ImageFilesystem,
        source: &Path,
        stamps: Stamps,
    ) -> anyhow::Result<Vec<String>> {
        let (directory, name) = self.destination(filesystem, source, stamps)?;
        let name = Name::new(&name)?;
        let old = paths::find(filesystem, directory, name)?;
        if let Some(old) = old {
            let is_directory = !is_input(source) && source.is_dir() && !source.is_symlink();
            let is_in_the_way = match old.kind {
                FileKind::Directory => {
                    !is_directory || !paths::entries(filesystem, old.number)?.is_empty()
                }
                _ => is_directory,
            };
            ensure!(
                !is_in_the_way,
                "{} is in the way; remove it with \"grainfs rm\" first",
                escaped(name.as_bytes())
            );
        }
        let images = writable::images(filesystem).map(|image| image.identity());
        let images = images.collect::<Result<Vec<_>, _>>()?;
        replace(filesystem, (directory, name), stamps.clock.now(), |place| {
            if !is_input(source) {
                return copy_as(filesystem, source, place, &images, stamps);
            }
            let old = old.filter(|old| old.kind == FileKind::Regular);
            copy_stream(filesystem, std::io::stdin().lock(), place, old, stamps)?;
            Ok(Vec::new())
        })
    }
}
