// SPDX-License-Identifier: GPL-2.0

//! A mounted grainfs, through its ioctls.

use grainfs_engine::format::Label;
use grainfs_engine::ioctl::{ChipInfo, Compacted, DataInfo, Description, SpaceMapRequest};
use grainfs_engine::ioctl::{DeviceRequest, Growth, Status};
use grainfs_engine::ioctl::{CHANGE_DEVICE, GROW, RECORD_SCRUB, RESET_ERRORS, SET_ROOT_RESERVE};
use grainfs_engine::ioctl::{CHIP_INFO, COMPACT, DATA_INFO, DESCRIBE, FILE_SPACE_MAP};
use grainfs_engine::ioctl::{MOVE, SPACE_MAP, STATFS_MAGIC, STATUS};
use grainfs_engine::space_map::{Piece, MAX_STEP_PIECES};
use rustix::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use rustix::fs::{FileType, Mode, OFlags, StatVfsMountFlags};
use rustix::io::Errno;
use rustix::ioctl::{ioctl, opcode, Opcode, Setter, Updater};
use std::ffi::CStr;
use std::path::Path;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

/// The argument of `FS_IOC_SETFSLABEL`: a label, with zeros after it.
type LabelBuffer = [u8; 256];
const SET_LABEL: Opcode = opcode::write::<LabelBuffer>(0x94, 50);

/// The argument of `FIDEDUPERANGE`, with one target.
#[derive(Default)]
#[repr(C)]
struct DedupeRequest {
    from: u64,
    len: u64,
    targets: u16,
    reserved: [u16; 3],
    target: i64,
    to: u64,
    shared: u64,
    status: i32,
    reserved_for_target: u32,
}
const DEDUPE: Opcode = opcode::read_write::<[u64; 3]>(0x94, 54);

/// The size of the argument of `request`, which its number includes.
const fn argument_size(request: Opcode) -> usize {
    (request >> 16 & 0x3fff) as usize
}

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

    /// The bytes that are in use, as `df` shows them.
    pub fn used_bytes(&self) -> Result<u64, Errno> {
        let space = rustix::fs::fstatvfs(&self.0)?;
        Ok(space.f_blocks.saturating_sub(space.f_bfree) * space.f_frsize)
    }

    /// Fails unless the kernel module serves the file, as sharing needs.
    pub fn require_module(&self) -> anyhow::Result<()> {
        anyhow::ensure!(
            rustix::fs::fstatfs(&self.0)?.f_type as u32 == STATFS_MAGIC,
            "grainfs fuse cannot share contents; use the kernel module, or \"mkfs.grainfs --dedupe\""
        );
        Ok(())
    }

    /// Fails if the file is mounted read-only.
    pub fn require_writable(&self) -> anyhow::Result<()> {
        anyhow::ensure!(
            !rustix::fs::fstatvfs(&self.0)?
                .f_flag
                .contains(StatVfsMountFlags::RDONLY),
            "it is mounted read-only; remount it read-write first"
        );
        Ok(())
    }

    /// Has the `len` bytes at `to` of `target` share those at `from` of this file, if they are
    /// equal. Returns whether they are.
    #[allow(unsafe_code)]
    pub fn dedupe(&self, from: u64, (target, to): (&Self, u64), len: u64) -> Result<bool, Errno> {
        let mut request = DedupeRequest {
            from,
            len,
            targets: 1,
            target: target.0.as_raw_fd().into(),
            to,
            ..DedupeRequest::default()
        };
        // SAFETY: the request updates its header and the one target that the header announces.
        unsafe { ioctl(&self.0, Updater::<DEDUPE, _>::new(&mut request)) }?;
        match request.status {
            ..0 => Err(Errno::from_raw_os_error(-request.status)),
            status => Ok(status == 0),
        }
    }

    /// Makes a `REQUEST` that writes one `T`, and returns that.
    #[allow(unsafe_code)]
    fn get<const REQUEST: Opcode, T: FromBytes>(&self) -> Result<T, Errno> {
        const { assert!(argument_size(REQUEST) == size_of::<T>()) };
        let mut result = T::new_zeroed();
        // SAFETY: the file is on grainfs, where the request writes only as many bytes as its number
        // says. That is the size of a `T`, and any bytes make one.
        unsafe { ioctl(&self.0, Updater::<REQUEST, T>::new(&mut result)) }?;
        Ok(result)
    }

    /// Makes a `REQUEST` that reads one `T`, in which there is no address.
    #[allow(unsafe_code)]
    fn set<const REQUEST: Opcode, T: IntoBytes + Immutable>(&self, value: T) -> Result<(), Errno> {
        const { assert!(argument_size(REQUEST) == size_of::<T>()) };
        // SAFETY: the file is on grainfs, where the request reads only as many bytes as its number
        // says. That is the size of a `T`.
        unsafe { ioctl(&self.0, Setter::<REQUEST, T>::new(value)) }
    }

    /// The identity, the geometry and the free space of the filesystem.
    pub fn describe(&self) -> Result<Description, Errno> {
        self.get::<{ DESCRIBE as _ }, _>()
    }

    /// The counts of errors, the last scrub, and the work that waits.
    pub fn status(&self) -> Result<Status, Errno> {
        self.get::<{ STATUS as _ }, _>()
    }

    /// How full the data device is.
    pub fn data_info(&self) -> Result<DataInfo, Errno> {
        self.get::<{ DATA_INFO as _ }, _>()
    }

    /// How worn the data device is, if it is a chip.
    pub fn chip_info(&self) -> Result<Option<ChipInfo>, Errno> {
        match self.get::<{ CHIP_INFO as _ }, _>() {
            Err(Errno::OPNOTSUPP) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// Moves contents between the devices. `how` is one of the `MOVE_` values.
    pub fn move_contents(&self, how: u64) -> Result<(), Errno> {
        self.set::<{ MOVE as _ }, _>(how)
    }

    /// Does a bounded amount of reclamation.
    pub fn compact(&self) -> Result<Compacted, Errno> {
        self.get::<{ COMPACT as _ }, _>()
    }

    /// Changes the label of the filesystem.
    pub fn set_label(&self, label: &Label) -> Result<(), Errno> {
        let (mut buffer, text) = (LabelBuffer::new_zeroed(), label.as_bytes());
        buffer[..text.len()].copy_from_slice(text);
        self.set::<SET_LABEL, _>(buffer)
    }

    /// Sets how many `bytes` of the persistent memory are reserved for root.
    pub fn set_root_reserve(&self, bytes: u64) -> Result<(), Errno> {
        self.set::<{ SET_ROOT_RESERVE as _ }, _>(bytes)
    }

    /// Lets the filesystem use more of its devices.
    pub fn grow(&self, growth: Growth) -> Result<(), Errno> {
        self.set::<{ GROW as _ }, _>(growth)
    }

    /// Records that a scrub of all files has ended, and has left so many of them `damaged`.
    pub fn record_scrub(&self, damaged: u64) -> Result<(), Errno> {
        self.set::<{ RECORD_SCRUB as _ }, _>(damaged)
    }

    /// Sets the counts of errors to zero.
    pub fn reset_errors(&self) -> Result<(), Errno> {
        self.set::<{ RESET_ERRORS as _ }, _>(0u64)
    }

    /// Asks for one of the actions of [`DeviceRequest`], with the `path` of the new device if the
    /// action needs one. Returns the request as the kernel has updated it.
    #[allow(unsafe_code)]
    pub fn change_device(&self, action: u32, path: Option<&CStr>) -> Result<DeviceRequest, Errno> {
        let mut request = DeviceRequest {
            action,
            path: path.map_or(0, |path| path.as_ptr().expose_provenance() as u64),
            ..DeviceRequest::default()
        };
        // SAFETY: the file is on grainfs, where this request updates one `DeviceRequest`, and reads
        // the C string whose address is in it.
        unsafe {
            ioctl(
                &self.0,
                Updater::<{ CHANGE_DEVICE as _ }, _>::new(&mut request),
            )
        }?;
        Ok(request)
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
