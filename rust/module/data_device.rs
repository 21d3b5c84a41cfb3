// SPDX-License-Identifier: GPL-2.0

//! The engine's data device in the kernel: a block device, or NAND flash.
//!
//! Requests are made under the engine's locks. Memory reclaim would need those locks if it evicted
//! an inode, so each request keeps reclaim from entering a filesystem.

#![forbid(unsafe_code)]

use crate::convert::io;
use crate::Grainfs;
use core::ops::Range;
use engine::format::ChipShape;
use engine::platform::{self, Access, DataDevice, Health};
use kernel::str::CString;
use kernel::sync::Arc;
use vfs::library::without_fs_reclaim;
use vfs::prelude::*;
use vfs::{BlockDevice, DeviceId, FileSystem, NandDevice, NewSuperBlock};

pub(crate) struct Disk(Arc<BlockDevice>);

pub(crate) struct Chip(KBox<NandDevice>);

impl Drop for Disk {
    fn drop(&mut self) {
        self.0.give_up();
    }
}

enum Kind {
    Disk(Disk),
    Chip(Chip),
}

pub(crate) struct Device {
    kind: Kind,
    /// The path of the device, as it was given.
    pub(crate) path: CString,
}

impl Device {
    /// Opens the chip at `path`, or else has `open_disk` open the block device there.
    #[inline(never)]
    pub(crate) fn open(
        path: &CStr,
        open_disk: impl FnOnce(&CStr) -> Result<Arc<BlockDevice>>,
    ) -> Result<Self> {
        let kind = match NandDevice::open(path, Grainfs::NAME)? {
            Some(chip) => Kind::Chip(Chip(KBox::new(chip, GFP_KERNEL)?)),
            None => Kind::Disk(Disk(open_disk(path)?)),
        };
        let path = path.try_into()?;
        Ok(Self { kind, path })
    }

    /// Opens `path` as the data device of the superblock `new`, and logs the reason if that fails.
    #[inline(never)]
    pub(crate) fn open_for_mount(new: &NewSuperBlock<'_>, path: &CStr) -> Result<Self> {
        Self::open(path, |path| new.open_device(path)).inspect_err(|&error| {
            let name = path.to_bytes().escape_ascii();
            let hint = match error {
                _ if error == EBUSY => "; it is in use",
                _ if error == EOPNOTSUPP => "; it must be an ordinary block device, or SLC NAND",
                _ => "",
            };
            new.context.log_error(format_args!(
                "{name}: cannot open the data device: {error:?}{hint}"
            ));
        })
    }

    pub(crate) fn id(&self) -> DeviceId {
        match &self.kind {
            Kind::Disk(Disk(disk)) => disk.id(),
            Kind::Chip(Chip(chip)) => chip.id(),
        }
    }

    pub(crate) fn can_discard(&self) -> bool {
        matches!(&self.kind, Kind::Disk(Disk(disk)) if disk.can_discard())
    }
}

impl Grainfs {
    /// Calls `examine` with the disk or the chip behind the persistent memory, if there is one.
    pub(crate) fn with_data_device<R>(&self, examine: impl FnOnce(&Device) -> R) -> Option<R> {
        self.engine().store().data()?.device().map(examine)
    }
}

impl DataDevice for Device {
    fn size(&self) -> u64 {
        match &self.kind {
            Kind::Disk(Disk(disk)) => disk.size(),
            Kind::Chip(Chip(chip)) => chip.size(),
        }
    }

    fn is_writable(&self) -> bool {
        match &self.kind {
            Kind::Disk(Disk(disk)) => !disk.is_read_only(),
            Kind::Chip(Chip(chip)) => !chip.is_read_only(),
        }
    }

    fn access(&self) -> Access<'_> {
        match &self.kind {
            Kind::Disk(disk) => Access::Disk(disk),
            Kind::Chip(chip) => Access::Chip(chip),
        }
    }
}

impl platform::Disk for Disk {
    fn read(&self, address: u64, buffer: &mut [u8]) -> engine::Result {
        io(without_fs_reclaim(|| self.0.read(address, buffer)))
    }

    fn write(&self, address: u64, bytes: &[u8]) -> engine::Result {
        io(without_fs_reclaim(|| self.0.write(address, bytes)))
    }

    fn flush(&self) -> engine::Result {
        io(without_fs_reclaim(|| self.0.flush()))
    }

    fn discard(&self, range: Range<u64>) -> engine::Result {
        io(without_fs_reclaim(|| self.0.discard(range)))
    }
}

/// Runs `operation` on the chip. The error `symptom` means that the page or the erase block is
/// failing, and is returned as [`Health::Failing`].
fn health(symptom: Error, operation: impl FnOnce() -> Result) -> engine::Result<Health> {
    match without_fs_reclaim(operation) {
        Err(error) if error == symptom => Ok(Health::Failing),
        outcome => io(outcome).map(|()| Health::Sound),
    }
}

impl platform::Chip for Chip {
    fn shape(&self) -> ChipShape {
        let (page, segment) = (self.0.page_size(), self.0.erase_size());
        let segments = self.0.size().checked_div(segment.into()).unwrap_or(0);
        ChipShape {
            page,
            segment,
            segments: segments.try_into().unwrap_or(u32::MAX),
        }
    }

    fn read(&self, address: u64, page: &mut [u8]) -> engine::Result<Health> {
        health(EUCLEAN, || self.0.read(address, page))
    }

    fn program(&self, address: u64, page: &[u8]) -> engine::Result<Health> {
        health(EIO, || self.0.write(address, page))
    }

    fn erase(&self, address: u64) -> engine::Result<Health> {
        health(EIO, || self.0.erase(address))
    }

    fn is_bad(&self, address: u64) -> engine::Result<bool> {
        io(without_fs_reclaim(|| self.0.is_bad(address)))
    }

    fn mark_bad(&self, address: u64) -> engine::Result {
        io(without_fs_reclaim(|| self.0.mark_bad(address)))
    }
}
