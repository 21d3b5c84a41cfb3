// SPDX-License-Identifier: GPL-2.0

//! A mounted grainfs, through its ioctls.

use grainfs_engine::ioctl::{Compacted, Survey, COMPACT, STATFS_MAGIC, SURVEY, SURVEY_FILE};
use grainfs_engine::survey::{Piece, MAX_STEP_PIECES};
use rustix::fd::OwnedFd;
use rustix::fs::{FileType, Mode, OFlags};
use rustix::io::Errno;
use rustix::ioctl::{ioctl, Updater};
use std::path::Path;
use zerocopy::FromZeros;

/// An open file or directory of a mounted grainfs.
pub struct Mount(OwnedFd);

impl Mount {
    /// Opens `path`, if it is a regular file or a directory on grainfs.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        // Opening a device node can have effects, so the type is asked first.
        let is_openable = |stat: rustix::fs::Stat| {
            matches!(
                FileType::from_raw_mode(stat.st_mode),
                FileType::RegularFile | FileType::Directory
            )
        };
        anyhow::ensure!(is_openable(rustix::fs::stat(path)?), "not a directory or a regular file");
        let file = rustix::fs::open(path, OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty())?;
        let ours = rustix::fs::fstatfs(&file)?.f_type as u32 == STATFS_MAGIC;
        anyhow::ensure!(
            ours && is_openable(rustix::fs::fstat(&file)?),
            "not on a grainfs filesystem"
        );
        Ok(Self(file))
    }

    /// The bytes of the filesystem.
    pub fn size(&self) -> Result<u64, Errno> {
        rustix::fs::fstatvfs(&self.0).map(|statistics| statistics.f_blocks * statistics.f_frsize)
    }

    /// Does a bounded amount of reclamation.
    #[allow(unsafe_code)]
    pub fn compact(&self) -> Result<Compacted, Errno> {
        let mut result = Compacted::default();
        // SAFETY: the file is on grainfs, where this request writes one `Compacted`.
        unsafe { ioctl(&self.0, Updater::<{ COMPACT as _ }, _>::new(&mut result)) }?;
        Ok(result)
    }

    /// Calls `visit` with each piece of the whole device, or of this file alone.
    #[allow(unsafe_code)]
    pub fn survey(&self, whole_device: bool, visit: &mut dyn FnMut(Piece)) -> Result<(), Errno> {
        let mut pieces = vec![Piece::new_zeroed(); 8 * MAX_STEP_PIECES];
        let mut request = Survey { capacity: pieces.len() as u32, ..Survey::default() };
        while request.finished == 0 {
            request.pieces = pieces.as_mut_ptr().expose_provenance() as u64;
            // SAFETY: the file is on grainfs, where these requests update one `Survey`, and write at
            // most `capacity` pieces. Any bytes make a `Piece`.
            unsafe {
                match whole_device {
                    true => ioctl(&self.0, Updater::<{ SURVEY as _ }, _>::new(&mut request)),
                    false => ioctl(&self.0, Updater::<{ SURVEY_FILE as _ }, _>::new(&mut request)),
                }
            }?;
            pieces.iter().take(request.count as usize).copied().for_each(&mut *visit);
        }
        Ok(())
    }
}
