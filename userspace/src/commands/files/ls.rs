// SPDX-License-Identifier: GPL-2.0

//! `grainfs ls`.

use super::description::{date, Description};
use super::{ImageArguments, Problems};
use crate::commands::print_json;
use crate::host::ImageFilesystem;
use crate::paths::{entries, resolve, LastLink};
use crate::text::escaped;
use anyhow::{anyhow, Context};
use grainfs_engine::{Attributes, FileKind, InodeNo, Timestamp};
use serde_json::{json, Value};
use std::collections::HashSet;
use std::io::{BufWriter, StdoutLock, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

/// List the files of an image, without mounting it
#[derive(clap::Parser)]
#[command(
    after_help = "Names are sorted by their bytes, and those that start with a dot are listed too. With -R or\n\
        several paths, each line has a whole path. Times are in UTC.\n\n\
        Examples:\n  grainfs ls root.img /etc\n  grainfs ls -lR root.img"
)]
pub struct Ls {
    /// Show the mode, the links, the owner, the size and the time of modification
    #[arg(short, long)]
    long: bool,
    /// List all that is below each directory
    #[arg(short = 'R', long)]
    recursive: bool,
    /// List a directory itself, and not its entries
    #[arg(short, long, conflicts_with = "recursive")]
    directory: bool,
    /// List names that start with a dot (the default)
    #[arg(short = 'a', long = "all", short_alias = 'A')]
    _all: bool,
    // Only metadata is read, so the option changes nothing.
    #[command(flatten)]
    _rescue: super::DegradedOption,
    #[command(flatten)]
    pub image: ImageArguments,
    /// Files or directories in the image
    #[arg(value_name = "PATH", default_value = "/")]
    paths: Vec<PathBuf>,
}

/// One run of the command.
struct Listing<'a> {
    options: &'a Ls,
    filesystem: &'a ImageFilesystem,
    out: BufWriter<StdoutLock<'static>>,
    /// The files for the JSON object.
    found: Vec<Value>,
    problems: Problems,
}

impl Ls {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let mut listing = Listing {
            options: self,
            filesystem: &self.image.read()?,
            out: BufWriter::new(std::io::stdout().lock()),
            found: Vec::new(),
            problems: Problems::default(),
        };
        for path in &self.paths {
            listing.list(path.as_os_str().as_bytes())?;
        }
        listing.out.flush()?;
        if self.image.json {
            print_json(&json!({ "files": listing.found, "problems": listing.problems }))?;
        }
        listing.problems.finish()
    }
}

impl Listing<'_> {
    fn list(&mut self, path: &[u8]) -> std::io::Result<()> {
        let Some((_, file)) = self
            .problems
            .note(resolve(self.filesystem, path, LastLink::Keep))
        else {
            return Ok(());
        };
        // As with ls(1), a symlink to a directory stands for that, except in a long listing.
        let followed = (file.kind == FileKind::Symlink && !self.options.long)
            .then(|| resolve(self.filesystem, path, LastLink::Follow).ok())
            .flatten()
            .map_or(file, |(_, target)| target);
        match followed.kind == FileKind::Directory && !self.options.directory {
            true => self.list_below(path, followed.number),
            false => self.show(path, file, true),
        }
    }

    /// Lists the entries of the directory `top`, each before those that are below it.
    fn list_below(&mut self, path: &[u8], top: InodeNo) -> std::io::Result<()> {
        let shows_paths = self.options.recursive || self.options.paths.len() > 1;
        let mut path = path.to_owned();
        let mut listed = HashSet::from([top]);
        let mut levels = vec![self.level(&mut path, top)];
        while let Some((start, left)) = levels.last_mut() {
            let Some((name, number)) = left.next() else {
                levels.pop();
                continue;
            };
            path.truncate(*start);
            path.extend(name);
            let file = self
                .filesystem
                .attributes(number)
                .with_context(|| escaped(&path));
            let Some(file) = self.problems.note(file) else {
                continue;
            };
            self.show(&path, file, shows_paths)?;
            if !self.options.recursive || file.kind != FileKind::Directory {
                continue;
            }
            if listed.insert(number) {
                levels.push(self.level(&mut path, number));
            } else {
                let cycle = anyhow!(
                    "{}: the directory has two names; run fsck.grainfs",
                    escaped(&path)
                );
                self.problems.note::<()>(Err(cycle));
            }
        }
        Ok(())
    }

    /// Ends `path` with a slash, and returns its length and the entries of its `directory`.
    fn level(
        &mut self,
        path: &mut Vec<u8>,
        directory: InodeNo,
    ) -> (usize, std::vec::IntoIter<(Vec<u8>, InodeNo)>) {
        let found = entries(self.filesystem, directory).with_context(|| escaped(path));
        if !path.ends_with(b"/") {
            path.push(b'/');
        }
        (
            path.len(),
            self.problems.note(found).unwrap_or_default().into_iter(),
        )
    }

    fn show(&mut self, path: &[u8], file: Attributes, shows_path: bool) -> std::io::Result<()> {
        let found = Description::new(self.filesystem, path, file).with_context(|| escaped(path));
        let Some(found) = self.problems.note(found) else {
            return Ok(());
        };
        if self.options.image.json {
            self.found.push(found.json());
            return Ok(());
        }
        let name = escaped(if shows_path { path } else { found.name() });
        if !self.options.long {
            return writeln!(self.out, "{name}");
        }
        let size = match found.device() {
            Some((major, minor)) => format!("{major}, {minor}"),
            None => file.size.to_string(),
        };
        let modified = date(Timestamp::new(file.modified.seconds(), 0));
        let (mode, arrow) = (found.mode(), found.arrow());
        let Attributes {
            links, uid, gid, ..
        } = file;
        writeln!(
            self.out,
            "{mode} {links:3} {uid:5} {gid:5} {size:>10} {modified} {name}{arrow}"
        )
    }
}
