// SPDX-License-Identifier: GPL-2.0

//! What `usage` and `map` look at: a mounted filesystem, or a device or an image.

use super::DataOption;
use crate::host::ImageFilesystem;
use crate::mount::Mount;
use crate::paths::{resolve, LastLink};
use crate::text::shown;
use crate::usage::is_local;
use anyhow::{anyhow, bail, Context};
use grainfs_engine::ioctl::ChipInfo;
use grainfs_engine::space_map::{Cursor, Piece};
use rustix::io::Errno;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

pub enum Target {
    Mounted(Mount, PathBuf),
    Image(Box<ImageFilesystem>),
}

/// Turns an error of an ioctl into a message that says what to do about it.
pub fn explain(error: Errno) -> anyhow::Error {
    match error {
        Errno::PERM => anyhow!("this needs CAP_SYS_ADMIN; run it as root"),
        Errno::ROFS => anyhow!("it is mounted read-only; remount it read-write first"),
        Errno::UCLEAN | Errno::BADMSG => {
            anyhow!("it is corrupt; see the kernel's log, and run fsck.grainfs")
        }
        Errno::NOTTY => anyhow!(
            "grainfs fuse cannot do that, nor can an older module; unmount it, and name its device"
        ),
        other => other.into(),
    }
}

impl Target {
    pub(super) fn open(path: &Path, data: &DataOption) -> anyhow::Result<Self> {
        if path.is_dir() {
            data.refuse_for_mount()?;
            return Ok(Self::Mounted(Mount::open(path)?, path.to_owned()));
        }
        Ok(Self::Image(Box::new(super::examine(path, data)?)))
    }

    /// The size of the persistent memory in bytes.
    pub fn size(&self) -> anyhow::Result<u64> {
        match self {
            Self::Mounted(mount, _) => Ok(mount.size()?),
            Self::Image(filesystem) => Ok(filesystem.superblock().bytes()),
        }
    }

    /// The capacity of the data device in bytes, if the filesystem has one.
    pub fn data_size(&self) -> anyhow::Result<Option<u64>> {
        match self {
            Self::Mounted(mount, _) => {
                Ok(Some(mount.data_info()?.total).filter(|&total| total > 0))
            }
            Self::Image(filesystem) => Ok(filesystem.data_space().map(|space| space.total)),
        }
    }

    /// The geometry and the wear of the data device, if it is a chip.
    pub fn chip(&self) -> anyhow::Result<Option<ChipInfo>> {
        match self {
            Self::Mounted(mount, _) => mount.chip_info().map_err(explain),
            Self::Image(filesystem) => Ok(filesystem.chip_info()?),
        }
    }

    /// Calls `visit` with each piece of the device, or of `file`.
    pub fn space_map(
        &self,
        file: Option<&Path>,
        mut visit: impl FnMut(Piece),
    ) -> anyhow::Result<()> {
        let filesystem = match (self, file) {
            (Self::Image(filesystem), _) => filesystem,
            (Self::Mounted(mount, _), None) => {
                return mount.space_map(true, &mut visit).map_err(explain)
            }
            (Self::Mounted(_, top), Some(file)) => {
                let inside = top.join(
                    file.strip_prefix(top)
                        .or(file.strip_prefix("/"))
                        .unwrap_or(file),
                );
                let file = Mount::open(&inside).with_context(|| shown(file))?;
                return file.space_map(false, &mut visit).map_err(explain);
            }
        };
        let file = file
            .map(|file| resolve(filesystem, file.as_os_str().as_bytes(), LastLink::Keep))
            .transpose()?
            .map(|(_, file)| file.number);
        let (mut cursor, mut left) = (Cursor::default(), filesystem.superblock().bytes());
        loop {
            let mut overdrawn = false;
            let report = |piece: Piece| {
                let bytes = if is_local(&piece) {
                    piece.bytes.into()
                } else {
                    0
                };
                overdrawn |= left < bytes;
                left = left.saturating_sub(bytes);
                visit(piece);
                Ok(())
            };
            let more = match file {
                Some(file) => filesystem.file_space_map(file, &mut cursor, report)?,
                None => filesystem.space_map(&mut cursor, report)?,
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
