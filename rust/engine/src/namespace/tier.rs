// SPDX-License-Identifier: GPL-2.0

//! The calls that concern a data device. Without one, those that return a result fail.

use super::Filesystem;
use crate::format::{InodeNo, Placement};
use crate::object::MoverOptions;
use crate::platform::Platform;
use crate::store::data::log::LogOptions;
use crate::Result;
use core::ops::Range;

impl<P: Platform> Filesystem<P> {
    /// How the mover works, if there is one.
    pub fn mover_options(&self) -> Option<MoverOptions> {
        self.objects.mover_options()
    }

    /// Sets that.
    pub fn set_mover_options(&self, options: MoverOptions) -> Result {
        self.objects.set_mover_options(options)
    }

    /// Whether another thread should now call [`Self::move_step`] until that is done. If none does, the
    /// calls that find no space move contents themselves.
    #[inline(always)]
    pub fn wants_moving(&self) -> bool {
        self.objects.wants_moving()
    }

    /// Whether that is so because of a read.
    #[inline(always)]
    pub fn wants_rescue(&self) -> bool {
        self.objects.wants_rescue()
    }

    /// Tells where the writer of `file` thinks that what it has written belongs. That is not stored.
    pub fn hint(&self, file: InodeNo, placement: Placement) -> Result {
        self.objects.hint(file, placement)
    }

    /// Sets how a chip is written.
    pub fn set_log_options(&self, options: LogOptions) -> Result {
        self.objects.set_log_options(options)
    }

    /// Cleans one segment of a chip that is below its threshold. Returns whether there may be more.
    pub fn clean_step(&self) -> Result<bool> {
        self.objects.clean_step()
    }

    /// Sends out the next batch of a burst, or ends the burst. Returns whether there may be more. An error
    /// can be one that an earlier call has met while making room.
    pub fn move_step(&self) -> Result<bool> {
        self.objects.move_step()
    }

    /// Ends any burst. It should be the last call before the filesystem is closed or made read-only: until
    /// then, a copy of the data device from during the burst cannot be told from the real one.
    pub fn rest_mover(&self) -> Result {
        self.objects.rest_mover()
    }

    /// Sends the contents of `file` to the data device.
    pub fn move_out(&self, file: InodeNo) -> Result {
        self.objects.move_out(file)
    }

    /// Brings the contents of `file` into the persistent memory. They stay until they are the coldest.
    pub fn move_in(&self, file: InodeNo) -> Result {
        self.objects.move_in(file)
    }

    /// Sends out one batch of any contents, hot and tiny too. Returns whether there may be more.
    pub fn drain_step(&self) -> Result<bool> {
        self.objects.drain_step()
    }

    /// The first file from the number `from` on that the mover leaves alone, because [`Self::backing`] has
    /// given out a block of it.
    pub fn next_mapped(&self, from: InodeNo) -> Option<InodeNo> {
        self.objects.next_mapped(from)
    }

    /// Tells that no block of `file` is mapped, and that no [`Self::backing`] of it is in use.
    pub fn note_unmapped(&self, file: InodeNo) {
        self.objects.note_unmapped(file);
    }

    /// Discards the free stretches of at least `least` bytes in `range` of the data device. Returns their
    /// bytes.
    pub fn trim(&self, range: Range<u64>, least: u64) -> Result<u64> {
        self.objects.trim(range, least)
    }
}
