// SPDX-License-Identifier: GPL-2.0

//! The calls that concern a data device. Without one, those that return a result fail.

use super::Filesystem;
use crate::file::recall::RECALL_BYTES;
use crate::file::END_OF_MAP;
use crate::format::{DataCounters, FileKind, FileOffset, InodeNo, Placement, BLOCK};
use crate::inode::Attributes;
use crate::ioctl::ChipInfo;
use crate::maintenance::mover::{Mover, MoverOptions};
use crate::platform::Platform;
use crate::store::data::log::LogOptions;
use crate::store::data::NO_DATA_DEVICE;
use crate::{Error, Result};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

impl<P: Platform> Filesystem<P> {
    pub(super) fn mover(&self) -> Result<&Mover<P>> {
        self.mover.first().ok_or(NO_DATA_DEVICE)
    }

    /// How the mover works, if there is one.
    pub fn mover_options(&self) -> Option<MoverOptions> {
        let (mover, tier) = self.mover.first().zip(self.files().tier())?;
        Some(MoverOptions {
            eager: mover.eager.load(Relaxed),
            group_writes: tier.groups_writes(),
        })
    }

    /// Sets when the mover sends contents to the data device, and how it lays them out.
    pub fn set_mover_options(&self, options: MoverOptions) -> Result {
        self.mover()?.eager.store(options.eager, Relaxed);
        self.files()
            .required_tier()
            .map(|tier| tier.group_writes.store(options.group_writes, Relaxed))
    }

    /// Whether another thread should now call [`Self::move_step`] until no work is left. Without
    /// such a thread, the calls that find no space move contents themselves.
    #[inline(always)]
    pub fn wants_moving(&self) -> bool {
        self.mover
            .first()
            .is_some_and(|mover| mover.is_due(self.files()) || self.wants_rescue())
    }

    /// Whether the mover has work because a read has found contents on a chip in danger.
    #[inline(always)]
    pub fn wants_rescue(&self) -> bool {
        self.store().log().is_some_and(|log| log.is_alarmed())
    }

    /// Records the writer's hint of which device `file` belongs on. The hint is kept only in
    /// memory.
    pub fn hint(&self, file: InodeNo, placement: Placement) -> Result {
        let Some(tier) = self.files().tier() else {
            return Ok(());
        };
        self.files().with_shared(file, |found| {
            // The file's policy overrides a hint.
            if found.inode.policy.placement == Placement::Auto {
                tier.heat_table.place(file, placement);
            }
            Ok(())
        })
    }

    /// Sets how a chip is written.
    pub fn set_log_options(&self, options: LogOptions) -> Result {
        self.mover().map(|mover| mover.set_log_options(options))
    }

    /// Cleans one segment of a chip that is below its threshold. Returns whether there may be more.
    pub fn clean_step(&self) -> Result<bool> {
        self.mover()?.clean_step(self.files())
    }

    /// Sends out the next batch of a burst, or ends the burst. Returns whether there may be more.
    /// An error can be one that an earlier call has met while making room.
    pub fn move_step(&self) -> Result<bool> {
        self.mover()?.step(self.files())
    }

    /// Ends any burst. It should be the last call before the filesystem is closed or made
    /// read-only: until then, a copy of the data device from during the burst cannot be told from
    /// the real one.
    pub fn rest_mover(&self) -> Result {
        self.mover
            .first()
            .map_or(Ok(()), |mover| mover.rest(self.files()))
    }

    /// Sends the contents of `file` to the data device. Those that it shares go for all their
    /// files.
    pub fn move_out(&self, file: InodeNo) -> Result {
        let move_out = |file| self.mover()?.move_out(self.files(), file);
        move_out(file)?;
        self.for_each_holder(file, &move_out)
    }

    /// Brings the contents of `file` into the persistent memory. The contents stay until they are
    /// the coldest. The call fails as soon as the mover has had to send some of them out again.
    pub fn move_in(&self, file: InodeNo) -> Result {
        self.mover()?;
        self.move_own_in(file)?;
        self.for_each_holder(file, &|holder| self.move_own_in(holder))
    }

    /// Does [`Self::move_in`] for the contents that `file` does not share.
    #[inline(never)]
    fn move_own_in(&self, file: InodeNo) -> Result {
        let (mut done, mut gains) = (FileOffset(0), self.store().gains());
        Self::repeat(|| {
            // The inner error is one that more room would not cure.
            let next = self.change(file, RECALL_BYTES / BLOCK, |file| {
                let gained = core::mem::replace(&mut gains, self.store().gains()) != gains;
                match gained
                    .then(|| file.first_moved(FileOffset(0)..done))
                    .transpose()?
                    .flatten()
                {
                    Some(_) => Ok(Err(Error::NoSpace)),
                    None => file.bring_back(done..END_OF_MAP).map(Ok),
                }
            })??;
            Ok(next.inspect(|&reached| done = reached).is_some())
        })
    }

    /// Brings back the contents of `file`, which has just been given the hot placement. A file that
    /// would take more than half of the persistent memory stays where it is, as the mover would
    /// soon send it out again.
    #[inline(never)]
    pub(super) fn move_in_if_small(&self, file: &Attributes) -> Result {
        let may_stay = self
            .mover()
            .is_ok_and(|it| it.allows_promotion(self.files()));
        let fits = file.allocated <= self.superblock().bytes() / 2;
        if !may_stay || !fits || file.kind != FileKind::Regular {
            return Ok(());
        }
        match self.move_in(file.number) {
            // The placement is a wish. What has not come back can still be read where it is.
            Err(Error::NoSpace | Error::DataIo | Error::BadChunk(..)) => Ok(()),
            outcome => outcome,
        }
    }

    /// Sends out one batch of any contents, hot and tiny too. Returns whether there may be more.
    pub fn drain_step(&self) -> Result<bool> {
        self.mover()?.drain_step(self.files())
    }

    /// Discards the free extents of at least `least` bytes in `range` of the data device. Returns
    /// the number of bytes discarded.
    pub fn trim(&self, range: Range<u64>, least: u64) -> Result<u64> {
        self.mover()?.trim(self.files(), range, least)
    }

    /// How worn the chip is, if the data device is one.
    #[inline(never)]
    pub fn chip_info(&self) -> Result<Option<ChipInfo>> {
        let Some(log) = self.store().log() else {
            return Ok(None);
        };
        let (
            shape,
            DataCounters {
                sent, programmed, ..
            },
        ) = (log.geometry().shape(), self.files().data()?.counters());
        let mut info = ChipInfo {
            page_bytes: shape.page,
            segment_bytes: shape.segment,
            segments: shape.segments,
            bad: log.geometry().log().start - 2,
            least_erases: u32::MAX,
            sent,
            programmed,
            ..ChipInfo::default()
        };
        log.for_each_segment(|_, segment| {
            info.free += u32::from(segment.is_free());
            info.stuck += u32::from(segment.stuck);
            if !segment.state.is_good() {
                return info.bad += 1;
            }
            info.least_erases = info.least_erases.min(segment.erases);
            info.most_erases = info.most_erases.max(segment.erases);
            info.erases += u64::from(segment.erases);
        })?;
        Ok(Some(ChipInfo {
            least_erases: info.least_erases.min(info.most_erases),
            ..info
        }))
    }
}
