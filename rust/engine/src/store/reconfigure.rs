// SPDX-License-Identifier: GPL-2.0

//! Changing the superblock of a store that is open.
//!
//! Every function here takes `&mut self`, so no transaction is open and no grain is reserved. The
//! journal is emptied first. All that depends on the new superblock is then written to places that
//! the old one does not use, and replacing the superblock commits the change.

use super::data::DataStore;
use super::quota::{QuotaTable, Report};
use super::{grains, Store};
use crate::format::{
    BlockNo, DataGeometry, Group, GroupNo, QuotaRoot, Segment, SegmentNo, SegmentState, Stage,
    Stream, Superblock, View, Volume, BLOCK, GROUP_BLOCKS,
};
use crate::platform::{Medium, Platform, Vector};
use crate::{Error, Result};

/// The medium as it will be under another superblock. Its writes bypass the journal, and are
/// durable after the next fence.
pub(super) struct Draft<'a, P: Platform> {
    medium: &'a P::Medium,
    volume: Volume,
}

impl<P: Platform> View for Draft<'_, P> {
    fn volume(&self) -> &Volume {
        &self.volume
    }

    fn read(&self, address: u64, buffer: &mut [u8]) -> Result {
        self.medium.read(address, buffer)
    }
}

impl<P: Platform> Stage for Draft<'_, P> {
    fn stage(&mut self, address: u64, bytes: &[u8]) -> Result {
        self.medium.write(address, bytes)
    }
}

impl<P: Platform> Store<P> {
    /// The superblock as it is on the medium, once that is writable.
    pub(crate) fn stored_superblock(&self) -> Superblock {
        self.device().volume().superblock.converted()
    }

    /// Empties the journal, and prepares `next` to become the superblock. If its descriptors and
    /// its table of segments cannot stay where they are, they are written anew.
    #[inline(never)]
    pub(super) fn draft(&self, mut next: Superblock) -> Result<Draft<'_, P>> {
        self.journal.check_writable()?;
        next.features.check_known()?;
        self.journal.checkpoint()?;
        let old = &self.device().volume().superblock;
        let segments = |it: &Superblock| it.chip().map(|chip| chip.log().end);
        let moves = next.blocks() != old.blocks() || segments(&next) != segments(old);
        if moves && next.blocks() == old.blocks() {
            let first = self.free_range(next.descriptor_blocks())?;
            next = next.with_descriptors_at(first);
        }
        let mut draft = Draft {
            medium: self.device().medium(),
            volume: Volume::new::<P>(next),
        };
        if moves {
            self.copy_descriptors(&mut draft)?;
        }
        Ok(draft)
    }

    /// The first of `count` consecutive blocks after the journal that are free and sound.
    #[inline(never)]
    fn free_range(&self, count: u32) -> Result<BlockNo> {
        let (device, superblock) = (self.device(), &self.device().volume().superblock);
        // A full filesystem must be able to gain a chip, which then makes up for the reserve.
        if self.free_blocks() < count + superblock.reserve_blocks() / 2 {
            return Err(Error::NoSpace);
        }
        let [_, journal, _] = superblock.fixed_ranges();
        let mut free = 0..0;
        for no in (journal.end / GROUP_BLOCKS..superblock.groups()).map(GroupNo) {
            for range in Group::load(device, no)?.bitmap.free_ranges() {
                let (start, end) = (no.block(range.start).0, no.block(0).0 + range.end);
                free = if free.end == start { free.start } else { start }.max(journal.end)..end;
                let (first, len) = (BlockNo(free.start), count as usize * BLOCK as usize);
                if free.len() >= count as usize && device.medium().is_sound(first.address(), len) {
                    return Ok(first);
                }
            }
            P::relax();
        }
        Err(Error::NoSpace)
    }

    /// Writes the group descriptors and the records of segments to their places in `draft`.
    #[inline(never)]
    fn copy_descriptors(&self, draft: &mut Draft<'_, P>) -> Result {
        let (device, new) = (self.device(), draft.volume.superblock.clone());
        let old = &device.volume().superblock;
        for no in (0..new.groups()).map(GroupNo) {
            match no.0 < old.groups() {
                true => Group::load(device, no)?.grown(old, &new),
                false => Group::empty(no, &new),
            }
            .save(draft)?;
            P::relax();
        }
        for no in new.chip().into_iter().flat_map(|chip| chip.log()) {
            // A new segment counts as written and empty, so it is checked and erased before use.
            match old.chip().is_some_and(|chip| chip.log().contains(&no)) {
                true => Segment::load(device, SegmentNo(no))?,
                false => Segment::new(SegmentState::Written(Stream::Cold)),
            }
            .save(draft, SegmentNo(no))?;
            P::relax();
        }
        Ok(())
    }

    /// Makes `next`, which comes from a [`Self::draft`], the superblock. If a write fails, either
    /// superblock may count, so the filesystem shuts down.
    #[inline(never)]
    pub(super) fn commit_superblock(&mut self, next: Superblock) -> Result {
        let old = &self.device().volume().superblock;
        let free = (self.free_blocks() + old.descriptor_blocks() + (next.blocks() - old.blocks()))
            .checked_sub(next.descriptor_blocks());
        let allocator = grains::Allocator::new(&next, free.ok_or(Error::NoSpace)?)?;
        let medium = self.device().medium();
        // A repair can cope with a spare that is too large, but one that is too small would lose
        // files. The fence for the pending spare also makes the draft durable.
        for at in [Superblock::SPARE, Superblock::PRIMARY] {
            (next.replace(medium, at, P::crc32c)).inspect_err(|_| self.journal.shut_down())?;
        }
        self.journal.set_superblock(next);
        let former = core::mem::replace(&mut self.allocator, allocator);
        self.allocator.take_over_loans(&former);
        Ok(())
    }

    /// Makes `next` the superblock. It may differ in its sizes and its settings.
    #[inline(never)]
    pub(crate) fn reconfigure(&mut self, next: Superblock) -> Result {
        let next = self.draft(next)?.volume.superblock;
        self.switch(next).map(drop)
    }

    /// Makes `next`, which comes from a [`Self::draft`], the superblock, with a new store of the
    /// data device. The device itself goes to the new store, or is returned if there is none.
    #[inline(never)]
    pub(super) fn switch(&mut self, next: Superblock) -> Result<Option<P::DataDevice>> {
        let open = |geometry: DataGeometry| DataStore::open(self.device(), geometry, None);
        let mut data = P::Vector::optional(next.data(), open)?;
        self.commit_superblock(next)?;
        core::mem::swap(&mut self.data, &mut data);
        self.note_promised(self.data().map_or(0, |data| data.counters().promised));
        Ok(match (self.data.first_mut(), data.first_mut()) {
            (Some(new), Some(old)) => {
                new.take_over(old);
                None
            }
            (_, old) => old.and_then(|old| old.exchange_device(None)),
        })
    }

    /// Reads the quota table, after making one if there is none. No file may change until
    /// [`Self::count_quotas`] has succeeded, or [`Self::abandon_quotas`] has been called.
    #[inline(never)]
    pub(crate) fn begin_quotas(&mut self) -> Result {
        if !self.device().volume().superblock.features.has_quotas() {
            let mut draft = self.draft(self.stored_superblock().with_quotas(true))?;
            QuotaRoot::default().save(&mut draft)?;
            self.switch(draft.volume.superblock)?;
        }
        let root = QuotaRoot::load(self.device())?;
        self.quotas = Vector::optional(Some(root), |root| QuotaTable::load(self.device(), root))?;
        Ok(())
    }

    /// Fills the table of [`Self::begin_quotas`] with what `count` reports, file by file.
    pub(crate) fn count_quotas(&self, count: &dyn Fn(Report<'_>) -> Result) -> Result {
        self.quotas().ok_or(Error::Unsupported)?.recount(count)
    }

    /// Stops using a table that has not been counted.
    pub(crate) fn abandon_quotas(&mut self) {
        self.quotas.truncate(0);
    }

    /// Removes the quota table, with all limits.
    #[inline(never)]
    pub(crate) fn end_quotas(&mut self) -> Result {
        self.journal.check_writable()?;
        if !self.device().volume().superblock.features.has_quotas() {
            return Ok(());
        }
        self.free_quota_table()?;
        self.quotas.truncate(0);
        self.reconfigure(self.stored_superblock().with_quotas(false))
    }
}

impl<P: Platform> Draft<'_, P> {
    /// The superblock, with the places that its structures have been written to.
    pub(super) fn into_superblock(self) -> Superblock {
        self.volume.superblock
    }
}
