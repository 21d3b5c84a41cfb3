// SPDX-License-Identifier: GPL-2.0

//! Changing the sizes, the settings and the data device of a filesystem that is open.
//!
//! The moment of each change takes `&mut self`, and is brief. What takes long comes before it,
//! beside other calls: labelling a new device, copying to it, and emptying an old one. A caller
//! makes one such change at a time.

use super::Filesystem;
use crate::file::tier::Tier;
use crate::format::{DeviceChange, InodeNo, Superblock, BLOCK, CHUNK};
use crate::maintenance::mover::Mover;
use crate::maintenance::remover::{saved_by_packing, Remover, Removing};
use crate::platform::{Mutex, Platform, Vector};
use crate::store::data::{FormerDataDevice, NewDataDevice, NO_DATA_DEVICE, REPLACEMENT_FAILED};
use crate::store::Store;
use crate::{Error, Result};
use core::sync::atomic::Ordering::Relaxed;

/// The files that one step of a removal looks at. Bringing back an extent counts as this many too.
const FILES_PER_STEP: (u32, u32) = (1024, 64);

impl<P: Platform> Filesystem<P> {
    pub(super) fn store_mut(&mut self) -> &mut Store<P> {
        &mut self.directories.files.inodes.store
    }

    fn reconfigure(&mut self, change: impl FnOnce(Superblock) -> Result<Superblock>) -> Result {
        let next = change(self.store().stored_superblock())?;
        self.store_mut().reconfigure(next)
    }

    /// Grows the filesystem to `bytes` of persistent memory, and to `data_bytes` of its data device
    /// if that is given. A crash leaves the old sizes or the new ones.
    #[inline(never)]
    pub fn grow(&mut self, bytes: u64, data_bytes: Option<u64>) -> Result {
        let grown = self.store().stored_superblock().grown(bytes, data_bytes)?;
        grown.check_fit(self.store().device().medium())?;
        if let Some((data, geometry)) = self.store().data().zip(grown.data()) {
            if geometry != data.geometry() && self.device_change().is_some() {
                return Err(Error::Busy);
            }
            data.check_fit(geometry)?;
        }
        self.store_mut().reconfigure(grown)?;
        (self.mover.first()).inspect(|mover| mover.follow_size(self.superblock()));
        Ok(())
    }

    /// Keeps `bytes` of the persistent memory for those whom [`Platform::may_use_root_reserve`].
    #[inline(never)]
    pub fn set_root_reserve(&mut self, bytes: u64) -> Result {
        self.reconfigure(|superblock| superblock.with_root_reserve(bytes))
    }

    /// Changes the UUID. The labels of a data device keep the one that mkfs has given.
    #[inline(never)]
    pub fn set_uuid(&mut self, uuid: [u8; 16]) -> Result {
        self.reconfigure(|superblock| Ok(superblock.with_uuid(uuid)))
    }

    /// Labels all of `device` for [`Self::add_data_device`]. It writes nothing if the device is not
    /// fit, and gives [`Error::Exists`] if there is a data device.
    pub fn label_data_device(&self, device: P::DataDevice) -> Result<NewDataDevice<P>> {
        self.store().label_data_device(device)
    }

    /// Makes `new` the data device. Nothing is sent to it until [`Self::start_mover`].
    #[inline(never)]
    pub fn add_data_device(&mut self, new: NewDataDevice<P>) -> Result {
        let superblock = self.store().superblock_with(&new)?;
        let tier = P::Vector::optional(Some(&superblock), Tier::new)?;
        let mover = P::Vector::optional(Some(&superblock), Mover::new)?;
        self.store_mut().add_data_device(new)?;
        mover.iter().for_each(|it| it.is_held.store(true, Relaxed));
        self.directories.files.set_tier(tier);
        self.mover = mover;
        Ok(())
    }

    /// Records that a block of `file` may be mapped, from before [`Self::add_data_device`].
    pub fn note_mapped(&self, file: InodeNo) -> Result {
        self.files().required_tier()?.mapped.add(file)
    }

    /// Lets contents go to a device that has been added. The caller has reported each file that was
    /// mapped by then with [`Self::note_mapped`].
    pub fn start_mover(&self) -> Result {
        self.mover().map(|it| it.is_held.store(false, Relaxed))
    }

    /// The replacement or removal of the data device that has begun, also before this mount.
    pub fn device_change(&self) -> Option<DeviceChange> {
        self.store().device_change()
    }

    /// Begins to replace the data device with `device`, which must be of the same kind and at least
    /// as large. If a replacement with that device has been cut short, it goes on from there.
    pub fn begin_replacement(&self, device: P::DataDevice) -> Result {
        self.mover()?
            .while_idle(|| self.store().begin_replacement(device))
    }

    /// Begins to remove the data device, if its contents fit in the persistent memory.
    pub fn begin_removal(&self) -> Result {
        let mut remover = self.remover.lock();
        self.check_removal_fits()?;
        *remover = Remover::default();
        self.store().begin_removal()
    }

    /// Fails unless the persistent memory has room for all that the data device holds.
    #[inline(never)]
    fn check_removal_fits(&self) -> Result {
        let taken = self.files().data()?.counters().taken();
        let for_root = u64::from(self.superblock().root_reserve_blocks()) * BLOCK;
        let room = self.space_for_plain_files()?.available + for_root;
        let fits = |bytes: u64| bytes + bytes / 32 <= room;
        match fits(taken) || fits(taken.saturating_sub(saved_by_packing(self.files())?)) {
            true => Ok(()),
            false => Err(Error::NoSpace),
        }
    }

    /// About how many bytes the change of the data device has yet to copy.
    pub fn left_to_change(&self) -> Result<u64> {
        match self.device_change() {
            Some(DeviceChange::Replacement) => self.store().left_to_copy(),
            Some(DeviceChange::Removal) => Ok(self.files().data()?.counters().taken()),
            None => Ok(0),
        }
    }

    /// Does a bounded part of the change of the data device. Returns whether it is time for
    /// [`Self::complete_device_change`].
    ///
    /// It gives [`Error::NotFound`] if no change has begun, or if a replacement has not been given
    /// its device since the mount. A failure of that device cancels the replacement.
    pub fn device_change_step(&self) -> Result<bool> {
        match self.device_change().ok_or(Error::NotFound)? {
            DeviceChange::Removal => self.removal_step(),
            DeviceChange::Replacement => self.replacement_step(),
        }
    }

    #[inline(never)]
    fn replacement_step(&self) -> Result<bool> {
        match self.mover()?.replacement_step(self.files()) {
            Err(REPLACEMENT_FAILED) => self.cancel_device_change().and(Err(REPLACEMENT_FAILED)),
            outcome => outcome,
        }
    }

    #[inline(never)]
    fn removal_step(&self) -> Result<bool> {
        let (remover, data) = (&mut *self.remover.lock(), self.files().data()?);
        let (mut budget, recall_cost) = FILES_PER_STEP;
        while budget > 0 && data.counters().taken() > 0 {
            let step = self.retry_with_reclamation(CHUNK / BLOCK, || remover.step(self.files()))?;
            budget = match step {
                Removing::Searched => budget - 1,
                Removing::Recalled => budget.saturating_sub(recall_cost),
                Removing::Restarted => self.check_removal_fits().map(|()| 0)?,
            };
            P::relax();
        }
        Ok(data.counters().taken() == 0)
    }

    /// Completes the change of the data device, and returns the device that has gone. It gives
    /// [`Error::Busy`] if calls since the last step have left work for further steps.
    #[inline(never)]
    pub fn complete_device_change(&mut self) -> Result<Option<FormerDataDevice<P>>> {
        let change = self.device_change().ok_or(Error::NotFound)?;
        if change == DeviceChange::Removal {
            let (no_tier, no_mover) = (Vector::with_capacity(0)?, Vector::with_capacity(0)?);
            let former = self.store_mut().complete_removal()?;
            self.directories.files.set_tier(no_tier);
            self.mover = no_mover;
            return Ok(former);
        }
        if !self.replacement_step()? {
            return Err(Error::Busy);
        }
        // A segment that is open on the old chip must not be written further on the new one.
        self.mover.first().ok_or(NO_DATA_DEVICE)?.close_segments();
        match self.store_mut().complete_replacement() {
            Err(REPLACEMENT_FAILED) => self.cancel_device_change().and(Err(REPLACEMENT_FAILED)),
            outcome => outcome,
        }
    }

    /// Gives up any change of the data device. Returns the device that was to replace it.
    pub fn cancel_device_change(&self) -> Result<Option<FormerDataDevice<P>>> {
        self.mover()?
            .while_idle(|| self.store().cancel_device_change())
    }
}
