// SPDX-License-Identifier: GPL-2.0

//! What `usage` and `map` look at: a mounted filesystem, or a device or an image.

use crate::image::ImageFilesystem;
use crate::mount::Mount;
use crate::text::shown;
use anyhow::{anyhow, bail, Context};
use grainfs_engine::survey::{Cursor, Piece};
use grainfs_engine::{InodeNo, Name};
use rustix::io::Errno;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

pub enum Target {
    Mounted(Mount, PathBuf),
    Image(Box<ImageFilesystem>),
}

/// Says what to do about an error of an ioctl.
pub fn explain(error: Errno) -> anyhow::Error {
    match error {
        Errno::PERM => anyhow!("this needs CAP_SYS_ADMIN; run it as root"),
        Errno::ROFS => anyhow!("it is mounted read-only; remount it read-write first"),
        Errno::UCLEAN | Errno::BADMSG => {
            anyhow!("it is corrupt; see the kernel's log, and run fsck.grainfs")
        }
        other => other.into(),
    }
}

/// The file at `path`, from the root of `filesystem`. No symlink is followed.
fn resolve(filesystem: &ImageFilesystem, path: &Path) -> anyhow::Result<InodeNo> {
    path.components().try_fold(InodeNo::ROOT, |directory, component| {
        Ok(match component {
            Component::Normal(name) => {
                filesystem.lookup(directory, Name::new(name.as_bytes())?)?.number
            }
            Component::ParentDir => filesystem.parent(directory)?,
            _ => directory,
        })
    })
}

impl Target {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        if path.is_dir() {
            return Ok(Self::Mounted(Mount::open(path)?, path.to_owned()));
        }
        Ok(Self::Image(Box::new(super::examine(path)?)))
    }

    /// The bytes of the filesystem.
    pub fn size(&self) -> anyhow::Result<u64> {
        match self {
            Self::Mounted(mount, _) => Ok(mount.size()?),
            Self::Image(filesystem) => Ok(filesystem.superblock().bytes()),
        }
    }

    /// Calls `visit` with each piece of the device, or of `file`.
    pub fn survey(&self, file: Option<&Path>, mut visit: impl FnMut(Piece)) -> anyhow::Result<()> {
        let filesystem = match (self, file) {
            (Self::Image(filesystem), _) => filesystem,
            (Self::Mounted(mount, _), None) => {
                return mount.survey(true, &mut visit).map_err(explain)
            }
            (Self::Mounted(_, top), Some(file)) => {
                let inside =
                    top.join(file.strip_prefix(top).or(file.strip_prefix("/")).unwrap_or(file));
                let file = Mount::open(&inside).with_context(|| shown(file))?;
                return file.survey(false, &mut visit).map_err(explain);
            }
        };
        let file =
            file.map(|file| resolve(filesystem, file).with_context(|| shown(file))).transpose()?;
        let (mut cursor, mut left) = (Cursor::default(), filesystem.superblock().bytes());
        loop {
            let mut overdrawn = false;
            let report = |piece: Piece| {
                overdrawn |= left < piece.bytes.into();
                left = left.saturating_sub(piece.bytes.into());
                visit(piece);
                Ok(())
            };
            let more = match file {
                Some(file) => filesystem.survey_file(file, &mut cursor, report)?,
                None => filesystem.survey(&mut cursor, report)?,
            };
            if overdrawn {
                bail!("its grains add up to more than the device; run fsck.grainfs");
            }
            if !more {
                return Ok(());
            }
        }
    }
}
