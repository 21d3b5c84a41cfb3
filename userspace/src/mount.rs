// SPDX-License-Identifier: GPL-2.0

//! A mounted grainfs, through its ioctls.

use grainfs_engine::ioctl::{
    ChipInfo, Compacted, DataInfo, Description, SpaceMapRequest, DESCRIBE,
};
use grainfs_engine::ioctl::{CHIP_INFO, COMPACT, DATA_INFO, FILE_SPACE_MAP, MOVE, SPACE_MAP};
use grainfs_engine::space_map::{Piece, MAX_STEP_PIECES};
use rustix::fd::{AsFd, BorrowedFd, OwnedFd};
use rustix::fs::{FileType, Mode, OFlags};
use rustix::io::Errno;
use rustix::ioctl::{ioctl, Setter, Updater};
use std::path::Path;
use zerocopy::FromZeros;

/// An open file or directory of a mounted grainfs.
pub struct Mount(OwnedFd);

impl AsFd for Mount {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Mount {
    /// Opens `path`, if it is a regular file or a directory on grainfs.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        Self::open_with(path, OFlags::empty())
    }

    /// Opens `path` with the additional `flags`, if it is a regular file or a directory on grainfs.
    pub fn open_with(path: &Path, flags: OFlags) -> anyhow::Result<Self> {
        // Opening a device node can have effects, so the type is asked first.
        let is_openable = |stat: rustix::fs::Stat| {
            matches!(
                FileType::from_raw_mode(stat.st_mode),
                FileType::RegularFile | FileType::Directory
            )
        };
        anyhow::ensure!(
            is_openable(rustix::fs::stat(path)?),
            "not a directory or a regular file"
        );
        let file = rustix::fs::open(
            path,
            OFlags::NONBLOCK | OFlags::CLOEXEC | flags,
            Mode::empty(),
        )?;
        anyhow::ensure!(
            grainfs::is_on_grainfs(&file)? && is_openable(rustix::fs::fstat(&file)?),
            "not on a grainfs filesystem"
        );
        Ok(Self(file))
    }

    /// The size of the persistent memory in bytes.
    pub fn size(&self) -> Result<u64, Errno> {
        let statistics = rustix::fs::fstatvfs(&self.0)?;
        Ok((statistics.f_blocks * statistics.f_frsize).saturating_sub(self.data_info()?.total))
    }

    /// The identity, the geometry and the free space of the filesystem.
    #[allow(unsafe_code)]
    pub fn describe(&self) -> Result<Description, Errno> {
        let mut result = Description::new_zeroed();
        // SAFETY: the file is on grainfs, where this request writes one `Description`.
        unsafe { ioctl(&self.0, Updater::<{ DESCRIBE as _ }, _>::new(&mut result)) }?;
        Ok(result)
    }

    /// How full the data device is.
    #[allow(unsafe_code)]
    pub fn data_info(&self) -> Result<DataInfo, Errno> {
        let mut result = DataInfo::default();
        // SAFETY: the file is on grainfs, where this request writes one `DataInfo`.
        unsafe { ioctl(&self.0, Updater::<{ DATA_INFO as _ }, _>::new(&mut result)) }?;
        Ok(result)
    }

    /// How worn the data device is, if it is a chip.
    #[allow(unsafe_code)]
    pub fn chip_info(&self) -> Result<Option<ChipInfo>, Errno> {
        let mut result = ChipInfo::default();
        // SAFETY: the file is on grainfs, where this request writes one `ChipInfo`.
        match unsafe { ioctl(&self.0, Updater::<{ CHIP_INFO as _ }, _>::new(&mut result)) } {
            Err(Errno::OPNOTSUPP) => Ok(None),
            outcome => outcome.map(|()| Some(result)),
        }
    }

    /// Moves contents between the devices. `how` is one of the `MOVE_` values.
    #[allow(unsafe_code)]
    pub fn move_contents(&self, how: u64) -> Result<(), Errno> {
        // SAFETY: the file is on grainfs, where this request reads one `u64`.
        unsafe { ioctl(&self.0, Setter::<{ MOVE as _ }, _>::new(how)) }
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
    pub fn space_map(&self, whole_device: bool, visit: &mut dyn FnMut(Piece)) -> Result<(), Errno> {
        let mut pieces = vec![Piece::new_zeroed(); 8 * MAX_STEP_PIECES];
        let mut request = SpaceMapRequest {
            capacity: pieces.len() as u32,
            ..SpaceMapRequest::default()
        };
        while request.finished == 0 {
            request.pieces = pieces.as_mut_ptr().expose_provenance() as u64;
            // SAFETY: the file is on grainfs, where these requests update one `SpaceMapRequest`,
            // and write at most `capacity` pieces. Any bytes make a `Piece`.
            unsafe {
                match whole_device {
                    true => ioctl(&self.0, Updater::<{ SPACE_MAP as _ }, _>::new(&mut request)),
                    false => ioctl(
                        &self.0,
                        Updater::<{ FILE_SPACE_MAP as _ }, _>::new(&mut request),
                    ),
                }
            }?;
            pieces
                .iter()
                .take(request.count as usize)
                .copied()
                .for_each(&mut *visit);
        }
        Ok(())
    }
}
