// SPDX-License-Identifier: GPL-2.0

//! The further block devices of a superblock, which can come and go while it is mounted.

use crate::block::Claim;
use crate::prelude::*;
use crate::{bindings, series, BlockDevice, FileSystem, SuperBlock};
use kernel::sync::{new_mutex, Arc, Mutex};

/// What a node in a directory stands for. Looking it up can wait for any filesystem, so that is
/// done before a lock is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DeviceId {
    /// The block device with this number.
    Block(u32),
    /// The MTD device with this number.
    Mtd(u32),
}

impl DeviceId {
    /// The device whose node is at `path`, if there is one.
    pub fn at(path: &CStr) -> Option<Self> {
        let mut number = 0;
        // SAFETY: the path is a C string, and the number is ours.
        match unsafe { bindings::lookup_bdev(path.as_char_ptr(), &mut number) } {
            0 => Some(Self::Block(number)),
            _ => Some(Self::Mtd(crate::mtd::minor_at(path).ok()?? / 2)),
        }
    }
}

/// The devices that a superblock has claimed. The superblock keeps them, so that they are released
/// with it, whatever the filesystem does with its own handles.
pub(crate) struct Devices(Pin<KBox<Mutex<KVec<Claim>>>>);

impl Devices {
    pub(crate) fn new() -> Result<Self> {
        KBox::pin_init(new_mutex!(KVec::new()), GFP_KERNEL).map(Self)
    }

    /// Opens the block device at `path` for `sb` alone. Fails with `EBUSY` if `sb` has it already,
    /// which the block layer would allow.
    ///
    /// # Safety
    ///
    /// `sb` must be a superblock whose own device is open, and must outlive `self`.
    pub(crate) unsafe fn open(
        &self,
        sb: *mut bindings::super_block,
        path: &CStr,
    ) -> Result<Arc<BlockDevice>> {
        // SAFETY: the caller guarantees that `sb` outlives `self`, which keeps the claim.
        let claim = unsafe { Claim::open(sb, path) }?;
        let device = claim.device.clone();
        // SAFETY: the superblock is valid, and its device does not change.
        if unsafe { (*sb).s_bdev } == device.bdev() || self.find(device.bdev()).is_some() {
            return Err(EBUSY);
        }
        // A claim must not be released under the lock, which the removal of a device takes.
        let mut claims = self.0.lock();
        claims.reserve(1, GFP_KERNEL)?;
        let pushed = claims.push_within_capacity(claim);
        drop(claims);
        pushed.map(|()| device).map_err(|_| ENOMEM)
    }

    /// The claimed device `bdev`.
    pub(crate) fn find(&self, bdev: *mut bindings::block_device) -> Option<Arc<BlockDevice>> {
        let claims = self.0.lock();
        let found = claims.iter().find(|claim| claim.device.bdev() == bdev);
        found.map(|claim| claim.device.clone())
    }

    /// Writes out and drops the page cache of each device.
    pub(crate) fn drop_caches(&self) {
        let device = |index: usize| self.0.lock().get(index).map(|claim| claim.device.clone());
        (0..)
            .map_while(device)
            .for_each(|device| _ = device.drop_cache());
    }

    /// Releases one device that has been given up, and returns whether there was one. A device that
    /// is frozen stays, because only its holder can pass the thaw on to the filesystem.
    fn release_one(&self) -> bool {
        let mut claims = self.0.lock();
        let can_go = |claim: &Claim| {
            // SAFETY: a claimed device is open.
            claim.device.is_given_up() && unsafe { series::deny_freeze(claim.device.bdev()) }
        };
        let index = claims.iter().position(can_go);
        let Some(claim) = index.and_then(|index| claims.remove(index).ok()) else {
            return false;
        };
        drop(claims);
        let device = claim.device.clone();
        drop(claim);
        // SAFETY: `device` keeps the block device open, and a freeze of it was denied above.
        unsafe { series::allow_freeze(device.bdev()) };
        true
    }
}

impl<T: FileSystem> SuperBlock<T> {
    /// Opens another block device for this filesystem alone.
    pub fn open_device(&self, path: &CStr) -> Result<Arc<BlockDevice>> {
        // SAFETY: the superblock is mounted, and drops its devices before it goes.
        unsafe { self.mounted().devices.open(self.as_raw(), path) }
    }

    /// Lets others have the devices on which [`BlockDevice::give_up`] has been called.
    pub fn release_unused_devices(&self) {
        while self.mounted().devices.release_one() {}
    }

    /// Makes all of the filesystem's own device accessible, if that has grown since the mount.
    pub fn follow_device_size(&self) -> Result {
        self.region().extend()
    }
}
