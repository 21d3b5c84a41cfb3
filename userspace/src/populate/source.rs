// SPDX-License-Identifier: GPL-2.0

//! What a command line names as the files of a new filesystem.

use super::archive::{open_file, Archive};
use super::builder::{Builder, Stamps};
use super::directory::{measure, populate};
use super::totals::Totals;
use crate::host_file::Identity;
use crate::text::shown;
use crate::train::Samples;
use anyhow::{bail, Context, Result};
use grainfs_engine::platform::Platform;
use grainfs_engine::{Filesystem, InodeNo};
use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::Seek;
use std::path::{Path, PathBuf};

/// Where the files of a new filesystem come from.
pub enum Source {
    /// There are no files.
    Nothing,
    /// A directory tree.
    Directory(PathBuf),
    /// A tar archive.
    Archive(Volumes),
}

/// The files that hold an archive.
pub struct Volumes {
    /// Each file with its name, and the offset at which the volume starts, unless it is a pipe.
    files: Vec<(PathBuf, File, Option<u64>)>,
    /// The archive as it was opened for checking, until it is first read.
    unread: Cell<Option<Archive>>,
}

fn unreadable(path: &Path) -> String {
    format!("cannot read {}", shown(path))
}

/// Opens the volume at `path`. A pipe that is to be read twice is saved in a temporary file.
fn open_volume(path: &Path, is_read_twice: bool) -> Result<(PathBuf, File, Option<u64>)> {
    let mut file = open_file(path)?;
    let start = file.stream_position().ok();
    if start.is_some() || !is_read_twice {
        return Ok((path.to_owned(), file, start));
    }
    let mut copy = tempfile::tempfile().context("cannot make a temporary file in TMPDIR")?;
    std::io::copy(&mut file, &mut copy).context("cannot save it in TMPDIR")?;
    Ok((path.to_owned(), copy, Some(0)))
}

impl Volumes {
    /// Starts to read the archive from its beginning.
    fn start(&self) -> Result<Archive> {
        if let Some(archive) = self.unread.take() {
            return Ok(archive);
        }
        let mut archive: Option<Archive> = None;
        for (path, file, start) in &self.files {
            let mut add = || -> Result<()> {
                let mut file = file.try_clone()?;
                if let Some(start) = start {
                    file.seek(std::io::SeekFrom::Start(*start))?;
                }
                match &mut archive {
                    Some(archive) => archive.add_file(path, file)?,
                    None => archive = Some(Archive::from_file(path, file)?),
                }
                Ok(())
            };
            add().with_context(|| unreadable(path))?;
        }
        archive.context("an archive has at least one volume")
    }
}

impl Source {
    /// Checks that `paths` name one directory, or the volumes of an archive, where `-` is the
    /// standard input. `will_measure` must be set if [`Self::measure`] or [`Self::sample`] is to be
    /// called.
    pub fn open(paths: &[PathBuf], will_measure: bool) -> Result<Self> {
        let is_directory = |path: &PathBuf| path.is_dir() && path != Path::new("-");
        match paths {
            [] => Ok(Self::Nothing),
            [path] if is_directory(path) => {
                std::fs::read_dir(path).with_context(|| unreadable(path))?;
                Ok(Self::Directory(path.clone()))
            }
            _ if paths.iter().any(is_directory) => {
                bail!("give one directory; -d is repeated only for the volumes of an archive")
            }
            _ => {
                let open = |path: &PathBuf| {
                    open_volume(path, will_measure).with_context(|| unreadable(path))
                };
                let volumes = Volumes {
                    files: paths.iter().map(open).collect::<Result<_>>()?,
                    unread: Cell::new(None),
                };
                volumes.unread.set(Some(volumes.start()?));
                Ok(Self::Archive(volumes))
            }
        }
    }

    /// Copies the files into the root of `filesystem`, whose own files `images` identifies. Returns
    /// a line for each kind of thing that was left out.
    pub fn copy<P: Platform>(
        &self,
        filesystem: &Filesystem<P>,
        images: &[Identity],
        stamps: Stamps,
    ) -> Result<Vec<String>> {
        match self {
            Self::Nothing => Ok(Vec::new()),
            Self::Directory(path) => populate(filesystem, path, images, stamps),
            Self::Archive(volumes) => volumes.start()?.unpack(filesystem, stamps),
        }
    }

    /// Gives the files their space in `filesystem`, and returns their totals.
    pub fn measure<P: Platform>(
        &self,
        filesystem: &Filesystem<P>,
        stamps: Stamps,
    ) -> Result<Totals> {
        self.measure_with(Builder::for_measuring(filesystem, stamps, None))
    }

    /// Like [`Self::measure`], and returns the first bytes of some of the files.
    pub fn sample<P: Platform>(
        &self,
        filesystem: &Filesystem<P>,
        stamps: Stamps,
    ) -> Result<Samples<InodeNo>> {
        let samples = RefCell::default();
        self.measure_with(Builder::for_measuring(filesystem, stamps, Some(&samples)))?;
        Ok(samples.into_inner())
    }

    fn measure_with<P: Platform>(&self, builder: Builder<'_, P>) -> Result<Totals> {
        match self {
            Self::Nothing => Ok(Totals::default()),
            Self::Directory(path) => measure(builder, path),
            Self::Archive(volumes) => volumes.start()?.measure(builder),
        }
    }
}
